"""The smallest limit that meets a target, also where the loss does not fall steadily as the limit grows."""

from __future__ import annotations

import bisect
import itertools
import math
from contextlib import suppress

import numpy as np

from levelcross._types import Array
from levelcross.analysis.sizing.curve import curve_and_error, shares_crossings, with_limit
from levelcross.analysis.sizing.load import arrival_rates
from levelcross.analysis.sizing.search import Search
from levelcross.analysis.steady.steady_state import as_poisson
from levelcross.errors import AccuracyError
from levelcross.numerics.tails import FARTHEST
from levelcross.parts.arrivals import Poisson
from levelcross.parts.laws.base import Law
from levelcross.parts.policies import CompleteRejection, Impatience, PartialRejection
from levelcross.parts.system import System

#: Levels at which the load is looked at, in typical jobs.
_LEVELS = 2.0 ** np.arange(0, 40, 0.25)
#: Of a curve that comes from one solve.
_DENSE = 512
#: Sums of job sizes that are tried, and solves that are spent between the points of a scan: with Poisson arrivals,
#: and with others, whose solves cost far more.
_EFFORT = {True: (48, 60), False: (8, 12)}
#: Times a job size: a limit that it does not fit under, even for a solver that treats nearly equal levels as ties.
_JUST_BELOW = 1 - 1e-9
_OVERLOADED = "the system is overloaded, so raise the speed, lower the arrivals or raise the target"


def required_limit(system: System, loss: float) -> float:
    """The smallest fixed limit at which the loss probability is at most `loss`."""
    system = with_limit(as_poisson(system), system.work.scale)
    search = Search("limit", lambda limit: with_limit(system, limit), loss)
    _refuse_overload(search, system)
    lowest = _lower_bound(system, search.target)
    if search.meets(lowest):
        return search.answer(lowest)
    highest = _expand(search, system, lowest)
    if not _is_monotone(system):
        _scan(search, system, lowest, highest)
    if (bracket := _first_bracket(search)) is not None:
        return search.answer(_boundary(search, system.work, *bracket))
    if _is_monotone(system):
        raise search.unreachable(_OVERLOADED)
    if (lower := _lower_bound(system, search.floor)) < lowest:
        _scan(search, system, lower, lowest)  # the floor may lie among limits that the target ruled out
    raise search.unreachable(_OVERLOADED, float(f"{search.floor:.4g}"))  # a scan gives no more digits


def _refuse_overload(search: Search, system: System) -> None:
    """Impatience turns jobs away whatever their size, so it loses at least the share of work that cannot be done."""
    arrivals, speed = system.arrivals, system.speed.constant
    rate = arrivals.rate.constant if isinstance(arrivals, Poisson) else arrivals.mean_rate
    load = rate * system.work.mean() / speed if rate and speed else 0.0
    if type(system.policy) is Impatience and load * (1 - search.target) >= 1:
        raise search.unreachable(_OVERLOADED, 1 - 1 / load)


def _lower_bound(system: System, target: float) -> float:
    """Under rejection a job larger than the limit is always lost, so at most the target's share may be."""
    work = system.work
    if type(system.policy) not in (PartialRejection, CompleteRejection) or work.sf(0.0) <= target:
        return 0.0
    levels = np.append(0.0, work.scale * 2.0 ** np.arange(-60, math.log2(FARTHEST)))
    for _ in range(3):
        index = min(int(np.searchsorted(-work.logsf(levels), -math.log(target))), len(levels) - 1)
        levels = np.linspace(levels[max(index - 1, 0)], levels[index], 65)
    return float(levels[0])


def _is_monotone(system: System) -> bool:
    """Whether a higher limit is known never to lose more."""
    poisson = isinstance(system.arrivals, Poisson)
    if system.speed.constant is None or (
        isinstance(system.arrivals, Poisson) and system.arrivals.rate.constant is None
    ):
        return False
    return system.vacation is None and (
        shares_crossings(system) if poisson else type(system.policy) is PartialRejection
    )


def _horizon(system: System) -> float:
    """A limit beyond which a loss that has stopped falling will not fall again; infinite if it falls to zero."""
    levels = np.union1d(system.work.scale * _LEVELS, np.multiply(_rate_breaks(system), 1 + 1e-9))
    try:
        with np.errstate(all="ignore"):
            loads = arrival_rates(system, levels) / system.speed.unchecked(levels) * system.work.mean()
    except Exception:  # a rate need not be defined that far out; if the search gets there, its error comes through
        return math.inf
    if loads[-1] <= 1:
        return math.inf
    relief = (loads[1:] < 0.999 * np.minimum.accumulate(loads)[:-1]) | (loads[1:] <= 1)
    spans = (law.span for law in (system.work, system.vacation) if law is not None)
    return max(4 * max(spans), 2 * levels[1:][relief].max(initial=0.0))


def _rate_breaks(system: System) -> list[float]:
    return [*system.speed.breaks, *(system.arrivals.rate.breaks if isinstance(system.arrivals, Poisson) else ())]


