"""What was read to make a trace."""

from __future__ import annotations

import datetime
from dataclasses import asdict, dataclass, field
from typing import Any

from levelcross import _pickling
from levelcross.errors import LevelcrossError

#: Units for a length of time, longest first, in seconds.
_SPANS = {"years": 365.25 * 86_400, "days": 86_400.0, "hours": 3600.0, "minutes": 60.0}


class TraceWarning(LevelcrossError, UserWarning):
    """A log was read, but an option had no effect on it, or a part of its times was left out.

    Examples:
        >>> issubclass(lc.TraceWarning, UserWarning)
        True
    """


@dataclass(frozen=True)
class TraceSource:
    """What `read_trace` read. A trace holds it as `source`.

    Attributes:
        file: The path as it was given, or `None` for a DataFrame or a stream.
        format: Such as "CSV", "access log" or "Parquet".
        time_columns: The column of times, after that of their dates if these stand apart.
        work_columns: Each column of work, with its weight.
        work_each: The work given to every job of a log of times alone.
        jobs: The rows that became jobs.
        skipped: The rows left out by `missing="skip"`.
        zeroed: The rows in which `missing="zero"` filled a cell.
        time_unit: "s", or `None` for plain numbers in a unit that the log does not state.
        start: The date of the first arrival, if the times were dates. It is in UTC if they had a zone.

    Examples:
        >>> source = lc.read_trace({"sent": ["2024-05-01 10:00", "2024-05-01 10:05"], "bytes": [300, 500]}).source
        >>> source.work_columns, source.time_unit, str(source.start)
        ({'bytes': 1.0}, 's', '2024-05-01 10:00:00')
    """

    file: str | None = None
    format: str = "arrays"
    time_columns: tuple[str, ...] = ()
    work_columns: dict[str, float] = field(default_factory=dict)
    work_each: float | None = None
    jobs: int = 0
    skipped: int = 0
    zeroed: int = 0
    time_unit: str | None = None
    start: datetime.datetime | None = None

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON.

        Examples:
            >>> lc.read_trace({"time": [0, 4], "work": [3, 5]}).source.to_dict()["time_columns"]
            ['time']
        """
        start = None if self.start is None else self.start.isoformat()
        return asdict(self) | {"time_columns": list(self.time_columns), "start": start}

    def __reduce__(self) -> _pickling.Recipe:
        return _pickling.built("TraceSource", asdict(self))


def columns_in_words(source: TraceSource) -> str:
    """Where the times and the work came from, and what became of rows without work."""
    words = f"times from {' and '.join(map(repr, source.time_columns))}, "
    if source.work_each is None:
        terms = [
            repr(name) if weight == 1 else f"{weight:g} x {name!r}" for name, weight in source.work_columns.items()
        ]
        words += f"work from {' + '.join(terms)}"
    else:
        words += f"work {source.work_each:g} each"
    for count, fate in [(source.skipped, "skipped"), (source.zeroed, "taken as zero")]:
        if count:
            words += f", {count:,} row{'s' * (count > 1)} with missing work {fate}"
    return words


def span_in_words(duration: float, unit: str | None) -> str:
    """A length of time with its unit, and in a larger unit too where that is easier to picture."""
    figure = f"{duration:,.0f}" if 1000 <= duration < 1e15 else f"{duration:.4g}"
    if unit is None:
        return f"{figure} in the log's own unit of time"
    for name, seconds in _SPANS.items():
        if duration >= 2 * seconds:
            return f"{figure} s ({duration / seconds:.3g} {name})"
    return f"{figure} s"
