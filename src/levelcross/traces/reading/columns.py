"""Finding the header of a table, what its columns hold, and which of them is the work."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from levelcross.errors import TraceError
from levelcross.traces.reading.dates import shape_of
from levelcross.traces.reading.decoding import misreadings
from levelcross.traces.reading.numerals import is_number
from levelcross.traces.reading.read_options import Options
from levelcross.traces.reading.table import ColumnTable, folded, is_missing, quoted

_UNIT = "(s|sec|secs|seconds|ms|us|ns|min|minutes|h|hours|days|utc)?"
TIME_NAME = re.compile(
    f"(t|ts|times?|timestamps?|date|datetime|day|year|epoch|zeit|datum|(arrival|arrived|submit|created)(s|at|times?)?){_UNIT}"
)
_WORK_NAME = re.compile("work(load)?")
_SERIAL_NAME = re.compile(r"(?i:unnamed.*|index|level_0|row|n[or]\.?|#|id|.*[\W_]id)|.*[a-z]I[dD]")
#: No number or date is longer. Longer cells are not looked into, since they may be whole documents.
_LONGEST_VALUE = 400


def kind_of(cell: str) -> str:
    """One of "number", "date", "clock" and "text"; empty for an empty cell."""
    if len(cell) > _LONGEST_VALUE or not any(map(str.isdigit, cell)):
        return "text" if cell.strip() else ""
    if is_number(cell):
        return "number"
    shape = shape_of(cell)
    return "text" if shape is None else "date" if shape.has_date else "clock"


def is_value(cell: str) -> bool:
    """Whether a cell holds a number, a date or a clock time."""
    return kind_of(cell) not in ("", "text")


def value_columns(rows: Sequence[Sequence[str]]) -> list[int]:
    """The columns that hold values in at least half of the rows that hold any."""
    found = [[column for column, cell in enumerate(row) if is_value(cell)] for row in rows]
    counts = Counter(column for columns in found for column in columns)
    return sorted(column for column, count in counts.items() if 2 * count >= sum(map(bool, found)))


def find_header(rows: Sequence[Sequence[str]], options: Options) -> tuple[int | None, int]:
    """The position of the header among the first rows, if there is one, and that of the first row of data.

    Only rows above the header are passed over, so a first row of data with a bad cell is reported and not lost.
    """
    values = value_columns(rows)
    counts = [sum(is_value(row[column]) for column in values if column < len(row)) for row in rows]
    start = next((n for n, count in enumerate(counts) if values and count == len(values)), len(rows))

    def merit(position: int) -> tuple[int, int, int, int]:
        """In order of weight: names asked for, names above values, usual names, and nearness to the data."""
        row = rows[position]
        names = [folded(cell) for cell in row]
        return (
            sum(bool(_matches(row, name)) for name in options.names),
            sum(not is_missing(names[column]) for column in values if column < len(row)),
            sum(bool(TIME_NAME.fullmatch(name) or _WORK_NAME.fullmatch(name)) for name in names),
            position,
        )

    def could_be_header(position: int) -> bool:
        """A title has one cell of text, so a header needs two, unless there is only one column to name."""
        row = rows[position]
        to_name = len(values) - (not row[0].strip())  # a saved index has no name
        has_names = sum(kind_of(cell) == "text" for cell in row) >= (2 if to_name > 1 else 1)
        return has_names and (not counts[position] or merit(position)[0] > 0)

    headers = list(filter(could_be_header, range(start)))
    if headers:
        header = max(headers, key=merit)
        return header, header + 1
    return None, next((n for n, count in enumerate(counts) if count), 0)


def _matches(names: Sequence[str], wanted: str) -> list[int]:
    """The columns called `wanted`: exactly, or else but for case and spacing, or else in another code page."""
    exact = [column for column, name in enumerate(names) if name.strip() == wanted.strip()]
    for spelling in [] if exact else [wanted, *misreadings(wanted)]:
        if close := [column for column, name in enumerate(names) if folded(name) == folded(spelling) != ""]:
            return close
    return exact


def _listing(table: ColumnTable, columns: Sequence[int]) -> str:
    return ", ".join(table.label(column) for column in columns[:20]) + (", ..." if len(columns) > 20 else "")


def named_column(table: ColumnTable, wanted: Any, role: str) -> int:
    """The column that the user gave, by name or number, for the role "time" or "work"."""
    found = _matches(table.names, str(wanted))
    if len(found) == 1:
        return found[0]
    argument = f"{role}={quoted(wanted)} (--{role}-column)"
    if found:
        numbers = " and ".join(str(column + 1) for column in found)
        raise TraceError(f"{argument} is ambiguous: columns {numbers} have that name. Give the number instead.")
    with suppress(ValueError):
        if 1 <= int(str(wanted)) <= len(table.names):
            return int(str(wanted)) - 1
    garbled = not str(wanted).isascii() and not all(name.isascii() for name in table.names)
    raise TraceError(
        f"{argument} is not a column. The columns are {_listing(table, range(len(table.names)))}; give a name, or a "
        "number counted from 1." + (" If these names look wrong, give encoding= (--encoding)." if garbled else "")
    )


def undecided(table: ColumnTable, candidates: Sequence[int], role: str) -> TraceError:
    """The question to ask when no column, or more than one, could have the role "time" or "work"."""
    meaning = {"time": "the arrival times", "work": "the work"}[role]
    if len(candidates) > 1:
        cause = f"the column of {meaning} is ambiguous: it could be any of {_listing(table, candidates)}"
    else:
        cause = f"no column is plainly {meaning}, among {_listing(table, range(len(table.names)))}"
    otherwise = ", or give every job the same work with work_each= (--work)" if role == "work" else ""
    return TraceError(f"{cause}. Name it with {role}= (--{role}-column){otherwise}.")


def _column_kind(cells: list[str]) -> str:
    """What most of the cells hold. Missing values do not count, so that they are reported when the column is read."""
    kinds = Counter(kind_of(cell) for cell in cells if not is_missing(cell))
    return max(kinds, key=lambda kind: (kinds[kind], kind != "text"), default="")


def column_kinds(table: ColumnTable) -> dict[int, str]:
    """What each column holds."""
    return {column: _column_kind(table.sampled(column)) for column in range(len(table.names))}


def is_serial(table: ColumnTable, column: int, kind: str) -> bool:
    """Whether a column numbers the rows, as the index that pandas saves does. An index of dates does not."""
    if kind in ("date", "clock"):
        return False
    if table.names[column]:
        return bool(_SERIAL_NAME.fullmatch(table.names[column]))
    return column == 0 and any(table.names) and all(cell.isdigit() for cell in table.sampled(column))


def work_candidates(table: ColumnTable, kinds: dict[int, str]) -> list[int]:
    """The columns that are called work, or else those that could hold it."""
    names = {column: folded(table.names[column]) for column in kinds if not is_serial(table, column, kinds[column])}
    named = [column for column, name in names.items() if _WORK_NAME.fullmatch(name)]
    numbers = [column for column in names if kinds[column] == "number"]
    durations = [column for column in names if kinds[column] == "clock" and not TIME_NAME.fullmatch(names[column])]
    return named or sorted(numbers + durations)


def guess_work(table: ColumnTable, kinds: dict[int, str]) -> int:
    """The column of work, if only one of these could be it."""
    candidates = work_candidates(table, kinds)
    if len(candidates) != 1:
        raise undecided(table, candidates, "work")
    return candidates[0]
