"""An insurer's reserve."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from levelcross._types import LawLike, RateLike
from levelcross.analysis.ruin.ultimate import Ruin
from levelcross.parts import checks
from levelcross.parts.frozen import Frozen
from levelcross.parts.laws.builtin import as_law
from levelcross.parts.rates import as_rate

if TYPE_CHECKING:
    from levelcross.models.dual import Dual


class RiskProcess(Frozen):
    """A reserve that grows with premiums and drops with claims, which come as a Poisson process.

    Args:
        premium: Income per unit time, which may depend on the reserve, as it does with interest or dividends.
        claim_rate: Claims per unit time.
        claims: The law of a claim's size.
    """

    _fields = ("premium", "claim_rate", "claims")
    premium: RateLike
    claim_rate: float
    claims: LawLike
    _ruin: Ruin

    def __init__(self, premium: RateLike, claim_rate: float, claims: LawLike) -> None:
        ruin = Ruin(as_rate(premium, "premium"), checks.number(claim_rate, "claim_rate"), as_law(claims, "claims"))
        self.__dict__.update(premium=premium, claim_rate=claim_rate, claims=claims, _ruin=ruin)

    def ruin_probability(self, capital: ArrayLike) -> Any:
        """The chance that the reserve, from this capital, ever goes below 0. It is 1 without net profit."""
        return self._ruin.probability(capital)

    def required_capital(self, probability: ArrayLike) -> Any:
        """The smallest capital from which the chance of ruin is at most this.

        Raises:
            UnstableError: If there is no net profit, so that no capital is enough.
        """
        return self._ruin.capital(probability)

    def dual(self) -> Dual:
        """The dam that drains at the premium rate. Its content exceeds u as often as ruin comes from capital u."""
        from levelcross.models.dual import dual_of_risk

        return dual_of_risk(self)
