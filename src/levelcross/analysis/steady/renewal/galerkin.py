"""The steady state as one linear system: each level is crossed upward by jobs as often as downward in gaps.

The unknowns are the density that arrivals find, and one factor for each lineage of atoms. The same system with fewer
terms a cell gives the low-order solution.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from levelcross._core.quadrature import TERMS
from levelcross._types import Array
from levelcross.analysis.steady.renewal.atom_lineage import Lineage
from levelcross.analysis.steady.renewal.fluxes import ROWS, Cells, units
from levelcross.analysis.steady.renewal.lindley import Lindley, snap
from levelcross.numerics.legendre import NORMS, SIGNS, unscale
from levelcross.parts.laws.base import Atoms

#: Cells to one product of matrices: enough for BLAS to be quick, and few enough to skip most of the zeros.
_CHUNK = 16
#: Steps of iterative refinement. Two usually reach rounding, and the last measures it.
_CORRECTIONS = 3
#: About the square of the number of terms, which is how finely they resolve the ends of a cell.
SWAMPING = 200.0


class State(NamedTuple):
    """One solution, in the cells' units. `found`, `left` and `flux` have a row for each cell."""

    found: Array
    left: Array
    flux: Array
    origins: Array
    #: How far a step of iterative refinement moved it.
    rounding: float


class BalanceEquations:
    """The operators on a mesh. Their columns are the density's unknowns, then the lineages' factors.

    Args:
        walk: The queue.
        cells: The mesh.
        lineages: That of the floor first.
        scales: The binary exponent of each lineage's unit.
        sizes: What each cell's unknowns are expected to be, in its unit.
    """

    def __init__(
        self, walk: Lindley, cells: Cells, lineages: list[Lineage], scales: NDArray[np.int64], sizes: Array
    ) -> None:
        self.walk, self.cells, self.lineages, self.scales = walk, cells, lineages, scales
        self.size, self.sizes = cells.count * TERMS, sizes
        self.entering = cells.products(walk.kernel.weight) if walk.kernel.weight else None
        self.found_atoms = np.stack([cells.atom_terms(line.found, scale) for line, scale in self._origins()], axis=-1)
        self.left_atoms = np.stack([cells.atom_terms(line.left, scale) for line, scale in self._origins()], axis=-1)
        self.up = self._upward()
        self.down = self._columns(
            cells.flux(walk.gap_table, upward=False),
            [cells.atom_flux(walk.gap_table, walk.gaps, line.left, scale, False) for line, scale in self._origins()],
        )
        self.jobs = self._jobs()
        self.cuts = self._cuts()

    def _origins(self) -> list[tuple[Lineage, int]]:
        return list(zip(self.lineages, self.scales.tolist(), strict=True))

    def _columns(self, density: Array, atoms: list[Array]) -> Array:
        return np.concatenate([density.reshape(self.cells.count, ROWS, self.size), np.stack(atoms, axis=-1)], axis=2)

    def _weighted(self, operator: Array) -> Array:
        """An operator of shape (..., cells, 16), applied only to the jobs that enter."""
        if self.entering is None:
            return operator
        by_cell = operator.reshape(-1, self.cells.count, TERMS).transpose(1, 0, 2)
        return (by_cell @ self.entering).transpose(1, 0, 2).reshape(operator.shape)

    def _entered(self, line: Lineage) -> Atoms:
        positions, masses = line.found
        return Atoms(positions, masses * self.walk.may_enter(positions))

    def _upward(self) -> Array:
        walk, cells, table = self.walk, self.cells, self.walk.job_table
        density = self._weighted(cells.flux(table, upward=True))
        atoms = [cells.atom_flux(table, walk.work, self._entered(line), scale, True) for line, scale in self._origins()]
        if walk.room < math.inf:
            density -= cells.turned_away(table, walk.room)
            for flux, (line, scale) in zip(atoms, self._origins(), strict=True):
                positions, masses = line.found
                rooms = snap(walk.room - positions, walk.work.atoms.positions, walk.room)
                flux -= cells.atoms_turned_away(Atoms(positions, masses * np.exp(table.log_means(rooms, rooms))), scale)
        up = self._columns(density, atoms)
        if walk.cutter is not None and not walk.is_fixed:
            gains = cells.products(walk.kernel.gain) * NORMS / NORMS[:, None]
            up[:, 0] *= walk.passes(cells.lo)[:, None]
            up[:, 1:] = gains @ up[:, 1:]
        return up

    def _jobs(self) -> Array:
        """From what arrivals find to the density that they leave."""
        jobs = self.cells.change(self.up)
        jobs[:, :, self.size :] += self.found_atoms - self.left_atoms
        jobs.reshape(self.size, -1)[np.arange(self.size), np.arange(self.size)] += 1
        return jobs

    def _cuts(self) -> Array:
        """For each level at which jobs are cut, how many are."""
        walk, cells = self.walk, self.cells
        rows = np.zeros((len(self.lineages) - 1, self.size + len(self.lineages)))
        for row, level, chance, unit in zip(rows, *walk.cuts(cells.edges[-1]), self.scales[1:], strict=True):
            means, powers = walk.job_table.moments(level - cells.hi, level - cells.lo, TERMS)
            row[: self.size] = self._weighted(
                means * SIGNS[:TERMS] * units(powers + cells.scales - unit)[:, None]
            ).ravel()
            for column, (line, scale) in enumerate(self._origins(), self.size):
                positions, masses = self._entered(line)
                rooms = snap(level - positions, walk.work.atoms.positions, level)
                values, powers = walk.job_table.moments(rooms, rooms, 1)
                row[column] = masses @ (values[:, 0] * units(powers + scale - unit))
            row *= chance
        return rows

    def solve(self, terms: int) -> State:
        """The solution with this many terms a cell."""
        count, origins = self.cells.count, len(self.lineages)
        size = count * terms
        kept = np.append(np.arange(self.size).reshape(count, TERMS)[:, :terms], self.size + np.arange(origins))
        matrix = np.zeros((size + origins, size + origins))
        jobs = (self.jobs if terms == TERMS else self.jobs[:, :terms].take(kept, axis=2)).reshape(size, -1)
        self._balance(matrix[:size], jobs, kept, terms)
        matrix[size:-1] = self.cuts[:, kept] - np.eye(origins, size + origins, size)[1:]
        matrix[-1] = self._masses()[kept]
        sizes = np.append(np.repeat(self.sizes, terms), np.ones(origins))
        matrix *= sizes
        unknowns, rounding = _solve_for_last(matrix)
        unknowns *= sizes
        whole = np.zeros(self.size + origins)
        whole[kept] = unknowns
        found, left, flux = whole[: self.size].reshape(count, TERMS), self.jobs @ whole, self.up @ whole
        left[:, terms:] = flux[:, terms + 1 :] = 0
        return State(found, left, flux, unknowns[size:], rounding)

    def _balance(self, out: Array, jobs: Array, kept: NDArray[Any], terms: int) -> None:
        """Fills in the equations of the cells: the flux upward less the flux downward."""
        chosen = np.ix_(self._rows(terms), kept)
        out[:] = self.up.reshape(self.cells.count * ROWS, -1)[chosen]
        subtract_product(out, self.down.reshape(self.cells.count * ROWS, -1)[chosen], jobs, terms)

    def _rows(self, terms: int) -> NDArray[np.intp]:
        """The rows of the flux that are made to balance.

        In a cell so wide that the drift swamps the spread, the row at an edge would only hand each error on to the next
        cell, and a falling tail would drown. There one more mean takes its place.
        """
        count = self.cells.count
        rows = np.arange(count * ROWS).reshape(count, ROWS)[:, :terms].copy()
        rising, falling = np.flatnonzero(self.drifts[:-1] > SWAMPING), np.flatnonzero(self.drifts < -SWAMPING)
        rows[rising + 1, 0] = rising * ROWS + terms
        rows[falling, 0] = falling * ROWS + terms
        return rows.ravel()

    @cached_property
    def drifts(self) -> Array:
        """For each cell, the mean of the steps within its width, times that width, over their mean square."""
        walk, cells = self.walk, self.cells
        middles, zeros = cells.lo + cells.widths / 2, np.zeros(cells.count)
        share = walk.may_enter(middles) * walk.passes(middles)
        rise, fall = (unscale(*table.moments(zeros, cells.widths, 2)) for table in (walk.job_table, walk.gap_table))
        spread = share * rise.sum(axis=1) + fall.sum(axis=1)
        drift = share * rise[:, 0] - fall[:, 0]
        # The spread is a difference, which is rounding in a very wide cell.
        return np.asarray(drift / np.maximum(spread, 1e-12 * (rise[:, 0] + fall[:, 0])))

    def _masses(self) -> Array:
        """The row that adds up all arrivals."""
        top = max(self.cells.scales.max(), self.scales.max())
        row = np.zeros(self.size + len(self.lineages))
        row[: self.size : TERMS] = units(self.cells.scales - top)
        row[self.size :] = units(self.scales - top) * [line.found.masses.sum() for line in self.lineages]
        return row


