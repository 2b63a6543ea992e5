"""Renewal arrivals with a continuous law, against closed forms and against solvers that share no equation with it."""

import math
import pickle

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import levelcross as lc
from levelcross.analysis.steady.renewal.routes import solve_renewal
from levelcross.analysis.steady.steady_state import SteadyState
from levelcross.results.accuracy import Tolerance

SCALARS = ("loss_probability", "idle_probability", "throughput", "lost_work_fraction", "mean_number_in_system")
LAWS = ("workload", "workload_at_arrival", "waiting_time", "workload_after_arrival")
LIMITED = (lc.PartialRejection, lc.CompleteRejection, lc.Impatience)


def solved(queue, rtol=1e-7):
    """By the renewal solver, even where `solve` would know a shorter way."""
    return SteadyState(queue._system, Tolerance(rtol, True), solve_renewal(queue._system, rtol))


def close(value, rtol):
    return pytest.approx(value, rel=rtol, abs=0)


def assert_agree(state, reference, levels):
    for name in SCALARS:
        assert getattr(state, name) == close(getattr(reference, name), state.error + reference.error + 1e-12), name
    for name in LAWS:
        law, known = getattr(state, name), getattr(reference, name)
        assert law.sf(levels) == close(known.sf(levels), 2e-7), name
        assert law.cdf(levels) == close(known.cdf(levels), 2e-7), name
        assert law.mean() == close(known.mean(), 2e-7), name
        assert law.atoms == close(known.atoms, 1e-6), name


@pytest.mark.parametrize(
    ("rate", "work", "policy"),
    [
        (0.5, stats.lognorm(1.0), lc.CompleteRejection(12)),
        (0.8, stats.gamma(0.3, scale=3), lc.PartialRejection(10)),
        (0.8, stats.lomax(2.5, scale=1.5), lc.Impatience(10)),
        (0.8, stats.lomax(2.5, scale=1.5), lc.AcceptAll()),
        (0.8, lc.Empirical([0, 0.5, 1, 2.5]), lc.CompleteRejection(5)),
        (3.0, stats.uniform(0.5, 1), lc.PartialRejection(20)),
        (0.5, stats.lomax(0.7), lc.CompleteRejection(50)),
        (1.0, stats.expon(), lc.PartialRejection(1e5)),
        (1e-8, stats.gamma(2), lc.Impatience(5)),
        (0.8, stats.expon(), lc.Impatience(0)),
        (0.8, stats.gamma(2), lc.Balking(lambda x: np.exp(-x / 2))),
        (1.2, stats.gamma(2), lc.Impatience(stats.expon(scale=3))),
        (0.8, stats.expon(), lc.PartialRejection(stats.uniform(2, 3))),
        (0.8, 1.0, lc.PartialRejection(lc.Empirical([1.5, 3, 7]))),
    ],
)
def test_exponential_gaps_give_the_poisson_answer(rate, work, policy):
    state = solved(lc.Queue(lc.Renewal(stats.expon(scale=1 / rate)), work, policy))
    assert_agree(state, lc.Queue(rate, work, policy).solve(), np.array([0.7, 1.0, 2.3, 4.4]))


@pytest.mark.parametrize("policy", LIMITED)
@pytest.mark.parametrize("work", [stats.expon(), stats.lognorm(0.8, scale=0.7)])
def test_erlang_gaps_agree_with_their_phases(policy, work):
    phases = lc.MarkovArrivals([[-2, 2], [0, -2]], [[0, 0], [2, 0]])
    state = lc.Queue(lc.Renewal(stats.gamma(2, scale=0.5)), work, policy(7), speed=1.3).solve()
    assert_agree(state, lc.Queue(phases, work, policy(7), speed=1.3).solve(), np.array([0.3, 2.0, 6.5]))


@pytest.mark.parametrize(
    ("gaps", "transform"),
    [
        (1.25, lambda s: mpmath.exp(-1.25 * s)),
        (40.0, lambda s: mpmath.exp(-40 * s)),
        (stats.gamma(0.2, scale=8), lambda s: (1 + 8 * s) ** -0.2),
        (stats.gamma(3, scale=1e5), lambda s: (1 + 1e5 * s) ** -3),
        (lc.Empirical([0, 0, 1, 6]), lambda s: (2 + mpmath.exp(-s) + mpmath.exp(-6 * s)) / 4),
        (stats.lomax(1.5), lambda s: 1.5 * mpmath.exp(s) * mpmath.expint(2.5, s)),
    ],
)
def test_exponential_work_waits_an_exponential_time(gaps, transform):
    busy = mpmath.mpf(0)
    for _ in range(400):
        busy = transform(1 - busy)
    busy = float(busy)
    waiting = solved(lc.Queue(lc.Renewal(gaps), stats.expon())).waiting_time
    x = np.array([0.0, 0.5, 3.0, 20.0, 60.0])
    assert waiting.sf(x) == close(busy * np.exp(-(1 - busy) * x), 1e-7)
    assert waiting.pdf(x[1:]) == close(busy * (1 - busy) * np.exp(-(1 - busy) * x[1:]), 1e-5)
    assert waiting.moment(2) == close(2 * busy / (1 - busy) ** 2, 1e-7)


