"""Cycle maxima and exits of a queue, against closed forms, identities and simulated busy periods."""

import math
import pickle

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import levelcross as lc

EXPON = stats.expon()
PATIENCE = stats.expon(scale=1 / 0.3)
LAWS = [1.0, stats.gamma(0.5, scale=2), stats.uniform(0, 2), stats.lomax(2.5, scale=1.5), lc.Empirical([0.3, 1.7])]


def close(actual, expected, rtol=1e-9):
    assert_allclose(actual, expected, rtol=rtol, atol=0)


@pytest.mark.parametrize("rate", [0.5, 0.99, 2.0])
def test_both_tails_for_exponential_work(rate):
    law, x = lc.Queue(rate, EXPON).cycle_maximum(), np.array([1e-30, 1e-9, 0.3, 5, 60, 600])
    fall = np.exp((rate - 1) * x)
    close(law.sf(x), (1 - rate) * fall / (1 - rate * fall))
    close(law.cdf(x), -np.expm1((rate - 1) * x) / (1 - rate * fall))
    close(law.pdf(x[2:4]), fall[2:4] * ((1 - rate) / (1 - rate * fall[2:4])) ** 2, 1e-7)
    assert law.error <= 1e-9


def test_logarithm_below_underflow():
    law = lc.Queue(0.5, EXPON).cycle_maximum()
    close(law.logsf(4000), math.log(0.5) - 2000, 1e-12)
    assert law.sf(1e300) == 0


@pytest.mark.parametrize("work", LAWS)
def test_mean_is_the_same_for_every_law(work):
    close(lc.Queue(0.7, work).cycle_maximum().mean(), -math.log(0.3) / 0.7)


@pytest.mark.parametrize("work", LAWS)
def test_takacs_formula(work):
    """P(M ≤ x) = P(V + B ≤ x) / P(V ≤ x), where the numerator follows from the balance of crossings."""
    queue, x = lc.Queue(0.7, work), np.array([0.4, 1.3, 4.1, 30])
    state = queue.solve()
    close(queue.cycle_maximum().cdf(x), state.workload_after_arrival.cdf(x) / state.workload.cdf(x), 1e-8)


@pytest.mark.parametrize("work", LAWS)
@pytest.mark.parametrize("speed", [lambda x: 1 + 0 * x, lambda x: 0.5 + x, lambda x: 1.2 + np.sin(x) / 2])
def test_partial_loss_is_the_tail_in_the_dam_with_reflected_speed(work, speed):
    limit = 4.3
    loss = lc.Queue(0.9, work, lc.PartialRejection(limit), speed=speed).solve().loss_probability
    close(lc.Queue(0.9, work, speed=lambda x: speed(np.maximum(limit - x, 0))).cycle_maximum().sf(limit), loss, 2e-9)


def simulated_maxima(rng, count, rate, work, admit, start=None, lower=0.0, cap=math.inf):
    """Busy periods at speed 0.5 + x, all at once and with nothing from levelcross."""
    level = admit(np.zeros(count), work.rvs(count, random_state=rng)) if start is None else np.full(count, start)
    level = level[level > lower]
    highest, alive = level.copy(), np.arange(len(level))
    while len(alive):
        level = (level + 0.5) * np.exp(-rng.exponential(1 / rate, len(level))) - 0.5
        keep = (level > lower) & (highest[alive] <= cap)
        alive, level = alive[keep], admit(level[keep], work.rvs(keep.sum(), random_state=rng))
        highest[alive] = np.maximum(highest[alive], level)
    return highest


RULES = {
    "all": (lc.AcceptAll(), lambda y, b, u: y + b),
    "partial": (lc.PartialRejection(PATIENCE), lambda y, b, u: np.maximum(y, np.minimum(y + b, u))),
    "complete": (lc.CompleteRejection(PATIENCE), lambda y, b, u: np.where(y + b <= u, y + b, y)),
    "impatience": (lc.Impatience(PATIENCE), lambda y, b, u: np.where(y <= u, y + b, y)),
    "fixed": (lc.CompleteRejection(3.5), lambda y, b, u: np.where(y + b <= 3.5, y + b, y)),
}


@pytest.mark.parametrize("name", RULES)
def test_against_simulation(name):
    (policy, rule), rng, work, count = RULES[name], np.random.default_rng(1), stats.gamma(2, scale=0.5), 100_000
    queue = lc.Queue(1.5, work, policy, speed=lambda x: 0.5 + x)

    def admit(y, b):
        return rule(y, b, rng.exponential(1 / 0.3, len(y)))

    maxima, law, x = simulated_maxima(rng, count, 1.5, work, admit), queue.cycle_maximum(), np.array([0.5, 1.5, 3])
    assert_allclose((maxima[:, None] > x).mean(axis=0), law.sf(x), atol=2.2 / math.sqrt(len(maxima)))
    assert abs(maxima.mean() - law.mean()) < 4.5 * law.std() / math.sqrt(len(maxima))
    exits = simulated_maxima(rng, count, 1.5, work, admit, 2.0, 0.5, 3.0) > 3
    assert abs(exits.mean() - queue.exit_probability(2, 0.5, 3)) < 2.2 / math.sqrt(count)


