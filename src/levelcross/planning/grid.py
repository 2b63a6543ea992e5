"""The points of a sweep: every combination of the values on its axes."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from functools import cache
from typing import Any, NamedTuple, cast

import numpy as np

from levelcross.errors import ModelError
from levelcross.models.queue import Queue
from levelcross.parts import checks
from levelcross.parts.arrivals import as_arrivals
from levelcross.parts.frozen import describe
from levelcross.parts.laws.builtin import as_law
from levelcross.parts.markov_work import MarkovWork
from levelcross.parts.policy import Policy
from levelcross.parts.rates import as_rate
from levelcross.parts.system import System, make_system
from levelcross.planning.batches import Failure
from levelcross.planning.solving import MOST_POINTS, attempt

#: How each argument of a queue is read. Any other axis is an argument of the policy.
_READERS: dict[str, Callable[[Any], Any]] = {
    "arrivals": as_arrivals,
    "work": lambda value: value if isinstance(value, MarkovWork) else as_law(value, "work"),
    "speed": lambda value: as_rate(value, "speed"),
    "vacation": lambda value: None if value is None else as_law(value, "vacation"),
    # These three are checked together, for each point.
    "servers": lambda value: value,
    "routing": lambda value: value,
    "capacity": lambda value: value,
}


class Grid:
    """Points are numbered as `itertools.product` would give them."""

    def __init__(self, queue: Queue, axes: Mapping[str, Any]) -> None:
        if not isinstance(queue, Queue):
            raise ModelError(f"queue is {describe(queue)}; give a Queue")
        self._queue = queue
        self._axes = _read_axes(axes)
        self._settings = _settings(self._axes)
        self._shape = tuple(map(len, self._axes.values()))
        self._size = math.prod(self._shape)
        policies = self._axes.get("policy") or [queue.policy]
        for name in self._settings:
            if not any(name in _fields(policy) for policy in policies):
                known = dict.fromkeys([*_READERS, "policy", *(field for each in policies for field in _fields(each))])
                hint = "; for a limit, give the queue a policy that has one" if name == "limit" else ""
                raise ModelError(f"{name}= is not an axis of this queue, which has {', '.join(known)}{hint}")

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, points: slice) -> Patch:
        """Some of the points, with only the values that they use."""
        numbers = range(self._size)[points]
        indices = {name: axis.tolist() for name, axis in zip(self._axes, self._indices(numbers), strict=True)}
        values = {name: {index: self._axes[name][index] for index in axis} for name, axis in indices.items()}
        return Patch(self._queue, len(numbers), indices, values)

    def columns(self) -> dict[str, Any]:
        """Each axis's value at each point: as it is if all are numbers, and otherwise in words."""
        indices = self._indices(range(self._size))
        return {name: self._labels(name)[index] for name, index in zip(self._axes, indices, strict=True)}

    def _indices(self, points: range) -> tuple[Any, ...]:
        return np.unravel_index(np.arange(points.start, points.stop), self._shape) if self._shape else ()

    def _labels(self, name: str) -> Any:
        values = self._axes[name]
        if name in ("servers", "capacity") and all(map(_is_count, values)):
            return np.array(values, dtype=np.int64)
        if name == "capacity":
            values = [math.inf if value is None else value for value in values]
        if name == "routing" and all(isinstance(value, str) for value in values):
            return np.array(values, dtype=object)
        if all(map(checks.is_number, values)):
            return np.array([float(value) for value in values])
        if name == "policy" and self._settings:
            words = [getattr(value, "__name__", type(value).__name__) for value in values]
        else:
            words = [describe(value) for value in values]
        repeats = Counter(words)  # such as two lambdas
        return np.array([word if repeats[word] == 1 else f"{word} [{i}]" for i, word in enumerate(words)], dtype=object)


class Patch(NamedTuple):
    """The part of a grid that goes to one worker.

    Attributes:
        indices: For each axis, the index of each point's value.
        values: For each axis, the values by index.
    """

    queue: Queue
    size: int
    indices: dict[str, list[int]]
    values: dict[str, dict[int, Any]]

    def systems(self) -> Iterator[System | Failure]:
        """The system at each point. A value that recurs is read only once."""
        base, policy = self.queue._system, cache(self._policy)
        fixed = {name: getattr(base, name) for name in _READERS} | {"work": base.markov_work or base.work}
        varied = [name for name in _READERS if name in self.indices]
        settings = (self.indices[name] for name in _settings(self.indices))
        chosen: Sequence[Any] = self.indices.get("policy") or [None] * self.size
        policies = list(zip(chosen, *settings, strict=True))

        @cache
        def read(name: str, index: int) -> Any:
            return _READERS[name](self.values[name][index])

        def build(point: int) -> System:
            parts = fixed | {name: read(name, self.indices[name][point]) for name in varied}
            return make_system(policy=policy(*policies[point]), **parts)

        return (attempt(build, point) for point in range(self.size))

    def _policy(self, index: int | None, *indices: int) -> Policy:
        """A policy that lacks one of the settings, as `AcceptAll` lacks a limit, is left without it."""
        own = self.queue.policy
        policy: Any = own if index is None else self.values["policy"][index]
        settings = {name: self.values[name][i] for name, i in zip(_settings(self.indices), indices, strict=True)}
        if isinstance(policy, type) and issubclass(policy, Policy):
            settings = {**{name: getattr(own, name) for name in _fields(own)}, **settings}
            return policy(**{name: value for name, value in settings.items() if name in _fields(policy)})
        settings = {name: value for name, value in settings.items() if name in _fields(policy)}
        return policy.replace(**settings) if settings else policy


def _settings(axes: Iterable[str]) -> list[str]:
    """The axes that are arguments of the policy."""
    return [name for name in axes if name != "policy" and name not in _READERS]


def _read_axes(axes: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Each axis as a list. Too many points are refused before they are built, or drawn from an endless iterator."""
    axes = {name: _values(name, given) for name, given in axes.items()}
    try:
        size = math.prod(max(len(values), 1) for values in axes.values() if isinstance(values, Sized))
    except OverflowError:
        size = MOST_POINTS + 1
    lists = {}
    for name, values in axes.items():
        if size > MOST_POINTS:
            break
        if isinstance(values, Sized):
            lists[name] = list(cast(Iterable[Any], values))
        else:
            lists[name] = list(itertools.islice(values, MOST_POINTS // size + 1))
            size *= max(len(lists[name]), 1)
    if size > MOST_POINTS:
        raise ModelError(f"the axes have too many combinations; sweep at most {MOST_POINTS:,} at a time")
    return lists


def _values(name: str, given: Any) -> Iterable[Any]:
    if name == "routing" and isinstance(given, str):
        return [given]
    if isinstance(given, str | bytes | Mapping) or getattr(given, "ndim", 1) > 1:
        raise ModelError(f"{name} is {describe(given)}; give a list of values, or one value")
    return given if isinstance(given, Iterable) and not checks.is_number(given) else [given]


def _fields(policy: Any) -> Sequence[str]:
    """What can be varied in a policy, or given to its class."""
    if hasattr(policy, "_fields"):
        return policy._fields
    return [name for name in vars(policy) if not name.startswith("_")] if hasattr(policy, "replace") else ()


def _is_count(value: Any) -> bool:
    """Whether it is a whole number that a float holds exactly, as those of a range do."""
    return checks.is_number(value) and abs(value) < 2**53 and float(value).is_integer()
