"""Laws on the whole numbers."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from levelcross._types import Array, Function, Values
from levelcross.errors import AccuracyError
from levelcross.results import accuracy
from levelcross.results.distribution import Distribution, Floats, Several
from levelcross.results.expectation import Means, mean_of_counts
from levelcross.results.integrated import integrate_each

_MOST_ATOMS = 4096
#: With more jumps than this in a density, differences of the distribution are quicker to integrate.
_MOST_JUMPS = 100
#: So many counts are integrated together.
_BATCH = 64
#: A Poisson chance is below underflow when the square roots of the count and the mean are this far apart.
_ROOT_DISTANCE = 28.0


class CountLaw(Distribution):
    """A law on the whole numbers, with `pmf`.

    Examples:
        >>> lc.Queue(0.5, stats.expon()).solve().number_in_system.pmf([0, 1, 2]).round(6)
        array([0.5  , 0.25 , 0.125])
    """

    # A subclass gives `_above`, `_at_most` and `_exactly` for sorted, distinct whole numbers.

    def _above(self, n: Array) -> Array:
        raise NotImplementedError

    def _at_most(self, n: Array) -> Array:
        raise NotImplementedError

    def _exactly(self, n: Array) -> Array:
        raise NotImplementedError

    def _log_above(self, n: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self._above(n))

    def _means(self, function: Function) -> Means:
        return mean_of_counts(self, self.pmf, function, self._integration_rtol)

    @overload
    def pmf(self, n: float) -> np.float64: ...
    @overload
    def pmf(self, n: Several) -> Floats: ...
    @overload
    def pmf(self, n: ArrayLike) -> Values: ...
    def pmf(self, n: ArrayLike) -> Values:
        """The chance of exactly n, with relative accuracy in the tail.

        Args:
            n: A count or an array of them.

        Examples:
            >>> number = lc.Queue(0.5, stats.expon()).solve().number_in_system
            >>> number.pmf([0, 1, 2]).round(6)
            array([0.5  , 0.25 , 0.125])
        """
        counts = np.asarray(n, dtype=float)
        whole = (counts >= 0) & (counts == np.floor(counts)) & (counts <= min(self.support()[1], 1e300))
        chances = np.where(np.isnan(counts), math.nan, 0.0)
        if whole.any():
            with self._lock:
                chances[whole] = _each_once(self._exactly, counts[whole])
        return np.clip(chances, 0.0, 1.0)[()]

    def logpmf(self, n: ArrayLike) -> Values:
        """The logarithm of `pmf`. For counts whose chance underflows, use `logsf`.

        Args:
            n: A count or an array of them.

        Examples:
            >>> number = lc.Queue(0.5, stats.expon()).solve().number_in_system
            >>> print(f"{number.logpmf(1):.6f}")
            -1.386294
        """
        with np.errstate(divide="ignore"):
            return np.log(self.pmf(n))

    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    @cached_property
    def atoms(self) -> dict[float, float]:
        """The chance of each count, until 1e-12 is left or 4,096 are listed."""
        last = 16
        while last < _MOST_ATOMS and self.sf(last - 1) > 1e-12:
            last *= 2
        counts = np.arange(float(last))
        counts = counts[self.sf(counts - 1) > 1e-12]
        return {n: mass for n, mass in zip(counts.tolist(), self.pmf(counts).tolist(), strict=True) if mass > 0}

    def _sf(self, x: Array) -> Array:
        return _each_once(self._above, x)

    def _cdf(self, x: Array) -> Array:
        return _each_once(self._at_most, x)

    def _logsf(self, x: Array) -> Array:
        return _each_once(self._log_above, x)

    def _pdf(self, x: Array) -> Array:
        return np.zeros(x.shape)

    def _search(self, upper: bool, targets: Array) -> Array:
        """Doubling, then bisection, on the whole numbers. A target that is met to rounding counts as met."""

        def met(n: Array, goals: Array) -> Any:
            return self.sf(n) <= goals * (1 + 1e-12) if upper else self.cdf(n) >= goals * (1 - 1e-12)

        lo, hi = np.full(targets.shape, -1.0), np.zeros(targets.shape)
        short = ~met(hi, targets)
        while short.any():
            lo[short], hi[short] = hi[short], 2 * hi[short] + 1
            short[short] = ~met(hi[short], targets[short])
        while (wide := hi - lo > np.maximum(1, 1e-12 * hi)).any():
            middle = np.floor((lo[wide] + hi[wide]) / 2)
            enough = met(middle, targets[wide])
            lo[wide], hi[wide] = np.where(enough, lo[wide], middle), np.where(enough, middle, hi[wide])
        return hi

    def _judged(self, values: Array, error: float) -> Array:
        tolerance = accuracy.Tolerance(max(accuracy.DEFAULT_RTOL, 4 * self.error))
        return tolerance.judge(values, error, f"the {self.label}", "ask for less extreme counts, or use simulate()")


def _each_once(function: Function, x: Array) -> Array:
    counts, back = np.unique(np.floor(x), return_inverse=True)
    return np.asarray(function(counts)[back])


def raw_moment(order: int, falling: Callable[[int], float]) -> float:
    """A moment from the means of n (n - 1) ... (n - k + 1), through Stirling's numbers."""
    numbers = [1]
    for _ in range(order):
        numbers = [k * own + before for k, (own, before) in enumerate(zip([*numbers, 0], [0, *numbers], strict=True))]
    return sum(number * falling(k) for k, number in enumerate(numbers) if number)


