"""The smallest limit that meets a target, also where the loss does not fall steadily as the limit grows."""

from __future__ import annotations

import bisect
import math
from contextlib import suppress

import numpy as np

from levelcross._types import Array
from levelcross.analysis.sizing.curve import curve_and_error, shares_crossings
from levelcross.analysis.sizing.evaluators import ROUGH_RTOL, Family, Solved
from levelcross.analysis.sizing.from_runs import REMEDIES, remedy_for
from levelcross.analysis.sizing.goals import is_about_losses, may_turn
from levelcross.analysis.sizing.load import has_constant_rates, loads_at, refuse_overload
from levelcross.analysis.sizing.search import Search
from levelcross.analysis.sizing.tail_slope import approach, first_guess, follow_slope
from levelcross.errors import AccuracyError
from levelcross.numerics.tails import FARTHEST
from levelcross.parts.arrivals import Poisson
from levelcross.parts.laws.base import Law
from levelcross.parts.system import System

#: Levels at which the load is looked at, in typical jobs.
_LEVELS = 2.0 ** np.arange(0, 40, 0.25)
#: Points of a curve that comes from one solve.
_DENSE = 512
#: Sums of job sizes that a scan tries, and solves that it spends between its points: with Poisson arrivals, and with
#: others, whose solves cost far more.
_CHEAP_EFFORT, _DEAR_EFFORT = (48, 60), (8, 12)
#: Times a job size: a limit that it does not fit under, even for a solver that treats nearly equal levels as ties.
_JUST_BELOW = 1 - 1e-9
#: The share of an answer's width that the error of a rough solve may take.
_ERROR_SHARE = 0.5
#: A caller who wants no more digits than this does not wait for a scan of a curve that has no large jumps.
_LOOSE_WIDTH = 1e-5
#: A loss whose logarithm falls by less than this when the limit doubles, and ever more slowly, is at its floor.
_FADED_FALL = 5e-5
#: The largest factor between one limit and the next.
_LONGEST_STEP = 1e4
#: No dip is sought in a stretch narrower than this share of the limit, nor one that is shallower than this.
_FINEST_DIP = 1e-4
#: Below this excess the loss is as good as zero, and its slope says nothing of where the target is met.
_DEEP_EXCESS = -3.0


def least_limit(search: Search, system: System, system_at: Family, guess: float | None = None) -> float:
    """The smallest fixed limit that meets the target. `system` has a fixed limit of any size."""
    if system.admission.is_built_in and system.admission.is_by_level:
        refuse_overload(search, system, REMEDIES["limit"])
    lowest = _lower_bound(system, search.bound("loss"))
    is_monotone = _is_monotone(system)
    has_no_large_jumps = system.work.has_many_atoms or not system.work.atoms.positions.any()
    needs_scan = not (is_monotone or (has_no_large_jumps and search.width >= _LOOSE_WIDTH))
    near, finder = _along_the_tail(search, system, system_at, lowest, may_stay_rough=not needs_scan)
    if near is not None and not needs_scan:
        return finder.answer(near)
    if search.meets(lowest):
        return search.answer(lowest)
    highest = near or _expand(search, system, lowest, guess if is_monotone else None)
    if may_turn(search.goals, "limit"):
        for goal in search.goals:  # under impatience the service level peaks where jobs wait just that long
            search.trial(max(goal.wait * system.speed.at(system.work.scale), lowest))
        search.descend_valley()
    if not is_monotone:
        _scan(search, system, lowest, highest)
    if (bracket := search.first_bracket()) is not None:
        return search.answer(_boundary(search, system.work, *bracket))
    if is_monotone:
        raise search.unreachable(remedy_for(search))
    if lowest and (lower := _lower_bound(system, search.floor(search.goals[0]))) < lowest:
        _scan(search, system, lower, lowest)  # the floor may lie among limits that the target ruled out
    raise search.unreachable(remedy_for(search), digits=4)  # a scan gives no more


def _is_cheap(system: System) -> bool:
    return isinstance(system.arrivals, Poisson) and system.markov_work is None


def _along_the_tail(
    search: Search, system: System, system_at: Family, lowest: float, *, may_stay_rough: bool
) -> tuple[float | None, Search]:
    """Where solves are dear, a limit that just meets the target, from a few along the slope of the loss.

    The search that found it comes with it. A small loss changes many times as fast as its limit, so rough solves may
    give the limit all the digits that are wanted.
    """
    if _is_cheap(system) or system.servers > 1 or system.vacation is not None or not system.admission.is_built_in:
        return None, search
    if not is_about_losses(search.goals) or not has_constant_rates(system):
        return None, search
    point = first_guess(system, min(goal.bound for goal in search.goals), lowest)
    roughly = Solved(system_at, ROUGH_RTOL)
    rough = search.through(roughly, ROUGH_RTOL)
    with suppress(AccuracyError):  # the guess may be far harder to solve than the answer
        if point := point and approach(rough, *point, lowest):
            limit, slope = point
            allowed = _ERROR_SHARE * search.width * abs(slope) * limit
            if may_stay_rough and rough.trial(min(rough.trials, key=lambda tried: abs(tried - limit))).error <= allowed:
                finder = search.through(roughly, search.width)
                if (near := follow_slope(finder, limit, slope, lowest)) and finder.trial(near).error <= allowed:
                    return near, finder
            return follow_slope(search, limit, slope, lowest), search
    return None, search


