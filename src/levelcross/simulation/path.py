"""Sample paths."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from levelcross._core import simulate as core
from levelcross._pickling import Recipe, stored
from levelcross._types import Array, Seed
from levelcross.errors import ModelError
from levelcross.parts import checks
from levelcross.simulation import draws
from levelcross.simulation.curves import power_curve
from levelcross.simulation.motion import Motion
from levelcross.simulation.terrain import Terrain
from levelcross.simulation.walker import Records, SuppliedWalker, WalkState

#: A path of this many events takes a few gigabytes to draw.
_MOST_EVENTS = 20_000_000
#: Points are added to a curved stretch until straight lines stray from it by less than this share of its height,
#: which is under a pixel, or until it has been halved this often.
_FLATNESS = 5e-4
_MOST_HALVINGS = 16
#: The keys of a path's generators, apart from those of a run.
_JOBS, _CHOICES = 2, 5


@dataclass(frozen=True, repr=False, eq=False)
class SamplePath:
    """A path of the level, which unpacks as `times, levels = path`.

    Straight lines between the points draw it: a jump is two points at one time, and a curve has many. On a mountain
    an arrival is the start of an on-period, and its peak comes at that period's end.

    With several servers, `times` and `levels` are those of the first, while the other arrays hold every arrival.
    `of_server` gives the path of any one server, with its own arrivals.

    Attributes:
        times: From the start to the end, never decreasing.
        levels: The level at each of them.
        arrival_times: The time of each arrival, admitted or not.
        troughs: The level that each arrival found.
        peaks: The level that each arrival left.
        admitted: Whether it was admitted, at least in part.
        lost: Whether it was not admitted in full.
        servers: The number of servers.

    Examples:
        >>> times, levels = lc.Queue(lc.Renewal(2.0), 1.5).sample_path(4)
        >>> times.tolist(), levels.tolist()
        ([0.0, 2.0, 2.0, 3.5, 4.0, 4.0], [0.0, 0.0, 1.5, 0.0, 0.0, 1.5])
    """

    times: Array
    levels: Array
    arrival_times: Array
    troughs: Array
    peaks: Array
    admitted: NDArray[np.bool_]
    lost: NDArray[np.bool_]
    servers: int = field(default=1, kw_only=True)
    #: With several servers: the one that each arrival was offered to, and their speed.
    _server: NDArray[np.int32] | None = field(default=None, kw_only=True)
    _speed: float = field(default=1.0, kw_only=True)

    @property
    def server(self) -> NDArray[np.int32]:
        """The server that each arrival was offered to, counted from 0."""
        return np.zeros(len(self.arrival_times), np.int32) if self._server is None else self._server

    def of_server(self, server: int) -> SamplePath:
        """The path of one server, with only the arrivals that it was offered.

        Args:
            server: Counted from 0.

        Examples:
            >>> path = lc.Queue(lc.Renewal(1.0), 1.5, servers=2).sample_path(4.5)
            >>> path.of_server(1).arrival_times.tolist()
            [2.0, 4.0]
        """
        own = self.server == server_number(server, self.servers)
        if self.servers == 1:
            return self
        arrivals = self.arrival_times[own]
        jumps = Jumps(arrivals, arrivals, self.troughs[own], self.peaks[own])
        times, levels = corners(jumps, self.times[0], self.levels[0], self.times[-1], power_curve(1 / self._speed, 0))
        return SamplePath(times, levels, arrivals, jumps.found, jumps.left, self.admitted[own], self.lost[own])

    def __iter__(self) -> Iterator[Array]:
        return iter((self.times, self.levels))

    def __getitem__(self, index: int) -> Array:
        return (self.times, self.levels)[index]

    def __len__(self) -> int:
        return 2

    def __repr__(self) -> str:
        highest = max(self.levels.max(), self.peaks.max(initial=0))
        return (
            f"SamplePath(duration={self.times[-1] - self.times[0]:g}, arrivals={len(self.arrival_times)}, "
            f"losses={int(self.lost.sum())}, highest={highest:.6g})"
        )

    def __reduce__(self) -> Recipe:
        return stored("SamplePath", {name.lstrip("_"): value for name, value in vars(self).items()})

    @classmethod
    def _from_stored(cls, data: dict[str, Any]) -> SamplePath:
        return cls(**{f"_{name}" if name in ("server", "speed") else name: value for name, value in data.items()})


class Jumps(NamedTuple):
    """The jumps of one server's level. Only an on-period ends later than it begins."""

    begins: Array
    ends: Array
    found: Array
    left: Array


