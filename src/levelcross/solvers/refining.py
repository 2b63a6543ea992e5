"""Answers at single levels, each checked against the low-order solution, and refined if need be."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from levelcross._types import Array
from levelcross.errors import AccuracyError
from levelcross.parts.laws.base import Law
from levelcross.results.accuracy import Tolerance

S = TypeVar("S")
T = TypeVar("T")

_MOST_EFFORT = 4
#: The low-order solution's distance is multiplied by this.
SAFETY = 3.0
ROUNDING = 2.0**-51


class MarchSettings(NamedTuple):
    """The settings of a march. `sloan` is that of `March.solution`."""

    tolerance: float
    kink_tolerance: float
    sloan: float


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
        self._build, self.tolerance = build, tolerance
        self._has_many_kinks = any(law and len(law.atoms.masses) + len(law.breaks) // 8 > 2 for law in laws)
        self._effort, self.error, self.lock = 0, 0.0, threading.RLock()
        self.solution = build(self._mesh())

    def answer(self, question: Callable[[S], tuple[T, float]], what: str) -> T:
        """The answer to a question that gives a result and its relative error."""
        with self.lock:
            result, error = question(self.solution)
            while not error <= self.tolerance.rtol and self._effort < _MOST_EFFORT:
                self._effort += 1
                try:
                    finer = self._build(self._mesh())
                    finer_result, finer_error = question(finer)
                except AccuracyError:
                    self._effort = _MOST_EFFORT
                    break
                stalled = not finer_error < 0.5 * error and not self._has_many_kinks
                if finer_error < error:
                    self.solution, result, error = finer, finer_result, finer_error
                if stalled:
                    break
            self.error = max(self.error, error)
        return self.tolerance.judge(result, error, what, "ask for less extreme levels, or check it by simulation")

    def _mesh(self) -> MarchSettings:
        rtol = self.tolerance.rtol
        tolerance = max(min(rtol, 1e-6) / 50 * 0.03**self._effort, 1e-14)
        rough = math.sqrt(rtol) * 0.2 * 0.05**self._effort if self._has_many_kinks else 0.0
        return MarchSettings(tolerance, rough, 1.5 * tolerance)


def log_distance(logs: Array, low_orders: Array, lowest: float = -math.inf) -> float:
    """The relative error of values with these logarithms, leaving out any below `lowest`."""
    counted = (logs > lowest) & (logs < math.inf)
    own = logs[counted]
    return float((SAFETY * abs(own - low_orders[counted]) + ROUNDING * (4 + abs(own))).max(initial=0.0))


def log_share(part: Array, rest: Array) -> Array:
    """log(a / (a + b)), given log a and log b."""
    with np.errstate(invalid="ignore"):
        return np.where(part == -math.inf, -math.inf, -np.logaddexp(0.0, rest - part))
