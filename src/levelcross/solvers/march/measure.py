"""Finite measures on the levels, made from crossings: of time, of arrivals, of arrivals that are admitted."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Self, cast

import numpy as np
from numpy.typing import NDArray

from levelcross._core.quadrature import Table
from levelcross._core.scaled import Scaled
from levelcross._core.series import Series
from levelcross._types import Array
from levelcross.errors import UnstableError
from levelcross.numerics.legendre import upcrossings
from levelcross.numerics.tails import FARTHEST, remainder
from levelcross.solvers.march.crossings import CLOSURE_SHARE, Crossings

#: The relative error of an exact total, which comes from the laws' moments.
_EXACT_TOTAL_ERROR = 1e-14


class Measure:
    """An atom at the start of some crossings, and a density: those crossings times some factors.

    Args:
        profile: The crossings.
        atom: The mass at their start.
        factors: Numbers and tables.
        parent: A measure whose density the factors multiply, in place of the crossings.
        density: Or a series that they multiply, which grows with the crossings.
    """

    #: Where the start is a floor above zero: how much of the atom is at zero itself.
    empty = 0.0

    def __init__(
        self,
        profile: Crossings,
        atom: float,
        factors: tuple[float | Table, ...] = (),
        parent: Measure | None = None,
        *,
        density: Series | None = None,
    ) -> None:
        self.profile = profile
        self.parent = parent
        self.atom = atom
        self.start = profile.start
        self.end = profile.end
        self.defined_to = profile.defined_to
        #: A larger density, if this one may be zero near the front and positive further out.
        self._envelope: Series | None = None
        #: The density over the crossings, if that is the same at every level.
        self._constant: float | None = 1.0
        #: Whether the density's tail is as heavy as that of the crossings.
        self._keeps_tail = True
        if parent is not None:
            density = self._envelope = parent.density
            self._constant = parent._constant
            self._keeps_tail = parent._keeps_tail
        elif density is None:
            density = profile.crossings
        else:
            self._constant = None
            self._keeps_tail = profile.regular
        self.density: Series = density.times(*factors)
        for factor in factors:
            if isinstance(factor, Table):
                self._constant = None
                self._keeps_tail = False
            elif self._constant is not None or factor == 0:
                self._constant = factor * (self._constant or 0.0)
        self._total: Scaled | None = None

    @property
    def front(self) -> float:
        """How far the density is known."""
        return self.profile.front

    @property
    def scale(self) -> float:
        """A typical length."""
        return self.profile.scale

    def times(self, at_start: float, *chances: float | Table) -> Measure:
        """The part of this measure that is kept with a chance that depends on the level."""
        return Measure(self.profile, self.atom * at_start, chances, self) if chances or at_start != 1 else self

    def kept(self, chance: Callable[[Array], Array], *chances: float | Table) -> Self:
        """`times`, given the chance as a function too: a policy may treat an empty system unlike any other."""
        at_start = float(chance(np.array([self.start]))[0])
        if not self.empty:
            return cast(Self, self.times(at_start, *chances))
        empty = self.empty * float(chance(np.zeros(1))[0])
        part = Measure(self.profile, empty + (self.atom - self.empty) * at_start, chances, self)
        part.empty = empty
        return cast(Self, part)

    def falling(self) -> Self:
        """Declares that the chance which made this measure never rises with the level, so its tail has no surprises."""
        self._envelope = None
        return self

    def moment(self, order: int) -> Scaled | None:
        """The integral of x**order; None if it is infinite."""
        if self._constant == 0:
            part: Scaled | None = Scaled()
        elif self._keeps_tail and self.profile.lacks_moment(order):
            part = None
        elif self._constant is not None and self.profile.exact is not None:
            part = self.profile.exact(order)
            part = None if part is None else part * self._constant
        else:
            part = self.profile.integral(self.density, 0.0, order, envelope=self._envelope)
        return None if part is None else part + self.atom * self.start**order

    def total(self) -> Scaled:
        """The whole mass."""
        if self._total is None:
            self._total = _finite(self.moment(0))
        return self._total

    def total_above(self, level: float, cell_budget: float = 0) -> Scaled:
        """The mass strictly above a level."""
        if level >= self.end or self._constant == 0:
            return Scaled()
        above = _finite(self.profile.integral(self.density, level, envelope=self._envelope, cell_budget=cell_budget))
        return above + (self.atom - self.empty) if self.start > level else above

    def beyond(self) -> Scaled:
        """The mass beyond the front: extrapolated, or for a very heavy tail taken from an exact total."""
        rest = self.profile.beyond(self.density)
        if rest and self._constant is not None and self.profile.exact is not None:
            difference = self.total() - self.atom - self.density.integral()
            if float(difference) > 0:
                difference = difference.widened(_EXACT_TOTAL_ERROR * float(self.total() / difference))
                if difference.error * float(difference / rest) < rest.error:
                    return difference
        return rest

    def convolution(self, table: Table, level: float) -> Scaled:
        """The integral of table(level - y) over the levels y up to that one."""
        self.profile.reach(level)
        return self.convolution_so_far(table, level)

    def convolution_so_far(self, table: Table, level: float) -> Scaled:
        """The same, up to the front."""
        total = self.density.convolution_at(table, level)
        if level < self.start:
            return total + table.at(level) * self.empty if self.empty else total
        return total + table.at(level - self.start) * self.atom if self.atom else total

    def projection(self, table: Table, lo: Array, hi: Array) -> tuple[Array, NDArray[Any]]:
        """The terms of `convolution_so_far` on intervals, as `Series.project` gives them."""
        return upcrossings(self.density, table, lo, hi, self.atom, self.start)

    def settled(self, compute: Callable[[], Scaled]) -> Scaled:
        """Marches on until a total over this measure, of something at most one, no longer depends on the front."""
        profile = self.profile
        self.total()
        while True:
            value = compute()
            if profile.is_complete or profile.has_faded() or self.front >= FARTHEST * profile.scale:
                return value
            before = self.front
            while self.front < FARTHEST * profile.scale:
                rest = remainder(self.density.integral, self.front)[0] if self.front > self.start else None
                if rest is not None and rest.log <= value.log + math.log(profile.rtol * CLOSURE_SHARE):
                    break
                if profile.extend(self.front) is None or (not value and self.front > 2 * before):
                    break
            if self.front == before:
                return value


def _finite(total: Scaled | None) -> Scaled:
    if total is None:
        raise UnstableError(
            "there is no steady state: the mean time that the workload spends at high levels is infinite; "
            "raise the speed there, or cut the work with PartialRejection or CompleteRejection"
        )
    return total
