"""A queue as the analysis sees it: its parts, read and checked."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from levelcross._core.quadrature import extremes
from levelcross._types import Array
from levelcross.errors import ModelError
from levelcross.parts.admission import Admission, admission_of
from levelcross.parts.arrivals import Arrivals, Poisson, as_arrivals
from levelcross.parts.frozen import describe
from levelcross.parts.laws.base import Law
from levelcross.parts.laws.builtin import as_law
from levelcross.parts.policy import Policy
from levelcross.parts.rates import Rate, as_rate

_PROBES = np.arange(65) / 64


class System(NamedTuple):
    """The parts of a queue."""

    arrivals: Arrivals
    work: Law
    policy: Policy
    speed: Rate
    vacation: Law | None = None

    def replace(self, **changes: Any) -> System:
        """A copy with some parts changed. They must already be parts."""
        return self._replace(**changes)

    @property
    def admission(self) -> Admission:
        """The policy's side toward the solvers, for this work."""
        return admission_of(self.policy, self.work)

    @property
    def ceiling(self) -> float:
        """A level that the workload never exceeds once it has been below it."""
        ceiling = self.admission.ceiling()
        return ceiling if self.vacation is None else max(ceiling, self.vacation.support()[1])


def make_system(arrivals: Any, work: Any, policy: Any, speed: Any, vacation: Any) -> System:
    """Reads a queue's arguments. Functions are tried at a few low levels here, and checked wherever they are used."""
    if not isinstance(policy, Policy):
        hint = "call it" if isinstance(policy, type) else "give AcceptAll(), PartialRejection(limit) or another Policy"
        raise ModelError(f"policy is {describe(policy)}; {hint}")
    system = System(
        as_arrivals(arrivals),
        as_law(work, "work"),
        policy,
        as_rate(speed, "speed"),
        None if vacation is None else as_law(vacation, "vacation"),
    )
    if system.vacation is not None and system.vacation.constant == 0:
        raise ModelError("vacation is 0, which would repeat for ever; give None for no vacations")
    rate = system.arrivals.rate if isinstance(system.arrivals, Poisson) else None
    if system.speed.constant is None or (rate is not None and rate.constant is None):
        top = system.ceiling
        levels = _PROBES * min(top, 32 * system.work.scale)
        if breaks := [point for point in (*system.speed.breaks, *(rate.breaks if rate else ())) if 0 < point < top]:
            levels = np.append(levels, breaks)
        if top > 0:
            speeds_at(system.speed, levels[1:])
        if rate is not None:
            rate(levels)
    elif system.speed.constant == 0:
        raise ModelError("speed is 0, so work would never leave; give a positive speed")
    return system


def speeds_at(speed: Rate, levels: Array) -> Array:
    """The speed at positive levels, where it must not vanish."""
    values = speed(levels)
    if not extremes(values)[0] > 0:
        raise stalled(speed, float(levels[values <= 0].min()))
    return values


def stalled(speed: Rate, level: float) -> ModelError:
    """The error for a speed that reaches zero above the origin."""
    where = f"at level {level:g}" if level < math.inf else "far out"
    return ModelError(f"{speed.name} reaches 0 {where}, so work could never fall past it; keep it positive above 0")
