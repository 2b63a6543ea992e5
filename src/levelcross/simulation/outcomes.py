"""What a simulation returns."""

from __future__ import annotations

import html
import math
from functools import cached_property
from typing import Any, ClassVar

from levelcross._types import Array
from levelcross.errors import UnsupportedError
from levelcross.simulation.bins import add_bins
from levelcross.simulation.census import count_jobs
from levelcross.simulation.estimate import Estimate, finite_or_none, logarithm
from levelcross.simulation.observed import Observed, ObservedCount
from levelcross.simulation.summary import Summary


class _Estimates:
    """A table of estimates."""

    _MEASURES: ClassVar[tuple[str, ...]]
    _LENGTH: ClassVar[str]

    def _estimates(self) -> dict[str, Estimate]:
        return {name: getattr(self, name) for name in self._MEASURES}

    @property
    def error(self) -> float:
        """The largest relative standard error of the scalar measures, leaving out events that were never seen."""
        estimates = self._estimates().values()
        return max((each.stderr / each.value for each in estimates if each.value > 0), default=math.inf)

    def to_dict(self) -> dict[str, Any]:
        """Each scalar measure's value, standard error and 95% interval as plain numbers, ready for JSON."""
        measures = {name: estimate.to_dict() for name, estimate in self._estimates().items()}
        return {**measures, "error": finite_or_none(self.error), self._LENGTH: getattr(self, self._LENGTH)}

    def _title(self) -> str:
        return f"Simulation of {getattr(self, self._LENGTH):,} {self._LENGTH}"

    def _rows(self) -> list[tuple[str, str, str, str]]:
        rows = [("measure", "value", "stderr", "95% interval")]
        for name, estimate in self._estimates().items():
            low, high = estimate.interval()
            rows.append((name, f"{estimate.value:.6g}", f"{estimate.stderr:.2g}", f"{low:.6g} to {high:.6g}"))
        return rows

    def __repr__(self) -> str:
        return "\n".join([self._title(), *("  {:<23}{:<13}{:<10}{}".format(*row) for row in self._rows())])

    def _repr_html_(self) -> str:
        rows = (
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for number, row in enumerate(self._rows())
            for tag in ["td" if number else "th"]
        )
        return f"<table><caption>{self._title()}</caption>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


