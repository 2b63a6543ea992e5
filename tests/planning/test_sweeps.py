import io
import itertools
import json
import multiprocessing
import os
import sys
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import levelcross as lc
from levelcross.planning import batches, files

QUEUE = lc.Queue(0.8, stats.expon(), lc.PartialRejection(10))
VARIED = {"speed": [1, lambda x: 1 + 0.1 * x], "work": [stats.expon(), stats.triang(0.5, 0, 2)], "limit": [2, 5, -1]}


def test_rows_come_in_order_with_the_closed_form():
    frame = lc.sweep(QUEUE, arrivals=[0.5, 1.5], limit=np.linspace(1, 40, 50))
    assert frame["arrivals"].tolist() == [0.5] * 50 + [1.5] * 50
    load, limit = frame["arrivals"], frame["limit"]
    np.testing.assert_allclose(frame["loss_probability"], (1 - load) / (np.exp((1 - load) * limit) - load), rtol=1e-9)
    assert frame["reason"].isna().all()


@pytest.mark.parametrize("policy", [lc.PartialRejection, lc.CompleteRejection, lc.Impatience])
def test_rows_are_what_solve_gives(policy):
    frame = lc.sweep(QUEUE, measures="all", policy=[policy], limit=[3, stats.expon(scale=4)], vacation=[None, 1.0])
    queues = [QUEUE.replace(policy=policy(k), vacation=v) for k in (3, stats.expon(scale=4)) for v in (None, 1.0)]
    states = [queue.solve() for queue in queues]
    expected = pd.DataFrame([state.to_dict() for state in states])
    expected["mean_waiting_time"] = [state.mean_waiting_time for state in states]
    # A row's error also covers the mean wait, which is a moment of a law.
    expected["error"] = np.maximum(expected["error"], [state.waiting_time._moment_error(1) for state in states])
    pd.testing.assert_frame_equal(frame[expected.columns], expected, check_exact=True)


def test_a_failing_point_becomes_a_row_with_its_reason():
    frame = lc.sweep(QUEUE.replace(policy=lc.AcceptAll()), speed=[2, 0.5, -1, lambda x: {}[0], 4])
    assert frame["idle_probability"].tolist() == pytest.approx(
        [0.6, np.nan, np.nan, np.nan, 0.8], nan_ok=True, rel=1e-6, abs=0
    )
    assert [reason.split(":")[0] for reason in frame["reason"].dropna()] == ["UnstableError", "ModelError", "KeyError"]


def test_axes_of_policies_single_values_and_nothing():
    frame = lc.sweep(QUEUE, policy=[lc.AcceptAll(), lc.Impatience, lc.PartialRejection(1)], limit=10, speed=1)
    assert frame["policy"].tolist() == ["AcceptAll", "Impatience", "PartialRejection"]
    assert frame["loss_probability"][[0, 2]].tolist() == [0, lc.sweep(QUEUE)["loss_probability"].item()]
    assert lc.sweep(QUEUE, limit=[]).empty and lc.solve_many([]) == []
    assert lc.sweep(QUEUE, speed=[lambda x: 1 + x, lambda x: 2 + x])["speed"].is_unique


@pytest.mark.parametrize("bad", [{"limt": [1]}, {"limit": "12"}, {"measures": ["los"]}, {"executor": 2}, {"rtol": 2}])
def test_bad_arguments_are_named(bad):
    with pytest.raises(lc.ModelError, match=next(iter(bad))):
        lc.sweep(QUEUE, **bad)


def test_rows_short_of_their_tolerance_give_one_warning_or_a_reason():
    critical = QUEUE.replace(arrivals=1.0)
    with pytest.warns(lc.AccuracyWarning, match="2 rows") as caught:
        lc.sweep(critical, limit=[5, 1e8, 2e8])
    assert len(caught) == 1
    assert lc.sweep(critical, rtol=1e-9, limit=[5, 1e8])["reason"].notna().tolist() == [False, True]


@pytest.mark.parametrize("count", [3, 300])
def test_solve_many_gives_whole_steady_states(count):
    queues = [QUEUE.replace(arrivals=rate) for rate in np.linspace(0.1, 2, count)]
    states, alone = lc.solve_many(iter(queues)), queues[-1].solve()
    assert [state.arrival_rate for state in states] == [queue.arrivals for queue in queues]
    assert (states[-1].to_dict(), states[-1].workload.mean()) == (alone.to_dict(), alone.workload.mean())


def test_solve_many_raises_the_first_failure_with_its_position():
    with pytest.raises(lc.UnstableError) as caught:
        lc.solve_many([QUEUE, lc.Queue(2, 1)])
    assert "queues[1]" in caught.value.__notes__[0]


def test_lambdas_and_laws_travel_to_processes_and_what_cannot_spoils_only_its_own_row():
    lock = threading.Lock()
    stuck = QUEUE.replace(speed=lambda x: lock and 1 + x)
    curved = QUEUE.replace(speed=lambda x: 1 + x)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pd.testing.assert_frame_equal(lc.sweep(QUEUE, executor=pool, **VARIED), lc.sweep(QUEUE, **VARIED))
        assert lc.solve_many([curved], executor=pool)[0].workload.sf(1) == curved.solve().workload.sf(1)
        made = stats.truncate(2 * stats.make_distribution(stats.gamma)(a=2.0), ub=9.0)
        assert lc.sweep(QUEUE, executor=pool, work=[made]).equals(lc.sweep(QUEUE, work=[made]))
        frame = lc.sweep(QUEUE, executor=pool, speed=[curved.speed, stuck.speed, 2])
        assert frame["reason"].notna().tolist() == [False, True, False]


