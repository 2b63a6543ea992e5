"""The column of arrival times: dates, clock times or numbers, turned into numbers."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np

from levelcross._types import Array
from levelcross.errors import TraceError
from levelcross.traces.dates import NANOSECONDS, Integers, Stamps, parse_stamps, shape_of
from levelcross.traces.numerals import NumberColumn, is_number
from levelcross.traces.table import BadCell, Cells, ColumnTable, Options, Readings, cell_error, quoted

#: Nanoseconds in each unit that numeric times may have.
UNITS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9, "min": 60 * 10**9, "h": 3600 * 10**9, "d": 86_400 * 10**9}
_UNIT_WORDS = {"ms": "ms|msec|millis(econds?)?", "us": "us|µs|usec|micros(econds?)?", "ns": "ns|nano(s|seconds?)?"}
_EPOCH_SECONDS = (1e8, 1e10)  # 1973 to 2286
_SPREADSHEET_DAYS = (30_000, 60_000)  # 1982 to 2064
_DATE_NAME = re.compile("date|datum|fecha|stamp", re.IGNORECASE)


class Column(Protocol):
    """Gathers the cells of a column, a chunk at a time, and then gives their values."""

    def feed(self, rows: Sequence[Any], cells: Cells) -> None: ...

    def finish(self) -> Array: ...


def time_column(table: ColumnTable, column: int, first: Cells, options: Options) -> Column:
    """The reader that suits a column of arrival times whose first chunk is `first`."""
    label = table.label(column)
    if not isinstance(first, list):
        if first.dtype.kind == "M":
            return _Dates(label, {"": _from_datetimes}, options)
        if first.dtype.kind == "m":
            return Durations(label, arrivals=True)
        first = [str(value) for value in first[:100]]
    if options.time_format:
        return _Dates(label, {"": partial(_from_format, time_format=options.time_format)}, options)
    cells = [cell for cell in first[:100] if cell.strip()]
    numbers = sum(map(is_number, cells))
    shapes = [shape for shape in map(shape_of, cells) if shape]
    if 2 * numbers >= len(cells) and (options.time_unit or not _are_compact_dates(cells)):
        return _Numbers(table, column, cells, options)
    if shapes and not shapes[0].has_date:
        return Durations(label, arrivals=True)
    orders = next((shape.orders for shape in shapes if shape.orders), [])
    if options.dayfirst is not None:
        orders = ["dmy" if options.dayfirst else "mdy"] if orders else []
    ways = {order: partial(_from_text, order=order) for order in orders or [""]}
    return _Dates(label, ways, options, dotted=any(shape.parts.get("mark") == "." for shape in shapes))


def _are_compact_dates(cells: list[str]) -> bool:
    """Whether numbers are mostly dates like 20240131 or 20240131235959."""
    pattern = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([0-2]\d[0-5]\d[0-5]\d(\.\d+)?)?")
    return 2 * sum(bool(pattern.fullmatch(cell.strip())) for cell in cells) > len(cells)


def _text(cells: Cells) -> list[str]:
    return cells if isinstance(cells, list) else [str(value) for value in cells]


def _from_text(cells: Cells, order: str) -> Stamps:
    return parse_stamps(_text(cells), dated=True, order=order)


def _from_datetimes(cells: Cells) -> Stamps:
    moments = np.asarray(cells)
    years = moments.astype("datetime64[Y]").astype(np.int64) + 1970
    valid = ~np.isnat(moments) & (years > 1677) & (years < 2262)
    if not valid.all():
        raise BadCell(int(valid.argmin()), "is not a date from 1678 to 2261. Correct the cell, or remove the row.")
    return Stamps(moments.astype("datetime64[ns]").view(np.int64), np.zeros(len(moments), bool))


def _from_format(cells: Cells, time_format: str) -> Stamps:
    import pandas as pd

    # pandas would take these two words for the present moment, whatever the format.
    text = ["" if cell in ("now", "today") else cell for cell in map(str.strip, _text(cells))]
    try:
        moments = pd.to_datetime(text, format=time_format, utc=True, errors="coerce")
    except (ValueError, re.error) as error:
        raise TraceError(f"time_format={time_format!r} (--time-format) is not a strptime format: {error}") from None
    if moments.hasnans:
        raise BadCell(moments.isna().argmax(), f"does not match time_format={time_format!r} (--time-format).")
    stamps = _from_datetimes(moments.tz_localize(None).to_numpy())
    return Stamps(stamps.nanoseconds, np.full(len(text), "%z" in time_format.lower()))


def _since_first(ticks: Integers, nanoseconds_each: int = 1) -> Array:
    """Seconds since the earliest. Subtracting whole numbers first keeps the digits that a float would lose."""
    return _to_seconds((ticks - ticks.min()).view(np.uint64).astype(np.float64), nanoseconds_each)


def _to_seconds(values: Array, nanoseconds_each: int) -> Array:
    if nanoseconds_each < NANOSECONDS:
        return values / (NANOSECONDS // nanoseconds_each)
    return values * (nanoseconds_each // NANOSECONDS)


class _Dates:
    """Dates, which become seconds since the earliest."""

    def __init__(
        self, label: str, ways: Mapping[str, Callable[[Cells], Stamps]], options: Options, *, dotted: bool = False
    ) -> None:
        self._readings: Readings[Stamps] = Readings(label, ways)
        self._timezone = options.timezone
        self._dotted = dotted
        self._example = ""

    def feed(self, rows: Sequence[Any], cells: Cells) -> None:
        self._readings.feed(rows, cells)
        if not self._example and len(self._readings.values) > 1:
            unordered = (cell.strip() for cell in cells if (shape := shape_of(cell)) and shape.orders)
            self._example = next(unordered, "")

    def finish(self) -> Array:
        values = self._readings.values
        if self._dotted and "dmy" in values:  # nobody writes 01.02.2024 for the second of January
            values = {"dmy": values["dmy"]}
        times, *others = (_since_first(self._in_one_zone(chunks)) for chunks in values.values())
        if any(not np.array_equal(times, other) for other in others):
            raise TraceError(
                f"column {self._readings.column}: dates like {quoted(self._example)} are ambiguous, as no row shows "
                "whether the day or the month comes first. Give dayfirst=True or False (--dayfirst or --monthfirst)"
                + (", or time_format= (--time-format) if the year comes first." if "ymd" in values else ".")
            )
        return times

    def _in_one_zone(self, chunks: list[Stamps]) -> Integers:
        nanoseconds, zoned = (np.concatenate(parts) for parts in zip(*chunks, strict=True))
        if self._timezone and not zoned.all():
            local = np.flatnonzero(~zoned)
            nanoseconds[local] = self._from_local(nanoseconds[local], local)
        elif zoned.any() and not zoned.all():
            raise TraceError(
                f"column {self._readings.column}: row {self._readings.row(zoned.argmax())} names its time zone and row "
                f"{self._readings.row(zoned.argmin())} does not. Give the zone of such rows: timezone= (--timezone)."
            )
        return nanoseconds

    def _from_local(self, nanoseconds: Integers, positions: Integers) -> Integers:
        import pandas as pd

        local = pd.DatetimeIndex(nanoseconds.view("datetime64[ns]"))
        moments = local.tz_localize(self._timezone, ambiguous="NaT", nonexistent="NaT")
        if moments.hasnans:
            try:  # rows in order show where the clocks went back
                moments = local.tz_localize(self._timezone, ambiguous="infer", nonexistent="NaT")
            except Exception:  # the class depends on the version of pandas
                moments = local.tz_localize(self._timezone, ambiguous="NaT", nonexistent="NaT")
        if moments.hasnans:
            first = moments.isna().argmax()
            complaint = (
                f"is skipped or repeated when the clocks change in timezone={self._timezone!r} (--timezone). "
                "Write its offset after it, as in +01:00."
            )
            raise cell_error(self._readings.row(positions[first]), self._readings.column, local[first], complaint)
        return moments.tz_convert(None).to_numpy().astype("datetime64[ns]").view(np.int64)


class Durations:
    """Lengths of time, or clock times without a date, which become seconds."""

    def __init__(self, label: str, *, arrivals: bool = False) -> None:
        self._readings: Readings[Array] = Readings(label, {"": self._convert})
        self._arrivals = arrivals
        self._previous = np.nan

    def feed(self, rows: Sequence[Any], cells: Cells) -> None:
        """Read one chunk."""
        self._readings.feed(rows, cells)

    def finish(self) -> Array:
        """All the seconds."""
        return np.concatenate(self._readings.values[""])

    def _convert(self, cells: Cells) -> Array:
        if not isinstance(cells, list):
            seconds = cells / np.timedelta64(1, "s")
            valid = np.isfinite(seconds) if self._arrivals else seconds >= 0
            if not valid.all():
                raise BadCell(valid.argmin(), "is not a length of time. Correct the cell, or remove the row.")
            return seconds
        seconds = parse_stamps(cells, dated=False).nanoseconds / NANOSECONDS
        wrapped = np.diff(seconds, prepend=self._previous) < -12 * 3600
        if self._arrivals and wrapped.any():
            raise BadCell(
                int(wrapped.argmax()),
                "is over 12 hours before the row above, so it may belong to the next day. Add dates to the times.",
            )
        self._previous = seconds[-1]
        return seconds


class _Numbers:
    """Plain numbers, which stay as they are unless they count from an epoch or a unit is given."""

    def __init__(self, table: ColumnTable, column: int, first: list[str], options: Options) -> None:
        self._name, self._label = table.names[column], table.label(column)
        self._unit = options.time_unit
        self._numbers = NumberColumn(table, column, options.decimal, signed=True)
        # Nanoseconds since 1970 have more digits than a float.
        self._whole: list[Integers] | None = [] if any(len(cell.strip()) > 15 for cell in first) else None

    def feed(self, rows: Sequence[Any], cells: Cells) -> None:
        self._numbers.feed(rows, cells)
        if self._whole is not None:
            try:
                whole = np.fromiter(map(int, cells), np.int64) if isinstance(cells, list) else cells
                self._whole.append(whole.astype(np.int64, casting="same_kind"))
            except (ValueError, OverflowError, TypeError):
                self._whole = None

    def finish(self) -> Array:
        values = self._numbers.finish()
        low, high = values.min(), values.max()
        self._check_one_scale(values, low, high)
        unit = self._unit or self._implied_unit(low, high)
        if unit is None:
            return values
        if low * UNITS[unit] < _EPOCH_SECONDS[0] * NANOSECONDS:
            return _to_seconds(values, UNITS[unit])
        if self._whole:
            return _since_first(np.concatenate(self._whole), UNITS[unit])
        return _to_seconds(values - low, UNITS[unit])

    def _check_one_scale(self, values: Array, low: float, high: float) -> None:
        """Refuse epoch times among which some are in another unit, or are a 0 that stands for a missing time."""
        if low > high / 100 or not any(1e9 < high / scale < 4e9 for scale in (1, 1e3, 1e6, 1e9)):
            return
        recent, small = values > high * 0.9, values < high / 100
        if len(values) > 3 and (recent | small).all():
            odd = (small if recent.mean() >= 0.5 else recent).argmax()
            complaint = "is far from the other times since 1970, as if in another unit. Correct it, or remove the row."
            raise cell_error(self._numbers.readings.row(odd), self._label, f"{values[odd]:.0f}", complaint)

    def _implied_unit(self, low: float, high: float) -> str | None:
        words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]", " ", self._name).lower()
        for unit, spellings in _UNIT_WORDS.items():
            per_second = NANOSECONDS // UNITS[unit]
            if _EPOCH_SECONDS[0] <= low / per_second < _EPOCH_SECONDS[1]:
                if re.search(rf"\b({spellings})\b", words):
                    return unit
                raise TraceError(
                    f"column {self._label}: the unit of epoch times like {high:.0f} is ambiguous. If they count {unit} "
                    f"since 1970, give time_unit={unit!r} (--time-unit {unit}); the units are {', '.join(UNITS)}."
                )
        if _SPREADSHEET_DAYS[0] < low <= high < _SPREADSHEET_DAYS[1] and _DATE_NAME.search(self._name):
            raise TraceError(
                f"column {self._label}: numbers like {low:g} may be a spreadsheet's dates, which count days. "
                "Give time_unit='d' (--time-unit d) if so, or time_unit='s' to take them as seconds."
            )
        return None
