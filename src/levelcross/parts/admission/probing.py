"""What a user's policy does not state, found from the values of its `crossing` and `loss`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from levelcross._core.quadrature import Table
from levelcross._types import Array, Function
from levelcross.errors import AccuracyError
from levelcross.numerics.floats import UNIT_ROUNDOFF
from levelcross.parts.laws.base import Law

Crossing = Callable[[Array, Array], Array]

#: In typical jobs: how far out jumps are sought, where there is no ceiling.
_SEARCHED = 2.0**15
#: A share of jobs is resolved to this. A smaller jump cannot slow the solver down.
_SMALLEST_JUMP = 1e-10
#: With more rough levels than this, they come from the work's atoms and not from the rule.
_MOST_FOUND = 64
#: A level is found to about this relative distance, within which it is taken to be a number with few digits.
_PLACE_ERROR = 1e-11


def find_breaks(crossing: Crossing, work: Law, ceiling: float) -> tuple[float, ...]:
    """The levels at which a rule jumps or has a kink, as seen by the smallest jobs and by typical ones."""
    end = min(ceiling, _SEARCHED * work.scale)
    size = next((size for size in work.scale * 0.4871 ** np.arange(1, 12) if work.sf(size) > 0.1), 0.0)

    def rough_levels(rise: float) -> list[float]:
        offered = float(work.sf(rise))
        if not offered or not end > 0:
            return []
        table = Table(lambda y: crossing(y + rise, y) / offered, work.scale, end=end, absolute=_SMALLEST_JUMP)
        try:
            table.integral(0.0, end)
        except AccuracyError:
            return []
        return table.rough if len(table.rough) <= _MOST_FOUND else []

    found = rough_levels(0.0)
    for level in rough_levels(float(size)):
        # It is either the level that the job finds or the one that it leaves.
        if not any(math.isclose(known, end, rel_tol=1e-6) for known in found for end in (level, level + size)):
            found += [level, level + size]
    return tuple(sorted(map(_shortest, found)))


def _shortest(level: float) -> float:
    short = float(f"{level:.9g}")
    return short if math.isclose(short, level, rel_tol=_PLACE_ERROR) else float(level)


# Double-exponential rules (Takahasi and Mori, 1974), on [0, 1] and on [0, inf). Every second node makes a coarser rule.
_RULE_STEP = 1 / 24
_T = np.arange(-96, 97) * _RULE_STEP
_INNER = math.pi / 2 * np.sinh(_T)
_FINITE_NODES = 1 / (1 + np.exp(-2 * _INNER))
_FINITE_WEIGHTS = _RULE_STEP * math.pi / 4 * np.cosh(_T) / np.cosh(_INNER) ** 2
#: The second rule is stretched so that its nodes run from 1e-19 to 1e83, which a power law needs.
_TAIL_STRETCH = 1.1875
_TAIL_T = _TAIL_STRETCH * _T + 0.75
_TAIL_NODES = np.exp(math.pi / 2 * np.sinh(_TAIL_T))
_TAIL_WEIGHTS = _TAIL_STRETCH * _RULE_STEP * math.pi / 2 * np.cosh(_TAIL_T) * _TAIL_NODES

#: The rounding of a difference of two chances, as a share of the larger.
_DIFFERENCE_ROUNDING = 16 * UNIT_ROUNDOFF
#: The difference is trusted where the chance of so large a job is at most this many times the chance of loss.
_TRUSTED = 1e3
#: The most atoms of the work that get a knot. With more, the rule's own error estimate tells.
_MOST_KNOTS = 24
#: Below this a chance of loss has lost digits to underflow.
_SMALLEST_LOSS = 1e-280


class LostWork:
    """The mean work that a lost job loses, in mean jobs, by the level that it finds.

    A job of more than u gets at most u admitted with chance `sf(u) - crossing(y + u, y)`, whose integral is the work
    lost. Where losses are rare, that difference drowns in the rounding of `sf(u)` for all but the largest u. Two shapes
    are then tried, and one is kept only where it agrees with the difference to within that rounding: jobs are lost
    whatever their size, or the difference keeps the value that it has at the smallest trusted u. Cutting, refusing
    and leaving each have one of them.

    Attributes:
        error: The largest relative error of the values so far.
    """

    def __init__(self, crossing: Crossing, loss: Function, work: Law, breaks: Sequence[float]) -> None:
        self._crossing = crossing
        self._loss = loss
        self._work = work
        self._breaks = np.array([point for point in breaks if point < math.inf])
        atoms = work.atoms.positions if len(work.atoms.positions) <= _MOST_KNOTS else ()
        self._sizes = np.array([0.0, work.scale, *atoms, *work.breaks[:_MOST_KNOTS]])
        self.error = 0.0

    def __call__(self, y: Array) -> Array:
        values, loss = np.zeros(len(y)), self._loss(y)
        if (some := loss > _SMALLEST_LOSS).any():
            values[some] = self._per_lost_job(y[some, None], loss[some, None]) / self._work.mean()
        return values

    def _per_lost_job(self, y: Array, loss: Array) -> Array:
        """For a column of levels."""
        trusted_from = self._size_exceeded_with(_TRUSTED * loss)
        sizes, weights = self._rule(y, trusted_from)
        offered, unserved = self._chances(y, sizes)
        edge_offered, plateau = self._chances(y, trusted_from)
        noise = _DIFFERENCE_ROUNDING * offered
        is_blind = (abs(unserved - loss * offered) <= noise).all(axis=1)
        on_plateau = (sizes < trusted_from) & (abs(unserved - plateau) <= noise)
        parts = weights * np.where(on_plateau, plateau, unserved)
        totals = parts.sum(axis=1)
        coarse = 2 * parts.reshape(len(y), -1, len(_T))[:, :, ::2].sum(axis=(1, 2))
        rounding = (weights * np.where(on_plateau, _DIFFERENCE_ROUNDING * edge_offered, noise) * (parts > 0)).sum(
            axis=1
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = np.where(totals > 0, (abs(coarse - totals) + rounding) / totals, 0.0)
        self.error = max(self.error, float(errors[~is_blind].max(initial=0.0)))
        return np.where(is_blind, self._work.mean(), totals / loss[:, 0])

    def _chances(self, y: Array, sizes: Array) -> tuple[Array, Array]:
        """The chance of a larger job, and that it is larger but gets no more admitted."""
        x, y = np.broadcast_arrays(y + sizes, y)
        offered = np.asarray(self._work.sf(x - y))
        return offered, np.maximum(offered - self._crossing(x, y), 0.0)

    def _size_exceeded_with(self, chance: Array) -> Array:
        """The largest size that jobs exceed with more than this chance, by bisection of its logarithm."""
        low, high = np.full(chance.shape, -40.0), np.full(chance.shape, 200.0)
        for _ in range(48):
            middle = (low + high) / 2
            is_short = self._work.sf(self._work.scale * np.exp(middle)) > chance
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        return np.asarray(self._work.scale * np.exp(low))

    def _rule(self, y: Array, trusted_from: Array) -> tuple[Array, Array]:
        """For each level, a row of sizes and their weights, with a knot wherever the integrand may be rough."""
        knots = np.sort(np.hstack([self._sizes + 0 * y, np.maximum(self._breaks - y, 0.0), trusted_from]), axis=1)
        widths, last = np.diff(knots, axis=1)[:, :, None], knots[:, -1:]
        sizes = (knots[:, :-1, None] + widths * _FINITE_NODES).reshape(len(y), -1)
        weights = (widths * _FINITE_WEIGHTS).reshape(len(y), -1)
        scale = self._work.scale
        return np.hstack([sizes, last + scale * _TAIL_NODES]), np.hstack([weights, scale * _TAIL_WEIGHTS + 0 * last])
