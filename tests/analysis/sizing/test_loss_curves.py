import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import levelcross as lc
from levelcross.analysis.sizing import curve

SHARING = [lc.PartialRejection, lc.Impatience]
EXPON = stats.expon()
SIZES = lc.Empirical(np.ceil(np.random.default_rng(0).lognormal(5, 0.8, 5000)))


def exponential_loss(policy, load, limits):
    decay = np.exp(-(1 - load) * limits)
    if policy is lc.PartialRejection:
        return (1 - load) * decay / (1 - load * decay)
    return (1 - load) * load * decay / (1 - load**2 * decay)


def one_by_one(queue, limits):
    return [queue.replace(policy=queue.policy.replace(limit=limit)).solve().loss_probability for limit in limits]


@pytest.fixture
def solves(monkeypatch):
    """The systems that a curve solves."""
    systems, solve = [], curve.balance_of
    monkeypatch.setattr(curve, "balance_of", lambda system, **how: systems.append(system) or solve(system, **how))
    return systems


@pytest.mark.parametrize("policy", SHARING)
@pytest.mark.parametrize(("load", "top"), [(0.8, 30), (0.5, 1300), (0.999, 20_000), (1.5, 100)])
def test_one_solve_gives_the_closed_form_at_every_limit(policy, load, top, solves):
    limits = np.linspace(0, top, 1000)
    losses = lc.Queue(load, EXPON, policy(1)).loss_curve(limits)
    np.testing.assert_allclose(losses, exponential_loss(policy, load, limits), rtol=1e-9)
    assert len(solves) == 1


MODELS = {
    "singular density": (lc.Queue(0.75, stats.gamma(0.5, scale=2)), 20),
    "heavy tail": (lc.Queue(0.75, stats.lomax(2.5, scale=1.5)), 1e4),
    "constant work": (lc.Queue(0.8, 1.0), 10),
    "critical load": (lc.Queue(1.0, EXPON), 200),
    "rising speed": (lc.Queue(1.0, stats.gamma(2, scale=0.5), speed=lambda x: 0.5 + 0.1 * x), 30),
    "stepped speed": (lc.Queue(1.0, stats.lognorm(0.5), speed=lc.Piecewise([5, 20], [0.8, 2, 0.9])), 30),
    "steps and atoms": (lc.Queue(1.0, 1.0, speed=lc.Piecewise([5.5], [0.8, 2])), 10),
    "never empty": (lc.Queue(2.0, EXPON, speed=lambda x: x), 20),
    "falling rate": (lc.Queue(lambda x: 0.1 + 1 / (1 + 0.01 * x), stats.lomax(1.1, scale=0.07)), 1000),
    "arrivals that stop": (lc.Queue(lc.Piecewise([4], [1, 0]), EXPON), 10),
    "vacations": (lc.Queue(0.7, EXPON, vacation=stats.uniform(0, 4)), 20),
    "vacations in light traffic": (lc.Queue(1e-9, EXPON, vacation=stats.lomax(3)), 20),
    "vacations and speed": (lc.Queue(0.7, EXPON, vacation=3.0, speed=lambda x: 1 + 0.1 * x), 20),
}


@pytest.mark.parametrize("policy", SHARING)
@pytest.mark.parametrize("name", MODELS)
def test_a_shared_curve_agrees_with_single_solves(name, policy, solves):
    queue, top = MODELS[name]
    queue, limits = queue.replace(policy=policy(1)), top * np.arange(1, 201) / 200
    losses = queue.loss_curve(limits)
    assert len(solves) == 1
    picked = [0, 1, 19, 39, 77, 140, 198]
    np.testing.assert_allclose(losses[picked], one_by_one(queue, limits[picked]), rtol=2e-9)


@pytest.mark.parametrize("policy", SHARING)
@pytest.mark.parametrize(("work", "rtol"), [(SIZES, 2e-6), (lc.Empirical([0, 1, 10, 37]), 2e-9)])
def test_laws_with_many_kinks_keep_their_tolerance(policy, work, rtol):
    queue, limits = lc.Queue(0.7 / work.mean(), work, policy(1)), np.arange(120) * round(work.mean() / 5) / 2
    np.testing.assert_allclose(queue.loss_curve(limits)[::4], one_by_one(queue, limits[::4]), rtol=rtol)


def test_a_renewal_dam_takes_one_solve(solves):
    queue = lc.Queue(lc.Renewal(stats.gamma(2, scale=0.5)), EXPON, lc.PartialRejection(1), speed=1.3)
    limits = np.linspace(0, 40, 100)
    losses = queue.loss_curve(limits)
    assert len(solves) == 1
    np.testing.assert_allclose(losses[::11], one_by_one(queue, limits[::11]), rtol=2e-9)


@pytest.mark.parametrize("arrivals", [0.8, lc.MarkovArrivals([[-2.1, 0.1], [0.05, -0.25]], [[2, 0], [0, 0.2]])])
def test_complete_rejection_is_solved_at_each_limit(arrivals):
    queue, limits = lc.Queue(arrivals, stats.gamma(2, scale=0.5), lc.CompleteRejection(1)), [3, 0, 8, 3]
    assert queue.loss_curve(limits).tolist() == one_by_one(queue, limits)


def test_distant_limits_in_overload_and_below_underflow(solves):
    limits = np.append(np.linspace(0, 50, 20), np.linspace(1e4, 1e6, 50))
    for load in (1.5, 0.5):
        expected = exponential_loss(lc.PartialRejection, load, np.minimum(limits, 1000 if load > 1 else math.inf))
        np.testing.assert_allclose(lc.Queue(load, EXPON, lc.PartialRejection(1)).loss_curve(limits), expected, 1e-9)
    assert len(solves) <= 3


@given(st.permutations([0, 0.5, 0.5, 3, 12, math.inf]), st.sampled_from(SHARING), st.floats(-9, 9))
def test_order_repeats_and_units_change_nothing(limits, policy, power):
    unit, limits = 10**power, np.array(limits)
    losses = lc.Queue(0.6 / unit, stats.expon(scale=unit), policy(1)).loss_curve(unit * limits)
    np.testing.assert_allclose(losses, exponential_loss(policy, 0.6, limits), rtol=1e-9)


def test_the_shape_of_the_limits_is_kept():
    queue = lc.Queue(0.8, EXPON, lc.PartialRejection(1))
    shapes = [np.shape(queue.loss_curve(limits)) for limits in (5, [], range(4), np.ones((2, 3)), [[1], [2]])]
    assert shapes == [(), (0,), (4,), (2, 3), (2, 1)]


@pytest.mark.parametrize("limits", [[1, -1], np.array([1, math.nan]), "many", [1j], None, [[1], [1, 2]]])
def test_bad_limits_are_named(limits):
    with pytest.raises(lc.ModelError, match="limits"):
        lc.Queue(0.8, EXPON, lc.PartialRejection(1)).loss_curve(limits)
