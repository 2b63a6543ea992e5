"""A reservoir's chain on given nodes and up to a given level, and the measures that follow from its masses."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from levelcross._core.quadrature import TERMS
from levelcross._core.scaled import Scaled
from levelcross._core.series import Series
from levelcross._core.simulate import TIE
from levelcross._types import Array
from levelcross.analysis.steady.renewal.level_masses import (
    INTEGRATED,
    LevelMasses,
    Points,
    at_zero,
    no_density,
    parts_of,
)
from levelcross.analysis.steady.renewal.lindley import Lindley, snap
from levelcross.analysis.steady.reservoir.atom_errors import heaviest_atoms, total_ripple
from levelcross.analysis.steady.reservoir.block_elimination import BlockChain, solve_chain
from levelcross.analysis.steady.reservoir.block_nodes import BlockNodes
from levelcross.analysis.steady.reservoir.inflow import Inflow
from levelcross.numerics.floats import UNIT_ROUNDOFF
from levelcross.numerics.legendre import scaled_sum, unscale
from levelcross.parts.admission import admission_of

#: Where no run of jobs lets the level fall, a job is given this chance of bringing no work. Every level then leads
#: to zero, as the elimination needs, and no digit changes.
_CHANCE_OF_NO_WORK = 1e-30


def blocks_to(level: float, drain: float) -> tuple[int, float]:
    """The block that holds a level, and the level's offset in it."""
    block = math.ceil(level / drain * (1 - TIE))
    offset = level - (block - 1) * drain
    return block, drain if drain - offset <= TIE * max(level, drain) else offset


class _BlockMasses(NamedTuple):
    """A measure: at zero, and as [block, node] with each block's binary exponent. Block 0 is unused."""

    zero: float
    nodes: Array
    exponents: NDArray[np.int64]

    def total(self) -> Scaled:
        sums = np.append(self.zero, self.nodes[1:].sum(axis=1))
        return scaled_sum(np.column_stack([sums, sums]), np.append(0, self.exponents[1:]))


