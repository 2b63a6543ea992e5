"""Sample paths."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from levelcross._core import simulate as core
from levelcross._types import Array, Seed
from levelcross.errors import ModelError
from levelcross.parts import checks
from levelcross.simulation import draws
from levelcross.simulation.motion import Curves, Motion, Terrain
from levelcross.simulation.walker import SuppliedWalker

_MOST_EVENTS = 20_000_000
#: Points are added to a curved stretch until straight lines stray from it by less than this share of its height.
_FLATNESS = 5e-4


@dataclass(frozen=True, repr=False, eq=False)
class SamplePath:
    """A path of the level, which unpacks as `times, levels = path`.

    Straight lines between the points draw it: a jump is two points at one time, and a curve has many. On a mountain
    an arrival is the start of an on-period, and its peak comes at that period's end.

    Attributes:
        times: From 0 to the duration, never decreasing.
        levels: The level at each of them.
        arrival_times: The time of each arrival, admitted or not.
        troughs: The level that each arrival found.
        peaks: The level that each arrival left.
        admitted: Whether it was admitted, at least in part.
        lost: Whether it was not admitted in full.
    """

    times: Array
    levels: Array
    arrival_times: Array
    troughs: Array
    peaks: Array
    admitted: NDArray[np.bool_]
    lost: NDArray[np.bool_]

    def __iter__(self) -> Iterator[Array]:
        return iter((self.times, self.levels))

    def __getitem__(self, index: int) -> Array:
        return (self.times, self.levels)[index]

    def __len__(self) -> int:
        return 2

    def __repr__(self) -> str:
        return (
            f"SamplePath(duration={self.times[-1]:g}, arrivals={len(self.arrival_times)}, "
            f"losses={int(self.lost.sum())}, highest={self.levels.max():.6g})"
        )


def follow(dynamics: Motion, duration: float, start: float, seed: Seed) -> SamplePath:
    """The path from level `start` at time 0. With the same seed, a longer one continues a shorter one."""
    duration, start = checks.number(duration, "duration"), checks.number(start, "start")
    terrain = Terrain(dynamics, start)
    rng = draws.stream(draws.entropy_of(seed), 2)
    events = _events(SuppliedWalker(dynamics, terrain, rng, start, horizon=duration * (1 + core.TIE)), duration)
    curves = terrain.reach(max(start, events["left"].max(initial=0)))

    # A last event, in which nothing arrives, ends the path.
    events = np.append(events, np.array([(0, 0, 0, 0, core.Outcome.VACATION)], core.EVENT))
    clocks = np.cumsum(np.column_stack([events["gap"], events["rise_time"]]).ravel())
    begins, ends = np.minimum(clocks, duration).reshape(-1, 2).T
    if curves.rise is not None and clocks[-1] > duration:
        events["left"][-2] = _moved(curves.rise.clock, events["found"][-2], duration - begins[-2])
    since, before = np.append(0.0, ends[:-1]), np.append(start, events["left"][:-1])
    begins[-1] = ends[-1] = duration
    events["found"][-1] = events["left"][-1] = _moved(curves.fall.clock, before[-1], since[-1] - duration)

    found, left = events["found"], events["left"]
    emptied = np.where(found > 0, begins, np.minimum(since + _time_to_empty(curves.fall.clock, before), begins))
    times = np.append(0.0, np.column_stack([emptied, begins, ends]))
    levels = np.append(start, np.column_stack([found, found, left]))
    new = np.append(True, (np.diff(times) != 0) | (np.diff(levels) != 0))
    times, levels = times[new], levels[new]
    if dynamics.fall.constant is None or (dynamics.rise is not None and dynamics.rise.constant is None):
        times, levels = _fill_in_curves(times, levels, curves)

    jobs = events["outcome"] != core.Outcome.VACATION
    outcomes = events["outcome"][jobs]
    admitted, lost = outcomes != core.Outcome.REFUSED, outcomes != core.Outcome.WHOLE
    return SamplePath(times, levels, begins[jobs], found[jobs], left[jobs], admitted, lost)


def _events(walker: SuppliedWalker, duration: float) -> Any:
    blocks, count = [np.empty(0, core.EVENT)], 0
    for block in walker.events(2**62):
        blocks.append(block.copy())
        count += len(block)
        if count > _MOST_EVENTS:
            raise ModelError(
                f"duration is {duration:g}, which holds over {_MOST_EVENTS:,} events; shorten it, or use simulate"
            )
    return np.concatenate(blocks)


def _moved(clock: core.Curve, levels: Any, times: Any) -> Array:
    """Where levels are after rising for these times, or falling for minus them."""
    return np.where(times == 0, levels, clock.inverse(clock.integral(levels) + times))


def _time_to_empty(clock: core.Curve, levels: Array) -> Array:
    times = np.zeros_like(levels)
    times[levels > 0] = clock.integral(levels[levels > 0]) - clock.integral(0.0)
    return times


def _fill_in_curves(times: Array, levels: Array, curves: Curves) -> tuple[Array, Array]:
    stretches = np.flatnonzero((np.diff(times) > 0) & (np.diff(levels) != 0))
    slack = _FLATNESS * np.maximum(levels[stretches], levels[stretches + 1])
    for _ in range(16):
        half = (times[stretches + 1] - times[stretches]) / 2
        first, last = levels[stretches], levels[stretches + 1]
        middle = _moved(curves.fall.clock, first, -half)
        if curves.rise is not None:
            middle = np.where(last > first, _moved(curves.rise.clock, first, half), middle)
        bent = np.abs(middle - (first + last) / 2) > slack
        if not bent.any():
            break
        stretches = stretches[bent]
        times = np.insert(times, stretches + 1, times[stretches] + half[bent])
        levels = np.insert(levels, stretches + 1, middle[bent])
        stretches = ((stretches + np.arange(len(stretches)))[:, None] + [0, 1]).ravel()
        slack = np.repeat(slack[bent], 2)
    return times, levels
