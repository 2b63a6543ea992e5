"""`Sizing`: the answer of a log to a sizing question."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

from levelcross import _pickling
from levelcross.analysis.sizing.goals import NAMES
from levelcross.errors import AccuracyError, ModelError, UnstableError, UnsupportedError
from levelcross.parts.target import Target
from levelcross.traces.log_question import Log, LogQuestion
from levelcross.traces.replay import Replay
from levelcross.traces.sizing_interval import model_interval, replay_interval

#: A target that allows the log fewer misses than this would be decided by its one worst burst, and so by chance.
FEWEST_MISSES = 20
#: Allows for the rounding in a count such as (1 - 0.99) * 2000.
_COUNT_ROUNDING = 1e-9


class Sizing:
    """What `Trace.size` found. The replay answers what the log can show, and the fitted model goes beyond that.

    Attributes:
        value: The answer. The replay of the log meets the target with it.
        basis: "replay" if the target allows the log 20 misses or more: `value` then just meets it in the replay.
            Otherwise "model" or "simulation", of the fitted model; `value` is then that answer, or the replay's if
            that is the safer.
        find: What was sought.
        target: What it meets.
        misses_allowed: How many of the log's jobs may miss the strictest part of the target.

    Examples:
        >>> rng = np.random.default_rng(1)
        >>> calls = lc.Trace(rng.exponential(18, 5000).cumsum(), rng.exponential(180, 5000))
        >>> sizing = calls.size(lc.Target(wait=20, share=0.8), find="servers")
        >>> sizing.value, sizing.basis
        (13, 'replay')
    """

    value: float
    basis: str
    find: str
    target: Target
    misses_allowed: float

    def __init__(self, question: LogQuestion) -> None:
        self._ask(question)
        if self.misses_allowed >= FEWEST_MISSES * (1 - _COUNT_ROUNDING):
            self.basis = "replay"
            self.value = vars(self)["by_replay"] = question.by_replay(question.goals)
            return
        modelled, self.basis = question.by_model(self.by_replay)
        self.value = vars(self)["by_model"] = modelled
        if math.isfinite(modelled):
            self.value = question.by_replay(question.goals, start=modelled, safer_only=True)
        if self.value != modelled:
            vars(self)["by_replay"] = self.value

    def _ask(self, question: LogQuestion) -> None:
        self._question = question
        self.find = question.find
        self.target = question.target
        self.misses_allowed = min(map(question.misses_allowed, question.goals))

    @cached_property
    def by_replay(self) -> float | None:
        """What just meets the target in the replay, however few misses that allows; `None` if nothing does."""
        try:
            return self._question.by_replay(self._question.goals)
        except ModelError:
            return None

    @cached_property
    def by_model(self) -> float | None:
        """What just meets the target in the fitted model; `None` if nothing does, or it cannot be had."""
        try:
            return self._question.by_model(self.by_replay)[0]
        except (ModelError, UnstableError, UnsupportedError, AccuracyError):
            return None

    @cached_property
    def interval(self) -> tuple[float, float]:
        """A 95% interval, for the log being a finite sample of its traffic.

        It allows for bursts, and for swings that recur within the log. It cannot allow for growth, for a season that
        the log has not seen, or for a wrong model. An end is infinite where the log cannot show that any value will do.
        """
        if self.basis == "replay":
            return replay_interval(self._question, self.value, self._question.goals)
        return model_interval(self._question, self.value)

    @property
    def other_is_quick(self) -> bool:
        """Whether the answer of the route that is not the basis is known, or takes about a second or less."""
        return self.basis != "replay" or "by_model" in vars(self) or self._question.is_model_quick()

    @property
    def arguments(self) -> dict[str, Any]:
        """The policy, speed, servers, routing and capacity with the answer in place, for `replay` or `fit`."""
        return self._question.design_at(self.value)

    @property
    def trace(self) -> Log:
        """The log, quickened to the arrival rate that was found if that is what was sought."""
        return self._question.log_at(self.value)

    @cached_property
    def replay(self) -> Replay:
        """The replay of the log with the answer in place."""
        return self._question.replay_at(self.value)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON. A route's answer is `None` until it has been read, as is an infinite value.

        Examples:
            >>> lc.Trace(np.arange(1000), 2.5).size(lc.Target(mean_wait=1), find="servers").to_dict()["value"]
            3
        """
        return {
            "find": self.find,
            "value": _finite(self.value),
            "basis": self.basis,
            "interval": list(map(_finite, self.interval)),
            "misses_allowed": self.misses_allowed,
            "by_replay": _finite(vars(self).get("by_replay")),
            "by_model": _finite(vars(self).get("by_model")),
        }

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        low, high = self.interval
        route = {"replay": "the replay", "model": "the fitted model", "simulation": "simulation of the fitted model"}
        return f"{NAMES[self.find]} {self.value:.6g} (95% interval {low:.4g} to {high:.4g}), by {route[self.basis]}"

    def __repr__(self) -> str:
        return f"Sizing(find={self.find!r}, value={self.value:.6g}, basis={self.basis!r})"

    def __reduce__(self) -> _pickling.Recipe:
        question = {name: value for name, value in vars(self._question).items() if not name.startswith("_")}
        known = ("value", "basis", "by_replay", "by_model", "interval")
        answers = {name: vars(self)[name] for name in known if name in vars(self)}
        return _pickling.stored("Sizing", {"question": question, "answers": answers})

    @classmethod
    def _from_stored(cls, data: dict[str, Any]) -> Sizing:
        sizing = cls.__new__(cls)
        sizing._ask(LogQuestion(**data["question"]))
        vars(sizing).update(data["answers"])
        return sizing


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None
