"""Seeds, and blocks of random draws."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from levelcross._core import simulate as core
from levelcross._types import Array, Seed
from levelcross.errors import ModelError
from levelcross.parts.arrivals import MarkovArrivals
from levelcross.parts.laws.builtin import Law
from levelcross.parts.markov_work import MarkovWork

#: Large enough to hide the cost of Python, and small enough to stay in a core's own cache.
LARGEST_BLOCK = 2**15
#: Words of 32 bits: as many as fill the state of the generator.
_SEED_WORDS = 8
#: Gives up to the number of draws asked for, valid until the next call, and a factor still to be applied to them.
Source: TypeAlias = Callable[[int], tuple[Array, float]]


def entropy_of(seed: Seed) -> list[int]:
    """The numbers from which every stream of a run is derived. A generator is advanced, as by any other use."""
    if isinstance(seed, np.random.Generator | np.random.BitGenerator | np.random.RandomState):
        return np.random.default_rng(seed).integers(2**32, size=_SEED_WORDS).tolist()
    try:
        sequence = seed if isinstance(seed, np.random.SeedSequence) else np.random.SeedSequence(seed)
    except (TypeError, ValueError):
        raise ModelError(
            f"seed is {seed!r}; give a whole number from 0 up, a NumPy Generator or SeedSequence, or None"
        ) from None
    return sequence.generate_state(_SEED_WORDS).tolist()


def stream(entropy: list[int], *key: int) -> np.random.Generator:
    """An independent generator for each key."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(entropy, spawn_key=key)))


class Exponentials:
    """A source of exponential draws, whose stream the compiled walk can also draw from as it goes."""

    def __init__(self, mean: float, rng: np.random.Generator) -> None:
        self.mean = mean
        self.bits = _compiled_stream(rng)
        self._buffer = np.empty(LARGEST_BLOCK)

    def __call__(self, count: int) -> tuple[Array, float]:
        self.bits.exponentials(self._buffer[:count])
        return self._buffer[:count], self.mean


def exponential_source(mean: float, rng: np.random.Generator) -> Source:
    return Exponentials(mean, rng)


def law_source(law: Law, rng: np.random.Generator) -> Source:
    if law.exponential_rate is not None:
        return exponential_source(1 / law.exponential_rate, rng)
    return lambda count: (np.ascontiguousarray(law.sample(rng, count), dtype=float), 1.0)


def markov_source(arrivals: MarkovArrivals, rng: np.random.Generator, *, after_arrival: bool) -> Source:
    """Gaps of a Markov arrival process that is stationary, as seen just after an arrival or at a fixed time."""
    leaving = -np.diag(arrivals.silent)
    moves = _cumulative_rows(np.hstack([arrivals.silent + np.diag(leaving), arrivals.arriving]))
    phases = arrivals.stationary @ arrivals.arriving if after_arrival else arrivals.stationary
    chain = core.MarkovGaps(1 / leaving, moves, _choose(phases, rng))
    bits = _compiled_stream(rng)
    buffer = np.empty(LARGEST_BLOCK)

    def draw(count: int) -> tuple[Array, float]:
        return buffer[: chain.fill(bits, buffer[:count])], 1.0

    return draw


def markov_work_source(work: MarkovWork, rng: np.random.Generator) -> Source:
    """The work of jobs whose hidden chain is stationary."""
    steps = _cumulative_rows(work.transitions)
    state = _choose(work.stationary, rng)
    bits = _compiled_stream(rng)
    sources = [law_source(law, rng) for law in work.state_laws]

    def draw(count: int) -> tuple[Array, float]:
        nonlocal state
        states = np.empty(count, np.int64)
        bits.chain_states(steps, state, states)
        state = int(states[-1])
        works = np.empty(count)
        for each, source in enumerate(sources):
            jobs = np.flatnonzero(states == each)
            if len(jobs):
                works[jobs] = np.multiply(*source(len(jobs)))
        return works, 1.0

    return draw


def recorded_source(values: Array) -> Source:
    """Hands out recorded values in order."""
    position = 0

    def draw(count: int) -> tuple[Array, float]:
        nonlocal position
        position += count
        return values[position - count : position], 1.0

    return draw


def _compiled_stream(rng: np.random.Generator) -> core.Stream:
    return core.Stream(np.random.SFC64(rng.integers(2**32, size=_SEED_WORDS).tolist()))


def _cumulative_rows(weights: Array) -> Array:
    totals = np.cumsum(weights, axis=1)
    return np.ascontiguousarray(totals / totals[:, -1:])


def _choose(weights: Array, rng: np.random.Generator) -> int:
    weights = np.maximum(weights, 0)
    return int(rng.choice(len(weights), p=weights / weights.sum()))
