"""When jobs start and end, first come, first served.

At a constant speed the level that a job finds and leaves tells both. At a speed that depends on the level, later jobs
change the speed, so the path is followed until the work is done.
"""

from __future__ import annotations

import numpy as np

from levelcross._core import simulate as core
from levelcross._types import Array
from levelcross.simulation.terrain import Terrain
from levelcross.simulation.walker import Records


def waits_and_sojourns(events: Records, later: Records, speed: float | None, terrain: Terrain) -> tuple[Array, Array]:
    """For each event, the time until the work that it found is done, and until the work that it left is.

    Args:
        events: Consecutive events of a walk.
        later: Those that follow. A time that reaches past the last of them is infinite.
        speed: The speed, if it is constant.
        terrain: That of the walk.
    """
    if speed is not None:
        return events["found"] / speed, events["left"] / speed
    path = _ServedWork(np.concatenate([events, later], dtype=core.EVENT), terrain.curves.fall.clock)
    added = path.added[: len(events)]
    waits = path.time_until(np.append(0.0, added[:-1]), events["found"])
    sojourns = path.time_until(added, events["left"])
    return waits, np.maximum(sojourns, waits)


def final_drain() -> Records:
    """The event that ends a finite list of jobs: an endless gap, in which the server does all that it can."""
    return np.array([(np.inf, 0, 0, 0, core.Outcome.VACATION, 0)], core.EVENT)


class _ServedWork:
    """The work that one server has been given, and has done, at each event. Both count from the first event's work."""

    def __init__(self, events: Records, clock: core.Curve) -> None:
        self._events = events
        self._clock = clock
        self._times = np.cumsum(events["gap"])
        self.added = np.cumsum(np.maximum(events["left"] - events["found"], 0))
        before = np.append(0.0, self.added[:-1])
        # A level too small to show in the difference is still work to be done.
        busy = np.minimum(before - events["found"], np.nextafter(before, -np.inf))
        self._served = np.maximum.accumulate(np.where(events["found"] > 0, busy, before))

    def time_until(self, goals: Array, ahead: Array) -> Array:
        """The time from each of the first events until the work done reaches its goal, which is `ahead` of it."""
        durations = np.where(ahead > 0, np.inf, 0.0)
        # The goal is reached in the gap before the event `following`.
        following = np.maximum(np.searchsorted(self._served, goals), np.arange(1, len(goals) + 1))
        own = np.flatnonzero((ahead > 0) & (following < len(self._events)))
        last = following[own] - 1
        start = self._events["left"][last]
        behind = np.minimum(self.added[last] - goals[own], start)
        falling = self._clock.integral(start) - self._clock.integral(behind)
        durations[own] = self._times[last] - self._times[own] + np.clip(falling, 0, self._events["gap"][last + 1])
        return durations
