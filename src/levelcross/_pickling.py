"""The only private names that a pickle holds. This module and its functions keep their names for good.

All else in a pickle is a public name, an argument that a user gave, or plain data, so that any other file may move.
A class's `__reduce__` returns one of three forms: `built`, `stored` or `answered`.
"""

from __future__ import annotations

import pickle
from importlib import import_module
from typing import Any

Recipe = tuple[Any, tuple[Any, ...]]


def is_public(cls: type) -> bool:
    """Whether a pickle can name this class as one of `levelcross`, which a user's subclass is not."""
    return cls.__module__.startswith("levelcross.") and cls.__name__ in import_module("levelcross").__all__


def built(name: str | type, arguments: dict[str, Any]) -> Recipe:
    """The recipe of `levelcross.<name>(**arguments)`. The name may be dotted, for a class method.

    A user's own subclass is given as the class itself.
    """
    return build, (name, _pack(arguments))


def stored(name: str, data: dict[str, Any]) -> Recipe:
    """The recipe of a result that is kept as plain data: `levelcross.<name>._from_stored(data)`."""
    return restore, (name, _pack(data))


def answered(source: object, name: str, *arguments: Any, **options: Any) -> Recipe:
    """The recipe of a public attribute of a public object, which is called with these arguments if it is a method."""
    return answer, (source, name, arguments, options)


def made(name: str, arguments: dict[str, Any]) -> Any:
    """`levelcross.<name>(**arguments)`, for a loader that lies below that class in the layers."""
    return _public(name)(**arguments)


def build(name: str | type, packed: bytes) -> Any:
    """Loads the form `built`."""
    make = _public(name) if isinstance(name, str) else name
    return make(**pickle.loads(packed))


def restore(name: str, packed: bytes) -> Any:
    """Loads the form `stored`."""
    return _public(name)._from_stored(pickle.loads(packed))


def answer(source: object, name: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Loads the form `answered`."""
    value = getattr(source, name)
    return value(*arguments, **options) if hasattr(value, "__self__") else value


def _pack(values: dict[str, Any]) -> bytes:
    import cloudpickle  # it carries lambdas and local classes, which pickle itself refuses

    return bytes(cloudpickle.dumps(values))


def _public(name: str) -> Any:
    value: Any = import_module("levelcross")
    for part in name.split("."):
        value = getattr(value, part)
    return value
