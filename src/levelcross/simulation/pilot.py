"""The pilot: a first stretch of the path, which warms the system up, measures its memory and is thrown away."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from levelcross._core import simulate as core
from levelcross._types import Array
from levelcross.errors import ModelError, UnstableError
from levelcross.parts.arrivals import MarkovArrivals
from levelcross.simulation.bins import Bins
from levelcross.simulation.estimate import correlation_length
from levelcross.simulation.motion import Motion
from levelcross.simulation.terrain import Terrain
from levelcross.simulation.walker import Records, Sizes, SuppliedWalker, WalkState

#: A stretch is summed in this many batches: enough to show their correlation, and to be merged into longer ones.
BATCHES = 256
#: The length of the first stretch. Each further one is twice the last.
FIRST_STRETCH = 2**12
#: However short the run, the pilot may go on this long to find the steady state.
ALLOWANCE = 2**18
#: Of `BATCHES` batches, no more than this many in a row are correlated once the level has settled.
_MOST_CORRELATED = 8
#: The level is climbing if it rises through this many parts of a stretch, which by chance it does once in 40,000.
_CLIMBING_PARTS = 8
#: A variance below this share of the mean square is rounding.
_NO_VARIANCE = 1e-12
#: Erratic work is taken to keep servers busy for at most this many mean jobs. Beyond that the batches must show it.
_LONGEST_RESIDUAL = 16.0
#: Stands for the spectral gap of a chain that rounding has made reducible.
_LEAST_GAP = 1e-16


@dataclass(frozen=True)
class Pilot:
    """What the pilot has shown.

    Attributes:
        state: Where it ended.
        found: The mean level that arrivals found toward its end.
        memory: The number of arrivals that are as informative as one independent one.
        settled: Whether it was many times longer than that.
        climbing: Whether the level rose all the way through.
        marks: The candidates for atoms.
        stay: About the number of arrivals that come while a job waits.
    """

    state: WalkState
    found: float
    memory: float
    settled: bool
    climbing: bool
    marks: Array
    stay: float = 0.0


def fly_pilot(motion: Motion, terrain: Terrain, rng: np.random.Generator, arrivals: int) -> Pilot:
    """Walks ever longer stretches, until one is much longer than the level's memory or the next outgrows the run."""
    walker = SuppliedWalker(motion, terrain, WalkState.at(motion, _first_level(motion, terrain)))
    walker.draw_from(rng, rng)
    # Until every server has been busy, arrivals find zeros, which look settled.
    shortest = motion.servers * BATCHES / _MOST_CORRELATED
    length = FIRST_STRETCH
    while True:
        batches = walker.run(even_parts(length, BATCHES))
        memory, settled = memory_of(batches)
        settled = settled and length >= shortest
        if settled or 2 * length > max(arrivals, ALLOWANCE):
            break
        length *= 2
    means = batches["found"].reshape(_CLIMBING_PARTS, -1).sum(axis=1) / (length / _CLIMBING_PARTS)
    climbing = not settled and bool((np.diff(means) > 0).all())
    admitted_work = batches["left_by_admitted"].sum() - batches["found_by_admitted"].sum()
    stay = float(motion.servers * batches["found"].sum() / admitted_work) if admitted_work > 0 else 0.0
    state = walker.state
    return Pilot(state, float(means[-1]), memory, settled, climbing, _find_marks(motion, walker), stay)


def memory_of(batches: Records) -> tuple[float, bool]:
    """The correlation time, in arrivals, of the level that they find; and whether the batches span many of those.

    The variance of a long mean is the variance of one value times the correlation time, over the count.
    """
    count = batches["arrivals"].sum()
    means = batches["found"] / batches["arrivals"]
    length = correlation_length(means)
    mean_square = batches["found_squares"].sum() / count
    variance = mean_square - (batches["found"].sum() / count) ** 2
    settled = length <= _MOST_CORRELATED
    # A level that does not vary has no memory, unless it is creeping along.
    shrinkage = 0.0 if settled else 1.0
    if variance > _NO_VARIANCE * mean_square:
        shrinkage = min(means.var() / variance, 1.0)
    return max(float(length * shrinkage * count / len(batches)), 1.0), settled


def hidden_memory(motion: Motion) -> float:
    """The memory, in arrivals, of what the levels found may not show: hidden chains, and the other servers."""
    memories = [1.0]
    if isinstance(motion.arrivals, MarkovArrivals):
        memories.append(_relaxation_time(np.linalg.solve(-motion.arrivals.silent, motion.arrivals.arriving)))
    if motion.markov_work is not None:
        memories.append(_relaxation_time(motion.markov_work.transitions))
    if motion.servers > 1:
        # About one job arrives for each server in a mean service, and the busy ones stay so for a residual service.
        mean = motion.work.mean()
        residual = motion.work.moment(2) / (2 * mean**2) if 0 < mean < math.inf else 1.0
        memories.append(motion.servers * min(max(residual, 1.0), _LONGEST_RESIDUAL))
    return max(memories)


def even_parts(total: int, parts: int) -> Sizes:
    return np.diff(total * np.arange(parts + 1, dtype=np.int64) // parts)


def _relaxation_time(steps: Array) -> float:
    gaps = np.sort(1 - np.linalg.eigvals(steps).real)
    return 1 / max(float(gaps[1]), _LEAST_GAP) if len(gaps) > 1 else 1.0


def _first_level(motion: Motion, terrain: Terrain) -> float:
    """Zero, unless a path from there would be stuck."""
    curves = terrain.curves
    can_empty = np.isfinite(curves.fall.clock.integral(0.0))
    if motion.capacity == 1 and not can_empty:
        raise UnstableError(
            "speed vanishes at level 0, so a job on its own never ends, and capacity=1 lets no other in; "
            "give a speed that is positive at 0, or a larger capacity"
        )
    if curves.rise is None or np.isfinite(curves.rise.clock.integral(0.0)):
        return 0.0
    if can_empty:
        raise ModelError("rise vanishes at level 0, so an empty mountain stays empty; make it positive there")
    return motion.typical_level


def _find_marks(motion: Motion, walker: SuppliedWalker) -> Array:
    events = next(walker.events(FIRST_STRETCH), np.empty(0, core.EVENT))
    seen = np.append(events["found"], events["left"][events["outcome"] < core.Outcome.REFUSED])
    expected = [size for size in (motion.highest_limit, motion.work.constant) if size and size < math.inf]
    return Bins(motion.typical_level).marks(seen, expected)
