"""The number of jobs present in Erlang A, where those who will give up do not count.

With them, the jobs are born and die. Later arrivals cannot change the fate of m waiting jobs, so the next of them to go
is served with the chance c μ / (c μ + m θ), whatever came before. So those served are a sum of coin tosses.
"""

from __future__ import annotations

import math

import numpy as np

from levelcross._core.job_counts import eliminate
from levelcross._types import Array
from levelcross.analysis.steady.servers.count_chain import PhaseRates, normalised, require_room, stationary_shares
from levelcross.analysis.steady.servers.count_laws import ListedCount, count_label
from levelcross.errors import AccuracyError, UnsupportedError
from levelcross.numerics.floats import TINY, UNDERFLOW
from levelcross.parts.arrivals import Poisson, Renewal
from levelcross.parts.system import System

#: The waiting room of the first chain that stands in for an unlimited one, and the largest, which takes seconds.
_FIRST_LINE, _LONGEST_LINE = 256, 2**17


def patient_count(system: System, *, at_arrival: bool) -> PatientCount | None:
    """The law, if the system is Erlang A, with Poisson or Markov arrivals."""
    admission, arrivals = system.admission, system.arrivals
    if admission.limit is None or not admission.is_by_level or system.work.exponential_rate is None:
        return None
    if system.speed.constant is None or system.vacation is not None:
        return None
    if isinstance(arrivals, Poisson) and not arrivals.rate.constant:
        return None
    if isinstance(arrivals, Renewal) and arrivals.as_markov() is None:
        return None
    leaving = admission.limit.exponential_rate
    return None if leaving is None else PatientCount(system, leaving, at_arrival=at_arrival)


class PatientCount(ListedCount):
    """For exponential work and patience. `leaving` is the rate at which a job gives up, for each unit of work done."""

    def __init__(self, system: System, leaving: float, *, at_arrival: bool) -> None:
        servers, label = system.servers, count_label(at_arrival)
        logs, error = _with_the_impatient(system, leaving, at_arrival)
        waiting = np.exp(logs[servers:])
        waiting = waiting[: 1 + np.flatnonzero(waiting).max(initial=0)]
        hurry = np.arange(1, len(waiting)) * leaving * system.work.mean() / servers
        with np.errstate(divide="ignore"):
            super().__init__(np.append(logs[:servers], np.log(_served(waiting, hurry))), label, 2 * error)

    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def _above(self, n: Array) -> Array:
        return np.exp(super()._log_above(n))

    def _log_above(self, n: Array) -> Array:
        logs = super()._log_above(n)
        if logs[-1] < math.log(TINY):
            raise AccuracyError(f"the chance of over {n[-1]:g} jobs underflows, and its logarithm is out of reach")
        return logs


def _with_the_impatient(system: System, leaving: float, at_arrival: bool) -> tuple[Array, float]:
    """The logarithms of the chances of each count, until they underflow, and their relative error."""
    arrivals, servers, room = PhaseRates.of(system.arrivals), system.servers, _FIRST_LINE
    moves, phases = np.array([arrivals.silent, arrivals.arriving]), len(arrivals.silent)
    while room <= _LONGEST_LINE:
        require_room(servers + room, phases)
        counts = np.arange(1.0, servers + room + 1)
        falling = np.minimum(counts, servers) / system.work.mean() + np.maximum(counts - servers, 0) * leaving
        shares = stationary_shares(eliminate(moves, moves, np.eye(phases), falling * system.speed.at(0.0)))
        logs = normalised(shares.logs(arrivals.rates if at_arrival else None))
        if logs[-1] < -UNDERFLOW:
            return logs, shares.rounding
        room *= 2
    raise UnsupportedError(f"the {count_label(at_arrival)} is spread over too many counts; use mean_number_in_system")


def _served(waiting: Array, hurry: Array) -> Array:
    """The chances that so many waiting jobs will be served, from those that so many wait.

    With m + 1 waiting, `hurry[m]` is the odds that the next to go gives up.
    """
    served, tosses = np.zeros((2, len(waiting)))
    served[0], tosses[0] = waiting[0], 1.0
    lo, hi = 0, 1  # outside these the tosses' chances underflow
    for chance, odds in zip(waiting[1:].tolist(), hurry.tolist(), strict=True):
        won = tosses[lo:hi] / (1 + odds)
        tosses[lo:hi] = won * odds
        tosses[hi] = 0.0
        tosses[lo + 1 : hi + 1] += won
        lo, hi = lo + int(tosses[lo] == 0), hi + int(tosses[hi] > 0)
        served[lo:hi] += chance * tosses[lo:hi]
    return served
