"""All that a solver may ask of a policy, with answers that hold for any policy."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from levelcross._core.quadrature import Table
from levelcross._core.scaled import Scaled
from levelcross._lazy import cached_property
from levelcross._types import Array, Function
from levelcross.errors import ModelError
from levelcross.parts.admission.probing import LostWork, find_breaks
from levelcross.parts.found import Found
from levelcross.parts.kernels.stated import StatedKernel
from levelcross.parts.kernels.warped import WarpedKernel
from levelcross.parts.laws.base import Law
from levelcross.parts.policy import Policy, Rule
from levelcross.parts.rates import Rate, rate_table

F = TypeVar("F", bound=Found)
#: Numbers and tables whose product is a function of the level.
Factors = tuple[float | Table, ...]

#: A chance that a user computed may stray this far from [0, 1] by rounding.
_STRAY = 1e-12
#: In typical jobs. Above this level, adding a job changes too few digits of a float to tell what is admitted.
_HIGHEST_PROBE = 1e9
#: In typical jobs: the sizes over which the admitted work is summed, 16 to the octave.
_PROBE_SIZES = 2.0 ** np.arange(-16, 16, 1 / 16)
#: A table is told of no more breakpoints than this. With more, it is quicker to let it find those that matter.
_MOST_BREAKS = 1000
#: In mean jobs: the work that a lost job loses is tabulated to this, which is above the noise of its quadrature.
_LOST_WORK_RESOLUTION = 1e-11


class Kernel(NamedTuple):
    """The chance that a job which finds y leaves more than x, in the form that the solvers take:

        gain(x) * (table(x - y) - table(mirror - y)) * weight(y) + extra(x, y)

    Attributes:
        joins: The weight at exactly one level, where a table might be on the wrong side of a jump.
        extra: Given the start and each source's jump, it returns the solver's `extra` callback.
    """

    table: Table | None
    gain: Factors = ()
    weight: Factors = ()
    mirror: float = math.nan
    joins: Callable[[float], float] | None = None
    extra: Callable[..., Any] | None = None


class Admission:
    """How a policy treats jobs with one law of work.

    This class works from the values of the policy's `crossing`, `loss` and `acceptance`, so it serves any policy that a
    user writes. Each built-in policy has a subclass with exact, faster forms. A solver that needs to know more than the
    methods tell reads the attributes, and never asks which class it holds.

    Attributes:
        is_built_in: Whether the attributes below describe the whole rule. If not, nothing is known of its form.
        limit: The law of the limit, if there is one.
        join: The chance of joining at each level, if jobs balk.
        is_by_level: Whether a job is let in whole or not at all, by the level that it finds and not by its work.
        cuts_jobs: Whether a job that does not fit under the limit is let in up to it.
        refuses_misfits: Whether such a job is turned away whole.
    """

    is_built_in = is_by_level = cuts_jobs = refuses_misfits = False

    def __init__(self, policy: Policy, work: Law, rule: Rule | None) -> None:
        self.policy, self.work = policy, work
        self.limit: Law | None = None if rule is None else rule.limit
        self.join: Rate | None = None if rule is None else rule.join

    # Chances at given levels.

    def crossing(self, x: Array, y: Array) -> Array:
        """The chance that a job which finds y leaves more than x."""
        return self._checked("crossing", x, y)

    def loss(self, y: Array) -> Array:
        """The chance that a job which finds y is not admitted in full."""
        return self._checked("loss", y)

    def acceptance(self, y: Array) -> Array:
        """The chance that a job which finds y is admitted at least in part."""
        return self._checked("acceptance", y)

    def admitted_share(self, y: Array) -> Array:
        """About the share of offered work that is admitted at each level, and not less. It decides stability."""
        levels = np.minimum(y, _HIGHEST_PROBE * self.work.scale)[:, None]
        sizes = self.work.scale * _PROBE_SIZES
        offered = float(self.work.sf(sizes) @ sizes)
        admitted = self.crossing(levels + sizes, levels + 0 * sizes) @ sizes
        return admitted / offered if offered else admitted

    # The shape of the rule.

    def ceiling(self) -> float:
        """A level that no admitted job can take the workload above."""
        return float(self.policy.ceiling)

    def breakpoints(self) -> tuple[Array, Array]:
        """Levels at which the kernel jumps, and the size of each jump; `inf` forces an edge of the mesh there."""
        points = np.unique(np.asarray([*self._breaks, self.policy.ceiling], dtype=float))
        return points, np.full(len(points), math.inf)

    def first_break(self) -> float:
        """The lowest level at which the rule changes."""
        return float(self.breakpoints()[0].min(initial=math.inf))

    def with_limit(self, limit: float) -> Policy:
        """The same policy under another fixed limit, if it has a `limit`."""
        raise NotImplementedError

    def kernel(self, end: float) -> Kernel:
        """The kernel for levels up to `end`, with new tables."""
        policy, work = self.policy, self.work
        coordinate = policy.coordinate
        if coordinate is not None and type(policy).crossing is Policy.crossing:
            return Kernel(None, extra=lambda start, jumps: WarpedKernel(coordinate, work, start, jumps))
        return Kernel(None, extra=lambda start, jumps: StatedKernel(self.crossing, work, self._breaks, start, jumps))

    def acceptance_factors(self, end: float) -> Factors:
        """`acceptance` up to `end`, as factors for a series."""
        return (self._tabulate(self.acceptance, end),)

    # Totals over the levels that arrivals find.

    def lost(self, found: Found, kernel: Kernel) -> Scaled:
        """How many of the arrivals are not admitted in full."""
        return found.kept(self.loss, self._loss_table(found)).total()

    def admitted(self, found: Found, lost: Scaled) -> Scaled:
        """How many of them are admitted at least in part."""
        return self.accepted(found).total()

    def accepted(self, found: F) -> F:
        """The levels found by the jobs that are admitted at least in part."""
        return found.kept(self.acceptance, *self.acceptance_factors(found.defined_to))

    def lost_work(self, found: Found, lost: Scaled) -> Scaled:
        """The work that they lose, in mean jobs."""
        each = LostWork(self.crossing, self.loss, self.work, self.breakpoints()[0].tolist())
        tables = self._loss_table(found), self._tabulate(each, found.defined_to, _LOST_WORK_RESOLUTION)
        total = found.kept(lambda y: self.loss(y) * each(y), *tables).total()
        return total.widened(each.error + _LOST_WORK_RESOLUTION * float(lost / total)) if total else total

    def _loss_table(self, found: Found) -> Table:
        return self._tabulate(self.loss, found.defined_to).resolving(found.scale)

    @cached_property
    def _breaks(self) -> tuple[float, ...]:
        """The policy's own, or if it states none those that a search finds."""
        policy = self.policy
        if len(policy.breaks) or policy.coordinate is not None or type(policy).crossing is Policy.crossing:
            return tuple(policy.breaks)
        return find_breaks(self.crossing, self.work, policy.ceiling)

    def _checked(self, method: str, *arguments: Array) -> Array:
        levels = arguments[-1]
        with np.errstate(all="ignore"):
            values = getattr(self.policy, method)(*arguments, self.work)
            values = np.broadcast_to(np.asarray(values, dtype=float), levels.shape)
        bad = ~((values > -_STRAY) & (values < 1 + _STRAY))
        if bad.any():
            name = f"{type(self.policy).__name__}.{method}"
            raise ModelError(f"{name} is {values[bad][0]:g} at level {levels[bad][0]:g}; it must be a probability")
        return np.maximum(values, 0.0)

    def _tabulate(self, chance: Function, end: float, absolute: float = 0.0, shape: int = 0) -> Table:
        points = np.unique(self.breakpoints()[0])
        breaks = points[points < math.inf].tolist() if len(points) <= _MOST_BREAKS else []
        return rate_table(chance, self.work.scale, breaks, end=end or math.inf, absolute=absolute, shape=shape)
