"""`Trace`: the arrival times and the work of recorded jobs."""

from __future__ import annotations

import datetime
import math
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from levelcross import _pickling
from levelcross._progress import shows_progress
from levelcross._types import Array, RateLike, Seed
from levelcross.analysis.sizing.goals import Sought
from levelcross.errors import ModelError, TraceError
from levelcross.models.queue import Queue
from levelcross.parts import checks
from levelcross.parts.policies import AcceptAll
from levelcross.parts.policy import Policy
from levelcross.parts.target import Target, as_target
from levelcross.results.accuracy import tolerance
from levelcross.simulation import draws
from levelcross.traces.fitting import Diagnosis, ModelChooser
from levelcross.traces.log_question import LogQuestion
from levelcross.traces.log_sizing import Sizing
from levelcross.traces.reading.jobs import jobs_from_arrays
from levelcross.traces.replay import Replay, replay_jobs
from levelcross.traces.source import TraceSource, columns_in_words, span_in_words

_ACCEPT_ALL = AcceptAll()


class Trace:
    """Recorded jobs, sorted by arrival time. Jobs with the same time keep the order in which they were given.

    Args:
        times: When each job arrived: numbers, or dates, which become seconds since the first.
        work: The work of each job, zero or more; or one number for all.

    Raises:
        TraceError: If the two differ in length or are empty, or a value is missing, infinite or negative work.

    Examples:
        >>> lc.Trace([0, 4, 10], [3, 5, 4])
        Trace(3 jobs, duration=10, arrival_rate=0.2, mean_work=4)
    """

    def __init__(self, times: ArrayLike, work: ArrayLike) -> None:
        times, work, source = jobs_from_arrays(times, work)
        self._keep(times, work, None, source and replace(source, format="arrays"))

    @classmethod
    def _of_source(cls, times: Array, work: Array, order: NDArray[np.intp] | None, source: TraceSource | None) -> Trace:
        """The trace of jobs that are already checked. `order` has their positions among the rows, if not 0, 1, 2..."""
        trace = cls.__new__(cls)
        trace._keep(times, work, order, source)
        return trace

    def _keep(self, times: Array, work: Array, order: NDArray[np.intp] | None, source: TraceSource | None) -> None:
        if (times[1:] < times[:-1]).any():
            by_time = np.argsort(times, kind="stable")
            times, work = times[by_time], work[by_time]
            order = by_time if order is None else order[by_time]
        self._times = times
        self._work = work
        self._order = order
        self._source = source
        #: The trace whose fit serves this one too, and how many times as fast its jobs come here.
        self._original: Trace | None = None
        self._pace = 1.0
        if not math.isfinite(float(times[-1]) - float(times[0])) or not math.isfinite(float(work.max()) * len(work)):
            raise TraceError("the times or the work are too large to add up; give them in larger units")

    @property
    def source(self) -> TraceSource | None:
        """What was read: the file, its columns, the unit of time and the first date. Plain numbers have none."""
        return self._source

    @property
    def times(self) -> Array:
        """The arrival times, never decreasing."""
        return _read_only(self._times)

    @property
    def work(self) -> Array:
        """The work of each job, in the order of `times`."""
        return _read_only(self._work)

    @property
    def order(self) -> NDArray[np.intp]:
        """For each job, its position among the rows of data as they were given, counted from 0."""
        return np.arange(len(self)) if self._order is None else _read_only(self._order)

    @property
    def duration(self) -> float:
        """The time from the first arrival to the last."""
        return float(self._times[-1] - self._times[0])

    @property
    def arrival_rate(self) -> float:
        """One over the mean gap between arrivals; infinite if they all come at once."""
        return (len(self) - 1) / self.duration if self.duration else math.inf

    @property
    def mean_work(self) -> float:
        """The mean work of a job."""
        return float(self._work.mean())

    def load(self, speed: float = 1.0) -> float:
        """The work offered per unit of time, as a share of a constant speed.

        Examples:
            >>> lc.Trace([0, 4, 10], [3, 5, 4]).load(speed=2)
            0.4
        """
        if not (isinstance(speed, int | float | np.number) and 0 < speed < math.inf):
            raise ModelError(f"speed is {speed!r}; give a positive number")
        return self.arrival_rate * self.mean_work / speed if self.mean_work else 0.0

    def describe(self, speed: float | None = None, *, servers: int = 1) -> str:
        """One sentence on what was read: the jobs, the columns, the span with its unit, and the load.

        Args:
            speed: The speed of each server. Without it, the work offered per unit of time stands for the load.
            servers: How many share the work.

        Examples:
            >>> lc.Trace([0, 4, 10], [3, 5, 4]).describe(speed=2)
            "Read 3 jobs: they span 10 in the log's own unit of time; the load is 0.4 at speed 2."
        """
        source = self._source or TraceSource()
        opening = f"Read {len(self):,} job{'s' * (len(self) > 1)}" + (f" from {source.file}" if source.file else "")
        clauses = [] if source.format == "arrays" else [columns_in_words(source)]
        clauses.append(f"they span {span_in_words(self.duration, source.time_unit)}")
        if self.duration and speed is None:
            clauses.append(
                f"they bring {self.load():.4g} of work per {'second' if source.time_unit else 'unit of time'}"
            )
        elif self.duration and speed is not None:
            fleet = f" on {servers:,} servers" if servers > 1 else ""
            clauses.append(f"the load is {self.load(speed) / servers:.3g} at speed {speed:.6g}{fleet}")
        return f"{opening}: {'; '.join(clauses)}."

    def quickened(self, factor: float) -> Trace:
        """The same jobs, arriving `factor` times as fast: the log as it would be with that much traffic.

        Examples:
            >>> lc.Trace([0, 4, 10], 1).quickened(2).times
            array([0., 2., 5.])
        """
        factor = checks.number(factor, "factor", positive=True)
        source = self._source and replace(self._source, start=None)
        trace = Trace._of_source((self._times - self._times[0]) / factor, self._work, self._order, source)
        trace._original = self._original or self
        trace._pace = self._pace * factor
        return trace

    @shows_progress("Fitting a model")
    def diagnose(self) -> Diagnosis:
        """The simplest model that the data support, and why. `fit` reuses the work that this does.

        Examples:
            >>> rng = np.random.default_rng(0)
            >>> lc.Trace(rng.exponential(size=1000).cumsum(), 1).diagnose().model
            'poisson'
        """
        return self._chooser.diagnosis

    @shows_progress("Fitting a model")
    def fit(
        self,
        policy: Policy = _ACCEPT_ALL,
        *,
        speed: RateLike = 1.0,
        arrivals: str = "auto",
        work: str = "auto",
        servers: int = 1,
        routing: str = "least-work",
        capacity: int | None = None,
    ) -> Queue:
        """A queue with the trace's mean arrival rate, whose jobs draw their work from the recorded values.

        Args:
            policy: What happens to a job that meets the limit.
            speed: The work that each server does per unit of time.
            arrivals: "poisson"; "renewal", for gaps drawn independently from the recorded ones; "markov", for a fitted
                `MarkovArrivals`; or "auto", for the simplest of these that the data support.
            work: "independent"; "markov", for a fitted `MarkovWork`; or "auto", which takes that where sizes come in
                runs and the arrivals are Poisson or evenly spaced.
            servers: As for `Queue`.
            routing: As for `Queue`.
            capacity: As for `Queue`.

        Returns:
            The queue. Its `note` says which model was taken, and why.

        Warns:
            FitWarning: If the data contradict the model that was asked for, or the model is known to miss something.

        Examples:
            >>> queue = lc.Trace(np.arange(200), 0.5).fit(lc.CompleteRejection(3), speed=2)
            >>> queue.note
            'renewal arrivals, because the gaps are constant'
        """
        process, sizes, note = self._chooser.parts(arrivals, work, self._pace)
        return Queue(
            process, sizes, policy, speed=speed, servers=servers, routing=routing, capacity=capacity, note=note
        )

    def replay(
        self,
        policy: Policy = _ACCEPT_ALL,
        *,
        speed: RateLike = 1.0,
        seed: Seed = None,
        servers: int = 1,
        routing: str = "least-work",
        capacity: int | None = None,
    ) -> Replay:
        """Run the recorded jobs through a queue that starts empty.

        Args:
            policy: What happens to a job that meets the limit.
            speed: The work that each server does per unit of time.
            seed: For anything drawn at random, such as balking, a random limit or random routing.
            servers: As for `Queue`.
            routing: As for `Queue`.
            capacity: As for `Queue`.

        Examples:
            >>> lc.Trace([0, 1, 2], 3).replay(servers=2).waits.tolist()
            [0.0, 0.0, 1.0]
        """
        return replay_jobs(
            self.times,
            self.work,
            self._order,
            policy,
            speed,
            seed,
            servers=servers,
            routing=routing,
            capacity=capacity,
            start_date=self._source.start if self._source else None,
        )

    @shows_progress("Sizing")
    def size(
        self,
        target: float | Target,
        *,
        find: Sought,
        policy: Policy = _ACCEPT_ALL,
        speed: RateLike = 1.0,
        servers: int = 1,
        routing: str = "least-work",
        capacity: int | None = None,
        arrivals: str = "auto",
        work: str = "auto",
        seed: Seed = 0,
        rtol: float | None = None,
    ) -> Sizing:
        """The limit, speed, arrival rate, servers or capacity that meets a target on this traffic.

        Args:
            target: A `Target`, or a loss probability.
            find: "limit", "speed", "arrivals", "servers" or "capacity". The argument of that name is then ignored, as
                is the policy's own limit. For a speed that is not a number, the answer is the factor to scale it by.
                For "arrivals" it is the highest mean rate, with all the log's gaps shortened alike.
            policy: What happens to a job that meets the limit.
            speed: The work that each server does per unit of time.
            servers: As for `Queue`.
            routing: As for `Queue`.
            capacity: As for `Queue`.
            arrivals: The model of the arrivals, as for `fit`.
            work: The model of the work, likewise.
            seed: For anything drawn at random. With the default, the same question always gets the same answer.
            rtol: The relative accuracy of the answer. By default the replay gives four digits, and the model as many
                of those as come quickly, which is two at the least.

        Raises:
            ModelError: If nothing meets the target.

        Examples:
            >>> rng = np.random.default_rng(1)
            >>> trace = lc.Trace(rng.exponential(2, 20_000).cumsum(), rng.exponential(1, 20_000))
            >>> sizing = trace.size(0.01, find="limit", policy=lc.PartialRejection(1))
            >>> round(sizing.value), sizing.basis
            (8, 'replay')
        """
        design = {"policy": policy, "speed": speed, "servers": servers, "routing": routing, "capacity": capacity}
        if find == "servers":
            design["servers"] = 1
        elif find == "capacity":
            design["capacity"] = None
        tolerance(rtol)
        # Every replay of the search must draw the same numbers, which a generator that is shared would not.
        fixed_seed = seed if isinstance(seed, int) else int(draws.stream(draws.entropy_of(seed), 0).integers(2**63))
        models = {"arrivals": arrivals, "work": work}
        return Sizing(LogQuestion(self, as_target(target), find, design, models, fixed_seed, rtol))

    @cached_property
    def _chooser(self) -> ModelChooser:
        return ModelChooser(self._times, self._work) if self._original is None else self._original._chooser

    def __len__(self) -> int:
        return len(self._times)

    def __getitem__(self, jobs: Any) -> Trace:
        """The trace of some of the jobs, given by a slice or a mask: `trace[: len(trace) // 2]`."""
        times = self._times[jobs]
        if np.ndim(times) != 1:
            raise TypeError("a trace takes a slice or a mask; for one job, index its `times` and `work`")
        if not len(times):
            raise TraceError("times is empty; a trace needs at least one job")
        source = self._source
        if source is not None:
            later = float(times.min() - self._times[0])
            start = source.start and source.start + datetime.timedelta(seconds=later)
            source = replace(source, jobs=len(times), skipped=0, zeroed=0, start=start)
        return Trace._of_source(times, self._work[jobs], None, source)

    def __reduce__(self) -> _pickling.Recipe:
        source = self._source and asdict(self._source)
        data = {"times": self._times, "work": self._work, "order": self._order, "source": source}
        return _pickling.stored("Trace", data)

    @classmethod
    def _from_stored(cls, data: dict[str, Any]) -> Trace:
        return cls._of_source(
            data["times"], data["work"], data["order"], data["source"] and TraceSource(**data["source"])
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Loads a pickle of version 0.1. The fit that it may hold is dropped, and made again when it is needed."""
        self._keep(state["_times"], state["_work"], state["_order"], None)

    def __repr__(self) -> str:
        return (
            f"Trace({len(self):,} jobs, duration={self.duration:.6g}, arrival_rate={self.arrival_rate:.6g}, "
            f"mean_work={self.mean_work:.6g})"
        )


def _read_only(values: NDArray[Any]) -> NDArray[Any]:
    view = values.view()
    view.flags.writeable = False
    return view
