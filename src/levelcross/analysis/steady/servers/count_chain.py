"""Markov chains of the number of jobs and the phase of the arrivals. Poisson arrivals have one phase."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from levelcross._core.job_counts import descend, eliminate
from levelcross._types import Array
from levelcross.errors import UnsupportedError
from levelcross.numerics.floats import UNDERFLOW, UNIT_ROUNDOFF
from levelcross.parts import chains
from levelcross.parts.arrivals import Arrivals, MarkovArrivals, Poisson, Renewal

#: The matrices of a chain may hold this many numbers, which take 160 MB.
MOST_ENTRIES = 20_000_000
#: Roundings in a measure, and those that each count between the likeliest one and the rarest adds.
_LEAST_ROUNDINGS, _ROUNDINGS_PER_COUNT = 64, 4


class PhaseRates(NamedTuple):
    """Arrivals as two matrices of rates between their recurrent phases.

    Attributes:
        silent: Of the moves that bring no job. Its diagonal is zero.
        arriving: Of those that bring one.
    """

    silent: Array
    arriving: Array

    @staticmethod
    def of(arrivals: Arrivals) -> PhaseRates:
        """Raises for arrivals that have no such form."""
        if isinstance(arrivals, Poisson):
            return PhaseRates(np.zeros((1, 1)), np.array([[arrivals.rate.constant]]))
        markov = arrivals.as_markov() if isinstance(arrivals, Renewal) else arrivals
        if markov is None:
            raise UnsupportedError(
                "with several servers or a capacity, solve() needs Poisson arrivals, MarkovArrivals, or Renewal gaps "
                "that are a small PhaseType; use simulate()"
            )
        kept = np.ix_(markov.stationary > 0, markov.stationary > 0)
        silent = markov.silent[kept]
        np.fill_diagonal(silent, 0.0)
        return PhaseRates(silent, markov.arriving[kept])

    @property
    def rates(self) -> Array:
        """The arrival rate in each phase."""
        return self.arriving.sum(axis=1)

    @property
    def events(self) -> Array:
        """The rate at which anything happens in each phase."""
        return self.silent.sum(axis=1) + self.rates

    def thinned(self, share: float) -> PhaseRates:
        """The arrivals that are kept, each with this chance."""
        silent = self.silent + (1 - share) * self.arriving
        np.fill_diagonal(silent, 0.0)
        return PhaseRates(silent, share * self.arriving)

    def every(self, step: int) -> PhaseRates:
        """Every `step`-th arrival. The phase also counts those that have been passed over."""
        passing, restarting = np.eye(step, k=1), np.eye(step, k=1 - step)
        silent = np.kron(np.eye(step), self.silent) + np.kron(passing, self.arriving)
        return PhaseRates(silent, np.kron(restarting, self.arriving))

    def as_arrivals(self) -> MarkovArrivals:
        """In the form that the workload solvers take."""
        return MarkovArrivals(self.silent - np.diag(self.events), self.arriving)


class CountShares(NamedTuple):
    """A weight for each count and phase: `rows[n] * exp(log_scales[n])`, which may be far below underflow."""

    rows: Array
    log_scales: Array

    def logs(self, by_phase: Array | None = None) -> Array:
        """The logarithm of each count's weight, with a factor for each phase."""
        with np.errstate(divide="ignore"):
            return np.log(self.rows.sum(axis=1) if by_phase is None else self.rows @ by_phase) + self.log_scales

    @property
    def rounding(self) -> float:
        """The relative error of any share that a float can hold."""
        counts = int(np.count_nonzero(self.log_scales > -UNDERFLOW))
        return UNIT_ROUNDOFF * (_LEAST_ROUNDINGS + _ROUNDINGS_PER_COUNT * counts)


def shares_below(ratios: Array, highest: Array) -> CountShares:
    """The weights of all counts, from those of the highest. The largest scale is 1, which saves digits."""
    rows, exponents = descend(ratios, highest)
    return CountShares(rows, (exponents - exponents.max()) * math.log(2))


def stationary_shares(eliminated: Array) -> CountShares:
    """The long run of a chain that has been through `eliminate`."""
    highest = np.ones(1) if eliminated.shape[1] == 1 else chains.stationary(eliminated[-1].copy(), "arrivals")
    return shares_below(eliminated[:-1], highest)


def eliminate_births_and_deaths(admitted: PhaseRates, service_rate: float, servers: int, highest: int) -> Array:
    """`eliminate` for exponential service, and counts up to `highest`."""
    phases = len(admitted.silent)
    require_room(highest, phases)
    busy = np.minimum(np.arange(1.0, highest + 1), servers)
    moves = np.array([admitted.silent, admitted.arriving])
    return eliminate(moves, moves, np.eye(phases), busy * service_rate)


def require_room(counts: int, phases: int) -> None:
    """Refuses a chain that would fill the memory."""
    if counts * phases**2 > MOST_ENTRIES:
        raise UnsupportedError(
            f"with {phases} phases of arrivals, solve() can count up to {MOST_ENTRIES // phases**2:,} jobs, "
            f"not {counts:,}; use simulate()"
        )


def log_sum(logs: Array) -> float:
    """The logarithm of a sum, from those of its terms."""
    top = float(logs.max(initial=-math.inf))
    return top + math.log(np.exp(logs - top).sum()) if math.isfinite(top) else top


def normalised(logs: Array) -> Array:
    """Logarithms of weights, shifted so that the weights sum to one."""
    return logs - log_sum(logs)
