"""Sources whose cells have types: DataFrames, Parquet, workbooks and JSON."""

from __future__ import annotations

import datetime
import importlib
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from decimal import Decimal
from itertools import chain, islice
from typing import IO, Any

import numpy as np

from levelcross.errors import TraceError
from levelcross.traces.reading.cell_layout import CellLayout, Record
from levelcross.traces.reading.columns import value_columns
from levelcross.traces.reading.read_options import Options
from levelcross.traces.reading.size_caps import LONGEST_LINE, MOST_COLUMNS, check_rows
from levelcross.traces.reading.table import CHUNK_ROWS, SAMPLE_ROWS, Cells, Chunk, ColumnTable, folded, quoted

_SAVED_INDEX = "__index_level_0__"  # what pandas calls an unnamed index in Parquet
_SHEET_SAMPLE_ROWS = 50  # that show whether a sheet holds a table
_SPACE = re.compile(r"[\s\ufeff]*")


def _optional(module: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise TraceError(f"reading {purpose} needs {package}. Install it: pip install 'levelcross[files]'") from None


def _cell_text(value: Any, options: Options) -> str:
    """A cell as text that reads back exactly, so that columns of mixed types take the same route as CSV."""
    if isinstance(value, str):
        return value
    if isinstance(value, float | np.floating | Decimal):
        return str(value).removesuffix(".0").replace(".", options.decimal or ".")
    if isinstance(value, datetime.datetime) and value == value and value.tzinfo is None:
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else str(value)


def _series_cells(series: Any, options: Options) -> Cells:
    import pandas as pd

    # Where a zone is given for times that have none, those that have one keep their offsets, as text.
    if isinstance(series.dtype, pd.DatetimeTZDtype) and not options.timezone:
        series = series.dt.tz_convert(None)
    values = series.to_numpy()
    if values.dtype.kind in "iufMm":
        return values
    return [_cell_text(value, options) for value in series.tolist()]


def _frame_sample(frame: Any, options: Options) -> list[list[str]]:
    rows = frame.head(SAMPLE_ROWS).itertuples(index=False, name=None)
    return [[_cell_text(value, options) for value in row] for row in rows]


def _with_index(frame: Any) -> Any:
    """The frame with its index as a last column, if that has a name or may hold times."""
    index = frame.index
    if getattr(index.dtype, "kind", "O") not in "Mmf" and not any(name is not None for name in index.names):
        return frame
    frame = frame.copy(deep=False)
    for level, name in enumerate(index.names):
        if name is None or name not in frame.columns:
            label = "index" if name is None else name
            frame.insert(frame.shape[1], label, index.get_level_values(level), allow_duplicates=True)
    return frame


def _frame_chunk(frame: Any, rows: Any, columns: Sequence[int], options: Options) -> Chunk:
    if frame.iloc[:, columns[-1]].hasnans:
        filled = frame.notna().any(axis=1).to_numpy()
        frame, rows = frame[filled], np.asarray(rows)[filled]
    return Chunk(rows, [_series_cells(frame.iloc[:, column], options) for column in columns])


def frame_table(frame: Any, options: Options) -> ColumnTable:
    """The table in a DataFrame. Messages call its rows by their index labels."""
    frame = _with_index(frame)

    def chunks(columns: Sequence[int]) -> Iterator[Chunk]:
        for start in range(0, len(frame), CHUNK_ROWS):
            part = frame.iloc[start : start + CHUNK_ROWS]
            yield _frame_chunk(part, part.index, columns, options)

    names = [str(name).strip() for name in frame.columns]
    return ColumnTable(names, _frame_sample(frame, options), chunks, format="DataFrame")


def parquet_table(stream: IO[bytes], options: Options) -> ColumnTable:
    """The table in a Parquet file, of which only the columns asked for are loaded."""
    file = _optional("pyarrow.parquet", "Parquet").ParquetFile(stream)
    check_rows(file.metadata.num_rows, "Load its columns into a DataFrame, and give that.")
    stored = file.schema_arrow.names
    ranges = _range_indexes(file)
    fields = [*stored, *ranges]

    def frames(rows: int, names: list[str]) -> Iterator[tuple[range, Any]]:
        """The numbers of some rows, and their cells in these stored columns and in the indexes."""
        done = 0
        for batch in file.iter_batches(rows, columns=names):
            frame = batch.to_pandas(ignore_metadata=True, date_as_object=False)
            for name, index in ranges.items():
                frame[name] = index[done : done + len(frame)]
            yield range(done + 1, done + len(frame) + 1), frame
            done += len(frame)

    def chunks(columns: Sequence[int]) -> Iterator[Chunk]:
        names = [fields[column] for column in columns]
        loaded = [name for name in stored if name in names] or stored[:1]
        # Only the other columns can tell an empty row from one with bad cells.
        if any(
            column.null_count for batch in file.iter_batches(CHUNK_ROWS, columns=loaded) for column in batch.columns
        ):
            loaded = [name for name in stored if name in names or name != _SAVED_INDEX]
        for rows, frame in frames(CHUNK_ROWS, loaded):
            yield _frame_chunk(frame, rows, [frame.columns.get_loc(name) for name in names], options)

    sample = _frame_sample(next(frames(SAMPLE_ROWS, stored))[1], options) if file.metadata.num_rows else []
    titles = ["index" if name == _SAVED_INDEX else name.strip() for name in fields]
    return ColumnTable(titles, sample, chunks, format="Parquet")


def _range_indexes(file: Any) -> dict[str, range]:
    """An index in even steps, which pandas writes to the metadata and not to a column, unless it just counts rows."""
    indexes = {}
    for index in (file.schema_arrow.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index.get("kind") == "range" and (index["name"] or index["step"] != 1):
            name = str(index["name"] or "index")
            values = range(index["start"], index["stop"], index["step"])
            if name not in file.schema_arrow.names and len(values) == file.metadata.num_rows:
                indexes[name] = values
    return indexes


def workbook_table(stream: IO[bytes], options: Options, stack: ExitStack) -> ColumnTable:
    """The table on one sheet of an xlsx workbook. Formulas give the values that were saved with them."""
    openpyxl = _optional("openpyxl", "xlsx")
    book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
    stack.callback(book.close)
    records = _sheet_records(_choose_sheet(book.worksheets, options), options)
    head = list(islice(records, SAMPLE_ROWS))
    grid = CellLayout(head, options, delimited=False)

    def chunks(columns: Sequence[int]) -> Iterator[Chunk]:
        data = (record for record in chain(head, records) if record[0] >= grid.first_row)
        while batch := list(islice(data, CHUNK_ROWS)):
            yield grid.chunk(batch, columns)

    return ColumnTable(grid.names, grid.sample, chunks, format="xlsx", used_options=("decimal", "sheet"))


def _sheet_records(sheet: Any, options: Options) -> Iterator[Record]:
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut the sheet short
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        if any(value is not None for value in row):
            yield number, [_cell_text(value, options) for value in row]


def _choose_sheet(sheets: list[Any], options: Options) -> Any:
    def listing(sheets: list[Any]) -> str:
        return ", ".join(quoted(sheet.title) for sheet in sheets)

    if options.sheet is not None:
        wanted = str(options.sheet)
        found = [sheet for sheet in sheets if sheet.title == wanted]
        found += [sheet for sheet in sheets if folded(sheet.title) == folded(wanted)]
        found += [sheet for number, sheet in enumerate(sheets, 1) if str(number) == wanted]
        if not found:
            raise TraceError(f"sheet={quoted(wanted)} (--sheet) is not among the sheets, which are {listing(sheets)}.")
        return found[0]
    names = set(map(folded, options.names))
    heads = {
        sheet.title: [cells for _, cells in islice(_sheet_records(sheet, options), _SHEET_SAMPLE_ROWS)]
        for sheet in sheets
    }
    tables = [sheet for sheet in sheets if len(value_columns(heads[sheet.title])) >= 2]
    tables = [sheet for sheet in tables if sheet.sheet_state == "visible"] or tables
    named = [sheet for sheet in tables if any(names <= set(map(folded, row)) for row in heads[sheet.title])]
    candidates = named or tables or [max(sheets, key=lambda sheet: len(heads[sheet.title]))]
    if len(candidates) > 1:
        raise TraceError(f"the sheet is ambiguous: {listing(candidates)} all hold tables. Give sheet= (--sheet).")
    return candidates[0]


def is_remark(line: str) -> bool:
    """Whether a line among JSON is empty, a comment, or the fence around pasted text."""
    return not line.strip() or line.lstrip().startswith(("#", "//", "```"))


def json_lines_table(head: list[str], rest: Iterable[str], options: Options) -> ColumnTable:
    """The table in JSON Lines."""
    lines = enumerate(chain(head, rest), 1)
    return _json_table(((number, _decode(line, number)) for number, line in lines if not is_remark(line)), options)


def json_list_table(text: str, options: Options) -> ColumnTable:
    """The table in one JSON list of objects."""
    return _json_table(enumerate(_list_items(text), 1), options)


def _list_items(text: str) -> Iterator[Any]:
    """The items of a JSON list, one at a time: all together would take many times the memory of their text."""
    decoder = json.JSONDecoder()

    def next_mark(position: int) -> int:
        space = _SPACE.match(text, position)
        return space.end() if space else position

    position = next_mark(0)
    window, offset = "", 0  # an item is parsed within a window of the text, so that none can pass the limit on a line
    try:
        while text[position : position + 1] in ("[", ","):
            position = next_mark(position + 1)
            if min(position + LONGEST_LINE, len(text)) > offset + len(window):
                window, offset = text[position : position + 2 * LONGEST_LINE], position
            try:
                item, end = decoder.raw_decode(window, position - offset)
            except json.JSONDecodeError as error:
                raise json.JSONDecodeError(error.msg, text, offset + error.pos) from None
            yield item
            position = next_mark(offset + end)
        if text[position:].strip() != "]":
            raise json.JSONDecodeError("Expecting the end of the list", text, position)
    except (ValueError, RecursionError) as error:
        raise _invalid_json(error, text, 1) from None


def _json_table(items: Iterable[tuple[int, Any]], options: Options) -> ColumnTable:
    """The table in numbered JSON objects. A nested field is named `outer.inner`."""
    records = _checked(items)
    first = list(islice(records, SAMPLE_ROWS))
    paths = list(dict.fromkeys(path for _, record in first for path in _paths(record)))
    if len(paths) > MOST_COLUMNS:
        raise TraceError(
            f"its objects have more than {MOST_COLUMNS:,} fields, which is the limit. Write one for each job."
        )

    def cells(record: Any, path: tuple[str, ...]) -> str:
        for key in path:
            record = record.get(key) if isinstance(record, dict) else None
        return _cell_text(record, options)

    def chunks(columns: Sequence[int]) -> Iterator[Chunk]:
        data = chain(first, records)
        while batch := list(islice(data, CHUNK_ROWS // 10)):
            picked: list[Cells] = [[cells(record, paths[column]) for _, record in batch] for column in columns]
            yield Chunk(np.array([number for number, _ in batch]), picked)

    sample = [[cells(record, path) for path in paths] for _, record in first]
    return ColumnTable([".".join(path).strip() for path in paths], sample, chunks, format="JSON")


def _decode(text: str, number: int) -> Any:
    try:
        return json.loads(text.strip("\ufeff\n"))
    except (ValueError, RecursionError) as error:
        raise _invalid_json(error, text, number) from None


def _invalid_json(error: Exception, text: str, first_row: int) -> TraceError:
    row = first_row + getattr(error, "lineno", 1) - 1
    return TraceError(
        f"row {row} is not valid JSON ({getattr(error, 'msg', error)}). "
        "Write one object on each line, or one list of objects."
        + ("" if text.isascii() else " If the file is not in UTF-8, give encoding= (--encoding).")
    )


def _checked(records: Iterable[tuple[int, Any]]) -> Iterator[tuple[int, dict[str, Any]]]:
    for number, record in records:
        if not isinstance(record, dict):
            raise TraceError(f"row {number}: {quoted(record)} is not a JSON object with a time and work.")
        if any(value is not None for value in record.values()):
            yield number, record


def _paths(record: dict[str, Any]) -> Iterator[tuple[str, ...]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from ((key, *path) for path in _paths(value))
        else:
            yield (key,)
