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
    """The gaps at a server that gets every `stages`-th arrival of a Poisson process with this rate."""

    continuous_mass = 1.0

    def __init__(self, stages: int, rate: float) -> None:
        self._stages, self._rate = stages, rate
        self.scale = stages / rate
        self.span = 4 * self.scale

    def _means(self, x: ArrayLike) -> Array:
        return np.clip(self._rate * np.ravel(x), 0.0, np.finfo(float).max)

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
        return rng.gamma(self._stages, 1 / self._rate, size)

    def _moment(self, order: int) -> float:
        return math.prod((self._stages + step) / self._rate for step in range(order))
