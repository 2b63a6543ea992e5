"""What is known about the workload at a given time before anything is solved."""

from __future__ import annotations

import math

import numpy as np

from levelcross._types import Array
from levelcross.errors import UnsupportedError
from levelcross.parts.arrivals import Poisson
from levelcross.parts.rates import rate_table
from levelcross.parts.system import System, speeds_at
from levelcross.solvers.drain_time import DrainTime
from levelcross.solvers.equation import Equation
from levelcross.solvers.two_boundary.blocks import CellKernel

#: In typical lengths. A steady state may never visit the levels under a higher floor, but a start can.
_HIGHEST_FLOOR = 1e-9
#: After this many jobs, only exp(-10) of the starting level's atom is left to make kinks.
_FORGOTTEN_JOBS = 10
#: The rate of jobs that fit is told where it jumps below so many of the policy's breaks. Its table finds any others.
_MOST_MIRRORED = 16


class Setting:
    """A queue, its workload at time 0, and the earlier of a fixed time and an exponential one.

    Args:
        system: With Poisson arrivals.
        start: The workload at time 0.
        time: The fixed time, or infinity.
        stopping_rate: That of the exponential time, or 0. With both times, the start must be 0.

    Attributes:
        lowest: The least workload that is possible at the time.
        highest: The greatest.
        undisturbed: The chance of `lowest` if that is positive; from an empty start, the chance that no job is let in.
        disturbed: One less that.
        is_certain: Whether the workload is sure to be `lowest`.
        has_sharp_kinks: Whether a kink of the law is likely to be felt still.
        floor: What lies below the mesh, if the speed vanishes at zero.
        empties: Whether the lowest level of the mesh stands for zero itself.
        idle_rate: The rate of arrivals at that level.
    """

    def __init__(self, system: System, start: float, time: float, stopping_rate: float = 0.0) -> None:
        self.system = system
        self.start = start
        self.time = time
        self.stopping_rate = stopping_rate

        equation = Equation(system, end=max(system.ceiling, start))
        self.floor = equation.floor
        if self.floor.level and system.vacation is not None:
            raise UnsupportedError("transient() with vacations needs a speed that is positive at 0; use sample_path()")
        if self.floor.level > _HIGHEST_FLOOR * equation.length:
            equation = Equation(system, start=_HIGHEST_FLOOR * equation.length, end=equation.end)
        self.equation = equation
        self.empties = self.floor.emptying > 0
        self.idle_rate = equation.rate.at(0.0 if self.empties else equation.start)
        self.drain_time = DrainTime(equation)
        vacation = None if system.vacation is None else system.vacation.table()
        self.kernel = CellKernel(equation, equation.ratio, vacation)

        level = self.drain_time.drained(start, time) if start > equation.start else equation.start
        self.lowest = level if level > equation.start else 0.0
        self.highest = max(system.ceiling, start if stopping_rate else self.lowest)
        self.takes_vacations = system.vacation is not None and not self.lowest
        if stopping_rate:
            jobs = 0.0
            self.undisturbed = self._idle_until_stopped() if start == 0 else 0.0
            self.disturbed = 1 - self.undisturbed
            self.is_certain = start == 0 and self.undisturbed == 1
        else:
            idle_time = max(time - float(self.drain_time(start)), 0.0)
            jobs = idle_time * raising_rate(system, 0.0) + self._jobs_between(level, start)
            self.undisturbed = math.exp(-jobs)
            self.disturbed = -math.expm1(-jobs)
            self.is_certain = jobs == 0
        self.is_certain &= not self.takes_vacations
        is_rough = start > 0 or len(equation.breakpoints[0]) > 1 or equation.end < math.inf
        self.has_sharp_kinks = is_rough and jobs < _FORGOTTEN_JOBS

    def _idle_until_stopped(self) -> float:
        raising = raising_rate(self.system, 0.0)
        total = raising + self.stopping_rate
        return (self.stopping_rate + raising * math.exp(-total * self.time)) / total

    def _jobs_between(self, lo: float, hi: float) -> float:
        """The expected number of jobs that raise the workload while it drains between two levels."""
        system = self.system
        if not hi > lo:  # it is empty, or so high that the time drains less than the level's rounding
            return raising_rate(system, hi) * self.time if lo > self.equation.start else 0.0
        points = np.union1d(system.admission.breakpoints()[0], [*system.speed.breaks, *self.equation.rate.breaks])
        points = np.union1d(points, np.subtract.outer(points[:_MOST_MIRRORED], system.work.atoms.positions))

        def hazard(x: Array) -> Array:
            return self.equation.rate(x) * system.admission.crossing(x, x) / speeds_at(system.speed, x)

        breaks = points[(points > lo) & (points < hi)].tolist()
        return float(rate_table(hazard, system.work.scale, breaks, start=lo, end=hi, reach=hi).integral(lo, hi))


def raising_rate(system: System, level: float) -> float:
    """The rate of the jobs that raise the workload from this level."""
    assert isinstance(system.arrivals, Poisson)
    levels = np.array([level])
    return system.arrivals.rate.at(level) * float(system.admission.crossing(levels, levels)[0])
