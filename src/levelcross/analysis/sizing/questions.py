"""The five sizing questions: for each, the family of systems and the way through it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

from levelcross._types import Seed
from levelcross.analysis.sizing.curve import with_limit
from levelcross.analysis.sizing.evaluators import ROUGH_LAW_RTOL, ROUGH_RTOL, Family, Simulated, Solved
from levelcross.analysis.sizing.from_runs import REMEDIES, refuse_idle_alone, search_runs
from levelcross.analysis.sizing.goals import Goal, Sought, goals_of, is_about_losses
from levelcross.analysis.sizing.limit import least_limit
from levelcross.analysis.sizing.load import balance_load, refuse_overload, typical_load
from levelcross.analysis.sizing.search import FINEST_WIDTH, Search
from levelcross.analysis.sizing.whole import least_whole
from levelcross.analysis.steady.steady_state import as_poisson
from levelcross.errors import ModelError, UnsupportedError
from levelcross.parts.arrivals import Poisson
from levelcross.parts.frozen import describe
from levelcross.parts.rates import Rate
from levelcross.parts.system import System
from levelcross.parts.target import Target, as_target
from levelcross.results import accuracy

#: The relative width of an answer by simulation, and by rough simulation. Each is well within its noise.
_SIMULATED_WIDTH, _ROUGH_WIDTH = 1e-3, 0.03
#: The measures are solved to this share of the caller's rtol, since their errors move the answer too.
_SOLVER_SHARE = 0.5
#: A search by simulation starts at this load, or with a limit of this many typical jobs.
_FIRST_LOAD, _FIRST_LIMIT = 0.7, 8.0
_UNIT_SPEED, _UNIT_ARRIVALS = Rate(1.0, "speed"), Poisson(Rate(1.0, "arrivals"))


def size(
    system: System,
    find: Sought,
    target: float | Target,
    rtol: float | None = None,
    method: str = "exact",
    seed: Seed = None,
    *,
    guess: float | None = None,
    is_rough: bool = False,
) -> float:
    """The value of `find` that just meets the target.

    Args:
        system: The model.
        find: What is sought.
        target: As for `Queue.required_limit`.
        rtol: Likewise.
        method: Likewise.
        seed: Likewise.
        guess: A value above 0 that is likely to be near the answer.
        is_rough: Whether coarse solutions and short runs will do, as they do for a model that was fitted to a log.
    """
    if target is None:
        raise ModelError("loss is None; give a Target, or a share above 0 and below 1")
    goals = goals_of(as_target(target))
    accuracy.tolerance(rtol)
    if not isinstance(method, str) or method not in ("exact", "simulate"):
        raise ModelError(f'method is {describe(method)}; give "exact" or "simulate"')
    system = as_poisson(system)
    system_at = _family(system, find)
    if find in ("speed", "arrivals"):
        _refuse_lossless(system, goals, find)
    if find == "limit":
        refuse_waits_of_cut_jobs(system, goals)
    rough_rtol = ROUGH_LAW_RTOL if any(goal.name == "share" for goal in goals) else ROUGH_RTOL
    evaluate: Solved | Simulated
    if method == "simulate":
        evaluate = Simulated(system_at, goals, seed, is_rough=is_rough)
        search = Search(find, evaluate, goals, _ROUGH_WIDTH if is_rough else rtol or _SIMULATED_WIDTH, is_smooth=False)
        value = search_runs(search, guess or _first_guess(system, system_at, find), *_range(system, find))
    else:
        evaluate = Solved(system_at, rough_rtol if is_rough else rtol and rtol * _SOLVER_SHARE)
        try:
            value = _solve(Search(find, evaluate, goals, rtol or FINEST_WIDTH), system, system_at, guess)
        except UnsupportedError as error:
            raise UnsupportedError(str(error).replace("use simulate()", 'use method="simulate"')) from None
    evaluate.vouch_for(value, find, rough_rtol if is_rough else rtol)
    return value


def refuse_waits_of_cut_jobs(system: System, goals: Sequence[Goal]) -> None:
    """A job that is cut still counts as admitted, so a limit near zero would meet any service level."""
    names = {goal.name for goal in goals}
    if system.admission.cuts_jobs and system.vacation is None and "share" in names and names <= {"share", "mean_wait"}:
        raise ModelError(
            "any small limit meets a target on the wait alone, since a job that is cut short counts as served; "
            "add a loss or lost_work to the target, or use CompleteRejection"
        )


def _solve(search: Search, system: System, system_at: Family, guess: float | None) -> float:
    find = search.sought
    if find == "limit":
        return least_limit(search, system_at(system.work.scale), system_at, guess)
    if find in ("speed", "arrivals"):
        refuse_idle_alone(search)
        given = system.speed.constant if find == "speed" else _constant_rate(system)
        return balance_load(search, system_at(1.0), given or 1.0, guess)

    from levelcross.analysis.steady.servers import server_routes as routes

    most = routes.MOST_SERVERS if isinstance(system.arrivals, Poisson) else routes.MOST_MARKOV_SERVERS
    if find == "capacity":
        most = routes.MOST_CAPACITY
        if system.admission.is_by_level:
            refuse_overload(search, system, REMEDIES[find])
    least, allowed = _range(system, find)
    start = math.ceil(guess or _first_guess(system, system_at, find))
    if allowed is not None and allowed <= most:
        return least_whole(search, start, least or 1, allowed, REMEDIES[find], settles=True)
    try:
        return least_whole(search, start, least or 1, most, REMEDIES[find], settles=True)
    except ModelError:
        others = [value for value in search.trials if value < most]
        if most in search.trials and not search.meets(most) and not (others and search.is_levelling(max(others), most)):
            raise UnsupportedError(
                f"no {search.name} up to {most:,} meets the target, and solve() takes no more; use simulate()"
            ) from None
        raise


def _family(system: System, find: Sought) -> Family:
    """A speed or an arrival rate that is not a number is scaled by the value."""
    if find == "limit":
        return partial(with_limit, system)
    if find == "speed":
        speed = system.speed if system.speed.constant is None else _UNIT_SPEED
        return lambda value: system.replace(speed=speed.scaled(value))
    if find == "arrivals":
        arrivals = system.arrivals if _constant_rate(system) is None else _UNIT_ARRIVALS
        return lambda value: system.replace(arrivals=arrivals.scaled(value))
    return lambda value: system.replace(**{find: int(value)})


def _constant_rate(system: System) -> float | None:
    return system.arrivals.rate.constant if isinstance(system.arrivals, Poisson) else None


def _range(system: System, find: Sought) -> tuple[int | None, int | None]:
    """A shared capacity counts the jobs in service, so it is at least the servers."""
    if system.routing != "least-work":
        return None, None
    return system.servers if find == "capacity" else None, system.capacity if find == "servers" else None


def _first_guess(system: System, system_at: Family, find: Sought) -> float:
    if find == "limit":
        return _FIRST_LIMIT * system.work.scale
    if find == "capacity":
        return system.servers + 1 if system.routing == "least-work" else 1
    load = typical_load(system_at(1.0))
    if find == "servers":
        return load + math.sqrt(load)  # square-root staffing (Halfin and Whitt, 1981)
    return load / _FIRST_LOAD if find == "speed" else _FIRST_LOAD / load


def _refuse_lossless(system: System, goals: tuple[Goal, ...], find: Sought) -> None:
    admission = system.admission
    is_unlimited = admission.join is None and (admission.limit is None or admission.limit.constant == math.inf)
    if admission.is_built_in and is_unlimited and system.capacity is None and is_about_losses(goals):
        name = "speed" if find == "speed" else "arrival rate"
        raise ModelError(f"policy is {system.policy!r}, which loses nothing at any {name}; give it a finite limit")
