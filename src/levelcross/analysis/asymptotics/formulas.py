"""How the loss probability falls as a fixed limit grows."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from levelcross._pickling import Recipe, stored
from levelcross._types import Array, Values, elementwise
from levelcross.analysis.asymptotics.cramer import REMEDY, Cramer
from levelcross.analysis.steady import steady_state
from levelcross.errors import UnsupportedError
from levelcross.numerics.floats import UNIT_ROUNDOFF
from levelcross.numerics.tails import log_tails
from levelcross.parts.arrivals import MarkovArrivals, Poisson
from levelcross.parts.laws.tail_kind import tail_kind
from levelcross.parts.policies import AcceptAll
from levelcross.parts.system import System, make_system
from levelcross.results import accuracy
from levelcross.results.arguments import Carried, levels

#: The relative error of a load, which is a product of a few rounded numbers.
_LOAD_ERROR = 9 * UNIT_ROUNDOFF

#: A number and its relative error.
Approximate = tuple[float, float]


@dataclass(frozen=True)
class Asymptotics:
    """The leading term of the loss probability at a large limit K, in units of work.

    For a light tail it is `prefactor * exp(-decay_rate * K)`. For a heavy tail it is `prefactor` times the chance that
    a job exceeds K; under impatience, times the share of all work that lies beyond K in its job.

    Attributes:
        tail: "light" or "heavy".
        decay_rate: Cramér's root, per unit of work; 0 for a heavy tail.
        prefactor: See above. It is 0 if no job is ever lost.
        error: The estimated relative error of the constants. It says nothing of how near a given limit is to infinity.

    Examples:
        >>> far = lc.Queue(0.5, stats.expon(), lc.CompleteRejection(9)).asymptotics()
        >>> print(f"{far.decay_rate:.6f} {far.lundberg_constant:.6f} {far.losses_per_cycle:.6f}")
        0.500000 0.500000 1.213061
        >>> print(f"{far.loss_probability(40):.4e}")
        6.2508e-10
    """

    tail: Literal["light", "heavy"]
    decay_rate: float
    prefactor: float
    error: float = field(compare=False)
    _model: Carried = field(repr=False, compare=False)

    @cached_property
    def lundberg_constant(self) -> float:
        """The limit C of `exp(decay_rate * x)` times the chance that the workload with no limit exceeds x.

        It is 0 for a heavy tail.
        """
        system = self._model.system
        if self.tail == "heavy":
            return 0.0
        return Cramer(system.work, _arrivals_per_work(system), tail_kind(system.work)).constant

    @property
    def losses_per_cycle(self) -> float:
        """The limit of the mean number of jobs lost in a busy period that loses any.

        Under complete rejection this is D₀ of Zwart (2015). It is 0 if no job is ever lost.
        """
        return _formulas(self._model.system).losses_per_cycle(self)

    @elementwise
    def loss_probability(self, limit: ArrayLike) -> Values:
        """The leading term at these limits, or 1 where it is larger.

        Examples:
            >>> far = lc.Queue(0.5, stats.expon(), lc.PartialRejection(9)).asymptotics()
            >>> print(f"{far.loss_probability(40):.4e}")
            1.0306e-09
        """
        return np.exp(self.log_loss_probability(limit))

    @elementwise
    def log_loss_probability(self, limit: ArrayLike) -> Values:
        """Its logarithm, also where it underflows.

        Examples:
            >>> far = lc.Queue(0.5, stats.expon(), lc.PartialRejection(9)).asymptotics()
            >>> print(f"{far.log_loss_probability(1e4):.4f}")
            -5000.6931
        """
        limits = levels(limit, "limit", least=0.0)
        logs = np.full(limits.shape, -math.inf)
        finite = limits < math.inf
        if self.prefactor and finite.any():
            if self.tail == "light":
                shape = -self.decay_rate * limits[finite]
            else:
                shape = _formulas(self._model.system).log_heavy_shape(limits[finite])
            logs[finite] = np.minimum(math.log(self.prefactor) + shape, 0.0)
        return logs[()]

    def __reduce__(self) -> Recipe:
        constants = (self.tail, self.decay_rate, self.prefactor, self.error)
        return stored("Asymptotics", {"constants": constants, "queue": self._model.system.arguments()})

    @classmethod
    def _from_stored(cls, data: dict[str, Any]) -> Asymptotics:
        tail, decay_rate, prefactor, error = data["constants"]
        return cls(tail, decay_rate, prefactor, error, Carried(make_system(**data["queue"])))


class _NoLoss:
    """The formulas of a system that loses nothing, and the base of those for each way of losing jobs."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.ratio = _arrivals_per_work(system)
        self.load = self.ratio * system.work.mean()

    def light_prefactor(self, cramer: Cramer) -> Approximate:
        return 0.0, 0.0

    def heavy_prefactor(self) -> Approximate:
        return 0.0, 0.0

    def log_heavy_shape(self, limits: Array) -> Array:
        """The logarithm of the function that the heavy prefactor multiplies."""
        return np.asarray(self.system.work.logsf(limits))

    def losses_per_cycle(self, found: Asymptotics) -> float:
        return 0.0


