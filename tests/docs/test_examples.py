import math
import runpy
from pathlib import Path

import pytest

import levelcross as lc

EXAMPLES = Path(__file__).parents[2] / "examples"


def load(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def test_the_request_log_is_what_its_script_makes():
    assert load("make_requests")["request_log"]() == (EXAMPLES / "requests.csv").read_text()


def test_admission_control_is_borne_out_by_the_log():
    example = load("admission_control")
    results = example["main"]()
    assert results["replayed"] == pytest.approx(example["TARGET"], rel=0.5)
    assert results["wait"] < results["limit"] / example["TOKENS_PER_SECOND"]


def test_the_reservoir_is_borne_out_by_simulation():
    example = load("reservoir")
    policy = lc.PartialRejection(example["main"]()["capacity"])
    reservoir = lc.Queue(example["STORMS_PER_DAY"], example["INFLOW"], policy, speed=example["RELEASE"])
    low, high = reservoir.simulate(seed=1).loss_probability.interval(0.999)
    assert low < 1 / 365.25 < high


def test_the_insurer_with_exponential_claims_has_the_closed_form():
    capitals = load("insurer_capital")["main"]()
    assert capitals["light"] == pytest.approx(6 * math.log(20 / 24 / 0.005), rel=1e-8)
    assert capitals["light"] < capitals["invested"] < capitals["heavy"]
