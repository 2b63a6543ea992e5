"""The number of jobs, against closed forms, Little's law and the simulator."""

import math
import pickle

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import levelcross as lc

WORK = stats.expon()
ERLANG = stats.gamma(2, scale=0.5)


def truncated(gaps, limit, speed=1.0):
    return lc.Queue(lc.Renewal(gaps), WORK, lc.PartialRejection(limit), speed=speed)


@pytest.mark.parametrize("load", [1e-3, 0.6, 0.999])
def test_mm1_is_geometric(load):
    law, n = lc.Queue(2 * load, WORK, speed=2.0).solve().number_in_system, np.array([0, 1, 3, 90])
    assert_allclose(law.pmf(n), (1 - load) * load**n, rtol=1e-9)
    assert_allclose([law.sf(n), law.cdf(n + 0.5)], [load ** (n + 1), 1 - load ** (n + 1)], rtol=1e-9)
    exact = stats.geom(1 - load, loc=-1)
    assert_allclose([law.mean(), law.var(), law.moment(3)], [exact.mean(), exact.var(), exact.moment(3)], rtol=1e-8)
    assert np.array_equal(law.ppf([0.3, 0.99]), exact.ppf([0.3, 0.99]))


def test_the_logarithm_goes_below_underflow():
    assert_allclose(lc.Queue(0.6, WORK).solve().number_in_system.logsf(2000), 2001 * math.log(0.6), rtol=1e-11)


def test_md1_matches_the_recursion_in_high_precision():
    with mpmath.workdps(120):
        load = mpmath.mpf(0.7)
        arrivals = [mpmath.exp(-load) * load**k / mpmath.factorial(k) for k in range(81)]
        exact = [1 - load]
        for n in range(80):
            rest = exact[0] * arrivals[n] + sum(exact[k] * arrivals[n + 1 - k] for k in range(1, n + 1))
            exact.append((exact[n] - rest) / arrivals[0])
    assert_allclose(lc.Queue(0.7, 1.0).solve().number_at_arrival.pmf(np.arange(81)), list(map(float, exact)), rtol=1e-9)


@pytest.mark.parametrize("work", [ERLANG, stats.uniform(0, 1.5), stats.lognorm(1.0)])
def test_the_two_expressions_for_p0_agree(work):
    """Equations (4) and (5) of Perry, Stadje and Zacks: no work is present, and no job comes during a stay."""
    rate = 0.9
    state = lc.Queue(rate, work, lc.PartialRejection(1.0)).solve()
    stay = state.sojourn_time
    no_arrival = 1 - integrate.quad(lambda t: rate * math.exp(-rate * t) * stay.sf(t), 0, 1, epsrel=1e-12)[0]
    assert_allclose([no_arrival, state.number_in_system.pmf(0)], state.idle_probability, rtol=1e-9)
    if work is ERLANG:

        def term(n):
            density = stats.gamma(2 * n, scale=0.5).pdf
            return integrate.quad(lambda u: math.exp(rate * (1 - u)) * (rate * (u - 1)) ** n * density(u), 0, 1)[0]

        series = math.exp(rate) + sum(term(n) / math.factorial(n) for n in range(1, 8))
        assert_allclose(1 / series, no_arrival, rtol=1e-9)


def test_a_heavy_tail_follows_the_sojourn_time():
    state = lc.Queue(0.3, stats.lomax(2.5)).solve()
    law = state.number_in_system
    assert_allclose(law.sf(1e9), state.sojourn_time.sf(1e9 / 0.3), rtol=1e-7)
    assert law.var() == math.inf


def test_gm1_is_geometric():
    state, n = truncated(stats.gamma(2, scale=1.0), math.inf).solve(), np.array([1, 2, 300])
    ratio = (3 - math.sqrt(5)) / 2  # the root of s (2 - s) ** 2 = 1
    assert_allclose(state.number_at_arrival.pmf(n), (1 - ratio) * ratio**n, rtol=1e-9)
    assert_allclose(state.number_in_system.pmf(n), 0.5 * (1 - ratio) * ratio ** (n - 1), rtol=1e-9)
    assert_allclose(state.number_in_system.mean(), state.mean_number_in_system, rtol=1e-9)


