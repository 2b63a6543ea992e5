"""`expect`, `laplace` and the variance, against closed forms."""

import math

import numpy as np
import pytest
from scipy import special, stats

import levelcross as lc
from levelcross.results.counts import CountLaw


def close(got, exact, rtol=1e-9):
    np.testing.assert_allclose(got, exact, rtol=rtol, atol=0)


@pytest.fixture(scope="module")
def wait():
    """Zero with chance 1/2, and else exponential with mean 2."""
    return lc.Queue(0.5, stats.expon()).solve().waiting_time


@pytest.mark.parametrize(
    ("function", "exact"),
    [
        (lambda x: 3, 3.0),
        (lambda x: x == 0, 0.5),
        (lambda x: x > 0, 0.5),
        (lambda x: x > 1.2345, 0.5 * math.exp(-1.2345 / 2)),
        (lambda x: np.maximum(x - 200, 0), math.exp(-100)),
        (lambda x: math.exp(0.4 * x), 0.5 + 0.5 * 5),
        (np.cos, 0.5 + 0.5 / 5),
        (lambda x: np.exp(0.6 * x), math.inf),
    ],
)
def test_expectation_of_a_wait(wait, function, exact):
    close(wait.expect(function), exact)


def test_function_that_is_infinite_at_zero(wait):
    def function(x):
        return 1 / math.sqrt(x) if x else 0

    close(lc.Queue(0.5, stats.expon()).solve().sojourn_time.expect(lambda x: x**0.25), 2**0.25 * math.gamma(1.25))
    with pytest.warns(lc.AccuracyWarning, match="an expectation"):
        close(wait.expect(function), 0.5 * math.sqrt(math.pi / 2), 2e-8)


def test_transform_of_a_wait(wait):
    q = np.array([[0, 1e-6, 2, 1e9], [1j, 3 + 4j, 0.1 - 2j, 50]])
    close(wait.laplace(q), 0.5 + 0.25 / (0.5 + q))
    assert wait.laplace(np.inf) == 0.5
    assert wait.laplace(1.0).dtype == float


def test_transform_of_a_sojourn_with_atoms():
    q = np.array([0.3, 5, 40])
    sojourn = lc.Queue(1.0, 1.0, speed=2.0).solve().sojourn_time
    close(sojourn.laplace(q), 0.5 * q * np.exp(-q / 2) / (q - 1 + np.exp(-q / 2)))


def test_heavy_tail_is_closed_or_found_to_diverge():
    workload = lc.Queue(0.5, stats.lomax(2.5)).solve().workload
    close(workload.expect(lambda x: x), 0.5 * (2 / 1.5 / 0.5) / (2 * (1 - 0.5 / 1.5)))
    assert workload.expect(lambda x: -(x**2)) == -math.inf


def test_defective_law_reads_the_function_at_infinity():
    top = lc.Queue(2.0, stats.expon()).cycle_maximum()
    close(top.expect(lambda x: x > 3), top.sf(3))
    close(top.laplace(0), 0.5)
    close(top.laplace(1), top.expect(lambda x: np.exp(-x)))
    with pytest.raises(lc.ModelError, match="at inf"):
        top.expect(lambda x: x * np.exp(-x))
    assert top.expect(lambda x: np.where(x < np.inf, x * np.exp(-x), 0)) > 0


def test_counts_are_summed():
    number = lc.Queue(0.5, stats.expon()).solve().number_in_system
    close(number.expect(lambda n: n % 2), 1 / 3)
    close(number.expect(lambda n: n >= 100), 0.5**100)
    close(number.laplace(0.7), 0.5 / (1 - 0.5 * math.exp(-0.7)))


def test_counts_with_a_heavy_tail():
    class Zipf(CountLaw):
        def _above(self, n):
            return special.zeta(2.5, n + 2) / special.zeta(2.5)

        def _exactly(self, n):
            return (n + 1) ** -2.5 / special.zeta(2.5)

    close(Zipf().expect(lambda n: n + 1), special.zeta(1.5) / special.zeta(2.5))


def test_observed_law():
    seen = lc.Queue(0.5, stats.expon()).simulate(20_000, seed=1).workload
    close(seen.expect(lambda x: x > 1), seen.sf(1), 1e-4)
    close(seen.laplace(2), 0.6, 0.03)


def test_variance_far_from_zero():
    close(lc.Queue(2, stats.expon(), lc.Impatience(1e6)).solve().workload.var(), 2.0, 1e-7)


@pytest.mark.parametrize("function", [3, lambda x: 1j * x, lambda x: np.log(x - 1), lambda x: "a"])
def test_bad_function(wait, function):
    with pytest.raises(lc.ModelError, match="function"):
        wait.expect(function)


def test_overflow_is_not_taken_for_divergence(wait):
    with pytest.raises(lc.AccuracyError, match=r"np\.minimum"):
        wait.expect(lambda x: np.exp(0.495 * x))
    assert wait.expect(lambda x: np.minimum(np.exp(0.495 * x), 1e100)) < 50.5
