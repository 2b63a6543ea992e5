"""The highest workload in a busy period of the GI/G/1 queue.

Read backward in time, an overflow of the dam with limit x is a busy period that passes x. So the tail at x is that
dam's loss probability, and each level is one solve. Where the tail is smooth, panels of such solves are interpolated.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev

from levelcross._core.simulate import TIE
from levelcross._types import Array
from levelcross.analysis.steady.renewal.lattice_chain import walk_spacing
from levelcross.analysis.steady.renewal.lindley import Lindley, snap
from levelcross.analysis.steady.renewal.routes import solve_renewal
from levelcross.errors import UnsupportedError
from levelcross.numerics.legendre import gauss
from levelcross.parts.frozen import describe
from levelcross.parts.policies import PartialRejection
from levelcross.parts.system import System
from levelcross.results import accuracy
from levelcross.results.distribution import Certain, Distribution

_LABEL = "cycle maximum"
#: Each panel costs one solve more than this degree.
_DEGREE = 12
#: A panel is halved at most this often, and all of one doubling of the level at most that often.
_MOST_PANEL_HALVINGS, _MOST_SPLITS = 14, 16
#: So many points of a lattice are solved for one by one.
_MOST_ATOMS = 2000
#: For the exponential of a panel's polynomial.
_NODES, _WEIGHTS = gauss(24)


def renewal_cycle_maximum(system: System) -> Distribution:
    """The law of the highest workload in a busy period, at constant speed, with no limit or a fixed cut.

    An arrival at the instant the system empties starts a new busy period.
    """
    walk = Lindley(system)
    if walk.kernel.weight or walk.room < math.inf or (walk.cutter is not None and not walk.is_fixed):
        raise UnsupportedError(
            f"cycle_maximum() does not cover renewal arrivals with the policy {describe(system.policy)}; "
            "use AcceptAll or a fixed PartialRejection, or sample_path()"
        )
    return RenewalMaximum(walk) if walk.ceiling else Certain(0.0, _LABEL)


class _Panel(NamedTuple):
    lo: float
    hi: float
    #: Of the logarithm of the tail.
    fit: Chebyshev
    error: float


class RenewalMaximum(Distribution):
    """Levels are solved for when they are asked for, and remembered."""

    label = _LABEL

    def __init__(self, walk: Lindley) -> None:
        self._walk, self._known = walk, dict[float, float]()
        self._tolerance = accuracy.tolerance(None, walk.work, walk.gaps, default=accuracy.GENERAL_RTOL)
        self._spacing = walk_spacing(walk, 1e300) if walk.is_discrete else 0.0
        self._stretches: dict[int, list[_Panel]] = {}
        self._log_start = float(walk.work.logsf(0.0))
        self._log_tail(min(walk.work.scale, walk.ceiling / 2))
        if walk.ceiling == math.inf and walk.work.mean() > walk.gaps.mean() * (1 + 1e-14):
            self.defect = self._escape()

    def _log_tail(self, level: float) -> float:
        if self._spacing:
            level = self._spacing * math.floor(level / self._spacing * (1 + TIE))
        if level not in self._known:
            system = self._walk.system.replace(policy=PartialRejection(level))
            balance = solve_renewal(system, self._tolerance.rtol)
            self.error = max(self.error, balance.error)
            self._known[level] = self._tolerance.judge(balance.log_loss(), balance.error, f"the {_LABEL}")
        return self._known[level] - self._log_start

    def _escape(self) -> float:
        """The chance that a busy period never ends."""
        level, before, change = 16 * self._walk.work.span, 1.0, math.inf
        while change > 0.1 * self._tolerance.rtol and level < 1e9 * self._walk.work.span:
            chance = math.exp(self._log_tail(level))
            change = before / chance - 1 if change < math.inf else 1.0
            before = chance
            level *= 8
        self.error = max(self.error, change)
        return self._tolerance.judge(before, change, "the chance that a busy period never ends")

    def support(self) -> tuple[float, float]:
        work = self._walk.work
        least = float(work.atoms.positions[work.atoms.positions > 0].min()) if not work.continuous_mass else 0.0
        return min(max(least, work.support()[0]), self._walk.ceiling), self._walk.ceiling

    def _logsf(self, x: Array) -> Array:
        logs, stretches = np.full(len(x), math.nan), self._stretch_of(x)
        for stretch in np.unique(stretches).tolist():
            mine = stretches == stretch
            if self._is_smooth and (stretch in self._stretches or mine.sum() > _DEGREE):
                for panel in self._panels(stretch):
                    inside = mine & (x >= panel.lo) & (x < panel.hi) & (panel.error <= self._tolerance.rtol)
                    logs[inside] = panel.fit(x[inside])
        rest = np.isnan(logs)
        logs[rest] = [self._log_tail(level) for level in x[rest].tolist()]
        return logs

    def _sf(self, x: Array) -> Array:
        return np.exp(self._logsf(x))

    def _cdf(self, x: Array) -> Array:
        return -np.expm1(self._logsf(x))

    def _pdf(self, x: Array) -> Array:
        density, stretches = np.zeros(len(x)), self._stretch_of(x)
        for stretch in () if self._walk.is_discrete else np.unique(stretches).tolist():
            for panel in self._panels(stretch):
                if (inside := (x >= panel.lo) & (x < panel.hi)).any():
                    slopes = self._tolerance.judge(panel.fit.deriv()(x[inside]), panel.error, f"the {_LABEL}'s density")
                    density[inside] = -slopes * np.exp(panel.fit(x[inside]))
        return density

    @cached_property
    def _is_smooth(self) -> bool:
        return not self._walk.is_discrete and len(self._walk.work.atoms.positions) <= _MOST_SPLITS

    def _stretch_of(self, x: Array) -> Array:
        """Stretch k runs from 2**k - 1 to 2**(k + 1) - 1 typical jobs."""
        return np.floor(np.log2(1 + x / self._walk.work.scale)).astype(int)

    def _ends(self, stretch: int) -> tuple[float, float]:
        scale, ceiling = self._walk.work.scale, self._walk.ceiling
        return min(scale * (2.0**stretch - 1), ceiling), min(scale * (2.0 ** (stretch + 1) - 1), ceiling)

    def _panels(self, stretch: int) -> list[_Panel]:
        if stretch not in self._stretches:
            (lo, hi), work = self._ends(stretch), self._walk.work
            rough = np.append(work.atoms.positions, work.breaks)
            if len(rough) < 4:  # with few sizes, their sums leave kinks too
                rough = np.unique(np.add.outer(np.add.outer(rough, np.append(rough, 0)), np.append(rough, 0)))
            edges = np.union1d([lo, hi], rough[(rough > lo) & (rough < hi)][:_MOST_SPLITS]).tolist()
            panels = [self._panel(edges[i], edges[i + 1]) for i in range(len(edges) - 1)]
            for _ in range(_MOST_SPLITS):
                worst = max(panels, key=lambda panel: panel.error * (panel.hi - panel.lo))
                if worst.error <= self._tolerance.rtol or worst.hi - worst.lo < (hi - lo) * 2.0**-_MOST_PANEL_HALVINGS:
                    break
                panels.remove(worst)
                middle = worst.lo + (worst.hi - worst.lo) / (2 if worst.lo else 4)
                panels += [self._panel(worst.lo, middle), self._panel(middle, worst.hi)]
            self._stretches[stretch] = panels
        return self._stretches[stretch]

    def _panel(self, lo: float, hi: float) -> _Panel:
        def logs(x: Array) -> Array:
            return np.maximum([self._log_tail(level) for level in x.tolist()], -1e5)

        fit = Chebyshev.interpolate(logs, _DEGREE, [lo, hi])
        return _Panel(lo, hi, fit, float(np.abs(fit.coef[-2:]).max()))

    def _parts(self, order: int) -> Iterator[tuple[float, float]]:
        """What each stretch adds to a moment, and the error of that."""
        for stretch in range(130):
            lo, hi = self._ends(stretch)
            if lo == hi:
                return
            if self._spacing and (hi - lo) / self._spacing < _MOST_ATOMS:
                steps = self._spacing * np.arange(math.ceil(lo / self._spacing), math.ceil(hi / self._spacing))
                edges = np.union1d([lo, hi], steps[(steps > lo) & (steps < hi)])
                yield float(self._sf(edges[:-1]) @ np.diff(edges**order)), 0.0
                continue
            parts = []
            for panel in self._panels(stretch):
                x = panel.lo + (panel.hi - panel.lo) * (1 + _NODES) / 2
                part = (panel.hi - panel.lo) * _WEIGHTS @ (order * x ** (order - 1) * np.exp(panel.fit(x)))
                parts.append((part, part * panel.error))
            yield sum(part for part, _ in parts), sum(error for _, error in parts)

    def _moment(self, order: int) -> float:
        walk = self._walk
        if walk.ceiling == math.inf and (
            walk.work.moment(order) == math.inf or walk.work.mean() >= walk.gaps.mean() * (1 - 1e-14)
        ):
            return math.inf
        total = error = rest = last = 0.0
        for part, part_error in self._parts(order):
            # Far out, each doubling of the level adds a like share of the last, or less.
            before, rest = total + rest, part**2 / (last - part) if last > part else math.inf
            total, error, last = total + part, error + part_error, part
            if min(rest, abs(total + rest - before)) <= 0.1 * self._tolerance.rtol * total:
                break
        else:
            rest = 0.0 if walk.ceiling < math.inf else rest
        return self._tolerance.judge(total + rest, error / total, f"moment {order} of the {_LABEL}")

    @cached_property
    def _candidates(self) -> Array:
        """The levels that may hold an atom: a job's own size, the cut, and on a lattice every point."""
        walk, sizes = self._walk, self._walk.work.atoms.positions
        if self._spacing:
            sizes = self._spacing * np.arange(1, _MOST_ATOMS)
        levels = np.append(sizes[(sizes > 0) & (sizes < walk.ceiling * (1 - TIE))], walk.ceiling)
        return levels[levels < math.inf]

    @cached_property
    def atoms(self) -> dict[float, float]:
        """Those at the candidates, until the tail is within 1e-12 of its end."""
        masses = {}
        for level in self._candidates.tolist():
            before, after = self.sf(level * (1 - 100 * TIE)), self.sf(level)
            if before - after > 1e-8 * before:
                masses[level] = float(before - after)
            if after - self.defect < 1e-12:
                break
        return masses

    def _snap(self, x: Array) -> Array:
        return snap(x, self._candidates, 10 * x)
