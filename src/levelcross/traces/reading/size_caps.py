"""Limits that keep a damaged or hostile file from filling the memory. All lie above what real logs need."""

from __future__ import annotations

from collections.abc import Iterator
from typing import IO

from levelcross.errors import TraceError

#: Characters in a line or a record. Logs hold whole prompts, and a million tokens are about a quarter of this.
LONGEST_LINE = 1 << 24
#: Columns in a table. A spreadsheet has at most 16,384.
MOST_COLUMNS = 20_000
#: Rows in a compressed file. Their times and work take 2.4 GB while they are read.
MOST_ROWS = 50_000_000
#: A compressed file may unpack to this many bytes, or to `_MOST_SHRINKAGE` times its own size if that is more.
_ALWAYS_UNPACKED = 1 << 29
#: Real logs shrink by a factor of 5 to 50, and a file of one repeated byte by 1,000 or more.
_MOST_SHRINKAGE = 100
_WIDEST_CHARACTER = 4  # bytes, in any encoding
_BLOCK_BYTES = 1 << 22
#: The first bytes of content that is not made of lines: a JSON list, Parquet and a workbook.
_UNLINED = (b"[", b"PAR1", b"PK\x03\x04")


def long_line_error() -> TraceError:
    """The error for a line or a record beyond the limit."""
    return TraceError(
        f"a line is longer than the limit of {LONGEST_LINE:,} characters. Write a line for each job, without long text."
    )


def check_unpacked_size(unpacked: int, packed: int, remedy: str) -> None:
    """Refuse content that has grown beyond all proportion to its file."""
    limit = max(_ALWAYS_UNPACKED, _MOST_SHRINKAGE * packed)
    if unpacked > limit:
        raise TraceError(f"it unpacks to more than {limit >> 20:,} MiB, the limit for a file of its size. {remedy}")


def check_rows(rows: int, remedy: str) -> None:
    """Refuse a compressed file with too many rows."""
    if rows > MOST_ROWS:
        raise TraceError(f"it has more than {MOST_ROWS:,} rows, the limit for a compressed file. {remedy}")


def check_unpacking(content: IO[bytes], packed: int) -> None:
    """Pass once through the content of a compressed file, which is far quicker than parsing it, and go back."""
    remedy = "If it is a real log, unpack it first."
    size = rows = line_length = 0
    block = content.read(_BLOCK_BYTES)
    has_lines = not block.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(_UNLINED)
    while block:
        size += len(block)
        check_unpacked_size(size, packed, remedy)
        line_end = b"\n" if b"\n" in block else b"\r"
        rows += block.count(line_end)
        check_rows(rows, remedy)
        line_length = 0 if line_end in block else line_length + len(block)
        if has_lines and line_length > _WIDEST_CHARACTER * LONGEST_LINE:
            raise long_line_error()
        block = content.read(_BLOCK_BYTES)
    content.seek(0)


class BoundedLines:
    """A text that is read in whole lines, none of them beyond the limit."""

    def __init__(self, text: IO[str]) -> None:
        self._text = text

    def line(self) -> str:
        """The next line, or nothing at the end."""
        line = self._text.readline(LONGEST_LINE + 1)
        if len(line) > LONGEST_LINE:
            raise long_line_error()
        return line

    def block(self, characters: int) -> str:
        """So many characters, and the rest of the line in which they end."""
        return self._text.read(characters) + self.line()

    def head(self, count: int) -> list[str]:
        """The first lines, without a byte-order mark. They are fewer than `count` if they are very long."""
        lines: list[str] = []
        characters = 0
        while len(lines) < count and characters < 2 * LONGEST_LINE and (line := self.line()):
            lines.append(line if lines else line.lstrip("\ufeff"))
            characters += len(line)
        return lines

    def __iter__(self) -> Iterator[str]:
        return iter(self.line, "")
