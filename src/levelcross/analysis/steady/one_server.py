"""The choice of a solver for the workload of one server that has no limit on the number of jobs."""

from __future__ import annotations

from collections.abc import Callable

from levelcross.analysis.steady.plain import solve_scalars_first
from levelcross.parts.arrivals import Poisson, Renewal
from levelcross.parts.rates import Rate
from levelcross.parts.system import System
from levelcross.results import accuracy
from levelcross.results.accuracy import Tolerance
from levelcross.results.stationary import Balance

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


def choose_workload_solver(system: System, rtol: float | None) -> tuple[Solver, Tolerance]:
    """The solver for a system that has been through `as_poisson`, and its tolerance."""
    laws = (system.work, system.vacation, system.admission.limit)
    if system.markov_work is not None and isinstance(system.arrivals, Renewal) and system.arrivals.as_markov() is None:
        from levelcross.analysis.steady.reservoir.reservoir_balance import choose_reservoir_solver

        return choose_reservoir_solver(system, rtol)
    if isinstance(system.arrivals, Poisson) and system.markov_work is None:
        return solve_scalars_first, accuracy.tolerance(rtol, *laws)
    if isinstance(system.arrivals, Renewal) and system.markov_work is None:
        from levelcross.analysis.steady.gm1.duality import has_poisson_dual, solve_by_duality

        if has_poisson_dual(system):
            return solve_by_duality, accuracy.tolerance(rtol, system.arrivals.law)
        if system.arrivals.as_markov() is None:
            from levelcross.analysis.steady.renewal.routes import solve_renewal
            from levelcross.analysis.steady.reservoir.reservoir_balance import solve_independent, suits_independent_work

            tolerance = accuracy.tolerance(rtol, *laws, system.arrivals.law, default=accuracy.GENERAL_RTOL)
            return solve_independent if suits_independent_work(system, tolerance.rtol) else solve_renewal, tolerance
    from levelcross.analysis.steady.markov.phases import solve_markov

    return solve_markov, accuracy.tolerance(rtol, *laws, default=accuracy.GENERAL_RTOL)
