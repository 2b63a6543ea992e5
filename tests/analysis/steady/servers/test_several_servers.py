import functools
import math
import pickle

import honest_servers
import numpy as np
import pytest
import search_servers
from honesty import FLOOR, true_error
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import levelcross as lc

EXPON, GAMMA = stats.expon(), stats.gamma(2, scale=0.5)
BURSTS = lc.MarkovArrivals([[-9.2, 0.2], [0.05, -2.05]], [[9.0, 0], [0, 2.0]])


def close(value, rtol=1e-9):
    return pytest.approx(value, rel=rtol, abs=0)


def erlang_b(servers, load):
    blocking = 1.0
    for count in range(1, servers + 1):
        blocking = load * blocking / (count + load * blocking)
    return blocking


@pytest.mark.parametrize("seed", range(2 * len(honest_servers.KINDS)))
def test_each_route_against_an_independent_answer(seed):
    for label, value, exact, stated in honest_servers.values(seed):
        assert true_error(float(value), float(exact)) <= max(stated, FLOOR) < 1e-6, label


@pytest.mark.parametrize("seed", range(8))
def test_each_route_against_the_simulator(seed):
    compared, disagreements = search_servers.disagreements(seed, 200_000)
    assert compared > len(search_servers.MEASURES)
    assert not disagreements


@pytest.mark.parametrize(("servers", "load"), [(2, 0.01), (150, 3.0), (100_000, 99_000.0)])
def test_erlang_b_and_c(servers, load):
    blocking = erlang_b(servers, load)
    assert lc.Queue(load, GAMMA, capacity=servers, servers=servers).solve().loss_probability == close(blocking)
    state = lc.Queue(load, EXPON, servers=servers).solve()
    delayed = blocking / (1 - load / servers * (1 - blocking))
    assert state.waiting_time.sf(0.01) == close(delayed * math.exp(-0.01 * (servers - load)))
    assert state.number_in_system.sf(servers + 9) == close(delayed * (load / servers) ** 10)
    assert state.number_in_system.mean() == close(load + delayed * load / (servers - load))
    assert state.utilization == close(load / servers)


def test_servers_that_are_nearly_always_idle_or_never():
    light = lc.Queue(10.0, EXPON, lc.Impatience(EXPON), servers=100_000).solve()
    assert light.idle_probability == close(0.9999, 1e-13)
    heavy = lc.Queue(200.0, EXPON, lc.Impatience(EXPON), servers=20).solve()
    # With patience as long as service, all callers together are as many as with infinitely many servers.
    free = np.arange(20, 0, -1) / 20
    assert heavy.idle_probability == close(stats.poisson(200).pmf(np.arange(20)) @ free)


def test_the_sum_for_erlang_a_agrees_with_the_march():
    disguised = lc.Mixture([stats.expon(scale=2), stats.expon(scale=2 + 1e-13)], [1, 1])
    summed, marched = (
        lc.Queue(33.0, EXPON, lc.Impatience(patience), servers=30).solve()
        for patience in (stats.expon(scale=2), disguised)
    )
    for name in ("waiting_time", "sojourn_time", "workload", "workload_at_arrival"):
        first, second = getattr(summed, name), getattr(marched, name)
        assert first.sf([0.1, 2.5]) == close(second.sf([0.1, 2.5]))
        assert first.var() == close(second.var())


@pytest.mark.parametrize("servers", [40, 20_000])
def test_constant_service_by_spitzers_identity(servers):
    rate, n = servers - 1.5 * math.sqrt(servers), np.arange(1, 60)
    state = lc.Queue(rate, 1.0, servers=servers).solve()
    assert state.service_level(0) == close(math.exp(-(special.gammainc(n * servers, n * rate) / n).sum()), 1e-7)
    assert state.utilization == close(rate / servers, 1e-7)
    assert state.sojourn_time.sf(1.001) == close(state.waiting_time.sf(0.001), 1e-7)
    workload = state.workload
    assert workload.mean() == close(rate / servers * (0.5 + state.mean_waiting_time), 1e-7)
    assert workload.sf(1.0) == close(rate / servers * state.mean_waiting_time, 1e-7)
    assert workload.cdf(0.5) + workload.sf(0.5) == close(1, 1e-7)


