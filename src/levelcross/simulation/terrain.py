"""The curves along which a model's level moves."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from levelcross._core import simulate as core
from levelcross._types import Function
from levelcross.errors import ModelError, UnstableError
from levelcross.parts.rates import Rate
from levelcross.simulation.curves import CurveTable, Span, power_curve
from levelcross.simulation.motion import Motion, checked_speeds

#: A level beyond which cubes overflow.
HIGHEST_LEVEL = 1e100
#: Curves hold this far past their end, as rounding may take a level past the ceiling.
_PAST_THE_END = 1 + core.TIE
#: Tables go down to this share of a typical job, and follow a power law below.
LOWEST_TABULATED = 2.0**-32
#: A speed of less than this share of the typical one has all but vanished, and its clock would swamp the rest.
_NEGLIGIBLE_SPEED = 1e-30
#: A speed that grows by more than this over an octave grows faster than the level.
_LINEAR_GROWTH = 2.01


class Flow(NamedTuple):
    """Integrals over the level of 1, the level and its square, each divided by the rate of movement."""

    clock: core.Curve
    area: core.Curve
    square_area: core.Curve


class Curves(NamedTuple):
    """All the curves of a model, valid up to `top`."""

    top: float
    fall: Flow
    rise: Flow | None
    hazard: core.Curve | None
    join: core.Curve | None


class Terrain:
    """The curves of a model, shared between threads and extended as far up as any path climbs."""

    def __init__(self, motion: Motion, start: float = 0.0) -> None:
        self._span = _span(motion)
        self._top = self._span.anchor
        self._ceiling = max(motion.ceiling, start, self._top)
        self._lock = threading.Lock()
        self._tables: list[CurveTable] = []
        fall = motion.fall
        rate = motion.varying_arrival_rate
        join = motion.join
        self._fall = self._flow(fall)
        self._rise = None if motion.rise is None else self._flow(motion.rise)
        self._join = None if join is None else self._table(join, "join", join.breaks)
        self._hazard = None
        if rate is not None:
            breaks = [*rate.breaks, *fall.breaks]
            self._hazard = self._table(lambda x: rate(x) / checked_speeds(fall, x), "arrivals", breaks)
        self.curves = self._snapshot()

    def reach(self, level: float) -> Curves:
        """Curves that hold at `level`."""
        if not level < HIGHEST_LEVEL:
            raise runaway()
        with self._lock:
            if self.curves.top < level:
                if level > self._ceiling * _PAST_THE_END:
                    raise ModelError(
                        f"policy has ceiling {self._ceiling:g}, but let the level reach {level:g}; raise it"
                    )
                while self._top * _PAST_THE_END < level:
                    top = min(2 * self._top, self._ceiling)
                    for table in self._tables:
                        table.grow(top)
                    self._top = top
                self.curves = self._snapshot()
            return self.curves

    def _table(self, function: Function, name: str, breaks: Sequence[float]) -> CurveTable:
        self._tables.append(CurveTable(function, name, self._span, breaks))
        return self._tables[-1]

    def _flow(self, rate: Rate) -> list[CurveTable | core.Curve]:
        if rate.constant is not None:
            return [power_curve(1 / rate.constant, power) for power in range(3)]

        def integrand(power: int) -> Function:
            return lambda x: x**power / checked_speeds(rate, x)

        return [self._table(integrand(power), rate.name, rate.breaks) for power in range(3)]

    def _snapshot(self) -> Curves:
        def flow(parts: list[CurveTable | core.Curve]) -> Flow:
            return Flow(*(part.curve() if isinstance(part, CurveTable) else part for part in parts))

        return Curves(
            self._top * _PAST_THE_END if self._tables else HIGHEST_LEVEL,
            flow(self._fall),
            None if self._rise is None else flow(self._rise),
            None if self._hazard is None else self._hazard.curve(),
            None if self._join is None else self._join.curve(),
        )


def _span(motion: Motion) -> Span:
    typical = motion.typical_level
    if motion.fall.constant is not None:
        return Span(typical * LOWEST_TABULATED, typical, typical)
    return Span(_floor(motion), typical, _anchor(motion))


def _floor(motion: Motion) -> float:
    """The lowest level of the tables, which stop short where the speed all but vanishes."""
    floor = typical = motion.typical_level
    negligible = _NEGLIGIBLE_SPEED * motion.fall.at(typical)
    while floor > typical * LOWEST_TABULATED and motion.fall.at(floor) > negligible:
        floor /= 2
    return floor


def _anchor(motion: Motion) -> float:
    """The origin of the integrals.

    A speed that grows faster than the level makes the clock level off, so that it loses digits above its origin. The
    origin is then raised to where the level settles.
    """
    anchor = motion.typical_level
    highest = min(motion.ceiling, anchor / LOWEST_TABULATED)
    while 2 * anchor <= highest and motion.offered_load(np.array([anchor]))[0] > 1:
        low, high = checked_speeds(motion.fall, np.array([anchor, 2 * anchor]))
        if high <= _LINEAR_GROWTH * low:
            break
        anchor *= 2
    return anchor


def runaway() -> UnstableError:
    return UnstableError(f"the level has passed {HIGHEST_LEVEL:g} and grows without bound; add a limit or more speed")
