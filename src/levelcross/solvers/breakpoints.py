"""Where a solution is rough: at the breaks of the model, and at their sums with the sizes that jobs favour."""

from __future__ import annotations

import math

import numpy as np

from levelcross._types import Array
from levelcross.parts.laws.base import Law, merge_atoms

#: Each further job smooths a break by one derivative.
_FADING = 0.03
_GENERATIONS = 20
_WIDEST = 128


def kink_sizes(work: Law, found: list[float] | None = None) -> tuple[Array, Array]:
    """The jumps and kinks of a survival function, and how much each matters."""
    positions, masses = work.atoms
    kinks = [*work.breaks, *(found or ())]
    if kinks:
        positions, masses = np.append(positions, kinks), np.append(masses, np.full(len(kinks), 0.1 / len(kinks)))
    keep = (positions > 0) & (positions < math.inf) & (masses > (0.005 if work.has_many_atoms else 1e-18))
    return _strongest(positions[keep], masses[keep], 8 * _WIDEST)


def spread_breakpoints(
    seeds: Array, break_weights: Array, sizes: Array, weights: Array, end: float
) -> tuple[Array, Array]:
    """Sorted breakpoints: the seeds, with their own weights, and what jobs of these sizes make of them."""
    points, strengths = [seeds], [break_weights]
    level, strength = _strongest(seeds, np.minimum(break_weights, 1.0), _WIDEST)
    if len(sizes) == 1:
        counts = np.arange(1, _GENERATIONS + 1)
        points.append(np.add.outer(level, sizes[0] * counts).ravel())
        strengths.append(np.multiply.outer(strength, (_FADING * weights[0]) ** counts / _FADING).ravel())
    for generation in range(0 if len(sizes) < 2 else 1 if len(sizes) > _WIDEST else 2 if len(sizes) > 12 else 8):
        level = np.add.outer(level, sizes).ravel()
        strength = np.multiply.outer(strength, weights * (_FADING if generation else 1.0)).ravel()
        level, strength = _strongest(*merge_atoms(level[level < end], strength[level < end]), 8 * _WIDEST)
        points.append(level)
        strengths.append(strength)
        level, strength = _strongest(level, strength, _WIDEST)
    everything, ranked = np.concatenate(points), np.concatenate(strengths)
    order = np.argsort(everything)
    return everything[order], ranked[order]


def _strongest(points: Array, break_weights: Array, count: int) -> tuple[Array, Array]:
    if len(points) <= count:
        return points, break_weights
    chosen = np.argpartition(break_weights, -count)[-count:]
    return points[chosen], break_weights[chosen]
