"""The Laplace transform in time of the law of the workload, for Poisson arrivals.

Discounted at the rate q, the downcrossings f of a process that starts at the level v, and its time p at zero, obey

    f(x) = 1{x < v} + p λ(0) T(x, 0) + ∫₀ˣ T(x, y) κ(y) f(y) dy - q ∫ₓ^∞ f(y) / r(y) dy,    q p + q ∫ f / r = 1.
"""

from __future__ import annotations

import math

import numpy as np

from levelcross._core.quadrature import LOW_ORDER_TERMS, TERMS
from levelcross._types import Array
from levelcross.analysis.transient.kinks import HORIZON, DrainTime
from levelcross.errors import AccuracyError
from levelcross.numerics.laplace_inversion import Complex
from levelcross.numerics.legendre import NORMS, basis, gauss
from levelcross.solvers.equation import Equation
from levelcross.solvers.two_boundary import forward_mesh
from levelcross.solvers.two_boundary.blocks import CellKernel, product_matrices
from levelcross.solvers.two_boundary.forward import Coupling, ForwardSweep, SweepSolution

#: The mesh ends where the tail has fallen by this factor.
_SMALLEST = 1e-24
#: The most radians that the highest frequency may turn through in a cell that a front passes.
_TURN = 13.0
_TOLERANCE = 1e-7
_PASSES = 8


