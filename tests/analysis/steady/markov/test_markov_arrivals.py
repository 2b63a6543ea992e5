"""Queues with Markov arrivals, against high precision, the Poisson solver, identities and the simulator."""

import math
import pickle

import numpy as np
import pytest
from exact_phases import ExactDam
from hypothesis import given, settings
from hypothesis import strategies as st
from routes import by_march, by_phases, in_disguise, on_mesh
from scipy import stats

import levelcross as lc

GAMMA = stats.gamma(2, scale=0.5)
TWO_RATES = lc.MarkovArrivals([[-0.375, 0.125], [0.5, -2.5]], [[0.25, 0], [0, 2]])
ON_OFF = lc.MarkovArrivals([[-2.01, 0.01], [0.01, -0.01]], [[2, 0], [0, 0]])


def random_arrivals(phases, spread, rate, seed):
    rng, totals = np.random.default_rng(seed), np.geomspace(1, spread, phases)[:, None]
    moves = rng.dirichlet(np.full(2 * phases, 0.5), phases) * (1 - np.eye(phases, 2 * phases))
    moves /= moves.sum(axis=1, keepdims=True)
    arrivals = lc.MarkovArrivals(totals * (moves[:, :phases] - np.eye(phases)), totals * moves[:, phases:])
    return arrivals.scaled(rate / arrivals.mean_rate)


def exact_dam(arrivals, limit):
    """The loss and the idle probability with unit exponential work."""
    silent, arriving = arrivals.silent, arrivals.arriving
    dam = ExactDam(silent, [(arriving, 1)], limit, digits=200)
    return dam.loss, dam.idle_phases.sum()


@pytest.mark.parametrize(
    ("arrivals", "limit"),
    [
        (TWO_RATES, 15),
        (TWO_RATES, 2000),
        (ON_OFF.scaled(0.999), 1e5),
        (random_arrivals(4, 1e4, 0.7, 1), 40),
        (random_arrivals(4, 1e7, 0.5, 2), 300),
        (random_arrivals(3, 1e4, 2.0, 3), 60),
    ],
)
def test_partial_rejection_matches_high_precision(arrivals, limit):
    state = lc.Queue(arrivals, stats.expon(), lc.PartialRejection(limit)).solve()
    loss, idle = exact_dam(arrivals, limit)
    assert state.error <= 1e-7
    assert state.loss_probability == pytest.approx(loss, rel=max(state.error, 1e-11), abs=0)
    assert state.idle_probability == pytest.approx(idle, rel=max(state.error, 1e-11), abs=0)


class Halving(lc.Policy):
    breaks = (2.0,)

    def crossing(self, x, y, work):
        return work.sf((x - y) * np.where(y > 2, 2, 1))

    def loss(self, y, work):
        return 1.0 * (y > 2)


@pytest.mark.parametrize(
    "queue",
    [
        lc.Queue(0.7, GAMMA, lc.CompleteRejection(10)),
        lc.Queue(0.7, GAMMA, lc.Impatience(10)),
        lc.Queue(0.7, 1.0),
        lc.Queue(0.3, stats.pareto(2.5)),
        lc.Queue(0.2, stats.pareto(1.5), lc.Impatience(20)),
        lc.Queue(3.0, GAMMA, lc.PartialRejection(40)),
        lc.Queue(0.7, lc.Empirical([0, 1, 2.5]), lc.CompleteRejection(6)),
        lc.Queue(0.7, GAMMA, lc.PartialRejection(stats.expon(scale=5))),
        lc.Queue(0.7, GAMMA, lc.CompleteRejection(stats.uniform(2, 4))),
        lc.Queue(0.9, GAMMA, lc.Balking(lambda x: np.exp(-x / 3))),
        lc.Queue(0.9, GAMMA, Halving()),
        lc.Queue(2.0, GAMMA, speed=lambda x: 0.5 + x),
        lc.Queue(0.7, GAMMA, lc.PartialRejection(8), vacation=2.0),
        lc.Queue(0.7, GAMMA, lc.PartialRejection(0)),
    ],
)
def test_phases_that_change_nothing_give_the_poisson_answer(queue):
    def measures(balance):
        values = [float(balance.loss), balance.idle_probability, balance.throughput]
        values += [float(balance.lost_work()), float(balance.mean_peak())]
        for name in ("over_time", "at_arrival", "admitted", "after_arrival"):
            values += [balance.law(name).sf(2.2), balance.law(name).sf(7.7), balance.law(name).mean()]
        return values

    found = measures(in_disguise(queue))
    assert found == pytest.approx(measures(by_march(queue, 1e-9)), rel=1e-7, abs=0)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    phases=st.integers(2, 16),
    decades=st.floats(0, 6),
    load=st.floats(0.2, 2.5),
    limit=st.floats(0.5, 40),
    policy=st.sampled_from([lc.PartialRejection, lc.CompleteRejection, lc.Impatience]),
)
def test_work_is_conserved(phases, decades, load, limit, policy):
    state = lc.Queue(random_arrivals(phases, 10**decades, load, phases), GAMMA, policy(limit)).solve()
    assert load * (1 - state.lost_work_fraction) == pytest.approx(1 - state.idle_probability, rel=1e-7, abs=0)


