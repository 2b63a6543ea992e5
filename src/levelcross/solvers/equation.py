"""The level-crossing equation of a queue with Poisson arrivals, set up for the solver."""

from __future__ import annotations

import math

import numpy as np

from levelcross._core.quadrature import Table
from levelcross._core.volterra import March, Source
from levelcross._lazy import cached_property
from levelcross._types import Array
from levelcross.errors import UnsupportedError
from levelcross.parts.admission import Admission
from levelcross.parts.arrivals import Poisson
from levelcross.parts.system import System, speeds_at
from levelcross.solvers.breakpoints import kink_sizes, spread_breakpoints
from levelcross.solvers.far_field import FarField, look_far
from levelcross.solvers.origin import NO_FLOOR, ZERO_POWER, find_floor, look_near
from levelcross.solvers.rate_tables import check_speed, first_step, tabulate_rates

Factor = tuple[float | Table, ...]

_NO_BREAKPOINTS = np.empty(0), np.empty(0)
#: In typical jobs: how far the jumps of the rates are sought, to spread as breakpoints. Later ones just get an edge.
_SEARCHED_JOBS = 32
#: With up to this many job sizes, each level from which one just reaches a break of a user's policy gets an edge.
_FEW_SIZES = 24


def _is_fixed(admission: Admission) -> bool:
    """Whether the policy has at most a fixed limit, or a fixed chance of joining."""
    parts = (admission.limit, admission.join)
    return admission.is_built_in and all(part is None or part.constant is not None for part in parts)


