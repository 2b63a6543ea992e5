"""The laws of the workload under renewal arrivals."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from levelcross._core.scaled import Scaled
from levelcross._types import Array
from levelcross.analysis.steady.low_peaks import CANCELLING, LowPeaks
from levelcross.analysis.steady.renewal.atom_lineage import join
from levelcross.analysis.steady.renewal.level_masses import LevelMasses
from levelcross.analysis.steady.renewal.lindley import tidied
from levelcross.analysis.steady.renewal.solution import RenewalSolution
from levelcross.errors import AccuracyError
from levelcross.parts.laws.base import Atoms
from levelcross.results.distribution import Distribution
from levelcross.results.stationary import LAW_LABELS

#: A smaller chance is taken from logarithms, before its digits are lost among the subnormal numbers.
_LEAST_PLAIN_CHANCE = 1e-280


class Solutions(Protocol):
    """What a law asks of its balance. See `RenewalBalance`."""

    solution: RenewalSolution
    rtol: float
    lock: Any

    def for_law(self, name: str) -> tuple[RenewalSolution, float]: ...
    def reaching(self, name: str, level: float) -> RenewalSolution: ...
    def moment(self, name: str, order: int, centre: float = 0.0) -> Scaled: ...


class RenewalLaw(Distribution):
    """One law of a balance. Its mesh is refined when a probability is first read, and extended on demand."""

    def __init__(self, balance: Solutions, name: str) -> None:
        self._balance, self._name, self.label = balance, name, LAW_LABELS[name]
        self._farther, self._has_gone_farther = balance.solution, False

    @cached_property
    def _refined(self) -> tuple[RenewalSolution, float]:
        with self._lock:
            return self._balance.for_law(self._name)

    @property
    def _solution(self) -> RenewalSolution:
        return self._refined[0]

    @property
    def error(self) -> float:  # type: ignore[override]
        return self._refined[1]

    def _error_at(self, x: Array, *, upper: bool) -> float:
        solution = self._covering(x) if upper else self._solution
        error = solution.law_error(self._name)
        return error if error <= self._balance.rtol else solution.error_at(self._name, x, upper)

    @property
    def _lock(self) -> Any:
        return self._balance.lock

    def support(self) -> tuple[float, float]:
        return self._support

    @cached_property
    def _support(self) -> tuple[float, float]:
        walk, name = self._solution.walk, self._name
        with self._lock:
            levels = self._solution.levels(name)
            if not levels.density.integral() and self._solution.tail_estimate.trusted == math.inf:
                return min(self.atoms), max(self.atoms)
            return walk.support(name)

    @cached_property
    def atoms(self) -> dict[float, float]:
        with self._lock:
            levels = self._solution.levels(self._name)
            masses = levels.points.shares(self._total(self._solution)[0])
            positions, masses = join([Atoms(levels.points.positions, masses)])
        real = (masses > 0) & (positions <= self._solution.tail_estimate.trusted)
        return dict(zip(map(tidied, positions[real].tolist()), masses[real].tolist(), strict=True))

    def _scale(self) -> float:
        return min(self._support[1], self._solution.tail_estimate.levels[0] + 4 * self._solution.walk.work.scale)

    def _total(self, solution: RenewalSolution) -> tuple[Scaled, Scaled]:
        """The whole mass, and the part of it beyond the domain."""
        levels: LevelMasses = solution.levels(self._name)
        missing = solution.missing(levels) if self._support_is_open else Scaled()
        return levels.total() + missing, missing

    @property
    def _support_is_open(self) -> bool:
        return self._name != "admitted" or self._solution.walk.limit == math.inf

    def _covering(self, x: Array) -> RenewalSolution:
        """A solution that holds up to these levels, or until the tail underflows."""
        if x.max() <= self._solution.tail_estimate.trusted:
            return self._solution
        is_short = x.max() > self._farther.tail_estimate.trusted and not self._farther.is_exhausted
        if is_short or not self._has_gone_farther:
            self._has_gone_farther = True
            self._farther = self._balance.reaching(self._name, float(x.max()))
        return self._farther

    def _side(self, x: Array, upper: bool) -> Array:
        solution = self._covering(x) if upper else self._solution
        total, missing = self._total(solution)
        if not upper and x.max() > solution.tail_estimate.trusted and missing:
            return np.where(
                x > solution.tail_estimate.trusted, 1 - self._sf(x), solution.side(self._name, x, False, total)
            )
        masses = solution.side(self._name, x, upper, total) + upper * float(missing / total)
        if upper and (far := x > solution.tail_estimate.trusted).any():
            masses[far] = np.exp(self._extrapolated(solution, x[far], must_hold=False))
        return masses

    def _sf(self, x: Array) -> Array:
        return self._side(x, upper=True)

    def _cdf(self, x: Array) -> Array:
        chances = self._side(x, upper=False)
        if (low := self._is_low_peak(x, chances)).any():
            chances[low] = self._low_peaks.cdf(x[low])
        return chances

    def _is_low_peak(self, x: Array, chances: Array) -> Array:
        """Where so few jobs are small enough that the polynomials would have only absolute accuracy."""
        solution = self._solution
        if self._name != "after_arrival" or not solution.walk.work.continuous_mass:
            return np.zeros(x.shape, bool)
        found = solution.accepted.side(x, False, solution.accepted.total())
        return np.asarray(chances < CANCELLING * found)

    @cached_property
    def _low_peaks(self) -> LowPeaks:
        solution = self._solution
        admission, total = solution.walk.admission, solution.accepted.total()
        found = solution.accepted if admission.is_by_level else solution.found
        return LowPeaks(found.density, Atoms(found.points.positions, found.points.shares(total)), admission, total)

    def _logsf(self, x: Array) -> Array:
        chances, solution = self._sf(x), self._covering(x)
        logs = np.log(np.maximum(chances, _LEAST_PLAIN_CHANCE))
        if (tiny := chances < _LEAST_PLAIN_CHANCE).any():
            logs[tiny] = solution.levels(self._name).log_above(x[tiny], self._total(solution)[0])
        if (far := tiny & (x > solution.tail_estimate.trusted)).any():
            logs[far] = self._extrapolated(solution, x[far], must_hold=True)
        return logs

    def _extrapolated(self, solution: RenewalSolution, x: Array, must_hold: bool) -> Array:
        """The logarithm of the tail beyond any domain, where it is seen to fall as an exponential or as a power."""
        trusted, (total, missing) = solution.tail_estimate.trusted, self._total(solution)
        levels, best = solution.levels(self._name), (math.inf, x)
        span = solution.period or 1e-9 * trusted
        step = span * max(round(trusted / 4 / span), 1)
        # On a lattice the tail repeats its shape, so each point is reached in whole steps.
        counts = np.ceil((x - trusted) / step)
        starts = np.where(counts < 1e12, x - counts * step, trusted)
        candidates = [
            (starts - step * np.arange(3)[:, None], counts),
            (trusted / 8.0 ** np.arange(3)[:, None] + 0 * x, np.log(x / trusted) / math.log(8)),
        ]
        for known, further in candidates:
            last, middle, first = (np.logaddexp(levels.log_above(row, total), (missing / total).log) for row in known)
            if (last == -math.inf).all():
                return last
            miss = float(abs((last - middle) / (middle - first) - 1).max())
            best = min(best, (miss, last + (last - middle) * further), key=lambda pair: pair[0])
        miss, logs = best
        if not miss <= 10 * self._balance.rtol and (must_hold or logs.max() > -745):
            raise AccuracyError(
                f"the tail of the {self.label} beyond {trusted:g} is out of reach; ask for lower levels", logs, miss
            )
        return logs

    def _pdf(self, x: Array) -> Array:
        solution = self._covering(x)
        values = solution.pdf(self._name, x, self._total(solution)[0])
        if self._name == "after_arrival" and (low := self._is_low_peak(x, self._side(x, upper=False))).any():
            values[low] = self._low_peaks.pdf(x[low])
        if (far := x > solution.tail_estimate.trusted).any():
            values[far] = (self._sf(x[far] * (1 - 1e-5)) - self._sf(x[far] * (1 + 1e-5))) / (2e-5 * x[far])
        return values

    def _moment(self, order: int) -> float:
        return float(self._balance.moment(self._name, order))

    def _variance(self) -> float:
        mean = self._moment(1)
        return float(self._balance.moment(self._name, 2, mean)) if mean < math.inf else math.inf

    def _moment_error(self, order: int) -> float:
        moment = self._balance.moment(self._name, order)
        return moment.error if moment else 0.0
