"""A level that rises while a source is on and falls while it is off, solved as a dam (Boxma and Perry, 2009).

Measure a level by its height: the time that the rise takes to get there from zero. An on-period then adds its own
length, like a job. With the on-periods cut out of time, what is left is a dam whose speed is the fall over the rise.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from levelcross._pickling import Recipe, stored
from levelcross._types import Array
from levelcross.analysis.passage import first_passage
from levelcross.analysis.steady.poisson import PoissonBalance, solve_poisson
from levelcross.analysis.steady.workload_laws import LevelLaw
from levelcross.errors import LevelcrossError, ModelError, UnstableError
from levelcross.parts.arrivals import Poisson
from levelcross.parts.laws.base import Law
from levelcross.parts.policies import AcceptAll, PartialRejection
from levelcross.parts.rates import Rate
from levelcross.parts.system import System, speeds_at
from levelcross.results import accuracy
from levelcross.results.distribution import Certain, Distribution, Rescaled
from levelcross.results.integrated import Integrated
from levelcross.results.judged import judged, moment_error
from levelcross.solvers.drain_time import Clock
from levelcross.solvers.march.measure import Measure

_TOP = "top of the mountain"


class Slopes(NamedTuple):
    """The parts of a mountain."""

    on: Law
    off_rate: Rate
    rise: Rate
    fall: Rate

    @property
    def length(self) -> float:
        """Roughly how far one on-period lifts the level."""
        try:
            first = float(self.rise.unchecked(np.zeros(1))[0])
        except ArithmeticError:
            first = math.inf
        return self.on.scale * (first if 0 < first < math.inf else self.rise.at(self.on.scale))


def height_clock(slopes: Slopes) -> Clock:
    """The map between levels and heights."""
    clock = Clock(slopes.rise, slopes.length)
    if not clock.reaches_zero:
        raise ModelError("rise vanishes at 0 so fast that the level could never leave it; keep it positive at 0")
    return clock


class ByHeight:
    """A rate of the level as a function of the height; with `per_rise`, divided by the rise."""

    def __init__(self, rate: Rate, clock: Clock, per_rise: bool) -> None:
        self.rate, self.clock, self.per_rise = rate, clock, per_rise
        self.__name__ = f"{rate.name}_over_rise" if per_rise else rate.name

    def __call__(self, height: Any) -> Any:
        with _explaining_explosion(self.clock):
            levels = self.clock.inner_level(np.asarray(height, dtype=float))
        if not self.per_rise:
            return self.rate(levels)
        # A fall such as exp(x) may overflow, since no time is spent where it does.
        values = np.minimum(self.rate.unchecked(levels), 1e300)
        if not (values[levels > 1e-14 * self.clock.length] > 0).all():
            speeds_at(self.rate, levels)
        with np.errstate(over="ignore"):
            return np.minimum(values / np.maximum(self.clock.rate_at(levels), 1e-280), 1e280)


def dual_dam(slopes: Slopes, clock: Clock) -> System:
    """The dam in heights."""
    on, off_rate, rise, fall = slopes
    if off_rate.constant is None:
        off_rate = _by_height(off_rate, clock, per_rise=False)
    if rise.constant is not None and fall.constant is not None:
        speed = Rate(fall.constant / rise.constant, "fall")
    else:
        speed = _by_height(fall, clock, per_rise=True)
    return System(Poisson(off_rate), on, AcceptAll(), speed)


def _by_height(rate: Rate, clock: Clock, per_rise: bool) -> Rate:
    mapped = Rate(ByHeight(rate, clock, per_rise), rate.name)
    levels = np.array([*rate.breaks, *(clock.rate.breaks if per_rise else ())])
    with _explaining_explosion(clock):
        mapped.breaks = tuple(np.unique(clock.time(levels[levels > 0])).tolist())
    return mapped


@contextmanager
def _explaining_explosion(clock: Clock) -> Iterator[None]:
    try:
        yield
    except (LevelcrossError, OverflowError):
        if not clock.has_stopped:
            raise
        raise _explosion() from None


def _explosion() -> UnstableError:
    return UnstableError(
        "there is no steady state: rise grows so fast that the level can become infinite within one on-period; "
        "give a rise that grows at most in proportion to the level"
    )


def top(slopes: Slopes) -> Distribution:
    """The law of the highest level between leaving zero and returning there."""
    if slopes.on.constant == 0:
        raise ModelError("on is 0, so the level never leaves 0; give on-periods that can be positive")
    clock = height_clock(slopes)
    if not Clock(slopes.fall, slopes.length, slopes.length).reaches_zero:
        raise ModelError("fall vanishes at 0 so fast that the level never returns there; keep it positive at 0")
    dam = dual_dam(slopes, clock)
    try:
        heights = first_passage.cycle_maximum(dam)
        if not clock.has_stopped:
            return _by_level(heights, clock, _TOP, slopes.on.atoms.positions)
    except LevelcrossError:
        if not clock.has_stopped:
            raise
    return _exploding_top(dam, clock)


def _exploding_top(dam: System, clock: Clock) -> Distribution:
    """Where the level can reach infinity, the dam is cut at a level from which it is as good as sure to."""
    for level in clock.length * np.append(2.0 ** np.arange(2, 10), 16.0 ** np.arange(3, 12)):
        height = float(clock.time(level))
        heights = first_passage.cycle_maximum(dam.replace(policy=PartialRejection(height)))
        near, far = heights.sf([float(clock.time(level / 2)), np.nextafter(height, 0)])
        if near - far <= 1e-11 * far:
            break
    law = _ContentLaw(heights, clock, _TOP, dam.work.atoms.positions, float(far))
    law.error += (near - far) / far if far else 0.0
    tolerance = accuracy.Tolerance(max(accuracy.DEFAULT_RTOL, heights.error))
    return tolerance.judge(law, law.error, f"the {_TOP}", "use sample_path()")


class MountainState:
    """A mountain in the long run.

    Attributes:
        idle_probability: The share of time at level zero.
        on_probability: The share of time in on-periods.
        content: The law of the level over time.
        error: The estimated relative error of the two shares.

    Examples:
        >>> state = lc.Mountain(stats.expon(), 0.5).solve()
        >>> print(f"{state.idle_probability:.6f} {state.on_probability:.6f} {state.content.mean():.6f}")
        0.333333 0.333333 1.333333
    """

    idle_probability: float
    on_probability: float
    content: Distribution
    error: float

    def __init__(self, slopes: Slopes, tolerance: accuracy.Tolerance) -> None:
        clock = height_clock(slopes)
        try:
            dam = solve_poisson(dual_dam(slopes, clock), tolerance.rtol)
        except UnstableError as error:
            if clock.has_stopped:
                raise _explosion() from None
            raise UnstableError(
                "there is no steady state: at high levels, off_rate times the mean of on times rise must be below "
                "fall; shorten the on-periods, lower off_rate or rise, or raise fall"
            ) from error
        on_per_off = dam.arrival_rate * slopes.on.mean() if dam.arrival_rate else 0.0
        if on_per_off == math.inf:
            raise UnstableError("there is no steady state: the mean of on is infinite; give a law with a finite mean")
        content: Distribution = Certain(0.0, "content")
        if on_per_off:
            content = _by_level(_Heights(dam, on_per_off), clock, "content", np.zeros(1))
        self.__dict__.update(
            idle_probability=dam.idle_probability / (1 + on_per_off),
            on_probability=on_per_off / (1 + on_per_off),
            content=judged(content, tolerance, 2 * dam.error),
            error=dam.error + clock.error,
        )

    def to_dict(self) -> dict[str, float | None]:
        """The scalar measures as plain numbers, ready for strict JSON: an infinite mean is None.

        Examples:
            >>> list(lc.Mountain(1, 0.5).solve().to_dict())
            ['idle_probability', 'on_probability', 'mean_content', 'error']
        """
        mean = self.content.mean()
        return {
            "idle_probability": self.idle_probability,
            "on_probability": self.on_probability,
            "mean_content": mean if mean < math.inf else None,
            "error": self.error,
        }

    def __repr__(self) -> str:
        return f"MountainState(idle_probability={self.idle_probability:.9g}, on_probability={self.on_probability:.9g})"

    def __reduce__(self) -> Recipe:
        return stored("MountainState", vars(self))

    @classmethod
    def _from_stored(cls, data: dict[str, Any]) -> MountainState:
        state = cls.__new__(cls)
        vars(state).update(data)
        return state

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("MountainState is immutable")


def solve(slopes: Slopes, rtol: float | None) -> MountainState:
    """The steady state."""
    tolerance = accuracy.tolerance(rtol, slopes.on)
    state = MountainState(slopes, tolerance)
    return tolerance.judge(state, state.error, "the steady state")


class _Heights(Distribution):
    """The height over time: the dam's while off. While on, each crossing of a height spends unit time there."""

    def __init__(self, dam: PoissonBalance, on_per_off: float) -> None:
        self._off = dam.law("over_time")
        self._on = LevelLaw(Measure(dam.for_laws.profile, 0.0, ()), "", dam.error)
        self._shares = 1 / (1 + on_per_off), on_per_off / (1 + on_per_off)

    @property
    def error(self) -> float:  # type: ignore[override]
        return self._off.error

    def _moment_error(self, order: int) -> float:
        return max(moment_error(self._off, order), moment_error(self._on, order))

    def support(self) -> tuple[float, float]:
        return self._off.support()

    @property
    def atoms(self) -> dict[float, float]:
        return {height: self._shares[0] * mass for height, mass in self._off.atoms.items()}

    def _scale(self) -> float:
        return self._off._scale()

    def _mixed(self, off: Any, on: Any) -> Any:
        return self._shares[0] * off + self._shares[1] * on

    def _sf(self, x: Array) -> Array:
        return self._mixed(self._off.sf(x), self._on.sf(x))

    def _cdf(self, x: Array) -> Array:
        return self._mixed(self._off.cdf(x), self._on.cdf(x))

    def _pdf(self, x: Array) -> Array:
        return self._mixed(self._off.pdf(x), self._on.pdf(x))

    def _logsf(self, x: Array) -> Array:
        return np.logaddexp(
            self._off.logsf(x) + math.log(self._shares[0]), self._on.logsf(x) + math.log(self._shares[1])
        )

    def _moment(self, order: int) -> float:
        return self._mixed(self._off.moment(order), self._on.moment(order))


