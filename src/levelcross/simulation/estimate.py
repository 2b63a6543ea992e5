"""Estimates with their errors, from the means of batches."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from levelcross._pickling import Recipe, stored
from levelcross._types import Array
from levelcross.errors import ModelError

#: The logarithm of nearly the largest float.
_LARGEST_EXPONENT = 700
#: A series that varies by less than this share of its mean is constant, but for rounding.
_CONSTANT = 1e-9


@dataclass(frozen=True, repr=False)
class Estimate:
    """A measure as a simulation saw it. `float(estimate)` is its value.

    Attributes:
        value: The estimate.
        stderr: Its standard error, which allows for the correlation between arrivals.

    Examples:
        >>> loss = lc.Queue(0.8, stats.expon(), lc.PartialRejection(3)).simulate(100_000, seed=1).loss_probability
        >>> round(loss.value, 1), loss.stderr < 0.005
        (0.2, True)
    """

    value: float
    stderr: float
    _freedom: float = field(default=1000.0, kw_only=True)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The confidence interval at this level. It is skewed as the measure is, and holds only possible values.

        Args:
            level: The share of runs whose interval holds the true value.

        Examples:
            >>> low, high = lc.Queue(0.5, stats.expon()).simulate(100_000, seed=1).mean_waiting_time.interval(0.999)
            >>> low < 1 < high
            True
        """
        if not (isinstance(level, numbers.Real) and 0 < level < 1):
            raise ModelError(f"level is {level!r}; give a number between 0 and 1, such as 0.95")
        from scipy import special

        return self._interval(float(special.stdtrit(self._freedom, (1 + level) / 2)))

    def _interval(self, quantile: float) -> tuple[float, float]:
        spread = quantile * self.stderr
        if not self.value:
            return 0.0, spread
        if not spread < _LARGEST_EXPONENT * self.value:
            return 0.0, math.inf
        return self.value * math.exp(-spread / self.value), self.value * math.exp(spread / self.value)

    def to_dict(self) -> dict[str, Any]:
        """The value, its standard error and the 95% interval, ready for JSON: what is not finite is `None`.

        Examples:
            >>> lc.Estimate(2.0, 0.0).to_dict()
            {'value': 2.0, 'stderr': 0.0, 'interval': [2.0, 2.0]}
        """
        return {
            "value": finite_or_none(self.value),
            "stderr": finite_or_none(self.stderr),
            "interval": [finite_or_none(end) for end in self.interval()],
        }

    def __reduce__(self) -> Recipe:
        return stored("Estimate", {name.lstrip("_"): value for name, value in vars(self).items()})

    @staticmethod
    def _from_stored(data: dict[str, Any]) -> Estimate:
        if "chances" in data:
            return _Share(data["value"], data["stderr"], _freedom=data["freedom"], _chances=data["chances"])
        if "of" in data:
            return logarithm(data["of"])
        return Estimate(data["value"], data["stderr"], _freedom=data["freedom"])

    def __float__(self) -> float:
        return self.value

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if spec else str(self)

    def __str__(self) -> str:
        return f"{self.value:.6g} ± {self.stderr:.2g}"

    def __repr__(self) -> str:
        return f"Estimate(value={self.value:.6g}, stderr={self.stderr:.2g})"


@dataclass(frozen=True, repr=False)
class _Share(Estimate):
    """A probability, with Wilson's interval for as many independent trials as would give the same error."""

    #: The independent chances that the run had to see an event which it never, or hardly ever, saw.
    _chances: float = field(kw_only=True)

    def _interval(self, quantile: float) -> tuple[float, float]:
        share = self.value
        unseen = quantile**2 / (self._chances + quantile**2)  # Wilson's upper end when nothing was seen
        if self.stderr == math.inf:
            return 0.0, 1.0
        low = high = share
        if 0 < share < 1:
            weight = (quantile * self.stderr) ** 2 / (share * (1 - share))
            high = (share + weight / 2 + math.sqrt(weight * share * (1 - share) + weight**2 / 4)) / (1 + weight)
            low = share**2 / ((1 + weight) * high)
        # One short burst of losses must not give a lower bound on the risk than none at all would.
        return min(low, share, 1 - unseen), min(max(high, share, unseen), 1.0)


@dataclass(frozen=True, repr=False)
class _Logarithm(Estimate):
    _of: Estimate = field(kw_only=True)

    def _interval(self, quantile: float) -> tuple[float, float]:
        low, high = self._of._interval(quantile)
        return _log(low), _log(high)


def ratio(tops: Array, bottoms: Array) -> Estimate:
    """The ratio of two totals, given their parts in batches that are long enough to be independent."""
    count = len(tops)
    bottom = bottoms.sum()
    if bottom == 0:
        return Estimate(math.nan, math.inf)
    value = float(tops.sum() / bottom)
    if count < 2 or value == math.inf:
        return Estimate(value, math.inf)
    residuals = (tops - value * bottoms) / bottom
    stderr = math.hypot(*residuals) * math.sqrt(count / (count - 1))
    return Estimate(value, stderr, _freedom=_degrees_of_freedom(residuals / stderr) if stderr else count - 1)


def _degrees_of_freedom(residuals: Array) -> float:
    """Satterthwaite's. An error that rests on a few unusual batches, as with rare losses, is itself uncertain."""
    count = len(residuals)
    squares = residuals**2
    kurtosis_excess = max(count * float(squares @ squares / squares.sum() ** 2) - 3, 0.0)
    return 2 / (2 / (count - 1) + kurtosis_excess / count)


def share(parts: Array, wholes: Array, chances: float) -> Estimate:
    """A ratio that is a probability. An event that was never seen has the error that one sighting would have."""
    if not wholes.any():
        return _Share(0.0, math.inf, _chances=chances)
    plain = ratio(parts, wholes)
    value = min(plain.value, 1.0)
    stderr = plain.stderr if 0 < value < 1 else max(plain.stderr, 1 / chances)
    return _Share(value, stderr, _freedom=plain._freedom, _chances=chances)


def logarithm(estimate: Estimate) -> Estimate:
    stderr = estimate.stderr / estimate.value if estimate.value else math.inf
    return _Logarithm(_log(estimate.value), stderr, _freedom=estimate._freedom, _of=estimate)


def correlation_length(series: Array) -> float:
    """The sum of a series' autocorrelations at all lags, cut off where noise takes over (Geyer, 1992)."""
    centred = series - series.mean()
    if np.abs(centred).max() <= _CONSTANT * abs(series.mean()):
        return 1.0
    covariances = np.correlate(centred, centred, "full")[len(series) - 1 :]
    pairs = covariances[:-1:2] + covariances[1::2]
    kept = np.minimum.accumulate(pairs).clip(min=0)
    return max(float(2 * kept.sum() / covariances[0] - 1), 1.0)


def finite_or_none(number: float) -> float | None:
    return float(number) if math.isfinite(number) else None


def _log(number: float) -> float:
    return math.log(number) if number > 0 else -math.inf
