"""Bad models get their error, and degenerate ones their answer."""

import math

import exact
import numpy as np
import pytest
from scipy import stats

import levelcross as lc

EXPON = stats.expon()


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"arrivals": -1}, "arrivals"),
        ({"arrivals": math.nan}, "arrivals"),
        ({"arrivals": lambda x: 1 - x}, "arrivals"),
        ({"arrivals": EXPON}, "Renewal"),
        ({"speed": 0}, "speed"),
        ({"speed": lambda x: np.maximum(2 - x, 0)}, "speed"),
        ({"speed": lambda x: np.sqrt(x - 1)}, "speed"),
        ({"speed": lambda x: None}, "speed"),
        ({"speed": lc.Piecewise([1, 1.001], [1, 0, 1])}, "speed"),
        ({"policy": lc.AcceptAll}, "call it"),
        ({"vacation": 0}, "vacation"),
    ],
)
def test_bad_models_fail_when_built(changes, name):
    with pytest.raises(lc.ModelError, match=name):
        lc.Queue(0.5, EXPON).replace(**changes)


@pytest.mark.parametrize("speed", [lambda x: abs(x - 3.3), lambda x: (x - 3.3) ** 2, lambda x: 1 - x / 5000])
def test_a_speed_that_reaches_zero_between_samples(speed):
    with pytest.raises(lc.ModelError, match="speed"):
        lc.Queue(0.5, EXPON, speed=speed).solve()


@pytest.mark.parametrize(
    "queue",
    [
        lc.Queue(1.0, EXPON),
        lc.Queue(1.5, 1.0, lc.PartialRejection(math.inf)),
        lc.Queue(0.01, stats.lomax(0.9)),
        lc.Queue(0.01, stats.lomax(0.9), lc.Impatience(5)),
        lc.Queue(3.0, EXPON, lc.Balking(0.5)),
        lc.Queue(3.0, EXPON, lc.Impatience(lc.Empirical([1, math.inf]))),
        lc.Queue(lambda x: 1.0, EXPON),
        lc.Queue(0.5, EXPON, speed=lambda x: 1 if x < 1e4 else 0.25),
        lc.Queue(lambda x: 0.5 + 1e-9 * x, EXPON),
        lc.Queue(0.5, EXPON, vacation=stats.lomax(0.5)),
    ],
    ids=repr,
)
def test_no_steady_state(queue):
    with pytest.raises(lc.UnstableError, match="no steady state"):
        queue.solve()


def test_a_stretch_of_overload_far_out_is_not_missed():
    state = lc.Queue(lambda x: 3.0 if 200 < x <= 400 else 0.5, EXPON).solve()
    assert state.workload.mean() == pytest.approx(401.5, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("queue", "loss", "idle", "throughput"),
    [
        (lc.Queue(0, EXPON), 0, 1, 0),
        (lc.Queue(0, EXPON, lc.PartialRejection(2)), math.exp(-2), 1, 0),
        (lc.Queue(lambda x: x, EXPON), 0, 1, 0),
        (lc.Queue(0, EXPON, vacation=1), 0, 0, 0),
        (lc.Queue(2, EXPON, lc.PartialRejection(0)), 1, 1, 0),
        (lc.Queue(2, EXPON, lc.CompleteRejection(0), speed=lambda x: x), 1, 1, 0),
        (lc.Queue(2, EXPON, lc.Balking(0)), 1, 1, 0),
        (lc.Queue(0.5, EXPON, lc.CompleteRejection(math.inf)), 0, 0.5, 0.5),
        (lc.Queue(0.5, EXPON, lc.Impatience(math.inf)), 0, 0.5, 0.5),
        (lc.Queue(0.5, 3.0, lc.CompleteRejection(2)), 1, 1, 0),
        (lc.Queue(0.5, 3.0, lc.CompleteRejection(3)), 0.6, 0.4, 0.2),
        (lc.Queue(0.5, 3.0, lc.PartialRejection(2)), 1, math.exp(-1), 0.5),
        (lc.Queue(2, 0.0, lc.CompleteRejection(0)), 0, 1, 2),
        (lc.Queue(2, lc.Empirical([0, 1]), lc.PartialRejection(0)), 0.5, 1, 1),
        (lc.Queue(0.5, EXPON, speed=lambda x: 1 if x > 0 else 0), 0, 0.5, 0.5),
    ],
    ids=repr,
)
def test_degenerate_models(queue, loss, idle, throughput):
    state = queue.solve()
    assert (state.loss_probability, state.idle_probability, state.throughput) == pytest.approx(
        (loss, idle, throughput), rel=1e-12, abs=0
    )
    assert state.workload.cdf(0) == pytest.approx(idle, rel=1e-12, abs=0)
    assert 0 <= state.lost_work_fraction <= 1