def subtract_product(out: Array, down: Array, jobs: Array, terms: int) -> None:
    """Takes away what the gaps make of what the jobs leave. Gaps only lower and jobs only raise, so most is zero."""
    size = len(out)
    out[:, size:] -= down[:, size:] + down[:, :size] @ jobs[:, size:]
    for start in range(0, size, _CHUNK * terms):
        end = min(start + _CHUNK * terms, size)
        out[: end + 1, :end] -= down[: end + 1, start:end] @ jobs[start:end, :end]


def _solve_for_last(matrix: Array) -> tuple[Array, float]:
    """The vector that gives zero in every row but the last.

    Iterative refinement makes the error small in each entry, not only in the largest (Skeel, 1980).
    """
    from scipy.linalg.lapack import dgetrf, dgetrs  # unlike lu_factor, these never warn

    largest = np.maximum(matrix.max(axis=1), -matrix.min(axis=1))
    matrix /= np.where(largest > 0, largest, 1.0)[:, None]
    goal = np.zeros(len(matrix))
    goal[-1] = 1
    factors, pivots, _ = dgetrf(matrix)
    with np.errstate(all="ignore"):
        unknowns = dgetrs(factors, pivots, goal)[0]
        for _ in range(_CORRECTIONS):
            step = dgetrs(factors, pivots, goal - matrix @ unknowns)[0]
            unknowns += step
        return unknowns, float(abs(step).max() / abs(unknowns).max())
