"""The papers' theorems, and identities that tie the measures to one another."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import levelcross as lc

WORKS = [
    lambda unit: stats.expon(scale=unit),
    lambda unit: stats.gamma(0.5, scale=2 * unit),
    lambda unit: stats.lognorm(1, scale=0.6 * unit),
    lambda unit: stats.uniform(0.5 * unit, unit),
    lambda unit: stats.lomax(3.5, scale=2.5 * unit),
    lambda unit: unit,
    lambda unit: lc.Mixture([0, 1.5 * unit, stats.expon(scale=1.5 * unit)], [1, 1, 1]),
]
works = st.sampled_from(WORKS)
rates, limits, slopes = st.floats(0.1, 0.9), st.floats(0.3, 12), st.floats(0, 0.5)
kinds = st.sampled_from([lc.PartialRejection, lc.CompleteRejection, lc.Impatience])


def close(actual, expected, rtol=3e-9):
    assert_allclose(actual, expected, rtol=rtol)


@given(works, rates, limits, slopes, st.sampled_from([lc.PartialRejection, lc.Impatience]))
def test_proportionality_below_the_limit(work, rate, limit, slope, kind):
    free = lc.Queue(lambda x: rate / (1 + slope * x), work(1.0), speed=lambda x: 1 + slope * x)
    x = limit * np.array([0, 0.3, 0.7, 1])
    limited, unlimited = free.replace(policy=kind(limit)).solve().workload.cdf(x), free.solve().workload.cdf(x)
    close(limited / limited[-1], unlimited / unlimited[-1])


@given(works, rates, limits, slopes, kinds)
def test_equal_ratios_give_equal_laws_at_arrivals(work, rate, limit, slope, kind):
    one = lc.Queue(rate, work(1.0), kind(limit), speed=lambda x: 1 + slope * x).solve()
    other = lc.Queue(lambda x: rate * (2 + x) / (1 + slope * x), work(1.0), kind(limit), speed=lambda x: 2 + x).solve()
    close(one.loss_probability, other.loss_probability)
    close(one.workload_at_arrival.cdf([0, 0.4 * limit]), other.workload_at_arrival.cdf([0, 0.4 * limit]))


@given(works, rates, limits, slopes, kinds)
def test_generalised_pasta(work, rate, limit, slope, kind):
    state = lc.Queue(lambda x: 2 * rate / (1 + slope * x), work(1.0), kind(limit)).solve()
    x = limit * np.array([0.113, 0.557])
    close(state.workload_at_arrival.pdf(x), 2 * rate / (1 + slope * x) * state.workload.pdf(x) / state.arrival_rate)
    close(state.workload_at_arrival.cdf(0), 2 * rate * state.idle_probability / state.arrival_rate)


@given(works, rates, limits)
def test_the_impatience_formula(work, rate, limit):
    free = lc.Queue(rate, work(1.0)).solve()
    tail, load = free.waiting_time.sf(limit), 1 - free.idle_probability
    close(
        lc.Queue(rate, work(1.0), lc.Impatience(limit)).solve().loss_probability, (1 - load) * tail / (1 - load * tail)
    )


@given(works, st.floats(0.1, 2), limits)
def test_complete_rejection_loses_no_more_jobs_than_partial(work, rate, limit):
    complete, partial = (
        lc.Queue(rate, work(1.0), kind(limit)).solve() for kind in (lc.CompleteRejection, lc.PartialRejection)
    )
    assert complete.loss_probability <= partial.loss_probability * (1 + 1e-9)


@given(works, rates, limits, kinds, st.floats(-9, 9), st.floats(-9, 9))
def test_units_change_nothing(work, rate, limit, kind, size, time):
    size, time, limit = 10**size, 10**time, limit * 1.000123  # off the multiples of a constant job
    plain = lc.Queue(rate, work(1.0), kind(limit), speed=lambda x: 1 + 0.1 * x).solve()
    other = lc.Queue(rate / time, work(size), kind(limit * size), speed=lambda x: (size + 0.1 * x) / time).solve()
    close(
        [other.loss_probability, other.idle_probability, other.lost_work_fraction, other.workload.mean() / size],
        [plain.loss_probability, plain.idle_probability, plain.lost_work_fraction, plain.workload.mean()],
    )


POLICIES = [
    lc.PartialRejection(9),
    lc.CompleteRejection(9),
    lc.Impatience(4),
    lc.PartialRejection(stats.gamma(9)),
    lc.CompleteRejection(stats.uniform(7, 3)),
    lc.CompleteRejection(lc.Empirical([8, 11, np.inf])),
    lc.Impatience(stats.poisson(3)),
    lc.Balking(lambda x: 0.9 / (1 + x)),
]


@pytest.mark.parametrize("policy", POLICIES, ids=repr)
@pytest.mark.parametrize("work", [WORKS[0], WORKS[5], WORKS[6]], ids=["exponential", "constant", "mixed"])
def test_work_is_conserved(work, policy):
    state = lc.Queue(0.9, work(1.0), policy, speed=2.0).solve()
    assert state.lost_work_fraction * 0.45 == pytest.approx(0.45 - (1 - state.idle_probability), rel=1e-9, abs=1e-12)
    served = state.throughput * (state.sojourn_time.mean() - state.waiting_time.mean())
    close(served, 1 - state.idle_probability)


def test_complete_rejection_with_a_random_limit_that_is_certain():
    work = stats.gamma(0.5, scale=2)
    fixed = lc.Queue(0.9, work, lc.CompleteRejection(5)).solve()
    drawn = lc.Queue(0.9, work, lc.CompleteRejection(lc.Empirical([5, 6], [1, 1e-30]))).solve()
    close(drawn.loss_probability, fixed.loss_probability)
    close(drawn.waiting_time.mean(), fixed.waiting_time.mean())


def test_vacations_of_a_job_delete_the_idle_periods():
    queue = lc.Queue(0.7, stats.gamma(2), lc.Impatience(3))
    state, x = queue.solve(), [0.5, 4, 30]
    close(
        queue.replace(vacation=queue.work).solve().workload.sf(x), state.workload.sf(x) / (1 - state.idle_probability)
    )


def test_resolvent_in_closed_form():
    queue = lc.Queue(2.0, stats.expon(), speed=lambda x: 1 + x)
    x, y = np.array([[1.5], [4.0]]), np.array([0.0, 1.0, 2.0])
    first, arrivals = 2 / (1 + x) * np.exp(y - x) * (x >= y), 2 * np.log((1 + x) / (1 + y))
    close(queue.resolvent(x, y), first * np.exp(arrivals))
    close(queue.resolvent(x, y, terms=1), first)
    close(queue.resolvent(x, y, terms=3), first * (1 + arrivals + arrivals**2 / 2))
    close(queue.resolvent(4.0, 1.0, terms=10_000), queue.resolvent(4.0, 1.0))


@pytest.mark.parametrize(
    "policy", [lc.CompleteRejection(5), lc.CompleteRejection(stats.expon(scale=5)), lc.Impatience(2)], ids=repr
)
def test_the_second_iterated_kernel(policy):
    queue = lc.Queue(0.8, stats.gamma(2), policy)

    def kernel(x, y):
        return 0.8 * float(policy.crossing(np.array([x]), np.array([y]), queue._system.work)[0])

    second = sum(
        integrate.fixed_quad(np.vectorize(lambda z: kernel(3, z) * kernel(z, 1)), *ends, n=8)[0]
        for ends in [(1, 2), (2, 3)]
    )
    close(queue.resolvent(3, 1, terms=2), kernel(3, 1) + second)


def test_admitted_work_is_what_is_served_when_limit_and_work_are_both_discrete():
    work, limit = lc.Empirical([0.5, 1.25]), lc.Empirical([0.25, 1.25, 2, 3.5, 6])
    state = lc.Queue(1.4, work, lc.CompleteRejection(limit)).solve()
    admitted_work = state.sojourn_time.mean() - state.waiting_time.mean()
    assert state.throughput * admitted_work == pytest.approx(1 - state.idle_probability, rel=1e-8, abs=0)
