"""What a system must achieve."""

from __future__ import annotations

from typing import ClassVar

from levelcross.errors import ModelError
from levelcross.parts import checks
from levelcross.parts.frozen import Frozen, describe


class Target(Frozen):
    """What a sizing call must achieve. All the parts that are given must hold.

    Args:
        loss: The largest share of arrivals that are not admitted in full: blocking or abandonment.
        lost_work: The largest share of offered work that is turned away.
        wait: A time within which the `share` of all arrivals must be admitted and start: a service level.
        share: Goes with `wait`.
        mean_wait: The longest mean wait of admitted jobs.
        idle: The largest share of time empty: a reservoir's chance of being dry.

    Examples:
        >>> lc.Target(wait=20, share=0.8, loss=0.05)
        Target(loss=0.05, wait=20.0, share=0.8)
    """

    _fields = ("loss", "lost_work", "wait", "share", "mean_wait", "idle")
    _positional = 0
    _defaults: ClassVar = dict.fromkeys(_fields)
    loss: float | None
    lost_work: float | None
    wait: float | None
    share: float | None
    mean_wait: float | None
    idle: float | None

    def __init__(
        self,
        *,
        loss: float | None = None,
        lost_work: float | None = None,
        wait: float | None = None,
        share: float | None = None,
        mean_wait: float | None = None,
        idle: float | None = None,
    ) -> None:
        if wait is None and share is not None:
            raise ModelError(f"share is {describe(share)}, with no wait; give the wait within which jobs must start")
        if share is None and wait is not None:
            raise ModelError(f"wait is {describe(wait)}, with no share; give the share of jobs that must start by then")
        self.__dict__.update(
            loss=_share(loss, "loss"),
            lost_work=_share(lost_work, "lost_work"),
            wait=None if wait is None else checks.number(wait, "wait"),
            share=_share(share, "share"),
            mean_wait=None if mean_wait is None else checks.number(mean_wait, "mean_wait", positive=True),
            idle=_share(idle, "idle"),
        )
        if all(value is None for value in self._arguments().values()):
            raise ModelError("the target is empty; give loss, lost_work, wait with share, mean_wait or idle")


def _share(value: float | None, name: str) -> float | None:
    if value is None:
        return None
    if not (checks.is_number(value) and 0 < value < 1):
        raise ModelError(f"{name} is {describe(value)}; give a share above 0 and below 1")
    return float(value)


def as_target(value: float | Target) -> Target:
    """Reads a target argument. A number is a loss probability."""
    return value if isinstance(value, Target) else Target(loss=value)
