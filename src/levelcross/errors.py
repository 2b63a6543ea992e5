"""The errors and the warning that levelcross raises."""

from __future__ import annotations

import math
from typing import Any


class LevelcrossError(Exception):
    """Base of every error that levelcross raises."""


class ModelError(LevelcrossError, ValueError):
    """An argument does not describe a valid model or question."""


class UnstableError(LevelcrossError):
    """The model has no steady state."""


class UnsupportedError(LevelcrossError):
    """No method gives this measure for this model. The message names what does work."""


class TraceError(LevelcrossError):
    """A trace cannot be read or used as it is."""


class AccuracyError(LevelcrossError):
    """The accuracy asked for was not reached.

    Attributes:
        result: The best result found, or `None` if there is none.
        error: Its estimated relative error.
    """

    def __init__(self, message: str, result: Any = None, error: float = math.inf) -> None:
        super().__init__(message)
        self.result = result
        self.error = error


class AccuracyWarning(LevelcrossError, UserWarning):
    """A result has at least three correct digits, but fewer than the default tolerance asks for."""
