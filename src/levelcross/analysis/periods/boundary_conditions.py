"""Periods of a queue with Poisson arrivals, set up on a mesh."""

from __future__ import annotations

import math
from functools import cached_property, partial

import numpy as np
from scipy import special

from levelcross._core.quadrature import LOW_ORDER_TERMS, TERMS, Table
from levelcross._types import Array
from levelcross.errors import UnsupportedError
from levelcross.numerics import cell_rule
from levelcross.parts.admission.protocol import Kernel
from levelcross.parts.kernels.random_limit import RandomLimitKernel
from levelcross.parts.kernels.stated import StatedKernel
from levelcross.parts.rates import rate_table
from levelcross.solvers.breakpoints import kink_sizes, spread_breakpoints
from levelcross.solvers.drain_time import DrainTime
from levelcross.solvers.equation import Equation
from levelcross.solvers.two_boundary.backward import Discretisation
from levelcross.solvers.two_boundary.backward_mesh import Domain, joined, shortened
from levelcross.solvers.two_boundary.blocks import CellKernel, Measured, Mirrored, terms_of, weighted_values

#: A share below this, of jobs or of a level, is rounding.
_ROUNDED_SHARE = 1e-12
#: A policy of the user's is tried on this many jobs at each level, to see what it does with them.
_TRIAL_JOBS = 300
#: A softened cut ends at this multiple of where it begins. Its mesh starts as so many equal cells, with an edge there.
SOFT_CUT, _SOFT_CELLS = 2.5, 15
#: Its level has the beta law with both shapes this, whose waves fall as that power of the frequency.
_SOFTNESS = 6


