"""The equations for a workload whose law falls or rises by many powers of ten within one step.

That happens in light traffic, in heavy overload, and when gaps and jobs are nearly constant. Almost all that jobs
carry across a level then comes straight back, and the two fluxes would cancel. So the steps are written as moves
instead, each from whichever of the survival and distribution functions is the smaller there.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from levelcross._core.quadrature import TERMS
from levelcross._types import Array
from levelcross.analysis.steady.renewal.fluxes import units
from levelcross.analysis.steady.renewal.galerkin import SWAMPING, BalanceEquations, subtract_product
from levelcross.parts.laws.base import Atoms


class TransitionEquations(BalanceEquations):
    """In all but very wide cells, the measure that arrivals find is made to equal its own image."""

    def _jobs(self) -> Array:
        walk, cells, table = self.walk, self.cells, self.walk.lower_tables[0]
        reached = self._columns(
            self._weighted(cells.flux(table, upward=True)),
            [cells.atom_flux(table, walk.work, self._entered(line), scale, True) for line, scale in self._origins()],
        )
        direct, own = -cells.change(reached), np.arange(cells.count)
        by_cell = direct[:, :, : self.size].reshape(cells.count, TERMS, cells.count, TERMS)
        if walk.room < math.inf:
            by_cell[own, :, own] += cells.products([walk.work.table(walk.room)], walk.room)
        elif self.entering is not None:
            by_cell[own, :, own] += np.eye(TERMS) - self.entering
        direct[:, :, : self.size] = by_cell.reshape(cells.count, TERMS, self.size)
        for column, (line, scale) in enumerate(self._origins(), self.size):
            positions, masses = line.found
            direct[:, :, column] += cells.atom_terms(Atoms(positions, masses * walk.stays(positions)), scale)
        direct[:, :, self.size :] -= self.left_atoms
        smaller = self._is_smaller(reached, self.up)
        smaller[-1] = False  # jobs that are cut land there too
        return np.where(smaller[:, None], direct, super()._jobs())

    @cached_property
    def gaps(self) -> Array:
        """From what arrivals leave to the density that the next ones find."""
        walk, cells, table = self.walk, self.cells, self.walk.lower_tables[1]
        staying = self._columns(
            cells.flux(table, upward=False),
            [cells.atom_flux(table, walk.gaps, line.left, scale, False) for line, scale in self._origins()],
        )
        by_flux = -cells.change(self.down)
        by_flux[:, :, self.size :] += self.left_atoms
        by_flux.reshape(self.size, -1)[np.arange(self.size), np.arange(self.size)] += 1
        gaps = np.where(self._is_smaller(staying, self.down)[:, None], cells.change(staying), by_flux)
        gaps[:, :, self.size :] -= self.found_atoms
        return gaps

    def _is_smaller(self, flux: Array, other: Array) -> Array:
        """For each cell and column, whether one flux is the smaller. The columns of a cell go together."""
        sizes = []
        for rows in (flux, other):
            size = abs(rows[:, :2]).max(axis=1)
            size[:-1] = np.maximum(size[:-1], abs(rows[1:, 0]) * units(np.diff(self.cells.scales))[:, None])
            sizes.append(size)
        smaller = sizes[0] < sizes[1]
        smaller[:, : self.size] = np.repeat(smaller[:, : self.size : TERMS], TERMS, axis=1)
        return np.asarray(smaller)

    def _balance(self, out: Array, jobs: Array, kept: NDArray[Any], terms: int) -> None:
        cells, size = self.cells, len(out)
        wide = np.flatnonzero((abs(self.drifts) > SWAMPING) & (cells.widths > SWAMPING * self.walk.work.scale))
        rows = (wide[0] if len(wide) else cells.count) * terms
        if rows < size:
            super()._balance(out, jobs, kept, terms)
        images = np.eye(*out.shape)
        subtract_product(images, self.gaps[:, :terms].take(kept, axis=2).reshape(size, -1), jobs, terms)
        out[:rows] = images[:rows]
        # One equation follows from the rest. Rounding does least harm if it is that of the likeliest cell.
        likeliest = int(cells.scales.argmax())
        if cells.scales[likeliest] > self.scales[0] + 8 and likeliest * terms < rows:
            out[likeliest * terms] = self._emptying(jobs, kept)

    def _emptying(self, jobs: Array, kept: NDArray[Any]) -> Array:
        """The equation of the floor: what leaves it is what falls to it."""
        size, down = len(jobs), self.down[0, 0, kept]
        row = self.up[0, 0, kept] - down[:size] @ jobs
        row[size:] -= down[size:]
        return np.asarray(row)
