"""The leading term of the loss at large limits, against closed forms and the exact solver."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import levelcross as lc

POLICIES = [lc.PartialRejection, lc.CompleteRejection, lc.Impatience]
EXPON = stats.expon()
LIGHT = {
    "Erlang": stats.gamma(3, scale=1 / 3),
    "uniform": stats.uniform(0, 2),
    "hyperexponential": lc.PhaseType([0.8, 0.2], [[-2, 0], [0, -1 / 3]]),
    "constant": 1.0,
    "atoms": lc.Empirical([0, 0.7, 2.3]),
    "Weibull": stats.weibull_min(1.2),
    "mixture": lc.Mixture([EXPON, 0.5, stats.uniform(1, 1)], [1, 1, 1]),
    "inverse Gaussian": stats.invgauss(1),
    "half normal": stats.halfnorm(),
}
HEAVY = {
    "Lomax": stats.lomax(2.5),
    "lognormal": stats.lognorm(1),
    "black box": stats.fisk(3),
    "mixture": lc.Mixture([1.0, stats.pareto(3)], [9, 1]),
}


def ratio(queue, limit):
    exact = queue.replace(policy=queue.policy.replace(limit=limit)).solve().loss_probability
    return exact / queue.asymptotics().loss_probability(limit)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("name", LIGHT)
def test_exact_loss_tends_to_the_light_term(name, policy):
    queue = lc.Queue(1.75, LIGHT[name], policy(3), speed=2.5)
    result = queue.asymptotics()
    assert result.tail == "light"
    assert ratio(queue, 45 / result.decay_rate) == pytest.approx(1, abs=2e-9)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("name", HEAVY)
def test_heavy_ratios_tend_to_one(name, policy):
    queue = lc.Queue(0.9, HEAVY[name], policy(3), speed=2.5)
    assert (queue.asymptotics().tail, queue.asymptotics().decay_rate) == ("heavy", 0)
    assert abs(ratio(queue, 1e7) - 1) < min(1e-4, abs(ratio(queue, 1e3) - 1) / 50)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(0.02, 0.999), st.integers(-8, 8))
def test_exponential_work_in_any_units(load, power):
    unit = 10.0**power
    result = lc.Queue(load / unit, stats.expon(scale=unit), lc.CompleteRejection(unit)).asymptotics()
    assert result.decay_rate * unit == pytest.approx(1 - load, rel=1e-11, abs=0)
    assert abs(result.prefactor / ((1 - load) * math.exp(-load)) - 1) <= result.error + 1e-13 <= 1e-9


@pytest.mark.parametrize("policy", POLICIES)
def test_heavy_tails_with_renewal_arrivals(policy):
    """Under partial rejection the factor counts the jobs in a busy period, which is not 1 / (1 − load) here."""
    queue = lc.Queue(lc.Renewal(stats.gamma(3, scale=0.4)), stats.lomax(2.5), policy(3))
    assert ratio(queue, 5000) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("work", "tail"),
    [
        (stats.weibull_min(0.99), "heavy"),
        (stats.weibull_min(1.01), "light"),
        (stats.gengamma(2, 0.95), "heavy"),
        (stats.gengamma(2, 1), "light"),
        (stats.geom(0.5), "light"),
    ],
)
def test_tails_near_the_border(work, tail):
    assert lc.Queue(0.3, work, lc.Impatience(1)).asymptotics().tail == tail


class Wavering(stats.rv_continuous):
    """A tail whose rate of decay swings for ever."""

    def _logsf(self, x):
        return -x * (1 + 0.4 * np.sin(2 * np.log(x + 1e-300)))

    def _sf(self, x):
        return np.exp(self._logsf(x))

    def _cdf(self, x):
        return -np.expm1(self._logsf(x))

    def _logpdf(self, x):
        angle = 2 * np.log(x + 1e-300)
        return self._logsf(x) + np.log(1 + 0.4 * np.sin(angle) + 0.8 * np.cos(angle))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"work": stats.invgauss(5), "arrivals": 0.02}, "no Cramér root"),
        ({"work": lc.Mixture([stats.expon(scale=0.1), EXPON], [1, 1e-30])}, "out of reach"),
        ({"work": Wavering(a=0)(), "arrivals": 0.1}, "cannot be told"),
        ({"arrivals": 1.0}, "load is 1"),
        ({"speed": lambda x: 1 + x}, "speed depends"),
        ({"arrivals": lc.Renewal(2.0)}, "Poisson"),
        ({"policy": lc.Impatience(EXPON)}, "fixed limit"),
        ({"policy": lc.Balking(0.5)}, "fixed limit"),
        ({"vacation": 1.0}, "vacation"),
    ],
)
def test_says_when_no_formula_holds(changes, words):
    with pytest.raises(lc.UnsupportedError, match=words):
        lc.Queue(0.5, EXPON, lc.PartialRejection(5)).replace(**changes).asymptotics()


def test_arrays_logarithms_and_pickling():
    result = pickle.loads(pickle.dumps(lc.Queue(0.5, EXPON, lc.PartialRejection(5)).asymptotics()))
    np.testing.assert_allclose(result.loss_probability([[0, 10, math.inf]]), [[0.5, 0.5 * math.exp(-5), 0]], rtol=1e-12)
    assert result.log_loss_probability(1e6) == pytest.approx(math.log(0.5) - 5e5, rel=1e-13, abs=0)
    with pytest.raises(lc.ModelError, match="limit"):
        result.loss_probability(-1)


@pytest.mark.parametrize("policy", POLICIES)
def test_losses_per_cycle_are_the_losses_over_the_cycles_that_have_any(policy):
    rate, work, limit = 0.6, stats.gamma(3, scale=1 / 3), 40
    queue = lc.Queue(rate, work, policy(limit))
    far, state, unlimited = queue.asymptotics(), queue.solve(), lc.Queue(rate, work)
    lossy = unlimited.cycle_maximum().sf(limit)
    if policy is lc.Impatience:  # the highest wait is one gap below the highest workload
        lossy *= rate / (rate + far.decay_rate)
    losses = state.loss_probability / state.idle_probability
    assert far.losses_per_cycle == pytest.approx(losses / lossy, rel=1e-7, abs=0)
    tail = unlimited.solve().workload.sf(limit) * math.exp(far.decay_rate * limit)
    assert pickle.loads(pickle.dumps(far)).lundberg_constant == pytest.approx(tail, rel=1e-9, abs=0)


def test_a_heavy_tail_loses_one_huge_job():
    far = lc.Queue(0.5, stats.lomax(2.5), lc.CompleteRejection(1)).asymptotics()
    assert (far.losses_per_cycle, far.lundberg_constant) == (1, 0)


def test_far_from_ruin_the_surplus_has_zwarts_limit():
    """His Proposition 4.2."""
    rate, work, y = 0.6, stats.gamma(3, scale=1 / 3), np.array([0.3, 1, 4])
    root = lc.Queue(rate, work).asymptotics().decay_rate
    law = lc.LevyProcess(1, rate, work).surplus_before_ruin(48, 50).given_ruin()
    np.testing.assert_allclose(law.pdf(y), np.expm1(root * y) / (1 - rate) * rate * work.sf(y), rtol=1e-8)
