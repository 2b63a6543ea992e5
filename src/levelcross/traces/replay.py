"""Recorded jobs run through a queue, by the simulator's compiled walk."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from datetime import datetime
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from levelcross._core import simulate as core
from levelcross._pickling import Recipe, stored
from levelcross._types import Array, RateLike, Seed
from levelcross.errors import ModelError, UnsupportedError
from levelcross.parts import checks
from levelcross.parts.frozen import describe
from levelcross.parts.laws.builtin import Empirical
from levelcross.parts.policies import AcceptAll
from levelcross.parts.policy import Policy
from levelcross.parts.system import make_system
from levelcross.simulation import draws, series_intervals
from levelcross.simulation.jobs.job_times import final_drain, waits_and_sojourns
from levelcross.simulation.motion import Motion
from levelcross.simulation.observed import Observed, observed_exactly
from levelcross.simulation.path import Jumps, SamplePath, corners, fill_in_curves, server_number
from levelcross.simulation.terrain import Terrain
from levelcross.simulation.walker import SuppliedWalker, WalkState

if TYPE_CHECKING:
    import pandas as pd

_SCALARS = (
    "jobs",
    "losses",
    "loss_probability",
    "lost_work_fraction",
    "idle_probability",
    "throughput",
    "mean_workload",
    "max_workload",
)
_SHARES = ("loss_probability", "lost_work_fraction", "idle_probability", "utilization", "service_level")
_MEANS = ("throughput", "mean_workload", "mean_waiting_time", "mean_sojourn_time")


@dataclass(frozen=True, eq=False, repr=False)
class Replay:
    """What happened to the jobs of a trace. Arrays have an entry for each job, in the order of `trace.times`.

    `Trace.replay` makes it. Averages over time run from the first arrival to the last, and are 0 if those coincide.
    With several servers they are those of one server, averaged over them all.

    Attributes:
        times: When each job arrived.
        work: The work that it brought.
        workload_at_arrival: The workload that it found at the server that it was offered to.
        admitted_work: The part of its work that was let in.
        admitted: Whether it was let in, at least in part.
        lost: Whether it was not let in whole.
        idle_probability: The share of time at zero workload.
        mean_workload: The workload averaged over time.
        max_workload: The highest workload reached.
        servers: The number of servers.
        start_date: The date of `times[0]`, if the log has dates.

    Examples:
        >>> replay = lc.Trace([0, 1, 2, 6], [3, 3, 1, 1]).replay(lc.CompleteRejection(4))
        >>> replay.losses, replay.waits.tolist()
        (1, [0.0, nan, 1.0, 0.0])
    """

    times: Array
    work: Array
    workload_at_arrival: Array
    admitted_work: Array
    admitted: NDArray[np.bool_]
    lost: NDArray[np.bool_]
    idle_probability: float
    mean_workload: float
    max_workload: float
    _order: NDArray[np.intp] | None = None
    servers: int = field(default=1, kw_only=True)
    start_date: datetime | None = field(default=None, kw_only=True)
    #: Version 0.1 stored neither of these.
    _server: NDArray[np.int32] | None = field(default=None, kw_only=True)
    _speed: RateLike | None = field(default=None, kw_only=True)

    @property
    def jobs(self) -> int:
        """The number of jobs."""
        return len(self.times)

    @property
    def losses(self) -> int:
        """The number of jobs not admitted in full."""
        return int(np.count_nonzero(self.lost))

    @property
    def loss_probability(self) -> float:
        """The share of jobs not admitted in full."""
        return self.losses / self.jobs

    @property
    def lost_work_fraction(self) -> float:
        """The share of the offered work that was turned away."""
        return float((self.work - self.admitted_work).sum() / (self.work.sum() or 1))

    @property
    def utilization(self) -> float:
        """The share of time that a server was busy."""
        return 1 - self.idle_probability if self._duration else 0.0

    @property
    def throughput(self) -> float:
        """Jobs admitted, at least in part, per unit of time."""
        return float(self.admitted.mean()) * (self.jobs - 1) / self._duration if self._duration else 0.0

    @property
    def server(self) -> NDArray[np.int32]:
        """The server that each job was offered to, counted from 0."""
        return np.zeros(self.jobs, np.int32) if self._server is None else self._server

    @cached_property
    def waits(self) -> Array:
        """Each job's time until its service began, first come, first served; NaN if it was not admitted."""
        return np.where(self.admitted, self._durations[0], math.nan)

    @cached_property
    def sojourns(self) -> Array:
        """Each job's time until it left; NaN if it was not admitted.

        A speed that vanishes at level 0 may never finish the last job, whose time is then infinite.
        """
        return np.where(self.admitted, self._durations[1], math.nan)

    @property
    def mean_waiting_time(self) -> float:
        """The mean wait of those admitted, or 0 if none was."""
        return float(self.waits[self.admitted].mean()) if self.admitted.any() else 0.0

    @property
    def mean_sojourn_time(self) -> float:
        """The mean time in the system of those admitted, or 0 if none was."""
        return float(self.sojourns[self.admitted].mean()) if self.admitted.any() else 0.0

    @cached_property
    def waiting_time(self) -> Observed:
        """The law of the wait of those admitted, with an atom for each."""
        return self._law("waiting time", self.waits)

    @cached_property
    def sojourn_time(self) -> Observed:
        """The law of the time in the system of those admitted, with an atom for each."""
        return self._law("sojourn time", self.sojourns)

    def service_level(self, wait: float) -> float:
        """The share of all jobs that were admitted and started within this time.

        Args:
            wait: In the units of `times`.

        Examples:
            >>> lc.Trace([0, 1, 2, 6], [3, 3, 1, 1]).replay().service_level(2)
            0.75
        """
        return int(np.count_nonzero(self._prompt(wait))) / self.jobs

    def interval(self, measure: str, level: float = 0.95, *, wait: float | None = None) -> tuple[float, float]:
        """A confidence interval for what a measure would be over a much longer log of the same traffic.

        It allows for bursts, and for swings that come and go several times within the log. It cannot allow for
        anything slower, such as a trend or a season that the log has not seen.

        Args:
            measure: "loss_probability", "lost_work_fraction", "idle_probability", "utilization", "service_level",
                "throughput", "mean_workload", "mean_waiting_time" or "mean_sojourn_time".
            level: The confidence.
            wait: For "service_level".

        Examples:
            >>> rng = np.random.default_rng(1)
            >>> trace = lc.Trace(rng.exponential(2, 20_000).cumsum(), rng.exponential(1, 20_000))
            >>> np.round(trace.replay().interval("utilization"), 1).tolist()
            [0.5, 0.5]
        """
        if measure not in _SHARES + _MEANS:
            raise ModelError(f"measure is {describe(measure)}; give one of {', '.join(map(repr, _SHARES + _MEANS))}")
        if (wait is None) == (measure == "service_level"):
            raise ModelError('wait goes with "service_level", and with no other measure; give both or neither')
        parts, wholes = self._terms(measure, wait)
        busy_periods = np.count_nonzero(self.workload_at_arrival == 0) / self.servers
        return series_intervals.interval(parts, wholes, level, share=measure in _SHARES, chances=busy_periods)

    @cached_property
    def idle_before(self) -> Array:
        """The idle time of a server, averaged over them all, in the gap before each job."""
        since_first = self.times - self.times[0]
        waits, sojourns = self._durations
        starts = (since_first + waits)[self.admitted]
        ends = (since_first + sojourns)[self.admitted]
        busy = _time_since(starts, since_first) - _time_since(ends, since_first)
        return np.clip(self._gaps - busy / self.servers, 0, self._gaps)

    def path(self, server: int = 0) -> SamplePath:
        """One server's workload as it really drained, from the first arrival to the last, on the clock of `times`.

        Args:
            server: Counted from 0.

        Examples:
            >>> times, levels = lc.Trace([10, 14], [3, 1]).replay().path()
            >>> times.tolist(), levels.tolist()
            ([10.0, 10.0, 13.0, 14.0, 14.0], [0.0, 3.0, 0.0, 0.0, 1.0])
        """
        own = self.server == server_number(server, self.servers)
        arrivals = self.times[own]
        jumps = Jumps(arrivals, arrivals, self.workload_at_arrival[own], self._left[own])
        clock = self._terrain().curves.fall.clock
        times, levels = corners(jumps, self.times[0], 0.0, self.times[-1], clock)
        if callable(self._speed):
            times, levels = fill_in_curves(times, levels, clock, None)
        return SamplePath(times, levels, arrivals, jumps.found, jumps.left, self.admitted[own], self.lost[own])

    def to_dict(self) -> dict[str, float]:
        """The scalar measures as plain numbers, ready for JSON.

        Examples:
            >>> lc.Trace([0, 4], [3, 1]).replay().to_dict()["utilization"]
            0.75
        """
        names = [*_SCALARS, "utilization"]
        if self._speed is not None:
            names.append("mean_waiting_time")
        return {name: getattr(self, name) for name in names}

    def to_frame(self) -> pd.DataFrame:
        """A DataFrame with a row for each job, indexed by its position in the source: `sort_index` restores that.

        Examples:
            >>> lc.Trace([0, 1], [3, 1]).replay().to_frame()[["time", "wait", "server"]].to_numpy().tolist()
            [[0.0, 0.0, 0.0], [1.0, 2.0, 0.0]]
        """
        import pandas as pd

        names = ["work", "workload_at_arrival", "admitted_work", "admitted", "lost"]
        columns = {"time": self.times} | {name: getattr(self, name) for name in names}
        if self._speed is not None:
            columns |= {"wait": self.waits, "server": self.server}
        return pd.DataFrame(columns, index=self._order).rename_axis("job")

    @property
    def _duration(self) -> float:
        return float(self.times[-1] - self.times[0])

    @property
    def _gaps(self) -> Array:
        return _gaps_before(self.times)

    @property
    def _left(self) -> Array:
        return np.minimum(self.workload_at_arrival + self.admitted_work, self.max_workload)

    @cached_property
    def _durations(self) -> tuple[Array, Array]:
        """For each job, admitted or not, the time until the work that it found was done, and the work that it left."""
        if self._speed is not None and not callable(self._speed):
            return self.workload_at_arrival / float(self._speed), self._left / float(self._speed)
        events = np.zeros(self.jobs, core.EVENT)
        events["gap"] = self._gaps
        events["found"] = self.workload_at_arrival
        events["left"] = self._left
        return waits_and_sojourns(events, final_drain(), None, self._terrain())

    def _terrain(self) -> Terrain:
        """The curves of the speed, which is not asked about levels above the highest."""
        if self._speed is None:
            raise UnsupportedError("this Replay was stored by version 0.1, without its speed; replay the trace again")
        policy = AcceptAll() if not self.max_workload else _Below(self.max_workload)
        terrain = Terrain(Motion.of_queue(make_system(1.0, _sizes(self.work), policy, self._speed, None)))
        terrain.reach(self.max_workload)
        return terrain

    def _prompt(self, wait: float | None) -> NDArray[np.bool_]:
        longest = checks.number(wait, "wait", infinite=True) * (1 + core.TIE)
        return self.admitted & (self._durations[0] <= longest)

    def _terms(self, measure: str, wait: float | None) -> tuple[NDArray[Any], NDArray[Any]]:
        """Each job's part of the two totals whose ratio the measure is."""
        each = np.ones(self.jobs)
        match measure:
            case "loss_probability":
                return self.lost, each
            case "lost_work_fraction":
                return self.work - self.admitted_work, self.work
            case "service_level":
                return self._prompt(wait), each
            case "idle_probability":
                return self.idle_before, self._gaps
            case "utilization":
                return self._gaps - self.idle_before, self._gaps
            case "throughput":
                return self.admitted * (1 - 1 / self.jobs), self._gaps
            case "mean_workload":
                return self._areas(), self._gaps
            case "mean_waiting_time":
                return np.where(self.admitted, self.waits, 0.0), self.admitted
            case _:
                return np.where(self.admitted, self.sojourns, 0.0), self.admitted

    def _areas(self) -> Array:
        """The area under the path of each job's server since its last job, scaled to the mean over the servers."""
        by_server = np.argsort(self.server, kind="stable")
        found = self.workload_at_arrival[by_server]
        starts = np.append(0.0, self._left[by_server][:-1])
        falls = np.append(False, np.diff(self.server[by_server]) == 0) & (starts > found)
        area = self._terrain().curves.fall.area
        areas = np.zeros(self.jobs)
        areas[by_server[falls]] = area.integral(starts[falls]) - area.integral(found[falls])
        return areas * (self.mean_workload * self._duration / (areas.sum() or 1))

    def _law(self, name: str, durations: Array) -> Observed:
        if not self.admitted.any():
            raise UnsupportedError(f"none of the {self.jobs} jobs was admitted, so they have no {name}")
        values = durations[self.admitted]
        estimates = series_intervals.by_batches(values, np.ones(len(values)), share=False)
        return observed_exactly(name, values, max(estimates, key=lambda estimate: estimate.stderr))

    def __repr__(self) -> str:
        return (
            f"Replay(jobs={self.jobs}, losses={self.losses}, loss_probability={self.loss_probability:.6g}, "
            f"lost_work_fraction={self.lost_work_fraction:.6g})"
        )

    def __reduce__(self) -> Recipe:
        return stored("Replay", {each.name.lstrip("_"): getattr(self, each.name) for each in fields(self)})

    @classmethod
    def _from_stored(cls, data: dict[str, Any]) -> Replay:
        return cls(**{each.name: data[each.name.lstrip("_")] for each in fields(cls)})


