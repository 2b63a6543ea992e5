"""Laws as a simulation saw them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levelcross._core.simulate import TIE
from levelcross._types import Array
from levelcross.parts.laws.base import merge_atoms
from levelcross.results.distribution import Distribution
from levelcross.simulation.bins import Masses
from levelcross.simulation.estimate import Estimate


class Observed(Distribution):
    """Atoms and a density that is even within each bin. The first two moments are those of the run exactly.

    Attributes:
        error: The relative standard error of the mean. Probabilities far in the tail are much less certain.
    """

    def __init__(self, name: str, masses: Masses, mean: Estimate, moments: tuple[float, float]) -> None:
        self.label = f"observed {name}"
        self.error = mean.stderr / mean.value if mean.value else 0.0
        self._moments = moments
        total = masses.point_weights.sum() + masses.weights.sum()
        self._points, self._point_masses = merge_atoms(_tidied(masses.points), masses.point_weights / total)
        self._lows, self._highs, self._masses = masses.lows, masses.highs, masses.weights / total

    def support(self) -> tuple[float, float]:
        """The smallest and the largest value seen, to within a bin."""
        return float(np.append(self._points, self._lows).min()), float(np.append(self._points, self._highs).max())

    @property
    def atoms(self) -> dict[float, float]:
        """The point masses, by position, in order."""
        return dict(zip(self._points.tolist(), self._point_masses.tolist(), strict=True))

    def _cdf(self, x: Array) -> Array:
        atoms = np.append(0.0, np.cumsum(self._point_masses))[self._atoms_up_to(x)]
        return atoms + self._between_bins(x, np.append(0.0, np.cumsum(self._masses)))

    def _sf(self, x: Array) -> Array:
        return _tail_sums(self._point_masses)[self._atoms_up_to(x)] + self._between_bins(x, _tail_sums(self._masses))

    def _pdf(self, x: Array) -> Array:
        index = np.searchsorted(self._highs, x, side="right")
        densities = np.append(self._masses / (self._highs - self._lows), 0.0)
        return np.where(x >= np.append(self._lows, math.inf)[index], densities[index], 0.0)

    def _moment(self, order: int) -> float:
        if order <= 2:
            return self._moments[order - 1]
        middles, offsets = (self._highs + self._lows) / 2, (self._highs - self._lows) / math.sqrt(12)
        with np.errstate(over="ignore"):
            in_bins = ((middles - offsets) ** order + (middles + offsets) ** order) / 2
            return float(self._point_masses @ self._points**order + self._masses @ in_bins)

    def _scale(self) -> float:
        return self._moments[0] or 1.0

    def _atoms_up_to(self, x: Array) -> Any:
        return np.searchsorted(self._points, x * (1 + TIE), side="right")

    def _between_bins(self, x: Array, at_edges: Array) -> Array:
        if not len(self._masses):
            return np.zeros_like(x)
        return np.interp(x, np.column_stack([self._lows, self._highs]).ravel(), np.repeat(at_edges, 2)[1:-1])


class ObservedCount(Observed):
    """The law of a number of jobs, from the weight seen for each of 0, 1, 2, ..."""

    def __init__(self, name: str, weights: Array, mean: Estimate) -> None:
        self._shares, counts, none = weights / weights.sum(), np.arange(float(len(weights))), np.empty(0)
        moments = float(self._shares @ counts), float(self._shares @ counts**2)
        super().__init__(name, Masses(counts, weights, none, none, none), mean, moments)

    def pmf(self, k: ArrayLike) -> Any:
        """The chance of exactly k."""
        k = np.asarray(k, dtype=float)
        possible = (k >= 0) & (k < len(self._shares)) & (k == np.floor(k))
        return np.where(possible, self._shares[np.where(possible, k, 0).astype(int)], np.where(np.isnan(k), k, 0))[()]


def _tail_sums(masses: Array) -> Array:
    return np.append(np.cumsum(masses[::-1])[::-1], 0.0)


def _tidied(points: Array) -> Array:
    """Puts an atom at 0.1 + 0.2 where the user will look for it."""
    short = np.array([float(f"{point:.9g}") for point in points.tolist()])
    return np.where(np.abs(short - points) <= 1e-12 * points, short, points)
