"""The number of jobs in a first-come, first-served system, from a second walk along the same seeded path."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from levelcross._core import simulate as core
from levelcross._types import Array
from levelcross.simulation.run import Run
from levelcross.simulation.walker import SuppliedWalker


def count_jobs(run: Run, speed: float) -> tuple[Array, Array]:
    """For 0, 1, 2, ... jobs: the time spent with that many, and the arrivals that found that many."""

    def visit(walker: SuppliedWalker, warm_up: int, sizes: NDArray[np.int64]) -> _Census:
        census = _Census(speed)
        for events in walker.events(warm_up):
            census.follow(events)
        census.over_time = census.at_arrival = np.zeros(1)
        for events in walker.events(int(sizes.sum())):
            census.follow(events)
        return census

    over_time = at_arrival = np.zeros(1)
    for census in run.each_lane(visit):
        over_time, at_arrival = _add(over_time, census.over_time), _add(at_arrival, census.at_arrival)
    return over_time, at_arrival


class _Census:
    def __init__(self, speed: float) -> None:
        self._speed = speed
        self._departures = np.empty(0)  # of the jobs present, counted from the last event
        self.over_time = self.at_arrival = np.zeros(1)

    def follow(self, events: Any) -> None:
        times = np.cumsum(events["gap"])
        admitted = events["outcome"] < core.Outcome.REFUSED
        present, entries = len(self._departures), times[admitted]
        departures = np.append(self._departures, entries + events["left"][admitted] / self._speed)
        departures = np.maximum.accumulate(departures)

        # A job that leaves as another arrives has gone, even if rounding says otherwise.
        slack = core.TIE * times
        entered = present + np.cumsum(admitted) - admitted
        found = np.maximum(entered - np.searchsorted(departures, times + slack, side="right"), 0)
        found[events["found"] == 0] = 0
        self.at_arrival = _add(self.at_arrival, np.bincount(found[events["outcome"] != core.Outcome.VACATION]))

        gone = int(np.searchsorted(departures, times[-1], side="right"))
        changes = np.concatenate([[0.0], entries, departures[:gone], times[-1:]])
        steps = np.repeat([present, 1, -1, 0], [1, len(entries), gone, 1])
        order = np.argsort(changes, kind="stable")
        stays = np.diff(changes[order])
        stays[stays <= core.TIE * changes[order][1:]] = 0
        self.over_time = _add(self.over_time, np.bincount(np.cumsum(steps[order])[:-1], stays))
        self._departures = departures[gone:] - times[-1]


def _add(first: Array, second: NDArray[Any]) -> Array:
    total = np.zeros(max(len(first), len(second)))
    total[: len(first)] += first
    total[: len(second)] += second
    return total
