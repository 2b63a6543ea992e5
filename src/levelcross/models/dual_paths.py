"""How the levels and the sample paths of a model correspond to those of its dual."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from levelcross._types import Array
from levelcross.solvers.drain_time import Clock

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from levelcross.simulation import SamplePath

#: Points on each curved stretch of a dual path.
_CURVE = np.linspace(0.0, 1.0, 17)


class Correspondence:
    """Levels that are the same in both models, and paths that are each other's reverse in time."""

    def level(self, levels: Array) -> Array:
        """The dual's levels."""
        return levels

    def original_level(self, levels: Array) -> Array:
        """The original's levels."""
        return levels

    def attained_path(self, path: SamplePath) -> SamplePath:
        """The original's path in its own time and the dual's levels."""
        ends = self.level(path.troughs), self.level(path.peaks)
        return _sample_path(path.times, self.level(path.levels), path.arrival_times, *ends, path.admitted, path.lost)

    def path(self, path: SamplePath) -> SamplePath:
        """The dual's path."""
        end = path.times[-1]
        jumps = (values[::-1] for values in (path.peaks, path.troughs, path.admitted, path.lost))
        return _sample_path(end - path.times[::-1], path.levels[::-1], end - path.arrival_times[::-1], *jumps)


class _Clocked(Correspondence):
    """The dual's level is a clock's reading."""

    def __init__(self, clock: Clock) -> None:
        self.clock, self.top = clock, clock.top

    def level(self, levels: Array) -> Array:
        return self.clock.time(np.minimum(levels, self.top))

    def original_level(self, levels: Array) -> Array:
        return self.clock.level(levels)


class OnPeriodsCut(_Clocked):
    """From a mountain to its dam."""

    def path(self, path: SamplePath) -> SamplePath:
        heights = self.attained_path(path)
        rising = np.diff(path.levels) > 0
        times = np.append(0.0, np.cumsum(np.where(rising, 0.0, np.diff(path.times))))
        kept = np.append(np.append(True, ~(rising[:-1] & rising[1:]))[: len(rising)], True)
        starts = np.interp(path.arrival_times, path.times, times)
        return _sample_path(
            times[kept], heights.levels[kept], starts, heights.troughs, heights.peaks, path.admitted, path.lost
        )


class GapsAsWork(_Clocked):
    """From a G/M/1 dam to the queue whose jobs are its gaps."""

    def attained_path(self, path: SamplePath) -> SamplePath:
        """While the dam is empty, its depth goes on growing with time."""
        plain = super().attained_path(path)
        empty = (path.levels == 0) & np.append(False, path.levels[:-1] == 0)
        since = np.maximum.accumulate(np.where(empty, 0.0, path.times))
        depths = plain.levels + (path.times - since)
        found = plain.troughs.copy()
        found[1:] = plain.peaks[:-1] + np.diff(path.arrival_times)
        found[:1] = plain.levels[0] + path.arrival_times[:1]
        return _sample_path(path.times, depths, path.arrival_times, found, plain.peaks, path.admitted, path.lost)

    def path(self, path: SamplePath) -> SamplePath:
        depths = self.attained_path(path)
        found, left = depths.peaks[:-1], depths.troughs[1:]
        falls = np.column_stack([left, depths.peaks[1:]])
        times = np.column_stack([np.zeros(len(left)), np.maximum(left - falls[:, 1], 0.0)])
        return _joined(found, times, falls, np.zeros(len(left), bool))


class WorkAsGaps(_Clocked):
    """From a queue to the dam whose gaps are its jobs. A fall of the dam takes as long as the job was large."""

    def path(self, path: SamplePath) -> SamplePath:
        # Vacations are no arrivals, so the jumps are read from the path itself.
        jumps = np.flatnonzero((np.diff(path.times) == 0) & (np.diff(path.levels) > 0))
        troughs, peaks = path.levels[jumps], path.levels[jumps + 1]
        found, starts, ends = self.level(peaks[:-1]), troughs[1:, None], peaks[1:, None]
        shares = _CURVE if self.clock.rate.constant is None else _CURVE[[0, -1]]
        passed = np.hstack([starts * (1 - shares) + np.clip(ends, starts, np.maximum(starts, self.top)) * shares, ends])
        return _joined(found, passed - starts, self.level(passed), troughs[1:] == 0)


class DepthsAsLevels(WorkAsGaps):
    """The same, from a G/M/1 dam's dual back to that dam's own levels. The clock is the dam's."""

    def __init__(self, clock: Clock) -> None:
        self.clock, self.top = clock, clock.depth

    def level(self, levels: Array) -> Array:
        return self.clock.level(levels)

    def original_level(self, levels: Array) -> Array:
        return self.clock.time(np.minimum(levels, self.clock.top))


def _joined(found: Array, times: Array, falls: Array, lost: NDArray[np.bool_]) -> SamplePath:
    """A path of jobs that each find a level, and are followed by a row of falling levels at times since the job."""
    starts = np.append(0.0, np.cumsum(times[:, -1]))
    all_times = np.append(0.0, np.minimum(starts[:-1, None] + times, starts[1:, None]))
    levels = np.append(found[:1] if len(found) else 0.0, falls)
    new = np.append(True, (np.diff(all_times) != 0) | (np.diff(levels) != 0))
    return _sample_path(all_times[new], levels[new], starts[:-1], found, falls[:, 0], np.ones(len(found), bool), lost)


def _sample_path(*fields: Any) -> SamplePath:
    from levelcross.simulation import SamplePath  # the simulator is slow to import

    return SamplePath(*fields)
