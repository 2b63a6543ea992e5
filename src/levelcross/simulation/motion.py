"""A queue or a mountain in the terms of the compiled walk."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from levelcross._core import simulate as core
from levelcross._types import Array
from levelcross.errors import UnsupportedError
from levelcross.parts.arrivals import Arrivals, Poisson
from levelcross.parts.laws.builtin import Law
from levelcross.parts.markov_work import MarkovWork
from levelcross.parts.policies import Policy
from levelcross.parts.rates import Rate, as_rate
from levelcross.parts.system import System, speeds_at

_ENTRIES = {
    "all": core.Entry.ALL,
    "partial": core.Entry.PARTIAL,
    "complete": core.Entry.COMPLETE,
    "impatience": core.Entry.IMPATIENCE,
    "balking": core.Entry.BALKING,
}
#: Each server takes about 100 bytes in each lane of a run, and a run must offer each many jobs.
_MOST_SERVERS = 1_000_000
#: More jobs than this are never present, and the compiled walk counts them in 64 bits.
_ENDLESS_CAPACITY = 2**62
#: Stands for a speed that overflows.
_FASTEST = 1e300


@dataclass(frozen=True)
class Motion:
    """What moves the level. A mountain is a queue whose jobs are on-periods, and take time to arrive.

    Attributes:
        work: With `markov_work`, the long-run mixture of its laws.
        policy: The user's own, if the entry is by callback.
        ceiling: A level that is never passed.
    """

    arrivals: Arrivals
    work: Law
    fall: Rate
    entry: core.Entry
    limit: Law | None = None
    join: Rate | None = None
    policy: Policy | None = None
    vacation: Law | None = None
    rise: Rate | None = None
    ceiling: float = math.inf
    servers: int = 1
    routing: str = "least-work"
    capacity: int | None = None
    markov_work: MarkovWork | None = None

    @classmethod
    def of_queue(cls, system: System) -> Motion:
        rule = system.policy.rule()
        entry = core.Entry.CALLBACK if rule is None else _ENTRIES[rule.kind]
        limit = None if rule is None else rule.limit
        if limit is not None and limit.constant == math.inf:
            entry = core.Entry.ALL
            limit = None
        motion = cls(
            system.arrivals,
            system.work,
            system.speed,
            entry,
            limit=limit,
            join=None if rule is None else rule.join,
            policy=system.policy if rule is None else None,
            vacation=system.vacation,
            ceiling=system.ceiling,
            servers=system.servers,
            routing=system.routing if system.servers > 1 else "least-work",
            capacity=None if system.capacity is None else min(system.capacity, _ENDLESS_CAPACITY),
            markov_work=system.markov_work,
        )
        motion._check_servers()
        return motion

    @classmethod
    def of_mountain(cls, on: Law, off_rate: float, rise: Rate, fall: Rate) -> Motion:
        return cls(Poisson(as_rate(off_rate, "off_rate")), on, fall, core.Entry.RISE, rise=rise)

    def _check_servers(self) -> None:
        if self.servers > _MOST_SERVERS:
            raise UnsupportedError(f"servers is {self.servers:,}; simulation and replay take up to {_MOST_SERVERS:,}")
        if self.servers == 1 or self.straight_speed:
            return
        if self.vacation is not None:
            raise UnsupportedError(f"vacations need one server, not {self.servers}; give servers=1 or vacation=None")
        name = "speed" if self.fall.constant is None else "arrivals"
        raise UnsupportedError(
            f"{name} depends on the level, which needs one server, not {self.servers}; give a number, or servers=1"
        )

    @property
    def varying_arrival_rate(self) -> Rate | None:
        """The arrival rate, if it depends on the level."""
        if isinstance(self.arrivals, Poisson) and self.arrivals.rate.constant is None:
            return self.arrivals.rate
        return None

    @property
    def straight_speed(self) -> float:
        """The speed, if the level only ever falls in a straight line until a gap of known length ends; otherwise 0."""
        if self.rise is not None or self.vacation is not None or self.varying_arrival_rate is not None:
            return 0.0
        return self.fall.constant or 0.0

    @property
    def is_straight(self) -> bool:
        """Whether the straight walk applies, which takes several paths at once in the lanes of a vector."""
        is_plain = self.servers == 1 and self.capacity is None and self.entry <= core.Entry.IMPATIENCE
        return is_plain and self.straight_speed > 0

    @property
    def can_lose(self) -> bool:
        return self.capacity is not None or self.entry not in (core.Entry.ALL, core.Entry.RISE)

    @property
    def highest_limit(self) -> float:
        return math.inf if self.limit is None else float(self.limit.support()[1])

    @property
    def typical_level(self) -> float:
        """A power of two near the size of one jump."""
        jump = self.work.scale
        if self.rise is not None:
            jump *= self.rise.at(self.work.scale)
        sizes = [size for size in (jump, self.ceiling) if 0 < size < math.inf]
        return 2.0 ** math.floor(math.log2(min(sizes, default=1.0)))

    def offered_load(self, levels: Array) -> Array:
        """The work that joins at each level, before any limit, over the work that the servers do."""
        rate = self.arrivals.rate(levels) if isinstance(self.arrivals, Poisson) else self.arrivals.mean_rate
        for factor in (self.join, self.rise):
            if factor is not None:
                rate = rate * factor(levels)
        with np.errstate(all="ignore"):
            return rate * self.work.mean() / self.servers / checked_speeds(self.fall, levels)


def checked_speeds(speed: Rate, levels: Array) -> Array:
    """The speed at positive levels. One such as exp(x) may overflow, since no time is spent where it does."""
    values = speed.unchecked(levels)
    return np.minimum(values, _FASTEST) if (values > 0).all() else speeds_at(speed, levels)
