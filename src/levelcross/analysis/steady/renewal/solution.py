"""What either route gives: the levels that arrivals find and leave, and the crossings between them."""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from levelcross._core.scaled import Scaled
from levelcross._types import Array
from levelcross.analysis.steady.renewal.level_masses import LevelMasses
from levelcross.analysis.steady.renewal.lindley import Lindley
from levelcross.analysis.steady.renewal.tail_estimate import LONGEST, MARGIN, TailEstimate
from levelcross.numerics.floats import UNDERFLOW
from levelcross.numerics.tails import remainder


class Totals(NamedTuple):
    """Shares of arrivals and of time."""

    loss: Scaled
    admitted: Scaled
    idle: Scaled


class RenewalSolution:
    """Measures that count arrivals, all in one arbitrary unit.

    Attributes:
        found: The levels that arrivals find.
        left: The levels just after them, admitted or not.
        uncertainty: The relative error that the low-order solution does not show.
    """

    walk: Lindley
    tail_estimate: TailEstimate
    found: LevelMasses
    left: LevelMasses
    uncertainty: float
    #: The spacing of the lattice that holds all the mass, if one does.
    period: float = 0.0
    #: Refining it for a law has been tried, in vain.
    is_spent: bool = False
    #: The share of the most cells that it has.
    effort: float = 0.0

    @property
    def is_exhausted(self) -> bool:
        """Whether a longer domain is out of reach, or would hold nothing that a float can."""
        tail_estimate = self.tail_estimate
        return tail_estimate.trusted == math.inf or self._is_longest or tail_estimate.logs[-1] < -UNDERFLOW - MARGIN

    @property
    def _is_longest(self) -> bool:
        return bool(self.tail_estimate.levels[-1] >= LONGEST * self.walk.work.scale)

    @cached_property
    def accepted(self) -> LevelMasses:
        """The levels found by the jobs that are admitted at least in part."""
        walk, found = self.walk, self.found
        return found.thinned(walk.accepts(found.points.positions), *walk.admission.acceptance_factors(found.front))

    @cached_property
    def arrivals(self) -> Scaled:
        """The whole mass."""
        return self.found.total() + self.missing(self.found)

    @cached_property
    def lost(self) -> Scaled:
        """The mass of the arrivals that are not admitted in full."""
        walk = self.walk
        if not len(walk.breaks) and not walk.kernel.weight and walk.cutter is None:
            return Scaled()
        if walk.is_fixed and walk.limit > self.tail_estimate.trusted:  # it underflows
            return Scaled()
        if walk.never_waits:  # exact, where the density would be rounding
            return self.arrivals * float(walk.policy.loss(np.zeros(1), walk.work)[0])
        return self._count_lost() + self.missing(self.found) * (1 - walk.far_share)

    def _count_lost(self) -> Scaled:
        return self.walk.admission.lost(self.found, self.walk.kernel)

    @cached_property
    def lost_work(self) -> Scaled:
        """The share of offered work that is turned away."""
        walk = self.walk
        if not self.lost:
            return Scaled()
        if walk.work.mean() == math.inf:
            return Scaled(1.0)
        return walk.admission.lost_work(self.found, self.lost) / self.arrivals

    @cached_property
    def idle_work(self) -> Scaled:
        """The work that gaps could have drained after the system emptied."""
        if self.tail_estimate.levels[0] > 0:
            return Scaled()
        return self.left.excess(self.walk.gaps, self.walk.gap_table)

    @cached_property
    def totals(self) -> Totals:
        """The measures that every caller wants."""
        admitted = self.accepted.total() + self.missing(self.found) * self.walk.far_share
        return Totals(*(part / self.arrivals for part in (self.lost, admitted, self.idle_work / self.walk.gaps.mean())))

    @cached_property
    def spill(self) -> float:
        """The mass that piles up where the domain is cut short, against what it must not disturb."""
        floor, top = self.tail_estimate.levels[[0, -1]]
        spill = 0.0
        if floor > self.walk.floor:
            spill += abs(float(self.found.between(-math.inf, floor) / self.arrivals))
        if self.tail_estimate.trusted < math.inf and not self._is_longest:
            cut = self.left.points.times(self.left.points.positions >= top).total()
            spill += abs(float(cut / (self.lost or self.arrivals)))
        return spill

    def missing(self, levels: LevelMasses) -> Scaled:
        """The mass beyond the domain. Only a tail near the edge of having no mean leaves any that counts."""
        trusted = self.tail_estimate.trusted
        if not self._is_longest or trusted == math.inf:
            return Scaled()
        walk = self.walk
        if walk.far_share == 1 and not len(walk.breaks) and not walk.kernel.weight:
            # With no limit, what gaps leave undrained is their mean less that of the jobs.
            arrivals = self.idle_work / (walk.gaps.mean() - walk.work.mean())
            return arrivals * (walk.gaps.mean() if levels is self.time else 1.0) - levels.total()
        rest, uncertainty = remainder(levels.between, trusted)
        if rest is None:
            return levels.total().widened(1.0)
        return rest.widened(uncertainty) - levels.total_above(trusted)

    def moment(self, name: str, order: int, centre: float = 0.0) -> tuple[Scaled, float]:
        """A moment of a law about a centre, and the relative uncertainty about its part beyond the domain."""
        if not self.walk.has_moment(name, order):
            return Scaled(math.inf), 0.0
        levels, trusted = self.levels(name), self.tail_estimate.trusted
        between = partial(levels.between, order=order, centre=centre)
        known = between(-1.0, trusted)
        if trusted == math.inf or not (margin := between(trusted, math.inf)):
            return known / levels.total(), 0.0
        total = levels.total() + self.missing(levels)
        whole = known + margin
        # What lies beyond the domain is less than what lies in the last stretch of it.
        last = math.sqrt(trusted * levels.front) if levels.front > 2 * trusted else (trusted + levels.front) / 2
        unseen = math.inf if self._is_longest else abs(float(between(last, math.inf) / whole))
        rest, uncertainty = remainder(between, trusted)
        if rest is None or not uncertainty * float(rest / whole) < unseen:
            return whole / total, unseen
        return (known + rest) / total, uncertainty * float(rest / (known + rest))

    def with_error(self, value: Scaled) -> Scaled:
        """A quantity from these measures, with its low-order solution as far off as its error."""
        return value.widened(self.error_of(value) - value.error)

    def levels(self, name: str) -> LevelMasses:
        """The measure behind a law."""
        if name == "at_arrival":
            return self.found
        return self.accepted if name == "admitted" else self.peaks if name == "after_arrival" else self.time

    @cached_property
    def peaks(self) -> LevelMasses:
        """The levels that admitted jobs leave."""
        raise NotImplementedError

    @cached_property
    def time(self) -> LevelMasses:
        """The work drained at each level, or left undrained at zero."""
        raise NotImplementedError

    def side(self, name: str, x: Array, upper: bool, unit: Scaled, low_order: bool = False) -> Array:
        """Its mass above each point, or else up to it, as well as that is known."""
        return self.levels(name).side(x, upper, unit, low_order)

    def pdf(self, name: str, x: Array, unit: Scaled) -> Array:
        """Its density."""
        return self.levels(name).density.values(x, unit)

    def law_error(self, name: str) -> float:
        """The relative error of its probabilities."""
        return self.uncertainty + self.spill + (math.exp(-MARGIN) if self.tail_estimate.trusted < math.inf else 0.0)

    def error_at(self, name: str, x: Array, upper: bool) -> float:
        """The relative error of its upper or lower tail at these points."""
        return self.law_error(name)

    def error(self) -> float:
        """The relative error of the totals."""
        return self.uncertainty + self.spill

    def error_of(self, value: Scaled) -> float:
        """The relative error of another quantity that was computed from these measures."""
        return self.uncertainty + value.error

    def refined(self, name: str | None = None) -> RenewalSolution | None:
        """A better solution, if one is within reach. It aims at the law with this name, or else at the totals."""
        return None
