"""From a table to the arrival times and work of its jobs."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from datetime import timedelta
from itertools import chain, compress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from levelcross._types import Array
from levelcross.errors import TraceError
from levelcross.traces.reading.columns import column_kinds, guess_work, kind_of, named_column, work_candidates
from levelcross.traces.reading.numerals import NumberColumn
from levelcross.traces.reading.read_options import Options
from levelcross.traces.reading.table import Cells, Chunk, ColumnTable, cell_error, is_missing, quoted
from levelcross.traces.reading.time_columns import TimeChooser, TimeColumns
from levelcross.traces.reading.times import Durations, TimeReader
from levelcross.traces.reading.typed_formats import frame_table
from levelcross.traces.source import TraceSource

_NO_ROWS = "there are no rows of data. A trace needs a row for each job, with its arrival time and its work."


class ReadJobs(NamedTuple):
    """The jobs of a table, in the order of its rows.

    Attributes:
        positions: Of each job among the rows of data, if any row was skipped.
        remarks: Sentences to warn the user with.
    """

    times: Array
    work: Array
    positions: NDArray[np.intp] | None
    source: TraceSource
    remarks: list[str]


def read_jobs(table: ColumnTable, options: Options) -> ReadJobs:
    """Choose the columns of a table, and read them."""
    if not table.sample:
        raise TraceError(_NO_ROWS)
    (time_columns, time_remarks), weights = _choose_columns(table, options)
    missing = _MissingWork([table.label(column) for column in weights], options.missing)
    chunks = missing.mended(table.chunks([*time_columns, *weights]))
    first = next(chunks, None)
    if first is None:
        raise TraceError("the work is missing in every row. Give work= (--work-column)." if missing.rows else _NO_ROWS)

    split = len(time_columns)
    time_reader = TimeReader(table, time_columns, first.columns[:split], options)
    work_readers = [
        _work_reader(table, column, cells, options)
        for column, cells in zip(weights, first.columns[split:], strict=True)
    ]
    for rows, columns in chain([first], chunks):
        time_reader.feed(rows, columns[:split])
        for reader, cells in zip(work_readers, columns[split:], strict=True):
            reader.feed(rows, cells)
    times = time_reader.finish()
    work = np.full(len(times.values), float(options.work_each or 0))
    for reader, weight in zip(work_readers, weights.values(), strict=True):
        work += weight * reader.finish()

    source = TraceSource(
        format=table.format,
        time_columns=tuple(map(table.title, time_columns)),
        work_columns={table.title(column): weight for column, weight in weights.items()},
        work_each=None if options.work_each is None else float(options.work_each),
        jobs=len(work),
        skipped=missing.rows * (options.missing == "skip"),
        zeroed=missing.rows * (options.missing == "zero"),
        time_unit=times.unit,
        start=times.start,
    )
    used = [*table.used_options, *times.used_options, *(["missing"] if weights else [])]
    remarks = [*options.unused(used), *time_remarks, *_remarks_on_durations(table, weights)]
    return ReadJobs(times.values, work, missing.kept_positions(), source, remarks)


def _choose_columns(table: ColumnTable, options: Options) -> tuple[TimeColumns, dict[int, float]]:
    """The columns of times, and those of work with their weights."""
    if len(table.names) < 2 and options.work_each is None:
        raise TraceError(
            "only one column was found. If it holds the arrival times, give each job's work: work_each= (--work). "
            "If there are more columns, give the separator: delimiter= (--delimiter)."
        )
    time = table.usual_time if options.time is None else named_column(table, options.time, "time")
    weights: dict[int, float] = {}
    for name, weight in options.weights.items():
        column = named_column(table, name, "work")
        weights[column] = weights.get(column, 0) + float(weight)
    if time is not None and time in weights:
        raise TraceError(f"time= and work= (--time-column, --work-column) both name column {table.label(time)}.")
    if not weights and options.work_each is None and table.usual_work not in (None, time):
        weights = {table.usual_work: 1.0}
    needs_work = not weights and options.work_each is None
    if time is not None and time == table.usual_time and not needs_work:
        return TimeColumns([time]), weights

    kinds = {column: kind for column, kind in column_kinds(table).items() if column not in weights}
    if needs_work:
        # Clock times that are the only possible work are lengths of time, and no part of the arrival times.
        candidates = [column for column in work_candidates(table, kinds) if column != time]
        if len(candidates) == 1 and kinds[candidates[0]] == "clock" and "date" in kinds.values():
            weights = {candidates[0]: 1.0}
            del kinds[candidates[0]]
    chooser = TimeChooser(table, kinds, options)
    times = chooser.guessed() if time is None else chooser.named(time)
    if needs_work and not weights:
        weights = {guess_work(table, {column: kinds[column] for column in kinds if column not in times.columns}): 1.0}
    return times._replace(remarks=(*times.remarks, *chooser.remarks_on(times.columns[-1]))), weights


def _remarks_on_durations(table: ColumnTable, weights: dict[int, float]) -> Iterator[str]:
    """Work such as 01:30 may be 90 minutes or 90 seconds. A weight shows that the user has thought of the unit."""
    for column in (column for column, weight in weights.items() if weight == 1):
        if short := next((cell for cell in table.sampled(column) if re.fullmatch(r"\d+:\d\d", cell.strip())), None):
            yield (
                f"work like {quoted(short)} in column {table.label(column)} is taken as hours and minutes. If it is "
                "minutes and seconds, give the column a weight of 1/60 with work= (--work-weight)."
            )


class _MissingWork:
    """Applies the user's choice for cells of work that hold no value. Those columns are the last in a chunk.

    Attributes:
        rows: How many rows had such a cell.
    """

    def __init__(self, labels: list[str], choice: str) -> None:
        self._labels = labels
        self._choice = choice
        self._kept: list[NDArray[np.bool_]] = []
        self.rows = 0

    def mended(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        """The chunks that hold any job, with their missing work skipped or filled."""
        for chunk in chunks:
            mended = self._mend(chunk) if self._labels and len(chunk.rows) else chunk
            if len(mended.rows):
                yield mended

    def kept_positions(self) -> NDArray[np.intp] | None:
        """The positions of the rows that were not skipped, or `None` for all."""
        return np.flatnonzero(np.concatenate(self._kept)) if self._kept and self.rows else None

    def _mend(self, chunk: Chunk) -> Chunk:
        split = len(chunk.columns) - len(self._labels)
        work = chunk.columns[split:]
        holes = np.array([_holes(cells) for cells in work])
        lacking = np.asarray(holes.any(axis=0))
        if self._choice == "skip":
            self._kept.append(~lacking)
        if not lacking.any():
            return chunk
        self.rows += int(lacking.sum())
        if self._choice == "skip":
            return Chunk(np.asarray(chunk.rows)[~lacking], [_picked(cells, ~lacking) for cells in chunk.columns])
        if self._choice == "zero":
            return Chunk(chunk.rows, chunk.columns[:split] + list(map(_zeroed, work, holes)))
        position = int(lacking.argmax())
        column = int(holes[:, position].argmax())
        remedy = "Fill it in, or say what missing work means: missing='skip' or 'zero' (--missing)."
        raise cell_error(
            chunk.rows[position], self._labels[column], work[column][position], f"is not a number. {remedy}", remedy
        )


def _holes(cells: Cells) -> NDArray[np.bool_]:
    if not isinstance(cells, list):
        return np.isnan(cells)
    marks = {cell for cell in set(cells) if not cell[:1].isdigit() and is_missing(cell)}
    return np.array([cell in marks for cell in cells]) if marks else np.zeros(len(cells), bool)


def _picked(cells: Cells, wanted: NDArray[np.bool_]) -> Cells:
    return list(compress(cells, wanted)) if isinstance(cells, list) else cells[wanted]


def _zeroed(cells: Cells, holes: NDArray[np.bool_]) -> Cells:
    if not isinstance(cells, list):
        return np.where(holes, np.zeros(1, cells.dtype), cells)
    return ["0" if is_hole else cell for cell, is_hole in zip(cells, holes, strict=True)]


def _work_reader(table: ColumnTable, column: int, first: Cells, options: Options) -> Durations | NumberColumn:
    if isinstance(first, list):
        holds_durations = kind_of(next((cell for cell in first if cell != "0"), "")) == "clock"
    elif first.dtype.kind == "M":
        raise TraceError(f"column {table.label(column)} holds dates, not work. Give work= (--work-column).")
    else:
        holds_durations = first.dtype.kind == "m"
    if holds_durations:
        return Durations(table.label(column))
    return NumberColumn(table, column, options.decimal, signed=False)


def jobs_from_arrays(times: Any, work: Any) -> tuple[Array, Array, TraceSource | None]:
    """Checked copies of the arguments of `Trace`, and their source if they had to be read like a DataFrame."""
    times, work = (list(values) if isinstance(values, Iterator) else values for values in (times, work))
    count = _length(times, "times")
    if np.isscalar(work) or isinstance(work, timedelta) or getattr(work, "shape", None) == ():
        work = np.full(count, work)
    if _length(work, "work") != count:
        raise TraceError(f"times has {count} values and work has {len(work)}; give one of each for every job")
    seconds, amounts = _finite_numbers(times), _finite_numbers(work)
    if seconds is not None and amounts is not None and amounts.min() >= 0:
        return seconds, amounts, None
    import pandas as pd

    # The third column keeps a job with neither time nor work from being passed over as an empty row.
    frame = pd.DataFrame({"times": pd.Series(times).array, "work": pd.Series(work).array, "job": True})
    options = Options(time="times", work="work", trusts_numbers=seconds is not None)
    jobs = read_jobs(frame_table(frame, options), options)
    return jobs.times, jobs.work, jobs.source


def _finite_numbers(values: Any) -> Array | None:
    """The values as a new array of floats, if they are all plain finite numbers."""
    if getattr(getattr(values, "dtype", None), "kind", "f") not in "iuf":
        return None
    array = np.asarray(values)
    return array.astype(np.float64) if array.dtype.kind in "iuf" and np.isfinite(array).all() else None


def _length(values: Any, name: str) -> int:
    try:
        shape = values.shape if hasattr(values, "shape") else np.shape(values)
    except ValueError:
        shape = ()
    if len(shape) != 1:
        raise TraceError(f"{name} is {quoted(values)}; give a flat sequence with one value for each job")
    if not shape[0]:
        raise TraceError(f"{name} is empty; a trace needs at least one job")
    if np.ma.is_masked(values):
        raise TraceError(
            f"{name} is masked at row {np.ma.getmaskarray(values).argmax()}; fill it in, or remove the job"
        )
    return int(shape[0])
