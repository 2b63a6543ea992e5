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
from levelcross.traces.fitting import gap_em, work_em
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


@pytest.mark.parametrize("states", [1, 2, 3, 5, 8])
def test_the_expectation_step_against_a_sum_over_every_path(states):
    rng = np.random.default_rng(0)
    symbols, weights, table = np.array([0, 2, 1, 2, 3]), rng.random(5), rng.random((4, states))
    transitions, initial = rng.dirichlet(np.ones(states), states), rng.dirichlet(np.ones(states))
    paths = np.array(list(itertools.product(range(states), repeat=5)))
    chances = (initial @ transitions)[paths[:, 0]] * transitions[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    chances *= table[symbols, paths].prod(axis=1)
    total = chances.sum()
    at_each = np.array([np.bincount(column, chances / total) for column in paths.T])
    moves, emitted = np.outer(at_each[-1], at_each[0]), np.zeros((4, states))
    np.add.at(moves, (paths[:, :-1], paths[:, 1:]), chances[:, None] / total)
    np.add.at(emitted, symbols, at_each * weights[:, None])
    model = np.log(table), transitions, initial
    found = em.Symbols(symbols).expect(*model, weights)
    portable = em.Symbols(symbols).expect(*model, weights, vectorised=False)
    for value, same, exact in zip(found, portable, [np.log(total), moves, emitted], strict=True):
        np.testing.assert_allclose(value, exact, rtol=1e-12)
        np.testing.assert_allclose(value, same, rtol=1e-14)
    in_segments = em.Symbols(symbols, segment=2).expect(*model)
    assert (in_segments[0], in_segments[1].sum()) == pytest.approx((found[0], 5), rel=1e-13, abs=0)


def test_neighbour_sums():
    assert em.neighbour_sums(np.array([1.0, 10, 100]), 0.5).tolist() == [60, 101, 10.5]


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
    assert fitted.mean_rate == pytest.approx(trace.arrival_rate, rel=1e-7, abs=0)
    assert len(rates) <= MAX_PHASES and rates.max() <= 1.000001 * MAX_SPREAD * rates.min()
    assert trace.fit(arrivals="renewal").arrivals.law.mean() == pytest.approx(1 / trace.arrival_rate, rel=1e-12, abs=0)
    assert trace.fit(arrivals="poisson")._system.arrivals.rate.constant == pytest.approx(
        trace.arrival_rate, rel=1e-12, abs=0
    )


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


def daily_cycle(rng):
    times = np.sort(rng.uniform(0, 15, 30_000))
    times = times[rng.random(len(times)) < np.sin(2 * np.pi * times)]
    return Trace(times, rng.lognormal(0, 1, len(times)))


def hourly_batches(rng):
    """About 120 jobs in the first minute of each hour, on a clock of whole seconds."""
    hours = np.arange(60).repeat(rng.poisson(120, 60))
    return Trace(3600 * hours + rng.integers(60, size=len(hours)), rng.lognormal(0, 2, len(hours)))


def campaigns(rng):
    """Batches of jobs that are alike in size."""
    counts = rng.geometric(0.3, 2500)
    return Trace(rng.lognormal(0, 1.5, 2500).cumsum().repeat(counts), rng.lognormal(0, 1.5, 2500).repeat(counts))


@pytest.mark.parametrize("traffic", [daily_cycle, hourly_batches, campaigns])
def test_traffic_that_no_markov_chain_made_is_predicted_too(traffic):
    trace = traffic(np.random.default_rng(0))
    for load, limit in [(0.6, 15), (0.85, 40)]:
        policy, speed = lc.CompleteRejection(limit * trace.mean_work), trace.load() / load
        modelled = trace.fit(policy, speed=speed).simulate(200_000, seed=0).loss_probability
        assert 1 / 1.5 < float(modelled) / trace.replay(policy, speed=speed).loss_probability < 1.5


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


@pytest.mark.parametrize(
    ("gaps", "searched"), [("constant", JOBS), ("monthly", JOBS), ("poisson", JOBS), ("constant", 2000)]
)
def test_sizes_in_runs_become_markov_work(monkeypatch, gaps, searched):
    monkeypatch.setattr(work_em, "_SEARCH_JOBS", searched)
    rng = np.random.default_rng(7)
    lengths = {"constant": np.ones(JOBS), "monthly": rng.integers(28, 32, JOBS), "poisson": rng.exponential(1, JOBS)}
    trace = trace_of(lengths[gaps], rng, switching(rng, [0.3, 3], 25))
    queue = trace.fit()
    assert trace.diagnose().work_model == "markov" and queue.note == str(trace.diagnose())
    assert [law.mean() for law in queue.work.laws] == pytest.approx([0.3, 3], rel=0.1)
    assert 1 - np.diag(queue.work.transitions) == pytest.approx([0.04, 0.04], rel=0.3)
    assert queue.work.mean() == pytest.approx(trace.mean_work, rel=1e-7, abs=0)
    assert 1 / 1.3 < ratio_to_replay(trace, 0.8, 15) < 1.3


def test_a_model_that_is_known_to_miss_runs_warns():
    rng = np.random.default_rng(7)
    trace = trace_of(np.ones(JOBS), rng, switching(rng, [0.3, 3], 25))
    with pytest.warns(FitWarning, match="weaker swings of the work"):
        assert isinstance(trace.fit(work="independent").work, lc.Empirical)
    assert trace.diagnose().misses == ()


@given(st.lists(st.sampled_from([0, 0, 1e-9, 1, 1, 2, 1e7]), min_size=2, max_size=40), st.integers(1, 30))
@settings(max_examples=25, deadline=None, derandomize=True)
@pytest.mark.filterwarnings("ignore::levelcross.traces.FitWarning")
def test_markov_work_keeps_the_recorded_mean(sizes, run):
    trace = Trace(np.arange(len(sizes) * run), np.repeat(sizes, run))
    assert trace.fit(work="markov")._system.work.mean() == pytest.approx(trace.mean_work, rel=1e-5, abs=0)


def test_a_quickened_trace_has_the_quickened_fit():
    rng = np.random.default_rng(2)
    trace = trace_of(rng.exponential(switching(rng, [0.2, 3], 20, 1000)), rng)
    queue = trace.quickened(2).quickened(3).fit(servers=3, routing="random", capacity=4)
    np.testing.assert_allclose(queue.arrivals.silent, 6 * trace.fit().arrivals.silent, rtol=1e-12)
    assert (queue.servers, queue.routing, queue.capacity) == (3, "random", 4)


@needs_data
@pytest.mark.filterwarnings("ignore::levelcross.traces.FitWarning")
@pytest.mark.parametrize(
    ("name", "work"),
    [
        ("azure-llm-code.csv", "GeneratedTokens"),
        ("azure-llm-conversation.csv", "GeneratedTokens"),
        ("seattle-weather.csv", "precipitation"),
        ("deckers-creek.rdb", None),
        ("nasa-ipsc.swf.gz", None),
        ("web-requests.csv", None),
    ],
)
def test_public_logs_are_predicted_within_a_factor_of_one_and_a_half(name, work):
    trace = read_trace(Path(os.environ["LEVELCROSS_DATA"]) / name, work=work)
    ratios = [ratio_to_replay(trace, load, limit) for load in (0.6, 0.85) for limit in (6, 15, 40)]
    ratios = [ratio for ratio in ratios if ratio is not None]
    assert 1 / 1.5 < min(ratios) <= max(ratios) < 1.5
