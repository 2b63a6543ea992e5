"""The point masses of a busy period whose jobs have many sizes, all of them multiples of one step.

While no job is cut, the period is due to end at a multiple of the time that the step takes. So the chances of each
number of steps left can be moved on one step at a time, and the jobs of a step are a convolution.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import fft

from levelcross._types import Array
from levelcross.analysis.periods.boundary_conditions import QueueTables
from levelcross.analysis.periods.busy_atoms import SAME_TIME, common_step

_MOST_STEPS = 4096
#: Convolutions leave errors of about this size.
_CONVOLUTION_ROUNDING = 1e-15


def lattice_atoms(levels: QueueTables, starts: Array, chances: Array) -> tuple[Array, Array] | None:
    """Times and masses for a period that starts at these levels; None unless rates and limit are constants."""
    system, admission = levels.system, levels.admission
    speed, rate, sizes = system.speed.constant, levels.equation.rate.constant, system.work.atoms.positions
    if speed is None or not rate or not admission.is_built_in or admission.join is not None or system.vacation:
        return None
    limit, step = math.inf if admission.limit is None else admission.limit.constant, common_step(sizes[sizes > 0])
    if limit is None or not 0 < rate * step / speed <= 1 or sizes[sizes > 0][0] > step * _MOST_STEPS / 8:
        return None
    walk, places = _LatticeSteps(levels, step, limit, rate * step / speed), starts / step
    whole = abs(places - np.rint(places)) <= SAME_TIME * places
    times, masses = np.arange(1.0, _MOST_STEPS + 1), walk.ends(np.rint(places[whole]), chances[whole])
    if not whole.all():  # a first job that is cut to the limit starts within a step
        late = walk.ends(np.ceil(places[~whole]), chances[~whole], late=True)
        times, masses = np.column_stack([times - 1 + places[-1] % 1, times]), np.column_stack([late, masses])
    seen = masses > _CONVOLUTION_ROUNDING
    return ((times * step / speed)[seen], masses[seen]) if seen.any() else None


class _LatticeSteps:
    """A step has two stretches, since a limit between two multiples lets in one more step of work late in it."""

    def __init__(self, levels: QueueTables, step: float, limit: float, jobs: float) -> None:
        positions, masses = levels.system.work.atoms
        self._count = count = int(min(_MOST_STEPS, min(levels.ceiling, limit + positions[-1]) / step + 2)) + 1
        self._length = fft.next_fast_len(2 * count, real=True)
        multiples = np.minimum(np.rint(positions / step), count).astype(int)
        self._sizes = fft.rfft(np.append(0.0, np.bincount(multiples, masses, count)[1:count]), self._length)
        top, share = divmod(min(limit / step * (1 + SAME_TIME), 2.0 * _MOST_STEPS), 1)
        share, left = share if share > 2 * SAME_TIME * top else 0.0, np.arange(count)
        self._stretches = []
        for width, middle, highest in ((1 - share, (1 - share) / 2, top), (share, 1 - share / 2, top + 1)):
            y = np.clip(step * (left - middle), 0.0, levels.ceiling)
            joins, fits = (left <= highest, 1.0) if levels.admission.is_by_level else (1.0, left <= highest)
            self._stretches.append((jobs * width, levels.chance("crossing", y, y), joins, fits))

    def ends(self, starts: Array, chances: Array, late: bool = False) -> Array:
        """The chance of ending with each step. `late` leaves out the first stretch of the first."""
        near = starts < self._count
        state, ends = np.bincount(starts[near].astype(int), chances[near], self._count), np.zeros(_MOST_STEPS)
        for index in range(_MOST_STEPS if near.any() else 0):
            for jobs, raising, joins, fits in self._stretches[late and not index :]:
                term, order, size = state, 0, 2 * jobs
                while size > _CONVOLUTION_ROUNDING * 100:  # the exponential series
                    order += 1
                    raised = fft.irfft(fft.rfft(term * joins, self._length) * self._sizes, self._length)
                    term = jobs / order * (raised[: self._count] * fits - raising * term)
                    state, size = state + term, size * 2 * jobs / (order + 1)
            ends[index], state = state[1], np.concatenate([[0.0], state[2:], [0.0]])
            if state.sum() < _CONVOLUTION_ROUNDING:
                break
        return ends
