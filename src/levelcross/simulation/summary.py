"""From the tally of a run to estimates and laws, or to the reason why they cannot be trusted."""

from __future__ import annotations

import math

import numpy as np

from levelcross._types import Array
from levelcross.errors import AccuracyError, AccuracyWarning, UnstableError
from levelcross.parts.arrivals import Renewal
from levelcross.parts.laws.base import Law
from levelcross.results.accuracy import warn
from levelcross.simulation.bins import Histograms
from levelcross.simulation.estimate import Estimate, ratio, share
from levelcross.simulation.observed import Observed
from levelcross.simulation.pilot import FIRST_STRETCH, hidden_memory, memory_of
from levelcross.simulation.run import Run, Tally
from levelcross.simulation.trust import heavy_tails, stability
from levelcross.simulation.walker import Records

#: A batch should be this many times the memory, so that neighbours are all but independent.
_BATCH_MEMORIES = 32
#: The numbers of batches that an estimate may rest on. More would hardly narrow the interval.
_BATCH_COUNTS = (64, 32, 16, 8, 4)
#: A whole run of fewer memories than this gives a warning.
_RUN_MEMORIES = 16
#: The length, in memories, that the warning asks for: 32 batches of full length.
_ADVISED_MEMORIES = 1000
#: With no more batches than this, their looking uncorrelated says nothing.
_FEW_BATCHES = 16
#: Draws have missed a tail if, over at least so many, their mean is short by this share and this many standard errors.
_FEWEST_DRAWS = 1000
_SHORTFALL = 1e-3
_SHORTFALL_ERRORS = 6
#: A job that moves the level by less than this share of it is partly lost in ties.
_LEAST_MOVE = 1e-9


