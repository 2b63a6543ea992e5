"""Random and round-robin routing: each server is a queue of its own, which gets a share of the arrivals."""

from __future__ import annotations

import numpy as np

from levelcross._core.scaled import Scaled
from levelcross.analysis.steady.servers.count_chain import PhaseRates
from levelcross.analysis.steady.servers.count_laws import SummedCount, count_label
from levelcross.analysis.steady.servers.erlang_gaps import ErlangGaps
from levelcross.analysis.steady.servers.patient_count import patient_count
from levelcross.errors import ModelError, UnsupportedError
from levelcross.parts.arrivals import Arrivals, Poisson, Renewal
from levelcross.parts.markov_work import MarkovWork
from levelcross.parts.system import System
from levelcross.results.counts import CountLaw, PoissonCount
from levelcross.results.distribution import Distribution
from levelcross.results.stationary import Balance

#: Round robin multiplies the phases of the arrivals by the servers. A solve with this many takes about a minute.
MOST_PHASES = 100
#: Up to this many servers, phases that count Poisson arrivals are solved sooner than the gamma law of their gaps.
_FEW_SERVERS = 6


def one_of_the_servers(system: System) -> System:
    """The queue at one server. Random routing must have independent work."""
    one = system.replace(servers=1, routing="least-work")
    if system.routing == "random":
        if isinstance(system.arrivals, Poisson):
            return one.replace(arrivals=system.arrivals.scaled(1 / system.servers))
        return one.replace(arrivals=PhaseRates.of(system.arrivals).thinned(1 / system.servers).as_arrivals())
    if (runs := system.markov_work) is not None:
        try:
            runs = MarkovWork(np.linalg.matrix_power(runs.transitions, system.servers), runs.laws)
        except ModelError:
            raise UnsupportedError(
                "this MarkovWork cycles, so servers that take turns differ; use simulate()"
            ) from None
        one = one.replace(markov_work=runs)
    return one.replace(arrivals=_every_turn(system))


def _every_turn(system: System) -> Arrivals:
    servers = system.servers
    if isinstance(system.arrivals, Poisson) and system.capacity is None and system.markov_work is None:
        has_dual = system.work.exponential_rate is not None and system.admission.limit is None
        needs_phases = system.vacation is not None or system.speed.constant is None or not system.admission.is_built_in
        if not needs_phases and (has_dual or servers > _FEW_SERVERS):
            return Renewal(ErlangGaps(servers, system.arrivals.rate.at(0.0)))
    arrivals = PhaseRates.of(system.arrivals)
    if (phases := servers * len(arrivals.silent)) > MOST_PHASES:
        raise UnsupportedError(
            f"taking turns among {servers} servers gives this model's arrivals {phases} phases, and solve() takes "
            f"{MOST_PHASES}; use simulate()"
        )
    return arrivals.every(servers).as_arrivals()


class SplitBalance(Balance):
    """The whole system, from the balance of one of its servers."""

    def __init__(self, system: System, one: System, balance: Balance) -> None:
        self.system, self._one, self._balance = system, one, balance
        self.loss, self.idle_probability = balance.loss, balance.idle_probability
        self.arrival_rate = system.servers * balance.arrival_rate
        self.throughput = system.servers * balance.throughput
        self.error, self.lock = balance.error, balance.lock

    def log_loss(self) -> float:
        return self._balance.log_loss()

    def lost_work(self) -> Scaled:
        return self._balance.lost_work()

    def mean_peak(self) -> Scaled:
        return self._balance.mean_peak()

    def law(self, name: str) -> Distribution:
        return self._balance.law(name)

    def count_law(self, *, at_arrival: bool) -> Distribution:
        from levelcross.analysis.steady.number_in_system import number_law

        system, label = self.system, count_label(at_arrival)
        if isinstance(system.arrivals, Poisson):
            if system.routing == "random":  # the servers are independent
                law = self._balance.count_law(at_arrival=at_arrival) or patient_count(self._one, at_arrival=at_arrival)
                law = law or number_law(self._one, self._balance, at_arrival=at_arrival)
                assert isinstance(law, CountLaw)
                return SummedCount(law, system.servers)
            if is_constant_service(system):
                # No job overtakes another, so one that leaves leaves behind those that came during its stay.
                rate, size = self.arrival_rate / system.speed.at(0.0), system.work.mean()
                return PoissonCount(self.law("after_arrival"), None, rate, size * np.arange(1.0, 5.0), size, label)
        raise UnsupportedError(
            f"the law of the {label} is not known where the servers' lines depend on each other; "
            "use mean_number_in_system or simulate()"
        )


def is_constant_service(system: System) -> bool:
    """Whether every job is admitted and takes the same time, so that the least work is found by taking turns."""
    admission = system.admission
    is_unlimited = admission.limit is None or admission.limit.constant == np.inf
    admits_all = admission.is_built_in and admission.join is None and is_unlimited
    is_plain = system.capacity is None and system.vacation is None and system.speed.constant is not None
    return admits_all and is_plain and system.work.constant is not None
