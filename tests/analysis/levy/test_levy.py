"""Scale functions, ruin and the surplus before it, against closed forms and inversion in high precision."""

import cmath
import math
import pickle

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import levelcross as lc

EXPON = stats.expon()
from_exponent = lc.LevyProcess.from_exponent


def close(actual, expected, rtol=1e-9):
    assert_allclose(actual, np.asarray(expected, dtype=float), rtol=rtol, atol=0)


def partial_fractions(drift, sigma, q, levels):
    """W, W′ and Z for exponential jumps at rate 1."""
    with mp.workdps(120):
        half, drift, q = mp.mpf(sigma) ** 2 / 2, mp.mpf(drift), mp.mpf(q)
        terms = [-q, drift - 1 - q, half + drift, half][: 4 if sigma else 3]
        roots = [mp.re(root) for root in mp.polyroots(terms, maxsteps=500, extraprec=500, asc=True)]
        parts = [(root, (1 + root) / mp.polyval(terms, root, derivative=True, asc=True)[1]) for root in roots]
        return (
            [sum(a * mp.exp(r * x) for r, a in parts) for x in levels],
            [sum(a * r * mp.exp(r * x) for r, a in parts) for x in levels],
            [1 + (q and q * sum(a * mp.expm1(r * x) / r for r, a in parts)) for x in levels],
        )


@pytest.mark.parametrize("q", [0, 0.3])
@pytest.mark.parametrize(("drift", "sigma"), [(2, 0), (0.5, 0), (2, 1e-3), (2, 0.5), (0, 1), (-1, 2)])
@pytest.mark.parametrize("inverted", [False, True])
def test_exponential_jumps(drift, sigma, q, inverted):
    process, levels = lc.LevyProcess(drift, 1, EXPON, sigma=sigma), [1e-12, 1e-4, 0.3, 7, 150]
    if inverted:
        process, levels = from_exponent(lambda s: drift * s + (sigma * s) ** 2 / 2 - s / (1 + s)), levels[2:]
    scale = process.scale_function(q)
    for actual, expected in zip(
        (scale, scale.derivative, scale.z), partial_fractions(drift, sigma, q, levels), strict=True
    ):
        close(actual(levels), expected)
    assert 0 < scale.error <= 1e-9


@pytest.mark.parametrize("rate", [0.8, 1.0, 2.0])
def test_constant_jumps(rate):
    levels = [0.5, 1, 1.001, 2, 2.7, 9.99, 25]
    with mp.workdps(80):
        rests = [[rate * (mp.mpf(x) - k) for k in range(int(x) + 1)] for x in levels]
        expected = [sum((-t) ** k / mp.factorial(k) * mp.exp(t) for k, t in enumerate(row)) for row in rests]
    close(lc.LevyProcess(1, rate, 1.0).scale_function()(levels), expected, 1e-10)


def test_values_at_zero():
    bounded, gaussian = lc.LevyProcess(2, 1.5, EXPON), lc.LevyProcess(2, 1.5, EXPON, sigma=0.5)
    for process, value, slope in [
        (bounded, 0.5, 0.4),
        (gaussian, 0, 8),
        (from_exponent(lambda s: 2 * s - 1.5 * s / (1 + s)), 0.5, 0.4),
        (from_exponent(lambda s: 2 * s + s * s / 8), 0, 8),
        (from_exponent(lambda s: 2 * s - np.log(1 + s)), 0.5, math.inf),
        (from_exponent(lambda s: s**1.5), 0, math.inf),
    ]:
        scale = process.scale_function(0.1)
        close([scale(0), scale.derivative(0), scale.z(0), scale(-1), scale.z(-1)], [value, slope, 1, 0, 1])
        assert math.isnan(scale(math.nan))


def test_huge_arguments():
    close(lc.LevyProcess(2, 1, EXPON).scale_function()([1e9, 1e300, math.inf]), 1)
    close(lc.LevyProcess(1, 1, EXPON).scale_function()([1e9, 1e300]), [1e9 + 1, 1e300])
    close(lc.LevyProcess(1, 0.5, stats.lomax(2.5)).scale_function().derivative(1e30), 1.125e-75)
    growing = lc.LevyProcess(0.5, 1, EXPON).scale_function()
    close(growing.log([1e3, 1e200]), [1e3 + math.log(4), 1e200], 1e-13)
    assert growing(1e3) == math.inf
    close(lc.LevyProcess(0.5, 1, EXPON).reach_probability(1e12, 1e12 + 2), math.exp(-2))


