"""The level-crossing equation with two boundaries, solved by a block Riccati sweep.

With f a row of downcrossing rates, one for each phase, and g = f / r:

    f(x) = source(x) + ∫₀ˣ T(x, y) g(y) D dy + ∫ₓ^∞ g(y) Q dy

Q is the generator of the phases, or minus a discount rate. All that lies above an edge enters the equation below it
through one row, the influx w = ∫ g Q. So the solutions below an edge form a family with the parameters (1, w). Each
step adds a cell and rewrites the family in terms of the influx at the new edge. That is the problem of a dam which
overflows there, and is well posed, where marching would follow modes that grow as fast as the fastest phase.

With phases, a cell's last equation is *upwinded*: in place of a projection, it must hold at the lower edge. That is the
upwind discontinuous Galerkin method, which damps the modes that a cell cannot resolve. With projections alone, bursts
give wide cells a false mode that can grow a hundredfold in each. Upwinding has faults too: values at points are poor
for work with atoms, and in cells so wide that drift rules, an error at an edge fades more slowly than a heavy tail.
Such cells upwind only the last integral.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from levelcross._core.quadrature import LOW_ORDER_TERMS, TERMS
from levelcross._types import Array
from levelcross.numerics.legendre import SIGNS
from levelcross.solvers.two_boundary.blocks import Cell, CellKernel, Exponents, Row, power_of_two

Numbers = NDArray[Any]

#: A cell is wide beyond this many jobs.
_WIDE = 4.0
#: Drift rules a cell once it outweighs diffusion there by this factor.
_DIFFUSIVE = 64.0
_LN2 = math.log(2)


class Coupling(NamedTuple):
    """The matrices of a batch of problems that share a mesh. Rows are unknowns and columns are equations.

    Attributes:
        mass: Multiplies f, if the unknowns or the equations are not the phases themselves.
        arriving: D.
        mixing: Q, for each problem. Only its last columns, one for each free parameter, may differ from zero.
        jobs: For each problem and each parameter at the start, the rates of jobs that leave the start.
        influx: For each problem and each parameter at the start, the influx there.
        bursts: Half of what the phases add to the variance of the count of jobs, per unit time, if there are phases.
    """

    mass: Array
    arriving: Array
    mixing: Numbers
    jobs: Numbers
    influx: Numbers
    bursts: float | None = None


class SweepSolution(NamedTuple):
    """The solutions of a batch.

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


