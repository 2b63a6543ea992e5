"""The exact route for gaps and work that are whole multiples of one spacing: a finite Markov chain."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from levelcross._core.chain import stationary
from levelcross._core.simulate import TIE
from levelcross._types import Array
from levelcross.analysis.steady.renewal.atom_lineage import join
from levelcross.analysis.steady.renewal.level_masses import LevelMasses, Points, at_zero, no_density, staircase
from levelcross.analysis.steady.renewal.lindley import Lindley, snap
from levelcross.analysis.steady.renewal.solution import RenewalSolution
from levelcross.analysis.steady.renewal.tail_estimate import TailEstimate
from levelcross.errors import UnsupportedError
from levelcross.numerics.floats import UNIT_ROUNDOFF
from levelcross.numerics.lattice import lattice_step
from levelcross.numerics.legendre import unscale
from levelcross.parts.laws.base import Atoms

#: Caps on the chain's entries and operations: about 130 MB and a few seconds.
_MOST_ENTRIES, _MOST_WORK = 1.6e7, 8e9
_MOST_STATES = 400_000


def walk_spacing(walk: Lindley, top: float) -> float:
    """The spacing of the two laws' atoms. A step that is longer than the domain may be anything."""
    sizes = np.append(walk.work.atoms.positions, walk.gaps.atoms.positions)
    sizes = sizes[(sizes > 0) & (sizes <= top * (1 + TIE))]
    return lattice_step(sizes) if len(sizes) else 2 * top


def solve_on_lattice(walk: Lindley, tail_estimate: TailEstimate) -> LatticeSolution | None:
    """None if the laws share no lattice, or the chain is too large."""
    if not walk.is_discrete:
        return None
    floor, top = tail_estimate.levels[0], tail_estimate.levels[-1]
    step = walk_spacing(walk, top)
    if not step or (top - floor) / step > _MOST_STATES:
        return None
    # A cut that is off the lattice starts a shifted copy of it.
    cuts = walk.cuts(top).positions[: None if top == walk.ceiling else -1]
    offsets = snap(cuts - step * np.floor(cuts / step * (1 + TIE)), np.zeros(1), np.maximum(cuts, step))
    offsets = join([Atoms(1 + np.append(offsets, 0.0) / (top + step), np.ones(len(cuts) + 1))]).positions
    offsets = (offsets - 1) * (top + step)
    levels = np.add.outer(step * np.arange(math.floor(floor / step), math.floor(top / step) + 2), offsets).ravel()
    levels = snap(levels[levels <= top * (1 + TIE)], np.union1d(walk.breaks, [top]))
    rises, falls = (
        min(len(levels) - 1, round(min(law.support()[1], top + step) / step) * len(offsets))
        for law in (walk.work, walk.gaps)
    )
    if len(levels) * (rises + falls) > _MOST_ENTRIES or len(levels) * rises * falls > _MOST_WORK:
        return None
    return LatticeSolution(walk, tail_estimate, levels, step, len(offsets), rises, falls)


