"""Integrals of a law's survival function against exponentials: its Laplace transform and its generating function."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from levelcross._core.quadrature import Table
from levelcross._core.scaled import Scaled
from levelcross._types import Array
from levelcross.errors import AccuracyError
from levelcross.numerics.floats import TINY, UNIT_ROUNDOFF
from levelcross.numerics.legendre import basis, gauss
from levelcross.numerics.tails import table_tail
from levelcross.parts.laws.base import Law

#: After this many e-folds, an exponential no longer counts beside 1.
FADED = 42.0
#: With 32 nodes, an exponential is a polynomial to within rounding on a cell in which it turns by `_MOST_TURN`
#: radians, falls by `_MOST_FALL` e-folds from 1, or rises by `_MOST_RISE`.
_POINTS = 32
_MOST_TURN, _MOST_FALL, _MOST_RISE = 12, 8, 3
_NODES, _WEIGHTS = gauss(_POINTS)
_FROM_MOMENTS = (basis(_NODES, _POINTS) * (2 * np.arange(_POINTS) + 1) * _WEIGHTS[:, None]).T
#: Beyond so many cells a transform takes seconds, and is refused.
_MOST_CELLS = 20_000
#: So many arguments of like size share one mesh.
_BATCH = 128
#: Exponents beyond which a falling exponential is zero, and a rising one could overflow in a sum.
_LARGEST_DECAY, _LOG_HUGE = 745.0, 600.0


class Quadrature(NamedTuple):
    """Quadrature against a table, exact for its jumps: `weights * exp(logs)` at `nodes`, with a row for each cell."""

    nodes: Array
    weights: Array
    logs: Array

    @classmethod
    def on(cls, table: Table, lo: Array, hi: Array) -> Quadrature:
        """For functions that are close to a polynomial of degree 31 on each of these cells."""
        moments, exponents = table.moments(lo, hi, _POINTS)
        width = (hi - lo)[:, None]
        nodes = lo[:, None] + width * (1 + _NODES) / 2
        return cls(nodes, moments @ _FROM_MOMENTS * width, math.log(2) * exponents[:, None])


class LaplaceIntegrals(NamedTuple):
    """For each s, the integrals of the survival function times exp(−sx), 1 − exp(−sx), and sx exp(−sx)."""

    kept: Array
    lost: Array
    weighted: Array


class Transforms:
    """The transforms of one law. One thread at a time may use it."""

    def __init__(self, law: Law) -> None:
        self.law = law
        self.table = law.table()
        self.top = law.support()[1]
        #: The highest level that `grown` has needed.
        self.furthest = 0.0

    def discounted(self, s: ArrayLike) -> LaplaceIntegrals:
        """At a vector of finite, nonzero numbers whose real parts are at least 0."""
        s = np.atleast_1d(s)
        results = np.empty((3, len(s)), s.dtype)
        order = np.argsort(abs(s))
        for first in range(0, len(s), _BATCH):
            batch = order[first : first + _BATCH]
            results[:, batch] = self._discounted(s[batch])
        return LaplaceIntegrals(*results)

    def _discounted(self, s: Array) -> tuple[Array, Array, Array]:
        edges = self._edges(s)
        rule = Quadrature.on(self.table, edges[:-1], edges[1:])
        weights = (rule.weights * np.exp(rule.logs)).ravel()
        with np.errstate(over="ignore", invalid="ignore"):
            powers = np.multiply.outer(s, rule.nodes.ravel())
        powers[~(powers.real < _LARGEST_DECAY)] = _LARGEST_DECAY
        factors = np.exp(-powers)
        return factors @ weights, self._beyond(edges[-1]) - np.expm1(-powers) @ weights, (powers * factors) @ weights

    def _beyond(self, x: float) -> float:
        if x >= self.top or self._is_spent(x):
            return 0.0
        rest = table_tail(self.table, x, self.law.span, self.top) if self.law.mean() < math.inf else None
        return math.inf if rest is None else float(rest)

    def _is_spent(self, x: float) -> bool:
        return x >= self.law.span and self.table.at(x).log + 2 * math.log(x / self.law.scale) < -3 * FADED

    def _edges(self, s: Array) -> Array:
        """Cells that double in width, unless an exponential that has not yet faded would turn too often in them."""
        turns = [(z.real, abs(z.imag)) for z in s.tolist() if z.imag]
        slowest = float(s.real.min())
        end = min(self.top, FADED / slowest if slowest else math.inf, 1 / TINY)
        edges = [0.0, min(self.law.scale, _MOST_FALL / float(abs(s).max()), end)]
        while (x := edges[-1]) < end and not self._is_spent(x):
            fastest = max((turn for decay, turn in turns if decay * x < FADED), default=0.0)
            edges.append(min(x + (min(x, _MOST_TURN / fastest) if fastest else x), end))
            if len(edges) > _MOST_CELLS:
                raise AccuracyError(
                    f"s is {s[-1]:g}, which oscillates too fast for this law; give it a larger real part"
                )
        return np.array(edges)

    def grown(self, rate: float, *, start: float = 0.0, enough: float = math.inf) -> tuple[float, float, float]:
        """The integrals from `start` on of the survival function times exp(rate x) − 1, x exp(rate x) and exp(rate x).

        They are cut short once the first exceeds `enough`.
        """
        totals, x, cells = np.zeros(3), start, 0
        while x < self.top and totals[0] <= enough:
            edges = self.cells_from(x, rate, 8 + cells // 2, min(self.top, max(1.5 * x, self.law.span)))
            parts = self._grown_on(edges, rate)
            totals, x, cells = totals + parts.sum(axis=1), edges[-1], cells + len(edges) - 1
            if x >= self.law.span and (parts[:, -1] * cells <= UNIT_ROUNDOFF / 8 * totals).all():
                break
            if cells > _MOST_CELLS:
                raise AccuracyError(
                    f"exp({rate:.9g} x) grows almost as fast as the law's tail falls, too near to resolve"
                )
        self.furthest = max(self.furthest, x)
        return totals[0], totals[1], totals[2]

    def grown_between(self, rate: float, lo: float, hi: float) -> Scaled:
        """The first of those integrals over a finite interval."""
        return Scaled(self._grown_on(self.cells_from(lo, rate, _MOST_CELLS, hi), rate)[0].sum())

    def _grown_on(self, edges: Array, rate: float) -> Array:
        rule = Quadrature.on(self.table, edges[:-1], edges[1:])
        terms = rule.weights * np.exp(np.minimum(rule.logs + rate * rule.nodes, _LOG_HUGE))
        return np.array([(terms * factor).sum(axis=1) for factor in (-np.expm1(-rate * rule.nodes), rule.nodes, 1.0)])

    def cells_from(self, x: float, rate: float, count: int, end: float) -> Array:
        """Edges of cells on which exp(rate x) is a polynomial to within rounding."""
        edges = [x]
        while edges[-1] < end and len(edges) <= count:
            edges.append(min(edges[-1] + min(max(edges[-1], self.law.scale), _MOST_RISE / rate), end))
        return np.array(edges)
