"""The rates at which jobs and gaps carry the workload across each level, as matrices.

A measure has 16 unknowns in each cell (lo, hi]: its Legendre terms times the cell's width, so that the first is its
mass. A flux has 17 rows in each cell: its value at `lo`, and its means against P_0, ..., P_15. All but the last are
just what integration by parts needs to give the change in the measure, so no mass is ever lost. Each cell counts in a
power of two of its own.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from levelcross._core.quadrature import TERMS, Table
from levelcross._types import Array
from levelcross.analysis.steady.renewal.lindley import snap
from levelcross.numerics.cell_rule import ABOVE, FROM_MOMENTS, NODES, VALUES, WEIGHTS
from levelcross.numerics.legendre import DERIVATIVE, NORMS, SIGNS, basis, unscale
from levelcross.parts.laws.base import Atoms, Law

ROWS = TERMS + 1
#: From a function's 32 means to a rule for means against it.
_TO_RULE = FROM_MOMENTS * WEIGHTS
#: From the terms of atoms to the rows of a flux that each starts.
_STARTED = (basis(NODES, ROWS).T * WEIGHTS) @ ABOVE
_SIGNS = SIGNS[:TERMS]
#: From a cell's rows to its change, save for what leaves through its upper edge.
_BY_PARTS = NORMS[:, None] * np.column_stack([_SIGNS, 2 * DERIVATIVE[:TERMS, :TERMS].T])
#: Entries this far below their cells' units would only slow the arithmetic, as subnormal products.
_SMALLEST = -480
_POWERS_OF_TWO = np.append(0.0, np.ldexp(1.0, np.arange(_SMALLEST + 1, 1001)))


class Cells:
    """A mesh, with the binary exponent of each cell's unit."""

    def __init__(self, edges: Array, scales: NDArray[np.int64]) -> None:
        self.edges, self.scales, self.count = edges, scales, len(edges) - 1
        self.lo, self.hi, self.widths = edges[:-1], edges[1:], np.diff(edges)

    def flux(self, table: Table, upward: bool) -> Array:
        """The flux of a density whose steps exceed u with chance table(u), of shape (cells, 17, cells, 16)."""
        lo, hi, scales = self.lo, self.hi, self.scales
        at_or_above = np.tri(self.count, dtype=bool)
        target, source = np.nonzero(at_or_above if upward else at_or_above.T)
        if upward:
            blocks, powers = table.blocks(lo[target], hi[target], lo[source], hi[source])
            values, exponents = table.moments(lo[target] - hi[source], lo[target] - lo[source], TERMS)
            blocks, values = blocks / NORMS[:, None], values * _SIGNS
        else:
            blocks, powers = table.blocks(-hi[target], -lo[target], -hi[source], -lo[source])
            values, exponents = table.moments(lo[source] - lo[target], hi[source] - lo[target], TERMS)
            blocks = blocks * np.outer(_SIGNS / NORMS, _SIGNS)
        shift = scales[source] - scales[target]
        widths, sizes = np.frexp(self.widths[source])
        flux = np.zeros((self.count, ROWS, self.count, TERMS))
        flux[target, 0, source] = values * units(exponents + shift)[:, None]
        flux[target, 1:, source] = blocks * (units(powers + shift - sizes) / widths)[:, None, None]
        return flux

    def atom_flux(self, table: Table, law: Law, atoms: Atoms, scale: int, upward: bool) -> Array:
        """The flux of atoms that count in units of 2**scale, of shape (cells, 17)."""
        flux = np.zeros((self.count, ROWS))
        positions, masses = atoms
        if not len(positions):
            return flux
        cell, atom = np.nonzero(positions <= self.hi[:, None] if upward else positions > self.lo[:, None])
        lo, hi, level = self.lo[cell], self.hi[cell], positions[atom]
        distances = snap(lo - level if upward else level - lo, law.atoms.positions, np.maximum(lo, level))
        if upward:
            means, powers = table.moments(lo - level, hi - level, TERMS)
        else:  # a gap that exactly reaches an edge crosses it
            means, powers = table.moments(level - hi, level - lo, TERMS)
            means, distances = means * _SIGNS, np.nextafter(distances, 0.0)
        values, exponents = table.moments(distances, distances, 1)
        shift = scale - self.scales[cell]
        rows = np.hstack([values * units(exponents + shift)[:, None], means * units(powers + shift)[:, None]])
        if len(cell):
            used, starts = np.unique(cell, return_index=True)
            flux[used] = np.add.reduceat(rows * masses[atom, None], starts)
        return flux

    def atom_terms(self, atoms: Atoms, scale: int | NDArray[Any], count: int = TERMS) -> Array:
        """The unknowns of the polynomials with the same moments as these atoms. One at the floor is in no cell."""
        inside = atoms.positions > self.edges[0]
        positions, masses = atoms.positions[inside], atoms.masses[inside]
        if not len(positions):
            return np.zeros((self.count, count))
        cell = np.searchsorted(self.edges, positions) - 1
        places = ((positions - self.lo[cell]) - (self.hi[cell] - positions)) / self.widths[cell]
        terms, scale = np.zeros((self.count, count)), np.broadcast_to(scale, inside.shape)[inside]
        norms = 2 * np.arange(count) + 1
        np.add.at(terms, cell, basis(places, count) * norms * (masses * units(scale - self.scales[cell]))[:, None])
        return terms

    def change(self, flux: Array) -> Array:
        """What an upward flux, of shape (cells, 17, columns), adds to a measure. None of it passes the top."""
        change = _BY_PARTS @ flux
        change[:-1] -= NORMS[:, None] * (units(np.diff(self.scales))[:, None] * flux[1:, 0])[:, None]
        return change

    def rules(self, table: Table, mirror: float | None = None) -> Array:
        """For each cell, a rule for means against a table, or against table(mirror - y)."""
        if mirror is None:
            return unscale(*table.moments(self.lo, self.hi)) @ _TO_RULE
        return (unscale(*table.moments(mirror - self.hi, mirror - self.lo)) * SIGNS) @ _TO_RULE

    def products(self, factors: Iterable[float | Table], mirror: float | None = None) -> Array:
        """For each cell, the matrix that multiplies terms by these factors."""
        products = np.broadcast_to(np.eye(TERMS), (self.count, TERMS, TERMS))
        for factor in factors:
            if isinstance(factor, Table):
                products = ((VALUES * NORMS).T * self.rules(factor, mirror)[:, None]) @ VALUES @ products
            else:
                products = factor * products
        return products

    def turned_away(self, table: Table, mirror: float) -> Array:
        """The flux that the jobs which would pass a level would have had below it."""
        rules, flux = self.rules(table, mirror), np.zeros((self.count, ROWS, self.count, TERMS))
        lost, powers = table.moments(mirror - self.hi, mirror - self.lo, TERMS)
        target, source = np.tril_indices(self.count, -1)
        passing = lost[source] * _SIGNS * units(powers[source] + self.scales[source] - self.scales[target])[:, None]
        flux[target, 0, source] = flux[target, 1, source] = passing
        own = np.arange(self.count)
        flux[own, 1:, own] = (ABOVE.T * rules[:, None]) @ VALUES
        return flux

    def atoms_turned_away(self, atoms: Atoms, scale: int) -> Array:
        """The same for atoms, whose masses are already those turned away."""
        flux, terms = np.zeros((self.count, ROWS)), self.atom_terms(atoms, scale, ROWS)
        below = np.append(0.0, np.cumsum(atoms.masses))[np.searchsorted(atoms.positions, self.lo, "right")]
        flux[:, 1:] = terms @ _STARTED
        flux[:, :2] += unscale(below, scale - self.scales)[:, None]
        return flux


def units(exponents: NDArray[Any]) -> Array:
    """Powers of two, and zero for those too small to count."""
    return _POWERS_OF_TWO.take(exponents - _SMALLEST, mode="clip")
