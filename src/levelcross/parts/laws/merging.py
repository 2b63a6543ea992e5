"""Laws with fewer atoms and nearly the same queues, for questions that need only a few digits."""

from __future__ import annotations

import math

import numpy as np

from levelcross._types import Array
from levelcross.parts.laws.base import Law, merge_atoms
from levelcross.parts.laws.builtin import Discrete


def coarsened(law: Law, atoms: int, *, cuts: tuple[float, ...] = ()) -> Law:
    """A discrete law with about so many atoms. Any other law, or one with few atoms, is returned as it is.

    Neighbouring atoms form groups, and each group becomes the two atoms of its Gauss rule, which keeps its mass and
    three moments. Mass at zero and at infinity stays. The caller must count the change in its error, for instance by
    solving with half the atoms too.

    Args:
        law: The law.
        atoms: How many to keep.
        cuts: Sizes that no group may straddle, such as a limit.
    """
    positions, masses = law.atoms
    if law.continuous_mass or len(positions) <= atoms:
        return law
    inner = (positions > 0) & (positions < math.inf)
    sizes, chances = positions[inner], masses[inner]
    groups = _groups(sizes, chances, max(atoms // 2, 1)) + np.searchsorted(np.sort(cuts), sizes)
    nodes, weights = _gauss_pairs(np.unique(groups, return_inverse=True)[1], sizes, chances)
    return Discrete(merge_atoms(np.append(nodes, positions[~inner]), np.append(weights, masses[~inner])))


def _groups(sizes: Array, chances: Array, count: int) -> Array:
    """Each atom's group. No group holds much of the jobs, of their work, or of the range in which rare ones lie."""
    jobs = np.cumsum(chances) / chances.sum()
    work = np.cumsum(chances * sizes) / (chances @ sizes)
    extent = np.sqrt(sizes / sizes[-1])
    return np.ceil(count * (jobs + work + extent) / 3).astype(int)


def _gauss_pairs(group: Array, sizes: Array, chances: Array) -> tuple[Array, Array]:
    """For each group, two points within it and their masses, with its mean, variance and skewness."""
    mass = np.bincount(group, chances)
    lowest = sizes[np.searchsorted(group, np.arange(len(mass)))]
    highest = sizes[np.searchsorted(group, np.arange(len(mass)), "right") - 1]
    mean = np.bincount(group, chances * sizes) / mass
    offsets = sizes - mean[group]
    variance = np.bincount(group, chances * offsets**2) / mass
    third = np.bincount(group, chances * offsets**3) / mass
    # The points are the roots of the second orthogonal polynomial, x² - 2 shift x - variance.
    is_spread = (highest > lowest) & (variance > 0)
    shift = np.divide(third, 2 * variance, out=np.zeros(len(mass)), where=is_spread)
    radius = np.sqrt(shift**2 + variance)
    tilt = np.divide(shift, radius, out=np.zeros(len(mass)), where=is_spread)
    nodes = np.clip([mean + shift - radius, mean + shift + radius], lowest, highest)
    return nodes.ravel(), (mass * np.array([1 + tilt, 1 - tilt]) / 2).ravel()
