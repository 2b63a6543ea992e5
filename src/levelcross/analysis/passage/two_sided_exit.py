"""Whether the workload exceeds a level before it falls to a lower one, for every such level at once.

Two solutions share a march. One counts the downcrossings of a level x by the process itself; the other has the source
that is left when that one's is taken from a constant. They are in the ratio of the chances of exceeding x and of not
doing so, and so neither chance is found by subtraction.
"""

from __future__ import annotations

import math

import numpy as np

from levelcross._core.series import Series
from levelcross._core.volterra import Source
from levelcross._types import Array
from levelcross.analysis.levy.jumps import JumpProcess
from levelcross.errors import UnstableError
from levelcross.numerics.floats import UNDERFLOW
from levelcross.parts.laws.base import Law
from levelcross.parts.laws.transforms import Transforms
from levelcross.solvers.equation import Equation
from levelcross.solvers.march.cycle import cycle_profile, guard
from levelcross.solvers.march.profile import PAST, Profile
from levelcross.solvers.refining import FEW_ROUNDINGS, LOOSEST_TOLERANCE, MarchSettings, log_distance, log_share

Sources = tuple[Source, Source]

#: In typical jobs. An escape that has not settled by here is extrapolated.
_FARTHEST_ESCAPE = 2.0**20
#: In typical jobs: a chance that is over e times as large this far away is about to vanish.
_BESIDE = 1e-2
#: An escape has settled once its chance no longer changes over a stretch with this ratio of its ends.
_STRETCH = 1.25
#: Steps that shrink by less than this share add up to no limit.
_LEAST_SHRINKING = 1e-4
#: In typical jobs, the first stretch of the table of a distribution function.
_NEAR_ZERO = 1e-16
#: That function is read so many typical jobs ahead. If it leaves 0 like a small power, no first cell would otherwise be
#: narrow enough to fit it. The levels at which the solution is used are 1e13 times as high.
_HEAD_START = 1e-28


def law_sources(law: Law, share: float = 1.0) -> Sources:
    """For a start drawn from the positive values of a law."""
    # A table that starts on a short stretch keeps relative accuracy where the distribution function leaves 0.
    lower = law.table(_NEAR_ZERO * law.scale, lower=True)
    below = Source(table=lower, factor=share, level=-share * law.mass_at(0.0), shift=-_HEAD_START * law.scale)
    return Source(table=law.table(), factor=share), below


def starts_as_drawn(equation: Equation) -> bool:
    """Whether every job that fits below the end has the same chance of being admitted in full to the empty system."""
    return equation.kernel.extra is None and not equation.kernel.gain


def starts_below(equation: Equation, x: Array) -> Array:
    """The chance that the empty system is raised, by a vacation or by the next job, to at most x."""
    system, joins = equation.system, equation.kernel.joins
    if system.vacation or starts_as_drawn(equation):
        first = system.vacation or system.work
        share = joins(0.0) if joins and not system.vacation else 1.0
        return np.maximum(share * (first.cdf(x) - first.mass_at(0.0)), 0.0)
    whole, above = (system.admission.crossing(level, 0 * level) for level in (np.zeros(1), x))
    return np.maximum(whole - above, 0.0)


def job_sources(equation: Equation) -> Sources:
    """For a start at the level left by a job that finds the system empty."""
    kernel, system = equation.kernel, equation.system
    share = 1.0 if kernel.joins is None else kernel.joins(equation.start)
    if starts_as_drawn(equation):
        return Source(jump=1.0), law_sources(system.work, share)[1]
    level = np.array([equation.start])
    return Source(jump=1.0), Source(jump=-1.0, level=system.admission.crossing(level, level)[0])