def test_random_routing_sums_independent_servers():
    number = lc.Queue(2.5, EXPON, servers=5, routing="random").solve().number_in_system
    exact, counts = stats.nbinom(5, 0.5), [0, 7, 60]
    assert number.pmf(counts) == close(exact.pmf(counts))
    assert number.sf(counts) == close(exact.sf(counts))
    assert (number.moment(3), number.var()) == close((exact.moment(3), exact.var()))


@pytest.mark.parametrize(
    ("arrivals", "servers", "patience"), [(0.7, 1, 2.0), (14.0, 10, 3.0), (BURSTS, 3, 0.4), (1100.0, 1000, 20.0)]
)
def test_erlang_a_counts_those_who_will_be_served(arrivals, servers, patience):
    """Little's law gives the mean from the waits, which come by another route."""
    state = lc.Queue(
        arrivals, stats.expon(scale=2), lc.Impatience(stats.expon(scale=patience)), servers=servers, speed=2
    ).solve()
    assert state.number_in_system.mean() == close(state.mean_number_in_system, 1e-7)
    assert state.number_at_arrival.cdf(servers - 1) == close(state.service_level(0), 1e-7)


def test_erlang_a_against_every_way_in_which_its_line_can_clear():
    servers, rate, hurry = 3, 4.0, 0.5
    weights = np.cumprod([1.0] + [rate / (min(n, servers) + hurry * max(n - servers, 0)) for n in range(1, 200)])

    @functools.cache
    def served(waiting, count):
        if not 0 <= count <= waiting or waiting == 0:
            return float(count == waiting)
        ways = servers * served(waiting - 1, count - 1) + hurry * waiting * served(waiting - 1, count)
        return ways / (servers + hurry * waiting)

    queue = lc.Queue(rate, EXPON, lc.Impatience(stats.expon(scale=1 / hurry)), servers=servers)
    number = queue.solve().number_in_system
    for count in (0, 2, 30):
        exact = sum(weight * served(n, count) for n, weight in enumerate(weights[servers:])) / weights.sum()
        assert number.pmf(servers + count) == close(exact)
    assert number.sf(5000) == 0


def test_markov_arrivals_have_a_geometric_tail_of_jobs():
    state = lc.Queue(BURSTS, EXPON, servers=6).solve()
    assert state.number_in_system.mean() == close(state.mean_number_in_system, 1e-7)
    assert state.number_at_arrival.sf(5) == close(state.waiting_time.sf(0), 1e-7)


@given(st.floats(0.05, 20), st.integers(1, 200), st.sampled_from([1.0, GAMMA, stats.lomax(1.5, scale=0.5)]))
def test_under_a_capacity_the_work_let_in_is_done(rate, capacity, work):
    state = lc.Queue(rate, work, capacity=capacity).solve()
    assert state.number_in_system.sf(0) == close(state.throughput)


@pytest.mark.parametrize("rate", [5.0, 200.0, 600.0])
@pytest.mark.parametrize(
    ("work", "log_no_arrival"),
    [
        (stats.gamma(300, scale=1 / 300), lambda rate: -300 * math.log1p(rate / 300)),
        (stats.uniform(0.9, 0.2), lambda rate: math.log(-math.expm1(-0.2 * rate) / (0.2 * rate)) - 0.9 * rate),
        (stats.invgauss(1e-3, scale=1e3), lambda rate: 1e3 * (1 - math.sqrt(1 + 2e-3 * rate))),
    ],
)
def test_an_overloaded_server_is_idle_only_after_a_rare_short_job(rate, work, log_no_arrival):
    no_arrival = math.exp(log_no_arrival(rate))
    assert lc.Queue(rate, work, capacity=2).solve().idle_probability == close(no_arrival / (no_arrival + rate))


def test_a_loss_below_underflow_keeps_its_logarithm():
    assert lc.Queue(0.5, EXPON, capacity=5000).solve().log_loss_probability == close(5001 * math.log(0.5))


def test_a_loss_system_holds_the_rest_of_its_jobs():
    state = lc.Queue(3.0, 2.0, lc.Impatience(0), servers=4).solve()
    assert state.workload.sf(0.5) == close(state.utilization * 0.75)
    assert state.workload_at_arrival.mean() == close(erlang_b(4, 6.0) * 2 / 5)
    assert (state.waiting_time.mean(), state.sojourn_time.mean()) == (0, 2)