def follow(motion: Motion, duration: float, start: float, seed: Seed, *, same_jobs: bool) -> SamplePath:
    """The path from level `start` at time 0. With the same seed, a longer one continues a shorter one."""
    duration = checks.number(duration, "duration")
    start = checks.number(start, "start")
    terrain = Terrain(motion, start)
    entropy = draws.entropy_of(seed)
    rng = draws.stream(entropy, _JOBS)
    walker = SuppliedWalker(motion, terrain, WalkState.at(motion, start), horizon=duration * (1 + core.TIE))
    walker.draw_from(rng, draws.stream(entropy, _CHOICES) if same_jobs else rng)
    events = _all_events(walker, duration)
    curves = terrain.reach(max(start, events["left"].max(initial=0)))
    rise = None if curves.rise is None else curves.rise.clock

    clocks = np.cumsum(np.column_stack([events["gap"], events["rise_time"]]).ravel())
    begins, ends = np.minimum(clocks, duration).reshape(-1, 2).T
    if rise is not None and len(events) and clocks[-1] > duration:  # the last on-period is cut short
        events["left"][-1] = _moved(rise, events["found"][-1], duration - begins[-1])
    first = events["server"] == 0
    jumps = Jumps(begins[first], ends[first], events["found"][first], events["left"][first])
    times, levels = corners(jumps, 0.0, start, duration, curves.fall.clock)
    if motion.fall.constant is None or (motion.rise is not None and motion.rise.constant is None):
        times, levels = fill_in_curves(times, levels, curves.fall.clock, rise)

    arrives = events["outcome"] != core.Outcome.VACATION
    jobs = events[arrives]
    return SamplePath(
        times,
        levels,
        begins[arrives],
        jobs["found"].copy(),
        jobs["left"].copy(),
        jobs["outcome"] != core.Outcome.REFUSED,
        jobs["outcome"] != core.Outcome.WHOLE,
        servers=motion.servers,
        _server=jobs["server"].copy() if motion.servers > 1 else None,
        _speed=motion.straight_speed or 1.0,
    )


def corners(jumps: Jumps, first_time: float, start: float, last_time: float, clock: core.Curve) -> tuple[Array, Array]:
    """The times and levels at which a path jumps or runs empty, from the level `start` at `first_time`."""
    fall_times = np.append(first_time, jumps.ends)
    fall_levels = np.append(start, jumps.left)
    # A last jump, of nothing, ends the path.
    last_level = _moved(clock, fall_levels[-1], fall_times[-1] - last_time)
    begins = np.append(jumps.begins, last_time)
    ends = np.append(jumps.ends, last_time)
    found = np.append(jumps.found, last_level)
    left = np.append(jumps.left, last_level)

    emptied = np.where(found > 0, begins, np.minimum(fall_times + _time_to_empty(clock, fall_levels), begins))
    times = np.append(first_time, np.column_stack([emptied, begins, ends]))
    levels = np.append(start, np.column_stack([found, found, left]))
    distinct = np.append(True, (np.diff(times) != 0) | (np.diff(levels) != 0))
    return times[distinct], levels[distinct]


def fill_in_curves(times: Array, levels: Array, fall: core.Curve, rise: core.Curve | None) -> tuple[Array, Array]:
    """Halves the stretches between corners until straight lines follow them, given the clocks of the two ways."""
    stretches = np.flatnonzero((np.diff(times) > 0) & (np.diff(levels) != 0))
    slack = _FLATNESS * np.maximum(levels[stretches], levels[stretches + 1])
    for _ in range(_MOST_HALVINGS):
        half = (times[stretches + 1] - times[stretches]) / 2
        first = levels[stretches]
        last = levels[stretches + 1]
        middle = _moved(fall, first, -half)
        if rise is not None:
            middle = np.where(last > first, _moved(rise, first, half), middle)
        bent = np.abs(middle - (first + last) / 2) > slack
        if not bent.any():
            break
        stretches = stretches[bent]
        times = np.insert(times, stretches + 1, times[stretches] + half[bent])
        levels = np.insert(levels, stretches + 1, middle[bent])
        # Each bent stretch has moved along by the points put in before it, and is two.
        moved = stretches + np.arange(len(stretches))
        stretches = np.column_stack([moved, moved + 1]).ravel()
        slack = np.repeat(slack[bent], 2)
    return times, levels


def server_number(server: int, servers: int) -> int:
    """`server` as a checked index."""
    number = checks.whole(server, "server", least=0)
    if number >= servers:
        raise ModelError(f"server is {server}; give a number from 0 to {servers - 1}")
    return number


def _all_events(walker: SuppliedWalker, duration: float) -> Records:
    blocks = [np.empty(0, core.EVENT)]
    count = 0
    for block in walker.events(_MOST_EVENTS + 1):
        blocks.append(block)
        count += len(block)
        if count > _MOST_EVENTS:
            raise ModelError(
                f"duration is {duration:g}, which holds over {_MOST_EVENTS:,} events; shorten it, or use simulate"
            )
    return np.concatenate(blocks)


def _moved(clock: core.Curve, levels: ArrayLike, times: ArrayLike) -> Array:
    """Where levels are after rising for these times, or falling for minus them."""
    return np.where(np.equal(times, 0), levels, clock.inverse(np.add(clock.integral(levels), times)))


def _time_to_empty(clock: core.Curve, levels: Array) -> Array:
    times = np.zeros_like(levels)
    times[levels > 0] = clock.integral(levels[levels > 0]) - clock.integral(0.0)
    return times
