"""Laws of waits and workloads with several servers or a capacity, in units of work."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levelcross._core.job_counts import poisson_sums
from levelcross._types import Array, Function
from levelcross.numerics.tails import log_tails
from levelcross.parts.laws.base import Law
from levelcross.results import accuracy
from levelcross.results.distribution import Distribution
from levelcross.results.integrated import Integrated, integrate_each

#: The accuracy of the integrals and sums here, which is added to the error of what they are made from.
_OWN_ERROR = 1e-11
#: Below this logarithm a sum of floats has lost terms to underflow, and is taken again in logarithms.
_DEEP = -650.0
#: So many points share one integration.
_POINTS_AT_ONCE = 32
#: Distances, in mean jobs, at which an exponential weight gets an edge. Further out it is below rounding.
_KERNEL_EDGES = np.array([1.0, 4.0, 10.0, 20.0, 40.0])
#: Multiples of a law's scale at which integrals over it get an edge.
_SCALE_EDGES = 4.0 ** np.arange(-3, 30)


class WithZero(Distribution):
    """A law that is diluted with an atom at zero.

    Args:
        law: The other part.
        log_kept: The logarithm of that part's weight.
        zero: The atom's weight, which is given too since either may be tiny.
        label: What it is the law of.
        weights_error: The relative error of the two weights.
    """

    def __init__(self, law: Distribution, log_kept: float, zero: float, label: str, weights_error: float) -> None:
        self._law, self._log_kept, self._kept, self._zero = law, log_kept, math.exp(log_kept), zero
        self.label, self._weights_error = label, weights_error

    @property
    def error(self) -> float:  # type: ignore[override]
        return self._law.error + self._weights_error

    @property
    def _lock(self) -> Any:
        return self._law._lock

    def support(self) -> tuple[float, float]:
        return 0.0, self._law.support()[1] if self._log_kept > -math.inf else 0.0

    @property
    def atoms(self) -> dict[float, float]:
        atoms = {0.0: 0.0} | {position: self._kept * mass for position, mass in self._law.atoms.items()}
        atoms[0.0] += self._zero
        return {position: mass for position, mass in atoms.items() if mass > 0}

    def _scale(self) -> float:
        return self._law._scale()

    def _sf(self, x: Array) -> Array:
        return self._kept * self._law.sf(x)

    def _logsf(self, x: Array) -> Array:
        return self._log_kept + self._law.logsf(x)

    def _cdf(self, x: Array) -> Array:
        return self._zero + self._kept * self._law.cdf(x)

    def _pdf(self, x: Array) -> Array:
        return self._kept * self._law.pdf(x)

    def _moment(self, order: int) -> float:
        moment = self._law.moment(order)
        return self._kept * moment if moment < math.inf else moment

    def _variance(self) -> float:
        variance = self._law.var()
        return self._kept * (variance + self._zero * self._law.mean() ** 2) if variance < math.inf else variance

    def _error_at(self, x: Array, *, upper: bool) -> float:
        return self._law._error_at(x, upper=upper) + self._weights_error

    def _moment_error(self, order: int) -> float:
        return self._law._moment_error(order) + self._weights_error


class ErlangMixture(Distribution):
    """The sum of a random number of exponential stages.

    Args:
        logs: The logarithms of the chances of 0, 1, 2, ... stages.
        stage: The mean of one.
        label: What it is the law of.
        error: The relative error of the chances.
    """

    def __init__(self, logs: Array, stage: float, label: str, error: float) -> None:
        self.label, self.error, self._stage = label, error + _OWN_ERROR, stage
        self._chances = np.exp(logs)
        self._log_more = np.logaddexp.accumulate(logs[:0:-1])[::-1]
        self._more, self._at_most = np.exp(self._log_more), np.cumsum(self._chances)[:-1]

    def support(self) -> tuple[float, float]:
        return 0.0, math.inf if len(self._more) and self._log_more[0] > -math.inf else 0.0

    @property
    def atoms(self) -> dict[float, float]:
        return {0.0: float(self._chances[0])} if self._chances[0] else {}

    def _scale(self) -> float:
        return self._stage * (1 + float(self._more.sum()))

    def _by_stages_done(self, values: Array, x: Array) -> Array:
        """The mean of a value that depends on how many stages end within x, which is a Poisson number."""
        means = (x / self._stage).reshape(-1, 1)
        return np.array([poisson_sums(mean, np.ones(1), len(values)) @ values for mean in means])

    def _sf(self, x: Array) -> Array:
        return self._by_stages_done(self._more, x)

    def _pdf(self, x: Array) -> Array:
        return self._by_stages_done(self._chances[1:], x) / self._stage

    def _cdf(self, x: Array) -> Array:
        from scipy.special import gammainc

        return self._by_stages_done(self._at_most, x) + gammainc(len(self._at_most), x / self._stage)

    def _logsf(self, x: Array) -> Array:
        from scipy.special import gammaln, logsumexp, xlogy

        logs, done = super()._logsf(x), np.arange(len(self._more))
        for index in np.flatnonzero(logs < _DEEP):
            mean = x[index] / self._stage
            logs[index] = logsumexp(xlogy(done, mean) - mean - gammaln(done + 1) + self._log_more)
        return logs

    def _moment(self, order: int) -> float:
        stages, terms = np.arange(len(self._chances)), self._chances
        for step in range(order):
            terms = terms * (stages + step) * self._stage
        return float(terms.sum())

    def _variance(self) -> float:
        stages = np.arange(len(self._chances))
        mean = float(self._chances @ stages)
        return (mean + float(self._chances @ (stages - mean) ** 2)) * self._stage**2


class PlusExponential(Distribution):
    """A wait, which has no atom but at zero, plus an independent exponential job.

    Args:
        wait: Its law.
        mean: That of the job.
        label: What the sum is the law of.
        jumps: Levels at which the wait's density may jump.
    """

    def __init__(self, wait: Distribution, mean: float, label: str, jumps: ArrayLike = ()) -> None:
        self._wait, self._mean, self.label, self._jumps = wait, mean, label, np.asarray(jumps)

    @property
    def error(self) -> float:  # type: ignore[override]
        return self._wait.error + _OWN_ERROR

    @property
    def _lock(self) -> Any:
        return self._wait._lock

    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def _scale(self) -> float:
        return self._mean + self._wait._scale()

    def _sf(self, x: Array) -> Array:
        return np.exp(-x / self._mean) + np.exp(self._log_smoothed(_logs_of(self._wait.sf), x))

    def _logsf(self, x: Array) -> Array:
        logs = super()._logsf(x)
        if (deep := logs < _DEEP).any():
            logs[deep] = np.logaddexp(-x[deep] / self._mean, self._log_smoothed(self._wait.logsf, x[deep]))
        return logs

    def _cdf(self, x: Array) -> Array:
        return np.exp(self._log_smoothed(_logs_of(self._wait.cdf), x))

    def _pdf(self, x: Array) -> Array:
        at_once = self._wait.cdf(0.0) * np.exp(-x / self._mean) / self._mean
        return at_once + np.exp(self._log_smoothed(_logs_of(self._wait.pdf), x))

    def _log_smoothed(self, log_function: Function, x: Array) -> Array:
        """The logarithm of the mean of function(x - job), over the jobs up to x."""
        logs = np.full(len(x), -math.inf)
        positive = np.flatnonzero(x > 0)
        positive = positive[np.argsort(x[positive])]
        for first in range(0, len(positive), _POINTS_AT_ONCE):
            batch = positive[first : first + _POINTS_AT_ONCE]
            logs[batch] = self._log_batch(log_function, x[batch])
        return logs

    def _log_batch(self, log_function: Function, x: Array) -> Array:
        def log_integrands(waits: Array) -> Array:
            jobs = x - waits[:, None]
            return np.where(jobs >= 0, log_function(waits)[:, None] - jobs / self._mean, -math.inf)

        near_ends = np.subtract.outer(x, self._mean * _KERNEL_EDGES).ravel()
        edges = np.concatenate([[0.0], self._jumps, x, near_ends, self._wait._scale() * _SCALE_EDGES])
        edges = np.unique(np.clip(edges, 0.0, x[-1]))
        peaks = np.maximum(log_integrands(edges).max(axis=0), -np.finfo(float).max)

        def scaled(waits: Array) -> Array:
            return np.exp(np.minimum(log_integrands(waits) - peaks, -_DEEP))

        totals, uncertainties = integrate_each(scaled, edges, max(self._wait.error / 4, _OWN_ERROR / 4))
        with np.errstate(divide="ignore"):
            logs = peaks + np.log(totals / self._mean)
        counted = logs > _DEEP
        error = float((uncertainties[counted] / totals[counted]).max(initial=0.0))
        return accuracy.Tolerance(max(accuracy.DEFAULT_RTOL, self.error)).judge(logs, error, f"the {self.label}")

    def _moment(self, order: int) -> float:
        return sum(math.perm(order, k) * self._mean**k * self._wait.moment(order - k) for k in range(order + 1))

    def _moment_error(self, order: int) -> float:
        return self._wait._moment_error(order)

    def _variance(self) -> float:
        return self._wait.var() + self._mean**2


def _logs_of(function: Function) -> Function:
    def logs(x: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(function(x))

    return logs


class OwnWork(Distribution):
    """The workload that a job leaves when it never waits: its own work."""

    def __init__(self, work: Law, label: str) -> None:
        self._work, self.label = work, label
        self.error = _OWN_ERROR + work.table_error(work.span)

    def support(self) -> tuple[float, float]:
        return self._work.support()

    @property
    def atoms(self) -> dict[float, float]:
        positions, masses = self._work.atoms
        return dict(zip(positions.tolist(), masses.tolist(), strict=True))

    def _scale(self) -> float:
        return self._work.scale

    def _sf(self, x: Array) -> Array:
        return self._work.sf(x)

    def _logsf(self, x: Array) -> Array:
        return self._work.logsf(x)

    def _cdf(self, x: Array) -> Array:
        return self._work.cdf(x)

    def _pdf(self, x: Array) -> Array:
        return self._work.pdf(x)

    def _moment(self, order: int) -> float:
        return self._work.moment(order)


class LeastResidual(Integrated):
    """The least work that remains, among so many independent jobs that are found in service."""

    def __init__(self, work: Law, jobs: int) -> None:
        self._work, self._jobs, self._table = work, jobs, work.table()
        self.error = _OWN_ERROR + jobs * (work.table_error(work.span) + _OWN_ERROR / 1000)

    def support(self) -> tuple[float, float]:
        return 0.0, self._work.support()[1]

    def _scale(self) -> float:
        return self._work.scale / self._jobs

    def _edges(self, upto: float) -> Array:
        return np.union1d(self._table.edges(0.0, upto), self._scale() * _SCALE_EDGES)

    def _log_one_above(self, x: Array) -> Array:
        work = self._work
        return np.minimum(log_tails(self._table, x, work.span, work.support()[1]) - math.log(work.mean()), 0.0)

    def _logsf(self, x: Array) -> Array:
        return self._jobs * self._log_one_above(x)

    def _sf(self, x: Array) -> Array:
        return np.exp(self._logsf(x))

    def _cdf(self, x: Array) -> Array:
        one_below = np.exp(self._table.log_means(0 * x, x)) * x / self._work.mean()
        with np.errstate(divide="ignore"):
            return -np.expm1(self._jobs * np.log1p(-np.minimum(one_below, 1.0)))

    def _pdf(self, x: Array) -> Array:
        others = np.exp(self._log_one_above(x)) ** (self._jobs - 1)
        return self._jobs * others * self._work.sf(x) / self._work.mean()
