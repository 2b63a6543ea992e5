"""Rates that depend on the level."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levelcross._core.quadrature import Table, extremes
from levelcross._types import Array, Function, RateLike
from levelcross.errors import LevelcrossError, ModelError
from levelcross.numerics.floats import TINY
from levelcross.parts import checks
from levelcross.parts.frozen import Frozen, describe

#: A rate below this may come from numbers that had lost digits to underflow.
_FLUSHED = 1e-290


class Piecewise(Frozen):
    """A rate that changes its formula at given levels. It is left-continuous.

    Args:
        breaks: Increasing levels.
        pieces: One more than the breaks, each a number or a function of the level. `pieces[i]` holds up to and
            including `breaks[i]`, and is never called elsewhere.

    Examples:
        >>> speed = lc.Piecewise([10], [1.0, lambda level: level / 5])  # a spillway opens above 10
        >>> speed([4, 10, 15])
        array([1., 1., 3.])
    """

    _fields = ("breaks", "pieces")
    breaks: Array
    pieces: tuple[RateLike, ...]
    _rates: tuple[Rate, ...]

    def __init__(self, breaks: ArrayLike, pieces: Sequence[RateLike]) -> None:
        breaks = checks.array(breaks, "breaks") if np.size(breaks) else np.empty(0)
        if (np.diff(breaks) <= 0).any():
            raise ModelError(f"breaks is {describe(breaks)}; give levels in increasing order")
        if not np.iterable(pieces) or len(pieces := tuple(pieces)) != len(breaks) + 1:
            raise ModelError(f"pieces is {describe(pieces)}; give {len(breaks) + 1}, one more than the breaks")
        rates = tuple(as_rate(piece, f"pieces[{i}]") for i, piece in enumerate(pieces))
        self.__dict__.update(breaks=breaks, pieces=pieces, _rates=rates)

    def __call__(self, level: ArrayLike) -> Array:
        x = np.asarray(level, dtype=float)
        which = np.searchsorted(self.breaks, x)
        values = np.array(np.array([rate.constant or 0.0 for rate in self._rates])[which])
        for index, rate in enumerate(self._rates):
            if rate.constant is None and (mine := which == index).any():
                values[mine] = rate.unchecked(x[mine])
        return values[()]


class Rate:
    """A rate argument, whatever its form, as a checked, vectorised function.

    Attributes:
        given: The argument: a number, a function or `Piecewise`.
        constant: Its value, if it was given as a number.
        breaks: The levels at which it is known to jump.
    """

    constant: float | None = None
    breaks: tuple[float, ...] = ()

    def __init__(self, given: RateLike, name: str, most: float = math.inf) -> None:
        self.given = given
        self.name = name
        self.most = most
        if type(given) is float and 0 <= given < most:
            self.constant = given
        elif not callable(given) and checks.is_number(given):
            self.constant = checks.number(given, name)
            if self.constant > most:
                raise ModelError(f"{name} is {given}; give at most {most:g}")
        elif isinstance(given, Piecewise):
            inner = {point for rate in given._rates for point in rate.breaks}
            self.breaks = tuple(sorted({*given.breaks.tolist(), *inner}))
        elif not callable(given) or isinstance(given, type) or hasattr(given, "rvs"):
            raise ModelError(f"{name} is {describe(given)}; give a number, a function of the level or Piecewise")

    def __call__(self, level: ArrayLike) -> Array:
        x = np.asarray(level, dtype=float)
        values = self.unchecked(x)
        lowest, highest = extremes(values)
        if not (lowest >= 0 and highest <= min(self.most, 1 / TINY)):
            where = np.flatnonzero(~((values >= 0) & (values <= min(self.most, 1 / TINY))))[0]
            wanted = "finite and at least 0" if self.most == math.inf else f"from 0 to {self.most:g}"
            raise ModelError(f"{self.name} is {values.flat[where]:g} at level {x.flat[where]:g}; it must be {wanted}")
        return values

    def unchecked(self, x: Array) -> Array:
        """The values, whatever they are."""
        if self.constant is not None:
            return np.full(x.shape, self.constant)
        return vectorised(self.given, x.ravel(), self.name).reshape(x.shape)  # type: ignore[arg-type]

    def at(self, level: float) -> float:
        """The value at one level."""
        return self.constant if self.constant is not None else float(self(np.array([level]))[0])

    def scaled(self, factor: float) -> Rate:
        """This rate times a number."""
        return Rate(scaled_rate(self.given, factor), self.name, self.most)

    def table(self, scale: float, *, start: float = 0.0, end: float = math.inf, reach: float = 0.0) -> Table:
        """A new table of this rate."""
        return rate_table(self, scale, self.breaks, start=start, end=end, reach=reach)


def scaled_rate(rate: RateLike, factor: float) -> RateLike:
    """A multiple of a rate, in the same form as the rate."""
    if isinstance(rate, Piecewise):
        return Piecewise(rate.breaks, [scaled_rate(piece, factor) for piece in rate.pieces])
    if not callable(rate):
        return factor * float(rate)

    def scaled(level: Any) -> Any:
        return factor * rate(level)

    return scaled


def rate_table(
    function: Function,
    scale: float,
    breaks: Sequence[float],
    *,
    start: float = 0.0,
    end: float = math.inf,
    reach: float = 0.0,
    absolute: float = 0.0,
    shape: int = 0,
) -> Table:
    """A table of something made from rates. Values near underflow have lost digits, and count as zero."""

    def flushed(x: Array) -> Array:
        values = function(x)
        return values if extremes(values)[0] > _FLUSHED else np.where(values > _FLUSHED, values, 0.0)

    return Table(flushed, scale, start=start, end=end, reach=reach, breaks=breaks, absolute=absolute, shape=shape)


def vectorised(function: Callable[[Any], Any], x: Array, name: str) -> Array:
    """Calls a user's function on a vector: all at once if it can take one, else point by point.

    A fault of the function's own recurs point by point, and comes through from there.
    """
    with np.errstate(all="ignore"):
        try:
            values = np.asarray(function(x.copy()))
        except LevelcrossError:  # from a rate made of other rates, which has taken the vector
            raise
        except Exception:
            values = None
        if values is None or values.shape != x.shape:
            values = np.asarray([function(level) for level in x.tolist()])
    if values.dtype.kind not in "fiub" or values.size != x.size:
        try:
            if values.dtype.kind == "O" and not any(value is None for value in values.flat):
                return values.astype(float).reshape(x.shape)
        except (TypeError, ValueError):
            pass
        raise ModelError(f"{name} gave {values.flat[0]!r} or the like; it must give one real number for each level")
    return values.astype(float, copy=False).reshape(x.shape)


def as_rate(value: RateLike | Rate, name: str, *, most: float = math.inf) -> Rate:
    """Reads a rate argument."""
    return value if isinstance(value, Rate) else Rate(value, name, most=most)
