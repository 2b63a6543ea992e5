"""What the fits of gaps and of work share: starts for EM, its steps, and the search over the number of states."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, Generic, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from levelcross._types import Array

Labels: TypeAlias = NDArray[np.int64]

_STATE_COUNTS = (1, 2, 3, 4, 6, 8)
_JOBS_FOR_A_STATE = 10  # with fewer, no more states are tried
_MOST_FAILURES = 2  # counts of states in a row that bring no gain, after which no more are tried
_TRIAL_STEPS = 6  # of EM, which are enough to rank the starts
_FULL_STEPS = 40
_SETTLED = 2e-5  # gain in log-likelihood for each job and step; the matching of swings moves a chain by more
_LEAST_MOVES = 1e-6  # added to the count of every step, so that the chain stays irreducible
#: A state with fewer expected visits than this is dropped.
LEAST_VISITS = 1e-3
#: Jobs over which a start looks for slow swings: a burst, and a long spell.
START_WINDOWS = (16, 256)


class Fitted(Protocol):
    """A hidden chain."""

    @property
    def log_likelihood(self) -> float:
        """Of the data, under the chain from which EM stepped to this one."""


Chain = TypeVar("Chain", bound=Fitted)


class ChainSearch(ABC, Generic[Chain]):
    """Finds the chain that best weighs likelihood, swings and simplicity. The same data always give the same chain.

    Args:
        count: The number of jobs.
    """

    def __init__(self, count: int) -> None:
        self.count = count

    @abstractmethod
    def starts(self, states: int) -> Iterator[Chain]:
        """Starting points for EM, which finds only the nearest maximum."""

    @abstractmethod
    def step(self, chain: Chain) -> Chain:
        """One step of EM."""

    @abstractmethod
    def matched(self, chain: Chain) -> Chain:
        """The nearest chain whose swings are those of the data."""

    @abstractmethod
    def misfit(self, chain: Chain) -> float:
        """Of a chain's swings, in squared standard errors."""

    @abstractmethod
    def parameters(self, chain: Chain) -> int:
        """How many numbers were fitted."""

    def improved(self, chain: Chain, steps: int = _FULL_STEPS) -> Chain:
        """Take steps of EM until the likelihood settles."""
        for _ in range(steps):
            previous = chain.log_likelihood
            chain = self.step(chain)
            if abs(chain.log_likelihood - previous) < _SETTLED * self.count:
                break
        return chain

    def best(self) -> tuple[Chain, Chain]:
        """Try ever more states until that stops paying. Gives the best chain as EM left it, and matched."""
        best = None
        lowest = math.inf
        failures = 0
        for states in _STATE_COUNTS:
            failures += 1
            for trial in self._promising(states):
                chain = self.improved(trial)
                matched = self.matched(chain)
                score = self._criterion(chain, self.step(matched).log_likelihood) + self.misfit(matched)
                if best is None or score < lowest:
                    best, lowest, failures = (chain, matched), score, 0
            if failures == _MOST_FAILURES or _JOBS_FOR_A_STATE * states > self.count:
                break
        assert best is not None
        return best

    def _promising(self, states: int) -> list[Chain]:
        """The likeliest start; and the one closest to the swings, which may have found a slow one that it missed."""
        trials = [self.improved(start, _TRIAL_STEPS) for start in self.starts(states)]
        criteria = np.array([self._criterion(trial, trial.log_likelihood) for trial in trials])
        misfits = np.array([self.misfit(trial) for trial in trials])
        return [trials[index] for index in dict.fromkeys([criteria.argmin(), (criteria + misfits).argmin()])]

    def _criterion(self, chain: Chain, log_likelihood: float) -> float:
        """The Bayesian information criterion, which is lower for a better model."""
        return self.parameters(chain) * math.log(self.count) - 2 * log_likelihood


def steps_taken(transitions: Array, shares: Array, count: int) -> int:
    """How many kinds of step a chain is likely to take in so many jobs. The others cost no parameter."""
    return int(np.count_nonzero(shares[:, None] * transitions * count > 0.5))


def from_moves(moves: Array) -> tuple[Array, Array]:
    """The transitions and the stationary law of the chain that takes each step so often."""
    moves = moves + _LEAST_MOVES
    leaving = moves.sum(axis=1)
    return moves / leaving[:, None], leaving / leaving.sum()


def labelled_moves(labels: Labels) -> Array:
    """How often each step is taken if these are the states, and half a step more so that EM can find any."""
    states = labels.max() + 1
    return np.bincount(labels * states + np.roll(labels, -1), minlength=states**2).reshape(states, states) + 0.5


def stationary(transitions: Array) -> Array:
    """The stationary law of a chain, or of each in a stack."""
    states = transitions.shape[-1]
    balance = (np.eye(states) - transitions + 1).swapaxes(-1, -2)
    return np.maximum(np.linalg.solve(balance, np.ones(states)), 0)


def renumbered(labels: Labels) -> Labels:
    """The labels as 0, 1, 2 and so on, with none left unused."""
    return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]


def equal_widths(values: Array, count: int) -> Labels:
    """Labels for `count` intervals of equal width."""
    return np.digitize(values, np.linspace(values.min(), values.max(), count + 1)[1:-1])


def equal_shares(values: NDArray[Any], count: int, among: NDArray[Any] | None = None) -> Labels:
    """Labels for `count` intervals that are equally full of these values, or of those `among`."""
    ordered = np.sort(values if among is None else among)
    return np.searchsorted(ordered[(len(ordered) - 1) * np.arange(1, count) // count], values)


def local_mean(values: Array, window: int) -> Array:
    """The mean of about `window` values around each."""
    totals = np.append(0, np.cumsum(values))
    position = np.arange(len(values))
    starts = np.maximum(position - window // 2, 0)
    stops = np.minimum(position + window // 2 + 1, len(values))
    return (totals[stops] - totals[starts]) / (stops - starts)
