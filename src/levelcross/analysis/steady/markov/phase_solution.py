"""The solution with phases on one mesh, and the choice of a finer mesh."""

from __future__ import annotations

import math

import numpy as np

from levelcross._core.series import Series
from levelcross._types import Array
from levelcross.analysis.steady.markov.phase_problem import PhaseProblem
from levelcross.errors import AccuracyError
from levelcross.solvers import cutting
from levelcross.solvers.two_boundary import forward_mesh
from levelcross.solvers.two_boundary.forward import PhaseSweep

#: Last terms below this share of a cell's mean are rounding, which no finer mesh removes.
_ROUNDING_TERMS = 1e-14
#: A cell is cut if its error is within the first factor of the worst; or within the second, and above the third
#: number's share of rtol. Cutting the worst cells alone would take many more sweeps.
_NEARLY_WORST, _NOT_FAR_BEHIND, _RTOL_SHARE = 8, 1000, 0.1
#: Of the errors that the low-order solution cannot see, uncut cells may keep this share of rtol in all, and a cell
#: with more than the second share is cut twice.
_UNSEEN_SHARE, _CUT_TWICE_SHARE = 1 / 4, 1 / 3
#: What a kernel spends on a cell and on a pair of cells, in multiplications of the elimination.
_CELL_OPERATIONS, _PAIR_OPERATIONS = 1e6, 4e4
#: Keeps a cell whose solution is zero from dividing by it.
_LEAST_MEAN = 1e-300