class _Below(Policy):
    """Says no more than that the level stayed below a ceiling."""

    def __init__(self, ceiling: float) -> None:
        self.ceiling = ceiling


def replay_jobs(
    times: Array,
    work: Array,
    order: NDArray[np.intp] | None,
    policy: Policy,
    speed: RateLike,
    seed: Seed,
    *,
    servers: int = 1,
    routing: str = "least-work",
    capacity: int | None = None,
    start_date: datetime | None = None,
) -> Replay:
    """Runs jobs, sorted by time, from an empty queue."""
    system = make_system(1.0, float(work.mean()) or 1.0, policy, speed, None, servers, routing, capacity)
    motion = Motion.of_queue(system)
    if motion.fall.constant is None or motion.join is not None:  # curves must reach as high as the largest job
        motion = Motion.of_queue(make_system(**system.arguments() | {"work": _sizes(work)}))
    walker = SuppliedWalker(motion, Terrain(motion), WalkState.at(motion, 0.0))
    events, (sums,) = walker.replay(_gaps_before(times), work, draws.stream(draws.entropy_of(seed), 0))

    found = events["found"].copy()
    outcomes = events["outcome"].copy()
    admitted = outcomes != core.Outcome.REFUSED.value
    entered = work * admitted
    cut = np.flatnonzero(outcomes == core.Outcome.CUT.value)
    entered[cut] = np.minimum(events["left"][cut] - found[cut], work[cut])
    server_time = float(sums["server_time"]) or math.inf
    return Replay(
        times,
        work,
        found,
        entered,
        admitted,
        outcomes != core.Outcome.WHOLE.value,
        min(float(sums["idle_time"]) / server_time, 1.0),
        float(sums["area"]) / server_time,
        walker.core.highest,
        order,
        servers=system.servers,
        start_date=start_date,
        _server=events["server"].copy() if system.servers > 1 else None,
        _speed=system.speed.given,
    )


def _sizes(work: Array) -> Empirical | float:
    """Stands for the law of work, of which the curves ask only a typical size and the largest."""
    largest = work.max()
    return Empirical([work.mean(), largest], [len(work), 1]) if largest else 1.0


def _gaps_before(times: Array) -> Array:
    gaps = np.zeros(len(times))
    np.subtract(times[1:], times[:-1], out=gaps[1:])
    return gaps


def _time_since(moments: Array, times: Array) -> Array:
    """In the gap before each of `times`, the total time that has run since each of the moments."""
    moments = moments[moments <= times[-1]]
    gap = np.searchsorted(times, moments)
    in_own_gap = np.bincount(gap, times[gap] - moments, len(times))
    counts = np.bincount(gap, minlength=len(times))
    return np.asarray(in_own_gap + (np.cumsum(counts) - counts) * _gaps_before(times))
