"""G/M/1 queues and dams against closed forms, the Poisson solver and the simulator."""

import math
import pickle

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import levelcross as lc
from levelcross.analysis.steady.gm1.duality import has_poisson_dual, solve_by_duality
from levelcross.parts.rates import as_rate
from levelcross.results.accuracy import Tolerance
from levelcross.solvers.drain_time import Clock

ERLANG = stats.gamma(2, scale=0.5)
LAWS = ("workload", "workload_at_arrival", "workload_after_arrival")
SPEEDS = {
    "constant": 1.0,
    "affine": lambda x: 0.5 + x,
    "never empties": lambda x: x,
    "root": np.sqrt,
    "known jump": lc.Piecewise([1.0], [0.4, 2.0]),
    "hidden jump": lambda x: np.where(x < 1.3, 0.4, 2.0),
    "steep": np.exp,
}


def dam(gaps, limit=math.inf, speed=1.0, size=1.0):
    return lc.Queue(lc.Renewal(gaps), stats.expon(scale=size), lc.PartialRejection(limit), speed=speed)


def test_reference_dam():
    state = dam(ERLANG, 2.0, lambda x: 0.5 + x, 1 / 1.5).solve()
    assert_allclose(state.loss_probability, 0.08074053043121866, rtol=1e-9)
    assert_allclose(state.idle_probability, 0.3957827639239965, rtol=1e-9)
    assert_allclose(state.workload_after_arrival.cdf(1.0), 0.6661068931634168, rtol=1e-9)
    assert_allclose(state.workload_after_arrival.atoms[2.0], state.loss_probability, rtol=1e-12)
    assert state.lost_work_fraction == state.loss_probability


@pytest.mark.parametrize(("rate", "limit"), [(1.25, 4.5), (1.25, 60.0), (0.5, 20.25), (1.0, 3.0)])
def test_constant_gaps_match_the_alternating_series(rate, limit):
    with mpmath.workdps(200):
        terms = (
            mpmath.exp(rate * (mpmath.mpf(limit) - k)) * (-rate * (mpmath.mpf(limit) - k)) ** k / mpmath.factorial(k)
            for k in range(math.ceil(limit))
        )
        exact = float(1 / sum(terms))
    state = dam(1.0, limit, size=1 / rate).solve()
    assert abs(state.loss_probability / exact - 1) <= state.error <= 1e-9


@pytest.mark.parametrize("limit", [2.0, math.inf])
@pytest.mark.parametrize("speed", SPEEDS)
def test_exponential_gaps_match_the_poisson_solver(speed, limit):
    queue = dam(stats.expon(), limit, SPEEDS[speed], 0.7)
    ours = lc.SteadyState(queue._system, Tolerance(), solve_by_duality(queue._system, 1e-9))
    theirs = queue.solve()
    assert_allclose(ours.loss_probability, theirs.loss_probability, rtol=1e-9)
    assert_allclose(ours.idle_probability, theirs.idle_probability, rtol=1e-9)
    x = np.array([0.01, 0.5, 1.7, 1.99, 10, 30])
    for name in LAWS:
        a, b = getattr(ours, name), getattr(theirs, name)
        assert_allclose([a.sf(x), a.cdf(x)], [b.sf(x), b.cdf(x)], rtol=2e-9)
        assert_allclose(a.pdf(x), b.pdf(x), rtol=1e-7)
        assert_allclose([a.mean(), a.var()], [b.mean(), b.var()], rtol=2e-9)


@pytest.mark.parametrize("speed", [1.001, 1.25, 30.0])
def test_no_limit_matches_the_root(speed):
    empty = optimize.brentq(lambda p: -math.expm1(-speed * p) / p - 1, 1e-9, 1.0, xtol=1e-300, rtol=1e-15)
    state = dam(1.0, speed=speed).solve()
    assert_allclose(state.idle_probability, 1 - 1 / speed, rtol=1e-9)
    assert_allclose(state.waiting_time.mean(), math.exp(-speed * empty) / empty / speed, rtol=1e-9)
    assert_allclose(state.workload_after_arrival.logsf(1e7), -1e7 * empty, rtol=1e-9)
    assert state.loss_probability == 0


