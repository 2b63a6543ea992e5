"""Columns of numbers, written with a decimal point or a decimal comma."""

from __future__ import annotations

import re
import unicodedata
from functools import partial
from typing import Any

import numpy as np

from levelcross._types import Array
from levelcross.errors import TraceError
from levelcross.traces.reading.table import BadCell, Cells, ColumnTable, Readings, Rows, quoted

_OTHER_MARK = {".": ",", ",": "."}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:(?:[{other} '’]\d{{3}})+|(?:,\d\d)+,\d{{3}})(?:[{mark}]\d*)?")
    for mark, other in _OTHER_MARK.items()
}
#: With fewer marked cells than this, a column cannot show whether it has a fixed count of decimals.
_SHOWS_A_PATTERN = 10
_NOT_A_NUMBER = "is not a number. Correct the cell, or remove the row."


def to_number(cell: str, mark: str) -> float | None:
    """The number in a cell whose decimal mark is `mark`, with thousands grouped or not; `None` if there is none."""
    text = cell.strip()
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
    if _GROUPED[mark].fullmatch(text) and not (mark == "," and text.count(",") > 1):
        text = re.sub(f"[{_OTHER_MARK[mark]} '’]", "", text)
    if _OTHER_MARK[mark] in text or "_" in text:
        return None
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    """Whether a cell is a number in digits, with either decimal mark."""
    return any(map(str.isdigit, cell)) and any(to_number(cell, mark) is not None for mark in _OTHER_MARK)


def _convert(cells: Cells, mark: str, signed: bool) -> Array:
    values = _from_text(cells, mark) if isinstance(cells, list) else cells.astype(np.float64)
    valid = np.isfinite(values) if signed else np.isfinite(values) & (values >= 0)
    if not valid.all():
        position = int(valid.argmin())
        if np.isnan(values[position]):
            raise BadCell(position, _NOT_A_NUMBER)
        fault = "infinite" if np.isinf(values[position]) else "negative, and work must be zero or more"
        raise BadCell(position, f"is {fault}. Correct the cell, or remove the row.")
    return values


def _from_text(cells: list[str], mark: str) -> Array:
    """The numbers in the cells, with NaN from the first cell that holds none."""
    joined = "".join(cells)
    if _OTHER_MARK[mark] not in joined and "_" not in joined:
        plain = [cell.replace(",", ".") for cell in cells] if "," in joined else cells
        try:
            return np.fromiter(map(float, plain), np.float64, len(cells))
        except ValueError:
            pass
    values = np.full(len(cells), np.nan)
    for position, cell in enumerate(cells):
        value = to_number(cell, mark)
        if value is None:
            break
        values[position] = value
    return values


class NumberColumn:
    """Gathers a column of numbers and settles its decimal mark."""

    def __init__(self, table: ColumnTable, column: int, decimal: str | None, *, signed: bool) -> None:
        self._table = table
        self._marked: tuple[Any, str] | None = None  # the first cell with a point or a comma, and its row
        self._count = self._differing = 0
        ways = {mark: partial(_convert, mark=mark, signed=signed) for mark in decimal or ".,"}
        self.readings: Readings[Array] = Readings(table.label(column), ways)

    def feed(self, rows: Rows, cells: Cells) -> None:
        """Read one chunk."""
        self.readings.feed(rows, cells)
        if len(self.readings.values) == 1 or not isinstance(cells, list):
            return
        point, comma = self.readings.values.values()
        differs = point[-1] != comma[-1]
        self._count += len(differs)
        self._differing += int(differs.sum())
        if not differs.any():
            comma[-1] = point[-1]  # one copy serves both
        elif self._marked is None:
            self._marked = rows[int(differs.argmax())], cells[differs.argmax()].strip()

    def finish(self) -> Array:
        """All the numbers."""
        values = self.readings.values
        if len(values) == 1 or self._marked is None:
            return np.concatenate(next(iter(values.values())))
        return np.concatenate(values[self._decimal_mark(*self._marked)])

    def _decimal_mark(self, row: Any, cell: str) -> str:
        """Choose where every mark in the column is followed by just three digits, as in 1,234."""
        mark = "." if "." in cell else ","
        delimiter = self._table.delimiter
        if mark == "." and delimiter in (None, ","):
            return mark
        # Thousands are marked only in large numbers; a fixed count of decimals is written in all of them.
        like_decimals = self._differing == self._count
        shown = _marks_shown(self._table.sample)
        if shown == {_OTHER_MARK[mark]} or (delimiter == "," and not shown and not like_decimals):
            return _OTHER_MARK[mark]
        usual = (mark == ",") == (delimiter == ";")  # semicolons go with decimal commas
        if like_decimals and (usual or shown == {mark}):
            return mark
        if self._differing < _SHOWS_A_PATTERN and (shown == {mark} or (usual and mark == ".")):
            return mark
        raise TraceError(
            f"row {row}, column {self.readings.column}: the mark in {quoted(cell)} may start decimals or group "
            "thousands, and no other cell settles it. Give the decimal mark: decimal='.' or ',' (--decimal)."
        )


def _marks_shown(rows: list[list[str]]) -> set[str]:
    """The decimal marks of the cells that can be read in one way only."""
    return {
        mark
        for cell in (cell for cells in rows for cell in cells)
        for mark, other in _OTHER_MARK.items()
        if to_number(cell, mark) is not None and to_number(cell, other) is None
    }
