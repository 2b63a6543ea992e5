"""From the tally of a run to estimates and laws, or to the reason why they cannot be trusted."""

from __future__ import annotations

import math
import warnings

import numpy as np

from levelcross._types import Array
from levelcross.errors import AccuracyError, AccuracyWarning, UnstableError
from levelcross.parts.arrivals import Renewal
from levelcross.parts.laws.base import Law
from levelcross.results.accuracy import callers_level
from levelcross.simulation import stability
from levelcross.simulation.estimate import Estimate, ratio, share
from levelcross.simulation.observed import Observed
from levelcross.simulation.run import Run, memory_of

#: A batch should be this many times the memory, so that neighbours are all but independent.
_BATCH_MEMORIES = 32
#: A whole run of fewer memories than this gives a warning.
_RUN_MEMORIES = 16


class Summary:
    """A finished run, with its sums in batches that are long enough to be independent."""

    def __init__(self, run: Run) -> None:
        self.run, self.tally = run, run.tally()
        fine = self.tally.batches
        self.memory, self._settled = memory_of(fine, self.tally.bins)
        # A quiet run understates the memory, so the pilot has a say, unless it was only still filling up.
        if run.pilot.settled or run.arrivals < 4096 or not self._settled:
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

    def lost_work_fraction(self) -> Estimate:
        """The share of work lost. Rare huge jobs that the run has missed would have been lost too, and are added."""
        dynamics, sums = self.run.dynamics, self.sums
        if not stability.caps_jobs(dynamics) or not self._missed_tail("offered_work", dynamics.work):
            return self.share("lost_work", "offered_work")
        admitted = (sums["offered_work"] - sums["lost_work"]) / dynamics.work.mean()
        return share(sums["arrivals"] - admitted, sums["arrivals"], self._chances)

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
        """Raises if the level never stopped climbing, and warns if the intervals cannot be trusted."""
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
        if uncertainty := self._uncertainty(name):
            warnings.warn(f"{asked}, but {uncertainty}", AccuracyWarning, stacklevel=callers_level())

    def _uncertainty(self, name: str) -> str | None:
        dynamics, count = self.run.dynamics, self.run.arrivals
        if count < _RUN_MEMORIES * self.memory:
            return (
                f"the system remembers its state for {self.memory:.3g} {name} or more, so the errors may be larger "
                f"than stated; simulate at least {1000 * self.memory:.0e}"
            )
        laws = {}
        if not stability.caps_jobs(dynamics) and dynamics.work.mean() < math.inf:
            laws["work" if dynamics.rise is None else "on"] = ("offered_work", dynamics.work)
        if isinstance(dynamics.arrivals, Renewal):
            laws["gaps"] = ("time", dynamics.arrivals.law)
        for argument, (total, law) in laws.items():
            if self._missed_tail(total, law):
                return (
                    f"the draws of {argument} average {self.total(total) / count:.4g} where the mean is "
                    f"{law.mean():.4g}: rare large values were missed, and the errors are larger than stated; "
                    "simulate more"
                )
        moved = self.total("offered_work") - self.total("lost_work")
        if dynamics.rise is None and dynamics.vacation is None and 0 < moved < 1e-9 * self.total("found"):
            return "the level barely moves between them, so rounding distorts the results; use solve"
        return None

    def _missed_tail(self, total: str, law: Law) -> bool:
        """Whether the draws fall short of their law's mean by far more than their own scatter explains."""
        fine = self.tally.batches
        seen = ratio(fine[total], fine["arrivals"])
        return self.run.arrivals >= 1000 and law.mean() * (1 - 1e-3) - seen.value > 6 * seen.stderr
