"""One path of the level: the compiled walk, kept supplied with draws and curves."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError

import numpy as np
from numpy.typing import NDArray

from levelcross._core import simulate as core
from levelcross._types import Array
from levelcross.errors import ModelError
from levelcross.parts import checks
from levelcross.parts.arrivals import MarkovArrivals, Renewal
from levelcross.parts.policies import Policy
from levelcross.simulation import draws
from levelcross.simulation.bins import Bins
from levelcross.simulation.motion import HIGHEST_LEVEL, Motion, Terrain, runaway

Records = NDArray[np.void]

_FIRST_BLOCK = 2**11


class SuppliedWalker:
    """A path that starts at `level` and takes its randomness from `rng` alone.

    `jobs`, if given, are the sources of gaps and of work that take the place of the model's.

    Attributes:
        status: Why the compiled walk last stopped.
    """

    def __init__(
        self,
        dynamics: Motion,
        terrain: Terrain,
        rng: np.random.Generator,
        level: float = 0.0,
        *,
        jobs: tuple[draws.Source, draws.Source] | None = None,
        horizon: float = math.inf,
        cancelled: threading.Event | None = None,
    ) -> None:
        self._terrain, self._cancelled = terrain, cancelled
        self._block = _FIRST_BLOCK
        self._gaps, self._works = jobs or (
            _gap_source(dynamics, rng, after_arrival=horizon == math.inf),
            draws.law_source(dynamics.work, rng),
        )
        self._limits = _limit_source(dynamics, rng)
        self._vacations = None if dynamics.vacation is None else draws.law_source(dynamics.vacation, rng)
        rate = dynamics.varying_arrival_rate
        self.status = core.Status.PAUSED
        self.core = core.Walker(
            dynamics.rule,
            level,
            Bins(dynamics.typical_level).origin,
            speed=dynamics.straight_speed,
            admit=None if dynamics.policy is None else _checked_admit(dynamics.policy, rng),
            rate_when_empty=0.0 if rate is None else rate.at(0.0),
            join_when_empty=0.0 if dynamics.join is None else dynamics.join.at(0.0),
            horizon=horizon,
        )
        self._curves = terrain.reach(level)
        self.core.set_curves(*self._curves)
        self._draw_vacations()

    def run(self, sizes: NDArray[np.int64]) -> Records:
        """Walks on through batches with these numbers of arrivals, and returns the sums over each."""
        batches = np.zeros(len(sizes), core.SUMS)
        for _ in self._steps(batches, sizes, None):
            if not self.core.highest < HIGHEST_LEVEL:
                raise runaway()
        return batches

    def events(self, arrivals: int) -> Iterator[Records]:
        """Walks on through this many arrivals, giving the events block by block. A block is valid until the next."""
        log = np.empty(min(arrivals, draws.LARGEST_BLOCK), core.EVENT)
        for logged in self._steps(np.zeros(1, core.SUMS), np.array([arrivals], dtype=np.int64), log):
            if logged:
                yield log[:logged]

    def _steps(self, batches: Records, sizes: NDArray[np.int64], log: Records | None) -> Iterator[int]:
        counts = batches["arrivals"]
        while counts[-1] < sizes[-1]:
            if self._cancelled is not None and self._cancelled.is_set():
                raise CancelledError
            if not self.core.draws_left:
                self._draw_arrivals()
                continue
            self.status, logged = self.core.walk(batches, sizes, log)
            yield logged
            if self.status == core.Status.NEED_VACATIONS:
                self._draw_vacations()
            elif self.status == core.Status.NEED_CURVES:
                self._curves = self._terrain.reach(max(self.core.level, math.nextafter(self._curves.top, math.inf)))
                self.core.set_curves(*self._curves)
            elif self.status != core.Status.PAUSED:
                return

    def _draw_arrivals(self) -> None:
        gaps, gap_scale = self._gaps(self._block)
        self._block = min(2 * self._block, draws.LARGEST_BLOCK)
        if gaps.size:
            self.core.set_draws(gaps, gap_scale, *self._works(gaps.size), self._limits(gaps.size))

    def _draw_vacations(self) -> None:
        if self._vacations is not None:
            self.core.set_vacations(np.multiply(*self._vacations(self._block)))


def _limit_source(dynamics: Motion, rng: np.random.Generator) -> Callable[[int], Array]:
    """Each job's limit, or one for all; under balking, the uniform number that decides whether it joins."""
    if dynamics.rule == core.Rule.BALKING:
        return rng.random
    if dynamics.limit is None or dynamics.limit.constant is not None:
        fixed = np.array([dynamics.highest_limit])
        return lambda count: fixed
    source = draws.law_source(dynamics.limit, rng)
    return lambda count: np.multiply(*source(count))


def _gap_source(dynamics: Motion, rng: np.random.Generator, *, after_arrival: bool) -> draws.Source:
    arrivals = dynamics.arrivals
    if isinstance(arrivals, MarkovArrivals):
        return draws.markov_source(arrivals, rng, after_arrival=after_arrival)
    if isinstance(arrivals, Renewal):
        return draws.law_source(arrivals.law, rng)
    rate = arrivals.rate.constant
    return draws.exponential_source(1.0 if rate is None else 1 / rate if rate else math.inf, rng)


def _checked_admit(policy: Policy, rng: np.random.Generator) -> Callable[[float, float], float]:
    def admit(level: float, work: float) -> float:
        entered = policy.admit(level, work, rng)
        if entered is None:
            return -1.0
        if type(entered) is not float and not checks.is_number(entered):
            raise _bad_admission(policy, level, work, entered)
        slack = core.TIE * (level + work)  # such as (level + work) - level leaves
        if not -slack <= entered <= work + slack:
            raise _bad_admission(policy, level, work, entered)
        return work if entered >= work - slack else max(entered, 0.0)

    return admit


def _bad_admission(policy: Policy, level: float, work: float, entered: object) -> ModelError:
    return ModelError(
        f"{type(policy).__name__}.admit(level={level:.6g}, work={work:.6g}) returned {entered!r}; return the work "
        "let in, from 0 to all of it, or None to turn the job away"
    )
