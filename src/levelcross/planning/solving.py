"""Steady states in bulk."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

from levelcross.analysis.steady.one_server import Solver, as_poisson
from levelcross.analysis.steady.plain import solve_plain_batch
from levelcross.analysis.steady.steady_state import SteadyState, choose_solver
from levelcross.errors import ModelError
from levelcross.models.queue import Queue
from levelcross.parts.frozen import describe
from levelcross.parts.system import System
from levelcross.planning.batches import Failure, run_all
from levelcross.results import accuracy
from levelcross.results.accuracy import Tolerance
from levelcross.results.stationary import Balance

T = TypeVar("T")
Solved = tuple[System, Tolerance, Balance]

#: The most models in one call. Their rows then take about 2 GB.
MOST_POINTS = 10_000_000
#: Queues that are solved under one release of the GIL: enough that threads seldom trade it, few enough for Ctrl-C.
_TOGETHER = 128
#: In a longer list, a steady state keeps only its numbers, and solves again if it is asked for a law.
_MOST_WITH_LAWS = 256


def solve_many(
    queues: Iterable[Queue], *, executor: Any = None, rtol: float | None = None, progress: bool | None = None
) -> list[SteadyState]:
    """The steady state of each queue, in order.

    Args:
        queues: The models.
        executor: A `concurrent.futures` executor or a Dask `Client`. By default, a thread for each core.
        rtol: As for `Queue.solve`.
        progress: Whether to show a bar. By default long work does, on a terminal.

    Raises:
        LevelcrossError: What `solve()` raises for the first queue that fails, with a note of its position. Use `sweep`
            to keep the rest.

    Examples:
        >>> states = lc.solve_many(lc.Queue(rate, stats.expon()) for rate in (0.5, 0.8))
        >>> [round(state.idle_probability, 6) for state in states]
        [0.5, 0.2]
    """
    accuracy.tolerance(rtol)
    if not isinstance(queues, Iterable):
        raise ModelError(f"queues is {describe(queues)}; give a list of Queue")
    queues = list(itertools.islice(queues, MOST_POINTS + 1))
    if len(queues) > MOST_POINTS:
        raise ModelError(f"queues has over {MOST_POINTS:,} models; solve at most that many at a time")
    for index, queue in enumerate(queues):
        if not isinstance(queue, Queue):
            raise ModelError(f"queues[{index}] is {describe(queue)}; give a Queue")
    states = run_all(partial(_states, rtol, len(queues) <= _MOST_WITH_LAWS), queues, executor, progress)
    for index, state in enumerate(states):
        if isinstance(state, Failure):
            state.error.add_note(f"This came from queues[{index}].")
            raise state.error
        state._tolerance.judge(state, state._base_error, f"the steady state of queues[{index}]")
    return states


def _states(rtol: float | None, keep: bool, queues: Sequence[Queue]) -> Iterator[SteadyState | Failure]:
    for solved in solve_each((queue._system for queue in queues), rtol):
        if isinstance(solved, Failure):
            yield solved
        else:
            yield SteadyState(*solved) if keep else copy.copy(SteadyState(*solved))


class _Route(NamedTuple):
    """A system with its solver."""

    system: System
    solver: Solver
    tolerance: Tolerance


def _route(system: System, rtol: float | None) -> _Route:
    system = as_poisson(system)
    return _Route(system, *choose_solver(system, rtol))


def _solve(route: _Route, balance: Balance | None) -> Solved:
    return route.system, route.tolerance, balance or route.solver(route.system, route.tolerance.rtol)


def solve_each(systems: Iterable[System | Failure], rtol: float | None) -> Iterator[Solved | Failure]:
    """Solves systems in turn. Their errors are left for the caller to judge, as a worker's warnings would be lost."""
    remaining = iter(systems)
    while routes := [attempt(_route, system, rtol) for system in itertools.islice(remaining, _TOGETHER)]:
        balances = iter(
            solve_plain_batch([(each.system, each.tolerance.rtol) for each in routes if isinstance(each, _Route)])
        )
        for route in routes:
            yield route if isinstance(route, Failure) else attempt(_solve, route, next(balances))


def attempt(step: Callable[..., T], subject: Any, *arguments: Any) -> T | Failure:
    """The result of a step, or the failure of this or an earlier one."""
    if isinstance(subject, Failure):
        return subject
    try:
        return step(subject, *arguments)
    except Exception as error:
        return Failure(error)