class QueueTables:
    """What all the domains of one queue share: tables, blocks, and the chances that a job has at each level."""

    def __init__(self, equation: Equation) -> None:
        self.equation = equation
        self.system = equation.system
        self.admission = equation.system.admission
        self.kernel = CellKernel(equation, equation.ratio)
        self._drain_time = DrainTime(equation)
        self.ceiling = min(equation.end, equation.defined_to)
        self.vacation = self.system.vacation and self.system.vacation.table()

    def chance(self, method: str, *levels: Array | float) -> Array:
        """The policy's `crossing`, `loss` or `acceptance`."""
        return getattr(self.admission, method)(*np.atleast_1d(*levels, 0.0)[:-1])

    def time(self, level: float) -> float:
        """How long the workload takes to fall from this level to the lowest, with no arrivals."""
        if self.system.speed.constant is not None:
            return level / self.system.speed.constant
        return self.time_below + float(self._drain_time(min(level, self.ceiling)))

    @cached_property
    def time_below(self) -> float:
        """The time from a floor down to zero; 0 if there is no floor, or if the workload never gets there."""
        return self._drain_time.below_start

    @cached_property
    def breaks(self) -> tuple[Array, Array]:
        """Levels at which the policy or a rate changes its rule, and their weights."""
        points, break_weights = self.admission.breakpoints()
        jumps = [*self.equation.rate.breaks, *self.system.speed.breaks, *self._undeclared(points)]
        points, break_weights = np.append(points, jumps), np.append(break_weights, np.full(len(jumps), math.inf))
        inside = (points > self.equation.start) & (points < math.inf)
        return points[inside], break_weights[inside]

    def _undeclared(self, declared: Array) -> list[float]:
        """Levels at which a user's kernel is found to jump, other than for the law of the work."""
        if self.admission.is_built_in:
            return []
        work, found = self.system.work, set()
        known = np.concatenate([declared[declared < math.inf], work.atoms.positions, work.breaks])
        for chance in (lambda x: self.chance("crossing", x, 0 * x), lambda y: self.chance("crossing", y, y)):
            table = Table(chance, work.scale, breaks=np.unique(known), absolute=1e-14)
            table.integral(0.0, min(self.ceiling, 256 * work.scale))
            found |= {float(f"{x:.12g}") for x in table.rough if x > 1e-9 * work.scale}
        return sorted(x for x in found if not (abs(known - x) <= 1e-9 * x).any())[:16]

    def found_jumps(self, top: float) -> list[float]:
        """Levels below `top` at which the table of a rate has found it rough."""
        equation = self.equation
        tables = [
            part for part in equation.ratio + equation.inverse_speed + equation.kernel.weight if isinstance(part, Table)
        ]
        for table in tables:
            table.integral(equation.start, top)
        return sorted({point for table in tables for point in table.rough if equation.start < point < top})

    @cached_property
    def loss(self) -> Measured:
        """The chance of a loss, by level."""
        limit, work = self.admission.limit, self.system.work
        if limit is not None and self.admission.is_by_level:
            return limit.table(lower=True)
        if limit is not None and limit.constant is not None:
            return Mirrored(work.table(limit.constant), limit.constant, 1.0)
        breaks = np.unique(self.breaks[0])[:1000].tolist()
        if self.admission.join is not None:  # one minus a chance is known only to the rounding of one
            return Table(lambda y: self.chance("loss", y), work.scale, end=self.ceiling, breaks=breaks, absolute=3e-16)
        return rate_table(lambda y: self.chance("loss", y), work.scale, breaks, end=self.ceiling)

    @cached_property
    def cuts_jobs(self) -> bool:
        """Whether a job may be admitted in part."""
        if self.admission.is_built_in:
            limit = self.admission.limit
            return self.admission.cuts_jobs and limit is not None and limit.constant != math.inf
        return bool((self._cut_share(self._probes) > _ROUNDED_SHARE).any())

    def cut(self, edges: Array) -> tuple[Array, Array]:
        """The part of `kernel.mesh` that is due to such jobs. Rare losses need it without a subtraction."""
        blocks, first = self._cut_kernel.mesh(edges)
        # A kernel with a limit is written as what complete rejection takes away.
        return (-blocks, -first) if self.admission.is_built_in else (blocks, first)

    @cached_property
    def _cut_kernel(self) -> CellKernel:
        equation, work, limit = self.equation, self.system.work, self.admission.limit
        if limit is None:
            breaks = self.system.policy.breaks
            kernel = Kernel(None, extra=partial(StatedKernel, self._cut_crossing, work, breaks))
        elif limit.constant is None:
            kernel = Kernel(None, extra=partial(RandomLimitKernel, limit, work, equation.kernel.table or work.table()))
        else:
            kernel = Kernel(None, equation.kernel.gain, mirror=limit.constant)
        return CellKernel(equation, equation.ratio, kernel=kernel)

    def require_ordered_cuts(self) -> None:
        """A user's `crossing` and `loss` tell which jobs are cut only if those leave the highest levels."""
        if self.admission.is_built_in or not self.cuts_jobs:
            return
        policy, rng = self.system.policy, np.random.default_rng(0)
        shares = self._cut_share(self._probes)
        for level in self._probes[np.argsort(abs(shares - 0.5))[:6]].tolist():
            jobs = [
                (policy.admit(level, size, rng), size) for size in self.system.work.sample(rng, _TRIAL_JOBS).tolist()
            ]
            cut = min((taken for taken, size in jobs if taken is not None and taken < size), default=math.inf)
            if cut < max((size for taken, size in jobs if taken == size), default=0.0):
                raise UnsupportedError(
                    f"policy {policy!r} cuts some jobs to less than others that it admits whole, so its crossing() and "
                    "loss() do not tell the level after a loss; use sample_path()"
                )

    @cached_property
    def _probes(self) -> Array:
        top = min(self.ceiling, 2 * self.breaks[0].max(initial=0.0) + 64 * self.system.work.scale)
        return top * np.append(np.linspace(0, 1, 257)[:-1], np.geomspace(1e-6, 0.999, 64))

    def _cut_share(self, y: Array) -> Array:
        return self.chance("loss", y) - (1 - self.chance("acceptance", y))

    def _cut_crossing(self, x: Array, y: Array) -> Array:
        return np.clip(self._cut_share(y), 0.0, self.chance("crossing", x, y))


