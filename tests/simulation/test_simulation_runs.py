"""Seeds, threads, intervals, refusals and the result objects."""

import json
import math
import pickle
import threading
import tracemalloc

import numpy as np
import pytest
from scipy import stats

import levelcross as lc

EXP = stats.expon()
DAM = lc.Queue(0.8, EXP, lc.PartialRejection(5))


@pytest.mark.parametrize(
    "queue", [DAM, lc.Queue(lambda x: 2 / (1 + x), stats.lognorm(1.0), speed=lambda x: 1 + x, vacation=0.5)]
)
def test_threads_change_nothing(queue):
    one, many = (queue.simulate(530_000, seed=1, threads=threads) for threads in (1, 3))
    assert one.to_dict() == many.to_dict()
    assert np.array_equal(one.workload.sf(np.arange(50.0)), many.workload.sf(np.arange(50.0)))


def test_seeds():
    def loss(seed):
        return DAM.simulate(5000, seed=seed).lost_work_fraction.value

    sequence, rng = np.random.SeedSequence(7), np.random.default_rng(7)
    assert loss(7) == loss(sequence) == loss(sequence) != loss(8)
    assert loss(np.random.default_rng(7)) == loss(rng) != loss(rng)
    assert loss(None) != loss(None)


@pytest.mark.parametrize(("load", "limit"), [(0.8, 5.0), (0.7, 18.0), (1.1, 10.0)])
def test_intervals_cover_as_often_as_they_say(load, limit):
    decay = math.exp(-(1 - load) * limit)
    idle = (1 - load) / (1 - load * decay)
    mean = idle * load * (1 - decay * (1 + (1 - load) * limit)) / (1 - load) ** 2
    exact = {"loss_probability": idle * decay, "idle_probability": idle, "mean_workload": mean, "throughput": load}
    queue = lc.Queue(load, EXP, lc.PartialRejection(limit))
    runs = [queue.simulate(40_000, seed=seed) for seed in range(500)]
    for name, value in exact.items():
        intervals = np.array([getattr(run, name).interval(0.95) for run in runs])
        assert 0.92 <= np.mean((intervals[:, 0] <= value) & (value <= intervals[:, 1])) <= 0.98, name


def test_with_no_losses_seen_the_interval_still_holds_the_truth():
    seen = lc.Queue(0.5, EXP, lc.PartialRejection(30)).simulate(100_000, seed=1)
    low, high = seen.loss_probability.interval()
    assert seen.losses == seen.loss_probability.value == low == 0
    assert 3 / 100_000 < high < 1e-3
    assert seen.log_loss_probability.interval() == (-math.inf, math.log(high))
    assert seen.loss_probability.interval(0.999)[1] > high
    assert json.loads(json.dumps(seen.to_dict(), allow_nan=False))["log_loss_probability"]["value"] is None


def test_memory_does_not_grow_with_the_run():
    def peak(arrivals):
        tracemalloc.start()
        DAM.simulate(arrivals, seed=1, threads=1)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(20_000_000) < 1.2 * peak(1_000_000) < 8e6


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_every_thread(threads, ctrl_c):
    with pytest.raises(KeyboardInterrupt):
        ctrl_c.start()
        DAM.simulate(10**13, seed=1, threads=threads)
    assert not any(thread.name.startswith("levelcross") for thread in threading.enumerate())


class Everything(lc.Policy):
    def admit(self, level, work, rng):
        return work


@pytest.mark.parametrize(
    "queue",
    [
        lc.Queue(1.0, EXP),
        lc.Queue(lc.Renewal(0.5), EXP),
        lc.Queue(3.0, EXP, lc.Balking(0.5)),
        lc.Queue(3.0, EXP, lc.CompleteRejection(math.inf)),
        lc.Queue(0.1, stats.lomax(0.9), lc.Impatience(3)),
        lc.Queue(lambda x: 0.1 + 0.001 * x, EXP),  # stays low for ages, and then runs away
        lc.Queue(1.2, EXP, Everything()),
    ],
)
def test_no_number_without_a_steady_state(queue):
    with pytest.raises(lc.UnstableError):
        queue.simulate(10_000, seed=1)