class PhaseSolution:
    """What a sweep has found.

    Args:
        problem: What the sweep solves.
        sweep: Its cells beyond `front` only keep the overflow at the last edge away from the others.
        front: How far the solution holds.
        care: That with which the mesh was built.
        spent: The operations of the coarser sweeps that led to this one.

    Attributes:
        edges: Up to the front.
        end: Where the law ends, which may be beyond the front.
        start_phases: The share of the time at the start in each phase, or that of the vacations.
        start_jobs: For each state of the work, how many of the jobs that find the start have it.
        start_rates: The rate of all of those in the chain's time, or 1 with vacations, in each lane.
    """

    def __init__(self, problem: PhaseProblem, sweep: PhaseSweep, front: float, care: float, spent: float = 0.0) -> None:
        self.problem, self.sweep = problem, sweep
        self.front, self.care = front, care
        solution = sweep.finish()
        count = int(np.searchsorted(solution.edges, front, "right")) - 1
        self._all_edges, self._pairs = solution.edges, sweep.pairs
        self._spent = spent + self._operations(len(solution.edges))
        self.edges = solution.edges[: count + 1]
        self._exponents = solution.exponents[:count]
        self._terms = solution.terms[:count, :, :, 0]
        if not np.isfinite(self._terms).all():
            raise AccuracyError("the computation overflowed: the rates are too far apart; use simulate()")
        has_ended = count and not self._terms[-1, 0, :, 0].any()
        self.end = front if has_ended else problem.extent.end

        chain, start = problem.chain, solution.start[:, 0]
        self.start_phases = np.maximum(start[0] @ chain.unknowns, 0.0)
        jobs = start @ chain.rates
        self.start_rates = jobs.sum(axis=1) if problem.system.vacation is None else np.ones(2)
        self.start_jobs = np.maximum(jobs[0], 0.0) / self.start_rates[0] * (problem.system.vacation is None)

    @property
    def depth(self) -> float:
        """By how many e-folds the last cell lies below the highest."""
        return float(self._exponents.max() - self._exponents[-1]) * math.log(2) if len(self._exponents) else 0.0

    def series(self, weights: Array) -> Series:
        """A sum of the unknowns, for each job that finds the start or for each vacation."""
        return Series(self.edges, self._terms @ weights / self.start_rates[:, None], self._exponents)

    def refined(self, unseen: Array | None, budget: float) -> PhaseSolution | None:
        """The solution on a finer mesh, if there is any to gain and the budget of operations allows it.

        Args:
            unseen: For each cell, an error that the low-order solution cannot see. If given, these choose the cells.
            budget: For all the sweeps together.
        """
        finer = self._finer_mesh(unseen)
        if not len(self._all_edges) < len(finer) <= forward_mesh.MAX_CELLS:
            return None
        if self._spent + self._operations(len(finer)) > budget:
            return None
        self.problem.forget(finer)
        sweep = self.problem.sweep(self.sweep.kept)
        sweep.follow(finer[1:])
        return PhaseSolution(self.problem, sweep, self.front, self.care, self._spent)

    def _finer_mesh(self, unseen: Array | None) -> Array:
        edges, rtol, breakpoints = self._all_edges, self.problem.rtol, self.problem.kernel.breakpoints
        errors, terms = self._cell_errors()
        worst = errors.max(initial=0.0)
        if not worst > _ROUNDING_TERMS:
            return edges
        if unseen is None:
            threshold = min(worst / _NEARLY_WORST, max(worst / _NOT_FAR_BEHIND, _RTOL_SHARE * rtol))
            return cutting.split(edges, errors > threshold, terms, breakpoints)
        rising = np.sort(unseen)
        threshold = rising[np.argmax(rising.cumsum() > min(unseen.sum() / 2, _UNSEEN_SHARE * rtol))]
        finer = cutting.split(edges, unseen >= threshold, terms, breakpoints)
        parents = np.searchsorted(edges[: len(unseen)], finer[:-1], "right") - 1
        return cutting.split(finer, unseen[parents] > _CUT_TWICE_SHARE * rtol)

    def _operations(self, cells: int) -> float:
        """About how many multiplications a sweep takes on this mesh, cut into so many cells."""
        phases, streams = len(self.problem.chain.events), len(self.problem.state_equations)
        factoring = sum((terms * phases) ** 3 / 3 for terms in self.problem.terms)
        history = sum(terms * (16 + phases) * phases**2 for terms in self.problem.terms) / streams
        pairs = self._pairs * (cells / len(self._all_edges)) ** 2
        return cells * (streams * _CELL_OPERATIONS + factoring) + pairs * (_PAIR_OPERATIONS + history)

    def _cell_errors(self) -> tuple[Array, Array]:
        """For each cell, the size of its last terms against the mass around it; and its roughest phase's terms."""
        problem, chain = self.problem, self.problem.chain
        terms = self._terms[:, 0, : problem.terms[0]] @ chain.unknowns
        # A phase counts by the time spent in it and by how much happens in it.
        weights = np.stack([np.ones(len(chain.events)), chain.events], axis=1)
        means = np.maximum(abs(terms[:, 0]) @ weights, _LEAST_MEAN)
        tails = abs(terms[:, -2:]).sum(axis=1)
        errors = (tails @ weights / means).max(axis=1, initial=0.0)
        roughest = (tails * (weights / means[:, None]).max(axis=2)).argmax(axis=1)
        log_masses = np.log(means[:, 1]) + np.log(np.diff(self.edges)) + self._exponents * math.log(2)
        shares = _local_shares(self.edges, log_masses, problem.equation.length)
        return errors * shares, terms[np.arange(len(terms)), :, roughest]


def _local_shares(edges: Array, log_masses: Array, length: float) -> Array:
    """Each cell's share of the mass within a length of it, on whichever side has less.

    A narrow cell at a singular point never gets small terms, but soon holds too little mass to matter.
    """
    below = np.searchsorted(edges, edges[1:] - length, "left")
    above = np.searchsorted(edges, edges[:-1] + length, "right") - 1
    shares = np.ones(len(log_masses))
    for cell in np.flatnonzero(np.diff(edges) < length).tolist():
        sides = []
        if edges[cell + 1] - length >= edges[0]:
            sides.append(log_masses[max(below[cell] - 1, 0) : cell + 1])
        if edges[cell] + length <= edges[-1]:
            sides.append(log_masses[cell : above[cell] + 1])
        around = min(float(np.logaddexp.reduce(side)) for side in sides or [log_masses])
        shares[cell] = math.exp(log_masses[cell] - around)
    return shares
