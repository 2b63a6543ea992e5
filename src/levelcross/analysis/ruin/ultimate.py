"""Ruin with a premium that depends on the reserve, as the tail of the dual dam (Harrison and Resnick, 1978)."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levelcross.analysis.steady import steady_state
from levelcross.errors import ModelError, UnstableError
from levelcross.parts.laws.base import Law
from levelcross.parts.policies import AcceptAll
from levelcross.parts.rates import Rate
from levelcross.parts.system import make_system
from levelcross.results.arguments import levels
from levelcross.results.distribution import Certain, Distribution

_FAR = np.geomspace(1e12, 1e15, 7)


class Ruin:
    """The chance of ruin as a function of the capital. The dam is solved when first needed."""

    def __init__(self, premium: Rate, claim_rate: float, claims: Law) -> None:
        self._is_safe = not claim_rate or claims.constant == 0
        self._system = (
            None if _stops(premium, claims.scale) else make_system(claim_rate, claims, AcceptAll(), premium, None)
        )

    @cached_property
    def _content(self) -> Distribution | None:
        """The dam's steady content; None if ruin is certain."""
        if self._is_safe:
            return Certain(0.0, "content")
        try:
            return self._system and steady_state.solve(self._system).workload
        except UnstableError:
            return None

    def probability(self, capital: ArrayLike) -> Any:
        """The chance of ruin from each capital."""
        capitals = levels(capital, "capital")
        return np.ones(capitals.shape)[()] if self._content is None else self._content.sf(capitals)

    def capital(self, probability: ArrayLike) -> Any:
        """The smallest capital for each chance of ruin."""
        targets = levels(probability, "probability")
        if (bad := (targets <= 0) | (targets > 1)).any():
            raise ModelError(f"probability is {targets[bad].flat[0]:g}; give a chance above 0 and at most 1")
        if self._content is not None:
            return self._content.isf(targets)
        if (targets < 1).any():
            raise UnstableError(
                "ruin is certain from any capital, since the premium at high reserves does not exceed claim_rate times "
                "the mean claim; raise the premium"
            )
        return np.zeros(targets.shape)[()]


def _stops(premium: Rate, scale: float) -> bool:
    """Whether there is no income from some level on, as under a dividend barrier. The reserve is then bounded."""
    premium(scale * np.arange(33.0))
    try:
        return not premium.unchecked(_FAR * max(scale, *premium.breaks, 0.0)).any()
    except Exception:  # it may overflow so far out; a fault at a level that matters comes through later
        return False
