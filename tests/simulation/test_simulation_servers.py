"""Several servers, capacities, work in runs and waits at a varying speed, against closed forms and identities."""

import pickle

import numpy as np
import pytest
from scipy import stats

import levelcross as lc
from levelcross.simulation import simulate

N = 200_000
EXP = stats.expon()


def holds(estimate, exact):
    """Within an interval that misses once in 10,000 times, and is narrow enough for that to mean something."""
    low, high = estimate.interval(1 - 1e-4)
    return low <= exact <= high < low + 0.3 * exact


def birth_and_death(rate, servers, most, giving_up=0.0):
    counts = np.arange(1, most + 1)
    deaths = np.minimum(counts, servers) + giving_up * np.maximum(counts - servers, 0)
    weights = np.append(1, np.cumprod(rate / deaths))
    return weights / weights.sum()


@pytest.mark.parametrize(("rate", "servers", "capacity"), [(2.0, 3, None), (3.5, 3, 6), (95.0, 100, 100), (0.9, 1, 4)])
def test_exponential_work_is_a_birth_and_death_chain(rate, servers, capacity):
    chances = birth_and_death(rate, servers, capacity or 200)
    counts = np.arange(len(chances))
    seen = lc.Queue(rate, stats.expon(scale=2), speed=2.0, servers=servers, capacity=capacity).simulate(N, seed=1)
    assert holds(seen.utilization, rate * (1 - chances[-1]) / servers)
    assert holds(seen.mean_number_in_system, chances @ counts)
    ahead = counts[servers:-1] - servers + 1
    prompt = chances[:servers].sum() + chances[servers:-1] @ stats.gamma(ahead, scale=1 / servers).cdf(0.3)
    assert holds(seen.service_level(0.3), prompt)
    admitted = 1 - seen.loss_probability.value
    assert seen.waiting_time.cdf(0.3) * admitted == pytest.approx(seen.service_level(0.3).value, rel=1e-3, abs=0)
    for law in (seen.number_in_system, seen.number_at_arrival):
        assert np.abs(law.cdf(counts) - chances.cumsum()).max() < 0.02
    assert seen.workload.atoms[0] == pytest.approx(seen.idle_probability.value, rel=1e-9, abs=0)
    assert seen.workload.expect(lambda x: x) == pytest.approx(seen.mean_workload.value, rel=1e-4, abs=0)
    if capacity:
        assert holds(seen.loss_probability, chances[-1])
        assert seen.number_at_arrival.pmf(capacity) == pytest.approx(1 - admitted, rel=1e-9, abs=0)


def test_erlang_a():
    busy = birth_and_death(12.0, 10, 100, giving_up=0.5) @ np.minimum(np.arange(101), 10)
    seen = lc.Queue(12.0, EXP, lc.Impatience(stats.expon(scale=2)), servers=10).simulate(N, seed=2)
    assert holds(seen.loss_probability, 1 - busy / 12)
    assert holds(seen.idle_probability, 1 - busy / 10)


@pytest.mark.parametrize(
    ("routing", "one"), [("random", 0.8), ("round-robin", lc.Renewal(stats.gamma(3, scale=1 / 2.4)))]
)
def test_a_server_sees_its_share_of_the_arrivals(routing, one):
    exact = lc.Queue(one, EXP, lc.PartialRejection(3)).solve()
    seen = lc.Queue(2.4, EXP, lc.PartialRejection(3), servers=3, routing=routing).simulate(N, seed=3)
    assert holds(seen.loss_probability, exact.loss_probability)
    assert holds(seen.mean_workload, exact.workload.mean())
    assert holds(seen.throughput, 3 * exact.throughput)
    assert seen.workload.cdf([0, 1, 2]) == pytest.approx(exact.workload.cdf([0, 1, 2]), rel=0.03, abs=0)


def test_under_random_routing_each_server_has_its_own_capacity():
    seen = lc.Queue(4.0, EXP, servers=5, routing="random", capacity=2).simulate(N, seed=4)
    assert holds(seen.loss_probability, birth_and_death(0.8, 1, 2)[-1])
    assert seen.number_in_system.support() == (0, 10)


def test_a_capacity_with_vacations():
    # One place: after each job the server is away until the first return that finds another waiting.
    seen = lc.Queue(0.5, 1.0, vacation=stats.expon(scale=2), capacity=1).simulate(N, seed=5)
    assert holds(seen.utilization, 1 / (2 + 2 + 1))
    assert holds(seen.loss_probability, 3 / 5)
    assert holds(seen.mean_waiting_time, 2)


def test_a_load_of_one_for_each_server_is_unstable_unless_there_is_a_capacity():
    with pytest.raises(lc.UnstableError, match="load at high levels is 1,"):
        lc.Queue(3.0, EXP, servers=3).simulate(1000, seed=1)
    assert holds(lc.Queue(6.0, EXP, servers=3, capacity=500).simulate(N, seed=1).mean_number_in_system, 499)


def test_the_jobs_that_were_present_before_the_count_began_are_not_missed():
    seen = lc.Queue(2.0, 1.0, lc.CompleteRejection(2000)).simulate(20_000, seed=1)
    assert seen.number_in_system.support()[0] > 1970


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"speed": np.sqrt}, {"speed": 1.0}),
        ({"arrivals": lambda x: 0.5}, {"arrivals": 0.5}),
        ({"vacation": 1.0}, {"vacation": None}),
    ],
)
def test_what_several_servers_cannot_have(options, remedy):
    queue = lc.Queue(**{"arrivals": 0.5, "work": EXP, "servers": 2, **options})
    with pytest.raises(lc.UnsupportedError, match="one server"):
        queue.simulate(1000, seed=1)
    for mended in (queue.replace(**remedy), queue.replace(servers=1)):
        assert mended.simulate(5000, seed=1).arrivals == 5000


