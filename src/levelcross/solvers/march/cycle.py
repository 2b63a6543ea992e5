"""The crossings of a regeneration cycle as a profile: how far they must be followed, and whether they have a total."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from levelcross._core.scaled import Scaled
from levelcross._core.volterra import March
from levelcross.errors import ModelError, UnstableError
from levelcross.numerics.floats import UNIT_ROUNDOFF
from levelcross.parts import limits
from levelcross.parts.laws.base import Law
from levelcross.solvers.equation import Equation
from levelcross.solvers.far_field import HIGHEST_LOAD, FarField, look_far
from levelcross.solvers.march.profile import Profile

#: With a ceiling more jobs away than this, it pays to see whether the crossings fade before it.
FAR_CEILING = 300
#: A tail is judged from stretches below the front, which must lie past the overload: it counts as so much longer.
PAST_OVERLOAD = 1.25
#: An oscillating load whose mean is above this may be unstable. Unless work is exponential, the mean does not decide.
_DOUBTFUL_LOAD = 0.9
#: Then a march decides: by a gain or loss of this many e-folds, beyond what one swing can do, over a doubling.
_DECISIVE_EFOLDS = 3.0
#: The relative error of a mean that is known in closed form, and of one that is integrated.
_EXACT_MEAN_ERROR, _INTEGRATED_MEAN_ERROR = 2e-16, 1e-14


def cycle_profile(equation: Equation, march: March, rtol: float) -> Profile:
    """The profile of a march whose source is a job that finds the start, or a vacation. Raises if it has no total."""
    system, is_plain = equation.system, equation.is_plain_far_out
    horizon = equation.start + max(system.work.span, system.vacation.span if system.vacation else 0.0)
    profile = Profile(march, equation.start, equation.end, equation.length, rtol, horizon=horizon, regular=is_plain)
    if not is_plain:
        profile.defined_to = equation.defined_to
        profile.rises_to = 0.0
        profile.before_step = guard(equation, march)
    if equation.end < math.inf:
        if not is_plain:
            _plan_under_ceiling(profile, equation)
        return profile
    if equation.has_constant_rates and equation.admission.is_by_level:
        profile.jumps = _jumps(equation)
    if _never_starts(equation):
        profile.end = equation.start
    elif not is_plain:
        _plan_without_ceiling(profile, equation)
    elif equation.first_break() == math.inf:
        _plan_without_limit(profile, equation)
    return profile


def _never_starts(equation: Equation) -> bool:
    """Whether no job ever starts a busy period."""
    system, joins = equation.system, equation.kernel.joins
    if system.vacation is not None:
        return False
    return system.work.constant == 0 or (joins is not None and joins(equation.start) == 0)


def _plan_under_ceiling(profile: Profile, equation: Equation) -> None:
    """At constant rates a random limit admits less at each higher level. Other rates may rise again anywhere."""
    if equation.has_constant_rates and equation.admission.is_built_in:
        profile.dwindles = True
        return
    rises_to = equation.end
    if equation.end > equation.start + FAR_CEILING * equation.system.work.scale:
        far = look_far(equation.system, equation.rate, equation.start, equation.end)
        if not far.oscillates:
            rises_to = min(equation.end, PAST_OVERLOAD * far.overloaded_to)
            profile.rise = far.rise
    profile.horizon = min(equation.end, max(profile.horizon, rises_to))
    profile.rises_to = _under_limit(equation, rises_to)


def _plan_without_ceiling(profile: Profile, equation: Equation) -> None:
    """Where something depends on the level however far out."""
    far = equation.far_field
    overloaded_to = far.swings_from if far.oscillates else far.overloaded_to
    if overloaded_to == math.inf:
        raise _unstable(
            f"the load tends to {far.load:.6g}{' or more' if far.load >= HIGHEST_LOAD else ''} at high levels"
        )
    profile.horizon = max(profile.horizon, PAST_OVERLOAD * overloaded_to)
    profile.rises_to = _under_limit(equation, math.inf if far.oscillates else PAST_OVERLOAD * overloaded_to)
    profile.rise = far.rise
    profile.regular_from = far.regular_from
    if far.oscillates and far.load > _DOUBTFUL_LOAD and _keeps_growing(profile, far):
        raise _unstable(f"the load oscillates around {far.load:.3g} at high levels")


def _keeps_growing(profile: Profile, far: FarField) -> bool:
    """Whether the crossings under an oscillating load grow from swing to swing, by marching until it shows."""
    level = 4 * profile.horizon
    while profile.reach(level):
        lower, upper = (profile.crossings.integral(share * level, 2 * share * level).log for share in (0.25, 0.5))
        # A stretch twice as long would hold twice as much of crossings that keep their size.
        gain = upper - lower - math.log(2)
        if not abs(gain) < _DECISIVE_EFOLDS + far.rise:
            return gain > 0
        level *= 2
    return False


def _plan_without_limit(profile: Profile, equation: Equation) -> None:
    """Where nothing depends on the level: the load decides, and the moments have a closed form."""
    system, joins = equation.system, equation.kernel.joins
    ratio = math.prod(factor for factor in equation.ratio + equation.kernel.weight if isinstance(factor, float))
    load = ratio * system.work.mean() if ratio else 0.0
    if not load < 1 - 4 * UNIT_ROUNDOFF:
        raise _unstable(f"the load is {load:.6g}")
    if not equation.start:
        weight = 1.0 if system.vacation or joins is None else joins(0.0)
        profile.exact = _moments(system.work, ratio, system.vacation or system.work, weight)


def _jumps(equation: Equation) -> tuple[Law, ...]:
    """The laws of the uncut jumps that the workload makes. During a vacation no job finds exactly zero."""
    system = equation.system
    if system.vacation is None:
        return (system.work,)
    joins = equation.rate.constant and equation.admission.acceptance(np.array([math.ulp(0.0)]))[0]
    return (system.vacation, system.work) if joins else (system.vacation,)


def _under_limit(equation: Equation, level: float) -> float:
    """This level, or less: the crossings cannot grow where next to no job is admitted."""
    limit = equation.admission.limit
    return level if limit is None or level == math.inf else limits.last_admission(limit, level)


def _unstable(cause: str) -> UnstableError:
    return UnstableError(
        f"there is no steady state: {cause}, and must be below 1; "
        "lower the arrivals, raise the speed, or set a limit such as PartialRejection(limit)"
    )


def guard(equation: Equation, march: March) -> Callable[[float], float]:
    """Checks the rates ahead of each step."""

    def before_step(level: float) -> float:
        if march.front >= equation.defined_to:
            equation.fail_beyond_definition()
            raise ModelError(f"a rate is not defined beyond level {equation.defined_to:g}, which the workload reaches")
        equation.check_speed(level)
        return min(level, equation.defined_to)

    return before_step


def _moments(work: Law, ratio: float, first: Law, weight: float) -> Callable[[int], Scaled | None]:
    """The moments of the crossings where nothing depends on the level: the Pollaczek–Khinchine recursion.

    `first` is the law of the jump that starts a cycle, and `weight` the chance that it is made.
    """
    known: list[Scaled | None] = []
    load = ratio * work.mean() if ratio else 0.0
    mean_error = _EXACT_MEAN_ERROR if work.family or not work.continuous_mass else _INTEGRATED_MEAN_ERROR
    spare = Scaled(1 - load, 1 - load * (1 - mean_error))

    def following() -> Scaled | None:
        order = len(known)
        lower = [part for part in known if part is not None]
        if len(lower) < order or first.moment(order + 1) == math.inf or (ratio and work.moment(order + 1) == math.inf):
            return None
        total = Scaled(weight * first.moment(order + 1) / (order + 1))
        if ratio:
            for j in range(1, order + 1):
                total += lower[order - j] * (ratio * math.comb(order, j) * work.moment(j + 1) / (j + 1))
        return total / spare

    def moment(order: int) -> Scaled | None:
        while len(known) <= order:
            known.append(following())
        return known[order]

    return moment
