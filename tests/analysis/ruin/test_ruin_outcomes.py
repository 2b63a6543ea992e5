"""The surplus and the deficit at ruin, and dividends."""

import math
import pickle

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

import levelcross as lc

EXPON = stats.expon()
ERLANG = stats.gamma(2)
LOGNORMAL = stats.lognorm(0.6, scale=0.8)
ATOMS = lc.Empirical([0.5, 1.25], [2, 1])


@pytest.mark.parametrize("capital", [0, 1.5, 60])
def test_the_deficit_for_erlang_claims_is_a_mixture_of_the_stages_left(capital):
    stages, ladder = np.array([[-1.0, 1], [0, -1]]), np.array([1.0, 1]) / 3
    shares = ladder @ linalg.expm((stages + np.outer([0, 1], ladder)) * capital)
    shares /= shares.sum()
    deficit, x = lc.RiskProcess(3, 1, ERLANG).deficit_at_ruin(capital), np.array([1e-9, 0.3, 4, 300])
    for name in ("sf", "cdf", "pdf"):
        expected = shares[0] * getattr(ERLANG, name)(x) + shares[1] * getattr(EXPON, name)(x)
        assert_allclose(getattr(deficit, name)(x), expected, rtol=1e-9)
    assert_allclose(deficit.mean(), shares @ [2, 1], rtol=1e-9)
    assert_allclose(pickle.loads(pickle.dumps(deficit)).sf(4), deficit.sf(4), rtol=1e-12)


def test_from_no_capital_both_laws_are_the_claims_excess():
    insurer, excess = lc.RiskProcess(1, 1, stats.lomax(2.5)), stats.lomax(1.5)
    for law in (insurer.deficit_at_ruin(0), insurer.surplus_before_ruin(0)):
        assert_allclose(law.sf([0.5, 1e6]), excess.sf([0.5, 1e6]), rtol=1e-9)
        assert_allclose(law.mean(), 2, rtol=1e-8)
        assert law.var() == math.inf


def test_the_joint_law_below_an_upper_level_is_zwarts_proposition():
    process = lc.LevyProcess(1, 0.9, LOGNORMAL)
    w, law = process.scale_function(), process.surplus_before_ruin(2, 5)

    def time_at(y):
        return w(2) * w(5 - y) / w(5) - w(2 - y)

    assert_allclose(law.joint_pdf([1, 3], 0.7), 0.9 * time_at(np.array([1, 3])) * LOGNORMAL.pdf([1.7, 3.7]), rtol=1e-9)
    expected = integrate.quad(lambda y: 0.9 * time_at(y) * LOGNORMAL.sf(y + 0.7), 1.1, 5, points=[2], epsabs=0)[0]
    assert_allclose(law.joint_sf(1.1, 0.7), expected, rtol=1e-8)
    assert_allclose(law.joint_sf(-1, 0.7), law.probability * process.deficit_at_ruin(2, upper=5).sf(0.7), rtol=1e-9)


def test_a_gaussian_part_creeps():
    process = lc.LevyProcess(2, 1, EXPON, sigma=1.5)
    creeping = 1.5**2 / 2 * process.scale_function().derivative(3) / process.ruin_probability(3)
    deficit = process.deficit_at_ruin(3)
    assert_allclose([deficit.atoms[0], deficit.sf(2)], [creeping, (1 - creeping) * math.exp(-2)], rtol=1e-9)
    assert lc.LevyProcess(1, sigma=1).deficit_at_ruin(2).atoms == {0.0: 1.0}


@pytest.mark.parametrize("claims", [ERLANG, 1.25])
def test_a_premium_given_as_a_function_takes_another_route_to_the_same_laws(claims):
    plain, varying = (lc.RiskProcess(premium, 1, claims).surplus_before_ruin(2) for premium in (3, lambda u: 3 + 0 * u))
    for read in (lambda law: law.sf([0.3, 1.1]), lambda law: law.mean(), lambda law: law.joint_sf(0.2, 0.4)):
        assert_allclose(read(varying), read(plain), rtol=1e-7)


@pytest.mark.parametrize(
    ("premium", "claims", "horizon"),
    [
        (0.7, LOGNORMAL, 200),
        (1.2, ATOMS, 60),
        (lambda u: 1 + 0.2 * u, stats.gamma(3, scale=0.3), 30),
        (lc.Piecewise([1], [1.1, 0]), lc.Empirical([0.75, 1.5]), 300),
    ],
)
def test_the_laws_at_ruin_against_the_simulator(premium, claims, horizon):
    insurer = lc.RiskProcess(premium, 1, claims)
    run = insurer.simulate(0.8, horizon=horizon, paths=20_000, seed=4)
    ruins, x = run.paths * run.ruin_probability.value, [0.1, 0.3, 0.6, 1.05]
    for name in ("deficit_at_ruin", "surplus_before_ruin"):
        assert abs(getattr(insurer, name)(0.8).sf(x) - getattr(run, name).sf(x)).max() < 2 / math.sqrt(ruins)


