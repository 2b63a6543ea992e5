"""Finding the header of a table, and the columns that hold arrival times and work."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

from levelcross.errors import TraceError
from levelcross.traces.dates import shape_of
from levelcross.traces.decoding import misreadings
from levelcross.traces.numerals import is_number, to_number
from levelcross.traces.table import ColumnTable, Options, folded, quoted

_UNIT = "(s|sec|secs|seconds|ms|us|ns|min|minutes|h|hours|days|utc)?"
_TIME_NAME = re.compile(
    f"(t|ts|times?|timestamps?|date|datetime|day|year|epoch|zeit|datum|(arrival|arrived|submit|created)(s|at|times?)?){_UNIT}"
)
_WORK_NAME = re.compile("work(load)?")
_SERIAL_NAME = re.compile(r"(?i:unnamed.*|index|level_0|row|n[or]\.?|#|id|.*[\W_]id)|.*[a-z]I[dD]")
_GAP_NAME = re.compile("gap|interarrival|iat$|delta")
_MISSING = {"", "na", "nan", "nat", "null", "none"}


def kind_of(cell: str) -> str:
    """One of "number", "date", "clock" and "text"; empty for an empty cell."""
    if not any(map(str.isdigit, cell)):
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
    wanted = [name for name in (options.time, options.work) if isinstance(name, str) and not name.strip().isdigit()]
    values = value_columns(rows)
    counts = [sum(is_value(row[column]) for column in values if column < len(row)) for row in rows]
    start = next((n for n, count in enumerate(counts) if values and count == len(values)), len(rows))

    def merit(position: int) -> tuple[int, int, int, int]:
        row = rows[position]
        names = [folded(cell) for cell in row]
        return (
            sum(bool(_matches(row, name)) for name in wanted),
            sum(names[column] not in _MISSING for column in values if column < len(row)),
            sum(bool(_TIME_NAME.fullmatch(name) or _WORK_NAME.fullmatch(name)) for name in names),
            position,
        )

    headers = [
        position
        for position, row in enumerate(rows[:start])
        if sum(kind_of(cell) == "text" for cell in row) >= min(2, max(1, len(values) - (not row[0].strip())))
        and (not counts[position] or merit(position)[0])
    ]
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


def _named(table: ColumnTable, wanted: Any, role: str) -> int:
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


def _undecided(table: ColumnTable, candidates: Sequence[int], role: str) -> TraceError:
    meaning = {"time": "the arrival times", "work": "the work"}[role]
    if len(candidates) > 1:
        cause = f"the column of {meaning} is ambiguous: it could be any of {_listing(table, candidates)}"
    else:
        cause = f"no column is plainly {meaning}, among {_listing(table, range(len(table.names)))}"
    return TraceError(f"{cause}. Name it with {role}= (--{role}-column).")


def _column_kind(cells: list[str]) -> str:
    """What most of the cells hold. Missing values do not count, so that they are reported when the column is read."""
    kinds = Counter(kind_of(cell) for cell in cells if folded(cell) not in _MISSING)
    return max(kinds, key=lambda kind: (kinds[kind], kind != "text"), default="")


def _rises(cells: list[str]) -> bool:
    for mark in ".,":
        numbers = [number for cell in cells if (number := to_number(cell, mark)) is not None]
        if len(numbers) == len(cells) > 0 and all(a <= b for a, b in pairwise(numbers)):
            return numbers[0] < numbers[-1]
    return False


def _is_serial(table: ColumnTable, column: int) -> bool:
    """Whether a column numbers the rows, as the index that pandas saves does."""
    name = table.names[column]
    if name:
        return bool(_SERIAL_NAME.fullmatch(name))
    return column == 0 and any(table.names) and all(cell.isdigit() for cell in table.sampled(column))


def _guess_time(table: ColumnTable, kinds: dict[int, str]) -> int:
    dates = [column for column, kind in kinds.items() if kind == "date"]
    free = [
        column for column, kind in kinds.items() if kind != "text" and not _GAP_NAME.search(folded(table.names[column]))
    ]
    named = [column for column in kinds if _TIME_NAME.fullmatch(folded(table.names[column]))]
    clocks = [column for column in named if kinds[column] == "clock"]
    day = _day_column(table, kinds)
    if day is not None and len(clocks) == 1:
        return clocks[0]
    if day is not None and kinds.get(day + 1) == "clock" and not table.names[day + 1]:
        return day + 1
    for candidates in ([column for column in named if column in dates], dates, named):
        if len(candidates) == 1:
            return candidates[0]
        if candidates:
            raise _undecided(table, candidates, "time")
    rising = [column for column in free if kinds[column] == "clock" or _rises(table.sampled(column))]
    if len(rising) == 1:
        return rising[0]
    raise _undecided(table, rising or free, "time")


def _guess_work(table: ColumnTable, kinds: dict[int, str]) -> int:
    named = [column for column in kinds if _WORK_NAME.fullmatch(folded(table.names[column]))]
    candidates = named or [column for column, kind in kinds.items() if kind in ("number", "clock")]
    candidates = [column for column in candidates if (kinds[column], folded(table.names[column])) != ("clock", "time")]
    if len(candidates) != 1:
        raise _undecided(table, candidates, "work")
    return candidates[0]


def _day_column(table: ColumnTable, kinds: dict[int, str]) -> int | None:
    """The one column of dates without clock times, if there is just one."""
    shapes = {column: map(shape_of, table.sampled(column)) for column, kind in kinds.items() if kind == "date"}
    days = [column for column in shapes if not any(shape and shape.has_clock for shape in shapes[column])]
    return days[0] if len(days) == 1 else None


def choose_columns(table: ColumnTable, options: Options) -> tuple[list[int], int]:
    """The column of arrival times, after that of their dates if these stand apart, and the column of work."""
    time = None if options.time is None else _named(table, options.time, "time")
    work = None if options.work is None else _named(table, options.work, "work")
    if time is not None and time == work:
        raise TraceError(f"time= and work= (--time-column, --work-column) both name column {table.label(time)}.")
    kinds = {
        column: _column_kind(table.sampled(column))
        for column in range(len(table.names))
        if column == time or (column != work and not _is_serial(table, column))
    }
    if time is None:
        time = _guess_time(table, kinds)
    if work is None:
        work = _guess_work(table, {column: kind for column, kind in kinds.items() if column != time})
    day = _day_column(table, kinds) if kinds[time] == "clock" and not options.time_format else None
    return [time] if day is None else [day, time], work
