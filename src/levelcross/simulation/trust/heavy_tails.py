"""Which measures a heavy tail leaves without a mean, or without the variance that an interval needs.

A huge job or vacation of size S adds about S^p to a measure's total, where the power p depends on the measure and on
the model. The measure then has a mean if S has a moment of order p, and a variance if it has one of order 2p. With
no limit and a constant speed, for one, about S jobs each wait about S: the interval of the mean wait needs E[S^4].
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from levelcross._core import simulate as core
from levelcross._types import Array, Function
from levelcross.errors import ModelError
from levelcross.parts.arrivals import Poisson, Renewal
from levelcross.parts.laws.base import Law
from levelcross.simulation.motion import Motion

#: Two stretches of levels, in typical jumps, between which a function's power is measured. Each has many points, so
#: that the largest value of a periodic one is met.
_NEAR = np.geomspace(1e9, 2e9, 64)
_LEVEL_RATIO = 1e6
#: Measured powers are rounded to this many decimals, since a moment at the very power of a tail is infinite.
_POWER_DECIMALS = 2
#: A user's policy is taken to let huge jobs in if fewer of the run's jobs than this were above its highest level.
_FEW_JOBS = 10

_SHARES_OF_TIME = ("idle_probability", "utilization", "throughput")
_SHARES_OF_JOBS = ("loss_probability", "service_level")
_LEVELS = ("mean_workload", "mean_content", "mean_workload_at_arrival")
_STAYS = ("mean_sojourn_time", "mean_number_in_system")
_PER_TIME = (*_SHARES_OF_TIME, "arrival_rate", "mean_workload", "mean_number_in_system")


class Need(NamedTuple):
    """A moment of one of the model's laws."""

    argument: str
    law: Law
    order: float

    def is_met(self) -> bool:
        if self.order == math.inf:  # the speed vanishes far out
            return False
        if not self.order > 0 or self.law.moment(math.ceil(self.order)) < math.inf:
            return True
        if self.law.moment(math.floor(self.order)) == math.inf:
            return False
        return _tail_index(self.law) > self.order


def missing_moment(motion: Motion, measure: str, order: int, *, lets_huge_jobs_in: bool = False) -> Need | None:
    """What is lacking, if anything, for a measure to have a mean (`order` 1) or a variance (2).

    `lets_huge_jobs_in` says it of a user's policy, of which it cannot be known in advance.
    """
    needs = _needs(motion, measure, order, lets_huge_jobs_in)
    return next((need for need in needs if not need.is_met()), None)


def let_huge_jobs_in(motion: Motion, arrivals: int, highest: float) -> bool:
    """Whether a run under a user's policy reached levels as high as its largest jobs."""
    if motion.entry != core.Entry.CALLBACK or motion.ceiling < math.inf:
        return False
    return float(motion.work.sf(highest)) * arrivals < _FEW_JOBS


def caps_jobs(motion: Motion) -> bool:
    """Whether the policy is known to let in no more of a huge job than of a large one."""
    if motion.entry == core.Entry.CALLBACK:
        return motion.ceiling < math.inf
    if motion.join is not None:
        return motion.join.constant == 0
    return motion.entry != core.Entry.IMPATIENCE and not unlimited_share(motion)


def unlimited_share(motion: Motion) -> float:
    """The share of jobs that have no limit."""
    return 1.0 if motion.limit is None else motion.limit.mass_at(math.inf)


def _needs(motion: Motion, measure: str, order: int, lets_huge_jobs_in: bool) -> Iterator[Need]:
    if measure in ("loss_probability", "lost_work_fraction") and not motion.can_lose:
        return
    if order == 2 and measure == "lost_work_fraction" and motion.work.mean() < math.inf:
        yield Need("work", motion.work, 2)
    if order == 2 and measure in _PER_TIME and isinstance(motion.arrivals, Renewal):
        yield Need("gaps", motion.arrivals.law, 2)

    # Unless the speed falls, no need is higher than this, so a light tail spares asking the rates far out.
    heavy = [each for each in _huge_amounts(motion, lets_huge_jobs_in) if each[1].moment(2 * order) == math.inf]
    if not heavy:
        return
    try:
        needed = _needed_order(motion, measure, order)
    except (ModelError, OverflowError):
        return  # a rate such as exp(x) cannot be evaluated far out, and no time is spent there
    for argument, law, spared in heavy:
        yield Need(argument, law, round(needed - spared, _POWER_DECIMALS))


