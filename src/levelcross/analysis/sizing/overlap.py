"""The arrivals that a jump brings: those that come while the workload falls back across it."""

from __future__ import annotations

import math

import numpy as np

from levelcross._core.quadrature import TERMS, Table
from levelcross._core.series import Series
from levelcross._types import Array
from levelcross.numerics.legendre import NORMS, SIGNS, basis, gauss, unscale
from levelcross.solvers.equation import Equation

_NODES, _WEIGHTS = gauss(2 * TERMS)
#: From terms to values at the nodes, and back.
_SAMPLE = basis(_NODES).T
_FIT = _WEIGHTS[:, None] * _SAMPLE.T * NORMS


class Overlap:
    """`y -> ∫ κ(x) P(jump > x − y) dx` over x from y to `end`, where κ is the arrival rate over the speed.

    With the levels negated that is a convolution, which the solver's own kernels do.
    """

    def __init__(self, equation: Equation, end: float) -> None:
        (ratio,) = (factor for factor in equation.ratio if isinstance(factor, Table))
        constant = math.prod(factor for factor in equation.ratio if not isinstance(factor, Table))
        edges = ratio.edges(equation.start, end)
        edges = np.union1d(edges, (edges[1:] + edges[:-1]) / 2)  # a table's piece has more terms than a cell
        means, exponents = ratio.moments(edges[:-1], edges[1:], TERMS)
        terms = constant * NORMS * SIGNS[:TERMS] * means[::-1]
        self._mirrored = Series(-edges[::-1], np.stack([terms, terms], axis=1), exponents[::-1])

    def at(self, survival: Table, levels: Array) -> Array:
        """Its values, for a jump with this survival function."""
        return self._mirrored.convolution(survival, -levels)

    def on_cells(self, survival: Table, edges: Array) -> Array:
        """Its Legendre terms on each cell."""
        terms, exponents = self._mirrored.project(survival, -edges[1:], -edges[:-1])
        return unscale(terms[:, 0], exponents) * SIGNS[:TERMS]


def product(first: Array, second: Array) -> Array:
    """The terms of a product, cell by cell."""
    return ((first @ _SAMPLE) * (second @ _SAMPLE)) @ _FIT
