"""Checks of plain arguments, with messages that name the argument."""

from __future__ import annotations

import math
import numbers
from datetime import timedelta
from typing import Any

import numpy as np

from levelcross._types import Array
from levelcross.errors import ModelError
from levelcross.parts.frozen import describe

#: Chances that were typed or computed may miss their sum by this much.
SUM_TOLERANCE = 1e-9
_SECOND = np.timedelta64(1, "s")


def is_number(value: Any) -> bool:
    """Whether this is one real number, of any of Python's or NumPy's types except bool."""
    if type(value) is float or type(value) is int:
        return True
    if isinstance(value, np.ndarray):
        return value.ndim == 0 and value.dtype.kind in "fiu"
    return isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64)


def is_duration(value: Any) -> bool:
    """Whether this is a length of time with a unit of its own. Such values count in seconds."""
    return isinstance(value, timedelta | np.timedelta64)


def is_masked(values: Any) -> bool:
    """Whether this is a masked array in which some entry is masked."""
    return isinstance(values, np.ndarray) and hasattr(values, "mask") and bool(np.any(values.mask))


def _seconds(duration: timedelta | np.timedelta64) -> float:
    return duration.total_seconds() if isinstance(duration, timedelta) else float(duration / _SECOND)


def _floats(values: Any) -> Array:
    """Raises TypeError or ValueError for what NumPy would otherwise cast to ticks or to real parts."""
    given = np.asarray(values)
    if given.dtype.kind == "m":
        return np.asarray(given / _SECOND)
    if given.dtype.kind in "Mc":
        raise TypeError
    if given.dtype.kind == "O" and any(map(is_duration, given.flat)):
        return np.array([_seconds(value) if is_duration(value) else None for value in given.flat], float).reshape(
            given.shape
        )
    return np.array(given, dtype=float)


def number(value: Any, name: str, *, positive: bool = False, infinite: bool = False) -> float:
    """A number that is at least zero."""
    if type(value) is float or type(value) is int or is_number(value):
        result = float(value)
    else:
        result = _seconds(value) if is_duration(value) else math.nan
    if (result > 0 if positive else result >= 0) and (infinite or result < math.inf):
        return result
    wanted = f"a{'' if infinite else ' finite'} number {'above' if positive else 'of at least'} 0"
    raise ModelError(f"{name} is {describe(value)}; give {wanted}")


def array(values: Any, name: str, ndim: int = 1, *, signed: bool = False, infinite: bool = False) -> Array:
    """A read-only copy as floats."""
    if is_masked(values):
        raise ModelError(f"{name} has masked entries; fill them in, or leave them out")
    try:
        result = _floats(values)
    except (TypeError, ValueError):
        raise ModelError(f"{name} is {describe(values)}; give real numbers") from None
    if result.ndim != ndim or result.size == 0:
        raise ModelError(f"{name} has shape {result.shape}; give a non-empty {'list' if ndim == 1 else 'matrix'}")
    bad = np.isnan(result) if infinite else ~np.isfinite(result)
    if not signed:
        bad |= result < 0
    if bad.any():
        where = ", ".join(map(str, np.argwhere(bad)[0]))
        wanted = f"{'' if infinite else 'finite '}numbers{'' if signed else ' of at least 0'}"
        raise ModelError(f"{name}[{where}] is {result[bad][0]}; give {wanted}")
    result.flags.writeable = False
    return result


def weights(values: Any, count: int) -> Array:
    """Weights for `count` things, not yet normalised."""
    result = array(values, "weights")
    if len(result) != count:
        raise ModelError(f"weights has {len(result)} entries for {count} values; give one for each")
    if not result.any():
        raise ModelError("weights are all 0; make at least one positive")
    return result


def whole(value: Any, name: str, least: int = 1) -> int:
    """A whole number, which may be written as a float."""
    if is_number(value) and least <= value < math.inf and value == int(value):
        return int(value)
    raise ModelError(f"{name} is {describe(value)}; give a whole number of at least {least}")
