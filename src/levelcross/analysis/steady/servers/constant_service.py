"""M/D/c with many servers, whose waits are far shorter than a job.

A server gets every c-th arrival, and its waits depend only on a job's work less the gap before the next. So the part
that all gaps have in common is taken off both, which leaves the solver one scale to follow instead of two.
"""

from __future__ import annotations

import math

import numpy as np

from levelcross._core.scaled import Scaled
from levelcross._types import Array, Function
from levelcross.analysis.steady.one_server import Solver
from levelcross.analysis.steady.servers.erlang_gaps import ErlangGaps
from levelcross.parts.arrivals import Poisson, Renewal
from levelcross.parts.laws.builtin import as_law
from levelcross.parts.system import System
from levelcross.results.distribution import Distribution
from levelcross.results.integrated import integrate_each
from levelcross.results.stationary import Balance

#: Gaps that are this many standard deviations shorter than those which make the long waits are too rare to count.
_DEVIATIONS = 10.0
#: Shares of a job at which integrals over the wait get an edge, since the wait may be far shorter.
_GRADED = np.append(0.0, 4.0 ** np.arange(-8, 1))


def solve_shortened(solver: Solver, system: System, one: System, rtol: float) -> Balance:
    """The balance of `one` of the servers of a system with constant service, by the solver that it needs."""
    if not isinstance(system.arrivals, Poisson) or not isinstance(one.arrivals, Renewal):
        return solver(one, rtol)
    rate, speed, servers = system.arrivals.rate.at(0.0), system.speed.at(0.0), system.servers
    service, slack = system.work.mean() / speed, servers / rate - system.work.mean() / speed
    # Long waits come from gaps that fall as far short of a service as the usual gap exceeds it.
    common = service - slack - _DEVIATIONS * math.sqrt(servers) / rate
    if slack <= 0 or common <= 0:
        return solver(one, rtol)
    shortened = one.replace(
        arrivals=Renewal(ErlangGaps(servers, rate, common)), work=as_law((service - common) * speed, "work")
    )
    return _ShortenedBalance(solver(shortened, rtol), system.work.mean(), speed, rate / servers)


class _ShortenedBalance(Balance):
    def __init__(self, shortened: Balance, work: float, speed: float, arrival_rate: float) -> None:
        self._shortened, self._work, self._load = shortened, work, arrival_rate * work / speed
        self.loss, self.idle_probability = Scaled(), 1 - self._load
        self.arrival_rate = self.throughput = arrival_rate
        self.error, self.lock = shortened.error, shortened.lock

    def lost_work(self) -> Scaled:
        return Scaled()

    def law(self, name: str) -> Distribution:
        wait = self._shortened.law("admitted")
        if name == "over_time":
            return _Workload(wait, self._work, self._load)
        return _PlusConstant(wait, self._work) if name == "after_arrival" else wait


class _PlusConstant(Distribution):
    label = "workload after an arrival"

    def __init__(self, wait: Distribution, work: float) -> None:
        self._wait, self._work, self.error = wait, work, wait.error

    def support(self) -> tuple[float, float]:
        return self._work, math.inf

    @property
    def atoms(self) -> dict[float, float]:
        return {self._work: float(self._wait.cdf(0.0))}

    def _sf(self, x: Array) -> Array:
        return self._wait.sf(x - self._work)

    def _logsf(self, x: Array) -> Array:
        return self._wait.logsf(x - self._work)

    def _cdf(self, x: Array) -> Array:
        return self._wait.cdf(x - self._work)

    def _pdf(self, x: Array) -> Array:
        return self._wait.pdf(x - self._work)

    def _moment(self, order: int) -> float:
        return sum(math.comb(order, k) * self._work**k * self._wait.moment(order - k) for k in range(order + 1))

    def _variance(self) -> float:
        return self._wait.var()


class _Workload(Distribution):
    """By level crossing, a busy server holds a wait plus a uniform share of a job."""

    label = "workload"

    def __init__(self, wait: Distribution, work: float, load: float) -> None:
        self._wait, self._work, self._load, self.error = wait, work, load, wait.error

    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    @property
    def atoms(self) -> dict[float, float]:
        return {0.0: 1 - self._load}

    def _scale(self) -> float:
        return self._work

    def _over_the_last_job(self, chance: Function, x: Array) -> Array:
        """The integral of a chance of the wait, over the waits from a job below x up to x."""
        totals = np.zeros(len(x))
        for index, level in enumerate(x.tolist()):
            lowest = max(level - self._work, 0.0)
            edges = np.unique(np.minimum(lowest + self._work * _GRADED, level))
            if level:
                totals[index] = integrate_each(chance, edges, self._integration_rtol)[0][0]
        return self._load * totals / self._work

    def _sf(self, x: Array) -> Array:
        return self._load * np.maximum(1 - x / self._work, 0.0) + self._over_the_last_job(self._wait.sf, x)

    def _cdf(self, x: Array) -> Array:
        return 1 - self._load + self._over_the_last_job(self._wait.cdf, x)

    def _pdf(self, x: Array) -> Array:
        chances = np.where(x < self._work, self._wait.cdf(x), self._wait.sf(x - self._work) - self._wait.sf(x))
        return self._load * chances / self._work

    def _moment(self, order: int) -> float:
        terms = (math.comb(order, k) * self._work**k / (k + 1) * self._wait.moment(order - k) for k in range(order + 1))
        return self._load * sum(terms)
