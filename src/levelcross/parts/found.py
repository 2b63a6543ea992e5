"""What a policy may ask of a solution: totals over the levels that arrivals find."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol, Self

from numpy.typing import NDArray

from levelcross._core.quadrature import Table
from levelcross._core.scaled import Scaled
from levelcross._types import Array, Function


class Found(Protocol):
    """A finite measure on the levels, in any unit: how many arrivals find each.

    Attributes:
        start: The lowest level.
        end: The highest, which may be infinite.
        defined_to: How far the model's functions may be called.
    """

    start: float
    end: float
    defined_to: float

    @property
    def front(self) -> float:
        """How far the measure is known so far."""

    @property
    def scale(self) -> float:
        """A typical length."""

    def total(self) -> Scaled:
        """The whole mass."""

    def total_above(self, level: float) -> Scaled:
        """The mass strictly above a level."""

    def kept(self, chance: Function, *factors: float | Table) -> Self:
        """The part that is kept with a chance that depends on the level, given as a function and as factors."""

    def falling(self) -> Self:
        """Declares that the chance which made this measure never rises with the level."""

    def convolution(self, table: Table, level: float) -> Scaled:
        """The integral of table(level - y) over the levels y up to that one."""

    def convolution_so_far(self, table: Table, level: float) -> Scaled:
        """The same, up to the front."""

    def projection(self, table: Table, lo: Array, hi: Array) -> tuple[Array, NDArray[Any]]:
        """The Legendre terms of `convolution_so_far` on intervals, and their binary exponents."""

    def settled(self, compute: Callable[[], Scaled]) -> Scaled:
        """A total over this measure, computed again further out until it no longer depends on the front."""
