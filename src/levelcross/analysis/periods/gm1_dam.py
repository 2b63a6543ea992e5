"""The periods of a G/M/1 dam, from its dual with Poisson arrivals (Perry, Stadje and Zacks, 2013).

The dam's times between losses are the dual's busy periods, its idle periods are the dual's overshoots, and its busy
periods are the dual's times between overflows with the dual's idle time left out.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levelcross._types import Array, Function
from levelcross.analysis.periods.boundary_conditions import OverflowDomain, QueueTables
from levelcross.analysis.periods.busy import Busy, followed, job_chain, strongest
from levelcross.analysis.periods.busy_atoms import NO_ATOMS, KnownAtoms
from levelcross.analysis.periods.period import Exponential, Following, Period
from levelcross.analysis.periods.problem import PeriodProblem
from levelcross.analysis.periods.solved import SolvedPeriod
from levelcross.analysis.steady.gm1.duality import Dam, OpenDam, dam_limit, depth_clock, dual_system, solve_by_duality
from levelcross.errors import ModelError, UnstableError
from levelcross.parts.arrivals import Renewal
from levelcross.parts.laws.base import Atoms, Law
from levelcross.parts.policies import PartialRejection
from levelcross.parts.rates import rate_table
from levelcross.parts.system import System
from levelcross.results import accuracy
from levelcross.solvers.breakpoints import kink_sizes, spread_breakpoints
from levelcross.solvers.drain_time import Clock
from levelcross.solvers.equation import Equation
from levelcross.solvers.oscillations import Oscillation, oscillations_of
from levelcross.solvers.two_boundary.backward import BackwardSweep
from levelcross.solvers.two_boundary.backward_mesh import Domain


def busy_period(system: System, label: str) -> Period:
    """From an arrival at the empty dam until it is empty again."""
    if dam_limit(system) == 0:
        raise ModelError("limit is 0, so no job raises the workload and no busy period starts; raise the limit")
    problem = DamBusy(system)
    return SolvedPeriod(problem, label) if problem.typical_time < math.inf else Exponential(0.0, label)


def idle_period(system: System, label: str) -> Period:
    """The rest of the gap in which the dam empties."""
    if dam_limit(system) == 0:
        return Exponential(0.0, label)
    tolerance = accuracy.tolerance(None, _gaps(system))
    balance = solve_by_duality(system, tolerance.rtol)
    dam = balance.dam if isinstance(balance, OpenDam) else balance
    assert isinstance(dam, Dam)
    if dam.clock.depth == math.inf:
        raise ModelError(f"{system.speed.name} vanishes at 0 so fast that the dam is never idle; keep it positive at 0")
    law = Following(Overshoot(dam), label, max(balance.error, dam.dual.law_error))
    return tolerance.judge(law, law.error, f"the law of the {label}", "use sample_path()")


def time_between_losses(system: System, label: str) -> Period:
    """Each loss leaves the dam full, so these times are independent."""
    limit = dam_limit(system)
    if not limit:
        return Following(_gaps(system), label, 0.0)
    return SolvedPeriod(Busy(Equation(dual_system(system, depth_clock(system, limit))), empty_jobs=True), label)


class DamBusy(PeriodProblem):
    """The dual is seen from the limit, so each reach has a dual of its own."""

    nested = False

    def __init__(self, system: System) -> None:
        self._system, self._gaps, size = system, _gaps(system), system.work.mean()
        self._clock = Clock(system.speed, size)
        self._duals: dict[float, QueueTables] = {}
        self.ceiling, self.first_reach = dam_limit(system) or 0.0, 64 * size
        self.tolerance = accuracy.tolerance(None, self._gaps)
        self.typical_time = depth_clock(system, min(size, self.ceiling)).depth
        self._escapes = False
        if self.typical_time == math.inf:
            return
        try:
            balance = solve_by_duality(system, 1e-6)
        except UnstableError:
            self._escapes, self.defect = True, self._chance_of_escape()
            return
        if system.speed.constant is None:
            self.include(balance.dam.top / 2 if isinstance(balance, OpenDam) else self.ceiling)

    def domain(self, reach: float) -> Domain:
        return OverflowDomain(self._dual(reach), math.inf)

    def time_from(self, level: float) -> float:
        return float(self._clock.time(level))

    def known_moment(self, order: int) -> float | None:
        return math.inf if self._escapes else None

    @cached_property
    def oscillations(self) -> Sequence[Oscillation]:
        return oscillations_of(self._gaps, 1.0)

    def kinks(self, longest: float) -> Sequence[float]:
        levels = [level for level in (self.ceiling, *self._system.speed.breaks) if 0 < level <= self.ceiling]
        falls = np.array([self.time_from(level) for level in levels if level < math.inf])
        sizes, weights = kink_sizes(self._gaps)
        seeds, break_weights = np.append(falls, sizes), np.append(np.ones(len(falls)), weights)
        steps, weights = np.append(sizes, falls), np.append(weights, np.full(len(falls), 0.1))
        return strongest(
            spread_breakpoints(seeds[seeds < longest], break_weights[seeds < longest], steps, weights, longest)
        )

    @cached_property
    def atoms(self) -> KnownAtoms:
        """The dam fills at a time that favoured gaps add up to, and then empties within one gap."""
        jobs = self.ceiling / self._system.work.mean()
        if jobs > 700:
            return NO_ATOMS
        levels = self._dual(self.ceiling)
        depth, emptying = levels.ceiling, float(self._gaps.sf(levels.ceiling))
        if not emptying:
            return NO_ATOMS
        single = KnownAtoms(np.array([depth]), np.array([math.exp(-jobs) * emptying]))
        positions, masses = self._gaps.atoms
        if self._gaps.mass_at(0.0):  # jobs that come together fill the dam as one
            together = self._gaps.mass_at(0.0)
            single = single._replace(masses=np.array([math.exp(-jobs * (1 - together)) * emptying / (1 - together)]))
        short = (positions > 0) & (positions <= depth)
        if not short.any():
            return single
        if (chain := job_chain(levels, [(depth, 1.0)], positions[short])) is None:
            return single._replace(horizon=depth, unknown=float(single.masses[0] * masses[short].max() * (1 + jobs)))
        moving = 1 - self._gaps.mass_at(0.0)
        restarts = list(zip(positions[short].tolist(), (masses[short] / moving).tolist(), strict=True))
        return followed(chain._replace(restarts=restarts), single, emptying / moving)

    def _dual(self, reach: float) -> QueueTables:
        top = min(reach, self.ceiling)
        if top not in self._duals:
            clock = depth_clock(self._system, top)
            dual = dual_system(self._system, clock).replace(policy=PartialRejection(clock.depth))
            self._duals[top] = QueueTables(Equation(dual))
        return self._duals[top]

    def _chance_of_escape(self) -> float:
        """The limit of the chance of filling a dam before it empties, as the dam grows."""
        speed = self._system.speed.constant
        if speed is not None:
            return max(1 - speed * self._gaps.mean() / self._system.work.mean(), 0.0)
        chances, error = [], math.inf
        for reach, _ in self.reaches():
            fit = self.fitted(reach, lambda grid: [BackwardSweep(grid, np.zeros(1))], 1e-12, None)
            chances.append(float(BackwardSweep(fit.grid, np.zeros(1)).reached[0]))
            error = abs(chances[-1] / chances[-2] - 1) if len(chances) > 1 else math.inf
            if error <= self.tolerance.rtol or reach > 1e8 * self.first_reach:
                break
        return self.tolerance.judge(chances[-1], error, "the chance that a busy period never ends", "set a limit")


class Overshoot(Law):
    """How far the gaps that empty the dam go on beyond that."""

    def __init__(self, dam: Dam) -> None:
        self._peaks, self._gaps, self._depth = dam.peaks, dam.gaps, dam.clock.depth
        gaps, self._table = dam.gaps, dam.gaps.table()
        self._total = self._peaks.convolution(self._table, self._depth)
        self._from_full = (self._peaks.atom / self._total).log
        positions, masses = gaps.atoms
        beyond = positions > self._depth
        self.atoms = Atoms(positions[beyond] - self._depth, np.exp(np.log(masses[beyond]) + self._from_full))
        self.continuous_mass = max(1 - float(self.atoms.masses.sum()), 1e-300)
        self.scale, self.span = gaps.scale, gaps.span
        rough = kink_sizes(gaps)[0]
        self.breaks = tuple(np.union1d(rough, rough[rough > self._depth] - self._depth).tolist())

    def support(self) -> tuple[float, float]:
        return 0.0, self._gaps.support()[1]

    def log_part(self, lower: bool) -> Function:
        def above(x: Array) -> Array:
            crossed = self._peaks.density.convolution(self._table, self._depth + x, self._total, log=True)
            return np.logaddexp(crossed, self._gaps.log_continuous(self._depth + x, False) + self._from_full)

        def below(x: Array) -> Array:
            with np.errstate(divide="ignore"):
                return np.log(np.maximum(self.continuous_mass - np.exp(above(x)), 0.0))

        return below if lower else above

    def pdf(self, x: ArrayLike) -> Any:
        ends, density = self._depth + np.asarray(x, dtype=float), self._peaks.density
        values = np.zeros(ends.shape)
        if self._gaps.continuous_mass:
            with np.errstate(divide="ignore"):
                values += np.exp(np.log(self._gaps.pdf(ends)) + self._from_full)
            values += density.convolution(self._densities, ends, self._total)
        for gap, mass in zip(*self._gaps.atoms, strict=True):
            inside = (ends - gap > 0) & (ends - gap < self._depth)
            values[inside] += mass * density.values(ends[inside] - gap, self._total)
        return values

    @cached_property
    def _densities(self) -> Any:
        gaps = self._gaps
        return rate_table(gaps.pdf, gaps.scale, gaps.breaks, end=gaps.support()[1])


def _gaps(system: System) -> Law:
    assert isinstance(system.arrivals, Renewal)
    return system.arrivals.law
