"""The speed or the arrival rate that meets a target. Both move the load, which each measure is taken to follow."""

from __future__ import annotations

import math

import numpy as np

from levelcross._types import Array
from levelcross.analysis.sizing.from_runs import remedy_for
from levelcross.analysis.sizing.search import Search
from levelcross.errors import AccuracyError
from levelcross.parts.arrivals import Poisson
from levelcross.parts.system import System

#: A search starts at a load within these, where solving is quick.
_START = (0.05, 1.5)
#: Within these loads, a measure that has stopped changing may yet change again.
_ORDINARY = (1e-6, 1e3)
#: No search leaves these loads, or values that a float holds with room to spare.
_EXTREME, _LEAST_VALUE = (1e-290, 1e12), 1e-295
#: The first step from a guess is by this factor, since a solve far beyond the answer can be far dearer.
_STEP_FROM_GUESS = 1.2
#: At light loads each step is the square of the one before, up to this factor.
_LONGEST_STEP = 1e30
#: Shares of the limit at which a load that depends on the level is sampled.
_SAMPLED = np.array([0.1, 0.5, 0.9])


def balance_load(search: Search, unit: System, given: float, guess: float | None = None) -> float:
    """Searches for a speed or an arrival rate.

    Args:
        search: For one of those.
        unit: The system at the value 1.
        given: The model's own value.
        guess: A value that is likely to be near the answer.
    """
    power = 1 if search.sought == "arrivals" else -1
    unit_load = typical_load(unit)

    def value_at(load: float) -> float:
        return (load / unit_load) ** power

    load = before = unit_load * guess**power if guess else min(max(unit_load * given**power, _START[0]), _START[1])
    is_met = search.meets(value_at(load))
    rises, step = is_met != search.is_yield, _STEP_FROM_GUESS if guess else 2.0
    while search.meets(value_at(load)) == is_met:
        is_ordinary = _ORDINARY[0] < load < _ORDINARY[1]
        is_spent = not (_EXTREME[0] < load < _EXTREME[1] and _LEAST_VALUE < value_at(load) < 1 / _LEAST_VALUE)
        if is_spent or (not is_ordinary and search.has_settled(value_at(before), value_at(load))):
            return _no_boundary(search, value_at(load), value_at(before))
        further = load * step if rises else max(load / step, _EXTREME[0], unit_load * _LEAST_VALUE / 10)
        try:
            search.trial(value_at(further))
        except AccuracyError:
            if before != load and search.is_levelling(value_at(before), value_at(load)) and not is_met:
                return _no_boundary(search, value_at(load), value_at(before))
            raise
        before, load = load, further
        step = min(step**2, 2 * step if rises or is_ordinary else _LONGEST_STEP)
    missed, met = (load, before) if is_met else (before, load)
    return search.answer(search.boundary(value_at(missed), value_at(met)))


def _no_boundary(search: Search, last: float, before: float) -> float:
    """For a target that is met at every load, or at none."""
    if not search.meets(last):
        raise search.unreachable(remedy_for(search))
    search.answer(last)
    return math.inf if last > before else 0.0


def _arrivals_per_work(system: System, levels: Array) -> Array:
    """At each server, for each unit of work that it does at these levels. Nothing is checked."""
    arrivals = system.arrivals
    with np.errstate(all="ignore"):
        rates = arrivals.rate.unchecked(levels) if isinstance(arrivals, Poisson) else arrivals.mean_rate
        return rates / system.speed.unchecked(levels) / system.servers


def loads_at(system: System, levels: Array) -> Array:
    """The load at these levels."""
    with np.errstate(all="ignore"):
        return _arrivals_per_work(system, levels) * system.work.mean()


def typical_load(system: System) -> float:
    """Roughly the load among the levels that matter. A typical job stands in for a mean that is 0 or infinite."""
    limit, work = system.admission.limit, system.work
    top = work.scale if limit is None else limit.scale
    levels = min(top, system.ceiling or top) * _SAMPLED
    size = work.mean() if 0 < work.mean() < math.inf else work.scale
    load = float(np.median(_arrivals_per_work(system, levels))) * size
    return load if 0 < load < math.inf else 1.0


def has_constant_rates(system: System) -> bool:
    """Whether neither the speed nor the arrivals depend on the level."""
    is_steady = not isinstance(system.arrivals, Poisson) or system.arrivals.rate.constant is not None
    return is_steady and system.speed.constant is not None


def refuse_overload(search: Search, system: System, remedy: str) -> None:
    """For jobs that are turned away whatever their size: they are at least the share of work that cannot be done."""
    load = float(loads_at(system, np.ones(1))[0]) if has_constant_rates(system) and system.markov_work is None else 0.0
    for goal in search.goals:
        if goal.name in ("loss", "lost_work") and load * (1 - goal.bound) >= 1:
            raise search.below_floor(goal, 1 - 1 / load, remedy)