@pytest.mark.parametrize("policy", [lc.PartialRejection(9), lc.CompleteRejection(9), lc.Impatience(4), lc.AcceptAll()])
def test_general_work_matches_the_simulator(policy):
    queue = lc.Queue(random_arrivals(5, 1e4, 0.5, 4), stats.lognorm(0.7, scale=0.8), policy)
    state, run = queue.solve(), queue.simulate(400_000, seed=1)
    for exact, estimate in (
        (state.loss_probability, run.loss_probability),
        (state.idle_probability, run.idle_probability),
        (state.workload.mean(), run.mean_workload),
        (state.waiting_time.mean(), run.mean_waiting_time),
    ):
        assert abs(exact - estimate.value) <= 4 * estimate.stderr


@pytest.mark.parametrize("rtol", [1e-3, 1e-4, 1e-5, 1e-6])
def test_error_covers_bursts_of_whole_numbered_jobs(rtol):
    sizes = np.random.default_rng(5).lognormal(2.2, 0.8, 4000).round() + 1
    arrivals = lc.MarkovArrivals([[-0.06, 0.0], [1.5, -3.0]], [[0.03, 0.03], [0.0, 1.5]]).scaled(0.5)
    queue = lc.Queue(arrivals, lc.Empirical(sizes), lc.CompleteRejection(64))
    exact, found = on_mesh(queue, np.arange(1.0, 65)), by_phases(queue, rtol)
    assert exact.error < 1e-11
    assert found.error <= rtol
    assert float(found.loss) == pytest.approx(float(exact.loss), rel=found.error, abs=0)


def test_loss_below_underflow_keeps_its_logarithm():
    logs = [lc.Queue(TWO_RATES, 0.5, lc.PartialRejection(k)).solve().log_loss_probability for k in (100, 200, 700)]
    assert logs[2] < -800
    assert logs[2] == pytest.approx(logs[0] + 6 * (logs[1] - logs[0]), rel=1e-9, abs=0)


def test_overload_under_a_distant_limit():
    state = lc.Queue(TWO_RATES.scaled(5), stats.expon(), lc.PartialRejection(1e6)).solve()
    assert state.idle_probability == 0
    assert state.loss_probability == pytest.approx(1 - 1 / 3, rel=1e-7, abs=0)


def test_a_law_without_a_limit_reaches_any_level():
    law = lc.Queue(TWO_RATES, stats.expon()).solve().workload
    near, far, farther = law.logsf([100, 200, 1500])
    assert farther == pytest.approx(near + 14 * (far - near), rel=1e-8, abs=0)
    assert pickle.loads(pickle.dumps(law)).sf(3.0) == pytest.approx(law.sf(3.0), rel=1e-7, abs=0)


def test_heavy_tails_have_infinite_moments():
    state = lc.Queue(TWO_RATES, stats.pareto(1.5, scale=0.3)).solve()
    assert state.workload.mean() == math.inf
    assert state.idle_probability == pytest.approx(1 - 0.6 * 0.9, rel=1e-7, abs=0)