def test_shot_noise_with_constant_gaps_has_its_moments():
    """A peak is the last one over e, plus a job."""
    peaks = dam(1.0, speed=lambda x: x).solve().workload_after_arrival
    assert_allclose([peaks.mean(), peaks.var()], [1 / -math.expm1(-1), 1 / -math.expm1(-2)], rtol=1e-9)
    assert_allclose(peaks.logsf(900.0), -900 - sum(math.log1p(-math.exp(-k)) for k in range(1, 50)), rtol=1e-11)


@pytest.mark.parametrize("speed", [np.exp, lambda x: np.minimum(1 + x, 4)])
def test_a_soaring_or_kinked_speed_keeps_its_digits(speed):
    state = dam(stats.gamma(2, scale=0.25), speed=speed).solve(rtol=1e-10)
    under_limit = dam(stats.gamma(2, scale=0.25), 170.0, speed).solve(rtol=1e-10)
    assert_allclose(state.workload.sf([5.0, 100.0]), under_limit.workload.sf([5.0, 100.0]), rtol=1e-9)


def test_low_peaks_keep_their_digits_where_the_speed_vanishes():
    """Shot noise with exponential jobs has a gamma law, and one more job adds one to its shape."""
    peaks = lc.Queue(1.5, stats.expon(), speed=lambda x: x).solve().workload_after_arrival
    x = np.array([1e-4, 1e-2, 0.3])
    assert_allclose(peaks.cdf(x), stats.gamma(2.5).cdf(x), rtol=1e-9)


def test_a_far_limit_gives_the_logarithm_of_the_loss():
    near, middle, far = (dam(ERLANG, limit, 1.5).solve().log_loss_probability for limit in (100.0, 300.0, 1e9))
    assert_allclose(far, near + (middle - near) * (1e9 - 100) / 200, rtol=1e-10)


def test_overload_under_a_far_limit():
    state = dam(ERLANG, 1e6, 0.5).solve()
    assert_allclose(state.loss_probability, 0.5, rtol=1e-10)
    assert_allclose(state.workload.var(), dam(ERLANG, 100.0, 0.5).solve().workload.var(), rtol=1e-8)


def test_a_tail_like_a_power_has_infinite_moments():
    with pytest.warns(lc.AccuracyWarning):
        law = dam(ERLANG, speed=lambda x: 1 + 1.5 / (1 + x)).solve().workload
    assert law.mean() == math.inf


@pytest.mark.parametrize(
    "queue",
    [
        dam(lc.Mixture([0, ERLANG], [1, 1]), 3.0, np.sqrt),
        dam(lc.Empirical([0.0, 0.5, 2.0]), 3.0, 2.0),
        dam(1.0, 3.0, SPEEDS["hidden jump"]),
        dam(stats.gamma(0.3, scale=3), speed=lambda x: x * x),
    ],
)
def test_against_the_simulator(queue):
    state, run = queue.solve(), queue.simulate(400_000, seed=5)
    for name in ("loss_probability", "idle_probability", "throughput", "lost_work_fraction"):
        assert abs(getattr(state, name) - getattr(run, name).value) <= 4.5 * getattr(run, name).stderr + 1e-12
    x = np.array([0.0, 0.3, 1.1, 2.9])
    for name in LAWS + (("waiting_time",) if queue.speed == 2.0 else ()):
        assert_allclose(getattr(state, name).cdf(x), getattr(run, name).cdf(x), atol=5e-3)


def test_troughs_have_an_atom_one_gap_below_the_limit():
    state = dam(1.0, 3.0, lambda x: x).solve()
    law = state.workload_at_arrival
    ((level, mass),) = law.atoms.items()
    assert_allclose([level, mass], [3 / math.e, state.loss_probability], rtol=1e-12)
    assert_allclose(law.cdf(level) - law.cdf(np.nextafter(level, 0)), mass, rtol=1e-9)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(0.3, 8), st.floats(0.2, 30), st.floats(0.2, 3), st.floats(0, 2), st.floats(-9, 9))
