"""Type aliases shared by all layers."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias, cast, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

#: An array of 64-bit floats. NumPy's stubs lose that type in ordinary arithmetic, so it is not stated.
Array: TypeAlias = NDArray[Any]
#: What a public call gives for a number or an array of them.
Values: TypeAlias = np.float64 | NDArray[np.float64]
Function: TypeAlias = Callable[[Array], Array]
#: A number, a SciPy distribution, `Empirical`, `PhaseType` or `Mixture`. SciPy's classes share no base.
LawLike: TypeAlias = Any
#: A number, a function of the level, or `Piecewise`.
RateLike: TypeAlias = float | Callable[[Any], Any]
Seed: TypeAlias = int | np.random.SeedSequence | np.random.BitGenerator | np.random.Generator | None


class Elementwise(Protocol):
    """A method that gives a number for a number, and an array for an array."""

    @overload
    def __call__(self, x: float) -> float: ...
    @overload
    def __call__(self, x: ArrayLike) -> Array: ...


def elementwise(method: Callable[[Any, Any], Any]) -> Elementwise:
    """Tells type checkers that a method is `Elementwise`. It changes nothing."""
    return cast(Elementwise, method)