class ReservoirSolution:
    """The measures count arrivals, all in one arbitrary unit.

    Args:
        walk: The policy.
        inflow: The jobs.
        nodes: Of each block.
        top: The policy's limit on the level, or else a level past which jobs are left out.
        tie: A job counts as cut if it would pass the limit by more than this.

    Attributes:
        arrivals: The whole mass.
        spilled: The mass of the jobs that are left out.
        is_exact: Whether the nodes are the points of a lattice.
        own_error: The relative error that no other solution would show.
    """

    def __init__(self, walk: Lindley, inflow: Inflow, nodes: BlockNodes, top: float, tie: float = 0.0) -> None:
        self.walk, self.inflow, self.nodes, self.top = walk, inflow, nodes, top
        self._blocks, self._top_offset = blocks_to(top, inflow.drain)
        self.is_exact = not nodes.cells
        self._ripple = 0.0 if self.is_exact else total_ripple(walk, inflow, self._blocks, nodes.size)
        self.own_error = 8 * UNIT_ROUNDOFF * (64 + self._blocks + nodes.size) + self._ripple
        self._levels = inflow.drain * np.arange(-1, self._blocks)[:, None] + nodes.offsets
        self._levels[0] = 0
        self._chain, passing = self._steps()
        self._zero, self._found, self._exponents = solve_chain(self._chain)
        self._found[0, :, 0] = self._zero  # every node of block 0 stands for level zero
        self.arrivals = self._count(1.0).total()
        if walk.admission.is_by_level:
            self._lost = walk.stays(self._levels[:-1].ravel()).reshape(self._blocks, 1, -1)
            self._accepted = self._chain.entering[:, None]
            self.spilled = self._count(self._accepted * passing).total()
        else:
            self._lost = self._passing(tie) if tie else passing
            self._accepted = 1 - passing * walk.admission.refuses_misfits
            self.spilled = Scaled()

    def _steps(self) -> tuple[BlockChain, Array]:
        """The chain, and the chance that a whole job would pass the top, as [block, state, node]."""
        walk, inflow, nodes, blocks = self.walk, self.inflow, self.nodes, self._blocks
        reaches = inflow.reaches(blocks)
        moves = np.zeros((len(reaches), reaches.max(), nodes.size, nodes.size))
        from_zero = np.zeros((len(reaches), blocks, nodes.size))
        for state, (law, table, reach) in enumerate(zip(inflow.laws, inflow.tables, reaches.tolist(), strict=True)):
            moves[state, :reach], landed = nodes.landings(law, table, reach)
            from_zero[state, :reach] = landed[:blocks]
        fits = nodes.offsets <= self._top_offset + TIE * self.top
        top_moves = moves * fits
        from_zero[:, -1] *= fits

        passing = self._passing(0.0)
        levels = self._levels[:-1].ravel()
        entering = walk.may_enter(levels).reshape(blocks, -1)
        staying = np.zeros(passing.shape)
        if walk.admission.cuts_jobs:
            cut = nodes.in_cells + int(abs(nodes.points - self._top_offset).argmin())
            rises = np.arange(1, min(reaches.max(), blocks))
            top_moves[:, rises, :, cut] += passing[blocks - rises]
            from_zero[:, -1, cut] += passing[0, :, 0]
        else:
            staying += passing * entering[:, None]
        if walk.admission.is_by_level:
            staying += walk.stays(levels).reshape(blocks, 1, -1)
        staying[0] += entering[0, 0] * self._no_work[:, None]
        if not inflow.can_empty:
            staying += _CHANCE_OF_NO_WORK
        chain = BlockChain(inflow.transitions, moves, top_moves, reaches, entering[0, 0] * from_zero, entering, staying)
        return chain, passing

    @cached_property
    def _no_work(self) -> Array:
        return np.array([law.mass_at(0.0) for law in self.inflow.laws])

    def _passing(self, margin: float) -> Array:
        inflow, level = self.inflow, self.top + margin
        chances = np.zeros((self._blocks, len(inflow.laws), self.nodes.size))
        for state, reach in enumerate(inflow.reaches(self._blocks).tolist()):
            law, table = inflow.laws[state], inflow.tables[state]
            rises = np.arange(1, min(reach, self._blocks))
            rooms = inflow.drain * rises + self._top_offset + margin
            if len(rises):
                chances[self._blocks - rises, state] = self.nodes.passing(law, table, rooms)
            chances[0, state] = law.sf(snap(np.array([level]), law.atoms.positions))
        return chances

    def _count(self, chances: Array | float) -> _BlockMasses:
        """The arrivals, thinned by a chance that may depend on block, state and node."""
        masses = (self._found * chances).sum(axis=1)
        return _BlockMasses(masses[0, 0], masses, self._exponents)

    @cached_property
    def totals(self) -> tuple[Scaled, Scaled, Scaled]:
        """The shares of arrivals that are lost and admitted, and the share of time that is idle."""
        lost, admitted = self._count(self._lost).total(), self._count(self._accepted).total()
        return lost / self.arrivals, admitted / self.arrivals, self._idle / self.arrivals

    @cached_property
    def _idle(self) -> Scaled:
        """The shares of their gaps for which the arrivals leave nothing to drain."""
        chain = self._chain
        unused = np.where(self.nodes.offsets < self.inflow.drain, 1 - self.nodes.offsets / self.inflow.drain, 0.0)
        idle = Scaled(self._zero @ (chain.staying[0, :, 0] + chain.from_zero[:, 0] @ unused))
        if self._blocks > 1:
            chances = chain.entering[1] * (chain.moves[:, 0] @ unused) + chain.staying[1] * unused
            idle += Scaled((self._found[1] * chances).sum(), None, int(self._exponents[1]))
        return (
            idle if self.inflow.can_empty or float(idle / self.arrivals) > math.sqrt(_CHANCE_OF_NO_WORK) else Scaled()
        )

    @cached_property
    def lost_work(self) -> Scaled:
        """The share of offered work that is turned away."""
        walk, total = self.walk, Scaled()
        if walk.work.mean() == math.inf:
            return Scaled(1.0)
        for state, law in enumerate(self.inflow.laws):
            own = (np.arange(len(self.inflow.laws)) == state)[:, None]
            if law.mean() and (lost := self._count(own * self._lost).total()):
                found = self._measure(self._count(own), law.atoms.positions)
                total += admission_of(walk.policy, law).lost_work(found, lost) * (law.mean() / walk.work.mean())
        return total / self.arrivals

    # The laws

    def levels(self, name: str) -> LevelMasses:
        """The measure behind a law."""
        if name not in self._measures:
            if name == "over_time":
                self._measures[name] = self._over_time()
            elif name == "after_arrival":
                self._measures[name] = self._measure(self._left(admitted_only=True))
            else:
                self._measures[name] = self._measure(self._count(self._accepted if name == "admitted" else 1.0))
        return self._measures[name]

    def moment(self, name: str, order: int) -> Scaled:
        """A moment of a law."""
        levels = self.levels(name)
        return levels.between(0.0, math.inf, order) / levels.total()

    def hidden_error(self, name: str, x: Array, tails: Array) -> Array:
        """The relative error of a law's tails at these levels that comes from the atoms which the cells smooth."""
        if not self._ripple or name == "over_time":
            return np.zeros(x.shape)
        levels, drain = self.levels(name), self.inflow.drain
        total = levels.total()
        blocks = np.minimum((x / drain).astype(int) + (name != "after_arrival"), self._blocks - 1)
        nearby = abs(levels.side(x - drain, True, total) - levels.side(x + drain, True, total))
        errors = self._heaviest_atoms[blocks] * float(self.arrivals / total) + self._ripple * nearby
        return np.divide(errors, tails, out=np.zeros(x.shape), where=tails > 0)

    @cached_property
    def _heaviest_atoms(self) -> Array:
        unit, exponent = parts_of(self.arrivals)
        at_points = self._found[:, :, self.nodes.in_cells :].sum(axis=2)
        at_points[0] = self._zero
        return heaviest_atoms(self.inflow, unscale(at_points / unit[0], np.append(0, self._exponents[1:]) - exponent))

    @cached_property
    def _measures(self) -> dict[str, LevelMasses]:
        return {}

    def _left(self, admitted_only: bool) -> _BlockMasses:
        """The levels just after arrivals. Each block counts in the larger of its own unit and that of the one below."""
        chain, blocks = self._chain, self._blocks
        exponents = np.maximum(np.append(self._exponents, self._exponents[-1]), np.append(0, self._exponents))
        masses = np.zeros((blocks + 1, self.nodes.size))
        masses[1:] = unscale(np.einsum("s,sbn->bn", self._zero, chain.from_zero), -exponents[1:])
        entered = self._found * chain.entering[:, None]
        for rise in range(min(chain.moves.shape[1], blocks)):
            sources = np.arange(1, min(blocks, blocks + 1 - rise))
            moved = np.tensordot(entered[sources], chain.moves[:, rise], 2)
            if rise:
                moved[-1] = np.tensordot(entered[sources[-1]], chain.top_moves[:, rise], 2)
            masses[sources + rise] += unscale(moved, self._exponents[sources] - exponents[sources + rise])
        if admitted_only:
            return _BlockMasses(self._zero @ self._no_work * chain.entering[0, 0], masses, exponents)
        stayed = self._count(chain.staying)
        masses[1:-1] += unscale(stayed.nodes[1:], self._exponents[1:] - exponents[1:-1])
        return _BlockMasses(stayed.zero, masses, exponents)

    def _measure(self, masses: _BlockMasses, sizes: Array | None = None) -> LevelMasses:
        nodes, count = self.nodes, len(masses.nodes)
        at_points = masses.nodes[1:, nodes.in_cells :]
        positions = np.append(0.0, snap(self._levels[1:count, nodes.in_cells :].ravel(), np.array([self.top])))
        chances = np.append(masses.zero, at_points)
        exponents = np.append(0, np.repeat(masses.exponents[1:], len(nodes.points)))
        held = chances > 0
        points = Points(positions[held], np.column_stack([chances[held]] * 2), exponents[held])
        density = no_density(0.0, self.top)
        if nodes.cells and count > 1:
            terms = np.tensordot(masses.nodes[1:], nodes.to_terms, 1) / np.diff(nodes.edges)[:, None]
            density = self._series(nodes.edges, terms, masses.exponents[1:])
        return LevelMasses(density, points, np.empty(0) if sizes is None else sizes, self.walk.system.ceiling)

    def _series(self, edges: Array, terms: Array, exponents: NDArray[np.int64]) -> Series:
        """A density from its terms as [block, cell, term], from block 1 on."""
        drain = self.inflow.drain
        all_edges = np.append(0.0, drain * np.arange(len(terms))[:, None] + edges[1:])
        lanes = np.repeat(terms.reshape(-1, 1, TERMS), 2, axis=1)
        return Series(all_edges, lanes, np.repeat(exponents, len(edges) - 1))

    def _over_time(self) -> LevelMasses:
        """A gap drains past x if the job before it left more than x, but no more than one block more."""
        nodes, left = self.nodes, self._left(admitted_only=False)
        edges = nodes.edges if nodes.cells else np.append(0.0, nodes.points)
        own_cell = np.searchsorted(edges, nodes.offsets) - 1
        cells = np.arange(len(edges) - 1)
        # As [node, cell, term]: the share of each node's mass that lies below the level, and above it.
        below = np.zeros((nodes.size, len(cells), TERMS))
        below[:, :, 0] = own_cell[:, None] < cells
        if nodes.cells:
            below += nodes.to_terms @ INTEGRATED[:, :TERMS]
        above = np.eye(TERMS)[0] - below
        own, following = left.exponents[1:], np.append(left.exponents[2:], left.exponents[-1])
        exponents = np.maximum(own, following)
        terms = np.tensordot(unscale(left.nodes[1:], own - exponents), above, 1)
        terms[:-1] += np.tensordot(unscale(left.nodes[2:], (following - exponents)[:-1]), below, 1)
        return LevelMasses(self._series(edges, terms / self.inflow.drain, exponents), at_zero(self._idle))
