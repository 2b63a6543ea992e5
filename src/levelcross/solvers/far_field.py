"""A look at the rates far out, for a model with no ceiling: where they are defined, and whether the queue is stable."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from levelcross._types import Array
from levelcross.errors import ModelError
from levelcross.numerics.tails import FARTHEST
from levelcross.parts.rates import Rate
from levelcross.parts.system import System, stalled

_PER_OCTAVE = 8
#: In typical jobs: finely out to 1e15, then coarsely.
_LEVELS = np.concatenate([2.0 ** np.arange(0, 50, 1 / _PER_OCTAVE), np.geomspace(2.0**50, 100 * FARTHEST, 40)])
_FINE = 50 * _PER_OCTAVE
_WINDOW = 12


class FarField(NamedTuple):
    """What was seen.

    Attributes:
        defined_to: Beyond this some rate overflows or fails, which matters only if the solver must go there.
        overloaded_to: The last level around which more work comes than is done; `inf` if there is no last.
        load: The work admitted for each unit done, at the highest level seen.
    """

    defined_to: float
    overloaded_to: float
    load: float


def look_far(system: System, rate: Rate, start: float = 0.0, end: float = math.inf) -> FarField:
    """Samples the load on a geometric grid and at the known breaks."""
    levels = start + system.work.scale * _LEVELS
    levels = levels[levels < end]

    def per_job(x: Array) -> Array:
        speeds = system.speed(x)
        if not speeds.min() > 0:
            raise stalled(system.speed, float(x[speeds <= 0].min()))
        with np.errstate(over="ignore"):
            return np.minimum(rate(x) / speeds, 1e300) * system.admission.admitted_share(x)

    count = asked = len(levels)
    try:
        ratios = per_job(levels)
    except Exception:
        count = _count_defined(per_job, levels, (rate, system.speed, *_rates_of(system)))
        levels = levels[:count]
        ratios = per_job(levels)
    with np.errstate(over="ignore"):
        loads = np.minimum(ratios * _work_within(system, levels), 1e6)
    defined_to = math.inf if count == asked else float(levels[-1])
    fine = loads[:_FINE]
    averages = np.convolve(fine, np.ones(_WINDOW) / _WINDOW, "valid") if len(fine) > _WINDOW else fine[-1:]
    # Within 1e-3 / level of one, the load pulls the workload back too weakly for any steady state.
    middle = min(len(fine) - 1, 30 * _PER_OCTAVE)
    critical = loads[-1] > 1 - 1e-9 and (1 - fine[middle]) * _LEVELS[middle] < 1e-3
    if critical or (averages[-1] > 1 and loads[-8:].mean() > 1):
        return FarField(defined_to, math.inf, float(loads[-1]))
    over = np.flatnonzero(averages > 1 + 1e-9)
    overloaded_to = float(levels[min(over[-1] + _WINDOW, len(fine) - 1)]) if len(over) else 0.0
    breaks = np.array(sorted({*rate.breaks, *system.speed.breaks}))
    if len(breaks := breaks[(breaks > start) & (breaks < min(defined_to, end))]):
        heavy = per_job(breaks) * _work_within(system, breaks) > 1
        overloaded_to = max(overloaded_to, breaks[heavy].max(initial=0.0))
    return FarField(defined_to, overloaded_to, float(loads[-1]))


def _work_within(system: System, levels: Array) -> Array | float:
    """The mean work; or if that is infinite, the mean of work cut at each level, which is what a fast speed faces."""
    if system.work.mean() < math.inf:
        return system.work.mean()
    return np.exp(system.work.table().log_means(0 * levels, levels)) * levels


def _rates_of(system: System) -> tuple[Rate, ...]:
    rule = system.policy.rule()
    return (rule.join,) if rule is not None and rule.join is not None else ()


def _count_defined(function: Callable[[Array], Array], levels: Array, rates: tuple[Rate, ...]) -> int:
    """How many of the levels come before the first failure. A failure that no overflow explains is raised."""
    good, bad = 0, len(levels)
    while bad - good > 1:
        middle = (good + bad) // 2
        try:
            function(levels[:middle])
            good = middle
        except Exception:
            bad = middle
    try:
        function(levels[:bad])
    except ModelError:
        if good < 2 or all((abs(rate.unchecked(levels[good:bad])) < 1e300).all() for rate in rates):
            raise
    except Exception:
        if good < 2:
            raise
    return good