def _expand(search: Search, system: System, lowest: float) -> float:
    """Raises the limit until it meets the target or the loss reaches its floor, and returns where it stopped."""
    horizon, step, fall = _horizon(system), 2.0, 0.0
    before, limit = lowest, max(1.5 * lowest, system.work.scale)
    while not search.meets(limit) and limit < FARTHEST * system.work.scale:
        last_fall, fall = fall, search.excess(before) - search.excess(limit)
        fading = 0 <= fall < min(5e-5, 0.75 * last_fall, 0.01 * search.excess(limit))
        if limit > horizon and (fading or search.has_settled(before, limit) or max(fall, last_fall) < 0):
            break
        # A loss that falls like a power of the limit may have far to go, and solves cost little more out there.
        step = min(2 * step, 1e4) if horizon == math.inf and 0 < fall < 1.2 * last_fall else 2.0
        try:
            search.trial(limit * step)
        except AccuracyError:
            if horizon < math.inf and search.is_levelling(before, limit):
                break
            raise
        before, limit = limit, limit * step
    return limit


def _first_bracket(search: Search) -> tuple[float, float] | None:
    """The lowest limit tried that meets the target, and the one before it."""
    return next((pair for pair in itertools.pairwise(sorted(search.trials)) if search.meets(pair[1])), None)


def _scan(search: Search, system: System, lowest: float, highest: float) -> None:
    """Looks for a lower limit that meets the target: where the loss can jump or turn, then wherever it may dip."""
    most_sums, solves = _EFFORT[isinstance(system.arrivals, Poisson)]
    turns = _turning_points(system, most_sums)
    turns = turns[(turns > lowest) & (turns < highest)]
    if shares_crossings(system):
        grids = (space(lowest or highest / 1e4, highest, _DENSE) for space in (np.linspace, np.geomspace))
        limits = np.union1d(np.concatenate(list(grids)), turns)
        losses = curve_and_error(system, limits, float(limits[-1]))[0]
        met = np.flatnonzero(losses <= search.target)
        best = met[0] if len(met) else losses.argmin()
        points, solves = limits[max(best - 1, 0) : best + 2], 0 if len(met) else solves
    else:
        points = np.union1d(turns, np.linspace(lowest, highest, 2 + solves // 6))
    # These solves only look for something better, so one that fails does not spoil an answer found elsewhere.
    for limit in points.tolist():
        with suppress(AccuracyError):
            if search.meets(limit):
                break
    with suppress(AccuracyError):
        while (solves := solves - 1) >= 0 and (middle := _likeliest_dip(search)) is not None:
            search.trial(middle)


def _turning_points(system: System, most: int) -> Array:
    """Limits at which the loss may jump or turn. It is lowest either at a jump or just before one."""
    positions, masses = system.work.atoms
    heaviest = positions[np.argsort(-masses, kind="stable")[: most // 2]]
    sizes = np.array([size for size in (*heaviest, *system.work.breaks[:8]) if size > 0])
    sums = sizes
    while len(sizes) and len(sums) < len(more := np.union1d(sums, np.add.outer(sums, sizes))) <= most:
        sums = more
    return np.unique([*sums, *(sizes * _JUST_BELOW), *_rate_breaks(system)[:most]])


def _likeliest_dip(search: Search) -> float | None:
    """The middle of the stretch where the loss may dip furthest, if that is to the target or to a new floor.

    Within a stretch it is taken to be no steeper than across that stretch or a neighbour.
    """
    limits = np.array(sorted(search.trials))
    excess = np.array([search.excess(limit) for limit in limits.tolist()])
    count = int(np.argmax(excess <= 0)) + 1 if excess.min() <= 0 else len(limits)
    limits, excess = limits[:count], excess[:count]
    widths = np.diff(limits)
    wide = widths > 1e-4 * limits[1:]
    slopes = np.pad(np.where(wide, abs(np.diff(np.maximum(excess, -3.0))) / widths, 0.0), 1)
    steepest = np.maximum.reduce([slopes[:-2], slopes[1:-1], slopes[2:]])
    bottoms = np.maximum(np.minimum(excess[:-1], excess[1:]), 0.0) - steepest * widths
    goal = max(excess.min() - 1e-4, 0.0)
    if not (open_ := wide & (bottoms < goal)).any():
        return None
    index = int(np.argmin(np.where(open_, bottoms, math.inf)))
    return float(limits[index] + widths[index] / 2)


def _boundary(search: Search, work: Law, missed: float, met: float) -> float:
    """Closes a bracket, first on the job sizes inside it, so that an answer at a jump is that size exactly."""
    positions = work.atoms.positions
    inside = positions[(positions > missed) & (positions < met)]
    index = bisect.bisect_left(inside, True, key=lambda size: search.meets(float(size)))
    missed = float(inside[index - 1]) if index else missed
    met = float(inside[index]) if index < len(inside) else met
    if work.mass_at(met):
        short = met * _JUST_BELOW
        if short <= missed or not search.meets(short):
            return met
        met = short
    return search.boundary(missed, met)
