"""The ripples that steps of favoured or nearly constant size leave in a law of time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from levelcross.analysis.periods.atoms import common_step
from levelcross.parts.law import Law

_MOST_SIZES, _MOST_PEAKS = 256, 2
#: In cycles for each mean step: the frequencies among which peaks are sought.
_FREQUENCIES = np.arange(0.25, 32, 1 / 64)
#: A ripple that keeps less than this share of its size with each step is gone before inversion loses sight of it.
_FAINT = 0.3


class Rhythm(NamedTuple):
    """A ripple in the distribution function, of at most about `period * density * exp(-fading * t) / π`."""

    period: float
    fading: float


def rhythms_of(steps: Law, speed: float) -> list[Rhythm]:
    """The strongest ripples in sums of these steps, each of which takes its size over the speed."""
    mean, (positions, masses) = steps.mean(), steps.atoms
    if not 0 < mean < math.inf:
        return []
    heaviest = np.argsort(-masses, kind="stable")[:_MOST_SIZES]
    positions, masses = positions[heaviest], masses[heaviest]
    if not (positions > 0).any():
        variation = max(steps.moment(2) / mean**2 - 1, 0.0)
        return [Rhythm(mean / speed, 2 * math.pi**2 * variation * speed / mean)] if variation <= 0.1 else []
    lattice = common_step(positions[positions > 0])
    periods = mean / _FREQUENCIES[_FREQUENCIES * lattice < 0.9 * mean]
    kept = masses @ np.cos(2 * math.pi * np.divide.outer(positions, periods))
    peaks = 1 + np.flatnonzero((kept[1:-1] > kept[:-2]) & (kept[1:-1] >= kept[2:]) & (kept[1:-1] > _FAINT))
    peaks = peaks[np.argsort(-periods[peaks] * kept[peaks] ** 8)][:_MOST_PEAKS]
    found = [*zip(periods[peaks].tolist(), kept[peaks].tolist(), strict=True)]
    if lattice:
        found.append((lattice, 1.0 if masses.sum() > 1 - 1e-12 else float(masses.sum())))
    return [Rhythm(period / speed, -math.log(min(share, 1.0)) * speed / mean) for period, share in found]


def continued(kinks: Sequence[float], rhythms: Sequence[Rhythm], end: float, most: int) -> list[float]:
    """The kinks, and then about `most` of their repeats up to `end` with a ripple that never fades."""
    period = next((rhythm.period for rhythm in rhythms if not rhythm.fading), 0.0)
    if not period or end > most * period:
        return list(kinks)
    times = {round(kink / period, 9): kink for kink in kinks}
    for kink in kinks:
        for time in np.arange(kink, end, period).tolist() if len(times) < most else ():
            times.setdefault(round(time / period, 9), time)
    return list(times.values())
