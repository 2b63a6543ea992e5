"""A buffer that fills and drains gradually."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

import numpy as np

from levelcross._pickling import Recipe, answered
from levelcross._progress import shows_progress
from levelcross._types import LawLike, RateLike, Seed
from levelcross.analysis.on_off import mountain_state
from levelcross.analysis.on_off.mountain_state import MountainState, Slopes
from levelcross.errors import ModelError
from levelcross.parts.frozen import Frozen
from levelcross.parts.laws.builtin import as_law
from levelcross.parts.rates import as_rate
from levelcross.parts.system import speeds_at
from levelcross.results.distribution import Distribution

if TYPE_CHECKING:
    from levelcross.models.dual import Dual
    from levelcross.simulation import MountainSimulation, SamplePath

#: The rates are tried when the model is built, at these multiples of one on-period's rise, to catch a slip.
_PROBES = np.arange(1, 65) / 16


class Mountain(Frozen):
    """A level that rises during on-periods and falls during off-periods, and rests at zero until the next on-period.

    Args:
        on: The law of an on-period's length.
        off_rate: The rate at which an off-period ends, so one over its mean. It may depend on the level.
        rise: The speed upward while on, which may depend on the level.
        fall: The speed downward while off, likewise.

    Examples:
        >>> buffer = lc.Mountain(stats.expon(), off_rate=0.5, rise=1, fall=2)
        >>> round(buffer.solve().idle_probability, 6)
        0.5
    """

    _fields = ("on", "off_rate", "rise", "fall")
    _positional = 2
    _defaults: ClassVar = {"rise": 1.0, "fall": 1.0}
    on: LawLike
    off_rate: RateLike
    rise: RateLike
    fall: RateLike
    _slopes: Slopes

    def __init__(self, on: LawLike, off_rate: RateLike, *, rise: RateLike = 1.0, fall: RateLike = 1.0) -> None:
        slopes = Slopes(as_law(on, "on"), as_rate(off_rate, "off_rate"), as_rate(rise, "rise"), as_rate(fall, "fall"))
        for rate in (slopes.off_rate, slopes.rise, slopes.fall):
            if rate.constant == 0:
                raise ModelError(f"{rate.name} is 0; give a positive number, or a function of the level")
        levels = _PROBES * (slopes.length or slopes.on.scale)
        slopes.off_rate(np.append(0.0, levels))
        if not (rises := slopes.rise(levels)).all():
            raise ModelError(f"rise is 0 at level {levels[rises == 0][0]:g}; keep it positive at every level above 0")
        speeds_at(slopes.fall, levels)
        self.__dict__.update(on=on, off_rate=off_rate, rise=rise, fall=fall, _slopes=slopes)

    @shows_progress("Solving")
    def solve(self, rtol: float | None = None) -> MountainState:
        """The steady state, with `content` and `idle_probability`.

        Args:
            rtol: The relative tolerance. The default is 1e-9, or 1e-6 for a law with over 100 atoms.

        Raises:
            UnstableError: If there is no steady state.
            AccuracyError: If a given `rtol` cannot be met, or not even three digits can be had.

        Examples:
            >>> round(lc.Mountain(stats.expon(), 0.5).solve().content.mean(), 6)
            1.333333
        """
        state = mountain_state.solve(self._slopes, rtol)
        state.content._recipe = answered(_StateRecipe(self, rtol), "content")
        return state

    def cycle_maximum(self) -> Distribution:
        """The law of the top of the mountain: the highest level between leaving zero and returning there.

        It is defective if the level may never return.

        Examples:
            >>> print(lc.Mountain(stats.expon(), 0.5).cycle_maximum().sf(2).round(6))
            0.2254
        """
        law = mountain_state.top(self._slopes)
        law._recipe = answered(self, "cycle_maximum")
        return law

    def dual(self) -> Dual:
        """The dam that is left when the on-periods are cut out of time, with the maps of levels and sample paths.

        Examples:
            >>> print(lc.Mountain(1, 0.5, rise=2, fall=3).dual().level(4))
            2.0
        """
        from levelcross.models.dual import dual_of_mountain

        return dual_of_mountain(self, self._slopes)

    @shows_progress("Simulating")
    def simulate(self, cycles: int = 1_000_000, *, seed: Seed = None, threads: int | None = None) -> MountainSimulation:
        """Estimates the steady state by exact simulation.

        Args:
            cycles: How many pairs of an off-period and an on-period to simulate.
            seed: The same seed gives the same result, whatever the number of threads.
            threads: By default, one for each core.

        Examples:
            >>> run = lc.Mountain(stats.expon(), 0.5).simulate(100_000, seed=1)
            >>> round(run.idle_probability.value, 1)
            0.3
        """
        from levelcross.simulation import simulate_mountain

        on, off_rate, rise, fall = self._slopes
        return simulate_mountain(on, off_rate, rise, fall, cycles, seed, threads)  # type: ignore[arg-type]

    def sample_path(self, duration: float, *, start: float = 0, seed: Seed = None) -> SamplePath:
        """A simulated path that begins with an off-period, and unpacks as `times, levels`.

        Args:
            duration: How long it runs.
            start: The level at time zero.
            seed: The same seed gives the same path.

        Examples:
            >>> times, levels = lc.Mountain(stats.expon(), 0.5).sample_path(10, start=2, seed=1)
            >>> print(times[-1], levels[0])
            10.0 2.0
        """
        from levelcross.simulation import mountain_path

        on, off_rate, rise, fall = self._slopes
        return mountain_path(on, off_rate, rise, fall, duration, start, seed)  # type: ignore[arg-type]


class _StateRecipe:
    """Stands for a mountain's steady state in a recipe, so that the state and its law do not hold each other."""

    def __init__(self, model: Mountain, rtol: float | None) -> None:
        self._recipe = answered(model, "solve", rtol)

    def __reduce__(self) -> Recipe:
        return self._recipe


def _content(model: Mountain, rtol: float | None) -> Distribution:
    """Pickles of version 0.1 name this."""
    return model.solve(rtol).content
