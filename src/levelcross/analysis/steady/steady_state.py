"""The steady state of a queue: the choice of a solver, and the result that users see."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from levelcross._core.scaled import Scaled
from levelcross._pickling import Recipe, answered, stored
from levelcross._types import Array, Values
from levelcross.analysis.steady.one_server import Solver, as_poisson, choose_workload_solver
from levelcross.errors import AccuracyError, UnsupportedError
from levelcross.numerics.floats import MOST_SUBTRACTED, TINY
from levelcross.parts.system import System, make_system
from levelcross.results.accuracy import Tolerance
from levelcross.results.arguments import levels
from levelcross.results.distribution import Distribution, Rescaled
from levelcross.results.judged import judged
from levelcross.results.stationary import Balance

if TYPE_CHECKING:
    from levelcross.results.counts import CountLaw

__all__ = ["SteadyState", "as_poisson", "choose_solver", "solve"]

T = TypeVar("T")

#: The measures that every solver gives at once.
_FIRST_MEASURES = ("loss_probability", "idle_probability", "arrival_rate", "throughput")


def choose_solver(system: System, rtol: float | None) -> tuple[Solver, Tolerance]:
    """The solver for a system that has been through `as_poisson`, and its tolerance."""
    if system.servers > 1 or system.capacity is not None:
        from levelcross.analysis.steady.servers.server_routes import choose_servers_solver

        return choose_servers_solver(system, rtol)
    return choose_workload_solver(system, rtol)


def solve(system: System, rtol: float | None = None) -> SteadyState:
    """The steady state."""
    system = as_poisson(system)
    solver, tolerance = choose_solver(system, rtol)
    balance = solver(system, tolerance.rtol)
    return tolerance.judge(SteadyState(system, tolerance, balance), balance.error, "the steady state")


class SteadyState:
    """A queue in the long run, from `Queue.solve`. Laws, and the measures that need them, are computed when first read.

    With several servers, `idle_probability` and the workload are those of one server; counts and rates are those of the
    whole system. A job that will give up is lost as it arrives: it is never counted as present, and takes no place.

    Attributes:
        loss_probability: The share of arrivals that are not admitted in full: blocking or abandonment.
        idle_probability: The share of time at zero workload.
        arrival_rate: Arrivals offered per unit time.
        throughput: Arrivals per unit time that are admitted at least in part.

    Examples:
        >>> state = lc.Queue(0.8, stats.expon(), lc.PartialRejection(10)).solve()
        >>> print(f"{state.loss_probability:.6f} {state.idle_probability:.6f}")
        0.030353 0.224283
    """

    loss_probability: float
    idle_probability: float
    arrival_rate: float
    throughput: float
    _system: System
    _tolerance: Tolerance
    _base_error: float
    _known: dict[str, Any]
    _lock: Any

    def __init__(self, system: System, tolerance: Tolerance, balance: Balance) -> None:
        self.__dict__.update(
            loss_probability=min(max(float(balance.loss), 0.0), 1.0),
            idle_probability=balance.idle_probability,
            arrival_rate=balance.arrival_rate,
            throughput=balance.throughput,
            _system=system,
            _tolerance=tolerance,
            _base_error=balance.error,
            _known={"balance": balance},
            _lock=threading.RLock(),
        )

    @property
    def log_loss_probability(self) -> float:
        """The natural logarithm of the loss probability, also where that underflows.

        Examples:
            >>> round(lc.Queue(0.5, stats.expon(), lc.PartialRejection(2000)).solve().log_loss_probability, 3)
            -1000.693
        """
        if self.loss_probability > TINY:
            return math.log(self.loss_probability)
        return self._once("log_loss", lambda: self._balance.log_loss())

    @property
    def lost_work_fraction(self) -> float:
        """The share of offered work that is turned away.

        Examples:
            >>> round(lc.Queue(0.8, stats.expon(), lc.PartialRejection(10)).solve().lost_work_fraction, 6)
            0.030353
        """
        return min(max(self._judged(self._lost_work, "lost_work_fraction"), 0.0), 1.0)

    @property
    def utilization(self) -> float:
        """The share of time that a server works on jobs. Vacations are not work.

        Examples:
            >>> round(lc.Queue(0.8, stats.expon(), speed=2).solve().utilization, 6)
            0.4
        """
        system = self._system
        if system.vacation is None and self.idle_probability <= MOST_SUBTRACTED:
            return 1 - self.idle_probability
        if not self.throughput:
            return 0.0
        if system.speed.constant is not None and system.work.mean() < math.inf:
            load = self.arrival_rate * system.work.mean() / system.speed.constant / system.servers
            if system.vacation is not None or self.lost_work_fraction <= MOST_SUBTRACTED:
                return load * (1 - self.lost_work_fraction)
        if system.vacation is not None:
            raise UnsupportedError("with vacations, utilization needs a constant speed and finite work; use simulate()")
        return float(self.workload.sf(0.0))

    @property
    def mean_number_in_system(self) -> float:
        """The mean number of jobs present, served first come, first served. It needs a constant speed.

        Examples:
            >>> round(lc.Queue(0.8, stats.expon()).solve().mean_number_in_system, 6)
            4.0
        """
        speed = self._constant_speed("mean_number_in_system")
        if not self.throughput:
            return 0.0
        return self._judged(self._mean_peak, "mean_number_in_system") * self.throughput / speed

    @property
    def mean_waiting_time(self) -> float:
        """The mean of `waiting_time`.

        Examples:
            >>> round(lc.Queue(0.8, 1.0).solve().mean_waiting_time, 6)
            2.0
        """
        return self._once("mean_wait", lambda: self.waiting_time.mean())

    @overload
    def service_level(self, wait: float) -> float: ...
    @overload
    def service_level(self, wait: ArrayLike) -> Array: ...
    def service_level(self, wait: ArrayLike) -> float | Values:
        """The share of all arrivals that are admitted and start within this time.

        Args:
            wait: A time, or an array of them.

        Examples:
            >>> print(lc.Queue(0.8, stats.expon()).solve().service_level([0, 10]).round(4))
            [0.2    0.8917]
        """
        waits = levels(wait, "wait", least=0.0)
        admitted = self.throughput / self.arrival_rate if self.arrival_rate else 1 - self.loss_probability
        return cast(Values, np.minimum(admitted * self.waiting_time.cdf(waits), 1.0))

    @property
    def error(self) -> float:
        """The estimated relative error of the scalar measures.

        Examples:
            >>> lc.Queue(0.8, stats.expon(), lc.PartialRejection(10)).solve().error < 1e-9
            True
        """
        errors = [self._base_error, _error_of(self._lost_work)]
        if self._system.speed.constant is not None and self.throughput:
            errors.append(_error_of(self._mean_peak))
        return float(max(errors))

    @property
    def workload(self) -> Distribution:
        """The law of a server's workload over time.

        Examples:
            >>> round(lc.Queue(0.8, stats.expon()).solve().workload.mean(), 6)
            4.0
        """
        return self._law("workload", lambda: self._balance.law("over_time"))

    @property
    def workload_at_arrival(self) -> Distribution:
        """The law of the workload that arrivals find at the server that they are offered to, admitted or not.

        Examples:
            >>> print(lc.Queue(0.8, stats.expon()).solve().workload_at_arrival.sf(5).round(6))
            0.294304
        """
        return self._law("workload_at_arrival", lambda: self._balance.law("at_arrival"))

    @property
    def workload_after_arrival(self) -> Distribution:
        """The law of the workload that admitted jobs leave.

        Examples:
            >>> round(lc.Queue(0.8, stats.expon()).solve().workload_after_arrival.mean(), 6)
            5.0
        """
        return self._law("workload_after_arrival", lambda: self._balance.law("after_arrival"))

    @property
    def waiting_time(self) -> Distribution:
        """The law of an admitted job's time until service, first come, first served. It needs a constant speed.

        Examples:
            >>> print(lc.Queue(0.8, stats.expon()).solve().waiting_time.ppf(0.95).round(4))
            13.8629
        """
        speed = self._constant_speed("waiting_time")
        return self._law("waiting_time", lambda: Rescaled(self._balance.law("admitted"), speed, "waiting time"))

    @property
    def sojourn_time(self) -> Distribution:
        """The law of an admitted job's time until it is done: the response time. It needs a constant speed.

        Examples:
            >>> round(lc.Queue(0.8, stats.expon(), speed=2).solve().sojourn_time.mean(), 6)
            0.833333
        """
        speed = self._constant_speed("sojourn_time")
        return self._law("sojourn_time", lambda: Rescaled(self._balance.law("after_arrival"), speed, "sojourn time"))

    @property
    def number_in_system(self) -> CountLaw:
        """The law of the number of jobs present over time, waiting or in service, with `pmf`.

        Examples:
            >>> print(lc.Queue(0.5, stats.expon()).solve().number_in_system.pmf([0, 1, 2]).round(6))
            [0.5   0.25  0.125]
        """
        return cast("CountLaw", self._law("number_in_system", lambda: self._number(at_arrival=False)))

    @property
    def number_at_arrival(self) -> CountLaw:
        """The law of the number of jobs that arrivals find, with `pmf`.

        Examples:
            >>> print(lc.Queue(lc.Renewal(2.0), stats.expon()).solve().number_at_arrival.pmf(0).round(6))
            0.796812
        """
        return cast("CountLaw", self._law("number_at_arrival", lambda: self._number(at_arrival=True)))

    def to_dict(self) -> dict[str, float | None]:
        """The scalar measures as plain numbers, ready for strict JSON: one that is infinite or undefined is None.

        Examples:
            >>> round(lc.Queue(0.8, stats.expon()).solve().to_dict()["utilization"], 6)
            0.8
        """
        try:
            log_loss = self.log_loss_probability
        except AccuracyError:  # the loss is 0.0 to a float, and that is right
            log_loss = math.nan
        try:
            utilization = self.utilization
        except UnsupportedError:
            utilization = math.nan
        values = {
            "loss_probability": self.loss_probability,
            "log_loss_probability": log_loss,
            "lost_work_fraction": self.lost_work_fraction,
            "idle_probability": self.idle_probability,
            "utilization": utilization,
            "arrival_rate": self.arrival_rate,
            "throughput": self.throughput,
            "mean_number_in_system": math.nan if self._system.speed.constant is None else self.mean_number_in_system,
            "error": self.error,
        }
        return {name: float(value) if math.isfinite(value) else None for name, value in values.items()}

    def __repr__(self) -> str:
        return f"SteadyState({', '.join(f'{name}={getattr(self, name):.9g}' for name in _FIRST_MEASURES)})"

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th style='text-align: left'>{name}</th><td>{value:.{1 if name == 'error' else 9}g}</td></tr>"
            for name, value in self.to_dict().items()
            if value is not None
        )
        return f"<table><caption>SteadyState</caption>{rows}</table>"

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("SteadyState is immutable")

    # The model and the numbers are copied and pickled. Laws are solved again where they are wanted.

    def __copy__(self) -> SteadyState:
        return _assemble({**self.__dict__, "_known": self._numbers()})

    def __reduce__(self) -> Recipe:
        numbers = self._numbers().items()
        data = {
            "model": self._system.arguments(),
            "rtol": self._tolerance.rtol,
            "rtol_given": self._tolerance.given,
            "error": self._base_error,
            "measures": {name: getattr(self, name) for name in _FIRST_MEASURES},
            "numbers": {name: value for name, value in numbers if isinstance(value, float)},
            "with_errors": {
                name: (float(value), _error_of(value)) for name, value in numbers if isinstance(value, Scaled)
            },
        }
        return stored("SteadyState", data)

    @staticmethod
    def _from_stored(data: dict[str, Any]) -> SteadyState:
        with_errors = {name: Scaled(value, value * (1 + error)) for name, (value, error) in data["with_errors"].items()}
        private = {
            "_system": make_system(**data["model"]),
            "_tolerance": Tolerance(data["rtol"], data["rtol_given"]),
            "_base_error": data["error"],
            "_known": data["numbers"] | with_errors,
        }
        return _assemble(data["measures"] | private)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Loads a pickle of version 0.1."""
        self.__dict__.update(state, _system=state["_system"].system, _lock=threading.RLock())

    def _numbers(self) -> dict[str, float | Scaled]:
        with self._lock:
            return {name: value for name, value in self._known.items() if isinstance(value, float | Scaled)}

    @property
    def _balance(self) -> Balance:
        return self._once("balance", lambda: choose_solver(self._system, None)[0](self._system, self._tolerance.rtol))

    @property
    def _lost_work(self) -> Scaled:
        return self._once("lost_work", lambda: self._balance.lost_work())

    @property
    def _mean_peak(self) -> Scaled:
        return self._once("mean_peak", lambda: self._balance.mean_peak())

    def _number(self, *, at_arrival: bool) -> Distribution:
        from levelcross.analysis.steady.number_in_system import number_law
        from levelcross.analysis.steady.servers.patient_count import patient_count

        if self._system.markov_work is not None:
            raise UnsupportedError(
                "the law of the number of jobs needs independent work; use mean_number_in_system or simulate()"
            )
        own = self._balance.count_law(at_arrival=at_arrival) or patient_count(self._system, at_arrival=at_arrival)
        return own or number_law(self._system, self._balance, at_arrival=at_arrival)

    def _once(self, name: str, compute: Callable[[], T]) -> T:
        with self._lock:
            if name not in self._known:
                with self._known["balance"].lock if "balance" in self._known else self._lock:
                    self._known[name] = compute()
            return self._known[name]

    def _judged(self, value: Scaled, name: str) -> float:
        """A further measure. If it is about as good as the first ones, their warning has spoken for it."""
        error = _error_of(value)
        return float(value) if error <= 2 * self._base_error else self._tolerance.judge(float(value), error, name)

    def _law(self, name: str, make: Callable[[], Distribution]) -> Distribution:
        def checked() -> Distribution:
            law = judged(make(), self._tolerance, excused=2 * self._base_error)
            law._recipe = answered(self.__copy__(), name)
            return law

        return self._once(name, checked)

    def _constant_speed(self, name: str) -> float:
        if self._system.speed.constant is None:
            raise UnsupportedError(
                f"{name} needs a constant speed, as later jobs would change it; use workload_at_arrival or simulate()"
            )
        return self._system.speed.constant


def _assemble(attributes: dict[str, Any]) -> SteadyState:
    state = SteadyState.__new__(SteadyState)
    state.__dict__.update(attributes, _lock=threading.RLock())
    return state


def _law_of(attributes: dict[str, Any], name: str) -> Distribution:
    """Loads a law that version 0.1 pickled."""
    return getattr(_assemble({**attributes, "_system": attributes["_system"].system, "_known": {}}), name)


def _error_of(value: Scaled) -> float:
    return value.error if 0 < abs(float(value)) < math.inf else 0.0
