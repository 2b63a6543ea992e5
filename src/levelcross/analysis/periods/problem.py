"""A period as the solver sees it: cut at a level that is raised until it does not matter."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from levelcross._types import Array
from levelcross.analysis.periods.busy_atoms import NO_ATOMS, KnownAtoms
from levelcross.numerics.laplace_inversion import Inverse
from levelcross.results.accuracy import Tolerance
from levelcross.solvers.oscillations import Oscillation
from levelcross.solvers.two_boundary.backward import BackwardSweep, Discretisation, Values
from levelcross.solvers.two_boundary.backward_mesh import MAX_CELLS, Domain, Fit, fit

#: In first reaches. A moment that still grows steadily beyond the first of these is infinite.
_REGULAR, _FARTHEST = 1e14, 1e40


class Settled(NamedTuple):
    """A mesh up to `reach`, and the relative error that comes from stopping there."""

    fit: Fit
    reach: float
    error: float


class PeriodProblem:
    """A subclass gives `domain` and `time_from`, and sets the attributes.

    Attributes:
        typical_time: About the time that one job takes.
        first_reach: The lowest level at which it is sensible to cut the model.
        ceiling: The level beyond which there is nothing to cut.
        nested: Whether the mesh for one reach suits the next.
        defect: The chance that the period never ends.
        shortest: Its least length.
        power: Of the size, by which the law of a job leaves zero. Kinks inherit it.
        is_concave: Whether its distribution function grows about as fast at first as it ever does.
    """

    typical_time: float
    first_reach: float
    ceiling: float
    tolerance: Tolerance
    nested = True
    defect = 0.0
    shortest = 0.0
    power = 1.0
    is_concave = False

    def domain(self, reach: float) -> Domain:
        """The period in the model cut at this level."""
        raise NotImplementedError

    def time_from(self, level: float) -> float:
        """A time that a period outlasts if it passes this level."""
        return 0.0

    def known_moment(self, order: int) -> float | None:
        """A moment that needs no solving."""
        return None

    def early(self, t: Array, density: bool) -> Inverse:
        """The distribution function or the density where it needs no inversion. Elsewhere the error is infinite."""
        return Inverse(np.zeros(t.shape), np.full(t.shape, math.inf))

    def kinks(self, longest: float) -> Sequence[float]:
        """Times up to `longest` at which the law may be rough, the roughest first."""
        return ()

    @cached_property
    def atoms(self) -> KnownAtoms:
        """The point masses."""
        return NO_ATOMS

    def include(self, level: float) -> None:
        """Makes sure that the model is not cut below this level, unless time is too short to come back from it."""
        while self.first_reach < 2 * level < math.inf:
            self.first_reach *= 4

    @cached_property
    def longest(self) -> float:
        """Its greatest length."""
        return math.inf

    @cached_property
    def oscillations(self) -> Sequence[Oscillation]:
        """What inversion cannot see, once its frequencies stop short of them."""
        return ()

    def reaches(self, time: float = math.inf, first: float = 0.0, growth: int = 4) -> Iterator[tuple[float, bool]]:
        """Rising levels at which to cut the model, each with whether cutting there changes nothing before `time`."""
        reach = first or self.first_reach
        while not first and self.time_from(min(reach, self.ceiling) / 2) >= time:
            reach /= 2
        while reach < _FARTHEST * self.first_reach:
            final = 2 * reach > self.ceiling or self.time_from(reach) >= time
            if final:
                lower = 0.75 * reach
                if lower < self.ceiling and self.time_from(lower) >= time:
                    yield lower, True
                else:
                    yield self.ceiling if 2 * reach > self.ceiling else reach, True
                return
            yield reach, False
            factor = 256 if self.nested and reach > 1e3 * max(first, self.first_reach) else growth
            while factor > 2 and self.time_from(min(reach * factor / 2, self.ceiling)) >= time:
                factor //= 2
            reach *= factor

    def fitted(
        self,
        reach: float,
        solve: Callable[[Discretisation], list[BackwardSweep]],
        rtol: float,
        earlier: Fit | None,
        most: int = MAX_CELLS,
    ) -> Fit:
        """A mesh for one reach, starting from an earlier one if that helps."""
        domain = self.domain(reach)
        edges = earlier.edges if earlier and self.nested and not domain.has_fine_seeds else None
        return fit(domain, solve, rtol, edges, most)

    def settle(
        self, probes: Values, time: float, rtol: float, most: int = MAX_CELLS, coarser: Fit | None = None
    ) -> Settled:
        """A mesh that serves these few q, or the law up to `time`. It may begin from one that served smaller q."""

        def solve(grid: Discretisation) -> list[BackwardSweep]:
            return [BackwardSweep(grid, probes)]

        settled = None
        for reach, final in self.reaches(time):
            latest = self.fitted(reach, solve, rtol, settled.fit if settled else coarser, most)
            if final:
                return Settled(latest, reach, 0.0)
            error = change(settled.fit.means, latest.means) if settled else math.inf
            if settled and error <= rtol:
                return settled._replace(error=error)
            settled = Settled(latest, reach, error)
        assert settled is not None
        return settled

    def moment(self, order: int) -> tuple[float, float]:
        """A raw moment and its relative error. As the reach grows, a power tail leaves a geometric series to sum."""
        if (known := self.known_moment(order)) is not None:
            return known, 0.0

        def solve(grid: Discretisation) -> list[BackwardSweep]:
            sweeps = [BackwardSweep(grid, np.zeros(1))]
            for higher in range(2, order + 1):
                sweeps.append(BackwardSweep(grid, np.zeros(1), sweeps[-1].next_reward(higher)))
            return sweeps

        rtol, latest, values, estimate, error = self.tolerance.rtol / 8, None, [], math.nan, math.inf
        for reach, final in self.reaches():
            latest = self.fitted(reach, solve, rtol / 4, latest)
            values.append(value := float(latest.means[0, 0]))
            noise = abs(float(solve(latest.low_order)[-1].means[0, 0]) / value - 1) + 2e-15 * order * len(latest.edges)
            steps = np.diff(values[-4:])
            if not noise < 0.1:
                return value, math.inf
            if final or not 0 < value < math.inf or (len(steps) and abs(steps[-1]) <= rtol * value):
                return value, 2 * noise + (0.0 if final or not len(steps) else abs(steps[-1]) / value)
            estimate, before, error = value, estimate, math.inf
            if len(steps) > 1 and 0 < (ratio := steps[-1] / steps[-2]) < 1 - 1e-6:
                estimate += steps[-1] * ratio / (1 - ratio)
                error = abs(estimate - before) / estimate + 2 * noise / (1 - ratio)
                if error <= rtol and reach > 1e6 * self.first_reach:
                    break
            elif reach > _REGULAR * self.first_reach and abs(steps[-1] * steps[-3] / steps[-2] ** 2 - 1) < 1e-3:
                return math.inf, 0.0
        return estimate, error


def change(before: Values, after: Values) -> float:
    """How far apart two solutions are: in the time relatively, and in the chance of the end unless that is tiny."""
    with np.errstate(all="ignore"):
        return float((abs(after - before) / np.maximum(abs(after), [0.0, 1e-3])).max())
