"""The bins in which levels are counted, and what the counts say about a law."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from levelcross._core import simulate as core
from levelcross._types import Array

#: A record of `core.BIN` or of `core.ENDS` for each bin.
Table = NDArray[np.void]

#: The lowest edge, as a share of a typical level. The bins span as many octaves above that level as below.
_LOWEST_EDGE = 2.0**-32
#: Edges are set off from round numbers, where rounding would split an atom between two bins, by about 1/e of a bin.
_OFFSET = (1 << core.BIN_SHIFT) * 100 // 271
#: Levels whose variance is below this share of their squared mean are one atom.
_ALIKE = 1e-12
#: Time that the bins do not account for is rounding if it is below this share of the whole.
_UNACCOUNTED = 1e-9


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
        self.origin = int(np.float64(typical_level * _LOWEST_EDGE).view(np.int64)) + _OFFSET

    def index(self, levels: Array) -> NDArray[np.int64]:
        """The bin of each level."""
        return np.clip((levels.view(np.int64) - self.origin) >> core.BIN_SHIFT, 0, core.BINS - 1)

    def edges(self, highest: float) -> Array:
        """The edges of all bins, from 0 and cut off at `highest`."""
        edges = (self.origin + (np.arange(core.BINS + 1, dtype=np.int64) << core.BIN_SHIFT)).view(np.float64)
        edges[0] = 0.0
        edges[-1] = np.inf
        return np.minimum(edges, highest)

    def marks(self, seen: Array, expected: list[float]) -> Array:
        """Each bin's candidate for an atom: a level that is expected to be one, or else the one seen most often."""
        levels, counts = np.unique(seen, return_counts=True)
        repeated = counts > 1
        commonest_first = levels[repeated][np.argsort(-counts[repeated], kind="stable")]
        candidates = np.concatenate([[0.0], expected, commonest_first])
        taken, first = np.unique(self.index(candidates), return_index=True)
        marks = np.full(core.BINS, -1.0)
        marks[taken] = candidates[first]
        return marks

    def at_arrivals(self, bins: Table, highest: float) -> Masses:
        """The law of the levels that were counted in `bins`."""
        edges = self.edges(highest)
        used = np.flatnonzero(bins["count"] - bins["marked"])
        rest = bins[used]
        lows = edges[used]
        highs = edges[used + 1]
        weights = rest["count"] - rest["marked"]
        means = np.clip((rest["sum"] - rest["marked"] * rest["mark"]) / weights, lows, highs)
        if used.size:
            # A law seldom ends just where a bin does, and the mean of the last bin shows where.
            highs[-1] = min(highs[-1], 2 * means[-1] - lows[-1])
            lows[0] = max(lows[0], 2 * means[0] - highs[0])
        # A bin whose levels do not vary holds an atom that no mark foresaw.
        alike = (rest["marked"] == 0) & (weights > 2) & (rest["squares"] / weights <= means**2 * (1 + _ALIKE))
        point = alike | (highs <= lows * (1 + core.TIE))
        marked = bins["marked"] > 0
        return Masses(
            np.append(bins["mark"][marked], means[point]),
            np.append(bins["marked"][marked], weights[point]),
            lows[~point],
            highs[~point],
            weights[~point],
        )

    def time_in_bins(self, ends: Table, clock: core.Curve, highest: float) -> Array:
        """The time in each bin, from the ends of the stretches that the path has run along.

        A stretch spends in a bin the time from its lower edge to the stretch's upper end, or to the upper edge if it
        crosses that; less the same for its lower end.
        """
        counts = ends["count"]
        crossings = np.append(np.cumsum(counts[::-1])[::-1], 0.0)  # of each edge
        used = np.flatnonzero((crossings[:-1] != 0) | (crossings[1:] != 0) | (ends["clock"] != 0))
        if not np.isfinite(clock.integral(0.0)):
            used = used[used > 0]
        edges = self.edges(highest)
        low = clock.integral(edges[used])
        high = clock.integral(edges[used + 1])
        times = np.zeros(core.BINS)
        times[used] = ends["clock"][used] - counts[used] * low + crossings[used + 1] * (high - low)
        return np.maximum(times, 0)

    def over_time(self, times: Array, idle_time: float, total_time: float, highest: float) -> Masses:
        """The law over time. If a clock diverges at zero, the lowest bin has the time that is left over."""
        times = times.copy()
        rest = total_time - idle_time - times.sum()
        if rest > _UNACCOUNTED * total_time:
            times[0] += rest
        edges = self.edges(highest)
        used = np.flatnonzero((times > 0) & (edges[1:] > edges[:-1]))
        idle = np.array([idle_time] if idle_time > 0 else [])
        return Masses(np.zeros_like(idle), idle, edges[used], edges[used + 1], times[used])


class Histograms(NamedTuple):
    """What a walk has counted in the bins.

    Attributes:
        levels: Three tables: the levels that admitted jobs found, those that they left, and those that the rest found.
        ends: Two tables: the ends of falling stretches, and of rising ones.
    """

    levels: Table
    ends: Table

    def add(self, more: Histograms) -> None:
        add_bins(self.levels, more.levels)
        self.ends.view(np.float64)[:] += more.ends.view(np.float64)

    def ends_from_levels(self, speed: float) -> None:
        """Adds the ends that the straight walk leaves out. Each job ends one stretch and begins the next."""
        found, left, _ = self.levels
        self.ends["count"][0] += left["count"] - found["count"]
        self.ends["clock"][0] += (left["sum"] - found["sum"]) / speed

    def add_stretch(self, grid: Bins, first: float, last: float, speed: float) -> None:
        """Adds the two ends that no job accounts for: the first level of a walk, and its last."""
        for level, sign in ((first, 1), (last, -1)):
            index = grid.index(np.array([level]))
            self.ends["count"][0, index] += sign
            self.ends["clock"][0, index] += sign * level / speed


def add_bins(bins: Table, more: Table) -> None:
    """Adds in place the counts of bins that have the same marks."""
    bins.view(np.float64)[:] += more.view(np.float64)
    bins["mark"] = more["mark"]
