"""A run: after the pilot, independent lanes on as many threads.

The seed and the run's length fix the lanes, and their results are added in order, so threads change nothing.
"""

from __future__ import annotations

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from levelcross._core import simulate as core
from levelcross._types import Seed
from levelcross.errors import ModelError
from levelcross.parts import checks
from levelcross.simulation import draws
from levelcross.simulation.bins import Bins, Histograms
from levelcross.simulation.motion import Motion
from levelcross.simulation.pilot import ALLOWANCE, BATCHES, Pilot, even_parts, fly_pilot, hidden_memory
from levelcross.simulation.terrain import Terrain
from levelcross.simulation.walker import Records, Sizes, SuppliedWalker

T = TypeVar("T")

#: Each lane costs a warm-up and a set of bins, so their number grows only as the square root of the run.
_MOST_LANES = 64
_ARRIVALS_PER_SQUARED_LANE = 2**15
#: A lane is at least this many times as long as the memory, and as the warm-up that a short memory gets.
_LANE_LENGTHS = 128
#: A warm-up is at least this many memories, which leave exp(-16) of its start, and at least this many arrivals.
_WARM_UP_MEMORIES = 8
_SHORTEST_WARM_UP = 256
#: The jobs present at its start must have left, or they would be missing from the counts. A system that is always
#: nearly full has a short memory and long stays.
_WARM_UP_STAYS = 2
#: The first key of each generator. Sample paths have 2.
_PILOT, _JOBS, _CHOICES, _WARM_UP = 0, 1, 3, 4
#: Seconds. Ctrl-C cannot break an unlimited wait on Windows.
_POLL = 0.1


class Plan(NamedTuple):
    """How a run is laid out. With the pilot's end, it fixes every path.

    Attributes:
        arrivals: The number counted.
        entropy: What every generator is derived from.
        streams: The number of independent streams of jobs, among which the counted arrivals are shared evenly.
        lead_in: The jobs at the start of each stream that are not counted.
        lanes: The number of independent paths. Each takes an equal number of streams, one after another.
        warm_up: The uncounted jobs, from a stream of their own, that each lane takes first.
        same_jobs: Whether the jobs counted depend only on the seed, `arrivals` and the laws of gaps and work.
    """

    arrivals: int
    entropy: list[int]
    streams: int
    lead_in: int
    lanes: int
    warm_up: int
    same_jobs: bool


@dataclass
class Tally:
    """All that is kept of a walk, in memory that does not depend on its length."""

    batches: Records
    highest: float
    histograms: Histograms | None

    def add(self, later: Tally) -> None:
        self.batches = np.concatenate([self.batches, later.batches], dtype=core.SUMS)
        self.highest = max(self.highest, later.highest)
        if self.histograms is not None and later.histograms is not None:
            self.histograms.add(later.histograms)


