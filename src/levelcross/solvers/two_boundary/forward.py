"""The level-crossing equation with two boundaries, solved by a block Riccati sweep.

With f a row of downcrossing rates, one for each phase, and g = f / r:

    f(x) = source(x) + Σⱼ ∫₀ˣ Tⱼ(x, y) g(y) Dⱼ dy + ∫ₓ^∞ g(y) Q dy

Each *stream* j of jobs has its own kernel Tⱼ, and Dⱼ holds the rates of the changes of phase that bring such a job.
Q is the generator of the phases, or minus a discount rate. All that lies above an edge enters the equation below it
through one row, the *influx* w = ∫ g Q. So the solutions below an edge form a family with the parameters (1, w). Each
step adds a cell and rewrites the family in terms of the influx at the new edge. That is the problem of a dam which
overflows there, and is well posed, where marching would follow modes that grow as fast as the fastest phase.

With phases, a cell's last equation is *upwinded*: in place of a projection, it must hold at the lower edge. That is the
upwind discontinuous Galerkin method, which damps the modes that a cell cannot resolve. With projections alone, bursts
give wide cells a false mode that can grow a hundredfold in each. Upwinding has faults too: values at points are poor
for work with atoms, and in cells so wide that drift rules, an error at an edge fades more slowly than a heavy tail.
Such cells upwind only the last integral.

The arithmetic is in _core/forward_sweep.pyx.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from levelcross._core.forward_sweep import (
    DiscountElimination,
    DiscountFactors,
    History,
    PhaseElimination,
    PhaseFactors,
)
from levelcross._core.quadrature import LOW_ORDER_TERMS, TERMS
from levelcross._types import Array
from levelcross.solvers.two_boundary.blocks import Cell, CellKernel, Exponents

Numbers = NDArray[Any]
Factors = PhaseFactors | DiscountFactors
_Key = tuple[int, ...]

#: A cell is wide beyond this many jobs. In a narrower one the atoms of the work spoil the value at an edge.
_WIDE_JOBS = 4.0
#: Drift rules a cell once it outweighs diffusion there by this factor.
_DRIFT_RULES = 64.0
#: A sweep keeps no more doubles than this in factored cells: 16 MB, or 20 cells with 16 phases.
_MOST_KEPT = 2**21
#: The unit falls by at most so many bits in a cell, so that its inverse is still a float.
_STEEPEST_SHIFT = -900
_LN2 = math.log(2)


class JobStream(NamedTuple):
    """Jobs with one law. Their matrix D is `sending @ landing`, and the sweep's cost follows the inner size.

    Attributes:
        kernel: For that law. All streams have the same rates and the same policy.
        sending: As [unknown, channel].
        landing: As [channel, equation].
        jobs: The rates at which they leave the start, as [parameter, equation].
    """

    kernel: CellKernel
    sending: Array
    landing: Array
    jobs: Array


class PhaseCoupling(NamedTuple):
    """One real problem with phases. Rows are unknowns and columns are equations, of which the first has no influx.

    Attributes:
        streams: The jobs.
        mass: Multiplies f, as the unknowns and the equations need not be the phases themselves.
        mixing: Q.
        influx: At the start, for each parameter there. The first parameter is 1.
        mean_rate: Of all jobs.
        bursts: Half of what the phases add to the variance of the work per unit time, in squared mean jobs.
    """

    streams: tuple[JobStream, ...]
    mass: Array
    mixing: Array
    influx: Array
    mean_rate: float
    bursts: float


class Discounting(NamedTuple):
    """Problems without phases that share a mesh, one for each complex discount rate q. Each has one parameter p.

    Attributes:
        rates: The values of q.
        jobs: The rate of jobs that leave the start, as the coefficients of (1, p): one pair, or one for each problem.
        influx: The influx at the start, likewise.
    """

    rates: Numbers
    jobs: Numbers
    influx: Numbers


class SweepSolution(NamedTuple):
    """The solutions of one or more problems.

    Attributes:
        edges: Of the cells.
        terms: As [cell, lane, term, problem, unknown]. The second lane, if there is one, is the low-order solution.
        exponents: One for each cell.
        start: The parameters at the start, as [lane, problem, parameter].
    """

    edges: Array
    terms: Numbers
    exponents: Exponents
    start: Numbers


class KeptFactors:
    """Factored cells. Equal cells of one mesh share them, and so do the cells that a finer mesh leaves as they are.

    Fresh memory costs about as much as factoring, so a cell is kept only when it comes a second time.

    Args:
        earlier: Those of an earlier sweep with the same coupling. They move here as they are used again.
    """

    def __init__(self, earlier: KeptFactors | None = None) -> None:
        # Cells are known by their identity, so each entry holds on to its own.
        self._seen: dict[_Key, list[Cell]] = {}
        self._kept: dict[_Key, Factors] = {}
        self._seen_earlier = {} if earlier is None else earlier._seen
        self._kept_earlier = {} if earlier is None else earlier._kept
        self._size = 0

    def get(self, lane: PhaseElimination | DiscountElimination, cells: list[Cell], upwinded: bool) -> Factors:
        """The factors of a cell, given its matrices for each stream."""
        key = (lane.count, upwinded, *map(id, cells))
        if key in self._kept:
            return self._kept[key]
        factors = self._kept_earlier.pop(key, None) or lane.factor(cells, upwinded)
        if key in self._seen or key in self._seen_earlier:
            # The next sweep begins with the oldest, and this one may soon need the other lane's latest again.
            while self._size > _MOST_KEPT and len(self._kept) > 1:
                self._size -= self._kept.pop(list(self._kept)[-2]).size
            self._kept[key] = factors
            self._size += factors.size
        self._seen[key] = cells
        return factors


class _TriedCell(NamedTuple):
    """A cell that has been tried, with its matrices and its history for each stream."""

    hi: float
    upwinded: bool
    cells: list[Cell]
    histories: list[History]
    pairs: int


class RiccatiSweep:
    """The equation, solved from the start up to a front that moves by one cell at a time.

    Args:
        kernel: The policy and the rates. With several streams, that of their mixture.
        kernels: One for each stream.
        lanes: The elimination of the solution; and perhaps a low-order one, with fewer terms and slightly more jobs.
        kept: Where factored cells are kept.
        first_jobs: About how many jobs leave the start.

    Attributes:
        edges: From the start to the front.
        pairs: How many pairs of cells have been counted, as a measure of the work done.
    """

    def __init__(
        self, kernel: CellKernel, kernels: list[CellKernel], lanes: list[Any], kept: KeptFactors, first_jobs: float
    ) -> None:
        self.kernel, self.kept = kernel, kept
        self._kernels, self._lanes = kernels, lanes
        self.edges = [kernel.equation.start]
        self.pairs = 0
        self._unit = 0
        self._exponents: list[int] = []
        #: The logarithms of how many jobs arrive: at the start, then in each cell.
        self._log_flows = [math.log(first_jobs) if first_jobs else -math.inf]

    def follow(self, edges: Array) -> Self:
        """Adds a cell up to each of these edges."""
        for hi in edges.tolist():
            self._try(hi)
            self.accept()
        return self

    def accept(self) -> None:
        """Adds the cell that was tried last."""
        trial = self._trial
        cell, shift = trial.cells[0], self._shift()
        flow = self._lanes[0].append(cell, shift)
        for lane in self._lanes[1:]:
            lane.solve(self.kept.get(lane, trial.cells, trial.upwinded), trial.histories)
            lane.append(cell, shift)
        self._unit += shift
        self._exponents.append(self._unit)
        jobs = flow * (trial.hi - self.edges[-1])
        self._log_flows.append(math.log(jobs) + (self._unit + cell.flow_exponent) * _LN2 if jobs else -math.inf)
        self.edges.append(trial.hi)
        self.pairs += trial.pairs

    @property
    def transfer(self) -> Numbers:
        """The influx at the last edge but one in the parameters at the front, as [problem, equation, parameter]."""
        return np.asarray(self._lanes[0].last_step())

    def finish(self, influx: float = 0.0) -> SweepSolution:
        """The solution for a dam that overflows at the front, with this constant added to the source."""
        terms, starts = zip(*(lane.finish(influx) for lane in self._lanes), strict=True)
        exponents = np.array(self._exponents, np.int64)
        return SweepSolution(np.array(self.edges), np.stack(terms, 1), exponents, np.array(starts))

    def _try(self, hi: float) -> None:
        lo, edges, log_flows = self.edges[-1], np.array(self.edges), np.array(self._log_flows)
        upwinded = self._is_upwinded(lo, hi)
        cells = [kernel.cell(lo, hi) for kernel in self._kernels]
        rows = [kernel.row(edges, lo, hi, log_flows, upwinded) for kernel in self._kernels]
        pairs = sum(len(edges) - row.first for row in rows)
        self._trial = _TriedCell(hi, upwinded, cells, [History(row) for row in rows], pairs)
        self._lanes[0].solve(self.kept.get(self._lanes[0], cells, upwinded), self._trial.histories)

    def _is_upwinded(self, lo: float, hi: float) -> bool:
        return False

    def _shift(self) -> int:
        """By how many bits the unit changes at the trial cell."""
        return 0


class ForwardSweep(RiccatiSweep):
    """A sweep without phases, for a batch of discount rates.

    Args:
        kernel: The policy and the rates.
        coupling: The problems.
        low_order: Whether to find the low-order solution too.
    """

    def __init__(self, kernel: CellKernel, coupling: Discounting, *, low_order: bool = True) -> None:
        lanes = [DiscountElimination(coupling, TERMS, 0.0)]
        if low_order:
            lanes.append(DiscountElimination(coupling, LOW_ORDER_TERMS, kernel.noise))
        super().__init__(kernel, [kernel], lanes, KeptFactors(), float(abs(coupling.jobs).max()))

    def inject(self) -> None:
        """Adds one to the source at all levels below the front, as a process that starts there does."""
        for lane in self._lanes:
            lane.inject()


class PhaseSweep(RiccatiSweep):
    """A sweep with phases. Each cell has a unit of its own, so the solution may leave the range of floats.

    Args:
        kernel: The policy and the rates, for the mixture of the streams.
        coupling: The phases.
        terms: How many the solution has on a cell, and how many its low-order solution has.
        earlier: The factors that an earlier sweep with this coupling has kept.
    """

    def __init__(
        self,
        kernel: CellKernel,
        coupling: PhaseCoupling,
        terms: tuple[int, int] = (TERMS, LOW_ORDER_TERMS),
        earlier: KeptFactors | None = None,
    ) -> None:
        self._coupling = coupling
        kernels = [stream.kernel for stream in coupling.streams]
        noise = max(own.noise for own in kernels)
        lanes = [PhaseElimination(coupling, terms[0], 0.0), PhaseElimination(coupling, terms[1], noise)]
        first_jobs = max(float(abs(stream.jobs).max()) for stream in coupling.streams)
        super().__init__(kernel, kernels, lanes, KeptFactors(earlier), first_jobs)

    def attempt(self, hi: float) -> tuple[float, float]:
        """Tries the cell from the front to `hi`. Gives the mean and the slope of the crossings, were it the last."""
        self._try(hi)
        mean, slope = self._lanes[0].leading_terms()
        return mean, slope

    @property
    def log_unit(self) -> float:
        """The logarithm of the unit in which `attempt` answers."""
        return self._unit * _LN2

    @property
    def log_peak(self) -> float:
        """The logarithm of the largest unit so far."""
        return max(self._exponents, default=-math.inf) * _LN2

    def _is_upwinded(self, lo: float, hi: float) -> bool:
        equation, width = self.kernel.equation, hi - lo
        if not self.kernel.has_point_values:
            return False
        if width <= _WIDE_JOBS * equation.length:
            return not len(equation.system.work.atoms.masses)
        cell = self.kernel.cell(lo, hi)
        load_per_rate, pace = cell.own[0, 0], cell.time[0, 0] / width
        drift = abs(1 - load_per_rate * self._coupling.mean_rate)
        # The workload spreads over this length while it drifts by as much, at a drift of one.
        spread = equation.length + (load_per_rate**2 * self._coupling.bursts / pace if pace else 0.0)
        return bool(width * drift < _DRIFT_RULES * spread)

    def _shift(self) -> int:
        return max(math.frexp(self._lanes[0].trial_size())[1], _STEEPEST_SHIFT)