def test_the_tail_goes_below_underflow():
    queue = lc.Queue(lc.Renewal(stats.expon(scale=2)), stats.expon(), lc.Impatience(1e7))
    state = solved(queue)
    assert state.loss_probability == 0
    assert state.log_loss_probability == close(math.log(0.25) - 0.5e7, 1e-9)


@pytest.mark.parametrize("policy", LIMITED)
def test_deep_losses_and_rare_idling_keep_their_digits(policy):
    for rate in (0.4, 2.5):
        state = solved(lc.Queue(lc.Renewal(stats.expon(scale=1 / rate)), stats.expon(), policy(60)))
        known = lc.Queue(rate, stats.expon(), policy(60)).solve()
        assert min(known.loss_probability, known.idle_probability) < 1e-15
        assert state.loss_probability == close(known.loss_probability, 1e-7)
        assert state.idle_probability == close(known.idle_probability, 1e-7)


def test_nearly_constant_jobs_lose_at_the_lundberg_rate():
    root = float(mpmath.findroot(lambda s: mpmath.exp(0.05 * s) - mpmath.exp(-0.2 * s) - 0.25 * s, 50))
    queue = lc.Queue(lc.Renewal(1.0), stats.uniform(0.8, 0.25))
    near, far = (queue.replace(policy=lc.CompleteRejection(limit)).solve().loss_probability for limit in (2.5, 3.0))
    assert far < 1e-40
    assert far / near == close(math.exp(-0.5 * root), 1e-6)


def test_in_overload_one_long_gap_reaches_the_low_levels():
    gaps = stats.weibull_min(4, scale=0.25 / math.gamma(1.25))
    state = lc.Queue(lc.Renewal(gaps), stats.uniform(0.8, 0.4), lc.CompleteRejection(3)).solve()
    assert 4 * (1 - state.lost_work_fraction) == close(1, 1e-7)


def test_a_tight_tolerance_is_met():
    work, policy = stats.lognorm(1.0), lc.CompleteRejection(12)
    state = solved(lc.Queue(lc.Renewal(stats.expon(scale=2)), work, policy), rtol=1e-11)
    assert state.error <= 1e-11
    assert state.loss_probability == close(lc.Queue(0.5, work, policy).solve(1e-12).loss_probability, 1e-11)


@pytest.mark.parametrize(
    ("gaps", "work", "policy"),
    [
        (stats.lomax(2.5, scale=1.8), stats.weibull_min(0.7), lc.CompleteRejection(6)),
        (lc.Mixture([0, stats.expon(scale=2.4)], [1, 1]), lc.Empirical([0, 1, 2]), lc.CompleteRejection(4)),
        (lc.Mixture([0, stats.expon(scale=2.4)], [1, 1]), 1.0, lc.PartialRejection(3)),
        (lc.Empirical([0, 0.7, 2.9]), stats.lognorm(0.5), lc.Impatience(3)),
        (0.5, stats.uniform(1, 1), lc.CompleteRejection(6)),
        (stats.uniform(0.2, 0.5), stats.uniform(1, 1), lc.Impatience(4)),
    ],
)
def test_the_simulator_agrees(gaps, work, policy):
    queue = lc.Queue(lc.Renewal(gaps), work, policy)
    state, seen = queue.solve(), queue.simulate(400_000, seed=1)
    for name in SCALARS:
        estimate = getattr(seen, name)
        assert abs(getattr(state, name) - estimate.value) <= 4.5 * estimate.stderr + 1e-5, name
    x = np.array([0.55, 1.55, 2.55, 3.55, 4.55])
    for name in LAWS:
        assert getattr(state, name).sf(x) == pytest.approx(getattr(seen, name).sf(x), abs=0.01), name


SHAPES = st.floats(0.4, 5.0)


@given(SHAPES, SHAPES, st.floats(0.2, 3.0), st.floats(0.5, 15.0), st.sampled_from(LIMITED), st.floats(-6, 6))
def test_work_is_conserved_in_any_units(gap_shape, work_shape, load, limit, policy, power):
    unit, speed = 10.0**power, 3.0
    gaps = stats.gamma(gap_shape, scale=unit / (gap_shape * load * speed))
    work = stats.gamma(work_shape, scale=unit / work_shape)
    state = solved(lc.Queue(lc.Renewal(gaps), work, policy(limit * unit), speed=speed))
    assert load * (1 - state.lost_work_fraction) == close(1 - state.idle_probability, 1e-6)


def test_jobs_that_never_wait():
    state = lc.Queue(lc.Renewal(stats.uniform(2, 1)), stats.uniform(0, 2), lc.Impatience(1)).solve()
    assert (state.loss_probability, state.waiting_time.sf(0), state.waiting_time.support()) == (0, 0, (0, 0))
    assert state.idle_probability == close(0.6, 1e-12)
    assert state.sojourn_time.sf(0.5) == close(0.75, 1e-12)