class Simulation(_Estimates):
    """The measures of `SteadyState` as a simulation saw them: scalars as `Estimate`s, and the laws as observed.

    The mean and variance of a law are those of the run exactly. Its shape is kept in bins about 1% wide.

    Attributes:
        arrivals: The number of arrivals counted, after the warm-up.
        losses: How many of them were not admitted in full.
        loss_probability: The share of arrivals not admitted in full.
        log_loss_probability: Its natural logarithm.
        lost_work_fraction: The share of offered work turned away.
        idle_probability: The share of time at zero workload.
        arrival_rate: Arrivals per unit time.
        throughput: Arrivals admitted, at least in part, per unit time.
        mean_workload: The mean workload over time.
    """

    _LENGTH = "arrivals"
    _MEASURES = (
        "loss_probability",
        "lost_work_fraction",
        "idle_probability",
        "arrival_rate",
        "throughput",
        "mean_workload",
    )

    def __init__(self, summary: Summary) -> None:
        self._summary = summary
        self.arrivals = summary.run.arrivals
        self.losses = int(summary.total("losses"))
        self.loss_probability = summary.share("losses", "arrivals")
        self.log_loss_probability = logarithm(self.loss_probability)
        self.lost_work_fraction = summary.lost_work_fraction()
        self.idle_probability = summary.share("idle_time", "time")
        self.arrival_rate = summary.ratio("arrivals", "time")
        self.throughput = summary.ratio("admitted", "time")
        self.mean_workload = summary.mean(summary.sums["area"], "time")

    @property
    def mean_waiting_time(self) -> Estimate:
        """The mean wait of those admitted. Constant speed only."""
        return self._summary.mean(self._summary.sums["found_by_admitted"] / self._speed("waiting_time"), "admitted")

    @property
    def mean_sojourn_time(self) -> Estimate:
        """The mean time in the system of those admitted. Constant speed only."""
        return self._summary.mean(self._left / self._speed("sojourn_time"), "admitted")

    @property
    def mean_number_in_system(self) -> Estimate:
        """The mean number of jobs over time. Constant speed only."""
        return self._summary.mean(self._left / self._speed("mean_number_in_system"), "time")

    @cached_property
    def workload(self) -> Observed:
        """The law of the workload over time."""
        return self._summary.level_over_time("workload")

    @cached_property
    def workload_at_arrival(self) -> Observed:
        """The law of the workload that arrivals find."""
        admitted, _, refused = self._summary.tally.bins
        bins = admitted.copy()
        add_bins(bins, refused)
        return self._law("workload at arrival", bins, self._summary.mean(self._summary.sums["found"], "arrivals"))

    @cached_property
    def workload_after_arrival(self) -> Observed:
        """The law of the workload that those admitted leave."""
        return self._law(
            "workload after arrival", self._summary.tally.bins[1], self._summary.mean(self._left, "admitted")
        )

    @cached_property
    def waiting_time(self) -> Observed:
        """The law of the wait of those admitted, first come, first served. Constant speed only."""
        summary = self._summary
        limit = summary.run.dynamics.highest_limit
        return self._law(
            "waiting time", summary.tally.bins[0], self.mean_waiting_time, self._speed("waiting_time"), limit
        )

    @cached_property
    def sojourn_time(self) -> Observed:
        """The law of the time in the system of those admitted. Constant speed only."""
        return self._law(
            "sojourn time", self._summary.tally.bins[1], self.mean_sojourn_time, self._speed("sojourn_time")
        )

    @property
    def number_in_system(self) -> ObservedCount:
        """The law of the number of jobs over time. Constant speed only; the first use repeats the run."""
        return self._counts[0]

    @property
    def number_at_arrival(self) -> ObservedCount:
        """The law of the number of jobs that arrivals find. Constant speed only; the first use repeats the run."""
        return self._counts[1]

    def to_dict(self) -> dict[str, Any]:
        """Each scalar measure's value, standard error and 95% interval as plain numbers, ready for JSON."""
        return {**super().to_dict(), "log_loss_probability": self.log_loss_probability.to_dict(), "losses": self.losses}

    def _estimates(self) -> dict[str, Estimate]:
        queueing = ("mean_waiting_time", "mean_sojourn_time", "mean_number_in_system")
        constant = self._summary.run.dynamics.fall.constant is not None
        return {name: getattr(self, name) for name in self._MEASURES + (queueing if constant else ())}

    @cached_property
    def _counts(self) -> tuple[ObservedCount, ...]:
        weights = count_jobs(self._summary.run, self._speed("number_in_system"))
        names = ("number in system", "number at arrival")
        return tuple(ObservedCount(*pair, self.mean_number_in_system) for pair in zip(names, weights, strict=True))

    @property
    def _left(self) -> Array:
        return self._summary.sums["left_by_admitted"]

    def _speed(self, measure: str) -> float:
        speed = self._summary.run.dynamics.fall.constant
        if speed is None:
            raise UnsupportedError(
                f"{measure} needs a constant speed, and this one depends on the level; use workload_at_arrival or "
                "workload_after_arrival"
            )
        return speed

    def _law(self, name: str, bins: Any, mean: Estimate, speed: float = 1.0, limit: float = math.inf) -> Observed:
        count = bins["count"].sum()
        if not count:
            raise UnsupportedError(f"none of the {self.arrivals} arrivals was admitted, so they have no such law")
        masses = self._summary.run.grid.at_arrivals(bins, min(self._summary.tally.highest, limit))
        return Observed(name, masses.divided(speed), mean, (mean.value, bins["squares"].sum() / count / speed**2))


class MountainSimulation(_Estimates):
    """A mountain as a simulation saw it.

    Attributes:
        cycles: The number of on-periods counted, after the warm-up.
        idle_probability: The share of time at level zero.
        mean_content: The mean level over time.
        content: The law of the level over time.
    """

    _LENGTH = "cycles"
    _MEASURES = ("idle_probability", "mean_content")

    def __init__(self, summary: Summary) -> None:
        self.cycles = summary.run.arrivals
        self.idle_probability = summary.share("idle_time", "time")
        self.mean_content = summary.mean(summary.sums["area"], "time")
        self.content = summary.level_over_time("content")
