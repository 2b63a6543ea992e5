"""The steady state of a queue: the choice of a solver, and the result that users see."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from levelcross._core.scaled import Scaled
from levelcross.analysis.steady.poisson import PoissonBalance, solve_poisson
from levelcross.errors import AccuracyError, UnsupportedError
from levelcross.parts.arrivals import Poisson, Renewal
from levelcross.parts.rates import Rate
from levelcross.parts.system import System
from levelcross.results import accuracy
from levelcross.results.accuracy import Tolerance
from levelcross.results.arguments import Carried
from levelcross.results.distribution import Distribution, Rescaled
from levelcross.results.stationary import Balance

T = TypeVar("T")
Solver = Callable[[System, float], Balance]


def as_poisson(system: System) -> System:
    """The same system, with Poisson arrivals in their own form if that is what they are."""
    arrivals = system.arrivals
    if isinstance(arrivals, Poisson):
        return system
    if isinstance(arrivals, Renewal):
        rate = arrivals.law.exponential_rate
    else:
        rates = arrivals.arriving.sum(axis=1)[arrivals.stationary > 0]
        rate = float(rates[0]) if rates.min() == rates.max() else None
    return system if rate is None else system.replace(arrivals=Poisson(Rate(rate, "arrivals")))


def choose_solver(system: System, rtol: float | None) -> tuple[Solver, Tolerance]:
    """The solver for a system that has been through `as_poisson`, and its tolerance."""
    rule = system.policy.rule()
    laws = (system.work, system.vacation, rule and rule.limit)
    if isinstance(system.arrivals, Poisson):
        return solve_poisson, accuracy.tolerance(rtol, *laws)
    if isinstance(system.arrivals, Renewal):
        from levelcross.analysis.steady.gm1.duality import has_poisson_dual, solve_by_duality

        if has_poisson_dual(system):
            return solve_by_duality, accuracy.tolerance(rtol, system.arrivals.law)
        if system.arrivals._as_markov() is None:
            from levelcross.analysis.steady.renewal.routes import solve_renewal

            return solve_renewal, accuracy.tolerance(rtol, *laws, system.arrivals.law, default=accuracy.GENERAL_RTOL)
    from levelcross.analysis.steady.markov.phases import solve_markov

    return solve_markov, accuracy.tolerance(rtol, *laws, default=accuracy.GENERAL_RTOL)


def solve(system: System, rtol: float | None = None, prepared: PoissonBalance | None = None) -> SteadyState:
    """The steady state. `prepared` is a balance for this system that has not been finished."""
    system = as_poisson(system)
    solver, tolerance = choose_solver(system, rtol)
    balance = solver(system, tolerance.rtol) if prepared is None else solve_poisson(system, tolerance.rtol, prepared)
    return tolerance.judge(SteadyState(system, tolerance, balance), balance.error, "the steady state")


class SteadyState:
    """A queue in the long run. Laws, and the measures that need them, are computed when first read.

    Attributes:
        loss_probability: The share of arrivals that are not admitted in full.
        idle_probability: The share of time at zero workload.
        arrival_rate: Arrivals offered per unit time.
        throughput: Arrivals per unit time that are admitted at least in part.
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
        """The natural logarithm of the loss probability, also where that underflows."""
        if self.loss_probability > 1e-300:
            return math.log(self.loss_probability)
        return self._once("log_loss", lambda: self._balance.log_loss())

    @property
    def lost_work_fraction(self) -> float:
        """The share of offered work that is turned away."""
        return min(max(self._judged(self._lost_work, "lost_work_fraction"), 0.0), 1.0)

    @property
    def mean_number_in_system(self) -> float:
        """The mean number of jobs present, served first come, first served. It needs a constant speed."""
        speed = self._constant_speed("mean_number_in_system")
        return (
            self._judged(self._mean_peak, "mean_number_in_system") * self.throughput / speed if self.throughput else 0.0
        )

    @property
    def error(self) -> float:
        """The estimated relative error of the scalar measures."""
        errors = [self._base_error, _error_of(self._lost_work)]
        if self._system.speed.constant is not None and self.throughput:
            errors.append(_error_of(self._mean_peak))
        return max(errors)

    @property
    def workload(self) -> Distribution:
        """The law of the workload over time."""
        return self._law("workload", lambda: self._balance.law("over_time"))

    @property
    def workload_at_arrival(self) -> Distribution:
        """The law of the workload that arrivals find, admitted or not."""
        return self._law("workload_at_arrival", lambda: self._balance.law("at_arrival"))

    @property
    def workload_after_arrival(self) -> Distribution:
        """The law of the workload that admitted jobs leave."""
        return self._law("workload_after_arrival", lambda: self._balance.law("after_arrival"))

    @property
    def waiting_time(self) -> Distribution:
        """The law of an admitted job's time until service, first come, first served. It needs a constant speed."""
        speed = self._constant_speed("waiting_time")
        return self._law("waiting_time", lambda: Rescaled(self._balance.law("admitted"), speed, "waiting time"))

    @property
    def sojourn_time(self) -> Distribution:
        """The law of an admitted job's time until it is done. It needs a constant speed."""
        speed = self._constant_speed("sojourn_time")
        return self._law("sojourn_time", lambda: Rescaled(self._balance.law("after_arrival"), speed, "sojourn time"))

    @property
    def number_in_system(self) -> Distribution:
        """The law of the number of jobs present over time, with `pmf`."""
        from levelcross.analysis.steady.number_in_system import number_law

        return self._law("number_in_system", lambda: number_law(self._system, self._balance, at_arrival=False))

    @property
    def number_at_arrival(self) -> Distribution:
        """The law of the number of jobs that arrivals find, with `pmf`."""
        from levelcross.analysis.steady.number_in_system import number_law

        return self._law("number_at_arrival", lambda: number_law(self._system, self._balance, at_arrival=True))

    def to_dict(self) -> dict[str, float | None]:
        """The scalar measures as plain numbers, ready for strict JSON: one that is infinite or undefined is None."""
        try:
            log_loss = self.log_loss_probability
        except AccuracyError:  # the loss is 0.0 to a float, and that is right
            log_loss = math.nan
        values = {
            "loss_probability": self.loss_probability,
            "log_loss_probability": log_loss,
            "lost_work_fraction": self.lost_work_fraction,
            "idle_probability": self.idle_probability,
            "arrival_rate": self.arrival_rate,
            "throughput": self.throughput,
            "mean_number_in_system": math.nan if self._system.speed.constant is None else self.mean_number_in_system,
            "error": self.error,
        }
        return {name: float(value) if math.isfinite(value) else None for name, value in values.items()}

    def __repr__(self) -> str:
        names = ("loss_probability", "idle_probability", "arrival_rate", "throughput")
        return f"SteadyState({', '.join(f'{name}={getattr(self, name):.9g}' for name in names)})"

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th style='text-align: left'>{name}</th><td>{value:.{1 if name == 'error' else 9}g}</td></tr>"
            for name, value in self.to_dict().items()
            if value is not None
        )
        return f"<table><caption>SteadyState</caption>{rows}</table>"

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("SteadyState is immutable")

    def __getstate__(self) -> dict[str, Any]:
        """The model and the numbers travel. Laws are solved again where they are wanted."""
        numbers = {name: value for name, value in self._known.items() if isinstance(value, float | Scaled)}
        return {**self.__dict__, "_system": Carried(self._system), "_known": numbers, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _system=state["_system"].system, _lock=threading.RLock())

    @property
    def _balance(self) -> Balance:
        return self._once("balance", lambda: choose_solver(self._system, None)[0](self._system, self._tolerance.rtol))

    @property
    def _lost_work(self) -> Scaled:
        return self._once("lost_work", lambda: self._balance.lost_work())

    @property
    def _mean_peak(self) -> Scaled:
        return self._once("mean_peak", lambda: self._balance.mean_peak())

    def _once(self, name: str, compute: Callable[[], T]) -> T:
        with self._lock:
            if name not in self._known:
                with self._known["balance"].lock if "balance" in self._known else self._lock:
                    self._known[name] = compute()
            return self._known[name]

    def _judged(self, value: Scaled, name: str) -> float:
        error = _error_of(value)
        return float(value) if error <= 2 * self._base_error else self._tolerance.judge(float(value), error, name)

    def _law(self, name: str, make: Callable[[], Distribution]) -> Distribution:
        def checked() -> Distribution:
            law = make()
            return law if law.error <= 2 * self._base_error else self._tolerance.judge(law, law.error, name)

        law = self._once(name, checked)
        law._recipe = law._recipe or (_law_of, (self.__getstate__(), name))
        return law

    def _constant_speed(self, name: str) -> float:
        if self._system.speed.constant is None:
            raise UnsupportedError(
                f"{name} needs a constant speed, as later jobs would change it; use workload_at_arrival or simulate()"
            )
        return self._system.speed.constant


def _law_of(state: dict[str, Any], name: str) -> Distribution:
    steady = SteadyState.__new__(SteadyState)
    steady.__setstate__({**state, "_known": {}})
    return getattr(steady, name)


def _error_of(value: Scaled) -> float:
    return value.error if 0 < abs(float(value)) < math.inf else 0.0
