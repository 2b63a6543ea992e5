"""What a fit says about a trace."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from levelcross import _pickling
from levelcross.errors import LevelcrossError


class FitWarning(LevelcrossError, UserWarning):
    """The trace contradicts the model that was asked for, or holds something that the fitted model misses.

    Examples:
        >>> issubclass(lc.FitWarning, UserWarning)
        True
    """


@dataclass(frozen=True)
class Diagnosis:
    """What the arrivals and the work of a trace are like. It prints as one sentence.

    Attributes:
        model: The simplest model of the arrivals that the data support: "poisson", "renewal" or "markov".
        reason: Why, in plain words.
        poisson: Whether the arrivals look like a Poisson process.
        scv: The squared coefficient of variation of the gaps, which is 1 for Poisson arrivals.
        correlation: Between each gap and the next.
        tied_fraction: The share of gaps that are zero.
        work_model: "markov" if the work is fitted as `MarkovWork`, or else "independent".
        misses: What the trace holds and this model is known to miss, a sentence for each.

    Examples:
        >>> diagnosis = lc.Trace(np.arange(200), 1).diagnose()
        >>> print(diagnosis)
        renewal arrivals, because the gaps are constant
    """

    model: str
    reason: str
    poisson: bool
    scv: float
    correlation: float
    tied_fraction: float
    work_model: str = "independent"
    misses: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON.

        Examples:
            >>> lc.Trace(np.arange(200), 1).diagnose().to_dict()["scv"]
            0.0
        """
        return asdict(self) | {"misses": list(self.misses)}

    def __str__(self) -> str:
        return f"{title(self.model)} arrivals, because {self.reason}"

    def __reduce__(self) -> _pickling.Recipe:
        return _pickling.built("Diagnosis", asdict(self))


def title(model: str) -> str:
    """A model of arrivals as it is written in a sentence."""
    return model if model == "renewal" else model.capitalize()
