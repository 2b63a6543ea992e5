"""The kernel of a policy that is a convolution after a piecewise-linear change of level."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from levelcross._core.quadrature import TERMS
from levelcross._core.series import Series
from levelcross._types import Array, Function
from levelcross.errors import ModelError
from levelcross.numerics.legendre import unscale, upcrossings
from levelcross.parts.laws.base import Law

_CHECKS = np.array([0.0, 0.1234, 0.618, 1.0])


class WarpedKernel:
    """The solver's `extra` callback. A linear map takes each cell's polynomial to a polynomial, so blocks are exact."""

    def __init__(self, coordinate: Function, work: Law, start: float, jumps: Sequence[float]) -> None:
        self._coordinate, self._table, self._jumps = coordinate, work.table(), jumps
        self._start = float(coordinate(np.array([start]))[0])

    def __call__(self, lo: float, hi: float, flows: tuple[Series, ...]) -> tuple[Array, Array, list[int], float]:
        images = np.asarray(self._coordinate(lo + (hi - lo) * _CHECKS), dtype=float)
        a, b = images[:1], images[-1:]
        if not (b > a and abs(images - a - (b - a) * _CHECKS).max() <= 1e-13 * abs(images).max()):
            raise ModelError(f"the policy's coordinate is not linear and rising from {lo:g} to {hi:g}; list its breaks")
        own = unscale(*self._table.blocks(a, b, a, b))[0] * ((hi - lo) / (b - a))
        earlier, powers = [], []
        for flow, jump in zip(flows, self._jumps, strict=True):
            terms, exponents = upcrossings(self._mapped(flow), self._table, a, b, jump, self._start)
            earlier.append(terms[0])
            powers.append(int(exponents[0]))
        return np.array([own, own]).reshape(2, TERMS, TERMS), np.array(earlier), powers, 0.0

    def _mapped(self, flow: Series) -> Series:
        if not len(flow):
            return flow
        edges, (terms, exponents) = flow.edges, flow.terms()
        images = np.asarray(self._coordinate(edges), dtype=float)
        return Series(images, terms * (np.diff(edges) / np.diff(images))[:, None, None], exponents)
