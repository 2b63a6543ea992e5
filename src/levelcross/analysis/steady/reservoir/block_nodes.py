"""The unknowns of one block of levels, and where a job takes each.

A block is as wide as the work that one gap drains, so a gap moves every level down by exactly one block. An unknown is
a mass: either at a point, or at one of a cell's Gauss nodes, where it stands for that node's Lagrange polynomial.
Points alone give the exact chain on a lattice. Cells give Galerkin's method, which keeps each job's first moments
whatever its size.
"""

from __future__ import annotations

import math
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from levelcross._core.quadrature import TERMS, Table
from levelcross._core.simulate import TIE
from levelcross._types import Array
from levelcross.analysis.steady.renewal.lindley import snap
from levelcross.numerics.legendre import DERIVATIVE, NORMS, SIGNS, basis, gauss, unscale
from levelcross.parts.laws.base import Law

#: A cell with more nodes is split. The tables give 16 terms, and kinks are met better by more cells than by more terms.
_MOST_NODES = 12
#: A block is graded from so many jobs on, in parts that each end this many times higher than the last.
_WIDE, _GRADING = 16.0, 4.0
#: Smaller chances are dropped, since their products would be subnormal, which is slow.
LEAST_CHANCE = 1e-200


class BlockNodes:
    """The nodes in (0, width], in the order: the cells' nodes, then the points.

    Args:
        width: The work that a gap drains.
        points: Sorted. If there are cells, these are among their edges.
        edges: Of the cells, from 0 to `width`; empty if there are none.
        counts: The nodes in each cell.

    Attributes:
        offsets: Where each node is.
        to_terms: As [node, cell, term]: the Legendre terms of a node's unit mass, times its cell's width.
    """

    def __init__(self, width: float, points: Array, edges: Array, counts: list[int]) -> None:
        self.width, self.points, self.edges = width, points, edges
        self.cells, self.in_cells = len(counts), sum(counts)
        self.size = self.in_cells + len(points)
        self.to_terms = np.zeros((self.size, self.cells, TERMS))
        self._from_moments = np.zeros((self.cells, TERMS, self.size))
        self.offsets = np.append(np.zeros(self.in_cells), points)
        for cell, (first, end) in enumerate(pairwise(np.cumsum([0, *counts]))):
            places, weights, values = _gauss_rule(end - first)
            self.offsets[first:end] = edges[cell] + (edges[cell + 1] - edges[cell]) * (1 + places) / 2
            self.to_terms[first:end, cell] = values * NORMS
            self._from_moments[cell, :, first:end] = (values * NORMS).T * weights

    @classmethod
    def on_lattice(cls, width: float, step: float, cut: float | None) -> BlockNodes:
        """The multiples of a step. A cut at an offset between them starts a shifted copy."""
        count = round(width / step)
        points = width * np.arange(1, count + 1) / count
        if cut is not None and abs(points - cut).min() > TIE * width:
            points = np.sort(np.append(points, points - step + cut % step))
        return cls(width, points, np.empty(0), [])

    @classmethod
    def in_parts(cls, width: float, split: float, resolution: int, is_cut: bool, job: float) -> BlockNodes:
        """Cells on both sides of the limit's offset, with a point there if jobs are cut.

        A narrow side gets more than its share of the nodes, so that a higher resolution refines it too. A block
        that is far wider than a typical `job` gets further parts, graded toward zero, where nearly all the mass lies.
        """
        edges, counts = [0.0], []
        steps = math.ceil(math.log(width / job, _GRADING)) - 1 if width > _WIDE * job else 0
        graded = [job * _GRADING**step for step in range(steps)]
        for lo, hi in pairwise(sorted({0.0, split, width, *graded})):
            nodes = math.ceil(resolution * math.sqrt((hi - lo) / (hi if graded else width)))
            cells = math.ceil(nodes / _MOST_NODES)
            edges += np.linspace(lo, hi, cells + 1)[1:].tolist()
            counts += [math.ceil(nodes / cells)] * cells
        return cls(width, np.array([split] if is_cut else []), np.array(edges), counts)

    def landings(self, law: Law, table: Table, reach: int) -> tuple[Array, Array]:
        """Where a whole job takes each node, and level zero, among the first `reach` blocks from the node's own.

        Returns:
            The masses as [blocks risen, node, node reached], and from zero as [block, node reached]. From zero, jobs
            of no work are left out.
        """
        sources = np.append(self.points, 0.0)
        masses = np.zeros((reach, self.size + 1, self.size))
        if self.cells:
            starts = self.width * np.arange(reach)[:, None]
            edges = np.append(starts + self.edges[:-1], self.width * reach)
            masses[:, : self.in_cells] = self._from_cells(table, edges)
            masses[:, self.in_cells :] = self._from_points(law, table, edges, sources)
        self._move_onto_points(law, sources, masses[:, self.in_cells :])
        masses[abs(masses) < LEAST_CHANCE] = 0
        return np.ascontiguousarray(masses[:, :-1]), masses[:, -1]

    def passing(self, law: Law, table: Table, levels: Array) -> Array:
        """The chance that a whole job takes each node above each level, counted from the start of the node's block."""
        chances = np.empty((len(levels), self.size))
        rooms = snap(levels[:, None] - self.points, np.append(0.0, law.atoms.positions), levels[:, None])
        chances[:, self.in_cells :] = law.sf(rooms)
        if self.cells:
            rooms = levels[:, None] - self.edges
            means = unscale(*table.moments(rooms[:, 1:].ravel(), rooms[:, :-1].ravel(), TERMS)) * SIGNS[:TERMS]
            chances[:, : self.in_cells] = means.reshape(len(levels), -1) @ self._cell_terms.T
        return chances

    @property
    def _cell_terms(self) -> Array:
        return self.to_terms[: self.in_cells].reshape(self.in_cells, -1)

    def _from_cells(self, table: Table, edges: Array) -> Array:
        """Each cell keeps what it has, changed by the flux of jobs through it."""
        source, target = np.triu_indices(self.cells, m=len(edges) - 1)
        lo, hi = self.edges[source], self.edges[source + 1]
        blocks, powers = table.blocks(edges[target], edges[target + 1], lo, hi)
        means = np.zeros((self.cells, TERMS, len(edges) - 1, TERMS))
        means[source, :, target] = unscale(blocks, powers).transpose(0, 2, 1) / NORMS / (hi - lo)[:, None, None]
        at_edges = np.zeros((self.cells, TERMS, len(edges)))
        passed = table.moments(edges[target + 1] - hi, edges[target + 1] - lo, TERMS)
        at_edges[source, :, target + 1] = unscale(*passed) * SIGNS[:TERMS]
        terms = self._cell_terms
        by_node = (terms @ means.reshape(self.cells * TERMS, -1)).reshape(self.in_cells, -1, TERMS)
        masses = self._on_nodes(_by_parts(terms @ at_edges.reshape(self.cells * TERMS, -1), by_node))
        masses[0] += np.eye(self.in_cells, self.size)
        return masses

    def _from_points(self, law: Law, table: Table, edges: Array, sources: Array) -> Array:
        """All jobs that bring any work, as if none of them landed on a point."""
        rooms = snap(edges - sources[:, None], np.append(0.0, law.atoms.positions), edges)
        means = unscale(*table.moments(rooms[:, :-1].ravel(), rooms[:, 1:].ravel(), TERMS))
        moments = _by_parts(law.sf(rooms), means.reshape(len(sources), -1, TERMS))
        return self._on_nodes(moments * (rooms[:, :-1, None] >= 0))

    def _on_nodes(self, moments: Array) -> Array:
        """From [source, cell, Legendre moment] to [block, source, node]."""
        by_block = moments.reshape(len(moments), -1, self.cells * TERMS).transpose(1, 0, 2)
        return np.asarray(by_block @ self._from_moments.reshape(-1, self.size))

    def _move_onto_points(self, law: Law, sources: Array, masses: Array) -> None:
        """Atoms of the law that take a point to a point keep it one. Their mass leaves the cell that ends there."""
        sizes, chances = law.atoms
        count = int(np.searchsorted(sizes, self.width * len(masses) * (1 + TIE), "right"))
        if not (count and len(self.points)):
            return
        points = (self.width * np.arange(len(masses))[:, None] + self.points).ravel()
        reached = sources[:, None] + sizes[:count]
        nearest = np.minimum(np.searchsorted(points, reached * (1 - TIE)), len(points) - 1)
        source, atom = np.nonzero(abs(points[nearest] - reached) <= TIE * reached)
        block, point = np.divmod(nearest[source, atom], len(self.points))
        np.add.at(masses, (block, source, self.in_cells + point), chances[atom])
        if self.cells:
            cell: NDArray[np.intp] = np.searchsorted(self.edges, self.points[point]) - 1
            at_end = self._from_moments.sum(axis=1)[cell]
            np.subtract.at(masses, (block, source), at_end * (chances[atom] * (sizes[atom] > 0))[:, None])


def _by_parts(at_edges: Array, means: Array) -> Array:
    """The Legendre moments of what an upward flux leaves in each cell, from its values at the edges and its means."""
    through_edges = at_edges[:, :-1, None] * SIGNS[:TERMS] - at_edges[:, 1:, None]
    return np.asarray(through_edges + 2 * means @ DERIVATIVE[:TERMS, :TERMS])


@cache
def _gauss_rule(count: int) -> tuple[Array, Array, Array]:
    """The nodes, the weights, and the first `count` Legendre polynomials at each node, padded with zeros."""
    places, weights = gauss(count)
    return places, weights, basis(places) * (np.arange(TERMS) < count)
