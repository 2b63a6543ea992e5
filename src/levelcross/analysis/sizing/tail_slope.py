"""A limit for a small loss in few solves: the loss falls as exp(-rate * limit), at a rate that needs no solve."""

from __future__ import annotations

import math

import numpy as np

from levelcross._types import Array
from levelcross.analysis.sizing.search import Search
from levelcross.parts.arrivals import Poisson, Renewal
from levelcross.parts.laws.base import Law
from levelcross.parts.system import System

#: A density is lumped at these multiples of its scale.
_LUMPS = 2.0 ** np.arange(-12, 24, 1 / 8)
#: Jobs that are this many times rarer than the target do not shape the loss near it, however heavy their tail.
_RARER = 10.0
#: Rates are sought between these multiples of one over a typical job, by this many bisections.
_SLOWEST, _FASTEST, _BISECTIONS = 1e-9, 50.0, 14
#: The loss at limit K is about this times exp(-rate * K), at ordinary loads.
_USUAL_FACTOR = 0.1
#: A secant that has not arrived after so many solves is left for the search by brackets.
_MOST_STEPS = 8
#: No step changes the limit by more than this factor.
_LONGEST_STEP = 3.0


def first_guess(system: System, target: float, lowest: float) -> tuple[float, float] | None:
    """A limit near the answer, and the slope of the loss's logarithm there. None if the queue is overloaded."""
    rate = decay_rate(system, target / _RARER)
    if rate is None:
        return None
    return max(math.log(_USUAL_FACTOR / target) / rate, 1.1 * lowest, system.work.scale), -rate


def decay_rate(system: System, rarest: float) -> float | None:
    """The rate at which exp(rate * (work offered - work done)) neither grows nor falls (Glynn and Whitt, 1994)."""
    runs = system.markov_work
    lumps = [_lumps(law, rarest) for law in (runs.state_laws if runs else [system.work])]
    transitions = runs.transitions if runs else np.ones((1, 1))
    arrivals, speed = system.arrivals, system.speed.at(0.0)
    gaps = _lumps(arrivals.law, 0.0) if isinstance(arrivals, Renewal) else None

    def log_growth(rate: float) -> float:
        """For each job. The work's chain and the arrivals are independent, so their factors multiply."""
        largest = max(sizes[-1] for sizes, _ in lumps)
        factors = np.array([masses @ np.exp(rate * (sizes - largest)) for sizes, masses in lumps])
        if gaps is not None:
            discount = np.atleast_2d(gaps[1] @ np.exp(-rate * speed * gaps[0]))
        elif isinstance(arrivals, Poisson):
            discount = np.atleast_2d(arrivals.rate.at(0.0) / (arrivals.rate.at(0.0) + rate * speed))
        elif not isinstance(arrivals, Renewal):
            discount = np.linalg.solve(rate * speed * np.eye(len(arrivals.silent)) - arrivals.silent, arrivals.arriving)
        return rate * largest + _log_radius(transitions * factors) + _log_radius(discount)

    low, high = _SLOWEST / system.work.scale, _FASTEST / system.work.scale
    if not log_growth(low) < 0 < log_growth(high):
        return None
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if log_growth(middle) < 0 else (low, middle)
    return low


def _log_radius(matrix: Array) -> float:
    radius = float(abs(np.linalg.eigvals(matrix)).max())
    return math.log(radius) if radius else -math.inf


def _lumps(law: Law, rarest: float) -> tuple[Array, Array]:
    """Sizes and their chances, for a law that is cut where no more than `rarest` is left."""
    if not law.continuous_mass:
        return law.atoms
    levels = np.append(0.0, law.scale * _LUMPS)
    above = law.sf(levels)
    count = max(int(np.count_nonzero(above > rarest)), 1) + 1
    levels, above = levels[:count], above[:count]
    sizes = np.concatenate([[0.0], (levels[:-1] + levels[1:]) / 2, levels[-1:]])
    return sizes, -np.diff(above, prepend=1.0, append=0.0)


def approach(rough: Search, limit: float, slope: float, lowest: float) -> tuple[float, float] | None:
    """Secant steps with rough solves. Returns where the root seems to be, and the slope there; or gives up."""

    def excess(limit: float) -> float:
        return rough.excess(limit) - rough.trial(limit).error

    before = None
    for _ in range(_MOST_STEPS):
        if before is not None:
            slope = (excess(limit) - excess(before)) / (limit - before)
        further = _step(limit, excess(limit), slope, lowest)
        if further is None:
            return None
        if further == limit or (before is not None and abs(further - limit) < rough.width * limit):
            return further, slope
        before, limit = limit, further
    return None


def follow_slope(search: Search, limit: float, slope: float, lowest: float) -> float | None:
    """Secant steps from near the root, each a little to the safe side. Returns a limit that just meets the target."""
    safe_side, before = 1 + search.width / 5, None
    for _ in range(_MOST_STEPS):
        limit *= safe_side
        if limit == before:
            return None
        if before is not None:
            slope = (search.excess(limit) - search.excess(before)) / (limit - before)
        if slope < 0 and search.is_near(limit, slope):
            return limit
        if (further := _step(limit, search.excess(limit), slope, lowest)) is None:
            return None
        before, limit = limit, further
    return None


def _step(limit: float, excess: float, slope: float, lowest: float) -> float | None:
    """Toward the root of a line. None if the loss does not fall, or if the root lies at the lowest limit."""
    if not slope < 0:
        return None
    root = limit - excess / slope
    further = min(max(root, (lowest + limit) / _LONGEST_STEP), limit * _LONGEST_STEP)
    return further if further > lowest else None
