"""SciPy's continuous laws, using only what SciPy computes reliably.

Its survival functions are often one minus the cdf, and some cdfs cancel near zero or rest on slow quadrature. Each of
those faults is detected against the density, which is then integrated in its place.
"""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from levelcross._lazy import cached_property
from levelcross._types import Array, Function, LawLike, Values, elementwise
from levelcross.errors import AccuracyError, ModelError
from levelcross.numerics.floats import TINY
from levelcross.parts.frozen import describe
from levelcross.parts.laws.base import Law
from levelcross.parts.laws.densities import side_from_density, tail_from_density
from levelcross.parts.laws.scipy_view import ScipyView

#: The tail chances whose quantiles give the law its scale. Beyond the last, the tail begins.
_TAIL_CHANCES = np.array([0.5, 0.1, 0.01, 0.002])
#: A quantile is no typical size if the next is this many times larger.
_CROWDED = 100
#: Below this logarithm, SciPy's own tail is too near underflow to keep its digits.
_LOG_NEAR_UNDERFLOW = -650
#: A table of the density is trusted if its mass is this close to 1.
_WHOLE_MASS = 1e-13

#: Where the tail is tried: the start of the tail over these, or these shares of the way back from a finite end.
_OUTWARD = 2.0 ** -np.arange(0, 40, 0.25)
#: The first so many of those may already show that a survival function is rounded.
_FIRST_TRIALS = 8
#: One minus a cdf has lost nine digits below the first of these; below the second any tail may be near underflow.
_SMALL_TAIL, _VANISHING_TAIL = 1e-7, 1e-250
#: A sound tail agrees with the integral of the density to this, plus what so large a relative shift in x explains.
_TAIL_AGREEMENT, _LEVEL_ROUNDING = 3e-12, 1e-15

#: Shares of the way from the lowest value to the median, at which a cdf is tried.
_DOWNWARD = 2.0 ** -np.concatenate([np.arange(0.25, 4, 0.25), np.arange(4, 60, 2)])
#: A cdf's slope is taken over this relative step, and a sound one then follows the density to the second figure.
_SLOPE_STEP, _SLOPE_AGREEMENT = 1e-5, 1e-3
#: Cancellation shows only in a cdf below the second of these, and below the first the density itself is in doubt.
_VANISHING_CDF, _SMALL_CDF = 1e-200, 1e-6


