"""The bins in which levels are counted, and what the counts say about a law."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from levelcross._core import simulate as core
from levelcross._types import Array


class Masses(NamedTuple):
    """A law as atoms and as pieces of even density, in any unit of weight."""

    points: Array
    point_weights: Array
    lows: Array
    highs: Array
    weights: Array

    def divided(self, divisor: float) -> Masses:
        """The law of the variable over `divisor`."""
        return self._replace(points=self.points / divisor, lows=self.lows / divisor, highs=self.highs / divisor)


class Bins:
    """Bins of 1% or so in width, over 32 octaves either side of a typical level. The end bins take the rest."""

    def __init__(self, typical_level: float) -> None:
        # Edges are set off from round numbers, where rounding would split an atom between two bins.
        self.origin = int(np.float64(typical_level * 2.0**-32).view(np.int64)) + (1 << core.BIN_SHIFT) * 100 // 271

    def edges(self, highest: float) -> Array:
        """The edges of all bins, from 0 and cut off at `highest`."""
        edges = (self.origin + (np.arange(core.BINS + 1, dtype=np.int64) << core.BIN_SHIFT)).view(np.float64)
        edges[0], edges[-1] = 0.0, np.inf
        return np.minimum(edges, highest)

    def marks(self, seen: Array, expected: list[float]) -> Array:
        """Each bin's candidate for an atom: a level that is expected to be one, or else the one seen most often."""
        levels, counts = np.unique(seen, return_counts=True)
        levels, counts = levels[counts > 1], counts[counts > 1]
        candidates = np.concatenate([[0.0], expected, levels[np.argsort(-counts, kind="stable")]])
        index = np.clip((candidates.view(np.int64) - self.origin) >> core.BIN_SHIFT, 0, core.BINS - 1)
        taken, first = np.unique(index, return_index=True)
        marks = np.full(core.BINS, -1.0)
        marks[taken] = candidates[first]
        return marks

    def at_arrivals(self, bins: Any, highest: float) -> Masses:
        """The law of the levels that were counted in `bins`."""
        edges = self.edges(highest)
        marked = bins["marked"] > 0
        weights = bins["count"] - bins["marked"]
        used = np.flatnonzero(weights)
        rest, lows, highs, weights = bins[used], edges[used], edges[used + 1], weights[used]
        means = np.clip((rest["sum"] - rest["marked"] * rest["mark"]) / weights, lows, highs)
        if used.size:
            # A law seldom ends just where a bin does, and the mean of the last bin shows where.
            highs[-1] = min(highs[-1], 2 * means[-1] - lows[-1])
            lows[0] = max(lows[0], 2 * means[0] - highs[0])
        # A bin whose levels do not vary holds an atom that no mark foresaw.
        alike = (rest["marked"] == 0) & (weights > 2) & (rest["squares"] / weights <= means**2 * (1 + 1e-12))
        point = alike | (highs <= lows * (1 + core.TIE))
        return Masses(
            np.append(bins["mark"][marked], means[point]),
            np.append(bins["marked"][marked], weights[point]),
            lows[~point],
            highs[~point],
            weights[~point],
        )

    def time_in_bins(self, ends: Any, clock: core.Curve, highest: float) -> Array:
        """The time in each bin, from the ends of the stretches that the path has run along."""
        counts = ends["count"]
        crossings = np.append(np.cumsum(counts[::-1])[::-1], 0.0)  # of each edge
        used = np.flatnonzero((crossings[:-1] != 0) | (crossings[1:] != 0) | (ends["clock"] != 0))
        if not np.isfinite(clock.integral(0.0)):
            used = used[used > 0]
        edges = self.edges(highest)
        low, high = clock.integral(edges[used]), clock.integral(edges[used + 1])
        times = np.zeros(core.BINS)
        times[used] = ends["clock"][used] - counts[used] * low + crossings[used + 1] * (high - low)
        return np.maximum(times, 0)

    def over_time(self, times: Array, idle_time: float, total_time: float, highest: float) -> Masses:
        """The law over time. If a clock diverges at zero, the lowest bin has the time that is left over."""
        rest = total_time - idle_time - times.sum()
        times = np.append(times[0] + (rest if rest > 1e-9 * total_time else 0.0), times[1:])
        edges = self.edges(highest)
        used = np.flatnonzero((times > 0) & (edges[1:] > edges[:-1]))
        idle = np.array([idle_time] if idle_time > 0 else [])
        return Masses(np.zeros_like(idle), idle, edges[used], edges[used + 1], times[used])


def add_bins(bins: Any, more: Any) -> None:
    """Adds in place the counts of bins that have the same marks."""
    bins.view(np.float64)[:] += more.view(np.float64)
    bins["mark"] = more["mark"]
