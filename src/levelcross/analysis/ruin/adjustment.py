"""The adjustment coefficient R, the rate at which the chance of ruin falls with the capital.

With the premium c, the claims B and the gaps T between them, it solves `E exp(RB) · E exp(−RcT) = 1`. For Markov claims
the last factor is the largest eigenvalue of `(Rc − D0)⁻¹ D1`.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from levelcross.analysis.asymptotics.cramer import CramerRoot, Wording
from levelcross.errors import UnstableError, UnsupportedError
from levelcross.numerics.floats import UNDERFLOW, UNIT_ROUNDOFF
from levelcross.parts.arrivals import MarkovArrivals, Renewal
from levelcross.parts.insurer import Insurer
from levelcross.parts.laws.base import Law
from levelcross.parts.laws.tail_kind import tail_kind
from levelcross.parts.laws.transforms import Quadrature, Transforms

_REMEDY = "use ruin_probability() or required_capital(), which need none"
#: Below this, the transform of the gaps has lost three digits as one minus something.
_SMALL_TRANSFORM = 1e-3


def adjustment_coefficient(insurer: Insurer) -> float:
    """It is `inf` if ruin cannot happen."""
    premium, claims, arrivals = insurer.premium.constant, insurer.claims, insurer.arrivals
    if premium is None:
        raise UnsupportedError(f"premium depends on the reserve, so there is no adjustment coefficient; {_REMEDY}")
    if insurer.is_safe:
        return math.inf
    if isinstance(arrivals, Renewal) and claims.support()[1] <= premium * arrivals.law.support()[0]:
        return math.inf
    outgo = insurer.claim_rate * claims.mean()
    if not outgo < premium * (1 - 4 * UNIT_ROUNDOFF):
        raise UnstableError(
            f"there is no adjustment coefficient: premium is {premium:g}, and claims cost {outgo:.6g} per unit time, "
            "so ruin is certain; raise the premium"
        )
    kind = tail_kind(claims)
    if not kind.decay > 0:
        verdict = "is heavy" if kind.decay == 0 else "cannot be told to be light"
        raise UnsupportedError(f"claims has a tail that {verdict}, so there is no adjustment coefficient; {_REMEDY}")
    if isinstance(arrivals, Renewal):
        odds = _renewal_odds(arrivals.law)
    elif isinstance(arrivals, MarkovArrivals):
        odds = _markov_odds(arrivals)
    else:
        odds = _poisson_odds(insurer.claim_rate)

    def spare(rate: float) -> float:
        return premium * odds(premium * rate) - claims.mean()

    return CramerRoot(claims, kind, spare, Wording("claims", "adjustment coefficient", _REMEDY)).find()


# With L the transform of the gaps, each of these gives (1 − L(s)) / (s L(s)), which is the mean gap at s = 0.


def _poisson_odds(rate: float) -> Callable[[float], float]:
    return lambda s: 1 / rate


def _renewal_odds(gaps: Law) -> Callable[[float], float]:
    transforms = Transforms(gaps)

    def odds(s: float) -> float:
        kept = float(transforms.discounted(s).kept[0])
        transform = 1 - s * kept
        if transform < _SMALL_TRANSFORM:
            transform = _small_transform(gaps, s)
        return min(kept / max(transform, 1e-300), 1e200)

    return odds


def _small_transform(gaps: Law, s: float) -> float:
    """L(s) as `s ∫ exp(−sx) F(x) dx`, a sum of positive terms."""
    edges = gaps.support()[0] + np.arange(0, UNDERFLOW, 4.0) / s
    rule = Quadrature.on(gaps.table(lower=True), edges[:-1], edges[1:])
    return s * float((rule.weights * np.exp(rule.logs - s * rule.nodes)).sum())


def _markov_odds(arrivals: MarkovArrivals) -> Callable[[float], float]:
    recurrent = np.ix_(*[np.flatnonzero(arrivals.stationary > 0)] * 2)
    silent, arriving = arrivals.silent[recurrent], arrivals.arriving[recurrent]

    def odds(s: float) -> float:
        # Rows of the matrix sum to 1 − s × stay, so 1 − L is s times the mean stay under its left eigenvector.
        stays = np.linalg.inv(s * np.eye(len(silent)) - silent)
        values, vectors = np.linalg.eig((stays @ arriving).T)
        largest = int(values.real.argmax())
        weights = abs(vectors[:, largest])
        return float(weights @ stays.sum(axis=1) / weights.sum() / values[largest].real)

    return odds