@pytest.mark.parametrize("index", [1.1, 1.5, 2.0])
def test_stable(index):
    x, k = np.linspace(0.01, 6, 300)[:, None], np.arange(1, 120)
    series = 0.5 ** (k - 1) * x ** (index * k - 1) * special.rgamma(index * k)
    scale = from_exponent(lambda s: s**index).scale_function(0.5)
    close(scale(x[:, 0]), series.sum(axis=1))
    close(scale.derivative(x[:, 0]), (series * (index * k - 1) / x).sum(axis=1))
    capitals = np.array([0, 1e-3, 1, 1e6])
    close(from_exponent(lambda s: s + s**1.5).ruin_probability(capitals), special.erfcx(np.sqrt(capitals)))


@pytest.mark.parametrize(
    ("psi", "precise", "mean"),
    [
        (lambda s: 2 * s - cmath.log(1 + s), lambda s: 2 * s - mp.log(1 + s), 1),
        (lambda s: (s + 1) ** 1.5 - 1 - s, None, 0.5),
    ],
    ids=["gamma", "tempered stable"],
)
def test_ruin_from_an_exponent(psi, precise, mean):
    with mp.workdps(60):
        expected = [mp.invertlaplace(lambda s: 1 / s - mean / (precise or psi)(s), x) for x in (0.5, 60)]
    close(from_exponent(psi).ruin_probability([0.5, 60]), expected)
    close(from_exponent(psi).scale_function()(1e50), 1 / mean)


def test_exponent_and_its_inverse():
    process, s = lc.LevyProcess(2, 1.5, stats.gamma(0.5), sigma=0.3), np.array([-0.9, 1e-200, 0.2, 1e6])
    close(process.exponent(s), 2 * s + 0.045 * s * s + 1.5 * np.expm1(-0.5 * np.log1p(s)), 1e-12)
    z = 0.2 + 9j
    assert abs(process.exponent(z) - (2 * z + 0.045 * z * z + 1.5 * ((1 + z) ** -0.5 - 1))) < 1e-12
    assert process.exponent(-1.5) == lc.LevyProcess(1, 1, stats.lomax(3)).exponent(-1e-9) == math.inf
    close(process.right_inverse(process.exponent(s[1:])), s[1:], 1e-12)
    close(lc.LevyProcess(1, 1, EXPON).right_inverse([0, 1e-100]), [0, 1e-50], 1e-12)


def test_ruin_keeps_its_digits():
    capitals = np.array([0, 3, 900])
    for process in (
        lc.LevyProcess(2, 1, EXPON),
        from_exponent(lambda s: 2 * s - s / (1 + s)),
        lc.RiskProcess(2, 1, EXPON),
    ):
        close(process.ruin_probability(capitals), 0.5 * np.exp(-capitals / 2))
        assert process.ruin_probability([-1, 1e200, math.inf]).tolist() == [1, 0, 0]
    close(lc.LevyProcess(1, sigma=2).ruin_probability(capitals), np.exp(-capitals / 2))
    close(lc.LevyProcess(1, 0.04, stats.lomax(1.05)).ruin_probability(0), 0.8, 1e-11)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.floats(0.3, 3),
    st.sampled_from([1.0, stats.gamma(0.5), stats.uniform(0.5, 1), stats.lognorm(1), stats.pareto(1.5)]),
    st.sampled_from([0, 0.6]),
    st.floats(0, 6),
    st.floats(0.1, 5),
)
def test_surplus_has_the_mass_that_reaching_leaves(drift, jumps, sigma, capital, room):
    process = lc.LevyProcess(drift, 1, jumps, sigma=sigma)
    law = process.surplus_before_ruin(capital, capital + room)
    assert law.probability + process.reach_probability(capital, capital + room) == pytest.approx(1, abs=2e-9)
    close(process.surplus_before_ruin(capital).probability, process.ruin_probability(capital), 3e-9)


@pytest.mark.parametrize(("drift", "sigma"), [(2, 0), (0.5, 0), (2, 0.7), (-1, 1)])
def test_bertoins_density(drift, sigma):
    capital, upper, y = 3, 5, np.array([0.2, 2.9, 3.1, 4.5])
    (near, far, *down), (near_slope, far_slope, *_), _ = partial_fractions(
        drift, sigma, 0, [capital, upper, *(upper - y)]
    )
    back = np.array(partial_fractions(drift, sigma, 0, capital - y)[0]) * (y < capital)
    law = lc.LevyProcess(drift, 1, EXPON, sigma=sigma).surplus_before_ruin(capital, upper)
    close(law.pdf(y), (near * np.array(down) / far - back) * np.exp(-y), 1e-8)
    close(law.atoms.get(0.0, 0.0), sigma**2 / 2 * (near_slope - near * far_slope / far))
    close(law.cdf(y) + law.sf(y), 1)
    close(law.ppf(law.cdf(y)), y, 1e-8)
    assert law.ppf(1.01 * law.probability) == math.inf or law.probability > 0.99


