"""First passage of the workload: the highest level of a busy period, and the exit from an interval."""

from __future__ import annotations

import copy
import math

import numpy as np
from numpy.typing import ArrayLike

from levelcross._core.quadrature import FALLING, RISING, Table
from levelcross._core.volterra import Source
from levelcross._pickling import made
from levelcross._types import Array, Values
from levelcross.analysis.passage.cycle_maximum import CycleMaximum
from levelcross.analysis.passage.two_sided_exit import (
    Sources,
    TwoSidedExit,
    free_process,
    is_free,
    job_sources,
    law_sources,
    may_escape,
)
from levelcross.errors import ModelError, UnsupportedError
from levelcross.parts import checks
from levelcross.parts.arrivals import Poisson, Renewal
from levelcross.parts.frozen import describe
from levelcross.parts.laws.builtin import as_law
from levelcross.parts.system import System
from levelcross.results import accuracy
from levelcross.results.arguments import Carried, broadcast, levels
from levelcross.results.distribution import Distribution
from levelcross.solvers.breakpoints import kink_sizes, spread_breakpoints
from levelcross.solvers.equation import Equation
from levelcross.solvers.march.profile import PAST
from levelcross.solvers.refining import Refining


def cycle_maximum(system: System) -> Distribution:
    """The law of the highest workload between leaving zero and returning there.

    A busy period starts with a job that raises the level, or with a vacation if the system takes them.
    """
    if isinstance(system.arrivals, Renewal):
        from levelcross.analysis.passage.renewal_maximum import renewal_cycle_maximum

        return renewal_cycle_maximum(system)
    _require_poisson(system, "cycle_maximum()")
    zero = np.zeros(1)
    if system.vacation is None and not system.admission.crossing(zero, zero)[0]:
        raise ModelError(
            f"policy is {system.policy!r}, and with this work no job raises the workload above 0, so no busy period "
            "starts; raise the limit, or give work that can be positive"
        )
    equation = Equation(system)
    if not equation.floor.emptying:
        raise ModelError(
            f"{system.speed.name} vanishes at 0 so fast that the level never returns there, so there are no cycles; "
            "use exit_probability() with lower above 0, or keep it positive at 0"
        )
    sources = law_sources(system.vacation) if system.vacation else job_sources(equation)
    return CycleMaximum(_exit_solutions(equation, sources))


def exit_probability(system: System, start: ArrayLike, lower: float, upper: ArrayLike) -> Values:
    """The chance that the workload, from `start`, exceeds `upper` before it falls to `lower`."""
    _require_poisson(system, "exit_probability()")
    lower = checks.number(lower, "lower")
    starts, uppers = broadcast(start=levels(start, "start", least=lower), upper=levels(upper, "upper", least=lower))
    if np.isinf(starts).any():
        raise ModelError(f"start is {describe(start)}; give finite levels")
    system = system.replace(vacation=None)
    chances = np.where(starts > uppers, 1.0, 0.0)
    undecided = (starts > lower) & (starts <= uppers)
    is_finite = uppers < system.ceiling  # a level at or above a ceiling is never exceeded
    is_escape = np.isinf(uppers) & (system.ceiling == math.inf)
    for group in (undecided & is_finite, undecided & is_escape):
        if group.any():
            chances[group] = _exits(system, starts[group], lower, uppers[group])
    return chances[()]


def _rebuilt(carried: Carried) -> Distribution:
    """Loads a pickle of version 0.1."""
    return made("Queue", carried.system.arguments()).cycle_maximum()


def _require_poisson(system: System, measure: str) -> None:
    if not isinstance(system.arrivals, Poisson):
        raise UnsupportedError(
            f"{measure} does not cover arrivals {system.arrivals!r}; solve() and simulate() work for these, and "
            "sample_path() gives the peaks of a run"
        )


def _exit_solutions(equation: Equation, sources: Sources) -> Refining[TwoSidedExit]:
    system = equation.system
    laws = (system.work, system.vacation, system.admission.limit)
    tolerance = accuracy.tolerance(None, *laws)
    return Refining(lambda mesh: TwoSidedExit(equation, sources, mesh, tolerance.rtol), tolerance, *laws)


def _exits(system: System, starts: Array, lower: float, uppers: Array) -> Array:
    """For upper levels that are all finite or all infinite. One march for each start serves them all."""
    equation = Equation(system, start=lower, end=min(float(uppers.max()) * (1 + PAST), system.ceiling))
    if equation.end < math.inf and is_free(equation):  # only distances matter, so one march serves every start too
        return free_process(equation).drop_probability(uppers - starts, starts - lower)
    chances = np.zeros(starts.shape)
    if equation.end == math.inf and not equation.floor.emptying:
        return np.ones(starts.shape)
    if equation.end < math.inf or may_escape(equation):
        for start in np.unique(starts).tolist():
            chances[starts == start] = _exits_from(equation, start, uppers[starts == start])
    return chances


def _exits_from(equation: Equation, start: float, uppers: Array) -> Array | float:
    floor = equation.floor
    if start <= floor.level:
        # Either a job comes before the system is empty, and starts a busy period as if from zero, or none does.
        comes = 1 - floor.emptying / floor.descent(np.array([start]))[0] if floor.emptying else 1.0
        exit_solutions = _exit_solutions(equation, job_sources(equation))
    else:
        comes = 1.0
        below_start = Source(table=Table.of_steps([start], [1.0, 0.0], FALLING))
        above_start = Source(table=Table.of_steps([start], [0.0, 1.0], RISING))
        exit_solutions = _exit_solutions(_with_jump(equation, start), (below_start, above_start))
    if equation.end == math.inf:
        return comes * exit_solutions.answer(
            lambda two_sided: two_sided.escape(as_law(start, "start"), lowered=equation.start), "the exit probability"
        )
    return comes * np.exp(exit_solutions.answer(lambda two_sided: two_sided.chances(uppers), "the exit probability"))


def _with_jump(equation: Equation, level: float) -> Equation:
    """The same tables, with breakpoints for a source that jumps at this level."""
    sizes, weights = kink_sizes(equation.system.work)
    more = spread_breakpoints(np.array([level]), np.array([math.inf]), sizes, weights, equation.end)
    points, break_weights = map(np.concatenate, zip(equation.breakpoints, more, strict=True))
    order = np.argsort(points)
    with_jump = copy.copy(equation)
    with_jump.breakpoints = points[order], break_weights[order]
    return with_jump