@pytest.mark.parametrize("policy", [lc.PartialRejection(0), lc.CompleteRejection(0), lc.CompleteRejection(0.5)])
def test_nothing_fits(policy):
    state = lc.Queue(lc.Renewal(stats.gamma(2)), lc.Mixture([0, stats.uniform(1, 1)], [1, 3]), policy).solve()
    assert (state.loss_probability, state.throughput) == close((0.75, 0.125), 1e-14)
    assert (state.idle_probability, state.lost_work_fraction, state.workload.mean()) == (1, 1, 0)


def test_moments_that_do_not_exist_are_infinite():
    state = lc.Queue(lc.Renewal(stats.gamma(2)), stats.lomax(1.8), lc.Impatience(3)).solve()
    assert state.workload.mean() == state.sojourn_time.var() == math.inf
    assert state.sojourn_time.mean() == close(state.waiting_time.mean() + 1.25, 1e-7)


def test_results_pickle():
    state = lc.Queue(lc.Renewal(stats.gamma(2)), stats.gamma(3), lc.CompleteRejection(9)).solve()
    assert pickle.loads(pickle.dumps(state.workload)).ppf(0.9) == state.workload.ppf(0.9)


@pytest.mark.parametrize(
    "changes",
    [{"speed": lambda x: 1 + x}, {"vacation": 1.0}, {"policy": lc.CompleteRejection(stats.expon(scale=5))}],
)
def test_what_is_not_covered_points_to_simulation(changes):
    with pytest.raises(lc.UnsupportedError, match="simulate"):
        lc.Queue(lc.Renewal(stats.gamma(2)), stats.gamma(1.5), lc.Impatience(4)).replace(**changes).solve()


@pytest.mark.parametrize(
    ("work", "policy"),
    [(stats.gamma(2), lc.AcceptAll()), (stats.gamma(5), lc.Balking(0.5)), (stats.lomax(0.9), lc.Impatience(2))],
)
def test_no_steady_state(work, policy):
    with pytest.raises(lc.UnstableError):
        lc.Queue(lc.Renewal(stats.gamma(2)), work, policy).solve()


@pytest.mark.parametrize("limit", [1.2432730192925856, 1.57, 3.3])
def test_bounded_jobs_reach_their_ceiling(limit):
    queue = lc.Queue(lc.Renewal(stats.expon(scale=0.9)), stats.beta(2.4, 2.2, scale=2), lc.Impatience(limit))
    balance = solve_renewal(queue._system, 1e-7)
    assert balance.error < 1e-7
    assert float(balance.loss) == pytest.approx(queue.solve().loss_probability, rel=1e-7)


def test_phase_type_gaps_are_solved_by_their_phases():
    arrivals = lc.Renewal(lc.PhaseType([0.7, 0.3], [[-5, 1], [0.1, -0.5]])).scaled(0.8)
    queue = lc.Queue(arrivals, stats.lognorm(0.6, scale=0.7), lc.CompleteRejection(9))
    assert queue.solve().loss_probability == pytest.approx(float(solve_renewal(queue._system, 1e-7).loss), rel=2e-7)
    queue = queue.replace(speed=lambda x: 0.6 + 0.1 * x, vacation=0.5)
    simulated = queue.simulate(200_000, seed=1).loss_probability
    assert abs(queue.solve().loss_probability - simulated.value) < 5 * simulated.stderr


@pytest.mark.parametrize("policy", LIMITED)
@pytest.mark.parametrize("rate", [1e-4, 0.7])
def test_work_with_mass_too_close_to_zero_to_resolve(policy, rate):
    queue = lc.Queue(lc.Renewal(stats.expon(scale=1 / rate)), stats.gamma(0.05, scale=20), policy(5))
    state, exact = solved(queue), queue.solve()
    for name in SCALARS:
        assert getattr(state, name) == close(getattr(exact, name), 2e-7), name


@pytest.mark.parametrize(
    "policy", [lc.AcceptAll(), lc.CompleteRejection(25), lc.PartialRejection(25), lc.Impatience(stats.expon(scale=9))]
)
def test_short_sojourns_keep_their_digits(policy):
    """These gaps are exponential under another name."""
    queue = lc.Queue(0.06, stats.gamma(9), policy)
    ours = queue.replace(arrivals=lc.Renewal(stats.gengamma(1, 1, scale=1 / 0.06))).solve().sojourn_time
    exact, x = queue.solve().sojourn_time, np.array([0.02, 0.2, 1.0, 3.0])
    assert [*ours.cdf(x), *ours.pdf(x)] == pytest.approx([*exact.cdf(x), *exact.pdf(x)], rel=1e-7, abs=0)


def test_a_variance_far_from_zero():
    """In M/M/1 at load 3, the workload less the limit is exponential on each side, with the rates 2 and 1."""
    queue = lc.Queue(lc.Renewal(stats.gengamma(1, 1, scale=1 / 3)), stats.expon(), lc.Impatience(120))
    assert queue.solve().workload.var() == pytest.approx(1.25, rel=1e-7, abs=0)
