"""The measures of a family of systems, from the solver or from simulations."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from levelcross._core.scaled import Scaled
from levelcross._types import Seed
from levelcross.analysis.sizing.goals import NAMES, Goal, Sought
from levelcross.analysis.sizing.search import Reading
from levelcross.analysis.steady.steady_state import as_poisson, choose_solver
from levelcross.errors import AccuracyError, ModelError, UnsupportedError
from levelcross.numerics.floats import UNIT_ROUNDOFF
from levelcross.parts.system import System
from levelcross.results import accuracy
from levelcross.results.accuracy import Shortfall, Tolerance
from levelcross.results.judged import moment_error, tail_error
from levelcross.results.stationary import Balance

Family = Callable[[float], System]

#: The attribute of a result for each goal but the service level.
ATTRIBUTES = {
    "loss": "loss_probability",
    "lost_work": "lost_work_fraction",
    "mean_wait": "mean_waiting_time",
    "idle": "idle_probability",
}
#: Solutions to this tolerance are nearly always those of the first mesh, and most have four digits right all the same.
ROUGH_RTOL = 1e-2
#: The same for a law at single levels, whose stated error must allow for a kink at each recorded size.
ROUGH_LAW_RTOL = 5e-2
#: A simulation has at least the first number of arrivals, and at most the second, which takes about a second.
_FEWEST_ARRIVALS, _MOST_ARRIVALS = 1_000_000, 30_000_000
#: It aims to see so many misses at the bound. Misses come in bursts, so fewer than the second number tell too little.
_WANTED_MISSES, _FEWEST_MISSES = 5000, 300
#: A rough answer makes do with this many, which is five times what a replay is believed with.
_ROUGH_MISSES = 100
#: A measure counts at the bad end of its interval at this level.
_CONFIDENCE = 0.95


class Solved:
    """Solves each system of a family.

    Args:
        system_at: The system for a value.
        rtol: The accuracy aimed at; None for the default of each system.
    """

    def __init__(self, system_at: Family, rtol: float | None) -> None:
        self._system_at, self.rtol = system_at, rtol
        self._tolerances: dict[float, Tolerance] = {}
        self._errors: dict[float, float] = {}

    def __call__(self, value: float) -> Callable[[Goal], Reading]:
        system = as_poisson(self._system_at(value))
        solver, self._tolerances[value] = choose_solver(system, self.rtol)
        return partial(self._read, value, system, solver(system, self._tolerances[value].rtol))

    def _read(self, value: float, system: System, balance: Balance, goal: Goal) -> Reading:
        with accuracy.quietly() as shortfalls:
            reading = _exact_reading(system, balance, goal)
        error = max([reading.error, *(shortfall.error for shortfall in shortfalls)])
        self._errors[value] = max(error, self._errors.get(value, 0.0))
        return Reading(reading.log, error)

    def vouch_for(self, value: float, sought: Sought, wanted: float | None) -> None:
        """Warns or raises if the measures at the answer are not known as well as the caller wanted."""
        if value in self._errors:
            tolerance = self._tolerances[value] if wanted is None else Tolerance(wanted, given=True)
            what = f"the target's measure at {NAMES[sought]} {value:g}"
            tolerance.judge(value, self._errors[value], what, 'use method="simulate"')


def _exact_reading(system: System, balance: Balance, goal: Goal) -> Reading:
    if goal.name == "loss":
        return Reading(_log_share(balance.loss), balance.error)
    if goal.name == "lost_work":
        lost = balance.lost_work()
        return Reading(_log_share(lost), max(balance.error, lost.error if float(lost) > 0 else 0.0))
    if goal.name == "idle":
        return Reading.of(balance.idle_probability, balance.error)
    speed = system.speed.constant
    if speed is None:
        raise UnsupportedError('an exact target on the wait needs a constant speed; use method="simulate"')
    wait = balance.law("admitted")
    if goal.name == "mean_wait":
        return Reading.of(wait.mean() / speed, max(moment_error(wait, 1), balance.error))
    admitted = balance.throughput / balance.arrival_rate if balance.arrival_rate else 1.0
    if system.admission.is_by_level or system.admission.refuses_misfits:
        refused, rounding = float(balance.loss), 0.0
    else:  # a job that is cut counts as lost, and yet it starts
        refused, rounding = max(1 - admitted, 0.0), 4 * UNIT_ROUNDOFF / goal.bound
    late = float(wait.sf(goal.wait * speed))
    return Reading.of(refused + admitted * late, max(tail_error(wait, goal.wait * speed), balance.error) + rounding)


def _log_share(share: Scaled) -> float:
    return min(share.log, 0.0) if float(share) >= 0 else -math.inf


class Simulated:
    """Simulates each system of a family with the same jobs, and reads each measure at the bad end of its interval.

    Rough runs are short, and are read at their estimates: a short run of bursty jobs can vouch for no rare miss.
    """

    def __init__(self, system_at: Family, goals: tuple[Goal, ...], seed: Seed, *, is_rough: bool = False) -> None:
        self._system_at = system_at
        self._wait = next((goal.wait for goal in goals if goal.name == "share"), None)
        self._arrivals = _arrivals_for(goals, _ROUGH_MISSES if is_rough else _WANTED_MISSES)
        self._is_rough = is_rough
        self._seed = seed if isinstance(seed, int) else _drawn_seed(seed)
        self._shortfalls: dict[float, list[Shortfall]] = {}

    def __call__(self, value: float) -> Callable[[Goal], Reading]:
        from levelcross.simulation import simulate

        system = self._system_at(value)
        with accuracy.quietly() as self._shortfalls[value]:
            try:
                run = simulate(system, self._arrivals, self._seed, None, same_jobs=True, wait=self._wait)
            except AccuracyError:  # the workload was still climbing when the run ended
                return lambda goal: Reading(math.inf if goal.name == "mean_wait" else 0.0)
        return partial(self._read, value, run)

    def _read(self, value: float, run: Any, goal: Goal) -> Reading:
        with accuracy.quietly() as shortfalls:
            estimate = run.service_level(goal.wait) if goal.name == "share" else getattr(run, ATTRIBUTES[goal.name])
            low, high = (float(estimate),) * 2 if self._is_rough else estimate.interval(_CONFIDENCE)
        self._shortfalls[value] += shortfalls
        return Reading.of(1 - low if goal.name == "share" else high)

    def vouch_for(self, value: float, sought: Sought, wanted: float | None) -> None:
        """Gives the first warning of the run at the answer."""
        for shortfall in self._shortfalls.get(value, [])[:1]:
            accuracy.warn(*shortfall)


def _arrivals_for(goals: tuple[Goal, ...], misses: int) -> int:
    rarest = min((goal for goal in goals if goal.name != "mean_wait"), key=lambda goal: goal.bound, default=None)
    if rarest is None:
        return _FEWEST_ARRIVALS
    least = _FEWEST_MISSES / _MOST_ARRIVALS
    if rarest.bound < least * (1 - 1e-9):
        raise AccuracyError(
            f"{rarest.asked()}, which is too rare to simulate: the least share of misses that a run can vouch for is "
            f"{least:g}; relax the target to that, or size a model that has an exact route"
        )
    return int(min(max(misses / rarest.bound, _FEWEST_ARRIVALS), _MOST_ARRIVALS))


def _drawn_seed(seed: Seed) -> int:
    """One whole number, so that every run gets the same jobs."""
    try:
        return int(np.random.default_rng(seed).integers(2**63))
    except (TypeError, ValueError):
        raise ModelError(f"seed is {seed!r}; give a whole number, a Generator or None") from None
