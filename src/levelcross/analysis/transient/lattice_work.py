"""The workload at a fixed time as a finite sum, when all jobs are let in and their sizes lie on a lattice.

Such a law is too rough in time for inversion. Count work in steps of the lattice, and time by the steps that it drains.
With S(t) the work that has come by then, the workload from the start v exceeds x at the time t with the chance

    P(S(t) > t + x − v) + Σ P(S(j − x) = j) P₀(t + x − j),        over whole j above x,

where `P₀(t) = E[1 − S(t) / t; S(t) ≤ t − v]` is the chance of being empty (Takács, 1962). For ruin this is the formula
of Seal (1974). All terms are positive, so a small chance keeps its digits.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import special

from levelcross._types import Array
from levelcross.analysis.transient.setting import Setting
from levelcross.numerics.lattice import lattice_step

#: Numbers of jobs are left out once together they have less than this chance, far below any that is promised.
_NEGLECTED = 1e-120
#: The relative rounding of a sum, mostly from the logarithms of Poisson chances of hundreds of jobs.
_SUM_ROUNDING = 1e-11
#: The most entries of a table, terms for one level, and products in all convolutions: each a fraction of a second.
_MOST_ENTRIES, _MOST_TERMS, _MOST_PRODUCTS = 4e6, 1.5e6, 2e9
#: A level that is this close to an atom, relatively, is at it.
_AT_AN_ATOM = 1e-13


class LatticeWork:
    """The sums for one setting. `lattice_work` makes it."""

    def __init__(self, setting: Setting, step: float, speed: float, rate: float) -> None:
        self._work = work = setting.system.work
        self._step = step
        self._start = setting.start / step
        self._time = setting.time * speed / step
        #: The chance that a job has any work, and the rate of those that do.
        self._has_work = float(work.sf(0.0))
        self._rate = rate * self._has_work * step / speed
        self._most_jobs = _most_jobs(self._rate * self._time)
        self._highest_sum = -1

        longest = float(work.atoms.positions[-1]) / step
        steps = _MOST_ENTRIES / self._most_jobs
        products = _MOST_PRODUCTS / self._most_jobs
        steps = min(steps, max(math.sqrt(products), products / longest), longest if work.continuous_mass else math.inf)
        self._most_steps = int(steps)
        is_affordable = self._most_jobs * (self._time - self._start) <= _MOST_TERMS
        #: The highest level for which the sums can be afforded.
        self._reach = (self._most_steps - 1 - self._time + self._start) * step if is_affordable else -math.inf

    def serves(self, x: Array) -> NDArray[np.bool_]:
        """Which levels are within reach. Higher ones are too, if the chance has run out before them."""
        is_within = x <= self._reach
        return is_within if is_within.all() or not self._runs_out else np.ones(len(x), bool)

    @cached_property
    def _runs_out(self) -> bool:
        return self._reach > 0 and self._at_levels(np.array([self._reach]))[0, 0] < _NEGLECTED

    def above(self, x: Array) -> tuple[Array, Array]:
        """The survival function at these levels, and its absolute errors."""
        values = self._at_levels(x)[0]
        return values, _SUM_ROUNDING * values + _NEGLECTED

    def density(self, x: Array) -> Array:
        """That of the continuous part."""
        return np.asarray(-self._at_levels(x)[1] / self._step)

    def _at_levels(self, x: Array) -> Array:
        levels = np.minimum(x, self._reach) / self._step
        margin = _AT_AN_ATOM * (self._time + levels + self._start)
        totals = np.floor(self._time + levels - self._start + margin).astype(int)
        self._tabulate(int(totals.max()))
        return np.array([self._at_level(*pair) for pair in zip(levels.tolist(), totals.tolist(), strict=True)]).T

    def _at_level(self, level: float, total: int) -> tuple[float, float]:
        """The survival function and its slope. More work than `total` leaves more than this level in any case."""
        if total < 0:
            return 1.0, 0.0
        chance = float(self._job_counts(np.array([self._time]))[0][:, 0] @ self._exceeding[:, total])

        # Otherwise the level is passed downward for a last time, when j steps of work have come.
        sums = np.arange(math.floor(level) + 1, total + 1)
        counts, count_slopes = self._job_counts(sums - level)
        passing = _by_column(counts, self._equal[:, sums])
        passing_slopes = -_by_column(count_slopes, self._equal[:, sums])
        empty, empty_slopes = self._empty(np.maximum(self._time + level - sums, _AT_AN_ATOM), total - sums)
        return chance + float(passing @ empty), float(passing_slopes @ empty + passing @ empty_slopes)

    def _empty(self, times: Array, most_work: NDArray[np.int64]) -> tuple[Array, Array]:
        """P₀ and its slope."""
        counts, count_slopes = self._job_counts(times)
        busy_shares = self._partial_means[:, most_work] / times
        given_count = self._at_most[:, most_work] - busy_shares
        slopes = _by_column(count_slopes, given_count) + _by_column(counts, busy_shares) / times
        return _by_column(counts, given_count), slopes

    def _job_counts(self, times: Array) -> tuple[Array, Array]:
        """Poisson chances as [number of jobs, time], and their slopes in the time."""
        jobs = np.arange(self._most_jobs + 1.0)[:, None]
        means = self._rate * times
        chances = np.exp(jobs * np.log(means) - means - special.gammaln(jobs + 1))
        return chances, chances * (jobs / times - self._rate)

    def _tabulate(self, highest: int) -> None:
        """The laws of the work of each number of jobs, as [number of jobs, steps]."""
        if highest <= self._highest_sum:
            return
        self._highest_sum = highest = min(max(highest, 2 * self._highest_sum), self._most_steps)
        steps = np.arange(highest + 1)
        positions, masses = self._work.atoms
        fits = (positions > 0) & (positions < (highest + 0.5) * self._step)
        one_job = np.bincount(np.rint(positions[fits] / self._step).astype(int), masses[fits], 1) / self._has_work
        overflowing = np.asarray(self._work.sf((highest - steps + 0.5) * self._step)) / self._has_work

        equal = np.zeros((self._most_jobs + 1, highest + 1))
        equal[0, 0] = 1.0
        for jobs in range(min(self._most_jobs, highest)):
            equal[jobs + 1] = np.convolve(equal[jobs], one_job)[: highest + 1]
        beyond = np.append(0.0, np.cumsum(equal[:-1] @ overflowing))
        self._equal = equal
        self._exceeding = np.cumsum(np.column_stack([beyond, equal[:, :0:-1]]), axis=1)[:, ::-1]
        self._at_most = np.cumsum(equal, axis=1)
        self._partial_means = np.cumsum(equal * steps, axis=1)


def lattice_work(setting: Setting) -> LatticeWork | None:
    """None unless the time is fixed, the rates are constant, all jobs are let in, and their sizes are on a lattice."""
    system, work = setting.system, setting.system.work
    positions, masses = work.atoms
    speed, rate = system.speed.constant, setting.equation.rate.constant
    if not (len(positions) and speed and rate) or setting.stopping_rate or system.vacation is not None:
        return None
    if not system.admission.is_built_in or system.admission.join is not None:
        return None
    if system.admission.limit is not None and system.admission.limit.constant != math.inf:
        return None
    if work.continuous_mass and work.cdf(positions[-1]) > masses.sum() * (1 + _AT_AN_ATOM):
        return None  # a law with too many atoms to list is continuous only beyond them
    step = lattice_step(positions)
    return LatticeWork(setting, step, speed, rate) if step else None


def _most_jobs(mean: float) -> int:
    """A count that a Poisson one with this mean exceeds with less than the neglected chance, by Chernoff's bound."""
    count = math.ceil(mean) + 1
    while count * math.log(count / mean) - count + mean < -math.log(_NEGLECTED):
        count += 1 + count // 32
    return count


def _by_column(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->j", first, second))
