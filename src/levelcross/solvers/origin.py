"""The neighbourhood of level zero, when the speed vanishes there.

The solver then starts just above zero, at a floor, and treats the levels below it as one. That is right to the order of
the floor over a job's size: below it the workload only falls, until the next job lifts it far above.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from levelcross._types import Array
from levelcross.parts.rates import Rate
from levelcross.parts.system import System

#: Fractions of the natural length, in half octaves, from 1/4 down to about 1e-60.
_FRACTIONS = 2.0 ** -np.arange(2, 200, 0.5)
_HALF_OCTAVE = math.log(2) / 2
#: No floor lies below this place among them, about 1e-45, which leaves room for the cells above it to be graded.
_LOWEST = 300
#: From this place on, about 2e-4, a sound speed looks like a power; and the rounding of its logarithm's bend.
_POWER_FROM, _BEND_ROUNDING = 20, 1e-11
#: A level below this share of a job is lost when one is added; and fewer jobs than the second number do not count.
_LOST_LEVEL, _FEW_JOBS = 1e-15, 1e-13
_FINE_STEPS = 511
#: A power below this in size counts as zero, which makes the number of arrivals a logarithm.
ZERO_POWER = 1e-7
#: A rate that changes by less than this factor over thirty decades has a limit at zero.
_HAS_LIMIT_FACTOR = 1.001
#: The fractions at which that is tested.
_FAR_APART = np.array([0.0, 1e-60, 1e-30, 1e-15])
#: Levels that the workload is this many e-folds less likely to visit are left out.
_UNVISITED_EFOLDS = 800.0


class Floor(NamedTuple):
    """Below `level`, jobs are admitted at `strength / x * (x / level) ** power` for each unit of work done."""

    level: float = 0.0
    strength: float = 0.0
    power: float = 1.0
    #: The relative error that comes from lumping, for a system that is always below the floor.
    error: float = 0.0

    def descent(self, x: Array) -> Array:
        """The chance of falling from the floor to x before a job is admitted."""
        with np.errstate(all="ignore"):
            logs = np.log(x / self.level)
            jobs = -logs if abs(self.power) < ZERO_POWER else -np.expm1(self.power * logs) / self.power
            return np.exp(-self.strength * jobs) if self.strength else np.ones(x.shape)

    @property
    def emptying(self) -> float:
        """The chance of falling from the floor all the way to zero."""
        return float(self.descent(np.zeros(1))[0]) if self.level else 1.0


NO_FLOOR = Floor()


def look_near(rate: Rate, speed: Rate, start: float, length: float) -> tuple[float, float, bool]:
    """The arrival rate at a start, its ratio to the speed just above, and whether a floor is needed.

    It is, if the time or the arrivals for each unit of work done grow without bound toward zero.
    """
    if start:
        idle, slowest = rate.at(start), speed.at(math.nextafter(start, math.inf))
        return idle, idle / slowest if slowest else 0.0, False
    levels = length * _FAR_APART
    try:
        nearest, near = speed.unchecked(levels[1:3]).tolist()
        idle, first, second, third = rate.unchecked(levels).tolist() if rate.constant is None else 4 * [rate.constant]
    except ArithmeticError:  # exp(-1 / x) and the like, written with the math module
        return rate.at(0.0), 0.0, True
    if not 0 <= idle < 1e300:
        idle = rate.at(0.0)  # which raises the proper error
    is_speed_regular = 0 < near <= _HAS_LIMIT_FACTOR * nearest
    # The last term lets a rate that vanishes at zero pass, whatever its rounding there.
    is_ratio_regular = first * near <= (_HAS_LIMIT_FACTOR * second + 1e-30 * third) * nearest
    if is_speed_regular and is_ratio_regular:
        return idle, first / nearest, False
    return idle, 0.0, True


def is_singular(rate: Rate, speed: Rate, length: float) -> bool:
    """Whether a floor is needed."""
    return look_near(rate, speed, 0.0, length)[2]


def find_floor(system: System, rate: Rate, length: float) -> Floor:
    """The floor for a system that is singular at zero: the highest level that meets any of three tests."""
    levels = length * _FRACTIONS
    work, speeds = system.work, system.speed(levels)
    # 1. It is lost in the rounding of a job, and next to no job is smaller.
    smaller_jobs = work.cdf(levels) - work.mass_at(0.0)
    index = _first((levels <= _LOST_LEVEL * length) & (smaller_jobs <= _FEW_JOBS), _LOWEST)
    # 2. The speed has no digits left below it.
    index = min(index, _first_noisy(speeds))
    # 3. The workload is next to never found below it.
    with np.errstate(all="ignore"):
        arrivals = rate(levels) / speeds * levels  # for each e-fold of the level
    lifts = system.admission.crossing(np.full(index + 1, levels[0]), levels[: index + 1])
    with np.errstate(invalid="ignore"):
        depths = np.cumsum(np.minimum(arrivals[: index + 1], arrivals[1 : index + 2]) * lifts) * _HALF_OCTAVE
    index = _first(~(depths < _UNVISITED_EFOLDS), index)
    level = float(levels[index])
    if index > 0 and not depths[index] < 3 * _UNVISITED_EFOLDS:  # so steep that half an octave is too long a step
        steep = np.geomspace(levels[index - 1], level, _FINE_STEPS + 1)
        with np.errstate(all="ignore"):
            more = np.cumsum(rate(steep) / system.speed(steep) * steep) * lifts[index] * _HALF_OCTAVE / _FINE_STEPS
        level = float(steep[_first(~(more < _UNVISITED_EFOLDS), _FINE_STEPS)])

    admitted = float(system.admission.crossing(np.array([level]), np.array([level]))[0])
    here, above = (rate.at(x) / system.speed.at(x) * x for x in (level, 2 * level))
    power = math.log2(above / here) if here > 0 and above > 0 else 1.0
    # A job below the floor passes for one with no work. That matters only if another arrives before it has drained.
    overlap = 1 - Floor(level, here, power).emptying
    return Floor(level, here * admitted, power, float(smaller_jobs[index]) * overlap + level / length)


def _first_noisy(speeds: Array) -> int:
    """A formula such as 1 - exp(-x) loses its digits near zero, where a sound one looks ever more like a power."""
    with np.errstate(all="ignore"):
        bends = abs(np.diff(np.log(speeds), 2))[_POWER_FROM:]
    is_noisy = ~(bends <= 3 * np.minimum.accumulate(bends) + _BEND_ROUNDING)
    return _POWER_FROM + _first(is_noisy, len(speeds))


def _first(holds: np.ndarray, default: int) -> int:
    return int(holds.argmax()) if holds.any() else default
