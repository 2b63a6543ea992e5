"""The time between the losses of a queue with Poisson arrivals."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from levelcross._types import Array
from levelcross.analysis.periods.boundary_conditions import LossDomain
from levelcross.analysis.periods.busy import QueueProblem, strongest
from levelcross.numerics.laplace_inversion import Inverse
from levelcross.numerics.legendre import gauss
from levelcross.solvers.breakpoints import kink_sizes, spread_breakpoints
from levelcross.solvers.drain_time import Clock
from levelcross.solvers.equation import Equation
from levelcross.solvers.two_boundary.backward_mesh import Domain


class Losses(QueueProblem):
    """From one loss to the next. A loss comes with a Poisson arrival, so the law has kinks but no atoms."""

    is_concave = True

    def __init__(self, equation: Equation) -> None:
        super().__init__(equation)
        self.levels.require_ordered_cuts()
        self.include(float(self.levels.breaks[0].max(initial=0.0)))
        while self.first_reach < min(self.ceiling, 1e12 * equation.length) and not self._loses_below(self.first_reach):
            self.first_reach *= 4

    def domain(self, reach: float) -> Domain:
        return LossDomain(self.levels, reach)

    def early(self, t: Array, density: bool) -> Inverse:
        """A cut leaves the system full, and the next job is cut too. The error is the chance that one fits first."""
        result, system, admission = super().early(t, density), self.system, self.levels.admission
        limit = None if admission.limit is None else admission.limit.constant
        if limit is None or not admission.cuts_jobs:
            return result
        mine = t < self.levels.time(limit) / 2
        if system.vacation is not None or not mine.any():
            return result
        clock, t = Clock(system.speed, system.work.scale, top=limit), t[mine]

        def rates(times: Array) -> tuple[Array, Array]:
            """Of all arrivals, and of those that are cut."""
            levels = clock.level(times.ravel())
            arriving = self.equation.rate(levels)
            return arriving.reshape(times.shape), (arriving * self.levels.chance("loss", levels)).reshape(times.shape)

        def by_rule(count: int) -> tuple[Array, Array]:
            nodes, weights = gauss(count)
            arriving, cut = rates(np.multiply.outer(t, np.append((1 + nodes) / 2, 1.0)))
            ended, fitted = t * (cut[:, :-1] @ weights), t * ((arriving - cut)[:, :-1] @ weights)
            if density:
                return cut[:, -1] * np.exp(-ended), 2 * fitted * arriving.max(axis=1)
            return -np.expm1(-ended), 2 * fitted * t * arriving.max(axis=1)

        (coarse, _), (fine, uncertainty) = by_rule(12), by_rule(24)
        result.values[mine], result.errors[mine] = fine, uncertainty + abs(fine - coarse) + 1e-13 * fine
        return result

    def kinks(self, longest: float) -> Sequence[float]:
        """The times to fall from one special level to another, and their sums."""
        sizes, weights = kink_sizes(self.system.work)
        breaks, strengths = self.special_times(math.inf)
        points, break_weights = self.levels.breaks[0][:8], np.minimum(self.levels.breaks[1][:8], 1.0)
        nearby = np.append(np.add.outer(points, np.append(-sizes, sizes)), sizes)
        times, break_weights = self.timed(
            nearby, np.append(np.outer(break_weights, np.tile(weights, 2)), 0.1 * weights), math.inf
        )
        times, break_weights = (
            np.concatenate([[0.0], breaks, times]),
            np.concatenate([[0.5], strengths, 0.5 * break_weights]),
        )
        falls, break_weights = np.subtract.outer(times, times), np.outer(break_weights, break_weights)
        falls, break_weights = falls[(falls > 0) & (falls < longest)], break_weights[(falls > 0) & (falls < longest)]
        steps, weights = self.timed(sizes, weights, longest)
        return strongest(
            spread_breakpoints(
                falls, break_weights, np.append(steps, breaks), np.append(weights, 0.1 * strengths) / 4, longest
            )
        )

    def _loses_below(self, level: float) -> bool:
        return bool(self.levels.chance("loss", level * np.linspace(0, 0.5, 65)).max() > 1e-30)
