"""Finite Markov chains: which states reach which, the long run, and the time to absorption."""

from __future__ import annotations

import numpy as np

from levelcross._core.chain import stationary as banded_stationary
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
    recurrent = _recurrent(moves, name)
    shares = np.zeros(len(moves))
    weights = relative_masses(moves[recurrent][:, recurrent])
    shares[recurrent] = weights / weights.sum()
    shares.flags.writeable = False
    return shares


def relative_masses(moves: Array) -> Array:
    """`stationary` up to a factor, for a chain that is known to have one closed class."""
    count = len(moves)
    band = np.zeros((count, 2 * count - 1))
    rows = np.arange(count)[:, None]
    band[rows, count - 1 - rows + rows.T] = moves
    masses, exponents = banded_stationary(band, count - 1)
    return np.ldexp(masses, (exponents - exponents[masses > 0].max()).astype(np.int32))


def _recurrent(moves: Array, name: str) -> Array:
    """The one closed class: the states that all states lead to. Each squaring doubles the steps that are counted."""
    leads = np.maximum(moves > 0, np.eye(len(moves)))
    for _ in range(len(moves).bit_length()):
        leads = np.sign(leads @ leads)
    recurrent = np.asarray(leads.all(axis=0))
    if not recurrent.any():
        raise ModelError(f"{name} has states that never meet, so the long run is not unique; connect them")
    return recurrent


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