def test_phases_that_never_recur_are_left_out():
    silent, arriving = np.pad(TWO_RATES.silent, (0, 1)), np.pad(TWO_RATES.arriving, (0, 1))
    silent[2, 2], arriving[2, 0] = -7, 7
    state = lc.Queue(lc.MarkovArrivals(silent, arriving), stats.expon(), lc.PartialRejection(15)).solve()
    assert state.loss_probability == pytest.approx(exact_dam(TWO_RATES, 15)[0], rel=1e-7, abs=0)


def test_refusals():
    with pytest.raises(lc.UnstableError, match=r"load is 1\.2"):
        lc.Queue(TWO_RATES, 2.0).solve()
    with pytest.raises(lc.UnsupportedError, match="simulate"):
        lc.Queue(TWO_RATES, GAMMA, speed=lambda x: x).solve()


@pytest.mark.parametrize(
    "changes",
    [
        {"policy": lc.PartialRejection(4)},
        {"policy": lc.CompleteRejection(4)},
        {"policy": lc.CompleteRejection(0.01)},
        {"policy": lc.Impatience(2), "speed": lambda x: 1 + x},
        {"policy": lc.PartialRejection(4), "vacation": GAMMA},
    ],
)
@pytest.mark.parametrize("work", [stats.gamma(0.06, scale=15), lc.Empirical([0, 0.004, 0.3, 0.71, 1.93, 4.4])])
def test_rough_work_keeps_its_digits_at_single_levels(work, changes):
    queue = lc.Queue(0.6, work, **changes)
    balance, state = in_disguise(queue), queue.solve()
    x = queue.policy.limit * np.array([1e-9, 1e-4, 0.0751, 0.178, 0.4826, 0.91])
    for name, exact in (("over_time", state.workload), ("after_arrival", state.workload_after_arrival)):
        law = balance.law(name)
        assert law.error < 1e-6
        assert law.sf(x) == pytest.approx(exact.sf(x), rel=3e-7, abs=0)
        assert law.cdf(x) + law.sf(x) == pytest.approx(1, rel=1e-9, abs=0)
        assert law.pdf(x[1:]) == pytest.approx(exact.pdf(x[1:]), rel=1e-4, abs=1e-7)
        assert law.atoms == pytest.approx(exact.atoms, rel=1e-6, abs=0)


def test_a_superexponential_tail_beyond_the_limit():
    queue = lc.Queue(0.4, stats.weibull_min(3.7), lc.Impatience(40))
    balance, state, x = in_disguise(queue), queue.solve(), np.array([20, 41, 42.5, 44])
    assert float(balance.loss) == pytest.approx(state.loss_probability, rel=1e-7, abs=0)
    law = balance.law("over_time")
    assert law.mean() == pytest.approx(state.workload.mean(), rel=1e-7, abs=0)
    assert law.sf(x) == pytest.approx(state.workload.sf(x), rel=1e-6, abs=0)
    assert law.sf(60) == 0


def test_fast_modes_fade_before_a_slow_tail_does():
    queue = lc.Queue(0.8, lc.Empirical([0, 0.5, 1, 1.5], [1, 3, 8, 6]))
    law, x = in_disguise(queue).law("over_time"), np.array([30.0, 100, 400])
    assert law.error < 1e-7
    assert law.sf(x) == pytest.approx(queue.solve().workload.sf(x), rel=1e-6, abs=0)


def slow_phases(change):
    rates = np.diag([0.2, 1.4])
    return lc.MarkovArrivals(change * np.array([[-1, 1], [1, -1]]) - rates, rates)


@pytest.mark.parametrize(("change", "work"), [(1e-4, stats.lognorm(1, scale=math.exp(-0.5))), (1e-5, 1.0)])
def test_phases_that_last_for_thousands_of_jobs_act_as_a_fluid(change, work):
    state = lc.Queue(slow_phases(change), work).solve()
    assert state.idle_probability == pytest.approx(0.2, rel=1e-9, abs=0)
    # The fluid rises at 0.4 and falls at 0.8, so it is there with chance 3/4, and then has mean 0.8 / change.
    assert state.workload.mean() == pytest.approx(0.6 / change, rel=20 * change, abs=0)


