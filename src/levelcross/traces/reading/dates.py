"""Dates and clock times written as text.

Cells are grouped by their shape, which is their text with every digit turned to 0. A log has few shapes, so each is
matched once and its digits are then cut out of all its cells together. Unlike a parser that guesses cell by cell, this
never reads one row day first and the next month first.
"""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from levelcross._types import Array
from levelcross.traces.reading.table import BadCell

Integers: TypeAlias = NDArray[np.int64]
NANOSECONDS = 10**9

#: The time of day that spreadsheets and databases write after a plain date.
MIDNIGHT = re.compile(r"[ T]0?0:00(:00(\.0+)?)?$")

_ZEROS = str.maketrans("123456789", "000000000")
# English, then the German, Dutch, French, Spanish, Italian and Portuguese names that start differently.
_MONTH_STEMS = [
    "jan ene gen jän",
    "feb fév fev",
    "mar mär mrz maa mrt",
    "apr avr abr",
    "may mai mei mag",
    "jun juin giu",
    "jul juil lug",
    "aug aoû ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez déc dic",
]
# Hours east of Greenwich. Only gaps matter, so a name that two regions share does no harm.
_ZONES = {"z": 0, "ut": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2}
_ZONES |= {"eet": 2, "eest": 3, "msk": 3, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_ZONES |= {"ast": -4, "adt": -3, "akst": -9, "akdt": -8, "hst": -10}
#: The years that 64-bit nanoseconds span.
FIRST_YEAR, LAST_YEAR = 1678, 2261
#: Years of two digits are read as `strptime` reads them: from 1969 to 2068.
_CENTURY_TURN = 69
#: The digits that each directive of `strptime` writes.
_DIRECTIVE_DIGITS = {"Y": 4, "j": 3} | dict.fromkeys("ymdHMS", 2)

_NAME = r"(?P<name>[^\W\d_]{3,10})"
_FRACTION = r"(?:[.,](?P<fraction>0+))?"
_HALF = r"(?: ?(?P<half>[ap])\.?m\.?)?"
_CLOCK = rf"(?P<hour>00?)[:.](?P<minute>00)(?:[:.](?P<second>00){_FRACTION})?{_HALF}"
_ZONE = (
    rf" ?(?P<zone>{'|'.join(_ZONES)})? ?(?:(?P<sign>[+-])(?P<east>00?):?(?P<east_minutes>00)?)?"
    r"(?: [a-z]{3,5}(?<=[a-z])(?(sign)|(?!))|\[[\w/+-]+\](?(sign)|(?!)))?"  # a zone's name after its offset
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_DATES = [
    r"(?P<year>0000)(?:[-/]|\. ?|年)(?P<month>00?)(?:[-/]|\. ?|月)(?P<day>00?)[日.]?",
    r"(?P<first>00?)(?P<mark>[-/.]) ?(?P<middle>00?)(?P=mark) ?(?P<year>0000|00)",
    rf"(?P<day>00?)(?:st|nd|rd|th)?[-/. ]*{_NAME}[-/., ]*(?P<year>0000|00)",
    rf"{_NAME}[-/. ]+(?P<day>00?)(?:st|nd|rd|th)?[-/, ]+(?P<year>0000)",
    rf"(?P<year>0000)[-/ ]{_NAME}[-/ ](?P<day>00?)",
]
_PATTERNS = [
    *(rf"{_WEEKDAY}{date}(?:(?:[T_:]|,? +(?:at )?){_CLOCK}{_ZONE})?" for date in _DATES),
    rf"{_DATES[0]}T(?P<hour>00){_ZONE}",
    r"(?P<year>0000)[-/](?P<month>00)",
    rf"{_WEEKDAY}{_NAME} +(?P<day>00?) {_CLOCK}{_ZONE} (?P<year>0000)",
    rf"(?P<year>0000)(?P<month>00)(?P<day>00)(?:[T _-]?(?P<hour>00)(?P<minute>00)(?P<second>00){_FRACTION}{_ZONE})?",
    rf"(?P<year>0000)(?P<month>00)(?P<day>00)[T ]{_CLOCK}{_ZONE}",
    rf"(?:(?P<days>0+) days?,? )?(?P<hour>0{{1,4}}):(?P<minute>00)(?::(?P<second>00){_FRACTION})?{_HALF}",
]


class Stamps(NamedTuple):
    """Moments in nanoseconds, and for each whether it named its time zone."""

    nanoseconds: Integers
    zoned: NDArray[np.bool_]


class Times(NamedTuple):
    """Arrival times as numbers.

    Attributes:
        unit: "s", or `None` if the log does not state one.
        start: The date of the earliest, if it is known.
        used_options: The options about times that applied to them.
    """

    values: Array
    unit: str | None
    start: datetime.datetime | None = None
    used_options: tuple[str, ...] = ()


class Shape:
    """Where the parts of a date or time stand in the cells of one shape."""

    def __init__(self, match: re.Match[str]) -> None:
        self.parts = {part: text.lower() for part, text in match.groupdict().items() if text}
        self.spans = {part: match.span(part) for part in self.parts}
        self.has_date = "year" in self.parts
        self.has_clock = "hour" in self.parts
        self.zoned = "zone" in self.parts or "sign" in self.parts

    @property
    def orders(self) -> list[str]:
        """The orders of day, month and year that the shape allows, if it leaves that open."""
        if "first" not in self.parts:
            return []
        return ["dmy", "mdy"] + ["ymd"] * (len(self.parts["year"]) == len(self.parts["first"]))


@lru_cache(maxsize=4096)
def _match(shape: str) -> Shape | None:
    for pattern in _PATTERNS:
        match = re.fullmatch(rf"\s*\[?{pattern}\]?\s*", shape, re.IGNORECASE) if len(shape) < 100 else None
        if match and (not match.groupdict().get("name") or _month_number(match["name"].lower())):
            return Shape(match)
    return None


def is_local_zone(cell: str) -> bool:
    """Whether a cell is the name of a time zone other than Greenwich's."""
    return bool(_ZONES.get(cell.strip().lower()))


def shape_of(cell: str) -> Shape | None:
    """The shape of a cell that looks like a date or a clock time."""
    return _match(unicodedata.normalize("NFKC", cell).translate(_ZEROS))


def _month_number(name: str) -> int:
    return next((n for n, stems in enumerate(_MONTH_STEMS, 1) if name.startswith(tuple(stems.split()))), 0)


def _by_shape(cells: list[str]) -> Iterator[tuple[Shape | None, Integers, NDArray[np.uint8]]]:
    """For each shape, the positions of its cells and their digits, a row for each cell."""
    text = "\n".join(cells)
    if text.count("\n") >= len(cells):
        text = "\n".join(cell.replace("\n", " ") for cell in cells)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
    text = text.replace("\0", "?") + "\n"
    digits = np.frombuffer(text.encode("ascii", "replace"), np.uint8) - np.uint8(ord("0"))
    zeros = text.translate(_ZEROS)
    first = zeros[: zeros.index("\n") + 1]
    if len(first) * len(cells) == len(zeros) and first * len(cells) == zeros:
        yield _match(first[:-1]), np.arange(len(cells)), digits.reshape(len(cells), -1)
        return
    lines = zeros[:-1].split("\n")
    shapes = {shape: code for code, shape in enumerate(dict.fromkeys(lines))}
    codes = np.fromiter(map(shapes.__getitem__, lines), np.intp, len(lines))
    lengths = np.array([len(shape) + 1 for shape in shapes])[codes]
    starts = np.cumsum(lengths) - lengths
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    for shape, positions in zip(shapes, groups, strict=True):
        yield _match(shape), positions, digits[starts[positions, None] + np.arange(len(shape))]


def _field(shape: Shape, digits: NDArray[np.uint8], part: str, most: int = 9) -> Integers:
    """One part of every cell as a number, from at most `most` leading digits; 0 if the shape lacks it."""
    start, stop = shape.spans.get(part, (0, 0))
    value = np.zeros(len(digits), np.int64)
    for place in range(start, min(stop, start + most)):
        value = value * 10 + digits[:, place]
    return value


def _days(shape: Shape, digits: NDArray[np.uint8], order: str) -> tuple[Integers, NDArray[np.bool_]]:
    """Days since 1970, and whether each date exists."""
    where = {"d": "day", "m": "month", "y": "year"}
    if shape.orders:
        if order not in shape.orders:
            return np.zeros(len(digits), np.int64), np.zeros(len(digits), bool)
        where = dict(zip(order, ["first", "middle", "year"], strict=True))
    day, month, year = (_field(shape, digits, where[part]) for part in "dmy")
    day += where["d"] not in shape.parts  # a month alone stands for its first day
    if "name" in shape.parts:
        month += _month_number(shape.parts["name"])
    if len(shape.parts["year"]) == 2:
        year += np.where(year < _CENTURY_TURN, 2000, 1900)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    first, following = ((months + step).astype("datetime64[D]").astype(np.int64) for step in (0, 1))
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)
    return first + day - 1, valid & (year >= FIRST_YEAR) & (year <= LAST_YEAR)


def _clock(shape: Shape, digits: NDArray[np.uint8]) -> tuple[Integers, NDArray[np.bool_]]:
    """Nanoseconds since midnight in Greenwich, and whether each clock time exists."""
    hour, minute, second = (_field(shape, digits, part) for part in ("hour", "minute", "second"))
    valid = (minute < 60) & (second <= 60)
    if "half" in shape.parts:
        valid &= hour <= 12
        hour = hour % 12 + 12 * (shape.parts["half"] == "p")
    elif shape.has_date:
        valid &= (hour < 24) | ((hour == 24) & (minute + second == 0))
    east = _field(shape, digits, "east") * 60 + _field(shape, digits, "east_minutes")
    if shape.parts.get("sign") == "-":
        east = -east
    elif "sign" not in shape.parts:
        east += 60 * _ZONES[shape.parts.get("zone", "z")]
    seconds = ((_field(shape, digits, "days", 5) * 24 + hour) * 60 + minute - east) * 60 + second
    fraction = _field(shape, digits, "fraction") * 10 ** max(0, 9 - len(shape.parts.get("fraction", "")))
    return seconds * NANOSECONDS + fraction, valid


def parse_stamps(cells: list[str], *, dated: bool, order: str = "") -> Stamps:
    """Read cells that all have a date, or are all clock times alone.

    Args:
        cells: The text of each.
        dated: Which of the two they are.
        order: Of day, month and year in a date such as 01/02/2024: "dmy", "mdy" or "ymd".
    """
    stamps = Stamps(np.zeros(len(cells), np.int64), np.zeros(len(cells), bool))
    valid = np.zeros(len(cells), bool)
    for shape, positions, digits in _by_shape(cells):
        if shape is None or shape.has_date != dated:
            continue
        nanoseconds, exists = _clock(shape, digits)
        if dated:
            days, date_exists = _days(shape, digits, order)
            nanoseconds += days * (86_400 * NANOSECONDS)
            exists &= date_exists
        stamps.nanoseconds[positions], stamps.zoned[positions], valid[positions] = nanoseconds, shape.zoned, exists
    if not valid.all():
        kind = "date" if dated else "time"
        written = {"dmy": " with the day first", "mdy": " with the month first"}.get(order, "")
        raise BadCell(
            int(valid.argmin()),
            f"is not a {kind}{written}. Correct the cell, remove the row, or give time_format= (--time-format).",
        )
    return stamps


def clock_seconds(cells: list[str]) -> Array | None:
    """The seconds in each clock time, or `None` if not all the cells hold one."""
    try:
        return parse_stamps(cells, dated=False).nanoseconds / NANOSECONDS if cells else None
    except BadCell:
        return None


def since_first(ticks: Integers, nanoseconds_each: int = 1) -> Array:
    """Seconds since the earliest. Subtracting whole numbers first keeps the digits that a float would lose."""
    return to_seconds((ticks - ticks.min()).view(np.uint64).astype(np.float64), nanoseconds_each)


def to_seconds(values: Array, nanoseconds_each: int) -> Array:
    """Counts of some unit as seconds, rounded only once."""
    if nanoseconds_each < NANOSECONDS:
        return values / (NANOSECONDS // nanoseconds_each)
    return values * (nanoseconds_each // NANOSECONDS)


def date_at(nanoseconds: float, *, zoned: bool) -> datetime.datetime:
    """The moment so long after 1970 began."""
    epoch = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC if zoned else None)
    return epoch + datetime.timedelta(microseconds=int(nanoseconds) // 1000)


def format_has_date(time_format: str) -> bool:
    """Whether a `strptime` format reads any part of a date."""
    return bool(re.search("%[YyGmbBdjcx]", time_format))


def format_has_clock(time_format: str) -> bool:
    """Whether a `strptime` format reads any part of a time of day."""
    return bool(re.search("%[HIMScX]", time_format))


def format_digits(time_format: str) -> int:
    """The number of digits in a format that is all digits, such as %y%m%d; 0 for any other."""
    if not re.fullmatch(f"(%[{''.join(_DIRECTIVE_DIGITS)}])+", time_format):
        return 0
    return sum(_DIRECTIVE_DIGITS[letter] for letter in time_format[1::2])


def matches_format(cell: str, time_format: str) -> bool:
    """Whether a cell has this `strptime` format. One that is all digits may have lost its leading zeros."""
    digits = format_digits(time_format)
    text = cell.strip().zfill(digits)
    try:
        moment = datetime.datetime.strptime(text, time_format)
    except (ValueError, re.error):
        return False
    return not digits or moment.strftime(time_format) == text  # strptime would let a field have a single digit