class QueueDomain(Domain):
    """The mesh for a queue whose jobs are cut at `reach`, without that counting as a loss."""

    def __init__(self, levels: QueueTables, reach: float) -> None:
        self.levels, equation = levels, levels.equation
        start, top = equation.start, min(reach, levels.ceiling)
        points, break_weights = levels.breaks
        jumps = np.array(levels.found_jumps(top))
        equation.check_speed(top)
        # Powers of two of one length, so that the meshes of different reaches share their cells.
        steps = equation.length * 4.0 ** np.arange(-1 if equation.floor.level else 0, 200)
        steps = steps[(steps < 1e3 * equation.length) | (np.arange(len(steps)) % 2 == 0)]
        graded = equation.length * 16.0 ** -np.arange(1, 60) if equation.floor.level else np.empty(0)
        steps = steps + (start - equation.floor.level)
        self._forced = joined(np.array([start, top]), np.append(points[np.isinf(break_weights)], jumps))
        self.seeds = joined(self._forced, np.append(steps[steps < 0.8 * top], graded[graded > 2 * start]))

        # The forward solution is rough a few jobs above each break, and the backward one a few jobs below it.
        sizes, weights = kink_sizes(equation.system.work)
        seeds = top - np.concatenate([points[points <= top], jumps, [top]])
        below, strengths = spread_breakpoints(seeds, np.ones(len(seeds)), sizes, weights, top)
        points, break_weights = (
            np.append(equation.breakpoints[0], top - below),
            np.append(equation.breakpoints[1], strengths),
        )
        order = np.argsort(points)
        self.breakpoints = points[order], np.minimum(break_weights[order], 1.0)


class BusyDomain(QueueDomain):
    """From a job that finds the system empty, or from the start of a vacation, until the workload is zero.

    Args:
        levels: The queue.
        reach: The model is true up to this level.
        starting: The chance that a job starts a period.
        softened: Whether jobs are cut at a random level, from `reach` to `SOFT_CUT` times that. A cut at one level
            makes an atom, whose transform is a wave that takes dozens of cells to follow.
    """

    def __init__(self, levels: QueueTables, reach: float, starting: float, *, softened: bool = False) -> None:
        super().__init__(levels, SOFT_CUT * reach if softened else reach)
        self._starting = starting
        self._soft_from = reach if softened else math.inf
        if softened:
            self.seeds = joined(self._forced, SOFT_CUT * reach / _SOFT_CELLS * np.arange(_SOFT_CELLS))
            self.has_fine_seeds = True

    def _soften(self, edges: Array, *terms: Array) -> None:
        """Multiplies functions, as [..., cell, term, column], by the chance that the cut lies above each level."""
        first = int(edges.searchsorted(self._soft_from * (1 - _ROUNDED_SHARE)))
        if first < len(edges) - 1:
            x = edges[first:-1, None] + np.diff(edges[first:])[:, None] * (1 + cell_rule.NODES) / 2
            kept = special.betainc(_SOFTNESS, _SOFTNESS, (edges[-1] - x) / (edges[-1] - edges[first]))
            products = (cell_rule.PROJECT * (cell_rule.WEIGHTS * kept)[:, None]) @ cell_rule.VALUES
            for function in terms:
                function[..., first:, :, :] = products @ function[..., first:, :, :]

    def grids(self, edges: Array) -> tuple[Discretisation, Discretisation]:
        levels, equation = self.levels, self.levels.equation
        jumps, first = levels.kernel.mesh(edges)
        start = terms_of(levels.vacation, edges) if levels.vacation else first / self._starting
        time = weighted_values(equation.inverse_speed, edges)
        # From a floor the workload either falls to zero or is lifted by one more job.
        emptying = equation.floor.emptying
        lift = first * ((1 - emptying) / levels.chance("crossing", edges[0], edges[0])[0] if emptying < 1 else 0.0)
        self._soften(edges, jumps, start[..., None], lift[..., None])
        grid = Discretisation(jumps, time, np.zeros(time.shape), start, lift, levels.time_below, emptying)
        return grid, shortened(grid)


