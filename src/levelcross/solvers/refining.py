"""Refinement: the one loop that every solver uses, and answers at single levels that are refined on demand."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from levelcross._types import Array
from levelcross.errors import AccuracyError
from levelcross.numerics.floats import UNIT_ROUNDOFF
from levelcross.parts.laws.base import Law
from levelcross.results.accuracy import Tolerance

S = TypeVar("S")
T = TypeVar("T")

#: A stated error is this many times the distance to the low-order solution, which can lie close by chance.
SAFETY = 3.0
#: A solution with many kinks converges irregularly, so its stated error has twice that margin.
MANY_KINKS_SAFETY = 2 * SAFETY
#: The error of a short formula. A value that comes from a logarithm has it for each unit of that logarithm.
FEW_ROUNDINGS = 4 * UNIT_ROUNDOFF

#: No march has a looser tolerance: beyond it the last terms of a cell no longer tell its error.
LOOSEST_TOLERANCE = 1e-6
#: Nor a tighter one, at which the last terms are rounding.
TIGHTEST_TOLERANCE = 1e-14
#: Each refinement multiplies a march's tolerance by this, which adds about a quarter to the cells.
TIGHTENING = 0.03

#: Four refinements take the default tolerance to the tightest.
_MOST_TIGHTENINGS = 4
#: Values at single levels add up the errors of many cells, so each cell gets this share of the tolerance.
_CELL_SHARE = 1 / 50
#: A cell with kinks inside enters integrals with its error squared. Its tolerance is this share of the root of rtol,
#: and falls by the second number with each refinement.
_POINT_KINK_SHARE, _POINT_KINK_TIGHTENING = 0.2, 0.05
#: A cell whose defect is above this many times the tolerance gets a Sloan iteration.
_SLOAN_CELL_TOLERANCES = 1.5


class StopRule(NamedTuple):
    """When refinement gives up short of its tolerance.

    Attributes:
        most_stalls: So many steps in a row without progress end it.
        progress: A step makes progress if its error is below this share of the least so far.
        allowance: A finer solution replaces the best unless its error is over this many times as large. Above one,
            it guards against a coarse mesh whose low-order solution lies close by chance.
        most_steps: A cap on the steps.
    """

    most_stalls: float = 1
    progress: float = 0.5
    allowance: float = 1.0
    most_steps: float = math.inf


#: For a smooth solution, whose error falls at every step until it meets rounding.
AT_FIRST_STALL = StopRule()
#: For a solution with many kinks, whose error falls irregularly.
AT_THE_CAPS = StopRule(most_stalls=math.inf)


def refine(
    first: S,
    finer: Callable[[S, float], S | None],
    error: Callable[[S], float],
    rtol: float,
    stop: StopRule = AT_FIRST_STALL,
    is_hopeless: Callable[[S, float, float], bool] | None = None,
) -> tuple[S, float]:
    """Refines for as long as that brings an error down toward `rtol`. Returns the best solution and its error.

    Args:
        first: The solution to start from.
        finer: Given the latest solution and the best one's error, the next solution; None if there is none.
        error: A solution's relative error. It is called once for each.
        rtol: The error to reach.
        stop: When to give up.
        is_hopeless: A further reason to give up, asked after each step. It gets the latest solution, the best one's
            error, and the latest one's error as a share of the best before it.
    """
    best = latest = first
    least = error(first)
    steps = stalls = 0
    while not least <= rtol and steps < stop.most_steps and stalls < stop.most_stalls:
        following = finer(latest, least)
        if following is None:
            break
        latest = following
        latest_error = error(latest)
        share = latest_error / least
        steps += 1
        stalls = 0 if share < stop.progress else stalls + 1
        if latest_error <= stop.allowance * least or math.isnan(least):
            best, least = latest, latest_error
        if is_hopeless is not None and is_hopeless(latest, least, share):
            break
    return best, least


def count_kinks(law: Law | None) -> int:
    """How many kinks a law puts into a solution. Eight breaks of its density count as one atom, being far milder."""
    return 0 if law is None else len(law.atoms.masses) + len(law.breaks) // 8


#: With up to this many, the mesh can put an edge on every sum of them that matters.
FEW_KINKS = 2


class MarchSettings(NamedTuple):
    """The settings of a march. `sloan` is that of `March.solution`."""

    tolerance: float
    kink_tolerance: float
    sloan: float


class _Attempt(NamedTuple, Generic[S, T]):
    solution: S
    result: T
    error: float


class Refining(Generic[S]):
    """A solution that is replaced by a finer one whenever an answer falls short.

    Args:
        build: Makes the solution on a mesh.
        tolerance: For every answer.
        laws: Those of the model. With many atoms, the mesh does not try to put an edge on every kink.

    Attributes:
        error: The largest estimated relative error of the answers so far.
    """

    def __init__(self, build: Callable[[MarchSettings], S], tolerance: Tolerance, *laws: Law | None) -> None:
        self._build = build
        self._has_many_kinks = any(count_kinks(law) > FEW_KINKS for law in laws)
        self._effort = 0
        self.tolerance = tolerance
        self.error = 0.0
        self.lock = threading.RLock()
        self.solution = build(self._settings())

    def answer(self, question: Callable[[S], tuple[T, float]], what: str) -> T:
        """The answer to a question that gives a result and its relative error."""

        def ask(solution: S) -> _Attempt[S, T]:
            return _Attempt(solution, *question(solution))

        def finer(latest: _Attempt[S, T], least: float) -> _Attempt[S, T] | None:
            if self._effort >= _MOST_TIGHTENINGS:
                return None
            self._effort += 1
            try:
                return ask(self._build(self._settings()))
            except AccuracyError:
                self._effort = _MOST_TIGHTENINGS
                return None

        stop = AT_THE_CAPS if self._has_many_kinks else AT_FIRST_STALL
        with self.lock:
            best, error = refine(ask(self.solution), finer, lambda answer: answer.error, self.tolerance.rtol, stop)
            self.solution = best.solution
            self.error = max(self.error, error)
        return self.tolerance.judge(best.result, error, what, "ask for less extreme levels, or check it by simulation")

    def _settings(self) -> MarchSettings:
        rtol = self.tolerance.rtol
        tolerance = min(rtol, LOOSEST_TOLERANCE) * _CELL_SHARE * TIGHTENING**self._effort
        tolerance = max(tolerance, TIGHTEST_TOLERANCE)
        kink_tolerance = 0.0
        if self._has_many_kinks:
            kink_tolerance = math.sqrt(rtol) * _POINT_KINK_SHARE * _POINT_KINK_TIGHTENING**self._effort
        return MarchSettings(tolerance, kink_tolerance, _SLOAN_CELL_TOLERANCES * tolerance)


def log_distance(logs: Array, low_orders: Array, lowest: float = -math.inf) -> float:
    """The relative error of values with these logarithms, leaving out any below `lowest`."""
    counted = (logs > lowest) & (logs < math.inf)
    own = logs[counted]
    return float((SAFETY * abs(own - low_orders[counted]) + FEW_ROUNDINGS * (4 + abs(own))).max(initial=0.0))


def log_share(part: Array, rest: Array) -> Array:
    """log(a / (a + b)), given log a and log b."""
    with np.errstate(invalid="ignore"):
        return np.where(part == -math.inf, -math.inf, -np.logaddexp(0.0, rest - part))