class _JobsCut(_NoLoss):
    """The loss is the chance that a busy period with no limit would exceed K (Bekker and Zwart, 2005)."""

    def light_prefactor(self, cramer: Cramer) -> Approximate:
        return cramer.constant * cramer.root / self.ratio, cramer.error

    def heavy_prefactor(self) -> Approximate:
        """The mean number of jobs in a busy period: each is as likely to be the one huge job."""
        if isinstance(self.system.arrivals, Poisson):
            return 1 / (1 - self.load), _LOAD_ERROR / (1 - self.load)
        state = steady_state.solve(self.system.replace(policy=AcceptAll()))
        return 1 / float(state.workload_at_arrival.cdf(0.0)), state.error

    def losses_per_cycle(self, found: Asymptotics) -> float:
        return found.prefactor if found.tail == "heavy" else 1 / (1 - self.load)


class _MisfitsRefused(_NoLoss):
    """Theorems 3.1 and 3.2 of Zwart (2015)."""

    def light_prefactor(self, cramer: Cramer) -> Approximate:
        factor, error = cramer.rejection_factor()
        return factor * cramer.constant * cramer.root / self.ratio, cramer.error + error

    def heavy_prefactor(self) -> Approximate:
        return 1.0, 0.0

    def losses_per_cycle(self, found: Asymptotics) -> float:
        if found.tail == "heavy":
            return 1.0
        cycle_constant = found.lundberg_constant * found.decay_rate / self.ratio
        return found.prefactor / ((1 - self.load) * cycle_constant)


class _WaitLimited(_NoLoss):
    """The loss follows the chance that a job with no limit would wait longer than K (Boots and Tijms, 1999)."""

    def light_prefactor(self, cramer: Cramer) -> Approximate:
        return (1 - self.load) * cramer.constant, cramer.error

    def heavy_prefactor(self) -> Approximate:
        return self.load, _LOAD_ERROR

    def log_heavy_shape(self, limits: Array) -> Array:
        work = self.system.work
        return log_tails(work.table(), limits, work.span) - math.log(work.mean())

    def losses_per_cycle(self, found: Asymptotics) -> float:
        """A huge job keeps all others out for a time that grows with K."""
        return math.inf if found.tail == "heavy" else 1 + self.ratio / found.decay_rate


def asymptotics(system: System) -> Asymptotics:
    """The asymptotics of a system that has been through `as_poisson`. The value of its limit does not matter."""
    formulas, work = _formulas(system), system.work
    if not formulas.ratio or work.constant == 0:
        raise UnsupportedError("no work arrives, so the loss has no rate of decay; use solve()")
    if not formulas.load < 1 - 4 * UNIT_ROUNDOFF:
        raise UnsupportedError(
            f"the load is {formulas.load:.6g}, and asymptotics() needs it below 1: otherwise the loss falls slowly, if "
            f"at all, as the limit grows; {REMEDY}"
        )
    kind = tail_kind(work)
    if math.isnan(kind.decay):
        raise UnsupportedError(f"work has a tail that cannot be told to be light or heavy from its density; {REMEDY}")
    is_poisson = isinstance(system.arrivals, Poisson)
    if kind.decay == 0:
        result = Asymptotics("heavy", 0.0, *formulas.heavy_prefactor(), Carried(system))
    elif is_poisson:
        cramer = Cramer(work, formulas.ratio, kind)
        prefactor, error = formulas.light_prefactor(cramer)
        result = Asymptotics("light", cramer.root, prefactor, max(error, cramer.error), Carried(system))
    else:
        raise UnsupportedError(
            f"arrivals is {system.arrivals!r}, and for light-tailed work asymptotics() needs Poisson ones; {REMEDY}"
        )
    tolerance = accuracy.tolerance(
        None, work, default=accuracy.DEFAULT_RTOL if is_poisson else accuracy.MANY_ATOMS_RTOL
    )
    return tolerance.judge(result, result.error, "the prefactor", REMEDY)


def _formulas(system: System) -> _NoLoss:
    admission = system.admission
    is_random = admission.limit is not None and admission.limit.constant is None
    if not admission.is_built_in or admission.join is not None or is_random:
        raise UnsupportedError(
            f"policy is {system.policy!r}, and asymptotics() needs PartialRejection, CompleteRejection or Impatience "
            "with a fixed limit; use solve()"
        )
    if admission.limit is None:
        return _NoLoss(system)
    if admission.cuts_jobs:
        return _JobsCut(system)
    return _MisfitsRefused(system) if admission.refuses_misfits else _WaitLimited(system)


def _arrivals_per_work(system: System) -> float:
    """The arrival rate over the speed."""
    arrivals = system.arrivals
    if isinstance(arrivals, MarkovArrivals):
        raise UnsupportedError(f"arrivals is MarkovArrivals, and asymptotics() needs Poisson or Renewal; {REMEDY}")
    if system.vacation is not None:
        raise UnsupportedError(f"vacation is given, and asymptotics() needs a queue without vacations; {REMEDY}")
    rate = arrivals.rate.constant if isinstance(arrivals, Poisson) else arrivals.mean_rate
    if rate is None or system.speed.constant is None:
        name = "arrivals" if rate is None else "speed"
        raise UnsupportedError(f"{name} depends on the level, and asymptotics() needs it to be a number; {REMEDY}")
    return rate / system.speed.constant
