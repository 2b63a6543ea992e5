"""A sizing question about a log, and its two routes: the replay and the fitted model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol

from levelcross._types import Array
from levelcross.analysis.sizing.curve import with_limit
from levelcross.analysis.sizing.evaluators import ATTRIBUTES
from levelcross.analysis.sizing.from_runs import size_observed
from levelcross.analysis.sizing.goals import NAMES, Goal, Sought, goals_of
from levelcross.analysis.sizing.questions import refuse_waits_of_cut_jobs, size
from levelcross.analysis.sizing.search import FINEST_WIDTH
from levelcross.errors import AccuracyError, ModelError, TraceError, UnsupportedError
from levelcross.models.queue import Queue
from levelcross.parts.arrivals import MarkovArrivals, Poisson, Renewal
from levelcross.parts.frozen import describe
from levelcross.parts.system import System, make_system
from levelcross.parts.target import Target
from levelcross.traces.replay import Replay

#: The relative tolerance for work on logs. A fitted model has two digits of meaning, so four are plenty.
LOG_RTOL = 1e-4
#: A search starts at this load, or with a limit of this many mean jobs.
_FIRST_LOAD = 0.7
_FIRST_LIMIT = 8.0
#: A longer log takes over a second to fit.
_QUICKLY_FITTED_JOBS = 100_000
#: With more phases, the law of the wait takes a good part of a second at each step of a search.
_QUICK_PHASES = 8
#: The chain of a capacity takes a step for each event that the fastest phase has in one job. With more than this, a
#: solve takes longer than a simulation.
_MOST_EVENTS_IN_A_JOB = 1000


class Log(Protocol):
    """What sizing needs of a `Trace`, which imports this module."""

    @property
    def times(self) -> Array:
        """The arrival times."""

    @property
    def arrival_rate(self) -> float:
        """One over the mean gap."""

    @property
    def mean_work(self) -> float:
        """The mean work of a job."""

    def quickened(self, factor: float) -> Log:
        """The same jobs, arriving so many times as fast."""

    def replay(self, *arguments: Any, **options: Any) -> Replay:
        """The jobs run through a queue."""

    def fit(self, *arguments: Any, **options: Any) -> Queue:
        """The fitted queue."""


@dataclass(frozen=True)
class LogQuestion:
    """The arguments of `Trace.size`.

    Attributes:
        design: The policy, speed, servers, routing and capacity.
        models: The kinds of arrivals and of work to fit.
    """

    log: Log
    target: Target
    find: Sought
    design: dict[str, Any]
    models: dict[str, str]
    seed: int
    rtol: float | None

    def __post_init__(self) -> None:
        if not isinstance(self.find, str) or self.find not in NAMES:
            raise ModelError(f"find is {describe(self.find)}; give one of {', '.join(map(repr, NAMES))}")
        if math.isinf(self.log.arrival_rate) or not self.log.mean_work:
            raise TraceError("the trace has no load to size for; it needs some work, and jobs at two times or more")
        self.design_at(self._first_guess())  # checks the design
        if self.find == "limit":
            refuse_waits_of_cut_jobs(self._system, self.goals)

    @property
    def goals(self) -> tuple[Goal, ...]:
        """The parts of the target."""
        return goals_of(self.target)

    @property
    def is_whole(self) -> bool:
        """Whether the answer is a whole number."""
        return self.find in ("servers", "capacity")

    @property
    def more_is_safer(self) -> bool:
        """Whether a larger value meets the target more surely. It does not for arrivals, or for a reservoir's yield."""
        is_yield = self.find == "speed" and all(goal.name == "idle" for goal in self.goals)
        return self.find != "arrivals" and not is_yield

    @property
    def range(self) -> tuple[int | None, int | None]:
        """The least and the most that the value may be. A shared capacity counts the jobs in service."""
        if self.design["routing"] != "least-work":
            return None, None
        least = self.design["servers"] if self.find == "capacity" else None
        return least, self.design["capacity"] if self.find == "servers" else None

    def misses_allowed(self, goal: Goal) -> float:
        """How many of the log's jobs may miss a goal. Every job counts toward a mean wait."""
        return len(self.log.times) * (1.0 if goal.name == "mean_wait" else goal.bound)

    def design_at(self, value: float) -> dict[str, Any]:
        """The design with this value of what is sought. A speed that is not a number is scaled by it."""
        if self.find == "limit":
            return self.design | {"policy": with_limit(self._system, value).policy}
        if self.find == "speed":
            speed = self._system.speed
            return self.design | {"speed": speed.scaled(value).given if speed.constant is None else value}
        return self.design | {self.find: int(value)} if self.is_whole else dict(self.design)

    def log_at(self, value: float) -> Log:
        """The log, brought to this arrival rate if that is what is sought."""
        return self.log.quickened(value / self.log.arrival_rate) if self.find == "arrivals" else self.log

    def replay_at(self, value: float) -> Replay:
        """The replay with this value."""
        return self.log_at(value).replay(**self.design_at(value), seed=self.seed)

    def by_replay(
        self, goals: Sequence[Goal], *, start: float | None = None, rtol: float | None = None, safer_only: bool = False
    ) -> float:
        """The value that just meets these goals in the replay.

        Args:
            goals: What must be met.
            start: A first guess.
            rtol: The width within which the value is wanted, if not that of the question.
            safer_only: Whether to look no further than `start` on its unsafe side.
        """
        least: float | None
        most: float | None
        least, most = self.range
        if safer_only:
            least, most = (start, most) if self.more_is_safer else (least, start)
        start = start or self._first_guess()
        target = _target_of(goals)
        rtol = rtol or (FINEST_WIDTH if self.is_whole else self.rtol or LOG_RTOL)
        return size_observed(self.replay_at, target, self.find, start, least=least, most=most, rtol=rtol)

    def by_model(self, near: float | None) -> tuple[float, str]:
        """The value that just meets the target in the fitted model; and "model" or "simulation", for how it was had.

        Args:
            near: The replay's answer, if it has one.
        """
        system = self._fitted
        # Arrivals that are not Poisson are sought as a factor on the log's own.
        unit = self.log.arrival_rate if self.find == "arrivals" and not isinstance(system.arrivals, Poisson) else 1
        guess = near / unit if near and near < math.inf else None
        seek = partial(size, system, self.find, self.target, guess=guess, is_rough=self.rtol is None)
        routes = [
            (partial(seek, self.rtol or LOG_RTOL), "model"),
            (partial(seek, None, "simulate", self.seed), "simulation"),
        ]
        if has_slow_counts(system.replace(capacity=system.servers) if self.find == "capacity" else system):
            routes.reverse()
        refusals: list[Exception] = []
        for route, basis in routes:
            try:
                return route() * unit, basis
            except (UnsupportedError, AccuracyError) as refusal:
                refusals.append(refusal)
        raise next((refusal for refusal in refusals if isinstance(refusal, AccuracyError)), refusals[-1])

    def is_model_quick(self) -> bool:
        """Whether `by_model` takes about a second or less. Several servers, and recorded gaps, take longer."""
        is_plain = self.design["servers"] == 1 and self.design["capacity"] is None and not self.is_whole
        if not is_plain or len(self.log.times) > _QUICKLY_FITTED_JOBS or self._system.speed.constant is None:
            return False
        arrivals = self._fitted.arrivals
        if isinstance(arrivals, MarkovArrivals):
            return self.target.share is None or len(arrivals.silent) <= _QUICK_PHASES
        return not isinstance(arrivals, Renewal) or (arrivals.law.constant is not None and self.target.share is None)

    @cached_property
    def _system(self) -> System:
        """The design, with stand-ins for the jobs."""
        return make_system(self.log.arrival_rate, self.log.mean_work, vacation=None, **self.design)

    @cached_property
    def _fitted(self) -> System:
        queue = self.log.fit(**self.models)
        return make_system(queue.arrivals, queue.work, vacation=None, **self.design)

    def _first_guess(self) -> float:
        system = self._system
        if self.find == "limit":
            return _FIRST_LIMIT * self.log.mean_work
        if self.find == "capacity":
            return system.servers + 1
        offered = self.log.arrival_rate * self.log.mean_work
        speed = system.speed.at(self.log.mean_work) or 1.0
        if self.find == "servers":
            return min(math.ceil(offered / speed / _FIRST_LOAD), self.range[1] or math.inf)
        load = offered / (speed * system.servers)
        if self.find == "arrivals":
            return self.log.arrival_rate * _FIRST_LOAD / load
        return load / _FIRST_LOAD * (system.speed.constant or 1.0)


