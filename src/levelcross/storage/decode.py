"""From JSON to a model. The file chooses among listed classes, whose own checks then judge its values."""

from __future__ import annotations

import inspect
import math
from typing import Any

import numpy as np

from levelcross.errors import LevelcrossError, ModelError
from levelcross.parts import checks
from levelcross.parts.laws.scipy_laws import families
from levelcross.storage.kinds import CLASSES, MODELS, NEW_STYLE

#: No model nests its parts nearly so deep, and Python's own limit would end in a traceback.
_MOST_NESTING = 60
#: The arguments that are text. Elsewhere NumPy would turn text into numbers.
_TEXTS = ("note", "routing")


def decode_model(entry: Any) -> Any:
    """The model that this plain data describes."""
    model = _decode(entry, "model", 0)
    if not isinstance(model, MODELS):
        raise ModelError("it holds no Queue, RiskProcess, LevyProcess or Mountain")
    return model


def _decode(entry: Any, where: str, depth: int) -> Any:
    if depth > _MOST_NESTING:
        raise ModelError(f"its parts are nested more than {_MOST_NESTING} deep")
    if isinstance(entry, list):
        if all(type(item) is float for item in entry):
            return entry
        return [_decode(item, f"{where}[{index}]", depth + 1) for index, item in enumerate(entry)]
    if isinstance(entry, str | bool):
        raise ModelError(f"{where} is {entry!r:.40}, where a number or a part belongs")
    if not isinstance(entry, dict):
        return entry
    kind = entry.get("type")
    arguments = {name: value for name, value in entry.items() if name != "type"}
    build = _BUILDERS.get(kind) if isinstance(kind, str) else None
    if build is None:
        raise ModelError(f"{where} has the type {kind!r:.40}, which this release does not know")
    try:
        inspect.signature(build).bind(**arguments)
    except TypeError:
        expected = ", ".join(inspect.signature(build).parameters) or "none"
        raise ModelError(f"{where} has the wrong keys for {kind}, which has {expected}") from None
    for name, value in arguments.items():
        if kind == "scipy" and name == "kwds" and isinstance(value, dict):
            arguments[name] = {key: _decode(item, f"{where}.{key}", depth + 1) for key, item in value.items()}
        elif not (isinstance(value, str) and (name in _TEXTS or (kind, name) == ("scipy", "name"))):
            arguments[name] = _decode(value, f"{where}.{name}", depth + 1)
    try:
        return build(**arguments)
    except LevelcrossError as error:
        raise ModelError(f"in {where}, {error}") from None
    except (TypeError, ValueError, AttributeError, ArithmeticError):  # SciPy's, on parameters of the wrong kind
        raise ModelError(f"{where} has values that {kind} cannot take") from None


def _infinity(sign: int = 1) -> float:
    return math.copysign(math.inf, sign)


def _scipy_law(name: str, args: list[Any], kwds: dict[str, Any]) -> Any:
    from scipy import stats

    if name not in families() and not (name in NEW_STYLE and hasattr(stats, name)):
        raise ModelError(f"{name!r:.40} is no family of this version of scipy.stats")
    if not all(checks.is_number(value) or isinstance(value, list) for value in (*args, *kwds.values())):
        raise ModelError(f"a parameter of {name} is not a number")
    return getattr(stats, name)(*args, **kwds)


def _histogram(edges: list[float], masses: list[float]) -> Any:
    from scipy import stats

    bins = checks.array(edges, "edges")
    if not (np.diff(bins) > 0).all():
        raise ModelError("edges do not increase")
    return stats.rv_histogram((checks.weights(masses, len(bins) - 1), bins), density=False)


def _dual(of: Any) -> Any:
    return of.dual()


_BUILDERS: dict[str, Any] = {
    **CLASSES,
    "infinity": _infinity,
    "scipy": _scipy_law,
    "histogram": _histogram,
    "Dual": _dual,
}
