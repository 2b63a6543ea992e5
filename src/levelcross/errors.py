"""The errors and the warning that levelcross raises."""

from __future__ import annotations

import math
from typing import Any, Self

from levelcross._pickling import is_public, stored


class LevelcrossError(Exception):
    """Base of every error that levelcross raises.

    Examples:
        >>> issubclass(lc.UnstableError, lc.LevelcrossError)
        True
    """

    def __reduce__(self) -> str | tuple[Any, ...]:
        if not is_public(type(self)):
            return super().__reduce__()
        return stored(type(self).__name__, {"args": self.args, "attributes": vars(self)})

    @classmethod
    def _from_stored(cls, data: dict[str, Any]) -> Self:
        error = cls(*data["args"])
        vars(error).update(data["attributes"])
        return error


class ModelError(LevelcrossError, ValueError):
    """An argument does not describe a valid model or question.

    Examples:
        >>> lc.Impatience(-1)
        Traceback (most recent call last):
        levelcross.errors.ModelError: limit is -1; give a number of at least 0
    """


class UnstableError(LevelcrossError):
    """The model has no steady state.

    Examples:
        >>> lc.Queue(2, stats.expon()).solve()
        Traceback (most recent call last):
        levelcross.errors.UnstableError: there is no steady state: the load is 2, ...
    """


class UnsupportedError(LevelcrossError):
    """No method gives this measure for this model. The message names what does work.

    Examples:
        >>> lc.Queue(1, stats.expon(), servers=2).busy_period()
        Traceback (most recent call last):
        levelcross.errors.UnsupportedError: busy_period() needs one server, ...
    """


class TraceError(LevelcrossError):
    """A trace cannot be read or used as it is.

    Examples:
        >>> lc.read_trace("missing.csv")
        Traceback (most recent call last):
        levelcross.errors.TraceError: ...missing.csv...
    """


class AccuracyError(LevelcrossError):
    """The accuracy asked for was not reached.

    Attributes:
        result: The best result found, or `None` if there is none.
        error: Its estimated relative error.

    Examples:
        >>> try:
        ...     state = lc.Queue(0.5, stats.expon(), lc.PartialRejection(4)).solve(rtol=1e-30)
        ... except lc.AccuracyError as short:
        ...     state = short.result
        >>> round(state.loss_probability, 4)
        0.0726
    """

    def __init__(self, message: str, result: Any = None, error: float = math.inf) -> None:
        super().__init__(message)
        self.result = result
        self.error = error


class AccuracyWarning(LevelcrossError, UserWarning):
    """A result has at least three correct digits, but fewer than the default tolerance asks for.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=lc.AccuracyWarning):  # all digits, or an error
        ...     state = lc.Queue(0.5, stats.expon()).solve()
    """
