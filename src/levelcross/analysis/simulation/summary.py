"""From the tally of a run to estimates and laws, or to the reason why they cannot be trusted."""

from __future__ import annotations

import math
import warnings

import numpy as np

from levelcross._types import Array
from levelcross.analysis.accuracy import _callers_level
from levelcross.analysis.simulation import stability
from levelcross.analysis.simulation.estimate import Estimate, ratio, share
from levelcross.analysis.simulation.observed import Observed
from levelcross.analysis.simulation.run import Run, memory_of
from levelcross.errors import AccuracyError, AccuracyWarning, UnstableError

#: A batch should be this many times the memory, so that neighbours are all but independent.
_BATCH_MEMORIES = 16


class Summary:
    """A finished run, with its sums in batches that are long enough to be independent."""

    def __init__(self, run: Run) -> None:
        self.run, self.tally = run, run.tally()
        fine = self.tally.batches
        self.memory, self._settled = memory_of(fine, self.tally.bins)
        if run.arrivals < 4096 or not (self._settled or run.pilot.settled):
            self.memory = max(self.memory, run.pilot.memory)
        self.memory = max(self.memory, run.phase_memory)

        count = next((n for n in (64, 32, 16, 8) if n * _BATCH_MEMORIES * self.memory <= run.arrivals), 4)
        count = min(count, len(fine))
        starts = np.arange(count) * len(fine) // count
        self.sums = {name: np.add.reduceat(fine[name], starts) for name in fine.dtype.names}
        # Rare events come in bursts, which last no longer than a busy period or the level's memory.
        self._chances = max(self.total("found_empty"), run.arrivals / self.memory, 1.0)

    def total(self, name: str) -> float:
        return float(self.sums[name].sum())

    def ratio(self, top: str, bottom: str) -> Estimate:
        return ratio(self.sums[top], self.sums[bottom])

    def share(self, part: str, whole: str) -> Estimate:
        return share(self.sums[part], self.sums[whole], self._chances)

    def mean(self, tops: Array, bottom: str) -> Estimate:
        """The mean of a level. Where the true one is infinite, so is the error."""
        estimate = ratio(tops, self.sums[bottom])
        if stability.has_infinite_mean(self.run.dynamics):
            return Estimate(estimate.value, math.inf)
        return estimate

    def level_over_time(self, name: str) -> Observed:
        tally, grid, curves = self.tally, self.run.grid, self.run.terrain.reach(self.tally.highest)
        falls = tally.ends[0].copy()
        if speed := self.run.dynamics.straight_speed:
            found, left, _ = tally.bins
            falls["count"] += left["count"] - found["count"]
            falls["clock"] += (left["sum"] - found["sum"]) / speed
        times = grid.time_in_bins(falls, curves.fall.clock, tally.highest)
        if curves.rise is not None:
            times += grid.time_in_bins(tally.ends[1], curves.rise.clock, tally.highest)
        time = self.total("time")
        masses = grid.over_time(times, self.total("idle_time"), time, tally.highest)
        mean = self.mean(self.sums["area"], "time")
        return Observed(name, masses, mean, (mean.value, self.total("square_area") / time))

    def vouch_for(self, result: object, name: str) -> None:
        """Raises if the level never stopped climbing, and warns if the run was too short for its intervals."""
        run, fine = self.run, self.tally.batches
        asked = f"{name} is {run.arrivals}"
        mean = self.total("found") / run.arrivals
        if run.pilot.climbing and mean > run.pilot.level and not (self._settled and len(fine) > 16):
            if stability.known_stable(run.dynamics):
                raise AccuracyError(
                    f"{asked}, and the level was still climbing to its steady state, at {mean:.3g}; simulate more",
                    result,
                )
            raise UnstableError(
                f"{asked}, and the level climbed throughout, to {self.tally.highest:.3g}; lower the load or add a "
                "limit, or simulate more if there is a steady state higher up"
            )
        if run.arrivals < _BATCH_MEMORIES * self.memory:
            warnings.warn(
                f"{asked}, but the system remembers its state for {self.memory:.3g} {name} or more, so the errors "
                f"may be larger than stated; simulate at least {1000 * self.memory:.0e}",
                AccuracyWarning,
                stacklevel=_callers_level(),
            )
