"""Ruin and dividends, estimated from independent paths."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from levelcross._core.simulate import TIE
from levelcross._pickling import Recipe, stored
from levelcross._types import Array, Seed
from levelcross.errors import UnsupportedError
from levelcross.parts import checks
from levelcross.parts.insurer import Insurer
from levelcross.results.distribution import Distribution
from levelcross.simulation import draws
from levelcross.simulation.estimate import Estimate, ratio, share
from levelcross.simulation.observed import observed_exactly
from levelcross.simulation.reserve.claims import Claims, require_few_events
from levelcross.simulation.reserve.climb import Climb

#: So many paths move together: enough to hide the cost of Python, and few enough to stay in the cache.
_BLOCK = 2**14
#: Paths are pooled into at most this many batches, from which the errors come.
_BATCHES = 1024
#: Each event of a path is one step of NumPy, so more than this would take minutes for each block.
_MOST_EVENTS = 1e7


@dataclass(frozen=True, repr=False, eq=False)
class RuinSimulation:
    """What `RiskProcess.simulate` saw up to its horizon. Each measure is an `Estimate`, and each law is given ruin.

    Attributes:
        paths: How many were simulated.

    Examples:
        >>> run = lc.RiskProcess(1.0, 0.8, stats.expon()).simulate(5, horizon=10, seed=1)
        >>> print(f"{run.ruin_probability:.2f} {run.deficit_at_ruin.mean():.1f}")
        0.12 1.0
    """

    paths: int
    #: For each batch: its paths, its ruins, their discount factors and its dividends.
    _totals: Array
    #: For each ruin: its time, the surplus before it and the deficit.
    _ruins: Array

    @property
    def ruin_probability(self) -> Estimate:
        """The share of the paths that were ruined by the horizon."""
        return share(self._totals[1], self._totals[0], self.paths)

    @property
    def discounted_ruin_probability(self) -> Estimate:
        """The mean of `exp(-discount * time)` over the paths, with 0 for those that were not ruined."""
        return share(self._totals[2], self._totals[0], self.paths)

    @property
    def dividends(self) -> Estimate:
        """The present value of what a path paid at the barrier."""
        return ratio(self._totals[3], self._totals[0])

    @property
    def time_of_ruin(self) -> Distribution:
        """The law of the time of ruin."""
        return self._law("time of ruin", 0)

    @property
    def surplus_before_ruin(self) -> Distribution:
        """The law of the reserve that the fatal claim found."""
        return self._law("surplus before ruin", 1)

    @property
    def deficit_at_ruin(self) -> Distribution:
        """The law of how far below 0 it left the reserve."""
        return self._law("deficit at ruin", 2)

    def to_dict(self) -> dict[str, Any]:
        """The number of paths and the three estimates, ready for JSON.

        Examples:
            >>> run = lc.RiskProcess(1.0, 0.8, stats.expon()).simulate(5, horizon=10, paths=100, seed=1)
            >>> print(list(run.to_dict()["ruin_probability"]))
            ['value', 'stderr', 'interval']
        """
        names = ("ruin_probability", "discounted_ruin_probability", "dividends")
        return {"paths": self.paths, **{name: getattr(self, name).to_dict() for name in names}}

    def __repr__(self) -> str:
        return f"RuinSimulation(paths={self.paths}, ruin_probability={self.ruin_probability})"

    def __reduce__(self) -> Recipe:
        return stored("RuinSimulation", {"paths": self.paths, "totals": self._totals, "ruins": self._ruins})

    @classmethod
    def _from_stored(cls, data: dict[str, Any]) -> RuinSimulation:
        return cls(data["paths"], data["totals"], data["ruins"])

    def _law(self, name: str, row: int) -> Distribution:
        if not self._ruins.shape[1]:
            raise UnsupportedError(f"no path was ruined, so there is no {name}; give more paths or a lower capital")
        return observed_exactly(name, self._ruins[row])


def simulate_reserve(
    insurer: Insurer, capital: float, horizon: float, paths: int, discount: float, barrier: float, seed: Seed
) -> RuinSimulation:
    """Follows each path from the capital until ruin or the horizon."""
    capital = checks.number(capital, "capital")
    horizon = checks.number(horizon, "horizon")
    paths = checks.whole(paths, "paths")
    discount = checks.number(discount, "discount")
    barrier = checks.number(barrier, "barrier", infinite=True)
    require_few_events(insurer, horizon, "horizon", _MOST_EVENTS)

    climb = Climb(insurer, barrier)
    entropy = draws.entropy_of(seed)
    batches = min(paths, _BATCHES)
    totals = np.zeros((4, batches))
    ruins = []
    for first in range(0, paths, _BLOCK):
        count = min(_BLOCK, paths - first)
        claims = Claims(insurer, count, draws.stream(entropy, first // _BLOCK))
        at_ruin, paid = _walk(claims, climb, np.full(count, min(capital, barrier)), horizon, discount)
        is_ruined = at_ruin[0] < math.inf
        factors = np.where(is_ruined, np.exp(-discount * np.minimum(at_ruin[0], horizon)), 0.0)
        batch = (first + np.arange(count)) % batches
        for total, values in zip(totals, (None, is_ruined, factors, paid + max(capital - barrier, 0.0)), strict=True):
            total += np.bincount(batch, values, batches)
        ruins.append(at_ruin[:, is_ruined])
    return RuinSimulation(paths, totals, np.hstack(ruins))


def is_fatal(found: Array, sizes: Array) -> Array:
    """Whether claims of these sizes ruin the reserves that they find."""
    return found < sizes * (1 - TIE)  # a reserve that is below 0 only by rounding is at 0


def _walk(claims: Claims, climb: Climb, levels: Array, horizon: float, discount: float) -> tuple[Array, Array]:
    """For each path: the time of ruin or `inf`, the surplus and the deficit; and the dividends."""
    at_ruin = np.full((3, len(levels)), math.inf)
    paid = np.zeros(len(levels))
    alive = np.arange(len(levels))
    times = np.zeros(len(levels))
    while len(alive):
        gaps, sizes = claims.draw()
        is_in_time = times + gaps <= horizon * (1 + TIE)
        gaps = np.clip(horizon - times, 0.0, gaps)
        found, at_top = climb.after(levels, gaps)
        times = times + gaps
        if climb.payout:
            annuities = -np.expm1(-discount * at_top) / discount if discount else at_top
            paid[alive] += climb.payout * annuities * np.exp(-discount * (times - at_top))
        levels = np.maximum(found - sizes, 0.0)
        is_ruined = is_in_time & is_fatal(found, sizes)
        goes_on = is_in_time & ~is_ruined
        if not goes_on.all():
            at_ruin[:, alive[is_ruined]] = times[is_ruined], found[is_ruined], (sizes - found)[is_ruined]
            alive, times, levels = alive[goes_on], times[goes_on], levels[goes_on]
            claims.keep(goes_on)
    return at_ruin, paid