class Summary:
    """A finished run, with its sums in batches that are long enough to be independent."""

    def __init__(self, run: Run, tally: Tally) -> None:
        self.run = run
        self.tally = tally
        arrivals = run.plan.arrivals
        self.memory, self._settled = memory_of(tally.batches)
        # A quiet run understates the memory, so the pilot has a say, unless it was only still filling up.
        if run.pilot.settled or arrivals < FIRST_STRETCH or not self._settled:
            self.memory = max(self.memory, run.pilot.memory)
        self.memory = max(self.memory, hidden_memory(run.motion))

        affordable = (count for count in _BATCH_COUNTS if count * _BATCH_MEMORIES * self.memory <= arrivals)
        count = min(next(affordable, _BATCH_COUNTS[-1]), len(tally.batches))
        self._starts = np.arange(count) * len(tally.batches) // count
        self.sums = self.merged(tally.batches)
        # Rare events come in bursts, which last no longer than the level's memory, or one server's busy period.
        self._chances = max(self.total("found_empty") / run.motion.servers, arrivals / self.memory, 1.0)

    def merged(self, batches: Records) -> dict[str, Array]:
        """Sums over the short batches of the run, added up into the long ones."""
        return {name: np.add.reduceat(batches[name], self._starts) for name in batches.dtype.names or ()}

    def total(self, name: str) -> float:
        return float(self.sums[name].sum())

    def share(self, parts: Array, wholes: Array) -> Estimate:
        return share(parts, wholes, self._chances)

    def mean(self, measure: str, tops: Array, bottoms: Array) -> Estimate:
        """The mean of a level or a time. Where the true one is infinite, so is the error."""
        estimate = ratio(tops, bottoms)
        if heavy_tails.missing_moment(self.run.motion, measure, 1) is not None:
            return Estimate(estimate.value, math.inf)
        return estimate

    def lost_work_fraction(self) -> Estimate:
        """The share of work lost. Rare huge jobs that the run has missed would have been lost too, and are added."""
        motion = self.run.motion
        sums = self.sums
        if not heavy_tails.caps_jobs(motion) or not self._missed_tail("offered_work", motion.work):
            return self.share(sums["lost_work"], sums["offered_work"])
        admitted = (sums["offered_work"] - sums["lost_work"]) / motion.work.mean()
        return self.share(sums["arrivals"] - admitted, sums["arrivals"])

    @property
    def histograms(self) -> Histograms:
        """The counts in the bins. If the first walk kept none, the run is walked again."""
        if self.tally.histograms is None:
            again = self.run.tally(histograms=True)
            self.tally.batches["square_area"] = again.batches["square_area"]  # which only a law needs
            self.tally.histograms = again.histograms
        assert self.tally.histograms is not None
        return self.tally.histograms

    @property
    def highest(self) -> float:
        """A bound on the levels in the bins."""
        if self.run.motion.servers == 1:
            return self.tally.highest
        # Another server may have been higher when the count began. Its bin shows how high.
        falls, _ = self.histograms.ends
        counted = (falls["clock"] != 0) | self.histograms.levels["count"].any(axis=0)
        top = np.flatnonzero(counted).max(initial=0)
        edges = self.run.grid.edges(self.run.motion.ceiling)
        return self.tally.highest if edges[top] <= self.tally.highest else float(edges[top + 1])

    def level_over_time(self, name: str, mean: Estimate) -> Observed:
        grid = self.run.grid
        highest = self.highest
        curves = self.run.terrain.reach(self.tally.highest)
        falls, rises = self.histograms.ends
        times = grid.time_in_bins(falls, curves.fall.clock, highest)
        if curves.rise is not None:
            times += grid.time_in_bins(rises, curves.rise.clock, highest)
        time = self.total("server_time")
        masses = grid.over_time(times, self.total("idle_time"), time, highest)
        second_moment = float(self.tally.batches["square_area"].sum()) / time
        return Observed(name, masses, mean, (mean.value, second_moment))

    def warn_of_heavy_tails(self, estimates: dict[str, Estimate]) -> None:
        """Warns of those of these measures whose intervals rest on a variance that is infinite."""
        motion = self.run.motion
        huge_jobs = heavy_tails.let_huge_jobs_in(motion, self.run.plan.arrivals, self.tally.highest)
        needs = {
            measure: need
            for measure, estimate in estimates.items()
            if estimate.stderr < math.inf
            and (need := heavy_tails.missing_moment(motion, measure, 2, lets_huge_jobs_in=huge_jobs)) is not None
        }
        if not needs:
            return
        need = min(needs.values(), key=lambda need: need.order)
        message = (
            f"{need.argument} has no moment of order {need.order:g}, so the estimate of {', '.join(needs)} has an "
            "infinite variance, and its interval is too narrow however long the run; give the law an upper bound"
        )
        warn(AccuracyWarning(message))

    def vouch_for(self, result: object, name: str) -> None:
        """Raises if the level never stopped climbing, and warns if the intervals cannot be trusted."""
        run = self.run
        asked = f"{name} is {run.plan.arrivals}"
        mean = self.total("found") / run.plan.arrivals
        has_settled = self._settled and len(self.tally.batches) > _FEW_BATCHES
        if run.pilot.climbing and mean > run.pilot.found and not has_settled:
            if stability.known_stable(run.motion):
                raise AccuracyError(
                    f"{asked}, and the level was still climbing to its steady state, at {mean:.3g}; simulate more",
                    result,
                )
            raise UnstableError(
                f"{asked}, and the level climbed throughout, to {self.tally.highest:.3g}; lower the load or add a "
                "limit, or simulate more if there is a steady state higher up"
            )
        if reason := self._too_short(name) or self._missed_draws() or self._missed_zone() or self._lost_in_rounding():
            warn(AccuracyWarning(f"{asked}, but {reason}"))

    def _too_short(self, name: str) -> str | None:
        if self.run.plan.arrivals >= _RUN_MEMORIES * self.memory:
            return None
        return (
            f"the system remembers its state for {self.memory:.3g} {name} or more, so the errors may be larger "
            f"than stated; simulate at least {_ADVISED_MEMORIES * self.memory:.0e}"
        )

    def _missed_draws(self) -> str | None:
        motion = self.run.motion
        laws = {}
        if not heavy_tails.caps_jobs(motion) and motion.work.mean() < math.inf:
            laws["work" if motion.rise is None else "on"] = ("offered_work", motion.work)
        if isinstance(motion.arrivals, Renewal):
            laws["gaps"] = ("time", motion.arrivals.law)
        for argument, (total, law) in laws.items():
            if self._missed_tail(total, law):
                return (
                    f"the draws of {argument} average {self.total(total) / self.run.plan.arrivals:.4g} where the mean "
                    f"is {law.mean():.4g}: rare large values were missed, and the errors are larger than stated; "
                    "simulate more"
                )
        return None

    def _missed_zone(self) -> str | None:
        level = stability.unseen_zone(self.run.motion, self.tally.highest)
        if level is None:
            return None
        return (
            f"the level never passed {self.tally.highest:.3g}, and the load is above 1 from about {level:.3g}, where "
            "it may spend much of its time in the long run; the estimates hold only until it first gets there, and "
            "sample_path with that start shows what follows"
        )

    def _lost_in_rounding(self) -> str | None:
        motion = self.run.motion
        moved = self.total("offered_work") - self.total("lost_work")
        if motion.rise is None and motion.vacation is None and 0 < moved < _LEAST_MOVE * self.total("found"):
            return "the level barely moves between them, so rounding distorts the results; lower the load"
        return None

    def _missed_tail(self, total: str, law: Law) -> bool:
        """Whether the draws fall short of their law's mean by far more than their own scatter explains."""
        # Short batches show the scatter best, but work that comes in runs needs the long ones.
        sums = self.tally.batches if self.run.motion.markov_work is None else self.sums
        seen = ratio(sums[total], sums["arrivals"])
        shortfall = law.mean() * (1 - _SHORTFALL) - seen.value
        return self.run.plan.arrivals >= _FEWEST_DRAWS and shortfall > _SHORTFALL_ERRORS * seen.stderr
