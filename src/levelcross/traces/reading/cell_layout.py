"""Rows of text cells, as in a CSV file or a sheet: which of them are data."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np

from levelcross.errors import TraceError
from levelcross.traces.reading.columns import find_header, is_value, value_columns
from levelcross.traces.reading.read_options import Options
from levelcross.traces.reading.size_caps import MOST_COLUMNS
from levelcross.traces.reading.table import Chunk

#: A row's number in its file, and its cells.
Record: TypeAlias = tuple[int, list[str]]

_UNIT = re.compile(
    r"[\[(]\D+[\])]|units?|utc|date|[mµun]?s|sec(ond)?s?|min(ute)?s?|h(ours?)?|d(ays?)?|[kmgt]?i?b|b(yte|it)s|tokens"
    r"|[kcm]?m[²³]?|m?l|[km]?g|t|[km]?wh?|%|°c|eur|usd|[€$£]",
    re.IGNORECASE,
)


def is_filler(cells: list[str]) -> bool:
    """Whether a row holds no record: it is empty, a comment, or the fence around pasted text."""
    text = "".join(cells).strip(" \t\xa0\x1a\0\ufeff")
    if not text:
        return True
    is_comment = text.startswith(("# ", "```")) or (
        text.startswith("#") and (len(cells) == 1 or cells[0][1:2].islower())
    )
    return is_comment and not any(map(is_value, cells[1:]))


def _are_units(cells: list[str]) -> bool:
    return all(cell.strip() in ("", "-") or _UNIT.fullmatch(cell.strip()) for cell in cells)


def _filled(cells: list[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return next((len(cells) - n for n, cell in enumerate(reversed(cells)) if cell.strip()), 0)


class CellLayout:
    """The layout of a table, found from its first records.

    Attributes:
        names: The column names.
        header: The header as it is written, or nothing.
        first_row: The number of the first row below the header.
        sample: The cells of the first rows of data.
    """

    def __init__(self, records: Sequence[Record], options: Options, *, delimited: bool) -> None:
        records = [(number, cells) for number, cells in records if "".join(cells).strip()]
        if not records:
            raise TraceError("it is empty. A trace needs a row for each job, with its arrival time and its work.")
        if any(len(cells) > MOST_COLUMNS for _, cells in records):
            raise TraceError(
                f"a row has more than {MOST_COLUMNS:,} fields, which is the limit. Write a row for each job."
            )
        header, start = find_header([cells for _, cells in records], options)
        self.header = [] if header is None else records[header][1]
        self.first_row = records[start][0] if header is None else records[header][0] + 1
        if header is not None and start < len(records) and _are_units(records[start][1]):
            self.first_row = records[start][0] + 1
            start += 1
        self.sample = [cells for _, cells in records[start:] if not is_filler(cells) and cells != self.header]
        self.names = [name.strip(" \t\xa0\ufeff") for name in self.header]
        if self.names and self.names[0].startswith("#") and len(self.names[0]) > 1:  # as NumPy writes a header
            self.names[0] = self.names[0][1:].strip()
        if delimited and self.names and self._has_row_names():
            self.names.insert(0, "")
        if not (delimited and self.names):
            widths = sorted(map(_filled, self.sample)) or [0]
            # In text, a row that is wider than most is faulty. In a sheet, cells cannot slip into the next column.
            width = widths[len(widths) // 2] if delimited else widths[-1]
            self.names += [""] * (width - len(self.names))
        self._delimited = delimited
        self._fewest_fields = max(value_columns(self.sample), default=-1) + 1

    def _has_row_names(self) -> bool:
        """Whether the header leaves out a first column that numbers the rows, as R writes it."""
        return len(self.sample) > 2 and all(
            _filled(cells) == len(self.names) + 1 and cells[0].strip() == str(number)
            for number, cells in enumerate(self.sample, 1)
        )

    def chunk(self, records: Iterable[Record], columns: Sequence[int]) -> Chunk:
        """The cells of the given columns in those records that are data."""
        width = len(self.names)
        numbers, rows = [], []
        for number, cells in records:
            if len(cells) != width or not cells[0][:1].isdigit():
                if is_filler(cells) or self._repeats_header(cells):
                    continue
                if len(cells) != width:
                    self._check_width(number, cells)
                    cells = cells + [""] * (width - len(cells))
            numbers.append(number)
            rows.append(cells)
        return Chunk(np.array(numbers), [[cells[column] for cells in rows] for column in columns])

    def _repeats_header(self, cells: list[str]) -> bool:
        """Files that were joined end to end repeat their header, at times with a byte-order mark."""
        return cells[1:] == self.header[1:] != [] and cells[0].lstrip("\ufeff") == self.header[0].lstrip("\ufeff")

    def _check_width(self, number: int, cells: list[str]) -> None:
        """A field too many or too few shifts the others, or shows that the row was cut short."""
        if self._delimited and (
            _filled(cells) > len(self.names) or len(cells) < min(self._fewest_fields, len(self.names))
        ):
            raise TraceError(
                f"row {number} has {len(cells)} field{'s' * (len(cells) != 1)} where the table has {len(self.names)}: "
                f"{', '.join(repr(cell[:30]) for cell in cells[:6])}. Correct or remove the row, put quotes around "
                "cells that hold the separator, or give delimiter= (--delimiter)."
            )
