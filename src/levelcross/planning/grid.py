"""The points of a sweep: every combination of the values on its axes."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from levelcross.analysis.system import System, make_system
from levelcross.errors import ModelError
from levelcross.models.queue import Queue
from levelcross.parts import checks
from levelcross.parts.arrivals import as_arrivals
from levelcross.parts.frozen import describe
from levelcross.parts.laws import as_law
from levelcross.parts.policy import Policy
from levelcross.parts.rates import as_rate
from levelcross.planning.batches import Failure
from levelcross.planning.solving import attempt

MOST_POINTS = 10_000_000
#: How each argument of a queue is read. Any other axis is an argument of the policy.
_READERS: dict[str, Callable[[Any], Any]] = {
    "arrivals": as_arrivals,
    "work": lambda value: as_law(value, "work"),
    "speed": lambda value: as_rate(value, "speed"),
    "vacation": lambda value: None if value is None else as_law(value, "vacation"),
}


class Grid:
    """Points are numbered as `itertools.product` would give them."""

    def __init__(self, queue: Queue, axes: Mapping[str, Any]) -> None:
        if not isinstance(queue, Queue):
            raise ModelError(f"queue is {describe(queue)}; give a Queue")
        self._queue, self._axes = queue, {name: _values(name, given) for name, given in axes.items()}
        self._settings = [name for name in self._axes if name not in (*_READERS, "policy")]
        self._shape = tuple(map(len, self._axes.values()))
        self.size = math.prod(self._shape)
        policies = self._axes.get("policy") or [queue.policy]
        for name in self._settings:
            if not any(name in _fields(policy) for policy in policies):
                known = dict.fromkeys([*_READERS, "policy", *(field for each in policies for field in _fields(each))])
                hint = "; for a limit, give the queue a policy that has one" if name == "limit" else ""
                raise ModelError(f"{name}= is not an axis of this queue, which has {', '.join(known)}{hint}")
        if self.size > MOST_POINTS:
            raise ModelError(f"the axes have {self.size:,} combinations; sweep at most {MOST_POINTS:,} at a time")

    def systems(self, points: Sequence[int]) -> Iterator[System | Failure]:
        """The system at each of these points. A value that recurs is read only once."""
        base = self._queue._system

        @cache
        def part(name: str, index: int) -> Any:
            return _READERS[name](self._axes[name][index])

        policy = cache(self._policy)
        names = list(self._axes)

        def build(indices: tuple[int, ...]) -> System:
            chosen = dict(zip(names, indices, strict=True))
            parts = {name: part(name, chosen[name]) if name in chosen else getattr(base, name) for name in _READERS}
            return make_system(policy=policy(chosen.get("policy"), *map(chosen.get, self._settings)), **parts)

        rows = zip(*(axis.tolist() for axis in self._indices(points)), strict=True) if names else [()] * len(points)
        return (attempt(build, indices) for indices in rows)

    def columns(self) -> dict[str, Any]:
        """Each axis's value at each point: as it is if all are numbers, and otherwise in words."""
        indices = self._indices(range(self.size))
        return {name: self._labels(name)[index] for name, index in zip(self._axes, indices, strict=True)}

    def _indices(self, points: Sequence[int]) -> tuple[Any, ...]:
        return np.unravel_index(np.array(points, dtype=np.intp), self._shape) if self._shape else ()

    def _policy(self, index: int | None, *indices: int) -> Policy:
        """A policy that lacks one of the settings, as `AcceptAll` lacks a limit, is left without it."""
        policy: Any = self._queue.policy if index is None else self._axes["policy"][index]
        settings = {name: self._axes[name][i] for name, i in zip(self._settings, indices, strict=True)}
        if isinstance(policy, type) and issubclass(policy, Policy):
            settings = {**{name: getattr(self._queue.policy, name) for name in _fields(self._queue.policy)}, **settings}
            return policy(**{name: value for name, value in settings.items() if name in _fields(policy)})
        settings = {name: value for name, value in settings.items() if name in _fields(policy)}
        return policy.replace(**settings) if settings else policy

    def _labels(self, name: str) -> Any:
        values = self._axes[name]
        if all(map(checks.is_number, values)):
            return np.array([float(value) for value in values])
        if name == "policy" and self._settings:
            words = [getattr(value, "__name__", type(value).__name__) for value in values]
        else:
            words = [describe(value) for value in values]
        repeats = Counter(words)  # such as two lambdas
        return np.array([word if repeats[word] == 1 else f"{word} [{i}]" for i, word in enumerate(words)], dtype=object)


def _values(name: str, given: Any) -> list[Any]:
    if isinstance(given, str | bytes | Mapping) or getattr(given, "ndim", 1) > 1:
        raise ModelError(f"{name} is {describe(given)}; give a list of values, or one value")
    return list(given) if isinstance(given, Iterable) and not checks.is_number(given) else [given]


def _fields(policy: Any) -> Sequence[str]:
    """What can be varied in a policy, or given to its class."""
    if hasattr(policy, "_fields"):
        return policy._fields
    return [name for name in vars(policy) if not name.startswith("_")] if hasattr(policy, "replace") else ()