def _lower_bound(system: System, loss: float | None) -> float:
    """Under rejection a job larger than the limit is always lost, so at most the target's share may be."""
    work, admission = system.work, system.admission
    if loss is None or not (admission.cuts_jobs or admission.refuses_misfits) or work.sf(0.0) <= loss:
        return 0.0
    levels = np.append(0.0, work.scale * 2.0 ** np.arange(-60, math.log2(FARTHEST)))
    for _ in range(3):  # each round narrows the range 64 times
        index = min(int(np.searchsorted(-work.logsf(levels), -math.log(loss))), len(levels) - 1)
        levels = np.linspace(levels[max(index - 1, 0)], levels[index], 65)
    return float(levels[0])


def _is_monotone(system: System) -> bool:
    """Whether a higher limit is known never to lose more."""
    admission = system.admission
    if not has_constant_rates(system) or system.vacation is not None or not admission.is_built_in:
        return False
    return admission.cuts_jobs or (admission.is_by_level and _is_cheap(system))


def _horizon(search: Search, system: System) -> float:
    """A limit beyond which a measure that has stopped falling will not fall again; infinite if it falls to zero."""
    levels = np.union1d(system.work.scale * _LEVELS, np.multiply(_rate_breaks(system), 1 + 1e-9))
    try:
        loads = loads_at(system, levels)
    except Exception:  # a rate need not be defined that far out; if the search gets there, its error comes through
        return math.inf
    if loads[-1] <= 1 and is_about_losses(search.goals):
        return math.inf
    beyond_the_laws = 4 * max(law.span for law in (system.work, system.vacation) if law is not None)
    if loads[-1] <= 1:
        return max(beyond_the_laws, 2 * levels[loads > 1].max(initial=0.0))
    is_relief = (loads[1:] < 0.999 * np.minimum.accumulate(loads)[:-1]) | (loads[1:] <= 1)
    return max(beyond_the_laws, 2 * levels[1:][is_relief].max(initial=0.0))


def _rate_breaks(system: System) -> list[float]:
    return [*system.speed.breaks, *(system.arrivals.rate.breaks if isinstance(system.arrivals, Poisson) else ())]


def _expand(search: Search, system: System, lowest: float, guess: float | None) -> float:
    """Raises the limit until it meets the target or the measure reaches its floor, and returns where it stopped."""
    horizon, step, fall = _horizon(search, system), 2.0, 0.0
    before, limit = lowest, max(1.5 * lowest, guess / step if guess else system.work.scale)
    while not search.meets(limit) and limit < FARTHEST * system.work.scale:
        last_fall, fall = fall, search.excess(before) - search.excess(limit)
        is_fading = 0 <= fall < min(_FADED_FALL, 0.75 * last_fall, 0.01 * search.excess(limit))
        if limit > horizon and (is_fading or search.has_settled(before, limit) or max(fall, last_fall) < 0):
            break
        # A loss that falls like a power of the limit may have far to go, and solves cost little more out there.
        is_like_a_power = horizon == math.inf and 0 < fall < 1.2 * last_fall
        step = min(2 * step, _LONGEST_STEP) if is_like_a_power else 2.0
        try:
            search.trial(limit * step)
        except AccuracyError:
            if horizon < math.inf and search.is_levelling(before, limit):
                break
            raise
        before, limit = limit, limit * step
    return limit


def _scan(search: Search, system: System, lowest: float, highest: float) -> None:
    """Looks for a lower limit that meets the target: where the loss can jump or turn, then wherever it may dip."""
    most_sums, solves = _CHEAP_EFFORT if _is_cheap(system) else _DEAR_EFFORT
    turns = _turning_points(system, most_sums)
    turns = turns[(turns > lowest) & (turns < highest)]
    if shares_crossings(system) and [goal.name for goal in search.goals] == ["loss"]:
        grids = [space(lowest or highest / _LONGEST_STEP, highest, _DENSE) for space in (np.linspace, np.geomspace)]
        limits = np.union1d(np.concatenate(grids), turns)
        losses = curve_and_error(system, limits, float(limits[-1]))[0]
        met = np.flatnonzero(losses <= search.goals[0].bound)
        best = met[0] if len(met) else losses.argmin()
        points = limits[max(best - 1, 0) : best + 2]
        if len(met):
            solves = 0
    else:
        points = np.union1d(turns, np.linspace(lowest, highest, 2 + solves // 6))
    # These solves only look for something better, so one that fails does not spoil an answer found elsewhere.
    for limit in points.tolist():
        with suppress(AccuracyError):
            if search.meets(limit):
                break
    with suppress(AccuracyError):
        for _ in range(solves):
            if (middle := _likeliest_dip(search)) is None:
                break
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
    wide = widths > _FINEST_DIP * limits[1:]
    slopes = np.pad(np.where(wide, abs(np.diff(np.maximum(excess, _DEEP_EXCESS))) / widths, 0.0), 1)
    steepest = np.maximum.reduce([slopes[:-2], slopes[1:-1], slopes[2:]])
    bottoms = np.maximum(np.minimum(excess[:-1], excess[1:]), 0.0) - steepest * widths
    goal = max(excess.min() - _FINEST_DIP, 0.0)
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
