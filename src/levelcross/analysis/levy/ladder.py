"""The new minima of a process with jumps, discounted at a rate q.

With Φ = Φ(q), the exponent `s (ψ(s) − q) / (s − Φ)` is that of another process with the same Gaussian part. Its drift
is `c + σ²Φ / 2`, and in place of the jumps' survival function S it has `k(x) = E[exp(−Φ(B − x)); B > x]`. Its scale
function has the derivative W′ − ΦW, and its chance of ruin is the discounted one of the first process (Gerber and Shiu,
1998). Both are small differences of huge terms in W, so each is solved from an equation of its own.
"""

from __future__ import annotations

import math

import numpy as np

from levelcross._core.quadrature import FALLING, Table
from levelcross._types import Array
from levelcross.numerics.legendre import gauss
from levelcross.parts.laws.base import Law
from levelcross.parts.laws.transforms import FADED, Quadrature

#: In e-folds, stretches on each of which a falling exponential is a polynomial as far as it counts.
_STRETCHES = np.array([0.0, 8.0, 20.0, FADED])
#: So many e-folds from zero, floats no longer resolve those stretches, and S does not change over them.
_UNRESOLVED = 1e13


class Ladder:
    """The tables of k, and of its integral from x on, which is `H(x) = ∫ exp(−Φt) S(x + t) dt`. Each is new."""

    def __init__(self, jumps: Law, root: float) -> None:
        self._jumps = jumps
        self._root = root
        self._survival = jumps.table()
        self._top = jumps.support()[1]
        self._breaks = np.union1d(jumps.atoms.positions, jumps.breaks)

    def kernel(self) -> Table:
        """k, as S − ΦH. The two may all but cancel, which would look like roughness in a table of their difference."""

        def less(x: Array) -> Array:
            return -self._root * np.exp(self._log_tail(x))

        return self._jumps.table().plus(Table(less, self._jumps.scale, end=self._top, breaks=self._breaks))

    def tail(self) -> Table:
        """H."""
        scale = self._jumps.scale
        return Table(self._log_tail, scale, end=self._top, breaks=self._breaks, shape=FALLING, logarithmic=True)

    def _log_tail(self, x: Array) -> Array:
        edges = np.minimum(x[:, None] + _STRETCHES / self._root, self._top)
        lo, hi = edges[:, :-1].ravel(), edges[:, 1:].ravel()
        rule = Quadrature.on(self._survival, lo, hi)
        places = (1 + gauss(rule.nodes.shape[1])[0]) / 2
        offsets = (lo - np.repeat(x, len(_STRETCHES) - 1))[:, None] + (hi - lo)[:, None] * places
        at_x = self._survival.log_means(x, x)
        with np.errstate(all="ignore"):
            scales = np.minimum(rule.logs - np.repeat(at_x, len(_STRETCHES) - 1)[:, None], FADED)
            shares = (rule.weights * np.exp(scales - self._root * offsets)).reshape(len(x), -1).sum(axis=1)
            shares[self._root * x > _UNRESOLVED] = 1 / self._root
            return np.where((shares > 0) & (at_x > -math.inf), at_x + np.log(shares), -math.inf)
