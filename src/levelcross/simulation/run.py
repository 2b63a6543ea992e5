"""A run: a pilot that warms the system up and measures its memory, then independent lanes on as many threads.

The seed and the run's length fix the lanes, and their results are added in order, so threads change nothing.
"""

from __future__ import annotations

import math
import os
import pickle
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from levelcross._core import simulate as core
from levelcross._types import Array, Seed
from levelcross.errors import ModelError
from levelcross.parts import checks
from levelcross.parts.arrivals import MarkovArrivals
from levelcross.simulation import draws
from levelcross.simulation.bins import Bins, add_bins
from levelcross.simulation.estimate import correlation_length
from levelcross.simulation.motion import Motion, Terrain
from levelcross.simulation.walker import Records, SuppliedWalker

T = TypeVar("T")

_BATCHES = 256
_MOST_LANES = 64
_FIRST_PILOT = 2**12
#: However short the run, the pilot may go on this long to find the steady state.
_PILOT_ALLOWANCE = 2**18
#: Of `_BATCHES` batches, no more than this many in a row are correlated once the level has settled.
_SETTLED = 8


@dataclass(frozen=True)
class Pilot:
    """What a first stretch of the path, which is then thrown away, has shown.

    Attributes:
        level: Where it ended.
        memory: The number of arrivals that are as informative as one independent one.
        settled: Whether it was many times longer than that.
        climbing: Whether the level rose all the way through.
        marks: The candidates for atoms.
    """

    level: float
    memory: float
    settled: bool
    climbing: bool
    marks: Array


@dataclass
class Tally:
    """All that is kept of a run, in memory that does not depend on its length."""

    batches: Any
    bins: Any
    ends: Any
    highest: float

    def add(self, other: Tally) -> None:
        self.batches = np.concatenate([self.batches, other.batches], dtype=core.SUMS)
        add_bins(self.bins, other.bins)
        self.ends.view(np.float64)[:] += other.ends.view(np.float64)
        self.highest = max(self.highest, other.highest)


