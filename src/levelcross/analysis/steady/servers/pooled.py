"""M/M/c+G: exponential work, one shared line, and any impatience or balking (Baccelli and Hébuterne, 1981).

While all c servers are busy, the offered wait is the workload of one pooled server whose jobs are c times smaller. Its
level zero stands for c - 1 busy servers. The time with fewer is added from the chain of their number.
"""

from __future__ import annotations

import math

import numpy as np

from levelcross._core.scaled import Scaled
from levelcross._lazy import cached_property
from levelcross._types import Array
from levelcross.analysis.steady.one_server import choose_workload_solver
from levelcross.analysis.steady.servers.count_chain import (
    MOST_ENTRIES,
    CountShares,
    PhaseRates,
    eliminate_births_and_deaths,
    log_sum,
    shares_below,
)
from levelcross.analysis.steady.servers.count_laws import ListedCount, count_label
from levelcross.analysis.steady.servers.counted import (
    join_chance_at_once,
    mean_arrival_rate,
    solve_births_and_deaths,
)
from levelcross.analysis.steady.servers.erlang import in_closed_form
from levelcross.analysis.steady.servers.patient_count import patient_count
from levelcross.analysis.steady.servers.wait_laws import PlusExponential, WithZero
from levelcross.errors import AccuracyError, UnstableError, UnsupportedError
from levelcross.numerics.floats import TINY, UNDERFLOW
from levelcross.parts.arrivals import Poisson
from levelcross.parts.laws.stretched import Stretched
from levelcross.parts.system import System
from levelcross.results.distribution import Distribution
from levelcross.results.stationary import LAW_LABELS, Balance

#: The waiting room of the first chain that stands in for an unlimited one.
_FIRST_ROOM = 1024


def solve_pooled(system: System, rtol: float, joins: float | None) -> PooledBalance:
    """The balance. `joins` is the chance of admission, if that is the same at every level."""
    servers = system.servers
    arrivals = PhaseRates.of(system.arrivals)
    joins_at_once = join_chance_at_once(system)
    admitted = arrivals.thinned(joins_at_once)
    ratios = eliminate_births_and_deaths(admitted, system.speed.at(0.0) / system.work.mean(), servers, servers - 1)[:-1]
    pooled = system.replace(work=Stretched(system.work, 1 / servers), servers=1)
    try:
        if isinstance(system.arrivals, Poisson):
            balance = in_closed_form(pooled, joins) or choose_workload_solver(pooled, None)[0](pooled, rtol)
            idle_phases = np.array([balance.idle_probability])
        else:
            # A spell with fewer busy servers takes no time at the pooled server, but it moves the phase.
            balance, idle_phases = _solve_markov(pooled, arrivals, rtol, ratios[-1] @ admitted.arriving)
    except UnstableError:
        load = mean_arrival_rate(system) * system.work.mean() / system.speed.at(0.0)
        raise UnstableError(
            f"there is no steady state: the work offered would keep {load:.6g} servers busy, and there are {servers}; "
            "add servers, raise the speed, or give a capacity or Impatience with a finite limit"
        ) from None
    return PooledBalance(system, balance, ratios, idle_phases, joins_at_once, joins)


def _solve_markov(pooled: System, arrivals: PhaseRates, rtol: float, idle_moves: Array) -> tuple[Balance, Array]:
    from levelcross.analysis.steady.markov.phases import solve_markov

    balance = solve_markov(pooled.replace(arrivals=arrivals.as_arrivals()), rtol, idle_moves=idle_moves)
    return balance, balance.idle_phases


