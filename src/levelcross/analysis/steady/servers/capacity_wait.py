"""The laws of the wait and the sojourn in M/G/1/K, on a mesh that is refined where they are read."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.polynomial.legendre import legval

from levelcross._core.quadrature import LOW_ORDER_TERMS, TERMS
from levelcross._lazy import cached_property
from levelcross._types import Array, Function
from levelcross.analysis.steady.servers.work_ahead import (
    ABOVE,
    BELOW,
    DENSITY,
    Services,
    linked_cells,
    solve_work_ahead,
)
from levelcross.errors import AccuracyError, UnsupportedError
from levelcross.numerics.cell_rule import NODES, WEIGHTS
from levelcross.numerics.floats import TINY, UNDERFLOW, UNIT_ROUNDOFF
from levelcross.numerics.legendre import basis
from levelcross.results.accuracy import WORST_RTOL, Tolerance
from levelcross.results.distribution import Distribution
from levelcross.results.expectation import Means
from levelcross.solvers.breakpoints import kink_sizes

#: The blocks of one convolution, which take 60 MB; and those of all the convolutions, which take seconds.
_MOST_BLOCKS, _MOST_BLOCKS_APPLIED = 30_000, 1e7
#: The share of those caps that a new stretch may fill with an edge on each kink; and with octaves, which must be had.
_KINKS_SHARE, _OCTAVES_SHARE = 0.25, 2.0
#: A round of refinement takes the errors that are at least this share of the worst.
_SHARE_OF_WORST = 1e-3
#: An error of up to this many times a cell's last terms is its own.
_EXPLAINED = 3.0
#: So many rounds in a row that do not halve the error end the refinement.
_MOST_STALLS = 3
#: For a moment the mesh is extended or refined at most so often, and not once it reaches so many typical waits.
_MOMENT_ROUNDS, _FARTHEST_JOBS = 16, 1e20
#: Shares of a typical job at which the mesh starts, since the work's law may be singular at zero.
_FIRST_EDGES = np.array([0.0, 1 / 64, 1 / 16, 1 / 4])
#: The mesh reaches this many times as far as was asked, so that a search seldom has to extend it.
_HEADROOM = 4.0
#: Multiples of its end, out to which the longest jobs are followed: closely at first, and then in octaves.
_BEYOND = np.append(2 ** np.arange(1 / 16, 1, 1 / 16), 2.0 ** np.arange(1, 48))
#: Sums of the sizes that jobs favour are kinks. So many of the likeliest sizes are added, to so many of their sums.
_MOST_SIZES, _MOST_SUMS = 64, 256
#: Sums within this relative distance are the same level.
_SAME_LEVEL = 1e-12
#: The rounding that each convolution adds: its blocks are differences, of slopes as large as the square of the terms.
_CONVOLUTION_ROUNDING = TERMS**2 * UNIT_ROUNDOFF
#: The law's `error` is that of its tail down to this share of the jobs that wait, at these shares of the range.
_BULK, _SAMPLED = 1e-3, np.geomspace(0.013, 0.93, 12)


class CapacityWait(Distribution):
    """The work ahead of an admitted job, or with `with_own` that and its own.

    Args:
        services: The queue.
        at_once: The chance that the job finds the system empty.
        mean: The law's mean, which is known without a mesh.
        tolerance: What the mesh is refined toward.
        least_error: The relative error of the first three.
    """

    def __init__(
        self, services: Services, at_once: float, mean: float, tolerance: float, least_error: float, *, with_own: bool
    ) -> None:
        self._services, self._work, self._with_own = services, services.work, with_own
        self._at_once, self._mean, self._aim, self._mean_error = at_once, mean, tolerance, least_error
        self._jobs = len(services.found) + with_own
        self._least_error = least_error + self._jobs * _CONVOLUTION_ROUNDING
        self.label = "sojourn time" if with_own else "waiting time"
        self._refines = True
        self._mesh = np.zeros(1)
        self._terms = self._low_order_tail = np.empty(0)
        #: For each function and cell, a bound on the distance to the low-order solution.
        self._distances = np.empty(0)

    @cached_property
    def error(self) -> float:  # type: ignore[override]
        with self._lock:
            x = self.isf(_BULK * self._positive) * _SAMPLED
            self.sf(x)
            return self._error_at(x, upper=True)

    @property
    def _positive(self) -> float:
        return float(self._services.found.sum())

    def support(self) -> tuple[float, float]:
        least, most = self._work.support()
        return least * self._with_own, most * self._jobs

    @property
    def atoms(self) -> dict[float, float]:
        positions, masses = self._work.atoms if self._with_own else (np.zeros(1), np.ones(1))
        return dict(zip(positions.tolist(), (self._at_once * masses).tolist(), strict=True)) if self._at_once else {}

    def _scale(self) -> float:
        return self._work.scale * (1 + float(self._services.found @ np.arange(len(self._services.found))))

    def _sf(self, x: Array) -> Array:
        return self._refined(ABOVE, x)

    def _cdf(self, x: Array) -> Array:
        return self._refined(BELOW, x)

    def _logsf(self, x: Array) -> Array:
        if (chances := self._sf(x)).min() < TINY:
            raise AccuracyError(f"this tail of the {self.label} underflows, and its logarithm is out of reach")
        return np.log(chances)

    def _pdf(self, x: Array) -> Array:
        densities = self._refined(DENSITY, x)
        tolerance = Tolerance(max(self._aim, self.error))
        return tolerance.judge(densities, float(self._errors(DENSITY, x).max()), f"the density of the {self.label}")

    def _error_at(self, x: Array, *, upper: bool) -> float:
        lo, hi = self.support()
        errors = self._errors(ABOVE if upper else BELOW, x[(x >= lo) & (x < hi)])
        return self._least_error + float(errors.max(initial=0.0))

    def _moment(self, order: int) -> float:
        if order == 1 or self._work.moment(order) == math.inf:
            return self._mean if order == 1 else math.inf
        return self._raw_moment(order)[0]

    def _moment_error(self, order: int) -> float:
        return self._mean_error if order == 1 else self._least_error + self._raw_moment(order)[1]

    def _variance(self) -> float:
        return self._moment(2) - self._mean**2 if self._moment(2) < math.inf else math.inf

    def _means(self, function: Function) -> Means:
        """All cells are refined first, though those in the far tail only to the absolute error of the bulk's end."""
        bulk_end, cells = _BULK * self._positive, 0
        self._reach(_HEADROOM * float(self.isf(bulk_end)))
        while cells < (cells := len(self._mesh)):
            self._refined(ABOVE, (self._mesh[:-1] + self._mesh[1:]) / 2, bulk_end)
        with self._unrefined():
            return super()._means(function)

    def _raw_moment(self, order: int) -> tuple[float, float]:
        """A finite moment, and its error relative to what it has beyond that power of the mean."""
        at_once = self._at_once * self._work.moment(order) if self._with_own else 0.0
        self._reach(self._scale())
        for rounds_left in range(_MOMENT_ROUNDS, -1, -1):
            own, low_order = self._moment_parts(order)
            top = self._mesh[-1]
            # Beyond the mesh, a tail is taken to go on falling as over its last two octaves.
            before, last = (
                abs(own[(self._mesh[1:] > top / 2 * k) & (self._mesh[1:] <= top * k)].sum()) for k in (0.5, 1)
            )
            rest = 0.0 if top >= self.support()[1] else last**2 / (before - last) if last < before else last
            moment = at_once + float(own.sum()) + rest
            stake = max(moment - self._mean**order, TINY)
            distance = abs(float((own - low_order).sum()))
            if not rounds_left or distance + rest < self._aim / 2 * stake:
                break
            if rest > distance and top < _FARTHEST_JOBS * self._scale():
                self._reach(max(top, top**2 / self._scale() / _HEADROOM**2))
            else:
                misses = abs(own - low_order)
                cells = self._to_split(ABOVE, np.flatnonzero(misses >= _SHARE_OF_WORST * misses.max()))
                if not self._solve(np.union1d(self._mesh, self._splits(cells))):
                    break
        return moment, (distance + rest) / stake

    def _moment_parts(self, order: int) -> Array:
        """What each cell adds to a moment, in the solution and in the low-order solution."""
        widths = np.diff(self._mesh)[:, None]
        levels = self._mesh[:-1, None] + widths * (1 + NODES) / 2
        tails = np.array([self._terms[ABOVE], self._low_order_tail]) @ basis(NODES, TERMS + 1).T
        return (tails * order * levels ** (order - 1) * widths) @ WEIGHTS

    def _search(self, upper: bool, targets: Array) -> Array:
        """The mesh is refined only at the levels that are found, and not at all those that are tried."""
        with self._lock:
            while True:
                with self._unrefined():
                    found = super()._search(upper, targets)
                mesh, before = self._mesh, self._error_at(found, upper=upper)
                (self.sf if upper else self.cdf)(found)
                if mesh is self._mesh:
                    return found
                if not self._error_at(found, upper=upper) < before / 2:
                    with self._unrefined():
                        return super()._search(upper, targets)

    # Values on the present mesh.

    def _needs_mesh(self, function: int, x: Array) -> Array:
        """Not at the lowest level, nor where the tail has underflowed: one of the jobs must bring its share of x."""
        is_inside = x > self.support()[0] if function != DENSITY else x >= 0
        return is_inside if function == BELOW else is_inside & (self._work.logsf(x / self._jobs) > -UNDERFLOW)

    def _cells(self, x: Array) -> Array:
        self._reach(float(x.max()))
        return np.searchsorted(self._mesh, x, "right") - 1

    def _values(self, function: int, x: Array) -> Array:
        values = np.where((x <= self.support()[0]) & (function == ABOVE), self._positive, 0.0)
        if (inside := self._needs_mesh(function, x)).any():
            cells = self._cells(x[inside])
            lo, hi = self._mesh[cells], self._mesh[cells + 1]
            values[inside] = legval(2 * (x[inside] - lo) / (hi - lo) - 1, self._terms[function, cells].T, tensor=False)
        if self._with_own:
            return values + self._at_once * (self._work.sf, self._work.cdf, self._work.pdf)[function](x)
        return values + self._at_once * (function == BELOW)

    def _errors(self, function: int, x: Array, floor: float = TINY) -> Array:
        errors = np.zeros(len(x))
        if (inside := self._needs_mesh(function, x)).any():
            cells = self._cells(x[inside])
            errors[inside] = self._distances[function, cells] / np.maximum(self._values(function, x[inside]), floor)
        return errors

    # The mesh.

    @contextmanager
    def _unrefined(self) -> Iterator[None]:
        """Meanwhile, values come from the mesh as it is."""
        with self._lock:
            before, self._refines = self._refines, False
            try:
                yield
            finally:
                self._refines = before

    def _refined(self, function: int, x: Array, floor: float = TINY) -> Array:
        """The values, once they are within the aim, or the mesh is at its cap, or it has stopped helping.

        Errors count against the value, or against `floor` if that is more.
        """
        aim, least, stalls = max(self._aim / 2, self._least_error), math.inf, 0
        while self._refines and (errors := self._errors(function, x, floor)).max() > aim and stalls < _MOST_STALLS:
            worst = float(errors.max())
            stalls = stalls + 1 if least / 2 < worst < WORST_RTOL else 0
            least = min(least, worst)
            cells = self._to_split(
                function, np.unique(self._cells(x[errors > max(aim, _SHARE_OF_WORST * min(worst, 1))]))
            )
            if not self._solve(np.union1d(self._mesh, self._splits(cells))):
                break
        return self._values(function, x)

    def _to_split(self, function: int, short: Array) -> Array:
        """These cells. If their last terms do not explain their error, also the widest and the roughest below them."""
        terms = abs(self._terms[function, : short[-1] + 1])
        last_terms = terms[:, LOW_ORDER_TERMS:].sum(axis=1)
        inherits = short[self._distances[function, short] > _EXPLAINED * last_terms[short]]
        if not len(inherits):
            return short
        lower = slice(inherits[-1] + 1)
        widths, roughness = np.diff(self._mesh)[lower], last_terms[lower] / np.maximum(terms[lower, 0], TINY)
        chosen = (widths > widths.max() / 2) | (roughness > max(_SHARE_OF_WORST * min(roughness.max(), 1), self._aim))
        return np.union1d(np.setdiff1d(short, inherits), np.flatnonzero(chosen))

    def _reach(self, level: float) -> None:
        """Extends the mesh in octaves, well past a level. If there is room, each kink up to there gets an edge."""
        if level < self._mesh[-1]:
            return
        scale, level = self._work.scale, max(level, self._scale())
        octaves = scale * 2.0 ** np.arange(math.ceil(math.log2(_HEADROOM * level / scale)) + 1)
        graded = scale * _FIRST_EDGES * bool(self._work.continuous_mass)
        plain = _distinct(np.concatenate([graded, octaves, [min(self.support()[1], octaves[-1])]]))
        kinked = _distinct(np.append(plain, self._kinks[0][self._kinks[0] < level]))
        for added, share in ((kinked, _KINKS_SHARE), (plain, _OCTAVES_SHARE)):
            if self._solve(np.append(self._mesh, added[added > self._mesh[-1] * (1 + _SAME_LEVEL)]), share):
                return
        raise UnsupportedError(
            f"the law of the {self.label} is too much for solve() with so many jobs present; use its mean or simulate()"
        )

    def _splits(self, cells: Array) -> Array:
        """In each of these cells its likeliest kink, the most central among equals; or its middle, if it has none."""
        kinks, weights = self._kinks
        splits = []
        for lo, hi in zip(self._mesh[cells].tolist(), self._mesh[cells + 1].tolist(), strict=True):
            mine = slice(*np.searchsorted(kinks, [lo * (1 + _SAME_LEVEL), hi * (1 - _SAME_LEVEL)]))
            scores = weights[mine] * (kinks[mine] - lo) * (hi - kinks[mine])
            if len(scores):
                splits.append(kinks[mine][scores.argmax()])
            elif hi - lo > _SAME_LEVEL * hi:
                splits.append((lo + hi) / 2 if lo else hi / 8)
        return np.array(splits)

    @cached_property
    def _kinks(self) -> tuple[Array, Array]:
        """The likeliest sums of the sizes that jobs favour, in order, and how likely they are."""
        sizes, chances = _likeliest(*kink_sizes(self._work), _MOST_SIZES)
        sums, weights = [np.zeros(1)], [np.ones(1)]
        for _ in range(min(self._jobs, _MOST_BLOCKS) if len(sizes) else 0):
            level, weight = np.add.outer(sums[-1], sizes).ravel(), np.outer(weights[-1], chances).ravel()
            level, weight = _likeliest(*_merged(level, weight), _MOST_SUMS)
            sums.append(level)
            weights.append(weight)
        positions, masses = self._work.atoms  # however light, each counts where the tail is thin
        return _merged(np.concatenate([*sums, positions]), np.concatenate([*weights, masses]))

    def _solve(self, edges: Array, share: float = 1.0) -> bool:
        """Moves to this mesh, unless it is nothing new or would cost more than this share of the caps."""
        blocks = max(int(linked_cells(self._work, edges)[1].sum()), len(edges))
        if len(edges) == len(self._mesh) or blocks > share * min(_MOST_BLOCKS, _MOST_BLOCKS_APPLIED / self._jobs):
            return False
        beyond = np.union1d(edges[-1] * _BEYOND, [point for point in self._work.breaks if point > edges[-1]])
        terms, low_order = solve_work_ahead(self._services, edges, beyond, with_own=self._with_own)
        self._mesh, self._terms, self._distances = edges, terms, abs(terms - low_order).sum(axis=2)
        self._low_order_tail = low_order[ABOVE]
        return True


def _merged(levels: Array, weights: Array) -> tuple[Array, Array]:
    """In order, with the weights of levels that differ only by rounding added up."""
    order = np.argsort(levels)
    levels = levels[order]
    firsts = np.flatnonzero(np.diff(levels, prepend=-math.inf) > _SAME_LEVEL * levels)
    return levels[firsts], np.add.reduceat(weights[order], firsts)


def _distinct(levels: Array) -> Array:
    return _merged(levels, levels)[0]


def _likeliest(levels: Array, weights: Array, count: int) -> tuple[Array, Array]:
    chosen = np.argsort(weights)[-count:]
    return levels[chosen], weights[chosen]