def _huge_amounts(motion: Motion, lets_huge_jobs_in: bool) -> Iterator[tuple[str, Law, float]]:
    """The laws whose huge values reach the level, each with the orders of moments that a random limit spares it."""
    if motion.vacation is not None:
        yield "vacation", motion.vacation, 0.0
    if motion.rise is not None:
        if motion.rise.constant is not None:
            yield "on", motion.work, 0.0
    elif motion.entry == core.Entry.CALLBACK:
        if lets_huge_jobs_in:
            yield "work", motion.work, 0.0
    elif not caps_jobs(motion):
        yield "work", motion.work, 0.0
    elif motion.limit is not None and motion.highest_limit == math.inf:
        yield "work", motion.work, _tail_index(motion.limit)


def _needed_order(motion: Motion, measure: str, order: int) -> float:
    growth = _power(motion.fall, motion)
    draining = 1 - growth  # the power of the time that the amount takes to drain
    if motion.rise is not None:
        draining = max(draining, 1.0)  # an on-period takes its own time as well
    if measure in _LEVELS:
        return order * (draining + 1)
    if measure == "arrival_rate":
        return 0.0 if motion.varying_arrival_rate is None else order * draining
    if measure in (*_SHARES_OF_TIME, *_SHARES_OF_JOBS, "lost_work_fraction"):
        return order * draining
    if measure == "mean_workload_after_arrival":
        return order * max(1.0, _queued_power(motion, draining) + growth)

    needed = order * _queued_power(motion, draining)
    if motion.servers > 1 and motion.routing == "least-work" and needed > 1:
        # A long wait needs a huge job on each spare server at once (Scheller-Wolf and Vesilo, 2006).
        load = motion.offered_load(motion.typical_level * _NEAR[:1])[0] * motion.servers
        needed = 1 + (needed - 1) / max(motion.servers - math.floor(min(load, motion.servers)), 1)
    # A huge job has its own stay, and among several servers it lengthens the waits for as long.
    if measure in _STAYS or (motion.servers > 1 and needed > 0):
        needed = max(needed, order * draining)
    return needed


def _queued_power(motion: Motion, draining: float) -> float:
    """The power of the total wait of the jobs that are admitted while a huge amount drains."""
    admissions = draining
    if motion.join is not None:
        admissions += _power(motion.join, motion)
    if motion.limit is not None and not unlimited_share(motion):
        admissions -= _tail_index(motion.limit)
    if isinstance(motion.arrivals, Poisson):
        admissions += _power(motion.arrivals.rate, motion)
    if motion.capacity is not None:
        places = motion.servers if motion.routing == "least-work" else 1
        if motion.capacity == places and motion.vacation is None:
            return 0.0
        admissions = min(admissions, 0.0)
    return max(admissions + draining, 0.0)


def _power(rate: Function, motion: Motion) -> float:
    """The power of the level as which a rate grows far out; minus infinity if it vanishes."""
    near = motion.typical_level * _NEAR
    low = rate(near).max()
    high = rate(near * _LEVEL_RATIO).max()
    return round(math.log(high / low, _LEVEL_RATIO), _POWER_DECIMALS) if low and high else -math.inf


def _tail_index(law: Law) -> float:
    """The power as which a law's tail falls far out."""
    if law.support()[1] < math.inf:
        return math.inf
    logs: Array = np.asarray(law.logsf(law.scale * _NEAR[0] * np.array([1, _LEVEL_RATIO])))
    if logs[1] == -math.inf:
        return math.inf
    return round(float(logs[0] - logs[1]) / math.log(_LEVEL_RATIO), _POWER_DECIMALS)
