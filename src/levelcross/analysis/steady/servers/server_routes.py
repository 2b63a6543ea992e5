"""The choice of a solver for several servers, or for a limit on the number of jobs."""

from __future__ import annotations

import math
from functools import partial

from levelcross.analysis.steady.one_server import Solver, as_poisson, choose_workload_solver
from levelcross.analysis.steady.servers.constant_service import solve_shortened
from levelcross.analysis.steady.servers.counted import join_chance_at_once, mean_arrival_rate, solve_births_and_deaths
from levelcross.analysis.steady.servers.departures import solve_departures
from levelcross.analysis.steady.servers.pooled import solve_pooled
from levelcross.analysis.steady.servers.split import SplitBalance, is_constant_service, one_of_the_servers
from levelcross.errors import UnstableError, UnsupportedError
from levelcross.parts.arrivals import Poisson
from levelcross.parts.system import System
from levelcross.results import accuracy
from levelcross.results.accuracy import Tolerance
from levelcross.results.stationary import Balance

#: The most servers with Poisson arrivals and with others, and the largest capacity.
MOST_SERVERS, MOST_MARKOV_SERVERS, MOST_CAPACITY = 100_000, 1_000, 1_000_000


def choose_servers_solver(system: System, rtol: float | None) -> tuple[Solver, Tolerance]:
    """The solver for a system that has been through `as_poisson`, and its tolerance."""
    is_poisson = isinstance(system.arrivals, Poisson)
    _refuse_what_no_route_takes(system)
    if _stays_empty(system):
        one = system.replace(servers=1, capacity=None, markov_work=None)
        solver, tolerance = choose_workload_solver(one, rtol)
        return (lambda system, rtol: solver(one, rtol)), tolerance
    if system.servers > 1 and (system.routing != "least-work" or is_constant_service(system)):
        return _choose_split(system, rtol)

    _require(system.speed.constant is not None, "a speed that depends on the workload")
    _require(system.vacation is None, "vacations")
    _require(system.markov_work is None, "MarkovWork")
    _require(system.admission.is_by_level or _admits_all(system), f"{system.policy!r}")
    is_exponential = system.work.exponential_rate is not None
    capacity = _places(system)
    joins = join_chance_at_once(system) if capacity == system.servers else _constant_join(system)
    tolerance = accuracy.tolerance(rtol)
    if capacity is None:
        _require(is_exponential, "a shared line and work that is not exponential, or constant with no policy")
        default = accuracy.DEFAULT_RTOL if is_poisson else accuracy.GENERAL_RTOL
        return partial(solve_pooled, joins=joins), accuracy.tolerance(rtol, system.admission.limit, default=default)
    if joins is None:
        raise UnsupportedError(f"solve() does not cover a capacity together with {system.policy!r}; use simulate()")
    if system.work.mean() == math.inf:
        raise UnstableError("there is no steady state: a job's mean work is infinite; give work with a finite mean")
    if is_exponential or (is_poisson and capacity == system.servers):
        return (lambda system, rtol: solve_births_and_deaths(system, capacity, joins)), tolerance
    _require(system.servers == 1, "a shared line and work that is not exponential")
    default = accuracy.DEFAULT_RTOL if is_poisson else accuracy.GENERAL_RTOL
    tolerance = accuracy.tolerance(rtol, system.work, default=default)
    return partial(solve_departures, capacity=capacity, joins=joins), tolerance


def _choose_split(system: System, rtol: float | None) -> tuple[Solver, Tolerance]:
    if system.routing == "random" and system.markov_work is not None:
        from levelcross.analysis.steady.markov.phases import solve_markov

        _require(system.capacity is None, "a capacity together with MarkovWork")
        # The work's chain steps at the jobs of the other servers too, so the solver must see all the arrivals.
        one = system.replace(servers=1)
        solver: Solver = partial(solve_markov, share=1 / system.servers)
        tolerance = accuracy.tolerance(rtol, system.work, default=accuracy.GENERAL_RTOL)
    else:
        one = as_poisson(one_of_the_servers(system))
        solver, tolerance = (choose_workload_solver if one.capacity is None else choose_servers_solver)(one, rtol)

    def solve(system: System, rtol: float) -> Balance:
        takes_turns = system.routing != "random" and is_constant_service(system)
        return SplitBalance(
            system, one, solve_shortened(solver, system, one, rtol) if takes_turns else solver(one, rtol)
        )

    return solve, tolerance


def _refuse_what_no_route_takes(system: System) -> None:
    most, kind = MOST_MARKOV_SERVERS, "other than Poisson arrivals"
    if isinstance(system.arrivals, Poisson):
        _require(system.arrivals.rate.constant is not None, "an arrival rate that depends on the workload")
        most, kind = MOST_SERVERS, "Poisson arrivals"
    if system.servers > most:
        raise UnsupportedError(
            f"solve() takes up to {most:,} servers with {kind}, not {system.servers:,}; use simulate()"
        )
    if (system.capacity or 0) > MOST_CAPACITY:
        raise UnsupportedError(
            f"solve() takes a capacity up to {MOST_CAPACITY:,}, not {system.capacity:,}; use simulate()"
        )


def _require(is_covered: bool, what: str) -> None:
    if not is_covered:
        raise UnsupportedError(f"with several servers or a capacity, solve() does not cover {what}; use simulate()")


def _stays_empty(system: System) -> bool:
    """Whether no work is ever let in, so that the servers and the capacity make no difference."""
    if system.vacation is not None:
        return False
    if system.admission.is_by_level and join_chance_at_once(system) == 0:
        return True
    return system.work.constant == 0 or mean_arrival_rate(system) == 0


def _places(system: System) -> int | None:
    """The most jobs that can be present. Jobs with no patience leave the waiting room empty."""
    limit = system.admission.limit
    return system.servers if limit is not None and limit.constant == 0 else system.capacity


def _admits_all(system: System) -> bool:
    limit = system.admission.limit
    return limit is not None and limit.constant == math.inf


def _constant_join(system: System) -> float | None:
    """The chance of admission, if that is the same at every level."""
    admission = system.admission
    if admission.join is not None:
        return admission.join.constant
    return 1.0 if admission.limit is None or _admits_all(system) else None
