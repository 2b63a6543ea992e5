"""What a policy must state, and how the solver reads a policy that a user wrote."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from levelcross._core.quadrature import Table
from levelcross._core.scaled import Scaled
from levelcross._types import Array
from levelcross.errors import ModelError, UnsupportedError
from levelcross.parts.kernels.stated import StatedKernel
from levelcross.parts.kernels.warped import WarpedKernel
from levelcross.parts.laws.base import Law
from levelcross.parts.rates import Rate, rate_table

if TYPE_CHECKING:
    from levelcross.solvers.march.measure import Measure


class Rule(NamedTuple):
    """A built-in policy in the form that compiled simulation takes."""

    kind: str
    limit: Law | None = None
    join: Rate | None = None


class Kernel(NamedTuple):
    """The chance that a job which finds y leaves more than x, in the form that the solver takes:

        gain(x) * (table(x - y) - table(mirror - y)) * weight(y) + extra(x, y)

    Attributes:
        joins: The weight at exactly one level, where a table might be on the wrong side of a jump.
        extra: Given the start and each source's jump, it returns the solver's `extra` callback.
    """

    table: Table | None
    gain: tuple[float | Table, ...] = ()
    weight: tuple[float | Table, ...] = ()
    mirror: float = math.nan
    joins: Callable[[float], float] | None = None
    extra: Callable[..., Any] | None = None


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
    """

    breaks: tuple[float, ...] = ()
    ceiling: float = math.inf
    coordinate: Callable[[Array], Array] | None = None

    def admit(self, level: float, work: float, rng: np.random.Generator) -> float | None:
        """How much of a job's work is let in at this level: at most `work`, or None if it is turned away whole."""
        raise self._missing("admit(level, work, rng)", "solve()")

    def crossing(self, x: Array, y: Array, work: Law) -> Array:
        """The chance that a job which finds the level y leaves it above x, for x >= y."""
        if self.coordinate is None:
            raise self._missing("crossing(x, y, work)", "simulate()")
        return np.asarray(work.sf(self.coordinate(x) - self.coordinate(y)))

    def loss(self, y: Array, work: Law) -> Array:
        """The chance that a job which finds the level y is not admitted in full."""
        raise self._missing("loss(y, work)", "simulate()")

    def acceptance(self, y: Array, work: Law) -> Array:
        """The chance that a job which finds y is admitted at least in part. By default, that it raises the level."""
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
        stale = [
            "rule",
            "_kernel",
            "_lost",
            "_admitted",
            "_lost_work",
            "_share",
            "_acceptance",
            "_ceiling",
            "_rough",
            "_first_break",
            "_accepted",
        ]
        if "admit" in vars(cls):
            stale += ["crossing", "loss", "acceptance"]
        for name in stale:
            owner = next(base for base in cls.__mro__ if name in vars(base))
            if owner.__module__.startswith("levelcross."):
                setattr(cls, name, vars(Policy)[name])

    def _missing(self, method: str, remedy: str) -> UnsupportedError:
        return UnsupportedError(f"policy {type(self).__name__} does not define {method}; add it, or use {remedy}")

    # What follows is the solver's side. The built-in policies replace it with exact, faster forms.

    def _ceiling(self, work: Law) -> float:
        """A level that no admitted job can take the workload above."""
        return float(self.ceiling)

    def _rough(self, work: Law) -> tuple[Array, Array]:
        """Levels at which the kernel jumps, and the size of each jump; `inf` forces an edge of the mesh there."""
        points = np.unique(np.asarray([*self.breaks, self.ceiling], dtype=float))
        return points, np.full(len(points), math.inf)

    def _first_break(self, work: Law) -> float:
        """The lowest level at which the rule changes."""
        return float(self._rough(work)[0].min(initial=math.inf))

    def _kernel(self, work: Law, end: float) -> Kernel:
        """The kernel for levels up to `end`, with new tables."""
        if (coordinate := self.coordinate) is not None and type(self).crossing is Policy.crossing:
            return Kernel(None, extra=lambda start, jumps: WarpedKernel(coordinate, work, start, jumps))

        def crossing(x: Array, y: Array) -> Array:
            return self._checked("crossing", x, y, work)

        return Kernel(None, extra=lambda start, jumps: StatedKernel(crossing, work, self.breaks, start, jumps))

    def _share(self, y: Array, work: Law) -> Array:
        """Roughly, and not less than, the share of offered work that is admitted at each level."""
        y = np.minimum(y, 1e9 * work.scale)  # further out, y + work rounds to y
        sizes = work.scale * 2.0 ** np.arange(-16, 16, 1 / 16)
        offered = float(work.sf(sizes) @ sizes)
        admitted = self._checked("crossing", y[:, None] + sizes, y[:, None] + 0 * sizes, work) @ sizes
        return admitted / offered if offered else admitted

    def _acceptance(self, work: Law, end: float) -> tuple[float | Table, ...]:
        """`acceptance` as a factor for a series."""
        return (self._tabulate("acceptance", work, end),)

    def _lost(self, found: Measure, work: Law, kernel: Kernel) -> Scaled:
        """How many of the arrivals that find these levels are not admitted in full."""
        table = self._tabulate("loss", work, found.defined_to)
        return found.kept(lambda y: self._checked("loss", y, work), table).total()

    def _admitted(self, found: Measure, work: Law, lost: Scaled) -> Scaled:
        """How many of them are admitted at least in part."""
        return self._accepted(found, work).total()

    def _accepted(self, found: Measure, work: Law) -> Measure:
        """The levels found by the jobs that are admitted at least in part."""
        return found.kept(lambda y: self._checked("acceptance", y, work), *self._acceptance(work, found.defined_to))

    def _lost_work(self, found: Measure, work: Law, lost: Scaled) -> Scaled:
        """The work that they lose, in mean jobs. Only a built-in policy has this without a subtraction."""
        raise NotImplementedError

    def _checked(self, method: str, *arguments: Any) -> Array:
        levels = arguments[-2]
        with np.errstate(all="ignore"):
            values = np.broadcast_to(np.asarray(getattr(self, method)(*arguments), dtype=float), levels.shape)
        bad = ~((values > -1e-12) & (values < 1 + 1e-12))
        if bad.any():
            name = f"{type(self).__name__}.{method}"
            raise ModelError(f"{name} is {values[bad][0]:g} at level {levels[bad][0]:g}; it must be a probability")
        return np.maximum(values, 0.0)

    def _tabulate(self, method: str, work: Law, end: float, absolute: float = 0.0, shape: int = 0) -> Table:
        points = np.unique(self._rough(work)[0])
        breaks = points[points < math.inf].tolist() if len(points) <= 1000 else []
        return rate_table(
            lambda y: self._checked(method, y, work),
            work.scale,
            breaks,
            end=end or math.inf,
            absolute=absolute,
            shape=shape,
        )
