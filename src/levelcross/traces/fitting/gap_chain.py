"""The kind of Markov arrival process that is fitted to traces.

A hidden Markov chain takes one step at each arrival, and its state gives the next gap an Erlang law. The likelihood
of such a process needs no matrix exponential (Horváth and Okamura, 2013).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from levelcross._types import Array

#: The most phases, and the widest ratio of their rates, that the solver is known to handle.
MAX_PHASES = 16
MAX_SPREAD = 1e4


@dataclass(frozen=True)
class GapChain:
    """A hidden Markov chain whose states emit Erlang gaps.

    Attributes:
        orders: The number of phases in each state's gap.
        rates: The rate of those phases.
        transitions: The chance of each step, taken at an arrival.
        shares: The stationary share of arrivals in each state.
        log_likelihood: Of the gaps that it was fitted to.
    """

    orders: NDArray[np.int64]
    rates: Array
    transitions: Array
    shares: Array
    log_likelihood: float = -math.inf

    def normalised(self) -> GapChain:
        """The chain with its fastest phases slowed to what the solver handles, and a mean gap of 1."""
        return replace(self, rates=normalised_rates(self.orders, self.rates, self.shares))

    def matrices(self, mean_gap: float) -> tuple[Array, Array]:
        """D0 and D1 of the Markov arrival process, in the unit of time in which the mean gap is `mean_gap`."""
        rates = np.repeat(self.rates, self.orders) / mean_gap
        last = np.cumsum(self.orders) - 1
        onward = rates.copy()
        onward[last] = 0
        arriving = np.zeros((len(rates), len(rates)))
        arriving[np.ix_(last, last - self.orders + 1)] = rates[last, None] * self.transitions
        return np.diag(onward[:-1], 1) - np.diag(rates), arriving


def normalised_rates(orders: NDArray[np.int64], rates: Array, shares: Array) -> Array:
    """The rates of `GapChain.normalised`, for one chain or for each in a stack."""
    rates = np.minimum(rates, MAX_SPREAD * rates.min(axis=-1, keepdims=True))
    return rates * (shares * orders / rates).sum(axis=-1, keepdims=True)