class Geometric(CountLaw):
    """Zero, or with the chance `exp(log_busy)` one job and each further one with the chance `exp(log_ratio)`.

    Args:
        log_least: Chances with a lower logarithm are not known to follow this law.
    """

    def __init__(self, log_busy: float, log_ratio: float, label: str, error: float, log_least: float) -> None:
        self._log_busy, self._log_ratio, self._log_least = log_busy, log_ratio, log_least
        self.label, self.error = label, error

    def _logs(self, n: Array) -> Array:
        return self._log_busy + np.multiply(n, self._log_ratio, out=np.zeros(n.shape), where=n > 0)

    def _log_above(self, n: Array) -> Array:
        logs = self._logs(n)
        if logs[-1] < self._log_least:
            raise AccuracyError(f"the chance of over {n[-1]:g} jobs underflows, and its logarithm is out of reach")
        return logs

    def _above(self, n: Array) -> Array:
        return np.exp(self._logs(n))

    def _at_most(self, n: Array) -> Array:
        return -np.expm1(self._logs(n))

    def _exactly(self, n: Array) -> Array:
        later = -math.expm1(self._log_ratio) * self._above(np.maximum(n - 1, 0))
        return np.where(n > 0, later, -math.expm1(self._log_busy))

    def _moment(self, order: int) -> float:
        ratio, rest = math.exp(self._log_ratio), -math.expm1(self._log_ratio)
        first = math.exp(self._log_busy) / rest
        return raw_moment(order, lambda k: math.prod((j * ratio / rest for j in range(2, k + 1)), start=first))


