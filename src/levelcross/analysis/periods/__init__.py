"""Busy periods, idle periods and times between losses."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

from levelcross._pickling import made
from levelcross.analysis.periods import gm1_dam
from levelcross.analysis.periods.boundary_conditions import QueueTables
from levelcross.analysis.periods.busy import Busy
from levelcross.analysis.periods.losses import Losses
from levelcross.analysis.periods.period import Exponential, Period
from levelcross.analysis.periods.solved import SolvedPeriod
from levelcross.analysis.steady import steady_state
from levelcross.analysis.steady.gm1.duality import has_poisson_dual
from levelcross.errors import AccuracyError, ModelError, UnsupportedError
from levelcross.parts.arrivals import Poisson
from levelcross.parts.system import System
from levelcross.results.arguments import Carried
from levelcross.solvers.equation import Equation

__all__ = ["Period", "busy_period", "idle_period", "time_between_losses"]

_NEVER = 1e-100


def _front(make: Callable[[System], Period]) -> Callable[[System], Period]:
    """Checks the arrivals."""

    @functools.wraps(make)
    def front(system: System) -> Period:
        if not isinstance(system.arrivals, Poisson) and not has_poisson_dual(system):
            raise UnsupportedError(
                f"{make.__name__}() needs Poisson arrivals, or renewal arrivals with exponential work and at most a "
                f"fixed PartialRejection, not {system.arrivals!r} with {system.policy!r}; use sample_path()"
            )
        return make(system)

    return front


def _rebuilt(front: Callable[[System], Period], carried: Carried) -> Period:
    """Loads a pickle of version 0.1."""
    return getattr(made("Queue", carried.system.arguments()), front.__name__)()


@_front
def busy_period(system: System) -> Period:
    """The time from leaving zero until the workload is zero again.

    It starts with a job that raises the level, or with a vacation if the system takes them.
    """
    label = "busy period"
    if not isinstance(system.arrivals, Poisson):
        return gm1_dam.busy_period(system, label)
    levels = QueueTables(Equation(system))
    if system.vacation is None and not levels.chance("crossing", 0.0, 0.0)[0]:
        raise ModelError(
            f"policy is {system.policy!r}, and with this work no job raises the workload above 0, so no busy period "
            "starts; raise the limit, or give work that can be positive"
        )
    if levels.equation.start and not (levels.equation.floor.emptying and levels.time_below):
        return Exponential(0.0, label)
    return SolvedPeriod(Busy(levels.equation), label)


@_front
def idle_period(system: System) -> Period:
    """A spell at zero workload. It lasts until a job raises the level, or no time at all if a vacation starts."""
    label = "idle period"
    if not isinstance(system.arrivals, Poisson):
        return gm1_dam.idle_period(system, label)
    if system.vacation is not None:
        return Exponential(math.inf, label)
    raising = float(QueueTables(Equation(system, end=0.0)).chance("crossing", 0.0, 0.0)[0])
    return Exponential(system.arrivals.rate.at(0.0) * raising, label, 1e-14)


@_front
def time_between_losses(system: System) -> Period:
    """The time from one loss to the next, in the steady state. It is infinite if there are no losses."""
    label = "time between losses"
    state = steady_state.solve(system)
    if not state.arrival_rate or state.log_loss_probability == -math.inf:
        return Exponential(0.0, label)
    if state.log_loss_probability < -600:
        raise AccuracyError(
            f"the loss probability is exp({state.log_loss_probability:.4g}), so the time between losses is out of the "
            "range of floats; use solve().log_loss_probability"
        )
    if not isinstance(system.arrivals, Poisson):
        return gm1_dam.time_between_losses(system, label)
    if state.idle_probability == 1 and not state.workload.support()[1]:  # the workload never leaves zero
        return Exponential(state.arrival_rate * state.loss_probability, label, state.error)
    # In overload under a distant limit, the low levels are left out.
    start = (
        float(state.workload.ppf(_NEVER))
        if state.idle_probability < _NEVER and state.workload.cdf(64 * system.work.scale) < _NEVER
        else None
    )
    return SolvedPeriod(Losses(Equation(system.replace(vacation=None) if start else system, start=start)), label)