class TransformProblem:
    """The problem for one starting level and one time.

    Args:
        equation: Between the lowest level and the highest.
        level: The workload at time 0.
        time: The time that the transform is to serve.
        idle_rate: The rate of arrivals at the lowest level.
    """

    def __init__(self, equation: Equation, level: float, time: float, idle_rate: float) -> None:
        self.equation, self._level, self._time, self._idle_rate = equation, level, time, idle_rate
        self.kernel = CellKernel(equation, equation.ratio)
        self._unreached = DrainTime(equation).drained(level, HORIZON * time) if level > equation.start else 0.0
        self._first: Array | None = None

    def mesh(self, nodes: Complex, most: int) -> Array:
        """Edges that serve these nodes, and not many more than `most`. A few nodes stand for them all."""
        edges = self._first = self._explore(nodes[:1]) if self._first is None else self._first
        edges = np.union1d(edges, self._wakes(edges, nodes[-1].imag))
        shares = np.array([0.0, 0.08, 0.2, 0.35, 0.5, 0.65])
        probes = nodes[(shares * len(nodes)).astype(int)]
        for attempt in range(_PASSES):
            if (room := max(most - len(edges), 12 * (attempt < 2)) * 2 // 3) < 6:
                break
            errors, terms = self._errors(Transform(self, probes, edges, low_order=False), np.exp(-14 * shares**2))
            marked = errors > max(_TOLERANCE, np.sort(errors)[::-1][min(room, len(errors) - 1)] * (room < len(errors)))
            finer = forward_mesh.split(edges, marked, terms, self.kernel.breakpoints)
            if len(finer) == len(edges):
                break
            edges = finer
        return edges

    def solve(self, nodes: Complex, edges: Array, low_order: bool) -> SweepSolution:
        """The downcrossings. The parameter at the start is q p."""
        self.kernel.forget(edges)
        sweep = self._sweep(nodes, low_order).follow(edges[1:][edges[1:] <= self._level])
        if self._level >= edges[-1]:
            return sweep.finish(1.0)
        sweep.inject()
        return sweep.follow(edges[len(sweep.edges) :]).finish()

    def _sweep(self, nodes: Complex, low_order: bool) -> ForwardSweep:
        one, second = np.ones((1, 1)), np.array([[0.0], [1.0]])
        q = nodes[:, None, None]
        return ForwardSweep(
            self.kernel, Coupling(one, one, -q, self._idle_rate / q * second, second + 0 * q), low_order=low_order
        )

    def _explore(self, node: Complex) -> Array:
        """A mesh for a real node, as far as anything is found."""
        equation, level = self.equation, self._level
        forced = np.union1d(forward_mesh.forced_edges(equation, equation.end), [max(level, equation.start)])
        planned = [
            *forced.tolist(),
            *forward_mesh.graded(0.0, 4 * equation.start, equation.length if equation.start else 0),
        ]
        for below, edge in list(zip([equation.start, *forced], forced.tolist(), strict=False))[-16:]:
            if edge > below:
                layer = min(equation.length, self._time * equation.system.speed.at(edge))
                planned += forward_mesh.graded(edge, -layer, 0.6 * (below - edge))
        sweep, step, edges = self._sweep(node, False), forward_mesh.power_below(equation.length), np.unique(planned)
        while sweep.edges[-1] < level:
            sweep.follow(np.array([hi := forward_mesh.next_edge(sweep, step, edges)]))
            step = forward_mesh.power_below(max(equation.length, hi))
        sweep.inject()
        self._follow_tail(sweep, edges, forced, forward_mesh.power_below(equation.length))
        return np.array(sweep.edges)

    def _follow_tail(self, sweep: ForwardSweep, planned: Array, forced: Array, step: float) -> None:
        """Adds cells above the starting level, as wide as the fall in the time spent in each allows."""
        equation, level = self.equation, max(self._level, self.equation.start)
        horizon, before, most = level + min(equation.system.work.span, 1e3 * equation.length), 0.0, 0.0
        while (lo := sweep.edges[-1]) < equation.end:
            sweep.follow(np.array([hi := forward_mesh.next_edge(sweep, step, planned)]))
            # Where the sweep ends, the jobs that would go higher stay in this cell. So this is about the whole tail.
            tail = float(((lo == level) - sweep.transfer[0, 0, 0]).real)
            most = max(most, tail)
            if abs(tail) <= most * (_SMALLEST if hi > horizon else _SMALLEST**8):
                return
            if hi > 1e60 * (level + equation.length):
                if abs(tail) < 1e-9 * most:
                    return
                raise AccuracyError("the workload may pass every level by this time, or nearly so; use sample_path()")
            if hi in forced:
                step = min(step, forward_mesh.power_below(equation.length))
            elif not tail > before * math.exp(-7):
                step = max(step / 2, forward_mesh.power_below(equation.length / 64))
            elif tail > before * math.exp(-2.5) and step <= hi - level:
                step *= 2
            before = abs(tail)

    def _wakes(self, edges: Array, frequency: float) -> list[float]:
        """Edges along the way that the fronts from the starting level and from the highest breaks take."""
        equation, wakes = self.equation, []
        sources = [self._level, *forward_mesh.forced_edges(equation, edges[-1])[-3:].tolist()]
        for level in sources:
            if level == edges[-1] and level > max(self._level, equation.first_break()):
                continue
            for _ in range(int(HORIZON * self._time * frequency / _TURN) + 1):
                if level <= equation.start:
                    break
                step = min(_TURN / frequency * equation.system.speed.at(level), level / 2)
                if step < 1e-12 * level or step == level / 2:
                    break
                unit = forward_mesh.power_below(1.3 * step)
                wakes += (unit * np.arange(math.ceil((level - step) / unit), math.ceil(level / unit))).tolist()
                level -= step
        # An edge right beside another only costs time.
        found = np.unique(wakes)
        found = found[(found > edges[0]) & (found < edges[-1])]
        return list(found[abs(found[:, None] - edges).min(axis=1, initial=math.inf) > 1e-13 * found])

    def _errors(self, transform: Transform, windows: Array) -> tuple[Array, Array]:
        """For each cell, what the low order would misplace against the lesser tail; and the terms most to blame."""
        terms = transform.masses[:, 0]
        tails = abs(terms[:, LOW_ORDER_TERMS : LOW_ORDER_TERMS + 2]).sum(axis=1) / (2 * LOW_ORDER_TERMS) * windows
        below, above = abs(transform.below[1:, 0, 0]), abs(transform.above[:-1, 0, 0])
        # What the process reaches only after the horizon counts for less, but an upper tail keeps some digits.
        whole = 1 / transform.nodes[0].real
        late = whole * math.exp(-HORIZON * self._time / whole)
        tails /= np.maximum(np.minimum(below, above), late)[:, None]
        tails[:, 0] *= np.clip(late / np.maximum(above, 1e-18 * whole), 1.0, None) ** 0.75
        tails[transform.edges[1:] <= self._unreached] = 0.0
        worst = terms[np.arange(len(terms)), :, tails.argmax(axis=1)]
        return tails.max(axis=1), (worst * worst[:, -1:].conj()).real


class Transform:
    """Transforms at some nodes. Arrays end in [lane, node].

    Attributes:
        masses: The terms of the density times each cell's width, as [cell, lane, term, node].
        below: Of the distribution function at each edge.
        above: Of the survival function at each edge.
    """

    def __init__(self, problem: TransformProblem, nodes: Complex, edges: Array, low_order: bool = True) -> None:
        self.nodes, self.edges, self._inverse_speed = nodes, edges, problem.equation.inverse_speed
        solution = problem.solve(nodes, edges, low_order)
        terms = solution.terms[..., 0]
        if not np.isfinite(terms).all():
            raise AccuracyError("the computation overflowed: the time or the rates are extreme; use sample_path()")
        widths = np.diff(edges)
        self.masses = self._times_pace(edges[:-1], edges[1:], terms) * widths[:, None, None, None]
        idle, cells = solution.start[None, :, :, 1] / nodes, self.masses[:, :, 0]
        self.below = np.cumsum(np.concatenate([idle, cells]), axis=0)
        self.above = np.cumsum(np.concatenate([0 * idle, cells[::-1]]), axis=0)[::-1]

    def _times_pace(self, lo: Array, hi: Array, terms: Complex) -> Complex:
        if isinstance(self._inverse_speed[0], float):
            return terms * self._inverse_speed[0]
        return np.asarray(product_matrices(self._inverse_speed, self.edges)[:, None] @ terms)

    def _locate(self, x: Array) -> tuple[Array, Array]:
        edges = self.edges
        x = np.clip(x, edges[0], edges[-1])
        cells = np.minimum(np.searchsorted(edges, x, "right"), len(edges) - 1) - 1
        lo, hi = edges[cells], edges[cells + 1]
        return cells, ((x - lo) - (hi - x)) / (hi - lo)

    def _combine(self, cells: Array, weights: Array) -> Complex:
        values = np.empty((len(cells), *self.below.shape[1:]), complex)
        for cell in np.unique(cells):
            mine = cells == cell
            values[mine] = (weights[mine] @ self.masses[cell]).swapaxes(0, 1)
        return values

    def tails(self, x: Array) -> tuple[Complex, Complex]:
        """Of the distribution function and the survival function at these levels."""
        cells, places = self._locate(x)
        p = basis(places, TERMS + 1)
        rising = (p[:, 1:] - np.column_stack([-p[:, 0], p[:, : TERMS - 1]])) / (2 * NORMS)
        return (
            self.below[cells] + self._combine(cells, rising),
            self.above[cells + 1] + self._combine(cells, np.eye(TERMS)[0] - rising),
        )

    def density(self, x: Array) -> Complex:
        """Of the density at these levels."""
        cells, places = self._locate(x)
        inside = (x >= self.edges[0]) & (x <= self.edges[-1])
        return self._combine(cells, basis(places) * (inside / np.diff(self.edges)[cells])[:, None])

    def moment(self, order: int, centre: float, unit: float) -> Complex:
        """Of the mean of ((workload - centre) / unit) ** order."""
        nodes, weights = gauss(TERMS + order // 2 + 1)
        x = self.edges[:-1, None] - centre + np.diff(self.edges)[:, None] * (1 + nodes) / 2
        means = ((x / unit) ** order * weights) @ basis(nodes)
        return np.asarray(np.einsum("ct,cltn->ln", means, self.masses) + self.below[0] * (-centre / unit) ** order)
