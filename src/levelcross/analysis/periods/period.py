"""The laws of lengths of time."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from levelcross._types import Array
from levelcross.numerics.laplace_inversion import Complex
from levelcross.parts.laws.base import Law
from levelcross.parts.laws.transforms import Transforms
from levelcross.results.distribution import Distribution


class Period(Distribution):
    """The law of a length of time, with its Laplace transform.

    A period that may never end is defective: `defect` is that chance, and its moments are `inf`.

    Examples:
        >>> busy = lc.Queue(2.0, stats.expon()).busy_period()
        >>> round(busy.defect, 6), busy.mean()
        (0.5, inf)
    """


class Exponential(Period):
    """The wait for the first point of a Poisson process. The rate may be zero or infinite."""

    def __init__(self, rate: float, label: str, error: float = 0.0) -> None:
        self._rate, self.label, self.error, self.defect = rate, label, error, float(rate == 0)

    def support(self) -> tuple[float, float]:
        return 0.0 if self._rate else math.inf, 0.0 if self._rate == math.inf else math.inf

    @property
    def atoms(self) -> dict[float, float]:
        return {0.0: 1.0} if self._rate == math.inf else {}

    def _logsf(self, x: Array) -> Array:
        return -self._rate * x

    def _sf(self, x: Array) -> Array:
        return np.exp(-self._rate * x)

    def _cdf(self, x: Array) -> Array:
        return -np.expm1(-self._rate * x)

    def _pdf(self, x: Array) -> Array:
        return self._rate * self._sf(x)

    def _scale(self) -> float:
        return 1 / self._rate

    def _moment(self, order: int) -> float:
        return math.prod(k / self._rate for k in range(1, order + 1))

    def _laplace(self, q: Complex) -> Complex:
        return np.ones(q.shape, complex) if self._rate == math.inf else self._rate / (self._rate + q)


class Following(Period):
    """A time whose law is known as a `Law`."""

    def __init__(self, law: Law, label: str, error: float) -> None:
        self._law, self.label, self.error = law, label, error

    def support(self) -> tuple[float, float]:
        return self._law.support()

    @property
    def atoms(self) -> dict[float, float]:
        return dict(zip(self._law.atoms.positions.tolist(), self._law.atoms.masses.tolist(), strict=True))

    def _logsf(self, x: Array) -> Array:
        return np.asarray(self._law.logsf(x))

    def _sf(self, x: Array) -> Array:
        return np.asarray(self._law.sf(x))

    def _cdf(self, x: Array) -> Array:
        return np.asarray(self._law.cdf(x))

    def _pdf(self, x: Array) -> Array:
        return np.asarray(self._law.pdf(x))

    def _scale(self) -> float:
        return self._law.scale

    def _moment(self, order: int) -> float:
        return self._law.moment(order)

    def _laplace(self, q: Complex) -> Complex:
        return np.asarray(1 - q * self._transforms.discounted(q).kept)

    @cached_property
    def _transforms(self) -> Transforms:
        return Transforms(self._law)
