"""The dam that is dual to an insurer: it takes the claims in reversed time, and drains at the premium rate.

Started empty, it holds more than u at time t exactly when ruin comes by then from the capital u (Harrison and Resnick,
1978; Asmussen and Schock Petersen, 1988). Where the premium stops, the dam's content sticks.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from levelcross._types import Array
from levelcross.analysis.steady.one_server import as_poisson
from levelcross.parts.insurer import Insurer, reversed_in_time
from levelcross.parts.policies import AcceptAll, Impatience
from levelcross.parts.rates import Piecewise, Rate
from levelcross.parts.system import System, make_system

#: The solvers need a positive speed. Where there is no premium, the dam drains this share of a claim in the time asked.
_LEAST_DRAIN = 1e-12


def dual_dam(insurer: Insurer) -> System:
    """For an insurer with no barrier."""
    arrivals = reversed_in_time(insurer.arrivals)
    return as_poisson(make_system(arrivals, insurer.claims, AcceptAll(), insurer.premium, None))


def with_plain_arrivals(insurer: Insurer) -> Insurer:
    """The same insurer, with Poisson claims in their own form if that is what they are."""
    system = System(insurer.arrivals, insurer.claims, AcceptAll(), insurer.premium)
    return insurer._replace(arrivals=as_poisson(system).arrivals)


def dam_until(insurer: Insurer, time: float, highest: float = math.inf) -> System:
    """For any insurer, a dam that serves for times of about this length and for capitals up to `highest`."""
    premium, barrier = insurer.premium, insurer.barrier
    if barrier == math.inf:
        return dual_dam(insurer)
    leak = _LEAST_DRAIN * insurer.claims.scale / time

    def earned(level: Array) -> Array:
        return np.maximum(premium(np.minimum(level, math.nextafter(barrier, 0.0))), leak)

    breaks = [point for point in premium.breaks if point < barrier]
    speed: Any = Piecewise([*breaks, barrier], [*[earned] * (len(breaks) + 1), leak]) if barrier else leak
    # The content never comes back from above the barrier, so beyond the capitals it need not be followed.
    policy = Impatience(max(barrier, highest)) if 0 < max(barrier, highest) < math.inf else AcceptAll()
    return make_system(insurer.arrivals, insurer.claims, policy, Rate(speed, "premium"), None)