class LossDomain(QueueDomain):
    """From the level that a loss leaves in the steady state, until the next loss."""

    def grids(self, edges: Array) -> tuple[Discretisation, Discretisation]:
        levels, equation = self.levels, self.levels.equation
        jumps, first = levels.kernel.mesh(edges)
        cut_jumps, cut_first = levels.cut(edges) if levels.cuts_jobs else (0 * jumps[:, :, :1, :1], 0 * first)
        ending = weighted_values((*equation.ratio, levels.loss), edges)
        time = weighted_values(equation.inverse_speed, edges)

        # At the bottom a vacation starts, or else the next job is awaited.
        vacations = equation.floor.emptying if levels.vacation else 0.0
        away = vacations * terms_of(levels.vacation, edges) if levels.vacation else 0.0
        awaited, bottom = 1 - vacations, edges[0]
        wait = (
            awaited / equation.rate.at(0.0 if equation.floor.level and equation.floor.emptying > 0.5 else bottom)
            if awaited
            else 0.0
        )
        lost = awaited * float(levels.chance("loss", bottom)[0])
        source = away + awaited * first
        grid = Discretisation(jumps - cut_jumps, time, ending, source, source - awaited * cut_first, wait, lost)

        def after_a_loss(terms: int) -> Array:
            crossings, weight = _cycle(jumps[:, :, :terms, :terms], source[:, :terms])
            # Terms of the losses above x within each cell, then those in higher cells, then the cut jobs that cross x.
            above = np.einsum("sji,sj->si", ending[:, :terms, 1 : terms + 1], crossings)
            in_cells = np.einsum("sj,sj->s", ending[:, :terms, 0], crossings)
            above[:, 0] += np.append(np.cumsum(in_cells[:0:-1])[::-1], 0.0)
            if levels.cuts_jobs:
                above += np.einsum("stij,sj->ti", cut_jumps[:, :, :terms, :terms], crossings)
                above += weight * awaited * cut_first[:, :terms]
            with np.errstate(all="ignore"):
                return np.asarray(above / (weight * lost + in_cells.sum()))

        return grid._replace(start=after_a_loss(TERMS)), shortened(grid)._replace(start=after_a_loss(LOW_ORDER_TERMS))


class OverflowDomain(QueueDomain):
    """From the limit until a job would pass it, with a new job at once whenever the workload is zero."""

    def grids(self, edges: Array) -> tuple[Discretisation, Discretisation]:
        levels, equation = self.levels, self.levels.equation
        jumps, first = levels.kernel.mesh(edges)
        cut_jumps, cut_first = levels.cut(edges)
        jumps -= cut_jumps
        first -= cut_first
        time, ending = (
            weighted_values(equation.inverse_speed, edges),
            weighted_values((*equation.ratio, levels.loss), edges),
        )
        grid = Discretisation(jumps, time, ending, None, first, 0.0, float(levels.chance("loss", edges[0])[0]))
        return grid, shortened(grid)


def _cycle(jumps: Array, source: Array) -> tuple[Array, float]:
    """The crossings of a cycle on this mesh, times a weight that keeps them from overflowing; and that weight."""
    crossings, weight = source.copy(), 1.0
    with np.errstate(all="ignore"):
        own = np.linalg.inv(np.eye(source.shape[1]) - np.einsum("ssij->sij", jumps))
        for cell in range(len(source)):
            crossings[cell] = own[cell] @ crossings[cell]
            crossings[cell + 1 :] += jumps[cell, cell + 1 :] @ crossings[cell]
            if (size := abs(crossings[cell]).max()) > 1e30:
                crossings, weight = crossings / size, weight / size
    return crossings, weight
