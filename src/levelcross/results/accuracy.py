"""What happens when a result falls short of its tolerance."""

from __future__ import annotations

import os
import sys
import warnings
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


class Tolerance(NamedTuple):
    """A relative tolerance, and whether the caller asked for it."""

    rtol: float = DEFAULT_RTOL
    given: bool = False

    def judge(self, result: T, error: float, what: str, remedy: str = "loosen rtol, or use simulate()") -> T:
        """Returns the result if its error allows, with a warning if it falls short of a default."""
        if error <= self.rtol:
            return result
        message = f"{what} has a relative error of about {error:.1e}, where rtol is {self.rtol:g}; {remedy}"
        if self.given or not error <= WORST_RTOL:
            raise AccuracyError(message, result, error)
        warnings.warn(AccuracyWarning(message), stacklevel=callers_level())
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
