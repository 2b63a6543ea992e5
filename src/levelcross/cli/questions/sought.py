"""What `size` can seek: its words, the model at a value of it, and the picture of a target against it."""

from __future__ import annotations

import math
from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

import levelcross as lc
from levelcross.analysis.sizing.goals import Sought
from levelcross.cli.answer import percent
from levelcross.cli.description import Description, service_of
from levelcross.parts.checks import is_number
from levelcross.parts.rates import scaled_rate
from levelcross.results.accuracy import quietly
from levelcross.results.drawing import caption, legend, positive, scale_for

#: Points on a curve: each costs a solve or a simulation, and the second number is for a replay, which is cheap.
_MODEL_POINTS, _REPLAY_POINTS = 9, 41
#: The accuracy and the run length that a picture needs.
_PICTURE_RTOL, _PICTURE_JOBS = 5e-2, 200_000


class Choice(NamedTuple):
    """One choice of --find.

    Attributes:
        name: The choice, which is also the argument of the model.
        method: The method of `Queue` that answers it, which is also its key in JSON.
        spread: A picture shows values from the answer over this to the answer times this.
    """

    name: Sought
    method: str
    noun: str
    question: str
    headline: str
    spread: float

    @property
    def is_whole(self) -> bool:
        return self.name in ("servers", "capacity")

    @property
    def is_scaled(self) -> bool:
        """Whether it may be a function or a process, which keeps its form and is scaled by the answer."""
        return self.name in ("speed", "arrivals")

    @property
    def caption(self) -> str:
        return f"How the target's measure changes with the {self.noun}. The dotted lines are the target and the answer."

    def is_highest(self, target: lc.Target) -> bool:
        """Whether the answer is the highest value that meets the target. More speed or fewer jobs mean more idling."""
        only_idle = target.idle is not None and target == lc.Target(idle=target.idle)
        return self.name == ("speed" if only_idle else "arrivals")

    def arguments_at(self, given: dict[str, Any], value: float) -> dict[str, Any]:
        """The arguments of a model, with this value for what is sought."""
        if self.name == "limit":
            return {**given, "policy": given["policy"].replace(limit=value)}
        part = given[self.name]
        if self.is_whole or isinstance(part, int | float):
            return {**given, self.name: value}
        return {**given, self.name: part.scaled(value) if hasattr(part, "scaled") else scaled_rate(part, value)}

    def model_at(self, queue: lc.Queue, value: float) -> lc.Queue | None:
        """The model with this value; None for a speed or a rate of zero or infinity, which no model can have."""
        if self.is_scaled and not 0 < value < math.inf:
            return None
        return queue.replace(**self.arguments_at({**service_of(queue), "arrivals": queue.arrivals}, value))

    def around(self, value: float, count: int) -> list[float]:
        """Values on both sides of an answer."""
        if self.is_whole:
            reach = max(3.0, self.spread * math.sqrt(value))  # the square-root rule of staffing
            step = math.ceil(2 * reach / (count + 2))
            sides = round(reach / step)
            return [x for x in range(int(value) - sides * step, int(value) + sides * step + 1, step) if x >= 1]
        middle = value if 0 < value < math.inf else 1.0
        return np.union1d(np.linspace(middle / self.spread, middle * self.spread, count), middle).tolist()


SOUGHT: dict[str, Choice] = {
    sought.name: sought
    for sought in (
        Choice("limit", "required_limit", "limit", "How large must the limit be", "A limit of {}", 2.0),
        Choice("speed", "required_speed", "speed", "What must the speed be", "A speed of {}", 1.4),
        Choice(
            "arrivals", "max_arrival_rate", "arrival rate", "What may the arrival rate be", "{} jobs per unit time", 1.4
        ),
        Choice("servers", "required_servers", "number of servers", "How many servers are needed", "{} servers", 1.5),
        Choice(
            "capacity", "required_capacity", "capacity", "How many jobs must there be room for", "Room for {} jobs", 2.5
        ),
    )
}


