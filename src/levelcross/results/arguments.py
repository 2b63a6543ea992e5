"""Arguments that hold arrays of levels or functions of them, and a carrier for pickling."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levelcross._types import Array, Function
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


def transform_points(q: ArrayLike) -> tuple[Array, bool]:
    """The arguments of a Laplace transform as complex numbers, and whether they were given as real ones."""
    try:
        given = np.asarray(q)
        if q is None or given.dtype.kind not in "fiucO":
            raise TypeError
        points = given.astype(complex)
    except (TypeError, ValueError):
        raise ModelError(f"q is {describe(q)}; give a real or complex number, or an array of them") from None
    is_real = given.dtype.kind != "c"
    if (bad := (points.real < 0) | np.isinf(points.imag)).any():
        shown = points[bad][0].real if is_real else points[bad][0]
        raise ModelError(f"q is {shown:g}; give a real part of at least 0, and a finite imaginary part")
    return points, is_real


def as_column(function: Callable[[Any], ArrayLike]) -> Function:
    """A user's real function of arrays or of single numbers, as one that takes a vector to a column."""
    if not callable(function):
        raise ModelError(f"function is {describe(function)}; give a function of the value, such as np.sqrt")

    def at_one(point: float) -> ArrayLike:
        try:
            return function(np.float64(point))
        except OverflowError:  # as math.exp raises where np.exp gives inf
            return math.inf

    def column(x: Array) -> Array:
        try:
            values = np.asarray(function(x.copy()))
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.shape != x.shape:
            values = np.array([at_one(point) for point in x.tolist()])
        if values.shape != x.shape or values.dtype.kind not in "fiub":
            raise ModelError("function does not give one real number for each value; for a transform, use laplace()")
        return values.astype(float)[:, None]

    return column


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
