"""The crossings of a regeneration cycle as a profile: how far they must be followed, and whether they have a total."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from levelcross._core.scaled import Scaled
from levelcross._core.volterra import March
from levelcross.errors import ModelError, UnstableError
from levelcross.parts import limits
from levelcross.parts.laws.base import Law
from levelcross.parts.system import System
from levelcross.solvers.equation import Equation
from levelcross.solvers.far_field import look_far
from levelcross.solvers.march.profile import Profile

#: With a ceiling more jobs away than this, it pays to see whether the crossings fade before it.
FAR_CEILING = 300


def cycle_profile(equation: Equation, march: March, rtol: float) -> Profile:
    """The profile of a march whose source is a job that finds the start, or a vacation. Raises if it has no total."""
    system, plain = equation.system, equation.is_plain_far_out
    horizon = equation.start + max(system.work.span, system.vacation.span if system.vacation else 0.0)
    profile = Profile(march, equation.start, equation.end, equation.length, rtol, horizon=horizon, regular=plain)
    if not plain:
        profile.defined_to, profile.rises_to = equation.defined_to, 0.0
        profile.before_step = guard(equation, march)
    if equation.end < math.inf:
        # At constant rates a random limit admits less at each higher level. Other rates may rise again anywhere.
        profile.dwindles = not plain and equation.has_constant_rates and system.policy.rule() is not None
        if not plain and not profile.dwindles:
            rises_to = equation.end
            if equation.end > equation.start + FAR_CEILING * system.work.scale:
                rises_to = 1.25 * look_far(system, equation.rate, equation.start, equation.end).overloaded_to
            profile.horizon = min(equation.end, max(horizon, rises_to))
            profile.rises_to = _under_limit(system, min(equation.end, rises_to))
        return profile

    joins = equation.kernel.joins
    if equation.has_constant_rates and equation.admission.is_by_level:
        profile.jumps = _jumps(equation)
    if system.vacation is None and (system.work.constant == 0 or (joins is not None and joins(equation.start) == 0)):
        profile.end = equation.start  # no job ever starts a busy period
    elif plain and equation.first_break() == math.inf:
        ratio = math.prod(factor for factor in equation.ratio + equation.kernel.weight if isinstance(factor, float))
        load = ratio * system.work.mean() if ratio else 0.0
        if not load < 1 - 4e-16:
            raise _unstable(f"the load is {load:.6g}")
        if not equation.start:
            first = system.vacation or system.work
            profile.exact = _moments(system.work, ratio, first, 1.0 if system.vacation or joins is None else joins(0.0))
    elif not plain:
        far = equation.far_field
        if far.overloaded_to == math.inf:
            raise _unstable(f"the load tends to {far.load:.6g}{' or more' if far.load >= 1e6 else ''} at high levels")
        profile.horizon = max(horizon, 1.25 * far.overloaded_to)
        profile.rises_to = _under_limit(system, 1.25 * far.overloaded_to)
    return profile


def _jumps(equation: Equation) -> tuple[Law, ...]:
    """The laws of the uncut jumps that the workload makes. During a vacation no job finds exactly zero."""
    system = equation.system
    if system.vacation is None:
        return (system.work,)
    joins = equation.rate.constant and equation.admission.acceptance(np.array([math.ulp(0.0)]))[0]
    return (system.vacation, system.work) if joins else (system.vacation,)


def _under_limit(system: System, level: float) -> float:
    """This level, or less: the crossings cannot grow where next to no job is admitted."""
    rule = system.policy.rule()
    return level if rule is None or rule.limit is None else limits.last_admission(rule.limit, level)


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
    """The moments of the crossings where nothing depends on the level: the Pollaczek–Khinchine recursion."""
    known: list[Scaled | None] = []
    mean = ratio * work.mean() if ratio else 0.0
    spare = Scaled(1 - mean, 1 - mean * (1 - (2e-16 if work.family or not work.continuous_mass else 1e-14)))

    def moment(order: int) -> Scaled | None:
        for k in range(len(known), order + 1):
            lower = [part for part in known if part is not None]
            if len(lower) < k or first.moment(k + 1) == math.inf or (ratio and work.moment(k + 1) == math.inf):
                known.append(None)
                continue
            total = Scaled(weight * first.moment(k + 1) / (k + 1))
            for j in range(1, k + 1 if ratio else 0):
                total += lower[k - j] * (ratio * math.comb(k, j) * work.moment(j + 1) / (j + 1))
            known.append(total / spare)
        return known[order]

    return moment
