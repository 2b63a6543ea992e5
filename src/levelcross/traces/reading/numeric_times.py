"""Arrival times that are plain numbers, and the questions to ask where they may stand for dates."""

from __future__ import annotations

import datetime
import re

import numpy as np

from levelcross._types import Array
from levelcross.errors import TraceError
from levelcross.traces.reading.dates import (
    NANOSECONDS,
    Integers,
    Times,
    date_at,
    matches_format,
    since_first,
    to_seconds,
)
from levelcross.traces.reading.numerals import NumberColumn
from levelcross.traces.reading.read_options import UNITS, Options
from levelcross.traces.reading.table import Cells, ColumnTable, Rows, cell_error

_UNIT_WORDS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msec|millis(econds?)?",
    "us": "us|µs|usec|micros(econds?)?",
    "ns": "ns|nano(s|seconds?)?",
}
_DATE_NAME = re.compile("(?<!up)date|datum|fecha", re.IGNORECASE)
#: Seconds since 1970 that may be dates (1973 to 2286), and those that can hardly be anything else (2001 to 2096).
_EPOCH_SECONDS = (1e8, 1e10)
_RECENT_SECONDS = (1e9, 4e9)
#: A spreadsheet's days since 1900 that raise a question under any name (1954 to 2064), and under a name for dates.
_SERIAL_DAYS = (20_000, 60_000)
_NAMED_SERIAL_DAYS = (3_000, 80_000)
#: The ways to write a date in digits alone, by their number.
_COMPACT_DATES = {
    6: ["%y%m%d", "%d%m%y", "%m%d%y", "%Y%m"],
    7: ["%Y%j"],
    8: ["%Y%m%d", "%d%m%Y", "%m%d%Y"],
    10: ["%Y%m%d%H"],
    12: ["%Y%m%d%H%M", "%y%m%d%H%M%S"],
}
#: Values, spread over a column, that must all be dates. Other numbers pass this by chance only if they are very few.
_TRIED_VALUES = 200
#: So many different last two digits are all below 60 by chance about once in a million logs.
_TELLING_ENDINGS = 23
_FIRST_YEAR = 1800
_FLOAT_DIGITS = 15