def _by_level(heights: Distribution, clock: Clock, label: str, jumps: Array) -> Distribution:
    if clock.rate.constant is None:
        return _ContentLaw(heights, clock, label, jumps)
    return Rescaled(heights, 1 / clock.rate.constant, label)


class _ContentLaw(Integrated):
    """The law of the level whose height has a given law.

    Args:
        heights: That law.
        clock: The map between the two.
        label: What it is the law of.
        jumps: The heights at which it may have atoms. Their masses can be slow to find.
        defect: If it is not zero, the greatest height stands for infinity.
    """

    def __init__(self, heights: Distribution, clock: Clock, label: str, jumps: Array, defect: float = 0.0) -> None:
        self._heights, self._clock, self.label, self.defect = heights, clock, label, defect or heights.defect
        self.error = heights.error + clock.error
        lowest, self._highest = heights.support()
        self._atom_heights = jumps[jumps < self._highest if defect else jumps <= self._highest]
        self._atom_levels = clock.level(self._atom_heights)
        lo, hi = clock.level(np.array([lowest, math.inf if defect else self._highest])).tolist()
        self._support = lo, hi

    def support(self) -> tuple[float, float]:
        return self._support

    @property
    def atoms(self) -> dict[float, float]:
        masses, pairs = self._heights.atoms, zip(self._atom_heights.tolist(), self._atom_levels.tolist(), strict=True)
        return {level: masses[height] for height, level in pairs if height in masses}

    def _scale(self) -> float:
        return max(4 * self._clock.length, 2 * self._support[0])

    def _edges(self, upto: float) -> Array:
        return np.append(self._clock.edges(upto), self._atom_levels)

    def _height(self, x: Array) -> Array:
        """Rounding must not take a level to the other side of an atom."""
        passed = np.searchsorted(self._atom_levels, x, "right")
        bounds = np.concatenate([[0.0], self._atom_heights, [self._highest]])
        return np.clip(self._clock.time(x), bounds[passed], np.nextafter(bounds[passed + 1], 0))

    def _within_reach(self, x: Array) -> Array:
        """Heights, short of any that the clock cannot reach if there is no mass left there."""
        try:
            return self._height(x)
        except (LevelcrossError, OverflowError):
            front = self._clock.front
            if self._heights.sf(self._height(np.array([front]))) > self.defect * (1 + self.error):
                raise
            return self._height(np.minimum(x, front))

    def _sf(self, x: Array) -> Array:
        return np.asarray(self._heights.sf(self._within_reach(x)))

    def _cdf(self, x: Array) -> Array:
        return np.asarray(self._heights.cdf(self._within_reach(x)))

    def _logsf(self, x: Array) -> Array:
        return np.asarray(self._heights.logsf(self._height(x)))

    def _pdf(self, x: Array) -> Array:
        x = np.maximum(x, 1e-200 * self._clock.length)
        heights = self._within_reach(x)
        densities = self._heights.pdf(heights) / self._clock.rate_at(np.minimum(x, self._clock.front))
        return np.where(heights < np.nextafter(self._highest, 0), densities, 0.0)
