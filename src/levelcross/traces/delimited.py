"""CSV, TSV and their kin."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import IO

from levelcross.errors import TraceError
from levelcross.traces.cell_layout import CellLayout, Record
from levelcross.traces.columns import is_value
from levelcross.traces.table import SAMPLE_ROWS, Cells, Chunk, ColumnTable, Options

_BLOCK_CHARACTERS = 1 << 20
_DELIMITERS = "\t;|,"  # a comma last, as it also stands inside numbers
_LONGEST_CELL = 1 << 26


def delimited_table(head: list[str], rest: IO[str], options: Options) -> ColumnTable:
    """The table in a text whose first lines are `head`."""
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))  # logs hold whole prompts and stack traces
    hint = re.fullmatch(r'"?sep=(.)"?\s*', head[0]) if head else None
    if hint:
        head[0] = "\n"
    delimiter = options.delimiter or (hint[1] if hint else _detect_delimiter(head))
    grid = CellLayout(list(_records(head, rest, delimiter, 1)), options, delimited=True)

    def chunks(columns: Sequence[int]) -> Iterator[Chunk]:
        number = grid.first_row
        block = "".join(head[number - 1 :]) + rest.read(_BLOCK_CHARACTERS) + rest.readline()
        while block:
            block += "" if block.endswith("\n") else "\n"
            count = block.count("\n")
            if (cells := _split_plain(block, count, delimiter, grid, columns)) is not None:
                yield Chunk(range(number, number + count), cells)
            else:
                lines = io.StringIO(block).readlines()
                yield grid.chunk(_records(lines, rest, delimiter, number), columns)
                count = len(lines)
            number += count
            block = rest.read(_BLOCK_CHARACTERS) + rest.readline()

    return ColumnTable(grid.names, grid.sample, chunks, delimiter)


def _detect_delimiter(lines: list[str]) -> str:
    """The separator that gives a header as wide as the rows, and sets apart the most text as numbers and dates."""

    def merit(delimiter: str) -> tuple[bool, int]:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows = [row for row in islice(reader, SAMPLE_ROWS // 3) if len(row) > 1]
        values = [sum(len(cell.strip()) for cell in row if is_value(cell)) for row in rows]
        widths = Counter(len(row) for row, value in zip(rows, values, strict=True) if value)
        width = max(widths, key=widths.__getitem__, default=0)
        headed = any(width - 1 <= len(row) <= width and not value for row, value in zip(rows, values, strict=True))
        return headed, sum(values)

    best = max(_DELIMITERS, key=merit)
    if merit(best)[1]:
        return best
    present = [mark for mark in _DELIMITERS if any(mark in line for line in lines[-1:])]
    return present[0] if present else " " if merit(" ")[1] else ","


def _records(lines: list[str], rest: IO[str], delimiter: str, number: int) -> Iterator[Record]:
    """The records that start in `lines`. If the last runs on into `rest`, its further lines are added to `lines`."""

    def further() -> Iterator[str]:
        while line := rest.readline():
            lines.append(line)
            yield line

    count, done = len(lines), 0
    source: Iterable[str] = chain(lines[:], further())
    if delimiter == " ":
        source = (re.sub("^# +", "#", line.strip(" \n")) + "\n" for line in source)
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    try:
        while done < count:
            cells = next(reader)
            if reader.line_num > done + 1:
                _check_quotes(lines[done : reader.line_num], delimiter, number + done)
            yield number + done, cells
            done = reader.line_num
    except csv.Error as error:
        raise TraceError(f"row {number + done} cannot be read ({error}). Look for a quote left open.") from None


def _check_quotes(lines: list[str], delimiter: str, number: int) -> None:
    """Refuse a record of several lines if a stray quote has made it swallow the rows below."""
    first, second = ([is_value(cell) for cell in line.split(delimiter)] for line in lines[:2])
    if first == second and sum(first) >= 2:
        raise TraceError(f"row {number} opens a quote that takes in the rows below it. Close or remove the quote.")


def _split_plain(
    block: str, count: int, delimiter: str, grid: CellLayout, columns: Sequence[int]
) -> list[Cells] | None:
    """Split a block in one go if it is nothing but full rows without quotes, as nearly all of a large file is."""
    if delimiter == " " or '"' in block or block.startswith("#") or "\n#" in block:
        return None
    stride = len(grid.names) + 1
    cells = block.replace("\n", f"{delimiter}\n{delimiter}").split(delimiter)[:-1]
    if len(cells) != count * stride or cells[stride - 1 :: stride].count("\n") != count:
        return None
    picked = [cells[column::stride] for column in columns]
    if not {"", " ", *grid.header}.isdisjoint(picked[-1]):
        return None
    return list(picked)
