"""One conformance suite for every kind of law."""

import math
import pickle

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import levelcross as lc
from levelcross.parts.laws.builtin import as_law
from levelcross.parts.laws.stretched import Stretched

HISTOGRAM = stats.rv_histogram(([1, 0, 3, 2], [0.5, 1, 2, 3, 5]), density=False)
SCIPY = {
    "expon": stats.expon(0.5, 2),
    "gamma": stats.gamma(a=0.5, scale=2),
    "narrow gamma": stats.gamma(148),
    "crowded gamma": stats.gamma(0.03),
    "chi2": stats.chi2(3),
    "lognorm": stats.lognorm(0.194, scale=0.066),
    "weibull": stats.weibull_min(0.6),
    "lomax": stats.lomax(3.5),
    "pareto": stats.pareto(4, loc=-0.5),
    "uniform": stats.uniform(1, 2),
    "triang": stats.triang(0.3),
    "beta": stats.beta(0.5, 2),
    "fisk": stats.fisk(4),
    "rice": stats.rice(2),
    "gompertz": stats.gompertz(1),
    "foldnorm": stats.foldnorm(1.5),
    "invgauss": stats.invgauss(1),
    "histogram": HISTOGRAM,
    "moved histogram": HISTOGRAM(loc=1, scale=2),
    "poisson": stats.poisson(3, loc=1),
    "binom": stats.binom(10, 0.3),
    "listed": stats.rv_discrete(values=([1, 2.5], [0.25, 0.75])),
}
PAIRS = {
    **{name: (law, law) for name, law in SCIPY.items()},
    "new uniform": (stats.Uniform(a=1, b=3), stats.uniform(1, 2)),
    "new lognormal": (stats.exp(stats.Normal()), stats.lognorm(1)),
    "erlang phases": (lc.PhaseType([1, 0, 0], [[-2, 2, 0], [0, -2, 2], [0, 0, -2]]), stats.gamma(3, scale=0.5)),
    "stretched": (Stretched(stats.fisk(4), 3.0), stats.fisk(4, scale=3)),
    "mixture of one": (lc.Mixture([stats.expon(), stats.expon()], [2, 5]), stats.expon()),
    "empirical": (lc.Empirical([2.5, 1, 2.5, 2.5]), SCIPY["listed"]),
}
if hasattr(stats, "Binomial"):
    PAIRS["new binomial"] = stats.Binomial(n=10, p=0.3), SCIPY["binom"]


@pytest.mark.parametrize(("given", "expected"), PAIRS.values(), ids=PAIRS)
def test_conformance(given, expected):
    law = as_law(given, "work")
    x = expected.ppf([0.01, 0.3, 0.6, 0.99]) * 1.001
    assert_allclose(law.sf(x), expected.sf(x), rtol=1e-11, atol=1e-15)
    assert_allclose(law.cdf(x), expected.cdf(x), rtol=1e-11)
    far = x[x > 1e-9]  # closer to zero a table keeps only its integral
    assert_allclose(np.exp(law.table().log_means(far, far)), expected.sf(far), rtol=1e-9, atol=1e-15)
    assert law.mean() == pytest.approx(expected.mean(), rel=1e-11)
    assert law.moment(2) == pytest.approx(expected.var() + expected.mean() ** 2, rel=1e-10)
    assert (law.sf(-1), law.cdf(-1), law.sf(math.inf)) == (pytest.approx(1), 0, 0)
    draws = law.sample(np.random.default_rng(1), 20_000)
    assert_allclose((draws[:, None] <= x).mean(axis=0), expected.cdf(x), atol=0.015)


def test_a_survival_function_that_is_one_minus_the_cdf_is_not_trusted():
    class Plain(stats.rv_continuous):
        def _pdf(self, x):
            return np.exp(-x)

        def _logpdf(self, x):
            return -x

        def _cdf(self, x):
            return 1 - np.exp(-x)

    x = np.array([5.0, 30.0, 60.0, 2000.0])
    assert_allclose(as_law(Plain(a=0), "work").logsf(x), -x, rtol=1e-13)


@pytest.mark.parametrize(
    "law", [stats.pareto(1.5), stats.fisk(1.5), stats.fisk(2), stats.invgamma(1.9), stats.zipf(2.5)]
)
def test_an_infinite_moment_is_inf(law):
    assert as_law(law, "work").moment(2) == math.inf
    assert as_law(law, "work").mean() == pytest.approx(law.mean(), rel=1e-9)


def test_phase_type_keeps_its_tail_and_its_mass_at_zero():
    law = lc.PhaseType([0.25, 0.25], [[-1e4, 0], [0, -1]])
    assert law.logsf(2000.0) == pytest.approx(math.log(0.25) - 2000, rel=1e-12)
    assert law.cdf(0.0) == 0.5


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (-1, "at least 0"),
        (math.nan, "nan"),
        (math.inf, "finite"),
        (stats.norm(5), "reaches down"),
        (stats.expon(loc=-1), "reaches down"),
        (stats.gamma(-1), "invalid"),
        (stats.gamma, "without its parameters"),
        (stats.Normal, "class"),
        (stats.gamma([1, 2]), "array of laws"),
        ([1, 2], "Empirical"),
        ("expon()", "no law"),
        (lc.Empirical([1, math.inf]), "only a limit"),
    ],
)
def test_bad_laws_are_named(law, message):
    with pytest.raises(lc.ModelError, match=f"work.*{message}"):
        lc.Queue(0.5, law)


