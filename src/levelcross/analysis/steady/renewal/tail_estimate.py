"""A rough picture of how the chance of each level rises and falls, known before anything is solved.

A level is reached by creeping, at the local Lundberg exponent, and then at most one large job or gap. The tail estimate
settles where the domain may end, how narrow its cells start, and the unit in which each cell's unknowns are counted.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from levelcross._core.lundberg import local_exponent
from levelcross._core.quadrature import Table
from levelcross._types import Array
from levelcross.analysis.steady.renewal.lindley import Lindley, fading
from levelcross.errors import AccuracyError
from levelcross.numerics.floats import UNDERFLOW
from levelcross.parts.laws.base import Law

#: A domain that is cut short goes this much deeper than it is trusted.
MARGIN = 26.0
#: No domain is longer than this many typical jobs.
LONGEST = 1e40
#: Longer gaps, in spans of their law, count as this long.
_LONGEST_GAP = 1e12
#: The range in which a Lundberg exponent is sought, times a typical step.
_FLATTEST, _STEEPEST = 1e-14, 1000.0


class TailEstimate(NamedTuple):
    """Levels from the floor of the domain to its top.

    Attributes:
        logs: The logarithm of the rate at which each level is crossed, at most 0.
        trusted: How far the solution on this domain is that of the queue; `inf` if the domain is not cut short.
        steepness: How far, as a logarithm, arrivals may find a level less often than jobs cross it.
        lag: In a falling tail, arrivals find a level about as often as jobs cross one this much higher.
    """

    levels: Array
    logs: Array
    trusted: float
    steepness: float
    lag: float

    def at(self, x: Array) -> Array:
        """The logarithms at other levels."""
        return np.interp(x, self.levels, self.logs)


class _Slope(NamedTuple):
    """A tail estimate's steepness and lag, and the logarithm of the chance that a job outlasts a gap."""

    steepness: float = 0.0
    lag: float = 0.0
    outlasting: float = -math.inf


def sketch(walk: Lindley, depth: float, reach: float = 0.0) -> TailEstimate:
    """The estimate for a domain that is trusted to `depth` e-folds below the loss, and below the level `reach`."""
    scale, span = walk.work.scale, walk.work.span
    last_break = float(walk.breaks.max(initial=0.0))
    end = 64 * (span + last_break + reach)
    while True:
        end = min(end, walk.ceiling, LONGEST * scale)
        walk.cover(end)
        levels = _grid(walk, end)
        logs, steepness, lag = _profile(walk, levels)
        levels, logs = levels[: len(logs)], logs - logs.max()
        peak = int(logs.argmax())
        marks = [max(levels[peak], level) for level in (last_break, reach)]
        at_break, at_reach = np.interp(marks, levels, logs)
        if at_break < -UNDERFLOW:  # the loss underflows, so the policy might as well not be there
            at_break, marks[0] = 0.0, levels[peak]
        goal = min(at_break - depth, max(at_reach, -UNDERFLOW) - 10)
        top = _where(levels[peak:], logs[peak:], goal - MARGIN - min(steepness, UNDERFLOW))
        if top < end or end in (walk.ceiling, LONGEST * scale):
            break
        end *= 1e4
    top = min(max(top, min(walk.limit + scale, top + 2 * span) if at_break else 0.0), end)
    if end < walk.ceiling and logs[-1] > -1e-3:
        raise AccuracyError(f"the workload is still not rare at level {end:g}; it may have no steady state")
    trusted = math.inf if top == walk.ceiling else min(_where(levels[peak:], logs[peak:], goal), top)
    if top == end < walk.ceiling:
        trusted = min(trusted, 1e-6 * top)
    floor = max(walk.floor, -_where(-levels[peak::-1], logs[peak::-1], -UNDERFLOW, default=0.0))
    if 0 < (short := float(walk.gaps.cdf(top))) < 1:  # in a small domain, only short gaps leave anything
        steepness = max(steepness, -math.log(short))
    kept = np.union1d(levels[(levels > floor) & (levels < top)], [floor, top])
    return TailEstimate(kept, np.interp(kept, levels, logs), trusted, steepness, lag)


