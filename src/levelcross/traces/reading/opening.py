"""From a path, a stream or a DataFrame to its table. A format is known by its content, never by the file's name."""

from __future__ import annotations

import io
import os
import re
import sys
from contextlib import ExitStack
from dataclasses import replace
from typing import IO, Any

from levelcross.errors import TraceError
from levelcross.traces.reading import typed_formats
from levelcross.traces.reading.decoding import as_text, decompressed, leading
from levelcross.traces.reading.delimited import delimited_table
from levelcross.traces.reading.log_formats import log_table
from levelcross.traces.reading.read_options import Options
from levelcross.traces.reading.size_caps import BoundedLines
from levelcross.traces.reading.table import SAMPLE_ROWS, ColumnTable, quoted

_SNIFFED_CHARACTERS = 1 << 16


def open_table(source: Any, options: Options, stack: ExitStack) -> ColumnTable:
    """The table in any source that `read_trace` takes. Files that it opens are closed with `stack`."""
    frame = _as_frame(source)
    if frame is not None:
        return typed_formats.frame_table(frame, options)
    if isinstance(source, io.TextIOBase):
        return _text_table(io.StringIO(source.read(), newline=None), options)
    stream = decompressed(_open_bytes(source, stack), stack)
    start = leading(stream, 8)
    if start.startswith(b"PAR1"):
        return typed_formats.parquet_table(stream, options)
    if start.startswith(b"PK\x03\x04"):
        return typed_formats.workbook_table(stream, options, stack)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise TraceError("an xls workbook, or one with a password, cannot be read. Save it as plain xlsx or CSV.")
    table = _text_table(as_text(stream, options.encoding, stack), options)
    return replace(table, used_options=(*table.used_options, "encoding"))


def _as_frame(source: Any) -> Any:
    """The source as a DataFrame, if it is data in memory; else `None`. pandas is slow to import, so files avoid it."""
    if hasattr(source, "to_pandas"):  # Polars and Arrow
        source = source.to_pandas()
    if isinstance(source, dict) or (isinstance(source, list) and all(isinstance(row, dict) for row in source)):
        import pandas as pd

        return pd.DataFrame(source)
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(source, pandas.DataFrame | pandas.Series):
        return None
    return source.to_frame(source.name or "work") if source.ndim == 1 else source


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
    start = text.read(_SNIFFED_CHARACTERS).lstrip("\ufeff")
    text.seek(0)
    if options.delimiter is None and re.match(r'\s*\[\s*\{\s*["}]', start):
        return typed_formats.json_list_table(text.read(), options)  # it may well be one long line
    lines = BoundedLines(text)
    head = lines.head(SAMPLE_ROWS)
    if options.delimiter is None:
        content = "".join(line for line in head[:20] if not typed_formats.is_remark(line))
        if re.match(r'\s*(\[\s*)?\{\s*["}]', content):
            return typed_formats.json_lines_table(head, lines, options)
        if table := log_table(head, lines):
            return table
    return delimited_table(head, lines, options)
