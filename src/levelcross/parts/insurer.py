"""An insurer as the analysis and the simulator see it: its parts, read and checked."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from levelcross._types import Array
from levelcross.errors import ModelError
from levelcross.parts import checks
from levelcross.parts.arrivals import Arrivals, MarkovArrivals, Poisson, Renewal
from levelcross.parts.frozen import describe
from levelcross.parts.laws.base import Law
from levelcross.parts.laws.builtin import as_law
from levelcross.parts.rates import Rate, as_rate

#: In typical claims. A premium that is zero at all of these levels has ended for good.
_HIGH_RESERVES = np.geomspace(1e12, 1e15, 7)
#: In typical claims, the levels at which its end is sought: every eighth of a claim at first, then steps of 1%.
_SCAN = np.append(np.arange(1, 801) / 8, np.geomspace(101.0, 1e12, 2400))


class Insurer(NamedTuple):
    """The parts of a risk process.

    Attributes:
        arrivals: Of the claims. A Poisson rate is a number.
        barrier: The level above which there is no premium, so that the reserve never climbs past it; or `inf`.
    """

    premium: Rate
    arrivals: Arrivals
    claims: Law
    barrier: float

    @property
    def claim_rate(self) -> float:
        """Claims per unit time, in the long run."""
        return self.arrivals.rate.at(0.0) if isinstance(self.arrivals, Poisson) else self.arrivals.mean_rate

    @property
    def is_safe(self) -> bool:
        """Whether nothing is ever claimed."""
        return not self.claim_rate or self.claims.constant == 0


def make_insurer(premium: Any, claim_rate: Any, claims: Any) -> Insurer:
    """Reads the arguments of a `RiskProcess`."""
    rate = as_rate(premium, "premium")
    arrivals = _read_arrivals(claim_rate)
    law = as_law(claims, "claims")
    return Insurer(rate, arrivals, law, _find_barrier(rate, law.scale))


def reversed_in_time(arrivals: Any) -> Any:
    """The same arrivals, seen backward. Only a hidden chain can tell the difference."""
    if not isinstance(arrivals, MarkovArrivals):
        return arrivals
    recurrent = np.flatnonzero(arrivals.stationary > 0)
    shares = arrivals.stationary[recurrent]
    silent, arriving = (
        rates[np.ix_(recurrent, recurrent)].T * shares / shares[:, None]
        for rates in (arrivals.silent, arrivals.arriving)
    )
    np.fill_diagonal(silent, 0.0)
    np.fill_diagonal(silent, -(silent + arriving).sum(axis=1))
    return MarkovArrivals(silent, arriving)


def last_level_where(holds: Callable[[Array], Array], lo: float, hi: float) -> float:
    """The last float at which a condition holds, given that it does at `lo` and does not at `hi`."""
    # The bits of positive floats are in the order of their values, so 64 halvings reach neighbours.
    below, above = np.array([lo, hi]).view(np.int64).tolist()
    while above - below > 1:
        middle = (below + above) // 2
        if holds(np.array([middle]).view(np.float64))[0]:
            below = middle
        else:
            above = middle
    return float(np.array([below]).view(np.float64)[0])


def _read_arrivals(claim_rate: Any) -> Arrivals:
    if isinstance(claim_rate, Renewal | MarkovArrivals):
        return claim_rate
    if isinstance(claim_rate, Law) or hasattr(claim_rate, "rvs") or hasattr(claim_rate, "ccdf"):
        raise ModelError(f"claim_rate is the law {describe(claim_rate)}; wrap the law of the gaps in Renewal(...)")
    return Poisson(Rate(checks.number(claim_rate, "claim_rate"), "claim_rate"))


def _find_barrier(premium: Rate, scale: float) -> float:
    if premium.constant is not None:
        return math.inf if premium.constant else 0.0
    premium(scale * np.arange(33.0))  # so that a slip shows when the model is built
    unit = max((scale, *premium.breaks))
    try:
        if premium.unchecked(_HIGH_RESERVES * unit).any():
            return math.inf
    except Exception:  # it may overflow so far out; a fault at a level that matters comes through later
        return math.inf
    levels = np.unique([*(scale * _SCAN), *premium.breaks, _HIGH_RESERVES[0] * unit])
    earning = np.flatnonzero(premium(levels))
    last = earning[-1] if len(earning) else -1
    end = last_level_where(lambda x: premium(x) > 0, levels[last] if last >= 0 else 0.0, levels[last + 1])
    # A premium that is zero from b on, and one that is zero above b, both hold the reserve at b.
    following = math.nextafter(end, math.inf)
    return min(end, following, key=lambda level: len(repr(level)))
