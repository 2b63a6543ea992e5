"""The reported error against the true one, over seeded random models with a known answer."""

import functools
import math

import exact
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import levelcross as lc

POLICIES = {"partial": lc.PartialRejection, "impatience": lc.Impatience}


def random_load(rng):
    return float(rng.choice([rng.uniform(0.05, 0.98), 1 - 10 ** rng.uniform(-4, -1), 10 ** rng.uniform(-3, 1)]))


def erlang_mixture(rng, policy):
    parts = [
        (rng.uniform(0.05, 1), int(rng.integers(1, 4)), 10 ** rng.uniform(-1, 1)) for _ in range(rng.integers(1, 3))
    ]
    laws = [stats.gamma(stages, scale=1 / mu) for _, stages, mu in parts]
    work = lc.Mixture(laws, [weight for weight, _, _ in parts])
    rate, limit = random_load(rng) / work.mean(), work.mean() * 10 ** rng.uniform(-1, 2.7)
    queue = lc.Queue(rate, laws[0] if len(laws) == 1 else work, POLICIES[policy](limit))
    return queue, exact.erlang_mixture(policy, rate, parts, limit)


def near_critical(rng, policy):
    stages, rate, limit = (
        int(rng.integers(1, 4)),
        1 + rng.choice([-1, 1]) * 10 ** rng.uniform(-6, -3),
        10 ** rng.uniform(2, 4.3),
    )
    queue = lc.Queue(rate, stats.gamma(stages, scale=1 / stages), POLICIES[policy](limit))
    return queue, exact.erlang_mixture(policy, rate, [(1, stages, 1 / mp.mpf(1 / stages))], limit)


def few_atoms(rng, policy):
    atoms = {int(size): rng.uniform(0.1, 1) for size in rng.integers(3, 14, rng.integers(1, 9))}
    work = lc.Empirical(list(atoms), list(atoms.values()))
    rate, limit = rng.uniform(0.2, 1.4) / work.mean(), rng.uniform(2, 60)
    return lc.Queue(rate, work, POLICIES[policy](limit)), exact.few_atoms(policy, rate, atoms, limit)


def singular_density(rng, policy):
    shape, load = rng.uniform(0.05, 0.95), rng.uniform(0.3, 0.95)
    limit = 10 ** rng.uniform(-1, 1.3)
    answer = exact.by_inversion(policy, load / shape, lambda s: (1 + s) ** -mp.mpf(shape), mp.mpf(shape), limit)
    return lc.Queue(load / shape, stats.gamma(shape), POLICIES[policy](limit)), answer


def growing_speed(rng, policy):
    rate, growth, mu, limit = 10 ** rng.uniform([-1, -1.5, -0.5, -0.5], [0.7, 0.5, 0.5, 2])
    queue = lc.Queue(rate, stats.expon(scale=1 / mu), POLICIES[policy](limit), speed=lambda x: 1 + growth * x)
    return queue, exact.exponential_work(policy, rate, growth, mu, limit)


def excess(queue, answer):
    """The true error over the reported one, and the true error."""
    state = queue.solve()
    errors = [abs(state.idle_probability / answer.idle - 1) if answer.idle > 1e-300 else 0.0]
    if answer.loss > 1e-300:
        errors.append(abs(state.loss_probability / answer.loss - 1))
    else:
        errors.append(abs(state.log_loss_probability - answer.log_loss))
    return max(errors) / max(state.error, 1e-12), max(errors)


@pytest.mark.filterwarnings("ignore::levelcross.AccuracyWarning")  # near load 1 the estimate can just pass 1e-9
def test_error_is_honest():
    rng = np.random.default_rng(2004)
    makers = (
        [erlang_mixture] * 130
        + [near_critical] * 40
        + [few_atoms] * 60
        + [singular_density] * 20
        + [growing_speed] * 70
    )
    ratios, errors = np.transpose([excess(*make(rng, str(rng.choice(list(POLICIES))))) for make in makers])
    assert (ratios > 1).sum() <= math.floor(0.01 * len(makers))
    assert ratios.max() < 10
    assert errors.max() < 1e-9


@pytest.mark.parametrize("unit", [1.0, 0.1])
def test_many_sizes_on_a_lattice(unit):
    sizes = np.ceil(np.random.default_rng(0).lognormal(3, 0.8, 5000)).astype(int)
    rate = 0.7 / sizes.mean()
    for limit in np.arange(2.5, 300, 15):
        state = lc.Queue(rate / unit, lc.Empirical(unit * sizes), lc.PartialRejection(unit * limit)).solve()
        assert state.loss_probability == pytest.approx(
            exact.whole_numbers(rate, sizes, limit), rel=max(state.error, 1e-12), abs=0
        )
        assert state.error <= 1e-6


@pytest.mark.parametrize("limit", [0.3, 7.7, 41.0, 120.0, 250.0, 400.0])
@pytest.mark.parametrize("rtol", [1e-6, 1e-9])
def test_a_distant_limit_states_the_rounding_of_its_wide_cells(limit, rtol):
    """Against Lundberg's asymptote where that is exact to rounding, and the general route on a fine mesh elsewhere."""
    rate, scale = 0.8, 1.13
    for work in (stats.weibull_min(2, scale=scale), lc.Mixture([stats.weibull_min(2, scale=scale)], [1])):
        state = lc.Queue(rate, work, lc.PartialRejection(limit)).solve(rtol)
        assert abs(state.loss_probability / rayleigh_loss(rate, scale, limit) - 1) <= max(1.5 * state.error, 1e-12)


@functools.cache
def rayleigh_loss(rate, scale, limit):
    if limit < 100:
        work = lc.Mixture([stats.weibull_min(2, scale=scale)], [1])
        return lc.Queue(rate, work, lc.PartialRejection(limit)).solve(1e-12).loss_probability

    def tilted(slope, power):
        return rate * mp.quad(lambda x: x**power * mp.exp(slope * x - (x / scale) ** 2), [0, 2, 5, 12])

    with mp.workdps(25):
        slope = mp.findroot(lambda slope: tilted(slope, 0) - 1, 0.3)
        return float((1 - tilted(0, 0)) * mp.exp(-slope * limit) / tilted(slope, 1) / rate)
