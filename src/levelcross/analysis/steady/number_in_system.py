"""The number of jobs in a first-come, first-served queue, from the laws of its workload."""

from __future__ import annotations

import math

import numpy as np

from levelcross.analysis.steady.gm1 import duality
from levelcross.analysis.steady.gm1.truncated_counts import TruncatedCount
from levelcross.errors import UnsupportedError
from levelcross.parts.arrivals import Poisson
from levelcross.parts.system import System
from levelcross.results.counts import Geometric, PoissonCount
from levelcross.results.distribution import Distribution
from levelcross.results.stationary import Balance


def number_law(system: System, balance: Balance, *, at_arrival: bool) -> Distribution:
    """The law of the number of jobs present, over time or as arrivals find it.

    It exists here for M/G/1 and G/M/1 queues with constant rates that admit every job, whole or cut at a fixed limit.
    """
    name = "number_at_arrival" if at_arrival else "number_in_system"
    label = "number found by arrivals" if at_arrival else "number in system"
    limit, speed = duality.dam_limit(system), system.speed.constant
    if speed is None:
        raise _unsupported(name, "a constant speed", "workload_at_arrival")
    if limit is None:
        raise _unsupported(name, f"no limit or PartialRejection at a fixed one, not {system.policy!r}")
    if limit == 0 or balance.arrival_rate == 0:
        return Geometric(-math.inf, -math.inf, label, 0.0, -math.inf)
    if isinstance(system.arrivals, Poisson):
        if system.arrivals.rate.constant is None:
            raise _unsupported(name, "a constant arrival rate")
        if system.vacation is not None and system.vacation.support()[1] > limit:
            raise _unsupported(name, "vacations that are no longer than the limit")
        return _with_poisson_arrivals(system, balance, system.arrivals.rate.constant / speed, label)
    if not isinstance(balance, duality.Dam | duality.OpenDam):
        raise _unsupported(name, "Poisson arrivals, or Renewal arrivals with exponential work and no vacations")
    dam = balance if isinstance(balance, duality.Dam) else balance.dam
    if isinstance(balance, duality.OpenDam) and dam.top < limit:
        log_ratio = balance.log_busy("at_arrival")
        log_busy = log_ratio if at_arrival else balance.log_busy("over_time")
        return Geometric(log_busy, log_ratio, label, balance.error, balance.log_loss() + 40)
    if dam.gaps.mass_at(0.0):
        raise _unsupported(name, "gaps that are never 0 under a limit, since a job that finds no room is not counted")
    return TruncatedCount(dam, at_arrival, label)


def _with_poisson_arrivals(system: System, balance: Balance, rate: float, label: str) -> Distribution:
    """Arrivals see the time average, and a job leaves behind those that came during its stay."""
    sojourn = balance.law("after_arrival")
    if sojourn.support()[1] == 0:
        return Geometric(-math.inf, -math.inf, label, 0.0, -math.inf)
    laws = [law for law in (system.work, system.vacation) if law is not None]
    rough = np.concatenate([np.append(law.atoms.positions[law.atoms.masses > 1e-16], law.breaks) for law in laws])
    waiting = balance.law("at_arrival") if system.vacation is None else None
    return PoissonCount(sojourn, waiting, rate, rough, min(law.scale for law in laws), label)


def _unsupported(name: str, needs: str, remedy: str = "mean_number_in_system or simulate()") -> UnsupportedError:
    return UnsupportedError(f"{name} needs {needs}; use {remedy}")
