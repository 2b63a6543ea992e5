"""The levels of a reservoir whose jobs lie on a lattice that does not hold the gap.

At the *age* of n gaps since the reservoir was last empty or full, the level lies on the jobs' lattice, shifted by n
gaps' work. So each age has its own *comb* of atoms, too fine for cells to follow. Here every comb is followed exactly,
until next to nothing is left.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from levelcross._core.simulate import TIE
from levelcross._core.skip_free import add_jobs
from levelcross._types import Array
from levelcross.analysis.steady.renewal.lindley import Lindley
from levelcross.analysis.steady.reservoir.inflow import Inflow

#: Caps on the points of all combs, which take 100 MB, and on multiplications, which take about two seconds.
_MOST_ATOMS, _MOST_OPERATIONS = 3e6, 4e9
#: What an age costs beside its jobs, in multiplications.
_AGE_OPERATIONS = 2e5
#: From this age on, the fall so far says whether the caps will do.
_TELLING_AGE = 32


class Age(NamedTuple):
    """What the arrivals of one age do. Masses are as [state of their job, point, the origin's state]."""

    lowest: float
    found: Array
    admitted: Array
    #: The levels that the jobs which fit leave.
    peaks: Array
    #: The jobs that would pass the top, and then all that reach zero within the gap, as [state, the origin's state].
    passing: Array
    emptied: Array


class Endings(NamedTuple):
    """Where the combs of an origin end, as [its state, next origin and state]; and after how many ages."""

    chances: Array
    ages: int
    error: float


class Combs:
    """The steps from one age to the next.

    Args:
        walk: The policy.
        inflow: The jobs.
        top: As for `ReservoirSolution`.
        step: That of the jobs' lattice.

    Attributes:
        origins: The levels at which combs begin. Arrivals find zero, and cut jobs leave the top.
    """

    def __init__(self, walk: Lindley, inflow: Inflow, top: float, step: float) -> None:
        self.walk, self.inflow, self.top, self.step = walk, inflow, top, step
        self.origins = [0.0, top] if walk.admission.cuts_jobs else [0.0]
        self.points = math.floor(top / step * (1 + TIE)) + 1
        self._jobs = []
        #: By state and by room in steps: the chances that a job fits and that it does not, and the latter's work.
        self._fitting, self._too_large, self._large_work = np.zeros((3, len(inflow.laws), self.points))
        for state, (positions, masses) in enumerate(law.atoms for law in inflow.laws):
            sizes = np.where(positions <= top * (1 + TIE), np.rint(np.minimum(positions, top) / step), self.points)
            self._jobs.append((sizes.astype(np.int64), masses))
            by_size = np.bincount(sizes.astype(int), masses, self.points + 1)
            self._fitting[state] = np.cumsum(by_size)[:-1]
            self._too_large[state] = np.cumsum(by_size[::-1])[-2::-1]
            work_by_size = np.bincount(sizes.astype(int), masses * positions, self.points + 1)
            self._large_work[state] = np.cumsum(work_by_size[::-1])[-2::-1]
        pairs = sum(float((self.points - sizes).sum()) for sizes, _ in self._jobs)
        operations = len(self.origins) * (2 * _AGE_OPERATIONS + pairs * (len(inflow.laws) + 1))
        self.most_ages = min(_MOST_OPERATIONS / operations, _MOST_ATOMS / self.points / len(self.origins))

    def levels(self, lowest: float, count: int) -> Array:
        """Those of a comb."""
        return lowest + self.step * np.arange(count)

    def ages(self, origin: float, masses: Array) -> Iterator[Age]:
        """The combs of masses at an origin, given as [state, column]. It goes on for as long as anything is left."""
        lowest, found = origin, masses[:, None]
        if origin:
            lowest, found, emptied = self._after_gap(lowest, found)
            nothing = np.zeros((len(masses), 0, masses.shape[1]))
            yield Age(origin, nothing, nothing, masses[:, None], 0 * masses, emptied)
        while found.any():
            admitted, peaks, passing = self._after_jobs(lowest, found)
            left = peaks.copy()
            left[:, : found.shape[1]] += found - admitted
            next_lowest, next_found, emptied = self._after_gap(lowest, left)
            yield Age(lowest, found, admitted, peaks, passing, emptied)
            lowest, found = next_lowest, next_found

    def lost_work(self, lowest: float, found: Array) -> float:
        """That of the jobs which would pass the top, from the masses that find a comb, as [state, point]."""
        rooms = self._rooms(lowest, found.shape[1])
        works = self._large_work[:, rooms]
        if self.walk.admission.cuts_jobs:
            works -= self._too_large[:, rooms] * (self.top - self.levels(lowest, len(rooms)))
        return float(np.vdot(found, works))

    def _rooms(self, lowest: float, count: int) -> Array:
        """The whole steps from each level of a comb to the top."""
        most = min(math.floor((self.top * (1 + TIE) - lowest) / self.step), self.points - 1)
        return np.maximum(most - np.arange(count), 0)

    def _after_jobs(self, lowest: float, found: Array) -> tuple[Array, Array, Array]:
        states, count, columns = found.shape
        rooms = self._rooms(lowest, count)
        entered = found
        if self.walk.admission.is_by_level:
            entered = found * self.walk.may_enter(self.levels(lowest, count))[:, None]
        peaks = np.zeros((states, max(rooms[0] + 1, count), columns))
        for state, (sizes, chances) in enumerate(self._jobs):
            add_jobs(np.ascontiguousarray(entered[state]), sizes, chances, peaks[state])
        passing = (self._too_large[:, None, rooms] @ entered)[:, 0]
        admitted = entered if self.walk.admission.cuts_jobs else entered * self._fitting[:, rooms, None]
        return admitted, peaks, passing

    def _after_gap(self, lowest: float, left: Array) -> tuple[float, Array, Array]:
        lowest -= self.inflow.drain
        empty = max(math.floor((TIE * self.top - lowest) / self.step) + 1, 0)
        found = (self.inflow.transitions.T @ left.reshape(len(left), -1)).reshape(left.shape)
        return lowest + empty * self.step, found[:, empty:], found[:, :empty].sum(axis=1)

    def endings(self, origin: float, rtol: float) -> Endings | None:
        """None if the combs outlast the caps."""
        states = len(self.inflow.laws)
        emptied, passing = np.zeros((2, states, states))
        count, error, lost, earlier = 0, 0.0, 0.0, 1.0
        for count, age in enumerate(self.ages(origin, np.eye(states)), 1):
            emptied += age.emptied
            passing += age.passing
            if not age.found.size:
                continue
            # All that is left may be lost, or may reach zero, at each of its remaining ages.
            left = float(age.found.sum())
            lost += float(age.passing.sum()) + self._turned_away(age)
            rarest = min(lost, float(emptied.sum()))
            error = left * count / rarest if rarest else math.inf
            if error < rtol:
                break
            if count & (count - 1) == 0:
                fall = 2 * math.log(earlier / left) / count
                needed = math.log(error / rtol) if rarest else 0.0
                if count >= _TELLING_AGE and needed > fall * (self.most_ages - count):
                    return None
                earlier = left
            if count > self.most_ages:
                return None
        else:
            error = 0.0
        return Endings(np.hstack([emptied.T, passing.T][: len(self.origins)]), count, error)

    def _turned_away(self, age: Age) -> float:
        if not self.walk.admission.is_by_level:
            return 0.0
        return float(age.found.sum(axis=(0, 2)) @ self.walk.stays(self.levels(age.lowest, age.found.shape[1])))
