"""The error that inversion makes by missing a ripple.

Jobs or vacations of favoured or nearly constant size keep the workload in step with the clock, so its law ripples in
time. Once the time spans many ripples, the nodes stop short of their frequency. The sum then converges quickly, to the
law with the ripple smoothed away, and its own estimate of the error sees nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from levelcross._types import Array
from levelcross.analysis.transient.setting import Setting
from levelcross.analysis.transient.time_transform import Transform
from levelcross.numerics.laplace_inversion import Complex, Contour
from levelcross.parts.laws.base import Law
from levelcross.solvers.oscillations import HARMONICS, SEEN_SHARE, oscillations_of
from levelcross.solvers.two_boundary.backward_mesh import joined

#: From a solution to the transforms of some functions, as [function, lane, node].
Reading = Callable[[Transform], Complex]

#: A ripple that has fallen by this many e-folds is below the error of any inversion.
_GONE = 25.0
#: A ripple is measured on at most this many cells, each of which holds at most so many of its waves.
_MOST_CELLS, _WAVES_PER_CELL = 120, 2
#: Nodes on each side of its frequency. They measure it over about a fifth of the time.
_SIDE_NODES = 32
#: Slopes are taken at these shares of the time, so that one which happens to vanish hides nothing.
_TIME_SHARES = np.array([0.9, 1.0])
#: What is left of the start fades at least as fast as one over the time to this power.
_SLOWEST_FADING = 0.5
#: The law of a job is sampled this often in a wave or in a typical job, whichever is shorter, over this many of them.
_SAMPLES, _SPAN = 32, 64


class Ripple(NamedTuple):
    """Its length in levels and in time, the share of it that is left at the time, and whether vacations make it."""

    wavelength: float
    period: float
    left: float
    is_of_vacations: bool


def find_ripples(setting: Setting) -> list[Ripple]:
    """Those that are not yet gone, at the speeds near zero and at the start."""
    system, equation = setting.system, setting.equation
    work, vacation = system.work, system.vacation
    low = equation.start + min(work.scale, equation.end - equation.start) / 2
    ripples = []
    for speed in np.unique(system.speed(np.array([low, max(low, setting.start)]))).tolist():
        # Jobs are let in about as fast as they come, or as they are worked off.
        rate = equation.rate.at(low)
        offered = rate * work.mean() / speed if rate else 0.0
        jobs = setting.time * rate / max(offered, 1.0)
        for oscillation in oscillations_of(work, speed):
            wavelength = oscillation.period * speed
            # A ripple lasts only on the paths that stay busy, and those take at least so many jobs.
            fewest = (speed * setting.time - setting.start) / max(work.mean(), wavelength)
            e_folds = max(jobs * (1 - oscillation.kept), -fewest * math.log(oscillation.kept))
            ripples.append(Ripple(wavelength, oscillation.period, math.exp(-e_folds), False))
        for oscillation in oscillations_of(vacation, speed) if vacation is not None else ():
            wavelength = oscillation.period * speed
            # Either the time is spent on vacations, or it is spent on jobs, and each wears the ripple down.
            e_folds = jobs * _lost_by_a_job(work, wavelength) + oscillation.fading * setting.time * max(
                1 - offered, 0.0
            )
            ripples.append(Ripple(wavelength, oscillation.period, math.exp(-max(e_folds, 0.0)), True))
    return [ripple for ripple in ripples if ripple.left > math.exp(-_GONE)]


def _lost_by_a_job(work: Law, wavelength: float) -> float:
    """The share of a ripple that a shift by one job cancels: 1 − E cos, with the longest jobs cut short."""
    sizes = min(wavelength, work.scale) / _SAMPLES * np.arange(_SAMPLES * _SPAN)
    chances = np.diff(work.cdf(sizes[:-1] + sizes[1] / 2), prepend=0.0, append=1.0)
    return float(chances @ (1 - np.cos(2 * math.pi / wavelength * sizes)))


class Ripples:
    """Their sizes, for all the solutions on one line.

    Args:
        setting: The problem.
        contour: The line.
        ripples: From `find_ripples`.
    """

    def __init__(self, setting: Setting, contour: Contour, ripples: list[Ripple]) -> None:
        self._setting = setting
        self._contour = contour
        self.found = ripples
        self._sidebands: dict[float, Transform] = {}

    def unseen(self, count: int, share: float = SEEN_SHARE) -> list[Ripple]:
        """Those that are too fast for this share of so many nodes."""
        return [ripple for ripple in self.found if share * count * ripple.period < self._contour.period]

    def measured(self, ripple: Ripple, read: Reading, edges: Array, top: float) -> Array | None:
        """Its size in some functions, from their transforms around its frequency; None if no mesh can follow it.

        Args:
            ripple: One of those found.
            read: Gives the functions.
            edges: A mesh that serves the slower frequencies.
            top: The highest level that matters.
        """
        setting, contour = self._setting, self._contour
        nodes = contour.around(ripple.period, _SIDE_NODES)
        if ripple.period not in self._sidebands:
            waves_per_cell = max(math.ceil(top / ripple.wavelength / _MOST_CELLS), 1)
            if waves_per_cell > _WAVES_PER_CELL:
                return None
            edges = joined(edges, np.arange(0.0, top, waves_per_cell * ripple.wavelength))
            self._sidebands[ripple.period] = Transform(setting, nodes + setting.stopping_rate, edges)
        transforms = read(self._sidebands[ripple.period]) * (1 + setting.stopping_rate / nodes)
        own, low_order = transforms.transpose(1, 2, 0)
        time = np.array([setting.time])
        size = contour.amplitude(own, time)[0] + contour.amplitude(own - low_order, time)[0]
        return np.asarray(HARMONICS * size * math.exp(-contour.decay * setting.time))

    def bound(self, ripple: Ripple, chances: Complex, densities: Complex) -> Array:
        """About its largest size in a probability, from the transforms of that and of its density, as [level, node]."""
        setting = self._setting
        atoms = ripple.wavelength / 2 * self._slopes(densities, 0)
        if ripple.is_of_vacations:
            return np.asarray(ripple.left * atoms)
        # An idle spell ends at any time, so what has been empty ripples only through the change in the law.
        fineness = min(ripple.wavelength / setting.system.work.mean(), 1.0)
        size = ripple.period / 2 * fineness * self._slopes(chances, 1)
        if setting.start:
            changing = ripple.wavelength / 2 * setting.time / _SLOWEST_FADING * self._slopes(densities, 1)
            size += np.minimum(atoms, changing)
        return np.asarray(ripple.left * size)

    def moment_bound(self, ripple: Ripple, moment: Complex, slope: Complex) -> Array:
        """The same for a moment. `slope` is the transform of its derivative by a shift of all levels."""
        if ripple.is_of_vacations:
            return np.asarray(ripple.left * ripple.wavelength / 2 * self._slopes(slope, 0))
        # The chance of being empty rises in steps, and a moment integrates it.
        return np.asarray(ripple.left * ripple.period**2 / 8 * self._slopes(moment, 2))

    def _slopes(self, transforms: Complex, order: int) -> Array:
        """The size of a derivative in time of the smoothed functions."""
        count = transforms.shape[-1]
        weights = self._contour.weights(self._setting.time * _TIME_SHARES, count) * self._contour.nodes(count) ** order
        return np.asarray(abs((transforms @ weights.T).real).max(axis=-1))
