"""Laws as a simulation saw them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from levelcross._core.simulate import TIE
from levelcross._pickling import Recipe, stored
from levelcross._types import Array, Function
from levelcross.parts.laws.base import merge_atoms
from levelcross.results.counts import CountLaw
from levelcross.results.distribution import Distribution
from levelcross.results.expectation import Means
from levelcross.simulation.bins import Masses
from levelcross.simulation.estimate import Estimate

#: An atom is moved to a number of this many digits if it is within this share of one.
_TIDY_DIGITS = 9
_UNTIDY = 1e-12
#: A variance below this share of the second moment has lost half its digits to the subtraction.
_CANCELLED = 1e-8
#: Means are taken over this many parts of each bin, so that a function which jumps misplaces little of one.
_PARTS = 16
#: What a stored law holds, but for its label, error and defect.
_ARRAYS = ("points", "point_masses", "lows", "highs", "masses", "moments")


class Observed(Distribution):
    """A law as a simulation or a replay saw it, with the methods of a solved one.

    It has atoms, and a density that is even within each bin. The first two moments are those of the run exactly.

    Attributes:
        error: The relative standard error of the mean. Probabilities far in the tail are much less certain.

    Examples:
        >>> wait = lc.Queue(0.5, stats.expon()).simulate(200_000, seed=1).waiting_time
        >>> round(wait.atoms[0], 2), round(float(wait.ppf(0.9)), 1)
        (0.5, 3.2)
    """

    def __init__(self, name: str, masses: Masses, mean: Estimate, moments: tuple[float, float]) -> None:
        self.label = f"observed {name}"
        self.error = mean.stderr / mean.value if 0 < mean.value < math.inf else 0.0
        self._moments = moments
        total = masses.point_weights.sum() + masses.weights.sum()
        finite = masses.points < math.inf
        self.defect = float(masses.point_weights[~finite].sum() / total)
        self._points, weights = merge_atoms(_tidied(masses.points[finite]), masses.point_weights[finite])
        self._point_masses = weights / total
        self._lows = masses.lows
        self._highs = masses.highs
        self._masses = masses.weights / total

    def support(self) -> tuple[float, float]:
        """The smallest and the largest value seen, to within a bin.

        Examples:
            >>> lc.Queue(0.8, stats.expon(), lc.PartialRejection(3)).simulate(10_000, seed=1).workload.support()
            (0.0, 3.0)
        """
        lowest = np.append(self._points, self._lows).min(initial=math.inf)
        highest = math.inf if self.defect else np.append(self._points, self._highs).max()
        return float(lowest), float(highest)

    @property
    def atoms(self) -> dict[float, float]:
        """The point masses, by position, in order."""
        return dict(zip(self._points.tolist(), self._point_masses.tolist(), strict=True))

    def _cdf(self, x: Array) -> Array:
        atoms = np.append(0.0, np.cumsum(self._point_masses))[self._atoms_up_to(x)]
        return atoms + self._between_bins(x, np.append(0.0, np.cumsum(self._masses)))

    def _sf(self, x: Array) -> Array:
        atoms = _tail_sums(self._point_masses)[self._atoms_up_to(x)]
        return self.defect + atoms + self._between_bins(x, _tail_sums(self._masses))

    def _pdf(self, x: Array) -> Array:
        index = np.searchsorted(self._highs, x, side="right")
        densities = np.append(self._masses / (self._highs - self._lows), 0.0)
        return np.where(x >= np.append(self._lows, math.inf)[index], densities[index], 0.0)

    def _moment(self, order: int) -> float:
        if order <= 2:
            return self._moments[order - 1]
        nodes, weights = self._nodes()
        with np.errstate(over="ignore"):
            return float(weights @ nodes**order)

    def _variance(self) -> float:
        mean, second = self._moments
        if second - mean**2 > _CANCELLED * second:
            return second - mean**2
        nodes, weights = self._nodes()
        return float(weights @ (nodes - mean) ** 2)

    def _means(self, function: Function) -> Means:
        nodes, weights = self._nodes()
        values = function(nodes)
        return Means(weights @ values, weights @ np.abs(values), np.zeros(values.shape[1]))

    def _nodes(self) -> tuple[Array, Array]:
        """A rule for means: the atoms, and the two Gauss points of each part of a bin."""
        gauss_points = 0.5 + np.array([-1, 1]) / math.sqrt(12)
        shares = np.add.outer(np.arange(_PARTS), gauss_points).ravel() / _PARTS
        in_bins = self._lows[:, None] + np.outer(self._highs - self._lows, shares)
        weights = np.repeat(self._masses / len(shares), len(shares))
        return np.append(self._points, in_bins), np.append(self._point_masses, weights)

    def _quantiles(self, below: Array, above: Array) -> Any:
        if len(self._masses):
            return super()._quantiles(below, above)
        # With atoms alone nothing need be searched for. A share that is met but for rounding is met.
        index = np.searchsorted(np.cumsum(self._point_masses), below * (1 - TIE))
        values = np.append(self._points, self.support()[1])[index]
        return np.where((below >= 0) & (above >= 0), values, math.nan)[()]

    def _scale(self) -> float:
        return self._moments[0] if 0 < self._moments[0] < math.inf else 1.0

    def __reduce__(self) -> Recipe:
        return stored("Observed", self._data())

    def _data(self) -> dict[str, Any]:
        arrays = {name: getattr(self, f"_{name}") for name in _ARRAYS}
        return {"label": self.label, "error": self.error, "defect": self.defect, **arrays}

    @classmethod
    def _from_stored(cls, data: dict[str, Any]) -> Observed:
        law = cls.__new__(cls)
        vars(law).update({f"_{name}" if name in _ARRAYS else name: value for name, value in data.items()})
        return law

    def _atoms_up_to(self, x: Array) -> NDArray[np.intp]:
        return np.searchsorted(self._points, x * (1 + TIE), side="right")

    def _between_bins(self, x: Array, at_edges: Array) -> Array:
        if not len(self._masses):
            return np.zeros_like(x)
        return np.interp(x, np.column_stack([self._lows, self._highs]).ravel(), np.repeat(at_edges, 2)[1:-1])


class ObservedCount(Observed, CountLaw):
    """The law of a number of jobs as a simulation saw it, with `pmf`.

    Examples:
        >>> lc.Queue(0.5, stats.expon()).simulate(200_000, seed=1).number_in_system.pmf([0, 1]).round(2)
        array([0.5 , 0.25])
    """

    def __init__(self, name: str, weights: Array, mean: Estimate) -> None:
        """`weights` has what was seen of each of 0, 1, 2, ..."""
        shares = weights / weights.sum()
        counts = np.arange(float(len(weights)))
        moments = float(shares @ counts), float(shares @ counts**2)
        super().__init__(name, _atomic(counts, weights), mean, moments)

    def _exactly(self, n: Array) -> Array:
        index = np.searchsorted(self._points, n)
        return np.where(self._points[index] == n, self._point_masses[index], 0.0)

    def _above(self, n: Array) -> Array:
        return self._sf(n)

    def _at_most(self, n: Array) -> Array:
        return self._cdf(n)

    def __reduce__(self) -> Recipe:
        return stored("ObservedCount", self._data())


def observed_exactly(name: str, values: Array, mean: Estimate | None = None) -> Observed:
    """The law with an atom at each value. Without an estimate of their mean, the values are taken as independent."""
    first = float(values.mean())
    if mean is None:
        mean = Estimate(first, float(values.std()) / math.sqrt(len(values)) if first < math.inf else math.inf)
    return Observed(name, _atomic(values, np.ones(len(values))), mean, (first, float(np.mean(values**2))))


def _atomic(points: Array, weights: Array) -> Masses:
    none = np.empty(0)
    return Masses(points, weights, none, none, none)


def _tail_sums(masses: Array) -> Array:
    return np.append(np.cumsum(masses[::-1])[::-1], 0.0)


def _tidied(points: Array) -> Array:
    """Puts an atom at 0.1 + 0.2 where the user will look for it."""
    with np.errstate(all="ignore"):
        scaled = points * 10.0 ** (_TIDY_DIGITS - 1 - np.floor(np.log10(points)))
        near = np.flatnonzero(np.abs(scaled - np.round(scaled)) <= _UNTIDY * scaled)
    distinct, index = np.unique(points[near], return_inverse=True)
    tidied = points.copy()
    tidied[near] = np.array([float(f"{point:.{_TIDY_DIGITS}g}") for point in distinct.tolist()])[index]
    return tidied
