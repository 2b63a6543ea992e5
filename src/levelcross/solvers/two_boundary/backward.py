"""The expected reward until a period ends, as a function h of the level that it starts from.

With w = h', the killing rate k = q / r + κ ℓ and the chance ℓ that an arrival ends the period,

    w(y) + k(y) h(y) = reward(y) + κ(y) ∫ T(x, y) w(x) dx,        over x above y.

This is the adjoint of the level-crossing equation, and has its Galerkin blocks. A march from below would have to cancel
two growing solutions. Work only ever falls continuously, so instead the cells are eliminated from the top, each in
terms of the value at its lower edge. That is stable for any q, serves many q at once, and keeps rare events' digits.

The unknowns are the integrals of w against the Legendre polynomials of each cell.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from levelcross._core.quadrature import LOW_ORDER_TERMS, TERMS
from levelcross._types import Array

Values = NDArray[Any]

#: A sweep for at most this many q keeps what `crossings` needs.
FEW = 4
#: How many terms the low-order solution lacks.
TAIL = TERMS - LOW_ORDER_TERMS


class Discretisation(NamedTuple):
    """A period on a mesh.

    Attributes:
        jumps: The kernel times κ, as [source cell, target cell, target term, source term].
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
        q: Real or complex.
        reward: Replaces both: its integrals as [cell, term], and its value at the bottom.

    Attributes:
        means: The expected discounted rewards, as [q, reward].
        slopes: The unknowns, as [cell, term, q, reward].
        bottom: h at the lowest level, as [q, reward].
        reached: The discounted chance of reaching the lowest level, by q.
        descents: The discounted chance of falling from the top of each cell to its bottom, as [cell, q].
        tails: The last unknowns of that chance on each cell, as [cell, term, q].
    """

    def __init__(self, grid: Discretisation, q: Values, reward: tuple[Array, float] | None = None) -> None:
        self.grid, self.q = grid, q
        if reward is None:
            rewards = np.stack([grid.time[:, :, 0], grid.ending[:, :, 0]], axis=-1)
            at_bottom = np.array([grid.idle_time, grid.idle_ending])
        else:
            rewards, at_bottom = reward[0][:, :, None], np.array([reward[1]])
        with np.errstate(all="ignore"):
            # Channel 0 is the discounted chance of reaching the bottom; the others are the rewards on the way there.
            channels = self._eliminate(rewards)
            lifted = np.tensordot(grid.lift, channels, 2)
            started = self._top if grid.start is None else np.tensordot(grid.start, channels, 2)
            self._leaving = q * grid.idle_time + grid.idle_ending - lifted[0]
            self.reached = started[0] + (grid.start is not None)
            self.bottom = ((at_bottom[:, None] + lifted[1:]) / self._leaving).T
            self.means = self.bottom * self.reached[:, None] + started[1:].T
        self._channels = channels

    def _eliminate(self, rewards: Array) -> Values:
        grid, q = self.grid, self.q
        cells, terms, count = rewards.shape
        channels = np.zeros((cells, terms, count + 1, len(q)), q.dtype)
        flat = channels.reshape(cells * terms, -1).view(float)
        self.descents = np.empty((cells, len(q)), q.dtype)
        self.tails = np.empty((cells, TAIL, len(q)), q.dtype)
        self._top = np.zeros(channels.shape[2:], q.dtype)
        self._top[0] = 1.0
        self._steps: list[tuple[Values, Values]] = []
        fixed = grid.ending[:, :, 1:] + np.eye(terms) - np.einsum("ssij->sji", grid.jumps)
        for cell in reversed(range(cells)):
            upward = grid.jumps[cell, cell + 1 :].reshape(-1, terms)
            right = (upward.T @ flat[(cell + 1) * terms :]).view(q.dtype).reshape(terms, count + 1, -1)
            right = right.transpose(2, 0, 1)
            matrix = np.multiply.outer(q, grid.time[cell, :, 1:])
            matrix += fixed[cell]
            matrix[:, :, 0] -= right[:, :, 0]
            right[:, :, 0] -= np.multiply.outer(q, grid.time[cell, :, 0]) + grid.ending[cell, :, 0]
            right[:, :, 1:] += rewards[cell]
            channels[cell] = own = _solve(matrix, right).transpose(1, 2, 0)
            self.descents[cell], self.tails[cell] = 1 + own[0, 0], own[-TAIL:, 0]
            self._top[1:] += self._top[0] * own[0, 1:]
            self._top[0] *= self.descents[cell]
            above = channels[cell + 1 :]
            for channel in range(1, count + 1):
                if own[0, channel].any():
                    above[:, :, channel] += above[:, :, 0] * own[0, channel]
            above[:, :, 0] *= self.descents[cell]
            if len(q) <= FEW:
                self._steps.append((matrix, channels[cell:, :, 0].copy()))
        return channels

    @property
    def slopes(self) -> Values:
        with np.errstate(all="ignore"):
            return np.moveaxis(self._channels[:, :, 1:] + self._channels[:, :, :1] * self.bottom.T, 2, 3)

    @property
    def is_convergent(self) -> NDArray[np.bool_]:
        """For real q, whether the solution has the signs that it keeps until q reaches the first singularity."""
        return np.asarray((self.descents > -1e-9).all(axis=0) & (self._leaving > 0) & (self.means[:, 0] > 0))

    def crossings(self) -> Values:
        """Terms of the discounted downcrossings of each level, as [cell, term, q]. It needs at most `FEW` q."""
        grid, steps = self.grid, self._steps[::-1]
        with np.errstate(all="ignore"):
            found = grid.lift[:, :, None] * (self.reached / self._leaving)
            if grid.start is None:
                found[:-1, 0] += np.cumprod(self.descents[:0:-1], axis=0)[::-1]
                found[-1, 0] += 1.0
            else:
                found += grid.start[:, :, None]
            for cell, (matrix, _) in enumerate(steps):
                if cell + 1 < len(steps):
                    found[cell, 0] += (found[cell + 1 :] * steps[cell + 1][1]).sum(axis=(0, 1))
                found[cell] = _solve(matrix.transpose(0, 2, 1), found[cell].T[:, :, None])[:, :, 0].T
                found[cell + 1 :] += grid.jumps[cell, cell + 1 :] @ found[cell]
        return found

    def next_reward(self, order: int) -> tuple[Array, float]:
        """Differentiating in q: the reward for the moment of this order, if this solves for the one before."""
        slopes, bottom = self.slopes[:, :, 0, 0], self.bottom[0, 0]
        edges = bottom + np.append(0.0, np.cumsum(slopes[:-1, 0]))
        with np.errstate(all="ignore"):
            within = np.einsum("sij,sj->si", self.grid.time, np.column_stack([edges, slopes]))
            return order * within, order * bottom * self.grid.idle_time


def _solve(matrices: Values, right: Values) -> Values:
    """A cell far too wide for its q may be singular. Its error then shows, and it is split."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        return np.full(right.shape, np.nan, right.dtype)
