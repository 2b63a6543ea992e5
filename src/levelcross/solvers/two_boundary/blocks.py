"""The terms of the level-crossing equation as Galerkin matrices, for the solvers that cannot march.

The forward sweep asks for one cell and its row at a time, with a binary exponent for each block. The backward sweep
takes a whole mesh at once, as plain numbers. The arithmetic of both is in csrc/blocks.c.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from levelcross._core.assembly import Assembler, factor_matrices
from levelcross._core.quadrature import TERMS, Table
from levelcross._types import Array
from levelcross.numerics import cell_rule
from levelcross.numerics.floats import UNDERFLOW, UNIT_ROUNDOFF
from levelcross.numerics.legendre import NORMS, SIGNS, unscale
from levelcross.parts.admission.protocol import Kernel
from levelcross.parts.kernels.extra_blocks import ExtraBlocks
from levelcross.solvers.equation import Equation, Factor

Exponents = NDArray[np.int64]

#: The relative rounding of a block, each of whose entries is a sum over 32 moments.
_BLOCK_ROUNDING = 18 * UNIT_ROUNDOFF
#: A function at the nodes, from its value at the lower edge and the integrals of its slope against each polynomial.
_FROM_SLOPES = np.column_stack([np.ones(len(cell_rule.NODES)), NORMS * cell_rule.BELOW])


class Cell(NamedTuple):
    """Matrices that act on the terms of the downcrossing rate f on one cell.

    Attributes:
        flow: Gives the terms of the rate of jobs, short of `2**flow_exponent`.
        own: Gives the terms of the upcrossings by jobs that arrive in this cell.
        remaining: Gives the terms of the time spent between x and the top of the cell.
        time: Gives the terms of the time spent at each level, times the cell's width.
    """

    flow: Array
    flow_exponent: int
    own: Array
    remaining: Array
    time: Array


class Row(NamedTuple):
    """The upcrossings of one cell by jobs that arrive below it.

    Attributes:
        first: The lowest cell that counts.
        blocks: As [cell, its term, this cell's term], short of `2**exponents`.
        jump: The terms for a job that finds the start, short of `2**jump_exponent`.
    """

    first: int
    blocks: Array
    exponents: Exponents
    jump: Array
    jump_exponent: int


class CellKernel:
    """The kernel of a policy, with the rates.

    Args:
        equation: The tables.
        rate: What turns the downcrossing rate into a rate of jobs, before the policy has its say.
        source: The survival function of what leaves the start, if that is not a job under the policy.
        kernel: Another than the equation's own, such as its part for the jobs that are cut.

    Attributes:
        has_point_values: Whether `row` can give the value at an edge.
        factors: The tables that multiply the convolution.
    """

    def __init__(
        self, equation: Equation, rate: Factor, source: Table | None = None, kernel: Kernel | None = None
    ) -> None:
        kernel = kernel or equation.kernel
        self.equation = equation
        self.has_point_values = kernel.extra is None
        self._source = source
        self._table = kernel.table or equation.system.work.table()
        self._assembler = Assembler(self._table, kernel.gain, kernel.mirror, convolves=kernel.table is not None)
        self._extra = None if kernel.extra is None else ExtraBlocks(kernel.extra(equation.start, ()))
        self._weight = rate + kernel.weight
        self._joins = 1.0 if kernel.joins is None else kernel.joins(equation.start)
        self.factors = [part for part in kernel.gain + self._weight + equation.inverse_speed if isinstance(part, Table)]
        self._is_uniform = not self.factors and math.isnan(kernel.mirror) and kernel.extra is None
        self._cells: dict[tuple[float, float], Cell] = {}

    @property
    def noise(self) -> float:
        """The relative error of the kernel's mass."""
        return _BLOCK_ROUNDING + self._table.noise + sum(table.noise for table in self.factors)

    @property
    def uncertainty(self) -> float:
        """The relative error of any quadrature so far, which the low-order solution does not share."""
        return 0.0 if self._extra is None else self._extra.uncertainty

    @property
    def breakpoints(self) -> tuple[Array, Array]:
        """Those of the equation, and the jumps and kinks that have been found in the rates since."""
        known, weights = self.equation.breakpoints
        found = [point for table in self.factors for point in table.rough]
        points = np.append(known, found)
        order = np.argsort(points)
        return points[order], np.append(weights, np.full(len(found), math.inf))[order]

    def cell(self, lo: float, hi: float) -> Cell:
        """The matrices within a cell. Cells that have the same matrices give the same object."""
        key = (0.0, hi - lo) if self._is_uniform else (lo, hi)
        if key not in self._cells:
            flow, _, flow_exponent = _matrices(self._weight, lo, hi)
            time, remaining, time_exponent = _matrices(self.equation.inverse_speed, lo, hi)
            width = (hi - lo) * power_of_two(time_exponent)
            own = self._own(lo, hi) @ flow * power_of_two(flow_exponent)
            self._cells[key] = Cell(flow, flow_exponent, own, remaining * width, time * width)
        return self._cells[key]

    def row(self, edges: Array, lo: float, hi: float, log_flows: Array, upwinded: bool) -> Row:
        """The blocks from the cells between these edges.

        Args:
            edges: From the start to `lo`.
            lo: The cell's lower edge.
            hi: Its upper edge.
            log_flows: The logarithms of how many jobs arrive: at the start, then in each cell.
            upwinded: Whether to give one more term, the value at the lower edge.
        """
        first = self._assembler.first_that_counts(edges, log_flows, self.equation.length)
        start_counts = first < 0 or self._source is not None
        first = max(first, 0)
        if upwinded:
            return Row(first, *self._upwinded(lo, hi, edges[first:], start_counts))
        jump = self._jump(lo, hi) if start_counts else (np.zeros(TERMS), 0)
        return Row(first, *self._blocks(lo, hi, edges[first:]), *jump)

    def mesh(self, edges: Array) -> tuple[Array, Array]:
        """The kernel on a whole mesh that begins at the start.

        Returns:
            The blocks times the rate, as [source cell, target cell, target term, source term]; and the terms on each
            cell for one job that finds the start.
        """
        blocks, jumps = self._assembler.mesh(edges, self.longest_job)
        cells = list(pairwise(edges.tolist()))
        if self._extra is not None:
            for target, (lo, hi) in enumerate(cells):
                first = int(np.searchsorted(edges[1:], lo - self.longest_job, "right"))
                blocks[first:target, target] += self._extra.earlier(lo, hi, edges[first : target + 1])
                blocks[target, target] += self._extra.own(lo, hi)
                jumps[target] += self._extra.jump(lo, hi)
        numbers = [part for part in self._weight if not isinstance(part, Table)]
        if len(numbers) == len(self._weight):
            blocks *= math.prod(numbers)
        else:
            flows = product_matrices(self._weight, edges)
            blocks = (blocks.reshape(len(cells), -1, TERMS) @ flows).reshape(blocks.shape)
        return blocks, self._joins * jumps

    @cached_property
    def longest_job(self) -> float:
        """A size beyond which the survival function of the work underflows."""
        work = self.equation.system.work
        sizes = work.span * 4.0 ** np.arange(12)
        underflowing = float(sizes[work.logsf(sizes) < -UNDERFLOW].min(initial=math.inf))
        return min(underflowing, math.nextafter(work.support()[1] * (1 + 1e-9), math.inf))

    def forget(self, edges: Array) -> None:
        """Frees what is kept for cells that are not in this mesh."""
        if not self._is_uniform:
            cells = set(pairwise(edges.tolist()))
            self._cells = {cell: matrices for cell, matrices in self._cells.items() if cell in cells}

    def _blocks(self, lo: float, hi: float, edges: Array) -> tuple[Array, Exponents]:
        blocks, exponents = self._assembler.row(lo, hi, edges)
        if self._extra is None:
            return blocks, exponents
        more = self._extra.earlier(lo, hi, edges).transpose(0, 2, 1)
        return unscale(blocks, exponents) + more, np.zeros_like(exponents)

    def _upwinded(self, lo: float, hi: float, edges: Array, start_counts: bool) -> tuple[Array, Exponents, Array, int]:
        start = self.equation.start if start_counts and self._source is None else math.nan
        blocks, exponents, jump, exponent = self._assembler.upwinded_row(lo, hi, edges, start)
        if self._source is None:
            return blocks, exponents, self._joins * jump, exponent
        (terms, own), (value, at_edge) = self._jump(lo, hi), self._jump(lo, lo)
        exponent = max(own, at_edge)
        jump = np.append(terms * power_of_two(own - exponent), value[0] * power_of_two(at_edge - exponent))
        return blocks, exponents, jump, exponent

    def _own(self, lo: float, hi: float) -> Array:
        blocks, exponents = self._assembler.row(lo, hi, np.array([lo, hi]))
        own = blocks[0].T * power_of_two(int(exponents[0]))
        return np.asarray(own if self._extra is None else own + self._extra.own(lo, hi))

    def _jump(self, lo: float, hi: float) -> tuple[Array, int]:
        start = self.equation.start
        if self._source is not None:
            means, exponents = self._source.moments([lo - start], [hi - start], TERMS)
            return NORMS * means[0], int(exponents[0])
        jump, exponent = self._assembler.jump(lo, hi, start)
        if self._extra is not None:
            return self._joins * (jump * power_of_two(exponent) + self._extra.jump(lo, hi)), 0
        return self._joins * jump, exponent


def _matrices(factor: Factor, lo: float, hi: float) -> tuple[Array, Array, int]:
    """`factor_matrices`, which are the same on every cell for a product of numbers."""
    for part in factor:
        if isinstance(part, Table):
            return factor_matrices(factor, lo, hi)
    return _constant_matrices(factor)


@lru_cache(maxsize=8)
def _constant_matrices(numbers: Factor) -> tuple[Array, Array, int]:
    return factor_matrices(numbers, 0.0, 1.0)


class Measured(Protocol):
    """Anything that has moments as a `Table` does."""

    def moments(self, lo: Any, hi: Any, count: int = ...) -> tuple[Array, Any]:
        """Means against the Legendre polynomials on each interval, and their binary exponents."""


class Mirrored(Measured):
    """A table read downward from a level, and `beyond` above that level, which must be an edge of the mesh."""

    def __init__(self, table: Table, level: float, beyond: float) -> None:
        self._table = table
        self._level = level
        self._beyond = beyond

    def moments(self, lo: Any, hi: Any, count: int = 2 * TERMS) -> tuple[Array, Any]:
        below = hi <= self._level
        means = np.zeros((len(lo), count))
        exponents = np.zeros(len(lo), np.int64)
        means[below], exponents[below] = self._table.moments(self._level - hi[below], self._level - lo[below], count)
        means[~below, 0] = self._beyond
        return means * SIGNS[:count], exponents


def product_matrices(factors: Sequence[float | Measured], edges: Array) -> Array:
    """For each cell, the matrix that takes the terms of a function to those of its product with these factors."""
    return np.asarray((cell_rule.PROJECT * _weights(factors, edges)[:, None]) @ cell_rule.VALUES)


def weighted_values(factors: Sequence[float | Measured], edges: Array) -> Array:
    """Integrals of a product times h against each polynomial, in the form of `Discretisation.time`."""
    weights = _weights(factors, edges) * np.diff(edges)[:, None]
    return np.asarray((cell_rule.VALUES.T * weights[:, None]) @ _FROM_SLOPES)


def terms_of(table: Table, edges: Array) -> Array:
    """The Legendre terms of a table on each cell."""
    return NORMS * unscale(*table.moments(edges[:-1], edges[1:], TERMS))


def power_of_two(exponent: int) -> float:
    """Zero if it underflows, as for a table that is zero."""
    return math.ldexp(1.0, max(min(exponent, 1000), -2000))


def _weights(factors: Sequence[float | Measured], edges: Array) -> Array:
    """Weights, by cell and node, for means of polynomials times a product."""
    weights = np.tile(cell_rule.WEIGHTS, (len(edges) - 1, 1))
    for factor in factors:
        if isinstance(factor, float | int):
            weights *= factor
        else:
            weights *= unscale(*factor.moments(edges[:-1], edges[1:])) @ cell_rule.FROM_MOMENTS
    return weights