class PoissonCount(CountLaw):
    """The jobs that a Poisson process brings while one job is in the system, which is also the number present.

    Args:
        sojourn: The law of the workload that a job leaves.
        waiting: That of the workload that it finds, if an empty system starts work at once. One job is then in service
            whenever that workload is not zero, and the others came during a wait.
        rate: Arrivals for each unit of work done.
        rough: Levels at which these laws have jumps or kinks.
        scale: A typical job.
        label: What it is the law of.
    """

    def __init__(
        self, sojourn: Distribution, waiting: Distribution | None, rate: float, rough: Array, scale: float, label: str
    ) -> None:
        self._sojourn, self._law, self._first = sojourn, waiting or sojourn, 0 if waiting is None else 1
        self._rate, self._rough, self._typical, self.label = rate, rough, scale, label
        self.error = self._law.error + 1e-12

    def _above(self, n: Array) -> Array:
        return np.exp(self._mixed(n, _log_of(self._law.sf)))

    def _log_above(self, n: Array) -> Array:
        logs = self._mixed(n, _log_of(self._law.sf))
        if (deep := logs < -600).any():
            logs[deep] = self._mixed(n[deep], self._law.logsf, deep=True)
        return logs

    def _at_most(self, n: Array) -> Array:
        from scipy.special import gammaincc

        chances = 1 - self._above(n)
        if (low := chances < 0.1).any():
            # Beyond the largest workload, the time of the next arrival decides alone.
            stages = n[low] + 1 - self._first
            beyond = np.where(stages > 0, gammaincc(np.maximum(stages, 1), self._rate * self._law.support()[1]), 0.0)
            chances[low] = np.exp(self._mixed(n[low], _log_of(self._law.cdf))) + beyond
        return chances

    def _exactly(self, n: Array) -> Array:
        if self._first and len(self._rough) <= _MOST_JUMPS:
            chances = np.exp(self._mixed(np.maximum(n, 1), _log_of(self._law.pdf))) / self._rate
            return np.where(n > 0, chances, self._law.cdf(0.0))
        (before, above), low = self.sf([n - 1, n]), self.cdf([n - 1, n])
        return np.where(above < 0.5, before - above, low[1] - low[0])

    def _mixed(self, n: Array, log_function: Function, deep: bool = False) -> Array:
        """The logarithm of the mean of a function of the work that is done until the count exceeds n."""
        logs, others = np.empty(n.shape), n - self._first
        if others[0] < 0:
            logs[0] = log_function(np.zeros(1))[0]
        start = int(others[0] < 0)
        while start < len(n):
            end = min(
                start + _BATCH, int(np.searchsorted(others, (math.sqrt(others[start]) + _ROOT_DISTANCE) ** 2, "right"))
            )
            logs[start:end] = self._batch(others[start:end], log_function, deep)
            start = end
        return logs

    def _batch(self, counts: Array, log_function: Function, deep: bool) -> Array:
        if counts[0] > 1e24:  # the count is then as good as its mean
            return log_function(counts / self._rate)
        peaks: Array | None = None

        def scaled(work: Array) -> Array:
            nonlocal peaks
            logs = _log_poisson(counts, self._rate * work[:, None]) + log_function(work)[:, None]
            if peaks is None:
                peaks = np.maximum(logs.max(axis=0), -1e300)
            return np.asarray(np.exp(np.minimum(logs - peaks, 600.0)))

        totals, uncertainties = integrate_each(scaled, self._edges(counts, deep), max(self.error / 4, 1e-12))
        assert peaks is not None
        with np.errstate(divide="ignore"):
            logs = peaks + np.log(self._rate * totals)
        counted = (totals > 0) & (deep | (logs > -690))
        return self._judged(logs, float((uncertainties[counted] / totals[counted]).max(initial=0.0)))

    def _edges(self, counts: Array, deep: bool) -> Array:
        """Even in the square root for the Poisson chances, and graded toward both ends of the workload's range."""
        top, low, high = self._law.support()[1], math.sqrt(counts[0]), math.sqrt(counts[-1])
        roots = np.arange(max(low - _ROOT_DISTANCE, 0.0), high + (8.0 if deep else _ROOT_DISTANCE))
        end = min(roots[-1] ** 2 / self._rate, top)
        if deep:
            end = self._last_that_counts(counts[-1:], end)
        least = min(self._typical, end) / 16
        step = min(0.4, 2 / (1 + min(high, 1e3))) if deep else 0.4
        graded = np.exp(np.arange(math.log(least), math.log(end), step))
        near_top = end * (1 - 0.5 ** np.arange(1, 5 + math.log2(2 + counts[-1]))) if end == top else []
        # Many small kinks are cheaper to find by halving. A sojourn's law has jumps there, which are not.
        rough = self._rough[:2000] if len(self._rough) <= _MOST_JUMPS or not self._first else self._rough[:0]
        edges = np.concatenate([[0.0, end], roots**2 / self._rate, graded, near_top, rough])
        return np.unique(edges[edges <= end])

    def _last_that_counts(self, count: Array, end: float) -> float:
        """A workload whose whole tail is negligible beside what lower ones add. The solver need go no further."""
        work, largest = self._typical, -math.inf
        while work < end and (tail := float(self._law.logsf(work))) > largest - 50:
            largest = max(largest, tail + float(_log_poisson(count, np.array(self._rate * work))[0]))
            work *= 1.2
        return min(work, end)

    def _moment(self, order: int) -> float:
        return raw_moment(order, lambda k: self._rate**k * self._sojourn.moment(k))

    def _moment_error(self, order: int) -> float:
        return max(self._sojourn._moment_error(k) for k in range(1, order + 1))

    def _variance(self) -> float:
        return self._rate * (self._sojourn.mean() + self._rate * self._sojourn.var())


def _log_of(function: Callable[[Array], Any]) -> Function:
    def logs(x: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(function(x)))

    return logs


def _log_poisson(counts: Array, means: Array) -> Array:
    """The logarithm of the Poisson chance, in a form that keeps its digits for large counts (Loader, 2000)."""
    n = np.maximum(counts, 1.0)
    small = np.array([math.lgamma(k + 1) - k * math.log(k) + k for k in np.minimum(n, 40.0).tolist()])
    large = np.log(2 * math.pi * n) / 2 + (1 / 12 - (1 / 360 - 1 / (1260 * n * n)) / (n * n)) / n
    excess = (means - n) / n
    with np.errstate(divide="ignore"):
        log_ratio = np.where(excess > -0.5, np.log1p(np.maximum(excess, -0.5)), np.log(means / n))
    return np.where(counts > 0, n * (log_ratio - excess) - np.where(n < 40, small, large), -means)
