"""Measures on the levels that have a density and any number of atoms."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from numpy.polynomial.legendre import legint
from numpy.typing import NDArray

from levelcross._core.quadrature import TERMS, Table
from levelcross._core.scaled import Scaled
from levelcross._core.series import Series
from levelcross._core.simulate import TIE
from levelcross._types import Array
from levelcross.analysis.steady.renewal.lindley import snap
from levelcross.numerics.legendre import NORMS, SIGNS, add_scaled, common_scale, factor_values, scaled_sum, unscale
from levelcross.numerics.tails import log_tails
from levelcross.parts.laws.base import Atoms, Law
from levelcross.solvers.march.measure import Measure

if TYPE_CHECKING:
    from levelcross.solvers.march.profile import Profile

_NOWHERE = np.empty(0)
#: From the terms of a density to those of its integral from the start of the cell, over the cell's width.
INTEGRATED = legint(np.eye(TERMS), lbnd=-1).T / 2


class Points(NamedTuple):
    """Atoms in order of position: for each, its mass and its low-order solution's, times two to its exponent."""

    positions: Array
    masses: Array
    exponents: NDArray[Any]

    def times(self, factors: Array) -> Points:
        """Each atom times its own factor."""
        mantissas, powers = np.frexp(factors)
        return Points(self.positions, self.masses * mantissas[:, None], self.exponents + powers)

    def total(self) -> Scaled:
        """The sum of the masses."""
        return scaled_sum(self.masses, self.exponents) if len(self.positions) else Scaled()

    def shares(self, unit: Scaled, low_order: bool = False) -> Array:
        """The masses, divided by a unit."""
        divisor, exponent = parts_of(unit)
        return unscale(self.masses[:, int(low_order)] / divisor[int(low_order)], self.exponents - exponent)


NO_POINTS = Points(_NOWHERE, np.empty((0, 2)), np.empty(0, np.int64))


def parts_of(number: Scaled) -> tuple[Array, int]:
    """The mantissas of a number and of its low-order solution, and their exponent."""
    parts: Any = number.__reduce__()[1]
    value, low_order, exponent = parts
    return np.array([value.real, low_order.real]), exponent


def weighed(parts: list[Atoms], factors: Array, exponents: NDArray[Any]) -> Points:
    """Lists of atoms, each times its own factor and that factor's low-order solution, and two to its exponent."""
    counts = [len(part.masses) for part in parts]
    positions, masses = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = np.argsort(positions, kind="stable")
    points = Points(positions[order], np.repeat(factors, counts, axis=0)[order], np.repeat(exponents, counts)[order])
    return points.times(masses[order])


def at_zero(mass: Scaled) -> Points:
    """One atom at level zero."""
    masses, exponent = parts_of(mass)
    return Points(np.zeros(1), masses[None], np.array([exponent])) if mass else NO_POINTS


def staircase(edges: Array, heights: Array, exponents: NDArray[Any]) -> Series:
    """A density that is constant between edges."""
    if len(edges) < 2:
        return no_density(edges[0], edges[0])
    terms = np.zeros((len(heights), 2, TERMS))
    terms[:, :, 0] = heights[:, None]
    return Series(edges, terms, exponents)


def no_density(lo: float, hi: float) -> Series:
    """Zero between two levels."""
    return Series([lo, hi if hi > lo else lo + 1], np.zeros((1, 2, TERMS)))


