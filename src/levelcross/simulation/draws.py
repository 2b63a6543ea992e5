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

#: Large enough to hide the cost of Python, and small enough to stay in a core's own cache.
LARGEST_BLOCK = 2**15
#: Gives up to the number of draws asked for, valid until the next call, and a factor still to be applied to them.
Source: TypeAlias = Callable[[int], tuple[Array, float]]


def entropy_of(seed: Seed) -> list[int]:
    """The numbers from which every stream of a run is derived. A generator is advanced, as by any other use."""
    if isinstance(seed, np.random.Generator | np.random.BitGenerator | np.random.RandomState):
        return np.random.default_rng(seed).integers(2**32, size=8).tolist()
    try:
        sequence = seed if isinstance(seed, np.random.SeedSequence) else np.random.SeedSequence(seed)
    except (TypeError, ValueError):
        raise ModelError(
            f"seed is {seed!r}; give a whole number from 0 up, a NumPy Generator or SeedSequence, or None"
        ) from None
    return sequence.generate_state(8).tolist()


def stream(entropy: list[int], *key: int) -> np.random.Generator:
    """An independent generator for each key."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(entropy, spawn_key=key)))


def exponential_source(mean: float, rng: np.random.Generator) -> Source:
    bits, buffer = _compiled_stream(rng), np.empty(LARGEST_BLOCK)

    def draw(count: int) -> tuple[Array, float]:
        bits.exponentials(buffer[:count])
        return buffer[:count], mean

    return draw


def law_source(law: Law, rng: np.random.Generator) -> Source:
    if law.exponential_rate is not None:
        return exponential_source(1 / law.exponential_rate, rng)
    return lambda count: (np.ascontiguousarray(law.sample(rng, count), dtype=float), 1.0)


def markov_source(arrivals: MarkovArrivals, rng: np.random.Generator, *, after_arrival: bool) -> Source:
    """Gaps of a Markov arrival process that is stationary, as seen just after an arrival or at a fixed time."""
    silent, arriving = np.asarray(arrivals.silent), np.asarray(arrivals.arriving)
    leaving = -np.diag(silent)
    moves = np.cumsum(np.hstack([silent + np.diag(leaving), arriving]), axis=1)
    weights = np.maximum(arrivals.stationary @ arriving if after_arrival else arrivals.stationary, 0)
    chain = core.MarkovGaps(1 / leaving, moves / moves[:, -1:], rng.choice(len(weights), p=weights / weights.sum()))
    bits, buffer = _compiled_stream(rng), np.empty(LARGEST_BLOCK)

    def draw(count: int) -> tuple[Array, float]:
        return buffer[: chain.fill(bits, buffer[:count])], 1.0

    return draw


def _compiled_stream(rng: np.random.Generator) -> core.Stream:
    return core.Stream(np.random.SFC64(rng.integers(2**32, size=8).tolist()))


def markov_memory(arrivals: MarkovArrivals) -> float:
    """The number of arrivals over which the phase is remembered."""
    steps = np.linalg.solve(-np.asarray(arrivals.silent), arrivals.arriving)
    decays = np.sort(1 - np.linalg.eigvals(steps).real)
    return 1 / max(float(decays[1]), 1e-16) if len(decays) > 1 else 1.0
