"""From a model to JSON."""

from __future__ import annotations

import json
import math
from typing import Any

import numpy as np

from levelcross.errors import ModelError
from levelcross.models.dual import Dual
from levelcross.parts import checks
from levelcross.parts.frozen import describe
from levelcross.parts.laws.base import Law
from levelcross.parts.laws.builtin import Mixture, as_law
from levelcross.parts.laws.scipy_continuous import Histogram
from levelcross.parts.laws.scipy_laws import families
from levelcross.parts.policy import Policy
from levelcross.storage.kinds import CLASSES, MODELS, NEW_STYLE


def encode_model(model: object) -> dict[str, Any]:
    """The model as plain data, or an error that names the argument which cannot be that."""
    if isinstance(model, Dual):
        return {"type": "Dual", "of": encode_model(model.original)}
    if not isinstance(model, MODELS):
        remedy = "give trace.fit(...)" if hasattr(model, "fit") else "give a Queue or another model"
        raise ModelError(f"model is {describe(model)[:80]}, which is no model; {remedy}")
    # Arguments come first, so that a model made from a function, as by `from_exponent`, has that named.
    arguments = {name: _encode(value, name) for name, value in model._arguments().items()}
    if CLASSES.get(type(model).__name__) is not type(model):
        raise _refusal(type(model), "the model's class", "give the class of levelcross that it extends")
    return {"type": type(model).__name__, **arguments}


def _encode(value: Any, where: str) -> Any:
    if value is None or isinstance(value, str):
        return value
    if checks.is_duration(value):
        return checks.number(value, where)
    if checks.is_number(value):
        if math.isinf(value):
            return {"type": "infinity", "sign": 1 if value > 0 else -1}
        return int(value) if isinstance(value, int | np.integer) else float(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiu" and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.ndarray | list | tuple):
        return [_encode(item, f"{where}[{index}]") for index, item in enumerate(value)]
    if CLASSES.get(type(value).__name__) is type(value):
        arguments = {name: _encode(part, f"{where}.{name}") for name, part in value._arguments().items()}
        return {"type": type(value).__name__, **arguments}
    if isinstance(value, Policy):
        raise _refusal(type(value), where, "give a built-in policy")
    if isinstance(value, Law) and value.given is not value:
        return _encode(value.given, where)
    if hasattr(value, "rvs") or hasattr(value, "ccdf"):
        return _scipy_law(value, where)
    raise _refusal(value, where, "give a number, or Piecewise with numbers")


def _scipy_law(law: Any, where: str) -> Any:
    family = getattr(law, "dist", law)
    name = getattr(family, "name", None)
    if name in families() and type(families()[name]) is type(family):
        return {
            "type": "scipy",
            "name": name,
            "args": _encode(getattr(law, "args", ()), where),
            "kwds": {key: _encode(value, f"{where}.{key}") for key, value in getattr(law, "kwds", {}).items()},
        }
    if type(family).__module__.startswith("scipy."):
        if type(law).__name__ in NEW_STYLE:
            parameters = {key: _encode(value, f"{where}.{key}") for key, value in law._original_parameters.items()}
            return {"type": "scipy", "name": type(law).__name__, "args": [], "kwds": parameters}
        read = as_law(law, where, infinite=True)
        if isinstance(read, Histogram):
            return {"type": "histogram", "edges": read.edges.tolist(), "masses": read.masses.tolist()}
        if hasattr(family, "xk") or isinstance(read, Mixture):
            return _encode(read, where)
    raise _refusal(law, where, "give a frozen family of scipy.stats, Empirical, PhaseType or Mixture")


def _refusal(value: Any, where: str, remedy: str) -> ModelError:
    return ModelError(f"{where} is {describe(value)}, which a model file cannot hold, as it runs no code; {remedy}")


def as_text(value: Any, indent: str = "") -> str:
    """JSON with a line for each key, and each list of numbers on one line."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(key)}: {as_text(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and any(isinstance(item, dict | list) for item in value):
        return "[\n" + ",\n".join(inner + as_text(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)
