import itertools
import json
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import levelcross as lc
from levelcross._core import em
from levelcross.traces import FitWarning, Trace, read_trace
from levelcross.traces.fitting import gap_em
from levelcross.traces.fitting.gap_chain import MAX_PHASES, MAX_SPREAD

JOBS = 6000
needs_data = pytest.mark.skipif("LEVELCROSS_DATA" not in os.environ, reason="needs the public data")


def switching(rng, values, stay, count=JOBS):
    """Two values in turn, each kept for a geometric number of jobs."""
    return np.take(values, np.cumsum(rng.random(count) < 1 / stay) % 2)


def trace_of(gaps, rng, sizes=1.0):
    return Trace(np.cumsum(gaps), rng.exponential(sizes, len(gaps)))


def ratio_to_replay(trace, load, limit):
    policy, speed = lc.CompleteRejection(limit * trace.mean_work), trace.load() / load
    replay = trace.replay(policy, speed=speed)
    if replay.losses < 100:
        return None
    return trace.fit(policy, speed=speed).solve(rtol=1e-3).loss_probability / replay.loss_probability


def test_the_expectation_step_against_a_sum_over_every_path():
    rng = np.random.default_rng(0)
    gaps, sizes, rates, orders = rng.exponential(size=5), rng.random(5), np.array([0.5, 2, 7]), np.array([1, 2, 1])
    transitions, initial = rng.dirichlet(np.ones(3), 3), rng.dirichlet(np.ones(3))
    densities = rates**orders * gaps[:, None] ** (orders - 1) * np.exp(-rates * gaps[:, None])
    chances, moves = np.zeros((5, 3)), np.zeros((3, 3))
    for path in map(np.array, itertools.product(range(3), repeat=5)):
        chance = (initial @ transitions)[path[0]] * transitions[path[:-1], path[1:]].prod()
        chance *= densities[range(5), path].prod()
        chances[range(5), path] += chance
        np.add.at(moves, (path[:-1], path[1:]), chance)
    total = chances[0].sum()
    terms = np.array([orders * np.log(rates), orders - 1, rates])
    found = em.expect(gaps, np.log(gaps), terms, transitions, initial, sizes)
    assert found[0] == pytest.approx(np.log(total), rel=1e-13)
    np.testing.assert_allclose(found[1], moves / total + np.outer(chances[-1], chances[0]) / total**2, rtol=1e-12)
    np.testing.assert_allclose(found[2], [sizes, sizes * gaps, sizes * np.log(gaps)] @ chances / total, rtol=1e-12)
    in_segments = em.expect(gaps, np.log(gaps), terms, transitions, initial, segment=2)
    assert (in_segments[0], in_segments[1].sum()) == pytest.approx((found[0], 5), rel=1e-13)


