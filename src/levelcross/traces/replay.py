"""Recorded jobs run through a queue, by the simulator's compiled walk."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from levelcross._core import simulate as core
from levelcross._types import Array, RateLike, Seed
from levelcross.parts.laws.builtin import Empirical
from levelcross.parts.policy import Policy
from levelcross.parts.system import make_system
from levelcross.simulation import draws
from levelcross.simulation.motion import Flow, Motion, Terrain
from levelcross.simulation.walker import SuppliedWalker

_MEASURES = "jobs losses loss_probability lost_work_fraction idle_probability throughput mean_workload max_workload"


@dataclass(frozen=True, eq=False, repr=False)
class Replay:
    """What happened to the jobs of a trace. Arrays have an entry for each job, in the order of `trace.times`.

    Averages over time run from the first arrival to the last, and are 0 if those coincide.

    Attributes:
        times: When each job arrived.
        work: The work that it brought.
        workload_at_arrival: The workload that it found.
        admitted_work: The part of its work that was let in.
        admitted: Whether it was let in, at least in part.
        lost: Whether it was not let in whole.
        idle_probability: The share of time at zero workload.
        mean_workload: The workload averaged over time.
        max_workload: The highest workload reached.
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
    _order: NDArray[np.intp] | None = field(default=None)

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
        return float((self.work[self.lost] - self.admitted_work[self.lost]).sum() / (self.work.sum() or 1))

    @property
    def throughput(self) -> float:
        """Jobs admitted, at least in part, per unit of time."""
        duration = float(self.times[-1] - self.times[0])
        return float(self.admitted.mean()) * (self.jobs - 1) / duration if duration else 0.0

    def to_dict(self) -> dict[str, float]:
        """The scalar measures as plain numbers, ready for JSON."""
        return {name: getattr(self, name) for name in _MEASURES.split()}

    def to_frame(self) -> Any:
        """A DataFrame with a row for each job, indexed by its position in the source: `sort_index` restores that."""
        import pandas as pd

        names = ["work", "workload_at_arrival", "admitted_work", "admitted", "lost"]
        columns = {"time": self.times} | {name: getattr(self, name) for name in names}
        return pd.DataFrame(columns, index=self._order).rename_axis("job")

    def __repr__(self) -> str:
        return (
            f"Replay(jobs={self.jobs}, losses={self.losses}, loss_probability={self.loss_probability:.6g}, "
            f"lost_work_fraction={self.lost_work_fraction:.6g})"
        )


def replay_jobs(
    times: Array, work: Array, order: NDArray[np.intp] | None, policy: Policy, speed: RateLike, seed: Seed
) -> Replay:
    """Run jobs, sorted by time, from an empty queue."""
    # The walk asks of the law of work only a typical size and the largest.
    sizes = Empirical([work.mean(), work.max()], [len(work), 1]) if work.any() else 1.0
    dynamics = Motion.of_queue(make_system(1.0, sizes, policy, speed, None))
    terrain = Terrain(dynamics)
    jobs = _recorded(np.diff(times, prepend=times[0])), _recorded(work)
    walker = SuppliedWalker(dynamics, terrain, draws.stream(draws.entropy_of(seed), 0), jobs=jobs)

    found, entered = np.empty(len(times)), np.empty(len(times))
    admitted, lost = np.empty(len(times), bool), np.empty(len(times), bool)
    start, level, idle_time, area = 0, 0.0, 0.0, 0.0
    for events in walker.events(len(times)):
        block = slice(start, start + len(events))
        found[block], left = events["found"], events["left"]
        admitted[block], lost[block] = (
            events["outcome"] != core.Outcome.REFUSED,
            events["outcome"] != core.Outcome.WHOLE,
        )
        entered[block] = np.where(lost[block], np.minimum(left - found[block], work[block]), work[block])
        idle, swept = _between_arrivals(terrain.curves.fall, np.append(level, left[:-1]), found[block], events["gap"])
        idle_time, area = idle_time + idle, area + swept
        start, level = block.stop, left[-1]
    duration = float(times[-1] - times[0])
    idle, mean = (min(idle_time / duration, 1.0), area / duration) if duration else (0.0, 0.0)
    return Replay(times, work, found, entered, admitted, lost, idle, mean, walker.core.highest, order)


def _between_arrivals(fall: Flow, starts: Array, ends: Array, gaps: Array) -> tuple[float, float]:
    """The time at zero, and the area under the path, over gaps in which the workload falls from `starts` to `ends`."""
    drained = (ends == 0) & (starts > 0)
    draining = np.minimum(fall.clock.integral(starts[drained]) - fall.clock.integral(0.0), gaps[drained])
    area = fall.area.integral(starts[starts > 0]) - fall.area.integral(ends[starts > 0])
    return float(gaps[ends == 0].sum() - draining.sum()), float(area.sum())


def _recorded(values: Array) -> draws.Source:
    """A source of draws that hands out the recorded values in order."""
    position = 0

    def draw(count: int) -> tuple[Array, float]:
        nonlocal position
        position += count
        return values[position - count : position], 1.0

    return draw
