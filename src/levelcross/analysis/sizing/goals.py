"""A target as the search sees it: measures that must each stay below a bound."""

from __future__ import annotations

from typing import Literal, NamedTuple

from levelcross.parts.target import Target

#: What a sizing call can find.
Sought = Literal["limit", "speed", "arrivals", "servers", "capacity"]
NAMES: dict[str, str] = {
    "limit": "limit",
    "speed": "speed",
    "arrivals": "arrival rate",
    "servers": "number of servers",
    "capacity": "capacity",
}


class Goal(NamedTuple):
    """One part of a target.

    Attributes:
        name: The argument of `Target`. For "share", the measure is that of the arrivals which do not start in time.
        bound: The most that the measure may be.
        wait: The time within which jobs must start, for "share".
    """

    name: str
    bound: float
    wait: float = 0.0

    def asked(self) -> str:
        """The part as the user gave it."""
        if self.name == "share":
            return f"share is {1 - self.bound:.10g} within wait {self.wait:g}"
        return f"{self.name} is {self.bound:g}"

    def best(self, measure: float) -> str:
        """Says that the measure gets no lower than this."""
        if self.name == "share":
            return f"the service level has a ceiling of {1 - measure:.6g}"
        return f"the {_MEASURES[self.name]} has a floor of {measure:.6g}"


_MEASURES = {"loss": "loss", "lost_work": "lost work", "mean_wait": "mean wait", "idle": "time empty"}


def goals_of(target: Target) -> tuple[Goal, ...]:
    """The parts that are given."""
    goals = [Goal(name, bound) for name in _MEASURES if (bound := getattr(target, name)) is not None]
    if target.share is not None and target.wait is not None:
        goals.append(Goal("share", 1 - target.share, target.wait))
    return tuple(goals)


def driving(goals: tuple[Goal, ...], sought: Sought) -> tuple[Goal, ...]:
    """The goals that call for more of what is sought, or for fewer arrivals. The others can only rule an answer out.

    More room makes admitted jobs wait longer, and more service leaves the system empty more often.
    """
    harmed = "mean_wait" if sought in ("limit", "capacity") else "idle"
    return tuple(goal for goal in goals if goal.name != harmed)


def is_about_losses(goals: tuple[Goal, ...]) -> bool:
    """Whether there are goals, and all are on jobs or work that is lost."""
    return bool(goals) and all(goal.name in ("loss", "lost_work") for goal in goals)


def may_turn(goals: tuple[Goal, ...], sought: Sought) -> bool:
    """Whether one of them gains at first and then loses: more room lets more jobs in, and then makes them late."""
    return sought in ("limit", "capacity") and any(goal.name == "share" for goal in goals)
