"""From a file's bytes to its text: compression and character encodings."""

from __future__ import annotations

import codecs
import io
from contextlib import ExitStack, suppress
from typing import IO, Any

from levelcross.errors import TraceError
from levelcross.traces.reading.size_caps import check_unpacked_size, check_unpacking

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 936, 949, 950, 850, 437, 866)] + ["mac_roman"]
_AS_WINDOWS = "levelcross.cp1252"


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# Digits and separators are the same in every code page, so bytes that are not UTF-8 can only garble names.
codecs.register_error(_AS_WINDOWS, _as_windows)


def misreadings(name: str) -> list[str]:
    """How a name would look here if its file was saved in one of the usual code pages."""
    spellings = []
    for page in [] if name.isascii() else _CODE_PAGES:
        with suppress(UnicodeError):
            spelling = name.encode(page).decode("utf-8", _AS_WINDOWS)
            spellings.append(spelling)
    return spellings


def leading(stream: IO[bytes], size: int) -> bytes:
    """The first bytes of a stream, which is left at its start."""
    start = stream.read(size)
    stream.seek(0)
    return start


def decompressed(stream: IO[bytes], stack: ExitStack) -> IO[bytes]:
    """The content of a gzip, bzip2, xz or single-file zip stream, known by its first bytes; else the stream itself."""
    packed = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    start = leading(stream, 10)
    inner: Any
    if start.startswith(b"\x1f\x8b"):
        import gzip

        inner = gzip.GzipFile(fileobj=stream, mode="rb")
    elif start.startswith(b"BZh") and start[4:] == b"1AY&SY":
        import bz2

        inner = bz2.BZ2File(stream)
    elif start.startswith(b"\xfd7zXZ"):
        import lzma

        inner = lzma.LZMAFile(stream)  # noqa: SIM115
    elif start.startswith(b"PK\x03\x04"):
        inner = _only_member(stream, packed, stack)
    else:
        inner = None
    if inner is None:
        return stream
    content: IO[bytes] = stack.enter_context(inner)
    check_unpacking(content, packed)
    return content


def _only_member(stream: IO[bytes], packed: int, stack: ExitStack) -> IO[bytes] | None:
    """The one file in a zip archive, or `None` for a workbook."""
    import zipfile

    archive = stack.enter_context(zipfile.ZipFile(stream))
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX/")]
    if "[Content_Types].xml" in names:
        check_unpacked_size(sum(member.file_size for member in archive.infolist()), packed, "Save it as CSV.")
        stream.seek(0)
        return None
    if "mimetype" in names:
        raise TraceError("an OpenDocument file cannot be read. Save it as xlsx or CSV.")
    if len(names) != 1:
        raise TraceError(f"the zip archive holds {len(names)} files. Unpack it, and give the one with the trace.")
    if archive.getinfo(names[0]).flag_bits & 1:
        raise TraceError("the zip archive has a password. Unpack it first.")
    return archive.open(names[0])


def as_text(stream: IO[bytes], encoding: str | None, stack: ExitStack) -> IO[str]:
    """The text of a stream, with every kind of line end turned to a newline."""
    encoding, errors = (encoding, "strict") if encoding else _detect(leading(stream, 4096))
    text = io.TextIOWrapper(stream, encoding=encoding, errors=errors)
    stack.callback(text.detach)  # the stream may be the caller's, and must then stay open
    return text


def _detect(start: bytes) -> tuple[str, str]:
    """The encoding of a text that starts so, and the handler for bytes that it does not allow."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding, "strict"
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 10 * min(even, odd):  # UTF-16 without its mark: every other byte is zero
        return ("utf-16-be" if even > odd else "utf-16-le"), "strict"
    controls = sum(byte < 9 or 13 < byte < 26 for byte in start)
    if controls > len(start) / 25 + 2:  # random bytes have twice this share, and text has none
        raise TraceError(
            "this is not a table that can be read. Give CSV, TSV, JSON Lines, Parquet, xlsx or a text log."
        )
    return "utf-8-sig", _AS_WINDOWS
