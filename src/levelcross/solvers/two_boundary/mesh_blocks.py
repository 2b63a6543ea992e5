"""The Galerkin blocks of a policy's kernel on a whole mesh."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from levelcross._core.quadrature import TERMS, Table
from levelcross._types import Array
from levelcross.numerics.floats import UNDERFLOW
from levelcross.numerics.legendre import NORMS, SIGNS, basis, gauss, unscale
from levelcross.parts.kernels.random_limit import keeps_atoms, term_products
from levelcross.parts.kernels.stated import StatedKernel
from levelcross.parts.laws.base import Law
from levelcross.parts.limits import Density
from levelcross.solvers.equation import Equation

_NODES, _WEIGHTS = gauss(2 * TERMS)
_BASIS = basis(_NODES, 2 * TERMS)
_VALUES = _BASIS[:, :TERMS]
#: From a function's 32 moments to values at the nodes that integrate polynomials as it does.
_SAMPLE = (_BASIS * (2 * np.arange(2 * TERMS) + 1)).T
#: A function at the nodes, from its value at the lower edge and the integrals of its slope against each polynomial.
_RISE = np.column_stack(
    [_BASIS[:, 0], (_BASIS[:, 1 : TERMS + 1] - np.column_stack([-_BASIS[:, 0], _BASIS[:, : TERMS - 1]])) / 2]
)


class Measured(Protocol):
    """Anything that has moments as a `Table` does."""

    def moments(self, lo: Any, hi: Any, count: int = ...) -> tuple[Array, Any]:
        """Means against the Legendre polynomials on each interval, and their binary exponents."""


class Mirrored(Measured):
    """A table read downward from a level, and `beyond` above that level, which must be an edge of the mesh."""

    def __init__(self, table: Table, level: float, beyond: float) -> None:
        self._table, self._level, self._beyond = table, level, beyond

    def moments(self, lo: Any, hi: Any, count: int = 2 * TERMS) -> tuple[Array, Any]:
        below = hi <= self._level
        means, exponents = np.zeros((len(lo), count)), np.zeros(len(lo), np.int64)
        means[below], exponents[below] = self._table.moments(self._level - hi[below], self._level - lo[below], count)
        means[~below, 0] = self._beyond
        return means * SIGNS[:count], exponents


def rule(factors: Sequence[float | Measured], edges: Array) -> Array:
    """Weights, by cell and node, for means of polynomials times a product."""
    weights = np.tile(_WEIGHTS, (len(edges) - 1, 1))
    for factor in factors:
        is_number = isinstance(factor, float | int)
        weights *= factor if is_number else unscale(*factor.moments(edges[:-1], edges[1:])) @ _SAMPLE  # type: ignore[union-attr]
    return weights


def weighted_values(factors: Sequence[float | Measured], edges: Array) -> Array:
    """Integrals of a product times h against each polynomial, in the form of `Grid.time`."""
    return np.asarray((_VALUES.T * (rule(factors, edges) * np.diff(edges)[:, None])[:, None]) @ _RISE)


def terms_of(table: Table, edges: Array, end: float = math.inf) -> Array:
    """The Legendre terms of a table on each cell. It is taken to be zero on those that begin beyond `end`."""
    terms, near = np.zeros((len(edges) - 1, TERMS)), edges[:-1] < end
    terms[near] = NORMS * unscale(*table.moments(edges[:-1][near], edges[1:][near], TERMS))
    return terms


def vanishing_point(law: Law) -> float:
    """A size beyond which the survival function underflows."""
    sizes = law.span * 4.0 ** np.arange(12)
    return min(
        float(sizes[law.logsf(sizes) < -UNDERFLOW].min(initial=math.inf)), law.support()[1] * (1 + 1e-9) + 1e-300
    )


def _product(factors: Sequence[float | Measured], edges: Array) -> Array:
    """For each cell, the matrix that multiplies terms by a product."""
    return np.asarray(((_VALUES * NORMS).T * rule(factors, edges)[:, None]) @ _VALUES)


class Blocks:
    """Arrays as [source cell, target cell, target term, source term], with one more source last: the start itself.

    The blocks between two cells are kept, since successive meshes share most of their cells.
    """

    def __init__(self, equation: Equation) -> None:
        self.equation, self._kernel = equation, equation.kernel
        self._known: dict[Any, dict[Any, Array]] = {}
        self._density: Density | None = None
        self.longest_job = vanishing_point(equation.system.work)

    def kernel(self, edges: Array) -> Array:
        """The chance T(x, y) that a job which finds y leaves more than x."""
        table, gain, _, mirror, _, extra = self._kernel
        if table is None:
            return self.stated(self._crossing, edges)
        blocks = self._convolution(edges)
        if gain:
            blocks = _product(gain, edges) @ blocks
        return blocks if extra is None and math.isnan(mirror) else blocks - self.over_limit(edges)

    def with_rates(self, blocks: Array, edges: Array) -> tuple[Array, Array]:
        """The blocks of the cells times κ, and the terms for one job that finds the start."""
        weight, joins = self.equation.ratio + self._kernel.weight, self._kernel.joins
        first = blocks[-1, :, :, 0] * (1.0 if joins is None else joins(self.equation.start))
        if not any(isinstance(factor, Table) for factor in weight):
            return blocks[:-1] * math.prod(weight), first  # type: ignore[arg-type]
        cells = len(edges) - 1
        flows = blocks[:-1].reshape(cells, -1, TERMS) @ _product(weight, edges)
        return flows.reshape(cells, cells, TERMS, TERMS), first

    def stated(self, crossing: Callable[[Array, Array], Array], edges: Array) -> Array:
        """A kernel that is known only by its values."""
        system = self.equation.system
        kernel = StatedKernel(crossing, system.work, system.policy.breaks, self.equation.start, ())

        def compute(lo: Array, hi: Array, starts: Array, ends: Array) -> Array:
            blocks = np.empty((len(lo), TERMS, TERMS))
            for edge in np.unique(lo):
                mine = np.flatnonzero(lo == edge)
                for some in np.array_split(mine, len(mine) // 12 + 1):
                    sizes = np.ones(len(some))
                    blocks[some] = kernel._blocks(edge, hi[some[0]], starts[some], ends[some], sizes, 0.0)[:, 0]
            return blocks

        blocks = self._between_cells(crossing, compute, edges)
        blocks[-1, :, :, 0] = terms_of(self.first_table(crossing, kernel), edges)
        return blocks

    def first_table(self, crossing: Callable[[Array, Array], Array], kernel: StatedKernel) -> Table:
        """One table of a stated kernel from the start, however many meshes use it."""
        return self._known.setdefault("first", {}).setdefault(crossing, kernel._first)  # type: ignore[return-value,arg-type]

    def over_limit(self, edges: Array) -> Array:
        """The chance that a job's limit is above x, and that the job would pass it."""
        table, start, lo, hi = self._table, self.equation.start, edges[:-1], edges[1:]
        limit: Law = self.equation.system.policy.rule().limit  # type: ignore[union-attr,assignment]
        cells, exact = np.arange(len(lo)), keeps_atoms(limit, self.equation.system.work)
        blocks = np.zeros((len(lo) + 1, len(lo), TERMS, TERMS))
        for level, mass in zip(*limit.atoms, strict=True) if exact else ():
            if start < level < math.inf:
                count = int(np.searchsorted(hi, level, "right"))
                rows = weighted_values((float(mass), Mirrored(table, level, 0.0)), edges[: count + 1])
                blocks[:count, :count, 0] += (cells[:count, None] <= cells[:count])[:, :, None] * rows[:, None, :, 0]
                blocks[cells[:count], cells[:count]] -= rows[:, :, 1:].transpose(0, 2, 1)
                blocks[-1, :count, 0, 0] += mass * float(table.at(level - start))
        if limit.continuous_mass or not exact:
            self._density = self._density or Density(limit, atoms=not exact)
            blocks += self._over_density(self._density, edges)
        return blocks

    def _over_density(self, density: Density, edges: Array) -> Array:
        """The upcrossings of each level above x, integrated over the limit's density there."""
        count, top = len(edges) - 1, edges[-1]
        end = max(top, min(density.reach(top), top + self.equation.system.work.support()[1]))
        further = np.union1d(edges, density.edges(top, end)) if end > top else edges
        upcrossings = self._convolution(further, count)
        ends = np.nextafter(further, math.inf)  # an atom on an edge belongs to the cell below it
        pieces = density.on(ends[:-1], ends[1:], 2 * TERMS)
        moments = unscale(pieces.moments, pieces.exponents)
        totals = np.einsum("stij,ti->stj", upcrossings, moments[:, :TERMS])
        from_here = np.cumsum(totals[:, ::-1], axis=1)[:, ::-1]
        beyond = np.concatenate([from_here[:, 1:], 0 * totals[:, :1]], axis=1)[:, :count]
        wide, narrow = term_products()
        blocks = np.einsum("ijk,tk->tij", wide, moments[:count]) @ upcrossings[:, :count]
        blocks[:, :, 0] += beyond
        cells = np.arange(count)
        blocks[cells, cells] -= np.einsum("ijk,sk->sij", narrow, from_here[cells, cells])
        blocks[:-1][cells[:, None] > cells] = 0.0
        return np.asarray(blocks * NORMS[:, None])

    @property
    def _table(self) -> Table:
        assert self._kernel.table is not None
        return self._kernel.table

    def _crossing(self, x: Array, y: Array) -> Array:
        system = self.equation.system
        return system.admission.crossing(x, y)

    def _convolution(self, edges: Array, sources: int | None = None) -> Array:
        blocks = self._between_cells("table", lambda *cells: unscale(*self._table.blocks(*cells)), edges, sources)
        blocks[-1, :, :, 0] = terms_of(self._table, edges - self.equation.start, self.longest_job)
        return blocks

    def _between_cells(
        self, name: Any, compute: Callable[..., Array], edges: Array, sources: int | None = None
    ) -> Array:
        count = len(edges) - 1
        source, target = np.triu_indices(sources or count, 0, count)
        near = edges[target] - edges[source + 1] < self.longest_job
        source, target = source[near], target[near]
        known = self._known.setdefault(name, {})
        if len(known) > 40_000:
            known.clear()
        corners = np.array([edges[target], edges[target + 1], edges[source], edges[source + 1]])
        keys = list(zip(*corners.tolist(), strict=True))
        if new := [index for index, key in enumerate(keys) if key not in known]:
            known.update(zip([keys[index] for index in new], compute(*corners[:, new]), strict=True))
        blocks = np.zeros(((sources or count) + 1, count, TERMS, TERMS))
        blocks[source, target] = [known[key] for key in keys]
        return blocks
