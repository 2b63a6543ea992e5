"""Policies that ask whether a job fits into the room under the limit: partial and complete rejection."""

from __future__ import annotations

import math

import numpy as np

from levelcross._core.quadrature import FALLING
from levelcross._core.scaled import Scaled
from levelcross._types import Array
from levelcross.parts import limits
from levelcross.parts.admission.built_in import LimitedAdmission
from levelcross.parts.admission.protocol import Factors, Kernel
from levelcross.parts.found import Found
from levelcross.parts.kernels.random_limit import RandomLimitKernel, keeps_atoms

#: Just below the level where the last job stops fitting, the chance to fit is mostly the rounding of that level. So
#: it is tabulated only down to a share `_FIT_RESOLUTION` of its value at a relative distance `_FIT_MARGIN` from there.
_FIT_MARGIN, _FIT_RESOLUTION = 1e-3, 1e-12


class _RejectingAdmission(LimitedAdmission):
    """A job is lost if it would take the workload above the limit."""

    def lost(self, found: Found, kernel: Kernel) -> Scaled:
        survival = kernel.table
        if survival is None or not math.isnan(kernel.mirror):  # a mirrored kernel's table may end at the limit
            survival = self.work.table(found.end)
        return limits.total_passed(self.limit, found) + limits.total_over_room(self.limit, survival, found)


class PartialAdmission(_RejectingAdmission):
    """A job is cut at the limit."""

    cuts_jobs = True

    def kernel(self, end: float) -> Kernel:
        return Kernel(self.work.table(end), self._below_limit(end))

    def acceptance_factors(self, end: float) -> Factors:
        return self._below_limit(end)

    def admitted(self, found: Found, lost: Scaled) -> Scaled:
        if self.limit.constant is not None and found.start < found.end <= self.limit.constant:
            return found.total()
        return self.accepted(found).total()

    def lost_work(self, found: Found, lost: Scaled) -> Scaled:
        return limits.total_excess(self.limit, self.work, found)


class CompleteAdmission(_RejectingAdmission):
    """A job that does not fit is turned away whole."""

    refuses_misfits = True

    def kernel(self, end: float) -> Kernel:
        work, fixed = self.work, self.limit.constant
        if fixed is None:
            table = work.table(end)
            return Kernel(
                table,
                (self.limit.table(),),
                extra=lambda start, jumps: RandomLimitKernel(self.limit, work, table, start, jumps),
            )
        if fixed == math.inf:
            return Kernel(work.table(end))
        table = work.table(fixed)
        if fixed < work.span and float(table.at(fixed)) > 0.5 * float(table.at(0.0)):
            table = work.table_up_to(fixed)  # most jobs never fit, so the kernel's two terms would cancel
        return Kernel(table, self._below_limit(end), mirror=fixed)

    def breakpoints(self) -> tuple[Array, Array]:
        points, weights = super().breakpoints()
        if keeps_atoms(self.limit, self.work):
            return points, weights * math.inf
        return points, weights

    def acceptance_factors(self, end: float) -> Factors:
        work, fixed = self.work, self.limit.constant
        if fixed is not None:
            return (limits.fitting(work, fixed),) if fixed < math.inf else ()
        if (steps := limits.fitting_by_atoms(work, self.limit)) is not None:
            return (steps,)
        last_fit = self.limit.support()[1] - work.support()[0]
        smallest = 0.0
        if 0 < last_fit < math.inf:
            smallest = float(self.policy.acceptance(np.array(last_fit * (1 - _FIT_MARGIN)), work))
        return (self._tabulate(self.acceptance, end, _FIT_RESOLUTION * smallest, FALLING),)

    def lost_work(self, found: Found, lost: Scaled) -> Scaled:
        over_room = limits.total_over_room(self.limit, self.work.biased_table(), found)
        return limits.total_passed(self.limit, found) + over_room
