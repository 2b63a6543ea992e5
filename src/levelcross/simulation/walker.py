"""One path of the level: the compiled walk, kept supplied with draws and curves."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from levelcross._core import simulate as core
from levelcross._core.quadrature import vector_path
from levelcross._types import Array
from levelcross.errors import ModelError
from levelcross.parts import checks
from levelcross.parts.arrivals import MarkovArrivals, Renewal
from levelcross.parts.policies import Policy
from levelcross.simulation import draws
from levelcross.simulation.motion import Motion
from levelcross.simulation.terrain import HIGHEST_LEVEL, Terrain, runaway

Records = NDArray[np.void]
Sizes = NDArray[np.int64]

#: Blocks of draws double from this size, so that a short path wastes few.
_FIRST_BLOCK = 2**11
#: With no draws to hold in memory, a block need only be short enough for Ctrl-C to be prompt.
_UNBUFFERED_BLOCK = 2**20
#: What the compiled walk takes for a job that a user's policy turns away.
_TURNED_AWAY = -1.0


class WalkState(NamedTuple):
    """Where a path has got to. See `sim_walker` in csrc/simulate.h."""

    level: float
    now: tuple[float, float]
    turn: int
    backlogs: Records
    jobs: Records

    @classmethod
    def at(cls, motion: Motion, level: float) -> WalkState:
        """Every server at this level. Toward a capacity, that work counts as one job on each."""
        backlogs = np.zeros(motion.servers, core.BACKLOG)
        backlogs["level"] = level
        jobs = np.zeros(motion.servers if level and motion.capacity else 0, core.JOB)
        jobs["due"] = jobs["backlog"]["level"] = level
        if motion.routing != "least-work":
            jobs["room"] = np.arange(len(jobs))
        return cls(level, (0.0, 0.0), 0, backlogs, jobs)


class SuppliedWalker:
    """A path that goes on from `state`. It must be given draws, by `draw_from` or `replay`, before it walks.

    Args:
        horizon: The time at which it stops.
        prompt_wait: The sums count the admitted jobs that wait no longer than this. Constant speed only.
        cancelled: Stops it from another thread.

    Attributes:
        status: Why the compiled walk last stopped.
    """

    def __init__(
        self,
        motion: Motion,
        terrain: Terrain,
        state: WalkState,
        *,
        horizon: float = math.inf,
        prompt_wait: float = 0.0,
        cancelled: threading.Event | None = None,
    ) -> None:
        self._motion = motion
        self._terrain = terrain
        self._cancelled = cancelled
        self._starts_after_arrival = horizon == math.inf
        self.status = core.Status.PAUSED
        rate = motion.varying_arrival_rate
        self.core = core.Walker(
            motion.entry,
            speed=motion.straight_speed,
            routing=motion.routing,
            capacity=motion.capacity or 0,
            rate_when_empty=0.0 if rate is None else rate.at(0.0),
            join_when_empty=0.0 if motion.join is None else motion.join.at(0.0),
            horizon=horizon,
            prompt_level=prompt_wait * (motion.fall.constant or 1.0) * (1 + core.TIE),
        )
        self.core.set_state(*state)
        self._reach(state.level)

    @property
    def state(self) -> WalkState:
        return WalkState(*self.core.get_state())

    def draw_from(self, jobs: np.random.Generator, choices: np.random.Generator) -> None:
        """From here on gaps and work come from `jobs`, and limits, routes and vacations from `choices`."""
        motion = self._motion
        gaps = _gap_source(motion, jobs, after_arrival=self._starts_after_arrival)
        if motion.markov_work is None:
            works = draws.law_source(motion.work, jobs)
        else:
            works = draws.markov_work_source(motion.markov_work, jobs)
        self._supply(gaps, works, choices)

    def replay(self, gaps: Array, works: Array, choices: np.random.Generator) -> tuple[Records, Records]:
        """Walks through recorded jobs. Returns the event of each, and the sums up to the last arrival."""
        self._supply(draws.recorded_source(gaps), draws.recorded_source(works), choices)
        sums = self._start_batches(np.array([len(gaps)], dtype=np.int64))
        events = np.empty(len(gaps), core.EVENT)
        logged = 0
        while self._can_go_on():
            logged += self._step(events[logged:])
        self.core.settle()
        return events, sums

    def run(self, sizes: Sizes) -> Records:
        """Walks on through batches with these numbers of arrivals, and returns the sums over each."""
        return self.run_together([self], [sizes])[0]

    @staticmethod
    def run_together(walkers: Sequence[SuppliedWalker], sizes: Sequence[Sizes]) -> list[Records]:
        """`run` for up to `core.LANES` walkers of one model. Each gets the same sums as it would alone."""
        batches = [walker._start_batches(own) for walker, own in zip(walkers, sizes, strict=True)]
        in_lanes = len(walkers) > 1 and walkers[0]._motion.is_straight
        while going := [walker for walker in walkers if walker._can_go_on(in_lanes=in_lanes)]:
            if going[0]._motion.is_straight:
                core.walk_straight([walker.core for walker in going], vector_path() != "portable")
            else:
                going[0]._step(None)
            if not all(walker.core.highest < HIGHEST_LEVEL for walker in going):
                raise runaway()
        if any(walker.status == core.Status.NO_ARRIVALS for walker in walkers):
            raise ModelError(
                "arrivals has rate 0 when the system is empty, so they stop for good; give a rate that is positive at 0"
            )
        return batches

    def events(self, arrivals: int) -> Iterator[Records]:
        """Walks on through this many arrivals, and gives the events block by block."""
        self._start_batches(np.array([arrivals], dtype=np.int64))
        log = np.empty(min(arrivals, draws.LARGEST_BLOCK), core.EVENT)
        while self._can_go_on():
            if logged := self._step(log):
                yield log[:logged].copy()

    def _supply(self, gaps: draws.Source, works: draws.Source, choices: np.random.Generator) -> None:
        motion = self._motion
        self._gaps = gaps
        self._works = works
        self._choices = choices
        self._limits = _limit_source(motion, choices)
        self._block = _FIRST_BLOCK
        self.core.drop_draws()
        if motion.policy is not None:
            self.core.admit = _checked_admit(motion.policy, choices)
        if motion.vacation is not None:
            self._vacations = draws.law_source(motion.vacation, choices)
            self._draw_vacations()

    def _start_batches(self, sizes: Sizes) -> Records:
        batches = np.zeros(len(sizes), core.SUMS)
        self.core.set_batches(batches, sizes)
        return batches

    def _can_go_on(self, *, in_lanes: bool = False) -> bool:
        """Whether there is more to walk. If so, it sees that there are draws to walk with."""
        if self.core.is_done or self.status in (core.Status.PAST_HORIZON, core.Status.NO_ARRIVALS):
            return False
        while True:
            if self._cancelled is not None and self._cancelled.is_set():
                raise CancelledError
            if self.core.draws_left:
                return True
            self._draw_arrivals(in_lanes)

    def _step(self, log: Records | None) -> int:
        """Walks until the compiled code needs something, and meets that need. Returns the number of events logged."""
        self.status, logged = self.core.walk(log)
        if self.status == core.Status.NEED_VACATIONS:
            self._draw_vacations()
        elif self.status == core.Status.NEED_SPACE:
            self.core.make_space()
        elif self.status == core.Status.NEED_CURVES:
            self._reach(max(self.core.level, math.nextafter(self._top, math.inf)))
        return logged

    def _reach(self, level: float) -> None:
        curves = self._terrain.reach(level)
        self._top = curves.top
        self.core.set_curves(*curves)

    def _draw_arrivals(self, in_lanes: bool) -> None:
        """With `in_lanes`, exponentials are left to the straight walk, which draws them for all its lanes at once."""
        count = self._block
        self._block = min(2 * self._block, draws.LARGEST_BLOCK)
        gaps, gap_scale = _take(self._gaps, count, in_lanes)
        if isinstance(gaps, np.ndarray):
            count = len(gaps)
        if not count:  # a Markov chain may make a whole block of moves without an arrival
            return
        works, work_scale = _take(self._works, count, in_lanes)
        limits = self._limits(count)
        if isinstance(gaps, core.Stream) and isinstance(works, core.Stream) and len(limits) == 1:
            count = _UNBUFFERED_BLOCK
        routes = self._choices.random(count) if self._motion.routing == "random" else None
        self.core.set_draws(count, gaps, gap_scale, works, work_scale, limits, routes)

    def _draw_vacations(self) -> None:
        self.core.set_vacations(np.multiply(*self._vacations(self._block)))


def _take(source: draws.Source, count: int, in_lanes: bool) -> tuple[Array | core.Stream, float]:
    if in_lanes and isinstance(source, draws.Exponentials):
        return source.bits, source.mean
    return source(count)


def _limit_source(motion: Motion, rng: np.random.Generator) -> Callable[[int], Array]:
    """Each job's limit, or one for all; under balking, the uniform number that decides whether it joins."""
    if motion.entry == core.Entry.BALKING:
        return rng.random
    if motion.limit is None or motion.limit.constant is not None:
        fixed = np.array([motion.highest_limit])
        return lambda count: fixed
    source = draws.law_source(motion.limit, rng)
    return lambda count: np.multiply(*source(count))


def _gap_source(motion: Motion, rng: np.random.Generator, *, after_arrival: bool) -> draws.Source:
    arrivals = motion.arrivals
    if isinstance(arrivals, MarkovArrivals):
        return draws.markov_source(arrivals, rng, after_arrival=after_arrival)
    if isinstance(arrivals, Renewal):
        return draws.law_source(arrivals.law, rng)
    rate = arrivals.rate.constant
    if rate is None:  # gaps are then in units of the hazard
        return draws.exponential_source(1.0, rng)
    return draws.exponential_source(1 / rate if rate else math.inf, rng)


def _checked_admit(policy: Policy, rng: np.random.Generator) -> Callable[[float, float], float]:
    def admit(level: float, work: float) -> float:
        entered = policy.admit(level, work, rng)
        if entered is None:
            return _TURNED_AWAY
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
