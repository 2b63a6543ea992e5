"""Averages over a limit, fixed or random: at given levels, and totalled over the levels that arrivals find.

The room at a level is the limit less that level.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from levelcross._core.quadrature import FALLING, TERMS, Table
from levelcross._core.scaled import Scaled
from levelcross._lazy import cached_property
from levelcross._types import Array
from levelcross.numerics.legendre import DERIVATIVE, NORMS, SIGNS, scaled_sum, unscale
from levelcross.numerics.tails import FARTHEST, integrate_out
from levelcross.parts.found import Found
from levelcross.parts.laws.base import Law, merge_atoms

#: The logarithm of less than the smallest float.
_LOG_BELOW_FLOATS = -750.0
#: The logarithm of a chance of admission that no load makes up for.
_LOG_NEVER_ADMITTED = -100.0
#: In e-folds: limits this much rarer than those at hand add less than a hundredth of a rounding to a mean.
_RARER_LIMITS_EFOLDS = 42.0
#: A level is sought only until a logarithm lies within so many e-folds below its goal.
_SLACK_EFOLDS = 50.0
#: A total over limits grows by stretches in which their tail falls by the first number of e-folds, until the rest lies
#: the second below it.
_STRETCH_EFOLDS, _CLOSING_EFOLDS = 20.0, 34.0
#: The most pairs of a job's size and a limit that are listed, and the most atoms of a limit that get an edge.
_MOST_PAIRS, _MOST_LIMIT_EDGES = 4_000_000, 4096


def reached(limit: Law, y: Array) -> Array:
    """The chance that the limit is exactly y."""
    positions, masses = limit.atoms
    if not len(positions):
        return np.zeros(np.shape(y))
    index = np.minimum(np.searchsorted(positions, y), len(positions) - 1)
    return np.where(positions[index] == y, masses[index], 0.0)


def passed(limit: Law, y: Array) -> Array:
    """The chance that the limit is below y."""
    return np.asarray(limit.cdf(np.nextafter(y, -math.inf)))


def fitting(work: Law, limit: float) -> Table:
    """A table of the chance that a job fits under a fixed limit, by the level."""
    count = int(np.searchsorted(work.atoms.positions, limit))
    fits = np.append(0.0, np.cumsum(work.atoms.masses[:count]))[::-1]
    table = Table.of_steps(limit - work.atoms.positions[:count][::-1], fits, FALLING)
    if not work.continuous_mass or limit == 0:
        return table
    below = work.log_part(lower=True)
    breaks = [limit - point for point in reversed(work.breaks) if point < limit]
    # Just above the least job size, the rounding of limit - y is a large part of the chance.
    top, lower = np.exp(below(limit * np.array([1, 1 - 1e-9])))
    rounding = 1e-6 * (top - lower) if top - lower > 1e-6 * top else 0.0
    smooth = Table(
        lambda y: below(limit - y),
        work.scale,
        end=limit,
        reach=limit,
        breaks=breaks,
        shape=FALLING,
        logarithmic=True,
        absolute=rounding,
    )
    return smooth.plus(table) if count else smooth


def fitting_by_atoms(work: Law, limit: Law) -> Table | None:
    """The same under a random limit, if both laws are discrete and their pairs of values can be listed."""
    if work.continuous_mass or limit.continuous_mass or len(work.atoms.masses) * len(limit.atoms.masses) > _MOST_PAIRS:
        return None
    spare = np.subtract.outer(limit.atoms.positions, work.atoms.positions).ravel()
    levels, masses = merge_atoms(spare, np.outer(limit.atoms.masses, work.atoms.masses).ravel())
    fits = np.append(np.cumsum(masses[::-1])[::-1], 0.0)
    first, last = np.searchsorted(levels, 0.0, "right"), np.searchsorted(levels, math.inf)
    return Table.of_steps(levels[first:last], fits[first : last + 1], FALLING)


class Pieces(NamedTuple):
    """Intervals, and for each the integrals of P_0, ..., P_15 against a law there, times 2**exponent."""

    lo: Array
    hi: Array
    moments: Array
    exponents: Array


class Density:
    """The continuous part of a limit's law, or with `atoms` all of it, as moments on intervals.

    `finest` is the length of whatever it is integrated against, if that may lie wholly in its lower tail.
    """

    def __init__(self, limit: Law, *, atoms: bool = False, finest: float = math.inf) -> None:
        self.limit = limit
        self._smooth = limit.continuous_table(0.0, False) if limit.continuous_mass else None
        if atoms or self._smooth is None:
            self._above = limit.table()
            self._below = limit.table(lower=True).resolving(finest)
        else:
            self._above = self._smooth
            self._below = limit.continuous_table(0.0, True).resolving(finest)
        self._bottom, self._top = limit.support()
        self._atom_at_bottom = np.bool_(atoms and limit.mass_at(self._bottom))

    def mass_above(self, x: float) -> Scaled:
        """How much of it lies above x."""
        return self._above.at(x) if x < self._top else Scaled()

    def log_mass_above(self, x: Array) -> Array:
        """The logarithm of `mass_above` at many levels."""
        return self._above.log_means(x, x)

    def reach(self, x: float, depth: float = _RARER_LIMITS_EFOLDS) -> float:
        """A level above which lies a share `exp(-depth)` of what lies above x."""
        floor, before, end = self.mass_above(x).log - depth, x, x + self.limit.scale
        while end < min(self._top, FARTHEST * self.limit.scale) and self.mass_above(end).log > floor:
            before, end = end, end + 0.5 * (end - x)
        if end >= self._top and self.mass_above(self._top - 1e-3 * (self._top - before)).log > floor - depth:
            return self._top
        return _just_past(lambda level: self.mass_above(level).log, floor, depth, before, min(end, self._top))

    def vanishes_at(self, farthest: float) -> float:
        """A level above which lies less than the smallest float, or else one past `farthest`."""
        return _underflows_at(self._above, self.limit.scale, farthest)

    @cached_property
    def _onset(self) -> float:
        """Below this level the law has less than the smallest float."""
        if self._below.at(self._bottom + 1e-3 * (self.limit.scale - self._bottom)).log > _LOG_BELOW_FLOATS:
            return 0.0
        return _just_past(
            lambda level: self._below.at(level).log, _LOG_BELOW_FLOATS, _SLACK_EFOLDS, self.limit.scale, self._bottom
        )

    def edges(self, lo: float, hi: float) -> Array:
        """Ends of intervals on which 16 terms describe the density."""
        if self._smooth is None:
            return np.array([lo, hi])
        first, last = (min(hi, max(lo, level)) for level in (self._onset, self.limit.scale))
        edges = np.union1d(self._smooth.edges(lo, hi), self._below.edges(first, max(first, last)))
        return np.union1d(edges, (edges[1:] + edges[:-1]) / 2)

    def on(self, lo: Array, hi: Array, count: int = TERMS) -> Pieces:
        """By parts, from whichever of the distribution and survival functions is the smaller, so nothing cancels."""
        moments, exponents = np.empty((len(lo), count)), np.empty(len(lo))
        early = self._below.log_means(hi, hi) < self._above.log_means(lo, lo)
        for table, sign, mine in ((self._below, 1.0, early), (self._above, -1.0, ~early)):
            a, b = lo[mine], hi[mine]
            (first, first_power), (last, last_power) = table.moments(a, a, 1), table.moments(b, b, 1)
            means, power = table.moments(a, b, count)
            top = np.maximum(np.maximum(first_power, last_power), power)
            inner = unscale(means, power - top) @ DERIVATIVE[:count, :count]
            ends = unscale(last, last_power - top) - unscale(first, first_power - top) * SIGNS[:count]
            moments[mine], exponents[mine] = sign * (ends - 2 * inner), top
        # A table's value at the foot of the support is rounding.
        moments[(hi < self._bottom) | ((hi == self._bottom) & ~self._atom_at_bottom)] = 0.0
        return Pieces(lo, hi, moments, exponents)


def over_room(
    limit: Law, table: Table, y: Array, scale: float, *, above: Array | None = None, far: float = 0.0
) -> Array:
    """The mean of table(room), over limits of at least y, or more than `above`. `far` is the table at infinity."""
    shape, y = np.shape(y), np.ravel(y)
    starts = y if above is None else np.broadcast_to(above, shape).ravel()
    total = np.full(len(y), far * limit.mass_at(math.inf))
    for position, mass in zip(*limit.atoms, strict=True):
        mine = (y <= position if above is None else starts < position) & (position < math.inf)
        total[mine] += mass * np.exp(table.log_means(position - y[mine], position - y[mine]))
    if limit.continuous_mass and len(y):
        owners, pieces = _pieces_above(Density(limit), starts, y, table if not far else None, scale)
        means, exponents = table.moments(pieces.lo - y[owners], pieces.hi - y[owners], TERMS)
        np.add.at(total, owners, unscale((means * NORMS * pieces.moments).sum(axis=1), exponents + pieces.exponents))
    return total.reshape(shape)


def _pieces_above(
    density: Density, starts: Array, y: Array, falling: Table | None, scale: float
) -> tuple[NDArray[np.intp], Pieces]:
    """The pieces of a density that matter above each start, and for each piece the index of its start.

    A piece does not matter if the density has fallen too far, or if a `falling` table underflows at its room over y.
    """
    highest = max(min(starts.max(), density.vanishes_at(starts.max())), starts.min())
    edges = density.edges(starts.min(), max(density.reach(highest), highest))
    first = np.minimum(np.searchsorted(edges, starts, "right"), len(edges) - 1)
    depths = np.maximum.accumulate(-density.log_mass_above(edges))
    last = np.searchsorted(depths, depths[first] + _RARER_LIMITS_EFOLDS, "right")
    places = np.arange(len(edges) - 1)
    owners, chosen = np.nonzero((places >= first[:, None]) & (places < last[:, None]))
    if falling is not None:
        is_near = edges[chosen] - y[owners] < _underflows_at(falling, scale, edges[-1])
        owners, chosen = owners[is_near], chosen[is_near]
    whole = density.on(edges[:-1], edges[1:])
    inside = np.flatnonzero(edges[first] > starts)  # these start within a piece, and get the rest of it
    partial = density.on(starts[inside], edges[first[inside]])
    pieces = Pieces(*(np.concatenate([part, rest[chosen]]) for part, rest in zip(partial, whole, strict=True)))
    return np.concatenate([inside, owners]), pieces


def _underflows_at(table: Table, scale: float, farthest: float) -> float:
    """A point beyond which a falling table is below the smallest float, or else one past `farthest`."""
    x = scale
    while x <= farthest and table.at(x).log > _LOG_BELOW_FLOATS:
        x *= 2
    return _just_past(lambda level: table.at(level).log, _LOG_BELOW_FLOATS, _SLACK_EFOLDS, 0.0, x)


def last_admission(limit: Law, farthest: float) -> float:
    """A level that the limit is above too rarely for any load to make up, or `farthest` if that comes first."""
    if limit.constant is not None:
        return min(limit.constant, farthest)
    if limit.logsf(0.999 * farthest) > _LOG_NEVER_ADMITTED:
        return farthest
    return _just_past(lambda level: float(limit.logsf(level)), _LOG_NEVER_ADMITTED, 20.0, 0.0, farthest)


def _just_past(log: Callable[[float], float], floor: float, slack: float, near: float, far: float) -> float:
    """Draws `far` in until a logarithm that falls toward it is within `slack` below `floor`.

    A narrow law falls by millions of e-folds, which no table or mesh could follow.
    """
    value = log(far)
    while value < floor - slack and abs(far - near) > 1e-12 * max(near, far) > 1e-300:
        if (found := log(middle := (near + far) / 2)) > floor:
            near = middle
        else:
            far, value = middle, found
    return far


def total_passed(limit: Law, found: Found) -> Scaled:
    """How many arrivals find the level above their limit."""
    if limit.constant is not None:
        return found.total_above(limit.constant)
    return found.kept(lambda y: passed(limit, y), limit.table(lower=True).resolving(found.scale)).total()


def total_over_room(limit: Law, table: Table, found: Found) -> Scaled:
    """The total of a falling table at the room, over the arrivals that find the level at or below their limit."""
    if limit.constant is not None:
        return found.convolution(table, limit.constant) if limit.constant < math.inf else Scaled()
    return found.settled(lambda: _total_over_room(limit, table, found))


def _total_over_room(limit: Law, table: Table, found: Found) -> Scaled:
    total = Scaled()
    positions, masses = limit.atoms
    for position, mass in zip(positions.tolist(), masses.tolist(), strict=True):
        if position < math.inf:
            total += mass * found.convolution_so_far(table, position)
    if not limit.continuous_mass:
        return total
    density, (hi, top) = Density(limit, finest=found.scale), limit.support()
    while hi < min(top, FARTHEST * limit.scale):
        lo, hi = hi, min(density.reach(hi, _STRETCH_EFOLDS), max(3 * hi, found.front + found.scale))
        edges = density.edges(lo, hi)
        pieces = density.on(edges[:-1], edges[1:])
        terms, exponents = found.projection(table, pieces.lo, pieces.hi)
        total += scaled_sum(np.einsum("nli,ni->nl", terms, pieces.moments), exponents + pieces.exponents)
        most = found.convolution_so_far(table, hi) if hi >= found.front else found.total()
        if not most or (density.mass_above(hi) * most).log < total.log - _CLOSING_EFOLDS:
            break
    return total


def total_excess(limit: Law, work: Law, found: Found, table: Table | None = None) -> Scaled:
    """The work, in mean jobs, that arrivals would put above their limit, were each let in whole.

    That is the integral, over levels, of their upcrossings times the chance that the limit is lower. `table` stands in
    for the work's own.
    """
    return found.settled(lambda: _total_excess(limit, work, found, table or work.table()) / work.mean())


def _total_excess(limit: Law, work: Law, found: Found, table: Table) -> Scaled:
    lo, top = limit.support()
    if lo == math.inf:
        return Scaled()
    below = limit.table(lower=True).resolving(found.scale)
    density = Density(limit, atoms=True, finest=found.scale) if limit.constant is None else None

    def integral(a: float, b: float) -> Scaled:
        edges = (
            np.array([a, b]) if density is None else np.union1d(density.edges(a, b), _few(limit.atoms.positions, a, b))
        )
        terms, exponents = found.projection(table, edges[:-1], edges[1:])
        means, powers = below.moments(edges[:-1], edges[1:], TERMS)
        return scaled_sum(np.einsum("nli,ni,n->nl", terms, means, np.diff(edges)), exponents + powers)

    if (end := found.front + work.support()[1]) < math.inf:
        return integral(lo, end) if end > lo else Scaled()
    span = max(lo + work.span, top if top < math.inf else limit.span, found.front)
    total = integrate_out(integral, lo, 2 * span, lambda x: 4 * x, farthest=FARTHEST * span, rtol=1e-12)
    return Scaled(math.inf) if total is None else total


def _few(points: Array, lo: float, hi: float) -> Array:
    return points[(points > lo) & (points < hi)][:_MOST_LIMIT_EDGES]