def test_jobs_that_almost_never_fit():
    work = stats.gamma(148)
    assert lc.Queue(1.0, work, lc.CompleteRejection(60)).solve().throughput == pytest.approx(
        work.cdf(60), rel=1e-9, abs=0
    )


@pytest.mark.filterwarnings("ignore:divide by zero:RuntimeWarning:scipy")
def test_infinite_mean_under_a_limit():
    state = lc.Queue(0.2, stats.levy(), lc.PartialRejection(10)).solve()
    cut = lc.Queue(
        0.2,
        lc.Mixture(
            [stats.truncate(stats.make_distribution(stats.levy)(), ub=11), 11], [stats.levy.cdf(11), stats.levy.sf(11)]
        ),
        lc.PartialRejection(10),
    )
    assert state.loss_probability == pytest.approx(cut.solve().loss_probability, rel=1e-9, abs=0)
    assert state.lost_work_fraction == 1


@pytest.mark.parametrize("limit", [1e3, 1e9])
@pytest.mark.parametrize("rate", [1.5, 100.0])
def test_a_long_buffer_in_overload(rate, limit):
    state = lc.Queue(rate, stats.expon(), lc.PartialRejection(limit)).solve()
    assert state.loss_probability == pytest.approx(1 - 1 / rate, rel=1e-9, abs=0)
    assert state.waiting_time.mean() == pytest.approx(limit - 1 / (rate - 1), rel=1e-9, abs=0)
    assert state.waiting_time.ppf(1e-6) > 0


def test_a_limit_too_far_to_march_to():
    state = lc.Queue(0.5, EXPON, lc.PartialRejection(1e9)).solve()
    assert (state.loss_probability, state.idle_probability) == (0, pytest.approx(0.5, rel=1e-12, abs=0))
    assert state.log_loss_probability == pytest.approx(math.log(0.5) - 5e8, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("work", "rate", "limit"), [(stats.lognorm(0.194, scale=0.066), 10, 201), (stats.gamma(148), 0.005, 2e4)]
)
def test_a_narrow_law_is_not_missed(work, rate, limit):
    state, load = lc.Queue(rate, work, lc.CompleteRejection(limit)).solve(), rate * work.mean()
    assert state.idle_probability == pytest.approx(1 - load, rel=1e-9, abs=0)
    assert state.waiting_time.mean() == pytest.approx(
        rate * (work.var() + work.mean() ** 2) / (2 * (1 - load)), rel=1e-9, abs=0
    )


def test_falling_short_is_never_silent():
    queue = lc.Queue(1.0, EXPON, lc.PartialRejection(1e8))
    with pytest.warns(lc.AccuracyWarning) as caught:
        state = queue.solve()
    assert caught[0].filename == __file__
    assert abs(state.loss_probability * (1e8 + 1) - 1) < state.error
    with pytest.raises(lc.AccuracyError) as raised:
        queue.solve(1e-9)
    assert raised.value.result.loss_probability == state.loss_probability and raised.value.error > 1e-9
    with pytest.raises(lc.AccuracyError):
        queue.replace(policy=lc.PartialRejection(1e14)).solve()
    with pytest.raises(lc.ModelError, match="rtol"):
        queue.solve(0)


def test_a_distant_limit_with_a_growing_speed():
    queue = lc.Queue(1.0, EXPON, speed=lambda x: 1 + x)
    state = queue.replace(policy=lc.PartialRejection(1e7)).solve()
    assert (state.loss_probability, state.idle_probability) == (0, pytest.approx(0.5, rel=1e-10, abs=0))
    log_loss = queue.replace(policy=lc.PartialRejection(1e3)).solve().log_loss_probability
    assert log_loss == pytest.approx(math.log(1001 / 2) - 1e3, rel=1e-12, abs=0)


def test_heavy_overload_where_few_jobs_fit():
    # The room is about Rayleigh distributed, and the jobs that fit come at the rate times the room.
    state = lc.Queue(1e6, EXPON, lc.CompleteRejection(5)).solve()
    assert state.throughput == pytest.approx(math.sqrt(math.pi / 2 * 1e6), rel=2e-3, abs=0)


def test_a_speed_that_almost_vanishes():
    answer = exact.exponential_work("partial", 1e8, 1e8, 1.5, 2)
    state = lc.Queue(1.0, stats.expon(scale=1 / 1.5), lc.PartialRejection(2), speed=lambda x: 1e-8 + x).solve()
    assert (state.loss_probability, state.idle_probability) == pytest.approx(
        (answer.loss, answer.idle), rel=1e-9, abs=0
    )


