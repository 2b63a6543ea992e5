"""The steady state of a queue whose arrivals, or whose work, are driven by a hidden Markov chain of phases."""

from __future__ import annotations

from levelcross._types import Array
from levelcross.analysis.steady.markov.exploration import first_solution
from levelcross.analysis.steady.markov.phase_balance import PhaseBalance, settle
from levelcross.analysis.steady.markov.phase_crossings import PhaseCrossings
from levelcross.analysis.steady.markov.phase_problem import PhaseProblem
from levelcross.errors import UnsupportedError
from levelcross.parts.arrivals import MarkovArrivals, Poisson, Renewal
from levelcross.parts.system import System


def solve_markov(system: System, rtol: float, *, idle_moves: Array | None = None, share: float = 1.0) -> PhaseBalance:
    """The steady state of one server, with independent work or with `MarkovWork`.

    Args:
        system: With Poisson or Markov arrivals, or with renewal arrivals whose gaps are of phase type.
        rtol: The accuracy aimed at.
        idle_moves: Rates of further changes of the arrivals' phase, which happen only while the workload is zero.
        share: The chance that a job comes to this server. The work's chain steps at every job.
    """
    if isinstance(system.arrivals, Renewal):
        arrivals = system.arrivals.as_markov()
        if arrivals is None:
            raise UnsupportedError(f"MarkovWork cannot be solved with {system.arrivals!r}; use simulate()")
        system = system.replace(arrivals=arrivals)
    if isinstance(system.arrivals, Poisson) and share != 1:
        rate = system.arrivals.rate.constant
        assert rate is not None, "only arrivals that ignore the workload can be shared among servers"
        system = system.replace(arrivals=MarkovArrivals([[-rate]], [[rate]]))
    problem = PhaseProblem(system, rtol, idle_moves, share)
    return settle(PhaseBalance(PhaseCrossings(first_solution(problem))))
