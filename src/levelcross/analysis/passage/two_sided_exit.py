"""Whether the workload exceeds a level before it falls to a lower one, for every such level at once.

Two solutions share a march. One counts the downcrossings of a level x by the process itself; the other has the source
that is left when that one's is taken from a constant. They are in the ratio of the chances of exceeding x and of not
doing so, and so neither chance is found by subtraction.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from levelcross._core.series import Series
from levelcross._core.volterra import Source
from levelcross._types import Array
from levelcross.analysis.levy.jumps import JumpProcess
from levelcross.parts.laws.base import Law
from levelcross.parts.laws.transforms import Transforms
from levelcross.solvers.equation import Dynamics
from levelcross.solvers.march.cycle import guard
from levelcross.solvers.march.profile import UNDERFLOW, Profile
from levelcross.solvers.refining import ROUNDING, Mesh, log_distance, log_share

Sources = tuple[Source, Source]

#: In typical jobs. An escape that has not settled by here is extrapolated.
_FARTHEST_ESCAPE = 2.0**20
_NEAR_ZERO = 1e-16


def law_sources(law: Law, share: float = 1.0) -> Sources:
    """For a start drawn from the positive values of a law."""
    # A table that starts on a short stretch keeps relative accuracy where the distribution function leaves 0.
    below = Source(table=law.table(_NEAR_ZERO * law.scale, lower=True), factor=share, level=-share * law.mass_at(0.0))
    return Source(table=law.table(), factor=share), below


def starts_as_drawn(dynamics: Dynamics) -> bool:
    """Whether every job that fits below the end has the same chance of being admitted in full to the empty system."""
    return dynamics.kernel.extra is None and not dynamics.kernel.gain


def starts_below(dynamics: Dynamics, x: Array) -> Array:
    """The chance that the empty system is raised, by a vacation or by the next job, to at most x."""
    system, joins = dynamics.system, dynamics.kernel.joins
    if system.vacation or starts_as_drawn(dynamics):
        first, share = system.vacation or system.work, joins(0.0) if joins and not system.vacation else 1.0
        return np.maximum(share * (first.cdf(x) - first.mass_at(0.0)), 0.0)
    whole, above = (system.policy._checked("crossing", level, 0 * level, system.work) for level in (np.zeros(1), x))
    return np.maximum(whole - above, 0.0)


def job_sources(dynamics: Dynamics) -> Sources:
    """For a start at the level left by a job that finds the system empty."""
    kernel, system = dynamics.kernel, dynamics.system
    share = 1.0 if kernel.joins is None else kernel.joins(dynamics.start)
    if starts_as_drawn(dynamics):
        return Source(jump=1.0), law_sources(system.work, share)[1]
    level = np.array([dynamics.start])
    return Source(jump=1.0), Source(jump=-1.0, level=system.policy._checked("crossing", level, level, system.work)[0])


class Race(Profile):
    """The two chances, from a start that the sources describe down to the start of the dynamics."""

    def __init__(self, dynamics: Dynamics, sources: Sources, mesh: Mesh, rtol: float) -> None:
        self.dynamics, self._emptying = dynamics, dynamics.floor.emptying
        everything = sources + (job_sources(dynamics) if self._emptying < 1 else ())
        march = dynamics.march(everything, mesh.tolerance, rough_tolerance=mesh.rough_tolerance)
        plain = dynamics.is_plain_far_out
        super().__init__(march, dynamics.start, dynamics.end, dynamics.length, rtol, regular=plain)
        self.before_step = None if plain else guard(dynamics, march)
        self.polish, self._count = mesh.polish, len(everything)
        #: Beyond this level the chances no longer change.
        self.settled = math.inf

    def parts(self, polish: float) -> list[Series]:
        """The solutions, as `March.solution` gives them."""
        return [self.march.solution(index, polish) for index in range(self._count)]

    def has_faded(self) -> bool:
        """The chance of exceeding a level never rises with it, so one look at the front is enough."""
        return self.front > self.start and self.so_far(np.array([self.front]))[0][0] < -UNDERFLOW

    def so_far(self, x: Array, *, shadow: bool = False, polish: float | None = None) -> tuple[Array, Array]:
        """The logarithms of the chances of exceeding each level up to the front, and of not doing so."""
        parts = self.parts(self.polish if polish is None else polish)
        over, under, *jobs = (part.values(np.maximum(x, self.start), log=True, shadow=shadow) for part in parts)
        if jobs:  # below the floor, a job may yet come before the system is empty
            stays = math.log(self._emptying) if self._emptying else -math.inf
            again, done = log_share(jobs[0], jobs[1] + stays), log_share(jobs[1] + stays, jobs[0])
            done[jobs[0] == -math.inf] = 0.0
            returns = math.log1p(-self._emptying)
            over, under = np.logaddexp(over, under + returns + again), under + np.logaddexp(stays, returns + done)
        return log_share(over, under), log_share(under, over)

    def chances(self, x: Array, side: int = 0, patience: float = 0) -> tuple[Array, float]:
        """The logarithm of one of those chances at any levels, and its error. With `patience`, also below underflow."""
        x = np.minimum(x, self.settled)
        self.reach(x.max() * (1 + 1e-9) + 1e-9 * self.scale, patience)
        known = x <= self.front
        logs = np.full(x.shape, 0.0 if side else -math.inf)
        x = x[known]
        own, shadow = self.so_far(x)[side], self.so_far(x, shadow=True)[side]
        # Next to a level where a chance vanishes, the polynomial has only the digits of its larger neighbours. One more
        # pass through the equation restores them, as far as the level's own rounding allows.
        beside = np.clip(x + (1e-2 if side else -1e-2) * self.scale, 0, self.front)
        nearby = self.so_far(beside, polish=math.inf)[side] - 1
        if (small := own < nearby).any():
            own[small], shadow[small] = (
                self.so_far(x[small], shadow=lane, polish=-1.0)[side] for lane in (False, True)
            )
        logs[known], slack = own, np.where(small, nearby, -math.inf)
        error = log_distance(np.logaddexp(own, slack), np.logaddexp(shadow, slack), -UNDERFLOW - patience)
        return logs, error + self.own_error(float(x.max(initial=0.0)))

    def own_error(self, level: float) -> float:
        """The error that the shadow does not show."""
        return self.march.worst + self.dynamics.floor.error + self.dynamics.system.work.table_error(level)

    def escape(self, first: Law, lowered: float = 0.0) -> tuple[float, float]:
        """The chance of exceeding every level, for a model that is overloaded far out, and its error.

        Args:
            first: The law of the level that the sources start from.
            lowered: If that is one number, the level to measure it from.
        """
        if self.regular:
            return self._plain_escape(first, lowered)
        level = max(2 * first.span, self._last_relief, 4 * self.dynamics.system.work.span + self.start)
        farthest = max(_FARTHEST_ESCAPE * self.scale, 16 * level)
        chances: list[float] = []
        while True:
            logs, error = self.chances(np.array([level / 1.25, level]))
            chances.append(math.exp(logs[1]))
            if not chances[-1] or logs[0] - logs[1] < self.rtol / 1e3:
                self.settled = level
                return chances[-1], error + self.rtol / 100
            if len(chances) > 3 and level > farthest:
                return _limit(chances, error)
            level *= 2

    def _plain_escape(self, first: Law, lowered: float) -> tuple[float, float]:
        """With constant rates, the workload falls by x in the end with chance exp(−Φx)."""
        process = free_process(self.dynamics)
        root = process.root(0.0)[0]
        if not root:
            return 0.0, 0.0
        if first.constant is not None:
            chance = -math.expm1(-root * (first.constant - lowered))
        else:
            chance = min(root * float(Transforms(first).discounted(root).kept[0] / first.sf(0.0)), 1.0)
        # Beyond this, neither chance can change: a busy period that gets so high is all but sure to go on for ever.
        self.settled = self.start + UNDERFLOW / root
        return chance, 64 * ROUNDING + ROUNDING / abs(process.mean)

    @cached_property
    def _last_relief(self) -> float:
        """The last level at which less work comes than is done. Up to there, the workload may yet turn back."""
        dynamics, system = self.dynamics, self.dynamics.system
        levels = self.start + self.scale * 2.0 ** np.arange(0, 16, 1 / 8)
        levels = np.append(levels, [*dynamics.rate.breaks, *system.speed.breaks])
        levels = levels[(levels > self.start) & (levels < dynamics.defined_to)]
        admitted = dynamics.rate(levels) * system.policy._share(levels, system.work)
        relieved = admitted * min(system.work.mean(), 1e100) < 0.999 * system.speed(levels)
        return 1.25 * float(levels[relieved].max(initial=0.0))


def _limit(chances: list[float], error: float) -> tuple[float, float]:
    """The limit of chances at doubling levels, and its error. Their inverses grow like a power, or settle like one."""
    steps = np.diff(1 / np.array(chances[-4:]))
    ratios = steps[1:] / steps[:-1]
    if ratios[1] > 1 - 1e-4:
        return 0.0, 0.0
    before, last = 1 / (1 / np.array(chances[-2:]) + steps[1:] * ratios / (1 - ratios))
    return float(last), error + float(abs(before / last - 1) / (1 - ratios[1]))


def may_escape(dynamics: Dynamics) -> bool:
    """Whether at least as much work comes as is done, at all high levels."""
    if dynamics.end < math.inf or (dynamics.is_plain_far_out and dynamics.first_break() < math.inf):
        return False
    if dynamics.is_plain_far_out:
        return free_process(dynamics).mean <= 0
    return dynamics.far_field.overloaded_to == math.inf


def free_process(dynamics: Dynamics) -> JumpProcess:
    """Work done less work admitted, for levels where nothing depends on the level."""
    ratio = math.prod(factor for factor in dynamics.ratio + dynamics.kernel.weight if isinstance(factor, float))
    return JumpProcess(1.0, ratio, dynamics.system.work, 0.0)


def is_free(dynamics: Dynamics) -> bool:
    """Whether nothing depends on the level, from its start to its end."""
    kernel = dynamics.kernel
    numbers = all(isinstance(factor, float) for factor in dynamics.ratio + kernel.weight)
    return numbers and kernel.extra is None and not kernel.gain and math.isnan(kernel.mirror)
