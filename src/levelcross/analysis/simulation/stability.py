"""What a simulation cannot find out by running: that there is no steady state, or that its mean is infinite."""

from __future__ import annotations

import math

import numpy as np

from levelcross._core import simulate as core
from levelcross._types import Array
from levelcross.analysis.simulation.dynamics import Dynamics
from levelcross.errors import ModelError, UnstableError
from levelcross.parts.arrivals import Poisson, Renewal


def require_steady_state(dynamics: Dynamics) -> None:
    """Refuses a model whose level drifts up when it is high, even though a run might stay low for a long time."""
    arrivals = dynamics.arrivals
    if isinstance(arrivals, Poisson) and arrivals.rate.constant == 0:
        raise ModelError("arrivals is 0, so there is nothing to simulate; give a positive rate")
    if dynamics.fall.constant is not None and dynamics.rise is None and _jump_moment(dynamics, 1) == math.inf:
        raise UnstableError(
            "work or vacation has an infinite mean, so there is no steady state; cut jobs with PartialRejection or "
            "CompleteRejection, or use sample_path"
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


def known_stable(dynamics: Dynamics) -> bool:
    """Whether a level that is still climbing must stop in the end."""
    return _far_load(dynamics) < 1 - 1e-6


def has_infinite_mean(dynamics: Dynamics) -> bool:
    """Whether the mean level over time is known to be infinite."""
    return dynamics.fall.constant is not None and dynamics.rise is None and _jump_moment(dynamics, 2) == math.inf


def _jump_moment(dynamics: Dynamics, order: int) -> float:
    """The larger moment of the jumps that are let in whatever their size."""
    blind = dynamics.rule != core.Rule.CALLBACK and (
        dynamics.rule == core.Rule.IMPATIENCE or _unlimited_share(dynamics) > 0
    )
    laws = [law for law in (dynamics.work if blind else None, dynamics.vacation) if law is not None]
    return max((law.moment(order) for law in laws), default=0.0)


def _unlimited_share(dynamics: Dynamics) -> float:
    return 1.0 if dynamics.limit is None else dynamics.limit.mass_at(math.inf)


def _far_load(dynamics: Dynamics) -> float:
    """The least load over a range of very high levels, or NaN if that cannot be told."""
    if dynamics.ceiling < math.inf or not _unlimited_share(dynamics):
        return 0.0
    if dynamics.rule == core.Rule.CALLBACK or dynamics.work.mean() == math.inf:
        return math.nan
    try:
        with np.errstate(all="ignore"):
            return float(_load(dynamics, dynamics.typical_level * np.geomspace(1e9, 1e15, 50)).min())
    except (ModelError, OverflowError):
        return math.nan  # a rate such as exp(x) cannot be evaluated out there, and need not be


def _load(dynamics: Dynamics, levels: Array) -> Array:
    arrivals = dynamics.arrivals
    load = arrivals.rate(levels) if isinstance(arrivals, Poisson) else arrivals.mean_rate
    for factor in (dynamics.join, dynamics.rise):
        load = load if factor is None else load * factor(levels)
    return load * _unlimited_share(dynamics) * dynamics.work.mean() / dynamics.fall(levels)
