"""The arguments of `read_trace`."""

from __future__ import annotations

import codecs
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from levelcross.errors import TraceError
from levelcross.parts import checks

#: Nanoseconds in each unit that numeric times may have.
UNITS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9, "min": 60 * 10**9, "h": 3600 * 10**9, "d": 86_400 * 10**9}
#: The options that only some logs have a use for, and which logs those are.
_APPLIES_TO = {
    "dayfirst": "dates such as 01/02/2024, when no time_format is given",
    "time_format": "times written as text",
    "time_unit": "times that are plain numbers",
    "timezone": "dates that name no zone",
    "decimal": "numbers written as text",
    "delimiter": "CSV and its kin",
    "encoding": "text files that are given as a path or as bytes",
    "sheet": "workbooks",
    "missing": "a column of work",
}


@dataclass(frozen=True)
class Options:
    """The arguments of `read_trace`, which describes them."""

    time: Any = None
    work: Any = None
    work_each: float | None = None
    missing: str = "error"
    dayfirst: bool | None = None
    time_format: str | None = None
    time_unit: str | None = None
    timezone: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    #: Whether numeric times are taken as they are, with no question about dates that they may stand for.
    trusts_numbers: bool = False

    @property
    def weights(self) -> Mapping[Any, float]:
        """The columns of work that were asked for, each with its weight."""
        if self.work is None:
            return {}
        return self.work if isinstance(self.work, Mapping) else {self.work: 1.0}

    @property
    def names(self) -> list[str]:
        """The columns that were asked for by name, not by number."""
        return [name for name in (self.time, *self.weights) if isinstance(name, str) and not name.strip().isdigit()]

    def unused(self, used: Collection[str]) -> list[str]:
        """A sentence about each option that was given, and is not among those that were used."""
        return [
            f"{self._spelled(name)} has no effect on this log: it applies only to {logs}. Leave it out."
            for name, logs in _APPLIES_TO.items()
            if name not in used and getattr(self, name) != getattr(Options, name)
        ]

    def checked(self) -> Options:
        """The options in their usual spelling, if all are valid."""
        self._check_work()
        self._check_times()
        if self.decimal not in (None, ".", ","):
            raise self._refusal("decimal", "'.' or ','")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except (LookupError, TypeError, ValueError):
            raise self._refusal("encoding", "the name of an encoding, such as 'cp1252'") from None
        if self.delimiter in ("tab", "\\t"):
            return replace(self, delimiter="\t")
        if self.delimiter is not None and not re.fullmatch(r'[^"\r\n]', str(self.delimiter)):
            raise self._refusal("delimiter", "one character, or 'tab'")
        return self

    def _check_work(self) -> None:
        if self.missing not in ("error", "skip", "zero"):
            raise self._refusal("missing", "'error', 'skip' or 'zero'")
        if self.work_each is not None and not _is_amount(self.work_each):
            raise self._refusal("work_each", "a number, zero or more")
        if self.work_each is not None and self.work is not None:
            raise TraceError("work= (--work-column) and work_each= (--work) both give the work. Leave one out.")
        is_sum = isinstance(self.work, Mapping)
        if isinstance(self.work, list | set) or (
            is_sum and not (self.work and all(map(_is_amount, self.work.values())))
        ):
            raise self._refusal("work", "a column, or columns with weights of zero or more: {'in': 0.1, 'out': 1}")

    def _check_times(self) -> None:
        if self.dayfirst not in (None, True, False):
            raise self._refusal("dayfirst", "True or False")
        if self.time_unit not in (None, *UNITS):
            raise self._refusal("time_unit", f"one of {', '.join(UNITS)}")
        if not isinstance(self.time_format, str | None):
            raise self._refusal("time_format", "a strptime format such as '%d/%m/%Y %H:%M'")
        if self.timezone is not None:
            import zoneinfo

            try:
                zoneinfo.ZoneInfo(str(self.timezone))
            except (KeyError, ValueError, OSError):
                raise self._refusal("timezone", "the name of a time zone, such as 'Europe/Berlin'") from None

    def _spelled(self, name: str) -> str:
        """An option as it is written in Python and on the command line."""
        flag = {"work": "work-column", "work_each": "work"}.get(name, name.replace("_", "-"))
        if name == "dayfirst" and self.dayfirst is False:
            flag = "monthfirst"
        return f"{name}={getattr(self, name)!r} (--{flag})"

    def _refusal(self, name: str, expected: str) -> TraceError:
        return TraceError(f"{self._spelled(name)} must be {expected}.")


def _is_amount(value: Any) -> bool:
    return checks.is_number(value) and 0 <= value < math.inf
