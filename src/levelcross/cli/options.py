"""The options that commands share. Their parsers are imported only when an option is given."""

from __future__ import annotations

import math
from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple, TypeVar

import click

from levelcross.errors import LevelcrossError, ModelError

F = TypeVar("F", bound=Callable[..., Any])

#: For each choice of --policy, its class in `levelcross`.
POLICIES = {
    "none": "AcceptAll",
    "partial": "PartialRejection",
    "complete": "CompleteRejection",
    "impatience": "Impatience",
}
#: For each choice of --per, its length in seconds. A year is the Julian one, and a month a twelfth of it.
PERIODS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800, "month": 2629800, "year": 31557600}
MEASURES = (
    "A column to compute, or all. May be repeated. Those left out by default are lost_work_fraction, "
    'mean_number_in_system, utilization, mean_waiting_time, "service_level(20)" and "waiting_time.ppf(0.95)".'
)
#: Beyond this a float no longer holds every whole number.
_LARGEST_COUNT = 1e15


class Parsed(click.ParamType):
    """An option whose text is read by a function."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name = name
        self.parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self.parse(value) if isinstance(value, str) else value
        except LevelcrossError as error:
            self.fail(str(error), param, ctx)


def _parser(name: str) -> Callable[..., Any]:
    """A function of `parsing`, which loads NumPy."""
    return lambda *arguments: getattr(import_module("levelcross.cli.parsing"), name)(*arguments)


def _one_of(kind: str, *names: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text.lower() not in names:
            raise ModelError(f"{text!r} is not a {kind}; give one of {', '.join(names)}")
        return text.lower()

    return parse


def _float_or_nan(text: str) -> float:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        return math.nan


def _count(text: str) -> int:
    value = _float_or_nan(text)
    if text.endswith("%") or not (1 <= value <= _LARGEST_COUNT and value.is_integer()):
        raise ModelError(f"{text!r} is not a count; give a whole number of at least 1, such as 12 or 1e6")
    return int(value)


def _share(text: str) -> float:
    value = _float_or_nan(text)
    if not 0 <= value <= 1:
        raise ModelError(f"{text!r} is not a probability; give a number from 0 to 1, such as 0.01 or 1%")
    return value


def _margin(text: str) -> float:
    value = _float_or_nan(text)
    if not -1 < value < math.inf:
        raise ModelError(f"{text!r} is not a rate or a margin; give a number such as 0.2 or 20%")
    return value


def _weight(text: str) -> tuple[str, float]:
    name, _, weight = text.rpartition("=")
    if not name or not 0 <= _float_or_nan(weight) < math.inf:
        raise ModelError(f"{text!r} is not a column with its weight; write NAME=WEIGHT, such as prompt=0.1")
    return name, _float_or_nan(weight)


COUNT = Parsed("count", _count)
SHARE = Parsed("probability", _share)
NUMBER = Parsed("number", _parser("parse_number"))
LAW = Parsed("law", _parser("parse_law"))
RATE = Parsed("rate", _parser("parse_rate"))
ARRIVALS = Parsed("rate", _parser("parse_arrivals"))
FILE = Parsed("file", _parser("parse_file"))


class _Option(NamedTuple):
    type: Parsed
    help: str


_PARTS = {
    "arrivals": _Option(ARRIVALS, 'Jobs per unit time (Poisson), "renewal(LAW)" or "markov(D0, D1)".'),
    "work": _Option(
        Parsed("law", _parser("parse_work")),
        'The work of a job, or its service time at speed 1: a number, or a SciPy family such as "expon(scale=180)". '
        "With --trace, a number for a log of times alone.",
    ),
    "policy": _Option(
        Parsed("name", _one_of("policy", *POLICIES)),
        "What happens at the limit: none (the default); partial, the excess spills; complete, a job that does not fit "
        "is refused; impatience, a job that would wait longer abandons.",
    ),
    "limit": _Option(LAW, "The buffer, tank or patience in units of work: a number, or a law drawn for each job."),
    "speed": _Option(
        RATE, 'Work that a server does per unit time: a number (default 1), or "piecewise([10], [1, 2])".'
    ),
    "vacation": _Option(LAW, "A vacation in units of work, repeated while the system is empty."),
    "servers": _Option(COUNT, "How many servers or agents; 1 by default."),
    "routing": _Option(
        Parsed("name", _one_of("routing", "least-work", "random", "round-robin")),
        "least-work (the default, one shared line), random or round-robin.",
    ),
    "capacity": _Option(COUNT, "The most jobs present, waiting or in service. A job that finds so many is blocked."),
}
PARTS = tuple(_PARTS)


def _all(*decorators: Callable[[F], F]) -> Callable[[F], F]:
    def apply(command: F) -> F:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def parts(*names: str) -> Callable[[F], F]:
    """The options that describe a queue, or some of them."""
    return _all(*(click.option(f"--{name}", type=_PARTS[name].type, help=_PARTS[name].help) for name in names or PARTS))


def axes() -> Callable[[F], F]:
    """The same options, each of which may be repeated and may list many values."""

    def option(name: str, part: _Option) -> Callable[[F], F]:
        values = Parsed(f"{part.type.name}s", lambda text: _parser("parse_axis")(text, part.type.parse))
        return click.option(f"--{name}", type=values, multiple=True, help=part.help)

    return _all(*(option(name, part) for name, part in _PARTS.items()))


def targets() -> Callable[[F], F]:
    """The parts of a `Target`."""
    return _all(
        click.option("--loss", type=SHARE, help="Target: the share of jobs that may be lost, blocked or abandoned."),
        click.option("--lost-work", type=SHARE, help="Target: the share of work that may be lost."),
        click.option("--wait", type=NUMBER, help="Target: the time within which --share of all jobs must start."),
        click.option("--share", type=SHARE, help="The service level that goes with --wait, such as 80%."),
        click.option("--mean-wait", type=NUMBER, help="Target: the longest mean wait."),
        click.option("--idle", type=SHARE, help="Target: the most time empty, or a reservoir's chance of being dry."),
    )


def insurer() -> Callable[[F], F]:
    """The options that describe a reserve, and what is asked about it."""
    margin = Parsed("number", _margin)
    return _all(
        click.option("--premium", type=RATE, help='Income per unit time: a number, or "piecewise([10], [2, 1.5])".'),
        click.option("--loading", type=margin, help="Or the premium's margin over the mean claims, such as 20%."),
        click.option("--claim-rate", type=ARRIVALS, help='Claims per unit time, "renewal(LAW)" or "markov(D0, D1)".'),
        click.option("--claims", type=LAW, help='The size of a claim, such as "lognorm(s=1, scale=0.6)".'),
        click.option("--capital", type=NUMBER, help="The initial reserve. Gives the probability of ruin."),
        click.option("--probability", type=SHARE, help="A probability of ruin. Gives the capital for it."),
        click.option("--horizon", type=NUMBER, help="Count only ruin by this time. By default, ever."),
        click.option("--discount", type=margin, help="A force of interest. Adds discounted ruin and dividends."),
        click.option("--barrier", type=NUMBER, help="The reserve above which income is paid out as dividends."),
        click.option("--per", type=click.Choice(list(PERIODS)), help="The unit of time for a --trace with dates."),
    )


def trace(*, required: bool = False) -> Callable[[F], F]:
    """The options that name a trace and say how to read it."""
    return _all(
        click.option(
            "--trace",
            metavar="FILE",
            required=required,
            help="A log with a row for each job: CSV, JSON, Parquet, xlsx, a web access log, SWF or USGS rdb; - for "
            "stdin. Dates count in seconds.",
        ),
        click.option("--time-column", metavar="NAME", help="Its column of arrival times, by name or number."),
        click.option("--work-column", metavar="NAME", help="Its column of work, by name or number."),
        click.option(
            "--work-weight",
            type=Parsed("name=weight", _weight),
            multiple=True,
            help="Or a weighted sum of columns as the work. Repeat it for each column.",
        ),
        click.option("--missing", type=click.Choice(["error", "skip", "zero"]), help="What an empty cell of work is."),
        click.option("--dayfirst/--monthfirst", default=None, help="How to read a date such as 01/02/2024."),
        click.option("--time-format", metavar="FORMAT", help='A strptime format, such as "%d/%b/%Y:%H:%M:%S %z".'),
        click.option("--time-unit", metavar="UNIT", help="The unit of numeric times: ns, us, ms, s, min, h or d."),
        click.option("--timezone", metavar="ZONE", help="The zone of times that name none, such as Europe/Berlin."),
        click.option("--decimal", metavar="MARK", help='The decimal mark, "." or ",".'),
        click.option("--delimiter", metavar="CHARACTER", help='The character between fields, or "tab".'),
        click.option("--encoding", metavar="NAME", help="The encoding of a text file, such as cp1252."),
        click.option("--sheet", metavar="NAME", help="The sheet of a workbook, by name or number."),
    )


def fitting() -> Callable[[F], F]:
    """The options that choose the model of a trace."""
    return _all(
        click.option(
            "--fit",
            type=click.Choice(["auto", "poisson", "renewal", "markov"], case_sensitive=False),
            help="The model of a trace's arrivals. The default, auto, takes the simplest that the data support.",
        ),
        click.option(
            "--fit-work",
            type=click.Choice(["auto", "independent", "markov"], case_sensitive=False),
            help="The model of its work. The default, auto, takes a Markov chain if sizes come in runs.",
        ),
    )


def sources() -> Callable[[F], F]:
    """The options that take a model from a file."""
    saved = click.option("--model", metavar="FILE", help="A saved model. Other options replace its parts.")
    return _all(saved, trace(), fitting())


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
    picture = Parsed("file", _parser("parse_picture"))
    return click.option("--plot", type=picture, help=f"Draw {what} to a .png, .svg or .pdf file.")


def table(what: str) -> Callable[[F], F]:
    """The option that names a table."""
    text = f"Write {what} to a .csv, .parquet or .json file."
    return click.option("--output", "-o", type=Parsed("file", _parser("parse_table")), help=text)


def outputs(drawn: str) -> Callable[[F], F]:
    """The forms in which an answer can be had."""
    page = Parsed("file", _parser("parse_page"))
    report = click.option("--report", type=page, help="Write a self-contained .html page to hand over.")
    return _all(as_json, plot(drawn), report)
