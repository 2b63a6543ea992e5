import math
import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def load(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def test_the_logs_are_what_their_script_makes():
    for name, make in load("make_logs")["LOGS"].items():
        assert make() == (EXAMPLES / name).read_text()


def test_the_insurer_with_exponential_claims_has_the_closed_form():
    capitals = load("insurer_capital")["main"]()
    assert capitals["light"] == pytest.approx(6 * math.log(20 / 24 / 0.005), rel=1e-8)
    assert capitals["light"] < capitals["invested"] < capitals["heavy"]
