"""Formats with fixed fields: web access logs, the Standard Workload Format, and the rdb files of the USGS."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from levelcross.errors import TraceError
from levelcross.traces.reading.table import CHUNK_ROWS, Chunk, ColumnTable, quoted

#: Gives the cells of a line, or `None` if it holds no record. It raises `_BadLine` for one that is malformed.
_Splitter = Callable[[str], list[str] | None]

_ACCESS_FIELDS = ["client", "time", "request", "status", "bytes", "last"]
#: The common format, after the name of a virtual host if there is one. The combined format, and most others, add to it.
#: Old servers did not escape the quotes within a request.
_ACCESS_LINE = re.compile(
    r'(?:\S+ )??(\S+) \S+ [^\s\[][^\[]{0,256}\[([^\]]{10,40})\] "([^"\\]*(?:\\.[^"\\]*)*|.*?)" '
    r"(\d{3}|-) (\d+|-)(?=\s|$)"
)

#: The fields of version 2.2 of the Standard Workload Format (Chapin et al., 1999), in which -1 means unknown.
_SWF_FIELDS = [
    *("job_id", "submit_time", "wait_time", "run_time", "processors", "cpu_time", "memory"),
    *("requested_processors", "requested_time", "requested_memory"),
    *("status", "user", "group", "application", "queue", "partition", "preceding_job", "think_time"),
]
_SWF_LINE = re.compile(rf"\s*\d+(?:\s+-?[\d.]+){{{len(_SWF_FIELDS) - 1}}}\s*")

#: A measured series is named by its number, its parameter code, and that of its statistic, if it is a daily one.
_RDB_SERIES = re.compile(r"\d+_\d{5}(_\d{5})?")
_RDB_WIDTHS = re.compile(r"\d*[sdn](\t\d*[sdn])+", re.IGNORECASE)
#: What stands in place of a value when the gauge was iced, broken, out of season and so on.
_RDB_NO_VALUE = re.compile(r"[A-Za-z*]{3}")


class _BadLine(Exception):
    """A line does not have the form of its file. The argument completes a sentence about it."""


def log_table(head: list[str], rest: Iterable[str]) -> ColumnTable | None:
    """The table in a text whose first lines are `head`, if it has one of these formats."""
    records = [line for line in head if not _is_comment(line)]
    if not records:
        return None
    if 2 * sum(bool(_ACCESS_LINE.match(line.strip())) for line in records) >= len(records):
        table = _table(head, rest, _ACCESS_FIELDS, _split_access)
        return replace(table, format="access log", usual_time=1, usual_work=4)
    has_header = any(line.startswith(";") for line in head)
    if _SWF_LINE.fullmatch(records[0]) and (has_header or "-1" in records[0].split()):
        table = _table(head, rest, _SWF_FIELDS, _split_swf)
        return replace(table, format="SWF", usual_time=1, usual_work=3, time_unit="s")
    names = records[0].split()
    if records[0].startswith("agency_cd\tsite_no\t") and "datetime" in names:
        series = [column for column, name in enumerate(names) if _RDB_SERIES.fullmatch(name)]
        table = _table(head, rest, names, _RdbSplitter(names, series))
        usual_work = series[0] if len(series) == 1 else None
        return replace(table, format="USGS rdb", usual_time=names.index("datetime"), usual_work=usual_work)
    return None


def _is_comment(line: str) -> bool:
    text = line.strip(" \t\n\x1a\ufeff")
    return not text or text.startswith(("#", ";", "```"))


def _table(head: list[str], rest: Iterable[str], names: list[str], split: _Splitter) -> ColumnTable:
    def records(lines: Iterable[str]) -> Iterator[tuple[int, list[str]]]:
        for number, line in enumerate(lines, 1):
            try:
                cells = None if _is_comment(line) else split(line.strip(" \n\ufeff"))
            except _BadLine as fault:
                raise TraceError(f"row {number}: {quoted(line.strip())} {fault}") from None
            if cells is not None:
                yield number, cells

    def chunks(columns: Sequence[int]) -> Iterator[Chunk]:
        picked = ((number, [cells[column] for column in columns]) for number, cells in records(chain(head, rest)))
        while batch := list(islice(picked, CHUNK_ROWS)):
            numbers, rows = zip(*batch, strict=True)
            yield Chunk(np.array(numbers), [list(cells) for cells in zip(*rows, strict=True)])

    return ColumnTable(names, [cells for _, cells in records(head)], chunks, used_options=())


def _split_access(line: str) -> list[str]:
    match = _ACCESS_LINE.match(line)
    if match is None:
        raise _BadLine("is not a line of an access log in the common or combined format. Correct or remove the row.")
    client, time, request, status, size = match.groups()
    last = line[match.end() :].rpartition(" ")[2].strip('"')  # where servers are often set to write the time taken
    return [client, time, request, status, "0" if size == "-" else size, last]


def _split_swf(line: str) -> list[str]:
    cells = line.split()
    if len(cells) != len(_SWF_FIELDS):
        raise _BadLine(f"does not have the {len(_SWF_FIELDS)} fields of its format. Correct or remove the row.")
    return ["" if cell in ("-1", "-1.0", "-1.00") else cell for cell in cells]


class _RdbSplitter:
    """Splits the rows of one gauge, and joins each time to its zone."""

    def __init__(self, names: list[str], series: list[int]) -> None:
        self._names = names
        self._series = series
        self._time = names.index("datetime")
        self._zone = names.index("tz_cd") if "tz_cd" in names else None
        self._site: str | None = None

    def __call__(self, line: str) -> list[str] | None:
        cells = [cell.strip() for cell in line.rstrip("\t").split("\t")]
        if cells == self._names or _RDB_WIDTHS.fullmatch(line.strip()):
            return None
        if not self._time < len(cells) <= len(self._names):
            raise _BadLine(f"does not have the {len(self._names)} fields of the header. Correct or remove the row.")
        self._site = self._site or cells[1]
        if cells[1] != self._site:
            raise _BadLine(f"is not of site {quoted(self._site)}. Give a file with the rows of one site.")
        cells += [""] * (len(self._names) - len(cells))
        if self._zone is not None:
            cells[self._time] += f" {cells[self._zone]}"
        for column in self._series:
            if _RDB_NO_VALUE.fullmatch(cells[column]):
                cells[column] = ""
        return cells
