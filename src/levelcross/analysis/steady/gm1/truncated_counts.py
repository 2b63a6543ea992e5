"""The number of jobs in a G/M/1 queue with truncated service.

A job is still there k arrivals later if the depth that it left, plus k gaps, is less than the depth of zero. The same
sum from the depth at a random time says whether more than k jobs are present then.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from levelcross._core.quadrature import TERMS, Table
from levelcross._core.simulate import TIE
from levelcross._types import Array
from levelcross.analysis.steady.gm1.dam_laws import short_gap_table
from levelcross.analysis.steady.gm1.duality import Dam
from levelcross.errors import AccuracyError
from levelcross.numerics.legendre import DERIVATIVE, NORMS, SIGNS, basis, gauss, unscale
from levelcross.results import accuracy
from levelcross.results.counts import CountLaw

#: Exact for the product of two cells' polynomials.
_NODES, _WEIGHTS = gauss(20)
#: The mesh is doubled up to this many cells, whose blocks take some tenths of a second.
_MOST_CELLS = 512
#: In products of two cells, of which some five million take a second.
_MOST_WORK = 1e7
#: Sums of gaps that are formed in one step, and distinct ones at which the dam's law is read.
_MOST_SUMS, _MOST_DISTINCT = 300_000, 20_000
#: The logarithm below which a chance is zero as a float.
_LOG_ZERO = math.log(math.ulp(0.0)) - 1
#: Below this a logarithm is not trusted, as the terms that it comes from would underflow.
_LOWEST_TRUSTED_LOG = -1500.0


class _Chances(NamedTuple):
    """For each k: the logarithm of the chance that k gaps fit, the chance that exactly k do, and the errors of both."""

    log_fit: Array
    exactly: Array
    fit_errors: Array
    errors: Array

    def joined(self, later: _Chances) -> _Chances:
        return _Chances(*map(np.append, self, later))


class TruncatedCount(CountLaw):
    """The number that arrivals find, or the number over time, in a dam of constant speed whose gaps are never zero."""

    def __init__(self, dam: Dam, at_arrival: bool, label: str) -> None:
        self._dam, self._gaps, self._depth = dam, dam.gaps, dam.clock.depth
        self._law = dam.law("after_arrival" if at_arrival else "over_time")
        #: The job in service, which the gaps do not count over time.
        self._extra = 0 if at_arrival else 1
        shortest = self._gaps.support()[0]
        self._most = math.ceil(self._depth * (1 - TIE) / shortest) - 1 if shortest else math.inf
        #: Each gap is counted from here, so a mesh need only cover the room that is left beyond these parts.
        self._shortest = shortest if shortest > 0.02 * self._gaps.scale else 0.0
        self._known = _Chances(*np.empty((4, 0)))
        self._sums: tuple[Array, Array] | None = None if self._gaps.continuous_mass else (np.zeros(1), np.ones(1))
        self._work = 0
        self._cells, self._rtol = 4, max(dam.rtol, 1e-12)
        self.label, self.error = label, self._law.error
        self._extend(4, _LOG_ZERO)
        self.error = max(self.error, float(self._known.errors.max()))

    @property
    def _lock(self) -> Any:
        return self._dam.lock

    def support(self) -> tuple[float, float]:
        return 0.0, float(self._most + self._extra)

    def _above(self, n: Array) -> Array:
        return np.exp(self._log_fit(n + 1 - self._extra, _LOG_ZERO))

    def _log_above(self, n: Array) -> Array:
        logs = self._log_fit(n + 1 - self._extra, _LOWEST_TRUSTED_LOG)
        if not logs[-1] > _LOWEST_TRUSTED_LOG:
            raise AccuracyError(f"the chance of over {n[-1]:g} jobs underflows, and its logarithm is out of reach")
        return logs

    def _log_fit(self, k: Array, least: float) -> Array:
        known, index = self._looked_up(k, least)
        logs = np.append(known.log_fit, -math.inf)[index]
        return self._checked(logs, np.append(known.fit_errors, 0.0)[index][logs > least + 50])

    def _exactly(self, n: Array) -> Array:
        known, index = self._looked_up(np.maximum(n - self._extra, 0), _LOG_ZERO)
        chances = np.append(known.exactly, 0.0)[index]
        self._checked(chances, np.append(known.errors, 0.0)[index])
        return np.where(n < self._extra, self._dam.idle_probability, chances)

    def _at_most(self, n: Array) -> Array:
        known, index = self._looked_up(n + 1 - self._extra, -40.0)
        totals = np.append(0.0, np.cumsum(known.exactly))[index] + self._extra * self._dam.idle_probability
        uncertainties = np.append(0.0, np.cumsum(known.exactly * known.errors))[index]
        return self._checked(totals, uncertainties / np.maximum(totals, 1e-290))

    def _checked(self, values: Array, errors: Array) -> Array:
        tolerance = accuracy.Tolerance(max(self._rtol, 2 * self.error))
        error = float(errors.max(initial=0.0))
        return tolerance.judge(values, error, f"the {self.label}", "ask for less extreme counts, or use simulate()")

    def _central(self, order: int, centre: float) -> float:
        known, _ = self._looked_up(np.array([1e300]), -40.0 - 6 * order)
        terms = (np.arange(len(known.exactly)) + self._extra - centre) ** order * known.exactly
        total = terms.sum() + self._extra * self._dam.idle_probability * centre**order
        return float(self._checked(total, terms @ known.errors / np.array([total or 1.0])))

    def _moment(self, order: int) -> float:
        return self._central(order, 0.0)

    def _variance(self) -> float:
        return self._central(2, self._moment(1))

    def _looked_up(self, k: Array, least: float) -> tuple[_Chances, Array]:
        """The chances up to the last k, or until they are below `least` times the second; and the index of each k."""
        while len(logs := self._known.log_fit) <= min(k[-1], self._most):
            if not logs[-1] > max(least + min(logs[1], 0.0) * (least > _LOG_ZERO), _LOWEST_TRUSTED_LOG):
                break
            self._extend(min(max(k[-1], len(logs) + 8), 1.5 * len(logs) + 16), min(least, _LOG_ZERO))
        return self._known, np.minimum(k, len(self._known.log_fit)).astype(int)

    def _extend(self, last: float, least: float) -> None:
        last = int(min(last, self._most))
        while (first := len(self._known.log_fit)) <= last and not (first > 1 and self._known.log_fit[-1] < least):
            self._known = self._known.joined(self._by_sums() or self._by_cells(first, last, least))

    def _by_sums(self) -> _Chances | None:
        """The next chances for gaps with few values, from every sum that they make; None once those are too many."""
        lengths, masses = self._gaps.atoms
        if self._sums is None or len(self._sums[0]) * len(lengths) > _MOST_SUMS:
            return None
        sums, weights = self._sums
        later = np.add.outer(sums, lengths).ravel()
        fitting, shares = later < self._depth * (1 - TIE), np.multiply.outer(weights, masses).ravel()
        _, some, index = np.unique(np.round(later[fitting] / self._depth, 13), return_index=True, return_inverse=True)
        if len(some) > _MOST_DISTINCT:
            self._sums = None
            return None
        self._sums = later[fitting][some], np.bincount(index, shares[fitting], len(some))
        levels, next_levels = (part * self._dam.top / self._depth for part in (sums, self._sums[0]))
        with np.errstate(divide="ignore"):
            log_fit = np.logaddexp.reduce(np.log(weights) + self._law.logsf(levels))
        if log_fit < -0.7:
            exactly = math.exp(log_fit) - self._sums[1] @ self._law.sf(next_levels)
        else:
            exactly = (
                shares[~fitting].sum() + self._sums[1] @ self._law.cdf(next_levels) - weights @ self._law.cdf(levels)
            )
        return _Chances(*np.array([[log_fit], [max(exactly, 0.0)], [0.0], [0.0]]))

    def _by_cells(self, first: int, last: int, least: float) -> _Chances:
        """The chances from `first` on, to the first below `least`, on meshes that are doubled until two agree."""
        room = self._depth - first * self._shortest
        if self._shortest:
            last = min(last, first + int(0.6 * room / self._shortest))
        self._cells, most_cells = max(self._cells // 2, 4), _MOST_CELLS // (4 if self._dam.dual.has_many_kinks else 1)
        coarse = self._convolved(room, first, last)
        while True:
            self._cells *= 2
            log_fit, exactly = fine = self._convolved(room, first, last)
            with np.errstate(invalid="ignore"):
                fit_errors = np.nan_to_num(abs(log_fit - coarse[0]), nan=math.inf)
            errors = abs(exactly - coarse[1]) / np.maximum(abs(exactly), 1e-290)
            gone = (log_fit < least) & (fit_errors < 1)
            end = int(gone.argmax()) if gone.any() else len(gone)
            settled = max(fit_errors[:end].max(initial=0.0), errors[:end].max(initial=0.0)) <= self._rtol
            if settled or self._cells >= most_cells or 4 * self._work > _MOST_WORK:
                break
            coarse = fine
        # A mesh that is too coarse can give a chance below zero, which must not pass for the end of the law.
        failed = log_fit[: end + 1] == -math.inf
        count = int(failed.argmax()) if failed.any() else len(failed)
        if not count:
            raise AccuracyError(
                f"the chance of {first} jobs or more is out of reach; ask for less extreme counts, or use simulate()"
            )
        return _Chances(*(part[:count] for part in (log_fit, np.maximum(exactly, 0.0), fit_errors, errors)))

    def _convolved(self, room: float, first: int, last: int) -> tuple[Array, Array]:
        """Adds one gap after another to the Galerkin projection of the depth's law, on equal cells."""
        edges = np.linspace(0.0, room, self._cells + 1)
        steps, terms = self._blocks(edges), self._projection(edges)
        band = len(steps) // TERMS
        self._work = last * (band * self._cells + 100)
        if self._work > 4 * _MOST_WORK:
            raise AccuracyError(f"the chance of {last} jobs takes too long to find; lower the limit, or use simulate()")
        padded = np.zeros((self._cells + band - 1, TERMS))
        windows = sliding_window_view(padded.ravel(), band * TERMS)[::TERMS]
        log_fit, exactly, scale = np.full(last + 2, float(self._law.logsf(0.0))), np.zeros(last + 1), 0.0
        weights = None
        for k in range(last + 1):
            if k >= first - 1:
                if weights is None or self._shortest:
                    weights = [_against(table, self._depth - k * self._shortest, edges) for table in self._tables]
                fits, crosses = (float(np.vdot(weight, terms)) for weight in weights)
                log_fit[k + 1] = math.log(fits) + scale if fits > 0 else -math.inf
                exactly[k] = crosses * math.exp(min(scale, 700.0))
            padded[band - 1 :] = terms
            terms = np.ascontiguousarray(windows) @ steps
            largest = float(abs(terms).max()) or 1.0
            terms, scale = terms / largest, scale + math.log(largest)
        return log_fit[first:-1], exactly[first:]

    @cached_property
    def _tables(self) -> tuple[Table, Table]:
        """The distribution and survival functions of a gap."""
        return short_gap_table(self._gaps, 1e-9 * min(self._gaps.scale, self._depth)), self._gaps.table()

    def _blocks(self, edges: Array) -> Array:
        """What one gap makes of each cell's terms, for the cells from the farthest back to the nearest.

        The derivative is moved from the gap's law onto the cell's polynomial and its two ends, so atoms need no care.
        Each block uses the smaller of the two tails, which keeps its digits.
        """
        width, lo, hi = edges[1], edges[:-1] + self._shortest, edges[1:] + self._shortest
        blocks = np.zeros((len(lo), TERMS, TERMS))
        upper = self._gaps.sf(lo) < 0.5
        upper[0] = False
        for table, mine, sign in zip(self._tables, (~upper, upper), (1.0, -1.0), strict=True):
            a, b = lo[mine], hi[mine]
            inner = unscale(*table.blocks(a, b, 0 * a, 0 * a + width)) @ DERIVATIVE[:TERMS, :TERMS] * (2 / width)
            starts, ends = (NORMS * unscale(*table.moments(a - shift, b - shift, TERMS)) for shift in (0.0, width))
            blocks[mine] = sign * (inner + starts[:, :, None] * SIGNS[:TERMS] - ends[:, :, None])
        band = 1 + np.flatnonzero(blocks.any(axis=(1, 2))).max(initial=0)
        return blocks[band - 1 :: -1].transpose(0, 2, 1).reshape(-1, TERMS)

    def _projection(self, edges: Array) -> Array:
        """The terms of the law of the depth on each cell."""
        dam, width = self._dam, edges[1]
        profile = dam.peaks.profile
        total = dam.peaks.total() * (self._gaps.mean() if self._extra else 1.0)
        density = profile.crossings if self._extra else dam.peaks.density
        cuts = np.union1d(edges, profile.crossings.edges)
        cuts = cuts[cuts <= edges[-1]]
        cells = np.minimum(np.searchsorted(edges, cuts[:-1], "right") - 1, len(edges) - 2)
        points = cuts[:-1, None] + np.diff(cuts)[:, None] * (1 + _NODES) / 2
        masses = density.values(points, total) * _WEIGHTS * np.diff(cuts)[:, None]
        terms = np.zeros((len(edges) - 1, TERMS))
        np.add.at(terms, cells, np.einsum("cn,cnk->ck", masses, basis(2 * (points - edges[cells, None]) / width - 1)))
        if not self._extra:
            terms[0] += float(dam.loss) * SIGNS[:TERMS]
        return terms * NORMS / width


def _against(table: Table, end: float, edges: Array) -> Array:
    """The integrals of each cell's Legendre polynomials times table(end - s)."""
    return unscale(*table.moments(end - edges[1:], end - edges[:-1], TERMS)) * SIGNS[:TERMS] * edges[1]