class Run:
    """A seeded run, which can be walked again to gather something more."""

    def __init__(self, motion: Motion, plan: Plan, pilot: Pilot, threads: int | None) -> None:
        self.motion = motion
        self.plan = plan
        self.pilot = pilot
        self.threads = threads
        self.grid = Bins(motion.typical_level)
        self.batch_sizes = even_parts(plan.arrivals, min(BATCHES, plan.arrivals))

    @classmethod
    def planned(cls, motion: Motion, arrivals: int, seed: Seed, threads: int | None, *, same_jobs: bool) -> Run:
        """Flies the pilot, and lays the run out by what that shows."""
        entropy = draws.entropy_of(seed)
        threads = None if threads is None else whole_number(threads, "threads")
        terrain = Terrain(motion)
        pilot = fly_pilot(motion, terrain, draws.stream(entropy, _PILOT), arrivals)

        memory = max(pilot.memory, hidden_memory(motion))
        most_lanes = _power_of_two(min(math.sqrt(arrivals / _ARRIVALS_PER_SQUARED_LANE), _MOST_LANES))
        lanes = _power_of_two(min(most_lanes, arrivals / (_LANE_LENGTHS * memory))) if pilot.settled else 1
        streams = most_lanes if same_jobs else lanes
        short = max(_SHORTEST_WARM_UP, arrivals // streams // _LANE_LENGTHS)
        wanted = max(_WARM_UP_MEMORIES * memory, _WARM_UP_STAYS * pilot.stay, short)
        needed = int(min(wanted, max(arrivals, ALLOWANCE)))
        lead_in = short if same_jobs else needed

        run = cls(motion, Plan(arrivals, entropy, streams, lead_in, lanes, needed - lead_in, same_jobs), pilot, threads)
        run.terrain = terrain
        return run

    @cached_property
    def terrain(self) -> Terrain:
        return Terrain(self.motion)

    def tally(self, *, histograms: bool, prompt_wait: float = 0.0) -> Tally:
        """Walks the lanes and adds up what they saw."""
        # The straight walk takes several lanes at once, but not so many that a thread is left without any.
        lanes = self.plan.lanes
        width = min(core.LANES, math.ceil(lanes / self._usable_threads())) if self.motion.is_straight else 1

        def walk(first: int, cancelled: threading.Event) -> list[Tally]:
            return self._tally_lanes(range(first, min(first + width, lanes)), histograms, prompt_wait, cancelled)

        tallies = (tally for group in self._in_threads(walk, range(0, lanes, width)) for tally in group)
        total = next(tallies)
        for tally in tallies:
            total.add(tally)
        return total

    def each_lane(self, read: Callable[[Iterator[tuple[Records, int | None]], Iterator[Records]], T]) -> Iterator[T]:
        """Calls `read(blocks, beyond)` on the events of every lane, and gives the results in order.

        Each block comes with the number, in the whole run, of its first counted arrival; or with `None` if it is not
        counted. `beyond` has the blocks that would follow the last.
        """

        def walk(lane: int, cancelled: threading.Event) -> T:
            walker = self._walker(0.0, cancelled)
            return read(self._lane_events(lane, walker), walker.events(max(self.plan.arrivals, ALLOWANCE)))

        return self._in_threads(walk, range(self.plan.lanes))

    def _tally_lanes(
        self, lanes: range, histograms: bool, prompt_wait: float, cancelled: threading.Event
    ) -> list[Tally]:
        walkers = [self._walker(prompt_wait, cancelled) for _ in lanes]
        if self.plan.warm_up:
            for lane, walker in zip(lanes, walkers, strict=True):
                self._supply_warm_up(walker, lane)
            _pass_over(walkers, self.plan.warm_up)
        first, *later = zip(*map(self._streams_of, lanes), strict=True)
        totals = self._tally_streams(walkers, first, histograms)
        for streams in later:
            for total, tally in zip(totals, self._tally_streams(walkers, streams, histograms), strict=True):
                total.add(tally)
        return totals

    def _tally_streams(self, walkers: list[SuppliedWalker], streams: Sequence[int], histograms: bool) -> list[Tally]:
        for walker, stream in zip(walkers, streams, strict=True):
            self._supply_stream(walker, stream)
        _pass_over(walkers, self.plan.lead_in)
        starts = [walker.core.level for walker in walkers]
        if histograms:
            for walker in walkers:
                walker.core.start_bins(self.grid.origin, self.pilot.marks)
        sums = SuppliedWalker.run_together(walkers, [self._batch_sizes_of(stream) for stream in streams])
        return [
            Tally(batches, walker.core.highest, self._take_histograms(walker, start) if histograms else None)
            for walker, batches, start in zip(walkers, sums, starts, strict=True)
        ]

    def _take_histograms(self, walker: SuppliedWalker, start: float) -> Histograms:
        walker.core.stop_bins()
        histograms = Histograms(walker.core.bins, walker.core.ends)
        if self.motion.is_straight:
            histograms.ends_from_levels(self.motion.straight_speed)
            histograms.add_stretch(self.grid, start, walker.core.level, self.motion.straight_speed)
        return histograms

    def _lane_events(self, lane: int, walker: SuppliedWalker) -> Iterator[tuple[Records, int | None]]:
        if self.plan.warm_up:
            self._supply_warm_up(walker, lane)
            yield from ((events, None) for events in walker.events(self.plan.warm_up))
        for stream in self._streams_of(lane):
            self._supply_stream(walker, stream)
            yield from ((events, None) for events in walker.events(self.plan.lead_in))
            number = self.plan.arrivals * stream // self.plan.streams
            for events in walker.events(int(self._batch_sizes_of(stream).sum())):
                yield events, number
                number += int(np.count_nonzero(events["outcome"] != core.Outcome.VACATION))

    def _walker(self, prompt_wait: float, cancelled: threading.Event) -> SuppliedWalker:
        return SuppliedWalker(self.motion, self.terrain, self.pilot.state, prompt_wait=prompt_wait, cancelled=cancelled)

    def _streams_of(self, lane: int) -> range:
        each = self.plan.streams // self.plan.lanes
        return range(lane * each, (lane + 1) * each)

    def _batch_sizes_of(self, stream: int) -> Sizes:
        return self.batch_sizes.reshape(self.plan.streams, -1)[stream]

    def _supply_warm_up(self, walker: SuppliedWalker, lane: int) -> None:
        rng = draws.stream(self.plan.entropy, _WARM_UP, lane)
        walker.draw_from(rng, rng)

    def _supply_stream(self, walker: SuppliedWalker, stream: int) -> None:
        jobs = draws.stream(self.plan.entropy, _JOBS, stream)
        walker.draw_from(jobs, draws.stream(self.plan.entropy, _CHOICES, stream) if self.plan.same_jobs else jobs)

    def _usable_threads(self) -> int:
        if self.motion.policy is not None:  # a user's policy holds the GIL, and may not be safe to share
            return 1
        return self.threads or available_cores()

    def _in_threads(self, task: Callable[[int, threading.Event], T], numbers: range) -> Iterator[T]:
        """The results of `task(number, cancelled)` in order. Few are begun ahead, so that few wait in memory."""
        self.terrain.reach(self.pilot.state.level)
        cancelled = threading.Event()
        threads = min(self._usable_threads(), len(numbers))
        if threads == 1:
            yield from (task(number, cancelled) for number in numbers)
            return
        with ThreadPoolExecutor(threads, thread_name_prefix="levelcross") as pool:
            try:
                started: deque[Future[T]] = deque()
                for number in numbers:
                    started.append(pool.submit(task, number, cancelled))
                    if len(started) > 2 * threads:
                        yield _wait(started.popleft())
                while started:
                    yield _wait(started.popleft())
            finally:
                cancelled.set()


def whole_number(value: Any, name: str) -> int:
    """`value` as a positive integer that a float holds exactly. A float such as 1e6 will do."""
    number = checks.whole(value, name)
    if number >= 2**53:
        raise ModelError(f"{name} is {value!r}; give a whole number below 2**53")
    return number


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _pass_over(walkers: list[SuppliedWalker], arrivals: int) -> None:
    SuppliedWalker.run_together(walkers, [np.array([arrivals], dtype=np.int64)] * len(walkers))


def _power_of_two(most: float) -> int:
    """The highest power of two that is at most `most`, or 1."""
    return int(2 ** int(math.log2(max(most, 1))))


def _wait(future: Future[T]) -> T:
    done = threading.Event()
    future.add_done_callback(lambda _: done.set())
    while not done.wait(_POLL):
        pass
    return future.result()
