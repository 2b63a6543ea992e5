"""The swings of a trace's gaps: how far its arrivals run ahead of their mean rate.

Only negative tilts are used, which give the Laplace transform of the time that `k` jobs take to arrive. That is ruled
by stretches of short gaps, which are what fills a queue, and is blind to the length of a long pause, which rules the
variance. Gaps are in units of their mean.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from levelcross._types import Array
from levelcross.traces.fitting.gap_chain import GapChain, normalised_rates
from levelcross.traces.fitting.hidden_chains import stationary
from levelcross.traces.fitting.swings import KNOWN_SHARE, MOST_WINDOWS, Swings, TiltedChain, independent, window_lengths

#: In reciprocal standard deviations of a sum of Poisson gaps.
_TILTS = -np.array([0.5, 1.0, 2.0])


class Bursts:
    """The swings of one sequence of gaps. `sizes` is what each gap counts for."""

    def __init__(self, gaps: Array, sizes: Array | None = None) -> None:
        self._count = len(gaps)
        tilts = _TILTS / np.sqrt(window_lengths(len(gaps)))[:, None]
        self.swings = Swings(len(gaps), tilts, _window_sums(gaps, sizes))

    def of_chain(self, chain: GapChain) -> TiltedChain:
        """A chain with a mean gap of 1, as the swings see it."""
        return self._tilted(chain.orders, chain.rates, chain.transitions, chain.shares)

    def of_renewal(self, gaps: Array) -> TiltedChain:
        """The same for independent draws from the given gaps."""
        gaps = gaps[:: 1 + len(gaps) // MOST_WINDOWS]
        deviations = gaps / (gaps.mean() or 1) - 1
        return independent(np.log([np.exp(row[:, None] * deviations).mean(axis=1) for row in self.swings.tilts]))

    def matched(self, chain: GapChain) -> GapChain:
        """The nearest chain whose bursts are these, found by moving its rates and its transitions."""
        states = len(chain.rates)
        if states == 1:
            return chain

        def moved(factors: Array) -> tuple[Array, Array, Array]:
            transitions = chain.transitions * factors[..., states:].reshape(*factors.shape[:-1], states, states)
            transitions /= transitions.sum(axis=-1, keepdims=True)
            shares = stationary(transitions)
            return normalised_rates(chain.orders, chain.rates * factors[..., :states], shares), transitions, shares

        visits = chain.shares * self._count
        evidence = np.append(visits * chain.orders, visits[:, None] * chain.transitions)
        stiffness = np.sqrt(1 + KNOWN_SHARE * evidence)
        factors = self.swings.matching_factors(lambda factors: self._tilted(chain.orders, *moved(factors)), stiffness)
        return GapChain(chain.orders, *moved(factors))

    def _tilted(self, orders: NDArray[np.int64], rates: Array, transitions: Array, shares: Array) -> TiltedChain:
        tilts = self.swings.tilts[..., None]
        return TiltedChain(-tilts - orders * np.log1p(-tilts / rates[..., None, None, :]), transitions, shares)


def _window_sums(gaps: Array, sizes: Array | None) -> Iterator[Array]:
    """For each length, the times in which that many mean jobs arrive, less their mean.

    Windows end at jobs, since a job meets the load that came before it. A share of jobs counts each job once, and a
    share of work counts it by its size. One chain serves both, so a job counts by the geometric mean of the two.
    """
    sizes = np.ones(len(gaps)) if sizes is None else sizes
    jobs = np.append(0, np.cumsum(sizes))
    times = np.append(0, np.cumsum(gaps * sizes))
    times *= jobs[-1] / times[-1]
    middles = jobs[:-1] + sizes / 2
    counted = np.cumsum(np.sqrt(sizes))
    windows = min(len(gaps), MOST_WINDOWS)
    ends = 1 + np.searchsorted(counted, (np.arange(windows) + 0.5) * counted[-1] / windows)
    for length in window_lengths(len(gaps)):
        stops = ends[jobs[ends] >= min(length, jobs[ends[-1]])]
        starts = np.minimum(np.searchsorted(middles, jobs[stops] - length), stops - 1)
        yield length * ((times[stops] - times[starts]) / (jobs[stops] - jobs[starts]) - 1)
