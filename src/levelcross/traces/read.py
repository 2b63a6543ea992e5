"""`read_trace`: from a file or a DataFrame to a `Trace`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, Literal

from levelcross._progress import shows_progress
from levelcross.errors import LevelcrossError, TraceError
from levelcross.results.accuracy import warn
from levelcross.traces.reading.jobs import read_jobs
from levelcross.traces.reading.opening import open_table
from levelcross.traces.reading.read_options import Options
from levelcross.traces.source import TraceWarning
from levelcross.traces.trace import Trace


@shows_progress("Reading the log")
def read_trace(
    source: Any,
    *,
    time: str | int | None = None,
    work: str | int | Mapping[str, float] | Mapping[int, float] | None = None,
    work_each: float | None = None,
    missing: Literal["error", "skip", "zero"] = "error",
    dayfirst: bool | None = None,
    time_format: str | None = None,
    time_unit: str | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Trace:
    r"""Read a log with a row for each job.

    The format, encoding, separator, header and spelling of dates and numbers are found from the content. Each option
    is needed only where the content leaves it open, and the error then says so. Dates become seconds since the first
    arrival; plain numbers stay as they are. The trace's `source` says what was read.

    Args:
        source: A path, an open file or a DataFrame. Files may be CSV, TSV, JSON Lines, Parquet, xlsx, web access logs,
            the Standard Workload Format or USGS rdb, and may be compressed with gzip, bzip2, xz or zip.
        time: The column of arrival times: its name in any case or spacing, or its number counted from 1.
        work: The column of each job's work, likewise; or several with their weights, for a weighted sum.
        work_each: The work of every job, for a log of times alone.
        missing: What a row with no value for its work does: raise an "error", "skip" the job, or count as "zero".
        dayfirst: Whether 01/02/2024 is the first of February.
        time_format: A `strptime` format, for dates in a form that is not recognised.
        time_unit: The unit of numeric times, which are then turned to seconds: "ns", "us", "ms", "s", "min", "h", "d".
        timezone: The zone of times that name none, such as "Europe/Berlin". It matters where the clocks change.
        decimal: The decimal mark, "." or ",".
        delimiter: The character between fields, or "tab".
        encoding: The encoding of a text file.
        sheet: The sheet of a workbook: its name, or its number counted from 1.

    Raises:
        TraceError: If the source cannot be read, is ambiguous, or has a bad cell, whose row is then named.

    Warns:
        TraceWarning: If an option cannot apply to this log, or if `time` names only a part of the times.

    Examples:
        >>> import io
        >>> log = io.StringIO("time,prompt,output\n0,100,20\n4,300,5\n9,50,70")
        >>> lc.read_trace(log, work={"prompt": 0.1, "output": 1}).work
        array([30., 35., 75.])
    """
    options = Options(
        time, work, work_each, missing, dayfirst, time_format, time_unit, timezone, decimal, delimiter, encoding, sheet
    ).checked()
    file = os.fsdecode(source) if isinstance(source, str | os.PathLike) and "\n" not in str(source) else None
    prefix = "" if file is None else f"{file}: "
    try:
        with ExitStack() as stack:
            jobs = read_jobs(open_table(source, options, stack), options)
        trace = Trace._of_source(jobs.times, jobs.work, jobs.positions, replace(jobs.source, file=file))
    except TraceError as error:
        raise TraceError(f"{prefix}{error}") from None
    except UnicodeError as error:
        raise TraceError(
            f"{prefix}the text cannot be decoded ({error}). Give the right encoding= (--encoding)."
        ) from None
    except (LevelcrossError, MemoryError, Warning):
        raise
    except Exception as error:  # every archive and format library has errors of its own for a damaged file
        detail = " ".join(str(error).split()) or type(error).__name__
        raise TraceError(
            f"{prefix}it cannot be read ({detail}). Check that it is whole, or export it again."
        ) from error
    for remark in jobs.remarks:
        warn(TraceWarning(prefix + remark))
    return trace
