"""The time that a flow takes between levels, and its inverse.

`DrainTime` reads it off the table that a solver's equation already holds. `Clock` makes it a coordinate, for the duals.
"""

from __future__ import annotations

import math
import threading
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from levelcross._core.quadrature import SCAN_REACH, SCAN_SHARE, SCAN_STEP, TERMS, Table
from levelcross._core.series import Series
from levelcross._types import Array
from levelcross.errors import AccuracyError, ModelError
from levelcross.numerics.floats import UNIT_ROUNDOFF
from levelcross.numerics.legendre import NORMS
from levelcross.numerics.tails import FARTHEST
from levelcross.parts.arrivals import Poisson
from levelcross.parts.laws.builtin import as_law
from levelcross.parts.policies import AcceptAll
from levelcross.parts.rates import Rate, rate_table
from levelcross.parts.system import System, speeds_at, stalled
from levelcross.solvers.equation import Equation
from levelcross.solvers.origin import find_floor, is_singular

#: A table's pieces have more terms than a series has, so each makes this many cells.
_PARTS = np.arange(4) / 4
#: A rate that needs more cells than this wiggles for ever, and is followed no further.
_MOST_CELLS = 40_000
#: A speed whose power of the level is this close to one is linear, to the noise in measuring that power.
_LINEAR = 1e-7
#: Arrivals this rare leave the floor where the rate alone puts it.
_RARE = Rate(1e-200, "arrivals")


class DrainTime:
    """The time that the workload takes to fall to the start of an equation's domain, if no job comes."""

    def __init__(self, equation: Equation) -> None:
        self._start, self._speed = equation.start, equation.system.speed
        self._inverse_speed = equation.inverse_speed[0]

    def __call__(self, levels: ArrayLike) -> Array:
        """From each of these levels, in any shape."""
        heights = np.maximum(np.asarray(levels, dtype=float) - self._start, 0.0)
        if not isinstance(self._inverse_speed, Table):
            return np.asarray(heights * self._inverse_speed)
        log_means = self._inverse_speed.log_means(np.full(heights.size, self._start), self._start + heights.ravel())
        return np.asarray(heights * np.exp(log_means).reshape(heights.shape))

    @property
    def below_start(self) -> float:
        """The time from the start down to zero, where the speed is a power of the level; 0 if it never gets there."""
        if not self._start:
            return 0.0
        speed = self._speed.at(self._start)
        power = math.log2(self._speed.at(2 * self._start) / speed)
        return self._start / speed / (1 - power) if power < 1 - _LINEAR else 0.0

    def drained(self, level: float, time: float) -> float:
        """The level after some time."""
        from scipy.optimize import brentq

        table = self._inverse_speed
        if time >= self(level):
            return self._start
        if not isinstance(table, Table):
            return level - time / table

        def excess(lower: float) -> float:
            return float(table.integral(lower, level)) - time

        return float(brentq(excess, self._start, level, xtol=1e-300, rtol=1e-15, maxiter=500))


class _Noisy(Exception):
    """A table took the many wiggles of a long stretch for noise. A shorter stretch may be resolved."""


class _ClockCells(NamedTuple):
    """One over the rate from the floor up, and the clock's reading at each edge."""

    inverse_speed: Series
    edges: Array
    times: Array


