"""CSV, TSV and their kin."""

from __future__ import annotations

import importlib.util
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import chain, islice
from typing import Any

from levelcross.errors import TraceError
from levelcross.traces.reading.cell_layout import CellLayout, Record
from levelcross.traces.reading.columns import is_value, kind_of
from levelcross.traces.reading.read_options import Options
from levelcross.traces.reading.size_caps import LONGEST_LINE, MOST_COLUMNS, BoundedLines, long_line_error
from levelcross.traces.reading.table import SAMPLE_ROWS, Cells, Chunk, ColumnTable

_BLOCK_CHARACTERS = 1 << 20
_DELIMITERS = "\t;|,"  # a comma last, as it also stands inside numbers
_NO_DELIMITER = "\x1f"  # for a single column: the unit separator, which no text holds
_JUDGED_CELLS = 200  # of each row, in choosing the separator


@cache
def _csv() -> Any:
    """A private instance of the standard library's CSV parser.

    Logs hold whole prompts and stack traces, which pass its limit on a field. That limit belongs to the instance, so
    raising it here leaves the `csv` module of the host program as it was.
    """
    spec = importlib.util.find_spec("_csv")
    assert spec is not None and spec.loader is not None
    parser = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(parser)
    parser.field_size_limit(LONGEST_LINE)
    return parser


def delimited_table(head: list[str], rest: BoundedLines, options: Options) -> ColumnTable:
    """The table in a text whose first lines are `head`."""
    hint = re.fullmatch(r'"?sep=(.)"?\s*', head[0]) if head else None
    if hint:
        head[0] = "\n"
    delimiter = options.delimiter or (hint[1] if hint else _detect_delimiter(head, options))
    grid = CellLayout(list(_records(head, rest, delimiter, 1)), options, delimited=True)

    def chunks(columns: Sequence[int]) -> Iterator[Chunk]:
        number = grid.first_row
        block = "".join(head[number - 1 :]) + rest.block(_BLOCK_CHARACTERS)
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
            block = rest.block(_BLOCK_CHARACTERS)

    return ColumnTable(grid.names, grid.sample, chunks, delimiter, used_options=("decimal", "delimiter"))


def _is_one_column(lines: list[str]) -> bool:
    """Whether each line is one value, although it may hold a space or a comma: `1 May 2024, 10:00`."""
    filled = [line.strip() for line in lines if line.strip() and not line.startswith("#")]
    if not filled or not all(map(is_value, filled[1:])):
        return False
    return kind_of(filled[-1]) == "date" or not re.search(f"[{_DELIMITERS} ]", filled[0])


def _detect_delimiter(lines: list[str], options: Options) -> str:
    """The separator that gives a header as wide as the rows, and sets apart the most text as numbers and dates."""

    if options.work_each is not None and _is_one_column(lines):
        return _NO_DELIMITER

    def merit(delimiter: str) -> tuple[bool, int]:
        reader = _csv().reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows = [row for row in islice(reader, SAMPLE_ROWS // 3) if 1 < len(row) <= MOST_COLUMNS]
        values = [sum(len(cell.strip()) for cell in row[:_JUDGED_CELLS] if is_value(cell)) for row in rows]
        widths = Counter(len(row) for row, value in zip(rows, values, strict=True) if value)
        width = max(widths, key=widths.__getitem__, default=0)
        headed = any(width - 1 <= len(row) <= width and not value for row, value in zip(rows, values, strict=True))
        return headed, sum(values)

    best = max(_DELIMITERS, key=merit)
    if merit(best)[1]:
        return best
    present = [mark for mark in _DELIMITERS if any(mark in line for line in lines[-1:])]
    if present:
        return present[0]
    return " " if merit(" ")[1] else ","


def _records(lines: list[str], rest: BoundedLines, delimiter: str, number: int) -> Iterator[Record]:
    """The records that start in `lines`. If the last runs on into `rest`, its further lines are added to `lines`."""

    def further() -> Iterator[str]:
        length = 0
        for line in rest:
            length += len(line)
            if length > 2 * LONGEST_LINE:  # a single field that long is reported by the parser, with its row
                raise long_line_error()
            lines.append(line)
            yield line

    count = len(lines)
    done = 0
    source: Iterable[str] = chain(lines[:], further())
    if delimiter == " ":
        source = (re.sub("^# +", "#", line.strip(" \n")) + "\n" for line in source)
    reader = _csv().reader(source, delimiter=delimiter, skipinitialspace=True)
    try:
        while done < count:
            cells = next(reader)
            if reader.line_num > done + 1:
                _check_quotes(lines[done : reader.line_num], delimiter, number + done)
            yield number + done, cells
            done = reader.line_num
    except _csv().Error as error:
        raise TraceError(f"row {number + done} cannot be read ({error}). Look for a quote left open.") from None


def _check_quotes(lines: list[str], delimiter: str, number: int) -> None:
    """Refuse a record of several lines if a stray quote has made it swallow the rows below."""
    first, second = ([is_value(cell) for cell in line.split(delimiter, _JUDGED_CELLS)] for line in lines[:2])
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
