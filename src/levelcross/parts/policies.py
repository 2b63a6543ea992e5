"""The built-in policies. Each states its admission rule, its kernel and its loss."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from levelcross._core.quadrature import FALLING, Table
from levelcross._core.scaled import Scaled
from levelcross._types import Array, LawLike, RateLike
from levelcross.parts import limits
from levelcross.parts.frozen import Frozen
from levelcross.parts.kernels.random_limit import RandomLimitKernel, keeps_atoms
from levelcross.parts.laws.base import Law
from levelcross.parts.laws.builtin import as_law
from levelcross.parts.policy import Kernel, Policy, Rule
from levelcross.parts.rates import Rate, as_rate

if TYPE_CHECKING:
    from levelcross.solvers.march.measure import Measure

__all__ = ["AcceptAll", "Balking", "CompleteRejection", "Impatience", "Limited", "PartialRejection", "Policy", "Rule"]

_ROUNDING = 2.0**-53


class _BuiltIn(Frozen, Policy):
    """A policy that lets a job in whole or not at all, by the level alone, unless a subclass says otherwise."""

    def crossing(self, x: Array, y: Array, work: Law) -> Array:
        return np.asarray(work.sf(x - y) * self.acceptance(y, work))

    def _share(self, y: Array, work: Law) -> Array:
        return self.acceptance(y, work)

    def _admitted(self, found: Measure, work: Law, lost: Scaled) -> Scaled:
        total = found.total()
        return total - lost if float(lost / total) < 0.9 else self._accepted(found, work).total()

    def _lost_work(self, found: Measure, work: Law, lost: Scaled) -> Scaled:
        return lost


class AcceptAll(_BuiltIn):
    """Every job is admitted in full."""

    def admit(self, level: float, work: float, rng: np.random.Generator) -> float | None:
        return work

    def loss(self, y: Array, work: Law) -> Array:
        return np.zeros(np.shape(y))

    def acceptance(self, y: Array, work: Law) -> Array:
        return np.ones(np.shape(y))

    def rule(self) -> Rule | None:
        return Rule("all")

    def _kernel(self, work: Law, end: float) -> Kernel:
        return Kernel(work.table(end))

    def _first_break(self, work: Law) -> float:
        return math.inf

    def _acceptance(self, work: Law, end: float) -> tuple[float | Table, ...]:
        return ()

    def _lost(self, found: Measure, work: Law, kernel: Kernel) -> Scaled:
        return Scaled()


class Balking(_BuiltIn):
    """A job joins with a chance that depends on the workload it finds.

    Args:
        join: That chance: a number, a function of the level, or `Piecewise`.
    """

    _fields = ("join",)
    join: RateLike
    _chance: Rate

    def __init__(self, join: RateLike) -> None:
        chance = as_rate(join, "join", most=1.0)
        chance.at(0.0)
        self.__dict__.update(join=join, _chance=chance, breaks=chance.breaks)

    def admit(self, level: float, work: float, rng: np.random.Generator) -> float | None:
        return work if rng.random() < self._chance.at(level) else None

    def loss(self, y: Array, work: Law) -> Array:
        return 1 - self._chance(y)

    def acceptance(self, y: Array, work: Law) -> Array:
        return self._chance(y)

    def rule(self) -> Rule | None:
        return Rule("balking", join=self._chance)

    def _kernel(self, work: Law, end: float) -> Kernel:
        return Kernel(work.table(end), weight=self._acceptance(work, end), joins=self._chance.at)

    def _acceptance(self, work: Law, end: float) -> tuple[float | Table, ...]:
        constant = self._chance.constant
        return (self._chance.table(work.scale, end=end or math.inf) if constant is None else constant,)

    def _lost(self, found: Measure, work: Law, kernel: Kernel) -> Scaled:
        if self._chance.constant is not None:
            return found.total() * (1 - self._chance.constant)

        lowest = math.inf

        def balks(y: Array) -> Array:
            nonlocal lowest
            chances = self.loss(y, work)
            lowest = min(lowest, y[chances > 0].min(initial=math.inf))
            return chances

        # One minus a chance is known only to the rounding of one, wherever it is not exactly zero.
        table = Table(balks, work.scale, end=found.defined_to, breaks=self.breaks, absolute=2 * _ROUNDING)
        lost = found.kept(lambda y: self.loss(y, work), table).total()
        return lost.widened(_ROUNDING * float(found.total_above(lowest) / lost)) if lost else lost


class Limited(_BuiltIn):
    """A policy with a limit.

    Attributes:
        limit: As given.
        law: The limit as a law.
    """

    _fields = ("limit",)
    limit: LawLike
    law: Law

    def __init__(self, limit: LawLike) -> None:
        self.__dict__.update(limit=limit, law=as_law(limit, "limit", infinite=True))

    def _draw(self, rng: np.random.Generator) -> float:
        return self.law.constant if self.law.constant is not None else float(self.law.sample(rng, 1)[0])

    def _ceiling(self, work: Law) -> float:
        return self.law.constant if self.law.constant is not None else self.law.support()[1]

    def _rough(self, work: Law) -> tuple[Array, Array]:
        positions, masses = self.law.atoms
        if not self.law.has_many_atoms:
            masses = masses * math.inf
        if not self.law.breaks:
            return positions, masses
        return np.append(positions, self.law.breaks), np.append(masses, np.full(len(self.law.breaks), 0.1))

    def _first_break(self, work: Law) -> float:
        return self.law.constant if self.law.constant is not None else super()._first_break(work)

    def _share(self, y: Array, work: Law) -> Array:
        return np.asarray(self.law.sf(y))

    def _accepted(self, found: Measure, work: Law) -> Measure:
        accepted = super()._accepted(found, work)
        return accepted if accepted is found else accepted.falling()

    def _below_limit(self, end: float) -> tuple[Table, ...]:
        """The chance that the limit is above the level, as a factor up to `end`."""
        return () if self.law.constant is not None and end <= self.law.constant else (self.law.table(),)


class _Rejection(Limited):
    """A job is lost if it would take the workload above the limit."""

    def loss(self, y: Array, work: Law) -> Array:
        return limits.passed(self.law, y) + limits.over_room(self.law, work.table(), y, work.scale)

    def _lost(self, found: Measure, work: Law, kernel: Kernel) -> Scaled:
        whole = kernel.table if kernel.table is not None and math.isnan(kernel.mirror) else work.table(found.end)
        return limits.total_passed(self.law, found) + limits.total_over_room(self.law, whole, found)


class PartialRejection(_Rejection):
    """A job is cut so that the workload does not exceed the limit: the finite dam.

    Args:
        limit: In units of work: a number, `inf`, or a law from which each job draws its own.
    """

    def admit(self, level: float, work: float, rng: np.random.Generator) -> float | None:
        limit = self._draw(rng)
        return work if level + work <= limit else limit - level if level < limit else None

    def crossing(self, x: Array, y: Array, work: Law) -> Array:
        return np.asarray(work.sf(x - y) * self.law.sf(x))

    def acceptance(self, y: Array, work: Law) -> Array:
        return np.asarray(self.law.sf(y) + work.mass_at(0.0) * limits.reached(self.law, y))

    def rule(self) -> Rule | None:
        return Rule("partial", self.law)

    def _kernel(self, work: Law, end: float) -> Kernel:
        return Kernel(work.table(end), self._below_limit(end))

    def _acceptance(self, work: Law, end: float) -> tuple[float | Table, ...]:
        return self._below_limit(end)

    def _admitted(self, found: Measure, work: Law, lost: Scaled) -> Scaled:
        if self.law.constant is not None and found.start < found.end <= self.law.constant:
            return found.total()
        return self._accepted(found, work).total()

    def _lost_work(self, found: Measure, work: Law, lost: Scaled) -> Scaled:
        return limits.total_excess(self.law, work, found)


class CompleteRejection(_Rejection):
    """A job that would take the workload above the limit is turned away whole.

    Args:
        limit: In units of work: a number, `inf`, or a law from which each job draws its own.
    """

    def admit(self, level: float, work: float, rng: np.random.Generator) -> float | None:
        return work if level + work <= self._draw(rng) else None

    def crossing(self, x: Array, y: Array, work: Law) -> Array:
        too_large = limits.over_room(self.law, work.table(), y, work.scale, above=x)
        return np.maximum(work.sf(x - y) * self.law.sf(x) - too_large, 0.0)

    def acceptance(self, y: Array, work: Law) -> Array:
        if self.law.constant is not None:
            return np.asarray(work.cdf(self.law.constant - y))
        return limits.over_room(self.law, work.table(lower=True), y, work.scale, far=1.0)

    def rule(self) -> Rule | None:
        return Rule("complete", self.law)

    def _kernel(self, work: Law, end: float) -> Kernel:
        limit = self.law.constant
        if limit is None:
            table = work.table(end)
            return Kernel(
                table,
                (self.law.table(),),
                extra=lambda start, jumps: RandomLimitKernel(self.law, work, table, start, jumps),
            )
        if limit == math.inf:
            return Kernel(work.table(end))
        table = work.table(limit)
        if limit < work.span and float(table.at(limit)) > 0.5 * float(table.at(0.0)):
            table = work.table_up_to(limit)
        return Kernel(table, self._below_limit(end), mirror=limit)

    def _rough(self, work: Law) -> tuple[Array, Array]:
        points, break_weights = super()._rough(work)
        return points, break_weights * math.inf if keeps_atoms(self.law, work) else break_weights

    def _acceptance(self, work: Law, end: float) -> tuple[float | Table, ...]:
        if self.law.constant is not None:
            return (limits.fitting(work, self.law.constant),) if self.law.constant < math.inf else ()
        if (steps := limits.fitting_by_atoms(work, self.law)) is not None:
            return (steps,)
        # Just below the level where the last job stops fitting, the chance is mostly the rounding of that level.
        last = self.law.support()[1] - work.support()[0]
        negligible = float(self.acceptance(np.array(last * (1 - 1e-3)), work)) if 0 < last < math.inf else 0.0
        return (self._tabulate("acceptance", work, end, 1e-12 * negligible, FALLING),)

    def _lost_work(self, found: Measure, work: Law, lost: Scaled) -> Scaled:
        return limits.total_passed(self.law, found) + limits.total_over_room(self.law, work.biased_table(), found)


class Impatience(Limited):
    """A job that finds more than the limit ahead of it leaves; any other is admitted in full.

    Args:
        limit: In units of work: a number, `inf`, or a law from which each job draws its own.
    """

    def admit(self, level: float, work: float, rng: np.random.Generator) -> float | None:
        return work if level <= self._draw(rng) else None

    def loss(self, y: Array, work: Law) -> Array:
        return limits.passed(self.law, y)

    def acceptance(self, y: Array, work: Law) -> Array:
        return np.asarray(self.law.sf(y) + limits.reached(self.law, y))

    def rule(self) -> Rule | None:
        return Rule("impatience", self.law)

    def _ceiling(self, work: Law) -> float:
        return super()._ceiling(work) + work.support()[1]

    def _kernel(self, work: Law, end: float) -> Kernel:
        def joins(level: float) -> float:
            return 1.0 if level == 0 else float(self.acceptance(np.array(level), work))

        return Kernel(work.table(self.law.constant or 0.0), weight=self._below_limit(end), joins=joins)

    def _acceptance(self, work: Law, end: float) -> tuple[float | Table, ...]:
        return self._below_limit(end)

    def _lost(self, found: Measure, work: Law, kernel: Kernel) -> Scaled:
        return limits.total_passed(self.law, found)
