"""The ripples that steps of favoured or nearly constant size leave in a law, as a function of time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from levelcross.numerics.lattice import lattice_step
from levelcross.parts.laws.base import Law

#: The share of the nodes of an inversion within which a frequency shows in the error of the sum.
SEEN_SHARE = 0.6
#: A sawtooth's height over that of its first harmonic, rounded up.
HARMONICS = 2.0

#: Each ripple may cost a solution of its own, and those after the strongest two are mostly their harmonics.
_MOST_PEAKS = 2
#: A law is sampled this often in each mean step, over this many of them, and its spectrum read up to this many cycles.
_SAMPLES, _SPAN, _CYCLES = 256, 64, 32
#: A ripple that keeps less than this share of its size with each step is gone before inversion loses sight of it.
_LEAST_KEPT = 0.15
#: A tail of this mass moves the spectrum too little to make a peak, and is left out.
_UNSAMPLED = 1e-6


class Oscillation(NamedTuple):
    """A ripple in the distribution function, of at most about `period * density * exp(-fading * t) / π`.

    Attributes:
        kept: The share of it that outlasts one step.
    """

    period: float
    fading: float
    kept: float


def oscillations_of(steps: Law, speed: float) -> list[Oscillation]:
    """The strongest ripples in sums of these steps, each of which takes its size over the speed."""
    mean, (positions, masses) = steps.mean(), steps.atoms
    if not 0 < mean < math.inf:
        return []
    lattice = lattice_step(positions)
    span = 1 + int((steps.sf(mean * np.arange(1, _SPAN)) > _UNSAMPLED).sum())
    chances = np.diff(steps.cdf(mean / _SAMPLES * (np.arange(_SAMPLES * span) + 0.5)), prepend=0.0)
    # The spectrum of one step tells what share of a ripple of each frequency it keeps.
    kept = np.fft.rfft(chances, _SAMPLES * _SPAN).real[: _CYCLES * _SPAN]
    peaks = 1 + np.flatnonzero((kept[1:-1] > kept[:-2]) & (kept[1:-1] >= kept[2:]))
    periods, shares = mean * _SPAN / peaks, kept[peaks]
    strong = np.flatnonzero((shares > _LEAST_KEPT + steps.mass_at(0.0) * (1 - _LEAST_KEPT)) & (periods > 1.1 * lattice))
    strong = strong[np.argsort(-periods[strong] * shares[strong] ** 8)][:_MOST_PEAKS]
    found = [*zip(periods[strong].tolist(), shares[strong].tolist(), strict=True)]
    if lattice:
        found.append((lattice, float(masses.sum()) if steps.continuous_mass else 1.0))
    found = [(period, min(share, 1.0)) for period, share in found]
    return [Oscillation(period / speed, -math.log(share) * speed / mean, share) for period, share in found]


def continued(kinks: Sequence[float], oscillations: Sequence[Oscillation], end: float, most: int) -> list[float]:
    """The kinks, and then about `most` of their repeats up to `end` with a ripple that never fades."""
    period = next((oscillation.period for oscillation in oscillations if not oscillation.fading), 0.0)
    if not period or end > most * period:
        return list(kinks)
    times = {round(kink / period, 9): kink for kink in kinks}
    for kink in kinks:
        for time in np.arange(kink, end, period).tolist() if len(times) < most else ():
            times.setdefault(round(time / period, 9), time)
    return list(times.values())
