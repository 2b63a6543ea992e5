"""How far the answer from a log may lie from that of a far longer log of the same traffic.

At the answer, batch means give each targeted measure an interval, which allows for bursts and slow swings. If the true
measure may be `f` times the replay's, the true answer may be the one that meets a target `f` times as strict. So the
ends of the interval are the replay's answers to a stricter and a looser target, as for Woodruff's (1952) quantiles.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from levelcross.analysis.sizing.goals import Goal, driving
from levelcross.errors import ModelError
from levelcross.traces.log_question import LogQuestion, interval_of, measure_of
from levelcross.traces.replay import Replay

#: The relative width to which the ends are sought. They are themselves uncertain by far more.
_END_RTOL = 2e-3
#: Beyond the log, the uncertainty is measured at a target that allows this many misses.
_SEEN_MISSES = 100
#: A target is loosened by at most this factor, which keeps it finite where a measure's interval reaches down to 0.
_LOOSEST_FACTOR = 30.0
#: Likewise for an answer that reaches down to 0, as a limit may.
_FARTHEST_MIRROR = 5.0
#: Room is set by the worst few bursts. A log that lacks a bad one by chance understates both the answer and the step
#: to a looser one, and the more so the less it knows of the measure. With this much of that doubt added to the step,
#: intervals on seeded logs whose misses come in two or three bursts cover about nine times in ten, and not seven.
_FEW_BURSTS = 0.7


def replay_interval(question: LogQuestion, value: float, goals: Sequence[Goal]) -> tuple[float, float]:
    """The 95% interval about the value that just meets these goals in the replay."""
    if not math.isfinite(value) or (value == 0 and question.find != "limit"):
        return value, value
    goals = driving(tuple(goals), question.find) or goals
    replays = [question.replay_at(value)]
    if question.is_whole and value > (question.range[0] or 1):
        replays.append(question.replay_at(value - 1))  # a whole step may leave too few misses to show their spread
    downs, ups = zip(*(_factors(replays, goal) for goal in goals), strict=True)

    def answer(factors: Sequence[float]) -> float:
        scaled = [_scaled(goal, factor) for goal, factor in zip(goals, factors, strict=True)]
        try:
            return question.by_replay(scaled, start=value, rtol=_END_RTOL)
        except ModelError:  # nothing meets so strict a target
            return math.inf if question.more_is_safer else 0.0

    # A log has no misses at all beyond its worst burst, so a stricter target moves the answer too little. The looser
    # target shows how far the same factor moves it where misses are many, and that step is taken the other way too.
    mirrored = _mirrored(question, value, answer(ups), max(ups))
    ends = [value, answer(downs), answer([1 / up for up in ups]), mirrored]
    return _within_range(question, min(ends), max(ends))


def model_interval(question: LogQuestion, value: float) -> tuple[float, float]:
    """The 95% interval about a value that the model carries beyond the log.

    The log fixes the model no better than it fixes its own answer to a target that it can show. So the value gets the
    relative uncertainty of that answer.
    """
    seen = [_scaled(goal, max(_SEEN_MISSES / question.misses_allowed(goal), 1)) for goal in question.goals]
    try:
        anchor = question.by_replay(seen, start=value, rtol=_END_RTOL)
    except ModelError:
        anchor = 0.0
    if not 0 < anchor < math.inf:  # the log shows nothing that would fix the scale
        return _within_range(question, 0.0, math.inf)
    low, high = replay_interval(question, anchor, seen)
    # A whole answer stands for any that would round up to it.
    rounding = 0.5 if question.is_whole else 0.0
    return _within_range(
        question, value * min((low - rounding) / anchor, 1), value * max((high + rounding) / anchor, 1)
    )


def _factors(replays: list[Replay], goal: Goal) -> tuple[float, float]:
    """By what factors the replay's measure may be too high and too low, in the replay that is nearest to the goal."""
    measured = [(measure, replay) for replay in replays if (measure := measure_of(replay, goal)) > 0]
    if not measured:
        return 1.0, 1.0
    measure, replay = min(measured, key=lambda pair: abs(math.log(pair[0] / goal.bound)))
    low, high = interval_of(replay, goal)
    down = measure / max(low, measure / _LOOSEST_FACTOR)
    return down, min(max(high / measure, 1.0), _LOOSEST_FACTOR)


def _scaled(goal: Goal, factor: float) -> Goal:
    """The goal with its bound multiplied. A share goes at most nine tenths of the way to 1."""
    bound = goal.bound * factor
    return goal._replace(bound=bound if goal.name == "mean_wait" else min(bound, 0.9 + 0.1 * goal.bound))


def _mirrored(question: LogQuestion, value: float, other: float, factor: float) -> float:
    """The value in the same ratio to `value` as `other` is, on its other side. The goals differ by `factor` there."""
    if not math.isfinite(other) or not value:
        return value
    ratio = value / max(other, value / _FARTHEST_MIRROR)
    if question.find in ("limit", "capacity"):
        ratio **= 1 + _FEW_BURSTS * math.log(factor)
    return value * min(ratio, _FARTHEST_MIRROR)


def _within_range(question: LogQuestion, low: float, high: float) -> tuple[float, float]:
    if not question.is_whole:
        return max(low, 0.0), high
    least, _ = question.range
    return max(math.floor(low), least or 1), math.ceil(high) if math.isfinite(high) else high
