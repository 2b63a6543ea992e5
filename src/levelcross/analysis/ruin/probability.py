"""The chance of ruin, ever or by a horizon and plain or discounted, as the upper tail of the dual dam."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from levelcross._types import LawLike, Values
from levelcross.analysis.levy.jumps import JumpProcess
from levelcross.analysis.ruin.dual_dam import dam_until, dual_dam
from levelcross.analysis.steady import steady_state
from levelcross.analysis.transient.transient_law import transient
from levelcross.errors import AccuracyError, AccuracyWarning, ModelError, UnstableError, UnsupportedError
from levelcross.parts import checks
from levelcross.parts.arrivals import Poisson, Renewal
from levelcross.parts.insurer import Insurer
from levelcross.parts.laws.transforms import FADED
from levelcross.results import accuracy
from levelcross.results.arguments import levels
from levelcross.results.distribution import Certain, Distribution

#: The highest premium below a barrier is sought at so many levels.
_PREMIUM_SAMPLES = 1000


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
            with _speaking_of("the chance of ruin"):
                return np.ones(capitals.shape)[()] if self._ultimate is None else self._ultimate.sf(capitals)
        require_poisson(self._insurer, "ruin_probability() with a horizon or a discount")
        if horizon == math.inf and self._is_plain:
            return levy_process(self._insurer).ruin_probability(capitals, discount)
        highest = float(capitals[capitals < math.inf].max(initial=0.0))
        with _speaking_of(f"the {'discounted ' if discount else ''}chance of ruin{_by(horizon)}"):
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
        with _speaking_of(f"the capital against ruin{_by(horizon)}"):
            content = self._content(horizon, 0.0, math.inf) if horizon < math.inf else self._ultimate
            if content is None:
                raise UnstableError(
                    "ruin is certain from any capital, since the premium at high reserves does not exceed claim_rate "
                    "times the mean claim; raise the premium, or give a horizon"
                )
            return content.isf(targets)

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
            _require_ruin_from_barrier(self._insurer)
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


def _require_ruin_from_barrier(insurer: Insurer) -> None:
    """Under a barrier ruin is certain if it is possible at all, which regular and bounded claims may not let it be."""
    if not isinstance(insurer.arrivals, Renewal):
        return
    largest, soonest = insurer.claims.support()[1], insurer.arrivals.law.support()[0]
    highest_premium = float(insurer.premium(np.linspace(0, insurer.barrier, _PREMIUM_SAMPLES)).max())
    if largest <= min(insurer.barrier, highest_premium * soonest):
        raise UnsupportedError(
            f"the premium ends at {insurer.barrier:g}, but may cover the largest claim between any two, so that ruin "
            "need not be certain; use simulate()"
        )


def _by(horizon: float) -> str:
    return f" by time {horizon:g}" if horizon < math.inf else ""


@contextmanager
def _speaking_of(subject: str) -> Iterator[None]:
    """Tells of the dam's shortfalls as those of what was asked, since an insurer has no workload."""
    try:
        with accuracy.quietly() as shortfalls:
            yield
    except AccuracyError as error:
        is_known = error.error < 1
        verdict = f"has a relative error of about {error.error:.1e}" if is_known else "could not be computed"
        values = error.result if isinstance(error.result, np.ndarray) else None
        raise AccuracyError(f"{subject} {verdict}; use simulate()", values, error.error) from error
    if worst := max((shortfall.error for shortfall in shortfalls), default=0.0):
        message = f"{subject} has a relative error of up to {worst:.1e}; rely on it only to that error"
        accuracy.warn(AccuracyWarning(message), worst)
    for shortfall in shortfalls:
        if not shortfall.error:
            accuracy.warn(*shortfall)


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
