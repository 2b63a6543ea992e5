"""A period's law on one band of times, by inversion of its transform."""

from __future__ import annotations

import math
from typing import Literal

import numpy as np

from levelcross._types import Array
from levelcross.analysis.periods.busy_atoms import SAME_TIME
from levelcross.analysis.periods.problem import PeriodProblem, Settled, change
from levelcross.numerics.laplace_inversion import SPREAD, Complex, Contour, Inverse
from levelcross.solvers.oscillations import HARMONICS, SEEN_SHARE, Oscillation, continued
from levelcross.solvers.two_boundary.backward import BackwardSweep, Discretisation, Values
from levelcross.solvers.two_boundary.backward_mesh import Fit, fit

Kind = Literal["sf", "cdf", "pdf"]

#: In longest times: how far ahead the model must be true, so that its cut leaves no trace.
_AHEAD = 1.35
_TRANSFORM_ROUNDING = 2e-15
#: A mesh is judged by its low-order solution, and inversion has fewer digits to give than the transform has.
_MESH_SLACK = 10.0
#: The cells of a mesh; and of one for a tilted contour, which must resolve levels that are seldom visited.
_MOST_CELLS, _MOST_TILTED_CELLS = 64, 100
#: A larger mesh than this would leave the next band too few cells to place for itself.
_MOST_SHARED_CELLS = _MOST_CELLS // 2
#: Nodes are doubled while their number times the square of the cells stays under this.
_MOST_WORK = 1.5e6
_MOST_NODES = 460
#: With no kink to fit, the window leaks less at this count than the mesh errs.
_NODES_WHERE_SMOOTH = 96
_CANDIDATES = 20
_MOST_KINKS = 200
#: In typical jobs. No mesh follows a finer ripple. Its jumps are about that share of the density, which is smoothed.
_FINEST = 1 / 8


