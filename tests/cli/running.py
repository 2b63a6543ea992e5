"""Runs a command in this process."""

import json
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

from levelcross.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"
REQUESTS = EXAMPLES / "requests.csv"
MM1 = "--arrivals 0.8 --work expon --policy partial"
LOG = f"--trace {shlex.quote(str(REQUESTS))} --policy complete --limit 2000 --speed 1300"


def run(line, **options):
    return CliRunner().invoke(main, shlex.split(line), catch_exceptions=False, **options)


def data(line, **options):
    result = run(line + " --json", **options)
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout, parse_constant=pytest.fail)
