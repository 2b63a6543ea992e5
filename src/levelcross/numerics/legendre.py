"""Small helpers for Legendre terms and binary exponents on the NumPy side."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from levelcross._core.quadrature import TERMS, Table
from levelcross._core.scaled import Scaled
from levelcross._core.series import Series
from levelcross._types import Array

#: Beyond this exponent any float overflows or vanishes, and it fits the 32 bits that `ldexp` takes.
_WIDEST_EXPONENT = 3000
_ORDERS = np.arange(2 * TERMS)
#: From the means of f P_i to the terms of f.
NORMS = 2.0 * _ORDERS[:TERMS] + 1
#: P_k at -1.
SIGNS = (-1.0) ** _ORDERS
#: Column k holds the terms of the derivative of P_k.
DERIVATIVE = (2.0 * _ORDERS[:, None] + 1) * ((_ORDERS[:, None] < _ORDERS) & ((_ORDERS - _ORDERS[:, None]) % 2 == 1))


def unscale(values: Array, exponents: NDArray[Any]) -> Array:
    """Each row of `values` times two to its exponent."""
    powers = np.minimum(np.maximum(exponents, -_WIDEST_EXPONENT), _WIDEST_EXPONENT).astype(np.int32)  # clip is slower
    return np.ldexp(values, powers.reshape(powers.shape + (1,) * (values.ndim - powers.ndim)))


def common_scale(values: Array, exponents: NDArray[Any]) -> tuple[Array, int]:
    """Rows with an exponent each, brought to one exponent."""
    used = values.reshape(len(values), -1).any(axis=1) if len(values) else np.zeros(0, bool)
    top = int(exponents[used].max()) if used.any() else 0
    return unscale(values, np.minimum(exponents - top, 0)), top


def add_scaled(a: Array, a_exponents: NDArray[Any], b: Array, b_exponents: NDArray[Any]) -> tuple[Array, Array]:
    """The row-by-row sum of two arrays whose rows have an exponent each."""
    top = np.maximum(a_exponents, b_exponents).astype(float)
    return unscale(a, a_exponents - top) + unscale(b, b_exponents - top), top


def scaled_sum(lanes: Array, exponents: NDArray[Any]) -> Scaled:
    """The sum of rows that each hold a number and its low-order twin, real or complex, times two to their exponent."""
    values, exponent = common_scale(lanes, exponents)
    total = values.sum(axis=0)
    value, low_order = total.view(complex) if len(total) == 4 else total
    return Scaled(value, low_order, exponent)


_leggauss = lru_cache(maxsize=32)(np.polynomial.legendre.leggauss)


def gauss(count: int) -> tuple[Array, Array]:
    """Gauss nodes on [-1, 1], and weights that sum to one."""
    nodes, weights = _leggauss(count)
    return nodes.copy(), weights / 2


def basis(points: Array, count: int = TERMS) -> Array:
    """P_0, ..., P_(count-1) at the points, along a new last axis."""
    return np.polynomial.legendre.legvander(points, count - 1)


def upcrossings(flow: Series, table: Table, lo: Array, hi: Array, atom: float, start: float) -> tuple[Array, Array]:
    """The convolution of a table with a series and with an atom at `start`, as `Series.project` gives it."""
    terms, exponents = flow.project(table, lo, hi)
    if not atom:
        return terms, exponents.astype(float)
    means, powers = table.moments(lo - start, hi - start, TERMS)
    first = np.zeros_like(terms)
    first[:, :: terms.shape[1] // 2] = (atom * NORMS * means)[:, None]
    return add_scaled(terms, exponents, first, powers)


def factor_values(factor: float | Table, x: Array) -> Array:
    """A factor of a kernel at these points."""
    return unscale(*factor.moments(x, x, 1))[:, 0] if isinstance(factor, Table) else np.full(len(x), factor)
