"""Laws that answer through another law, and among them those that judge each value by its own error."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar, overload

import numpy as np

from levelcross._types import Array, Function
from levelcross.results.accuracy import Tolerance
from levelcross.results.counts import CountLaw
from levelcross.results.distribution import Distribution
from levelcross.results.expectation import Means

T = TypeVar("T")


class Forwarded(Distribution):
    """A law that puts each question to another, such as one that is solved again when a question reaches beyond it."""

    def _ask(self, question: Callable[[Any], T]) -> T:
        """The answer of the law that stands behind this one."""
        raise NotImplementedError

    def support(self) -> tuple[float, float]:
        return self._ask(lambda law: law.support())

    @property
    def atoms(self) -> dict[float, float]:
        return self._ask(lambda law: law.atoms)

    def _scale(self) -> float:
        return self._ask(lambda law: law._scale())

    def _sf(self, x: Array) -> Array:
        return self._ask(lambda law: law._sf(x))

    def _cdf(self, x: Array) -> Array:
        return self._ask(lambda law: law._cdf(x))

    def _logsf(self, x: Array) -> Array:
        return self._ask(lambda law: law._logsf(x))

    def _pdf(self, x: Array) -> Array:
        return self._ask(lambda law: law._pdf(x))

    def _moment(self, order: int) -> float:
        return self._ask(lambda law: law._moment(order))

    def _moment_error(self, order: int) -> float:
        return self._ask(lambda law: law._moment_error(order))

    def _variance(self) -> float:
        return self._ask(lambda law: law._variance())


@overload
def judged(law: CountLaw, tolerance: Tolerance, excused: float = 0.0) -> CountLaw: ...
@overload
def judged(law: Distribution, tolerance: Tolerance, excused: float = 0.0) -> Distribution: ...
def judged(law: Distribution, tolerance: Tolerance, excused: float = 0.0) -> Distribution:
    """The law as users get it: a value that falls short of the tolerance warns or raises when it is read.

    Args:
        law: It gives the errors of its values through `error`, `_error_at` and `_moment_error`.
        tolerance: That of the solve.
        excused: Errors up to this pass in silence, since the solve has already warned of as much.
    """
    return (_JudgedCount if isinstance(law, CountLaw) else _Judged)(law, tolerance, excused)


def moment_error(law: Distribution, order: int) -> float:
    """The relative error of a finite moment, which may be far less than the law's `error` and far quicker to find."""
    return law._moment_error(order)


def tail_error(law: Distribution, x: float) -> float:
    """The relative error of the chance of exceeding x, likewise."""
    lo, hi = law.support()
    with law._lock:
        return law._error_at(np.array([x]), upper=True) if lo <= x < hi else 0.0


class _Judged(Forwarded):
    def __init__(self, law: Any, tolerance: Tolerance, excused: float) -> None:
        self._law, self._tolerance, self._excused = law, tolerance, excused
        self.label, self.defect = law.label, law.defect

    @property
    def error(self) -> float:  # type: ignore[override]
        return float(self._law.error)

    @property
    def _lock(self) -> Any:
        return self._law._lock

    def _ask(self, question: Callable[[Any], T]) -> T:
        return question(self._law)

    def _judge(self, result: T, error: float, what: str) -> T:
        return result if error <= self._excused else self._tolerance.judge(result, error, f"{what} of the {self.label}")

    def _sf(self, x: Array) -> Array:
        return self._judge(self._law.sf(x), self._law._error_at(x, upper=True), "a probability")

    def _cdf(self, x: Array) -> Array:
        return self._judge(self._law.cdf(x), self._law._error_at(x, upper=False), "a probability")

    def _logsf(self, x: Array) -> Array:
        return self._judge(self._law.logsf(x), self._law._error_at(x, upper=True), "a probability")

    def _pdf(self, x: Array) -> Array:
        return self._judge(self._law.pdf(x), self.error, "the density")

    def _quantiles(self, below: Array, above: Array) -> Any:
        """Only the points found are judged, each in the tail in which it was sought."""
        found = np.asarray(self._law._quantiles(below, above))
        sought = np.isfinite(found) & (below > 0) & (above > 0)
        error = 0.0
        with self._lock:
            for upper in (False, True):
                if (mine := sought & ((below > 0.5) == upper)).any():
                    chances = np.asarray(above if upper else below)[mine]
                    error = max(error, self._quantile_error(found[mine], chances, upper))
        return self._judge(found[()], error, "a quantile")

    def _quantile_error(self, found: Array, chances: Array, upper: bool) -> float:
        """That of their chances, or how far it can move them if that is less: in a steep tail, or within an atom."""
        error = self._law._error_at(found, upper=upper)
        if error <= max(self._tolerance.rtol, self._excused) or not error < 1:
            return error
        bounds = np.outer([1 - error, 1 + error], chances)
        moves = abs((self._law.isf(bounds) if upper else self._law.ppf(bounds)) - found)
        with np.errstate(divide="ignore", invalid="ignore"):
            return min(error, float(np.where(moves == 0, 0.0, moves / found).max()))

    def _moment(self, order: int) -> float:
        value = self._law._moment(order)
        error = self._law._moment_error(order) if value < math.inf else 0.0
        return self._judge(value, error, "the mean" if order == 1 else f"moment {order}")

    def _variance(self) -> float:
        value = self._law._variance()
        return self._judge(value, self._law._moment_error(2) if value < math.inf else 0.0, "the variance")

    def _means(self, function: Function) -> Means:
        means = self._law._means(function)
        self._judge(means.values.squeeze()[()], self.error, "an expectation")
        return means


class _JudgedCount(_Judged, CountLaw):
    def _exactly(self, n: Array) -> Array:
        return self._judge(self._law.pmf(n), self.error, "a probability")
