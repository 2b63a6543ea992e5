"""The scalar measures of the commonest queues, from one compiled call. The rest is solved for when it is asked for.

A plain queue has Poisson arrivals, a fixed limit, no vacations, and work from a compiled family with no kink.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from levelcross._core.scaled import Scaled
from levelcross._core.totals import BY_LEVEL, CUTS_JOBS, REFUSES_MISFITS, PlainQueue, solve_together
from levelcross._lazy import cached_property
from levelcross.analysis.steady import poisson
from levelcross.analysis.steady.poisson import PoissonBalance, solve_poisson
from levelcross.parts.arrivals import Poisson
from levelcross.parts.system import System
from levelcross.results.distribution import Distribution
from levelcross.results.stationary import Balance
from levelcross.solvers.march.cycle import FAR_CEILING
from levelcross.solvers.origin import look_near
from levelcross.solvers.rate_tables import check_speed, first_step, tabulate_rates
from levelcross.solvers.refining import SAFETY

#: The compiled name of each family that can be plain.
_FAMILIES = {"expon": "gamma", "gamma": "gamma", "lognorm": "lognorm", "weibull_min": "weibull_min", "lomax": "lomax"}


class PlainBalance(Balance):
    """A solved plain queue."""

    def __init__(self, system: System, rtol: float, queue: PlainQueue) -> None:
        self.system = system
        self.rtol = rtol
        loss, idle, self.arrival_rate, admitted = queue.measures
        distance, roughest, worst = queue.errors
        self.loss = Scaled(loss, loss * (1 + distance))
        self.idle_probability = min(idle, 1.0)
        self.throughput = self.arrival_rate * min(admitted, 1.0)
        self.error = SAFETY * distance + poisson.mesh_error(roughest, worst) + poisson.rounding_error(math.log(loss))

    @cached_property
    def general(self) -> PoissonBalance:
        """The same queue by the general route, which keeps the crossings."""
        return solve_poisson(self.system, self.rtol)

    def lost_work(self) -> Scaled:
        if self.system.admission.is_by_level and self.system.work.mean() > 0:
            return self.loss.widened(self.error - self.loss.error)
        with self.general.lock:
            return self.general.lost_work()

    def mean_peak(self) -> Scaled:
        with self.general.lock:
            return self.general.mean_peak()

    def law(self, name: str) -> Distribution:
        with self.general.lock:
            return self.general.law(name)


def solve_scalars_first(system: System, rtol: float) -> Balance:
    """The balance of any system with Poisson arrivals, by the quickest way to its scalar measures."""
    queue = _with_constant_rates(system, rtol) or _with_varying_rates(system, rtol)
    if queue is not None:
        queue.solve()
    return _balance(system, rtol, queue) or solve_poisson(system, rtol)


def solve_plain_batch(systems: Sequence[tuple[System, float]]) -> list[PlainBalance | None]:
    """Each system's balance to its tolerance, if it is plain and its rates are constant. The GIL is released once."""
    queues = [_with_constant_rates(system, rtol) for system, rtol in systems]
    solve_together([queue for queue in queues if queue is not None])
    return [_balance(system, rtol, queue) for (system, rtol), queue in zip(systems, queues, strict=True)]


def _balance(system: System, rtol: float, queue: PlainQueue | None) -> PlainBalance | None:
    if queue is None or not queue.is_solved:
        return None
    balance = PlainBalance(system, rtol, queue)
    return balance if balance.error <= rtol else None


def _plain_parts(system: System) -> tuple[tuple[str, float, float], int, float] | None:
    """The work's family, the kind of admission and the limit, if all but the rates is plain."""
    family = system.work.family
    if family is None or system.vacation is not None or not system.is_simple:
        return None
    name, shape, loc, scale = family
    admission = system.admission
    limit = None if admission.limit is None else admission.limit.constant
    if loc or name not in _FAMILIES or limit is None or not 0 < limit < math.inf:
        return None
    policy = BY_LEVEL if admission.is_by_level else CUTS_JOBS if admission.cuts_jobs else REFUSES_MISFITS
    return (_FAMILIES[name], shape, scale), policy, limit


def _with_constant_rates(system: System, rtol: float) -> PlainQueue | None:
    arrivals, speed = system.arrivals, system.speed.constant
    if not isinstance(arrivals, Poisson) or not (rate := arrivals.rate.constant) or speed is None:
        return None
    if (parts := _plain_parts(system)) is None:
        return None
    family, policy, limit = parts
    tolerance, narrow = poisson.cell_tolerance(rtol), poisson.narrow_tolerance(rtol)
    return PlainQueue(family, system.work.scale, policy, limit, rate, (rate / speed,), tolerance, narrow)


def _with_varying_rates(system: System, rtol: float) -> PlainQueue | None:
    """The rates must be regular at zero, and the limit a near ceiling, so that the march goes all the way."""
    assert isinstance(system.arrivals, Poisson)
    rate, speed, typical = system.arrivals.rate, system.speed, system.work.scale
    if (rate.constant is not None and speed.constant is not None) or (parts := _plain_parts(system)) is None:
        return None
    family, policy, limit = parts
    if policy == BY_LEVEL or limit > FAR_CEILING * typical:
        return None
    length = min(limit, typical)
    idle_rate, first_ratio, is_singular = look_near(rate, speed, 0.0, length)
    if is_singular or not idle_rate:
        return None
    ratio, inverse_speed = tabulate_rates(rate, speed, length, 0.0, limit)
    check_speed(speed, inverse_speed, 0.0, limit, limit)
    return PlainQueue(
        family,
        typical,
        policy,
        limit,
        idle_rate,
        ratio,
        poisson.cell_tolerance(rtol),
        poisson.narrow_tolerance(rtol),
        inverse_speed if rate.constant is None else None,
        first_step(first_ratio, length),
    )
