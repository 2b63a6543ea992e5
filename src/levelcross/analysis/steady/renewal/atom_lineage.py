"""The atoms of the workload. Each descends from an empty system or from a cut, through atoms of the two laws.

They can be listed before anything is solved, up to one factor for each origin. Leaving one out does not change the
equations: its mass is then carried by the polynomials.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from levelcross._core.simulate import TIE
from levelcross._types import Array
from levelcross.analysis.steady.renewal.lindley import Lindley, snap
from levelcross.analysis.steady.renewal.tail_estimate import TailEstimate
from levelcross.parts.laws.base import NO_ATOMS, Atoms


class Budget(NamedTuple):
    """How far a lineage is followed: in atoms, and in pairs of a level and a step, for a generation and for all."""

    atoms: int
    pairs: int
    all_pairs: int


#: To go with a mesh, where each atom costs as much as a row of cells; and to do without one.
FEW, MANY = Budget(700, 40_000, 400_000), Budget(400_000, 400_000, 12_000_000)
#: A generation's fixed cost, in pairs.
_OVERHEAD = 800


class Lineage(NamedTuple):
    """The atoms that one unit of mass at an origin gives rise to, itself included.

    Attributes:
        found: By arrivals.
        left: Just after arrivals, admitted or not.
        dropped: The mass of the atoms that were too light to list.
        felt: The same, with each counted for more where everything is rarer than at the origin.
    """

    origin: float
    found: Atoms
    left: Atoms
    dropped: float
    felt: float


def lineages(
    walk: Lindley, tail_estimate: TailEstimate, least: float, budget: Budget, most_felt: float = math.inf
) -> list[Lineage]:
    """For the floor and then for each cut, the atoms that matter more than `least`.

    The list ends early if more than `most_felt` has to be left out.
    """
    found: list[Lineage] = []
    for origin in [tail_estimate.levels[0], *walk.cuts(tail_estimate.levels[-1]).positions]:
        found.append(_Descent(walk, tail_estimate, float(origin), least, budget).run(bool(found), most_felt))
        if found[-1].felt > most_felt:
            break
    return found


def admitted_atoms(walk: Lindley, tail_estimate: TailEstimate, line: Lineage, is_cut: bool) -> Atoms:
    """The atoms of a lineage that admitted jobs leave."""
    moved = _Descent(walk, tail_estimate, line.origin, 0.0, MANY._replace(pairs=MANY.all_pairs)).moved(line.found)
    # Jobs that find the level at their limit count as cut there, but nothing of them is admitted.
    levels, chances = walk.cuts(float(tail_estimate.levels[-1]))
    there = (snap(line.found.positions, levels) == levels[:, None]) @ line.found.masses
    cut = is_cut * (levels == line.origin) - there * chances * walk.work.sf(0.0)
    return join([moved, Atoms(levels, cut)])


class _Descent:
    def __init__(self, walk: Lindley, tail_estimate: TailEstimate, origin: float, least: float, budget: Budget) -> None:
        self.walk, self.tail_estimate, self.origin, self.least, self.budget = walk, tail_estimate, origin, least, budget
        self.floor, self.top = float(tail_estimate.levels[0]), float(tail_estimate.levels[-1])
        self.pairs, self.dropped, self.felt = 0, 0.0, 0.0

    def run(self, is_cut: bool, most_felt: float) -> Lineage:
        start = Atoms(np.array([self.origin]), np.ones(1))
        # A step with no atoms ends the lineage at once, unless the policy can leave a level as it is.
        if is_cut and not len(self.walk.gaps.atoms.masses):
            return Lineage(self.origin, NO_ATOMS, start, 0.0, 0.0)
        if not is_cut and not len(self.walk.work.atoms.masses) and not self.walk.stays(start.positions)[0]:
            return Lineage(self.origin, start, NO_ATOMS, 0.0, 0.0)
        found, left = ([], [start]) if is_cut else ([start], [self._after_job(start)])
        while len(left[-1].masses) and self.pairs < self.budget.all_pairs and self.felt <= most_felt:
            found.append(self._after_gap(left[-1]))
            left.append(self._after_job(found[-1]))
        self._drop(left[-1].masses, self._ranks(left[-1]))
        if self.felt > most_felt:
            return Lineage(self.origin, NO_ATOMS, NO_ATOMS, self.dropped, self.felt)
        # The origin stays, however light it is: the equations count on it.
        both = [self._heaviest(join(parts), keep=self.origin) for parts in (found, left)]
        return Lineage(self.origin, both[0], both[1], self.dropped, self.felt)

    def _after_gap(self, left: Atoms) -> Atoms:
        found = self._step(left, self.walk.gaps.atoms, -1.0)
        above = found.positions > self.floor + TIE * left.positions.max()
        return self._heaviest(join([Atoms(found.positions[above], found.masses[above])]))

    def _after_job(self, found: Atoms) -> Atoms:
        stayed = Atoms(found.positions, found.masses * self.walk.stays(found.positions))
        return self._heaviest(join([self.moved(found), stayed]))

    def moved(self, found: Atoms) -> Atoms:
        """Where the jobs that are admitted whole take these atoms."""
        if not len(found.masses):
            return NO_ATOMS
        walk, (levels, masses) = self.walk, found
        moved = self._step(Atoms(levels, masses * walk.may_enter(levels)), walk.work.atoms, 1.0)
        chances = walk.may_reach(moved.positions) * (moved.positions <= self.top * (1 + TIE))
        return Atoms(moved.positions, moved.masses * chances)

    def _step(self, levels: Atoms, steps: Atoms, sign: float) -> Atoms:
        positions, masses = steps
        # Steps that would leave the domain from everywhere make no atom.
        reach = self.top - levels.positions.min() if sign > 0 else levels.positions.max() - self.floor
        count = int(np.searchsorted(positions, reach + TIE * self.top, "right"))
        positions, masses = positions[:count], masses[:count]
        chosen = _first(masses, self.budget.pairs // len(levels.masses))
        self.pairs += int(chosen.sum()) * len(levels.masses) + _OVERHEAD
        if skipped := masses[~chosen].sum():
            self._drop(levels.masses * skipped, self._ranks(levels) * skipped)
        reached = np.add.outer(sign * positions[chosen], levels.positions)
        return Atoms(reached.ravel(), np.multiply.outer(masses[chosen], levels.masses).ravel())

    def _heaviest(self, atoms: Atoms, keep: float = math.nan) -> Atoms:
        ranks = self._ranks(atoms)
        chosen = _first(ranks, self.budget.atoms) & (ranks > self.least)
        chosen |= abs(atoms.positions - keep) <= TIE * keep
        self._drop(atoms.masses[~chosen], ranks[~chosen])
        return Atoms(atoms.positions[chosen], atoms.masses[chosen])

    def _ranks(self, atoms: Atoms) -> Array:
        rarity = np.clip(
            self.tail_estimate.at(np.array([self.origin])) - self.tail_estimate.at(atoms.positions), 0.0, 600.0
        )
        return atoms.masses * np.exp(rarity)

    def _drop(self, masses: Array, ranks: Array) -> None:
        self.dropped += float(masses.sum())
        self.felt += float(ranks.sum())


def _first(ranks: Array, count: int) -> Array:
    """Marks at most `count` of the highest. Of many equals none is taken, since a few of them would not help."""
    if len(ranks) <= count:
        return np.ones(len(ranks), bool)
    return np.asarray(ranks > np.partition(ranks, -count - 1)[-count - 1] * (1 + 1e-9))


def join(parts: list[Atoms], combine: Callable[..., Array] = np.add.reduceat) -> Atoms:
    """All these atoms in order, with those that differ only by rounding made one."""
    if not parts:
        return NO_ATOMS
    positions, masses = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.argsort(positions, kind="stable")  # quick on sorted runs
    order = order[masses[order] != 0]
    if not len(order):
        return NO_ATOMS
    positions = positions[order]
    starts = np.flatnonzero(np.append(True, np.diff(positions) > TIE * abs(positions[1:])))
    return Atoms(positions[starts], combine(masses[order], starts))


def on_mesh(atoms: Atoms, edges: Array) -> Atoms:
    """The same atoms, with those that miss an edge by rounding moved onto it."""
    if not len(atoms.positions):
        return atoms
    return Atoms(np.clip(snap(atoms.positions, edges), edges[0], edges[-1]), atoms.masses)
