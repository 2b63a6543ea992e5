"""Output files. A reader sees the old file or the whole new one, never a part."""

from __future__ import annotations

import json
import math
import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any, BinaryIO

from levelcross.errors import ModelError, UnsupportedError
from levelcross.results.display import picture_format

_TABLES = ("csv", "parquet", "json")
#: A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA = ("=", "+", "-", "@", "\t", "\r", "\n")


def check_writable(name: str | os.PathLike[str]) -> Path:
    """Refuses, before any long work, a path that could not be written after it."""
    path = Path(os.path.realpath(os.path.expanduser(name)))
    if path.is_dir():
        raise ModelError(f"{os.fspath(name)!r} is a folder; give the name of a file")
    if not path.parent.is_dir():
        raise ModelError(f"the folder of {os.fspath(name)!r} does not exist; make it first")
    if not os.access(path.parent, os.W_OK | os.X_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise ModelError(f"{os.fspath(name)!r} may not be written; choose another place")
    return Path(os.path.expanduser(name))


def table_format(path: str | os.PathLike[str]) -> str:
    """The format that a file's name asks for, if it can be written."""
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in _TABLES:
        raise ModelError(f"the format of {os.fspath(path)!r} is not known; end the name in .csv, .parquet or .json")
    if suffix == "parquet" and find_spec("pyarrow") is None:
        raise UnsupportedError("Parquet needs pyarrow; install levelcross[files], or write .csv or .json")
    return suffix


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file that takes this path's place when the block ends well, and is removed otherwise."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():  # a pipe or a device must stay what it is
        with target.open("wb") as file:
            yield file
        return
    draft = target.with_name(f".levelcross-{secrets.token_hex(6)}.part")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def write_table(frame: Any, path: str | os.PathLike[str]) -> None:
    """Writes a DataFrame as CSV, Parquet or JSON, by the file's name."""
    kind = table_format(path)
    with replacing(path) as file:
        if kind == "parquet":
            frame.to_parquet(file, index=False)
        else:
            file.write((as_csv if kind == "csv" else as_json)(frame).encode())


def write_picture(path: str | os.PathLike[str], draw: Callable[[Any], object]) -> None:
    """Hands new axes to `draw`, and writes the figure. It needs no display."""
    kind = picture_format(path)
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4.5), dpi=130, layout="constrained")
    draw(figure.add_subplot())
    with replacing(path) as file:
        figure.savefig(file, format=kind)


def as_csv(frame: Any) -> str:
    """Every digit, and no text that a spreadsheet would run."""

    def defused(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA) else cell

    texts = {name: frame[name].map(defused) for name in frame.select_dtypes(exclude=["number", "bool"])}
    return str(frame.assign(**texts).to_csv(index=False, lineterminator="\n"))


def as_json(frame: Any) -> str:
    """A strict JSON list with an object for each row, with every digit. What is missing or infinite is null."""

    def strict(row: dict[str, Any]) -> str:
        cells = {name: None if isinstance(x, float) and not math.isfinite(x) else x for name, x in row.items()}
        return json.dumps(cells, allow_nan=False)

    return "[\n" + ",\n".join(map(strict, frame.to_dict("records"))) + "\n]\n"