@pytest.mark.parametrize(
    "build",
    [
        lambda: lc.Empirical([]),
        lambda: lc.Empirical([1, -2]),
        lambda: lc.Empirical([1, 2], [1]),
        lambda: lc.Empirical([1, 2], [0, 0]),
        lambda: lc.Mixture([1, "a"], [1, 1]),
        lambda: lc.PhaseType([1], [[1]]),
        lambda: lc.PhaseType([1, 0], [[-1, 1], [1, -1]]),
        lambda: lc.PhaseType([2], [[-1]]),
        lambda: lc.Piecewise([2, 1], [1, 2, 3]),
        lambda: lc.Piecewise([1], [1]),
        lambda: lc.Renewal(0),
        lambda: lc.Renewal(stats.lomax(0.5)),
        lambda: lc.MarkovArrivals([[-1]], [[2]]),
        lambda: lc.MarkovArrivals(-np.eye(2), np.eye(2)),
        lambda: lc.Balking(1.5),
        lambda: lc.PartialRejection(-1),
    ],
)
def test_bad_parts_are_refused(build):
    with pytest.raises(lc.ModelError):
        build()


def test_piecewise_is_left_continuous_and_keeps_to_its_pieces():
    rate = lc.Piecewise([1, 2], [5, lambda x: 1 / math.sqrt(x - 1), 7])
    assert rate([0, 1, 1.25, 2, 3]).tolist() == [5, 5, 2, 1, 7]
    assert rate(1.25) == 2


def test_models_are_values():
    sizes = np.array([1.0, 2.0])
    queue = lc.Queue(0.5, lc.Empirical(sizes), lc.Impatience(stats.expon(scale=3)), speed=lambda x: 1 + x)
    sizes[0] = 9
    assert repr(queue) == "Queue(0.5, Empirical([1.0, 2.0]), Impatience(expon(scale=3)), speed=<lambda>)"
    assert pickle.loads(pickle.dumps(queue)).solve().loss_probability == queue.solve().loss_probability
    assert queue.replace(speed=2) == lc.Queue(0.5, lc.Empirical([1, 2]), lc.Impatience(stats.expon(scale=3)), speed=2.0)
    assert len({queue.replace(speed=2), queue.replace(speed=2.0), queue}) == 2
    with pytest.raises(AttributeError, match="replace"):
        queue.speed = 2
    with pytest.raises(lc.ModelError, match="sped"):
        queue.replace(sped=2)


class ByDensity(stats.rv_continuous):
    def _pdf(self, x, shape):
        return stats.gamma.pdf(x, shape)


@pytest.mark.parametrize(
    ("numerical", "closed"),
    [
        (stats.truncate(stats.Normal(mu=1, sigma=1), lb=0), stats.truncnorm(-1, np.inf, loc=1)),
        (2 * stats.truncate(stats.Normal(), lb=-1, ub=2) + 2.5, stats.truncnorm(-1, 2, loc=2.5, scale=2)),
        (ByDensity(a=0)(2.5), stats.gamma(2.5)),
    ],
    ids=["truncated", "truncated and moved", "density alone"],
)
def test_a_law_whose_cdf_scipy_integrates_keeps_nine_digits(numerical, closed):
    ours, theirs = (lc.Queue(0.7 / closed.mean(), law, lc.CompleteRejection(25)).solve() for law in (numerical, closed))
    assert ours.to_dict() | {"error": 0} == pytest.approx(theirs.to_dict() | {"error": 0}, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        (stats.foldnorm(2), lambda x: mpmath.ncdf(x - 2) - mpmath.ncdf(-x - 2)),
        (stats.truncweibull_min(6, 0, 3), lambda x: -mpmath.expm1(-(x**6))),
        (stats.weibull_min(30), lambda x: -mpmath.expm1(-(x**30))),
    ],
)
def test_a_cdf_keeps_its_digits_where_scipys_cancels(law, exact):
    x = np.array([5e-11, 1e-5, 0.02, 0.3, 0.6])
    with mpmath.workdps(60):
        expected = [float(mpmath.log(exact(mpmath.mpf(point)))) for point in x]
    assert_allclose(as_law(law, "work").log_part(lower=True)(x), expected, rtol=0, atol=1e-11)


def test_a_result_is_refused_as_a_law_with_a_remedy():
    with pytest.raises(lc.ModelError, match=r"work is .*Empirical"):
        lc.Queue(0.5, lc.Queue(0.5, 1.0).solve().workload)


def test_a_power_tail_keeps_its_digits_until_its_density_underflows():
    loss = lc.Queue(0.1, stats.fisk(2), lc.CompleteRejection(1e99)).solve().loss_probability
    assert loss == pytest.approx(1e-198, rel=1e-9, abs=0)
