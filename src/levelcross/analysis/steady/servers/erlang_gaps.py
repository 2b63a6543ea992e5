"""The time until so many Poisson arrivals have come. General forms of the gamma law lose digits at large shapes."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levelcross._core.job_counts import log_poisson_chances, log_poisson_tails
from levelcross._types import Array, Function
from levelcross.numerics.floats import UNDERFLOW
from levelcross.parts.laws.base import Law


class ErlangGaps(Law):
    """The gaps at a server that gets every `stages`-th arrival of a Poisson process with this rate.

    `common` is taken off each gap. A shorter gap must be too rare to count.
    """

    continuous_mass = 1.0

    def __init__(self, stages: int, rate: float, common: float = 0.0) -> None:
        self._stages, self._rate, self._common = stages, rate, common
        self.scale = stages / rate - common
        self.span = 4 * self.scale

    def _means(self, x: ArrayLike) -> Array:
        return np.clip(self._rate * (np.ravel(x) + self._common), 0.0, np.finfo(float).max)

    def log_part(self, lower: bool) -> Function:
        def logs(x: Array) -> Array:
            values = log_poisson_tails(self._stages, self._means(x), lower).reshape(np.shape(x))
            # The law rises from millions of e-folds below underflow, and a table would follow it all the way.
            return np.where(values < -UNDERFLOW, -math.inf, values) if lower else values

        return logs

    def pdf(self, x: ArrayLike) -> Any:
        return self._rate * np.exp(log_poisson_chances(self._stages - 1, self._means(x))).reshape(np.shape(x))[()]

    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return np.maximum(rng.gamma(self._stages, 1 / self._rate, size) - self._common, 0.0)

    def _moment(self, order: int) -> float:
        if self._common:
            return self.scale if order == 1 else super()._moment(order)
        return math.prod((self._stages + step) / self._rate for step in range(order))
