"""The mean of a process that is given by its exponent, and ruin at a discount."""

import math
import pickle

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import levelcross as lc
from levelcross.results.accuracy import quietly

from_exponent = lc.LevyProcess.from_exponent


@pytest.mark.parametrize(
    ("psi", "precise"),
    [
        (lambda s: s + s**1.01, None),
        (lambda s: 0.5 * s + s**1.003, None),
        (lambda s: s + s**1.02 + s**1.05, None),
        (lambda s: 1e-3 * s + s**1.5, None),
        (lambda s: 2 * s - 1 + np.log1p(s) / s, lambda s: 2 * s - 1 + mp.log1p(s) / s),
        (lambda s: 3 * s - 1 + 2 * (np.sqrt(1 + s) - 1) / s, lambda s: 3 * s - 1 + 2 * (mp.sqrt(1 + s) - 1) / s),
    ],
)
def test_exponents_that_are_nearly_linear_or_cancel(psi, precise):
    precise = precise or psi
    with mp.workdps(30):
        with mp.workdps(200 if precise is not psi else 30):
            s = mp.mpf(10) ** (-60 if precise is not psi else -20_000)
            mean = precise(s) / s
        expected = float(mp.invertlaplace(lambda s: 1 / s - mean / precise(s), 2, method="dehoog"))
    with quietly() as shortfalls:
        chance = from_exponent(psi).ruin_probability(2)
    assert precise is not psi or not shortfalls
    stated = max((shortfall.error for shortfall in shortfalls), default=1e-9)
    assert abs(chance / expected - 1) < stated < 1e-5


@pytest.mark.parametrize(
    "psi", [lambda s: 0.75 * s - 1 - np.expm1(-s) / s, lambda s: 0.75 * s - 1 + (1 - np.exp(-s)) / s]
)
@pytest.mark.filterwarnings("ignore::levelcross.AccuracyWarning")
def test_uniform_jumps_however_they_are_written(psi):
    assert_allclose(from_exponent(psi).ruin_probability([0, 0.5]), [2 / 3, 0.436146795958], rtol=1e-8)


@pytest.mark.parametrize(
    "psi",
    [
        lambda s: s**1.01,
        lambda s: s * np.log(s),
        lambda s: s - s**0.99,
        lambda s: 0.5 * s - 1 - np.expm1(-s) / s,
        lambda s: 0.4 * s - 1 - np.expm1(-s) / s,
    ],
)
def test_no_upward_trend_means_certain_ruin(psi):
    assert from_exponent(psi).ruin_probability(3) == 1


def test_a_killed_exponent_is_refused_even_if_it_cancels():
    with pytest.raises(lc.ModelError, match="killing"):
        from_exponent(lambda s: 0.75 * s - 1.001 - np.expm1(-s) / s)


@pytest.mark.parametrize(("drift", "sigma"), [(2, 0), (2, 0.5), (-1, 2)])
def test_discounted_ruin_by_three_routes(drift, sigma):
    process, q, near = lc.LevyProcess(drift, 1, stats.expon(), sigma=sigma), 0.3, np.array([0, 0.4, 3])
    w = process.scale_function(q)
    assert_allclose(
        process.ruin_probability(near, discount=q), w.z(near) - q * w(near) / process.right_inverse(q), 1e-9
    )
    inverted = pickle.loads(pickle.dumps(from_exponent(lambda s: drift * s + (sigma * s) ** 2 / 2 - s / (1 + s))))
    capitals = [0, 3, 80]
    assert_allclose(
        inverted.ruin_probability(capitals, discount=q), process.ruin_probability(capitals, discount=q), 1e-9
    )


def test_discounted_ruin_of_a_stable_process():
    terms = 2.0 ** (1.5 * np.arange(60))
    z = terms @ (1 / special.gamma(1.5 * np.arange(60) + 1))
    w = math.sqrt(2) * terms @ (1 / special.gamma(1.5 * np.arange(60) + 1.5))
    assert_allclose(from_exponent(lambda s: s**1.5).ruin_probability(2, discount=1), z - w, rtol=1e-9)
