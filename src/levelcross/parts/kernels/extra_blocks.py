"""Galerkin blocks between single cells for the kernels that are no convolution, from their callbacks for a march."""

from __future__ import annotations

from typing import Any

import numpy as np

from levelcross._core.quadrature import TERMS
from levelcross._types import Array
from levelcross.errors import UnsupportedError
from levelcross.numerics.legendre import NORMS, unscale
from levelcross.parts.kernels.random_limit import RandomLimitKernel, term_products
from levelcross.parts.kernels.stated import StatedKernel
from levelcross.parts.kernels.warped import WarpedKernel

_MOST_KEPT = 30_000


class ExtraBlocks:
    """The `extra` part of a kernel.

    Attributes:
        uncertainty: The largest relative error of any block so far.
    """

    uncertainty = 0.0

    def __init__(self, callback: Any, start: float) -> None:
        self._callback, self._start = callback, start
        self._known: dict[tuple[float, ...], Array] = {}

    def own(self, lo: float, hi: float) -> Array:
        """The block within a cell, as [term, source term]."""
        return np.asarray(self.earlier(lo, hi, np.array([lo]), np.array([hi]))[0])

    def earlier(self, lo: float, hi: float, starts: Array, ends: Array) -> Array:
        """The blocks from earlier cells, as [cell, term, source term]. They are slow, and so are kept."""
        if len(self._known) > _MOST_KEPT:
            self._known.clear()
        keys = [(lo, hi, *cell) for cell in zip(starts.tolist(), ends.tolist(), strict=True)]
        new = np.array([index for index, key in enumerate(keys) if key not in self._known], int)
        for some in np.array_split(new, len(new) // 12 + 1) if len(new) else ():
            blocks = self._compute(lo, hi, starts[some], ends[some])
            self._known.update(zip([keys[index] for index in some], blocks, strict=True))
        return np.array([self._known[key] for key in keys]).reshape(-1, TERMS, TERMS)

    def _compute(self, lo: float, hi: float, starts: Array, ends: Array) -> Array:
        raise NotImplementedError

    def jump(self, lo: float, hi: float) -> Array:
        """The terms for a job that finds the start."""
        raise NotImplementedError


class _Stated(ExtraBlocks):
    def _compute(self, lo: float, hi: float, starts: Array, ends: Array) -> Array:
        blocks = self._callback._blocks(lo, hi, starts, ends, np.ones(len(starts)), 0.0)
        uncertainty = float((blocks[:, 1, 0, 0] - blocks[:, 0, 0, 0]).sum())
        self.uncertainty = max(self.uncertainty, uncertainty / self._callback._work.scale)
        return np.asarray(blocks[:, 0])

    def jump(self, lo: float, hi: float) -> Array:
        return np.asarray(NORMS * unscale(*self._callback._first.moments([lo], [hi], TERMS))[0])


class _Warped(ExtraBlocks):
    def own(self, lo: float, hi: float) -> Array:
        return np.asarray(self._callback(lo, hi, ())[0][0])

    def _compute(self, lo: float, hi: float, starts: Array, ends: Array) -> Array:
        a, b, c, d = (self._image(x) for x in (np.full(len(starts), lo), np.full(len(starts), hi), starts, ends))
        return np.asarray(
            unscale(*self._callback._table.blocks(a, b, c, d)) * ((ends - starts) / (d - c))[:, None, None]
        )

    def jump(self, lo: float, hi: float) -> Array:
        a, b, start = self._image(np.array([lo, hi, self._start]))
        return np.asarray(NORMS * unscale(*self._callback._table.moments([a - start], [b - start], TERMS))[0])

    def _image(self, levels: Array) -> Array:
        return np.asarray(self._callback._coordinate(levels), dtype=float)


class _RandomLimit(ExtraBlocks):
    """Minus the upcrossings of each level above x, integrated over the law of the limit."""

    def own(self, lo: float, hi: float) -> Array:
        return np.asarray(self._callback(lo, hi, ())[0][0])

    def _compute(self, lo: float, hi: float, starts: Array, ends: Array) -> Array:
        a, b, weights = self._above(lo, hi)
        pairs = (*np.repeat([a, b], len(starts), axis=1), *np.tile([starts, ends], len(a)))
        blocks = unscale(*self._callback._table.blocks(*pairs)).reshape(len(a), len(starts), TERMS, TERMS)
        result = weights[-1] @ blocks[-1]
        result[:, 0] += np.einsum("pi,pnij->nj", weights[:-1, 0], blocks[:-1])
        return np.asarray(result)

    def jump(self, lo: float, hi: float) -> Array:
        a, b, weights = self._above(lo, hi)
        terms = NORMS * unscale(*self._callback._table.moments(a - self._start, b - self._start, TERMS))
        return np.asarray(np.einsum("pij,pj->i", weights, terms))

    def _above(self, lo: float, hi: float) -> tuple[Array, Array, Array]:
        """Intervals that end with the cell itself, and matrices from the upcrossings on each to the cell's terms."""
        if self.__dict__.get("_cell") != (lo, hi):
            kernel = self._callback
            later = kernel._positions >= hi
            pieces, inside, exponent = kernel._pieces(lo, hi)
            a, b = (
                np.concatenate([kernel._positions[later], *parts]) for parts in ((pieces.lo, [lo]), (pieces.hi, [hi]))
            )
            weights = np.zeros((len(a), TERMS, TERMS))
            weights[: later.sum(), 0, 0] = kernel._masses[later]
            weights[later.sum() : -1, 0] = unscale(pieces.moments, pieces.exponents)
            weights[-1] = unscale(term_products()[0] @ inside, np.array(exponent))
            self._cell, self._weights = (lo, hi), (a, b, -NORMS[:, None] * weights)
        return self._weights


def extra_blocks(callback: Any, start: float) -> ExtraBlocks:
    """The blocks of a kernel's callback, which was made for no sources."""
    kinds: dict[type, type[ExtraBlocks]] = {
        StatedKernel: _Stated,
        WarpedKernel: _Warped,
        RandomLimitKernel: _RandomLimit,
    }
    if type(callback) in kinds:
        return kinds[type(callback)](callback, start)
    raise UnsupportedError("this policy can be solved only in the steady state of Poisson arrivals; use simulate()")
