"""Probabilities inside cells whose polynomials miss jumps and kinks.

One more exact step from the polynomials puts those back, and its error is of a higher order (Sloan, 1976).
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Protocol

import numpy as np

from levelcross._core.quadrature import TERMS, Table
from levelcross._core.scaled import Scaled
from levelcross._core.series import Series
from levelcross._core.simulate import TIE
from levelcross._types import Array
from levelcross.analysis.steady.renewal.fluxes import Cells
from levelcross.analysis.steady.renewal.level_masses import LevelMasses, crossings_between
from levelcross.analysis.steady.renewal.lindley import Lindley, snap
from levelcross.numerics.legendre import SIGNS, factor_values, unscale

#: Points are taken in batches that pair with about this many atoms.
_BATCH = 1 << 18


class OnMesh(Protocol):
    """What the steps read of a `MeshSolution`."""

    walk: Lindley
    cells: Cells
    found: LevelMasses
    left: LevelMasses
    is_steep: bool

    @property
    def accepted(self) -> LevelMasses: ...
    @property
    def peaks(self) -> LevelMasses: ...
    @property
    def atom_crossings(self) -> Series: ...


class SloanSteps:
    """The exact steps from one solution."""

    def __init__(self, solution: OnMesh) -> None:
        self.solution, self.walk = solution, solution.walk
        found = solution.found
        self.entered = found.thinned(self.walk.may_enter(found.points.positions), *self.walk.kernel.weight)

    def correction(self, name: str, x: Array, unit: Scaled, low_order: bool) -> Array:
        """What to add to the mass above each point."""
        atoms = len(self.solution.found.points.positions) + len(self.solution.left.points.positions)
        batches = np.array_split(x, math.ceil(len(x) * atoms / _BATCH))
        return np.concatenate([self._correction(name, part, unit, low_order) for part in batches if len(part)])

    def _correction(self, name: str, x: Array, unit: Scaled, low_order: bool) -> Array:
        solution = self.solution
        if name == "over_time":
            return self._time_correction(x, unit, low_order)
        if name == "after_arrival":
            return self.up(x, unit, low_order) - crossings_between(
                solution.accepted, solution.peaks, x, unit, low_order
            )
        change = crossings_between(solution.found, solution.left, x, unit, low_order)
        change -= self._after_gap(self.walk.gap_table, x, unit, low_order)
        if solution.is_steep:  # nearly all that is left above x falls past it, so count what does not
            above = solution.found.side(x, True, unit, low_order)
            direct = self._after_gap(self.walk.lower_tables[1], x, unit, low_order) - above
            change = np.where(above < solution.found.side(x, False, unit, low_order), direct, change)
        return np.asarray(change * self.walk.accepts(x) if name == "admitted" else change)

    def pdf(self, name: str, x: Array, unit: Scaled, values: Array) -> Array:
        """The density, given the polynomials' values."""
        if name == "over_time":
            return self.up(x, unit, False)
        edges = self.solution.cells.edges
        cell = np.searchsorted(edges, x, "right") - 1
        step = 1e-3 * np.minimum(np.minimum(x - edges[cell], edges[cell + 1] - x), 1e-2 * np.diff(edges)[cell])
        step = np.maximum(step, 16 * TIE * x)
        slopes = [
            (self.correction(name, x + a * step, unit, False) - self.correction(name, x + b * step, unit, False)) / step
            for a, b in ((-1, 0), (0, 1))
        ]
        # The correction jumps at an atom that is not listed, and that is no density.
        smooth = abs(slopes[0] - slopes[1]) < 1e-2 * abs(values)
        return values + np.where(
            smooth, (slopes[0] + slopes[1]) / 2, np.where(abs(slopes[0]) < abs(slopes[1]), *slopes)
        )

    def _after_gap(self, table: Table, x: Array, unit: Scaled, low_order: bool) -> Array:
        """The total of a table of the gaps, at the distance down to x, over the levels left above x."""
        walk, points = self.walk, self.solution.left.points
        distances = snap(points.positions - x[:, None], np.append(0.0, walk.gaps.atoms.positions), points.positions)
        chances = _values(table, np.nextafter(distances, -math.inf))
        smooth = self._falling.convolution(table, -x, unit, low_order=low_order)
        return np.asarray(smooth + chances @ points.shares(unit, low_order))

    def up(self, x: Array, unit: Scaled, low_order: bool) -> Array:
        """The upcrossings of each level."""
        walk, points = self.walk, self.entered.points
        distances = snap(x[:, None] - points.positions, np.append(0.0, walk.work.atoms.positions), x[:, None])
        chances = _values(walk.job_table, distances) - (distances >= 0) * self._too_large
        crossings = self.entered.density.convolution(walk.job_table, x, unit, low_order=low_order)
        if walk.room < math.inf:
            crossings -= self._turned_away.above(walk.room - x, unit, low_order=low_order)
        return np.asarray((crossings + chances @ points.shares(unit, low_order)) * walk.passes(x))

    def _time_correction(self, x: Array, unit: Scaled, low_order: bool) -> Array:
        """The crossings jump only where they start from an atom, so those alone are integrated afresh."""
        walk, points, edges = self.walk, self.entered.points, self.solution.cells.edges
        if walk.cutter is not None and walk.cutter.continuous_mass:
            return np.zeros(len(x))
        ends = edges[np.searchsorted(edges, x, "right")]
        lo, hi = (np.maximum(level[:, None] - points.positions, 0.0) for level in (x, ends))
        means = unscale(*walk.job_table.moments(lo.ravel(), hi.ravel(), 1)).reshape(lo.shape)
        exact = ((means - self._too_large) * (hi - lo)) @ points.shares(unit, low_order) * walk.passes(x)
        series = self.solution.atom_crossings
        above, below = (integrate(x, unit, low_order=low_order) for integrate in (series.above, series.below))
        part = np.where(
            above < below,
            above - series.above(ends, unit, low_order=low_order),
            series.below(ends, unit, low_order=low_order) - below,
        )
        return np.asarray(exact - part)

    @cached_property
    def _falling(self) -> Series:
        return self.solution.left.mirrored().density

    @cached_property
    def _too_large(self) -> Array:
        """For each atom, the part of the job table that is turned away."""
        walk, positions = self.walk, self.entered.points.positions
        if walk.room == math.inf:
            return np.zeros(len(positions))
        return _values(walk.job_table, snap(walk.room - positions, walk.work.atoms.positions, walk.room))

    @cached_property
    def _turned_away(self) -> Series:
        """The density of the same, by the room."""
        terms, exponents = self.entered.density.terms()
        by_room = Series(self.walk.room - self.entered.edges[::-1], terms[::-1] * SIGNS[:TERMS], exponents[::-1])
        return by_room.times(self.walk.job_table)


def _values(table: Table, x: Array) -> Array:
    return factor_values(table, x.ravel()).reshape(x.shape)
