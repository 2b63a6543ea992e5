"""From a table to the arrival times and work of its jobs."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import timedelta
from itertools import chain
from typing import Any

import numpy as np

from levelcross._types import Array
from levelcross.errors import TraceError
from levelcross.traces.columns import choose_columns, kind_of
from levelcross.traces.formats import frame_table
from levelcross.traces.numerals import NumberColumn
from levelcross.traces.table import Cells, Chunk, ColumnTable, Options, quoted
from levelcross.traces.times import Column, Durations, time_column

_NO_ROWS = "there are no rows of data. A trace needs a row for each job, with its arrival time and its work."


def read_jobs(table: ColumnTable, options: Options) -> tuple[Array, Array]:
    """The arrival times and the work in a table, in the order of its rows."""
    if not table.sample:
        raise TraceError(_NO_ROWS)
    if len(table.names) < 2:
        raise TraceError(
            "only one column was found, and a trace needs arrival times and work. "
            "If there are more, give the separator: delimiter= (--delimiter)."
        )
    time_columns, work_column = choose_columns(table, options)
    chunks = (_joined(chunk) for chunk in table.chunks([*time_columns, work_column]) if len(chunk.rows))
    first = next(chunks, None)
    if first is None:
        raise TraceError(_NO_ROWS)
    times = time_column(table, time_columns[-1], first.columns[0], options)
    work = _work_column(table, work_column, first.columns[1], options)
    for rows, (time_cells, work_cells) in chain([first], chunks):
        times.feed(rows, time_cells)
        work.feed(rows, work_cells)
    return times.finish(), work.finish()


def _joined(chunk: Chunk) -> Chunk:
    """Join a column of dates to the column of their clock times."""
    if len(chunk.columns) == 2:
        return chunk
    days, clocks, work = chunk.columns
    if not isinstance(days, list):
        days = np.datetime_as_string(days, "D").tolist()
    if not isinstance(clocks, list):
        clocks = [text[11:] for text in np.datetime_as_string(np.datetime64(0, "ns") + clocks)]
    stamps = [f"{day.strip()} {clock.strip() or '?'}" for day, clock in zip(days, clocks, strict=True)]
    return Chunk(chunk.rows, [stamps, work])


def _work_column(table: ColumnTable, column: int, first: Cells, options: Options) -> Column:
    if kind_of(first[0]) == "clock" if isinstance(first, list) else first.dtype.kind == "m":
        return Durations(table.label(column))
    if not isinstance(first, list) and first.dtype.kind == "M":
        raise TraceError(f"column {table.label(column)} holds dates, not work. Give work= (--work-column).")
    return NumberColumn(table, column, options.decimal, signed=False)


def jobs_from_arrays(times: Any, work: Any) -> tuple[Array, Array]:
    """Checked copies of the arguments of `Trace`. Anything but plain numbers is read like a column of a DataFrame."""
    times, work = (list(values) if isinstance(values, Iterator) else values for values in (times, work))
    count = _length(times, "times")
    if np.isscalar(work) or isinstance(work, timedelta) or getattr(work, "shape", None) == ():
        work = np.full(count, work)
    if _length(work, "work") != count:
        raise TraceError(f"times has {count} values and work has {len(work)}; give one of each for every job")
    plain = [
        np.asarray(values) for values in (times, work) if getattr(getattr(values, "dtype", 0), "kind", "f") in "iuf"
    ]
    if len(plain) == 2 and all(values.dtype.kind in "iuf" for values in plain):
        seconds, amounts = (values.astype(np.float64) for values in plain)
        if np.isfinite(seconds).all() and np.isfinite(amounts).all() and amounts.min() >= 0:
            return seconds, amounts
    import pandas as pd

    frame = pd.DataFrame({"times": pd.Series(times).array, "work": pd.Series(work).array, "job": True})
    options = Options(time="times", work="work")
    return read_jobs(frame_table(frame, options), options)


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
