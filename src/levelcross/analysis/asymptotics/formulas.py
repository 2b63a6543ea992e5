"""How the loss probability falls as a fixed limit grows."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from levelcross._types import Array
from levelcross.analysis.asymptotics.cramer import Cramer
from levelcross.analysis.steady import steady_state
from levelcross.errors import UnsupportedError
from levelcross.numerics.tails import log_tails
from levelcross.parts.arrivals import MarkovArrivals, Poisson
from levelcross.parts.laws.base import Law
from levelcross.parts.laws.tail_kind import tail_kind
from levelcross.parts.policies import AcceptAll
from levelcross.parts.system import System
from levelcross.results import accuracy
from levelcross.results.arguments import Carried, levels

_REMEDY = "use solve() or loss_curve(), which are exact at any limit"

#: A number and its relative error.
Constant = tuple[float, float]


@dataclass(frozen=True)
class Asymptotics:
    """The leading term of the loss probability at a large limit K, in units of work.

    For a light tail it is `prefactor * exp(-decay_rate * K)`. For a heavy tail it is `prefactor` times the chance that
    a job exceeds K; under impatience, times the share of all work that lies beyond K in its job.

    Attributes:
        tail: "light" or "heavy".
        decay_rate: Cramér's root, per unit of work; 0 for a heavy tail.
        prefactor: See above. It is 0 if no job is ever lost.
        error: The estimated relative error of those two. It says nothing of how near a given limit is to infinity.
    """

    tail: Literal["light", "heavy"]
    decay_rate: float
    prefactor: float
    error: float = field(compare=False)
    _model: Carried = field(repr=False, compare=False)

    def loss_probability(self, limit: ArrayLike) -> Any:
        """The leading term at these limits, or 1 where it is larger."""
        return np.exp(self.log_loss_probability(limit))

    def log_loss_probability(self, limit: ArrayLike) -> Any:
        """Its logarithm, also where it underflows."""
        limits, system = levels(limit, "limit", least=0.0), self._model.system
        logs, finite = np.full(limits.shape, -math.inf), limits < math.inf
        if self.prefactor and finite.any():
            if self.tail == "light":
                shape = -self.decay_rate * limits[finite]
            else:
                shape = _formulas(system).heavy_shape(system.work, limits[finite])
            logs[finite] = np.minimum(math.log(self.prefactor) + shape, 0.0)
        return logs[()]


class _Formulas(NamedTuple):
    """One policy's prefactors, given the load, and the logarithm of the function that the heavy one multiplies."""

    light: Callable[[Cramer, float, float], Constant]
    heavy: Callable[[System, float], Constant]
    heavy_shape: Callable[[Law, Array], Array]


def _cut(cramer: Cramer, ratio: float, load: float) -> Constant:
    return cramer.constant * cramer.root / ratio, cramer.error


def _refused(cramer: Cramer, ratio: float, load: float) -> Constant:
    factor, error = cramer.rejection_factor()
    return factor * _cut(cramer, ratio, load)[0], cramer.error + error


def _jobs_per_cycle(system: System, load: float) -> Constant:
    """Every job of a busy period is as likely to be the one huge job."""
    if isinstance(system.arrivals, Poisson):
        return 1 / (1 - load), 1e-15 / (1 - load)
    state = steady_state.solve(system.replace(policy=AcceptAll()))
    return 1 / float(state.workload_at_arrival.cdf(0.0)), state.error


def _log_survival(work: Law, limits: Array) -> Array:
    return np.asarray(work.logsf(limits))


def _log_excess(work: Law, limits: Array) -> Array:
    return log_tails(work.table(), limits, work.span) - math.log(work.mean())


_FORMULAS = {
    "all": _Formulas(lambda *_: (0.0, 0.0), lambda *_: (0.0, 0.0), _log_survival),
    "partial": _Formulas(_cut, _jobs_per_cycle, _log_survival),
    "complete": _Formulas(_refused, lambda *_: (1.0, 0.0), _log_survival),
    "impatience": _Formulas(
        lambda cramer, _, load: ((1 - load) * cramer.constant, cramer.error), lambda _, load: (load, 1e-15), _log_excess
    ),
}


def asymptotics(system: System) -> Asymptotics:
    """The asymptotics of a system that has been through `as_poisson`. The value of its limit does not matter."""
    formulas, ratio, work = _formulas(system), _arrivals_per_work(system), system.work
    if not ratio or work.constant == 0:
        raise UnsupportedError("no work arrives, so the loss has no rate of decay; use solve()")
    load, kind = ratio * work.mean(), tail_kind(work)
    if not load < 1 - 4e-16:
        raise UnsupportedError(
            f"the load is {load:.6g}, and asymptotics() needs it below 1: otherwise the loss falls slowly, if at all, "
            f"as the limit grows; {_REMEDY}"
        )
    if math.isnan(kind.decay):
        raise UnsupportedError(f"work has a tail that cannot be told to be light or heavy from its density; {_REMEDY}")
    if kind.decay == 0:
        result = Asymptotics("heavy", 0.0, *formulas.heavy(system, load), Carried(system))
    elif isinstance(system.arrivals, Poisson):
        cramer = Cramer(work, ratio, kind)
        prefactor, error = formulas.light(cramer, ratio, load)
        result = Asymptotics("light", cramer.root, prefactor, max(error, cramer.error), Carried(system))
    else:
        raise UnsupportedError(
            f"arrivals is {system.arrivals!r}, and for light-tailed work asymptotics() needs Poisson ones; {_REMEDY}"
        )
    default = accuracy.DEFAULT_RTOL if isinstance(system.arrivals, Poisson) else accuracy.MANY_ATOMS_RTOL
    return accuracy.tolerance(None, work, default=default).judge(result, result.error, "the prefactor", _REMEDY)


def _formulas(system: System) -> _Formulas:
    rule = system.policy.rule()
    if rule is None or rule.kind not in _FORMULAS or (rule.limit is not None and rule.limit.constant is None):
        raise UnsupportedError(
            f"policy is {system.policy!r}, and asymptotics() needs PartialRejection, CompleteRejection or Impatience "
            "with a fixed limit; use solve()"
        )
    return _FORMULAS[rule.kind]


def _arrivals_per_work(system: System) -> float:
    """The arrival rate over the speed."""
    arrivals = system.arrivals
    if isinstance(arrivals, MarkovArrivals):
        raise UnsupportedError(f"arrivals is MarkovArrivals, and asymptotics() needs Poisson or Renewal; {_REMEDY}")
    if system.vacation is not None:
        raise UnsupportedError(f"vacation is given, and asymptotics() needs a queue without vacations; {_REMEDY}")
    rate = arrivals.rate.constant if isinstance(arrivals, Poisson) else arrivals.mean_rate
    if rate is None or system.speed.constant is None:
        name = "arrivals" if rate is None else "speed"
        raise UnsupportedError(f"{name} depends on the level, and asymptotics() needs it to be a number; {_REMEDY}")
    return rate / system.speed.constant
