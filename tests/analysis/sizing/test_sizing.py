import math
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import levelcross as lc

EXPON = stats.expon()
POLICIES = [lc.PartialRejection, lc.CompleteRejection, lc.Impatience]
BURSTS = lc.MarkovArrivals([[-2.1, 0.1], [0.05, -0.25]], [[2, 0], [0, 0.2]])


def loss_at(queue, limit):
    return queue.replace(policy=queue.policy.replace(limit=limit)).solve().loss_probability


def floor_of(question, target):
    with pytest.raises(lc.ModelError, match="floor") as caught:
        question(target)
    return float(re.search(r"floor of ([^;]+);", str(caught.value))[1])


@pytest.mark.parametrize("target", [0.5, 1e-9, 1e-250])
def test_the_limit_is_the_closed_form_rounded_up(target):
    exact = math.log(0.8 + 0.2 / target) / 0.2
    assert exact <= lc.Queue(0.8, EXPON, lc.PartialRejection(30)).required_limit(target) <= exact * (1 + 1e-8)


def test_speed_and_arrival_rate_are_the_closed_form_on_its_safe_side():
    def log_loss(load):
        return math.log((1 - load) / (math.exp(30 * (1 - load)) - load))

    load = optimize.brentq(lambda load: log_loss(load) - math.log(1e-4), 0.1, 0.99, xtol=1e-15)
    queue = lc.Queue(0.8, EXPON, lc.PartialRejection(30), speed=2)
    assert 2 * load * (1 - 1e-8) <= queue.max_arrival_rate(1e-4) <= 2 * load
    assert 0.8 / load <= queue.required_speed(1e-4) <= 0.8 / load * (1 + 1e-8)


@given(
    st.sampled_from(POLICIES),
    st.sampled_from([EXPON, stats.lognorm(0.7, scale=0.8), stats.uniform(0, 2), stats.lomax(3.5, scale=2.5)]),
    st.sampled_from([1.0, lambda x: 0.8 + 0.05 * x]),
    st.floats(0.2, 0.9),
    st.floats(-5, -1.5),
)
def test_each_answer_meets_its_target_and_only_just(policy, work, speed, rate, power):
    queue, target = lc.Queue(rate, work, policy(1), speed=speed), 10**power
    limit = queue.required_limit(target)
    assert loss_at(queue, limit) <= target < loss_at(queue, limit * (1 - 1e-6))
    queue = queue.replace(policy=policy(1.2 * limit))
    factor, most = queue.required_speed(target), queue.max_arrival_rate(target)
    faster = (lambda x: factor * speed(x)) if callable(speed) else factor
    for sized in (queue.replace(speed=faster), queue.replace(arrivals=most)):
        assert target * (1 - 1e-7) <= sized.solve().loss_probability <= target


@pytest.mark.parametrize("policy", POLICIES[:2])
@pytest.mark.parametrize("arrivals", [lc.Renewal(stats.gamma(2, scale=0.7)), lc.Renewal(EXPON), BURSTS])
def test_other_arrivals_are_sized_and_scaled_by_a_factor(arrivals, policy):
    queue = lc.Queue(arrivals, stats.expon(scale=0.7), policy(10))
    assert 0.99999e-2 < loss_at(queue, queue.required_limit(1e-2)) <= 1e-2
    scaled = queue.replace(arrivals=arrivals.scaled(queue.max_arrival_rate(1e-2)))
    assert 0.99999e-2 < scaled.solve().loss_probability <= 1e-2


@pytest.mark.parametrize("policy", POLICIES[:2])
@pytest.mark.parametrize("size", [1.0, math.pi])
def test_an_answer_at_a_jump_is_the_size_of_the_job(policy, size):
    assert lc.Queue(0.1 / size, size, policy(1)).required_limit(0.2) == size


@pytest.mark.parametrize("large", [10.0, stats.uniform(9.5, 1)])
def test_the_smallest_limit_is_found_where_the_loss_rises_again(large):
    queue = lc.Queue(4, lc.Mixture([stats.expon(scale=0.2), large], [0.99, 0.01]), lc.CompleteRejection(1))
    limit = queue.required_limit(0.0101)
    assert limit < 9 and loss_at(queue, limit) <= 0.0101 < loss_at(queue, 10.2)
    assert queue.loss_curve(np.linspace(0, limit, 30)[:-1]).min() > 0.0101


@pytest.mark.parametrize("policy", POLICIES)
def test_a_dip_between_steps_of_the_speed_is_found_and_is_the_floor(policy):
    queue = lc.Queue(1, EXPON, policy(1), speed=lc.Piecewise([10], [2, 0.5]))
    lowest = queue.loss_curve(np.linspace(6, 12, 61)).min()
    assert loss_at(queue, queue.required_limit(1.001 * lowest)) <= 1.001 * lowest
    assert floor_of(queue.required_limit, 1e-9) == pytest.approx(lowest, rel=2e-3)


def test_overload_that_ends_far_out_is_not_taken_for_a_floor():
    queue = lc.Queue(1, EXPON, lc.PartialRejection(1), speed=lc.Piecewise([200], [0.5, 3]))
    assert 200 < queue.required_limit(1e-6) < 230


@pytest.mark.parametrize("policy", [lc.PartialRejection, lc.Impatience])
@pytest.mark.parametrize("load", [1.001, 1.5, 20])
def test_overload_has_a_floor(policy, load):
    assert floor_of(lc.Queue(load, EXPON, policy(1)).required_limit, 1e-6) == pytest.approx(1 - 1 / load, rel=1e-5)


def test_no_speed_admits_a_job_that_never_fits():
    queue = lc.Queue(1, EXPON, lc.CompleteRejection(3))
    for question in (queue.required_speed, queue.max_arrival_rate):
        assert floor_of(question, 1e-3) == pytest.approx(math.exp(-3), rel=1e-5)


def test_targets_that_are_always_met():
    assert lc.Queue(0.8, EXPON, lc.Impatience(5)).required_limit(0.5) == 0
    mostly_empty = lc.Queue(1, lc.Empirical([0, 0, 1, 2]), lc.PartialRejection(3))
    assert (mostly_empty.max_arrival_rate(0.6), mostly_empty.required_speed(0.6)) == (math.inf, 0)


def test_a_target_far_from_the_given_model():
    speed = lc.Queue(1, EXPON, lc.Impatience(3), speed=1e-9).required_speed(1e-100)
    assert speed == pytest.approx(math.exp(-3) * 1e100, rel=1e-9)


def test_balking_is_sized_by_its_load():
    queue = lc.Queue(1, EXPON, lc.Balking(lambda x: np.exp(-x / 2)))
    assert 0.0999999 < queue.replace(arrivals=queue.max_arrival_rate(0.1)).solve().loss_probability <= 0.1


@pytest.mark.parametrize("question", ["required_limit", "required_speed", "max_arrival_rate"])
def test_bad_questions_are_named(question):
    for target in (0, 1, -0.1, math.nan, "0.1", None, [0.1]):
        with pytest.raises(lc.ModelError, match="loss is"):
            getattr(lc.Queue(0.8, EXPON, lc.PartialRejection(5)), question)(target)
    with pytest.raises(lc.ModelError, match="policy is AcceptAll"):
        getattr(lc.Queue(0.8, EXPON), question)(0.1)
