"""How far the sums of a sequence swing about their mean, over few jobs and over many.

The measure is the log of the moment generating function of the sum of `k` successive values, less their mean: an
effective bandwidth (Kelly, 1996). It depends on no speed, limit or policy.

Likelihood spends a model's states on the shape of single values, and hardly notices a level that stays a tenth too high
for a thousand jobs. A queue notices little else. So a fitted chain is moved, as little as will do, to match this too.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from levelcross._types import Array
from levelcross.traces.fitting.evidence import block_lengths

#: Windows of each length that are averaged, at most.
MOST_WINDOWS = 500_000
#: The states are hidden, so the data hold only about this share of the information that counts of the states would.
KNOWN_SHARE = 0.02
_PLAINLY_BETTER = 10  # fall in the misfit for which a chain is worth its states
_LONGEST = 1 << 14  # values in a sum; the transform of a longer one could overflow
_CLOSE_ENOUGH = 0.02  # a relative misfit that is of no account, however long the trace
_LEAST_ERROR = 1e-6  # keeps the misfit finite where the sums do not vary
_MOST_STEPS = 10  # of the matching, which has nearly always settled after five
_SETTLED = 0.3  # fall in the sum of squared deviations, which is well within what chance changes
_DIFFERENCE = 1e-5  # step of the finite differences, in standard errors of a parameter
_STEP_SHARES = (1.0, 0.5, 0.2, 0.05)  # of a Gauss-Newton step, tried in turn
_LARGEST_LOG_FACTOR = 5.0  # by which a parameter moves, so that no step of a chain vanishes


class TiltedChain(NamedTuple):
    """What the measure needs of a hidden chain. The arrays may have a leading axis for several chains.

    Attributes:
        log_transforms: For each length, tilt and state, the measure of one value that the state emits.
        transitions: The chance of each step.
        shares: The stationary law.
    """

    log_transforms: Array
    transitions: Array
    shares: Array


class Mismatch(NamedTuple):
    """Where a model swings too little: over how many jobs, and by how many standard errors."""

    length: int
    errors: float


def window_lengths(count: int) -> NDArray[np.int64]:
    """The lengths of sum that are matched in a sequence so long: 1, 2, 4 and so on."""
    return np.array([1, *(length for length in block_lengths(count) if length <= _LONGEST)])


class Swings:
    """The measure of one sequence, with its standard errors.

    Args:
        count: The length of the sequence.
        tilts: For each of its `window_lengths`, the arguments of the generating function.
        sums: For each of those lengths, sums over windows spread through the sequence, less their expected value.
    """

    def __init__(self, count: int, tilts: Array, sums: Iterable[Array]) -> None:
        self.lengths = window_lengths(count)
        self.tilts = tilts
        self._values = np.empty(tilts.shape)
        noise = np.empty(tilts.shape)
        for row, deviations in enumerate(sums):
            terms = np.exp(tilts[row, :, None] * deviations)
            means = terms.mean(axis=1)
            self._values[row] = np.log(means)
            noise[row] = (terms / means[:, None]).std(axis=1) * np.sqrt(self.lengths[row] / count)
        self._errors = np.hypot(noise, _CLOSE_ENOUGH * self._values) + _LEAST_ERROR

    def misfit(self, chain: TiltedChain) -> float:
        """The sum of the squared deviations of a chain from the data, in standard errors, lenient to large excesses."""
        return float(np.sum(_lenient(self._deviations(chain, _powers(chain))) ** 2))

    def is_plainly_better(self, chain: TiltedChain, simpler: TiltedChain) -> bool:
        """Whether a chain matches the data plainly better than a simpler model, with that leniency or without it."""
        own, other = (self._deviations(each, _powers(each)) for each in (chain, simpler))
        gains = np.sum(other**2) - np.sum(own**2), np.sum(_lenient(other) ** 2) - np.sum(_lenient(own) ** 2)
        return bool(max(gains) > _PLAINLY_BETTER)

    def worst_shortfall(self, chain: TiltedChain) -> Mismatch:
        """Where the chain's swings fall furthest below those of the data."""
        shortfalls = -self._deviations(chain, _powers(chain)).min(axis=1)
        return Mismatch(int(self.lengths[shortfalls.argmax()]), float(shortfalls.max()))

    def matching_factors(self, moved: Callable[[Array], TiltedChain], stiffness: Array) -> Array:
        """The factors on a chain's parameters that best weigh its misfit against how far it moves, by Gauss-Newton.

        Args:
            moved: Gives the chain with its parameters multiplied by some factors; for rows of factors, one for each.
            stiffness: For each parameter, one over the standard error of its logarithm.
        """

        def factors(shifts: Array) -> Array:
            return np.exp(np.clip(shifts / stiffness, -_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR))

        identity = np.eye(len(stiffness))
        shifts = np.zeros(len(stiffness))
        cost = self.misfit(moved(factors(shifts)))
        if not self.tilts.shape[1] < cost < np.inf:  # no more than chance leaves, or nothing to start from
            return factors(shifts)
        for _ in range(_MOST_STEPS):
            deviations, slopes = self._linearised(moved(factors(np.vstack([shifts, shifts + _DIFFERENCE * identity]))))
            step = -np.linalg.solve(slopes @ slopes.T + identity, slopes @ deviations + shifts)
            for share in _STEP_SHARES:
                trial = shifts + share * step
                gain = cost - self.misfit(moved(factors(trial))) - float(trial @ trial)
                if gain > 0:
                    shifts, cost = trial, cost - gain
                    break
            if not gain > _SETTLED:
                break
        return factors(shifts)

    def _deviations(self, chain: TiltedChain, powers: list[Array]) -> Array:
        with np.errstate(all="ignore"):  # a chain far from the data may overflow, and then fits infinitely badly
            values = np.log(np.array([power[0] for power in powers]).sum(axis=-1) @ chain.shares)
        return np.where(np.isfinite(values), (values - self._values) / self._errors, np.inf)

    def _linearised(self, chains: TiltedChain) -> tuple[Array, Array]:
        """The deviations of the first chain, and their slopes toward each of the others, a row for each.

        The slopes in the entries of the step matrix come from one pass back through the squarings.
        """
        chain = TiltedChain(*(values[0] for values in chains))
        powers = _powers(chain)
        ends = np.array([power[0] for power in powers]).sum(axis=-1)
        totals = ends @ chain.shares
        by_entry = np.broadcast_to(chain.shares[:, None], powers[0].shape) / totals[..., None, None]
        for row in range(len(powers) - 1, 0, -1):
            root = powers[row - 1][1:].swapaxes(-1, -2)
            by_entry[row:] = by_entry[row:] @ root + root @ by_entry[row:]
        by_log_entry = by_entry * powers[0]

        others = len(chains.shares) - 1
        log_steps = np.log(chains.transitions[1:] / chain.transitions).reshape(others, -1)
        slopes = log_steps @ by_log_entry.reshape(totals.size, -1).T
        slopes += (chains.shares[1:] - chain.shares) @ (ends / totals[..., None]).reshape(totals.size, -1).T
        emitted = np.einsum(
            "plts,lts->plt", chains.log_transforms[1:] - chain.log_transforms, by_log_entry.sum(axis=-1)
        )
        slopes += emitted.reshape(others, -1)
        deviations = self._deviations(chain, powers).ravel()
        slopes /= _DIFFERENCE * self._errors.ravel()
        return _lenient(deviations), slopes / np.hypot(1, np.maximum(deviations, 0))


def _lenient(deviations: Array) -> Array:
    """Shortfalls as they are, and large excesses by their logarithm.

    A chain stays in a state for a geometric time, so over long stretches it swings more than a daily cycle does. To
    mend that it would have to cut its busy spells short, and would then lose far too little at ordinary limits.
    """
    return np.where(deviations > 0, np.arcsinh(deviations), deviations)


def _powers(chain: TiltedChain) -> list[Array]:
    """Entry r holds the tilted step matrices to the power 2^r, for the lengths from the r-th on."""
    with np.errstate(all="ignore"):
        powers = [np.exp(chain.log_transforms)[..., None] * chain.transitions]
        while len(powers[-1]) > 1:
            longer = powers[-1][1:]
            powers.append(longer @ longer)
    return powers


def independent(log_transforms: Array) -> TiltedChain:
    """The chain of one state: independent values, each with this measure for each length and tilt."""
    return TiltedChain(log_transforms[..., None], np.ones((1, 1)), np.ones(1))
