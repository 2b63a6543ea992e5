"""Laws, rates, arrivals and the names of files, from text.

The text is parsed into a tree, of which only numbers, lists and calls of listed names are understood. Nothing in it
is evaluated.
"""

from __future__ import annotations

import ast
import difflib
import inspect
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from levelcross._types import LawLike, RateLike
from levelcross.cli.terminal import warn
from levelcross.errors import ModelError
from levelcross.parts.arrivals import MarkovArrivals, Renewal
from levelcross.parts.laws.builtin import Empirical, Mixture
from levelcross.parts.laws.phase_type import PhaseType
from levelcross.parts.markov_work import MarkovWork
from levelcross.parts.rates import Piecewise
from levelcross.results.drawing import need_matplotlib, picture_format

#: Limits far above what anyone types, and below what would stall Python's parser or fill the memory.
MOST_VALUES = 1_000_000
_MOST_CHARACTERS = 100_000
_MOST_BRACKETS = 12
_BUILDERS: dict[str, Callable[..., Any]] = {
    "empirical": Empirical,
    "mixture": Mixture,
    "phasetype": PhaseType,
    "piecewise": Piecewise,
    "renewal": Renewal,
    "markov": MarkovArrivals,
    "markovarrivals": MarkovArrivals,
    "markovwork": MarkovWork,
}
_PREFIXES = ("", "stats", "scipy.stats", "lc", "levelcross")
_NUMBER = "a number, such as 20, 1e6 or 1/3"
_LAW = 'a number or a law, such as 2.5 or "gamma(a=2, scale=0.5)"'
_RATE = 'a number, or steps such as "piecewise([10], [1, 2])"'
_ARRIVALS = 'a rate, "piecewise([10], [1, 0.5])", "renewal(gamma(2))" or "markov(D0, D1)"'


def parse_law(text: str) -> LawLike:
    """A number, a SciPy family with its parameters, or `empirical`, `mixture` or `phasetype` with theirs."""
    value = _parse(text, _LAW)
    if isinstance(value, list | Piecewise | Renewal | MarkovArrivals | MarkovWork):
        raise ModelError(f"{_quoted(text)} is not a law; give {_LAW}")
    return value


def parse_work(text: str) -> LawLike:
    """A law, or `markovwork(transitions, laws)`."""
    value = _parse(text, _LAW)
    return value if isinstance(value, MarkovWork) else parse_law(text)


def parse_number(text: str) -> float:
    """A number, which may be a fraction."""
    value = _parse(text, _NUMBER)
    if not isinstance(value, float):
        raise ModelError(f"{_quoted(text)} is not a number; give {_NUMBER}")
    return value


def parse_rate(text: str) -> RateLike:
    """A number, or `piecewise(breaks, pieces)`."""
    value = _parse(text, _RATE)
    if not isinstance(value, float | Piecewise):
        raise ModelError(f"{_quoted(text)} is not a rate; give {_RATE}")
    return value


def parse_arrivals(text: str) -> RateLike | Renewal | MarkovArrivals:
    """A rate, `renewal(gaps)` or `markov(silent, arriving)`."""
    value = _parse(text, _ARRIVALS)
    if not isinstance(value, float | Piecewise | Renewal | MarkovArrivals):
        raise ModelError(f"{_quoted(text)} does not describe arrivals; give {_ARRIVALS}")
    return value


def parse_axis(text: str, parse: Callable[[str], Any]) -> list[Any]:
    """Values and ranges with commas between them. A range is `first:last:count`, or `first:last:count:log`."""
    values: list[Any] = []
    for item in _items(text):
        values += _range(item) if ":" in item else [parse(item.strip())]
        if len(values) > MOST_VALUES:
            raise ModelError(f"{_quoted(text)} has over {MOST_VALUES:,} values; give fewer")
    return values


def parse_file(text: str) -> Path:
    """The name of a file that can be written. It is checked before any long work."""
    from levelcross.planning.files import check_writable

    return check_writable(text)


def parse_picture(text: str) -> Path:
    """The same for a picture."""
    picture_format(text)
    return parse_file(text)


def parse_page(text: str) -> Path:
    """The same for a report."""
    if Path(text).suffix.lower() not in (".html", ".htm"):
        raise ModelError(f"the format of {text!r} is not known; end the name in .html")
    need_matplotlib()
    return parse_file(text)


def parse_table(text: str) -> Path:
    """The same for a table."""
    from levelcross.planning.files import table_format

    table_format(text)
    return parse_file(text)


def _items(text: str) -> list[str]:
    """Splits at the commas that are outside all brackets."""
    items, depth, start = [], 0, 0
    for position, character in enumerate(text):
        depth += (character in "([") - (character in ")]")
        if character == "," and not depth:
            items.append(text[start:position])
            start = position + 1
    return [*items, text[start:]]


def _range(text: str) -> list[float]:
    spacing = np.geomspace if text.strip().endswith(":log") else np.linspace
    try:
        first, last, count = map(float, text.strip().removesuffix(":log").split(":"))
    except ValueError:
        raise ModelError(f"{_quoted(text)} is not a range; write first:last:count, such as 10:50:5") from None
    if not (count.is_integer() and 2 <= count <= MOST_VALUES):
        raise ModelError(f"the range {_quoted(text)} is first:last:count; give a count from 2 to {MOST_VALUES:,}")
    if not all(0 <= end < 1e300 and (end or spacing is np.linspace) for end in (first, last)):
        raise ModelError(f"the range {_quoted(text)} needs finite ends of at least 0, and above 0 with :log")
    # Steps of 0.1 should give 0.3, which is what the user would type to find that row again.
    return [float(f"{value:.15g}") for value in spacing(first, last, int(count))]


