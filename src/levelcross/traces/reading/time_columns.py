"""Which columns hold the arrival times: one, or a date beside a time of day. What is not plain gets a question."""

from __future__ import annotations

import re
from itertools import groupby, pairwise
from typing import NamedTuple

from levelcross.errors import TraceError
from levelcross.traces.reading.columns import TIME_NAME, is_serial, undecided
from levelcross.traces.reading.dates import (
    MIDNIGHT,
    clock_seconds,
    format_has_clock,
    format_has_date,
    is_local_zone,
    matches_format,
    shape_of,
)
from levelcross.traces.reading.numerals import to_number
from levelcross.traces.reading.read_options import Options
from levelcross.traces.reading.table import ColumnTable, folded

_DAY_NAME = re.compile("(?<!up)date|datum|fecha|^day$")
_GAP_NAME = re.compile("gap|interarrival|iat$|delta")
_DURATION_NAME = re.compile("duration|dauer|length|elapsed|wait|service|talk|hold|handl|latency|runtime")
#: Names of numbers that would place a job within its year or its day.
_FINER_NAME = re.compile("month|day|hours?|hr|minutes?|time(ofday)?|hhmm(ss)?|zeit|uhrzeit|heure|hora")
_DAY_SECONDS = 86_400
#: So many steps up, with none down, happen by chance once in a thousand times at most.
_FEWEST_RISES = 10


class TimeColumns(NamedTuple):
    """The column of times, after that of their dates if these stand apart; and warnings about the choice."""

    columns: list[int]
    remarks: tuple[str, ...] = ()