class _Lane:
    """The family of solutions with some number of terms. Arrays end in [problem, unknown, parameter]."""

    def __init__(self, coupling: Coupling, count: int, noise: float) -> None:
        self.count, self.mixing = count, coupling.mixing
        self.arriving = coupling.arriving * (1 + noise)
        self.jobs = np.array(coupling.jobs.swapaxes(1, 2) * (1 + noise), self.mixing.dtype, order="C")
        self.influx = coupling.influx.swapaxes(1, 2)
        self.free = self.jobs.shape[2] - 1
        self.flows = np.empty((32, TERMS, *self.jobs.shape), self.jobs.dtype)
        self.cells: list[Numbers] = []
        self.steps: list[Numbers] = []
        #: Below the first cell the flows no longer depend on the influx. Below the second they await `pending`.
        self.live = self.recent = 0
        self._identity, self._next_influx = np.eye(count), np.eye(self.free, self.free + 1, 1)[None]
        self.pending = np.tile(self._next_influx, (len(self.jobs), 1, 1)).astype(self.jobs.dtype)
        self._phases = np.stack(np.broadcast_arrays(coupling.mass, -self.arriving, -self.mixing)).reshape(3, -1)
        self._inverses: dict[int, Numbers | None] = {}

    def solve(self, cell: Cell, first: int, blocks: Array, jump: Array) -> tuple[Numbers, Numbers]:
        """The terms on a new cell, and the old parameters, both in terms of the new parameters."""
        count, free = self.count, self.free
        problems, size, parameters = self.jobs.shape
        sides = np.zeros((problems, count, size, parameters + free), self.jobs.dtype)
        upwinded = len(jump) > TERMS
        rows = [*range(count - 1), TERMS] if upwinded else slice(count)
        sides[..., :parameters] = self._history(first, blocks[:, rows].T, jump[rows]).swapaxes(0, 1)
        sides[:, count - 1, size - free :, parameters:] = upwinded * self._next_influx[0, :, 1:]
        sides[:, 0, size - free :, parameters:] = self._next_influx[0, :, 1:]
        parts = self._divide(cell, upwinded, sides.reshape(problems, count * size, -1))

        # The influx at the lower edge is the one at the upper edge and what the cell adds.
        times = (cell.time[0, :count] @ parts.reshape(problems, count, -1)).reshape(problems, size, -1)
        added = self.mixing[:, :, size - free :].swapaxes(1, 2) @ times
        given = np.concatenate([added[..., :1] - self.influx[..., :1], added[..., parameters:]], 2) + self._next_influx
        step = _solve(self.influx[..., 1:] - added[..., 1:parameters], given)
        terms = parts[..., 1:parameters] @ step
        terms[..., 0] += parts[..., 0]
        terms[..., 1:] += parts[..., parameters:]
        return terms.reshape(problems, count, size, parameters).swapaxes(0, 1), step

    def _history(self, first: int, blocks: Array, jump: Array) -> Numbers:
        """The upcrossings by jobs that arrive below the front."""

        def total(lo: int, hi: int) -> Numbers:
            flows = self.flows[lo:hi].reshape(-1, self.jobs.size)
            sums = blocks[:, (lo - first) * TERMS : (hi - first) * TERMS] @ flows.view(float)
            return np.asarray(sums.view(flows.dtype).reshape(self.count, *self.jobs.shape))

        history = total(max(first, self.recent), len(self.cells)) + np.multiply.outer(jump, self.jobs)
        if first < self.recent:
            older = total(first, self.recent)
            _substitute(older, self.pending)
            history += older
        return np.asarray(history)

    def _divide(self, cell: Cell, upwinded: bool, sides: Numbers) -> Numbers:
        """Solves the equations within a cell. One that comes a second time is likely to come again."""
        if (inverse := self._inverses.get(id(cell))) is not None:
            return np.asarray(inverse @ sides)
        count, (problems, size, _) = self.count, self.jobs.shape
        levels = np.stack([self._identity, cell.own[:count, :count], cell.remaining[:count, :count]], axis=-1)
        if upwinded:
            levels[-1] = np.column_stack([SIGNS[:count], np.zeros(count), cell.time[0, :count]])
        else:  # the integral has one term more than fits: fold it into the last, so that its lower end stays right
            levels[-1, :, 2] += cell.time[count - 1, :count] / (4 * count - 2)
        products = (levels.reshape(-1, 3) @ self._phases).reshape(count, count, problems, size, size)
        matrix = products.transpose(2, 0, 4, 1, 3).reshape(problems, count * size, -1)
        if id(cell) not in self._inverses:
            self._inverses[id(cell)] = None
            return np.linalg.solve(matrix, sides)
        self._inverses[id(cell)] = inverse = np.linalg.inv(matrix)
        return np.asarray(inverse @ sides)

    def append(self, cell: Cell, terms: Numbers, step: Numbers, shift: int) -> None:
        """Accepts a cell. The influx is from now on in units that are `2**shift` times larger."""
        index = len(self.cells)
        if shift:
            terms[..., 0] *= 2.0**-shift
            step[..., 1:] *= 2.0**shift
        _substitute(self.flows[self.recent : index], step)
        _substitute(self.pending, step)
        _substitute(self.jobs, step)
        self.jobs[abs(self.jobs) < 1e-280] = 0
        if index == len(self.flows):
            self.flows = np.concatenate([self.flows, np.empty_like(self.flows)])
        flows = (cell.flow[:, : self.count] @ terms.reshape(self.count, -1)).reshape(self.flows.shape[1:])
        self.flows[index] = flows * self.arriving if len(self.arriving) == 1 else self.arriving.T @ flows
        self.cells.append(terms)
        self.steps.append(step)
        self.influx = self._next_influx
        if (index - self.recent) ** 2 > 2 * (self.recent - self.live) + 8:
            self._catch_up()

    def _catch_up(self) -> None:
        """Brings the older flows up to date. Doing that at every step would cost more than all the rest."""
        _substitute(self.flows[self.live : self.recent], self.pending)
        self.pending[:], self.recent = self._next_influx, len(self.cells)
        while self.live < self.recent:
            means = abs(self.flows[self.live, :2])
            if means[..., 1:].max(initial=0.0) > 1e-19 * means[..., 0].max() + 1e-60:
                break
            self.flows[self.live, ..., 1:] = 0
            self.live += 1

    def finish(self, influx: float) -> tuple[Numbers, Numbers]:
        """The one solution with this influx at the front: its terms, and its parameters at the start."""
        parameters = np.full((len(self.jobs), self.free + 1, 1), influx, self.jobs.dtype)
        parameters[:, 0] = 1
        terms = np.zeros((len(self.cells), TERMS, *self.jobs.shape[:2]), self.jobs.dtype)
        for index in reversed(range(len(self.cells))):
            terms[index, : self.count] = (self.cells[index] * parameters.swapaxes(1, 2)).sum(axis=-1)
            parameters[:, 1:] = self.steps[index] @ parameters
        return terms, parameters[..., 0]


def _solve(matrix: Numbers, sides: Numbers) -> Numbers:
    return sides / matrix if matrix.shape[-1] == 1 else np.linalg.solve(matrix, sides)


def _substitute(family: Numbers, step: Numbers) -> None:
    """Rewrites a contiguous array in place, in terms of the next edge's parameters."""
    if step.shape[1] == 1:
        family[..., 0] += family[..., 1] * step[:, :, 0]
        family[..., 1] *= step[:, :, 1]
        return
    for problem, rows in enumerate(step):
        mine, matrix = family[..., problem, :, :], np.zeros((len(rows) + 1,) * 2, rows.dtype)
        matrix[0, 0], matrix[1:] = 1, rows
        mine[...] = (mine.reshape(-1, len(matrix)) @ matrix).reshape(mine.shape)


