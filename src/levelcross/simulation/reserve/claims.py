"""The times and sizes of claims, for many independent paths at once."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from levelcross._types import Array
from levelcross.errors import ModelError
from levelcross.parts.arrivals import MarkovArrivals, Renewal
from levelcross.parts.insurer import Insurer


class Claims:
    """Each path starts just after a claim.

    Args:
        insurer: Whose claims they are.
        paths: How many there are at first.
        rng: The source of all draws.
    """

    def __init__(self, insurer: Insurer, paths: int, rng: np.random.Generator) -> None:
        self._insurer, self._rng = insurer, rng
        self._phases = np.zeros(paths, np.intp)
        arrivals = insurer.arrivals
        if isinstance(arrivals, MarkovArrivals) and arrivals.mean_rate:
            self._leaving = -np.diag(arrivals.silent)
            # For each phase, the cumulative chances of the silent moves and then of the moves that bring a claim.
            moves = np.cumsum(np.hstack([arrivals.silent + np.diag(self._leaving), arrivals.arriving]), axis=1)
            self._moves = moves / moves[:, -1:]
            entered = np.maximum(arrivals.stationary @ arrivals.arriving, 0.0)
            self._phases = rng.choice(len(entered), paths, p=entered / entered.sum())

    def keep(self, kept: NDArray[np.bool_]) -> None:
        """Drops the other paths."""
        self._phases = self._phases[kept]

    def draw(self) -> tuple[Array, Array]:
        """For each path, the time to its next event and the size of the claim. A change of phase claims nothing."""
        insurer, rng, count = self._insurer, self._rng, len(self._phases)
        sizes = np.asarray(insurer.claims.sample(rng, count), dtype=float)
        if not insurer.claim_rate:
            return np.full(count, np.inf), sizes
        if isinstance(insurer.arrivals, Renewal):
            return np.asarray(insurer.arrivals.law.sample(rng, count), dtype=float), sizes
        if not isinstance(insurer.arrivals, MarkovArrivals):
            return rng.exponential(1 / insurer.claim_rate, count), sizes
        gaps = rng.standard_exponential(count) / self._leaving[self._phases]
        moves = (self._moves[self._phases] <= rng.random(count)[:, None]).sum(axis=1)
        is_claim, self._phases = np.divmod(moves, len(self._leaving))
        return gaps, np.where(is_claim, sizes, 0.0)


def require_few_events(insurer: Insurer, time: float, name: str, most: float) -> None:
    """Raises if one path holds more events than this, on average."""
    arrivals = insurer.arrivals
    rate = insurer.claim_rate
    if isinstance(arrivals, MarkovArrivals):
        rate = -float(arrivals.stationary @ np.diag(arrivals.silent))
    if rate * time > most:
        raise ModelError(
            f"{name} is {time:g}, which holds over {most:,.0f} events a path; give at most {most / rate:.3g}"
        )
