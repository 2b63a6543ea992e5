"""Whether there is a steady state, and whether it lies at levels that a run has never reached."""

from __future__ import annotations

import math

import numpy as np

from levelcross._core import simulate as core
from levelcross._types import Array
from levelcross.errors import ModelError, UnstableError
from levelcross.parts.arrivals import Poisson, Renewal
from levelcross.simulation.motion import Motion, checked_speeds
from levelcross.simulation.trust import heavy_tails

#: Levels, in typical jumps, at which the rates are taken to have settled into their final form, with a row for each
#: decade. Their irrational steps spread them evenly over any period.
_HIGH_LEVELS = np.outer(np.geomspace(1e9, 1e14, 6), 1 + np.arange(512) * (math.sqrt(5) - 1) / 128)
#: So many levels give the mean of a periodic load to about this share.
_MEAN_LOAD_ERROR = 0.02
#: A constant load this close to 1 is 1, but for rounding.
_FULL_LOAD = 1 - 1e-14
#: A load this far below 1 is not merely approaching it.
_CLEARLY_BELOW_FULL = 1 - 1e-6
#: The levels, in typical jumps, at which a zone that holds the level is looked for. A zone narrower than a step is
#: jumped over by most jobs.
_SCAN = np.arange(1, 2**14 + 1) / 4
#: A run is doubted if the levels that it never reached may hold this share of the time.
_UNSEEN_SHARE = 0.01


def require_steady_state(motion: Motion) -> None:
    """Refuses a model whose level drifts up when it is high, even though a run might stay low for a long time."""
    arrivals = motion.arrivals
    if isinstance(arrivals, Poisson) and arrivals.rate.constant == 0:
        raise ModelError("arrivals is 0, so there is nothing to simulate; give a positive rate")
    if (need := heavy_tails.missing_moment(motion, "idle_probability", 1)) is not None:
        cut = ", cut jobs with PartialRejection or CompleteRejection" if need.argument == "work" else ""
        raise UnstableError(
            f"{need.argument} has an infinite mean, or takes infinitely long to drain on average, so there is no "
            f"steady state; give a law with a lighter tail{cut}, or use sample_path"
        )
    least, _ = _far_load(motion)
    # A load of 1 is stable if nothing is random, and may be if it is only approached.
    is_clockwork = isinstance(arrivals, Renewal) and None not in (arrivals.law.constant, motion.work.constant)
    is_random = not is_clockwork or motion.routing == "random" or motion.join is not None
    if least >= (_FULL_LOAD if is_random and not _has_varying_rates(motion) else 1 + core.TIE):
        remedy = "lower the load below 1, or add a limit" if motion.rise is None else "make fall larger"
        size = f"{least:.6g}" if least < 1e6 else "far above 1"
        raise UnstableError(
            f"the load at high levels is {size}, so the level grows without bound; {remedy}, or use sample_path"
        )


def known_stable(motion: Motion) -> bool:
    """Whether a level that is still climbing must stop in the end."""
    return _far_load(motion)[1] < _CLEARLY_BELOW_FULL


def unseen_zone(motion: Motion, highest: float) -> float | None:
    """A level above `highest` that may hold much of the time, because the load there is above 1; or `None`.

    With exponential work the density is exp(integral of (load - 1) / mean job) / speed. For other work that is rough,
    but a zone that holds the level weighs exponentially in its width, so it shows all the same.
    """
    if not _has_varying_rates(motion) or motion.entry == core.Entry.CALLBACK or motion.capacity is not None:
        return None
    levels = motion.typical_level * _SCAN
    levels = levels[levels < motion.ceiling]
    if not (levels > highest).any() or not 0 < motion.work.mean() < math.inf:
        return None
    try:
        loads = motion.offered_load(levels)
        log_speeds = np.log(checked_speeds(motion.fall, levels))
        jumps = motion.work.mean() * (1.0 if motion.rise is None else motion.rise(levels))
    except (ModelError, OverflowError):
        return None  # a rate need not be defined at levels that are never reached
    if motion.limit is not None:
        loads = loads * motion.limit.sf(levels)
    unseen = levels > highest
    if not (loads[unseen] > 1).any():
        return None
    with np.errstate(all="ignore"):
        log_weights = np.cumsum((loads - 1) / jumps) * levels[0] - log_speeds
        weights = np.exp(log_weights - log_weights.max())
    if not weights[unseen].sum() > _UNSEEN_SHARE * weights.sum():
        return None
    return float(levels[unseen & (loads > 1)][0])


def _has_varying_rates(motion: Motion) -> bool:
    rates = (motion.fall, motion.rise, motion.join, motion.varying_arrival_rate)
    return any(rate is not None and rate.constant is None for rate in rates)


def _far_load(motion: Motion) -> tuple[float, float]:
    """Bounds on the load that decides the drift at very high levels, or NaN if that cannot be told."""
    unlimited = heavy_tails.unlimited_share(motion)
    if motion.ceiling < math.inf or motion.capacity is not None or not unlimited:
        return 0.0, 0.0
    if motion.entry == core.Entry.CALLBACK or motion.work.mean() == math.inf:
        return math.nan, math.nan
    levels: Array = motion.typical_level * (_HIGH_LEVELS if _has_varying_rates(motion) else _HIGH_LEVELS[:1, :1])
    try:
        loads = unlimited * motion.offered_load(levels)
    except (ModelError, OverflowError):
        return math.nan, math.nan  # a rate such as exp(x) cannot be evaluated out there, and need not be
    least, most = float(loads.min()), float(loads.max())
    if not (least < 1 < most and _mean_load_decides(motion)):
        return least, most
    # The load swings about 1. Of its means over each decade, all must agree.
    means = loads.mean(axis=1)
    return float(means.min()) * (1 - _MEAN_LOAD_ERROR), float(means.max()) * (1 + _MEAN_LOAD_ERROR)


def _mean_load_decides(motion: Motion) -> bool:
    """Whether the density is known to fall just if the load, averaged over the level, is below 1."""
    is_memoryless = isinstance(motion.arrivals, Poisson) and motion.work.exponential_rate is not None
    return is_memoryless and motion.servers == 1 and motion.rise is None and motion.markov_work is None
