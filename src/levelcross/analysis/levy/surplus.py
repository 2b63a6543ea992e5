"""The law of the level just before ruin (Bertoin, 1997).

From x, and below a, its density is `Π̄(y) r(y)`, where `r(y) = W(x) W(a − y) / W(a) − W(x − y)` is the time spent at y.
For y below x those two terms may agree in all their digits. With U = W′ − ΦW, which is positive and has an equation of
its own, and `I(x, y) = ∫ exp(−Φt) U(x − y + t) dt` over 0 < t < y, it is `I(x, y) − I(a, y) W(x) / W(a)` instead.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levelcross._core.quadrature import LOW_ORDER_TERMS, Table
from levelcross._core.scale import ScaleSolver
from levelcross._core.scaled import Scaled
from levelcross._core.series import Series
from levelcross._types import Array
from levelcross.analysis.levy.jumps import JumpProcess
from levelcross.analysis.levy.process import ScaleFunction
from levelcross.errors import ModelError
from levelcross.numerics.floats import UNDERFLOW
from levelcross.numerics.sampled import nodes_on, series_of_logs
from levelcross.numerics.tails import log_tails, table_tail
from levelcross.parts.laws.base import Law
from levelcross.parts.laws.transforms import FADED, Quadrature
from levelcross.results.distribution import Distribution
from levelcross.solvers.refining import ROUNDING, SAFETY, MarchSettings, Refining

_LABEL = "surplus before ruin"
_MOST_SPLITS = 6
#: The logarithm of a chance of ruin that is lost to underflow.
_NEGLIGIBLE = -720.0


class SurplusBeforeRuin(Distribution):
    """The level just before ruin. It is defective: `defect` is the chance that the upper level comes first, or neither.

    Attributes:
        probability: The chance of ruin first, which is the law's whole finite mass.
    """

    label = _LABEL

    def __init__(self, process: JumpProcess, capital: float, upper: float) -> None:
        scale = process.scale_function(0.0)
        log_reach = float(scale._log_ratio(np.array([capital]), np.array([upper]))[0]) if capital < upper else 0.0
        self.defect, self.probability, self.error, self._law = math.exp(log_reach), 0.0, scale.error, None
        if capital < upper and (process.jumps or process.diffusion):
            laws = Refining(
                lambda mesh: _GivenRuin(process, scale, capital, upper, log_reach, mesh),
                process.tolerance,
                process.jumps,
            )
            law = laws.answer(lambda law: (law, law.error if law.total.log > _NEGLIGIBLE else 0.0), f"the {_LABEL}")
            if law.total.log > _NEGLIGIBLE:
                self._law, self.error = law, law.error
                self.probability = min(float(law.total), 1.0) if self.defect else 1.0

    def given_ruin(self) -> Distribution:
        """The same level, on condition that ruin comes first: a proper law."""
        if self._law is None:
            raise ModelError("ruin cannot come first from this capital, or its chance underflows; give a lower capital")
        self._law._recipe = (SurplusBeforeRuin.given_ruin, (self,))
        return self._law

    def support(self) -> tuple[float, float]:
        return self._law.support() if self._law else (0.0, 0.0)

    @property
    def atoms(self) -> dict[float, float]:
        return {level: mass * self.probability for level, mass in self._law.atoms.items()} if self._law else {}

    def cdf(self, x: ArrayLike) -> Any:
        """The chance of ruin first, from a level of at most x."""
        return self.probability * self._law.cdf(x) if self._law else super().cdf(x)

    def _sf(self, x: Array) -> Array:
        return np.asarray(self.defect + self.probability * self.given_ruin().sf(x))

    def _logsf(self, x: Array) -> Array:
        return super()._logsf(x) if self.defect else np.asarray(self.given_ruin().logsf(x))

    def _pdf(self, x: Array) -> Array:
        return np.asarray(self.probability * self.given_ruin().pdf(x))

    def _moment(self, order: int) -> float:
        return self.given_ruin().moment(order)

    def _quantiles(self, below: Array, above: Array) -> Any:
        if not self.probability:
            return np.where((below >= 0) & (above >= 0), math.inf, math.nan)[()]
        with np.errstate(over="ignore"):
            share = below / self.probability
        found = self.given_ruin()._quantiles(share, 1 - share if self.defect else above)
        return np.where((share > 1) & (above >= 0), math.inf, found)[()]


class _GivenRuin(Distribution):
    """An atom at 0 for creeping, a series for the density, and where r is constant from there on, the jumps' tail."""

    label = f"{_LABEL}, given ruin"

    def __init__(
        self,
        process: JumpProcess,
        scale: ScaleFunction,
        capital: float,
        upper: float,
        log_reach: float,
        mesh: MarchSettings,
    ) -> None:
        self._jumps = jumps = process.jumps
        time = _Time(process, scale, capital, upper, log_reach, mesh)
        self._creeping, self._tail_weight, self._end, self._top = (
            time.creeping() * process.diffusion,
            Scaled(),
            0.0,
            0.0,
        )
        self._density, self._beyond = Series([0.0], np.empty((0, 2, 16))), Scaled()
        if jumps is not None:
            self._top, self._table = min(upper, jumps.support()[1]), jumps.table()
            series = time.series(jumps, self._top, mesh)
            self._density, self._end = series.times(process.jump_rate, self._table), float(series.edges[-1])
            if upper == math.inf and not time.root:
                self._tail_weight = Scaled.from_log(float(scale.log(capital))) * process.jump_rate
                self._beyond = self._tail_moment(0) or Scaled()
        self.total = self._creeping + self._density.integral() + self._beyond
        self.error = SAFETY * self.total.error + scale.error + time.error

    def _tail_moment(self, order: int) -> Scaled | None:
        if self._jumps is None or not self._tail_weight or self._end >= self._top:
            return Scaled()
        part = table_tail(self._table, self._end, self._jumps.span, self._top, order)
        return None if part is None else part * self._tail_weight

    def support(self) -> tuple[float, float]:
        return 0.0, self._top if self._density.integral() or self._beyond else 0.0

    def _scale(self) -> float:
        return min(self._top, 4 * self._jumps.scale) if self._jumps else 1.0

    @property
    def atoms(self) -> dict[float, float]:
        return {0.0: float(self._creeping / self.total)} if self._creeping else {}

    def _cdf(self, x: Array) -> Array:
        values = float(self._creeping / self.total) + self._density.below(x, self.total)
        if self._beyond and (far := x > self._end).any():
            means = self._table.log_means(np.full(far.sum(), self._end), x[far])
            values[far] += np.exp(means + (self._tail_weight / self.total).log) * (x[far] - self._end)
        return np.asarray(values)

    def _logsf(self, x: Array) -> Array:
        logs = self._density.above(x, self.total, log=True)
        if self._jumps is not None and self._beyond:
            tails = log_tails(self._table, np.maximum(x, self._end), self._jumps.span, self._top)
            logs = np.logaddexp(logs, tails + (self._tail_weight / self.total).log)
        return np.asarray(logs)

    def _sf(self, x: Array) -> Array:
        return np.exp(self._logsf(x))

    def _pdf(self, x: Array) -> Array:
        values = self._density.values(x, self.total)
        if self._jumps is not None and self._beyond and (far := x >= self._end).any():
            values[far] = np.exp(self._jumps.logsf(x[far]) + (self._tail_weight / self.total).log)
        return np.asarray(values)

    def _moment(self, order: int) -> float:
        beyond = self._tail_moment(order)
        return math.inf if beyond is None else float((self._density.integral(power=order) + beyond) / self.total)