class Run:
    """The plan of a seeded run, which can be walked again to gather something more."""

    def __init__(self, dynamics: Motion, arrivals: int, seed: Seed, threads: int | None) -> None:
        self.dynamics, self.arrivals = dynamics, arrivals
        self.grid = Bins(dynamics.typical_level)
        self._entropy = draws.entropy_of(seed)
        self._threads = available_cores() if threads is None else whole_number(threads, "threads")
        self.phase_memory = (
            draws.markov_memory(dynamics.arrivals) if isinstance(dynamics.arrivals, MarkovArrivals) else 1.0
        )
        self.pilot = self._fly_pilot()

        memory = max(self.pilot.memory, self.phase_memory)
        # Each lane costs a warm-up and a set of bins, so their number grows more slowly than the run.
        room = min(math.sqrt(arrivals / 2**15), arrivals / (128 * memory)) if self.pilot.settled else 1
        self._lanes = 2 ** int(math.log2(min(max(room, 1), _MOST_LANES)))
        self._warm_up = int(min(max(8 * memory, 256, arrivals / self._lanes / 128), max(arrivals, _PILOT_ALLOWANCE)))

    @cached_property
    def terrain(self) -> Terrain:
        return Terrain(self.dynamics)

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle  # for the user's functions

        state = {name: value for name, value in vars(self).items() if name != "terrain"}
        return {**state, "dynamics": cloudpickle.dumps(self.dynamics)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, dynamics=pickle.loads(state["dynamics"]))

    def tally(self) -> Tally:
        """Walks the lanes and adds up what they saw."""
        lanes = self.each_lane(self._tally_lane)
        total = next(lanes)
        for lane in lanes:
            total.add(lane)
        return total

    def each_lane(self, visit: Callable[[SuppliedWalker, int, NDArray[np.int64]], T]) -> Iterator[T]:
        """Calls `visit(walker, warm_up, batch_sizes)` for every lane, and gives the results in order."""
        sizes = np.split(_even_parts(self.arrivals, min(_BATCHES, self.arrivals)), self._lanes)
        terrain, cancelled = self.terrain, threading.Event()

        def lane(number: int) -> T:
            rng = draws.stream(self._entropy, 1, number)
            walker = SuppliedWalker(self.dynamics, terrain, rng, self.pilot.level, cancelled=cancelled)
            return visit(walker, self._warm_up, sizes[number])

        # A user's policy holds the GIL, and may not be safe to share.
        threads = 1 if self.dynamics.policy is not None else min(self._threads, self._lanes)
        if threads == 1:
            yield from map(lane, range(self._lanes))
            return
        with ThreadPoolExecutor(threads, thread_name_prefix="levelcross") as pool:
            try:
                started: deque[Future[T]] = deque()
                for number in range(self._lanes):
                    started.append(pool.submit(lane, number))
                    if len(started) > 2 * threads:
                        yield _wait(started.popleft())
                while started:
                    yield _wait(started.popleft())
            finally:
                cancelled.set()

    def _tally_lane(self, walker: SuppliedWalker, warm_up: int, sizes: NDArray[np.int64]) -> Tally:
        _run(walker, np.array([warm_up], dtype=np.int64))
        walker.core.forget()
        walker.core.bins["mark"] = self.pilot.marks
        return Tally(_run(walker, sizes), walker.core.bins, walker.core.ends, walker.core.highest)

    def _fly_pilot(self) -> Pilot:
        """Walks ever longer stretches, until one is much longer than the level's memory."""
        walker = SuppliedWalker(self.dynamics, self.terrain, draws.stream(self._entropy, 0), self._start())
        length = _FIRST_PILOT
        while True:
            walker.core.forget()
            batches = _run(walker, _even_parts(length, _BATCHES))
            memory, settled = memory_of(batches, walker.core.bins)
            if settled or 2 * length > max(self.arrivals, _PILOT_ALLOWANCE):
                break
            length *= 2
        means = batches["found"].reshape(8, -1).sum(axis=1)
        climbing = not settled and bool((np.diff(means) > 0).all())
        level = walker.core.level
        return Pilot(level, memory, settled, climbing, self._find_marks(walker))

    def _start(self) -> float:
        curves = self.terrain.curves
        if curves.rise is None or np.isfinite(curves.rise.clock.integral(0.0)):
            return 0.0
        if np.isfinite(curves.fall.clock.integral(0.0)):
            raise ModelError("rise vanishes at level 0, so an empty mountain stays empty; make it positive there")
        return self.dynamics.typical_level

    def _find_marks(self, walker: SuppliedWalker) -> Array:
        events: Any = next(walker.events(_FIRST_PILOT), np.empty(0, core.EVENT))
        seen = np.append(events["found"], events["left"][events["outcome"] < core.Outcome.REFUSED])
        limit, work = self.dynamics.highest_limit, self.dynamics.work.constant
        return self.grid.marks(seen, [size for size in (limit, work) if size and size < math.inf])


def memory_of(batches: Any, bins: Any) -> tuple[float, bool]:
    """The correlation time, in arrivals, of the level that they find; and whether the batches span many of those."""
    count = batches["arrivals"].sum()
    means = batches["found"] / batches["arrivals"]
    length = correlation_length(means)
    mean_square = bins["squares"][::2].sum() / count
    variance = mean_square - (batches["found"].sum() / count) ** 2
    shrinkage = min(means.var() / variance, 1.0) if variance > 1e-12 * mean_square else float(length > _SETTLED)
    return max(float(length * shrinkage * count / len(batches)), 1.0), length <= _SETTLED


def whole_number(value: Any, name: str) -> int:
    """`value` as a positive integer. A float such as 1e6 will do."""
    if not checks.is_number(value) or not 1 <= value < 2**53 or value % 1:
        raise ModelError(f"{name} is {value!r}; give a whole number of at least 1")
    return int(value)


def _run(walker: SuppliedWalker, sizes: NDArray[np.int64]) -> Any:
    batches: Records = walker.run(sizes)
    if walker.status == core.Status.NO_ARRIVALS:
        raise ModelError(
            "arrivals has rate 0 when the system is empty, so they stop for good; give a rate that is positive at 0"
        )
    return batches


def _even_parts(total: int, parts: int) -> NDArray[np.int64]:
    return np.diff(total * np.arange(parts + 1, dtype=np.int64) // parts)


def _wait(future: Future[T]) -> T:
    # In short waits, since Ctrl-C cannot break an unlimited one on Windows.
    done = threading.Event()
    future.add_done_callback(lambda _: done.set())
    while not done.wait(0.1):
        pass
    return future.result()


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