def test_one_seed_gives_the_same_jobs_whatever_serves_them():
    queue = lc.Queue(0.97, stats.gamma(2, scale=0.5))
    others = [
        queue.replace(servers=7, routing="random"),
        queue.replace(policy=lc.Impatience(stats.uniform(0, 5))),
        queue.replace(speed=3.0),
        queue.replace(capacity=2),
    ]
    runs = [simulate(each._system, 140_000, 1, same_jobs=True)._summary for each in (queue, *others)]
    assert len({run.run.plan.lanes for run in runs}) > 1
    for name in ("time", "offered_work"):
        assert len({run.tally.batches[name].tobytes() for run in runs}) == 1


def test_threads_and_pickling_change_nothing():
    queue = lc.Queue(3.0, EXP, lc.Balking(0.9), servers=3, routing="round-robin", capacity=3)
    one, many = (queue.simulate(140_000, seed=1, threads=threads) for threads in (1, 2))
    copy = pickle.loads(pickle.dumps(many))
    assert one.to_dict() == copy.to_dict()
    assert one.service_level(1.0) == copy.service_level(1.0)
    assert simulate(queue._system, 140_000, 1, wait=1.0).service_level(1.0) == one.service_level(1.0)


def test_the_paths_of_the_servers_make_up_the_whole():
    path = lc.Queue(5.0, EXP, servers=3, capacity=5).sample_path(30, start=0.5, seed=1)
    own = [pickle.loads(pickle.dumps(path)).of_server(server) for server in range(3)]
    assert np.array_equal(own[0].levels, path.levels)
    assert sum(len(each.arrival_times) for each in own) == len(path.arrival_times) > 100
    just_before = np.array([np.interp(path.arrival_times - 1e-10, *each) for each in own])
    assert path.troughs == pytest.approx(just_before.min(axis=0), abs=1e-8)


RUNS = [[0.95, 0.05], [0.15, 0.85]]


@pytest.mark.parametrize("arrivals", [1.0, lc.Renewal(stats.expon()), lc.MarkovArrivals([[-1.0]], [[1.0]])])
def test_work_in_runs_at_a_server_with_no_waiting_room(arrivals):
    # The chain of (state of the last job; server idle, or busy with work of either state).
    steps, ends = np.array(RUNS), np.array([4.0, 0.25])
    rates = np.zeros((2, 3, 2, 3))
    for last, following in np.ndindex(2, 2):
        rates[last, 0, following, 1 + following] += steps[last, following]
        rates[last, 1:, following, 1:] += steps[last, following] * np.eye(2)
    rates[[0, 1], 1:, [0, 1], 0] += ends
    generator = rates.reshape(6, 6) - np.diag(rates.reshape(6, 6).sum(axis=1))
    shares = np.linalg.lstsq(np.vstack([generator.T, np.ones(6)]), np.eye(7)[6], rcond=None)[0]
    work = lc.MarkovWork(RUNS, [stats.expon(scale=1 / rate) for rate in ends])
    assert holds(lc.Queue(arrivals, work, lc.Impatience(0)).simulate(N, seed=6).idle_probability, shares[::3].sum())


def test_a_path_of_work_in_runs_follows_the_chain():
    path = lc.Queue(lc.Renewal(5.0), lc.MarkovWork(RUNS, [1, 2])).sample_path(200_000, seed=1)
    large = path.peaks == 2
    assert large[1:][large[:-1]].mean() == pytest.approx(0.85, rel=0.02, abs=0)
    assert large.mean() == pytest.approx(0.25, rel=0.1, abs=0)


@pytest.mark.parametrize("vacation", [None, stats.uniform(0, 2)])
def test_a_constant_speed_given_as_a_function_gives_the_same_times(vacation):
    queue = lc.Queue(1.5, lc.Empirical([0, 1, 2.5]), lc.PartialRejection(6), speed=2.0, vacation=vacation)
    straight, curved = (each.simulate(40_000, seed=7) for each in (queue, queue.replace(speed=lambda x: 2.0)))
    for name in ("mean_waiting_time", "mean_sojourn_time", "mean_number_in_system", "utilization"):
        assert getattr(curved, name).value == pytest.approx(getattr(straight, name).value, rel=1e-9, abs=0)
    assert curved.service_level(1).value == straight.service_level(1).value
    assert curved.number_at_arrival.atoms == straight.number_at_arrival.atoms
    assert curved.waiting_time.sf([0, 0.7]) == pytest.approx(straight.waiting_time.sf([0, 0.7]), rel=2e-3, abs=0)


@pytest.mark.parametrize("speed", [lambda x: 0.5 + x, lambda x: x])
def test_at_a_varying_speed_exponential_jobs_are_served_all_the_busy_time(speed):
    seen = lc.Queue(0.8, EXP, speed=speed).simulate(50_000, seed=8)
    service = seen.mean_sojourn_time.value - seen.mean_waiting_time.value
    assert service * seen.throughput.value == pytest.approx(seen.utilization.value, rel=1e-3, abs=0)
    assert seen.number_in_system.mean() == pytest.approx(seen.mean_number_in_system.value, rel=1e-3, abs=0)
    assert seen.sojourn_time.expect(lambda x: x) == pytest.approx(seen.mean_sojourn_time.value, rel=1e-3, abs=0)
