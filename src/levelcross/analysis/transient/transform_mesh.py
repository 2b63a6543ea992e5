"""The mesh of levels for a transform in time: as far up as anything is found, and refined on a few of the nodes."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from levelcross._core.quadrature import LOW_ORDER_TERMS
from levelcross._types import Array
from levelcross.analysis.transient.kinks import HORIZON
from levelcross.analysis.transient.setting import Setting
from levelcross.analysis.transient.time_transform import Transform, new_sweep
from levelcross.errors import AccuracyError
from levelcross.numerics.laplace_inversion import Complex
from levelcross.solvers.cutting import graded, power_below, split
from levelcross.solvers.two_boundary.forward import ForwardSweep
from levelcross.solvers.two_boundary.forward_mesh import forced_edges, next_edge, with_layers

#: A mesh for the whole law ends where the tail has fallen by this factor, which leaves high moments their digits.
_END_OF_LAW = 1e-24
#: Within one job's span of the start, a tail may still level off, unless it has fallen by this much.
_END_NEAR_START = _END_OF_LAW**8
#: In typical lengths: the longest span that counts for that.
_LONGEST_SPAN = 1e3
#: A mesh for the upper tail serves it down to this share of what it is at the highest level asked about, since a
#: search or a plot soon asks a little further. It ends lower again by the second factor: nine digits, and what the
#: inversion loses.
_FURTHER, _END_OF_TAIL = 1e-5, 1e-14
#: A workload that spreads to this many times its start or a job is taken to explode, unless the chance is negligible.
_FARTHEST, _NEGLIGIBLE = 1e60, 1e-9
#: The e-folds by which the tail may fall in a cell of a first mesh before cells are halved, or are doubled.
_STEEP, _GENTLE = 7.0, 2.5
#: In typical lengths. No step is narrower, for where the tail drops to zero, no width would do.
_NARROWEST = 1 / 64
#: The mesh follows the kinks that come down from this many of the highest forced edges.
_MOST_WAKES = 3
#: A fainter kink than this is followed for only so many steps. Refinement finds any more edges that it needs.
_FAINT_KINK, _FAINT_WAKE = 1e-5, 2
#: The most radians that the highest frequency may turn through in a cell that a moving kink passes.
_TURN = 13.0
#: These shares of the way through the nodes stand for them all, and the inversion's window weighs them about so.
_PROBES = np.array([0.0, 0.08, 0.2, 0.35, 0.5, 0.65])
_WINDOW = np.exp(-14 * _PROBES**2)
_PASSES = 8
#: Halving a smooth cell divides its error by 2**12. An error within this multiple of the aim needs no second look.
_MENDED_BY_ONE_CUT = 256
#: A pass is worth its cost only if it may cut this many cells. The first two passes always get the larger number.
_FEWEST_CUTS, _EARLY_CUTS = 6, 8
#: In a mesh for the whole law, the far tail at the real node gets this power of relative accuracy, down to this size.
_TAIL_POWER, _TAIL_DEPTH = 0.75, 1e-18


class TailAim(NamedTuple):
    """The upper tail is wanted with relative accuracy up to `level`, unless q times its transform is below `least`."""

    level: float
    least: float


class TransformMesh:
    """Meshes for the nodes on one vertical line.

    Args:
        setting: The problem.
        rate: The real part of the nodes.
        aim: If given, the mesh serves the upper tail and not the whole law.

    Attributes:
        beyond: The chance of passing the last edge at an exponential time with that rate, if the mesh is cut short.
        reach: The highest level at which the upper tail is served.
    """

    def __init__(self, setting: Setting, rate: float, aim: TailAim | None = None) -> None:
        self._setting = setting
        self._equation = setting.equation
        self._aim = aim
        self.serves_tail = aim is not None
        self._time = setting.time if setting.time < math.inf else 1 / rate
        self.beyond = 0.0
        self.reach = math.inf
        #: Errors are relative to the chances at that exponential time, but not to smaller ones than this.
        self._least_chance = math.exp(-HORIZON * self._time * rate) if setting.time < math.inf else _TAIL_DEPTH
        self._first = self._explore(rate)

    def edges(self, nodes: Complex, tolerance: float, most: int) -> Array:
        """Edges that serve these nodes to this error of the low-order solution, and not many more than `most`."""
        edges = np.union1d(self._first, self._wakes(nodes[-1].imag))
        probes = nodes[(_PROBES * len(nodes)).astype(int)] if len(nodes) > 1 else nodes
        for attempt in range(_PASSES):
            # A cut adds one and a half cells on average.
            cuts = max((most - len(edges)) * 2 // 3, _EARLY_CUTS if attempt < 2 else 0)
            if cuts < _FEWEST_CUTS:
                break
            errors, terms = self._errors(Transform(self._setting, probes, edges, low_order=False))
            threshold = max(tolerance, np.sort(errors)[-1 - cuts]) if cuts < len(errors) else tolerance
            finer = split(edges, errors > threshold, terms, self._setting.kernel.breakpoints)
            is_last = len(finer) == len(edges) or errors.max() < _MENDED_BY_ONE_CUT * tolerance
            edges = finer
            if is_last:
                break
        return edges

    def _explore(self, rate: float) -> Array:
        """A first mesh, from a sweep at the real node."""
        equation, start = self._equation, self._setting.start
        forced = np.union1d(forced_edges(equation, equation.end), [max(start, equation.start)])
        planned = self._planned(forced)
        sweep = new_sweep(self._setting, np.array([rate + 0j]), low_order=False)
        while (lo := sweep.edges[-1]) < start:
            sweep.follow(np.array([next_edge(sweep, power_below(max(equation.length, lo)), planned)]))
        sweep.inject()
        self._follow_tail(sweep, planned, forced)
        return np.array(sweep.edges)

    def _planned(self, forced: Array) -> Array:
        """The forced edges, with a grading above a floor and in the layer that drains from each of them in the time."""
        equation = self._equation
        planned = forced.tolist()
        if equation.start:
            planned += graded(0.0, 4 * equation.start, equation.length)

        def thickness(level: float) -> float:
            return min(equation.length, self._time * equation.system.speed.at(level))

        return np.union1d(planned, with_layers(forced, equation.start, thickness))

    def _follow_tail(self, sweep: ForwardSweep, planned: Array, forced: Array) -> None:
        """Adds cells above the starting level, as wide as the fall in the time spent in each allows."""
        equation = self._equation
        start = max(self._setting.start, equation.start)
        step = power_below(equation.length)
        previous = largest = 0.0
        while (lo := sweep.edges[-1]) < equation.end:
            hi = next_edge(sweep, step, planned)
            sweep.follow(np.array([hi]))
            tail = self._tail_above(sweep, lo == start)
            largest = max(largest, tail)
            # The first cell's chance is one less something, and in a very short time that rounds to nothing.
            if lo > start and self._ends(lo, hi, abs(tail), largest):
                self.beyond = abs(tail)
                return
            if hi in forced:
                step = min(step, power_below(equation.length))
            elif not tail > previous * math.exp(-_STEEP):
                step = max(step / 2, power_below(_NARROWEST * equation.length))
            elif tail > previous * math.exp(-_GENTLE) and step <= hi - start:
                step *= 2
            previous = abs(tail)
        self.reach = math.inf

    def _tail_above(self, sweep: ForwardSweep, is_first: bool) -> float:
        """The chance of the last cell. The jobs that would go higher stay there, so it is about the whole tail."""
        if len(sweep.edges) == 2 and self._setting.system.vacation is not None:
            return 1.0
        return float(is_first) - float(sweep.transfer[0, 0, 0].real)

    def _ends(self, lo: float, hi: float, tail: float, largest: float) -> bool:
        """Whether the mesh may end with this cell. On the way, it notes how far an aim at the tail is served."""
        setting, equation, aim = self._setting, self._equation, self._aim
        if hi > _FARTHEST * (setting.start + equation.length):
            if tail < _NEGLIGIBLE * largest:
                return True
            raise AccuracyError("the workload may pass every level by this time, or nearly so; use sample_path()")
        if aim is None:
            span = max(law.span for law in (setting.system.work, setting.system.vacation) if law is not None)
            is_near = hi <= setting.start + min(span, _LONGEST_SPAN * equation.length)
            return tail <= largest * (_END_NEAR_START if is_near else _END_OF_LAW)
        if tail <= _END_OF_TAIL * aim.least:
            self._least_chance = aim.least
            self.reach = math.inf
            return True
        if lo < aim.level:
            return False
        if self.reach == math.inf:  # the first cell beyond that level
            self._least_chance = max(_FURTHER * tail, aim.least)
            self.reach = lo
        if tail >= self._least_chance:
            self.reach = lo
        return tail <= _END_OF_TAIL * self._least_chance

    def _wakes(self, frequency: float) -> Array:
        """Edges along the way that the kinks from the starting level and from the highest breaks take."""
        equation, start, edges = self._equation, self._setting.start, self._first
        if not frequency:
            return np.empty(0)
        wakes: list[float] = []
        for level in [start, *forced_edges(equation, edges[-1])[-_MOST_WAKES:].tolist()]:
            if level == edges[-1] and level > max(start, equation.first_break()):
                continue  # a ceiling that jobs only just reach makes no kink
            length = _FAINT_WAKE if self._is_seldom_reached(level) else math.inf
            for _ in range(int(min(HORIZON * self._time * frequency / _TURN + 1, length))):
                if level <= equation.start:
                    break
                step = _TURN / frequency * equation.system.speed.at(level)
                if not 1e-12 * level <= step < level:
                    break
                unit = power_below(1.3 * step)
                wakes += (unit * np.arange(math.ceil((level - step) / unit), math.ceil(level / unit))).tolist()
                level -= step
        # An edge right beside another only costs time.
        found = np.unique(wakes)
        found = found[(found > edges[0]) & (found < edges[-1])]
        return np.asarray(found[abs(found[:, None] - edges).min(axis=1, initial=math.inf) > 1e-13 * found])

    def _is_seldom_reached(self, level: float) -> bool:
        """Whether a kink from this level is faint. It is as strong as the chance that the first jump gets there."""
        system, distance = self._setting.system, level - self._setting.start
        if self.serves_tail or distance <= 0 or len(system.work.atoms.positions):
            return False
        return all(law.sf(distance) < _FAINT_KINK for law in (system.work, system.vacation) if law is not None)

    def _errors(self, transform: Transform) -> tuple[Array, Array]:
        """For each cell, what the low order would misplace against the tail that counts; and the terms to blame."""
        setting = self._setting
        terms, rate = transform.masses[:, 0], transform.nodes[0].real
        dropped = abs(terms[:, LOW_ORDER_TERMS : LOW_ORDER_TERMS + 2]).sum(axis=1) / (2 * LOW_ORDER_TERMS)
        errors = rate * dropped * _WINDOW[: len(transform.nodes)]
        below = rate * abs(transform.below[1:, 0, 0])
        above = rate * abs(transform.above[:-1, 0, 0])
        if self._aim is not None:
            least = self._least_chance if self.beyond else self._aim.least
            errors /= np.maximum(above, least)[:, None]
        else:
            errors /= np.maximum(np.minimum(below, above), self._least_chance)[:, None]
            errors[:, 0] *= np.maximum(self._least_chance / np.maximum(above, _TAIL_DEPTH), 1.0) ** _TAIL_POWER
        if setting.start > self._equation.start:  # what is reached only after the horizon does not count
            errors[transform.edges[1:] <= setting.drain_time.drained(setting.start, HORIZON * setting.time)] = 0.0
        worst = terms[np.arange(len(terms)), :, errors.argmax(axis=1)]
        return errors.max(axis=1), (worst * worst[:, -1:].conj()).real
