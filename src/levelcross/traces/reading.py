"""`read_trace`: from a file or a DataFrame to a `Trace`."""

from __future__ import annotations

import codecs
import io
import os
import re
from contextlib import ExitStack
from dataclasses import replace
from itertools import islice
from typing import IO, Any

from levelcross.errors import LevelcrossError, TraceError
from levelcross.traces.decoding import as_text, decompressed, leading
from levelcross.traces.delimited import delimited_table
from levelcross.traces.formats import frame_table, is_remark, json_table, parquet_table, workbook_table
from levelcross.traces.jobs import read_jobs
from levelcross.traces.table import SAMPLE_ROWS, ColumnTable, Options, quoted
from levelcross.traces.times import UNITS
from levelcross.traces.trace import Trace


def read_trace(
    source: Any,
    *,
    time: str | int | None = None,
    work: str | int | None = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    time_unit: str | None = None,
    timezone: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Trace:
    """Read a log with a row for each job.

    The format, encoding, separator, header and spelling of dates and numbers are found from the content. Each option
    is needed only where the content leaves it open, and the error then says so. Dates become seconds since the first
    arrival; plain numbers stay as they are.

    Args:
        source: A path, an open file or a DataFrame. Files may be CSV, TSV, JSON Lines, Parquet or xlsx, and may be
            compressed with gzip, bzip2, xz or zip.
        time: The column of arrival times: its name in any case or spacing, or its number counted from 1.
        work: The column of each job's work, likewise.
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
    """
    options = _checked(
        Options(time, work, dayfirst, time_format, time_unit, timezone, decimal, delimiter, encoding, sheet)
    )
    prefix = f"{os.fsdecode(source)}: " if isinstance(source, str | os.PathLike) and "\n" not in str(source) else ""
    try:
        with ExitStack() as stack:
            return Trace(*read_jobs(_open_table(source, options, stack), options))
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


def _checked(options: Options) -> Options:
    def refuse(name: str, expected: str) -> TraceError:
        return TraceError(f"{name}={getattr(options, name)!r} (--{name.replace('_', '-')}) must be {expected}.")

    if options.dayfirst not in (None, True, False):
        raise refuse("dayfirst", "True or False")
    if options.time_unit not in (None, *UNITS):
        raise refuse("time_unit", f"one of {', '.join(UNITS)}")
    if options.decimal not in (None, ".", ","):
        raise refuse("decimal", "'.' or ','")
    if not isinstance(options.time_format, str | None):
        raise refuse("time_format", "a strptime format such as '%d/%m/%Y %H:%M'")
    if options.delimiter in ("tab", "\\t"):
        options = replace(options, delimiter="\t")
    if options.delimiter is not None and not re.fullmatch(r'[^"\r\n]', str(options.delimiter)):
        raise refuse("delimiter", "one character, or 'tab'")
    try:
        codecs.lookup(options.encoding or "utf-8")
    except (LookupError, TypeError, ValueError):
        raise refuse("encoding", "the name of an encoding, such as 'cp1252'") from None
    if options.timezone is not None:
        import zoneinfo

        try:
            zoneinfo.ZoneInfo(str(options.timezone))
        except (KeyError, ValueError, OSError):
            raise refuse("timezone", "the name of a time zone, such as 'Europe/Berlin'") from None
    return options


def _open_table(source: Any, options: Options, stack: ExitStack) -> ColumnTable:
    import pandas as pd

    if hasattr(source, "to_pandas"):  # Polars and Arrow
        source = source.to_pandas()
    if isinstance(source, dict) or (isinstance(source, list) and all(isinstance(row, dict) for row in source)):
        source = pd.DataFrame(source)
    if isinstance(source, pd.DataFrame | pd.Series):
        return frame_table(source.to_frame(source.name or "work") if source.ndim == 1 else source, options)
    if isinstance(source, io.TextIOBase):
        return _text_table(io.StringIO(source.read(), newline=None), options)
    stream = decompressed(_open_bytes(source, stack), stack)
    start = leading(stream, 8)
    if start.startswith(b"PAR1"):
        return parquet_table(stream, options)
    if start.startswith(b"PK\x03\x04"):
        return workbook_table(stream, options, stack)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise TraceError("an xls workbook, or one with a password, cannot be read. Save it as plain xlsx or CSV.")
    return _text_table(as_text(stream, options.encoding, stack), options)


def _open_bytes(source: Any, stack: ExitStack) -> IO[bytes]:
    """The source as a stream that can go back to its start."""
    if isinstance(source, str | os.PathLike):
        try:
            source = stack.enter_context(open(os.path.expanduser(source), "rb"))  # noqa: SIM115
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or error
            raise TraceError(f"the file cannot be opened ({reason}). Give the path of a local file.") from None
    if not hasattr(source, "read"):
        raise TraceError(f"source={quoted(source)} must be a path, an open file or a DataFrame; for arrays use Trace.")
    if isinstance(source, io.BufferedIOBase) and source.seekable() and source.tell() == 0:
        return source  # type: ignore[return-value]
    content = source.read()
    return io.BytesIO(content.encode() if isinstance(content, str) else content)


def _text_table(text: IO[str], options: Options) -> ColumnTable:
    head = list(islice(iter(text.readline, ""), SAMPLE_ROWS))
    if head:
        head[0] = head[0].lstrip("\ufeff")
    content = "".join(line for line in head[:20] if not is_remark(line))
    if options.delimiter is None and re.match(r'\s*(\[\s*)?\{\s*["}]', content):
        return json_table(head, text, options)
    return delimited_table(head, text, options)