class _Time:
    """The function r."""

    def __init__(
        self,
        process: JumpProcess,
        scale: ScaleFunction,
        capital: float,
        upper: float,
        log_reach: float,
        mesh: MarchSettings,
    ) -> None:
        self._scale, self._capital, self._upper, self._log_reach = scale, capital, upper, log_reach
        self.root = process.root(0.0)[0]
        solver = _ladder_solver(process, self.root, mesh)
        self._diffusion = process.diffusion
        self._near = _up_to(solver, capital)
        self._far = _up_to(solver, upper) if upper < math.inf and log_reach > -UNDERFLOW else None
        # Levels are rounded when they are measured down from the capital or the upper level.
        self.error = solver.march(True).worst + ROUNDING * (
            capital / (process.jumps.scale if process.jumps else math.inf)
        )
        if upper < math.inf:
            self.error += 8 * ROUNDING * upper / (upper - capital)

    def creeping(self) -> Scaled:
        """The chance of ruin without a jump, over σ² / 2."""
        if not self._capital:
            return Scaled(1 / self._diffusion if self._diffusion else 0.0)
        value = self._near.at(self._capital)
        if self._far is not None:
            value -= self._far.at(self._upper) * Scaled.from_log(self._log_reach)
        return value if value.log > -math.inf else Scaled()

    def series(self, jumps: Law, top: float, mesh: MarchSettings) -> Series:
        """r up to the top, or as far as it is neither constant nor lost to underflow."""
        capital, upper, root = self._capital, self._upper, self.root
        end = min(top, capital + UNDERFLOW / root if root else capital if upper == math.inf else upper)
        points: list[Any] = [[0.0, capital, end], capital - self._near.edges, jumps.scale * 2.0 ** np.arange(-2, 340)]
        if self._far is not None:
            points.append(upper - self._far.edges)
        if root:
            points += [np.arange(0, FADED, 3) / root, capital + np.arange(0, UNDERFLOW, 3) / root]
        edges = np.unique(np.clip(np.concatenate(points), 0.0, end))
        edges = edges[np.append(True, np.diff(edges) > 1e-13 * edges[1:])]
        if len(edges) < 2:
            return Series([0.0, 1e-300], np.zeros((1, 2, 16)))
        for _ in range(1 if mesh.kink_tolerance else _MOST_SPLITS):
            y = nodes_on(edges)
            series = series_of_logs(edges, self._logs(y, False), self._logs(y, True), LOW_ORDER_TERMS)
            terms = series.terms()[0][:, 0]
            coarse = abs(terms[:, -2:]).sum(axis=1) > 100 * (mesh.tolerance + self.error) * abs(terms[:, 0])
            if not coarse.any():
                break
            edges = np.union1d(edges, (edges[:-1] + edges[1:])[coarse] / 2)
        return series

    def _logs(self, y: Array, low_order: bool) -> Array:
        logs, low = np.empty(y.shape), y < self._capital
        values = self._log_integral(self._near, self._capital, y[low], low_order)
        if self._far is not None:
            less = self._log_integral(self._far, self._upper, y[low], low_order) + self._log_reach
            with np.errstate(all="ignore"):
                values = np.where(less < values, values + np.log(-np.expm1(less - values)), -math.inf)
        logs[low], high = values, y[~low]
        logs[~low] = self._scale.log(self._capital)
        if self._upper == math.inf:
            logs[~low] -= self.root * high
        elif len(high):
            logs[~low] += self._scale._log_ratio(self._upper - high, np.full(len(high), self._upper))
        return logs

    def _log_integral(self, ladder: Series, level: float, y: Array, low_order: bool) -> Array:
        """The logarithm of I(level, y)."""
        if not self.root or not len(y):
            return ladder.above(level - y, log=True, low_order=low_order)
        width = min(FADED / self.root, level)
        window = Table(lambda w: self.root * (w - width), width, end=width, reach=width, logarithmic=True)
        return ladder.convolution(window, level - y + width, log=True, low_order=low_order)


