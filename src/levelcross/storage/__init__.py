"""Models kept as JSON files. `docs/reference/model-files.md` describes the format."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from levelcross.errors import ModelError
from levelcross.planning.files import check_writable, replacing
from levelcross.storage.decode import decode_model
from levelcross.storage.encode import as_text, encode_model

if TYPE_CHECKING:
    from levelcross.models.levy import LevyProcess
    from levelcross.models.mountain import Mountain
    from levelcross.models.queue import Queue
    from levelcross.models.risk import RiskProcess

__all__ = ["load", "save"]

Model: TypeAlias = "Queue | RiskProcess | LevyProcess | Mountain"

FORMAT = "levelcross model"
#: It rises only when an older release could not read the file rightly. Every earlier version stays readable.
VERSION = 1
#: Room for some ten million job sizes. A larger file is something else, and parsing it would fill the memory.
MOST_BYTES = 256 << 20


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Writes a model as JSON. The file is replaced only once the new one is whole.

    Args:
        model: A `Queue`, such as one from `Trace.fit`, or a `RiskProcess`, `LevyProcess`, `Mountain` or `Dual`.
        path: Where to write.

    Raises:
        ModelError: If an argument of the model is code, such as a lambda or a policy of your own. It is named.

    Examples:
        >>> lc.save(lc.Queue(0.8, stats.gamma(2, scale=0.5), lc.PartialRejection(20)), "dam.json")
    """
    content = as_text({"format": FORMAT, "version": VERSION, "model": encode_model(model)}).encode()
    if len(content) > MOST_BYTES:
        raise ModelError(f"the model takes over {MOST_BYTES >> 20} MB; give its Empirical laws as values with weights")
    with replacing(check_writable(path)) as file:
        file.write(content + b"\n")


def load(path: str | os.PathLike[str]) -> Model:
    """Reads a model that `save` or `levelcross fit` wrote. Nothing in the file is run.

    Args:
        path: The file.

    Raises:
        ModelError: If the file is damaged, holds no model, or comes from a later release.

    Examples:
        >>> lc.save(lc.RiskProcess(1.25, 1, stats.expon()), "insurer.json")
        >>> lc.load("insurer.json")
        RiskProcess(1.25, 1, expon())
    """
    name = repr(os.fspath(path))
    document = _document(Path(path).expanduser(), name)
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ModelError(f"{name} is not a levelcross model file; give one that save() wrote")
    version = document.get("version")
    if type(version) is not int or version < 1 or "model" not in document:
        raise ModelError(f"{name} is damaged: its version or its model is missing; save the model again")
    if version > VERSION:
        raise ModelError(f"{name} has format version {version}, and this release reads {VERSION}; upgrade levelcross")
    try:
        return decode_model(document["model"])  # type: ignore[no-any-return,unused-ignore]
    except ModelError as error:
        raise ModelError(f"{name} is damaged: {error}") from None


def _document(path: Path, name: str) -> Any:
    with path.open("rb") as file:
        content = file.read(MOST_BYTES + 1)
    if len(content) > MOST_BYTES:
        raise ModelError(f"{name} is over {MOST_BYTES >> 20} MB, so it is no model file; give one that save() wrote")
    try:
        return json.loads(content, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        problem = f"it stops being JSON at line {error.lineno}, column {error.colno}"
    except ModelError as error:
        problem = str(error)
    except (ValueError, RecursionError):
        problem = "it is not JSON text"
    raise ModelError(f"{name} is damaged, or no model file: {problem}; save the model again")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Python would keep the last of two values for one key in silence, as after a slip in editing the file."""
    entries: dict[str, Any] = {}
    for key, value in pairs:
        if key in entries:
            raise ModelError(f"the key {key[:40]!r} stands twice")
        entries[key] = value
    return entries
