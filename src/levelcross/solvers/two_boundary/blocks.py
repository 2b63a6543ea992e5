"""The terms of the level-crossing equation on a cell, as Galerkin matrices, for solvers that cannot march."""

from __future__ import annotations

import math
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from levelcross._core.quadrature import TERMS, Table
from levelcross._types import Array, Function
from levelcross.numerics.legendre import NORMS, basis, gauss, unscale
from levelcross.parts.kernels.extra_blocks import extra_blocks
from levelcross.solvers.equation import Equation, Factor

Exponents = NDArray[np.int64]

_NODES = 2 * TERMS
#: Earlier cells whose jobs are this many e-folds short of the largest contribution are left out.
_NEGLIGIBLE = 44.0
_PER_OCTAVE = 16
#: Blocks, of 2 kB each.
_MOST_KEPT = 12_000


class _Rules(NamedTuple):
    """Tables for a Gauss rule with twice as many nodes as a cell has terms."""

    weights: Array
    #: From moments to values at the nodes, and from terms to values.
    sample: Array
    values: Array
    #: From a weighted value at a node to terms: of the function, of its integral up to x, and of its integral from x.
    project: Array
    before: Array
    after: Array


@cache
def _rules() -> _Rules:
    nodes, weights = gauss(_NODES)
    p = basis(nodes, _NODES)
    after = (p[:, 1 : TERMS + 1] - np.column_stack([-p[:, 0], p[:, : TERMS - 1]])).T / 2
    before = np.eye(TERMS)[:, :1] - after
    return _Rules(weights, p * (2 * np.arange(_NODES) + 1), p[:, :TERMS], (p[:, :TERMS] * NORMS).T, before, after)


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
    """

    def __init__(self, equation: Equation, rate: Factor, source: Table | None = None) -> None:
        self.equation, self._source = equation, source
        table, self._gain, weight, self._mirror, joins, extra = equation.kernel
        self._extra = None if extra is None else extra_blocks(extra(equation.start, ()), equation.start)
        self._convolves, self.has_point_values = table is not None, extra is None
        self._table = table or equation.system.work.table()
        self._weight = rate + weight
        self._joins = 1.0 if joins is None else joins(equation.start)
        self._is_mirrored = not math.isnan(self._mirror)
        self._cells: dict[tuple[float, float], Cell] = {}
        self._rows: dict[tuple[float, float], tuple[Array, Array, Array, Exponents]] = {}
        self._kept = 0
        tables = [part for part in self._gain + self._weight + equation.inverse_speed if isinstance(part, Table)]
        self.factors: list[Table] = tables
        self._is_uniform = not tables and not self._is_mirrored and extra is None

    @property
    def noise(self) -> float:
        """The relative error of the kernel's mass."""
        return 2e-15 + self._table.noise + sum(table.noise for table in self.factors)

    @property
    def uncertainty(self) -> float:
        """The relative error of any quadrature so far, which the low-order solution does not share."""
        return 0.0 if self._extra is None else self._extra.uncertainty

    @property
    def breakpoints(self) -> tuple[Array, Array]:
        """Those of the dynamics, and the jumps and kinks that have been found in the rates since."""
        (points, break_weights), found = (
            self.equation.breakpoints,
            [point for table in self.factors for point in table.rough],
        )
        order = np.argsort(points := np.append(points, found))
        return points[order], np.append(break_weights, np.full(len(found), math.inf))[order]

    def cell(self, lo: float, hi: float) -> Cell:
        """The matrices within a cell."""
        key = (0.0, hi - lo) if self._is_uniform else (lo, hi)
        if key not in self._cells:
            rules = _rules()
            weights, exponent = factor_weights(self._weight, lo, hi)
            flow = (rules.project * weights) @ rules.values
            inverse_speed, power = factor_weights(self.equation.inverse_speed, lo, hi)
            inverse_speed = inverse_speed * math.ldexp(hi - lo, power)
            time = (rules.project * inverse_speed) @ rules.values
            own = self._own(lo, hi) @ flow * power_of_two(exponent)
            self._cells[key] = Cell(flow, exponent, own, (rules.after * inverse_speed) @ rules.values, time)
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
        first = self._first_that_counts(np.append(edges[0], edges), lo, log_flows) - 1
        starts, ends, from_start = (
            edges[max(first, 0) : -1],
            edges[max(first, 0) + 1 :],
            first < 0 or bool(self._source),
        )
        blocks, exponents = self._blocks(lo, hi, starts, ends)
        jump, power = self._jump(lo, hi) if from_start else (np.zeros(TERMS), 0)
        if upwinded:
            values, shifts = self._blocks(lo, lo, starts, ends)
            values = values[:, :, :1] * np.exp2(np.minimum(shifts - exponents, 500))[:, None, None]
            value, shift = self._jump(lo, lo) if from_start else (jump, 0)
            blocks = np.concatenate([blocks, values], axis=2)
            jump = np.append(jump, value[0] * power_of_two(min(shift - power, 500)))
        return Row(max(first, 0), blocks, exponents, jump, power)

    def _blocks(self, lo: float, hi: float, starts: Array, ends: Array) -> tuple[Array, Exponents]:
        if not self._convolves:
            blocks, exponents = np.zeros((len(ends), TERMS, TERMS)), np.zeros(len(ends), np.int64)
        else:
            blocks, exponents = self._convolution(lo, hi, starts, ends)
        if self._is_mirrored:
            refused, shifts = self._table.moments(self._mirror - ends, self._mirror - starts, TERMS)
            refused[:, 1::2] *= -1
            blocks = blocks.copy()
            blocks[:, :, 0] -= refused * ((ends - starts) * np.exp2(np.minimum(shifts - exponents, 64)))[:, None]
        if self._gain:
            gain, scale = self._gain_on(lo, hi)
            blocks, exponents = blocks @ gain.T, exponents + scale
        if self._extra is None:
            return blocks, exponents
        more = self._extra.earlier(lo, hi, starts, ends).transpose(0, 2, 1)
        return unscale(blocks, exponents) + more, np.zeros(len(ends), np.int64)

    def _jump(self, lo: float, hi: float) -> tuple[Array, int]:
        start = self.equation.start
        means, powers = (self._source or self._table).moments([lo - start], [hi - start], TERMS)
        jump, power = NORMS * means[0], int(powers[0])
        if self._source is not None:
            return jump, power
        if self._is_mirrored:
            refused, shift = self._table.moments([self._mirror - start], [self._mirror - start], 1)
            jump[0] -= refused[0, 0] * power_of_two(min(int(shift[0]) - power, 64))
        if self._gain:
            gain, scale = self._gain_on(lo, hi)
            jump, power = gain @ jump, power + scale
        if self._extra is not None:
            jump, power = self._convolves * jump * power_of_two(power) + self._extra.jump(lo, hi), 0
        return self._joins * jump, power

    def _convolution(self, lo: float, hi: float, starts: Array, ends: Array) -> tuple[Array, Exponents]:
        """The table's blocks. Successive meshes share most of their cells, so each cell's last row is kept."""
        blocks, exponents = np.empty((len(ends), TERMS, TERMS)), np.empty(len(ends), np.int64)
        new: Any = slice(None)
        if (known := self._rows.pop((lo, hi), None)) is not None:
            self._kept -= len(known[0])
            places = np.minimum(np.searchsorted(known[0], starts), len(known[0]) - 1)
            new = (known[0][places] != starts) | (known[1][places] != ends)
            blocks, exponents = known[2][places], known[3][places]
        a, b = starts[new], ends[new]
        if len(a):
            fresh, exponents[new] = self._table.blocks(np.full(len(a), lo), np.full(len(a), hi), a, b)
            blocks[new] = fresh.transpose(0, 2, 1)
        if 0 < len(ends) < _MOST_KEPT - self._kept:
            self._rows[lo, hi] = starts, ends, blocks, exponents
            self._kept += len(ends)
        return blocks, exponents

    def forget(self, edges: Array) -> None:
        """Frees what is kept for cells that are not in this mesh."""
        cells = {*pairwise(edges.tolist()), *zip(edges.tolist(), edges.tolist(), strict=True)}
        self._rows = {cell: row for cell, row in self._rows.items() if cell in cells}
        self._kept = sum(len(row[0]) for row in self._rows.values())
        if not self._is_uniform:
            self._cells = {cell: matrices for cell, matrices in self._cells.items() if cell in cells}

    def _first_that_counts(self, edges: Array, lo: float, log_flows: Array) -> int:
        """Judged by the jobs' sizes alone. A user's policy may turn away the jobs that this takes to matter most."""
        if len(log_flows) < 12 or not self._convolves:
            return 0
        gaps, widths, length = lo - edges[1:], np.diff(edges), self.equation.length
        # At least the jobs that arrive within a length of a cell's top cross as often as from that far below it.
        least = self._log_survival(gaps + np.minimum(widths, length), np.ceil) - np.log(np.maximum(widths / length, 1))
        most = np.where(gaps > 1e-9 * length, self._log_survival(gaps, np.floor), 0.0)
        counts = most + log_flows > (least + log_flows).max() - _NEGLIGIBLE
        return int(counts.argmax()) if counts.any() else len(log_flows)

    def _log_survival(self, gaps: Array, rounding: Function) -> Array:
        """Gaps are rounded to a geometric grid, or the table would be refined far out for every one of them."""
        octaves = np.log2(np.maximum(gaps, 1e-9 * self.equation.length))
        gaps = np.exp2(rounding(_PER_OCTAVE * octaves) / _PER_OCTAVE)
        return self._table.log_means(gaps, gaps)

    def _gain_on(self, lo: float, hi: float) -> tuple[Array, int]:
        weights, exponent = factor_weights(self._gain, lo, hi)
        return (_rules().project * weights) @ _rules().values, exponent

    def _own(self, lo: float, hi: float) -> Array:
        own = unscale(*self._table.blocks([lo], [hi], [lo], [hi]))[0]
        if self._is_mirrored:
            rules = _rules()
            moments = unscale(*self._table.moments([self._mirror - hi], [self._mirror - lo]))[0]
            refused = (hi - lo) * rules.weights * (rules.sample @ moments)[::-1]
            own = own - (rules.before * refused) @ rules.values
        if self._gain:
            gain, exponent = self._gain_on(lo, hi)
            own = gain @ own * power_of_two(exponent)
        return own if self._extra is None else self._convolves * own + self._extra.own(lo, hi)


def power_of_two(exponent: int) -> float:
    """Zero if it underflows, as for a table that is zero."""
    return math.ldexp(1.0, max(min(exponent, 1000), -2000))


def factor_weights(factor: Factor, lo: float, hi: float) -> tuple[Array, int]:
    """Weights at the Gauss nodes for means of polynomials times a factor, and their exponent."""
    rules, exponent = _rules(), 0
    weights: Any = rules.weights
    for part in factor:
        if isinstance(part, Table):
            moments, powers = part.moments([lo], [hi])
            weights, exponent = weights * (rules.sample @ moments[0]), exponent + int(powers[0])
        else:
            mantissa, power = math.frexp(part)
            weights, exponent = weights * mantissa, exponent + power
    return weights, exponent
