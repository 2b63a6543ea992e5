"""The arrivals that one job brings: those that come while the workload falls back across its jump."""

from __future__ import annotations

import math

import numpy as np

from levelcross._core.quadrature import TERMS, Table
from levelcross._types import Array, Function
from levelcross.analysis.dynamics import Dynamics
from levelcross.parts.law import Law
from levelcross.parts.legendre import unscale
from levelcross.parts.tails import FARTHEST

_NORMS = 2.0 * np.arange(2 * TERMS) + 1
_NEGLIGIBLE = 1e-15


def arrivals_across(dynamics: Dynamics, jump: Law) -> Function:
    """The function `y -> ∫ κ(y + u) P(jump > u) du`, where κ is the arrival rate over the speed and not constant."""
    (ratio,) = (factor for factor in dynamics.ratio if isinstance(factor, Table))
    constant = math.prod(factor for factor in dynamics.ratio if not isinstance(factor, Table))
    survival = jump.table()

    def within(y: Array, near: float, far: float) -> Array:
        """The part with u from `near` to `far`, as exact products of Legendre moments on the pieces of κ."""
        edges = ratio.edges(y.min() + near, min(y.max() + far, dynamics.defined_to))
        lo, hi = np.maximum(edges[:-1] - y[:, None], near), np.minimum(edges[1:] - y[:, None], far)
        owner, piece = np.nonzero(lo < hi)
        lo, hi, levels = lo[owner, piece], hi[owner, piece], y[owner]
        rates, powers = ratio.moments(np.maximum(levels + lo, edges[piece]), np.minimum(levels + hi, edges[piece + 1]))
        chances, exponents = survival.moments(lo, hi)
        return np.bincount(owner, unscale((rates * chances) @ _NORMS * (hi - lo), powers + exponents), len(y))

    def mean_arrivals(y: Array) -> Array:
        end = min(jump.support()[1], dynamics.defined_to - y.max())
        far = min(16 * jump.span, end)
        total = within(y, 0.0, far)
        while far < min(end, FARTHEST * jump.scale):
            near, far = far, min(far * (4 if far < 1e3 * jump.span else 256), end)
            total += (part := within(y, near, far))
            if (part <= _NEGLIGIBLE * total).all():
                break
        return constant * total

    return mean_arrivals
