"""The measures that a sweep can tabulate, by name."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from levelcross.analysis.steady.steady_state import SteadyState
from levelcross.errors import AccuracyError, ModelError, UnsupportedError

#: These come with the solve.
BASIC = ("loss_probability", "log_loss_probability", "idle_probability", "arrival_rate", "throughput")
#: These can take several times as long again.
FURTHER = ("lost_work_fraction", "mean_number_in_system", "utilization", "mean_waiting_time")
#: These take a number, and are named as they would be called on a `SteadyState`.
_WITH_NUMBER = re.compile(r"(service_level|waiting_time\.ppf)\((.*)\)")


class Column(NamedTuple):
    """One measure.

    Attributes:
        name: As it was given.
        measure: Without its number.
        number: The wait of a service level, or the probability of a quantile.
    """

    name: str
    measure: str
    number: float | None = None

    def value(self, state: SteadyState) -> float:
        """NaN for one that this model does not have, or for the logarithm of a loss that is rightly 0.0 to a float."""
        try:
            if self.number is None:
                return float(getattr(state, self.measure))
            if self.measure == "service_level":
                return float(state.service_level(self.number))
            return float(state.waiting_time.ppf(self.number))
        except UnsupportedError:
            return math.nan
        except AccuracyError:
            if self.measure != "log_loss_probability":
                raise
            return math.nan

    def error(self, state: SteadyState) -> float:
        """The error of a value that has been read and is not one of `BASIC`."""
        if self.number is not None:
            return state.waiting_time.error
        if self.measure == "mean_waiting_time" and self.value(state) < math.inf:
            return state.waiting_time._moment_error(1)
        return state.error


def read_columns(given: Any) -> tuple[Column, ...]:
    """Reads the argument `measures`."""
    names = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    columns = []
    for name in names:
        if name == "all":
            columns += [Column(each, each) for each in (*BASIC, *FURTHER)]
        elif name != "error":
            columns.append(_column(name))
    return tuple(dict.fromkeys(columns))


def _column(name: Any) -> Column:
    if name in (*BASIC, *FURTHER):
        return Column(name, name)
    match = _WITH_NUMBER.fullmatch(name) if isinstance(name, str) else None
    if match is None:
        known = ", ".join([*BASIC, *FURTHER, "service_level(WAIT)", "waiting_time.ppf(SHARE)"])
        raise ModelError(f"measures has {name!r}; give 'all' or some of {known}")
    measure, text = match.groups()
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if measure == "service_level" and not number >= 0:
        raise ModelError(f"measures has {name!r}; give a wait of at least 0, as in 'service_level(20)'")
    if measure != "service_level" and not 0 <= number <= 1:
        raise ModelError(f"measures has {name!r}; give a share from 0 to 1, as in 'waiting_time.ppf(0.95)'")
    return Column(name, measure, number)
