"""Steady states that follow from the law of the number of jobs: Erlang B and M/M/c/K, also with Markov arrivals."""

from __future__ import annotations

import math

import numpy as np

from levelcross._core.scaled import Scaled
from levelcross._lazy import cached_property
from levelcross._types import Array
from levelcross.analysis.steady.servers.count_chain import (
    PhaseRates,
    eliminate_births_and_deaths,
    log_sum,
    normalised,
    stationary_shares,
)
from levelcross.analysis.steady.servers.count_laws import ListedCount, count_label
from levelcross.analysis.steady.servers.wait_laws import (
    ErlangMixture,
    LeastResidual,
    OwnWork,
    PlusExponential,
    WithZero,
)
from levelcross.parts.arrivals import Poisson
from levelcross.parts.system import System
from levelcross.results.distribution import Certain, Distribution
from levelcross.results.stationary import LAW_LABELS, Balance


class CountedBalance(Balance):
    """The measures that the numbers of jobs give. A job is lost at the highest count, and at no other unless it balks.

    Args:
        system: With a constant speed.
        log_time: The logarithm of the time spent at each count, in any unit.
        log_found: That of the arrivals which find each count, for each such unit of time.
        joins: The chance that a job which finds room takes it.
        error: The relative error of these weights.
    """

    def __init__(self, system: System, log_time: Array, log_found: Array, joins: float, error: float) -> None:
        self.system, self.error = system, error
        self.arrival_rate = mean_arrival_rate(system)
        self.log_time, self.log_found = normalised(log_time), normalised(log_found)
        room = math.exp(log_sum(self.log_found[:-1]))
        self.loss = Scaled.from_log(self.log_found[-1]) + (1 - joins) * room
        self.throughput = self.arrival_rate * min(joins * room, 1.0)
        servers = system.servers
        self.idle_probability = float(np.exp(self.log_time[:servers]) @ np.arange(servers, 0, -1.0)) / servers

    def lost_work(self) -> Scaled:
        return self.loss.widened(self.error)

    def mean_peak(self) -> Scaled:
        return Scaled(self.mean_wait + self.system.work.mean()).widened(self.error)

    @cached_property
    def mean_wait(self) -> float:
        """In units of work, by Little's law."""
        waiting = np.exp(self.log_time[self.system.servers :])
        return float(waiting @ np.arange(len(waiting))) / self.throughput * self.system.speed.at(0.0)

    def count_law(self, *, at_arrival: bool) -> Distribution:
        return ListedCount(self.log_found if at_arrival else self.log_time, count_label(at_arrival), self.error)

    def law(self, name: str) -> Distribution:
        if name == "admitted":
            return self.wait_law(normalised(self.log_found[:-1]), LAW_LABELS[name])
        if name == "at_arrival":
            return self.wait_law(self.log_found, LAW_LABELS[name])
        work, no_waits = self.system.work, len(self.log_time) == self.system.servers + 1
        if no_waits and name == "after_arrival":
            return OwnWork(work, LAW_LABELS[name])
        if name == "after_arrival":
            return PlusExponential(self.law("admitted"), work.mean(), LAW_LABELS[name])
        busy = np.minimum(np.arange(len(self.log_time)), self.system.servers)[1:] / self.system.servers
        log_busy = log_sum(self.log_time[1:] + np.log(busy))
        # By level crossing, a busy server holds the wait of an admitted job plus the rest of that job's work.
        while_busy = LeastResidual(work, 1) if no_waits else self.law("after_arrival")
        return WithZero(while_busy, log_busy, self.idle_probability, LAW_LABELS[name], self.error)

    def wait_law(self, logs: Array, label: str) -> Distribution:
        """The least workload, where the counts have these chances."""
        work, servers = self.system.work, self.system.servers
        if len(logs) == servers:
            return Certain(0.0, label)
        log_free = log_sum(logs[:servers])
        if work.exponential_rate is None:
            return WithZero(LeastResidual(work, servers), logs[-1], math.exp(log_free), label, self.error)
        return ErlangMixture(np.append(log_free, logs[servers:]), work.mean() / servers, label, self.error)


def solve_births_and_deaths(system: System, capacity: int, joins: float) -> CountedBalance:
    """For exponential work; or for any work with Poisson arrivals and no waiting room, where only its mean counts."""
    arrivals = PhaseRates.of(system.arrivals)
    service_rate = system.speed.at(0.0) / system.work.mean()
    chain = eliminate_births_and_deaths(arrivals.thinned(joins), service_rate, system.servers, capacity)
    shares = stationary_shares(chain)
    return CountedBalance(system, shares.logs(), shares.logs(arrivals.rates), joins, shares.rounding)


def mean_arrival_rate(system: System) -> float:
    """For arrivals that do not depend on the workload."""
    return system.arrivals.rate.at(0.0) if isinstance(system.arrivals, Poisson) else system.arrivals.mean_rate


def join_chance_at_once(system: System) -> float:
    """The chance that a job which finds a free server is admitted, under a policy that goes by the level."""
    join = system.admission.join
    return 1.0 if join is None else join.at(0.0)