def _parse(text: str, wanted: str) -> Any:
    text = text.strip().replace("−", "-")
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isnan(number):
        return number
    if len(text) > _MOST_CHARACTERS:
        raise ModelError(f"{_quoted(text)} is over {_MOST_CHARACTERS:,} characters long; put the values in a --trace")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ModelError(f"{_quoted(text)} cannot be read; give {wanted}") from None
    if isinstance(tree, ast.Tuple):
        raise ModelError(f"{_quoted(text)} has a comma; give one value, with a point as the decimal mark")
    return _value(tree, text, 0)


def _value(node: ast.expr, text: str, depth: int) -> Any:
    if depth > _MOST_BRACKETS:
        raise ModelError(f"{_quoted(text)} is nested more than {_MOST_BRACKETS} deep; write it more simply")
    if (number := _number(node)) is not None:
        return number
    match node:
        case ast.BinOp(left, ast.Div(), right) if (top := _number(left)) is not None and (bottom := _number(right)):
            return top / bottom
        case ast.List(items) | ast.Tuple(items):
            return [_value(item, text, depth + 1) for item in items]
        case ast.Name() | ast.Attribute() if name := _name(node):
            return _build(name, [], {})
        case ast.Call(function, arguments, keywords) if (name := _name(function)) and all(k.arg for k in keywords):
            named = {str(keyword.arg): _value(keyword.value, text, depth + 1) for keyword in keywords}
            if len(named) < len(keywords):
                raise ModelError(f"{_quoted(text)} names a parameter twice; give each once")
            return _build(name, [_value(argument, text, depth + 1) for argument in arguments], named)
    part = _quoted(ast.get_source_segment(text, node) or text)
    raise ModelError(f"{part} is not a number, a list or a law; work out any arithmetic beforehand")


def _number(node: ast.expr) -> float | None:
    sign = 1.0
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        sign, node = -1.0 if isinstance(node.op, ast.USub) else 1.0, node.operand
    if isinstance(node, ast.Name) and node.id.lower() in ("inf", "infinity"):
        return sign * math.inf
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float) and not isinstance(node.value, bool):
        return sign * (node.value if node.value < 1e308 else math.inf)
    return None


def _name(node: ast.expr) -> str | None:
    """The name in `expon` or `stats.expon`."""
    words = []
    while isinstance(node, ast.Attribute):
        words.append(node.attr)
        node = node.value
    if not isinstance(node, ast.Name):
        return None
    name, *prefix = *words, node.id
    return name.lower() if ".".join(reversed(prefix)) in _PREFIXES else None


def _build(name: str, arguments: list[Any], named: dict[str, Any]) -> Any:
    builder = _BUILDERS.get(name.replace("_", ""))
    if builder is None:
        return _scipy_law(name, arguments, named)
    signature = inspect.signature(builder)
    try:
        signature.bind(*arguments, **named)
    except TypeError:
        raise ModelError(f"{name} takes the parameters {', '.join(signature.parameters)}") from None
    return builder(*arguments, **named)


def _scipy_law(name: str, arguments: list[Any], named: dict[str, Any]) -> LawLike:
    from scipy import stats

    from levelcross.parts.laws import scipy_laws

    families = scipy_laws.families()
    if name not in families:
        known = [*families, *_BUILDERS]
        close = [key for key in known if len(key) > 3 and name.startswith(key)] or difflib.get_close_matches(
            name, known
        )
        remedy = f"did you mean {close[0]}?" if close else "give a number or a family of scipy.stats"
        raise ModelError(f"{_quoted(name)} is not a known law; {remedy}")
    family = families[name]
    shapes = (family.shapes or "").replace(",", " ").split()
    parameters = [*shapes, "loc", *(["scale"] if isinstance(family, stats.rv_continuous) else [])]
    given = [*parameters[: len(arguments)], *named]
    if len(arguments) > len(parameters) or len(set(given)) < len(given) or not {*shapes} <= {*given} <= {*parameters}:
        needed = f", and needs {', '.join(shapes)}" if shapes else ""
        raise ModelError(f"{name} takes the parameters {', '.join(parameters)}{needed}")
    if not all(isinstance(value, float) and not math.isnan(value) for value in [*arguments, *named.values()]):
        raise ModelError(f"a parameter of {name} is not a number; give one number for each of {', '.join(given)}")
    if given[-1:] == ["loc"] and "loc" not in named and "scale" in parameters and arguments[-1]:
        shift = f"{arguments[-1]:g}"
        warn(f"{name} takes the unnamed {shift} as a shift, loc={shift}; write loc= to confirm that, or scale=")
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            return family(*map(_whole, arguments), **{key: _whole(value) for key, value in named.items()})
    except Exception:  # each family fails in its own way on parameters far outside its range
        raise ModelError(f"SciPy refuses these parameters of {name}; give others") from None


def _whole(value: float) -> float:
    """Some families insist on integers for their counts."""
    return int(value) if value.is_integer() and abs(value) < 2**31 else value


def _quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")
