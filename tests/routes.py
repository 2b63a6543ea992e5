"""Solving by a chosen route, for tests that hold one solver against another."""

import numpy as np

import levelcross as lc
from levelcross.parts.system import make_system
from levelcross.results.accuracy import GENERAL_RTOL

LAWS = ("over_time", "at_arrival", "admitted", "after_arrival")


def system_of(queue):
    """A queue's parts, as the solvers take them."""
    names = ("arrivals", "work", "policy", "speed", "vacation", "servers", "routing", "capacity")
    return make_system(**{name: getattr(queue, name) for name in names})


def by_march(queue, rtol=1e-10):
    """The balance of a queue with Poisson arrivals."""
    from levelcross.analysis.steady.poisson import solve_poisson

    return solve_poisson(system_of(queue), rtol)


def by_phases(queue, rtol=GENERAL_RTOL, **options):
    """The balance by the forward sweep, whichever solver `solve` would choose."""
    from levelcross.analysis.steady.markov.phases import solve_markov

    return solve_markov(system_of(queue), rtol, **options)


def by_renewal(queue, rtol=GENERAL_RTOL):
    """The balance by the solver for any renewal arrivals."""
    from levelcross.analysis.steady.renewal.routes import solve_renewal

    return solve_renewal(system_of(queue), rtol)


def by_duality(queue, rtol=1e-9):
    """The balance of a queue with renewal arrivals and exponential work, through its Poisson dual."""
    from levelcross.analysis.steady.gm1.duality import solve_by_duality

    return solve_by_duality(system_of(queue), rtol)


def disguised(rate):
    """Poisson arrivals, with stiff phases that change nothing."""
    changes = np.array([[-1, 1, 0], [0, -300, 300], [5, 5, -10.0]])
    return lc.MarkovArrivals(changes - rate * np.eye(3), rate * np.array([[0.5, 0.5, 0], [0, 0, 1], [0.2, 0.3, 0.5]]))


def in_disguise(queue, rtol=GENERAL_RTOL):
    """The balance of a queue with Poisson arrivals, by the forward sweep with three phases."""
    return by_phases(queue.replace(arrivals=disguised(queue.arrivals)), rtol)


def on_mesh(queue, edges):
    """The balance by one forward sweep, on the cells up to these edges. The last is the limit."""
    from levelcross.analysis.steady.markov.phase_balance import PhaseBalance
    from levelcross.analysis.steady.markov.phase_crossings import PhaseCrossings
    from levelcross.analysis.steady.markov.phase_problem import PhaseProblem
    from levelcross.analysis.steady.markov.phase_solution import PhaseSolution

    problem = PhaseProblem(system_of(queue), GENERAL_RTOL, None, 1.0)
    return PhaseBalance(PhaseCrossings(PhaseSolution(problem, problem.sweep().follow(edges), edges[-1], 1.0)))