def _where(levels: Array, logs: Array, goal: float, default: float = math.inf) -> float:
    """The level after which the logarithms stay below a goal."""
    last = int(np.flatnonzero(logs >= goal)[-1])
    if last == len(levels) - 1:
        return default
    return float(np.interp(-goal, -logs[last : last + 2], levels[last : last + 2]))


def _grid(walk: Lindley, end: float) -> Array:
    """Levels that crowd toward the floor, and toward a fixed limit from both sides."""
    least = min(walk.work.scale, end) / 16
    steps = least * 2 ** np.arange(0, math.log2(end / least), 0.25)
    parts = [np.array([walk.floor, end]), walk.floor + steps, walk.breaks[:64]]
    if (longest := walk.work.support()[1]) < end:
        parts.append(longest + least * np.exp2(np.arange(-8.0, 2.0)))
    if walk.limit < math.inf:
        near = steps[steps > 1e-10 * walk.limit]
        parts += [walk.limit - near, walk.limit + near]
    levels = np.unique(np.concatenate(parts))
    return levels[(levels >= walk.floor) & (levels <= end)]


def _profile(walk: Lindley, levels: Array) -> tuple[Array, float, float]:
    middles = (levels[1:] + levels[:-1]) / 2
    entering = walk.may_enter(levels)
    if walk.floor or walk.never_waits:
        exponents, slope = np.where(middles < min(walk.limit, walk.ceiling), 0.0, math.inf), _Slope()
    else:
        exponents, slope = _exponents(walk, middles, walk.may_enter(middles) * walk.passes(middles))
    creeping = np.append(0.0, np.cumsum(-exponents * np.diff(levels)))
    sizes = np.union1d(_sizes(walk.work, levels[-1] + walk.work.scale), np.diff(levels[:2]))
    # Arrivals find a level for as long as it takes to drain down to it, hence the weight that grows with the size.
    tails = np.maximum(walk.job_table.log_means(sizes, sizes), -1e5) + np.log1p(sizes / walk.work.span)
    tails[1:][sizes[1:] >= walk.work.support()[1]] = -1e5  # a table keeps some rounding at its very end
    jumps = np.subtract.outer(levels, levels)
    with np.errstate(divide="ignore"):
        leaps = np.where(jumps >= 0, np.interp(jumps, sizes, tails - tails[0]), -math.inf) + np.log(entering)
        leaps = (leaps + creeping).max(axis=1) + np.log(walk.passes(levels * (1 - 1e-9)))
    logs = np.maximum(np.maximum(creeping, leaps), creeping.max() - 1e30)
    if slope.lag:
        # The grid is too coarse for the leaps of nearly constant jobs, which just shift the creeping.
        shifted = np.interp(levels - slope.lag, levels, creeping, left=-math.inf) + slope.outlasting
        logs = np.fmax(logs, shifted)
    # In overload the lower levels may be reached by one long gap.
    drains = _sizes(walk.gaps, levels[-1] + walk.gaps.scale)
    chances = np.maximum(walk.gap_table.log_means(drains, drains), -1e4)
    logs = np.maximum(logs, np.where(jumps < 0, np.interp(-jumps, drains, chances) + logs, -math.inf).max(axis=1))
    # A bounded job ends abruptly. Its last stretch is no steeper for that.
    beyond = np.flatnonzero(np.diff(logs) < -5e4)
    if len(beyond) and walk.work.support()[1] < math.inf and logs[beyond[0]] > logs.max() - UNDERFLOW:
        rate = min(exponents[beyond[0]], 8 / walk.work.span)
        logs[beyond[0] :] = logs[beyond[0]] - rate * (levels[beyond[0] :] - levels[beyond[0]])
    return logs, slope.steepness, slope.lag


