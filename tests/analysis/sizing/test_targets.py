import math
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import levelcross as lc
from levelcross.analysis.sizing import evaluators
from levelcross.analysis.sizing.from_runs import size_observed

EXPON, GAMMA = stats.expon(), stats.gamma(2, scale=0.5)
DAM = lc.Queue(0.8, EXPON, lc.PartialRejection(10))
BURSTS = lc.MarkovArrivals([[-2.1, 0.1], [0.05, -0.25]], [[2, 0], [0, 0.2]])


def close(value, rtol=1e-8):
    return pytest.approx(value, rel=rtol, abs=0)


def test_targets_with_closed_forms():
    plain = lc.Queue(0.8, EXPON)
    assert plain.max_arrival_rate(lc.Target(mean_wait=4)) == close(0.8)
    assert plain.required_speed(lc.Target(wait=5, share=1 - 0.8 / math.e)) == close(1.0)
    assert plain.required_speed(lc.Target(idle=0.1)) == close(0.8 / 0.9)
    assert plain.required_servers(0.5) == 1
    assert DAM.required_limit(lc.Target(lost_work=1e-3, idle=0.3)) == close(math.log(0.8 + 0.2 / 1e-3) / 0.2)
    assert DAM.required_limit(lc.Target(idle=0.21)) == close(-math.log((1 - 0.2 / 0.21) / 0.8) / 0.2)


@given(st.floats(0.5, 3000), st.floats(0.5, 0.999), st.floats(1e-9, 0.3))
def test_the_servers_are_the_least_that_meet_every_part(load, share, loss):
    queue = lc.Queue(load, EXPON, lc.Impatience(EXPON))

    def meets(servers):
        state = queue.replace(servers=servers).solve()
        return state.loss_probability <= loss and state.service_level(0.1) >= share

    servers = queue.required_servers(lc.Target(loss=loss, wait=0.1, share=share))
    assert meets(servers)
    assert servers == 1 or not meets(servers - 1)


def test_a_service_level_that_peaks_between_two_steps_is_found():
    queue = lc.Queue(8.0, EXPON, servers=9)
    levels = [queue.replace(capacity=capacity).solve().service_level(1) for capacity in range(9, 40)]
    assert queue.required_capacity(lc.Target(wait=1, share=max(levels) - 1e-9)) == 9 + np.argmax(levels)
    with pytest.raises(lc.ModelError, match=f"ceiling of {max(levels):.6g}"):
        queue.required_capacity(lc.Target(wait=1, share=max(levels) + 1e-6))

    impatient = queue.replace(policy=lc.Impatience(0.37))
    share = impatient.solve().service_level(0.37) - 1e-9
    assert impatient.required_limit(lc.Target(wait=0.37, share=share)) == close(0.37, 1e-6)


@pytest.mark.parametrize(
    ("question", "parts"),
    [
        (DAM.required_limit, {"loss": 1e-4, "mean_wait": 1}),
        (DAM.required_speed, {"loss": 1e-3, "idle": 0.1}),
        (DAM.max_arrival_rate, {"lost_work": 1e-3, "idle": 0.1}),
        (lc.Queue(0.8, EXPON).required_capacity, {"loss": 1e-6, "wait": 5, "share": 0.75}),
        (lc.Queue(8.0, EXPON).required_servers, {"mean_wait": 0.01, "idle": 0.2}),
    ],
)
def test_parts_that_conflict_are_named(question, parts):
    with pytest.raises(lc.ModelError, match="conflict") as caught:
        question(lc.Target(**parts))
    assert all(name in str(caught.value) for name in parts)


@pytest.mark.parametrize(
    ("question", "target", "message"),
    [
        (DAM.required_limit, lc.Target(idle=0.1), "floor of 0.2;"),
        (DAM.max_arrival_rate, lc.Target(idle=0.1), "required_speed"),
        (lc.Queue(2.0, GAMMA).required_capacity, 0.1, "floor of 0.5;"),
        (lc.Queue(8.0, EXPON, capacity=10).required_servers, 1e-3, "floor of 0.121661;"),
        (DAM.replace(routing="random").required_servers, 1e-6, "floor of 4.54"),
    ],
)
def test_a_target_that_nothing_meets(question, target, message):
    with pytest.raises(lc.ModelError, match=message):
        question(target)


@pytest.mark.parametrize("option", [{"method": "guess"}, {"rtol": 2}, {"seed": "x", "method": "simulate"}])
def test_bad_options_are_named(option):
    with pytest.raises(lc.ModelError, match=f"{next(iter(option))} is"):
        DAM.required_limit(0.1, **option)


@pytest.mark.parametrize("policy", [lc.PartialRejection, lc.CompleteRejection])
def test_a_loose_answer_is_safe_close_and_takes_few_solves(policy, monkeypatch):
    queue = lc.Queue(BURSTS, GAMMA, policy(1), speed=1.4)
    precise = queue.required_limit(1e-5, rtol=3e-6)
    solves, solve = [], evaluators.Solved.__call__
    monkeypatch.setattr(evaluators.Solved, "__call__", lambda self, value: solves.append(value) or solve(self, value))
    assert precise * (1 - 3e-6) <= queue.required_limit(1e-5, rtol=1e-3) <= precise * (1 + 1e-3)
    assert len(solves) <= 5


def test_simulation_errs_on_the_safe_side():
    exact = DAM.required_limit(0.02)
    simulated = DAM.required_limit(0.02, method="simulate", seed=1, rtol=0.01)
    assert exact <= simulated <= 1.05 * exact


def test_what_has_no_exact_route_is_sized_by_simulation():
    queue, target = lc.Queue(8.0, GAMMA), lc.Target(mean_wait=0.1)
    with pytest.raises(lc.UnsupportedError, match='method="simulate"'):
        queue.required_servers(target)
    servers = queue.required_servers(target, method="simulate", seed=1)
    waits = [queue.replace(servers=n).simulate(200_000, seed=2).mean_waiting_time.value for n in (servers, servers - 1)]
    assert waits[0] < 0.1 < waits[1]


def test_a_target_too_rare_to_simulate():
    with pytest.raises(lc.AccuracyError, match="too rare to simulate"):
        DAM.required_limit(1e-9, method="simulate", seed=1)


@pytest.mark.parametrize("start", [1e-3, 90.2, 1e6])
def test_a_staircase_is_sized_at_its_step(start):
    def observe(limit):
        return SimpleNamespace(loss_probability=float(np.mean(np.arange(1, 101) > limit)))

    assert 90 <= size_observed(observe, 0.1, "limit", start) <= 90 * (1 + 1e-4)
    assert size_observed(observe, 0.1, "servers", start) == 90


def test_a_service_level_alone_sets_no_limit_on_jobs_that_are_cut():
    dam, target = lc.Queue(0.8, stats.expon(), lc.PartialRejection(5)), lc.Target(wait=8, share=0.8)
    with pytest.raises(lc.ModelError, match="any small limit"):
        dam.required_limit(target)
    with pytest.raises(lc.ModelError, match="any small limit"):
        lc.Trace([0, 1, 3], 1).size(target, find="limit", policy=dam.policy)
    assert dam.required_limit(target.replace(loss=0.1)) == pytest.approx(dam.required_limit(0.1), rel=1e-6, abs=0)
    assert dam.replace(policy=lc.CompleteRejection(5)).required_limit(target) > 1
