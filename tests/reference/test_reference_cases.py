"""Values obtained by independent routes. Each case names its method."""

import csv
import json
import os
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import levelcross as lc

CASES = json.loads(Path(__file__).with_name("cases.json").read_text())


@cache
def column(name, header):
    if "LEVELCROSS_DATA" not in os.environ:
        pytest.skip("LEVELCROSS_DATA is not set")
    with open(Path(os.environ["LEVELCROSS_DATA"], name), newline="") as file:
        return np.array([float(row[header]) for row in csv.DictReader(file)])


@pytest.mark.parametrize("case", CASES, ids=[f"{case['topic']}-{index}" for index, case in enumerate(CASES)])
def test_reference_case(case):
    value = eval(case["expr"], {"lc": lc, "np": np, "stats": stats, "column": column})
    assert float(value) == pytest.approx(case["value"], rel=case["rtol"], abs=0), case["expr"]
