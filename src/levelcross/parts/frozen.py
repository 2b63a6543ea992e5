"""The base of everything that a user builds: immutable, picklable, readable, and easy to vary."""

from __future__ import annotations

import numbers
from typing import Any, ClassVar, Self

import numpy as np

from levelcross._pickling import built, is_public
from levelcross.errors import ModelError

#: A longer list is described by its length, so that a message stays on one line.
_MOST_SHOWN = 16


class Frozen:
    """A subclass lists its constructor's arguments in `_fields` and stores them, as given, in `__dict__`."""

    _fields: ClassVar[tuple[str, ...]] = ()
    #: How many of the fields its repr shows without their names.
    _positional: ClassVar[int] = 99
    #: Fields that its repr leaves out when they have these values.
    _defaults: ClassVar[dict[str, Any]] = {}

    def _arguments(self) -> dict[str, Any]:
        return {name: self.__dict__[name] for name in self._fields}

    def replace(self, **changes: Any) -> Self:
        """A copy in which the named arguments have these new values.

        Examples:
            >>> lc.Impatience(120).replace(limit=60)
            Impatience(60)
        """
        for name in changes:
            if name not in self._fields:
                known = ", ".join(self._fields) or "nothing"
                raise ModelError(f"{type(self).__name__} has no argument {name!r}; it takes {known}")
        return type(self)(**{**self._arguments(), **changes})

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; use .replace({name}=...)")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable")

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        return all(same(self.__dict__[name], other.__dict__[name]) for name in self._fields)

    def __hash__(self) -> int:
        values = (self.__dict__[name] for name in self._fields)
        return hash((type(self), *(value for value in values if isinstance(value, int | float | Frozen))))

    def __repr__(self) -> str:
        shown = [
            describe(value) if index < self._positional else f"{name}={describe(value)}"
            for index, (name, value) in enumerate(self._arguments().items())
            if name not in self._defaults or not same(value, self._defaults[name])
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        cls = type(self)
        return built(cls.__name__ if is_public(cls) else cls, self._arguments())


def _rebuild(cls: type[Frozen], arguments: bytes) -> Frozen:
    """Loads a pickle of version 0.1."""
    import pickle

    return cls(**pickle.loads(arguments))


def same(a: Any, b: Any) -> bool:
    if a is b:
        return True
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return np.array_equal(a, b)
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(map(same, a, b))
    if hasattr(a, "kwds") and hasattr(b, "kwds"):
        return _same_frozen(a, b)
    return bool(a == b)


def _same_frozen(a: Any, b: Any) -> bool:
    """Frozen SciPy laws are equal if one of SciPy's own families has the same arguments in both.

    A class of the user's may hold parameters anywhere, so each of its laws equals only itself.
    """
    family = type(a.dist)
    if family is not type(b.dist) or not (family.__module__.startswith("scipy.") and family.__name__.endswith("_gen")):
        return False
    if (a.dist.a, a.dist.b) != (b.dist.a, b.dist.b) or a.kwds.keys() != b.kwds.keys():
        return False
    return same(a.args, b.args) and all(same(value, b.kwds[name]) for name, value in a.kwds.items())


def describe(value: Any) -> str:
    """A short, readable form of an argument."""
    if isinstance(value, numbers.Real):
        return repr(value if isinstance(value, int) else float(value))
    if isinstance(value, np.ndarray):
        return repr(value.tolist()) if value.size <= _MOST_SHOWN else f"<{' x '.join(map(str, value.shape))} values>"
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(describe, value))}]" if len(value) <= _MOST_SHOWN else f"<{len(value)} values>"
    if hasattr(value, "dist") and hasattr(value, "kwds"):
        arguments = [*map(describe, value.args), *(f"{name}={describe(given)}" for name, given in value.kwds.items())]
        return f"{value.dist.name}({', '.join(arguments)})"
    if hasattr(value, "ccdf") and not isinstance(value, type):
        return " ".join(str(value).split())
    if hasattr(value, "rvs") and type(value).__repr__ is object.__repr__:
        return f"<{type(value).__name__}>"
    if callable(value) and hasattr(value, "__name__"):
        return str(value.__name__)
    return repr(value)
