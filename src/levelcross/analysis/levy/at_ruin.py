"""The surplus before ruin and the deficit at ruin, from where the process is exposed to jumps before it is ruined.

If e(y) dy jumps are expected to start from dy before ruin, then ruin comes from dy and by a jump of size dz > y with
chance `e(y) dy P(B ∈ dz)`. This is Corollary 2 of Bertoin (1997), and Proposition 4.1 of Zwart (2015).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from levelcross._core.quadrature import LOW_ORDER_TERMS, Table
from levelcross._core.scaled import Scaled
from levelcross._core.series import Series
from levelcross._types import Array, Values
from levelcross.numerics.legendre import SIGNS
from levelcross.numerics.sampled import nodes_on, series_of_logs
from levelcross.numerics.tails import log_tails, remainder, table_tail
from levelcross.parts.laws.base import Law
from levelcross.parts.laws.transforms import Quadrature
from levelcross.results.arguments import broadcast, levels
from levelcross.results.distribution import Distribution
from levelcross.results.integrated import Integrated, integrate_each
from levelcross.solvers.refining import SAFETY

#: The logarithm of a chance of ruin that is lost to underflow.
LOG_NEGLIGIBLE = -720.0
#: In typical jumps: edges that double, out to where no tail is followed.
OCTAVES = 2.0 ** np.arange(-2, 340)
#: Cells narrower than this share of their level are merged: their nodes would coincide.
_NARROWEST = 1e-13
#: Below this, one minus the survival function would magnify its rounding a hundred times.
_SMALL_SHARE = 1e-2


@dataclass(frozen=True)
class Exposure:
    """The expected number of jumps that start at each level before ruin.

    Attributes:
        jumps: The law of their size.
        density: For each unit of level, from 0 on.
        top: The highest level from which ruin can come.
        error: The relative error that the low-order terms of `density` do not show.
        beyond: The density from the end of that series on, if it is a constant there.
        is_cut_short: Whether instead it goes on as it did before that end.
        at_top: The jumps that start at `top` itself, where a barrier holds the process.
        creeping: The chance of ruin with no jump, through a Gaussian part.
    """

    jumps: Law
    density: Series
    top: float
    error: float
    beyond: Scaled = field(default_factory=Scaled)
    is_cut_short: bool = False
    at_top: Scaled = field(default_factory=Scaled)
    creeping: Scaled = field(default_factory=Scaled)

    @property
    def end(self) -> float:
        """Where the series ends."""
        return float(self.density.edges[-1])


def fit_density(points: ArrayLike, end: float, logs: Callable[[Array], Array], tolerance: float, passes: int) -> Series:
    """A series on [0, end] with edges at these points. Cells whose last terms exceed the tolerance are halved.

    Args:
        points: Any that lie outside are ignored.
        end: Of the series.
        logs: For a vector of levels, the function's logarithm and that of its low-order twin, as two rows.
        tolerance: Relative to each cell's mean.
        passes: The most times that cells are fitted.
    """
    edges = np.unique(np.clip(np.append(points, [0.0, end]), 0.0, end))
    edges = edges[np.append(True, np.diff(edges) > _NARROWEST * edges[1:])]
    if len(edges) < 2:
        return Series([0.0, 1e-300], np.zeros((1, 2, 16)))
    is_new = np.ones(len(edges) - 1, bool)
    values = np.empty((2, *nodes_on(edges).shape))
    for _ in range(passes):
        nodes = nodes_on(edges)[is_new]
        values[:, is_new] = logs(nodes.ravel()).reshape(2, *nodes.shape)
        series = series_of_logs(edges, values[0], values[1], LOW_ORDER_TERMS)
        terms = series.terms()[0][:, 0]
        is_coarse = abs(terms[:, -2:]).sum(axis=1) > tolerance * abs(terms[:, 0])
        is_coarse &= np.diff(edges) > _NARROWEST * edges[1:]
        if not is_coarse.any():
            break
        edges = np.union1d(edges, (edges[:-1] + edges[1:])[is_coarse] / 2)
        values = np.repeat(values, 1 + is_coarse, axis=1)
        is_new = np.repeat(is_coarse, 1 + is_coarse)
    return series


class SurplusGivenRuin(Distribution):
    """The level just before ruin, given ruin. With `joint_sf` and `joint_pdf` it is also the law of the deficit.

    Examples:
        >>> surplus = lc.RiskProcess(1.5, 1.0, stats.expon()).surplus_before_ruin(0)
        >>> print(f"{surplus.sf(1):.6f} {surplus.joint_sf(1, 2):.6f}")
        0.367879 0.049787
    """

    label = "surplus before ruin, given ruin"

    def __init__(self, exposure: Exposure) -> None:
        self.exposure = exposure
        self._jumps = exposure.jumps
        self._survival = exposure.jumps.table()
        self._density = exposure.density.times(self._survival)
        self._from_top = exposure.at_top * float(exposure.jumps.sf(exposure.top))
        self._from_beyond = self._moment_beyond(0) or Scaled()
        #: The chance of ruin.
        self.total = exposure.creeping + self._density.integral() + self._from_beyond + self._from_top
        self.error = SAFETY * self.total.error + exposure.error

    def joint_sf(self, surplus: ArrayLike, deficit: ArrayLike) -> Values:
        """The chance that the surplus before ruin and the deficit at ruin both exceed these values."""
        surpluses, deficits = broadcast(surplus=levels(surplus, "surplus"), deficit=levels(deficit, "deficit"))
        chances = np.zeros(surpluses.shape)
        with self._lock:
            for index in np.ndindex(chances.shape):
                if deficits[index] < 0:
                    chances[index] = self.sf(surpluses[index])
                elif surpluses[index] < self.exposure.top and deficits[index] < math.inf:
                    chances[index] = float(self._both_above(float(surpluses[index]), float(deficits[index])))
        return np.clip(chances, 0.0, 1.0)[()]

    def joint_pdf(self, surplus: ArrayLike, deficit: ArrayLike) -> Values:
        """The joint density of those two, where ruin comes by a jump from the continuous part of their law."""
        surpluses, deficits = broadcast(surplus=levels(surplus, "surplus"), deficit=levels(deficit, "deficit"))
        values = np.zeros(surpluses.shape)
        inside = (surpluses >= 0) & (surpluses < self.exposure.top) & (deficits >= 0) & (deficits < math.inf)
        with self._lock:
            exposed = np.exp(self._log_exposure(surpluses[inside]) - self.total.log)
            values[inside] = exposed * self._jumps.pdf(surpluses[inside] + deficits[inside])
        return values[()]

    def _log_exposure(self, y: Array) -> Array:
        exposure = self.exposure
        return np.where(y < exposure.end, exposure.density.values(y, log=True), exposure.beyond.log)

    def _both_above(self, surplus: float, deficit: float) -> Scaled:
        exposure = self.exposure
        mass = exposure.at_top * float(self._jumps.sf(exposure.top + deficit))
        if exposure.beyond:
            lowest = max(surplus, exposure.end) + deficit
            mass += exposure.beyond * Scaled.from_log(float(_log_tails(self._jumps, self._survival, lowest)[0]))
        if surplus < exposure.end:
            edges = np.unique(np.maximum(exposure.density.edges, surplus))
            rule = Quadrature.on(self._survival, edges[:-1] + deficit, edges[1:] + deficit)
            nodes = np.clip(rule.nodes - deficit, 0.0, exposure.end)
            logs = exposure.density.values(nodes.ravel(), log=True).reshape(nodes.shape) + rule.logs
            mass += self.total * float((rule.weights * np.exp(logs - self.total.log)).sum())
        return mass / self.total

    def _moment_beyond(self, order: int) -> Scaled | None:
        """What the levels past the series add to a moment; None if that is infinite."""
        exposure = self.exposure
        if exposure.end >= exposure.top:
            return Scaled()
        if exposure.is_cut_short:
            rest, uncertainty = remainder(lambda lo, hi: self._density.integral(lo, hi, order), exposure.end)
            return None if rest is None else rest.widened(uncertainty)
        if not exposure.beyond:
            return Scaled()
        rest = table_tail(self._survival, exposure.end, self._jumps.span, exposure.top, order)
        return None if rest is None else rest * exposure.beyond

    def support(self) -> tuple[float, float]:
        if self._density.integral() or self._from_beyond:
            return 0.0, self.exposure.top
        level = self.exposure.top if self._from_top else 0.0
        return level, level

    def _scale(self) -> float:
        return min(self.exposure.top, 4 * self._jumps.scale) or 1.0

    @property
    def atoms(self) -> dict[float, float]:
        masses = ((0.0, self.exposure.creeping), (self.exposure.top, self._from_top))
        return {level: float(mass / self.total) for level, mass in masses if mass}

    def _cdf(self, x: Array) -> Array:
        exposure = self.exposure
        values = float(exposure.creeping / self.total) + self._density.below(x, self.total)
        far = x > exposure.end
        if exposure.beyond and far.any():
            means = self._survival.log_means(np.full(far.sum(), exposure.end), x[far])
            values[far] += np.exp(means + (exposure.beyond / self.total).log) * (x[far] - exposure.end)
        return np.asarray(values)

    def _logsf(self, x: Array) -> Array:
        exposure = self.exposure
        logs = np.logaddexp(self._density.above(x, self.total, log=True), (self._from_top / self.total).log)
        if exposure.beyond:
            tails = _log_tails(self._jumps, self._survival, np.maximum(x, exposure.end))
            logs = np.logaddexp(logs, tails + (exposure.beyond / self.total).log)
        return np.asarray(logs)

    def _sf(self, x: Array) -> Array:
        return np.exp(self._logsf(x))

    def _pdf(self, x: Array) -> Array:
        return np.asarray(np.exp(self._log_exposure(x) + self._jumps.logsf(x) - self.total.log))

    def _moment(self, order: int) -> float:
        beyond = self._moment_beyond(order)
        if beyond is None:
            return math.inf
        at_top = self._from_top * self.exposure.top**order if self._from_top else Scaled()
        return float((self._density.integral(power=order) + beyond + at_top) / self.total)


class DeficitGivenRuin(Integrated):
    """How far below 0 ruin lands, given ruin. It exceeds z with a chance in proportion to `∫ e(y) S(y + z) dy`."""

    label = "deficit at ruin, given ruin"

    def __init__(self, exposure: Exposure, error: float) -> None:
        self.error = error
        self._exposure = exposure
        self._jumps = exposure.jumps
        self._survival = exposure.jumps.table()
        # As a function of −y, the exposure makes that integral a convolution.
        terms, exponents = exposure.density.terms()
        signs = SIGNS[: terms.shape[-1]]
        self._mirrored = Series(-exposure.density.edges[::-1], terms[::-1] * signs, exponents[::-1].copy())
        self._log_total = float(np.logaddexp(self._log_masses(np.zeros(1))[0], exposure.creeping.log))
        self._at_zero = math.exp(exposure.creeping.log - self._log_total)

    def _log_masses(self, x: Array) -> Array:
        """Of the chances of ruin with a deficit above x."""
        exposure = self._exposure
        logs = self._mirrored.convolution(self._survival, x, log=True)
        if exposure.beyond:
            logs = np.logaddexp(logs, exposure.beyond.log + _log_tails(self._jumps, self._survival, exposure.end + x))
        if exposure.at_top:
            logs = np.logaddexp(logs, exposure.at_top.log + self._jumps.logsf(exposure.top + x))
        return np.asarray(logs)

    def _logsf(self, x: Array) -> Array:
        return self._log_masses(x) - self._log_total

    def _sf(self, x: Array) -> Array:
        return np.exp(self._logsf(x))

    def _cdf(self, x: Array) -> Array:
        values = -np.expm1(self._logsf(x))
        positions, masses = np.array(list(self.atoms.items())).reshape(-1, 2).T
        for index in np.flatnonzero(values < _SMALL_SHARE):
            spread = integrate_each(self._pdf, np.array([0.0, x[index]]), self._rtol)[0][0] if x[index] else 0.0
            values[index] = spread + masses[positions <= x[index]].sum()
        return values

    @cached_property
    def _jump_density(self) -> Table:
        jumps = self._jumps
        return Table(jumps.pdf, jumps.scale, end=jumps.support()[1], breaks=jumps.breaks)

    def _pdf(self, x: Array) -> Array:
        exposure, jumps = self._exposure, self._jumps
        total = Scaled.from_log(self._log_total)
        values = np.zeros(x.shape)
        if jumps.continuous_mass:
            values += self._mirrored.convolution(self._jump_density, x, total)
        if exposure.beyond:
            values += float(exposure.beyond / total) * jumps.sf(exposure.end + x)
        if exposure.at_top:
            values += float(exposure.at_top / total) * jumps.pdf(exposure.top + x)
        sizes, masses = jumps.atoms
        for index in range(len(x) if len(sizes) else 0):
            starts = sizes - x[index]
            inside = (starts > 0) & (starts <= exposure.end)
            values[index] += masses[inside] @ exposure.density.values(starts[inside] * (1 - 2**-52), total)
        return values

    @cached_property
    def atoms(self) -> dict[float, float]:
        exposure = self._exposure
        atoms = {0.0: self._at_zero} if self._at_zero else {}
        if exposure.at_top:
            sizes, masses = self._jumps.atoms
            shares = masses * math.exp(exposure.at_top.log - self._log_total)
            fatal = sizes > exposure.top
            atoms.update(zip((sizes[fatal] - exposure.top).tolist(), shares[fatal].tolist(), strict=True))
        return atoms

    def support(self) -> tuple[float, float]:
        return 0.0, self._jumps.support()[1]

    def _scale(self) -> float:
        return min(4 * self._jumps.scale, self.support()[1]) or 1.0

    def _edges(self, upto: float) -> Array:
        edges = np.concatenate([self._jumps.scale * OCTAVES, self._jumps.breaks, list(self.atoms)])
        return np.unique(edges[edges < upto])


def _log_tails(jumps: Law, survival: Table, x: ArrayLike) -> Array:
    """Logarithms of the integrals of the survival function from each point on."""
    top = jumps.support()[1]
    return log_tails(survival, np.minimum(np.atleast_1d(x), top), jumps.span, top)
