"""Ruin by a horizon, at a discount, and with renewal or Markov claims."""

import math
import pickle

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

import levelcross as lc

EXPON = stats.expon()
LOGNORMAL = stats.lognorm(0.8, scale=0.7)
#: A chain that runs round three phases one way, so that it differs from its own reversal.
CYCLE = lc.MarkovArrivals([[-6.3, 0.3, 0], [0, -1.0, 0.4], [0.2, 0, -0.25]], [[5, 1, 0], [0, 0.6, 0], [0.05, 0, 0]])


def agrees(estimate, value):
    assert abs(estimate.value - value) < 4 * estimate.stderr < 0.2 * value


def discounted(premium, capital, q, barrier=None):
    """E[exp(−qτ); ruin] for exponential claims of mean 1 at rate 1, from the two roots of Lundberg's equation."""
    radical = mp.sqrt((premium - 1 - q) ** 2 + 4 * premium * q)
    rising, falling = ((1 + q - premium + sign * radical) / (2 * premium) for sign in (1, -1))
    weight = 0 if barrier is None else -falling / rising * mp.exp((falling - rising) * barrier)
    return (weight * mp.exp(rising * capital) + mp.exp(falling * capital)) / (weight / (1 + rising) + 1 / (1 + falling))


def by_horizon(premium, capital, horizon, q=0, barrier=None):
    with mp.workdps(30):
        return float(
            mp.invertlaplace(lambda s: discounted(premium, capital, s + q, barrier) / s, horizon, method="dehoog")
        )


def test_ruin_by_a_horizon_rises_to_ultimate_ruin():
    insurer, capitals = lc.RiskProcess(1.5, 1, stats.gamma(2, scale=0.5)), [0, 3, 12]
    chances = np.array([insurer.ruin_probability(capitals, horizon=time) for time in (0, 1, 10, 40, 600)])
    assert (np.diff(chances, axis=0) > 0).all()
    assert_allclose(chances[-1], insurer.ruin_probability(capitals), rtol=1e-6)


def test_a_small_chance_by_a_horizon_and_its_capital():
    insurer, chance = lc.RiskProcess(1.25, 1, EXPON), by_horizon(1.25, 32, 10)
    assert chance < 1e-6
    assert_allclose(insurer.ruin_probability(32, horizon=10), chance, rtol=1e-6)
    assert_allclose(insurer.required_capital(chance, horizon=10), 32, rtol=1e-6)


def test_a_premium_that_stops_is_a_barrier():
    insurer, capitals = lc.RiskProcess(lambda u: np.where(u < 8, 1.5, 0.0), 1, EXPON), [0, 2, 8]
    assert_allclose(
        insurer.ruin_probability(capitals, horizon=10), [by_horizon(1.5, u, 10, barrier=8) for u in capitals], rtol=1e-6
    )
    expected = [float(discounted(1.5, u, 0.1, 8)) for u in capitals]
    assert_allclose(insurer.ruin_probability(capitals, discount=0.1), expected, rtol=1e-6)
    assert insurer.ruin_probability(2) == 1


def test_a_barrier_above_the_end_of_the_premium_is_never_reached():
    insurer = lc.RiskProcess(lc.Piecewise([4], [1.5, 0]), 1, EXPON)
    assert insurer.dividends([2, 5, 7], barrier=6, discount=0.1).tolist() == [0, 0, 1]


def test_regular_claims_under_a_barrier_need_not_bring_ruin():
    insurer = lc.RiskProcess(lc.Piecewise([3], [1, 0]), lc.Renewal(1.0), 0.5)
    with pytest.raises(lc.UnsupportedError, match=r"need not be certain; use simulate\(\)"):
        insurer.ruin_probability(1)
    assert insurer.simulate(1, horizon=50, paths=100, seed=0).ruin_probability.value == 0
    assert insurer.replace(claims=1.5).ruin_probability(1) == 1


