"""What a policy must state. The solvers read it through `parts.admission`."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from levelcross._types import Array, LawLike
from levelcross.errors import UnsupportedError
from levelcross.parts.laws.base import Law
from levelcross.parts.rates import Rate


class Rule(NamedTuple):
    """A built-in policy as data: its kind chooses its `Admission` and its case in the compiled simulator."""

    kind: str
    limit: Law | None = None
    join: Rate | None = None


class Policy:
    """A rule for how much of each job is let in. Subclass it to state your own.

    `admit` is all that simulation and replay need. The solver needs `crossing` and `loss` as well. Those two take
    arrays of levels and the law of a job's work, which has `sf`, `cdf`, `logsf`, `mean()` and `support()`.

    Attributes:
        breaks: Levels at which the rule changes its form. Optional: they spare the solver a search.
        ceiling: A level that no admitted job can take the workload above. Optional.
        coordinate: An optional method in place of `crossing`, for a policy under which every job raises
            `coordinate(level)` by its whole work. It must increase, and be linear between the breaks. The solver is
            then exact also for work with atoms.

    Examples:
        >>> class HalfAbove3(lc.Policy):
        ...     breaks = (3,)
        ...
        ...     def loss(self, y, work):
        ...         return np.where(y > 3, 0.5, 0.0)
        ...
        ...     def crossing(self, x, y, work):
        ...         return work.sf(x - y) * (1 - self.loss(y, work))
        >>> round(lc.Queue(0.5, stats.expon(), HalfAbove3()).solve().loss_probability, 4)
        0.0386
    """

    breaks: tuple[float, ...] = ()
    ceiling: float = math.inf
    coordinate: Callable[[Array], Array] | None = None

    if TYPE_CHECKING:  # a queue's policy may be of any kind, and `queue.policy.limit` is the usual way to read one
        limit: LawLike

        def replace(self, **changes: Any) -> Self: ...

    def admit(self, level: float, work: float, rng: np.random.Generator) -> float | None:
        """How much of a job's work is let in at this level: at most `work`, or None if it is turned away whole.

        Args:
            level: The workload that the job finds.
            work: The job's work.
            rng: The source of any randomness in the rule.

        Examples:
            >>> lc.PartialRejection(10).admit(8.0, 5.0, np.random.default_rng())
            2.0
        """
        raise self._missing("admit(level, work, rng)", "solve()")

    def crossing(self, x: Array, y: Array, work: Law) -> Array:
        """The chance that a job which finds the level y leaves it above x, for x >= y. `work` is the law of its work.

        Examples:
            >>> lc.Impatience(3).crossing(np.array([4.0, 5.0]), np.array([2.0, 4.0]), lc.Empirical([1, 3]))
            array([0.5, 0. ])
        """
        if self.coordinate is None:
            raise self._missing("crossing(x, y, work)", "simulate()")
        return np.asarray(work.sf(self.coordinate(x) - self.coordinate(y)))

    def loss(self, y: Array, work: Law) -> Array:
        """The chance that a job which finds the level y is not admitted in full. `work` is the law of its work.

        Examples:
            >>> lc.CompleteRejection(4).loss(np.array([0.0, 2.0]), lc.Empirical([1, 3]))
            array([0. , 0.5])
        """
        raise self._missing("loss(y, work)", "simulate()")

    def acceptance(self, y: Array, work: Law) -> Array:
        """The chance that a job which finds y is admitted at least in part. By default, that it raises the level.

        Examples:
            >>> lc.CompleteRejection(4).acceptance(np.array([2.0, 3.5]), lc.Empirical([1, 3]))
            array([0.5, 0. ])
        """
        positive = float(work.sf(0.0))
        return self.crossing(y, y, work) / positive if positive else 1 - self.loss(y, work)

    def rule(self) -> Rule | None:
        """The compiled form of `admit`, which only the built-in policies have."""
        return None

    def __repr__(self) -> str:
        settings = (f"{name}={value!r}" for name, value in vars(self).items() if not name.startswith("_"))
        return f"{type(self).__name__}({', '.join(settings)})"

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("levelcross.") or not {"admit", "crossing", "loss", "coordinate"} & set(vars(cls)):
            return
        # A changed rule must not inherit a built-in policy's shortcuts, or a kernel that described the old rule.
        stale = ["rule"]
        if "admit" in vars(cls):
            stale += ["crossing", "loss", "acceptance"]
        for name in stale:
            owner = next(base for base in cls.__mro__ if name in vars(base))
            if owner.__module__.startswith("levelcross."):
                setattr(cls, name, vars(Policy)[name])

    def _missing(self, method: str, remedy: str) -> UnsupportedError:
        return UnsupportedError(f"policy {type(self).__name__} does not define {method}; add it, or use {remedy}")
