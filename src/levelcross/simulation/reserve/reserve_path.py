"""One path of the reserve."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from levelcross._pickling import Recipe, built
from levelcross._types import Array, Seed
from levelcross.parts import checks
from levelcross.parts.insurer import Insurer
from levelcross.simulation import draws
from levelcross.simulation.reserve.claims import Claims, require_few_events
from levelcross.simulation.reserve.climb import Climb
from levelcross.simulation.reserve.ruin_simulation import is_fatal

#: More than any plot can show, and about half a minute's work.
_MOST_EVENTS = 1e6
#: A curved path gets so many more points, evenly spaced in time: about one for each pixel of a plot.
_CURVE_POINTS = 1000


@dataclass(frozen=True, repr=False, eq=False)
class ReservePath:
    """A path of the reserve, which unpacks as `times, levels = path`. Straight lines between the points draw it.

    Attributes:
        times: From 0 to the duration or to ruin, never decreasing. A claim is two points at one time.
        levels: The reserve at each of them. After ruin the last is below 0.
        claim_times: The time of each claim.
        claim_sizes: Its size.
        ruin_time: None if there was no ruin.

    Examples:
        >>> path = lc.RiskProcess(1.0, lc.Renewal(1.0), 2.0).sample_path(10, capital=2.5)
        >>> print(path.ruin_time, path.levels[-1])
        3.0 -0.5
    """

    times: Array
    levels: Array
    claim_times: Array
    claim_sizes: Array
    ruin_time: float | None

    def __iter__(self) -> Iterator[Array]:
        return iter((self.times, self.levels))

    def __repr__(self) -> str:
        return f"ReservePath(duration={self.times[-1]:g}, claims={len(self.claim_times)}, ruin_time={self.ruin_time})"

    def __reduce__(self) -> Recipe:
        return built("ReservePath", dict(vars(self)))


def reserve_path(insurer: Insurer, duration: float, capital: float, barrier: float, seed: Seed) -> ReservePath:
    """The path from this capital until ruin or the end of the duration."""
    duration = checks.number(duration, "duration")
    capital = checks.number(capital, "capital")
    barrier = checks.number(barrier, "barrier", infinite=True)
    require_few_events(insurer, duration, "duration", _MOST_EVENTS)
    climb = Climb(insurer, barrier)
    claims = Claims(insurer, 1, draws.stream(draws.entropy_of(seed), 0))

    time, level = 0.0, min(capital, barrier)
    points = [(0.0, capital), (0.0, level)] if level < capital else [(0.0, level)]
    paid_claims = []
    while level >= 0:
        gaps, sizes = claims.draw()
        end = min(time + float(gaps[0]), duration)
        found, at_top = climb.after(np.array([level]), np.array([end - time]))
        if 0 < at_top[0] < end - time:
            points.append((end - float(at_top[0]), float(found[0])))
        points.append((end, float(found[0])))
        if time + gaps[0] > duration:
            break
        time, level = end, float(found[0] - sizes[0])
        if not is_fatal(found, sizes)[0]:
            level = max(level, 0.0)
        if sizes[0]:
            points.append((time, level))
            paid_claims.append((time, float(sizes[0])))

    times, levels = np.array(points).T
    if insurer.premium.constant is None:
        times, levels = _with_curves(times, levels, climb)
    claim_times, claim_sizes = np.array(paid_claims).reshape(-1, 2).T
    return ReservePath(times, levels, claim_times, claim_sizes, time if level < 0 else None)


def _with_curves(times: Array, levels: Array, climb: Climb) -> tuple[Array, Array]:
    between = np.setdiff1d(np.linspace(0.0, times[-1], _CURVE_POINTS), times)
    following = np.searchsorted(times, between)
    reached = climb.after(levels[following - 1], between - times[following - 1])[0]
    return np.insert(times, following, between), np.insert(levels, following, reached)