class Equation:
    """Tables and breakpoints for `f(x) = source(x) + ∫ [T(x, y) κ(y) + q / r(y)] f(y) dy` between two levels.

    Here T is the policy's kernel, r the speed and κ the arrival rate over the speed. Any number of marches may share
    one `Equation`, one thread at a time.

    Args:
        system: Its vacation only adds breakpoints: a source for it is the caller's to give.
        start: The lowest level. By default zero, or the floor if the speed vanishes at zero.
        end: The highest level. By default the system's ceiling.
        steady: Whether it is for the steady state, which alone can follow a policy that jumps at zero under a floor.

    Attributes:
        ratio: κ, as a factor for `Series.times`.
        inverse_speed: 1 / r, likewise.
        is_plain_far_out: Whether the rates are numbers and the policy has at most a fixed limit.
        idle_rate: The arrival rate at the start, or at zero if the start is a floor.
        floor: What lies below `start`, if that is a floor.
        empty_share: Of the arrivals and vacations below the floor, the share that find the system empty.
        length: The shortest length that matters.
        defined_to: `end`, or less if a rate overflows far out.
    """

    def __init__(
        self, system: System, *, start: float | None = None, end: float | None = None, steady: bool = False
    ) -> None:
        if not isinstance(system.arrivals, Poisson):
            raise UnsupportedError(f"this measure needs Poisson arrivals, not {system.arrivals!r}; use simulate()")
        self.system = system
        self.rate = system.arrivals.rate
        self.admission = system.admission
        self.start = start or 0.0
        self.end = self.defined_to = system.ceiling if end is None else end
        self.length = self.end if 0 < self.end < system.work.scale else system.work.scale
        self.floor = NO_FLOOR
        self._first_step = 0.0
        self.has_constant_rates = self.rate.constant is not None and system.speed.constant is not None
        self.is_plain_far_out = self.has_constant_rates and _is_fixed(self.admission)
        self.idle_rate, self.ratio, self.inverse_speed = self._read_rates()
        if self.end == math.inf and not self.is_plain_far_out:
            self.defined_to = self.far_field.defined_to
        self.kernel = self.admission.kernel(self.defined_to)
        self.empty_share = self.floor.emptying
        if self.floor.level and self.empty_share:
            self._split_floor(steady)

    def _read_rates(self) -> tuple[float, Factor, Factor]:
        """`idle_rate`, `ratio` and `inverse_speed`. It moves the start to a floor, if one is needed."""
        rate, speed = self.rate, self.system.speed
        if rate.constant is not None and speed.constant is not None:
            return rate.constant, (rate.constant / speed.constant,), (1 / speed.constant,)
        if self.end <= self.start:
            return rate.at(self.start), (0.0,), (1.0,)
        idle_rate, first_ratio, is_singular = look_near(rate, speed, self.start, self.length)
        self._first_step = first_step(first_ratio, self.length)
        if is_singular:
            self.floor = find_floor(self.system, rate, self.length)
            self.start = self.floor.level
        end = self.far_field.defined_to if self.end == math.inf else self.end
        return idle_rate, *tabulate_rates(rate, speed, self.length, self.start, end)

    @cached_property
    def far_field(self) -> FarField:
        """The load far out, for a model with no ceiling."""
        return look_far(self.system, self.rate, self.start)

    def march(
        self,
        sources: tuple[Source, ...],
        tolerance: float,
        *,
        q: complex = 0,
        kink_tolerance: float = 0.0,
        narrow_tolerance: float = 0.0,
        chained: bool = False,
        edges: Array | None = None,
    ) -> March:
        """A march that has not yet advanced. A source's `jump` multiplies T(x, start).

        Args:
            sources: The right sides.
            tolerance: See `March`.
            q: The killing rate.
            kink_tolerance: See `March`.
            narrow_tolerance: See `March`.
            chained: See `March`.
            edges: Further levels that must be edges of the mesh.
        """
        table, gain, weight, mirror, joins, extra = self.kernel
        callback = extra and extra(self.start, [source.jump for source in sources])
        if joins is not None and (share := joins(self.start)) != 1:
            sources = tuple(
                Source(jump=share * s.jump, level=s.level, table=s.table, factor=s.factor, shift=s.shift)
                for s in sources
            )
        points, break_weights = self.breakpoints
        if edges is not None:
            order = np.argsort(points := np.append(points, edges))
            points, break_weights = points[order], np.append(break_weights, np.full(len(edges), math.inf))[order]
        return March(
            table,
            sources,
            length=self.length,
            tolerance=tolerance,
            kink_tolerance=kink_tolerance,
            narrow_tolerance=narrow_tolerance,
            weight=self.ratio + weight,
            gain=gain,
            mirror=mirror,
            q=q,
            killing=self.inverse_speed,
            start=self.start,
            extra=callback,
            breakpoints=points,
            break_weights=break_weights,
            step=self.start if self.floor.level else self._first_step,
            chained=chained,
        )

    def check_speed(self, upto: float) -> None:
        """Raises if the speed touches zero between samples, which shows as a spike in its inverse."""
        check_speed(self.system.speed, self.inverse_speed, self.start, upto, self.defined_to)

    def fail_beyond_definition(self) -> None:
        """Calls the rates where they are known to fail, so that their own error comes through."""
        levels = self.defined_to * np.geomspace(1.0, 1e3, 80)
        speeds_at(self.system.speed, levels)
        self.rate(levels)
        self.admission.admitted_share(levels)

    @cached_property
    def breakpoints(self) -> tuple[Array, Array]:
        """Sorted levels at which a solution may be rough, with their weights."""
        system, work = self.system, self.system.work
        smooth = work.family is not None and not work.breaks
        if smooth and system.vacation is None and self.end <= self.first_break():
            return _NO_BREAKPOINTS
        found = None
        if work.continuous_mass and work.family is None and self.kernel.table is not None:
            self.kernel.table.integral(0.0, min(work.span, self.end))
            found = self.kernel.table.rough
        sizes, weights = kink_sizes(work, found)
        seeds, break_weights = self.admission.breakpoints()
        groups = [(seeds, break_weights), (np.array([self.start]), np.ones(1))]
        for factor in self.ratio + self.kernel.weight:
            if isinstance(factor, Table) and len(sizes):
                factor.integral(self.start, min(self.defined_to, self.start + _SEARCHED_JOBS * work.scale))
                jumps = np.array([*factor.rough, *self.rate.breaks, *system.speed.breaks])
                groups.append((jumps, np.ones(len(jumps))))
        if not math.isnan(self.kernel.mirror):
            groups.append((self.kernel.mirror - sizes, weights))
        if self.kernel.table is None and len(sizes) <= _FEW_SIZES:
            fitting = np.subtract.outer(seeds, sizes).ravel()
            groups.append((fitting, np.full(len(fitting), math.inf)))
        if system.vacation is not None:
            groups.append(kink_sizes(system.vacation))
        seeds, break_weights = map(np.concatenate, zip(*groups, strict=True))
        inside = (seeds >= self.start) & (seeds < self.end)
        return spread_breakpoints(seeds[inside], break_weights[inside], sizes, weights, self.end)

    def first_break(self) -> float:
        """The lowest level at which the policy changes its rule."""
        return self.admission.first_break()

    def _split_floor(self, steady: bool) -> None:
        """Sets `empty_share`, and lets the jobs that find the floor join as that mixture does."""
        system, start, emptying, joins = self.system, self.start, self.floor.emptying, self.kernel.joins
        levels = start * np.arange(3.0)
        empty, above, higher = system.admission.crossing(np.full(3, 2 * start), levels).tolist()
        if system.vacation is not None:
            empty = 1.0
        elif abs(empty - above) <= 1e-12 + 1e3 * abs(above - higher):
            return  # the chance of admission changes no more at zero than rounding and its own slope explain
        elif not steady or joins is None:
            raise UnsupportedError(
                f"policy {system.policy!r} jumps at level 0, where the speed vanishes; use simulate() or sample_path()"
            )
        offered = self.rate.at(start) / system.speed.at(start) * start
        if above and 1 - emptying > 1e-8:
            on_the_way = (1 - emptying) / above
        else:
            on_the_way = offered / self.floor.power if self.floor.power > ZERO_POWER else math.inf
        self.empty_share = share = emptying / (emptying + empty * on_the_way) if empty else 1.0
        if joins is not None and system.vacation is None:
            mixed = share * joins(0.0) + (1 - share) * joins(start)
            self.kernel = self.kernel._replace(joins=lambda level: mixed if level == start else joins(level))
