"""A scan of the rates far out: where they are defined, where the queue is overloaded, and whether it is stable.

Out to a million typical jobs the samples lie as close as those of the solver's own tables: a quarter of a job apart, or
1/512 of the level if that is more. Beyond, there are eight to the octave. A zone narrower than that can pass unseen,
unless the rate is given as `Piecewise`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from levelcross._core.quadrature import SCAN_REACH, SCAN_SHARE, SCAN_STEP
from levelcross._types import Array
from levelcross.errors import ModelError
from levelcross.numerics.tails import FARTHEST
from levelcross.parts.rates import Rate
from levelcross.parts.system import System, stalled

#: In typical jobs. Beyond this a job is lost in the rounding of the level, so only the trend of the load counts.
SCANNED = 2.0**50
_PER_OCTAVE = 8
#: In typical jobs: the sparse levels, and all of them. The dense ones avoid whole numbers, and so any one phase of a
#: rate whose period is one.
_SPARSE = np.concatenate([2.0 ** np.arange(-2, 50, 1 / _PER_OCTAVE), np.geomspace(SCANNED, 100 * FARTHEST, 40)])
_EVEN = np.arange(0.4871 * SCAN_STEP, SCAN_STEP / SCAN_SHARE, 0.9871 * SCAN_STEP)
_SPREADING = np.exp(np.arange(math.log(_EVEN[-1]), math.log(SCAN_REACH), math.log1p(SCAN_SHARE)))
_DENSE = np.unique(np.concatenate([_EVEN, _SPREADING, _SPARSE[_SPARSE > SCAN_REACH]]))

#: Loads are cut here, which keeps their sums finite.
HIGHEST_LOAD = 1e6
#: A load within this of one is taken for one.
_CRITICAL = 1e-9
#: In typical jobs: two levels between which 1 - load can still be read if it falls like one over the level.
_PULL_LEVELS = np.array([2.0**20, 2.0**30])
#: Where 1 - load times the level is below this, the workload is pulled back too weakly for any steady state.
_WEAKEST_PULL = 1e-3
#: That product is steady if it changes by less than this share between the two levels.
_STEADY_PULL = 1e-3
#: The load oscillates if it crosses one so many times beyond this level, and still does beyond the second.
_FEWEST_SWINGS, _SWINGS_FROM, _SWINGS_TO = 4, SCAN_REACH / 64, SCAN_REACH / 2
#: An oscillation is no longer followed by the samples once it crosses one so many times in so many of them.
_ALIASED_SWINGS, _ALIASED_SAMPLES = 8, 32
#: Among oscillations, a load this many times their far peak is a feature of its own.
_ABOVE_PEAK = 1.05


class FarField(NamedTuple):
    """What was seen. The load is the work admitted for each unit done.

    Attributes:
        defined_to: Beyond this some rate overflows or fails, which matters only if the solver must go there.
        overloaded_to: The last level around which the load is above one; `inf` if it stays at least one.
        load: At the highest level seen; or its mean, if it oscillates.
        relieved_to: The last level around which the load is below one; `inf` unless `overloaded_to` is.
        rise: At most how many e-folds the crossings can gain from any level to a higher one.
        oscillates: Whether the load goes on crossing one. The two levels then leave those swings out, and go by the
            mean load. That decides stability only for exponential work; `cycle_profile` decides by a march.
        swings_from: If it oscillates, the last level around which it is higher than its swings far out.
        regular_from: Beyond this level the crossings follow one power, or fall faster.
    """

    defined_to: float
    overloaded_to: float
    load: float
    relieved_to: float = math.inf
    rise: float = math.inf
    oscillates: bool = False
    regular_from: float = math.inf
    swings_from: float = 0.0


def look_far(system: System, rate: Rate, start: float = 0.0, end: float = math.inf) -> FarField:
    """Samples the load between two levels, and at the known breaks."""
    scale = system.work.scale
    levels, ratios, defined_to = _scan(system, rate, start, end)
    with np.errstate(over="ignore"):
        loads = np.minimum(ratios * _work_within(system, levels), HIGHEST_LOAD)
    last = float(loads[-1])
    pulls = np.interp(start + scale * _PULL_LEVELS, levels, (1 - loads) * (levels - start) / scale)
    count = max(int(np.searchsorted(levels, start + scale * SCANNED)), 1)
    levels, ratios, loads = levels[:count], ratios[:count], loads[:count]
    jobs = (levels - start) / scale
    is_over = loads > 1 + _CRITICAL
    swings = jobs[1:][is_over[1:] != is_over[:-1]]
    if (swings > _SWINGS_FROM).sum() >= _FEWEST_SWINGS and swings[-1] > _SWINGS_TO:
        return _oscillating(levels, ratios, loads, jobs, defined_to)

    if (last > 1 - _CRITICAL and pulls[1] < _WEAKEST_PULL) or (last > 1 and is_over[-1]):
        return FarField(defined_to, math.inf, last, _last_level(levels, loads < 1 - _CRITICAL))
    # Whatever the work, the crossings grow by at most one e-fold for each arrival. Twice that allows for the sampling.
    rise = 2 * float(_widths(levels)[is_over] @ ratios[is_over])
    is_steady = abs(pulls[1] - pulls[0]) < _STEADY_PULL * pulls[0]
    regular_from = start + scale * (float(_PULL_LEVELS[0]) if is_steady else SCANNED)
    return FarField(defined_to, _last_level(levels, is_over), last, math.inf, rise, False, regular_from)


def _oscillating(levels: Array, ratios: Array, loads: Array, jobs: Array, defined_to: float) -> FarField:
    """The far field of a load that goes on crossing one. `jobs` are the levels in typical jobs."""
    far = loads[jobs > _SWINGS_FROM]
    is_over = loads > 1 + _CRITICAL
    swings = np.flatnonzero(is_over[1:] != is_over[:-1])
    is_aliased = swings[_ALIASED_SWINGS:] - swings[:-_ALIASED_SWINGS] < _ALIASED_SAMPLES
    followed = swings[_ALIASED_SWINGS + is_aliased.argmax()] if is_aliased.any() else len(levels)
    is_feature = loads > _ABOVE_PEAK * far.max()
    # The most arrivals in one stretch of overload bound what the crossings gain there.
    arrivals = _widths(levels) * np.where(is_over, ratios, 0.0)
    stretches = np.add.reduceat(arrivals[:followed], np.append(0, swings[swings < followed]))
    rise = 2 * float(stretches.max() + arrivals[is_feature].sum())
    relieved_to = _last_level(levels, loads < far.min() / _ABOVE_PEAK)
    mean, swings_from = float(far.mean()), _last_level(levels, is_feature)
    overloaded_to = math.inf if mean > 1 else swings_from
    return FarField(defined_to, overloaded_to, mean, relieved_to, rise, oscillates=True, swings_from=swings_from)


def _widths(levels: Array) -> Array:
    """For each level, the distance to the further of its neighbours."""
    gaps = np.diff(levels, prepend=levels[0], append=levels[-1])
    return np.maximum(gaps[1:], gaps[:-1])


def _last_level(levels: Array, holds: np.ndarray) -> float:
    """The level after the last at which something holds; zero if it never does."""
    places = np.flatnonzero(holds)
    return float(levels[min(places[-1] + 1, len(levels) - 1)]) if len(places) else 0.0


def _scan(system: System, rate: Rate, start: float, end: float) -> tuple[Array, Array, float]:
    """The levels, the admitted arrivals for each unit of work done there, and how far those are defined."""
    speed, admission, scale = system.speed, system.admission, system.work.scale
    rates = (rate, speed) if admission.join is None else (rate, speed, admission.join)
    sparse = start + scale * _SPARSE
    levels = sparse if all(each.constant is not None for each in rates) else start + scale * _DENSE
    if breaks := [point for each in rates for point in each.breaks if point > start]:
        levels = np.union1d(levels, [*breaks, *np.nextafter(breaks, math.inf)])
    levels = levels[: max(int(np.searchsorted(levels, end)), 1)]

    def admitted_share(x: Array) -> Array:
        """A user's policy is dear to ask, so it is asked at the sparse levels, and the larger neighbour counts."""
        if admission.is_built_in:
            return admission.admitted_share(x)
        below = sparse[: max(int(np.searchsorted(sparse, x[-1], "right")), 1)]
        shares, after = admission.admitted_share(below), np.searchsorted(below, x)
        return np.maximum(shares[np.maximum(after - 1, 0)], shares[np.minimum(after, len(below) - 1)])

    def per_work(x: Array) -> Array:
        speeds = speed(x)
        if not speeds.min() > 0:
            raise stalled(speed, float(x[speeds <= 0].min()))
        with np.errstate(over="ignore"):
            return np.minimum(rate(x) / speeds, 1e300) * admitted_share(x)

    try:
        return levels, per_work(levels), math.inf
    except Exception:
        levels = levels[: _count_defined(per_work, levels, rates)]
        return levels, per_work(levels), float(levels[-1])


def _work_within(system: System, levels: Array) -> Array | float:
    """The mean work; or if that is infinite, the mean of work cut at each level, which is what a fast speed faces."""
    if system.work.mean() < math.inf:
        return system.work.mean()
    sparse = system.work.scale * _SPARSE
    logs = system.work.table().log_means(0 * sparse, sparse) + np.log(sparse)
    return np.exp(np.interp(np.log(levels), np.log(sparse), logs))


def _count_defined(function: Callable[[Array], Array], levels: Array, rates: tuple[Rate, ...]) -> int:
    """How many of the levels come before the first failure. A failure that no overflow explains is raised."""
    good, bad = 0, len(levels)
    while bad - good > 1:
        middle = (good + bad) // 2
        try:
            function(levels[good:middle])
            good = middle
        except Exception:
            bad = middle
    try:
        function(levels[good:bad])
    except ModelError:
        if good < 2 or all((abs(rate.unchecked(levels[good:bad])) < 1e300).all() for rate in rates):
            raise
    except Exception:
        if good < 2:
            raise
    return good