class LevelMasses(Measure):
    """A density and atoms, in the form from which a policy counts its losses.

    Args:
        density: Its edges give the domain.
        points: The atoms.
        sizes: The atoms of the law that acts next. A distance that misses one only by rounding is equal to it.
        end: The highest level that the queue can reach, which may be beyond the domain.
    """

    def __init__(self, density: Series, points: Points, sizes: Array = _NOWHERE, end: float = math.inf) -> None:
        self.density, self.points, self.sizes, self.end = density, points, sizes, end
        self.edges = density.edges
        self.start, self.defined_to = float(self.edges[0]), float(self.edges[-1])
        # Nothing is marched here. All that a policy asks of a profile is a typical length.
        self.profile = cast("Profile", SimpleNamespace(scale=self.defined_to - self.start))

    @property
    def front(self) -> float:
        return float(self.edges[-1])

    def times(self, at_start: float, *chances: float | Table) -> LevelMasses:
        """Tables are read just below each atom, so that a job which exactly reaches a limit is admitted."""
        positions = self.points.positions
        factors = math.prod((factor_values(chance, positions * (1 - TIE)) for chance in chances), start=1.0)
        return self.thinned(np.where(positions == self.start, at_start, factors), *chances)

    def thinned(self, at_points: Array, *chances: float | Table) -> LevelMasses:
        """The same with a chance of its own for each atom."""
        density = self.density.times(*chances) if chances else self.density
        return LevelMasses(density, self.points.times(at_points), self.sizes, self.end)

    def between(self, lo: float, hi: float, order: int = 0, centre: float = 0.0) -> Scaled:
        """The integral of (x - centre)**order over the levels above `lo` and up to `hi`."""
        positions = self.points.positions
        mine = (positions > lo + TIE * max(lo, 0.0)) & (positions <= hi * (1 + TIE))
        distances = np.where(mine, positions - centre, 0.0)
        unit = math.frexp(abs(distances).max(initial=0.0))[1]
        atoms = self.points.times(mine * np.ldexp(distances, -unit) ** order).total()
        return self.density.integral(lo, hi, order, centre) + atoms * Scaled(1.0, 1.0, unit * order)

    def total(self) -> Scaled:
        return self._whole

    @cached_property
    def _whole(self) -> Scaled:
        return self.density.integral() + self.points.total()

    def total_above(self, level: float, cell_budget: float = 0) -> Scaled:
        return self.between(level, math.inf)

    def settled(self, compute: Callable[[], Scaled]) -> Scaled:
        return compute()

    def convolution(self, table: Table, level: float) -> Scaled:
        return self.convolution_so_far(table, level)

    def convolution_so_far(self, table: Table, level: float) -> Scaled:
        distances = snap(level - self.points.positions, np.append(0.0, self.sizes), level)
        values, powers = table.moments(distances, distances, 1)
        atoms = Points(distances, self.points.masses * values, self.points.exponents + powers).total()
        return self.density.convolution_at(table, level) + atoms

    def projection(self, table: Table, lo: Array, hi: Array) -> tuple[Array, NDArray[Any]]:
        terms, exponents = self.density.project(table, lo, hi)
        positions, masses, scales = self.points
        own, powers = np.zeros_like(terms), np.full(len(lo), -(2**40))
        for index in range(len(lo) if len(positions) else 0):
            means, power = table.moments(lo[index] - positions, hi[index] - positions, TERMS)
            means, top = common_scale(means, power + scales)
            if means.any():
                own[index], powers[index] = masses.T @ means * NORMS, top
        return add_scaled(terms, exponents, own, powers)

    def excess(self, law: Law, survival: Table) -> Scaled:
        """The integral of E(value - level)+ for a law with this survival table.

        For a level in a cell, that is the excess over the cell's end and the integral of the table up to there.
        """
        lo, hi = self.edges[:-1], self.edges[1:]
        terms, exponents = self.density.terms()
        widths = (hi - lo)[:, None]
        means, powers = survival.moments(lo, hi, TERMS + 1)
        within = np.einsum("clk,ck->cl", terms @ INTEGRATED, means) * widths
        logs = log_tails(survival, np.append(hi, self.points.positions), law.span, law.support()[1]) / math.log(2)
        logs = np.maximum(logs, -1e9)
        whole = np.floor(logs).astype(np.int64)
        sizes, size_powers = np.frexp(widths)
        masses = np.vstack([terms[:, :, 0] * sizes, self.points.masses]) * np.exp2(logs - whole)[:, None]
        own = np.append(exponents + size_powers[:, 0], self.points.exponents)
        return scaled_sum(np.vstack([within * sizes, masses]), np.append(own[: len(lo)] + powers, own + whole))

    def mirrored(self, sizes: Array = _NOWHERE) -> LevelMasses:
        """The same measure of minus the level, so that convolutions look upward."""
        terms, exponents = self.density.terms()
        density = Series(-self.edges[::-1], terms[::-1] * SIGNS[:TERMS], exponents[::-1])
        positions, masses, scales = self.points
        return LevelMasses(density, Points(-positions[::-1], masses[::-1], scales[::-1]), sizes)

    def side(self, x: Array, upper: bool, unit: Scaled, low_order: bool = False) -> Array:
        """The mass above each point, or else up to it, divided by a unit."""
        masses = self.points.shares(unit, low_order)
        sums = np.append(np.cumsum(masses[::-1])[::-1], 0.0) if upper else np.append(0.0, np.cumsum(masses))
        integrate = self.density.above if upper else self.density.below
        return np.asarray(integrate(x, unit, low_order=low_order) + sums[self.rank(x)])

    def log_above(self, x: Array, unit: Scaled) -> Array:
        """The logarithm of the upper side, also where that underflows."""
        with np.errstate(divide="ignore"):
            logs = np.log(np.maximum(self.points.masses[:, 0], 0.0)) + self.points.exponents * math.log(2) - unit.log
        sums = np.append(np.logaddexp.accumulate(logs[::-1])[::-1], -math.inf)
        return np.logaddexp(self.density.above(x, unit, log=True), sums[self.rank(x)])

    def rank(self, x: Array) -> NDArray[np.intp]:
        """How many atoms are at or below each point."""
        return np.searchsorted(self.points.positions, x + TIE * abs(x), "right")


def crossings_between(found: LevelMasses, left: LevelMasses, x: Array, unit: Scaled, low_order: bool = False) -> Array:
    """What jobs leave above each point less what they find above it, from whichever tail cancels less."""
    above, below = left.side(x, True, unit, low_order), found.side(x, False, unit, low_order)
    from_above, from_below = above - found.side(x, True, unit, low_order), below - left.side(x, False, unit, low_order)
    return np.where(above < below, from_above, from_below)