@pytest.mark.parametrize("queue", [lc.Queue(0.0, GAMMA, servers=3, capacity=5), lc.Queue(1.0, 0, servers=3)])
def test_no_work_leaves_the_servers_idle(queue):
    state = queue.solve()
    assert (state.idle_probability, state.loss_probability, state.service_level(0)) == (1, 0, 1)


def test_results_travel():
    state = lc.Queue(3.0, EXPON, lc.Balking(lambda x: 1 / (1 + x)), servers=3).solve()
    assert pickle.loads(pickle.dumps(state)).to_dict() == state.to_dict()
    assert pickle.loads(pickle.dumps(state.waiting_time)).sf(1) == state.waiting_time.sf(1)


@pytest.mark.parametrize(
    "queue",
    [
        lc.Queue(2.0, GAMMA, servers=3),
        lc.Queue(2.0, EXPON, lc.PartialRejection(4), servers=3),
        lc.Queue(2.0, EXPON, lc.Impatience(4), servers=3, capacity=9),
        lc.Queue(2.0, GAMMA, servers=3, capacity=9),
        lc.Queue(lc.Renewal(GAMMA), EXPON, capacity=9),
        lc.Queue(BURSTS, GAMMA, servers=3, capacity=3),
        lc.Queue(BURSTS, EXPON, servers=1001),
        lc.Queue(BURSTS, EXPON, servers=51, routing="round-robin"),
        lc.Queue(2.0, EXPON, servers=100_001),
        lc.Queue(0.5, EXPON, capacity=1_000_001),
        lc.Queue(0.5, search_servers.RUNS, capacity=4),
    ],
)
@pytest.mark.filterwarnings("ignore:arrivals is 20000")
def test_what_has_no_exact_route_can_be_simulated(queue):
    with pytest.raises(lc.UnsupportedError, match=r"use simulate\(\)"):
        queue.solve()
    assert queue.simulate(20_000, seed=1).throughput.value > 0


@pytest.mark.parametrize("changes", [{"servers": 2}, {"capacity": 5}, {"work": search_servers.RUNS}])
@pytest.mark.parametrize(
    "call",
    [
        *("cycle_maximum", "asymptotics", "busy_period", "idle_period", "time_between_losses", "dual"),
        *(("transient", 1), ("resolvent", 2, 1), ("exit_probability", 1, 0, 2)),
    ],
)
def test_no_analysis_ignores_servers_capacity_or_runs(changes, call):
    name, *arguments = (call,) if isinstance(call, str) else call
    with pytest.raises(lc.UnsupportedError, match=name):
        getattr(lc.Queue(0.5, EXPON, lc.PartialRejection(5)).replace(**changes), name)(*arguments)


@pytest.mark.parametrize(
    "bad", [{"servers": 0}, {"servers": 2.5}, {"routing": "fastest"}, {"capacity": 0}, {"capacity": 2, "servers": 3}]
)
def test_bad_input_is_named(bad):
    with pytest.raises(lc.ModelError, match=f"{next(iter(bad))} is"):
        lc.Queue(1.0, EXPON, **bad)


def test_too_few_servers_have_no_steady_state():
    with pytest.raises(lc.UnstableError, match=r"keep 3\.4 servers busy"):
        lc.Queue(BURSTS, EXPON, servers=3).solve()


@pytest.mark.parametrize(
    ("queue", "utilization"),
    [
        (lc.Queue(1e-12, EXPON), 1e-12),
        (lc.Queue(0.4, GAMMA, vacation=2, speed=2), 0.2),
        (lc.Queue(1e-3, EXPON, lc.Balking(0.01)), 1e-5),
    ],
)
def test_utilization_keeps_its_digits_and_leaves_out_vacations(queue, utilization):
    assert queue.solve().utilization == close(utilization)


@pytest.mark.parametrize("capacity", [1, 2, 3, 4, 8])
def test_random_routing_counts_the_full_servers_too(capacity):
    one = 0.9 ** np.arange(capacity + 1)
    one /= one.sum()
    exact = np.convolve(np.convolve(one, one), one)
    number = lc.Queue(2.7, stats.expon(), servers=3, routing="random", capacity=capacity).solve().number_in_system
    assert number.pmf(np.arange(len(exact))) == pytest.approx(exact, rel=1e-9, abs=0)