class Continuous(Law):
    """A continuous SciPy law."""

    continuous_mass = 1.0

    def __init__(self, view: ScipyView, lo: float, hi: float) -> None:
        self._view = view
        self._support = (lo, hi)
        self.breaks = tuple(point for point in (lo, hi) if 0 < point < math.inf)

    @property
    def given(self) -> LawLike:
        return self._view.source

    @cached_property
    def _quantiles(self) -> Array:
        quantiles = self._view.call("isf", _TAIL_CHANCES)
        if not (np.isfinite(quantiles).all() and quantiles[-1] > 0):
            raise ModelError(f"{describe(self.given)} has no finite positive quantiles; check its parameters")
        return quantiles

    @property
    def _tail_start(self) -> float:
        return float(self._quantiles[-1])

    @cached_property
    def scale(self) -> float:  # type: ignore[override]
        """The median, unless most of the law is crowded against zero."""
        typical = (lower for lower, upper in pairwise(self._quantiles) if upper < _CROWDED * lower)
        return float(next(typical, self._tail_start))

    @cached_property
    def span(self) -> float:  # type: ignore[override]
        return self._support[1] if self._support[1] < math.inf else 2 * self._tail_start

    def log_density(self, x: Array) -> Array:
        """SciPy's own logarithm, which may go far below where the density underflows."""
        return self._view.logpdf(x)

    def log_part(self, lower: bool) -> Function:
        if self._rests_on_density or (lower and self._cancels_at_bottom):
            return self._integrated(lower)
        if lower:
            return lambda x: self._logs("cdf", x)
        start = self._tail_start
        end = self._support[1]
        if not start < end:
            return lambda x: self._logs("sf", x)
        from_density = self._tail()
        subtracts = self._subtracts

        def logsf(x: Array) -> Array:
            logs = np.full(x.shape, -math.inf)
            asked = x <= start if subtracts else np.ones(x.shape, bool)
            if asked.any():
                logs[asked] = self._logs("sf", x[asked], far=start)
            uncertain = (x > start) & (x < end) & ~(logs > _LOG_NEAR_UNDERFLOW)
            if uncertain.any():
                logs[uncertain] = from_density(x[uncertain])
            return logs

        return logsf

    def _tail(self) -> Function:
        """`log_part` beyond the last quantile, from the density."""
        return tail_from_density(self.log_density, self._tail_start, self._support[1], self.scale, self.span)

    def _integrated(self, lower: bool) -> Function:
        """`log_part` from the density alone."""
        lo, hi = self._support
        return side_from_density(self.log_density, self._tail(), (lo, self._tail_start, hi), self.scale, lower)

    @cached_property
    def _rests_on_density(self) -> bool:
        """Whether SciPy integrates the density for each point, slowly and coarsely, and a table can do better."""
        return self._view.integrates() and self._density_is_whole

    @cached_property
    def _density_is_whole(self) -> bool:
        """Whether a table of the density has mass 1."""
        lo, hi = self._support
        if not self._tail_start < hi:
            return False
        try:
            return bool(abs(self._integrated(False)(np.array([lo]))[0]) < _WHOLE_MASS)
        except AccuracyError:
            return False

    @cached_property
    def _subtracts(self) -> bool:
        """Whether SciPy's survival function loses its digits in the tail, as one minus the cdf does.

        Such a function moves in steps of about 1e-16 there, where a sound one follows the density.
        """
        start = self._tail_start
        end = self._support[1]
        x = start / _OUTWARD if end == math.inf else end - (end - start) * _OUTWARD
        first = self._view.call("sf", x[:_FIRST_TRIALS])
        if (np.ldexp(first, 53) % 1 == 0).all() and first[1] > 0:  # spare a slow numerical cdf the rest
            return True
        tails = np.append(first, self._view.call("sf", x[_FIRST_TRIALS:]))
        if not (np.diff(tails) <= 0).all():
            return True
        small = np.flatnonzero((tails < _SMALL_TAIL) & (tails > _VANISHING_TAIL))[: _FIRST_TRIALS // 2]
        if not len(small):
            return bool(tails[-1] < _SMALL_TAIL)
        x = x[small]
        tails = tails[small]
        allowed = _TAIL_AGREEMENT + _LEVEL_ROUNDING * x * np.exp(self.log_density(x)) / tails
        return bool((abs(self._tail()(x) - np.log(tails)) > allowed).any())

    @cached_property
    def _cancels_at_bottom(self) -> bool:
        """Whether SciPy's cdf loses its digits where it is small. A sound one's differences follow the density."""
        lo = self._support[0]
        distances = (self._quantiles[0] - lo) * _DOWNWARD
        distances = distances[distances > _SLOPE_STEP * lo]
        x = lo + distances
        before = x - _SLOPE_STEP * distances
        after = x + _SLOPE_STEP * distances
        densities = self._view.call("pdf", x)
        with np.errstate(all="ignore"):
            rises = self._view.call("cdf", after) - self._view.call("cdf", before)
            masses = densities * distances
            follows = abs(rises / (after - before) / densities - 1) < _SLOPE_AGREEMENT
        wrong = ~follows & (masses > _VANISHING_CDF) & (masses < _SMALL_CDF)
        return bool(wrong.any()) and self._density_is_whole

    def _logs(self, method: str, x: Array, far: float = math.inf) -> Array:
        values = self._view.call(method, x)
        broken = np.isnan(values) & (x <= far)
        if broken.any():
            raise AccuracyError(f"{describe(self.given)}.{method}({x[broken][0]:g}) is NaN; give another law")
        with np.errstate(all="ignore"):
            return np.log(np.where(values > TINY, np.minimum(values, 1.0), 0.0))

    @elementwise
    def pdf(self, x: ArrayLike) -> Values:
        return self._view.call("pdf", x)[()]

    def support(self) -> tuple[float, float]:
        return self._support

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return self._view.sample(rng, size)


class Histogram(Law):
    """A density that is constant between edges."""

    continuous_mass = 1.0

    def __init__(self, edges: Array, masses: Array) -> None:
        self._edges = edges
        self._masses = masses / masses.sum()
        self._below = np.append(0.0, np.cumsum(self._masses))
        self._above = np.append(np.cumsum(self._masses[::-1])[::-1], 0.0)
        self.breaks = tuple(edges[edges > 0])
        self.scale = float(self._masses @ (edges[1:] + edges[:-1]) / 2)
        self.span = float(edges[-1])

    @property
    def given(self) -> LawLike:
        from scipy.stats import rv_histogram

        return rv_histogram((self._masses, self._edges), density=False)

    @property
    def edges(self) -> Array:
        return self._edges

    @property
    def masses(self) -> Array:
        return self._masses

    def log_part(self, lower: bool) -> Function:
        def logs(x: Array) -> Array:
            # Interpolating from the small end keeps small values exact.
            with np.errstate(divide="ignore"):
                if lower:
                    return np.log(np.interp(x, self._edges, self._below))
                return np.log(np.interp(-x, -self._edges[::-1], self._above[::-1]))

        return logs

    @elementwise
    def pdf(self, x: ArrayLike) -> Values:
        return np.pad(self._masses / np.diff(self._edges), 1)[np.searchsorted(self._edges, x, "right")]

    def support(self) -> tuple[float, float]:
        return float(self._edges[0]), float(self._edges[-1])

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return np.interp(rng.random(size), self._below, self._edges)
