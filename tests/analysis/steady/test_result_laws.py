"""The returned laws against closed forms."""

import json
import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import levelcross as lc


@pytest.fixture(scope="module")
def mm1():
    return lc.Queue(1.0, stats.expon(), speed=2.0).solve()


def test_a_law_behaves_like_a_frozen_distribution(mm1):
    law, exact = mm1.sojourn_time, stats.expon()
    x, q = np.array([[-1, 0, 0.01, 1], [30, 600, math.inf, math.nan]]), np.array([-1, 0, 1e-4, 0.5, 0.999, 1, math.nan])
    for name, at in [("sf", x), ("cdf", x), ("logsf", x), ("pdf", x), ("ppf", q), ("isf", q)]:
        assert_allclose(
            getattr(law, name)(at),
            getattr(exact, name)(at),
            rtol=2e-8 if name == "pdf" else 2e-9,
            atol=1e-11 * (name in ("cdf", "logsf", "ppf")),
        )
    assert_allclose([law.mean(), law.var(), law.std(), law.moment(0), law.moment(4)], [1, 1, 1, 1, 24], rtol=1e-11)
    assert law.support() == (0, math.inf) and law.atoms == {} and law.error <= 1e-9
    assert isinstance(law.sf(1), float) and law.sf([]).shape == (0,)
    assert stats.kstest(law.rvs(2000, random_state=1), exact.cdf).pvalue > 0.01


def test_the_tail_goes_to_underflow_and_beyond(mm1):
    law = mm1.workload
    assert law.sf(1380) == pytest.approx(0.5 * math.exp(-690), rel=1e-9, abs=0)
    assert law.isf(1e-300) == pytest.approx(2 * math.log(0.5e300), rel=1e-11, abs=0)
    assert law.logsf(5000) == pytest.approx(math.log(0.5) - 2500, rel=1e-12, abs=0)
    assert law.sf(1e12) == 0 and law.cdf(1e12) == pytest.approx(1, rel=1e-6, abs=0) and law.pdf(1e12) == 0


def test_quantiles_land_on_atoms():
    state = lc.Queue(0.5, 1.0, lc.PartialRejection(2.5), speed=3.0).solve()
    peaks = state.workload_after_arrival
    assert peaks.atoms == pytest.approx({1.0: state.idle_probability, 2.5: state.loss_probability}, rel=1e-9, abs=0)
    assert peaks.support() == (1.0, 2.5)
    assert peaks.ppf([0.1, 1 - state.loss_probability / 2]).tolist() == [1.0, 2.5]
    assert state.sojourn_time.cdf(1 / 3) == pytest.approx(state.idle_probability, rel=1e-9, abs=0)
    assert (
        state.workload.atoms == pytest.approx({0.0: state.idle_probability}, rel=1e-6, abs=0)
        and state.workload.ppf(0.5) == 0
    )
    mass = integrate.quad(peaks.pdf, 1, 2.5, points=[2])[0]
    assert mass + sum(peaks.atoms.values()) == pytest.approx(1, rel=1e-8, abs=0)


@pytest.mark.parametrize("rate", [0.01, 0.5, 40.0])
def test_shot_noise_is_a_gamma_law(rate):
    state, exact = lc.Queue(rate, stats.expon(), speed=lambda x: x).solve(), stats.gamma(rate)
    x = np.append(exact.ppf([0.05, 0.5]), exact.isf([1e-3, 1e-40]))
    assert state.idle_probability == 0 and state.workload.atoms == {}
    for name in ("cdf", "sf", "pdf"):
        assert_allclose(getattr(state.workload, name)(x), getattr(exact, name)(x), rtol=2e-9)
    assert state.workload.median() == pytest.approx(exact.median(), rel=1e-7, abs=0)


def test_a_law_of_many_atoms_has_an_accurate_distribution():
    sizes = np.random.default_rng(5).uniform(10, 20, 3000)
    law = lc.Queue(0.05, lc.Empirical(sizes)).solve().workload
    # Below the smallest sum of two jobs the alternating series has two terms.
    x = np.array([11.3, 15.01, 19.7])
    room = 0.05 * np.maximum(x[:, None] - sizes, 0)
    exact = (1 - 0.05 * sizes.mean()) * (np.exp(0.05 * x) - (room * np.exp(room)).mean(axis=1))
    assert_allclose(law.cdf(x), exact, rtol=law.error)
    assert law.error <= 1e-6