class Clock:
    """The integral of one over a rate. With a finite `top` it is counted down from there, otherwise up from zero.

    Where the rate vanishes at zero, it is continued as a power of the level below a floor.

    Args:
        rate: Positive above zero.
        length: A typical level.
        top: The highest level.

    Attributes:
        depth: The time between zero and `top`, which is infinite if the flow never reaches zero.
        error: The relative error that comes from noise in the rate.
    """

    def __init__(self, rate: Rate, length: float, top: float = math.inf) -> None:
        self.rate, self.length, self.top = rate, min(length, top), top
        self.error, self._floor, self._floor_rate, self._power, self._under_floor = 0.0, 0.0, 1.0, 1.0, 0.0
        self._downward = top < math.inf
        self._jumps: list[float] = []
        if rate.constant is not None:
            self.depth = top / rate.constant
            return
        self._lock = threading.Lock()
        self._failure: Exception | None = None
        if is_singular(Rate(1.0, "arrivals"), rate, self.length):
            self._lay_floor()
        self._mesh = self._meshed(*self._fit(self._floor, top if self._downward else 16 * self.length))
        self.depth = float(self._mesh.times[0]) + self._under_floor if self._downward else math.inf

    def __reduce__(self) -> tuple[Any, ...]:
        return Clock, (self.rate, self.length, self.top)

    @property
    def reaches_zero(self) -> bool:
        """Whether the time between zero and any other level is finite."""
        return self._under_floor < math.inf

    @property
    def has_stopped(self) -> bool:
        """Whether it has gone as high as it can, with ever less time to double the level: the flow explodes."""
        if self.rate.constant is not None or self._failure is None:
            return False
        levels = np.array([math.sqrt(self.front * self.length), self.front])
        earlier, last = (self._mesh.inverse_speed.integral(level / 2, level).log for level in levels.tolist())
        return last < earlier - 2

    @property
    def front(self) -> float:
        """The highest level that it has been followed to."""
        return self.top if self.rate.constant is not None else float(self._mesh.edges[-1])

    @property
    def breaks(self) -> tuple[float, ...]:
        """The sorted times at which the rate is known to jump."""
        if not self._jumps:
            return ()
        mesh = self._mesh
        jumps = [level for level in self._jumps if level < mesh.edges[-1]]
        return tuple(np.unique(mesh.times[np.searchsorted(mesh.edges, jumps)]).tolist())

    def time(self, level: ArrayLike) -> Array:
        """The reading at these levels."""
        x = np.asarray(level, dtype=float)
        if self.rate.constant is not None:
            return np.asarray((self.top - x if self._downward else x) / self.rate.constant)
        mesh = self._reach("edges", x)
        times = mesh.inverse_speed.above(x) if self._downward else mesh.inverse_speed.below(x) + self._under_floor
        if (low := x < self._floor).any():
            with np.errstate(divide="ignore", over="ignore"):
                logs = np.log(np.maximum(x[low], 0.0) / self._floor)
                if self._downward:
                    falls = -np.expm1(self._power * logs) / self._power if self._power else -logs
                    times[low] += self._floor / self._floor_rate * falls
                else:
                    times[low] = self._under_floor * np.exp(self._power * logs)
        return np.where(x == math.inf, math.inf, times)

    def level(self, time: ArrayLike) -> Array:
        """The level at these readings. Counting down, it stays at zero once it is there."""
        t = np.asarray(time, dtype=float)
        if self.rate.constant is not None:
            moved = t * self.rate.constant
            return np.where(t >= self.depth, 0.0, np.maximum(self.top - moved, 0.0)) if self._downward else moved
        levels = self._invert(t.ravel()).reshape(t.shape)
        return np.where(t == 0, self.top if self._downward else 0.0, np.where(t >= self.depth, self._far, levels))

    def rate_at(self, levels: Array) -> Array:
        """The rate at these levels, as the clock takes it."""
        if not self._floor:
            return self.rate(levels)
        with np.errstate(divide="ignore"):
            below = self._floor_rate * (np.minimum(levels, self._floor) / self._floor) ** (1 - self._power)
        return np.where(levels < self._floor, below, self.rate(np.maximum(levels, self._floor)))

    def inner_level(self, times: Array) -> Array:
        """`level`, moved by a rounding where that keeps it on the right side of a jump of the rate."""
        return self.level(times) if self.rate.constant is not None else self._invert(times.ravel()).reshape(times.shape)

    def edges(self, upto: float) -> Array:
        """Levels up to this one between which the clock is smooth."""
        if self.rate.constant is not None:
            return np.empty(0)
        edges = self._reach("edges", np.array(upto)).edges[:: len(_PARTS)]
        return edges[edges < upto]

    @property
    def _far(self) -> float:
        return 0.0 if self._downward else math.inf

    def _lay_floor(self) -> None:
        system = System(Poisson(_RARE), as_law(self.length, "length"), AcceptAll(), self.rate)
        floor = find_floor(system, _RARE, self.length)
        self._floor, self._floor_rate = floor.level, self.rate.at(floor.level)
        # Whether zero is ever reached turns on the sign of the power, so noise must not decide it.
        self._power = 0.0 if abs(floor.power) < 1e-9 + 10 * min(floor.error, 1e-4) else floor.power
        self._under_floor = self._floor / self._floor_rate / self._power if self._power > 0 else math.inf
        if self._power >= 0:
            self.error = floor.error**2

    def _inverse_speed(self, levels: Array) -> Array:
        rates = speeds_at(self.rate, levels) if self._downward else self.rate(levels)
        if not rates.all():
            raise ModelError(f"{self.rate.name} is 0 at level {levels[rates == 0].min():g}; keep it positive above 0")
        return 1 / np.maximum(rates, 1e-290)

    def _table(self, lo: float, hi: float, breaks: list[float]) -> tuple[Table, Array]:
        """It is sampled as densely as the solver's own tables are at these levels."""
        if lo < SCAN_REACH * self.length:
            length = max(self.length, lo * SCAN_SHARE / SCAN_STEP)
            table = rate_table(self._inverse_speed, length, breaks, start=lo, end=hi, reach=hi).scanning()
        else:
            table = rate_table(self._inverse_speed, self.length, breaks, start=lo, end=hi, reach=hi)
        return table, table.edges(lo, hi)

    def _fit(self, lo: float, hi: float, noise: float = math.inf) -> tuple[Array, Array, Array]:
        """The cells of one over the rate between two levels, if its table has at most this noise."""
        breaks = [point for point in self.rate.breaks if lo < point < hi]
        table, edges = self._table(lo, hi, breaks)
        if found := [self._pinned(point, lo, hi) for point in table.rough]:
            breaks = sorted({*breaks, *found} - {lo, hi})
            table, edges = self._table(lo, hi, breaks)
        if table.noise > noise:
            raise _Noisy
        edges = np.unique(np.append(edges[:-1, None] + np.diff(edges)[:, None] * _PARTS, hi))
        means, exponents = table.moments(edges[:-1], edges[1:], TERMS)
        self._jumps += breaks
        self.error = max(self.error, table.noise)
        return edges, np.repeat((means * NORMS)[:, None], 2, axis=1), exponents

    def _pinned(self, point: float, lo: float, hi: float) -> float:
        """The place of a kink that was found near this point, or the last number before a jump."""
        before, here, after = self.rate(np.clip(point * np.array([0.99, 1, 1.01]), lo, hi))
        if here < 1e-6 * min(before, after):
            raise stalled(self.rate, point)
        step = 1e-7 * point
        while step > 4 * np.spacing(point):
            levels = np.clip(point + step * np.arange(-64, 65), np.nextafter(lo, hi), hi)
            bends = abs(np.diff(self.rate(levels), 2)) * (np.diff(levels)[:-1] > 0) * (np.diff(levels)[1:] > 0)
            point, step = float(levels[1 + bends.argmax()]), step / 32
        levels = np.clip(point + np.spacing(point) * np.arange(-160, 161), lo, hi)
        return float(levels[abs(np.diff(self.rate(levels))).argmax()])

    def _meshed(self, edges: Array, terms: Array, exponents: Array) -> _ClockCells:
        inverse_speed = Series(edges, terms, exponents)
        return _ClockCells(
            inverse_speed,
            edges,
            inverse_speed.above(edges) if self._downward else inverse_speed.below(edges) + self._under_floor,
        )

    def _reach(self, field: str, values: Array) -> _ClockCells:
        """A mesh whose edges, or times, go beyond all of these values that are finite."""
        if self._downward:
            return self._mesh
        highest = values[values < math.inf].max(initial=0.0)
        with self._lock:
            while getattr(self._mesh, field)[-1] < highest:
                self._grow()
            return self._mesh

    def _grow(self) -> None:
        """Adds a stretch, or a shorter one if the rate fails on the way. A failure close ahead is final."""
        mesh = self._mesh
        lo, highest = float(mesh.edges[-1]), 1e5 * FARTHEST * self.length
        if self._failure is None and (lo >= highest or len(mesh.edges) > _MOST_CELLS):
            self._failure = AccuracyError(f"{self.rate.name} cannot be followed beyond level {lo:.3g}; use simulate()")
        factor = 16.0 if lo < 1e6 * self.length else 1e16
        while self._failure is None:
            try:
                edges, terms, exponents = self._fit(lo, min(lo * factor, highest), 2e-11 if factor > 1.1 else 1.0)
            except Exception as failure:
                factor = math.sqrt(factor)
                if factor < 1.02 or isinstance(failure, AccuracyError):
                    self._failure = failure
                continue
            known, powers = mesh.inverse_speed.terms()
            self._mesh = self._meshed(
                np.append(mesh.edges, edges[1:]), np.concatenate([known, terms]), np.append(powers, exponents)
            )
            return
        raise self._failure

    def _invert(self, t: Array) -> Array:
        mesh = self._reach("times", t)
        if not self._floor:
            return self._by_newton(t, mesh)
        x, at_floor = np.empty(t.shape), float(mesh.times[0])
        low = t > at_floor if self._downward else t < at_floor
        x[low], x[~low] = self._below_floor(t[low], at_floor), self._by_newton(t[~low], mesh)
        return x

    def _by_newton(self, t: Array, mesh: _ClockCells) -> Array:
        """Each level is kept strictly inside the cell that its time belongs to."""
        inverse_speed, edges, times = mesh
        sign = -1.0 if self._downward else 1.0
        cells = np.clip(np.searchsorted(sign * times, sign * t), 1, len(edges) - 1)
        lo, hi = np.nextafter(edges[cells - 1], math.inf), np.nextafter(edges[cells], 0.0)
        x = np.clip(np.interp(sign * t, sign * times, edges), lo, hi)
        goal = np.clip(t, *sorted((times[0], times[-1]))) - (0.0 if self._downward else self._under_floor)
        for _ in range(40):
            inverse_speeds = np.maximum(inverse_speed.values(x), 1e-300)
            step = (inverse_speed.above(x) - goal if self._downward else goal - inverse_speed.below(x)) / inverse_speeds
            x, before = np.minimum(np.maximum(x + step, lo), hi), x
            rounding = 8 * UNIT_ROUNDOFF * (x + goal / inverse_speeds)
            # Newton's method squares the error, so a step of 1e-8 has left none.
            if not (abs(x - before) > 1e-8 * np.minimum(x, hi - lo) + rounding).any():
                break
        return x

    def _below_floor(self, t: Array, at_floor: float) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            if not self._downward:
                return np.asarray(self._floor * (np.maximum(t, 0.0) / at_floor) ** (1 / self._power))
            falls = (t - at_floor) * (self._floor_rate / self._floor)
            logs = np.log1p(np.maximum(-self._power * falls, -1.0)) / self._power if self._power else -falls
            return np.asarray(self._floor * np.exp(logs))