def _sizes(law: Law, end: float, finest: float = math.inf) -> Array:
    """Zero, and sizes that crowd toward it and toward the law's ends, up to `end`."""
    lo, hi = law.support()
    end, least = min(end, 2 * hi), min(law.scale, end, finest) / 64
    sizes = least * 2 ** np.arange(0, math.log2(end / least) + 0.25, 0.25)
    body = np.linspace(lo, min(law.span, hi), 65)
    return np.unique(np.concatenate([[0.0, end, hi * (1 - 1e-9)], sizes, body]).clip(0.0, end))


def _coarse(law: Law, survival: Table, end: float, finest: float) -> tuple[Array, Array]:
    """The law of min(value, end) as a few hundred atoms, each at the mean of its bin: positions and log masses."""
    edges = _sizes(law, fading(law, end), finest)
    at = law.logsf(edges)
    count = max(int((at > -2000).sum()), 2)
    edges, at = edges[:count], at[:count]
    means = survival.log_means(edges[:-1], edges[1:])
    with np.errstate(all="ignore"):
        rest = np.exp(at[1:] - at[:-1])
        shares = np.clip(np.nan_to_num((np.exp(means - at[:-1]) - rest) / (1 - rest)), 0.0, 1.0)
        logs = np.concatenate([np.log(-np.expm1(at[:1])), at[:-1] + np.log1p(-rest), at[-1:]])
        if law.continuous_mass and at[1] > -1e-6:  # where the upper side rounds to one, the lower has digits
            below = law.logcdf(edges)
            early = below[1:] < -16
            logs[1:-1][early] = (below[1:] + np.log1p(-np.exp(below[:-1] - below[1:])))[early]
            shares[early] = 0.75
    positions = np.concatenate([[0.0], edges[:-1] + shares * np.diff(edges), edges[-1:]])
    keep = logs > -4000
    return positions[keep], logs[keep]


def _exponents(walk: Lindley, levels: Array, shares: Array) -> tuple[Array, _Slope]:
    """At each level, the root of E exp(root * (admitted work - drained work)) = 1, were all levels like it."""
    work = walk.work
    drains, drain_logs = _coarse(walk.gaps, walk.gap_table, _LONGEST_GAP * walk.gaps.span, work.scale / 8)
    sizes, size_logs = _coarse(work, work.table(), levels[-1] + 4 * work.span, walk.gaps.scale / 8)
    # A job longer than the level itself is a leap, and one longer than the room is turned away.
    caps = np.minimum(work.span * 4 ** np.ceil(np.log2(np.maximum(levels / work.span, 1)) / 2), sizes[-1])
    fitting = np.searchsorted(sizes, walk.room - levels, "right")
    size_masses, mean_drain = np.exp(size_logs), drains @ np.exp(drain_logs)

    @cache
    def exponent(cap: float, fitting: int, share: float) -> tuple[float, float]:
        if not share:
            return math.inf, -math.inf
        admitted = np.minimum(sizes, cap)
        admitted[fitting:] = 0
        is_draining = share * (admitted @ size_masses) < mean_drain
        sign, unit = (1.0, work.scale) if is_draining else (-1.0, walk.gaps.scale)
        least, most = sign * _FLATTEST / max(cap, unit), sign * _STEEPEST / unit
        return local_exponent(admitted, size_logs, drains, drain_logs, min(share, 1.0), least, most)

    roots = [exponent(*case)[0] for case in zip(caps.tolist(), fitting.tolist(), shares.tolist(), strict=True)]
    # The lowest level, with no cap, gives the steepness.
    root, log_drained = exponent(float(sizes[-1]), int(fitting[0]), max(float(shares[0]), 1e-300))
    outlasting = float(np.logaddexp.reduce(drain_logs + work.logsf(np.minimum(drains, fading(work, drains[-1])))))
    steepness = max(abs(log_drained), -outlasting if outlasting > -math.inf else 0.0)
    return np.array(roots), _Slope(steepness, max(-log_drained, 0.0) / abs(root), outlasting)
