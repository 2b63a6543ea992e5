"""Replay with several servers, a capacity and a varying speed, against plain loops; and its intervals."""

import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import levelcross as lc
from levelcross.traces.replay import replay_jobs


class HalfWhenBusy(lc.Policy):
    def admit(self, level, work, rng):
        if level > 0.4001:
            return None
        return work / 2 if level else work


#: Each policy in tenths, with its rule in whole numbers.
POLICIES = [
    (lc.AcceptAll(), lambda level, work: work),
    (lc.Impatience(0), lambda level, work: None if level else work),
    (lc.Impatience(0.3), lambda level, work: work if level <= 3 else None),
    (lc.CompleteRejection(0.7), lambda level, work: work if level + work <= 7 else None),
    (lc.PartialRejection(0.7), lambda level, work: min(work, 7 - level) if level < 7 or not work else None),
    (lc.Balking(lambda x: x < 0.25), lambda level, work: work if level < 2.5 else None),
    (HalfWhenBusy(), lambda level, work: None if level > 4 else Fraction(work, 2) if level else work),
]


def replayed(times, work, policy=None, speed=1.0, seed=1, **options):
    times, work = np.asarray(times, float), np.asarray(work, float)
    return replay_jobs(times, work, None, policy or lc.AcceptAll(), speed, seed, **options)


def by_hand(times, works, rule, servers, routing, capacity, chosen):
    """In exact arithmetic. Of servers with equal work it takes the one in `chosen`, and checks that it may."""
    free, present, waits = [times[0]] * servers, [], []
    idle = area = 0
    for job, (time, work, server) in enumerate(zip(times, works, chosen, strict=True)):
        if routing == "least-work":
            assert max(free[server], time) == max(min(free), time)
        elif routing == "round-robin":
            assert server == job % servers
        present = [(end, own) for end, own in present if end > time]
        count = sum(routing == "least-work" or own == server for _, own in present)
        level = max(free[server] - time, 0)
        entered = None if count >= (capacity or math.inf) else rule(level, work)
        waits.append(math.nan if entered is None else float(level))
        if entered is not None:
            idle += max(time - free[server], 0)
            free[server] = time + level + entered
            present.append((free[server], server))
            area += ((level + entered) ** 2 - level**2) / 2
    idle += sum(max(times[-1] - end, 0) for end in free)
    area -= sum(max(end - times[-1], 0) ** 2 / 2 for end in free)
    return np.array(waits), float(idle), float(area)


@given(
    jobs=st.lists(st.tuples(st.integers(0, 2), st.integers(0, 9)), min_size=8, max_size=50),
    policy=st.sampled_from(POLICIES),
    servers=st.sampled_from([1, 2, 3, 5]),
    routing=st.sampled_from(["least-work", "random", "round-robin"]),
    room=st.sampled_from([None, 0, 1, 3]),
    as_function=st.booleans(),
)
@settings(max_examples=250, deadline=None, derandomize=True)
def test_tenths_agree_with_exact_arithmetic(jobs, policy, servers, routing, room, as_function):
    gaps, works = zip(*jobs, strict=True)
    times = np.cumsum(gaps).tolist()
    capacity = None if room is None else room + (servers if routing == "least-work" else 1)
    speed = (lambda x: 2.0) if as_function and servers == 1 else 2.0
    options = {"servers": servers, "routing": routing, "capacity": capacity}
    replay = replayed(np.divide(times, 20), np.divide(works, 10), policy[0], speed, **options)
    waits, idle, area = by_hand(times, works, policy[1], servers, routing, capacity, replay.server.tolist())
    np.testing.assert_allclose(replay.waits, waits / 20, atol=1e-12)
    assert replay.service_level(0.1) == np.mean(waits <= 2)
    span = servers * (times[-1] - times[0]) or math.inf
    assert replay.idle_probability == pytest.approx(idle / span, rel=1e-10, abs=1e-12)
    assert replay.idle_before.sum() * servers == pytest.approx(idle / 20, rel=1e-10, abs=1e-12)
    assert replay.mean_workload == pytest.approx(area / span / 10, rel=1e-10, abs=1e-12)
    paths = [replay.path(server) for server in range(servers)]
    assert sum(np.trapezoid(path.levels, path.times) for path in paths) == pytest.approx(area / 200, abs=1e-12)


