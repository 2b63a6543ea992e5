"""The level just before ruin, for a Lévy process (Bertoin, 1997).

From x, and below a, the time spent at y is `r(y) = W(x) W(a − y) / W(a) − W(x − y)`. For y below x those two terms may
agree in all their digits. With U = W′ − ΦW, which is positive and has an equation of its own, and
`I(x, y) = ∫ exp(−Φt) U(x − y + t) dt` over 0 < t < y, it is `I(x, y) − I(a, y) W(x) / W(a)` instead.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from levelcross._core.quadrature import Table
from levelcross._core.scale import ScaleSolver
from levelcross._core.scaled import Scaled
from levelcross._core.series import Series
from levelcross._pickling import answered
from levelcross._types import Array, Values, elementwise
from levelcross.analysis.levy.at_ruin import (
    LOG_NEGLIGIBLE,
    OCTAVES,
    DeficitGivenRuin,
    Exposure,
    SurplusGivenRuin,
    fit_density,
)
from levelcross.analysis.levy.jumps import JumpProcess
from levelcross.analysis.levy.ladder import Ladder
from levelcross.analysis.levy.process import ScaleFunction, log_reach_probability
from levelcross.errors import ModelError
from levelcross.numerics.floats import UNDERFLOW
from levelcross.parts.laws.builtin import Constant
from levelcross.parts.laws.transforms import FADED
from levelcross.results.distribution import Certain, Distribution
from levelcross.solvers.refining import FEW_ROUNDINGS, MarchSettings, Refining

#: The edges of the solver's own cells leave little to halve.
_MOST_PASSES = 6
#: The last two terms of a cell may be this many times the march's tolerance, since integrals feel them far less.
_LAST_TERMS = 100
#: An exponential is a polynomial to within rounding over this many e-folds.
_EFOLDS_PER_CELL = 3


class SurplusBeforeRuin(Distribution):
    """The level just before ruin. It is defective: `defect` is the chance that the upper level comes first, or neither.

    Attributes:
        probability: The chance of ruin first, which is the law's whole finite mass.

    Examples:
        >>> surplus = lc.LevyProcess(2.0, 1.0, stats.expon()).surplus_before_ruin(0.0)
        >>> print(f"{surplus.probability:.6f} {surplus.given_ruin().mean():.6f} {surplus.joint_sf(1, 2):.6f}")
        0.500000 1.000000 0.024894
    """

    label = "surplus before ruin"

    def __init__(self, process: JumpProcess, capital: float, upper: float) -> None:
        scale = process.scale_function(0.0)
        log_reach = 0.0
        if capital < upper:
            log_reach = float(log_reach_probability(scale, np.array([capital]), np.array([upper]))[0])
        self.defect = math.exp(log_reach)
        self.probability = 0.0
        self.error = scale.error
        self._law: SurplusGivenRuin | None = None
        if capital == upper or not (process.jumps or process.diffusion):
            return

        def build(mesh: MarchSettings) -> SurplusGivenRuin:
            return SurplusGivenRuin(_TimeAtLevels(process, scale, capital, upper, log_reach, mesh).exposure())

        def question(law: SurplusGivenRuin) -> tuple[SurplusGivenRuin, float]:
            return law, law.error if law.total.log > LOG_NEGLIGIBLE else 0.0

        law = Refining(build, process.tolerance, process.jumps).answer(question, f"the {self.label}")
        if law.total.log > LOG_NEGLIGIBLE:
            self._law = law
            self.error = law.error
            self.probability = min(float(law.total), 1.0) if self.defect else 1.0

    def given_ruin(self) -> SurplusGivenRuin:
        """The same level, on condition that ruin comes first: a proper law."""
        if self._law is None:
            raise ModelError("ruin cannot come first from this capital, or its chance underflows; give a lower capital")
        self._law._recipe = answered(self, "given_ruin")
        return self._law

    def joint_sf(self, surplus: ArrayLike, deficit: ArrayLike) -> Values:
        """The chance that ruin comes first, from a level above `surplus` and to more than `deficit` below 0."""
        if self._law is None:
            return np.zeros(np.broadcast(surplus, deficit).shape)[()]
        return self.probability * self._law.joint_sf(surplus, deficit)

    def joint_pdf(self, surplus: ArrayLike, deficit: ArrayLike) -> Values:
        """The joint density of the surplus and the deficit, on the event that ruin comes first."""
        if self._law is None:
            return np.zeros(np.broadcast(surplus, deficit).shape)[()]
        return self.probability * self._law.joint_pdf(surplus, deficit)

    def support(self) -> tuple[float, float]:
        return self._law.support() if self._law else (0.0, 0.0)

    @property
    def atoms(self) -> dict[float, float]:
        return {level: mass * self.probability for level, mass in self._law.atoms.items()} if self._law else {}

    @elementwise
    def cdf(self, x: ArrayLike) -> Values:  # type: ignore[override]
        """The chance of ruin first, from a level of at most x. It may be far smaller than the rounding of `defect`."""
        return self.probability * self._law.cdf(x) if self._law else super().cdf(x)

    def _sf(self, x: Array) -> Array:
        return np.asarray(self.defect + self.probability * self.given_ruin().sf(x))

    def _logsf(self, x: Array) -> Array:
        return super()._logsf(x) if self.defect else np.asarray(self.given_ruin().logsf(x))

    def _pdf(self, x: Array) -> Array:
        return np.asarray(self.probability * self.given_ruin().pdf(x))

    def _moment(self, order: int) -> float:
        return self.given_ruin().moment(order)

    def _quantiles(self, below: Array, above: Array) -> Values:
        if not self.probability:
            return np.where((below >= 0) & (above >= 0), math.inf, math.nan)[()]
        with np.errstate(over="ignore"):
            share = below / self.probability
        found = self.given_ruin().ppf(share) if self.defect else self.given_ruin()._quantiles(share, above)
        return np.where((share > 1) & (above >= 0), math.inf, found)[()]


def deficit_law(surplus: SurplusGivenRuin) -> Distribution:
    """The law of the deficit that goes with one of the surplus."""
    if surplus.exposure.creeping.log >= surplus.total.log:
        return Certain(0.0, DeficitGivenRuin.label)
    return DeficitGivenRuin(surplus.exposure, surplus.error)


class _TimeAtLevels:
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
        self._process, self._scale, self._mesh = process, scale, mesh
        self._capital, self._upper, self._log_reach = capital, upper, log_reach
        self._root = process.root(0.0)[0]
        solver = _ladder_solver(process, self._root, mesh)
        self._to_capital = _up_to(solver, capital)
        self._to_upper = _up_to(solver, upper) if upper < math.inf and log_reach > -UNDERFLOW else None
        self._error = solver.march(True).worst
        # Levels are rounded when they are measured down from the capital or the upper level.
        if process.jumps:
            self._error += FEW_ROUNDINGS * capital / process.jumps.scale
        if upper < math.inf:
            self._error += 8 * FEW_ROUNDINGS * upper / (upper - capital)

    def exposure(self) -> Exposure:
        """r times the rate of the jumps."""
        process = self._process
        jumps = process.jumps or Constant(0.0)
        top = min(self._upper, jumps.support()[1])
        density = self._density(jumps.scale, top)
        beyond = Scaled()
        if self._upper == math.inf and not self._root and self._capital < top:
            beyond = Scaled.from_log(float(self._scale.log(self._capital))) * process.jump_rate
        return Exposure(jumps, density, top, self._error + self._scale.error, beyond, creeping=self._creeping())

    def _creeping(self) -> Scaled:
        """The chance of ruin without a jump."""
        diffusion = self._process.diffusion
        if not diffusion:
            return Scaled()
        if not self._capital:
            return Scaled(1.0)
        slope = self._to_capital.at(self._capital)
        if self._to_upper is not None:
            slope -= self._to_upper.at(self._upper) * Scaled.from_log(self._log_reach)
        return slope * diffusion if slope.log > -math.inf else Scaled()

    def _density(self, length: float, top: float) -> Series:
        """Up to the top, or as far as r is neither constant nor lost to underflow."""
        capital, upper, root = self._capital, self._upper, self._root
        points = [np.array([capital]), capital - self._to_capital.edges, length * OCTAVES]
        if self._to_upper is not None:
            points.append(upper - self._to_upper.edges)
        if root:
            end = capital + UNDERFLOW / root
            points.append(np.arange(0, FADED, _EFOLDS_PER_CELL) / root)
            points.append(capital + np.arange(0, UNDERFLOW, _EFOLDS_PER_CELL) / root)
        else:
            end = capital if upper == math.inf else upper

        def logs(y: Array) -> Array:
            lanes = np.stack([self._logs(y, low_order=False), self._logs(y, low_order=True)])
            return np.asarray(lanes + math.log(self._process.jump_rate))

        tolerance = _LAST_TERMS * (self._mesh.tolerance + self._error)
        passes = 1 if self._mesh.kink_tolerance else _MOST_PASSES
        return fit_density(np.concatenate(points), min(top, end), logs, tolerance, passes)

    def _logs(self, y: Array, *, low_order: bool) -> Array:
        logs = np.empty(y.shape)
        is_low = y < self._capital
        logs[is_low] = self._logs_below_capital(y[is_low], low_order)
        logs[~is_low] = self._logs_above_capital(y[~is_low])
        return logs

    def _logs_below_capital(self, y: Array, low_order: bool) -> Array:
        logs = self._log_integral(self._to_capital, self._capital, y, low_order)
        if self._to_upper is None:
            return logs
        less = self._log_integral(self._to_upper, self._upper, y, low_order) + self._log_reach
        with np.errstate(all="ignore"):
            return np.where(less < logs, logs + np.log(-np.expm1(less - logs)), -math.inf)

    def _logs_above_capital(self, y: Array) -> Array:
        at_capital = self._scale.log(self._capital)
        if self._upper == math.inf or not len(y):
            return np.asarray(at_capital - self._root * y)
        uppers = np.full(len(y), self._upper)
        return np.asarray(at_capital + log_reach_probability(self._scale, uppers - y, uppers))

    def _log_integral(self, ladder: Series, level: float, y: Array, low_order: bool) -> Array:
        """The logarithm of I(level, y)."""
        if not self._root or not len(y):
            return ladder.above(level - y, log=True, low_order=low_order)
        width = min(FADED / self._root, level)
        window = Table(lambda w: self._root * (w - width), width, end=width, reach=width, logarithmic=True)
        return ladder.convolution(window, level - y + width, log=True, low_order=low_order)


def _up_to(solver: ScaleSolver, level: float) -> Series:
    """A copy of the derivative that ends at this level, or where it underflows."""
    solution = solver.reach(True, level)
    return Series(solution.edges if len(solution) else [0.0], *solution.terms())


def _ladder_solver(process: JumpProcess, root: float, mesh: MarchSettings) -> ScaleSolver:
    """A solver whose derivative is U."""
    if not root:
        return process.solver(0.0, mesh, settles=process.mean > 0)
    kernel = Ladder(process.jumps, root).kernel() if process.jumps else None
    return process.solver(0.0, mesh, kernel=kernel, drift=process.drift + process.diffusion * root)
