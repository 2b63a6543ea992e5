"""M/G/1/K, with Poisson or Markov arrivals, from the chain of the numbers that departures leave behind.

The loss is the sum of the arrivals that overflow during each service, since the usual formula cancels. Markov arrivals
are uniformised: events come at one rate, and each may change the phase or bring a job (Lucantoni, 1991).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from levelcross._core.job_counts import eliminate
from levelcross._types import Array
from levelcross.analysis.steady.servers.arrivals_in_service import COARSE_RULE, FINE_RULE, EventCounts, EventsInAJob
from levelcross.analysis.steady.servers.count_chain import (
    PhaseRates,
    log_sum,
    normalised,
    require_room,
    stationary_shares,
)
from levelcross.analysis.steady.servers.counted import CountedBalance
from levelcross.analysis.steady.servers.wait_laws import OwnWork
from levelcross.errors import AccuracyError, UnsupportedError
from levelcross.numerics.floats import MOST_SUBTRACTED, TINY, UNIT_ROUNDOFF
from levelcross.parts import chains
from levelcross.parts.system import System
from levelcross.results.distribution import Certain, Distribution
from levelcross.results.stationary import LAW_LABELS

#: Multiplications that one solve may take: some tens of seconds.
_MOST_OPERATIONS = 3e10
#: A step of the uniformised chain costs this many multiplications in the calls alone.
_STEP_OVERHEAD = 1e5
#: The events that are followed at first, and the factor by which that grows until the rest does not count.
_FIRST_EVENTS, _MORE_EVENTS = 1024, 4
#: The relative rounding of the chances of events. Each count of the chain may add as much to a measure.
_CHANCE_ROUNDING = 64 * UNIT_ROUNDOFF


class Service(NamedTuple):
    """What arrives during one service, by the number of arrivals j, the first phase and the last.

    The last block of each array stands for that many arrivals or more.

    Attributes:
        ends: The chance that it ends after j.
        time: The time that passes while there have been j.
        unsettled: A bound on the events that were not followed, counted as far as they could still matter.
    """

    ends: Array
    time: Array
    unsettled: float = 0.0


def solve_departures(system: System, rtol: float, capacity: int, joins: float) -> DeparturesBalance:
    """The balance of one server with any work."""
    offered = PhaseRates.of(system.arrivals)
    arrivals = offered.thinned(joins)
    phases, event_rate = len(arrivals.silent), float(arrivals.events.max())
    require_room(capacity, phases)
    followed = capacity if phases == 1 else _FIRST_EVENTS
    while True:
        events = EventsInAJob(system.work, event_rate / system.speed.at(0.0), followed)
        counts = events.counted(FINE_RULE)
        service = _service(counts, arrivals, capacity)
        balance = DeparturesBalance(system, service, offered, joins, capacity, rtol)
        unsettled = service.unsettled / max(math.exp(balance.log_found[-1]), TINY)
        followed *= _MORE_EVENTS
        if (
            unsettled <= rtol / 10
            or followed * (min(followed, capacity) * phases**3 + _STEP_OVERHEAD) > _MOST_OPERATIONS
        ):
            break
    quadrature = (capacity + 1) * _distance(counts.above, events.above(COARSE_RULE))
    # The worst chance may be one that hardly counts. In overload the low counts decide, and `above` does not show them.
    if quadrature > rtol / 4 or counts.above[0] > MOST_SUBTRACTED:
        coarse = _service(events.counted(COARSE_RULE), arrivals, capacity)
        other = DeparturesBalance(system, coarse, offered, joins, capacity, rtol)
        quadrature = max(
            _distance(np.exp(balance.log_time), np.exp(other.log_time)),
            _distance(np.exp(balance.log_found), np.exp(other.log_found)),
        )
    rounding = (capacity + 8) * _CHANCE_ROUNDING + system.work.table_error(system.work.span)
    balance.error = quadrature + unsettled + rounding
    return balance


def _distance(values: Array, others: Array) -> float:
    """The largest relative difference, among the values that are well above underflow."""
    counted = values > TINY / UNIT_ROUNDOFF
    return float(abs(others[counted] / values[counted] - 1).max(initial=0.0))


def _service(counts: EventCounts, arrivals: PhaseRates, capacity: int) -> Service:
    event_rate = float(arrivals.events.max())
    steps = max(int(np.count_nonzero(counts.above > TINY)) + 1, 2)
    exactly, above = counts.exactly[:steps], counts.above[:steps]
    longer, excess = (float(above[-1]), counts.excess) if steps >= len(counts.above) else (0.0, 0.0)
    if len(arrivals.silent) == 1:
        return Service(np.append(exactly, longer)[:, None, None], np.append(above, excess)[:, None, None] / event_rate)
    phases, last = len(arrivals.silent), min(capacity, len(above))
    staying = (arrivals.silent + np.diag(event_rate - arrivals.events)) / event_rate
    arriving = arrivals.arriving / event_rate
    # After each number of events, `state` holds the chance of each number of arrivals and each phase.
    state, ends, time = np.zeros((3, last + 1, phases, phases))
    state[0] = np.eye(phases)
    for step in range(len(above)):
        reached = state[: step + 2]
        ends[: step + 2] += exactly[step] * reached
        time[: step + 2] += above[step] * reached
        rising = (reached.reshape(-1, phases) @ arriving).reshape(reached.shape)
        reached[:] = (reached.reshape(-1, phases) @ staying).reshape(reached.shape)
        reached[1:] += rising[:-1]
        reached[-1] += rising[-1]
        reached[reached < TINY] = 0.0  # subnormal products are slow
    # Longer jobs are taken to stay in this state. That is exact once the room is full and the phase is forgotten.
    settled = chains.stationary(arrivals.silent + arrivals.arriving, "arrivals")
    change = state[:-1].sum(axis=(0, 2)) + abs(state[-1] - settled).sum(axis=1)
    if last < capacity:
        change[:] = 1.0
    drift = max(float(change.max()) - len(above) * UNIT_ROUNDOFF, 0.0)
    unsettled = drift * (excess + capacity**2 * longer)
    return Service(ends + longer * state, (time + excess * state) / event_rate, unsettled)


def _time_with_room(starts: Array, time: Array) -> Array:
    """The time at the counts 1 to K - 1, from the services after each count and their time after each arrival."""
    if len(starts) == 1:
        return np.empty(0)
    by_count = starts[1:].copy()
    by_count[0] += starts[0]
    return np.sum([np.convolve(*pair)[: len(by_count)] for pair in zip(by_count.T, time.T, strict=True)], axis=0)


class DeparturesBalance(CountedBalance):
    """Weights here are for each departure."""

    def __init__(
        self, system: System, service: Service, offered: PhaseRates, joins: float, capacity: int, rtol: float
    ) -> None:
        arrivals = offered.thinned(joins)
        blocks, phases = len(service.ends), len(arrivals.silent)
        if capacity * blocks * phases**3 > _MOST_OPERATIONS:
            raise UnsupportedError(f"a capacity of {capacity:,} is too much for solve() with this work; use simulate()")
        # The time in each phase of an idle period, by the phase in which it starts, and the phase after it.
        idle_moves = np.array([arrivals.silent, arrivals.arriving])
        idle_time = eliminate(idle_moves, idle_moves, np.eye(phases), np.ones(1))[0]
        restart = idle_time @ arrivals.arriving
        later = np.concatenate([service.ends[1:], np.zeros((1, phases, phases))])
        left = stationary_shares(eliminate(restart @ service.ends, later, service.ends[0], np.ones(capacity - 1)))

        # Services start with the count that a departure left, or with one job after an idle period.
        log_scales = left.log_scales
        starts = left.rows.copy()
        starts[0] = starts[0] @ restart
        room = capacity - np.maximum(np.arange(capacity), 1)
        while_full = np.cumsum(service.time[::-1], axis=0)[::-1]
        can_fill = room < blocks
        full = np.einsum("ni,nij->nj", starts[can_fill], while_full[room[can_fill]])

        def logs(by_phase: Array) -> Array:
            """Of the time at each count, with a factor for each phase."""
            with np.errstate(divide="ignore"):
                log_full = log_sum(np.log(full @ by_phase) + log_scales[can_fill])
                if phases == 1:  # arrivals see the time average, and find the counts that departures leave
                    return np.append(left.logs(by_phase) - math.log(arrivals.rates[0]), log_full)
                log_idle = np.log(left.rows[0] @ idle_time @ by_phase) + log_scales[0]
                busy = _time_with_room(starts * np.exp(log_scales)[:, None], service.time[:-1] @ by_phase)
                return np.concatenate([[log_idle], np.log(busy), [log_full]])

        super().__init__(system, logs(np.ones(phases)), logs(offered.rates), joins, 0.0)
        self._joining, self._rtol = arrivals, rtol
        self._starts = starts * np.exp(log_scales - log_sum(left.logs()))[:, None]
        #: The logarithm of the most that the dropped chances could add to the loss.
        self._log_dropped = -math.inf if can_fill.all() else log_scales[~can_fill].max() + math.log(TINY)

    def log_loss(self) -> float:
        if self.loss.log + math.log(UNIT_ROUNDOFF) < self._log_dropped:
            raise AccuracyError("the loss underflows, and its logarithm is out of reach; try a smaller capacity")
        return self.loss.log

    def law(self, name: str) -> Distribution:
        label, work = LAW_LABELS[name], self.system.work
        if len(self.log_time) == 2 and name in ("admitted", "after_arrival"):
            return Certain(0.0, label) if name == "admitted" else OwnWork(work, label)
        if name not in ("admitted", "after_arrival"):
            raise UnsupportedError(f"under a capacity, the law of the {label} needs exponential work; use simulate()")
        return self._work_ahead(with_own=name == "after_arrival")

    def _work_ahead(self, *, with_own: bool) -> Distribution:
        from levelcross.analysis.steady.servers.capacity_wait import CapacityWait
        from levelcross.analysis.steady.servers.work_ahead import Services

        work, speed = self.system.work, self.system.speed.at(0.0)
        found, starts = np.exp(normalised(self.log_found[:-1])), self._starts[1:].copy()
        starts[0] += self._starts[0]
        highest = np.flatnonzero(found > TINY).max(initial=1)
        arrivals = PhaseRates(self._joining.silent / speed, self._joining.arriving / speed)
        services = Services(work, arrivals, starts[:highest], found[1 : highest + 1])
        mean = self.mean_wait + with_own * work.mean()
        return CapacityWait(services, float(found[0]), mean, self._rtol, self.error, with_own=with_own)
