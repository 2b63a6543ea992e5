"""The wait in M/G/1/K, against a chain of stages, Erlang's formula for M/D/1, sums over atoms and the simulator."""

import math
import pickle

import honest_servers
import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

import levelcross as lc

GAMMA = stats.gamma(2, scale=0.5)
BURSTS = lc.MarkovArrivals([[-2.2, 0.2], [0.05, -0.45]], [[2.0, 0], [0, 0.4]])


def close(value, rtol=1e-9):
    return pytest.approx(value, rel=rtol, abs=0)


def stages_ahead(arrivals, capacity):
    """The law of the stages that an admitted job finds, if each job has two, and each takes a mean of a half."""
    size, phases = 2 * capacity + 1, len(arrivals.silent)
    rising = np.eye(size, k=2) + np.diag(np.arange(size) >= size - 2)
    rates = np.kron(np.eye(size), arrivals.silent) + np.kron(rising, arrivals.arriving)
    shares = honest_servers.long_run(rates + np.kron(2 * np.eye(size, k=-1), np.eye(phases))).reshape(size, phases)
    found = (shares @ arrivals.arriving.sum(axis=1))[:-2]
    return found / found.sum()


@pytest.mark.parametrize(("arrivals", "capacity"), [(0.8, 2), (0.8, 10), (1e-6, 5), (3.0, 25), (BURSTS, 12)])
@pytest.mark.parametrize(("name", "own"), [("waiting_time", 0), ("sojourn_time", 2)])
def test_work_in_stages(arrivals, capacity, name, own):
    law = getattr(lc.Queue(arrivals, GAMMA, capacity=capacity).solve(), name)
    markov = arrivals if arrivals is BURSTS else lc.MarkovArrivals([[-arrivals]], [[arrivals]])
    chances, rtol = stages_ahead(markov, capacity), 1e-7 if arrivals is BURSTS else 1e-9
    stages, x = np.arange(len(chances)) + own, np.array([1e-3, 0.3, capacity / 2, 2 * capacity + 20])
    some, counts = chances[stages > 0], stages[stages > 0, None]
    assert law.sf(x) == close(some @ special.gammaincc(counts, 2 * x), rtol)
    assert law.cdf(x) == close(chances[stages == 0].sum() + some @ special.gammainc(counts, 2 * x), rtol)
    assert law.pdf(x[:3]) == close(some @ stats.gamma.pdf(x[:3], counts, scale=0.5), rtol)
    assert law.var() == close(chances @ (stages * (stages + 1)) / 4 - (chances @ stages / 2) ** 2, rtol)
    assert some @ special.gammaincc(counts[:, 0], 2 * law.isf(1e-8)) == close(1e-8, rtol)


def test_constant_work_is_as_without_a_capacity_until_that_is_felt():
    """Below K - 1 jobs' work the system cannot be full, so Erlang's formula gives the service level up to a factor."""
    rate, capacity = 0.9, 12
    state = lc.Queue(2 * rate, 1.0, capacity=capacity, speed=2).solve()
    for x in (0.4, 3.0, 7.7, 10.99):
        with mp.workdps(40):
            terms = (
                mp.exp(rate * (x - mp.mpf(k))) * (rate * (k - mp.mpf(x))) ** k / mp.fac(k) for k in range(int(x) + 1)
            )
            assert state.service_level(x / 2) == close(state.idle_probability * float(mp.fsum(terms)))
    assert state.waiting_time.support() == (0, 5.5)
    assert state.sojourn_time.sf(2.2) == close(state.waiting_time.sf(1.7))


@pytest.mark.parametrize(
    "work", [stats.gamma(0.3), stats.lomax(2.5), lc.Mixture([0, 2**0.5, stats.uniform()], [1, 1, 1])]
)
def test_a_capacity_that_is_never_reached_changes_nothing(work):
    rate = 0.01 / work.mean()
    limited, unlimited = (lc.Queue(rate, work, capacity=capacity).solve() for capacity in (40, None))
    x = [0.01, 0.9, 2.5]
    # Given a wait of at most x, the capacity hardly matters even under a heavy tail.
    assert limited.service_level(x) / limited.idle_probability == close(unlimited.service_level(x) / 0.99)


def test_many_job_sizes_with_room_for_one_to_wait():
    """The first to come during a service waits for the rest of it."""
    sizes, rate = np.random.default_rng(1).lognormal(-0.5, 1, 300), 0.8
    wait = lc.Queue(rate, lc.Empirical(sizes), capacity=2).solve().waiting_time
    for x in (0.2, float(wait.ppf(0.99))):
        assert wait.sf(x) == close(-np.expm1(-rate * np.maximum(sizes - x, 0)).mean(), 1e-6)


def test_the_variance_under_a_heavy_tail():
    """With room for one to wait, a job of size s makes the first to come during it wait for the rest."""
    rate, work = 0.8, stats.lomax(2.7)
    with mp.workdps(30):
        second = mp.quad(
            lambda s: 2 * (s + mp.expm1(-rate * s) / rate) * (1 + s) ** -2.7, [0, 1, 1e2, 1e6, 1e14, mp.inf]
        )
    assert lc.Queue(rate, work, capacity=2).solve().waiting_time.moment(2) == close(float(second))


@pytest.mark.parametrize(("work", "capacity"), [(1.0, 50), (lc.Empirical([0.5, 2**0.5]), 4), (GAMMA, 30)])
def test_expectations_agree_with_the_moments(work, capacity):
    """The mean comes from Little's law, with no mesh."""
    first, second = (lc.Queue(0.9, work, capacity=capacity).solve().waiting_time for _ in range(2))
    assert first.expect(lambda x: x) == close(first.mean())
    assert first.expect(lambda x: x**2) == close(second.moment(2))


def test_against_the_simulator():
    queue = lc.Queue(BURSTS, lc.Empirical([0.2, 1.0, 2.5], [4, 3, 3]), lc.Balking(0.8), capacity=6)
    exact, simulated = queue.solve().service_level(3.0), queue.simulate(400_000, seed=1).service_level(3.0)
    assert exact == close(simulated.value, 0.01)


def test_moments_that_the_work_lacks_and_sizing_for_a_service_level():
    state = lc.Queue(0.8, stats.lomax(1.5, scale=0.5), capacity=4).solve()
    assert state.waiting_time.var() == math.inf
    assert pickle.loads(pickle.dumps(state.waiting_time)).sf(1) == close(state.waiting_time.sf(1))
    queue, target = lc.Queue(0.9, GAMMA), lc.Target(wait=10, share=0.9)
    least = queue.required_capacity(target)
    assert [queue.replace(capacity=k).solve().service_level(10) >= 0.9 for k in (least - 1, least)] == [False, True]