@pytest.mark.parametrize(("work", "rate", "limit"), [(stats.rice(2), 0.2, 90), (stats.gompertz(1), 0.6, 30)])
def test_a_density_that_underflows_or_falls_superexponentially(work, rate, limit):
    state = lc.Queue(rate, work, lc.PartialRejection(limit)).solve()
    assert state.idle_probability == pytest.approx(1 - rate * work.mean(), rel=1e-8, abs=0)


def test_a_limit_just_above_the_least_job():
    state = lc.Queue(0.5, stats.uniform(1, 0.125), lc.CompleteRejection(1 + 2.0**-16)).solve()
    assert state.throughput == pytest.approx(0.5 * 2.0**-13 / (1 + 0.5 * 2.0**-13), rel=1e-7, abs=0)


def test_a_bounded_random_limit_under_which_the_chance_to_fit_vanishes_steeply():
    state = lc.Queue(0.8, stats.lognorm(1, scale=0.6), lc.CompleteRejection(stats.triang(0.6, scale=9))).solve()
    admitted_work = state.sojourn_time.mean() - state.waiting_time.mean()
    assert state.throughput * admitted_work == pytest.approx(1 - state.idle_probability, rel=1e-8, abs=0)


@pytest.mark.parametrize("power", [0.5, 0.92])
def test_a_policy_that_admits_only_to_the_empty_system_under_a_speed_that_vanishes(power):
    queue = lc.Queue(0.2, stats.expon(), lc.Impatience(0), speed=lambda x: x**power)
    busy = 0.2 * math.gamma(2 - power) / (1 - power)  # arrivals while one job drains
    state = queue.solve()
    assert (state.loss_probability, state.idle_probability) == pytest.approx(
        (busy / (1 + busy), 1 / (1 + busy)), 1e-9, abs=0
    )
    with pytest.raises(lc.UnsupportedError, match="jumps at level 0"):
        queue.busy_period()


def test_balking_thins_the_arrivals_also_with_vacations_and_a_speed_that_vanishes():
    thinned = lc.Queue(0.1, stats.expon(), speed=lambda x: x**0.92, vacation=0.5)
    balking = thinned.replace(arrivals=0.4, policy=lc.Balking(0.25))
    assert balking.solve().workload.mean() == pytest.approx(thinned.solve().workload.mean(), rel=1e-9, abs=0)


@pytest.mark.parametrize("policy", [lc.PartialRejection, lc.CompleteRejection])
def test_a_narrow_random_limit_is_nearly_a_fixed_one(policy):
    narrow, fixed = (lc.Queue(0.8, EXPON, policy(limit)).solve() for limit in (stats.lognorm(1e-3, scale=5), 5))
    assert narrow.loss_probability == pytest.approx(fixed.loss_probability, rel=1e-4, abs=0)


@pytest.mark.parametrize("work", [stats.weibull_min(30), stats.lognorm(1e-3)])
@pytest.mark.parametrize("limit", [0, 5])
def test_narrow_work_whose_tail_vanishes_beyond_the_limit(work, limit):
    state, load = lc.Queue(0.8, work, lc.Impatience(limit)).solve(), 0.8 * work.mean()
    waits = lc.Queue(0.8, work).solve().waiting_time.sf(limit)
    assert state.loss_probability == pytest.approx((1 - load) * waits / (1 - load * waits), rel=1e-9, abs=0)


@pytest.mark.parametrize("work", [stats.weibull_min(30), stats.lognorm(0.01), stats.foldnorm(2, scale=0.5)])
def test_the_cycle_maximum_of_work_that_is_rarely_small(work):
    dam = lc.Queue(0.8, work, lc.PartialRejection(4)).solve()
    assert lc.Queue(0.8, work).cycle_maximum().sf(4) == pytest.approx(dam.loss_probability, rel=1e-9, abs=0)


def test_narrow_work_in_overload_at_a_speed_that_varies():
    work, speed = stats.lognorm(1e-3), lambda x: 1 + x / 10
    narrow, constant = (lc.Queue(30, law, lc.Impatience(7.5), speed=speed).solve() for law in (work, 1.0))
    assert narrow.loss_probability == pytest.approx(constant.loss_probability, rel=1e-5, abs=0)
    assert narrow.workload.sf(8.0) == pytest.approx(constant.workload.sf(8.0), rel=1e-4, abs=0)
