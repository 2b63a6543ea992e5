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
from levelcross.analysis.renewal.outline import Outline
from levelcross.analysis.renewal.walk import Walk, snap
from levelcross.parts.law import NO_ATOMS, Atoms

#: The most pairs of a level and a step that one generation may try, and the most that all of them may.
_PAIRS, _ALL_PAIRS = 40_000, 600_000
_GENERATIONS = 600


class Lineage(NamedTuple):
    """The atoms that one unit of mass at an origin gives rise to, itself included.

    Attributes:
        found: By arrivals.
        left: Just after arrivals, admitted or not.
        dropped: The mass of the atoms that were too light to list.
    """

    origin: float
    found: Atoms
    left: Atoms
    dropped: float


def lineages(walk: Walk, outline: Outline, least: float, most: int) -> list[Lineage]:
    """For the floor and then for each cut: at most about `most` atoms that matter more than `least`."""
    floor, top = outline.levels[0], outline.levels[-1]
    return [
        _Descent(walk, outline, float(origin), least, most).run(is_cut=index > 0)
        for index, origin in enumerate([floor, *walk.cuts(top).positions])
    ]


def admitted_atoms(walk: Walk, outline: Outline, line: Lineage, is_cut: bool) -> Atoms:
    """The atoms of a lineage that admitted jobs leave."""
    moved = _Descent(walk, outline, line.origin, 0.0, _PAIRS).moved(line.found)
    if not is_cut:
        return moved
    # Jobs that find the level at their limit count as cut there, but nothing of them is admitted.
    level = np.array([line.origin])
    there = line.found.masses[snap(line.found.positions, level) == line.origin].sum()
    positions, chances = walk.cuts(float(outline.levels[-1]))
    refused = there * chances[positions == line.origin] * walk.work.sf(0.0)
    return join([moved, Atoms(level, 1 - refused)])


class _Descent:
    def __init__(self, walk: Walk, outline: Outline, origin: float, least: float, most: int) -> None:
        self.walk, self.outline, self.origin, self.least, self.most = walk, outline, origin, least, most
        self.floor, self.top = float(outline.levels[0]), float(outline.levels[-1])
        self.pairs, self.dropped = 0, 0.0

    def run(self, is_cut: bool) -> Lineage:
        start = Atoms(np.array([self.origin]), np.ones(1))
        found, left = ([], [start]) if is_cut else ([start], [self._after_job(start)])
        for _ in range(_GENERATIONS):
            if not len(left[-1].masses) or self.pairs > _ALL_PAIRS:
                break
            found.append(self._after_gap(left[-1]))
            left.append(self._after_job(found[-1]))
        self.dropped += float(left[-1].masses.sum())
        # The origin stays, however it ranks: the equations count on it.
        both = [self._heaviest(join(parts), keep=self.origin) for parts in (found, left)]
        return Lineage(self.origin, both[0], both[1], self.dropped)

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
        chosen = _first(steps.masses, _PAIRS // len(levels.masses))
        self.pairs += int(chosen.sum()) * len(levels.masses) + 200
        self.dropped += float(levels.masses.sum() * steps.masses[~chosen].sum())
        positions = np.add.outer(levels.positions, sign * steps.positions[chosen])
        return Atoms(positions.ravel(), np.multiply.outer(levels.masses, steps.masses[chosen]).ravel())

    def _heaviest(self, atoms: Atoms, keep: float = math.nan) -> Atoms:
        """An atom counts for more where everything is rarer than at the origin."""
        rarity = np.clip(self.outline.at(np.array([self.origin])) - self.outline.at(atoms.positions), 0.0, 600.0)
        ranks = atoms.masses * np.exp(rarity)
        chosen = (_first(ranks, self.most) & (ranks > self.least)) | (abs(atoms.positions - keep) <= TIE * keep)
        self.dropped += float(atoms.masses[~chosen].sum())
        return Atoms(atoms.positions[chosen], atoms.masses[chosen])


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
    order = np.argsort(positions)
    order = order[masses[order] != 0]
    if not len(order):
        return NO_ATOMS
    positions = positions[order]
    starts = np.flatnonzero(np.append(True, np.diff(positions) > TIE * abs(positions[1:])))
    return Atoms(positions[starts], combine(masses[order], starts))


def on_mesh(atoms: Atoms, edges: Array) -> Atoms:
    """The same atoms, with those that miss an edge by rounding moved onto it."""
    return Atoms(np.clip(snap(atoms.positions, edges), edges[0], edges[-1]), atoms.masses)