class TwoSidedExit(Profile):
    """The two chances, from a start that the sources describe down to the start of the equation."""

    def __init__(self, equation: Equation, sources: Sources, mesh: MarchSettings, rtol: float) -> None:
        self.equation = equation
        self._emptying = equation.floor.emptying
        everything = sources + (job_sources(equation) if self._emptying < 1 else ())
        march = equation.march(everything, mesh.tolerance, kink_tolerance=mesh.kink_tolerance)
        plain = equation.is_plain_far_out
        super().__init__(march, equation.start, equation.end, equation.length, rtol, regular=plain)
        self.before_step = None if plain else guard(equation, march)
        self.sloan = mesh.sloan
        self._count = len(everything)
        #: Beyond this level the chances no longer change.
        self.settled = math.inf

    def parts(self, sloan: float) -> list[Series]:
        """The solutions, as `March.solution` gives them."""
        return [self.march.solution(index, sloan) for index in range(self._count)]

    def has_faded(self) -> bool:
        """The chance of exceeding a level never rises with it, so one look at the front is enough."""
        return self.front > self.start and self.so_far(np.array([self.front]))[0][0] < -UNDERFLOW

    def so_far(self, x: Array, *, low_order: bool = False, sloan: float | None = None) -> tuple[Array, Array]:
        """The logarithms of the chances of exceeding each level up to the front, and of not doing so."""
        parts = self.parts(self.sloan if sloan is None else sloan)
        over, under, *jobs = (part.values(np.maximum(x, self.start), log=True, low_order=low_order) for part in parts)
        if jobs:  # below the floor, a job may yet come before the system is empty
            stays = math.log(self._emptying) if self._emptying else -math.inf
            again = log_share(jobs[0], jobs[1] + stays)
            done = log_share(jobs[1] + stays, jobs[0])
            done[jobs[0] == -math.inf] = 0.0
            returns = math.log1p(-self._emptying)
            over = np.logaddexp(over, under + returns + again)
            under = under + np.logaddexp(stays, returns + done)
        return log_share(over, under), log_share(under, over)

    def chances(self, x: Array, *, stays: bool = False, cell_budget: float = 0) -> tuple[Array, float]:
        """The logarithm of one of those chances, and its error. With a `cell_budget`, also below underflow."""
        side = int(stays)
        x = np.minimum(x, self.settled)
        self.reach(x.max() * (1 + PAST) + PAST * self.scale, cell_budget)
        known = x <= self.front
        logs = np.full(x.shape, 0.0 if stays else -math.inf)
        x = x[known]
        own, low_order = self.so_far(x)[side], self.so_far(x, low_order=True)[side]
        # Next to a level where a chance vanishes, the polynomial has only the digits of its larger neighbours. One more
        # pass through the equation restores them, as far as the level's own rounding allows.
        beside = np.clip(x + (_BESIDE if stays else -_BESIDE) * self.scale, 0, self.front)
        nearby = self.so_far(beside, sloan=math.inf)[side] - 1
        if (small := own < nearby).any():
            own[small], low_order[small] = (
                self.so_far(x[small], low_order=lane, sloan=-1.0)[side] for lane in (False, True)
            )
        logs[known] = own
        slack = np.where(small, nearby, -math.inf)
        error = log_distance(np.logaddexp(own, slack), np.logaddexp(low_order, slack), -UNDERFLOW - cell_budget)
        return logs, error + self.own_error(float(x.max(initial=0.0)))

    def own_error(self, level: float) -> float:
        """The error that the low-order solution does not show."""
        return self.march.worst + self.equation.floor.error + self.equation.system.work.table_error(level)

    def escape(self, first: Law, lowered: float = 0.0) -> tuple[float, float]:
        """The chance of exceeding every level, for a model that is overloaded far out, and its error.

        Args:
            first: The law of the level that the sources start from.
            lowered: If that is one number, the level to measure it from.
        """
        if self.regular:
            return self._plain_escape(first, lowered)
        # Up to the last level at which less work comes than is done, the workload may yet turn back.
        relieved_to = self.equation.far_field.relieved_to
        last_relief = _STRETCH * relieved_to if relieved_to < math.inf else 0.0
        level = max(2 * first.span, last_relief, 4 * self.equation.system.work.span + self.start)
        farthest = max(_FARTHEST_ESCAPE * self.scale, 16 * level)
        chances: list[float] = []
        while True:
            logs, error = self.chances(np.array([level / _STRETCH, level]))
            chances.append(math.exp(logs[1]))
            if not chances[-1] or logs[0] - logs[1] < self.rtol / 1e3:
                self.settled = level
                return chances[-1], error + self.rtol / 100
            if len(chances) > 3 and level > farthest:
                return _limit(chances, error)
            level *= 2

    def _plain_escape(self, first: Law, lowered: float) -> tuple[float, float]:
        """With constant rates, the workload falls by x in the end with chance exp(−Φx)."""
        process = free_process(self.equation)
        root = process.root(0.0)[0]
        if not root:
            return 0.0, 0.0
        if first.constant is not None:
            chance = -math.expm1(-root * (first.constant - lowered))
        else:
            chance = min(root * float(Transforms(first).discounted(root).kept[0] / first.sf(0.0)), 1.0)
        # Beyond this, neither chance can change: a busy period that gets so high is all but sure to go on for ever.
        self.settled = self.start + UNDERFLOW / root
        return chance, 64 * FEW_ROUNDINGS + FEW_ROUNDINGS / abs(process.mean)


def _limit(chances: list[float], error: float) -> tuple[float, float]:
    """The limit of chances at doubling levels, and its error. Their inverses grow like a power, or settle like one."""
    steps = np.diff(1 / np.array(chances[-4:]))
    ratios = steps[1:] / steps[:-1]
    if ratios[1] > 1 - _LEAST_SHRINKING:
        return 0.0, 0.0
    before, last = 1 / (1 / np.array(chances[-2:]) + steps[1:] * ratios / (1 - ratios))
    return float(last), error + float(abs(before / last - 1) / (1 - ratios[1]))


def may_escape(equation: Equation) -> bool:
    """Whether at least as much work comes as is done, at high levels."""
    if equation.end < math.inf or (equation.is_plain_far_out and equation.first_break() < math.inf):
        return False
    if equation.is_plain_far_out:
        return free_process(equation).mean <= 0
    if not equation.far_field.oscillates:
        return equation.far_field.overloaded_to == math.inf
    try:  # swings of the load may add up either way, and only a march can tell
        cycle_profile(equation, equation.march((Source(jump=1.0),), LOOSEST_TOLERANCE), LOOSEST_TOLERANCE)
    except UnstableError:
        return True
    return False


def free_process(equation: Equation) -> JumpProcess:
    """Work done less work admitted, for levels where nothing depends on the level."""
    ratio = math.prod(factor for factor in equation.ratio + equation.kernel.weight if isinstance(factor, float))
    return JumpProcess(1.0, ratio, equation.system.work, 0.0)


def is_free(equation: Equation) -> bool:
    """Whether nothing depends on the level, from its start to its end."""
    kernel = equation.kernel
    numbers = all(isinstance(factor, float) for factor in equation.ratio + kernel.weight)
    return numbers and kernel.extra is None and not kernel.gain and math.isnan(kernel.mirror)
