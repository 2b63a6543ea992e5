import json
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import levelcross as lc
from levelcross.traces import Trace

RULES = {
    lc.PartialRejection: lambda level, work, limit: min(work, limit - level),
    lc.CompleteRejection: lambda level, work, limit: work if level + work <= limit else None,
    lc.Impatience: lambda level, work, limit: work if level <= limit else None,
}


def by_hand(trace, rule, limit, fall):
    level, previous, outcomes = 0.0, trace.times[0], []
    for time, work in zip(trace.times, trace.work, strict=True):
        level, previous = fall(level, time - previous), time
        entered = rule(level, work, limit)
        outcomes.append((level, entered or 0, entered is None or entered < work))
        level += entered or 0
    return map(np.array, zip(*outcomes, strict=True))


def poisson_trace(jobs, rate=1.0):
    rng = np.random.default_rng(3)
    return Trace(rng.exponential(1 / rate, jobs).cumsum(), rng.exponential(1, jobs))


def test_a_small_trace_job_by_job():
    replay = Trace([10, 0, 1, 1], [1, 3, 2, 1]).replay(lc.PartialRejection(4.5))
    assert replay.workload_at_arrival.tolist() == [0, 2, 4, 0]
    assert replay.admitted_work.tolist() == [3, 2, 0.5, 1]
    assert replay.to_frame().sort_index()["lost"].tolist() == [False, False, False, True]
    assert json.loads(json.dumps(replay.to_dict())) == pytest.approx(
        {
            "jobs": 4,
            "losses": 1,
            "loss_probability": 0.25,
            "lost_work_fraction": 0.5 / 7,
            "idle_probability": 0.45,
            "throughput": 0.3,
            "mean_workload": (2.5 + 4.5**2 / 2) / 10,
            "max_workload": 4.5,
            "utilization": 0.55,
            "mean_waiting_time": 1.5,
        }
    )


def test_ties_go_in_file_order_and_an_exact_fit_is_admitted():
    assert Trace([0, 0], [3, 2]).replay(lc.CompleteRejection(4)).admitted_work.tolist() == [3, 0]
    assert Trace([0, 0], [2, 3]).replay(lc.CompleteRejection(4)).admitted_work.tolist() == [2, 0]
    assert Trace([0, 0, 0, 0], [0.1, 0.1, 0.1, 0]).replay(lc.CompleteRejection(0.3)).losses == 0
    assert Trace([5], [0]).replay().to_dict()["lost_work_fraction"] == 0


@given(
    st.lists(st.tuples(st.integers(0, 40), st.integers(0, 6)), min_size=1, max_size=40),
    st.sampled_from(list(RULES)),
    st.integers(1, 8),
)
@settings(max_examples=100, deadline=None, derandomize=True)
def test_whole_numbers_agree_exactly_with_the_recursion(jobs, policy, limit):
    trace = Trace(*zip(*jobs, strict=True))
    replay = trace.replay(policy(limit), speed=2)
    found, entered, lost = by_hand(trace, RULES[policy], limit, lambda level, gap: max(level - 2 * gap, 0))
    np.testing.assert_allclose(replay.workload_at_arrival, found, atol=1e-12)
    np.testing.assert_allclose(replay.admitted_work, entered, atol=1e-12)
    assert replay.lost.tolist() == lost.tolist()


@pytest.mark.parametrize("policy", RULES)
@pytest.mark.parametrize(
    ("speed", "fall"),
    [
        (lambda x: 0.5 + x, lambda level, gap: max((level + 0.5) * math.exp(-gap) - 0.5, 0)),
        (lambda x: x, lambda level, gap: level * math.exp(-gap)),
    ],
)
def test_speed_that_depends_on_the_level(policy, speed, fall):
    trace = poisson_trace(5000)
    replay = trace.replay(policy(3), speed=speed)
    found, _, lost = by_hand(trace, RULES[policy], 3, fall)
    np.testing.assert_allclose(replay.workload_at_arrival, found, rtol=1e-8, atol=1e-9)
    assert replay.lost.tolist() == lost.tolist()


def test_a_long_trace_matches_the_closed_forms():
    replay = poisson_trace(400_000, rate=0.5).replay()
    assert (replay.losses, replay.idle_probability) == (0, pytest.approx(0.5, rel=0.01))
    assert replay.mean_workload == pytest.approx(1, rel=0.03)


def test_random_policies_follow_their_seed():
    trace = poisson_trace(40_000)
    for policy in (lc.Balking(lambda x: np.exp(-x)), lc.Impatience(stats.expon())):
        replay = trace.replay(policy, seed=1)
        assert replay.lost.tolist() == trace.replay(policy, seed=1).lost.tolist()
        assert replay.lost.tolist() != trace.replay(policy, seed=2).lost.tolist()
        assert replay.loss_probability == pytest.approx(np.mean(1 - np.exp(-replay.workload_at_arrival)), abs=0.01)


def test_a_policy_of_the_user():
    class HalfWhenBusy(lc.Policy):
        def admit(self, level, work, rng):
            if work > 100:
                raise KeyError("mine")
            return None if level > 2 else work / 2 if level else work

    replay = Trace([0, 0, 0], [2, 2, 2]).replay(HalfWhenBusy())
    assert (replay.admitted_work.tolist(), replay.admitted.tolist()) == ([2, 1, 0], [True, True, False])
    with pytest.raises(KeyError, match="mine"):
        Trace([0], [101]).replay(HalfWhenBusy())


def test_bad_arguments_and_pickling():
    trace = poisson_trace(50)
    with pytest.raises(lc.ModelError, match="speed"):
        trace.replay(speed=-1)
    with pytest.raises(lc.ModelError, match="policy"):
        trace.replay("partial")
    copy, replay = pickle.loads(pickle.dumps((trace, trace.replay())))
    assert copy.replay().to_dict() == replay.to_dict()
