"""Laws whose moments come from integrating their own probabilities."""

from __future__ import annotations

import math

import numpy as np

from levelcross._core.scaled import Scaled
from levelcross._types import Array, Function
from levelcross.numerics.floats import UNIT_ROUNDOFF
from levelcross.numerics.legendre import gauss
from levelcross.numerics.tails import FARTHEST, integrate_out
from levelcross.results import accuracy
from levelcross.results.distribution import Distribution

_NODES, _WEIGHTS = gauss(10)
_MOST_INTERVALS = 4000
#: Distances below the mean, as shares of it.
_TOWARD_THE_MEAN = 0.5 ** np.arange(1, 25)


def integrate_each(function: Function, edges: Array, rtol: float) -> tuple[Array, Array]:
    """The integrals of positive functions, one in each column of the values, and their errors.

    Intervals are halved for as long as that matters to any of them.
    """

    def rule(lo: Array, hi: Array) -> Array:
        points = lo[:, None] + (hi - lo)[:, None] * (1 + _NODES) / 2
        return np.asarray(_WEIGHTS @ function(points.ravel()).reshape(*points.shape, -1) * (hi - lo)[:, None])

    lo, hi = edges[:-1], edges[1:]
    whole = rule(lo, hi)
    totals, uncertainties = np.zeros((2, whole.shape[1]))
    for depth in range(60):
        middle = lo + (hi - lo) / 2
        lo, hi = np.append(lo, middle), np.append(middle, hi)
        halves = rule(lo, hi)
        sums = halves[: len(middle)] + halves[len(middle) :]
        misses = abs(sums - whole)
        open_ = (misses > rtol * (totals + sums.sum(axis=0)) / (2 * math.sqrt(len(misses)))).any(axis=1)
        if open_.sum() > _MOST_INTERVALS or depth == 59:
            open_[:] = False
        totals, uncertainties = (
            totals + sums[~open_].sum(axis=0),
            np.hypot.reduce(np.vstack([uncertainties, misses[~open_]])),
        )
        if not open_.any():
            break
        lo, hi, whole = (part[np.tile(open_, 2)] for part in (lo, hi, halves))
    return totals, uncertainties


class Integrated(Distribution):
    """A subclass gives `_edges`, and inherits its moments."""

    def _edges(self, upto: float) -> Array:
        """Levels up to this one between which the law is mostly smooth, close enough together to miss nothing."""
        raise NotImplementedError

    @property
    def _rtol(self) -> float:
        return max(self.error, 1e-11)

    def _between(self, function: Function, lo: float, hi: float) -> Scaled:
        edges = self._edges(hi)
        edges = np.union1d(edges[(edges > lo) & (edges < hi)], [lo, hi])
        (total,), (uncertainty,) = integrate_each(function, edges, self._rtol)
        return Scaled(total, total + uncertainty)

    def _upper_moment(self, centre: float, order: int) -> Scaled | None:
        """The mean of this power of the excess over `centre`; None if it is infinite."""
        top, unit = self.support()[1], self._scale()
        if top <= centre:
            return Scaled()

        def weighted(x: Array) -> Array:
            with np.errstate(divide="ignore", over="ignore"):
                powers = (order - 1) * np.log((x - centre) / unit) if order > 1 else 0.0
                return np.asarray(np.minimum(np.exp(powers + np.log(self.sf(x))), 1e290))

        def part(lo: float, hi: float) -> Scaled:
            return self._between(weighted, max(lo, centre), hi) if hi > max(lo, centre) else Scaled()

        if top < math.inf:
            total: Scaled | None = part(centre, top)
        else:
            total = integrate_out(
                part,
                centre,
                4 * max(centre, unit),
                lambda x: x * (2 if x < 1e3 * unit else 256),
                farthest=FARTHEST * unit,
                rtol=self._rtol,
                regular_from=1e12 * unit,
            )
        return None if total is None else total * Scaled.from_log((order - 1) * math.log(unit)) * order

    def _judged(self, value: Scaled | None) -> float:
        if value is None:
            return math.inf
        tolerance = accuracy.Tolerance(max(accuracy.DEFAULT_RTOL, 4 * self.error))
        return tolerance.judge(float(value), value.error, f"a moment of the {self.label}", "use simulate()")

    def _moment(self, order: int) -> float:
        return self._judged(self._upper_moment(0.0, order))

    def _lowest_that_counts(self, mean: float) -> float:
        """A level below which the law has too little mass to change its variance."""
        levels = mean * (1 - _TOWARD_THE_MEAN)
        chances = self.cdf(levels)
        # Each of these chances, times its squared distance from the mean, is a lower bound on the variance.
        is_negligible = chances < UNIT_ROUNDOFF * (chances * _TOWARD_THE_MEAN**2).max()
        return float(levels[is_negligible].max(initial=0.0))

    def _variance(self) -> float:
        mean = self._moment(1)
        if not 0 < mean < math.inf:
            return mean
        above = self._upper_moment(mean, 2)
        below = self._between(lambda x: 2 * (mean - x) * self.cdf(x), self._lowest_that_counts(mean), mean)
        return self._judged(None if above is None else above + below)
