"""The times at which the law of the workload is not smooth.

A jump or a kink of the law *moves*: it travels down at the speed, and passes each level at a known time. Where it
passes a level at which the rules change, a *barrier*, the flow changes everywhere at once. That is a kink which stands
at one time, and it starts weaker moving kinks at each level where jobs tend to land.
"""

from __future__ import annotations

import heapq
import math
from typing import NamedTuple

import numpy as np

from levelcross._types import Array
from levelcross.analysis.transient.setting import Setting
from levelcross.solvers.breakpoints import kink_sizes
from levelcross.solvers.two_boundary.forward_mesh import forced_edges

#: Kinks up to this multiple of the time can be felt.
HORIZON = 1.4
#: The search lists so many kinks, from so many levels of each kind. One fit uses only the dozen strongest nearby.
_MOST_LISTED, _MOST_SOURCES = 300, 24
#: What one more smooth derivative is worth when kinks are ranked, and the rank below which they are lost in rounding.
_SMOOTHING, _WEAKEST = 0.05, 1e-9
#: Times that agree to this many decimals of the time asked about are one.
_DECIMALS = 11

#: Times to drain from some levels, each with a weight.
_Timed = list[tuple[float, float]]


class Kinks(NamedTuple):
    """Times at which a function is rough.

    Attributes:
        times: For one that moves, the time at which it reaches the start.
        moves: 1 if it passes each level earlier by that level's time to drain, else 0.
        orders: The lowest derivative that may jump.
        weights: The size of that jump, roughly.
    """

    times: Array
    moves: Array
    orders: Array
    weights: Array


NO_KINKS = Kinks(*np.empty((4, 0)))


class _Moving(NamedTuple):
    """A moving kink, with the time at which it reaches the start."""

    order: int
    arrival: float
    weight: float


def find_kinks(setting: Setting, top: float) -> Kinks:
    """The strongest kinks of the distribution function below `top`, until about the setting's time."""
    sources = _Sources(setting, top)
    last = HORIZON * setting.time
    latest_arrival = last + float(setting.drain_time(top))
    found: dict[tuple[float, int], tuple[float, int, int, float]] = {}
    waiting: list[tuple[float, _Moving]] = []

    def note(time: float, moves: int, order: int, weight: float) -> bool:
        """Lists a kink, and tells whether it is the first of its time."""
        key = round(time / setting.time, _DECIMALS), moves
        is_new = key not in found
        time, _, lowest, heaviest = found.get(key, (time, moves, order, weight))
        found[key] = time, moves, min(order, lowest), max(weight, heaviest)
        return is_new

    def add(order: int, time: float, delays: _Timed, weight: float) -> None:
        """Moving kinks that start at this time, from the levels that take these delays to drain."""
        for delay, share in delays:
            rank = weight * share * _SMOOTHING**order
            if rank >= _WEAKEST and time + delay <= latest_arrival:
                heapq.heappush(waiting, (-rank, _Moving(order, time + delay, weight * share)))

    add(0, 0.0, sources.first_atoms, 1.0)
    add(1, 0.0, sources.barriers + sources.landings + sources.first_landings, 1.0)
    while waiting and len(found) < _MOST_LISTED:
        order, arrival, weight = heapq.heappop(waiting)[1]
        if not note(arrival, 1, order, weight):
            continue
        add(order, arrival, sources.shifts + sources.restarts, weight)
        for delay, share, smoother in sources.passed:
            time = arrival - delay
            if 10.0**-_DECIMALS * setting.time < time < last:
                note(time, 0, order + smoother, weight * share)
                add(order + max(smoother, 1), time, sources.barriers, weight * share)
                add(order + 1, time, sources.landings, weight * share)
    return Kinks(*np.array(list(found.values()), float).reshape(-1, 4).T)


class _Sources:
    """The levels that make kinks, as times to drain.

    Attributes:
        barriers: Where a rate or the policy jumps.
        landings: Where jobs and vacations tend to land from zero.
        restarts: The atoms of the vacations, which take a kink that reaches zero up again whole.
        shifts: At a constant speed, a job of a favoured size moves a kink whole. Otherwise it smears it.
        first_atoms: The atoms of the law just after time 0.
        first_landings: Where the first job tends to land, if `shifts` does not tell.
        passed: Zero and the barriers, each also with how many derivatives smoother its standing kink is.
    """

    def __init__(self, setting: Setting, top: float) -> None:
        self._setting, self._top = setting, top
        equation, system = setting.equation, setting.system
        sizes, masses = _heaviest(*kink_sizes(system.work))
        edges = forced_edges(equation, top)[:_MOST_SOURCES]
        self.barriers = self._timed(edges, np.ones(len(edges)))
        if not math.isnan(equation.kernel.mirror):
            self.barriers += self._timed(equation.kernel.mirror - sizes, masses)
        self.landings = self._timed(sizes, masses)
        self.restarts: _Timed = []
        if system.vacation is not None:
            self.landings += self._timed(*_heaviest(*kink_sizes(system.vacation)))
            self.restarts = self._timed(*_heaviest(*system.vacation.atoms))
        self.first_atoms = self._timed(np.array([setting.start]), np.ones(1)) or self.restarts

        speed = system.speed.constant
        self.shifts: _Timed = [] if speed is None else list(zip((sizes / speed).tolist(), masses.tolist(), strict=True))
        self.first_landings = self._timed(setting.start + sizes, masses) if speed is None else []
        self.passed = [(0.0, 1.0, self._smoothing_at_zero()), *((*barrier, 1) for barrier in self.barriers)]

    def _smoothing_at_zero(self) -> int:
        """Reaching zero changes the flow gradually, unless it starts a vacation or lets jobs in at another rate."""
        equation, system = self._setting.equation, self._setting.system
        if system.vacation is not None:
            return 0
        lowest = equation.start + np.array([0.0, 1e-12 * equation.length])
        at_zero, nearby = equation.rate(lowest) * system.admission.acceptance(lowest)
        return 2 if math.isclose(at_zero, nearby, rel_tol=1e-7) else 1

    def _timed(self, levels: Array, weights: Array) -> _Timed:
        kept = (levels > self._setting.equation.start) & (levels <= self._top)
        return list(zip(self._setting.drain_time(levels[kept]).tolist(), weights[kept].tolist(), strict=True))


def _heaviest(levels: Array, weights: Array) -> tuple[Array, Array]:
    chosen = np.sort(np.argsort(-weights, kind="stable")[:_MOST_SOURCES])
    return levels[chosen], weights[chosen]
