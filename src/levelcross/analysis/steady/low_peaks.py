"""The lower tail of the workload that admitted jobs leave, as a sum of positive terms."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from levelcross._core.quadrature import Table
from levelcross._core.scaled import Scaled
from levelcross._core.series import Series
from levelcross._types import Array
from levelcross.parts.admission import Admission
from levelcross.parts.laws.base import Atoms
from levelcross.results.accuracy import MANY_ATOMS_RTOL
from levelcross.results.integrated import integrate_each
from levelcross.solvers.march.measure import Measure

#: Where the peaks below a level are less than this share of the jobs that found less, they are summed directly.
CANCELLING = 1 / 8
#: For the integral over a random limit, unless the work has so many atoms that the solution has fewer digits itself.
_RTOL = 1e-11
#: Below this level that integral would reach subnormal limits, at which some of SciPy's laws fail.
_LOWEST_INTEGRATED = 1e-250
#: The step of a central difference, as a share of the distance from the smallest job. Its error is about 1e-10.
_CENTRAL_STEP = 2e-6


class LowPeaks:
    """A peak is low if its job's work fits below the level, or if a lower limit cuts the job.

    Args:
        found: The density of the levels that jobs find: admitted ones if the policy goes by the level, or else all.
        points: The atoms of those levels, as shares of the total.
        admission: That of a built-in policy.
        total: How many jobs are admitted.
        emptying: The share of those atoms that is exactly there. The rest stands for levels just above.
    """

    def __init__(
        self, found: Series, points: Atoms, admission: Admission, total: Scaled, emptying: float = 1.0
    ) -> None:
        self._density, self._points = found, points
        self._admission = admission
        self._work = admission.work
        self._total = total
        self._emptying = emptying
        self._limit = None if admission.is_by_level else admission.limit
        self._smallest = self._work.support()[0]

    @classmethod
    def of(cls, accepted: Measure, admission: Admission, total: Scaled, emptying: float) -> LowPeaks:
        """From the levels that admitted jobs find, with one atom at zero."""
        found = accepted if admission.is_by_level else accepted.parent or accepted
        at_zero = Atoms(np.zeros(1), np.array([float(found.atom / total)]))
        return cls(found.density, at_zero, admission, total, emptying)

    def cdf(self, x: Array) -> Array:
        """The share of the peaks at or below each level."""
        table = self._table(x)
        fitting = self._fitting(table, x)
        if self._limit is None:
            return fitting
        lower = np.array([self._under_lower_limits(table, level) for level in x.tolist()])
        return np.asarray(fitting * self._limit.sf(x) + lower)

    def pdf(self, x: Array) -> Array:
        """Their density. The jobs that find the system empty may make it jump, so they are not differenced."""
        table, step = self._table(x), _CENTRAL_STEP * np.maximum(x - self._smallest, 0.0)
        density = self._density
        rise = density.convolution(table, x + step, self._total) - density.convolution(table, x - step, self._total)
        fitting = np.divide(rise, 2 * step, out=np.zeros(x.shape), where=step > 0)
        fitting += self._from_points(self._work.pdf, x)
        if self._limit is None:
            return fitting
        cut = self._limit.pdf(x) * (self._below(x) - self._fitting(table, x)) if self._admission.cuts_jobs else 0.0
        return np.asarray(fitting * self._limit.sf(x) + cut)

    def _table(self, x: Array) -> Table:
        """The work's distribution function, with relative accuracy at the nearest of these levels."""
        nearest = (x[x > self._smallest] - self._smallest).min(initial=self._work.scale)
        return self._work.table(lower=True).resolving(nearest / 4)

    def _fitting(self, table: Table, x: Array) -> Array:
        """The jobs whose whole work would leave at most x."""
        from_atoms = self._emptying * self._from_points(self._work.cdf, x)
        if self._emptying < 1:
            from_atoms += (1 - self._emptying) * self._from_points(self._work.cdf, np.nextafter(x, -np.inf))
        return np.asarray(from_atoms + self._density.convolution(table, x, self._total))

    def _below(self, x: Array) -> Array:
        """The jobs that find at most x."""
        return np.asarray(self._from_points(lambda room: room >= 0, x) + self._density.below(x, self._total))

    def _from_points(self, function: Callable[[Array], Any], x: Array) -> Array:
        """The sum over the atoms of a function of the distance from each up to x."""
        return np.asarray(function(np.subtract.outer(x, self._points.positions)) @ self._points.masses)

    def _under_lower_limits(self, table: Table, level: float) -> float:
        """The admitted jobs whose own limit is at most this level."""
        limit = self._limit
        assert limit is not None
        if level < limit.support()[0]:
            return 0.0

        def admitted(limits: Array) -> Array:
            if self._admission.cuts_jobs:  # under a limit of zero, only a job with no work is admitted
                return np.where(limits > 0, self._below(limits), self._fitting(table, limits))
            return self._fitting(table, limits)

        positions, masses = limit.atoms
        count = int(np.searchsorted(positions, level, "right"))
        total = float(admitted(positions[:count]) @ masses[:count]) if count else 0.0
        lowest = limit.support()[0]
        if limit.continuous_mass and level > lowest:
            knots = np.array([lowest, level, *limit.breaks, *self._work.breaks, self._smallest])
            edges = np.unique(knots[(knots >= lowest) & (knots <= level)])
            # The limit's density may be too singular at its lowest value for any quadrature. So the jobs that every
            # limit admits are counted from its distribution function, and spread evenly to share in the tolerance.
            just_above = max(np.nextafter(lowest, level), min(level, _LOWEST_INTEGRATED))
            always = float(admitted(np.array([just_above]))[0])
            spread = always * float(limit.cdf(level) - masses[:count].sum()) / (level - lowest)
            if level < _LOWEST_INTEGRATED:
                return total + spread * (level - lowest)

            def integrand(limits: Array) -> Array:
                further = admitted(limits) - always
                return np.asarray(spread + np.where(further > 0, further * limit.pdf(limits), 0.0))

            rtol = MANY_ATOMS_RTOL / 10 if self._work.has_many_atoms else _RTOL
            total += float(integrate_each(integrand, edges, rtol)[0][0])
        return total
