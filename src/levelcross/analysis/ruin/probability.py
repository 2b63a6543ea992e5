"""The chance of ruin, ever or by a horizon and plain or discounted, as the upper tail of the dual dam."""

from __future__ import annotations

import math
import threading
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from levelcross._types import Array, LawLike, Values
from levelcross.analysis.levy.jumps import JumpProcess
from levelcross.analysis.ruin.dam import dam_until, dual_dam
from levelcross.analysis.steady import steady_state
from levelcross.analysis.transient.transient_law import transient
from levelcross.errors import ModelError, UnstableError, UnsupportedError
from levelcross.numerics.legendre import gauss
from levelcross.parts import checks
from levelcross.parts.arrivals import Poisson
from levelcross.parts.insurer import Insurer
from levelcross.parts.laws.transforms import FADED
from levelcross.results import accuracy
from levelcross.results.arguments import levels
from levelcross.results.distribution import Certain, Distribution

#: A horizon together with a discount takes an integral over time: by Gauss rules of these sizes, to the tolerance of
#: the law at each time.
_TIME_NODES, _TIME_RTOL = (10, 16, 28, 48), 1e-6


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
        if horizon < math.inf and discount:
            return self._discounted_until(capitals, horizon, discount, highest)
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

    def _discounted_until(self, capitals: Array, horizon: float, discount: float, highest: float) -> Values:
        """By parts it is `exp(−qT) ψ(T) + q ∫ exp(−qt) ψ(t) dt`, where ψ(t) is the chance of ruin by t."""
        dam = dam_until(self._insurer, horizon, highest)
        at_horizon = transient(dam, horizon).sf(capitals)
        end = min(horizon, FADED / discount)

        def integral(count: int) -> Array:
            nodes, weights = gauss(count)
            roots = (1 + nodes) / 2  # times are their squares, since ψ changes most early on
            with accuracy.quietly():  # early chances may be too small to have digits, or to matter
                chances = np.array([transient(dam, time).sf(capitals) for time in (end * roots**2).tolist()])
            return np.tensordot(2 * end * roots * weights * discount * np.exp(-discount * end * roots**2), chances, 1)

        tolerance = accuracy.Tolerance(_TIME_RTOL)
        values = integral(_TIME_NODES[0])
        for count in _TIME_NODES[1:]:
            before, values = values, integral(count)
            totals = values + math.exp(-discount * horizon) * at_horizon
            error = float((abs(values - before) / np.maximum(totals, 1e-300)).max(initial=0.0))
            if error <= tolerance.rtol:
                break
        return tolerance.judge(np.minimum(totals, 1.0)[()], error, "the discounted chance of ruin")

    def _content(self, horizon: float, discount: float, highest: float) -> Distribution:
        """The dam's content at the horizon, or if there is none at an exponential time of the discount's rate."""
        insurer = self._insurer
        highest = max(highest, insurer.barrier)
        with self._lock:
            if self._latest is None or self._latest[0] != (horizon, discount, highest):
                dam = dam_until(insurer, FADED / discount if discount else horizon, highest)
                law = transient(dam, _exponential(discount)) if horizon == math.inf else transient(dam, horizon)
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
