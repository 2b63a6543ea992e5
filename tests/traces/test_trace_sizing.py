"""`Trace.size`, and the verdict on a model."""

import pickle
import re

import numpy as np
import pytest
from scipy import stats

import levelcross as lc

#: Two rates of arrival, and the mean time for which each lasts.
TRAFFIC = {"poisson": ((0.8, 0.8), (10, 10)), "bursts": ((0.3, 4.0), (60, 8))}


def seeded_log(rng, traffic="poisson", jobs=3000):
    rates, stays = TRAFFIC[traffic]
    lengths = rng.exponential(np.resize(stays, jobs))
    integrated = np.append(0, np.cumsum(lengths * np.resize(rates, jobs)))
    times = np.interp(200 + rng.exponential(1, jobs).cumsum(), integrated, np.append(0, np.cumsum(lengths)))
    return lc.Trace(times, rng.exponential(1, jobs))


def true_model(traffic, **design):
    rates, stays = TRAFFIC[traffic]
    switching = np.array([[-1, 1], [1, -1]]) / np.array(stays)[:, None]
    return lc.Queue(lc.MarkovArrivals(switching - np.diag(rates), np.diag(rates)), stats.expon(), **design)


@pytest.fixture(scope="module")
def log():
    return seeded_log(np.random.default_rng(0))


@pytest.mark.parametrize("traffic", TRAFFIC)
@pytest.mark.parametrize(
    ("find", "target", "policy"),
    [("limit", 0.01, lc.PartialRejection(1)), ("speed", lc.Target(wait=3, share=0.9), lc.AcceptAll())],
)
def test_intervals_cover_the_answer_of_the_model_that_made_the_log(traffic, find, target, policy):
    truth = getattr(true_model(traffic, policy=policy), f"required_{find}")(target, rtol=1e-3)
    rng = np.random.default_rng(1)
    sizings = [seeded_log(rng, traffic, 5000).size(target, find=find, policy=policy, rtol=1e-2) for _ in range(50)]
    lows, highs = np.transpose([sizing.interval for sizing in sizings])
    assert np.mean((lows <= truth) & (truth <= highs)) >= 0.88
    assert truth / 4 < np.median(lows) and np.median(highs) < 5 * truth


@pytest.mark.parametrize(
    ("find", "design", "short"),
    [
        ("limit", {"policy": lc.PartialRejection(1)}, lambda value: {"policy": lc.PartialRejection(0.999 * value)}),
        ("speed", {"policy": lc.PartialRejection(8)}, lambda value: {"speed": 0.999 * value}),
        ("servers", {"policy": lc.Impatience(1), "speed": 0.1}, lambda value: {"servers": value - 1}),
        ("capacity", {"servers": 2, "speed": 0.5}, lambda value: {"capacity": value - 1}),
    ],
)
def test_the_answer_just_meets_the_target_in_the_replay(log, find, design, short):
    sizing = log.size(0.02, find=find, **design)
    assert (sizing.basis, sizing.by_replay) == ("replay", sizing.value)
    assert log.replay(**sizing.arguments).losses <= 60 < log.replay(**sizing.arguments | short(sizing.value)).losses
    assert sizing.by_model == pytest.approx(sizing.value, rel=0.2)
    assert pickle.loads(pickle.dumps(sizing)).to_dict() == sizing.to_dict()


def test_the_highest_arrival_rate(log):
    policy = lc.PartialRejection(8)
    pace = log.size(0.02, find="arrivals", policy=policy).value / log.arrival_rate
    assert log.quickened(pace).replay(policy).losses <= 60 < log.quickened(1.001 * pace).replay(policy).losses


@pytest.mark.parametrize("traffic", TRAFFIC)
def test_the_model_goes_beyond_the_log(traffic):
    trace = seeded_log(np.random.default_rng(2), traffic)
    design = {"policy": lc.PartialRejection(1), "speed": 1.5}
    sizing = trace.size(1e-6, find="limit", **design)
    assert sizing.basis == "model" and sizing.by_replay < sizing.value and sizing.replay.losses == 0
    assert sizing.value == pytest.approx(trace.fit(**design).required_limit(1e-6), rel=2e-3)
    assert sizing.interval[0] < true_model(traffic, **design).required_limit(1e-6, rtol=1e-3) < sizing.interval[1]


def test_a_model_that_misses_in_the_replay_gives_way_to_it(log):
    with_burst = lc.Trace(np.append(log.times, [log.times[1500]] * 60), np.append(log.work, [1] * 60))
    with pytest.warns(lc.FitWarning):
        sizing = with_burst.size(1e-3, find="limit", policy=lc.PartialRejection(1), speed=2, arrivals="poisson")
    assert sizing.by_model < 20 < sizing.value == sizing.by_replay and sizing.replay.losses <= 3


def test_simulation_sizes_what_has_no_exact_route(log):
    target = lc.Target(wait=1, share=0.999)
    sizing = log.size(target, find="servers", speed=0.1)
    erlang_c = lc.Queue(log.arrival_rate, stats.expon(scale=log.mean_work), speed=0.1).required_servers(target)
    assert sizing.basis == "simulation" and abs(sizing.by_model - erlang_c) <= 1


@pytest.mark.parametrize("policy", [lc.CompleteRejection, lc.Impatience])
def test_a_service_level_that_only_a_small_limit_meets(log, policy):
    def level(limit):
        return log.replay(policy(limit), speed=0.7).service_level(1)

    share = max(map(level, np.geomspace(0.5, 4, 20))) - 0.01
    assert (
        level(8)
        < share
        <= level(log.size(lc.Target(wait=1, share=share), find="limit", policy=policy(1), speed=0.7).value)
    )


def test_a_draft_above_the_inflow_is_named(log):
    with pytest.raises(lc.ModelError, match="lower the speed"):
        log.size(lc.Target(idle=0.05), find="limit", policy=lc.PartialRejection(1), speed=2)


def test_the_verdict_names_what_differs():
    trace, policy = seeded_log(np.random.default_rng(3), "bursts"), lc.Impatience(10)
    wrong = lc.compare(true_model("poisson", policy=policy).solve(), trace.replay(policy))
    assert wrong.agrees is False and {"loss", "time empty"} <= set(wrong.differing)
    assert lc.compare(true_model("bursts", policy=policy).solve(), trace.replay(policy)).agrees


def test_no_losses_on_either_side_is_no_agreement(log):
    policy = lc.Impatience(100)
    assert lc.compare(true_model("poisson", policy=policy).solve(), log.replay(policy)).agrees is None


@pytest.mark.parametrize(
    ("late", "expected", "verdict"),
    [(150, 114, "agree on .*service level"), (6, 2, r"too few late jobs.*0.9993 against 0.998 \(6 of 3,000 jobs late")],
)
def test_a_service_level_is_judged_by_its_late_jobs(log, late, expected, verdict):
    replay = log.replay(speed=2)
    wait = np.sort(replay.waits)[-late - 1]
    model = true_model("poisson")
    model = model.replace(speed=model.required_speed(lc.Target(wait=wait, share=1 - expected / 3000)))
    assert re.search(verdict, lc.compare(model.solve(), replay, lc.Target(wait=wait, share=0.9), quantiles=[]).verdict)