class TimeChooser:
    """Chooses among the columns that are not work.

    Args:
        table: The table.
        kinds: What each of those columns holds: see `columns.kind_of`.
        options: The user's options.
    """

    def __init__(self, table: ColumnTable, kinds: dict[int, str], options: Options) -> None:
        self._table = table
        self._kinds = kinds | _kinds_by_format(table, kinds, options.time_format)
        self._options = options
        self._names = {column: folded(table.names[column]) for column in kinds}

    def named(self, time: int) -> TimeColumns:
        """The columns to read when the user has named one."""
        if self._kinds[time] == "clock":
            return TimeColumns(self._with_day(time))
        if self._kinds[time] == "number" and (days := self._days_that_restart(time)):
            remark = (
                f"the times are the numbers in column {self._table.label(time)} alone, although they start again on "
                f"each date in {self._table.label(days[0])}. {self._remedy(time)}"
            )
            return TimeColumns([time], (remark,))
        others = self._finer_than(time)
        if not others:
            return TimeColumns([time])
        remark = (
            f"the times are those of column {self._table.label(time)} alone, although {self._table.label(others[0])} "
            f"may place each job more exactly. {self._remedy(others[0])}"
        )
        return TimeColumns([time], (remark,))

    def guessed(self) -> TimeColumns:
        """The columns to read when the user has named none."""
        days = self._day_columns()
        clocks = [column for column in self._clock_columns() if self._is_time_of_day(column, days)]
        if days and len(clocks) == 1:
            return TimeColumns(self._with_day(clocks[0]))
        time = self._likeliest()
        if self._kinds[time] == "clock":
            return TimeColumns(self._with_day(time))
        if others := self._finer_than(time):
            raise TraceError(
                f"the times are ambiguous: {', '.join(map(self._table.label, others))} may place each job more exactly "
                f"than column {self._table.label(time)}. {self._remedy(others[0])} To read {self._table.label(time)} "
                "alone, name that instead."
            )
        return TimeColumns([time])

    def remarks_on(self, time: int) -> list[str]:
        """Warnings of a column after that of the times which completes them. One of AM and PM is an error."""
        if self._kinds.get(time + 1) != "text" or self._kinds[time] == "number":
            return []
        cells, label = self._table.sampled(time + 1), self._table.label(time + 1)
        if all(folded(cell).replace(".", "") in ("am", "pm") for cell in cells):
            raise TraceError(
                f"column {label} says AM or PM apart from the times. Write each time whole, in one column."
            )
        if all(map(is_local_zone, cells)) and not self._options.timezone:
            return [f"the zones in column {label} are not read. If the clocks changed, give timezone= (--timezone)."]
        return []

    def _days_that_restart(self, time: int) -> list[int]:
        """The columns of days that run in order while a column of numbers does not."""
        cells = self._table.sampled(time)
        if _rises(cells) or _rises(cells[::-1]):
            return []
        days = [column for column in self._day_columns() if column != time]
        counts = {day: (len(set(sampled := self._table.sampled(day))), len(list(groupby(sampled)))) for day in days}
        return [day for day, (distinct, runs) in counts.items() if 1 < distinct == runs]

    def _likeliest(self) -> int:
        """The one column with dates, or else with a name for times, or else with values that rise."""
        kinds = {column: kind for column, kind in self._kinds.items() if not is_serial(self._table, column, kind)}
        dates = [column for column, kind in kinds.items() if kind == "date"]
        named = [column for column in kinds if TIME_NAME.fullmatch(self._names[column])]
        timed_index = [column for column, kind in kinds.items() if kind == "clock" and self._names[column] == "index"]
        for candidates in ([column for column in named if column in dates], dates, named, timed_index):
            if len(candidates) == 1:
                return candidates[0]
            if candidates:
                raise undecided(self._table, candidates, "time")
        free = [
            column for column, kind in kinds.items() if kind != "text" and not _GAP_NAME.search(self._names[column])
        ]
        rising = [column for column in free if kinds[column] == "clock" or _rises(self._table.sampled(column))]
        rising += [column for column in self._kinds.keys() - kinds.keys() if self._is_uneven_index(column)]
        if len(rising) == 1 and rising[0] in kinds:
            return rising[0]
        raise undecided(self._table, rising if len(rising) > 1 else free, "time")

    def _is_uneven_index(self, column: int) -> bool:
        """Whether a saved index rises in steps other than 1, as times would."""
        cells = self._table.sampled(column)
        if self._names[column] not in ("", "index") or not _rises(cells):
            return False
        return not all(map(str.isdigit, cells)) or int(cells[-1]) - int(cells[0]) >= 2 * len(cells)

    def _day_columns(self) -> list[int]:
        """The columns of dates without times of day; failing those, of whole numbers under a name for dates."""
        dated = [column for column, kind in self._kinds.items() if kind == "date" and self._holds_whole_days(column)]
        numbered = [
            column
            for column, kind in self._kinds.items()
            if kind == "number"
            and _DAY_NAME.search(self._names[column])
            and all(map(str.isdigit, self._table.sampled(column)))
        ]
        return dated or numbered

    def _holds_whole_days(self, column: int) -> bool:
        cells = self._table.sampled(column)
        time_format = self._options.time_format
        if time_format and matches_format(cells[0], time_format):
            return not format_has_clock(time_format)
        with_clock = [cell for cell in cells if (shape := shape_of(cell)) and shape.has_clock]
        return all(map(MIDNIGHT.search, with_clock))

    def _clock_columns(self) -> list[int]:
        """The columns that could be times of day, and not only lengths of time."""
        return [
            column
            for column, kind in self._kinds.items()
            if kind == "clock" and not _DURATION_NAME.search(self._names[column])
        ]

    def _is_time_of_day(self, column: int, days: list[int]) -> bool:
        """Whether clock times plainly go with the dates: by their name, by their place, or by rising within days."""
        if TIME_NAME.fullmatch(self._names[column]) or _FINER_NAME.fullmatch(self._names[column]):
            return True
        if not self._table.names[column] and column - 1 in days:
            return True
        if len(days) != 1 or len(self._clock_columns()) > 1:
            return False
        rows = [row for row in self._table.sample if len(row) > max(column, days[0])]
        seconds = clock_seconds([row[column] for row in rows])
        if seconds is None or seconds.max() > _DAY_SECONDS:
            return False
        same_day = [earlier[days[0]] == later[days[0]] for earlier, later in pairwise(rows)]
        steps = (seconds[1:] - seconds[:-1])[same_day]
        return bool(steps.any() and ((steps >= 0).all() or (steps <= 0).all()))

    def _with_day(self, clock: int) -> list[int]:
        days = self._day_columns()
        if len(days) > 1:
            days = [column for column in days if column == clock - 1] or days
        if len(days) > 1:
            raise TraceError(
                f"the dates of the times in column {self._table.label(clock)} are ambiguous: they could be any of "
                f"{', '.join(map(self._table.label, days))}. Put the right column just before it, or remove the others."
            )
        return [*days, clock]

    def _finer_than(self, time: int) -> list[int]:
        """The other columns that may hold what a column of whole days, or of years, leaves out."""
        cells = self._table.sampled(time)
        is_day = time in self._day_columns()
        finer = self._clock_columns() if is_day else []
        if (is_day or self._names[time] == "year") and len(set(cells)) < len(cells):
            finer += [
                column
                for column, kind in self._kinds.items()
                if kind == "number" and column != time
                if _FINER_NAME.fullmatch(self._names[column]) or (is_day and self._restarts_each_day(column, time))
                if not (is_day and self._names[column] in ("month", "day"))
            ]
        return finer

    def _restarts_each_day(self, column: int, day: int) -> bool:
        """Whether numbers under any name run like a time of day: up within each date, and back down for the next."""
        rows = [row for row in self._table.sample if len(row) > max(column, day)]
        within: list[float] = []
        across: list[float] = []
        for earlier, later in pairwise(rows):
            first, second = to_number(earlier[column], "."), to_number(later[column], ".")
            if first is not None and second is not None:
                (within if earlier[day] == later[day] else across).append(second - first)
        rises = sum(step > 0 for step in within)
        return rises >= _FEWEST_RISES and min(within) >= 0 and min(across, default=0.0) < 0

    def _remedy(self, finer: int) -> str:
        if self._names[finer] in ("month", "day"):
            return "Write each date whole, in one column."
        remedy = "Name the column with the time of day as time= (--time-column), and it is joined to its date"
        if self._kinds[finer] == "clock":
            return f"{remedy}."
        return f"{remedy}; give its form too, such as time_format='%H' or '%H%M' (--time-format)."


def _kinds_by_format(table: ColumnTable, kinds: dict[int, str], time_format: str | None) -> dict[int, str]:
    """The kinds of the columns that the user's format reads, whatever else they look like."""
    if not time_format:
        return {}
    kind = "date" if format_has_date(time_format) else "clock"
    samples = {column: table.sampled(column)[:20] for column in kinds}
    fitting = [
        column for column, cells in samples.items() if cells and all(matches_format(c, time_format) for c in cells)
    ]
    # Many a column of small numbers fits a format such as %H by chance, so a name that suits has the first claim.
    names = {column: folded(table.names[column]) for column in fitting}
    patterns = (TIME_NAME, _FINER_NAME)
    named = [column for column in fitting if any(pattern.fullmatch(names[column]) for pattern in patterns)]
    return dict.fromkeys(named or fitting, kind)


def _rises(cells: list[str]) -> bool:
    for mark in ".,":
        numbers = [number for cell in cells if (number := to_number(cell, mark)) is not None]
        if len(numbers) == len(cells) > 0 and all(a <= b for a, b in pairwise(numbers)):
            return numbers[0] < numbers[-1]
    return False
