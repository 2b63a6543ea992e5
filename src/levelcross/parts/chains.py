"""Finite Markov chains: which states reach which, the long run, and the time to absorption."""

from __future__ import annotations

import numpy as np

from levelcross._types import Array, Function
from levelcross.errors import ModelError


def reachable(links: Array, seeds: Array) -> Array:
    """Which states can be reached from the seeds, where `links[i, j]` says that i leads to j."""
    found = np.array(seeds, dtype=bool)
    newest = found
    while newest.any():
        newest = links[newest].any(axis=0) & ~found
        found = found | newest
    return found


def stationary(moves: Array, name: str) -> Array:
    """The long-run shares of a chain's states, from its rates or chances of moving. Transient states get zero.

    The elimination is that of Grassmann, Taksar and Heyman (1985), which subtracts nothing and ignores the diagonal.
    """
    recurrent = _recurrent(moves > 0, name)
    rates = moves[np.ix_(recurrent, recurrent)]
    for last in range(len(rates) - 1, 0, -1):
        rates[:last, last] /= rates[last, :last].sum()
        rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last])
    weights = np.ones(len(rates))
    for state in range(1, len(rates)):
        weights[state] = weights[:state] @ rates[:state, state]
    shares = np.zeros(len(moves))
    shares[recurrent] = weights / weights.sum()
    shares.flags.writeable = False
    return shares


def _recurrent(links: Array, name: str) -> Array:
    """The one closed class: what a state leads to, once that state can be reached back from all of it."""
    states = np.arange(len(links))
    state = 0
    while True:
        ahead = reachable(links, states == state)
        behind = reachable(links.T, states == state)
        if behind.all():
            return ahead
        if not (ahead & ~behind).any():
            raise ModelError(f"{name} has states that never meet, so the long run is not unique; connect them")
        state = int(np.argmax(ahead & ~behind))


def time_to_absorption(moves: Array, exits: Array) -> Function:
    """The expected reward until absorption from each state, as a function of the reward per unit time in each.

    It eliminates as `stationary` does: each pivot is the sum of the rates out, so that a stiff chain loses no digit.
    """
    rates = np.column_stack([exits, moves])  # state i has column i + 1
    size = len(exits)
    totals = np.empty(size)
    for last in reversed(range(size)):
        totals[last] = rates[last, : last + 1].sum()
        rates[:last, last + 1] /= totals[last]
        rates[:last, : last + 1] += np.outer(rates[:last, last + 1], rates[last, : last + 1])

    def expected(rewards: Array) -> Array:
        values = np.array(rewards, dtype=float)
        for last in reversed(range(size)):
            values[:last] += rates[:last, last + 1] * values[last]
        for state in range(size):
            values[state] = (values[state] + rates[state, 1 : state + 1] @ values[:state]) / totals[state]
        return values

    return expected
