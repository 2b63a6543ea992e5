"""The column of arrival times: dates, clock times or numbers, turned into numbers."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from levelcross._types import Array
from levelcross.errors import TraceError
from levelcross.traces.reading import dates
from levelcross.traces.reading.dates import NANOSECONDS, Integers, Stamps, Times, parse_stamps, shape_of
from levelcross.traces.reading.numerals import is_number
from levelcross.traces.reading.numeric_times import NumericTimes
from levelcross.traces.reading.read_options import Options
from levelcross.traces.reading.table import BadCell, Cells, ColumnTable, Readings, Rows, cell_error, quoted

_JUDGED_CELLS = 100  # that decide how a column is read
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30")
_HALF_A_DAY = 12 * 3600
_HALF_A_CENTURY = 50 * 365 * 86_400


class TimeReader:
    """Gathers the arrival times, a chunk at a time.

    Args:
        table: The table.
        columns: The column of times, after that of their dates if these stand apart.
        first: The first chunk of each.
        options: The user's options.
    """

    def __init__(self, table: ColumnTable, columns: list[int], first: list[Cells], options: Options) -> None:
        self._joiner = _DayAndClock(table, columns, first[0], options) if len(columns) == 2 else None
        if self._joiner is None:
            self._column = _reader_for(table, columns[0], first[0], options)
        else:
            joined = self._joiner.preview(first)
            self._column = _reader_for(table, columns[-1], joined, self._joiner.remaining_options)

    def feed(self, rows: Rows, columns: list[Cells]) -> None:
        """Read one chunk."""
        self._column.feed(rows, columns[0] if self._joiner is None else self._joiner.join(rows, columns))

    def finish(self) -> Times:
        """All the times."""
        times = self._column.finish()
        if not isinstance(times, Times):
            return Times(times, "s")
        if self._joiner is None:
            return times
        return times._replace(used_options=times.used_options + self._joiner.used_options)


def _reader_for(table: ColumnTable, column: int, first: Cells, options: Options) -> _Dates | Durations | NumericTimes:
    label = table.label(column)
    if not isinstance(first, list) and first.dtype.kind == "M":
        return _Dates(label, {"": _from_datetimes}, options)
    if not isinstance(first, list) and first.dtype.kind == "m":
        return Durations(label, arrivals=True)
    if options.time_format:
        way = partial(_from_format, time_format=options.time_format)
        return _Dates(
            label, {"": way}, options, has_short_years="%y" in options.time_format, used_options=("time_format",)
        )
    cells = [cell for cell in _text(first[:_JUDGED_CELLS]) if cell.strip()]
    is_numeric = 2 * sum(map(is_number, cells)) >= len(cells)
    is_said_numeric = options.time_unit or options.trusts_numbers or table.time_unit
    if is_numeric and (is_said_numeric or not _are_compact_dates(cells)):
        return NumericTimes(table, column, cells, options)
    shapes = [shape for shape in map(shape_of, cells) if shape]
    if shapes and not shapes[0].has_date:
        return Durations(label, arrivals=True)
    orders = next((shape.orders for shape in shapes if shape.orders), [])
    if orders and options.dayfirst is not None:
        orders = ["dmy" if options.dayfirst else "mdy"]
    ways = {order: partial(_from_text, order=order) for order in orders or [""]}
    dotted = any(shape.parts.get("mark") == "." for shape in shapes)
    has_short_years = any(len(shape.parts.get("year", "")) == 2 for shape in shapes)
    used_options = ("dayfirst",) if orders else ()
    return _Dates(label, ways, options, dotted=dotted, has_short_years=has_short_years, used_options=used_options)


class _DayAndClock:
    """Joins a column of dates to the column of their times of day, as text that is then read like any date.

    A format for just one of the two, or a unit for days that are numbered, is applied here.

    Attributes:
        used_options: The options that are applied here.
        remaining_options: The options without those.
    """

    def __init__(self, table: ColumnTable, columns: list[int], days: Cells, options: Options) -> None:
        self._labels = [table.label(column) for column in columns]
        self._ways: list[Callable[[Cells], list[str]]] = [_days_as_text, _clocks_as_text]
        self.used_options: tuple[str, ...] = ()
        time_format = options.time_format or ""
        has_date, has_clock = dates.format_has_date(time_format), dates.format_has_clock(time_format)
        if has_date != has_clock:
            as_text = self._ways[has_clock]
            self._ways[has_clock] = lambda cells: as_text(_by_format(cells, time_format, clock=has_clock))
            self.used_options += ("time_format",)
        first = _text(days[:_JUDGED_CELLS])
        if not has_date and is_number(first[0]) and not _are_compact_dates(first):
            if options.time_unit != "d":
                raise TraceError(
                    f"column {self._labels[0]}: the form of dates like {quoted(first[0])} is ambiguous. Give it, as in "
                    "time_format='%y%m%d' or '%d%m%y' (--time-format), "
                    "or time_unit='d' (--time-unit d) if they count days."
                )
            self._ways[0] = _numbered_days_as_text
            self.used_options += ("time_unit",)
        self.remaining_options = replace(options, time_format=None) if has_date != has_clock else options

    def preview(self, columns: list[Cells]) -> list[str]:
        """The first rows joined; nothing if one is bad, which `join` then reports with its row."""
        try:
            return self.join(range(_JUDGED_CELLS), [cells[:_JUDGED_CELLS] for cells in columns])
        except TraceError:
            return ["?"]

    def join(self, rows: Rows, columns: list[Cells]) -> list[str]:
        """One chunk joined."""
        parts = []
        for way, label, cells in zip(self._ways, self._labels, columns, strict=True):
            try:
                parts.append(way(cells))
            except BadCell as bad:
                raise cell_error(rows[bad.position], label, cells[bad.position], bad.complaint) from None
        return [f"{day} {clock.strip() or '?'}" for day, clock in zip(*parts, strict=True)]


def _days_as_text(cells: Cells) -> list[str]:
    if not isinstance(cells, list) and cells.dtype.kind == "M":
        return list(np.datetime_as_string(cells, "D").tolist())
    return [dates.MIDNIGHT.sub("", cell.strip()) for cell in _text(cells)]


def _numbered_days_as_text(cells: Cells) -> list[str]:
    text = [cell.strip() for cell in _text(cells)]
    for position, cell in enumerate(text):
        if not cell.isdecimal():
            raise BadCell(position, "is not a whole number of days. Correct the cell, or remove the row.")
    return _days_as_text(_SPREADSHEET_EPOCH + np.array(text, np.int64))


def _clocks_as_text(cells: Cells) -> list[str]:
    if isinstance(cells, list) or cells.dtype.kind != "m":
        return _text(cells)
    return [text.partition("T")[2] for text in np.datetime_as_string(np.datetime64(0, "ns") + cells)]


def _by_format(cells: Cells, time_format: str, *, clock: bool) -> Cells:
    """Dates, or times of day, that have this format."""
    nanoseconds = _from_format(cells, time_format).nanoseconds
    return (
        (nanoseconds % (86_400 * NANOSECONDS)).view("timedelta64[ns]") if clock else nanoseconds.view("datetime64[ns]")
    )


def _are_compact_dates(cells: list[str]) -> bool:
    """Whether numbers are mostly dates like 20240131 or 20240131235959."""
    pattern = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([0-2]\d[0-5]\d[0-5]\d(\.\d+)?)?")
    return 2 * sum(bool(pattern.fullmatch(cell.strip())) for cell in cells) > len(cells)


def _text(cells: Cells) -> list[str]:
    return cells if isinstance(cells, list) else [str(value).removesuffix(".0") for value in cells]


def _from_text(cells: Cells, order: str) -> Stamps:
    return parse_stamps(_text(cells), dated=True, order=order)


def _from_datetimes(cells: Cells) -> Stamps:
    moments = np.asarray(cells)
    years = moments.astype("datetime64[Y]").astype(np.int64) + 1970
    valid = ~np.isnat(moments) & (years >= dates.FIRST_YEAR) & (years <= dates.LAST_YEAR)
    if not valid.all():
        span = f"from {dates.FIRST_YEAR} to {dates.LAST_YEAR}"
        raise BadCell(valid.argmin(), f"is not a date {span}. Correct the cell, or remove the row.")
    return Stamps(moments.astype("datetime64[ns]").view(np.int64), np.zeros(len(moments), bool))


def _from_format(cells: Cells, time_format: str) -> Stamps:
    import pandas as pd

    digits = dates.format_digits(time_format)  # a date that was saved as a number has lost its leading zero
    if "%p" in time_format and "%H" in time_format:
        raise TraceError(f"time_format={time_format!r} (--time-format) would ignore AM and PM. Write %I for %H.")
    if digits:
        cells = [cell.strip().removesuffix(".0") for cell in _text(cells)]
    # pandas would take "now" and "today" for the present moment, whatever the format.
    text = ["" if cell in ("", "now", "today") else cell.zfill(digits) for cell in map(str.strip, _text(cells))]
    try:
        moments = pd.to_datetime(text, format=time_format, utc=True, errors="coerce")
    except (ValueError, re.error) as error:
        raise TraceError(f"time_format={time_format!r} (--time-format) is not a strptime format: {error}") from None
    if moments.hasnans:
        raise BadCell(moments.isna().argmax(), f"does not match time_format={time_format!r} (--time-format).")
    stamps = _from_datetimes(moments.tz_localize(None).to_numpy())
    return Stamps(stamps.nanoseconds, np.full(len(text), "%z" in time_format.lower()))


class _Dates:
    """Dates, which become seconds since the earliest."""

    def __init__(
        self,
        label: str,
        ways: Mapping[str, Callable[[Cells], Stamps]],
        options: Options,
        *,
        dotted: bool = False,
        has_short_years: bool = False,
        used_options: tuple[str, ...] = (),
    ) -> None:
        self._readings: Readings[Stamps] = Readings(label, ways)
        self._timezone = options.timezone
        self._dotted = dotted
        self._has_short_years = has_short_years
        self._used_options = used_options
        self._example = ""

    def feed(self, rows: Rows, cells: Cells) -> None:
        self._readings.feed(rows, cells)
        if not self._example and len(self._readings.values) > 1:
            unordered = (cell.strip() for cell in cells if (shape := shape_of(cell)) and shape.orders)
            self._example = next(unordered, "")

    def finish(self) -> Times:
        values = self._readings.values
        if self._dotted and "dmy" in values:  # nobody writes 01.02.2024 for the second of January
            spans = {order: np.ptp(np.concatenate([each.nanoseconds for each in values[order]])) for order in values}
            is_year_first = spans.get("ymd", spans["dmy"]) < spans["dmy"]  # as 24.01.13, 24.01.14 and so on would be
            values = {order: values[order] for order in ["dmy", *["ymd"] * bool(is_year_first)]}
        moments, *others = (self._in_one_zone(chunks) for chunks in values.values())
        seconds = dates.since_first(moments)
        if any(not np.array_equal(seconds, dates.since_first(other)) for other in others):
            raise TraceError(
                f"column {self._readings.column}: dates like {quoted(self._example)} are ambiguous, as no row shows "
                "whether the day or the month comes first. Give dayfirst=True or False (--dayfirst or --monthfirst)"
                + (", or time_format= (--time-format) if the year comes first." if "ymd" in values else ".")
            )
        if self._has_short_years and np.diff(np.sort(seconds)).max(initial=0.0) > _HALF_A_CENTURY:
            raise TraceError(
                f"column {self._readings.column}: years of two digits are taken to run from 1969 to 2068, which would "
                "leave over 50 years without a job. Write the years with four digits."
            )
        all_zoned = all(stamps.zoned.all() for stamps in next(iter(values.values())))
        start = dates.date_at(moments.min(), zoned=all_zoned or bool(self._timezone))
        # Within one day, the gaps are plain although the date is not.
        is_start_plain = all(other.min() == moments.min() for other in others)
        used_options = self._used_options if all_zoned else (*self._used_options, "timezone")
        return Times(seconds, "s", start if is_start_plain else None, used_options)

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

    def feed(self, rows: Rows, cells: Cells) -> None:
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
        if not self._arrivals:
            cells = ["0:00" if cell == "0" else cell for cell in cells]
        seconds = parse_stamps(cells, dated=False).nanoseconds / NANOSECONDS
        wrapped = np.diff(seconds, prepend=self._previous) < -_HALF_A_DAY
        if self._arrivals and wrapped.any():
            raise BadCell(
                int(wrapped.argmax()),
                "is over 12 hours before the row above, so it may belong to the next day. Add dates to the times.",
            )
        self._previous = seconds[-1]
        return seconds