class LatticeSolution(RenewalSolution):
    """The chain of the levels that arrivals find.

    Args:
        walk: The queue.
        tail_estimate: Its domain.
        levels: The states.
        step: The lattice's spacing.
        stride: The states in each spacing.
        rises: The most states that a job can move up.
        falls: The most states that a gap can move down.
    """

    def __init__(
        self,
        walk: Lindley,
        tail_estimate: TailEstimate,
        levels: Array,
        step: float,
        stride: int,
        rises: int,
        falls: int,
    ) -> None:
        self.walk, self.tail_estimate = walk, tail_estimate
        self.period = step
        self._levels, self._stride = levels, stride
        self._moves = self._job_moves(rises)
        stays = walk.stays(levels)
        self._moves[:, 0] += stays
        band = self._band(falls)
        _keep_closed_class(band, falls)
        self._masses, self._exponents = stationary(band, falls)
        self.uncertainty = 8 * UNIT_ROUNDOFF * (16 + math.sqrt(len(levels) * (1 + rises)) + len(levels) / 16)
        self.found = self._measure(self._masses, self._exponents, walk.work.atoms.positions)
        self.left = self._measure(*self._pushed(self._moves), walk.gaps.atoms.positions)

    def _chances(self, atoms: Atoms, most: int) -> Array:
        """A law by the number of states that it moves, up to `most`, and last the chance of more."""
        counts = np.minimum(np.rint(np.minimum(atoms.positions / self.period, most + 1)) * self._stride, most + 1)
        counts = np.where(atoms.positions > self.tail_estimate.levels[-1] * (1 + TIE), most + 1, counts)
        return np.bincount(counts.astype(int), atoms.masses, most + 2)

    def _whole(self, moves: NDArray[Any]) -> Array:
        """The chance that a job at each state is admitted whole and makes each of these moves, which count from 0."""
        walk, levels = self.walk, self._levels
        reachable = sliding_window_view(np.pad(walk.may_reach(levels), (0, len(moves) - 1)), len(moves))
        sizes = self._chances(walk.work.atoms, len(moves) - 1)[:-1]
        return np.asarray(walk.may_enter(levels)[:, None] * sizes * reachable)

    def _job_moves(self, rises: int) -> Array:
        walk, levels = self.walk, self._levels
        moves, entering = self._whole(np.arange(rises + 1)), walk.may_enter(levels)
        top = self.tail_estimate.levels[-1]
        for level, chance in zip(*walk.cuts(top), strict=True):
            state = int(np.searchsorted(levels, level * (1 + TIE), "right")) - 1
            sources = np.arange(max(state - rises, 0), state + 1)
            moves[sources, state - sources] += chance * entering[sources] * walk.too_large(levels[sources], level)
        return moves

    def _band(self, falls: int) -> Array:
        """A job and then a gap. Whatever would fall below the lowest state stops there."""
        count, width = self._moves.shape
        gaps = self._chances(self.walk.gaps.atoms, falls)
        gaps[-2] += gaps[-1]
        padded = np.pad(gaps[-2::-1], width - 1)
        band = self._moves @ np.ascontiguousarray(sliding_window_view(padded, width + falls)[::-1])
        for state in range(min(falls, count)):
            band[state, falls - state] += band[state, : falls - state].sum()
            band[state, : falls - state] = 0
        return np.asarray(band)

    def _pushed(self, moves: Array) -> tuple[Array, NDArray[Any]]:
        """The masses after these moves, with their exponents."""
        count = len(moves)
        sizes = np.where(self._masses > 0, self._exponents, -(2**40))
        exponents = sizes.copy()
        used = np.flatnonzero(moves.any(axis=0)).tolist()
        for move in used:
            np.maximum(exponents[move:], sizes[: count - move], out=exponents[move:])
        masses = np.zeros(count)
        for move in used:
            end = count - move
            masses[move:] += unscale(self._masses[:end] * moves[:end, move], sizes[:end] - exponents[move:])
        return masses, exponents

    def _measure(self, masses: Array, exponents: NDArray[Any], sizes: Array) -> LevelMasses:
        held = masses > 0
        mantissas, powers = np.frexp(masses[held])
        points = Points(self._levels[held], np.column_stack([mantissas, mantissas]), exponents[held] + powers)
        return LevelMasses(
            no_density(self._levels[0], self.tail_estimate.levels[-1]), points, sizes, self.walk.system.ceiling
        )

    @cached_property
    def peaks(self) -> LevelMasses:
        moves = self._moves.copy()
        moves[:, 0] = self._whole(np.zeros(1, int))[:, 0]
        return self._measure(*self._pushed(moves), np.empty(0))

    @cached_property
    def time(self) -> LevelMasses:
        """The crossings are constant between states."""
        passing = np.cumsum(self._moves[:, :0:-1], axis=1)[:, ::-1]
        crossings, exponents = self._pushed(passing)
        return LevelMasses(staircase(self._levels, crossings[:-1], exponents[:-1]), at_zero(self.idle_work))


def _keep_closed_class(band: Array, below: int) -> None:
    """Leaves the class in which a system that starts empty ends up. Other states are made to step down, unvisited."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order, connected_components

    count = len(band)
    if below and (band[1:, :below].any(axis=1)).all():  # every state can fall, so all lead to the lowest
        return
    source, move = np.nonzero(band)
    target = source + move - below
    graph = csr_array((np.ones(len(source), np.int8), (source, target)), (count, count))
    classes = connected_components(graph, connection="strong")[1]
    reached = np.unique(classes[breadth_first_order(graph, 0, return_predecessors=False)])
    closed = np.setdiff1d(reached, classes[source[classes[source] != classes[target]]])
    if len(closed) > 1:
        raise UnsupportedError(
            "the long run of this queue depends on its first jobs, so it has no single steady state; use sample_path()"
        )
    others = classes != closed[0]
    band[others] = 0
    if below:
        band[others, below - 1] = 1
