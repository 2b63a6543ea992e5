"""How far arrivals run ahead of their mean rate, over few jobs and over many.

The measure is the log of the Laplace transform of the sum of `k` successive gaps, less its mean: an effective bandwidth
(Kelly, 1996). It is ruled by stretches of short gaps, which are what fills a queue, and is blind to the length of a
long pause, which rules the variance. It depends on no speed, limit or policy.

Likelihood spends a model's states on the shape of single gaps, and hardly notices a rate that stays a tenth too high
for a thousand jobs. A queue notices little else. So a fitted chain is moved, as little as will do, to match this too.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from levelcross._types import Array
from levelcross.traces.fitting.evidence import block_lengths
from levelcross.traces.fitting.gap_chain import GapChain

_TILTS = np.array([0.5, 1.0, 2.0])  # arguments of the transform, in reciprocal standard deviations of a Poisson sum
_LONGEST = 1 << 14  # gaps in a sum; the transform of a longer one could overflow
_MOST_WINDOWS = 500_000
_CLOSE_ENOUGH = 0.02  # relative misfit that is of no account, however long the trace
_KNOWN = 0.02  # the states are hidden, so the gaps hold only about this share of the information that counts would


class Bursts:
    """The measure for one sequence of gaps, with its standard errors. `sizes` is what each gap counts for."""

    def __init__(self, gaps: Array, sizes: Array | None = None) -> None:
        self._count = len(gaps)
        self._lengths = np.array([1, *(length for length in block_lengths(len(gaps)) if length <= _LONGEST)])
        self._arguments = _TILTS / np.sqrt(self._lengths)[:, None]
        self._values, self._errors = np.empty((2, *self._arguments.shape))
        for row, sums in enumerate(_window_sums(gaps, sizes, self._lengths)):
            terms = np.exp(-self._arguments[row, :, None] * (sums - self._lengths[row]))
            means = terms.mean(axis=1)
            self._values[row] = np.log(means)
            self._errors[row] = (terms / means[:, None]).std(axis=1) * np.sqrt(self._lengths[row] / len(gaps))
        self._errors = np.hypot(self._errors, _CLOSE_ENOUGH * self._values) + 1e-6

    def _deviations(self, chain: GapChain) -> Array:
        """Of a chain with mean gap 1 from the data, in standard errors."""
        arguments = self._arguments[..., None]
        steps = np.exp(arguments - chain.orders * np.log1p(arguments / chain.rates))[..., None] * chain.transitions
        for row in range(1, len(steps)):  # each length is twice the last
            steps[row:] = steps[row:] @ steps[row:]
        return ((np.log(steps.sum(axis=-1) @ chain.shares) - self._values) / self._errors).ravel()

    def misfit(self, chain: GapChain) -> float:
        """The sum of squared deviations of a chain with mean gap 1."""
        return float(np.sum(self._deviations(chain) ** 2))

    def renewal_misfit(self, gaps: Array) -> float:
        """The same for independent draws from the given gaps."""
        gaps = gaps[:: 1 + len(gaps) // _MOST_WINDOWS]
        gaps = gaps / (gaps.mean() or 1) - 1
        single = np.array([[np.exp(-argument * gaps).mean() for argument in row] for row in self._arguments])
        return float(np.sum(((self._lengths[:, None] * np.log(single) - self._values) / self._errors) ** 2))

    def matched(self, chain: GapChain) -> GapChain:
        """The nearest chain whose bursts are these; the chain itself if it has them already."""
        states = len(chain.rates)
        if states == 1 or self.misfit(chain) <= len(_TILTS):
            return chain
        from scipy.optimize import least_squares

        visits = chain.shares * self._count
        stiffness = np.sqrt(1 + _KNOWN * np.append(visits * chain.orders, visits[:, None] * chain.transitions))

        def moved(shifts: Array) -> GapChain:
            factors = np.exp(np.clip(shifts / stiffness, -5, 5))
            transitions = chain.transitions * factors[states:].reshape(states, states)
            transitions /= transitions.sum(axis=1, keepdims=True)
            return GapChain(
                chain.orders, chain.rates * factors[:states], transitions, _shares(transitions)
            ).normalised()

        def residuals(shifts: Array) -> Array:
            return np.append(self._deviations(moved(shifts)), shifts)

        return moved(least_squares(residuals, np.zeros(len(stiffness)), ftol=1e-3, max_nfev=15).x)


def _window_sums(gaps: Array, sizes: Array | None, lengths: NDArray[np.int64]) -> Iterator[Array]:
    """For each length, the times in which that many mean jobs arrive, in mean gaps, from starts spread evenly."""
    sizes = np.ones(len(gaps)) if sizes is None else sizes
    jobs, times = (np.append(0, np.cumsum(values)) for values in (sizes, gaps * sizes))
    times *= jobs[-1] / times[-1]
    middles = jobs[:-1] + sizes / 2
    for length in lengths:
        marks = np.linspace(0, jobs[-1] - length, min(len(gaps) - length + 1, _MOST_WINDOWS))
        starts = np.minimum(np.searchsorted(middles, marks), len(gaps) - 1)
        stops = np.maximum(np.searchsorted(middles, marks + length), starts + 1)
        yield length * (times[stops] - times[starts]) / (jobs[stops] - jobs[starts])


def _shares(transitions: Array) -> Array:
    """The stationary law of a chain."""
    shares = np.linalg.solve((np.eye(len(transitions)) - transitions + 1).T, np.ones(len(transitions)))
    return np.maximum(shares, 0)