def test_impatience_at_a_limit_far_beyond_the_tail_above_it():
    # Far out, the loss falls at the rate of the dam with the same limit.
    arrivals, limits = slow_phases(1e-5), (2e6, 3e6)
    ratios = [
        lc.Queue(arrivals, stats.expon(), lc.Impatience(limit)).solve().loss_probability / exact_dam(arrivals, limit)[0]
        for limit in limits
    ]
    assert ratios[0] == pytest.approx(ratios[1], rel=1e-7, abs=0)


@pytest.mark.parametrize("vacation", [1e4, stats.uniform(500, 1000), stats.geom(0.2), lc.Empirical([3, 700, 2000])])
def test_vacations_add_their_residual_to_the_mean_wait(vacation):
    queue = lc.Queue(0.6, GAMMA, vacation=vacation)
    assert in_disguise(queue).law("over_time").mean() == pytest.approx(queue.solve().workload.mean(), rel=1e-7, abs=0)


def test_a_long_vacation_under_bursts_and_a_limit():
    queue = lc.Queue(TWO_RATES, stats.expon(), lc.PartialRejection(10), vacation=300.0)
    state, run = queue.solve(), queue.simulate(400_000, seed=2)
    assert abs(state.loss_probability - run.loss_probability.value) <= 4 * run.loss_probability.stderr


def test_a_small_loss_under_random_impatience():
    queue = lc.Queue(0.5, stats.expon(), lc.Impatience(stats.gamma(4, scale=1e4)))
    assert float(in_disguise(queue).loss) == pytest.approx(7.993603198720448e-16, rel=1e-7, abs=0)


def test_the_lower_tail_of_the_sojourn_time():
    law = in_disguise(lc.Queue(0.025, stats.gamma(20))).law("after_arrival")
    assert law.cdf(3.0) == pytest.approx(4.174307422519622e-11, rel=1e-7, abs=0)


def test_a_variance_far_from_zero():
    # The workload less the limit has a Laplace law.
    law = in_disguise(lc.Queue(2, stats.expon(), lc.Impatience(1e6))).law("over_time")
    assert law.var() == pytest.approx(2, rel=1e-7, abs=0)


def test_infinite_means():
    cut = lc.Queue(0.5, stats.lomax(0.9), lc.PartialRejection(stats.expon(scale=5)))
    assert float(in_disguise(cut).lost_work()) == 1
    rare = lc.Queue(0.5, lc.Mixture([stats.expon(), stats.lomax(1.5)], [1, 1e-12]), lc.Impatience(5))
    assert in_disguise(rare).law("over_time").mean() == math.inf


@pytest.mark.parametrize(
    ("rate", "speed", "idle"),
    [
        (0.1, lambda x: np.where((x > 50) & (x < 63), 0.02, 1.0), 0.0006694557586665839),
        (0.7, lambda x: 1 + 0.5 * np.sin(x), 0.2773160100756924),
    ],
)
def test_speeds_that_matter_far_out(rate, speed, idle):
    balance = in_disguise(lc.Queue(rate, stats.expon(), speed=speed))
    assert balance.idle_probability == pytest.approx(idle, rel=1e-7, abs=0)


def test_a_tail_keeps_its_digits_just_below_the_limit():
    work = lc.Empirical(np.sqrt(np.arange(1.0, 300)) / 12)
    arrivals = lc.MarkovArrivals([[-20.2, 0.2], [0.01, -0.11]], [[20, 0], [0, 0.1]])
    queue = lc.Queue(arrivals, work, lc.CompleteRejection(7.77))
    x = 7.77 - np.array([0.2, 0.02, 0.005])
    exact = queue.solve(rtol=3e-6).sojourn_time.sf(x)
    assert queue.solve(rtol=1e-4).sojourn_time.sf(x) == pytest.approx(exact, rel=1e-4, abs=0)