def test_later_jobs_change_the_times_of_earlier_ones():
    # At speed x a level halves in log 2, and a job ends when the level is down to the work behind it.
    replay = replayed([0, math.log(2), math.log(3)], [4, 1, 2], speed=lambda x: x)
    assert replay.workload_at_arrival == pytest.approx([0, 2, 2], rel=1e-8, abs=0)
    first_end, second_end = math.log(3) + math.log(4 / 3), math.log(3) + math.log(4 / 2)
    assert replay.waits == pytest.approx([0, first_end - math.log(2), second_end - math.log(3)], rel=1e-8, abs=0)
    assert replay.sojourns == pytest.approx([first_end, second_end - math.log(2), math.inf], rel=1e-8, abs=0)
    assert replay.sojourn_time.sf(1e9) == pytest.approx(1 / 3, rel=1e-12, abs=0)
    times, levels = replay.path()
    early = times < math.log(2)
    assert early.sum() > 5
    assert levels[early][1:] == pytest.approx(4 * np.exp(-times[early][1:]), rel=1e-8, abs=0)


def test_a_capacity_at_a_varying_speed_counts_the_jobs_that_have_not_ended():
    rng = np.random.default_rng(1)
    times = rng.exponential(0.7, 3000).cumsum()
    replay = replayed(times, rng.exponential(1, 3000), speed=lambda x: 0.5 + x / 3, capacity=3)
    ends = np.sort((times + replay.sojourns)[replay.admitted])
    present = np.cumsum(replay.admitted) - replay.admitted - np.searchsorted(ends, times)
    assert replay.losses > 300
    assert np.array_equal(present == 3, replay.lost)


def test_laws_frame_and_pickle():
    replay = replayed([0, 0, 0, 0, 9], [1, 2, 3, 4, 1], lc.Impatience(1), servers=2)
    assert replay.waiting_time.atoms == {0: 0.75, 1: 0.25}
    assert replay.sojourn_time.ppf([0, 0.5, 0.51, 1]).tolist() == [1, 1, 2, 4]
    assert replay.sojourn_time.expect(np.square) == 5.5
    frame = pickle.loads(pickle.dumps(replay)).to_frame()
    assert frame["server"].tolist() == [0, 1, 0, 1, 1]
    np.testing.assert_array_equal(frame["wait"], [0, 0, 1, math.nan, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda replay: replay.interval("losses"), "measure is"),
        (lambda replay: replay.interval("service_level"), "wait goes with"),
        (lambda replay: replay.interval("utilization", wait=1), "wait goes with"),
        (lambda replay: replay.interval("utilization", 95), "level is"),
        (lambda replay: replay.service_level(-1), "wait is"),
        (lambda replay: replay.path(1), "server is"),
    ],
)
def test_bad_questions_are_named(call, message):
    with pytest.raises(lc.ModelError, match=message):
        call(replayed([0, 1], [1, 1]))


def test_one_job_has_intervals_that_say_nothing():
    replay = replayed([3], [1])
    assert replay.interval("loss_probability") == replay.interval("idle_probability") == (0, 1)
    assert replay.interval("mean_sojourn_time") == (0, math.inf)


def modulated_times(rng, jobs, rates, stays):
    """A Poisson process whose rate takes turns, as a unit one seen through the inverse of its integrated rate."""
    turns = int(8 * jobs / np.dot(rates, stays)) // 2 * 2 + 40
    lengths = rng.exponential(np.resize(stays, turns))
    integrated = np.append(0, np.cumsum(lengths * np.resize(rates, turns)))
    first = rng.uniform(0, 5 * np.dot(rates, stays))
    return np.interp(first + rng.exponential(1, jobs).cumsum(), integrated, np.append(0, np.cumsum(lengths)))


@pytest.mark.parametrize(
    ("rates", "stays"),
    [((0.8, 0.8), (10, 10)), ((0.3, 4.0), (60, 8)), ((0.6, 1.0), (400, 400))],
    ids=["poisson", "bursts", "slow swings"],
)
def test_intervals_cover_the_model_that_made_the_log(rates, stays):
    leaving = 1 / np.array(stays)
    silent = np.array([[-leaving[0], leaving[0]], [leaving[1], -leaving[1]]]) - np.diag(rates)
    policy = lc.PartialRejection(8)
    exact = lc.Queue(lc.MarkovArrivals(silent, np.diag(rates)), stats.expon(), policy).solve(rtol=1e-5)
    truths = {
        ("loss_probability", None): exact.loss_probability,
        ("idle_probability", None): exact.idle_probability,
        ("mean_workload", None): exact.workload.mean(),
        ("mean_waiting_time", None): exact.waiting_time.mean(),
        ("service_level", 2): exact.waiting_time.cdf(2),
    }
    rng = np.random.default_rng(1)
    covered = []
    for _ in range(100):
        replay = replayed(modulated_times(rng, 10_000, rates, stays), rng.exponential(1, 10_000), policy)
        intervals = np.array([replay.interval(measure, wait=wait) for measure, wait in truths])
        covered.append((intervals[:, 0] <= [*truths.values()]) & ([*truths.values()] <= intervals[:, 1]))
    assert np.mean(covered, axis=0).min() >= 0.88
    assert np.mean(covered) <= 0.99
