"""The speed or the arrival rate that meets a target. Both move the load, which the loss is taken to rise with."""

from __future__ import annotations

import math

import numpy as np

from levelcross.analysis.sizing.search import Search
from levelcross.errors import AccuracyError, ModelError
from levelcross.parts.arrivals import Poisson
from levelcross.parts.rates import Rate
from levelcross.parts.system import System

#: A search starts at a load within these, where solving is quick.
_START = (0.05, 1.5)
#: Within these loads, a loss that has stopped changing may yet change again.
_ORDINARY = (1e-6, 1e3)
_EXTREME = (1e-290, 1e12)


def required_speed(system: System, loss: float) -> float:
    """The lowest speed that meets the target; for a speed that is not a number, the factor to scale it by."""
    unit = system.speed if system.speed.constant is None else Rate(1.0, "speed")
    search = Search("speed", lambda value: system.replace(speed=unit.scaled(value)), loss)
    return _balance_load(search, system.replace(speed=unit), system.speed.constant or 1.0, -1)


def max_arrival_rate(system: System, loss: float) -> float:
    """The highest arrival rate that meets the target; if that is not a number, the factor to scale it by."""
    given = system.arrivals.rate.constant if isinstance(system.arrivals, Poisson) else None
    unit = system.arrivals if given is None else Poisson(Rate(1.0, "arrivals"))
    search = Search("arrival rate", lambda value: system.replace(arrivals=unit.scaled(value)), loss)
    return _balance_load(search, system.replace(arrivals=unit), given or 1.0, 1)


def arrival_rates(system: System, levels: np.ndarray) -> np.ndarray:
    """The mean arrival rate at each level, unchecked."""
    arrivals = system.arrivals
    return (
        arrivals.rate.unchecked(levels) if isinstance(arrivals, Poisson) else np.full(len(levels), arrivals.mean_rate)
    )


def _balance_load(search: Search, unit: System, given: float, power: int) -> float:
    """Searches a value to whose `power` the load is proportional, and which is 1 for the system `unit`."""
    rule = unit.policy.rule()
    if rule is not None and rule.join is None and (rule.limit is None or rule.limit.constant == math.inf):
        raise ModelError(f"policy is {unit.policy!r}, which loses nothing at any {search.name}; give it a finite limit")
    unit_load = _typical_load(unit)

    def value_at(load: float) -> float:
        return (load / unit_load) ** power

    load = min(max(unit_load * given**power, _START[0]), _START[1])
    rising = search.meets(value_at(load))
    step, before = 2.0, load
    while search.meets(value_at(load)) == rising:
        ordinary = _ORDINARY[0] < load < _ORDINARY[1]
        spent = not (_EXTREME[0] < load < _EXTREME[1] and 1e-295 < value_at(load) < 1e295)
        if spent or (not ordinary and search.has_settled(value_at(before), value_at(load))):
            return _no_boundary(search, rising, power)
        further = load * step if rising else max(load / step, _EXTREME[0], unit_load * 1e-296)
        try:
            search.trial(value_at(further))
        except AccuracyError:
            if before != load and search.is_levelling(value_at(before), value_at(load)) and not rising:
                return _no_boundary(search, rising, power)
            raise
        before, load, step = load, further, 2 * step if rising or ordinary else min(step * step, 1e30)
    missed, met = (load, before) if rising else (before, load)
    return search.answer(search.boundary(value_at(missed), value_at(met)))


def _no_boundary(search: Search, always_met: bool, power: int) -> float:
    if always_met:
        return math.inf if power > 0 else 0.0
    raise search.unreachable("that many are lost at the lightest load, so raise the limit or the target")


def _typical_load(system: System) -> float:
    """Roughly the work offered for each unit done, among the levels that matter."""
    rule = system.policy.rule()
    top = rule.limit.scale if rule is not None and rule.limit is not None else system.work.scale
    levels = min(top, system.ceiling or top) * np.array([0.1, 0.5, 0.9])
    mean = system.work.mean()
    with np.errstate(all="ignore"):
        ratio = float(np.median(arrival_rates(system, levels) / system.speed.unchecked(levels)))
    load = ratio * (mean if 0 < mean < math.inf else system.work.scale)
    return load if 0 < load < math.inf else 1.0
