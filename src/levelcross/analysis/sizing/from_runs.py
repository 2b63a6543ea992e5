"""Sizing from runs: replays of a log, or simulations. Nothing is assumed of the model behind them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

from levelcross.analysis.sizing.evaluators import ATTRIBUTES
from levelcross.analysis.sizing.goals import Goal, Sought, goals_of, is_about_losses, may_turn
from levelcross.analysis.sizing.search import Reading, Search
from levelcross.analysis.sizing.whole import least_whole
from levelcross.errors import ModelError
from levelcross.parts.target import Target, as_target

#: A run's answer is sought within this factor of the first guess.
_REACH = 1e12
#: The first step from the guess is by this factor. Each is the square of the one before, up to the second number.
_FIRST_STEP, _LONGEST_STEP = 1.5, 1e3
#: The most servers or places that a run is given.
_MOST_WHOLE = 1_000_000
REMEDIES = {
    "limit": "the system is overloaded, so raise the speed, lower the arrivals or relax the target",
    "capacity": "more room does not help, so raise the speed, add servers or relax the target",
    "speed": "that is so at the lightest load, so raise the limit or relax the target",
    "arrivals": "that is so at the lightest load, so raise the limit or relax the target",
    "servers": "more servers do not help, so raise the limit or the capacity, or relax the target",
}


def size_observed(
    observe: Callable[[Any], Any],
    target: float | Target,
    find: Sought,
    start: float,
    *,
    least: float | None = None,
    most: float | None = None,
    rtol: float = 1e-4,
) -> float:
    """A value at which a run was seen to meet the target, next to one at which it was not.

    Args:
        observe: From a value to a result with the measures of a `Replay`. It may raise UnstableError.
        target: What must be met.
        find: What the value is.
        start: A first guess above 0.
        least: The lowest value allowed.
        most: The highest.
        rtol: The relative width within which the answer is wanted.
    """

    def evaluate(value: float) -> Callable[[Goal], Reading]:
        result = observe(value)

        def read(goal: Goal) -> Reading:
            if goal.name == "share":
                return Reading.of(1 - float(result.service_level(goal.wait)))
            return Reading.of(float(getattr(result, ATTRIBUTES[goal.name])))

        return read

    search = Search(find, evaluate, goals_of(as_target(target)), rtol, is_smooth=False)
    return search_runs(search, start, least, most)


def search_runs(search: Search, start: float, least: float | None, most: float | None) -> float:
    """Walks from the guess until the verdict changes, and closes that bracket."""
    refuse_idle_alone(search)
    remedy = remedy_for(search)
    if search.sought in ("servers", "capacity"):
        return least_whole(search, math.ceil(start), int(least or 1), int(most or _MOST_WHOLE), remedy)
    lowest, highest = least or start / _REACH, most or start * _REACH
    start = min(max(start, lowest), highest)
    if search.sought == "limit" and search.meets(least or 0.0):
        return search.answer(least or 0.0)
    more_helps = search.sought != "arrivals" and not search.is_yield
    rises = search.meets(start) != more_helps
    bracket = search.walk(start, _steps(start, highest if rises else lowest))
    if bracket is None and may_turn(search.goals, search.sought) and not search.meets(start):
        search.walk(start, _steps(start, max(lowest, start / _LONGEST_STEP)))
        search.descend_valley()
        bracket = search.first_bracket()
    if bracket is not None:
        return search.answer(search.boundary(*bracket))
    if not search.meets(start):
        raise search.unreachable(remedy, digits=3)
    if rises:
        return search.answer(highest) if most else search.answer(highest) * math.inf
    return search.answer(lowest) if least or search.sought == "limit" else search.answer(lowest) * 0.0


def remedy_for(search: Search) -> str:
    """What to do about a target that no value meets."""
    if search.sought in ("limit", "capacity") and [goal.name for goal in search.goals] == ["idle"]:
        return "less work comes than the speed takes away, so lower the speed or relax the target"
    if search.is_yield:
        return "that is so at the lowest speed, so raise the limit or relax the target"
    return REMEDIES["capacity" if search.sought == "limit" and not is_about_losses(search.goals) else search.sought]


def refuse_idle_alone(search: Search) -> None:
    """A target on the time empty calls for more arrivals, so it sets no highest rate."""
    if search.sought == "arrivals" and not search.goals:
        raise ModelError(
            "idle alone sets no highest arrival rate, since more arrivals leave the system empty less often; "
            "add a loss to the target, or use required_speed for the yield"
        )


def _steps(start: float, end: float) -> Iterator[float]:
    value, factor = start, _FIRST_STEP
    while value != end:
        value = min(value * factor, end) if end > start else max(value / factor, end)
        factor = min(factor**2, _LONGEST_STEP)
        yield value
