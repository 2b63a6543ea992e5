"""Models whose answer lies where a solver is least likely to look: far out, far down a tail, or in a difference."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import levelcross as lc
from levelcross._core.totals import CUTS_JOBS, PlainQueue
from levelcross.analysis.steady.plain import PlainBalance, solve_scalars_first
from levelcross.analysis.steady.poisson import solve_poisson

EXPON = stats.expon()


def close(exact, rtol=1e-9):
    return pytest.approx(exact, rel=rtol, abs=0)


@pytest.mark.parametrize(("at", "width"), [(20, 0.5), (50, 13), (300, 2), (3000, 10)])
@pytest.mark.parametrize("policy", [lc.AcceptAll(), lc.PartialRejection(4000)], ids=["no limit", "far limit"])
def test_a_narrow_slow_zone_is_seen(at, width, policy):
    ratio = 1 + 0.1 * at / width  # at which the crossings regain all that they have lost
    queue = lc.Queue(0.9, EXPON, policy, speed=lambda x: np.where((x > at) & (x < at + width), 0.9 / ratio, 1.0))
    below = 9 * -math.expm1(-0.1 * at)
    inside = ratio / (ratio - 1) * -math.expm1(-0.1 * at)
    assert queue.solve().idle_probability == close(1 / (1 + below + inside + 9), 1e-8)


@pytest.mark.parametrize(("rate", "pace"), [(0.7, 1), (0.95, 2 * math.pi), (0.9, 0.01)])
def test_a_load_that_swings_around_one_may_be_stable(rate, pace):
    queue = lc.Queue(rate, EXPON, speed=lambda x: 1 / (1 - 0.6 * np.sin(pace * x)))

    def density(x):
        return rate * (1 - 0.6 * np.sin(pace * x)) * np.exp(rate * (x + 0.6 * (np.cos(pace * x) - 1) / pace) - x)

    period = 2 * math.pi / pace
    first = integrate.quad(density, 0, period, epsabs=0, epsrel=1e-12, limit=200)[0]
    assert queue.solve().idle_probability == close(1 / (1 + first / -math.expm1((rate - 1) * period)))


def test_a_load_that_swings_around_more_than_one_is_unstable():
    with pytest.raises(lc.UnstableError, match="oscillates"):
        lc.Queue(1.1, EXPON, speed=lambda x: 1 / (1 + 0.6 * np.sin(x))).solve()


def test_a_load_that_tends_to_one_keeps_its_digits():
    assert lc.Queue(1, EXPON, speed=lambda x: 1 + 1.5 / (1 + x)).solve().workload.sf(0) == close(0.8)


@pytest.mark.parametrize("policy", [lc.Impatience, lc.PartialRejection, lc.CompleteRejection])
def test_a_small_loss_under_a_random_limit(policy):
    """So rare a loss leaves the M/M/1 laws as they are, and the limit's law is a power where they lie."""
    state = lc.Queue(0.5, EXPON, policy(stats.gamma(4, scale=1e11))).solve()
    assert state.loss_probability == close((0.5 if policy is lc.Impatience else 1) * 2**4 / 1e44)
    # A job that is cut loses a mean job. One that is refused is on average E[B (W + B)^4] / E[(W + B)^4] jobs.
    jobs = 1 if policy is not lc.CompleteRejection else (5 + 4 + 2 * 3 + 4 * 2 + 8) / 16
    assert state.lost_work_fraction == close(jobs * state.loss_probability)


@pytest.mark.parametrize("policy", [lc.PartialRejection, lc.CompleteRejection])
def test_a_random_limit_turns_away_all_of_infinite_work(policy):
    assert lc.Queue(0.5, stats.lomax(0.9), policy(stats.uniform(1, 4))).solve().lost_work_fraction == 1


def test_the_lower_tail_of_the_sojourn_time():
    law, x = lc.Queue(0.5, EXPON).solve().sojourn_time, np.array([1e-14, 1e-6, 0.1])
    assert law.cdf(x) == close(-np.expm1(-x / 2))
    law, work = lc.Queue(0.025, stats.gamma(20)).solve().sojourn_time, stats.gamma(20)
    assert law.cdf(3.0) == close(4.174307422519622e-11)
    # So near zero the waiting time has the density of its first term.
    assert law.pdf(0.5) == close(0.5 * (work.pdf(0.5) + 0.025 * work.cdf(0.5)), 1e-5)


def test_low_peaks_under_a_random_limit():
    """Such low peaks come from jobs that find the system empty, to a share of about x."""
    x, work, limit = 1e-9, stats.gamma(3), stats.gamma(3, scale=0.5)
    cut = lc.Queue(0.2, work, lc.PartialRejection(limit)).solve()
    empty = cut.idle_probability * 0.2 / cut.throughput
    assert cut.sojourn_time.cdf(x) == close(empty * (work.cdf(x) + limit.cdf(x)), 1e-8)


@pytest.mark.parametrize("built_in", [lc.PartialRejection(90), lc.CompleteRejection(90), lc.Impatience(90)], ids=repr)
def test_a_users_policy_has_its_jump_found_and_its_lost_work_summed(built_in):
    class Own(lc.Policy):
        def crossing(self, x, y, work):
            if isinstance(built_in, lc.CompleteRejection):
                return np.where(x < 90, np.maximum(work.sf(x - y) - work.sf(90 - y), 0), 0.0)
            return work.sf(x - y) * (y <= 90 if isinstance(built_in, lc.Impatience) else x < 90)

        def loss(self, y, work):
            return 1.0 * (y > 90) if isinstance(built_in, lc.Impatience) else work.sf(90 - y)

    own, exact = (lc.Queue(0.5, stats.gamma(2, scale=0.5), policy).solve() for policy in (Own(), built_in))
    assert own.loss_probability == close(exact.loss_probability)
    assert own.lost_work_fraction == close(exact.lost_work_fraction)
    assert exact.lost_work_fraction < 1e-20


def test_a_heavy_tail_keeps_its_digits_on_any_mesh():
    """With this typical size, a group of cells is nearly as wide as the last cell. The value is by inversion."""
    queue = PlainQueue(("lomax", 2.5, 1.5), 0.6, CUTS_JOBS, 1e4, 0.75, (0.75,), 1e-9, 1e-5)
    queue.solve()
    assert queue.measures[0] == close(1.106839135601261e-09, 1e-12)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.sampled_from([lc.PartialRejection, lc.CompleteRejection, lc.Impatience]),
    st.sampled_from([EXPON, stats.gamma(0.6), stats.lognorm(0.8), stats.weibull_min(0.7), stats.lomax(2.2)]),
    st.floats(0.05, 1.5),
    st.floats(3, 40),
)
def test_the_compiled_measures_are_those_of_the_general_route(policy, work, rate, limit):
    system = lc.Queue(rate, work, policy(limit))._system
    plain, general = solve_scalars_first(system, 1e-9), solve_poisson(system, 1e-9)
    assert isinstance(plain, PlainBalance) or plain.error <= 1e-9
    for name in ("loss", "idle_probability", "throughput"):
        assert float(getattr(plain, name)) == close(float(getattr(general, name)), plain.error + general.error)