@pytest.mark.parametrize(
    ("policy", "expected"),
    [
        (lc.Impatience, 0.3877247154779085),
        (lc.PartialRejection, 0.26459331818318194),
        (lc.CompleteRejection, 0.2083158214609796),
    ],
)
def test_random_patience(policy, expected):
    close(lc.Queue(1.5, EXPON, policy(PATIENCE)).cycle_maximum().sf(2), expected)


def test_overload_is_defective_and_says_so():
    law = lc.Queue(2.0, EXPON).cycle_maximum()
    close([law.defect, law.sf(1e12), law.sf(math.inf)], 0.5)
    assert law.mean() == law.ppf(0.6) == math.inf
    assert "defective" in repr(law)
    assert lc.Queue(1.0, EXPON).cycle_maximum().defect == 0


def test_escape_with_a_rate_that_depends_on_the_level():
    """For exponential work, P(M ≤ x) = A / (1 + A) with A the integral of exp(y − ∫κ) up to x."""
    area = integrate.quad(lambda y: math.exp(0.5 * y - 0.05 * y * y), 0, 60, epsabs=0, epsrel=1e-13)[0]
    close(lc.Queue(lambda x: 0.5 + 0.1 * x, EXPON).cycle_maximum().defect, 1 / (1 + area))


@pytest.mark.filterwarnings("ignore::levelcross.AccuracyWarning")
@pytest.mark.parametrize("push", [0.5, 1.5, 4])
def test_escape_at_a_load_that_tends_to_one(push):
    law = lc.Queue(lambda x: 1 + push / (1 + x), EXPON).cycle_maximum()
    assert abs(law.defect - max(1 - 1 / push, 0)) <= law.error < 1e-5


def test_renewal_arrivals():
    """At constant speed, the tail at a limit is the loss under partial rejection there."""
    queue = lc.Queue(lc.Renewal(stats.gamma(2, scale=0.7)), stats.uniform(0, 2))
    close(queue.cycle_maximum().sf(3), queue.replace(policy=lc.PartialRejection(3)).solve().loss_probability, 2e-7)


def test_speed_that_vanishes_at_zero():
    area = integrate.quad(lambda y: math.exp(y - 2 * math.sqrt(y)), 0, 3, epsabs=0, epsrel=1e-13)[0]
    close(lc.Queue(1.0, EXPON, speed=np.sqrt).cycle_maximum().sf(3), 1 / (1 + area))
    with pytest.raises(lc.ModelError, match="never returns"):
        lc.Queue(1.0, EXPON, speed=lambda x: x).cycle_maximum()
    assert lc.Queue(1.0, EXPON, speed=lambda x: x).exit_probability(1, 0, 5) == 1


def test_atoms_and_support():
    law = lc.Queue(0.9, 1.0, lc.PartialRejection(1.5)).cycle_maximum()
    assert law.support() == (1.0, 1.5)
    assert list(law.atoms) == [1.0, 1.5]
    close(law.atoms[1.0], math.exp(-0.9))
    close(sum(law.atoms.values()) + integrate.quad(law.pdf, 1, 1.5)[0], 1, 1e-8)
    assert law.ppf(0.2) == 1


def test_vacation_starts_the_busy_period():
    x = np.array([2.5, 9.0])
    close(lc.Queue(0.5, EXPON, vacation=2.0).cycle_maximum().sf(x), lc.Queue(0.5, EXPON).exit_probability(2, 0, x))


def test_policy_of_a_user():
    class Cut(lc.Policy):
        def crossing(self, x, y, work):
            return work.sf(x - y) * np.exp(-0.3 * x)

    close(lc.Queue(1.5, EXPON, Cut()).cycle_maximum().sf(2), 0.26459331818318194)


@pytest.mark.parametrize("rate", [0.5, lambda x: 0.5], ids=["number", "function"])
def test_small_exit_probabilities(rate):
    start, upper = np.array([[1e-12], [1.0], [30.0]]), np.array([30.0, 900.0])
    expected = 0.5 * np.expm1(0.5 * start) * np.exp(-0.5 * upper) / (1 - 0.5 * np.exp(-0.5 * upper))
    close(lc.Queue(rate, EXPON).exit_probability(start, 0, upper), expected)


@pytest.mark.parametrize("rate", [2.0, lambda x: 2.0], ids=["number", "function"])
def test_exit_near_one_and_at_infinity(rate):
    queue = lc.Queue(rate, EXPON)
    close(1 - queue.exit_probability(26, 1, 100), math.exp(-25), 1e-4)
    close(queue.exit_probability([1.5, 3], 1, math.inf), -np.expm1([-0.5, -2]))


