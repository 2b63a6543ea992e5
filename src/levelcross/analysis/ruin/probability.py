"""The chance of ruin, ever or by a horizon and plain or discounted, as the upper tail of the dual dam."""

from __future__ import annotations

import math
import threading
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from levelcross._types import LawLike, Values
from levelcross.analysis.levy.jumps import JumpProcess
from levelcross.analysis.ruin.dual_dam import dam_until, dual_dam
from levelcross.analysis.steady import steady_state
from levelcross.analysis.transient.transient_law import transient
from levelcross.errors import ModelError, UnstableError, UnsupportedError
from levelcross.parts import checks
from levelcross.parts.arrivals import Poisson
from levelcross.parts.insurer import Insurer
from levelcross.parts.laws.transforms import FADED
from levelcross.results.arguments import levels
from levelcross.results.distribution import Certain, Distribution


class Ruin:
    """The chance of ruin as a function of the capital. Each dam is solved when first needed."""

    def __init__(self, insurer: Insurer) -> None:
        self._insurer = insurer
        self._dam = dual_dam(insurer) if insurer.barrier == math.inf else None
        self._lock = threading.Lock()
        #: The last law in time, and the arguments that it serves.
        self._latest: tuple[tuple[float, ...], Distribution] | None = None

    def probability(self, capital: ArrayLike, horizon: float, discount: float) -> Values:
        """`E[exp(−discount τ); τ ≤ horizon]` from each capital."""
        capitals = levels(capital, "capital")
        horizon = checks.number(horizon, "horizon", infinite=True)
        discount = checks.number(discount, "discount")
        if self._insurer.is_safe or not horizon:
            return np.where(capitals < 0, 1.0, 0.0)[()]
        if horizon == math.inf and not discount:
            return np.ones(capitals.shape)[()] if self._ultimate is None else self._ultimate.sf(capitals)
        require_poisson(self._insurer, "ruin_probability() with a horizon or a discount")
        if horizon == math.inf and self._is_plain:
            return levy_process(self._insurer).ruin_probability(capitals, discount)
        highest = float(capitals[capitals < math.inf].max(initial=0.0))
        return self._content(horizon, discount, highest).sf(capitals)

    def capital(self, probability: ArrayLike, horizon: float) -> Values:
        """The smallest capital for each chance of ruin."""
        targets = levels(probability, "probability")
        horizon = checks.number(horizon, "horizon", infinite=True)
        if (bad := (targets <= 0) | (targets > 1)).any():
            raise ModelError(f"probability is {targets[bad].flat[0]:g}; give a chance above 0 and at most 1")
        if self._insurer.is_safe or not horizon or (targets == 1).all():
            return np.zeros(targets.shape)[()]
        if horizon < math.inf:
            require_poisson(self._insurer, "required_capital() with a horizon")
            return self._content(horizon, 0.0, math.inf).isf(targets)
        if self._ultimate is None:
            raise UnstableError(
                "ruin is certain from any capital, since the premium at high reserves does not exceed claim_rate times "
                "the mean claim; raise the premium, or give a horizon"
            )
        return self._ultimate.isf(targets)

    @property
    def is_certain(self) -> bool:
        """Whether ruin comes in the end from any capital."""
        return self._ultimate is None

    @property
    def _is_plain(self) -> bool:
        """Whether the reserve is a Lévy process whose ladder heights are cheap to tabulate."""
        return bool(self._insurer.premium.constant) and not self._insurer.claims.has_many_atoms

    @cached_property
    def _ultimate(self) -> Distribution | None:
        """The dam's steady content; None if ruin is certain."""
        if self._insurer.is_safe:
            return Certain(0.0, "content")
        if self._dam is None:
            return None
        try:
            state = steady_state.solve(self._dam)
            # The reserve starts just after a claim, so in reversed time the dam is seen just before one.
            return state.workload if isinstance(self._dam.arrivals, Poisson) else state.workload_at_arrival
        except UnstableError:
            return None

    def _content(self, horizon: float, discount: float, highest: float) -> Distribution:
        """The dam's content at the horizon, or at an exponential time of the discount's rate if that comes first."""
        insurer = self._insurer
        highest = max(highest, insurer.barrier)
        with self._lock:
            if self._latest is None or self._latest[0] != (horizon, discount, highest):
                dam = dam_until(insurer, min(horizon, FADED / discount) if discount else horizon, highest)
                if horizon < math.inf:
                    law = transient(dam, horizon, stopping_rate=discount)
                else:
                    law = transient(dam, _exponential(discount))
                self._latest = (horizon, discount, highest), law
            return self._latest[1]


def _exponential(rate: float) -> LawLike:
    from scipy import stats

    return stats.expon(scale=1 / rate)


def levy_process(insurer: Insurer) -> JumpProcess:
    """For Poisson claims and a premium that is a positive number."""
    return JumpProcess(insurer.premium.at(0.0), insurer.claim_rate, insurer.claims, 0.0)


def require_poisson(insurer: Insurer, call: str) -> None:
    """Raises unless the claims come as a Poisson process."""
    if not isinstance(insurer.arrivals, Poisson):
        raise UnsupportedError(f"{call} needs Poisson claims, not {insurer.arrivals!r}; use simulate()")
