"""The loss at many limits: from one solve where they share their crossings, and one by one elsewhere."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levelcross._types import Array
from levelcross.analysis.sizing.impatience import ImpatienceCurve
from levelcross.analysis.sizing.shared import DamCurve, PartialCurve, SharedCurve
from levelcross.analysis.steady.gm1.duality import Dam
from levelcross.analysis.steady.poisson import PoissonBalance, solve_poisson
from levelcross.analysis.steady.steady_state import as_poisson, choose_solver
from levelcross.errors import ModelError, UnsupportedError
from levelcross.parts import checks
from levelcross.parts.arrivals import Poisson
from levelcross.parts.system import System
from levelcross.results.accuracy import Tolerance
from levelcross.results.stationary import Balance

#: The first finer mesh costs about as much as this many single solves.
_REFINING = 10
#: So many limits are tried on a mesh first. If this share of them or more fail, the rest wait for a finer one.
_SAMPLE, _MOSTLY_FAILING = 24, 0.6


def with_limit(system: System, limit: float) -> System:
    """The same system under a fixed limit."""
    policy: Any = system.policy
    if not hasattr(policy, "limit"):
        raise ModelError(
            f"policy is {policy!r}, which has no limit; use PartialRejection, CompleteRejection or Impatience"
        )
    if not hasattr(policy, "replace"):
        raise UnsupportedError(f"policy {type(policy).__name__} does not define replace(limit=...); add it")
    return system.replace(policy=policy.replace(limit=limit))


def balance_of(system: System, *, pointwise: bool = False) -> tuple[Balance, Tolerance]:
    """The solution that `solve()` would give, before it is judged; or one whose mesh suits a curve."""
    system = as_poisson(system)
    solver, tolerance = choose_solver(system, None)
    if pointwise and shares_crossings(system):
        return solve_poisson(system, tolerance.rtol, PoissonBalance(system, tolerance.rtol)), tolerance
    return solver(system, tolerance.rtol), tolerance


def loss_curve(system: System, limits: ArrayLike) -> Array:
    """The loss probability at each of these fixed limits, in an array of their shape."""
    points, top = _checked(limits)
    if not points.size:
        with_limit(system, 0.0)
        return np.empty(points.shape)
    losses, error, tolerance = curve_and_error(system, points.ravel(), top)
    return tolerance.judge(losses.reshape(points.shape)[()], error, "the loss curve", "use simulate() at those limits")


def curve_and_error(system: System, limits: Array, top: float) -> tuple[Array, float, Tolerance]:
    """The losses at a vector of limits, the highest of which is `top`, with the largest of their errors."""
    shared = len(limits) > 2 and 0 < top < math.inf
    balance, tolerance = balance_of(with_limit(system, top), pointwise=shared)
    curve, levels = _shared_curve(balance, limits, top) if shared else (None, limits)
    losses = np.full(len(limits), math.nan) if curve is None else curve.smooth(levels)
    error = balance.error
    losses[limits == top] = min(max(float(balance.loss), 0.0), 1.0)
    if not math.isnan(losses.sum()):
        return losses, error, tolerance

    if curve is not None:
        error = max(error, _fill_rough(curve, levels, losses, max(tolerance.rtol, error)))
    start = balance.start if isinstance(balance, PoissonBalance) else None
    if start:  # in overload the workload stays within `top - start` of its limit, and so any higher limit is the same
        losses[limits >= top - start] = float(balance.loss)
    open_ = np.isnan(losses)
    rest, back = np.unique(limits[open_], return_inverse=True)
    if len(rest):
        if start or top == math.inf:
            values, rest_error, _ = curve_and_error(system, rest, float(rest[-1]))
        else:
            values, rest_error = _singly(system, rest)
        losses[open_] = values[back]
        error = max(error, rest_error)
    return losses, error, tolerance


def shares_crossings(system: System) -> bool:
    """Whether one solve with Poisson arrivals gives the loss at all lower limits."""
    return isinstance(system.arrivals, Poisson) and system.is_simple and _curve_type(system) is not None


def _curve_type(system: System) -> type[SharedCurve] | None:
    """For the policies whose limit leaves the crossings below it as they are."""
    admission = system.admission
    if admission.cuts_jobs:
        return PartialCurve
    return ImpatienceCurve if admission.is_by_level and admission.limit is not None else None


def _shared_curve(balance: Balance, limits: Array, top: float) -> tuple[SharedCurve | None, Array]:
    """The curve that a solution under the finite limit `top` holds, if it holds one; and the limits in its units."""
    kind: type[SharedCurve] | None = None
    if isinstance(balance, Dam) and (speed := balance.system.speed.constant):
        kind, limits, top = DamCurve, limits / speed, balance.clock.depth
        balance = balance.dual
    if not isinstance(balance, PoissonBalance) or not balance.idle_rate or balance.start:
        return None, limits
    kind = kind or _curve_type(balance.system)
    return kind(balance, top) if kind and balance.profile.front > balance.profile.start else None, limits


def _fill_rough(curve: SharedCurve, limits: Array, losses: Array, wanted: float) -> float:
    """Fills in the losses that can be had to this error, on finer meshes while that pays. Returns the worst error."""
    worst, cells = curve.balance.error, len(curve.profile.crossings)

    def fill(indices: Array) -> float:
        """Returns the share of these that a finer mesh might give."""
        nonlocal worst
        values, errors = curve.rough(limits[indices])
        good = errors <= wanted
        losses[indices[good]], worst = values[good], errors[good].max(initial=worst)
        return float(np.mean(~good & np.isfinite(errors)))

    while len(open_ := np.flatnonzero(np.isnan(losses))):
        cost = _REFINING * (len(curve.profile.crossings) / cells) ** 3
        # A sample shows whether this mesh is worth trying on all of them.
        failing = fill(open_[:: 1 + len(open_) // _SAMPLE])
        if len(open_) >= _SAMPLE and (failing < _MOSTLY_FAILING or failing * len(open_) <= cost):
            failing = fill(open_)
        if failing * len(open_) <= cost or (finer := curve.refined()) is None:
            break
        curve = finer
    return worst


def _singly(system: System, limits: Array) -> tuple[Array, float]:
    losses, error = np.empty(len(limits)), 0.0
    for index, limit in enumerate(limits.tolist()):
        balance = balance_of(with_limit(system, limit))[0]
        losses[index], error = float(balance.loss), max(error, balance.error)
    return np.clip(losses, 0.0, 1.0), error


def _checked(limits: Any) -> tuple[Array, float]:
    """The limits as floats, and the highest. An array that is sound already is not copied."""
    if not (type(limits) is np.ndarray and limits.dtype == float and limits.size and limits.min() >= 0):
        cells = np.asarray(limits, dtype=None if isinstance(limits, np.ndarray) else object)
        if not cells.size:
            return np.empty(cells.shape), 0.0
        limits = checks.array(cells.ravel(), "limits", infinite=True).reshape(cells.shape)
    return limits, float(limits.max())
