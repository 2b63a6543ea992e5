"""Ever finer solutions of one reservoir. The error of a value is read from how it changes among them."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from levelcross._core.simulate import TIE
from levelcross._types import Array
from levelcross.analysis.steady.renewal.lindley import Lindley
from levelcross.analysis.steady.reservoir.block_elimination import operations
from levelcross.analysis.steady.reservoir.block_nodes import BlockNodes
from levelcross.analysis.steady.reservoir.comb_solution import CombSolution, solve_by_combs
from levelcross.analysis.steady.reservoir.inflow import Inflow
from levelcross.analysis.steady.reservoir.reservoir_solution import ReservoirSolution, blocks_to
from levelcross.errors import AccuracyError
from levelcross.numerics.lattice import lattice_step
from levelcross.results.accuracy import WORST_RTOL

#: Nodes to a block, for a block that the limit does not split. Each costs about three times the one before.
_RESOLUTIONS = (2, 3, 5, 8, 12, 18, 27, 40, 60, 90, 135, 200, 300)
#: Caps on one solution: about two seconds, and 400 MB.
_MOST_OPERATIONS, _MOST_ENTRIES, _MOST_BLOCKS = 3e10, 2.5e7, 50_000
#: The exact chain is taken as soon as it costs no more than this, or than so many times the next cells.
_CHEAP_OPERATIONS, _WORTH_EXACTNESS = 1e8, 4.0
#: After so many solutions, an error that no cells remove must leave half the tolerance for the changes.
_CHEAP_SOLUTIONS = 5
#: Where the tolerance is out of reach in any case, no solution takes more operations than this.
_MOST_IN_VAIN = 1e9
#: Where cells fall short, combs are tried before a chain that costs more than this.
_DEARER_THAN_COMBS = 5e9
#: A pair of cells takes as long to integrate as so many multiplications.
_PAIR_OPERATIONS = 1e5
#: Tighter tolerances are out of the cells' reach for discrete laws, so they go straight to the exact chain.
EXACT_BELOW = 1e-5
#: Atoms make the changes irregular, and the last may be small by chance. So the error is a multiple of it, and no less
#: than a share of the change before.
_CHANGE_MULTIPLE, _EARLIER_SHARE = 3.0, 0.25
#: Once a change is this small a share of the one before, convergence is that of a smooth solution, and is trusted.
_SMOOTH_GAIN = 0.02

Solution = ReservoirSolution | CombSolution
#: Logarithms of positive values of a solution.
Reading = Callable[[Solution], Array]


class Resolutions:
    """The solutions on one domain.

    Args:
        walk: The queue.
        inflow: Its jobs.
        top: The domain's highest level.
        rtol: The error to reach.

    Attributes:
        step: That of the lattice which holds the jobs and the gap; 0 if there is none.
    """

    def __init__(self, walk: Lindley, inflow: Inflow, top: float, rtol: float) -> None:
        self.walk, self.inflow, self.top, self.rtol = walk, inflow, top, rtol
        sizes = walk.work.atoms.positions
        sizes = np.append(sizes[sizes <= top * (1 + TIE)], inflow.drain)
        self.step = 0.0 if walk.work.continuous_mass else lattice_step(sizes)
        self._blocks, self._offset = blocks_to(top, inflow.drain)
        self._solutions: list[Solution] = []
        self._has_tried_exact = False

    @property
    def finest(self) -> Solution:
        """The best solution so far."""
        if not self._solutions and not self._refine():
            raise AccuracyError(
                f"levels up to {self.top:g} are {self._blocks:,} gaps' work, too many to solve for; "
                "lower the limit or the load, or use simulate()"
            )
        return self._solutions[-1]

    @property
    def is_exact(self) -> bool:
        """Whether that is the chain on the lattice, or the combs."""
        return self.finest.is_exact

    @cached_property
    def exact_operations(self) -> float:
        """The cost of the chain on the lattice; `inf` if there is none within the caps."""
        if not self.step:
            return math.inf
        is_shifted = self.walk.admission.cuts_jobs and self.lattice_limit < self.walk.limit * (1 - TIE)
        return self._operations(round(self.inflow.drain / self.step) * (1 + is_shifted), 0)

    @property
    def can_settle(self) -> bool:
        """Whether enough solutions are within the caps to give an error."""
        if self.exact_operations < math.inf or (self.rtol < EXACT_BELOW and self.step):
            return self.exact_operations < math.inf
        return self._operations(2 * _RESOLUTIONS[2], 2) < math.inf

    @property
    def lattice_limit(self) -> float:
        """The highest point of the lattice that is within the limit."""
        return self.step * math.floor(self.walk.limit / self.step * (1 + TIE))

    @property
    def graininess(self) -> float:
        """The share of a typical job by which cells may misplace a level of the lattice."""
        return 0.0 if self.is_exact else self.step / min(self.walk.work.scale, self.top)

    def settled(self, read: Reading, hidden: Callable[[], Array] | None = None) -> float:
        """Refines until these values meet the tolerance, or nothing more can be gained. Returns their error.

        Args:
            read: The values.
            hidden: For values at single levels, a further error of each that their changes do not show.
        """
        while True:
            changes, floors = self._changes(read), self._floor + (0.0 if hidden is None else hidden())
            error = float((changes + floors).max(initial=0.0))
            if error <= self.rtol or self.is_exact:
                return error
            most_operations = math.inf
            if np.max(floors) > self.rtol / (1 if len(self._solutions) < _CHEAP_SOLUTIONS else 2):
                if self._try_exact():
                    continue
                # Totals that would be refused as they are get every chance.
                if hidden is not None or error < WORST_RTOL:
                    if (changes <= np.maximum(floors, self.rtol)).all():
                        return error
                    most_operations = _MOST_IN_VAIN
            if not self._refine(most_operations) and not self._try_exact():
                return error

    def errors(self, read: Reading) -> Array:
        """The relative error of each value in the finest solution."""
        return self._changes(read) + self._floor

    @property
    def _floor(self) -> float:
        return self.finest.own_error + self.graininess**2

    def _try_exact(self) -> bool:
        """Adds the chain on the lattice or the solution by combs, if either is within the caps."""
        if self._has_tried_exact:
            return False
        self._has_tried_exact = True
        solution: Solution | None = None
        if self.exact_operations > _DEARER_THAN_COMBS:
            solution = solve_by_combs(self.walk, self.inflow, self.top, self.rtol)
        if solution is None and self.exact_operations < math.inf:
            solution = self._chain_on_lattice()
        if solution is not None:
            self._solutions.append(solution)
        return solution is not None

    def _chain_on_lattice(self) -> ReservoirSolution:
        cut = self._offset if self.walk.admission.cuts_jobs else None
        points = BlockNodes.on_lattice(self.inflow.drain, self.step, cut)
        return ReservoirSolution(self.walk, self.inflow, points, self.top)

    def _changes(self, read: Reading) -> Array:
        """The relative error of each value in the finest solution, as far as its changes show it."""
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            last = read(self.finest)
            if self.is_exact or len(self._solutions) < 2:
                return np.full(last.shape, 0.0 if self.is_exact else math.inf)
            logs = np.array([*(read(solution) for solution in self._solutions[-3:-1]), last])
            changes = np.where(logs[1:] == logs[:-1], 0.0, np.nan_to_num(abs(np.diff(logs, axis=0)), nan=math.inf))
            if len(changes) == 1:
                changes = np.array([changes[0] / _EARLIER_SHARE * 2, changes[0]])
            earlier, latest = changes
            is_smooth = not len(self.walk.work.atoms.masses) and latest.max() < _SMOOTH_GAIN * earlier.max()
            change = np.maximum(latest, earlier * (_SMOOTH_GAIN if is_smooth else _EARLIER_SHARE))
            return np.asarray(np.expm1(_CHANGE_MULTIPLE * change))

    def _operations(self, nodes: int, cells: int) -> float:
        reaches = self.inflow.reaches(self._blocks)
        count = operations(self._blocks, reaches, nodes) + _PAIR_OPERATIONS * cells**2 * float(reaches.sum())
        entries = (self._blocks + float(reaches.sum()) / len(reaches)) * (len(reaches) * nodes) ** 2
        entries += 256.0 * cells**2 * float(reaches.max())
        return (
            count
            if count <= _MOST_OPERATIONS and entries <= _MOST_ENTRIES and self._blocks <= _MOST_BLOCKS
            else math.inf
        )

    def _refine(self, most_operations: float = math.inf) -> bool:
        """Adds the next solution, if there is one within the caps."""
        if self._solutions and self.is_exact:
            return False
        walk, top, tie = self._between_ties
        drain, is_cut = self.inflow.drain, walk.admission.cuts_jobs
        cost = math.inf
        if len(self._solutions) < len(_RESOLUTIONS):
            split = blocks_to(walk.limit, drain)[1] if 0 < walk.limit <= top else drain
            nodes = BlockNodes.in_parts(
                drain, split, _RESOLUTIONS[len(self._solutions)], is_cut, self.inflow.typical_job
            )
            cost = self._operations(nodes.size, nodes.cells)
        worth = math.inf if self.rtol < EXACT_BELOW else max(_WORTH_EXACTNESS * cost, _CHEAP_OPERATIONS)
        if self.exact_operations < worth:
            self._solutions.append(self._chain_on_lattice())
        elif cost < most_operations:
            self._solutions.append(ReservoirSolution(walk, self.inflow, nodes, top, tie))
        else:
            return False
        return True

    @cached_property
    def _between_ties(self) -> tuple[Lindley, float, float]:
        """The queue, the top and the tie for cells on a lattice. A job that exactly fills the room is not lost.

        Cells spread the mass of a tie to both sides of the limit, so they are given one halfway to the next point.
        """
        walk = self.walk
        if not self.step or not 0 < walk.limit <= self.top:
            return walk, self.top, 0.0
        if walk.admission.cuts_jobs:
            return walk, self.top, self.step / 2
        limit = self.lattice_limit + self.step / 2
        return walk.with_limit(limit), limit if walk.admission.refuses_misfits else self.top, 0.0