@pytest.mark.parametrize("shape", [0.5, 2.0, 12.0])
def test_truncated_gm1_matches_the_gamma_convolutions(shape):
    """An arrival finds at least n jobs if n gaps fit into a sojourn."""
    state = truncated(stats.gamma(shape, scale=1 / shape), 5.0, 1.25).solve()
    stay = state.sojourn_time
    for n in (1, 4, 25):

        def fits(t, n=n):
            return special.gammainc(n * shape, t * shape)

        exact = integrate.quad(lambda t: fits(t) * stay.pdf(t), 0, 4, epsabs=0, epsrel=1e-11)[0]
        assert_allclose(state.number_at_arrival.sf(n - 1), exact + fits(4.0) * state.loss_probability, rtol=2e-9)


def test_a_departure_at_an_arrival_has_gone():
    state = truncated(1.0, 5.0, 1.25).solve()
    assert state.number_at_arrival.support() == (0, 3)
    assert_allclose(state.number_at_arrival.pmf([3, 4]), [state.sojourn_time.sf(3.0), 0], rtol=1e-12)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(0, 1), st.floats(0.3, 2), st.floats(0.5, 12))
def test_littles_law(least, width, limit):
    state = truncated(stats.uniform(least, width), limit).solve()
    law = state.number_in_system
    assert_allclose(law.mean(), state.mean_number_in_system, rtol=1e-8)
    assert_allclose(law.pmf(np.arange(4)).sum() + law.sf(3), 1, rtol=1e-8)


@pytest.mark.parametrize(
    "queue",
    [
        lc.Queue(0.8, lc.Empirical([0, 1, 2.5]), lc.PartialRejection(3.5), speed=1.2),
        lc.Queue(0.5, stats.uniform(0, 2), vacation=1.5),
        truncated(stats.lognorm(0.5), 6.0),
        truncated(lc.Empirical([0.4, 1, math.pi / 2]), 5.0),
        truncated(lc.Mixture([0.7, WORK], [1, 1]), 4.0),
        truncated(lc.Mixture([0, WORK], [1, 3]), math.inf, 2.5),
    ],
)
def test_against_the_simulator(queue):
    state, run, n = queue.solve(), queue.simulate(300_000, seed=3), np.arange(7)
    for name in ("number_in_system", "number_at_arrival"):
        assert_allclose(getattr(state, name).pmf(n), getattr(run, name).pmf(n), atol=5e-3)


def test_it_behaves_like_a_discrete_law():
    law = truncated(ERLANG, 5.0).solve().number_in_system
    assert_allclose(law.pmf([-1, 0.5, math.inf, math.nan]), [0, 0, 0, math.nan])
    assert law.pmf(np.zeros((2, 3))).shape == (2, 3) and law.pdf(1.0) == 0 and law.sf(1e9) == 0
    assert law.ppf(law.cdf(3)) == 3 and law.isf(law.sf(7)) == 7
    assert_allclose(sum(law.atoms.values()), 1, rtol=1e-9)
    assert abs(law.rvs(20_000, random_state=1).mean() - law.mean()) < 0.05
    assert pickle.loads(pickle.dumps(law)).pmf(2) == law.pmf(2)


@pytest.mark.parametrize("queue", [lc.Queue(0, WORK), lc.Queue(1.0, 0), lc.Queue(1.0, WORK, lc.PartialRejection(0))])
def test_a_queue_that_is_always_empty(queue):
    law = queue.solve().number_in_system
    assert (law.pmf(0), law.pmf(1), law.sf(0), law.mean(), law.var(), law.ppf(0.9)) == (1, 0, 0, 0, 0, 0)


@pytest.mark.parametrize(
    "queue",
    [
        lc.Queue(0.5, WORK, lc.CompleteRejection(3)),
        lc.Queue(0.5, WORK, lc.PartialRejection(ERLANG)),
        lc.Queue(0.5, WORK, speed=lambda x: 1 + x),
        lc.Queue(lambda x: 1 / (1 + x), WORK),
        truncated(lc.Empirical([0, 2]), 3.0),
    ],
)
def test_other_models_are_refused(queue):
    with pytest.raises(lc.UnsupportedError, match="number_in_system"):
        _ = queue.solve().number_in_system
