"""The solution on a mesh: its measures, its error, and a finer one."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from levelcross._core.quadrature import LOW_ORDER_TERMS, TERMS
from levelcross._core.scaled import Scaled
from levelcross._core.series import Series
from levelcross._types import Array
from levelcross.analysis.steady.renewal import renewal_mesh
from levelcross.analysis.steady.renewal.atom_lineage import FEW, Lineage, admitted_atoms, lineages, on_mesh
from levelcross.analysis.steady.renewal.fluxes import Cells, units
from levelcross.analysis.steady.renewal.galerkin import BalanceEquations, State
from levelcross.analysis.steady.renewal.lattice_chain import walk_spacing
from levelcross.analysis.steady.renewal.level_masses import LevelMasses, Points, at_zero, weighed
from levelcross.analysis.steady.renewal.lindley import Lindley
from levelcross.analysis.steady.renewal.sloan_steps import SloanSteps
from levelcross.analysis.steady.renewal.solution import RenewalSolution
from levelcross.analysis.steady.renewal.tail_estimate import TailEstimate
from levelcross.analysis.steady.renewal.transition_form import TransitionEquations
from levelcross.errors import AccuracyError
from levelcross.numerics.floats import UNIT_ROUNDOFF
from levelcross.numerics.legendre import NORMS, SIGNS
from levelcross.parts.laws.base import Atoms
from levelcross.results.accuracy import MANY_ATOMS_RTOL, tolerance
from levelcross.solvers.refining import MANY_KINKS_SAFETY, SAFETY

_LN2 = math.log(2)
#: At a rough law's default tolerance, more cells than this would cost seconds and gain less than a digit.
_JAGGED_CELLS = 104
#: Where convergence is slow and irregular the low-order solution may agree by chance, so a cruder one is asked too.
_CRUDE_TERMS = 9
#: Beyond this, one more solve with other terms costs as much as building the equations.
_MANY_CELLS = 48
#: With no kinks, three totals do not all agree to this share of the tolerance by chance.
_CLEARLY_MET = 1e-2
#: The loss is Sloan-iterated at this many of the work's atoms.
_MOST_SIZES = 1500
#: An error is traced back along this many of them.
_MOST_BLAMED = 8
#: A steeper tail estimate than this would cost the balance of fluxes too many digits.
_STEEP = 6.0
#: Where in each cell a law is held against its low-order solution.
_PROBES = np.array([0.0, 0.03, 0.41, 0.78, 0.98])
#: Where a law's support ends, probabilities below this share of their surroundings are judged absolutely.
_END_FLOOR = 1e-3
#: A cell this narrow for its level ends at a singular point, and floats can get no closer to that.
_SINGULAR_WIDTH = 1e-8


class Layout:
    """What all the meshes of one domain share."""

    def __init__(self, walk: Lindley, tail_estimate: TailEstimate, rtol: float) -> None:
        self.walk, self.tail_estimate, self.rtol = walk, tail_estimate, rtol
        self.lineages = lineages(walk, tail_estimate, 1e-3 * rtol * math.exp(-tail_estimate.steepness), FEW)
        self.kinks = renewal_mesh.kinks(walk, tail_estimate)
        self.edges = renewal_mesh.first_edges(walk, tail_estimate, self.kinks)
        #: With atoms in both laws the workload is rough at every scale, and the error falls slowly and irregularly.
        self.is_jagged = bool(len(walk.work.atoms.masses) and len(walk.gaps.atoms.masses))
        self.is_steep = tail_estimate.steepness > _STEEP and (walk.cutter is None or walk.is_fixed)
        self.most_cells = renewal_mesh.MOST_CELLS
        if rtol >= MANY_ATOMS_RTOL and (
            walk.is_discrete or tolerance(None, walk.work, walk.gaps).rtol >= MANY_ATOMS_RTOL
        ):
            self.most_cells = min(max(_JAGGED_CELLS, 2 * len(self.edges)), renewal_mesh.MOST_CELLS)
        #: The spacing of a lattice that holds the laws' atoms but is too fine to be solved on.
        self.grain = walk_spacing(walk, tail_estimate.levels[-1]) if self.is_jagged else 0.0

    def solve(self, edges: Array | None = None) -> MeshSolution:
        """The solution on a mesh, by default the first."""
        walk, tail_estimate, edges = self.walk, self.tail_estimate, self.edges if edges is None else edges
        if len(edges) > 2 * renewal_mesh.MOST_CELLS:
            raise AccuracyError(f"the workload needs {len(edges)} cells, more than can be solved; use simulate()")
        logs = tail_estimate.at(edges)
        cells = Cells(edges, np.rint(np.maximum(logs[1:], logs[:-1]) / _LN2).astype(np.int64))
        lines = [
            line._replace(found=on_mesh(line.found, edges), left=on_mesh(line.left, edges)) for line in self.lineages
        ]
        scales = np.rint(tail_estimate.at(np.array([line.origin for line in lines])) / _LN2).astype(np.int64)
        drops = np.clip(tail_estimate.at(cells.lo + tail_estimate.lag) - logs[:-1], -300.0, 0.0)
        sizes = np.exp2(np.rint(self.is_steep * drops / _LN2))
        equations = (TransitionEquations if self.is_steep else BalanceEquations)(walk, cells, lines, scales, sizes)
        state = equations.solve(TERMS)
        if not np.isfinite(state.found).all():
            raise AccuracyError("the equations for these renewal arrivals are singular; use simulate()")
        solution = MeshSolution(self, equations, [state, equations.solve(LOW_ORDER_TERMS)])
        if not self.is_jagged and cells.count > _MANY_CELLS and solution.error() > self.rtol:
            # Where two more terms gain this much, the last two gain no less, and that spares a finer mesh.
            closer = MeshSolution(self, equations, [state, equations.solve(TERMS - 2)])
            if closer.error() < solution.error() / 30:
                return closer
        if solution.error() < _CLEARLY_MET * self.rtol and not len(self.kinks.positions) and not self.is_jagged:
            return solution
        if solution.defects(bold=False).max() > 3e-2 * self.rtol and (self.is_jagged or cells.count <= _MANY_CELLS):
            solution.crude = MeshSolution(self, equations, [state, equations.solve(_CRUDE_TERMS)])
        return solution


class MeshSolution(RenewalSolution):
    """The measures of a solution and its low-order solution on one mesh.

    Attributes:
        crude: The same with a cruder low-order solution, where one might agree by chance.
    """

    def __init__(self, layout: Layout, equations: BalanceEquations, states: list[State]) -> None:
        self.layout, self.walk, self.tail_estimate, self.states = layout, layout.walk, layout.tail_estimate, states
        self.cells, self.lineages, self.scales = equations.cells, equations.lineages, equations.scales
        self.effort, self.is_steep = self.cells.count / renewal_mesh.MOST_CELLS, layout.is_steep
        self.crude: RenewalSolution | None = None
        self._atom_flux = equations.up[:, :, equations.size :].copy()
        self._known_misses: dict[str, Array] = {}
        walk, end = self.walk, self.walk.system.ceiling
        found, left = self._series([state.found for state in states]), self._series([state.left for state in states])
        self.found = LevelMasses(
            found, self._weighed([line.found for line in self.lineages]), walk.work.atoms.positions, end
        )
        self.left = LevelMasses(
            left, self._weighed([line.left for line in self.lineages]), walk.gaps.atoms.positions, end
        )
        self.uncertainty = self._rounding() + self._graininess ** (2 if walk.is_discrete else 1)
        self.uncertainty += walk.work.table_error(min(walk.limit, self.found.front)) + walk.gaps.table_error(0.0)

    def _series(self, lanes: list[Array] | Array) -> Series:
        """A density from its unknowns."""
        widths, powers = np.frexp(self.cells.widths)
        return Series(
            self.cells.edges, np.stack(list(lanes), axis=1) / widths[:, None, None], self.cells.scales - powers
        )

    def _flux_series(self, lanes: list[Array]) -> Series:
        return Series(self.cells.edges, np.stack(lanes, axis=1)[:, :, 1:] * NORMS, self.cells.scales)

    def _weighed(self, parts: list[Atoms]) -> Points:
        """Atoms of each lineage, times its factor."""
        return weighed(parts, np.column_stack([state.origins for state in self.states]), self.scales)

    def _rounding(self) -> float:
        """Near load one, rounding in the drift adds up over the levels at which the workload dwells."""
        step = max(self.walk.work.scale, self.walk.gaps.scale)
        logs, levels = self.tail_estimate.logs, self.tail_estimate.levels
        dwelling = float(np.ptp(levels[logs > logs.max() - 3]))
        cancelling = math.exp(0 if self.is_steep else self.tail_estimate.steepness)
        roundings = 8 * (16 * cancelling + dwelling / step - logs.min() + self.cells.count)
        return self.states[0].rounding + UNIT_ROUNDOFF * roundings

    @cached_property
    def _graininess(self) -> float:
        """The chance of a tie among the atoms that are not listed, which the polynomials spread out."""
        walk, grain = self.walk, self.layout.grain
        if not grain:
            return 0.0
        dropped = weighed(
            [Atoms(np.zeros(1), np.array([line.dropped])) for line in self.lineages],
            np.column_stack([self.states[0].origins] * 2),
            self.scales,
        )
        share = abs(float(dropped.total() / self.arrivals))
        if walk.is_discrete:  # what is dropped stays on the lattice
            share = 1.0 if share > 1e-3 * self.layout.rtol else 0.0
        share *= (1 - walk.work.continuous_mass) * (1 - walk.gaps.continuous_mass)
        return min(share, 1.0) * grain * (1 + self.tail_estimate.steepness) / min(walk.work.scale, walk.gaps.scale) / 2

    def _count_lost(self) -> Scaled:
        """The chance of a cut jumps at the limit less each size of job, where the polynomials miss the gaps' atoms."""
        walk = self.walk
        if walk.cutter is None or not walk.is_fixed or not len(walk.work.atoms.masses):
            return super()._count_lost()
        # On a lattice, half of what is spread about a tie would count as cut.
        level = walk.limit + self.layout.grain / 2 * walk.is_discrete
        lost = self.found.convolution(walk.job_table, level)
        heaviest = np.argsort(-walk.work.atoms.masses)[:_MOST_SIZES]
        x, masses = level - walk.work.atoms.positions[heaviest], walk.work.atoms.masses[heaviest]
        if not (lost and (rough := self._in_rough_cell(x) & (x > self.cells.lo[0])).any()):
            return lost
        changes = (masses[rough] @ self._sloan.correction("at_arrival", x[rough], lost, lane) for lane in (False, True))
        return lost * Scaled(*(1 + change for change in changes))

    # The laws

    @cached_property
    def crossings(self) -> Series:
        """The upcrossings of each level."""
        return self._flux_series([state.flux for state in self.states])

    @cached_property
    def atom_crossings(self) -> Series:
        """Those of them that start from a listed atom."""
        return self._flux_series([self._atom_flux @ state.origins * (state.flux != 0) for state in self.states])

    @cached_property
    def time(self) -> LevelMasses:
        return LevelMasses(self.crossings, at_zero(self.idle_work))

    @cached_property
    def peaks(self) -> LevelMasses:
        """The levels that admitted jobs find, changed by the crossings. Its atoms are taken out of the polynomials."""
        cells, points = self.cells, self._weighed([self._peak_atoms(line) for line in self.lineages])
        terms, exponents = self.accepted.density.terms()
        widths, powers = np.frexp(cells.widths)
        lanes = terms * (widths * units(exponents + powers - cells.scales))[:, None, None]
        lanes += cells.change(np.stack([state.flux for state in self.states], axis=-1)).transpose(0, 2, 1)
        for lane in range(2):
            for atoms, sign in ((self.accepted.points, 1.0), (points, -1.0)):
                own = Atoms(atoms.positions, atoms.masses[:, lane])
                lanes[:, lane] += sign * cells.atom_terms(own, atoms.exponents)
        return LevelMasses(self._series(lanes.transpose(1, 0, 2)), points)

    def _peak_atoms(self, line: Lineage) -> Atoms:
        atoms = admitted_atoms(self.walk, self.tail_estimate, line, is_cut=line is not self.lineages[0])
        return on_mesh(atoms, self.cells.edges)

    @cached_property
    def _sloan(self) -> SloanSteps:
        return SloanSteps(self)

    @cached_property
    def _has_many_kinks(self) -> Array:
        """The cells in which the polynomials alone fall short."""
        return self.defects(bold=True) > 1e-2 * self.layout.rtol

    def _in_rough_cell(self, x: Array) -> Array:
        edges = self.cells.edges
        cell = np.clip(np.searchsorted(edges, x, "right") - 1, 0, self.cells.count - 1)
        return np.asarray(self._has_many_kinks[cell] & (x > edges[cell]) & (x < edges[-1]))

    def side(self, name: str, x: Array, upper: bool, unit: Scaled, low_order: bool = False) -> Array:
        masses = super().side(name, x, upper, unit, low_order)
        if (rough := self._in_rough_cell(x)).any():
            masses[rough] += (1 if upper else -1) * self._sloan.correction(name, x[rough], unit, low_order)
        return masses

    def pdf(self, name: str, x: Array, unit: Scaled) -> Array:
        values = super().pdf(name, x, unit)
        if (rough := self._in_rough_cell(x)).any():
            values[rough] = self._sloan.pdf(name, x[rough], unit, values[rough])
        return values

    # Errors

    @property
    def _safety(self) -> float:
        return MANY_KINKS_SAFETY if self.layout.is_jagged else SAFETY

    def error(self) -> float:
        distance = max(total.error for total in self.totals)
        if self.crude is not None:
            distance = max(distance, max(total.error for total in self.crude.totals) / 6)
        return super().error() + self._safety * distance

    def error_of(self, value: Scaled) -> float:
        return self.uncertainty + self._safety * value.error

    def law_error(self, name: str) -> float:
        return max(super().law_error(name) + self._graininess + float(abs(self._misses(name)).max()), self.error() / 2)

    def error_at(self, name: str, x: Array, upper: bool) -> float:
        """The worst miss at these points, and in their cells and the next ones, since one may be small by chance."""
        cells, total = self.cells, self.levels(name).total()
        x = np.clip(x, cells.lo[0], min(cells.hi[-1], self.tail_estimate.trusted))
        near = np.clip(np.searchsorted(cells.edges, x) + np.arange(-2, 1)[:, None], 0, cells.count - 1)
        own, low_order = (self.side(name, x, upper, total, low_order) for low_order in (False, True))
        miss = max(abs(self._misses(name)[:, near]).max(), (abs(own - low_order) / np.maximum(own, 1e-290)).max())
        local = max(super().law_error(name) + self._graininess + 2 * float(miss), self.error() / 2)
        return min(local, self.law_error(name))

    def _misses(self, name: str) -> Array:
        """The relative distance of a law from its low-order solution, at a few points in each cell."""
        if name not in self._known_misses:
            cells, levels = self.cells, self.levels(name)
            x, total = cells.lo + np.outer(_PROBES, cells.widths), levels.total()
            upper, misses = levels.side(x, True, total) < 0.5, np.zeros(x.shape)
            below, above = self._log_sides[name in ("over_time", "after_arrival")]
            least = np.maximum(_END_FLOOR * np.exp(np.where(upper, above, below)), 1e-290)
            for side in (False, True):
                mine = (upper == side) & (x < self.tail_estimate.trusted) & (cells.widths > _SINGULAR_WIDTH * cells.hi)
                own, low_order = (self.side(name, x[mine], side, total, low_order) for low_order in (False, True))
                misses[mine] = (own - low_order) / np.maximum(own, least[mine]) * (1 if side else -1)
            self._known_misses[name] = misses
        return self._known_misses[name]

    @cached_property
    def _log_sides(self) -> dict[bool, tuple[Array, Array]]:
        """For what arrivals find (False) and leave: the logarithm of the share in or below each cell, and in or above.

        Where the support ends, the tail is self-similar and no mesh gives relative accuracy. So each is taken a little
        further in.
        """
        total, cells, steepness = self.arrivals, self.cells, self.tail_estimate.steepness
        slack = 0.1 * min(self.walk.work.scale, cells.hi[-1] - cells.lo[0]) / (1 + steepness)
        x = np.maximum(cells.lo - slack, cells.lo[0])
        below = np.log(np.maximum(self.found.side(cells.hi + slack, False, total), 1e-300))
        if self.walk.work.support()[0] >= self.walk.gaps.support()[1]:
            below = np.maximum(below, math.log(_END_FLOOR))
        found, left = (_falling(levels.log_above(x, total)) for levels in (self.found, self.left))
        found = np.maximum(found, left - steepness - 7) if self.is_steep and not self.walk.never_waits else left
        return {False: (below, found), True: (below, left)}

    def defects(self, bold: bool) -> Array:
        """What each cell's last terms are worth, against the tail that it is in. `bold` follows all of the tail."""
        cells, total = self.cells, self.arrivals
        worst = np.full(cells.count, -math.inf)
        for terms, (is_left, (below, above)) in zip(self._own, self._log_sides.items(), strict=True):
            if bold:
                least = np.interp(min(self.tail_estimate.trusted, cells.lo[-1]), cells.lo, np.maximum(above, -700.0))
            else:  # only as far as the loss and the mean can feel it
                mean = max(float(self.left.between(0.0, cells.hi[-1], 1) / total), 1e-300)
                least = np.minimum(
                    np.log(mean / cells.hi), (self.lost / total).log if self.lost.log > -math.inf else 0.0
                )
            if is_left and self.is_steep:  # a long gap brings these levels down
                least = least - self.tail_estimate.steepness
            with np.errstate(divide="ignore"):
                logs = (
                    np.log(abs(terms[:, LOW_ORDER_TERMS:] / NORMS[LOW_ORDER_TERMS:]).max(axis=1)) + cells.scales * _LN2
                )
            worst = np.maximum(worst, logs - total.log - np.maximum(np.minimum(below, np.maximum(above, least)), -1e4))
        return np.exp(np.minimum(worst, 0.0))

    @property
    def _own(self) -> tuple[Array, Array]:
        return self.states[0].found, self.states[0].left

    def _leanings(self) -> Array:
        """The terms of a function that is singular at a cell's end are all alike, or alternate."""
        found, left = (terms[:, TERMS // 2 :] for terms in self._own)
        terms = np.where((abs(found).sum(axis=1) > abs(left).sum(axis=1))[:, None], found, left)
        size = abs(terms).sum(axis=1) + 1e-300
        slow = abs(terms[:, -1]) > 0.02 * abs(terms[:, 0])
        return np.asarray(slow * (abs(terms.sum(axis=1)) - abs(terms @ SIGNS[TERMS // 2 : TERMS])) / size)

    def _blame(self, name: str) -> Array:
        """The part of a law's error that arises within each cell, or that jobs of one size carry up from it."""
        cells, misses, (sizes, masses) = self.cells, self._misses(name), self.walk.work.atoms
        blame = np.ptp(misses, axis=0)
        if name not in ("over_time", "after_arrival") or not len(sizes):
            return np.asarray(blame)
        found, left = (abs(own[:, LOW_ORDER_TERMS:]).sum(axis=1) / (abs(own[:, 0]) + 1e-300) for own in self._own)
        blame = np.minimum(blame, 100 * np.maximum(found, left))
        for size in sizes[np.argsort(-masses)[:_MOST_BLAMED]].tolist():
            sources = np.searchsorted(cells.edges, cells.lo + np.outer(_PROBES, cells.widths) - size, "right") - 1
            inside = sources >= 0
            np.maximum.at(blame, sources[inside], np.minimum(abs(misses[inside]), found[sources[inside]]))
        return np.asarray(blame)

    def refined(self, name: str | None = None) -> MeshSolution | None:
        layout, defects = self.layout, self.defects(bold=name is not None)
        if name is not None:
            defects = np.maximum(defects, self._blame(name))
        if not defects.max() > 1e-14:
            return None
        goal = 0.1 * min(layout.rtol, float(defects.max()))
        edges = renewal_mesh.finer_edges(
            self.cells.edges, defects, self._leanings(), layout.kinks, goal, layout.most_cells
        )
        return None if edges is None else layout.solve(edges)


def _falling(logs: Array) -> Array:
    """A tail without the dips that rounding makes where it ends."""
    logs = np.maximum.accumulate(logs[::-1])[::-1]
    return np.maximum(logs, np.append(0.0, logs[:-1]) - 7)
