"""Where a solution is rough: at the breaks of the model, and at their sums with the sizes that jobs favour."""

from __future__ import annotations

import math

import numpy as np

from levelcross._types import Array
from levelcross.parts.laws.base import KINK_WEIGHT, Law, merge_atoms

#: Each further job smooths a break by one derivative.
_BREAK_SHARE_PER_JOB = 0.03
#: With one size, its multiples up to this are breakpoints. By then 16 terms no longer see the kink.
_MULTIPLES = 20
#: The most breakpoints that a generation hands on to the next, and the most that it keeps.
_WIDEST = 128
_MOST_KEPT = 8 * _WIDEST
#: Lighter atoms give no breakpoint: the first among many atoms, which Sloan iteration serves, and the second among few.
_LIGHTEST_OF_MANY, _LIGHTEST = 0.005, 1e-18


def kink_sizes(work: Law, found: list[float] | None = None) -> tuple[Array, Array]:
    """The jumps and kinks of a survival function, and how much each matters."""
    positions, masses = work.atoms
    kinks = [*work.breaks, *(found or ())]
    if kinks:
        positions = np.append(positions, kinks)
        masses = np.append(masses, np.full(len(kinks), KINK_WEIGHT / len(kinks)))
    lightest = _LIGHTEST_OF_MANY if work.has_many_atoms else _LIGHTEST
    keep = (positions > 0) & (positions < math.inf) & (masses > lightest)
    return _strongest(positions[keep], masses[keep], _MOST_KEPT)


def spread_breakpoints(
    seeds: Array, break_weights: Array, sizes: Array, weights: Array, end: float
) -> tuple[Array, Array]:
    """Sorted breakpoints: the seeds, with their own weights, and what jobs of these sizes make of them."""
    points, strengths = [seeds], [break_weights]
    level, strength = _strongest(seeds, np.minimum(break_weights, 1.0), _WIDEST)
    if len(sizes) == 1:
        counts = np.arange(1, _MULTIPLES + 1)
        points.append(np.add.outer(level, sizes[0] * counts).ravel())
        strengths.append(
            np.multiply.outer(strength, (_BREAK_SHARE_PER_JOB * weights[0]) ** counts / _BREAK_SHARE_PER_JOB).ravel()
        )
    for generation in range(_generations(len(sizes))):
        level = np.add.outer(level, sizes).ravel()
        strength = np.multiply.outer(strength, weights * (_BREAK_SHARE_PER_JOB if generation else 1.0)).ravel()
        level, strength = _strongest(*merge_atoms(level[level < end], strength[level < end]), _MOST_KEPT)
        points.append(level)
        strengths.append(strength)
        level, strength = _strongest(level, strength, _WIDEST)
    everything, ranked = np.concatenate(points), np.concatenate(strengths)
    order = np.argsort(everything)
    return everything[order], ranked[order]


def _generations(sizes: int) -> int:
    """How many jobs are added to the seeds. With more sizes, their sums are soon too many and too light."""
    if sizes < 2:
        return 0
    if sizes <= 12:
        return 8
    return 2 if sizes <= _WIDEST else 1


def _strongest(points: Array, break_weights: Array, count: int) -> tuple[Array, Array]:
    if len(points) <= count:
        return points, break_weights
    chosen = np.argpartition(break_weights, -count)[-count:]
    return points[chosen], break_weights[chosen]