def _up_to(solver: ScaleSolver, level: float) -> Series:
    """A copy of the derivative that ends at this level, or where it underflows."""
    solution = solver.reach(True, level)
    return Series(solution.edges if len(solution) else [0.0], *solution.terms())


def _ladder_solver(process: JumpProcess, root: float, mesh: MarchSettings) -> ScaleSolver:
    """A solver whose derivative is U. Its exponent is s ψ(s) / (s − Φ)."""
    if not root:
        return process.solver(0.0, mesh, settles=process.mean > 0)
    kernel = _overshoot_table(process.jumps, root) if process.jumps else None
    return process.solver(0.0, mesh, kernel=kernel, drift=process.drift + process.diffusion * root)


def _overshoot_table(jumps: Law, root: float) -> Table:
    """E[exp(−Φ(B − x)); B > x], as the survival function less its discounted mean beyond x."""
    survival, top = jumps.table(), jumps.support()[1]
    steps = np.array([0.0, 8.0, 20.0, FADED]) / root

    def values(x: Array) -> Array:
        edges = np.minimum(x[:, None] + steps, top)
        rule = Quadrature.on(survival, edges[:, :-1].ravel(), edges[:, 1:].ravel())
        offsets = rule.nodes - np.repeat(x, len(steps) - 1)[:, None]
        later = (rule.weights * np.exp(rule.logs - root * offsets)).reshape(len(x), -1).sum(axis=1)
        return np.asarray(np.maximum(np.exp(survival.log_means(x, x)) - root * later, 0.0))

    breaks = np.union1d(jumps.atoms.positions, jumps.breaks)
    return Table(values, jumps.scale, end=top, breaks=breaks, absolute=8 * ROUNDING)