def test_surplus_far_from_ruin():
    rare = lc.LevyProcess(2, 1, EXPON).surplus_before_ruin(900)
    close([rare.probability, rare.cdf(math.inf)], 0.5 * math.exp(-450))
    close(rare.given_ruin().mean(), 3)
    certain = lc.LevyProcess(0.5, 1, EXPON).surplus_before_ruin(3000)
    close([certain.probability, certain.mean(), certain.cdf(1)], [1, 1.5, (1 - math.exp(-1)) ** 2])
    assert lc.LevyProcess(3, 1, stats.lomax(1.5)).surplus_before_ruin(5).given_ruin().mean() == math.inf
    assert lc.LevyProcess(1).surplus_before_ruin(5).probability == 0


def test_premium_with_interest():
    process, capitals = lc.RiskProcess(lambda u: 1 + 0.05 * u, 1, EXPON), np.array([0, 10, 300])
    whole = special.gammaincc(20, 20) + stats.gamma(21).pdf(20)
    expected = special.gammaincc(20, 20 + capitals) / whole
    close(process.ruin_probability(capitals), expected)
    close(process.required_capital(expected[1:]), capitals[1:])
    assert process.required_capital(0.99) == 0


@pytest.mark.parametrize(
    "premium", [0, 0.9, 1, lambda u: 2 / (1 + u), lambda u: 2.0 * (u < 5), lc.Piecewise([5], [2, 0.9])]
)
def test_ruin_is_certain_without_net_profit(premium):
    process = lc.RiskProcess(premium, 1, EXPON)
    assert process.ruin_probability([0, 1e6]).tolist() == [1, 1]
    with pytest.raises(lc.UnstableError, match="raise the premium"):
        process.required_capital(0.01)
    assert lc.LevyProcess(1, 1, EXPON).ruin_probability(1e6) == 1


def test_models_and_results_pickle():
    process = lc.LevyProcess(2, 1, EXPON, sigma=1)
    things = (process, from_exponent(lambda s: s * s).scale_function(1), process.surplus_before_ruin(1).given_ruin())
    copy, scale, law = pickle.loads(pickle.dumps(things))
    assert repr(copy.replace(drift=3)) == "LevyProcess(3, 1, expon(), sigma=1)"
    close([scale(1), law.mean()], [math.sinh(1), things[2].mean()])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: lc.LevyProcess(0, 1, EXPON), "drift"),
        (lambda: lc.LevyProcess(math.nan), "drift"),
        (lambda: lc.LevyProcess(1, 1), "jumps is None"),
        (lambda: lc.LevyProcess(1, sigma=-1), "sigma"),
        (lambda: lc.LevyProcess(1).scale_function(-1), "q is"),
        (lambda: lc.LevyProcess(1).ruin_probability(math.nan), "capital"),
        (lambda: lc.LevyProcess(1).surplus_before_ruin(2, 1), "capital"),
        (lambda: from_exponent(3), "psi"),
        (lambda: from_exponent(lambda s: s * math.sqrt(s)), "complex"),
        (lambda: from_exponent(lambda s: abs(s) ** 1.5), "complex"),
        (lambda: from_exponent(lambda s: s**0.5), "convex"),
        (lambda: from_exponent(lambda s: s**3), "concave"),
        (lambda: from_exponent(lambda s: s * s - 1), "not 0 at 0"),
        (lambda: lc.RiskProcess(-1, 1, EXPON), "premium"),
        (lambda: lc.RiskProcess(2, 1, EXPON).required_capital(0), "probability"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(lc.ModelError, match=words):
        call()


def test_inversion_owns_up_and_faults_come_through():
    with pytest.warns(lc.AccuracyWarning, match="compound Poisson"):
        from_exponent(lambda s: s + 0.8 * np.expm1(-s)).scale_function()(1.0)
    with pytest.raises(ZeroDivisionError):
        from_exponent(lambda s: 1 / 0)
    with pytest.raises(lc.UnsupportedError, match="law of the jumps"):
        from_exponent(lambda s: s * s).surplus_before_ruin(1)
