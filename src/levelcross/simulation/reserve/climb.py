"""How the reserve climbs between claims."""

from __future__ import annotations

import math

import numpy as np

from levelcross._types import Array
from levelcross.errors import ModelError
from levelcross.parts.insurer import Insurer, last_level_where
from levelcross.simulation.curves import CurveTable, Span
from levelcross.simulation.terrain import LOWEST_TABULATED

#: No reserve is followed above so many typical claims: interest may take it to infinity in a finite time.
_HIGHEST = 2.0**200
#: A premium that fades toward a barrier counts as ended where it is below this share of its highest value.
_FADED_PREMIUM = 1e-6


class Climb:
    """The reserve's motion, on a clock that reads the time it takes to climb to each level.

    Args:
        insurer: Whose premium drives it.
        barrier: The level at which the premium is paid out as dividends; or `inf`.

    Attributes:
        top: The level at which the reserve stops.
        payout: The dividends per unit time that are paid there.
    """

    def __init__(self, insurer: Insurer, barrier: float) -> None:
        self._premium = premium = insurer.premium
        typical = 2.0 ** math.floor(math.log2(min(insurer.claims.scale, barrier or 1.0, insurer.barrier or 1.0) or 1.0))
        end = _end_of_income(insurer)
        self.top = min(barrier, end, _HIGHEST * typical)
        self.payout = premium.at(barrier) if barrier == self.top else 0.0
        self._table = None
        if premium.constant is None and self.top:
            self._reached = min(typical, self.top)
            span = Span(typical * LOWEST_TABULATED, typical, self._reached)
            self._table = CurveTable(self._pace, "premium", span, premium.breaks)
            self._clock = self._table.curve()

    def after(self, levels: Array, times: Array) -> tuple[Array, Array]:
        """The levels after these times with no claim, and how much of each time was spent at the top."""
        if not self.top:
            return levels, times
        below = np.minimum(levels, self.top)  # with no premium up there, a higher reserve stays where it is
        if self._table is None:
            speed = self._premium.at(0.0)
            climbed = below + speed * times
            return np.maximum(np.minimum(climbed, self.top), levels), np.maximum(climbed - self.top, 0.0) / speed
        while self._reached < below.max(initial=0.0):
            self._grow()
        readings = self._clock.integral(below) + times
        while self._reached < self.top and self._last_reading() < readings.max(initial=-math.inf):
            self._grow()
        return np.maximum(self._clock.inverse(readings), levels), np.maximum(readings - self._last_reading(), 0.0)

    def _last_reading(self) -> float:
        return float(self._clock.integral(np.array([self._reached]))[0])

    def _grow(self) -> None:
        assert self._table is not None
        self._reached = min(2 * self._reached, self.top)
        self._table.grow(self._reached)
        self._clock = self._table.curve()

    def _pace(self, levels: Array) -> Array:
        premiums = self._premium.unchecked(levels)  # one that overflows takes no time
        if not (premiums > 0).all():
            level = levels[~(premiums > 0)].min()
            raise ModelError(
                f"premium is {self._premium.at(level):g} at level {level:g} and positive higher up; keep it positive, "
                "or at 0 from there on"
            )
        return 1 / premiums


def _end_of_income(insurer: Insurer) -> float:
    """The insurer's own barrier. If the premium fades toward it, the time to get there diverges, so a little less."""
    premium, barrier = insurer.premium, insurer.barrier
    if barrier in (0, math.inf):
        return barrier
    levels = np.linspace(0.0, math.nextafter(barrier, 0.0), 1025)
    premiums = premium(levels)
    least = _FADED_PREMIUM * premiums.max()
    last = np.flatnonzero(premiums > least)[-1]
    if last == len(levels) - 1:
        return barrier if premium.at(barrier) else float(levels[-1])
    return last_level_where(lambda x: premium(x) > least, levels[last], levels[last + 1])
