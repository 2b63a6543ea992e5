"""What happens when a result falls short of its tolerance."""

from __future__ import annotations

import math
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

from levelcross.errors import AccuracyError, AccuracyWarning, ModelError
from levelcross.parts import checks
from levelcross.parts.laws.base import Law

T = TypeVar("T")

DEFAULT_RTOL = 1e-9
#: For a law with many atoms.
MANY_ATOMS_RTOL = 1e-6
#: For general renewal or Markov arrivals.
GENERAL_RTOL = 1e-7
#: Short of a default tolerance, a result is given with a warning down to this error, and refused beyond it.
WORST_RTOL = 1e-3

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class Shortfall(NamedTuple):
    """A warning that `quietly` held back, and the relative error that it tells of; 0 if it tells of none."""

    warning: Warning
    error: float


_HELD_BACK: ContextVar[list[Shortfall] | None] = ContextVar("levelcross_warnings", default=None)


@contextmanager
def quietly() -> Iterator[list[Shortfall]]:
    """Collects the package's own warnings in a list, and shows none. Errors are raised as ever.

    It holds for this thread alone, and not for threads that it starts. No warning filter is touched.
    """
    held_back: list[Shortfall] = []
    token = _HELD_BACK.set(held_back)
    try:
        yield held_back
    finally:
        _HELD_BACK.reset(token)


def warn(warning: Warning, error: float = 0.0) -> None:
    """Warns at the caller's first line outside the package, unless `quietly` is in force."""
    held_back = _HELD_BACK.get()
    if held_back is None:
        warnings.warn(warning, stacklevel=callers_level())
    else:
        held_back.append(Shortfall(warning, error))


class Tolerance(NamedTuple):
    """A relative tolerance, and whether the caller asked for it."""

    rtol: float = DEFAULT_RTOL
    given: bool = False

    def judge(self, result: T, error: float, what: str, remedy: str = "use simulate()") -> T:
        """Returns the result if its error allows, with a warning if it falls short of a default.

        Args:
            result: It is also attached to an AccuracyError.
            error: Its relative error. NaN counts as infinite.
            what: The subject of the message.
            remedy: What else the user can do. Loosening rtol is added where one was given and that would help.
        """
        if error <= self.rtol:
            return result
        if not error < 1:
            message = f"{what} could not be computed to even one digit; {remedy}"
            raise AccuracyError(message, result, math.inf if math.isnan(error) else error)
        shortfall = f"{what} has a relative error of about {error:.1e}"
        if self.given:
            raise AccuracyError(f"{shortfall}, where rtol is {self.rtol:g}; loosen rtol, or {remedy}", result, error)
        if error > WORST_RTOL:
            raise AccuracyError(f"{shortfall}, which leaves under three digits; {remedy}", result, error)
        warn(AccuracyWarning(f"{shortfall}, where {self.rtol:.2g} is the aim; if that matters, {remedy}"), error)
        return result


_DEFAULT = Tolerance()


def tolerance(rtol: Any, *laws: Law | None, default: float = DEFAULT_RTOL) -> Tolerance:
    """The caller's tolerance, or the default for a model with these laws."""
    if rtol is not None:
        if checks.number(rtol, "rtol", positive=True) >= 1:
            raise ModelError(f"rtol is {rtol}; give a relative tolerance below 1, such as 1e-6")
        return Tolerance(float(rtol), True)
    for law in laws:
        if law is not None and law.has_many_atoms:
            return Tolerance(max(default, MANY_ATOMS_RTOL))
    return _DEFAULT if default == DEFAULT_RTOL else Tolerance(default)


def callers_level() -> int:
    """The stack level of the first frame outside the package, seen from a function that calls this one."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    return level
