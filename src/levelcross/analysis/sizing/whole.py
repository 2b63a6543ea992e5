"""The least number of servers, or the least capacity, that meets a target."""

from __future__ import annotations

import math
from collections.abc import Iterator

from levelcross.analysis.sizing.goals import may_turn
from levelcross.analysis.sizing.search import Search


def least_whole(search: Search, start: int, least: int, most: int, remedy: str, *, settles: bool = False) -> int:
    """The least whole number that meets the target.

    Args:
        search: For servers or a capacity.
        start: A first guess.
        least: The lowest number allowed.
        most: The highest.
        remedy: For the error, if none meets it.
        settles: Whether a measure that has stopped changing is known to have reached its floor.
    """
    turns = may_turn(search.goals, search.sought)
    start = least if turns else min(max(start, least), most)
    if search.meets(start):
        bracket = search.walk(start, _steps(search, start, least))
        return int(search.answer(least if bracket is None else search.boundary(*bracket)))
    before = start
    for number in _steps(search, start, most):
        if search.meets(number) or (turns and search.has_turned(before, number)):
            break
        if settles and search.trial(before).is_stable and search.has_settled(before, number):
            break
        before = number
    if turns:
        search.descend_valley()
    if (bracket := search.first_bracket()) is None:
        raise search.unreachable(remedy)
    return int(search.answer(search.boundary(*bracket)))


def _steps(search: Search, start: int, end: int) -> Iterator[int]:
    """Steps that double. The first is the square root of the start, which is the scale of a staffing margin.

    Room for jobs has no such scale, so its first step is a share of the start, unless the measure may turn.
    """
    number, step = start, math.isqrt(start)
    if search.sought == "capacity" and not may_turn(search.goals, search.sought):
        step = max(step, start // 2)
    while number != end:
        number = min(number + step, end) if end > start else max(number - step, end)
        step *= 2
        yield number
