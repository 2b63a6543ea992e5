"""The pooled server of Erlang C and Erlang A, whose balance is a short sum (Palm, 1957). Rates are per unit of work."""

from __future__ import annotations

import math

import numpy as np

from levelcross._core.scaled import Scaled
from levelcross._types import Array
from levelcross.analysis.steady.servers.count_chain import log_sum
from levelcross.analysis.steady.servers.wait_laws import ErlangMixture
from levelcross.errors import UnstableError
from levelcross.numerics.floats import MOST_SUBTRACTED, UNIT_ROUNDOFF
from levelcross.parts.arrivals import Poisson
from levelcross.parts.system import System
from levelcross.results.distribution import Distribution
from levelcross.results.integrated import Integrated
from levelcross.results.stationary import Balance

#: A sum stops where its terms have fallen by this many e-folds.
_SUMMED_EFOLDS = 45.0
#: Longer sums, and those whose terms first grow by more e-folds than this, lose digits. The march takes them.
_MOST_TERMS, _MOST_GROWTH = 20_000, 200.0
#: Roundings in a value far in the tail, and those that each term of the sum adds.
_TAIL_ROUNDINGS, _ROUNDINGS_PER_TERM = 4000, 32
#: The cells on which a wait's density is integrated, up to any level.
_CELLS = 32


def in_closed_form(pooled: System, joins: float | None) -> Balance | None:
    """The balance of one server with exponential work, if it has Poisson arrivals and one of these two policies."""
    if not isinstance(pooled.arrivals, Poisson):
        return None
    arrival_rate, limit = pooled.arrivals.rate.at(0.0), pooled.admission.limit
    coming, serving = arrival_rate / pooled.speed.at(0.0), 1 / pooled.work.mean()
    if joins is not None:
        return _ErlangC(arrival_rate, joins, joins * coming, serving)
    if limit is None or (leaving := limit.exponential_rate) is None:
        return None
    # The terms rise while jobs come faster than they go. Then they fall like a bell, or like powers of the load.
    length = max(coming - serving, 0.0) / leaving + 2 * math.sqrt(_SUMMED_EFOLDS * coming / leaving) + _SUMMED_EFOLDS
    if coming < serving:
        length = min(length, 2 + _SUMMED_EFOLDS / -math.log(coming / serving * (1 - UNIT_ROUNDOFF)))
    if length > _MOST_TERMS:
        return None
    logs = np.cumsum(np.log(coming / (serving + leaving * np.arange(int(length) + 2))))
    return _ErlangA(arrival_rate, coming, serving, leaving, logs) if logs.max() < _MOST_GROWTH else None


class _ErlangC(Balance):
    """M/M/1, where each job joins with the same chance."""

    def __init__(self, arrival_rate: float, joins: float, joining: float, serving: float) -> None:
        if joining >= serving:
            raise UnstableError("there is no steady state: work comes at least as fast as it is done")
        self._load, self._mean_wait_if_any = joining / serving, 1 / (serving - joining)
        self.arrival_rate, self.throughput = arrival_rate, arrival_rate * joins
        self.loss, self.idle_probability = Scaled(1 - joins), (serving - joining) / serving
        self.error = 8 * UNIT_ROUNDOFF / self.idle_probability

    def law(self, name: str) -> Distribution:
        return ErlangMixture(np.log([self.idle_probability, self._load]), self._mean_wait_if_any, "wait", self.error)


class _ErlangA(Balance):
    """M/M/1+M. Counting those who will give up too, `logs` has the weights of 1, 2, ... jobs against none."""

    def __init__(self, arrival_rate: float, coming: float, serving: float, leaving: float, logs: Array) -> None:
        self._rates, self._logs = (coming, serving, leaving), logs
        weights, hurry = np.exp(logs), leaving * np.arange(1, len(logs) + 1)
        # A job that finds n others outlasts them with the chance serving / (serving + n * leaving).
        self._served = weights * serving / (serving + hurry)
        total = 1 + float(weights.sum())
        self.loss = Scaled(float(weights @ (hurry / (serving + hurry)))) / total
        self.arrival_rate, self.throughput = arrival_rate, arrival_rate * (1 + float(self._served.sum())) / total
        self.idle_probability = 1 / total
        self.error = UNIT_ROUNDOFF * (_TAIL_ROUNDINGS + _ROUNDINGS_PER_TERM * len(logs))

    def law(self, name: str) -> Distribution:
        coming, serving, leaving = self._rates
        if name == "at_arrival":
            return _ErlangAWait(coming, serving, leaving, self._logs, self.error)
        return _ErlangAWait(coming, serving + leaving, leaving, np.log(self._served[self._served > 0]), self.error)


class _ErlangAWait(Integrated):
    """An atom at zero, and a density that is `coming` times as large times exp(`_exponent`).

    Args:
        coming: The arrival rate.
        first: The rate of a wait's first stage: that of service, plus `leaving` for a job that must outlast the wait.
        leaving: The rate at which a job gives up. Each further stage is this much faster.
        logs: The logarithms of the weights of 1, 2, ... stages, against none.
        error: Their relative error.
    """

    def __init__(self, coming: float, first: float, leaving: float, logs: Array, error: float) -> None:
        self._coming, self._first, self._leaving, self._logs, self.error = coming, first, leaving, logs, error
        self._log_total = float(np.logaddexp(0.0, log_sum(logs)))
        self._steps = leaving * np.arange(len(logs))

    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    @property
    def atoms(self) -> dict[float, float]:
        return {0.0: math.exp(-self._log_total)}

    def _scale(self) -> float:
        """The mean of the waits that are not zero."""
        return float(np.exp(self._logs - log_sum(self._logs)) @ np.cumsum(1 / (self._first + self._steps)))

    def _edges(self, upto: float) -> Array:
        return np.linspace(0.0, upto, _CELLS + 1)

    def _exponent(self, x: Array) -> Array:
        return -self._coming * np.expm1(-self._leaving * x) / self._leaving - self._first * x - self._log_total

    def _pdf(self, x: Array) -> Array:
        return self._coming * np.exp(self._exponent(x))

    def _logsf(self, x: Array) -> Array:
        return self._exponent(x) + [log_sum(self._logs - self._steps * level) for level in x]

    def _sf(self, x: Array) -> Array:
        return np.exp(self._logsf(x))

    def _cdf(self, x: Array) -> Array:
        chances = 1 - self._sf(x)
        for index in np.flatnonzero(chances < 1 - MOST_SUBTRACTED):
            waiting = float(self._between(self._pdf, 0.0, x[index])) if x[index] else 0.0
            chances[index] = math.exp(-self._log_total) + waiting
        return chances

    def _moment(self, order: int) -> float:
        if order > 1:
            return super()._moment(order)
        return math.exp(log_sum(self._logs) - self._log_total) * self._scale()
