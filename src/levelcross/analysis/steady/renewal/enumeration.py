"""The exact route for discrete laws with no common lattice, if the atoms that matter are few enough to list."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from levelcross._core.chain import stationary
from levelcross._types import Array
from levelcross.analysis.steady.renewal.atom_lineage import MANY, Lineage, admitted_atoms, join, lineages
from levelcross.analysis.steady.renewal.level_masses import (
    LevelMasses,
    at_zero,
    crossings_between,
    no_density,
    staircase,
    weighed,
)
from levelcross.analysis.steady.renewal.lindley import Lindley, snap
from levelcross.analysis.steady.renewal.solution import RenewalSolution
from levelcross.analysis.steady.renewal.tail_estimate import TailEstimate
from levelcross.parts.laws.base import Atoms

#: Masses are plain floats here, so the tail estimate may not fall further than this.
_LOWEST_LOG_MASS = -600.0


def solve_by_listing(walk: Lindley, tail_estimate: TailEstimate, rtol: float) -> ListedSolution | None:
    """None if too much would be left out."""
    if not walk.is_discrete or tail_estimate.logs.min() < _LOWEST_LOG_MASS:
        return None
    most = 0.1 * rtol * math.exp(-tail_estimate.steepness)
    lines = lineages(walk, tail_estimate, 1e-6 * most, MANY, most)
    return ListedSolution(walk, tail_estimate, lines) if lines[-1].felt <= most else None


class ListedSolution(RenewalSolution):
    """The workload goes from one origin to the next, so the origins form a small Markov chain."""

    def __init__(self, walk: Lindley, tail_estimate: TailEstimate, lines: list[Lineage]) -> None:
        self.walk, self.tail_estimate, self._lines = walk, tail_estimate, lines
        count = len(lines)
        band = np.zeros((count, 2 * count - 1))
        for index, line in enumerate(lines):
            band[index, count - 1 - index : 2 * count - 1 - index] = self._endings(line)
        self._factors, self._exponents = stationary(band, count - 1)
        self.found = self._measure([line.found for line in lines], walk.work.atoms.positions)
        self.left = self._measure([line.left for line in lines], walk.gaps.atoms.positions)
        # What is dropped would have lived on for about as long as a lineage does.
        self.uncertainty = 1e-13 + 4 * max(line.felt for line in lines) * math.exp(tail_estimate.steepness)

    def _endings(self, line: Lineage) -> Array:
        """The chances that a lineage ends at the floor, and at each cut."""
        walk, floor = self.walk, self.tail_estimate.levels[0]
        falls = snap(line.left.positions - floor, walk.gaps.atoms.positions, line.left.positions)
        chances = [line.left.masses @ walk.gaps.sf(np.nextafter(falls, -math.inf))]
        positions, masses = line.found
        entered = masses * walk.may_enter(positions)
        for level, chance in zip(*walk.cuts(self.tail_estimate.levels[-1]), strict=True):
            below = snap(positions, np.array([level])) <= level
            chances.append(chance * entered[below] @ walk.too_large(np.minimum(positions[below], level), level))
        return np.array(chances)

    def _measure(self, parts: list[Atoms], sizes: Array) -> LevelMasses:
        points = weighed(parts, np.column_stack([self._factors] * 2), self._exponents)
        return LevelMasses(no_density(*self.tail_estimate.levels[[0, -1]]), points, sizes, self.walk.system.ceiling)

    @cached_property
    def peaks(self) -> LevelMasses:
        parts = [
            admitted_atoms(self.walk, self.tail_estimate, line, index > 0) for index, line in enumerate(self._lines)
        ]
        return self._measure(parts, np.empty(0))

    @cached_property
    def time(self) -> LevelMasses:
        """The crossings are constant between atoms."""
        found, left, total = self.accepted, self.peaks, self.arrivals
        both = np.append(found.points.positions, left.points.positions)
        edges = join([Atoms(both, np.ones(len(both)))]).positions
        crossings = crossings_between(found, left, edges, total)
        density = staircase(edges, np.maximum(crossings[:-1], 0.0), np.zeros(len(edges) - 1, np.int64))
        return LevelMasses(density, at_zero(self.idle_work / total))
