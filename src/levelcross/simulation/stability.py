"""What a simulation cannot find out by running: that there is no steady state, or that its mean is infinite."""

from __future__ import annotations

import math

import numpy as np

from levelcross._core import simulate as core
from levelcross.errors import ModelError, UnstableError
from levelcross.parts.arrivals import Poisson, Renewal
from levelcross.simulation.motion import Motion

#: Levels, in typical jumps, at which the rates are taken to have settled into their final form.
_FAR = np.geomspace(1e9, 1e15, 50)


def require_steady_state(dynamics: Motion) -> None:
    """Refuses a model whose level drifts up when it is high, even though a run might stay low for a long time."""
    arrivals = dynamics.arrivals
    if isinstance(arrivals, Poisson) and arrivals.rate.constant == 0:
        raise ModelError("arrivals is 0, so there is nothing to simulate; give a positive rate")
    if _lacks_moment(dynamics, 1):
        raise UnstableError(
            "a job, vacation or on-period has an infinite mean, so there is no steady state; give a law with a "
            "finite mean, cut jobs with PartialRejection or CompleteRejection, or use sample_path"
        )
    load = _far_load(dynamics)
    clockwork = isinstance(arrivals, Renewal) and None not in (arrivals.law.constant, dynamics.work.constant)
    rates = (dynamics.fall, dynamics.rise, dynamics.join, dynamics.varying_arrival_rate)
    constant = all(rate is None or rate.constant is not None for rate in rates)
    # A load of 1 is stable if nothing is random, and may be if it is only approached.
    if load >= (1 - 1e-14 if constant and not clockwork else 1 + core.TIE):
        remedy = "lower the load below 1, or add a limit" if dynamics.rise is None else "make fall larger"
        raise UnstableError(
            f"the load at high levels is {load:.6g}, so the level grows without bound; {remedy}, or use sample_path"
        )


def known_stable(dynamics: Motion) -> bool:
    """Whether a level that is still climbing must stop in the end."""
    return _far_load(dynamics) < 1 - 1e-6


def has_infinite_mean(dynamics: Motion) -> bool:
    """Whether the mean level over time is known to be infinite."""
    return _lacks_moment(dynamics, 2)


def caps_jobs(dynamics: Motion) -> bool:
    """Whether the policy is known to let in no more of a huge job than of a large one."""
    if dynamics.rule == core.Rule.CALLBACK:
        return dynamics.ceiling < math.inf
    if dynamics.join is not None:
        return dynamics.join.constant == 0
    return dynamics.rule != core.Rule.IMPATIENCE and not _unlimited_share(dynamics)


def _lacks_moment(dynamics: Motion, order: int) -> bool:
    """Whether level^(order - 1), integrated over the time that one jump takes to drain, has an infinite mean."""
    whole = dynamics.rule != core.Rule.CALLBACK and not caps_jobs(dynamics)
    laws = [law for law in (dynamics.work if whole else None, dynamics.vacation) if law is not None]
    if all(law.moment(order) < math.inf for law in laws) or not (dynamics.rise is None or dynamics.rise.constant):
        return False
    try:
        speeds = dynamics.fall(dynamics.typical_level * _FAR)
    except (ModelError, OverflowError):
        return False
    # A speed that grows as a power of the level spares that many moments.
    growth = math.log(speeds[-10:].max() / speeds[:10].max()) / math.log(_FAR[-1] / _FAR[9]) if speeds.all() else 0
    needed = min(math.floor(order - growth + 0.01), order)
    return needed > 0 and any(law.moment(needed) == math.inf for law in laws)


def _unlimited_share(dynamics: Motion) -> float:
    return 1.0 if dynamics.limit is None else dynamics.limit.mass_at(math.inf)


def _far_load(dynamics: Motion) -> float:
    """The least load over a range of very high levels, or NaN if that cannot be told."""
    if dynamics.ceiling < math.inf or not _unlimited_share(dynamics):
        return 0.0
    if dynamics.rule == core.Rule.CALLBACK or dynamics.work.mean() == math.inf:
        return math.nan
    try:
        return _unlimited_share(dynamics) * float(dynamics.offered_load(dynamics.typical_level * _FAR).min())
    except (ModelError, OverflowError):
        return math.nan  # a rate such as exp(x) cannot be evaluated out there, and need not be
