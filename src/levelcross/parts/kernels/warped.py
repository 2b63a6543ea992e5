"""The kernel of a policy that is a convolution after a piecewise-linear change of level."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from levelcross._core.quadrature import TERMS
from levelcross._core.series import Series
from levelcross._types import Array, Function
from levelcross.errors import ModelError
from levelcross.numerics.legendre import NORMS, unscale, upcrossings
from levelcross.parts.laws.base import Law

#: Where in a cell the coordinate is held against a straight line. No symmetry of the cell maps them to each other.
_CHECKS = np.array([0.0, 0.1234, 0.618, 1.0])
#: It may stray from that line by this share of its size: some hundred roundings in a user's formula.
_STRAIGHT = 1e-13


class WarpedKernel:
    """The march's `extra` callback, and a `BlockKernel`.

    A linear map takes each cell's polynomial to a polynomial, so the blocks are exact.
    """

    uncertainty = 0.0

    def __init__(self, coordinate: Function, work: Law, start: float, jumps: Sequence[float]) -> None:
        self._coordinate = coordinate
        self._table = work.table()
        self._jumps = jumps
        self._start = float(coordinate(np.array([start]))[0])

    def __call__(self, lo: float, hi: float, flows: tuple[Series, ...]) -> tuple[Array, Array, list[int], float]:
        a, b = self._cell_image(lo, hi)
        own = self._within(a, b, hi - lo)
        earlier, powers = [], []
        for flow, jump in zip(flows, self._jumps, strict=True):
            terms, exponents = upcrossings(self._mapped(flow), self._table, a, b, jump, self._start)
            earlier.append(terms[0])
            powers.append(int(exponents[0]))
        return np.array([own, own]), np.array(earlier), powers, 0.0

    def own(self, lo: float, hi: float) -> Array:
        """The block within a cell."""
        return self._within(*self._cell_image(lo, hi), hi - lo)

    def blocks(self, lo: float, hi: float, starts: Array, ends: Array) -> Array:
        """The blocks to a cell from these cells below it."""
        a, b = (np.repeat(end, len(starts)) for end in self._cell_image(lo, hi))
        c, d = self._image(starts), self._image(ends)
        shrinking = (ends - starts) / (d - c)
        return np.asarray(unscale(*self._table.blocks(a, b, c, d)) * shrinking[:, None, None])

    def jump(self, lo: float, hi: float) -> Array:
        """The terms on a cell for a job that finds the start."""
        a, b = self._cell_image(lo, hi)
        return np.asarray(NORMS * unscale(*self._table.moments(a - self._start, b - self._start, TERMS))[0])

    def _within(self, a: Array, b: Array, width: float) -> Array:
        return np.asarray(unscale(*self._table.blocks(a, b, a, b))[0] * (width / (b - a)))

    def _image(self, levels: Array) -> Array:
        return np.asarray(self._coordinate(levels), dtype=float)

    def _cell_image(self, lo: float, hi: float) -> tuple[Array, Array]:
        """The images of a cell's two edges, each in an array of its own."""
        images = self._image(lo + (hi - lo) * _CHECKS)
        a, b = images[:1], images[-1:]
        if not (b > a and abs(images - a - (b - a) * _CHECKS).max() <= _STRAIGHT * abs(images).max()):
            raise ModelError(f"the policy's coordinate is not linear and rising from {lo:g} to {hi:g}; list its breaks")
        return a, b

    def _mapped(self, flow: Series) -> Series:
        if not len(flow):
            return flow
        terms, exponents = flow.terms()
        images = self._image(flow.edges)
        return Series(images, terms * (np.diff(flow.edges) / np.diff(images))[:, None, None], exponents)
