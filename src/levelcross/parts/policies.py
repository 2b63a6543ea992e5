"""The built-in policies. Each states its rule; `parts.admission` has its exact forms for the solvers."""

from __future__ import annotations

import numpy as np

from levelcross._types import Array, LawLike, RateLike
from levelcross.parts import limits
from levelcross.parts.frozen import Frozen
from levelcross.parts.laws.base import Law
from levelcross.parts.laws.builtin import as_law
from levelcross.parts.policy import Policy, Rule
from levelcross.parts.rates import Rate, as_rate

__all__ = ["AcceptAll", "Balking", "CompleteRejection", "Impatience", "Limited", "PartialRejection", "Policy", "Rule"]


class _BuiltIn(Frozen, Policy):
    """A policy that lets a job in whole or not at all, by the level alone, unless a subclass says otherwise."""

    def crossing(self, x: Array, y: Array, work: Law) -> Array:
        return np.asarray(work.sf(x - y) * self.acceptance(y, work))


class AcceptAll(_BuiltIn):
    """Every job is admitted in full.

    Examples:
        >>> queue = lc.Queue(0.5, stats.expon(), lc.AcceptAll())
        >>> round(queue.solve().loss_probability, 4)
        0.0
    """

    def admit(self, level: float, work: float, rng: np.random.Generator) -> float | None:
        return work

    def loss(self, y: Array, work: Law) -> Array:
        return np.zeros(np.shape(y))

    def acceptance(self, y: Array, work: Law) -> Array:
        return np.ones(np.shape(y))

    def rule(self) -> Rule | None:
        return Rule("all")


class Balking(_BuiltIn):
    """A job joins with a chance that depends on the workload it finds.

    Args:
        join: That chance: a number, a function of the level, or `Piecewise`.

    Examples:
        >>> queue = lc.Queue(0.5, stats.expon(), lc.Balking(lambda level: np.exp(-level)))
        >>> round(queue.solve().loss_probability, 4)
        0.2131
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


class _Rejection(Limited):
    """A job is lost if it would take the workload above the limit."""

    def loss(self, y: Array, work: Law) -> Array:
        return limits.passed(self.law, y) + limits.over_room(self.law, work.table(), y, work.scale)


class PartialRejection(_Rejection):
    """A job is cut so that the workload does not exceed the limit: the finite dam.

    Args:
        limit: In units of work: a number, `inf`, or a law from which each job draws its own.

    Examples:
        >>> queue = lc.Queue(0.5, stats.expon(), lc.PartialRejection(4))
        >>> round(queue.solve().loss_probability, 4)
        0.0726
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


class CompleteRejection(_Rejection):
    """A job that would take the workload above the limit is turned away whole.

    Args:
        limit: In units of work: a number, `inf`, or a law from which each job draws its own.

    Examples:
        >>> queue = lc.Queue(0.5, stats.expon(), lc.CompleteRejection(4))
        >>> round(queue.solve().loss_probability, 4)
        0.0482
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


class Impatience(Limited):
    """A job that finds more than the limit ahead of it leaves (abandonment, reneging); any other is admitted.

    Args:
        limit: In units of work: a number, `inf`, or a law from which each job draws its own.

    Examples:
        >>> queue = lc.Queue(0.5, stats.expon(), lc.Impatience(4))
        >>> round(queue.solve().loss_probability, 4)
        0.035
    """

    def admit(self, level: float, work: float, rng: np.random.Generator) -> float | None:
        return work if level <= self._draw(rng) else None

    def loss(self, y: Array, work: Law) -> Array:
        return limits.passed(self.law, y)

    def acceptance(self, y: Array, work: Law) -> Array:
        return np.asarray(self.law.sf(y) + limits.reached(self.law, y))

    def rule(self) -> Rule | None:
        return Rule("impatience", self.law)
