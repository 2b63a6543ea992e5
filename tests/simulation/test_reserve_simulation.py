"""The simulator of an insurer's reserve, against closed forms and paths that can be followed by hand."""

import json
import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import levelcross as lc

INSURER = lc.RiskProcess(1.0, 0.8, stats.expon())


def test_intervals_cover_the_closed_form():
    intervals = [
        INSURER.simulate(5, horizon=10, paths=500, seed=seed).ruin_probability.interval() for seed in range(60)
    ]
    assert sum(low < 0.1232653993 < high for low, high in intervals) >= 53


def test_a_seed_fixes_the_result_and_it_can_be_stored():
    run = INSURER.simulate(5, horizon=10, paths=500, seed=1)
    assert run.to_dict() == INSURER.simulate(5, horizon=10, paths=500, seed=1).to_dict()
    assert run.to_dict() != INSURER.simulate(5, horizon=10, paths=500, seed=2).to_dict()
    again = pickle.loads(pickle.dumps(run))
    assert json.dumps(again.to_dict()) == json.dumps(run.to_dict())
    assert again.time_of_ruin.support()[1] <= 10


def test_a_run_with_nothing_random():
    insurer = lc.RiskProcess(1, lc.Renewal(2.0), 2.5)
    run = insurer.simulate(4, horizon=100, barrier=3, discount=0.1, paths=3)
    # It pays 1 at once and the premium until time 2, then falls to 0.5, to exactly 0, and at time 6 to −0.5.
    assert_allclose(run.dividends.value, 1 + (1 - math.exp(-0.2)) / 0.1, rtol=1e-12)
    assert_allclose(run.discounted_ruin_probability.value, math.exp(-0.6), rtol=1e-12)
    assert (run.time_of_ruin.mean(), run.surplus_before_ruin.mean(), run.deficit_at_ruin.mean()) == (6, 2, 0.5)
    times, levels = insurer.sample_path(100, capital=4, barrier=3)
    assert_array_equal([times, levels], [[0, 0, 2, 2, 4, 4, 6, 6], [4, 3, 3, 0.5, 2.5, 0, 2, -0.5]])


def test_a_path_follows_its_interest_up_to_the_barrier():
    path = lc.RiskProcess(lambda u: 1 + 0.5 * u, 0, 1).sample_path(10, capital=1, barrier=50)
    assert_allclose(path.levels, np.minimum(3 * np.exp(path.times / 2) - 2, 50), rtol=1e-8)
    assert len(path.times) > 500 and path.ruin_time is None


def test_a_longer_path_continues_a_shorter_one():
    short, long = (INSURER.sample_path(duration, capital=40, seed=3) for duration in (20, 50))
    assert_array_equal(long.claim_times[: len(short.claim_times)], short.claim_times)
    assert_allclose(long.levels[-1], 40 + 50 - long.claim_sizes.sum(), rtol=1e-12)
    assert_array_equal(pickle.loads(pickle.dumps(long)).levels, long.levels)


def test_no_ruin_seen():
    run = INSURER.simulate(100, horizon=1, paths=1000, seed=0)
    assert run.ruin_probability.value == 0 < run.ruin_probability.interval()[1] < 0.01
    with pytest.raises(lc.UnsupportedError, match="lower capital"):
        run.deficit_at_ruin.mean()


@pytest.mark.parametrize(
    "bad", [{"horizon": math.inf}, {"horizon": 1e12}, {"paths": 0}, {"paths": 2.5}, {"barrier": -1}, {"seed": "a"}]
)
def test_bad_input(bad):
    with pytest.raises(lc.ModelError, match=next(iter(bad))):
        INSURER.simulate(1, **{"horizon": 1, **bad})
