"""How far a solution with phases is followed: at first, and when a question reaches beyond it."""

from __future__ import annotations

import math

import numpy as np

from levelcross.analysis.steady.markov.phase_problem import PhaseProblem
from levelcross.analysis.steady.markov.phase_solution import PhaseSolution
from levelcross.errors import AccuracyError
from levelcross.numerics.floats import UNDERFLOW
from levelcross.solvers.two_boundary.forward import PhaseSweep
from levelcross.solvers.two_boundary.forward_mesh import MAX_CELLS, MeshBuilder, SpuriousMode

#: A cell counts as known once an influx at the front changes it by less than this.
_KNOWN_CELL_CHANGE = 1e-13
#: Slow phases leave a false mode that each wide cell damps only a little. More cells damp it more, so a mesh on which
#: it shows is built again with the next of these values of `MeshBuilder`'s care.
_CARES = (1.0, 3.0, 9.0)
#: A tail that has fallen by so many e-folds, 13 digits, can be closed by extrapolation.
_CLOSING_EFOLDS = 30.0
#: In typical jobs. Only a power law gets this far, and its extrapolation is then exact.
_POWER_LAW_REACH = 1e13
#: Just beyond a break, within this factor and so many jobs more, a tail has not yet taken its final course.
_NEAR_BREAK_FACTOR, _NEAR_BREAK_JOBS = 1.1, 8
#: In overload the start is raised once the crossings have risen by the first multiple of underflow. If they rise by
#: less than underflow from there, it is lowered again, to aim at the second.
_RISEN, _RISE_AIM = 1.1, 1.3


def first_solution(problem: PhaseProblem, least_care: float = 1.0) -> PhaseSolution:
    """The solution on a first mesh, up to the end or until the rest can be closed."""
    for care in _CARES[_CARES.index(least_care) : -1]:
        try:
            return _explore(problem, care, may_start_higher=not problem.equation.start)
        except SpuriousMode:
            continue
    return _explore(problem, _CARES[-1], may_start_higher=not problem.equation.start)


def farther_solution(solution: PhaseSolution, level: float) -> PhaseSolution:
    """The solution further out, if possible as far as a level. It takes over the sweep of this one."""
    problem, edges = solution.problem, solution.edges
    is_deep = solution.depth > UNDERFLOW
    if is_deep and (level - edges[-1]) / (edges[-1] - edges[-2]) > 2 * MAX_CELLS:
        raise AccuracyError(f"level {level:g} lies so far below underflow that its logarithm is out of reach")
    try:
        return _continue(solution, level, is_deep)
    except SpuriousMode:
        if solution.care == _CARES[-1]:
            raise
    careful = first_solution(problem, _CARES[_CARES.index(solution.care) + 1])
    while careful.front <= solution.front < careful.end:
        careful = farther_solution(careful, level)
    return careful


def _explore(problem: PhaseProblem, care: float, may_start_higher: bool) -> PhaseSolution:
    sweep, extent = problem.sweep(), problem.extent
    builder = MeshBuilder(sweep, problem.planned_edges(), problem.forced, care)
    while builder.front < extent.end:
        builder.add_cell()
        if _has_faded(problem, builder):
            break
        if (extent.end == math.inf or extent.dwindles) and _can_close(problem, builder):
            break
        if may_start_higher and (start := _higher_start(problem, builder)) is not None:
            return _explore(problem.starting_at(start), care, may_start_higher=False)
    solution = _settled(problem, sweep, builder, care)
    start, rise = problem.equation.start, sweep.log_peak - math.log(problem.chain.mean_rate)
    if not start or rise >= UNDERFLOW:
        return solution
    # Close to the limit fewer jobs are admitted, so the crossings rose more slowly than they did near zero.
    limit = problem.equation.first_break()
    stretch = math.sqrt(_RISE_AIM * UNDERFLOW / max(rise, 1.0))
    lower = max(limit - stretch * (limit - start), 0.0)
    return _explore(problem.starting_at(lower), care, may_start_higher=False)


def _continue(solution: PhaseSolution, level: float, is_deep: bool) -> PhaseSolution:
    """Adds at least a few cells, and at most as many as there are: the caller may find that it needs no more."""
    problem, sweep = solution.problem, solution.sweep
    builder = MeshBuilder(sweep, problem.planned_edges(), problem.forced, solution.care)
    before = len(sweep.edges)
    while builder.front < problem.extent.end:
        builder.add_cell()
        if builder.depth == math.inf or (_has_faded(problem, builder) and not is_deep):
            break
        if len(sweep.edges) >= (1 if builder.front >= level else 2) * before + 2:
            break
    return _settled(problem, sweep, builder, solution.care)


def _settled(problem: PhaseProblem, sweep: PhaseSweep, builder: MeshBuilder, care: float) -> PhaseSolution:
    """The solution up to the front, with enough cells beyond it to keep the overflow at the last edge away."""
    front, end = builder.front, problem.extent.end
    influence = np.eye(len(problem.chain.events) - 1)
    while builder.front < end and abs(influence).max(initial=0.0) > _KNOWN_CELL_CHANGE and builder.can_go_on():
        builder.add_cell()
        influence = influence @ sweep.transfer[0, :, 1:]
    return PhaseSolution(problem, sweep, end if builder.front >= end else front, care)


def _depth(problem: PhaseProblem, builder: MeshBuilder) -> float:
    """By how many e-folds the crossings have fallen for good. Below the horizon they may yet rise again."""
    return builder.depth if builder.front >= problem.extent.horizon or builder.depth == math.inf else 0.0


def _has_faded(problem: PhaseProblem, builder: MeshBuilder) -> bool:
    """Whether all that lies beyond the front underflows, even against a tail that is closed at the underflow."""
    jobs = builder.front / problem.equation.length
    return _depth(problem, builder) > UNDERFLOW + _CLOSING_EFOLDS + math.log1p(jobs)


def _can_close(problem: PhaseProblem, builder: MeshBuilder) -> bool:
    """Whether the tail can be closed from here, for the mean as well."""
    depth, length = _depth(problem, builder), problem.equation.length
    breaks = problem.forced[problem.forced < problem.extent.end]
    if len(breaks) and builder.front < _NEAR_BREAK_FACTOR * breaks[-1] + _NEAR_BREAK_JOBS * length:
        return bool(builder.front > breaks[-1] and depth > builder.depth_at_break + 2 * _CLOSING_EFOLDS)
    jobs = builder.front / length
    return depth > _CLOSING_EFOLDS + 2 * math.log1p(jobs) or (depth > 0 and jobs > _POWER_LAW_REACH)


def _higher_start(problem: PhaseProblem, builder: MeshBuilder) -> float | None:
    """In overload under a distant limit, a level below which the workload is as good as never found."""
    if not problem.extent.regular or problem.system.vacation is not None:
        return None
    if builder.log_crossings - math.log(problem.chain.mean_rate) < _RISEN * UNDERFLOW:
        return None
    limit = problem.equation.first_break()
    return limit - builder.front if 2 * builder.front < limit < math.inf else None