class NumericTimes:
    """Plain numbers, which stay as they are unless they count from an epoch or a unit is given."""

    def __init__(self, table: ColumnTable, column: int, first: list[str], options: Options) -> None:
        self._name = table.names[column]
        self._label = table.label(column)
        self._first = first
        self._options = options
        self._stated_unit = table.time_unit
        self._numbers = NumberColumn(table, column, options.decimal, signed=True)
        # Nanoseconds since 1970 have more digits than a float, so they are also kept as whole numbers.
        self._whole: list[Integers] | None = [] if any(len(cell.strip()) > _FLOAT_DIGITS for cell in first) else None

    def feed(self, rows: Rows, cells: Cells) -> None:
        """Read one chunk."""
        self._numbers.feed(rows, cells)
        if self._whole is not None:
            try:
                whole = np.fromiter(map(int, cells), np.int64) if isinstance(cells, list) else cells
                self._whole.append(whole.astype(np.int64, casting="same_kind"))
            except (ValueError, OverflowError, TypeError):
                self._whole = None

    def finish(self) -> Times:
        """All the times."""
        values = self._numbers.finish()
        if self._options.trusts_numbers:
            return Times(values, None)
        if self._stated_unit:
            return Times(values, self._stated_unit)
        low = float(values.min())
        self._check_one_scale(values)
        unit = self._options.time_unit or self._epoch_unit(values)
        if unit is None:
            return self._as_they_are(values)
        start = date_at(low * UNITS[unit], zoned=True) if _is_recent(low * UNITS[unit] / NANOSECONDS) else None
        if low * UNITS[unit] < _EPOCH_SECONDS[0] * NANOSECONDS:
            seconds = to_seconds(values, UNITS[unit])
        elif self._whole:
            seconds = since_first(np.concatenate(self._whole), UNITS[unit])
        else:
            seconds = to_seconds(values - low, UNITS[unit])
        # A count of days may start in 1900, in 1970 or elsewhere, so it gives no date.
        return Times(seconds, "s", None if unit == "d" else start, ("time_unit",))

    def _as_they_are(self, values: Array) -> Times:
        low = float(values.min())
        if _is_recent(low):
            return Times(values, "s", date_at(low * NANOSECONDS, zoned=True))
        if not any(map(self._is_named_in, _UNIT_WORDS)):
            self._refuse_serial_days(low, float(values.max()))
            self._refuse_compact_clocks(values)
        return Times(values, "s" if self._is_named_in("s") else None)

    def _is_named_in(self, unit: str) -> bool:
        words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]", " ", self._name).lower()
        return bool(re.search(rf"\b({_UNIT_WORDS[unit]})\b", words))

    def _check_one_scale(self, values: Array) -> None:
        """Refuse epoch times among which some are in another unit, or are a 0 that stands for a missing time."""
        high = values.max()
        recent = values > high * 0.9
        small = values < high / 100
        is_epoch = any(_is_recent(high / scale) for scale in (1, 1e3, 1e6, 1e9))
        if is_epoch and len(values) > 3 and small.any() and (recent | small).all():
            odd = (small if recent.mean() >= 0.5 else recent).argmax()
            complaint = "is far from the other times since 1970, as if in another unit. Correct it, or remove the row."
            raise cell_error(self._numbers.readings.row(odd), self._label, f"{values[odd]:.0f}", complaint)

    def _epoch_unit(self, values: Array) -> str | None:
        """The unit, if the numbers count fractions of a second since 1970 and the column's name says which."""
        if not any(map(self._is_named_in, _UNIT_WORDS)):
            self._refuse_compact_dates(values)
        for unit in ("ms", "us", "ns"):
            if _EPOCH_SECONDS[0] <= values.min() / (NANOSECONDS // UNITS[unit]) < _EPOCH_SECONDS[1]:
                if self._is_named_in(unit):
                    return unit
                raise TraceError(
                    f"column {self._label}: the unit of epoch times like {values.max():.0f} is ambiguous. "
                    f"If they count {unit} since 1970, give time_unit={unit!r} (--time-unit {unit}); "
                    f"the units are {', '.join(UNITS)}."
                )
        return None

    def _refuse_compact_dates(self, values: Array) -> None:
        tried = values[:: 1 + len(values) // _TRIED_VALUES]
        if (tried % 1).any() or tried.min() < 0:
            return
        digits = max(
            len(f"{values.max():.0f}"), *(len(cell.strip()) for cell in self._first if cell.strip().isdigit()), 0
        )
        widths = [digits, digits + 1] if _DATE_NAME.search(self._name) else [digits]  # a leading zero may be lost
        forms = [
            form
            for width in widths
            for form in _COMPACT_DATES.get(width, [])
            if all(_is_date(f"{value:0{width}.0f}", form) for value in tried)
        ]
        if forms:
            raise TraceError(
                f"column {self._label}: numbers like {values[0]:.0f} may be dates. If so, give their form: "
                f"time_format={' or '.join(map(repr, forms))} (--time-format). "
                "If not, give time_unit='s' (--time-unit s)."
            )

    def _refuse_serial_days(self, low: float, high: float) -> None:
        first, last = _NAMED_SERIAL_DAYS if _DATE_NAME.search(self._name) else _SERIAL_DAYS
        if first < low <= high < last:
            raise TraceError(
                f"column {self._label}: numbers like {low:g} may be a spreadsheet's dates, which count days. "
                "Give time_unit='d' (--time-unit d) if so, or time_unit='s' (--time-unit s) if they count seconds."
            )
        if _DATE_NAME.search(self._name) and _FIRST_YEAR <= low < _EPOCH_SECONDS[0]:
            raise TraceError(
                f"column {self._label}: numbers like {low:.15g} may be dates. If so, give their form as time_format= "
                "(--time-format); if not, their unit as time_unit= (--time-unit)."
            )

    def _refuse_compact_clocks(self, values: Array) -> None:
        """Times of day without colons show by their leading zeros, or by never having 60 to 99 minutes."""
        if (values % 1).any() or values.min() < 0 or len(np.unique(values // 100)) < 2:
            return
        padded = [len(cell) for cell in map(str.strip, self._first) if re.fullmatch(r"0\d{3}(\d\d)?", cell)]
        if not padded and len(np.unique(values % 100)) < _TELLING_ENDINGS:
            return
        form = "%H%M%S" if values.max() > 2359 or 6 in padded else "%H%M"
        if values.max() <= 235959 and (values % 100 < 60).all() and (values // 100 % 100 < 60).all():
            raise TraceError(
                f"column {self._label}: numbers like {values.max():.0f} may be times of day. If so, give "
                f"time_format={form!r} (--time-format). If not, give time_unit='s' (--time-unit s)."
            )


def _is_recent(seconds: float) -> bool:
    return _RECENT_SECONDS[0] < seconds < _RECENT_SECONDS[1]


def _is_date(digits: str, form: str) -> bool:
    return matches_format(digits, form) and _FIRST_YEAR <= datetime.datetime.strptime(digits, form).year < 2100
