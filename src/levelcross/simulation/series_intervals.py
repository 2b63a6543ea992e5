"""Intervals from one recorded series, which may hold bursts and slow swings and cannot be made longer."""

from __future__ import annotations

import math

import numpy as np

from levelcross._types import Array
from levelcross.simulation import estimate as estimates
from levelcross.simulation.estimate import Estimate

#: The correlation is measured on this many short batches.
_SHORT_BATCHES = 256
#: The numbers of long batches. With fewer than 4 the interval would say next to nothing.
_BATCH_COUNTS = (32, 16, 8, 4)
#: A long batch should be this many times the correlation's length, which leaves a tenth or less of its variance
#: to its neighbours.
_LENGTHS_PER_BATCH = 5


def interval(
    parts: Array, wholes: Array, level: float = 0.95, *, share: bool, chances: float | None = None
) -> tuple[float, float]:
    """A confidence interval for the long-run ratio of two totals, by batch means.

    A swing that is slow and weak hides in the noise of short batches, and shows only in long ones. So the interval is
    the widest of those from the batches that look long enough, and from batches twice that long.

    Args:
        parts: Each job's part of the numerator, in order of time.
        wholes: Its part of the denominator.
        level: The confidence.
        share: Whether the ratio is a probability.
        chances: The independent chances that the series had to show an event that it never did; by default, its jobs.
    """
    intervals = [each.interval(level) for each in by_batches(parts, wholes, share=share, chances=chances)]
    return min(low for low, _ in intervals), max(high for _, high in intervals)


def by_batches(parts: Array, wholes: Array, *, share: bool, chances: float | None = None) -> list[Estimate]:
    """The ratio with its error, from each of the two lengths of batch. See `interval`."""
    chances = max(len(parts) if chances is None else chances, 1)
    parts = _batched(np.asarray(parts, dtype=float), _SHORT_BATCHES)
    wholes = _batched(np.asarray(wholes, dtype=float), _SHORT_BATCHES)
    length = 1.0
    if 0 < parts.sum() < math.inf and wholes.any():
        # The offset lets a series that is constant but for rounding be seen as such.
        length = estimates.correlation_length(parts - parts.sum() / wholes.sum() * wholes + parts.mean())
    long_enough = [count for count in _BATCH_COUNTS if count * _LENGTHS_PER_BATCH * length <= len(parts)]

    def estimate(count: int) -> Estimate:
        batches = _batched(parts, count), _batched(wholes, count)
        return estimates.share(*batches, chances) if share else estimates.ratio(*batches)

    return [estimate(count) for count in long_enough[:2] or _BATCH_COUNTS[-1:]]


def _batched(values: Array, count: int) -> Array:
    count = min(count, len(values))
    return np.add.reduceat(values, np.arange(count) * len(values) // count)