def test_shortfalls_speak_of_ruin():
    insurer = lc.RiskProcess(lambda u: 1.1 + 0 * u, 1, 1.0)
    with pytest.warns(lc.AccuracyWarning, match=r"^the chance of ruin by time 60\.3 has a relative error"):
        insurer.ruin_probability(2.2, horizon=60.3)
    with pytest.raises(lc.AccuracyError, match=r"^the discounted chance of ruin .*; use simulate\(\)$"):
        lc.RiskProcess(lambda u: 1 + 0 * u, 3, EXPON).ruin_probability(2e5, discount=1e-5)


def test_no_premium_leaves_the_sum_of_the_claims():
    counts = np.arange(1, 60)
    expected = stats.poisson(2).pmf(counts) @ stats.gamma(counts).sf(5)
    assert_allclose(lc.RiskProcess(0, 1, EXPON).ruin_probability(5, horizon=2), expected, rtol=1e-6)


@pytest.mark.parametrize(("premium", "q"), [(1.5, 0.03), (0.5, 1e-4), (1.0, 50.0), (3.0, 1e-9)])
def test_discounted_ruin_keeps_its_digits_in_the_tail(premium, q):
    capitals = [0, 1e-3, 2, 40, 500]
    with mp.workdps(40):
        expected = [float(discounted(mp.mpf(premium), u, mp.mpf(q))) for u in capitals]
    assert_allclose(lc.RiskProcess(premium, 1, EXPON).ruin_probability(capitals, discount=q), expected, rtol=1e-9)


@pytest.mark.parametrize("claims", [stats.pareto(1.5), 1.0, stats.gamma(0.3), lc.Empirical([0.4, 1, 3.3])])
def test_the_ladder_and_the_dam_give_one_discounted_probability(claims):
    capitals = [0, 0.7, 9]
    by_ladder = lc.RiskProcess(2, 1, claims).ruin_probability(capitals, discount=0.2)
    by_dam = lc.RiskProcess(lambda u: 2 + 0 * u, 1, claims).ruin_probability(capitals, discount=0.2)
    assert_allclose(by_ladder, by_dam, rtol=1e-6)


def test_a_horizon_together_with_a_discount():
    chance = lc.RiskProcess(1.2, 1, EXPON).ruin_probability(3, horizon=4, discount=0.3)
    assert_allclose(chance, by_horizon(1.2, 3, 4, 0.3), rtol=1e-6)


@pytest.mark.parametrize(
    ("premium", "capital"),
    [(lambda u: 1 + 0.1 * u, 2), (lambda u: np.maximum(2 - u / 3, 0), 2), (lc.Piecewise([3], [1.5, 0]), 5)],
)
def test_a_varying_premium_against_the_simulator(premium, capital):
    insurer = lc.RiskProcess(premium, 1, LOGNORMAL)
    run = insurer.simulate(capital, horizon=8, paths=15_000, seed=1)
    agrees(run.ruin_probability, insurer.ruin_probability(capital, horizon=8))
    run = insurer.simulate(capital, horizon=20, discount=0.4, paths=15_000, seed=2)
    assert abs(run.discounted_ruin_probability.value - insurer.ruin_probability(capital, discount=0.4)) < (
        4 * run.discounted_ruin_probability.stderr
    )


@pytest.mark.parametrize(
    ("premium", "arrivals"),
    [(2, lc.Renewal(stats.uniform(0, 2))), (3.0, CYCLE), (lambda u: 1 + 0.3 * u, lc.Renewal(stats.uniform(0, 2)))],
)
def test_other_claim_times_against_the_simulator(premium, arrivals):
    insurer = lc.RiskProcess(premium, arrivals, EXPON if callable(premium) else stats.gamma(2, scale=0.5))
    horizon = 80 if arrivals is CYCLE else 40
    agrees(insurer.simulate(2, horizon=horizon, paths=15_000, seed=3).ruin_probability, insurer.ruin_probability(2))