def test_exits_that_are_decided_at_once():
    queue = lc.Queue(1.0, EXPON, lc.PartialRejection(4))
    assert queue.exit_probability([1, 3.5, 2, 2], 1, [3, 3, 4, math.inf]).tolist() == [0, 1, 0, 0]


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(0.1, 3), st.sampled_from(LAWS), st.floats(0.01, 2), st.floats(0.01, 2), st.floats(0, 3))
def test_falling_passes_every_level(rate, work, first, second, room):
    queue = lc.Queue(rate, work, speed=lambda x: 1 + x / 3)
    middle, start = 0.2 + first, 0.2 + first + second
    upper = start + room
    before, after = queue.exit_probability(start, middle, upper), queue.exit_probability(middle, 0.2, upper)
    close(queue.exit_probability(start, 0.2, upper), before + (1 - before) * after, 3e-9)


def test_pickling():
    law = lc.Queue(lambda x: 1 / (1 + x), EXPON).cycle_maximum()
    close(pickle.loads(pickle.dumps(law)).sf(3), law.sf(3))


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ((0.5, 1, 3), "start"),
        ((2, 1, 0.5), "upper"),
        ((math.nan, 0, 1), "start"),
        ((1, -1, 2), "lower"),
        (("1", 0, 2), "start"),
        (([1, 2], 0, [3, 4, 5]), "shape"),
    ],
)
def test_bad_exits(arguments, name):
    with pytest.raises(lc.ModelError, match=name):
        lc.Queue(0.5, EXPON).exit_probability(*arguments)


def test_models_without_an_answer():
    with pytest.raises(lc.ModelError, match="no busy period"):
        lc.Queue(1.0, 2.0, lc.CompleteRejection(1)).cycle_maximum()
    with pytest.raises(lc.UnsupportedError, match="simulate"):
        lc.Queue(lc.Renewal(2.0), EXPON).exit_probability(1, 0, 2)


@pytest.mark.parametrize("shape", [0.2, 0.03])
def test_work_whose_law_leaves_zero_like_a_small_power(shape):
    def exponent(s):
        return s - 0.8 * (1 - (1 + s / shape) ** -shape)

    w = mp.invertlaplace(lambda s: 1 / exponent(s), 30)
    slope = mp.invertlaplace(lambda s: s / exponent(s) - 1, 30)
    close(lc.Queue(0.8, stats.gamma(shape, scale=1 / shape)).cycle_maximum().sf(30), float(slope / w / 0.8))


def test_the_hazard_of_the_maximum_is_the_chance_that_a_record_is_the_last():
    """Theorem 1 of Boxma and Perry (2009), with their θ; and their transform, as an integral of the tail."""
    queue, x = lc.Queue(1.5, EXPON, speed=lambda level: 1 + level), np.array([0.5, 2, 6])
    peak = queue.cycle_maximum()
    close(peak.pdf(x) / peak.sf(x), 1 - queue.exit_probability(x, 0, x), 1e-6)
    close(peak.laplace(0.7), 1 - 0.7 * integrate.quad(lambda y: math.exp(-0.7 * y) * peak.sf(y), 0, 40)[0], 1e-8)


@pytest.mark.parametrize("rate", [0.7, 1.0])
def test_a_periodic_speed_escapes_only_if_its_swings_add_up_to_overload(rate):
    """For exponential work P(maximum > x) is 1 / (1 + ∫ 1 / D), and D gains one factor in each period."""
    queue, period = lc.Queue(rate, EXPON, speed=lambda x: 1 + 0.5 * np.sin(x)), 2 * math.pi

    def slopes(x, state):
        return [rate / (1 + 0.5 * math.sin(x)) - 1, math.exp(-state[0])]

    gain, first = integrate.solve_ivp(slopes, (0, period), [0, 0], "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    peak = queue.cycle_maximum()
    close(peak.sf(10 * period), 1 / (1 + first * math.expm1(-10 * gain) / math.expm1(-gain)), 1e-8)
    close(peak.defect, 1 / (1 - first / math.expm1(-gain)) if gain > 0 else 0, 1e-8)
    assert (queue.exit_probability(3, 0, math.inf) > 0) == (gain > 0)


def test_a_narrow_fast_zone_far_out_turns_some_overloads_back():
    queue = lc.Queue(1.2, EXPON, speed=lambda x: np.where((x > 130) & (x < 143), 1e3, 1.0))
    # With D = exp(∫ (κ − 1)), the zone takes 13 e-folds off the 26 that the way there has gained.
    inside = math.exp(-26) * math.expm1(13 * 0.9988) / 0.9988
    beyond = math.exp(-26 + 13 * 0.9988) / 0.2
    close(queue.cycle_maximum().defect, 1 / (1 + 5 + inside + beyond), 1e-9)
