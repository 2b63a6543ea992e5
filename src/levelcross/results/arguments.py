"""Arguments that hold arrays of levels, and a carrier for pickling."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from levelcross._types import Array
from levelcross.errors import ModelError
from levelcross.parts.frozen import Frozen, describe
from levelcross.parts.system import System


def levels(values: ArrayLike, name: str, *, least: float = -math.inf, missing: bool = False) -> Array:
    """Any number of levels, in any shape. Only with `missing` may they be NaN."""
    try:
        if values is None or np.asarray(values).dtype.kind not in "fiuO":
            raise TypeError
        result = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{name} is {describe(values)}; give a real number, or an array of them") from None
    if not missing and not (result >= least).all():
        wanted = "a number" if least == -math.inf else f"a number of at least {least:g}"
        raise ModelError(f"{name} is {result[~(result >= least)].flat[0]:g}; give {wanted}")
    return result


def broadcast(**arguments: Array) -> tuple[Array, ...]:
    """Arguments brought to one shape."""
    try:
        return np.broadcast_arrays(*arguments.values())
    except ValueError:
        shapes = " and ".join(f"{name} has shape {value.shape}" for name, value in arguments.items())
        raise ModelError(f"{shapes}; give shapes that broadcast") from None


class Carried(Frozen):
    """A system that can be pickled even if its rates are lambdas."""

    _fields = ("system",)
    system: System

    def __init__(self, system: System) -> None:
        self.__dict__.update(system=system)