def test_a_run_that_is_too_short_says_so():
    with pytest.raises(lc.AccuracyError, match="still climbing"):
        lc.Queue(2.0, EXP, lc.PartialRejection(1e9)).simulate(10_000, seed=1)
    with pytest.warns(lc.AccuracyWarning, match="remembers"):
        lc.Queue(0.999, EXP).simulate(10_000, seed=1)
    rarely_switching = lc.MarkovArrivals([[-0.2 - 1e-7, 1e-7], [1e-7, -3 - 1e-7]], [[0.2, 0], [0, 3]])
    with pytest.warns(lc.AccuracyWarning, match="remembers"):
        DAM.replace(arrivals=rarely_switching).simulate(10_000, seed=1)


def test_an_infinite_mean_has_an_infinite_error():
    seen = lc.Queue(0.05, stats.lomax(1.9)).simulate(50_000, seed=1)
    assert seen.mean_workload.interval()[1] == seen.mean_number_in_system.stderr == math.inf


@pytest.mark.parametrize(
    "options", [{"arrivals": 0}, {"arrivals": 2.5}, {"arrivals": "9"}, {"seed": -1}, {"seed": "x"}, {"threads": 0}]
)
def test_bad_arguments_are_named(options):
    with pytest.raises(lc.ModelError, match=f"^{next(iter(options))} is"):
        DAM.simulate(**{"arrivals": 1e4, **options})


def test_arrivals_that_stop_for_good():
    with pytest.raises(lc.ModelError, match="stop for good"):
        lc.Queue(lambda x: min(x, 0.5), EXP).simulate(1000, seed=1)


@pytest.mark.parametrize("answer", [-1.0, 1e9, math.nan, True, "yes"])
def test_a_policy_that_gives_nonsense(answer):
    class Wrong(lc.Policy):
        def admit(self, level, work, rng):
            return answer

    with pytest.raises(lc.ModelError, match=r"Wrong\.admit"):
        lc.Queue(0.5, EXP, Wrong()).simulate(100, seed=1)


def test_a_users_exception_comes_through():
    class Broken(lc.Policy):
        def admit(self, level, work, rng):
            raise ZeroDivisionError("mine")

    with pytest.raises(ZeroDivisionError, match="mine"):
        lc.Queue(0.5, EXP, Broken()).simulate(100, seed=1)


def test_rates_are_not_asked_above_the_limit():
    seen = lc.Queue(lambda x: 1 - x / 5, EXP, lc.PartialRejection(5)).simulate(20_000, seed=1)
    assert seen.workload.support() == (0, 5)


def test_result_prints_and_pickles():
    seen = DAM.replace(arrivals=lambda x: 1 / (1 + x)).simulate(10_000, seed=1)
    assert "loss_probability" in repr(seen)
    assert seen._repr_html_().count("<tr>") == 11
    assert f"{seen.throughput:.3f}" == f"{float(seen.throughput):.3f}"
    copy = pickle.loads(pickle.dumps(seen))
    assert copy.to_dict() == seen.to_dict()
    assert copy.workload.sf(1.0) == seen.workload.sf(1.0)
    assert copy.number_at_arrival.atoms == seen.number_at_arrival.atoms
    with pytest.raises(lc.ModelError, match="level is 95"):
        seen.throughput.interval(95)


def test_rare_huge_jobs_that_the_run_missed_are_not_passed_over():
    work = lc.Empirical([1, 1e9], [1, 1e-9])
    with pytest.warns(lc.AccuracyWarning, match="rare large values"):
        lc.Queue(0.4, work).simulate(10_000, seed=1)
    seen = lc.Queue(0.4, work, lc.CompleteRejection(50)).simulate(10_000, seed=1)
    assert seen.lost_work_fraction.value == pytest.approx(0.5)


def test_a_level_that_moves_less_than_rounding_gives_a_warning():
    with pytest.warns(lc.AccuracyWarning, match="rounding"):
        DAM.replace(arrivals=1e12).simulate(10_000, seed=1)