class ForwardSweep:
    """The equation, solved from the start up to a front that moves by one cell at a time.

    Args:
        kernel: The policy and the rates.
        coupling: The phases.
        low_order: Whether to solve the problem with fewer terms and a slightly larger kernel too.
        scaled: Whether each cell gets an exponent, for one problem whose solution may leave the range of floats.

    Attributes:
        pairs: How many pairs of cells have been counted, as a measure of the work done.
    """

    def __init__(self, kernel: CellKernel, coupling: Coupling, *, low_order: bool = True, scaled: bool = False) -> None:
        self.kernel, self._scaled = kernel, scaled
        self._lanes = [_Lane(coupling, TERMS, 0.0)]
        if low_order:
            self._lanes.append(_Lane(coupling, LOW_ORDER_TERMS, kernel.noise))
        self.edges = [kernel.equation.start]
        self._rate, self._bursts = coupling.arriving[0, 0], coupling.bursts
        self._unit = self.pairs = 0
        self._exponents: list[int] = []
        self._flow_exponents = np.empty(0, np.int64)
        self._log_flows = np.log([abs(coupling.jobs).max() + 1e-300])
        self._trial: tuple[float, Cell, tuple[int, Array, Array], tuple[Numbers, Numbers]] | None = None

    def attempt(self, hi: float) -> Array:
        """Tries the cell from the front to `hi`. Gives the terms of the first unknown, for a dam that ends there."""
        lo = self.edges[-1]
        cell = self.kernel.cell(lo, hi)
        history = self._in_units(
            self.kernel.row(np.array(self.edges), lo, hi, self._log_flows, self._is_upwinded(cell, hi - lo))
        )
        self._trial = hi, cell, history, self._lanes[0].solve(cell, *history)
        return np.asarray(self._trial[3][0][:, 0, 0, 0].real)

    def _is_upwinded(self, cell: Cell, width: float) -> bool:
        equation = self.kernel.equation
        if self._bursts is None or not self.kernel.has_point_values:
            return False
        if width <= _WIDE * equation.length:
            return not len(equation.system.work.atoms.masses)
        # The workload spreads over this length while it drifts by as much, at a drift of one.
        spread = equation.length + cell.own[0, 0] ** 2 * self._bursts * width / cell.time[0, 0]
        return bool(width * abs(1 - cell.own[0, 0] * self._rate) < _DIFFUSIVE * spread)

    def accept(self) -> None:
        """Adds the cell that was tried last."""
        assert self._trial is not None
        hi, cell, history, solved = self._trial
        size = float(abs(solved[0][:4, ..., 0]).max())
        shift = max(math.frexp(size)[1], -900) if self._scaled else 0
        for lane in self._lanes:
            lane.append(cell, *(solved if lane is self._lanes[0] else lane.solve(cell, *history)), shift)
        self._unit += shift
        self.pairs += len(self.edges) - history[0]
        self._exponents.append(self._unit)
        exponent = self._unit + cell.flow_exponent
        # A flow may still grow with the influx, unless the unit of that is far larger than the solution.
        flows = abs(self._lanes[0].flows[len(self.edges) - 1, 0])
        jobs = float(flows.max() if self._scaled else flows[..., 0].max() or flows.max()) * (hi - self.edges[-1])
        self._flow_exponents = np.append(self._flow_exponents, exponent)
        self._log_flows = np.append(self._log_flows, math.log(jobs) + exponent * _LN2 if jobs else -math.inf)
        self.edges.append(hi)

    def follow(self, edges: Array) -> ForwardSweep:
        """Adds a cell up to each of these edges."""
        for hi in edges.tolist():
            self.attempt(hi)
            self.accept()
        return self

    def inject(self) -> None:
        """Adds one to the source at all levels below the front, as a process that starts there does."""
        for lane in self._lanes:
            lane.influx = lane.influx - np.eye(1, lane.free + 1)

    @property
    def log_unit(self) -> float:
        """The logarithm of the unit in which `attempt` gives its terms."""
        return self._unit * _LN2

    @property
    def log_peak(self) -> float:
        """The logarithm of the largest unit so far."""
        return max(self._exponents, default=-math.inf) * _LN2

    @property
    def transfer(self) -> Numbers:
        """The influx at the last edge but one in terms of the parameters at the front, for each problem."""
        return self._lanes[0].steps[-1]

    def finish(self, influx: float = 0.0) -> SweepSolution:
        """The solution for a dam that overflows at the front, with this constant added to the source."""
        terms, starts = zip(*(lane.finish(influx) for lane in self._lanes), strict=True)
        return SweepSolution(
            np.array(self.edges), np.stack(terms, 1), np.array(self._exponents, np.int64), np.stack(starts)
        )

    def _in_units(self, row: Row) -> tuple[int, Array, Array]:
        exponents = row.exponents + self._flow_exponents[row.first :] - self._unit
        blocks = row.blocks * np.exp2(np.minimum(exponents, 1000))[:, None, None]
        return row.first, blocks.reshape(-1, len(row.jump)), row.jump * power_of_two(row.jump_exponent - self._unit)
