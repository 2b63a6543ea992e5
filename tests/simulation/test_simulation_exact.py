"""The simulator against closed forms."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import levelcross as lc
from levelcross.parts.laws.builtin import as_law
from levelcross.parts.rates import as_rate
from levelcross.simulation import simulate_mountain

N = 300_000
EXP = stats.expon()


def close(estimate, exact):
    """Within four standard errors, and those small enough for that to mean something."""
    return abs(estimate.value - exact) < 4 * estimate.stderr < 0.15 * abs(exact)


def test_mm1_scalars_and_laws():
    seen = lc.Queue(1.2, EXP, speed=2.0).simulate(1_000_000, seed=1)
    assert close(seen.idle_probability, 0.4)
    assert close(seen.throughput, 1.2)
    assert close(seen.mean_workload, 1.5)
    assert close(seen.mean_number_in_system, 1.5)
    assert close(seen.mean_waiting_time, 0.75)
    assert close(seen.mean_sojourn_time, 1.25)
    x = np.array([0, 0.01, 0.5, 2, 5])
    for law in (seen.workload, seen.workload_at_arrival):
        assert law.sf(x) == pytest.approx(0.6 * np.exp(-0.4 * x), rel=0.03)
        assert law.atoms == pytest.approx({0.0: 0.4}, rel=0.01)
        assert law.moment(2) == pytest.approx(7.5, rel=0.04)
    assert seen.waiting_time.sf(x) == pytest.approx(0.6 * np.exp(-0.8 * x), rel=0.08)
    assert seen.sojourn_time.median() == pytest.approx(math.log(2) / 0.8, rel=0.01)
    assert seen.workload.pdf(x[:4]) == pytest.approx(0.24 * np.exp(-0.4 * x[:4]), rel=0.02)
    for law in (seen.number_in_system, seen.number_at_arrival):
        assert law.pmf([0, 1, 2, 3, 0.5, -1]) == pytest.approx([0.4, 0.24, 0.144, 0.0864, 0, 0], rel=0.02)
    assert seen.number_in_system.mean() == pytest.approx(seen.mean_number_in_system.value, rel=1e-3)


def test_finite_dam():
    load, limit = 0.8, 3.0
    decay = math.exp(-(1 - load) * limit)
    loss = (1 - load) * decay / (1 - load * decay)
    seen = lc.Queue(load, EXP, lc.PartialRejection(limit)).simulate(N, seed=2)
    assert close(seen.loss_probability, loss)
    assert close(seen.log_loss_probability, math.log(loss))
    assert close(seen.lost_work_fraction, loss)
    assert close(seen.idle_probability, (1 - load) / (1 - load * decay))
    assert seen.workload_after_arrival.atoms == pytest.approx({limit: seen.loss_probability.value}, rel=1e-12)
    assert seen.workload.support() == (0, limit)


def test_exponential_patience_is_a_birth_and_death_chain():
    weights = np.cumprod([1, *(1.5 / (1 + 0.5 * np.arange(60)))])
    idle = 1 / weights.sum()
    seen = lc.Queue(1.5, EXP, lc.Impatience(stats.expon(scale=2))).simulate(N, seed=3)
    assert close(seen.idle_probability, idle)
    assert close(seen.loss_probability, 1 - (1 - idle) / 1.5)


@pytest.mark.parametrize(
    ("rate", "speed", "join"),
    [
        (lambda x: 2 / (1 + x), lambda x: 1 + 0.2 * x, lambda x: 1.0),
        (lambda x: 1.0, lambda x: 0.5 if x <= 1.7 else 2.0, lambda x: 1.0),
        (lambda x: 1.0, np.sqrt, lambda x: 1.0),
        (lambda x: 0.8, lambda x: 1.0, lambda x: np.exp(-x / 2)),
        (lambda x: max(2 - x, 0), lambda x: 1.0, lambda x: 0.9 if x < 1 else 0.3),
    ],
)
def test_level_dependent_rates_with_exponential_work(rate, speed, join):
    def slopes(root, state):  # in the square root of the level, which removes the singularity of sqrt
        x = root**2
        density = 2 * state[0] * root / speed(x)
        return [density * rate(x) * join(x) - 2 * root * state[0], density, density * x, density * rate(x)]

    start = [rate(0) * join(0), 1, 0, rate(0)]
    _, time, area, count = integrate.solve_ivp(slopes, (1e-12, 9), start, rtol=1e-8, atol=1e-12).y[:, -1]
    seen = lc.Queue(rate, EXP, lc.Balking(join), speed=speed).simulate(N, seed=4)
    assert close(seen.idle_probability, 1 / time)
    assert close(seen.mean_workload, area / time)
    assert close(seen.arrival_rate, count / time)


@pytest.mark.parametrize("rate", [0.002, 0.05, 3.0])
@pytest.mark.parametrize("as_function", [False, True])
def test_speed_proportional_to_level_gives_a_gamma_law(rate, as_function):
    seen = lc.Queue((lambda x: rate) if as_function else rate, EXP, speed=lambda x: x).simulate(N, seed=5)
    assert seen.idle_probability.value == 0
    assert not seen.workload.atoms
    assert close(seen.arrival_rate, rate)
    assert close(seen.mean_workload, rate)
    assert seen.workload.var() == pytest.approx(rate, rel=0.03)
    x = np.array([1e-6, 0.1, 2])
    assert seen.workload.sf(x) == pytest.approx(stats.gamma(rate).sf(x), rel=0.03)


@pytest.mark.parametrize("rate", [0.6, lambda x: 0.6])
def test_vacations_add_their_residual_to_the_wait(rate):
    seen = lc.Queue(rate, EXP, vacation=stats.uniform(0, 3)).simulate(N, seed=6)
    assert close(seen.mean_waiting_time, 2.5)
    assert close(seen.mean_workload, 2.5)
    assert seen.idle_probability.value == 0
    assert seen.number_in_system.mean() == pytest.approx(0.6 * 3.5, rel=0.03)


ERLANG_PHASES = lc.MarkovArrivals([[-2, 2], [0, -2]], [[0, 0], [2, 0]])


@pytest.mark.parametrize("arrivals", [lc.Renewal(stats.gamma(2, scale=0.5)), ERLANG_PHASES])
def test_erlang_gaps(arrivals):
    root = min(np.roots(np.polysub(np.polymul([1, 0], np.polymul([-1.5, 3.5], [-1.5, 3.5])), [4])))
    seen = lc.Queue(arrivals, stats.expon(scale=1 / 1.5)).simulate(N, seed=7)
    assert close(seen.idle_probability, 1 / 3)
    assert close(seen.mean_sojourn_time, 1 / (1.5 * (1 - root)))
    assert seen.number_at_arrival.pmf([0, 1]) == pytest.approx([1 - root, (1 - root) * root], rel=0.02)
    assert seen.number_in_system.pmf(1) == pytest.approx((1 - root) / 1.5, rel=0.02)


def test_modulated_arrivals_at_a_server_with_no_waiting_room():
    arriving = np.diag([0.2, 8.0])
    silent = np.array([[-0.1, 0.1], [0.5, -0.5]]) - arriving
    generator = np.block([[silent, arriving], [np.eye(2), silent + arriving - np.eye(2)]])
    shares = np.linalg.lstsq(np.vstack([generator.T, np.ones(4)]), [0, 0, 0, 0, 1], rcond=None)[0]
    seen = lc.Queue(lc.MarkovArrivals(silent, arriving), EXP, lc.Impatience(0)).simulate(N, seed=8)
    assert close(seen.idle_probability, shares[:2].sum())
    assert close(seen.loss_probability, shares[2:] @ [0.2, 8] / 1.5)


def test_a_users_policy_and_a_built_in_one_see_the_same_path():
    class Dam(lc.Policy):
        def admit(self, level, work, rng):
            return min(level + work, 3.0) - level

    ours, theirs = (lc.Queue(0.8, EXP, policy).simulate(20_000, seed=9) for policy in (lc.PartialRejection(3), Dam()))
    assert ours.losses == theirs.losses > 1000
    for name, estimate in ours.to_dict().items():
        if isinstance(estimate, dict):
            assert theirs.to_dict()[name]["value"] == pytest.approx(estimate["value"], rel=1e-9)


def test_an_overloaded_system_is_counted_only_once_it_has_filled():
    seen = lc.Queue(2.0, EXP, lc.PartialRejection(20_000)).simulate(20_000, seed=10)
    assert close(seen.loss_probability, 0.5)
    assert seen.mean_workload.value == pytest.approx(19_999, abs=0.2)


@pytest.mark.parametrize(
    ("rise", "fall"), [(1.0, 1.0), (lambda x: 1 + x, lambda x: 1 + 2 * x), (lambda x: 2 if x < 1 else 0.5, 1.0)]
)
def test_markov_mountain(rise, fall):
    rise, fall = as_rate(rise, "rise"), as_rate(fall, "fall")

    def slopes(x, state):
        density = state[0] * (1 / rise.at(x) + 1 / fall.at(x))
        return [state[0] * (1 / fall.at(x) - 2 / rise.at(x)), density, density * x]

    exact = integrate.solve_ivp(slopes, (0, 1e6), [1, 1, 0], rtol=1e-7, atol=1e-14, dense_output=True, method="LSODA")
    _, time, area = exact.y[:, -1]
    seen = simulate_mountain(as_law(stats.expon(scale=0.5), "on"), 1.0, rise, fall, N, 11)
    assert close(seen.idle_probability, 1 / time)
    assert seen.content.cdf([0.3, 1.5]) == pytest.approx(exact.sol([0.3, 1.5])[1] / time, rel=0.01)
    if exact.y[0, -1] * 1e12 < 0.1:  # the level has a variance
        assert close(seen.mean_content, area / time)


@pytest.mark.parametrize(
    ("rate", "work", "speed"),
    [
        (1000.0, stats.expon(scale=1e-3), lambda x: x**8),
        (lambda x: 1000.0, stats.expon(scale=1e-3), lambda x: x**8),
        (0.3, EXP, lambda x: np.exp(-1 / x)),
    ],
)
def test_steep_speeds_serve_what_arrives(rate, work, speed):
    seen = lc.Queue(rate, work, speed=speed).simulate(N, seed=12)
    served = speed(seen.workload.ppf((np.arange(2000) + 0.5) / 2000)).mean()
    assert served == pytest.approx(seen.arrival_rate.value * work.mean(), rel=0.01)
    assert seen.workload.mean() == pytest.approx(seen.workload_at_arrival.mean(), rel=0.01)


def test_a_speed_that_overflows_far_out():
    seen = lc.Queue(3.0, stats.lomax(1.5), speed=np.exp).simulate(N, seed=13)
    assert seen.workload_after_arrival.support()[1] > 1000
    assert seen.workload.mean() == pytest.approx(seen.workload_at_arrival.mean(), rel=0.01)