def test_work_is_conserved_in_any_units(shape, limit, base, slope, power):
    """The work let in is what is done, the mean of the speed over time."""
    unit = 10.0**power
    state = dam(stats.gamma(shape, scale=1 / shape), limit * unit, lambda x: base * unit + slope * x, unit).solve()
    done = base * unit * (1 - state.idle_probability) + slope * state.workload.mean()
    assert_allclose(done, unit * (1 - state.loss_probability), rtol=5e-9)


def test_degenerate_limits():
    closed = dam(ERLANG, 0).solve()
    assert (closed.loss_probability, closed.idle_probability, closed.throughput) == (1, 1, 0)
    emptied = dam(1.0, 1.0).solve()
    assert (emptied.waiting_time.mean(), emptied.waiting_time.var()) == (0, 0)
    assert_allclose(emptied.loss_probability, math.exp(-1), rtol=1e-12)


@pytest.mark.parametrize("speed", [1.0, 0.5, lambda x: 1 - 0.5 / (1 + x)])
def test_overload_without_a_limit_is_refused(speed):
    with pytest.raises(lc.UnstableError):
        dam(ERLANG, speed=speed).solve()


def test_a_speed_that_stalls_is_refused():
    with pytest.raises(lc.ModelError, match="speed"):
        dam(ERLANG, 3.0, lambda x: abs(x - 1.2345)).solve()


def test_which_systems_have_a_poisson_dual():
    queue = dam(ERLANG, 2.0)
    assert has_poisson_dual(queue._system)
    assert has_poisson_dual(queue.replace(policy=lc.Impatience(math.inf))._system)
    for changes in ({"work": 1.0}, {"vacation": 1.0}, {"policy": lc.PartialRejection(ERLANG)}, {"arrivals": 1.0}):
        assert not has_poisson_dual(queue.replace(**changes)._system)


def test_laws_can_be_pickled():
    law = dam(ERLANG, speed=SPEEDS["known jump"]).solve().workload
    assert pickle.loads(pickle.dumps(law)).sf(2.0) == law.sf(2.0)


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        (lambda x: 1 + x, np.log1p),
        (np.sqrt, lambda x: 2 * np.sqrt(x)),
        (lambda x: 1 / (1 + x), lambda x: x + x * x / 2),
    ],
)
def test_clocks_integrate_and_invert(rate, integral):
    levels = np.array([1e-25, 1e-9, 0.3, 4.0, 1e30])
    up = Clock(as_rate(rate, "rise"), 1.0)
    assert_allclose(up.time(levels), integral(levels), rtol=1e-12)
    assert_allclose(up.level(integral(levels)), levels, rtol=1e-11)
    down = Clock(as_rate(rate, "speed"), 1.0, 5.0)
    assert_allclose(down.time(levels[:-1]), integral(5.0) - integral(levels[:-1]), rtol=1e-12)
    assert_allclose(down.level(down.time(levels[2:4])), levels[2:4], rtol=1e-12)


@pytest.mark.parametrize("limit", [857.0, 9000.0, math.inf])
@pytest.mark.parametrize(("end", "slow"), [(190, 0.02), (151.5, 0.0007)])
def test_a_slow_zone_far_below_the_limit_is_seen(limit, end, slow):
    queue = dam(stats.expon(scale=10), limit, lambda x: np.where((x > 150) & (x < end), slow, 1.0))
    ours = lc.SteadyState(queue._system, Tolerance(), solve_by_duality(queue._system, 1e-9))
    theirs = queue.replace(speed=lc.Piecewise([150, end], [1, slow, 1])).solve()
    assert_allclose(ours.idle_probability, theirs.idle_probability, rtol=1e-8)
    assert_allclose(ours.workload.ppf(0.97), theirs.workload.ppf(0.97), rtol=1e-8)