class PooledBalance(Balance):
    """Weights here are for each unit of the pooled server's time.

    Args:
        system: With several servers.
        pooled: The balance of the pooled server.
        ratios: Those of the chain of 0 to c - 1 busy servers, from `eliminate`.
        idle_phases: The pooled server's share of time at level zero, in each phase.
        joins_at_once: The chance that a job which finds a free server is admitted.
        joins: The chance of admission, if that is the same at every level.
    """

    def __init__(
        self,
        system: System,
        pooled: Balance,
        ratios: Array,
        idle_phases: Array,
        joins_at_once: float,
        joins: float | None,
    ) -> None:
        self.system, self._pooled, self._joins, self.lock = system, pooled, joins, pooled.lock
        arrivals = PhaseRates.of(system.arrivals)
        shares, unit = _free_servers(ratios, idle_phases)
        log_time = shares.logs()
        self._fewer_time = unit * Scaled.from_log(log_sum(log_time[:-1]))
        self._fewer_found = unit * Scaled.from_log(log_sum(shares.logs(arrivals.rates)[:-1]))
        self._fewer_admitted = self._fewer_found * joins_at_once
        self._found = self._fewer_found + pooled.arrival_rate
        self._admitted = self._fewer_admitted + pooled.throughput
        self._time = self._fewer_time + 1
        self._balked = self._fewer_found * (1 - joins_at_once)
        self.loss = (pooled.loss * pooled.arrival_rate + self._balked) / self._found
        self.arrival_rate = mean_arrival_rate(system)
        self.throughput = self.arrival_rate * min(float(self._admitted / self._found), 1.0)
        free = np.arange(system.servers, 0, -1.0) / system.servers
        self.idle_probability = min(float(unit * float(np.exp(log_time) @ free) / self._time), 1.0)
        #: The error of the weight of the added time. The pooled server's own measures add theirs.
        self._weights_error = pooled.error * float(self._fewer_time / self._time) + shares.rounding
        self.error = pooled.error + self._weights_error

    def log_loss(self) -> float:
        if self._balked:
            return self.loss.log
        return self._pooled.log_loss() + (self._pooled.arrival_rate / self._found).log

    def lost_work(self) -> Scaled:
        return Scaled.from_log(self.loss.log, self.error)

    def mean_peak(self) -> Scaled:
        mean = self._wait.mean() + self.system.work.mean()
        return Scaled(mean).widened(self._wait._moment_error(1) * self._wait.mean() / mean)

    @cached_property
    def _wait(self) -> Distribution:
        return self._diluted("admitted", self._pooled.throughput, self._fewer_admitted)

    def _diluted(self, name: str, pooled: float, fewer: Scaled) -> Distribution:
        total = fewer + pooled
        zero = float(fewer / total)
        return WithZero(self._pooled.law(name), (pooled / total).log, zero, LAW_LABELS[name], self._weights_error)

    def law(self, name: str) -> Distribution:
        if name == "admitted":
            return self._wait
        if name == "at_arrival":
            return self._diluted(name, self._pooled.arrival_rate, self._fewer_found)
        system = self.system
        after = PlusExponential(
            self._wait, system.work.mean(), LAW_LABELS["after_arrival"], system.admission.breakpoints()[0]
        )
        if name == "after_arrival":
            return after
        # By level crossing, a busy server holds the wait of an admitted job plus the rest of that job's work.
        busy = self.throughput * system.work.mean() / system.speed.at(0.0) / system.servers
        return WithZero(after, math.log(min(busy, 1.0)), self.idle_probability, LAW_LABELS[name], self.error)

    def count_law(self, *, at_arrival: bool) -> Distribution:
        system, joins, label = self.system, self._joins, count_label(at_arrival)
        if (patient := patient_count(system, at_arrival=at_arrival)) is not None:
            return patient
        if joins is None:
            raise UnsupportedError(
                f"with several servers, the law of the {label} needs exponential patience, or a policy that does not "
                "look at the wait; use mean_number_in_system or simulate()"
            )
        if isinstance(system.arrivals, Poisson):
            head = solve_births_and_deaths(system, system.servers, joins)
            load = joins * self.arrival_rate * system.work.mean() / system.speed.at(0.0) / system.servers
            log_total = np.logaddexp(0.0, head.log_time[-1] + math.log(load / (1 - load)))
            return ListedCount(head.log_time - log_total, label, head.error / (1 - load), math.log(load))
        # A capacity that is reached less often than a float can tell changes nothing, and the tail is geometric there.
        room, phases = _FIRST_ROOM, len(PhaseRates.of(system.arrivals).silent)
        while (head := solve_births_and_deaths(system, system.servers + room, joins)).log_time[-1] > -2 * UNDERFLOW:
            room *= 2
            if (system.servers + room) * phases**2 > MOST_ENTRIES:
                raise UnsupportedError(f"the {label} is spread over too many counts; use mean_number_in_system")
        logs = (head.log_found if at_arrival else head.log_time)[: system.servers + room // 2]
        return ListedCount(logs, label, head.error, float(logs[-1] - logs[-2]))


def _free_servers(ratios: Array, idle_phases: Array) -> tuple[CountShares, Scaled]:
    """The time with 0 to c - 1 servers busy, and its unit."""
    idle = float(idle_phases.sum())
    is_underflow = idle < TINY
    shares = shares_below(ratios, np.ones(len(idle_phases)) if is_underflow else np.maximum(idle_phases, 0.0) / idle)
    growth = -float(shares.log_scales[-1])
    if is_underflow and growth > -math.log(TINY) / 2:
        raise AccuracyError("the servers are nearly never all busy, and yet then stay so for ever; use simulate()")
    return shares, Scaled.from_log(growth) * idle