class Band:
    """The transform on the contour for times from `longest / SPREAD` to `longest`.

    Args:
        problem: The period.
        longest: The longest time.
        plain: If given, this band moves that one's contour left to the first singularity, for the sake of the tail.
        later: The band of the next longer times. Its q are smaller, so its mesh is a start for this one.
    """

    _settled: Settled

    def __init__(
        self, problem: PeriodProblem, longest: float, plain: Band | None = None, later: Band | None = None
    ) -> None:
        self._problem, self._longest = problem, longest
        self._rtol = _MESH_SLACK * problem.tolerance.rtol
        atoms = problem.atoms
        kinks = () if atoms.lattice else problem.kinks(_AHEAD * longest)
        self._kinks = continued(kinks, problem.oscillations, 1.15 * longest, _MOST_KINKS)
        # On a lattice, a run of atoms is smooth as a sequence, and to take out its first members would spoil that.
        removed = (atoms.times < _AHEAD * longest) & (not atoms.lattice or atoms.horizon < 3 * atoms.times[:1].sum())
        self._times, self._masses = atoms.times[removed], atoms.masses[removed]
        self.contour = self._contour(0.0)
        if plain is not None:
            self._settled = self._tilted(plain._settled)
        else:
            probes = self._probes(self.contour, self.contour.count)
            shared = later._settled.fit if later and len(later._settled.fit.edges) <= _MOST_SHARED_CELLS else None
            self._settled = problem.settle(probes, _AHEAD * longest, self._rtol, _MOST_CELLS, shared)
        self._values = _evaluate(self._settled.fit, self.contour.nodes())
        self._sidebands: dict[float, Values] = {}

    @property
    def is_exact(self) -> bool:
        """Whether the law is on a lattice, and there are nodes enough to tell all its points apart."""
        return self.contour.is_exact(len(self._values))

    def invert(self, kind: Kind, t: Array, rtol: float) -> Inverse:
        """Values and absolute errors, both times `exp(contour.decay * t)`. A ripple above `rtol` is measured."""
        decay = self.contour.decay
        transform = self._without_atoms(kind, self.contour.nodes(self.count), self._values)
        bound = 0.0 if decay or self._problem.is_concave else 1 / self._longest if kind == "pdf" else 1.0
        values, errors = self.contour.invert(
            transform,
            t,
            self._kinks,
            bound,
            decayed=False,
            continuous=kind != "pdf",
            power=self._problem.power,
            alike=True,
        )
        error = errors[:, 0] + abs(values[:, 0] - values[:, 1]) + self._settled.error * abs(values[:, 0])
        for oscillation in self._problem.oscillations:
            if SEEN_SHARE * self.count * oscillation.period < self.contour.period:
                error = error + self._ripple(oscillation, kind, t, rtol * abs(values[:, 0]))
        if kind == "sf":
            steps = np.append(np.cumsum(self._masses[::-1])[::-1], 0.0)
        else:
            steps = np.append(0.0, np.cumsum(self._masses)) * (kind == "cdf")
        steps = steps[np.searchsorted(self._times, t * (1 + SAME_TIME))]
        with np.errstate(divide="ignore"):
            return Inverse(values[:, 0] + np.exp(np.log(steps) + decay * t), error)

    def _without_atoms(self, kind: Kind, q: Complex, values: Values) -> Complex:
        """The transform of one function's continuous part, as [q, solution or low-order solution]."""
        delays = np.multiply.outer(q, self._times)
        if kind == "sf":
            return np.asarray(values[:, :, 0] + (np.expm1(-delays) @ self._masses / q)[:, None])
        density = values[:, :, 1] - (np.exp(-delays) @ self._masses)[:, None]
        return np.asarray(density / q[:, None] if kind == "cdf" else density)

    def _ripple(self, oscillation: Oscillation, kind: Kind, t: Array, allowed: Array) -> Array:
        """The size of a ripple that is too fast for the nodes to show: a bound, or as measured if need be."""
        density = abs(self.contour.invert(self._values[:, 0, 1], t, decayed=False).values)
        bound = (2.0 if kind == "pdf" else oscillation.period / math.pi) * density * np.exp(-oscillation.fading * t)
        if (share := oscillation.period / self._problem.typical_time) < _FINEST:
            return np.asarray(bound * share * (kind != "pdf"))
        if not (bound > allowed).any():
            return np.asarray(bound)
        q = self.contour.around(oscillation.period)
        if oscillation.period not in self._sidebands:
            domain, probes = self._problem.domain(self._settled.reach), q[[len(q) // 2, 3 * len(q) // 4]]
            mesh = fit(
                domain, lambda grid: [BackwardSweep(grid, probes)], self._rtol, self._settled.fit.edges, _MOST_CELLS
            )
            self._sidebands[oscillation.period] = _evaluate(mesh, q)
        own, low_order = self._without_atoms(kind, q, self._sidebands[oscillation.period]).T
        measured = self.contour.amplitude(np.column_stack([own, own - low_order]), t).sum(axis=1)
        return np.asarray(np.fmin(bound, HARMONICS * measured))

    @property
    def count(self) -> int:
        """The number of nodes."""
        return len(self._values)

    def refine(self, effort: float) -> bool:
        """Doubles the nodes, if that takes at most this multiple of the usual effort."""
        count, cells = 2 * len(self._values), len(self._settled.fit.edges)
        if self.is_exact or count > _MOST_NODES * max(effort, 1) or count * cells**2 > _MOST_WORK * effort:
            return False
        mesh, reach, error = self._settled
        probes = self._probes(self.contour, count)
        mesh = fit(
            self._problem.domain(reach), lambda grid: [BackwardSweep(grid, probes)], self._rtol, mesh.edges, _MOST_CELLS
        )
        self._settled = Settled(mesh, reach, error)
        self._values = _evaluate(mesh, self.contour.nodes(count))
        return True

    def _contour(self, decay: float) -> Contour:
        contour = Contour(
            self._longest, SPREAD, precision=_TRANSFORM_ROUNDING, decay=decay, lattice=self._problem.atoms.lattice
        )
        if not (self._kinks or contour.lattice or decay or self._problem.oscillations):
            contour.count = _NODES_WHERE_SMOOTH
        return contour

    def _probes(self, contour: Contour, count: int) -> Complex:
        """The window damps the highest nodes, so the mesh need not serve them unless kinks are fitted to them."""
        nodes, share = contour.nodes(count), 0.9 if self._kinks and count > contour.count else 0.6
        return nodes[[0, len(nodes) // 5, -1 if contour.is_exact(len(nodes)) else int(share * len(nodes))]]

    def _tilted(self, settled: Settled) -> Settled:
        """Finds the decay, the mesh and the reach together, since each depends on the others."""
        problem, latest, error = self._problem, settled.fit, math.inf

        def solve(grid: Discretisation) -> list[BackwardSweep]:
            return [BackwardSweep(grid, self._probes(self.contour, self.contour.count))]

        self.contour = self._contour(_first_singularity(latest.grid, self._longest))
        for reach, final in problem.reaches(_AHEAD * self._longest, settled.reach, growth=2):
            earlier, domain = latest, problem.domain(reach)
            for attempt in range(8):
                edges = latest.edges if attempt or problem.nested else None
                latest = fit(domain, solve, self._rtol, edges, _MOST_TILTED_CELLS, everywhere=True)
                found = _first_singularity(latest.grid, self._longest, self.contour.decay)
                if abs(found - self.contour.decay) * self._longest < 1.0:
                    break
                self.contour = self._contour(found)
            else:
                return Settled(latest, reach, math.inf)
            if final or reach > settled.reach:
                error = 0.0 if final else change(solve(earlier.grid)[0].means, latest.means)
            if error <= self._rtol or len(latest.edges) > _MOST_TILTED_CELLS:
                break
        return Settled(latest, reach, error)


def _evaluate(mesh: Fit, q: Complex) -> Values:
    """As [q, solution or low-order solution, reward]."""
    return np.stack([BackwardSweep(grid, q).means for grid in (mesh.grid, mesh.low_order)], axis=1)


def _first_singularity(grid: Discretisation, longest: float, guess: float = 0.0) -> float:
    """The rate at which the tail falls, from below and to well within one over the longest time."""
    candidates = np.append(0.0, np.geomspace(0.25, 1e6, _CANDIDATES) / longest)
    if guess:
        near = guess + np.array([-9, -3, -1.2, -0.8, -0.4, 0, 0.4, 0.8, 1.2, 3]) / longest
        candidates = np.union1d(candidates, near[near > 0])
    for _ in range(9):
        sweep = BackwardSweep(grid, -candidates[1:])
        with np.errstate(all="ignore"):
            centres = np.append(longest / 2, np.diff(np.log(sweep.means[:, 0])) / np.diff(candidates[1:]))
        # The slope of the logarithm is the centre of the tilted tail, which should not move beyond the band.
        good = sweep.is_convergent & (centres > 0) & (centres < longest)
        first_bad = 1 + int(np.argmin(good)) if not good.all() else len(good)
        lo, hi = candidates[first_bad - 1], candidates[first_bad]
        if (hi - candidates[max(first_bad - 2, 0)]) * longest < 1.0:
            break
        candidates = np.linspace(candidates[max(first_bad - 3, 0)], hi, _CANDIDATES)
    return float(lo)
