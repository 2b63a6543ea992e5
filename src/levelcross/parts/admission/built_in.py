"""What the built-in policies share."""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from levelcross._core.quadrature import Table
from levelcross._core.scaled import Scaled
from levelcross._types import Array
from levelcross.numerics.floats import MOST_SUBTRACTED
from levelcross.parts.admission.protocol import Admission, F
from levelcross.parts.found import Found
from levelcross.parts.laws.base import KINK_WEIGHT, Law
from levelcross.parts.policies import Limited
from levelcross.parts.policy import Policy


class BuiltInAdmission(Admission):
    """A job is let in whole or not at all, unless a subclass says otherwise."""

    is_built_in = True

    @property
    def _breaks(self) -> tuple[float, ...]:
        return self.policy.breaks

    def admitted_share(self, y: Array) -> Array:
        return self.policy.acceptance(y, self.work)

    def admitted(self, found: Found, lost: Scaled) -> Scaled:
        total = found.total()
        if float(lost / total) < MOST_SUBTRACTED:
            return total - lost
        return self.accepted(found).total()

    def lost_work(self, found: Found, lost: Scaled) -> Scaled:
        return lost


class LimitedAdmission(BuiltInAdmission):
    """A policy with a limit, fixed or random."""

    limit: Law

    def ceiling(self) -> float:
        fixed = self.limit.constant
        return self.limit.support()[1] if fixed is None else fixed

    def breakpoints(self) -> tuple[Array, Array]:
        positions, weights = self.limit.atoms
        if not self.limit.has_many_atoms:
            weights = weights * math.inf
        kinks = self.limit.breaks
        if not kinks:
            return positions, weights
        return np.append(positions, kinks), np.append(weights, np.full(len(kinks), KINK_WEIGHT))

    def first_break(self) -> float:
        fixed = self.limit.constant
        return super().first_break() if fixed is None else fixed

    def with_limit(self, limit: float) -> Policy:
        return cast(Limited, self.policy).replace(limit=limit)

    def admitted_share(self, y: Array) -> Array:
        return np.asarray(self.limit.sf(y))

    def accepted(self, found: F) -> F:
        accepted = super().accepted(found)
        return accepted if accepted is found else accepted.falling()

    def _below_limit(self, end: float) -> tuple[Table, ...]:
        """The chance that the limit is above the level, as a factor up to `end`."""
        if self.limit.constant is not None and end <= self.limit.constant:
            return ()
        return (self.limit.table(),)