def erlang_scale(premium, rate, q):
    """The derivatives of W for gamma(2) claims, by partial fractions."""
    terms = [-q, premium - 2 * (rate + q), 2 * premium - rate - q, premium]
    roots = mp.polyroots(terms, asc=True, extraprec=100)
    parts = [(root, (1 + root) ** 2 / mp.polyval(terms, root, derivative=True, asc=True)[1]) for root in roots]
    return lambda x, order: mp.re(sum(weight * root**order * mp.exp(root * x) for root, weight in parts))


@pytest.mark.parametrize(("premium", "is_inner_better"), [(21.4, False), (23.0, True)])
def test_the_best_barrier_is_the_better_of_two_local_minima(premium, is_inner_better):
    """The first is the example of Azcue and Muler (2005)."""
    w = erlang_scale(premium, 10, 0.1)
    inner = mp.findroot(lambda x: w(x, 2), 14 if is_inner_better else 10.5)
    assert w(0, 2) > 0 and w(inner, 3) > 0
    assert (w(inner, 1) < w(0, 1)) == is_inner_better
    exponent = lc.LevyProcess.from_exponent(lambda s: premium * s - 10 * s * (2 + s) / (1 + s) ** 2)
    for model in (lc.RiskProcess(premium, 10, ERLANG), lc.RiskProcess(lambda u: premium + 0 * u, 10, ERLANG), exponent):
        assert_allclose(model.best_barrier(discount=0.1), float(inner) * is_inner_better, rtol=1e-7)
        expected = [0, float(w(3, 0) / w(9, 1)), 2 + float(w(9, 0) / w(9, 1))]
        assert_allclose(model.dividends([-1, 3, 11], barrier=9, discount=0.1), expected, rtol=1e-9)


def test_brownian_motion():
    process, radical = lc.LevyProcess(1, sigma=1), math.sqrt(1.2)
    assert_allclose(process.best_barrier(discount=0.1), math.log((radical + 1) / (radical - 1)) / radical, rtol=1e-9)
    assert_allclose(process.dividends(b := process.best_barrier(discount=0.1), barrier=b, discount=0.1), 10, rtol=1e-9)
    assert lc.LevyProcess(-1, sigma=1).best_barrier(discount=0.1) == 0


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.floats(0.6, 4), st.floats(0.01, 0.5), st.sampled_from([LOGNORMAL, ATOMS, 1.0]))
def test_no_barrier_pays_more_than_the_best(premium, discount, claims):
    insurer = lc.RiskProcess(premium, 1, claims)
    best = insurer.best_barrier(discount=discount)
    barriers = [0, 0.5, 1, 1.25, 2, 5, 0.99 * best, 1.01 * best]
    values = [insurer.dividends(0, barrier=barrier, discount=discount) for barrier in barriers]
    assert max(values) <= insurer.dividends(0, barrier=best, discount=discount) * (1 + 1e-9)


@pytest.mark.parametrize(
    ("premium", "claims", "barrier"), [(1.4, LOGNORMAL, 3), (lambda u: 1 + 0.1 * u, LOGNORMAL, 3), (1, ATOMS, 1.25)]
)
def test_dividends_against_the_simulator(premium, claims, barrier):
    insurer = lc.RiskProcess(premium, 1, claims)
    paid = insurer.simulate(2, horizon=50, barrier=barrier, discount=0.2, paths=20_000, seed=5).dividends
    assert abs(paid.value - insurer.dividends(2, barrier=barrier, discount=0.2)) < 4 * paid.stderr < 0.04 * paid.value


def test_interest_above_the_discount_leaves_no_best_barrier():
    insurer = lc.RiskProcess(lambda u: 1.5 + 0.05 * u, 1, EXPON)
    with pytest.raises(lc.ModelError, match="larger discount"):
        insurer.best_barrier(discount=0.04)
    best = insurer.best_barrier(discount=0.08)
    lower, at, higher = (insurer.dividends(1, barrier=best * factor, discount=0.08) for factor in (0.999, 1, 1.001))
    assert lower < at > higher


def test_observed_claims_give_the_same_dividends_in_any_currency():
    """In small units of money, the march once took every cell to hold thousands of claims, and ran out of work."""
    claims = np.random.default_rng(0).lognormal(0, 1, 200)
    plain, in_cents = (
        lc.RiskProcess(2 * unit, 1, lc.Empirical(unit * claims)).dividends(0, barrier=12 * unit, discount=0.01) / unit
        for unit in (1, 1e5)
    )
    assert in_cents == pytest.approx(plain, rel=1e-6, abs=0)
