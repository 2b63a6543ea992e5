"""Every released name, argument, flag and JSON key is still there. Each folder here lists those of one release."""

import inspect
import json
import re
from functools import cache
from operator import attrgetter
from pathlib import Path

import pytest
from click.testing import CliRunner

import levelcross as lc
from levelcross.cli import main

MODEL = ["--arrivals", "0.8", "--work", "expon", "--policy", "partial", "--json"]
QUESTIONS = {"solve": ["--limit", "9"], "simulate": ["--limit", "9"], "size": ["--loss", "1e-3", "--find", "limit"]}


@cache
def output_of(*arguments):
    return CliRunner().invoke(main, arguments).stdout


def is_kept(promise):
    if match := re.fullmatch(r"(\w+) --json: (\w+)", promise):
        command, key = match.groups()
        return key in json.loads(output_of(command, *MODEL, *QUESTIONS[command]))
    if match := re.fullmatch(r"(\w+) (--[\w-]+)", promise):
        command, flag = match.groups()
        return flag in re.findall(r"--[\w-]+", output_of(command, "--help"))
    name, argument, place = re.fullmatch(r"([\w.]+)(?:\((\w+)(?: at (\d+))?\))?", promise).groups()
    try:
        value = attrgetter(name)(lc)
    except AttributeError:
        return False
    if argument is None:
        return True
    parameters = inspect.signature(value).parameters
    if place is None or argument not in parameters:
        return argument in parameters
    return list(parameters).index(argument) == int(place) and parameters[argument].kind.name == "POSITIONAL_OR_KEYWORD"


@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("*/surface.txt")), ids=lambda path: path.parent.name)
def test_every_released_name_is_kept(path):
    assert [promise for promise in path.read_text().splitlines() if not is_kept(promise)] == []
