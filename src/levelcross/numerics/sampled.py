"""Series made from a function's values at Gauss nodes."""

from __future__ import annotations

import math

import numpy as np

from levelcross._core.quadrature import TERMS
from levelcross._core.series import Series
from levelcross._types import Array
from levelcross.numerics.legendre import NORMS, basis, gauss

_NODES, _WEIGHTS = gauss(24)
_TO_TERMS = _WEIGHTS[:, None] * basis(_NODES) * NORMS


def nodes_on(edges: Array) -> Array:
    """The points at which to sample, with a row for each cell."""
    return np.asarray(edges[:-1, None] + np.diff(edges)[:, None] * (1 + _NODES) / 2)


def series_of_logs(edges: Array, logs: Array, low_order_logs: Array, low_order_terms: int = TERMS) -> Series:
    """The series of a function, given its logarithm and its low-order solution's at those points."""
    both = np.stack([logs, low_order_logs], axis=1)
    exponents = np.floor(np.maximum(both.max(axis=(1, 2)), -1e9) / math.log(2))
    terms = np.exp(both - exponents[:, None, None] * math.log(2)) @ _TO_TERMS
    terms[:, 1, low_order_terms:] = 0.0
    return Series(edges, terms, exponents)
