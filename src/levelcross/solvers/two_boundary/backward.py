"""The expected reward until a period ends, as a function h of the level that it starts from.

With w = h', the killing rate k = q / r + κ ℓ and the chance ℓ that an arrival ends the period,

    w(y) + k(y) h(y) = reward(y) + κ(y) ∫ T(x, y) w(x) dx,        over x above y.

This is the adjoint of the level-crossing equation, and has its Galerkin blocks. A march from below would have to cancel
two growing solutions. Work only ever falls continuously, so instead the cells are eliminated from the top, each in
terms of the value at its lower edge. That is stable for any q, serves many q at once, and keeps rare events' digits.

The unknowns are the integrals of w against the Legendre polynomials of each cell. The elimination itself is in
csrc/backward.c.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from levelcross._core.elimination import BATCH, BackwardElimination
from levelcross._core.quadrature import LOW_ORDER_TERMS, TERMS
from levelcross._types import Array

Values = NDArray[Any]

#: How many terms the low-order solution lacks.
TAIL = TERMS - LOW_ORDER_TERMS
#: A chance that is one less something may come out this far below zero.
_BELOW_ZERO = 1e-9


class Discretisation(NamedTuple):
    """A period on a mesh.

    Attributes:
        jumps: The kernel times κ, as [source cell, target cell, target term, source term]. It has all its
            terms even if the rest have fewer.
        time: Integrals of h / r against each polynomial, as [cell, term, unknown]. The first unknown is h at the
            cell's lower edge.
        ending: The same for κ ℓ h.
        start: Terms of the chance that the period starts above each level; None if it starts at the top.
        lift: At the bottom, `(q * idle_time + idle_ending) h = reward + ∫ lift w`.
    """

    jumps: Array
    time: Array
    ending: Array
    start: Array | None
    lift: Array
    idle_time: float
    idle_ending: float


class BackwardSweep:
    """The solution for a vector of q and for two rewards: the time that passes, and one unit at the end.

    Args:
        grid: The period.
        q: Real or complex. The results are of the same kind. `slopes`, `tails` and `crossings` need at most `BATCH`.
        reward: Replaces both: its integrals as [cell, term], and its value at the bottom.

    Attributes:
        means: The expected discounted rewards, as [q, reward].
        bottom: h at the lowest level, as [q, reward].
        reached: The discounted chance of reaching the lowest level, by q.
        descents: The discounted chance of falling from the top of each cell to its bottom, as [cell, q].
    """

    def __init__(self, grid: Discretisation, q: Values, reward: tuple[Array, float] | None = None) -> None:
        self.grid = grid
        self.q = q
        if reward is None:
            # If only the bottom ends the period, the second reward has nothing to gather on the way.
            on_the_way = [grid.time[:, :, 0], grid.ending[:, :, 0]] if grid.ending.any() else [grid.time[:, :, 0]]
            at_bottom = np.array([grid.idle_time, grid.idle_ending])
        else:
            on_the_way = [reward[0]]
            at_bottom = np.array([reward[1]])
        weights = [grid.lift] if grid.start is None else [grid.lift, grid.start]
        self._elimination = elimination = BackwardElimination(
            grid.jumps, grid.time, grid.ending, np.array(on_the_way), weights, q, keeps_unknowns=len(q) <= BATCH
        )
        # Channel 0 is the discounted chance of reaching the bottom; the others are the rewards on the way there.
        self._channel_count = 1 + len(at_bottom)
        lifted = self._by_channel(elimination.sums[0])
        started = self._by_channel(elimination.top if grid.start is None else elimination.sums[1])
        self.descents = self._like_q(elimination.descents)
        with np.errstate(all="ignore"):
            self._leaving = q * grid.idle_time + grid.idle_ending - lifted[0]
            self.reached = started[0] + (grid.start is not None)
            self.bottom = ((at_bottom[:, None] + lifted[1:]) / self._leaving).T
            self.means = self.bottom * self.reached[:, None] + started[1:].T

    @property
    def slopes(self) -> Values:
        """The unknowns, as [cell, term, q, reward]."""
        channels = self._by_channel(self._elimination.channels)
        with np.errstate(all="ignore"):
            return np.asarray(np.moveaxis(channels[1:], 0, -1) + channels[0, ..., None] * self.bottom)

    @property
    def tails(self) -> Values:
        """The last unknowns of the chance of falling through each cell, as [cell, term, q]."""
        return self._like_q(self._elimination.falls[:, -TAIL:])

    @property
    def is_convergent(self) -> NDArray[np.bool_]:
        """For real q, whether the solution has the signs that it keeps until q reaches the first singularity."""
        return np.asarray((self.descents > -_BELOW_ZERO).all(axis=0) & (self._leaving > 0) & (self.means[:, 0] > 0))

    def crossings(self) -> Values:
        """Terms of the discounted downcrossings of each level, as [cell, term, q]."""
        grid = self.grid
        with np.errstate(all="ignore"):
            sources = grid.lift[:, :, None] * (self.reached / self._leaving)
            if grid.start is None:  # the period starts above every level
                sources[:, 0] += 1.0
            else:
                sources += grid.start[:, :, None]
        return self._like_q(self._elimination.solve_transposed(sources))

    def next_reward(self, order: int) -> tuple[Array, float]:
        """Differentiating in q: the reward for the moment of this order, if this solves for the one before."""
        slopes = self.slopes[:, :, 0, 0]
        bottom = self.bottom[0, 0]
        with np.errstate(all="ignore"):
            at_edges = bottom + np.append(0.0, np.cumsum(slopes[:-1, 0]))
            within = np.einsum("sij,sj->si", self.grid.time, np.column_stack([at_edges, slopes]))
            return order * within, order * bottom * self.grid.idle_time

    def _like_q(self, numbers: Values) -> Values:
        return numbers if self.q.dtype.kind == "c" else numbers.real

    def _by_channel(self, numbers: Values) -> Values:
        """With zeros for a reward that was left out."""
        if len(numbers) < self._channel_count:
            numbers = np.concatenate([numbers, np.zeros_like(numbers[:1])])
        return self._like_q(numbers)
