"""A queue as the analysis sees it: its parts, read and checked."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from levelcross._core.quadrature import extremes
from levelcross._types import Array
from levelcross.errors import ModelError, UnsupportedError
from levelcross.parts import checks
from levelcross.parts.admission import Admission, admission_of
from levelcross.parts.arrivals import Arrivals, Poisson, as_arrivals
from levelcross.parts.frozen import describe
from levelcross.parts.laws.base import Law
from levelcross.parts.laws.builtin import as_law
from levelcross.parts.markov_work import MarkovWork
from levelcross.parts.policy import Policy
from levelcross.parts.rates import Rate, as_rate

ROUTINGS = ("least-work", "random", "round-robin")
#: A user's rates are tried when the model is built, so that a slip shows at once: at these shares of the ceiling, or
#: of `_PROBED_JOBS` typical jobs if that is less.
_PROBES = np.arange(65) / 64
_PROBED_JOBS = 32


class System(NamedTuple):
    """The parts of a queue.

    Attributes:
        work: With `markov_work`, the long-run mixture of its laws.
        markov_work: The chain that chooses each job's law, if the jobs' work is not independent.
    """

    arrivals: Arrivals
    work: Law
    policy: Policy
    speed: Rate
    vacation: Law | None = None
    servers: int = 1
    routing: str = "least-work"
    capacity: int | None = None
    markov_work: MarkovWork | None = None

    def replace(self, **changes: Any) -> System:
        """A copy with some parts changed. They must already be parts."""
        return self._replace(**changes)

    def arguments(self) -> dict[str, Any]:
        """The arguments of a `Queue` with these parts, from which `make_system` makes them again."""
        return {
            "arrivals": self.arrivals.rate.given if isinstance(self.arrivals, Poisson) else self.arrivals,
            "work": self.markov_work or self.work.given,
            "policy": self.policy,
            "speed": self.speed.given,
            "vacation": None if self.vacation is None else self.vacation.given,
            "servers": self.servers,
            "routing": self.routing,
            "capacity": self.capacity,
        }

    @property
    def is_simple(self) -> bool:
        """Whether it has one server, no limit on the number of jobs, and independent work."""
        return self.servers == 1 and self.capacity is None and self.markov_work is None

    def require_simple(self, call: str, remedy: str = "use simulate() or sample_path()") -> None:
        """Raises unless `is_simple`, for a call that would otherwise ignore those parts in silence."""
        if self.servers > 1:
            raise UnsupportedError(f"{call} needs one server, not {self.servers}; {remedy}")
        if self.capacity is not None:
            raise UnsupportedError(f"{call} cannot follow a capacity in jobs; {remedy}")
        if self.markov_work is not None:
            raise UnsupportedError(f"{call} needs independent work, not MarkovWork; {remedy}")

    @property
    def admission(self) -> Admission:
        """The policy's side toward the solvers, for this work."""
        return admission_of(self.policy, self.work)

    @property
    def ceiling(self) -> float:
        """A level that the workload never exceeds once it has been below it."""
        ceiling = self.admission.ceiling()
        return ceiling if self.vacation is None else max(ceiling, self.vacation.support()[1])


def make_system(
    arrivals: Any,
    work: Any,
    policy: Any,
    speed: Any,
    vacation: Any,
    servers: Any = 1,
    routing: Any = "least-work",
    capacity: Any = None,
) -> System:
    """Reads a queue's arguments. Functions are tried at a few low levels here, and checked wherever they are used."""
    if not isinstance(policy, Policy):
        hint = "call it" if isinstance(policy, type) else "give AcceptAll(), PartialRejection(limit) or another Policy"
        raise ModelError(f"policy is {describe(policy)}; {hint}")
    markov_work = work if isinstance(work, MarkovWork) else None
    system = System(
        as_arrivals(arrivals),
        as_law(work, "work") if markov_work is None else markov_work.marginal,
        policy,
        as_rate(speed, "speed"),
        None if vacation is None else as_law(vacation, "vacation"),
        *read_servers(servers, routing, capacity),
        markov_work,
    )
    if system.vacation is not None and system.vacation.constant == 0:
        raise ModelError("vacation is 0, which would repeat for ever; give None for no vacations")
    if system.speed.constant == 0:
        raise ModelError("speed is 0, so work would never leave; give a positive speed")
    rate = system.arrivals.rate if isinstance(system.arrivals, Poisson) else None
    if system.speed.constant is None or (rate is not None and rate.constant is None):
        _try_rates(system, rate)
    return system


def read_servers(servers: Any, routing: Any, capacity: Any) -> tuple[int, str, int | None]:
    """Checks the three arguments that say how jobs share servers."""
    if type(servers) is not int or servers < 1:
        servers = checks.whole(servers, "servers")
    if not isinstance(routing, str) or routing not in ROUTINGS:
        raise ModelError(f"routing is {describe(routing)}; give one of {', '.join(map(repr, ROUTINGS))}")
    if capacity is None or (checks.is_number(capacity) and capacity == math.inf):
        return servers, routing, None
    capacity = checks.whole(capacity, "capacity")
    if routing == "least-work" and capacity < servers:
        raise ModelError(
            f"capacity is {capacity}, below the {servers} servers; it counts the jobs in service too, "
            f"so give at least {servers}"
        )
    return servers, routing, capacity


def _try_rates(system: System, arrival_rate: Rate | None) -> None:
    top = system.ceiling
    levels = _PROBES * min(top, _PROBED_JOBS * system.work.scale)
    breaks = system.speed.breaks + (arrival_rate.breaks if arrival_rate else ())
    if breaks:
        levels = np.append(levels, [point for point in breaks if 0 < point < top])
    if top > 0:
        speeds_at(system.speed, levels[1:])
    if arrival_rate is not None and arrival_rate.constant is None:
        arrival_rate(levels)


def speeds_at(speed: Rate, levels: Array) -> Array:
    """The speed at positive levels, where it must not vanish."""
    values = speed(levels)
    if not extremes(values)[0] > 0:
        raise stalled(speed, float(levels[values <= 0].min()))
    return values


def stalled(speed: Rate, level: float) -> ModelError:
    """The error for a speed that reaches zero above the origin."""
    where = f"at level {level:g}" if level < math.inf else "far out"
    return ModelError(f"{speed.name} reaches 0 {where}, so work could never fall past it; keep it positive above 0")
