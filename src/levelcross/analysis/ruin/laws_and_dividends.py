"""The choice of a route to the laws at ruin and to the value of dividends."""

from __future__ import annotations

import math

from levelcross._core.scaled import Scaled
from levelcross.analysis.levy.at_ruin import LOG_NEGLIGIBLE, Exposure, SurplusGivenRuin, fit_density
from levelcross.analysis.levy.dividends import Growth
from levelcross.analysis.levy.process import LevyGrowth
from levelcross.analysis.levy.surplus import SurplusBeforeRuin, deficit_law
from levelcross.analysis.ruin.probability import Ruin, levy_process, require_poisson
from levelcross.analysis.ruin.varying_premium import Upcrossings, VaryingGrowth
from levelcross.errors import ModelError, UnsupportedError
from levelcross.parts.insurer import Insurer
from levelcross.results import accuracy
from levelcross.results.distribution import Distribution


def surplus_before_ruin(insurer: Insurer, ruin: Ruin, capital: float, call: str) -> SurplusGivenRuin:
    """Its law, given ruin. `call` names the question in errors."""
    _require_risk(insurer)
    require_poisson(insurer, call)
    if insurer.premium.constant:
        return SurplusBeforeRuin(levy_process(insurer), capital, math.inf).given_ruin()
    if insurer.barrier == math.inf and ruin.is_certain:
        raise UnsupportedError(f"{call} with a varying premium needs net profit or a barrier; use simulate()")
    if capital > insurer.barrier or not insurer.barrier:
        raise UnsupportedError(
            f"{call} needs a capital that the premium can reach, and it ends at {insurer.barrier:g}; use simulate()"
        )
    law = SurplusGivenRuin(Upcrossings(insurer, capital).exposure())
    if not law.total.log > LOG_NEGLIGIBLE:
        raise ModelError("the chance of ruin from this capital underflows; give a lower capital")
    # The chance of ruin has a route of its own, and the whole mass must meet it.
    law.error = max(law.error, 3 * abs(float(law.total / float(ruin.probability(capital, math.inf, 0.0))) - 1))
    return accuracy.tolerance(None, insurer.claims, default=accuracy.GENERAL_RTOL).judge(law, law.error, call)


def deficit_at_ruin(insurer: Insurer, ruin: Ruin, capital: float) -> Distribution:
    """Its law, given ruin."""
    _require_risk(insurer)
    claims = insurer.claims
    if claims.exponential_rate is not None:  # wherever the last claim starts, what is left of it has the same law
        nowhere = fit_density([], 0.0, lambda y: y, 0.0, 0)
        return deficit_law(SurplusGivenRuin(Exposure(claims, nowhere, 0.0, 1e-14, at_top=Scaled(1.0))))
    return deficit_law(surplus_before_ruin(insurer, ruin, capital, "deficit_at_ruin()"))


def growth(insurer: Insurer, discount: float, call: str) -> Growth:
    """The scale function for this discount rate."""
    require_poisson(insurer, call)
    if insurer.premium.constant:
        return LevyGrowth(levy_process(insurer), discount)
    return VaryingGrowth(insurer, discount)


def _require_risk(insurer: Insurer) -> None:
    if insurer.is_safe:
        raise ModelError("nothing is ever claimed, so there is no ruin; give a positive claim_rate and claims")
