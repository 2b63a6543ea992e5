"""What a simulation returns."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

from levelcross._pickling import Recipe, stored
from levelcross._types import Array
from levelcross.errors import UnsupportedError
from levelcross.parts import checks
from levelcross.parts.system import System, make_system
from levelcross.simulation.bins import Bins, Table, add_bins
from levelcross.simulation.estimate import Estimate, logarithm, ratio
from levelcross.simulation.estimate_table import EstimateTable
from levelcross.simulation.jobs.census import Census
from levelcross.simulation.motion import Motion
from levelcross.simulation.observed import Observed, ObservedCount
from levelcross.simulation.storage import plain_run, simulation_of_0_1
from levelcross.simulation.summary import Summary

_ALWAYS_SHOWN = ("loss_probability", "lost_work_fraction", "idle_probability", "arrival_rate", "throughput")
_TIMES_OF_JOBS = ("mean_waiting_time", "mean_sojourn_time", "mean_number_in_system")


class Simulation(EstimateTable):
    """The measures of `SteadyState` as a simulation saw them: scalars as `Estimate`s, and the laws as observed.

    `Queue.simulate` makes it. The workload and `idle_probability` are those of one server; counts and rates are those
    of the whole system. A job that is not admitted, even for impatience, is never counted as present.

    What the first walk did not keep is found when it is first read, by walking the same seeded path again: the laws,
    each service level, and at a speed that depends on the level, the times of jobs. The mean and variance of a law are
    those of the run exactly. Its shape is kept in bins about 1% wide.

    Reading an estimate gives an `AccuracyWarning` if a heavy tail makes its interval too narrow.

    Attributes:
        arrivals: The number of arrivals counted, after the warm-up.
        losses: How many of them were not admitted in full.

    Examples:
        >>> seen = lc.Queue(1.0, stats.expon(), servers=2).simulate(400_000, seed=1)
        >>> round(seen.utilization.value, 2), round(seen.mean_waiting_time.value, 2)
        (0.5, 0.33)
    """

    def __init__(self, system: System, summary: Summary, counted_wait: float | None = None) -> None:
        """`counted_wait` is the wait for which the first walk has counted the prompt jobs."""
        self._system = system
        self._summary = summary
        self._speed = system.speed.constant
        self._service_levels: dict[float, Estimate] = {}
        if counted_wait is not None and self._speed is not None:
            self._service_levels[counted_wait] = summary.share(summary.sums["prompt"], summary.sums["arrivals"])
        self.arrivals = summary.run.plan.arrivals
        self.losses = int(summary.total("losses"))

    @property
    def loss_probability(self) -> Estimate:
        """The share of arrivals not admitted in full."""
        return self._read("loss_probability")

    @property
    def log_loss_probability(self) -> Estimate:
        """The natural logarithm of `loss_probability`."""
        return logarithm(self.loss_probability)

    @property
    def lost_work_fraction(self) -> Estimate:
        """The share of offered work turned away."""
        return self._read("lost_work_fraction")

    @property
    def idle_probability(self) -> Estimate:
        """The share of time that a server has no workload."""
        return self._read("idle_probability")

    @property
    def utilization(self) -> Estimate:
        """The share of time that a server works on jobs. A vacation is not work."""
        return self._read("utilization")

    @property
    def arrival_rate(self) -> Estimate:
        """Arrivals per unit time."""
        return self._read("arrival_rate")

    @property
    def throughput(self) -> Estimate:
        """Arrivals admitted, at least in part, per unit time."""
        return self._read("throughput")

    @property
    def mean_workload(self) -> Estimate:
        """The mean workload of a server over time."""
        return self._read("mean_workload")

    @property
    def mean_waiting_time(self) -> Estimate:
        """The mean wait of those admitted."""
        return self._read("mean_waiting_time")

    @property
    def mean_sojourn_time(self) -> Estimate:
        """The mean time in the system of those admitted."""
        return self._read("mean_sojourn_time")

    @property
    def mean_number_in_system(self) -> Estimate:
        """The mean number of jobs over time, waiting or in service."""
        return self._read("mean_number_in_system")

    def service_level(self, wait: float) -> Estimate:
        """The share of all arrivals that are admitted and start within this time.

        Args:
            wait: In units of time. Each new value walks the run again.

        Examples:
            >>> seen = lc.Queue(1.0, stats.expon(), servers=2).simulate(400_000, seed=1)
            >>> round(seen.service_level(1.0).value, 2)
            0.88
        """
        wait = checks.number(wait, "wait", infinite=True)
        summary = self._summary
        if wait not in self._service_levels:
            if self._speed is None:
                batches = Census.of(summary.run, wait).batches
            else:
                batches = summary.run.tally(histograms=False, prompt_wait=wait).batches
            sums = summary.merged(batches)
            self._service_levels[wait] = summary.share(sums["prompt"], sums["arrivals"])
        summary.warn_of_heavy_tails({"service_level": self._service_levels[wait]})
        return self._service_levels[wait]

    @cached_property
    def workload(self) -> Observed:
        """The law of a server's workload over time."""
        return self._summary.level_over_time("workload", self._estimate("mean_workload"))

    @cached_property
    def workload_at_arrival(self) -> Observed:
        """The law of the workload that arrivals find at the server that they are offered to."""
        admitted, _, refused = self._summary.histograms.levels
        bins = admitted.copy()
        add_bins(bins, refused)
        return self._law_of_levels("workload at arrival", bins, "mean_workload_at_arrival")

    @cached_property
    def workload_after_arrival(self) -> Observed:
        """The law of the workload that those admitted leave."""
        _, left, _ = self._summary.histograms.levels
        return self._law_of_levels("workload after arrival", left, "mean_workload_after_arrival")

    @cached_property
    def waiting_time(self) -> Observed:
        """The law of the wait of those admitted, first come, first served."""
        if self._speed is None:
            return self._law_of_times("waiting time", self._census.durations[0], "mean_waiting_time")
        found, _, _ = self._summary.histograms.levels
        limit = self._summary.run.motion.highest_limit
        return self._law_of_levels("waiting time", found, "mean_waiting_time", self._speed, limit)

    @cached_property
    def sojourn_time(self) -> Observed:
        """The law of the time in the system of those admitted."""
        if self._speed is None:
            return self._law_of_times("sojourn time", self._census.durations[1], "mean_sojourn_time")
        _, left, _ = self._summary.histograms.levels
        return self._law_of_levels("sojourn time", left, "mean_sojourn_time", self._speed)

    @cached_property
    def number_in_system(self) -> ObservedCount:
        """The law of the number of jobs over time, waiting or in service."""
        return ObservedCount("number in system", self._census.over_time, self._estimate("mean_number_in_system"))

    @cached_property
    def number_at_arrival(self) -> ObservedCount:
        """The law of the number of jobs that arrivals find."""
        return ObservedCount("number at arrival", self._census.at_arrival, self._estimate("mean_number_in_system"))

    def to_dict(self) -> dict[str, Any]:
        """Each scalar measure's value, standard error and 95% interval as plain numbers, ready for JSON.

        Examples:
            >>> lc.Queue(0.5, stats.expon()).simulate(10_000, seed=1).to_dict()["losses"]
            0
        """
        log_loss = logarithm(self._estimate("loss_probability"))
        return {**super().to_dict(), "log_loss_probability": log_loss.to_dict(), "losses": self.losses}

    def _length(self) -> tuple[str, int]:
        return "arrivals", self.arrivals

    def _estimates(self) -> dict[str, Estimate]:
        """Those that need no second walk."""
        names = [*_ALWAYS_SHOWN, "mean_workload"]
        if self._speed is not None:
            names += _TIMES_OF_JOBS
        if self._speed is not None or self._system.vacation is None:
            names.append("utilization")
        estimates = {name: self._estimate(name) for name in names}
        self._summary.warn_of_heavy_tails(estimates)
        return estimates

    def _read(self, measure: str) -> Estimate:
        estimate = self._estimate(measure)
        self._summary.warn_of_heavy_tails({measure: estimate})
        return estimate

    def _estimate(self, measure: str) -> Estimate:
        """Each measure is a ratio of two totals."""
        summary = self._summary
        sums = summary.sums
        match measure:
            case "loss_probability":
                return summary.share(sums["losses"], sums["arrivals"])
            case "lost_work_fraction":
                return summary.lost_work_fraction()
            case "idle_probability":
                return summary.share(sums["idle_time"], sums["server_time"])
            case "utilization" if self._system.vacation is None:
                return summary.share((sums["server_time"] - sums["idle_time"]).clip(min=0), sums["server_time"])
            case "utilization":
                return summary.share(self._times["sojourns"] - self._times["waits"], self._times["time"])
            case "arrival_rate":
                return ratio(sums["arrivals"], sums["time"])
            case "throughput":
                return ratio(sums["admitted"], sums["time"])
            case "mean_workload":
                return summary.mean(measure, sums["area"], sums["server_time"])
            case "mean_workload_at_arrival":
                return summary.mean(measure, sums["found"], sums["arrivals"])
            case "mean_workload_after_arrival":
                return summary.mean(measure, sums["left_by_admitted"], sums["admitted"])
            case "mean_waiting_time":
                return summary.mean(measure, self._times["waits"], self._times["admitted"])
            case "mean_sojourn_time":
                return summary.mean(measure, self._times["sojourns"], self._times["admitted"])
            case "mean_number_in_system":  # by Little's law
                return summary.mean(measure, self._times["sojourns"], self._times["time"])
        raise KeyError(measure)

    @cached_property
    def _times(self) -> dict[str, Array]:
        """The sums of each batch, with those of the waits and sojourn times."""
        if self._speed is None:
            return self._summary.merged(self._census.batches)
        sums = self._summary.sums
        waits = sums["found_by_admitted"] / self._speed
        return {**sums, "waits": waits, "sojourns": sums["left_by_admitted"] / self._speed}

    @cached_property
    def _census(self) -> Census:
        return Census.of(self._summary.run)

    def _law_of_levels(
        self, name: str, bins: Table, mean: str, speed: float = 1.0, limit: float = math.inf
    ) -> Observed:
        return self._law(name, self._summary.run.grid, bins, mean, min(self._summary.highest, limit), speed)

    def _law_of_times(self, name: str, bins: Table, mean: str) -> Observed:
        if self._census.longest == math.inf:
            raise UnsupportedError(
                f"some jobs had not ended long after the run, so the {name} is unknown; give a speed that is "
                "positive at level 0"
            )
        return self._law(name, self._census.grid, bins, mean, self._census.longest, 1.0)

    def _law(self, name: str, grid: Bins, bins: Table, mean: str, highest: float, divisor: float) -> Observed:
        count = bins["count"].sum()
        if not count:
            raise UnsupportedError(f"none of the {self.arrivals} arrivals was admitted, so they have no such law")
        estimate = self._estimate(mean)
        moments = estimate.value, bins["squares"].sum() / count / divisor**2
        return Observed(name, grid.at_arrivals(bins, highest).divided(divisor), estimate, moments)

    def __reduce__(self) -> Recipe:
        return stored("Simulation", {"queue": self._system.arguments(), **plain_run.as_data(self._summary)})

    @classmethod
    def _from_stored(cls, data: dict[str, Any]) -> Simulation:
        system = make_system(**data["queue"])
        return cls(system, plain_run.from_data(Motion.of_queue(system), data))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Only the pickles of version 0.1 come this way."""
        Simulation.__init__(self, *simulation_of_0_1.read_simulation(state))


class MountainSimulation(EstimateTable):
    """A mountain as a simulation saw it. `Mountain.simulate` makes it.

    Attributes:
        cycles: The number of on-periods counted, after the warm-up.
        idle_probability: The share of time at level zero.
        mean_content: The mean level over time.
        content: The law of the level over time.

    Examples:
        >>> seen = lc.Mountain(stats.expon(scale=0.5), 1.0).simulate(200_000, seed=1)
        >>> round(seen.idle_probability.value, 2)
        0.33
    """

    def __init__(self, cycles: int, idle_probability: Estimate, mean_content: Estimate, content: Observed) -> None:
        self.cycles = cycles
        self.idle_probability = idle_probability
        self.mean_content = mean_content
        self.content = content

    @classmethod
    def _of(cls, summary: Summary) -> MountainSimulation:
        sums = summary.sums
        idle = summary.share(sums["idle_time"], sums["time"])
        mean = summary.mean("mean_content", sums["area"], sums["time"])
        return cls(summary.run.plan.arrivals, idle, mean, summary.level_over_time("content", mean))

    def _length(self) -> tuple[str, int]:
        return "cycles", self.cycles

    def _estimates(self) -> dict[str, Estimate]:
        return {"idle_probability": self.idle_probability, "mean_content": self.mean_content}

    def __reduce__(self) -> Recipe:
        return stored("MountainSimulation", vars(self))

    @classmethod
    def _from_stored(cls, data: dict[str, Any]) -> MountainSimulation:
        return cls(**data)
