"""Steady states in bulk."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

from levelcross._core.volterra import March, advance_together
from levelcross.analysis.steady.poisson import QUICK, PoissonBalance, solve_poisson
from levelcross.analysis.steady.steady_state import SteadyState, as_poisson, choose_solver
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

#: Marches that run under one release of the GIL: enough that threads seldom trade it, few enough to stay in cache.
_TOGETHER = 24
#: In a longer list, a steady state keeps only its numbers, and solves again if it is asked for a law.
_MOST_KEPT = 256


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
    """
    accuracy.tolerance(rtol)
    if not isinstance(queues, Iterable):
        raise ModelError(f"queues is {describe(queues)}; give a list of Queue")
    queues = list(queues)
    for index, queue in enumerate(queues):
        if not isinstance(queue, Queue):
            raise ModelError(f"queues[{index}] is {describe(queue)}; give a Queue")
    states = run_all(partial(_states, rtol, len(queues) <= _MOST_KEPT), queues, executor, progress)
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


class _Job:
    """One system on its way to being solved.

    Attributes:
        first_stretch: Its march and the level that this is sure to go to, if that is known.
    """

    def __init__(self, system: System, rtol: float | None) -> None:
        self._system = system = as_poisson(system)
        self._solver, self._tolerance = choose_solver(system, rtol)
        self.first_stretch: tuple[March, float] | None = None
        if self._solver is solve_poisson and system.vacation is None:
            prepared = PoissonBalance(system, self._tolerance.rtol, QUICK)
            self._solver = partial(solve_poisson, prepared=prepared)
            profile, limit = prepared.profile, prepared.equation.first_break()
            if profile.regular and limit < math.inf:
                self.first_stretch = profile.march, min(limit, profile.end)

    def finish(self) -> Solved:
        return self._system, self._tolerance, self._solver(self._system, self._tolerance.rtol)


def solve_each(systems: Iterable[System | Failure], rtol: float | None) -> Iterator[Solved | Failure]:
    """Solves systems in turn. Their errors are left for the caller to judge, as a worker's warnings would be lost."""
    remaining = iter(systems)
    while jobs := [attempt(_Job, system, rtol) for system in itertools.islice(remaining, _TOGETHER)]:
        stretches = [job.first_stretch for job in jobs if isinstance(job, _Job) and job.first_stretch]
        advance_together([march for march, _ in stretches], [level for _, level in stretches])
        while jobs:
            yield attempt(_Job.finish, jobs.pop(0))


def attempt(step: Callable[..., T], subject: Any, *arguments: Any) -> T | Failure:
    """The result of a step, or the failure of this or an earlier one."""
    if isinstance(subject, Failure):
        return subject
    try:
        return step(subject, *arguments)
    except Exception as error:
        return Failure(error)