def test_markov_claims_need_the_reversed_chain():
    """With exponential claims, ruin from each phase is a matrix exponential that a fixed point gives."""
    premium, size = 1.5, 3
    returns = np.zeros((size, size))  # the phase after the claim that first goes below the start
    for _ in range(400):
        returns = linalg.solve_sylvester(CYCLE.silent / premium, returns - np.eye(size), -CYCLE.arriving / premium)
    start = CYCLE.stationary @ CYCLE.arriving / CYCLE.mean_rate
    expected = [start @ returns @ linalg.expm((returns - np.eye(size)) * u) @ np.ones(size) for u in (0, 5, 60)]
    insurer = lc.RiskProcess(premium, CYCLE, EXPON)
    assert_allclose(insurer.ruin_probability([0, 5, 60]), expected, rtol=1e-7)
    assert_allclose(insurer.adjustment_coefficient, 1 - np.linalg.eigvals(returns).real.max(), rtol=1e-9)


@pytest.mark.parametrize(
    ("gaps", "transform"),
    [
        (stats.gamma(2, scale=0.5), lambda s: (1 + s / 2) ** -2),
        (1.0, lambda s: math.exp(-s)),
        (EXPON, lambda s: 1 / (1 + s)),
    ],
)
@pytest.mark.parametrize("premium", [1.001, 1.25, 4.0])
def test_the_adjustment_coefficient_solves_lundbergs_equation(gaps, transform, premium):
    expected = optimize.brentq(lambda r: (transform(premium * r) - 1) / r + 1, 1e-4, 1, xtol=1e-15)
    assert_allclose(lc.RiskProcess(premium, lc.Renewal(gaps), EXPON).adjustment_coefficient, expected, rtol=1e-9)


def test_the_adjustment_coefficient_of_bounded_claims():
    claims = lc.Empirical([0, 1], [0.5, 0.5])
    assert lc.RiskProcess(1, lc.Renewal(1.0), claims).adjustment_coefficient == math.inf
    expected = optimize.brentq(lambda r: np.logaddexp(0, r) - math.log(2) - 0.99 * r, 1, 200, xtol=1e-13)
    assert_allclose(lc.RiskProcess(0.99, lc.Renewal(1.0), claims).adjustment_coefficient, expected, rtol=1e-9)


def test_the_dual_is_an_insurer_too():
    insurer = lc.Queue(0.8, EXPON).dual()
    assert_allclose(pickle.loads(pickle.dumps(insurer)).adjustment_coefficient, 0.2, rtol=1e-12)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda r: r.ruin_probability(1, horizon=-1), lc.ModelError, "horizon"),
        (lambda r: r.ruin_probability(1, discount=math.nan), lc.ModelError, "discount"),
        (lambda r: r.replace(claim_rate=EXPON), lc.ModelError, "Renewal"),
        (lambda r: r.replace(premium=1).adjustment_coefficient, lc.UnstableError, "raise the premium"),
        (lambda r: r.replace(claims=LOGNORMAL).adjustment_coefficient, lc.UnsupportedError, "heavy"),
        (lambda r: r.replace(premium=lambda u: 2 + u).adjustment_coefficient, lc.UnsupportedError, "depends"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(lc.RiskProcess(2, 1, EXPON))


def test_the_remedies_that_errors_name():
    unprofitable = lc.RiskProcess(0.9, 1, EXPON)
    with pytest.raises(lc.UnstableError, match="give a horizon"):
        unprofitable.required_capital(0.01)
    assert 0 < unprofitable.required_capital(0.01, horizon=5) < 20

    renewal = lc.RiskProcess(2, lc.Renewal(1.0), LOGNORMAL)
    for call in (
        lambda: renewal.ruin_probability(1, horizon=3),
        lambda: renewal.ruin_probability(1, discount=0.1),
        lambda: renewal.deficit_at_ruin(1),
        lambda: renewal.dividends(1, barrier=2, discount=0.1),
    ):
        with pytest.raises(lc.UnsupportedError, match=r"simulate\(\)"):
            call()
    run = renewal.simulate(1, horizon=3, discount=0.1, barrier=2, paths=1000, seed=0)
    assert 0 < run.discounted_ruin_probability.value < run.ruin_probability.value < 1
    assert run.dividends.value > 0 and run.deficit_at_ruin.mean() > 0