def has_slow_counts(system: System) -> bool:
    """Whether a fitted model with a capacity is simulated far sooner than it is solved."""
    arrivals, speed = system.arrivals, system.speed.constant
    if system.capacity is None or not isinstance(arrivals, MarkovArrivals) or speed is None:
        return False
    return bool(-arrivals.silent.min() * system.work.support()[1] / speed > _MOST_EVENTS_IN_A_JOB)


def measure_of(replay: Replay, goal: Goal) -> float:
    """The measure that a goal bounds."""
    return (
        1 - replay.service_level(goal.wait) if goal.name == "share" else float(getattr(replay, ATTRIBUTES[goal.name]))
    )


def interval_of(replay: Replay, goal: Goal) -> tuple[float, float]:
    """Its 95% interval."""
    if goal.name != "share":
        return replay.interval(ATTRIBUTES[goal.name])
    low, high = replay.interval("service_level", wait=goal.wait)
    return 1 - high, 1 - low


def _target_of(goals: Sequence[Goal]) -> Target:
    parts = {goal.name: goal.bound for goal in goals}
    for goal in goals:
        if goal.name == "share":
            # A bound below the rounding of 1 allows no miss in any log, and neither does the nearest that is not.
            parts |= {"share": min(1 - goal.bound, math.nextafter(1, 0)), "wait": goal.wait}
    return Target(**parts)