@pytest.mark.parametrize(
    "policy", [lc.AcceptAll(), lc.Impatience(5), lc.Balking(lambda x: 0.5 + 0.5 / (1 + x))], ids=repr
)
def test_a_moment_that_does_not_exist_is_inf(policy):
    law = lc.Queue(0.3, stats.pareto(2.5), policy).solve().workload
    assert law.mean() < math.inf
    assert law.moment(2) == law.var() == law.std() == math.inf


def test_a_very_heavy_tail_is_closed():
    law = lc.Queue(0.04, stats.lomax(1.05)).solve().workload
    x = np.array([1.0, 1e6, 1e30])
    assert_allclose(law.sf(x) + law.cdf(x), 1, rtol=1e-10)


def test_variance_far_from_the_origin():
    assert lc.Queue(2.0, stats.expon(), lc.PartialRejection(1e7)).solve().workload.var() == pytest.approx(
        1, rel=1e-7, abs=0
    )


def test_results_travel(mm1):
    copy = pickle.loads(pickle.dumps(mm1))
    assert json.loads(json.dumps(copy.to_dict(), allow_nan=False)) == mm1.to_dict()
    assert (
        mm1.to_dict()["mean_number_in_system"] == pytest.approx(1, rel=1e-6, abs=0)
        and mm1.to_dict()["log_loss_probability"] is None
    )
    assert pickle.loads(pickle.dumps(mm1.waiting_time)).sf(3) == pytest.approx(0.5 * math.exp(-3), rel=1e-9, abs=0)


def test_results_with_lambdas_travel():
    state = lc.Queue(1.0, stats.expon(), speed=lambda x: 1 + x).solve()
    assert pickle.loads(pickle.dumps(state)).idle_probability == pytest.approx(0.5, rel=1e-6, abs=0)
    assert pickle.loads(pickle.dumps(state.workload)).cdf(0) == pytest.approx(0.5, rel=1e-6, abs=0)


def test_times_need_a_constant_speed():
    state = lc.Queue(1.0, stats.expon(), speed=lambda x: 2 + x).solve()
    with pytest.raises(lc.UnsupportedError, match="constant speed"):
        _ = state.waiting_time


def test_logarithms_and_intervals():
    law = lc.Queue(0.5, stats.expon()).solve().sojourn_time  # exponential with mean 2
    x = np.array([1e-6, 1.0, 200.0])
    assert law.logcdf(x) == pytest.approx(stats.expon(scale=2).logcdf(x), rel=1e-8, abs=0)
    assert law.logpdf(x) == pytest.approx(stats.expon(scale=2).logpdf(x), rel=1e-8, abs=0)
    assert law.interval(0.9) == pytest.approx(stats.expon(scale=2).interval(0.9), rel=1e-8, abs=0)


@pytest.mark.parametrize("smallest", [0.0, 0.3])
def test_the_lowest_peak_needs_an_empty_dam(smallest):
    dam = lc.Queue(1.2, lc.Empirical([smallest, 0.5, 2.5], [1, 2, 1]), lc.PartialRejection(4), speed=np.sqrt)
    state = dam.solve(1e-6)
    exact = state.idle_probability / 4
    assert_allclose(state.workload_after_arrival.atoms[smallest], exact, rtol=1e-6)
    assert_allclose(state.workload_after_arrival.cdf(smallest), exact, rtol=1e-6)
    assert dam.replace(speed=lambda x: x).solve().workload_after_arrival.cdf(smallest) == 0


@pytest.mark.parametrize("work", [stats.gamma(2), stats.invgauss(1.3)])
def test_low_peaks_under_a_limit_with_a_singular_density(work):
    limit = stats.gamma(0.06, scale=30)
    state = lc.Queue(0.8, work, lc.PartialRejection(limit)).solve()
    x = np.array([1e-40, 1e-25, 1e-15])  # so low that only jobs which find the system empty end there
    exact = state.idle_probability * limit.cdf(x) * state.arrival_rate / state.throughput
    assert_allclose(state.workload_after_arrival.cdf(x), exact, rtol=1e-8)
    assert_allclose(state.workload_after_arrival.sf(x), 1 - exact, rtol=1e-8)


@pytest.mark.parametrize("speed", [np.sqrt, lambda x: 1 + x])
def test_a_peak_at_a_favoured_size_is_not_above_it(speed):
    sizes = 0.001334517520403903 * np.arange(4)
    peaks = lc.Queue(100, lc.Empirical(sizes), lc.PartialRejection(0.0123), speed=speed).solve(1e-6)
    law = peaks.workload_after_arrival
    assert_allclose(law.sf(sizes[1:]), law.sf(sizes[1:] * (1 + 1e-9)), rtol=1e-6)
    assert_allclose(law.cdf(sizes[1:]), law.cdf(sizes[1:] * (1 + 1e-9)), rtol=1e-6)