class _Bound(NamedTuple):
    """One part of a target: a measure that must be at most a bound."""

    label: str
    bound: float
    clause: str
    read: Callable[[Any], Any]


def _parts(target: lc.Target, unit: str = "units of time") -> list[_Bound]:
    parts = []
    if target.wait is not None and target.share is not None:
        clause = f"{percent(target.share)} of jobs start within {target.wait:g} {unit}"
        label = f"share not started within {target.wait:g}"
        parts.append(
            _Bound(label, 1 - target.share, clause, lambda result: 1 - float(result.service_level(target.wait)))
        )
    for bound, label, clause, name in (
        (target.loss, "share of jobs lost", "at most {} of jobs are lost", "loss_probability"),
        (target.lost_work, "share of work lost", "at most {} of the work is lost", "lost_work_fraction"),
        (target.idle, "share of time empty", "it is empty at most {} of the time", "idle_probability"),
        (target.mean_wait, f"mean wait ({unit})", "the mean wait is at most {}", "mean_waiting_time"),
    ):
        if bound is not None:
            amount = f"{bound:g} {unit}" if name == "mean_waiting_time" else percent(bound)
            parts.append(_Bound(label, bound, clause.format(amount), attrgetter(name)))
    return parts


def target_in_words(target: lc.Target, unit: str) -> str:
    """The target as clauses of a question."""
    return ", and ".join(part.clause for part in _parts(target, unit))


def draw_target(
    ax: Any, sought: Choice, target: lc.Target, value: float, queue: lc.Queue | None, log: Description | None = None
) -> None:
    """The part of the target that binds at the answer, against what was sought, in the model and in the replay."""

    def in_model(x: float) -> Any:
        assert queue is not None
        is_rate = log is not None and sought.name == "arrivals" and not isinstance(queue.arrivals, float)
        model = sought.model_at(queue, x / log.jobs.arrival_rate if log and is_rate else x) or queue
        try:
            return model.solve(_PICTURE_RTOL)
        except lc.UnsupportedError:
            return model.simulate(_PICTURE_JOBS, seed=0)

    def in_replay(x: float) -> Any:
        assert log is not None
        if sought.name == "arrivals":
            return log.jobs.quickened(x / log.jobs.arrival_rate).replay(**log.service, seed=0)
        return log.jobs.replay(**sought.arguments_at(log.service, x), seed=0)

    routes = [("replay", in_replay, _REPLAY_POINTS)] * (log is not None)
    routes += [("model", in_model, _MODEL_POINTS)] * (queue is not None)
    parts = _parts(target) if log is None else _parts(target, log.time_unit)
    part = max(parts, key=lambda part: np.nan_to_num(_measure(part, routes[0][1], value) / part.bound))
    drawn = []
    for label, evaluate, count in routes:
        values = sought.around(value, count)
        measures = np.array([_measure(part, evaluate, x) for x in values])
        ax.plot(values, positive(measures), marker="." if len(values) < _REPLAY_POINTS // 2 else None, label=label)
        drawn += measures.tolist()
    ax.axhline(part.bound, color="C3", linewidth=1, linestyle=":", label="target")
    if value < math.inf:
        ax.axvline(value, color="0.3", linewidth=1, linestyle=":", label="answer")
    ax.set_yscale(scale_for(np.array(drawn)))
    if sought.is_whole:
        ax.xaxis.get_major_locator().set_params(integer=True)
    legend(ax)
    is_factor = queue is not None and log is None and sought.is_scaled and not is_number(getattr(queue, sought.name))
    xlabel = f"factor on the {sought.noun}" if is_factor else lc.plots.with_unit(sought.name)
    caption(ax, f"The target against the {sought.noun}", xlabel, part.label)


def _measure(part: _Bound, evaluate: Callable[[float], Any], x: float) -> float:
    """NaN where there is no such model, or no steady state."""
    try:
        with quietly():
            return float(part.read(evaluate(x)))
    except lc.LevelcrossError:
        return math.nan
