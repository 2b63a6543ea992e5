"""A second walk along the same seeded path, which follows each job from its arrival to its departure."""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from levelcross._core import simulate as core
from levelcross._types import Array
from levelcross.simulation.bins import Bins, add_bins
from levelcross.simulation.jobs.job_times import waits_and_sojourns
from levelcross.simulation.run import Run
from levelcross.simulation.walker import Records

_SUMS = np.dtype([(name, np.float64) for name in ("arrivals", "admitted", "prompt", "time", "waits", "sojourns")])


class _TimedBlock(NamedTuple):
    """Events with their times. `first` is the number of the first arrival, or `None` if they are not counted."""

    events: Records
    first: int | None
    waits: Array
    sojourns: Array


class Census:
    """What following the jobs has shown. Only a speed that depends on the level needs the last four, and fills them.

    Attributes:
        over_time: For 0, 1, 2, ... jobs in the whole system, the time spent with that many.
        at_arrival: The arrivals that found that many.
        batches: Sums over the batches of the run. `prompt` counts those admitted that waited at most `prompt_wait`.
        grid: The bins for times.
        durations: The waits and the sojourn times of those admitted, in those bins.
        longest: The longest sojourn time.
    """

    def __init__(self, run: Run, prompt_wait: float) -> None:
        self._run = run
        self._prompt_wait = prompt_wait
        self._departures = np.empty(0)  # of the jobs present, counted from the last event
        self.over_time = np.zeros(1)
        self.at_arrival = np.zeros(1)
        self.batches = np.zeros(len(run.batch_sizes), _SUMS)
        level = run.motion.typical_level
        self.grid = Bins(level / run.motion.fall.at(min(level, run.motion.ceiling or level)))
        self.durations = np.zeros((2, core.BINS), core.BIN)
        self.longest = 0.0

    @classmethod
    def of(cls, run: Run, prompt_wait: float = 0.0) -> Census:
        def read(blocks: Iterator[tuple[Records, int | None]], beyond: Iterator[Records]) -> Census:
            census = cls(run, prompt_wait)
            for block in _timed(run, blocks, beyond):
                census._count_jobs(block)
                if block.first is not None and run.motion.fall.constant is None:
                    census._sum_times(block, block.first)
            return census

        total = cls(run, prompt_wait)
        for lane in run.each_lane(read):
            total._add(lane)
        return total

    def _add(self, other: Census) -> None:
        self.over_time = _padded_sum(self.over_time, other.over_time)
        self.at_arrival = _padded_sum(self.at_arrival, other.at_arrival)
        self.batches.view(np.float64)[:] += other.batches.view(np.float64)
        add_bins(self.durations, other.durations)
        self.longest = max(self.longest, other.longest)

    def _count_jobs(self, block: _TimedBlock) -> None:
        events = block.events
        times = np.cumsum(events["gap"])
        admitted = events["outcome"] < core.Outcome.REFUSED
        entries = times[admitted]
        present = len(self._departures)
        departures = np.sort(np.append(self._departures, entries + block.sojourns[admitted]), kind="stable")
        gone = int(np.searchsorted(departures, times[-1], side="right"))
        self._departures = departures[gone:] - times[-1]
        if block.first is None:
            return

        # A job that leaves as another arrives has gone, even if rounding says otherwise. One without work may leave
        # as it arrives, but not before.
        entered = present + np.cumsum(admitted) - admitted
        left = np.searchsorted(departures, times + core.TIE * times, side="right")
        found = np.maximum(entered - left + _leaving_at_once(times, admitted & (block.sojourns == 0)), 0)
        if self._run.motion.servers == 1:
            found[events["found"] == 0] = 0
        self.at_arrival = _padded_sum(self.at_arrival, np.bincount(found[events["outcome"] != core.Outcome.VACATION]))

        changes = np.concatenate([[0.0], entries, departures[:gone], times[-1:]])
        steps = np.repeat([present, 1, -1, 0], [1, len(entries), gone, 1])
        order = np.argsort(changes, kind="stable")
        stays = np.diff(changes[order])
        stays[stays <= core.TIE * changes[order][1:]] = 0
        self.over_time = _padded_sum(self.over_time, np.bincount(np.cumsum(steps[order])[:-1], stays))

    def _sum_times(self, block: _TimedBlock, first: int) -> None:
        outcomes = block.events["outcome"]
        arrives = outcomes != core.Outcome.VACATION
        admitted = outcomes < core.Outcome.REFUSED
        # A vacation goes with the arrival that follows it.
        numbers = first + np.cumsum(arrives) - arrives
        batch = np.searchsorted(np.cumsum(self._run.batch_sizes), numbers, side="right")
        terms: dict[str, NDArray[Any]] = {
            "arrivals": arrives,
            "admitted": admitted,
            "prompt": admitted & (block.waits <= self._prompt_wait * (1 + core.TIE)),
            "time": block.events["gap"],
            "waits": np.where(admitted, block.waits, 0.0),
            "sojourns": np.where(admitted, block.sojourns, 0.0),
        }
        for name, values in terms.items():
            self.batches[name] += np.bincount(batch, values, len(self.batches))
        for table, values in zip(self.durations, (block.waits, block.sojourns), strict=True):
            core.count_levels(table, self.grid.origin, values[admitted])
        self.longest = max(self.longest, float(terms["sojourns"].max()))


def _timed(run: Run, blocks: Iterator[tuple[Records, int | None]], beyond: Iterator[Records]) -> Iterator[_TimedBlock]:
    """The blocks with their times, for which it may look ahead at the blocks that follow."""
    ahead: deque[tuple[Records, int | None]] = deque()
    extra: list[Records] = []

    def look_further() -> bool:
        if (block := next(blocks, None)) is not None:
            ahead.append(block)
            return True
        count = len(extra)
        extra.extend(itertools.islice(beyond, count + 1))
        return len(extra) > count

    while (block := ahead.popleft() if ahead else next(blocks, None)) is not None:
        events, first = block
        while True:
            later = np.concatenate([events[:0], *(each for each, _ in ahead), *extra], dtype=core.EVENT)
            waits, sojourns = waits_and_sojourns(events, later, run.motion.fall.constant, run.terrain)
            if sojourns.max() < math.inf or not look_further():
                break
        yield _TimedBlock(events, first, waits, sojourns)


def _leaving_at_once(times: Array, fleeting: NDArray[np.bool_]) -> NDArray[np.intp]:
    """For each event, the jobs of no duration that come with it or after it, at the same time."""
    before = np.append(0, np.cumsum(fleeting))
    return np.asarray(before[np.searchsorted(times, times + core.TIE * times, side="right")] - before[:-1])


def _padded_sum(first: Array, second: NDArray[Any]) -> Array:
    total = np.zeros(max(len(first), len(second)))
    total[: len(first)] += first
    total[: len(second)] += second
    return total
