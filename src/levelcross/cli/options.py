"""The options that commands share."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from levelcross.cli.parsing import parse_arrivals, parse_axis, parse_law, parse_rate
from levelcross.errors import LevelcrossError, ModelError
from levelcross.parts.policies import AcceptAll, CompleteRejection, Impatience, PartialRejection

F = TypeVar("F", bound=Callable[..., Any])

POLICIES = {"none": AcceptAll, "partial": PartialRejection, "complete": CompleteRejection, "impatience": Impatience}


class Parsed(click.ParamType):
    """An option whose text is read by a function."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name, self._parse = name, parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except LevelcrossError as error:
            self.fail(str(error), param, ctx)


def _policy_name(text: str) -> str:
    if text.lower() not in POLICIES:
        raise ModelError(f"{text!r} is not a policy; give one of {', '.join(POLICIES)}")
    return text.lower()


def _float_or_nan(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _count(text: str) -> int:
    value = _float_or_nan(text)
    if not (1 <= value <= 1e15 and value.is_integer()):
        raise ModelError(f"{text!r} is not a count; give a whole number of at least 1, such as 1000 or 1e6")
    return int(value)


def _share(text: str) -> float:
    value = _float_or_nan(text[:-1]) / 100 if text.endswith("%") else _float_or_nan(text)
    if not 0 <= value <= 1:
        raise ModelError(f"{text!r} is not a probability; give a number from 0 to 1, such as 0.01 or 1%")
    return value


def _picture(text: str) -> Path:
    from levelcross.planning.files import check_writable
    from levelcross.results.display import picture_format

    picture_format(text)
    return check_writable(text)


def _table(text: str) -> Path:
    from levelcross.planning.files import check_writable, table_format

    table_format(text)
    return check_writable(text)


COUNT = Parsed("count", _count)
SHARE = Parsed("probability", _share)

_PARTS: dict[str, tuple[str, Callable[[str], Any], str]] = {
    "arrivals": ("rate", parse_arrivals, 'Jobs per unit time (Poisson), "renewal(LAW)" or "markov(D0, D1)".'),
    "work": ("law", parse_law, 'The work of a job: a number, or a SciPy family such as "gamma(a=2, scale=0.5)".'),
    "policy": ("name", _policy_name, "What happens at the limit: none (the default), partial, complete, impatience."),
    "limit": ("law", parse_law, "The limit in units of work: a number, or a law drawn afresh for each job."),
    "speed": ("rate", parse_rate, 'Work done per unit time: a number (default 1), or "piecewise([10], [1, 2])".'),
    "vacation": ("law", parse_law, "A vacation in units of work, repeated while the system is empty."),
}


def _all(*decorators: Callable[[F], F]) -> Callable[[F], F]:
    def apply(command: F) -> F:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def parts(*names: str) -> Callable[[F], F]:
    """The options that describe a model, or some of them."""
    chosen = {name: _PARTS[name] for name in names or _PARTS}
    return _all(
        *(
            click.option(f"--{name}", type=Parsed(kind, parse), help=text)
            for name, (kind, parse, text) in chosen.items()
        )
    )


def axes() -> Callable[[F], F]:
    """The same options, each of which may be repeated and may list many values."""

    def option(name: str, kind: str, parse: Callable[[str], Any], text: str) -> Callable[[F], F]:
        values = Parsed(f"{kind}s", lambda given: parse_axis(given, parse))
        return click.option(f"--{name}", type=values, multiple=True, help=text)

    return _all(*(option(name, *details) for name, details in _PARTS.items()))


def trace(*, required: bool = False) -> Callable[[F], F]:
    """The options that name a trace and say how to read it."""
    return _all(
        click.option("--trace", metavar="FILE", required=required, help="A log with a row for each job; - for stdin."),
        click.option("--time-column", metavar="NAME", help="Its column of arrival times, by name or number."),
        click.option("--work-column", metavar="NAME", help="Its column of work, by name or number."),
        click.option("--dayfirst/--monthfirst", default=None, help="How to read a date such as 01/02/2024."),
        click.option("--time-format", metavar="FORMAT", help='A strptime format, such as "%d/%b/%Y:%H:%M:%S %z".'),
        click.option("--time-unit", metavar="UNIT", help="The unit of numeric times: ns, us, ms, s, min, h or d."),
        click.option("--timezone", metavar="ZONE", help="The zone of times that name none, such as Europe/Berlin."),
        click.option("--decimal", metavar="MARK", help='The decimal mark, "." or ",".'),
        click.option("--delimiter", metavar="CHARACTER", help='The character between fields, or "tab".'),
        click.option("--encoding", metavar="NAME", help="The encoding of a text file, such as cp1252."),
        click.option("--sheet", metavar="NAME", help="The sheet of a workbook, by name or number."),
    )


fit = click.option(
    "--fit",
    type=click.Choice(["auto", "poisson", "renewal", "markov"], case_sensitive=False),
    help="The model of a trace's arrivals. The default, auto, takes the simplest that the data support.",
)
seed = click.option("--seed", type=click.IntRange(min=0), metavar="NUMBER", help="Makes random draws repeatable.")
threads = click.option(
    "--threads", type=click.IntRange(1, 1024), metavar="COUNT", help="By default, one for each core."
)
rtol = click.option("--rtol", type=float, metavar="NUMBER", help="The relative tolerance; missing it is an error.")
quantiles = click.option(
    "--quantile",
    "quantiles",
    type=SHARE,
    multiple=True,
    help="Adds the mean and this quantile of the workload, waiting time and sojourn time. May be repeated.",
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print strict JSON instead of a table.")


def plot(what: str) -> Callable[[F], F]:
    """The option that names a picture."""
    return click.option("--plot", type=Parsed("file", _picture), help=f"Draw {what} to a .png, .svg or .pdf file.")


def output(what: str) -> Callable[[F], F]:
    """The option that names a table."""
    text = f"Write {what} to a .csv, .parquet or .json file."
    return click.option("--output", "-o", type=Parsed("file", _table), help=text)
