"""The laws of a G/M/1 dam's level, read from its dual's solution in depths."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from levelcross._core.quadrature import Table
from levelcross._core.scaled import Scaled
from levelcross._core.simulate import TIE
from levelcross._types import Array
from levelcross.numerics.legendre import gauss
from levelcross.numerics.tails import remainder
from levelcross.parts.laws.base import Atoms, Law, merge_atoms
from levelcross.parts.rates import rate_table
from levelcross.results.distribution import Distribution
from levelcross.results.integrated import Integrated
from levelcross.solvers.drain_time import Clock
from levelcross.solvers.march.measure import Measure

#: For the density over a sliver of levels beside zero.
_NODES, _WEIGHTS = gauss(8)


def short_gap_table(gaps: Law, least: float) -> Table:
    """The distribution function with relative accuracy to within `least` of its start, unlike its usual table."""
    return gaps.lower_table(max(least, 1e-7 * gaps.support()[0]))


class _DepthLaw(Integrated):
    """Atoms at given levels, and a continuous part that a subclass gives by depth.

    Args:
        peaks: The depths that arrivals leave in a cycle between losses.
        clock: From levels to depths.
        gaps: The law of the time between arrivals.
        label: What it is the law of.
        error: Its relative error.
    """

    _atoms: Atoms
    _total: Scaled

    def __init__(self, peaks: Measure, clock: Clock, gaps: Law, label: str, error: float) -> None:
        self._peaks, self._profile, self._clock, self._gaps = peaks, peaks.profile, clock, gaps
        self.label, self.error = label, error

    def _log_shallower(self, depths: Array) -> Array:
        raise NotImplementedError

    def _deeper(self, depths: Array) -> Array:
        raise NotImplementedError

    def _density(self, depths: Array) -> Array:
        raise NotImplementedError

    @property
    def _lock(self) -> Any:
        return self._profile.lock

    def support(self) -> tuple[float, float]:
        return 0.0, self._clock.top

    @property
    def atoms(self) -> dict[float, float]:
        return {level: mass for level, mass in zip(*map(np.ndarray.tolist, self._atoms), strict=True) if mass > 0}

    @cached_property
    def _settled(self) -> float:
        """A depth beyond which lies too little to change a survival function, where the dam never empties."""
        profile, time = self._profile, self._peaks.total() * self._gaps.mean()
        for _ in range(0 if self._clock.reaches_zero else 12):
            rest = remainder(profile.crossings.integral, profile.front)[0]
            if rest is not None and profile.front >= profile.horizon and float(rest / time) < 1e-16:
                return profile.front
            profile.extend(profile.front)
        return math.inf

    def _depths(self, x: Array, deepest: float = math.inf) -> Array:
        depths = np.clip(self._clock.time(x), self._profile.start, min(self._clock.depth, deepest, 1e300))
        self._profile.reach(float(depths[x > 0].max(initial=0.0)) * (1 + 1e-9))
        if depths.max(initial=0.0) > self._profile.front and self._profile.has_faded():
            return np.minimum(depths, 2 * self._profile.front)  # nothing that a float can hold lies further down
        return depths

    def _logsf(self, x: Array) -> Array:
        levels, masses = self._atoms
        above = np.append(np.cumsum(masses[::-1])[::-1], 0.0)[np.searchsorted(levels, x, "right")]
        logs = np.zeros(x.shape)
        some = (x > 0) | self._clock.reaches_zero
        with np.errstate(divide="ignore"):
            self._profile.reach(self._clock.depth if self._clock.reaches_zero and not x.all() else 0.0)
            logs[some] = np.logaddexp(np.log(above[some]), self._log_shallower(self._depths(x[some], self._settled)))
        return logs

    def _sf(self, x: Array) -> Array:
        return np.exp(self._logsf(x))

    def _cdf(self, x: Array) -> Array:
        levels, masses = self._atoms
        below = np.append(0.0, np.cumsum(masses))[np.searchsorted(levels, x, "right")]
        if (positive := x > 0).any():
            below[positive] += self._deeper(self._depths(x[positive]))
        return np.asarray(below)

    def _pdf(self, x: Array) -> Array:
        x = np.maximum(x, 1e-290)
        depths = np.minimum(self._depths(x), np.nextafter(self._clock.depth, 0))
        densities, speeds = self._density(depths), self._clock.rate_at(x)
        return np.asarray(np.divide(densities, speeds, out=np.zeros(x.shape), where=(densities > 0) & (speeds > 0)))

    def _edges(self, upto: float) -> Array:
        with self._lock:
            depths = self._profile.crossings.edges
        depths = depths[:: 1 + len(depths) // 256]
        return np.concatenate([self._clock.level(depths), self._clock.edges(upto), self._atoms.positions])

    def _above(self, measure: Measure, depths: Array) -> Array:
        """The share of the total that a measure has beyond these depths."""
        measure.total_above(float(depths.max()), 0)
        rest = float(self._profile.beyond(measure.density) / self._total)
        return np.asarray(measure.density.above(depths, self._total) + rest)


class TimeLevels(_DepthLaw):
    """The level over time. The time spent at each depth is its number of crossings."""

    def __init__(self, *parts: Any, idle: float) -> None:
        super().__init__(*parts)
        self._total = self._peaks.total() * self._gaps.mean()
        self._time = Measure(self._profile, 0.0, ())
        self._atoms = Atoms(np.zeros(1), np.array([idle]))

    def _log_shallower(self, depths: Array) -> Array:
        return self._time.density.below(depths, self._total, log=True)

    def _deeper(self, depths: Array) -> Array:
        return self._above(self._time, depths)

    def _density(self, depths: Array) -> Array:
        return self._time.density.values(depths, self._total)


class PeakLevels(_DepthLaw):
    """The level that admitted jobs leave. A job that comes together with a lost one finds no room at all."""

    def __init__(self, *parts: Any, size: float) -> None:
        super().__init__(*parts)
        refused = self._gaps.mass_at(0.0)
        self._size, self._total = size, self._peaks.total() - refused
        self._atoms = Atoms(np.array([self._clock.top]), np.array([float((1 - refused) / self._total)]))

    def _log_shallower(self, depths: Array) -> Array:
        return self._peaks.density.below(depths, self._total, log=True)

    def _logsf(self, x: Array) -> Array:
        at_top = ((1 - self._gaps.mass_at(0.0)) / self._total).log  # which may be below underflow
        return np.where(x > 0, np.logaddexp(at_top, self._log_shallower(self._depths(x, self._settled))), 0.0)

    def _deeper(self, depths: Array) -> Array:
        return self._above(self._peaks, depths)

    def _cdf(self, x: Array) -> Array:
        chances = super()._cdf(x)
        if self._clock.reaches_zero and (low := self._clock.depth - self._depths(x) < 1e-5 * self._clock.depth).any():
            # A depth this close to the last has lost the digits of its distance from there.
            low &= x < 1e-2 * self._size
            points = x[low, None] * (1 + _NODES) / 2
            chances[low] = self._pdf(points.ravel()).reshape(points.shape) @ _WEIGHTS * x[low]
        return chances

    def _pdf(self, x: Array) -> Array:
        depths = np.minimum(self._depths(np.maximum(x, 1e-290)), np.nextafter(self._clock.depth, 0))
        return np.asarray(self._profile.crossings.values(depths, self._total) / self._size)


class TroughLevels(_DepthLaw):
    """The level that arrivals find, or with `admitted` those that find room: a peak's depth and one gap more."""

    def __init__(self, *parts: Any, size: float, admitted: bool) -> None:
        super().__init__(*parts)
        self._size = size
        self._admitted_peaks = PeakLevels(*parts, size=size)
        self._share_refused = 0.0 if admitted else float(self._gaps.mass_at(0.0) / self._peaks.total())
        gaps, clock = self._gaps, self._clock
        self._total = self._peaks.total() - (gaps.mass_at(0.0) if admitted else 0.0)
        lengths, masses = gaps.atoms
        if admitted:
            lengths, masses = lengths[lengths > 0], masses[lengths > 0]
        levels = np.where(lengths < clock.depth * (1 - TIE), clock.level(lengths), 0.0)
        self._survival, self._distribution = gaps.table(), gaps.table(lower=True)
        self._after_loss = merge_atoms(levels, masses)
        self._emptied = 0.0
        if clock.reaches_zero:
            with self._lock:
                self._profile.reach(clock.depth)
                self._emptied = float(self._crossed(np.array([clock.depth]))[0])
        self._atoms = merge_atoms(
            np.append(self._after_loss.positions, 0.0),
            np.append(self._after_loss.masses * float(1 / self._total), self._emptied),
        )
        self._top = float(clock.level(gaps.support()[0]))

    def support(self) -> tuple[float, float]:
        return 0.0, self._top

    def low_order_distance(self) -> float:
        """The relative error of both its tails within a few long gaps of the top, where the solution is roughest."""
        gaps, peaks, distance = self._gaps, self._peaks.density, 0.0
        with self._lock:
            depths = min(self._clock.depth, self._profile.front, 2 * gaps.span) * np.linspace(0.05, 0.99, 24) ** 2
            deeper = peaks.above(depths)
            for table, first in ((self._distribution, gaps.cdf(depths)), (self._survival, gaps.sf(depths) + deeper)):
                own, low_order = (peaks.convolution(table, depths, low_order=lane) for lane in (False, True))
                distance = max(distance, float((abs(own - low_order) / np.maximum(own + first, 1e-300)).max()))
        return distance

    def _moment(self, order: int) -> float:
        """A peak is a trough and an exponential job, cut at the top. So its moments serve, unless they cancel."""
        peaks, top = self._admitted_peaks, self._clock.top
        whole, at_top = peaks.moment(order), peaks.atoms.get(top, 0.0)
        added = order * self._size * (peaks.moment(order - 1) - at_top * top ** (order - 1))
        if whole - added < 1e-2 * whole:
            return super()._moment(order)
        return (1 - self._share_refused) * (whole - added) + self._share_refused * top**order

    def _variance(self) -> float:
        second = self._moment(2)
        variance = second - self._moment(1) ** 2
        return variance if variance > 0.1 * second else super()._variance()

    def _crossed(self, depths: Array) -> Array:
        """The share of gaps that cross these depths, apart from the atoms among those that follow a loss."""
        first = np.exp(self._gaps.log_continuous(depths, lower=False) - self._total.log)
        return np.asarray(first + self._peaks.density.convolution(self._survival, depths, self._total))

    def _log_shallower(self, depths: Array) -> Array:
        first = self._gaps.log_continuous(depths, lower=True) - self._total.log
        peaks, later = self._peaks.density, np.empty(depths.shape)
        near = (depths < 1e-2 * self._gaps.scale) & bool(self._gaps.continuous_mass)
        later[~near] = peaks.convolution(self._distribution, depths[~near], self._total, log=True)
        if near.any():
            later[near] = peaks.convolution(self._short_gaps, depths[near], self._total, log=True)
        return np.logaddexp(first, later)

    @cached_property
    def _least_depth(self) -> float:
        """The depth of one rounding below the top, or a gap as negligible."""
        return min(float(self._clock.time(np.nextafter(self._clock.top, 0))), 1e-16 * self._gaps.scale)

    @cached_property
    def _short_gaps(self) -> Table:
        return short_gap_table(self._gaps, 1e-3 * self._least_depth)

    def _logsf(self, x: Array) -> Array:
        levels, masses = self._after_loss  # whose shares may be below underflow
        above = np.append(np.cumsum(masses[::-1])[::-1], 0.0)[np.searchsorted(levels, x, "right")]
        self._profile.reach(self._clock.depth if self._clock.reaches_zero and not x.all() else 0.0)
        with np.errstate(divide="ignore"):
            logs = np.logaddexp(np.log(above) - self._total.log, self._log_shallower(self._depths(x, self._settled)))
        return np.where((x > 0) | self._clock.reaches_zero, logs, 0.0)

    def _deeper(self, depths: Array) -> Array:
        return self._above(self._peaks, depths) + self._crossed(depths) - self._emptied

    def _density(self, depths: Array) -> Array:
        gaps, peaks, total = self._gaps, self._peaks.density, self._total
        densities = np.zeros(depths.shape)
        for length, mass in zip(*gaps.atoms, strict=True):
            densities += mass * peaks.values(depths - length, total)
        if gaps.continuous_mass:
            # The density of gaps may be infinite at zero, so the very shortest count as an atom.
            shortest, table = self._gap_density
            short = np.exp(gaps.log_continuous(np.minimum(depths, shortest), lower=True))
            densities += short * peaks.values(depths, total) + peaks.convolution(table, depths, total)
            densities += gaps.pdf(depths) * float(1 / total)
        return densities

    @cached_property
    def _gap_density(self) -> tuple[float, Table]:
        gaps = self._gaps
        shortest = self._least_depth
        return shortest, rate_table(gaps.pdf, gaps.scale, gaps.breaks, start=shortest, end=gaps.support()[1])


class AtomAndExponential(Distribution):
    """Zero, or with the chance `exp(log_busy)` an exponential value of this rate."""

    def __init__(self, log_busy: float, rate: float, label: str, error: float) -> None:
        self._log_busy, self._rate, self.label, self.error = log_busy, rate, label, error

    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    @property
    def atoms(self) -> dict[float, float]:
        return {0.0: -math.expm1(self._log_busy)} if self._log_busy else {}

    def _scale(self) -> float:
        return 1 / self._rate

    def _logsf(self, x: Array) -> Array:
        return self._log_busy - self._rate * x

    def _sf(self, x: Array) -> Array:
        return np.exp(self._logsf(x))

    def _cdf(self, x: Array) -> Array:
        return -np.expm1(self._logsf(x))

    def _pdf(self, x: Array) -> Array:
        return self._rate * self._sf(x)

    def _laplace(self, q: Array) -> Array:
        return -math.expm1(self._log_busy) + math.exp(self._log_busy) * self._rate / (self._rate + q)

    def _moment(self, order: int) -> float:
        return math.prod((k / self._rate for k in range(1, order + 1)), start=math.exp(self._log_busy))