def test_a_lost_batch_is_narrowed_to_the_item_at_fault():
    def task(items):
        if 77 in items:
            raise ConnectionError
        return iter(items)

    results = batches.run_all(task, range(200), None, None)
    assert isinstance(results.pop(77), batches.Failure) and results == [*range(77), *range(78, 200)]


def test_an_interrupt_abandons_the_rest(monkeypatch):
    started, release, done = threading.Event(), threading.Event(), []

    def task(items):
        started.set()
        release.wait(10)
        return (done.append(item) for item in items)

    def interrupt(_):
        started.wait(10)
        raise KeyboardInterrupt

    monkeypatch.setattr(batches, "_next", interrupt)
    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(KeyboardInterrupt):
            batches.run_all(task, range(10_000), pool, None)
        release.set()
    assert done == [0]


@pytest.mark.parametrize("terminal", [True, False])
def test_a_bar_shows_only_on_a_terminal(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(batches, "QUIET_SECONDS", 0)
    lc.sweep(QUEUE, limit=[1, 2, 3])
    assert "0/3" in stream.getvalue() if terminal else stream.getvalue() == ""


def test_files_hold_every_digit_and_no_formula(tmp_path):
    frame = pd.DataFrame({"loss": [0.1 + 0.2, np.nan, -np.inf], "reason": [None, "=1+1", "@x"]})
    for name in ("t.csv", "t.json", "t.parquet"):
        files.write_table(frame, tmp_path / name)
    assert (tmp_path / "t.csv").read_text() == "loss,reason\n0.30000000000000004,\n,'=1+1\n-inf,'@x\n"
    rows = json.loads((tmp_path / "t.json").read_text(), parse_constant=pytest.fail)
    assert [row["loss"] for row in rows] == [0.1 + 0.2, None, None]
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "t.parquet"), frame)


def test_a_write_that_fails_leaves_the_old_file(tmp_path):
    target = tmp_path / "t.csv"
    target.write_text("old")
    with pytest.raises(KeyboardInterrupt), files.replacing(target) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert target.read_text() == "old" and os.listdir(tmp_path) == ["t.csv"]


def test_servers_routing_and_capacity_are_axes_and_waits_are_measures():
    measures = ["utilization", "mean_waiting_time", "service_level(0.5)", "waiting_time.ppf(0.95)"]
    table = lc.sweep(lc.Queue(1.5, stats.expon()), servers=[2, 3], routing=["least-work", "random"], measures=measures)
    assert table["servers"].tolist() == [2, 2, 3, 3] and table["routing"][1] == "random"
    # Erlang C, or one server with its share of the arrivals.
    delayed, decay = np.array([9 / 14, 0.75, 9 / 38, 0.5]), np.array([0.5, 0.25, 1.5, 0.5])
    exact = [1.5 / table["servers"], delayed / decay, 1 - delayed * np.exp(-decay / 2), np.log(20 * delayed) / decay]
    np.testing.assert_allclose(table[measures].T, exact, rtol=1e-9)
    table = lc.sweep(lc.Queue(0.5, stats.expon(), servers=2), capacity=[1, 2, None])
    assert table["reason"][0].startswith("ModelError") and table["capacity"][2] == np.inf
    np.testing.assert_allclose(table["loss_probability"][1:], [1 / 13, 0], rtol=1e-9)


@pytest.mark.parametrize("name", ["service_level(-1)", "service_level(x)", "waiting_time.ppf(95)", "waiting_time"])
def test_a_bad_measure_is_named(name):
    with pytest.raises(lc.ModelError, match="measures has"):
        lc.sweep(lc.Queue(0.5, stats.expon()), measures=name)


def test_too_many_points_are_refused_before_they_are_built():
    queue = lc.Queue(0.5, stats.expon(), lc.Impatience(1))
    endless = {"speed": range(1, 10**4), "limit": itertools.count(1)}
    for axes in ({"limit": range(1, 10**9)}, {"limit": range(10**30)}, endless):
        with pytest.raises(lc.ModelError, match="at most 10,000,000"):
            lc.sweep(queue, **axes)


def test_threads_leave_the_warning_filters_alone():
    queue, laws = lc.Queue(0.3, 1.0, lc.PartialRejection(3)), [stats.invgauss(0.3 + k / 10) for k in range(8)]
    lc.sweep(queue, work=laws[:1])  # importing a module may add a filter
    filters, before = warnings.filters, list(warnings.filters)
    seen = []

    def speed(x):
        seen.append(warnings.filters is filters and filters == before)
        return 1 + 0 * x

    with ThreadPoolExecutor(4) as pool:
        table = lc.sweep(queue, executor=pool, work=laws, speed=[1.0, speed])
    assert table["reason"].isna().all()
    assert all(seen) and warnings.filters is filters and filters == before