@pytest.mark.parametrize(
    ("times", "model", "reason"),
    [
        (lambda rng: rng.exponential(3, JOBS).cumsum(), "poisson", "exponential"),
        (lambda rng: rng.exponential(6, JOBS).cumsum().round(), "poisson", "exponential"),
        (lambda rng: rng.exponential(1, 20).cumsum(), "poisson", "too few"),
        (lambda rng: 0.1 * np.arange(JOBS), "renewal", "constant"),
        (lambda rng: rng.gamma(2, 1, JOBS).cumsum(), "renewal", "regular"),
        (lambda rng: rng.lognormal(0, 1.5, JOBS).cumsum(), "renewal", "bursty"),
        (lambda rng: (rng.exponential(1, JOBS) * (rng.random(JOBS) < 0.3)).cumsum(), "renewal", "independent"),
        (lambda rng: rng.exponential(switching(rng, [0.5, 2], 50)).cumsum(), "markov", "runs"),
        (lambda rng: rng.exponential(1, JOBS // 4).cumsum().repeat(4), "markov", "batches"),
    ],
)
def test_auto_takes_the_simplest_model_and_says_why(times, model, reason):
    rng = np.random.default_rng(1)
    times = times(rng)
    trace = Trace(times, rng.exponential(1, len(times)))
    diagnosis, queue = trace.diagnose(), trace.fit()
    assert (diagnosis.model, diagnosis.poisson) == (model, model == "poisson")
    assert reason in diagnosis.reason and diagnosis.reason in queue.note
    assert type(queue._system.arrivals).__name__.lower().startswith(model)
    assert json.loads(json.dumps(diagnosis.to_dict(), allow_nan=False))["model"] == model


@pytest.mark.parametrize("searched", [JOBS, 1200])
def test_a_markov_fit_finds_the_process_that_made_the_trace(monkeypatch, searched):
    monkeypatch.setattr(gap_em, "_SEARCH_GAPS", searched)
    rng = np.random.default_rng(2)
    trace = trace_of(rng.exponential(switching(rng, [0.2, 3], 20)), rng)
    fitted = trace.fit(arrivals="markov").arrivals
    rates = -np.diag(fitted.silent)
    assert sorted(rates) == pytest.approx([1 / 3, 5], rel=0.1)
    assert 1 - np.diag(fitted.arriving) / rates == pytest.approx([0.05, 0.05], rel=0.25)
    again = Trace(trace.times, trace.work).fit(arrivals="markov").arrivals
    assert (again.arriving == fitted.arriving).all()


def test_long_pauses_do_not_blur_the_bursts():
    rng = np.random.default_rng(6)
    trace = trace_of(rng.exponential(switching(rng, [0.002, 5], 20, 3000)), rng)
    assert sorted(-1 / np.diag(trace.fit().arrivals.silent)) == pytest.approx([0.002, 5], rel=0.1)


@given(
    st.lists(st.sampled_from([0, 0, 1e-9, 0.3, 1, 1, 2, 50, 1e7]), min_size=1, max_size=60).filter(any),
    st.sampled_from([1e-9, 1, 1e9]),
)
@settings(max_examples=30, deadline=None, derandomize=True)
@pytest.mark.filterwarnings("ignore::levelcross.traces.FitWarning")
def test_every_fit_keeps_the_mean_rate_and_suits_the_solver(gaps, unit):
    trace = Trace(unit * np.cumsum([0, *gaps]), 1)
    fitted = trace.fit(arrivals="markov").arrivals
    rates = -np.diag(fitted.silent)
    assert fitted.mean_rate == pytest.approx(trace.arrival_rate, rel=1e-7)
    assert len(rates) <= MAX_PHASES and rates.max() <= 1.000001 * MAX_SPREAD * rates.min()
    assert trace.fit(arrivals="renewal").arrivals.law.mean() == pytest.approx(1 / trace.arrival_rate, rel=1e-12)
    assert trace.fit(arrivals="poisson")._system.arrivals.rate.constant == pytest.approx(trace.arrival_rate)


@pytest.mark.parametrize("kind", ["rate", "size", "both", "batches"])
def test_the_automatic_model_predicts_the_replay(kind):
    rng = np.random.default_rng(4)
    swing = switching(rng, [0.6, 1.4], 150, 12_000)
    gaps = rng.exponential(swing if kind in ("rate", "both") else 1, len(swing))
    trace = trace_of(gaps, rng, swing if kind in ("size", "both") else 1)
    if kind == "batches":
        trace = Trace(np.floor(trace.times / 4), trace.work)
    for load, limit in [(0.6, 5), (0.9, 10)]:
        assert 1 / 1.3 < ratio_to_replay(trace, load, limit) < 1.3


def test_forcing_a_model_that_the_data_contradict_warns():
    rng = np.random.default_rng(5)
    trace = trace_of(rng.exponential(switching(rng, [0.2, 3], 30, 2000)), rng)
    for model in ("poisson", "renewal"):
        with pytest.warns(FitWarning, match="come in runs.*--fit auto") as caught:
            assert "although" in trace.fit(arrivals=model).note
        assert caught[0].filename == __file__


def test_what_cannot_be_fitted():
    with pytest.raises(lc.ModelError, match=r"'bursty'.*'markov'"):
        Trace([0, 1], 1).fit(arrivals="bursty")
    for times in ([1], [2, 2, 2]):
        with pytest.raises(lc.TraceError, match="two times"):
            Trace(times, 1).fit()


@needs_data
@pytest.mark.parametrize("name", ["code", "conversation"])
def test_the_azure_traces_are_predicted_within_a_factor_of_one_and_a_half(name):
    trace = read_trace(Path(os.environ["LEVELCROSS_DATA"]) / f"azure-llm-{name}.csv", work="GeneratedTokens")
    ratios = [ratio_to_replay(trace, load, limit) for load in (0.5, 0.7, 0.9) for limit in (5, 10, 30, 50)]
    ratios = [ratio for ratio in ratios if ratio is not None]
    assert len(ratios) >= 6 and 1 / 1.5 < min(ratios) <= max(ratios) < 1.5


@needs_data
def test_daily_rain_has_constant_gaps():
    queue = read_trace(Path(os.environ["LEVELCROSS_DATA"]) / "seattle-weather.csv", work="precipitation").fit()
    assert queue.arrivals.law.constant == 86_400
