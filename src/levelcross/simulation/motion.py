"""A queue or a mountain in the terms of the compiled walk."""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from levelcross._core import simulate as core
from levelcross._types import Array, Function
from levelcross.errors import ModelError, UnstableError
from levelcross.parts.arrivals import Arrivals, Poisson
from levelcross.parts.laws.builtin import Law
from levelcross.parts.policies import Policy
from levelcross.parts.rates import Rate, as_rate
from levelcross.parts.system import System, speeds_at
from levelcross.simulation.curves import CurveTable, Span, power_curve

_RULES = {
    "all": core.Rule.ALL,
    "partial": core.Rule.PARTIAL,
    "complete": core.Rule.COMPLETE,
    "impatience": core.Rule.IMPATIENCE,
    "balking": core.Rule.BALKING,
}
#: A level beyond which cubes overflow.
HIGHEST_LEVEL = 1e100
#: Curves hold this far past their end, as rounding may take a level past the ceiling.
_SLACK = 1 + core.TIE
#: Tables go down to this share of a typical level.
_DEPTH = 2.0**-32


@dataclass(frozen=True)
class Motion:
    """What moves the level. A mountain is a queue whose jobs are on-periods, and take time to arrive."""

    arrivals: Arrivals
    work: Law
    fall: Rate
    rule: core.Rule
    limit: Law | None = None
    join: Rate | None = None
    policy: Policy | None = None
    vacation: Law | None = None
    rise: Rate | None = None
    #: A level that is never passed.
    ceiling: float = math.inf

    @classmethod
    def of_queue(cls, system: System) -> Motion:
        parts = (system.arrivals, system.work, system.speed)
        rule = system.policy.rule()
        if rule is None:
            return cls(
                *parts, core.Rule.CALLBACK, policy=system.policy, vacation=system.vacation, ceiling=system.ceiling
            )
        kind = _RULES[rule.kind]
        if rule.limit is not None and rule.limit.constant == math.inf:
            return cls(*parts, core.Rule.ALL, vacation=system.vacation)
        return cls(*parts, kind, rule.limit, rule.join, vacation=system.vacation, ceiling=system.ceiling)

    @classmethod
    def of_mountain(cls, on: Law, off_rate: float, rise: Rate, fall: Rate) -> Motion:
        return cls(Poisson(as_rate(off_rate, "off_rate")), on, fall, core.Rule.RISE, rise=rise)

    @property
    def varying_arrival_rate(self) -> Rate | None:
        """The arrival rate, if it depends on the level."""
        rate = self.arrivals.rate if isinstance(self.arrivals, Poisson) else None
        return rate if rate is not None and rate.constant is None else None

    @property
    def straight_speed(self) -> float:
        """The speed if the fast walk applies, and otherwise 0."""
        simple = self.rule <= core.Rule.IMPATIENCE and self.vacation is None and self.varying_arrival_rate is None
        return (self.fall.constant or 0.0) if simple else 0.0

    @property
    def highest_limit(self) -> float:
        return math.inf if self.limit is None else float(self.limit.support()[1])

    @property
    def typical_level(self) -> float:
        """A power of two near the size of one jump."""
        jump = self.work.scale * (1.0 if self.rise is None else self.rise.at(self.work.scale))
        sizes = [size for size in (jump, self.ceiling) if 0 < size < math.inf]
        return 2.0 ** math.floor(math.log2(min(sizes, default=1.0)))

    def offered_load(self, levels: Array) -> Array:
        """The work that joins at each level, before any limit, over the work that leaves."""
        rate = self.arrivals.rate(levels) if isinstance(self.arrivals, Poisson) else self.arrivals.mean_rate
        for factor in (self.join, self.rise):
            rate = rate if factor is None else rate * factor(levels)
        with np.errstate(all="ignore"):
            return rate * self.work.mean() / _speeds(self.fall, levels)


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

    def __init__(self, dynamics: Motion, start: float = 0.0) -> None:
        self._span = _span(dynamics)
        self._top = self._span.anchor
        self._ceiling = max(dynamics.ceiling, start, self._top)
        self._lock = threading.Lock()
        self._tables: list[CurveTable] = []
        fall, rate, join = dynamics.fall, dynamics.varying_arrival_rate, dynamics.join
        self._fall = self._flow(fall)
        self._rise = None if dynamics.rise is None else self._flow(dynamics.rise)
        self._join = None if join is None else self._table(join, "join", join.breaks)
        self._hazard = None
        if rate is not None:
            breaks = [*rate.breaks, *fall.breaks]
            self._hazard = self._table(lambda x: rate(x) / _speeds(fall, x), "arrivals", breaks)
        self.curves = self._snapshot()

    def reach(self, level: float) -> Curves:
        """Curves that hold at `level`."""
        if not level < HIGHEST_LEVEL:
            raise runaway()
        with self._lock:
            if self.curves.top < level:
                if level > self._ceiling * _SLACK:
                    raise ModelError(
                        f"policy has ceiling {self._ceiling:g}, but let the level reach {level:g}; raise it"
                    )
                while self._top * _SLACK < level:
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
            return lambda x: x**power / _speeds(rate, x)

        return [self._table(integrand(power), rate.name, rate.breaks) for power in range(3)]

    def _snapshot(self) -> Curves:
        def flow(parts: list[CurveTable | core.Curve]) -> Flow:
            return Flow(*(part.curve() if isinstance(part, CurveTable) else part for part in parts))

        return Curves(
            self._top * _SLACK if self._tables else HIGHEST_LEVEL,
            flow(self._fall),
            None if self._rise is None else flow(self._rise),
            None if self._hazard is None else self._hazard.curve(),
            None if self._join is None else self._join.curve(),
        )


def _span(dynamics: Motion) -> Span:
    """A speed that grows faster than the level makes the clock level off, so that it loses digits above its origin.
    The origin is then raised to where the level settles. Where the speed all but vanishes, the table stops short."""
    fall, typical = dynamics.fall, dynamics.typical_level
    anchor = floor = typical
    if fall.constant is not None:
        return Span(typical * _DEPTH, typical, anchor)
    while 2 * anchor <= min(dynamics.ceiling, typical / _DEPTH) and dynamics.offered_load(np.array([anchor]))[0] > 1:
        low, high = _speeds(fall, np.array([anchor, 2 * anchor]))
        if high <= 2.01 * low:
            break
        anchor *= 2
    negligible = 1e-30 * fall.at(typical)
    while floor > typical * _DEPTH and fall.at(floor) > negligible:
        floor /= 2
    return Span(floor, typical, anchor)


def _speeds(rate: Rate, levels: Array) -> Array:
    """The speed, checked. One such as exp(x) may overflow, since no time is spent where it does."""
    values = rate.unchecked(levels)
    return np.minimum(values, 1e300) if (values > 0).all() else speeds_at(rate, levels)


def runaway() -> UnstableError:
    return UnstableError(f"the level has passed {HIGHEST_LEVEL:g} and grows without bound; add a limit or more speed")
