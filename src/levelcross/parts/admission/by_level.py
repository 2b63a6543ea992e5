"""Policies that decide by the level alone: no limit, balking and impatience."""

from __future__ import annotations

import math

import numpy as np

from levelcross._core.quadrature import Table
from levelcross._core.scaled import Scaled
from levelcross._types import Array
from levelcross.numerics.floats import UNIT_ROUNDOFF
from levelcross.parts import limits
from levelcross.parts.admission.built_in import BuiltInAdmission, LimitedAdmission
from levelcross.parts.admission.protocol import Factors, Kernel
from levelcross.parts.found import Found
from levelcross.parts.rates import Rate


class FullAdmission(BuiltInAdmission):
    """Every job is admitted in full."""

    is_by_level = True

    def kernel(self, end: float) -> Kernel:
        return Kernel(self.work.table(end))

    def first_break(self) -> float:
        return math.inf

    def acceptance_factors(self, end: float) -> Factors:
        return ()

    def lost(self, found: Found, kernel: Kernel) -> Scaled:
        return Scaled()


class BalkingAdmission(BuiltInAdmission):
    """A job joins with a chance that depends on the level."""

    is_by_level = True
    join: Rate

    def kernel(self, end: float) -> Kernel:
        return Kernel(self.work.table(end), weight=self.acceptance_factors(end), joins=self.join.at)

    def acceptance_factors(self, end: float) -> Factors:
        if self.join.constant is not None:
            return (self.join.constant,)
        return (self.join.table(self.work.scale, end=end or math.inf).scanning(),)

    def lost(self, found: Found, kernel: Kernel) -> Scaled:
        if self.join.constant is not None:
            return found.total() * (1 - self.join.constant)

        lowest = math.inf  # the lowest level at which any job balks

        def balks(y: Array) -> Array:
            nonlocal lowest
            chances = 1 - self.join(y)
            lowest = min(lowest, y[chances > 0].min(initial=math.inf))
            return chances

        # One minus a chance is known only to the rounding of one, wherever it is not exactly zero.
        table = Table(balks, self.work.scale, end=found.defined_to, breaks=self.join.breaks, absolute=2 * UNIT_ROUNDOFF)
        lost = found.kept(lambda y: 1 - self.join(y), table.scanning()).total()
        if not lost:
            return lost
        return lost.widened(UNIT_ROUNDOFF * float(found.total_above(lowest) / lost))


class ImpatienceAdmission(LimitedAdmission):
    """A job that finds more than its limit leaves."""

    is_by_level = True

    def ceiling(self) -> float:
        return super().ceiling() + self.work.support()[1]

    def kernel(self, end: float) -> Kernel:
        def joins(level: float) -> float:
            return 1.0 if level == 0 else float(self.policy.acceptance(np.array(level), self.work))

        return Kernel(self.work.table(self.limit.constant or 0.0), weight=self._below_limit(end), joins=joins)

    def acceptance_factors(self, end: float) -> Factors:
        return self._below_limit(end)

    def lost(self, found: Found, kernel: Kernel) -> Scaled:
        return limits.total_passed(self.limit, found)
