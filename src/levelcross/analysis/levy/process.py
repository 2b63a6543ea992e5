"""What a Lévy process must give, and its scale function as users see it."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levelcross._core.scale import DERIVATIVE, INTEGRAL, VALUE
from levelcross._types import Array, Values, elementwise
from levelcross.parts.laws.transforms import FADED
from levelcross.results.arguments import levels

#: After this many e-folds of exp(Φx), the rest of W no longer counts, even in W′ with a Φ as small as 1e-9.
_ASYMPTOTIC_E_FOLDS = FADED + 20
#: Toward a double root each step of Newton's method only halves the distance, and floats span 2,000 halvings.
MOST_NEWTON_STEPS = 2000


class Process:
    """A Lévy process with no upward jumps.

    Attributes:
        mean: Its mean change per unit time, which may be minus infinity.
    """

    mean: float
    #: A typical jump if that is known, and the levels at which the scale function's derivative may jump.
    length: float = math.inf
    kinks: Array = np.empty(0)

    def exponent(self, s: Array) -> Array:
        """ψ at a vector of finite real or complex numbers."""
        raise NotImplementedError

    def root(self, q: float) -> tuple[float, float]:
        """Φ(q), the largest root of ψ = q, and the slope of ψ there."""
        raise NotImplementedError

    def scale_function(self, q: float) -> ScaleFunction:
        """A new scale function."""
        raise NotImplementedError

    def log_ruin(self, capital: Array) -> Array:
        """The logarithm of the chance of ruin, at finite capitals of at least 0, if the mean is positive."""
        raise NotImplementedError

    def log_discounted_ruin(self, capital: Array, q: float) -> Array:
        """The logarithm of `E[exp(−qτ); ruin]`, at finite capitals of at least 0, for a positive q."""
        raise NotImplementedError

    def ruin_probability(self, capitals: Array, discount: float) -> Values:
        """`E[exp(−discount τ); ruin]` at any capitals."""
        chances = np.ones(capitals.shape)
        if not discount and not self.mean > 0:
            return chances[()]
        chances[capitals == math.inf] = 0.0
        inside = (capitals >= 0) & (capitals < math.inf)
        if inside.any():
            logs = self.log_discounted_ruin(capitals[inside], discount) if discount else self.log_ruin(capitals[inside])
            chances[inside] = np.exp(np.minimum(logs, 0.0))
        return chances[()]


class ScaleFunction:
    """The function W with Laplace transform `1 / (ψ(s) − q)`. It is zero below 0. Arrays in, arrays out.

    Attributes:
        q: The killing rate.

    Examples:
        >>> w = lc.LevyProcess(2.0, 1.0, stats.expon()).scale_function()
        >>> print(f"{w(0):.6f} {w(2):.6f} {w.derivative(2):.6f}")
        0.500000 0.816060 0.091970
    """

    # A subclass gives `_near`, `_at_zero` and `error`. Beyond `_far`, W is exp(Φx) / ψ′(Φ) to within rounding: what is
    # left over is a potential density, which is at most 1 / ψ′(Φ).

    #: A function and arguments that make this again, for pickling.
    _recipe: tuple[Any, tuple[Any, ...]]
    #: Up to this level the root is not needed.
    _surely_near = 0.0

    def __init__(self, process: Process, q: float) -> None:
        self._process, self.q = process, q

    def _near(self, kind: int, x: Array) -> Array:
        """Logarithms of W, its derivative or its integral at positive, finite levels."""
        raise NotImplementedError

    def _at_zero(self, kind: int) -> float:
        """W or its derivative, just above 0."""
        raise NotImplementedError

    @property
    def error(self) -> float:
        """The estimated relative error: the largest so far, since each value is checked as it is computed."""
        raise NotImplementedError

    @elementwise
    def __call__(self, x: ArrayLike) -> Values:
        """W(x). It is `inf` where it overflows; `log` goes on from there."""
        return _exp(self._logs(VALUE, x))

    @elementwise
    def log(self, x: ArrayLike) -> Values:
        """The logarithm of W(x).

        Examples:
            >>> w = lc.LevyProcess(2.0, 1.0, stats.expon()).scale_function(0.1)
            >>> print(f"{w.log(1e6):.2f}")
            92214.29
        """
        return self._logs(VALUE, x)[()]

    @elementwise
    def derivative(self, x: ArrayLike) -> Values:
        """The derivative of W, from the right.

        Examples:
            >>> w = lc.LevyProcess(2.0, 1.0, stats.expon()).scale_function(0.1)
            >>> print(f"{w.derivative(0):.6f}")
            0.275000
        """
        return _exp(self._logs(DERIVATIVE, x))

    @elementwise
    def log_derivative(self, x: ArrayLike) -> Values:
        """The logarithm of `derivative`.

        Examples:
            >>> w = lc.LevyProcess(2.0, 1.0, stats.expon()).scale_function(0.1)
            >>> print(f"{w.log_derivative(1e6):.2f}")
            92211.90
        """
        return self._logs(DERIVATIVE, x)[()]

    @elementwise
    def z(self, x: ArrayLike) -> Values:
        """Z(x), which is 1 plus q times the integral of W up to x.

        Examples:
            >>> w = lc.LevyProcess(2.0, 1.0, stats.expon()).scale_function(0.1)
            >>> print(f"{w.z(2):.6f}")
            1.145012
        """
        if not self.q:
            return np.where(np.isnan(levels(x, "x", missing=True)), math.nan, 1.0)[()]
        return 1 + _exp(self._logs(INTEGRAL, x) + math.log(self.q))

    def __repr__(self) -> str:
        return f"<scale function for q = {self.q:g}, error {self.error:.0e}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return self._recipe

    @cached_property
    def _root(self) -> tuple[float, float]:
        return self._process.root(self.q)

    @cached_property
    def _far(self) -> float:
        return _ASYMPTOTIC_E_FOLDS / self._root[0] if self._root[0] else math.inf

    def _logs(self, kind: int, x: ArrayLike) -> Array:
        points = levels(x, "x", missing=True)
        if points.size and points.min() > 0 and points.max() < self._surely_near:
            return self._near(kind, points.ravel()).reshape(points.shape)
        logs = np.where(np.isnan(points), math.nan, -math.inf)
        if kind != INTEGRAL and (points == 0).any():
            at_zero = self._at_zero(kind)
            logs[points == 0] = math.log(at_zero) if at_zero else -math.inf
        far = points >= self._surely_near
        if far.any():  # only then is the root needed
            far = points >= self._far
        if far.any():
            logs[far] = self._beyond(kind, points[far])
        if (near := (points > 0) & ~far).any():
            logs[near] = self._near(kind, points[near])
        return logs

    def _beyond(self, kind: int, x: Array) -> Array | float:
        (root, slope), mean = self._root, self._process.mean
        if root:
            with np.errstate(over="ignore"):
                return root * x - math.log(slope) + {VALUE: 0, DERIVATIVE: 1, INTEGRAL: -1}[kind] * math.log(root)
        if kind == VALUE:
            return -math.log(mean) if mean > 0 else math.inf
        return -math.inf if mean > 0 else self._final_slope()

    def _final_slope(self) -> float:
        """The logarithm of the limit of the derivative, for a process with mean 0."""
        raise NotImplementedError


def log_reach_probability(scale: ScaleFunction, start: Array, upper: Array) -> Array:
    """log(W(start) / W(upper)) for 0 ≤ start < upper. Far out only their distance matters, and keeps its digits."""
    if upper.max() >= scale._surely_near and scale._root[0]:
        upper = np.where(start > scale._far, scale._far + (upper - start), upper)
        start = np.minimum(start, scale._far)
    at_start, at_upper = scale.log(np.stack([start, upper]))
    return np.asarray(np.minimum(at_start - at_upper, 0.0))


class LevyGrowth:
    """A process's scale function, as de Finetti's problem needs it."""

    def __init__(self, process: Process, discount: float) -> None:
        self._scale = process.scale_function(discount)
        self._root = process.root(discount)[0]
        self.length = min(process.length, 1 / self._root if self._root else math.inf)
        self.kinks = process.kinks

    def log_values(self, x: Array) -> Array:
        return np.asarray(self._scale.log(x))

    def log_slopes(self, x: Array) -> Array:
        return np.asarray(self._scale.log_derivative(x))

    def log_least_slope_beyond(self, level: float) -> float:
        """W rises, and W′ is at least ΦW."""
        return math.log(self._root) + float(self._scale.log(level))


def _exp(logs: Array) -> Any:
    with np.errstate(over="ignore"):
        return np.exp(logs)
