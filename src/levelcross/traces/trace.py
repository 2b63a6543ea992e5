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
from levelcross._types import Array, RateLike, Seed
from levelcross.errors import ModelError, TraceError
from levelcross.models.queue import Queue
from levelcross.parts import checks
from levelcross.parts.laws.builtin import Empirical
from levelcross.parts.policies import AcceptAll
from levelcross.parts.policy import Policy
from levelcross.traces.fitting import ArrivalFitter, Diagnosis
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
        """The work offered per unit of time, as a share of a constant speed."""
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
        return Trace._of_source((self._times - self._times[0]) / factor, self._work, self._order, source)

    def diagnose(self) -> Diagnosis:
        """The simplest model of the arrivals that the data support, and why. `fit` reuses the work that this does."""
        return self._fitter.diagnosis

    def fit(self, policy: Policy = _ACCEPT_ALL, *, speed: RateLike = 1.0, arrivals: str = "auto") -> Queue:
        """A queue with the trace's mean arrival rate, whose jobs draw their work from the recorded values.

        Args:
            policy: What happens to a job that meets the limit.
            speed: The work done per unit of time.
            arrivals: "poisson"; "renewal", for gaps drawn independently from the recorded ones; "markov", for a fitted
                `MarkovArrivals`; or "auto", for the simplest of these that the data support.

        Returns:
            The queue. Its `note` says which model was taken, and why.

        Warns:
            FitWarning: If the data contradict the model that was asked for.
        """
        process, note = self._fitter.arrivals(arrivals)
        work = Empirical(self._work) if np.ptp(self._work) else float(self._work[0])
        return Queue(process, work, policy, speed=speed, note=note)

    def replay(self, policy: Policy = _ACCEPT_ALL, *, speed: RateLike = 1.0, seed: Seed = None) -> Replay:
        """Run the recorded jobs through a queue that starts empty.

        Args:
            policy: What happens to a job that meets the limit.
            speed: The work done per unit of time.
            seed: For a policy that draws at random, such as balking or a random limit.
        """
        return replay_jobs(self.times, self.work, self._order, policy, speed, seed)

    @cached_property
    def _fitter(self) -> ArrivalFitter:
        return ArrivalFitter(self._times, self._work)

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
