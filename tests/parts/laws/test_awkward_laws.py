"""Laws as they come from users' data: shifted lattices, narrow types, durations, masks, many phases, tiny weights."""

import math
import pickle
from datetime import timedelta

import mpmath
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import levelcross as lc
from levelcross.parts.laws.builtin import as_law
from levelcross.parts.laws.merging import coarsened


def close(value, exact, rtol=1e-12):
    np.testing.assert_allclose(value, exact, rtol=rtol, atol=0)


@pytest.mark.parametrize("loc", [0.1, 0.7, 1 / 3, 2.35])
@pytest.mark.parametrize("family", [lambda loc: stats.binom(10, 0.5, loc), lambda loc: stats.poisson(mu=3000, loc=loc)])
def test_a_lattice_with_a_fractional_loc_keeps_every_atom(family, loc):
    law = as_law(family(loc), "work")
    close(law.mean(), family(0).mean() + loc)
    close(law.moment(2) - law.mean() ** 2, family(0).var(), 1e-8)


def test_a_long_lattice_with_a_fractional_loc_draws_its_own_values():
    draws = as_law(stats.zipf(4, loc=0.5), "work").sample(np.random.default_rng(1), 1000)
    assert draws.min() == 1.5 and (draws % 1 == 0.5).all()


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        (stats.invgauss(np.float32(1.5)), 1.5),
        (stats.fisk(c=np.float32(3), scale=np.float16(2)), 2 * (math.pi / 3) / math.sin(math.pi / 3)),
        (stats.nbinom(np.int8(100), np.float32(0.25)), 300),
        (stats.Uniform(a=np.float32(0), b=np.float32(3)), 1.5),
        (stats.exp(stats.Normal(mu=np.float32(0), sigma=np.float32(0.5))), math.exp(0.125)),
    ],
)
def test_narrow_parameters_lose_no_digit(law, mean):
    close(as_law(law, "work").mean(), mean, 1e-11)


@pytest.mark.parametrize(
    "values",
    [
        np.array([1500, 2500], "timedelta64[ms]"),
        pd.Series(pd.to_timedelta([1.5, 2.5], unit="s")),
        [timedelta(seconds=1.5), timedelta(seconds=2.5)],
        np.ma.masked_greater([1.5, 9999, 2.5], 100),
    ],
)
def test_durations_count_in_seconds_and_masked_values_are_left_out(values):
    assert lc.Empirical(values).values.tolist() == [1.5, 2.5]


def test_a_transformed_normal_law_keeps_its_parameters_in_a_pickle():
    queue = lc.Queue(0.1, stats.exp(stats.Normal(mu=1, sigma=0.5)))
    close(pickle.loads(pickle.dumps(queue)).solve().idle_probability, 1 - 0.1 * math.exp(1.125), 1e-9)


def test_a_mask_takes_its_weight_with_it():
    assert lc.Empirical(np.ma.masked_invalid([1, np.nan, 3]), [1, 50, 3]).mean() == 2.5


@pytest.mark.parametrize("limit", [np.timedelta64(2, "m"), timedelta(minutes=2)])
def test_one_duration_counts_in_seconds(limit):
    assert lc.Impatience(limit).law.constant == 120


@pytest.mark.parametrize(
    "make",
    [
        lambda: lc.Empirical(np.array(["2024-01-01"], "datetime64[D]")),
        lambda: lc.Empirical([timedelta(seconds=1), 5]),
        lambda: lc.Empirical(np.ma.masked_all(3)),
        lambda: lc.Mixture([1, 2], np.ma.masked_equal([1, 7], 7)),
    ],
)
def test_what_is_no_size_is_refused(make):
    with pytest.raises(lc.ModelError):
        make()


def test_unlike_laws_of_a_users_class_make_unlike_queues():
    class rate_gen(stats.rv_continuous):
        def _sf(self, x):
            return np.exp(-self.rate * x)

        def _pdf(self, x):
            return self.rate * self._sf(x)

    slow, fast = rate_gen(a=0, name="rate")(), rate_gen(a=0, name="rate")()
    slow.dist.rate, fast.dist.rate = 1, 2
    assert lc.Queue(0.5, slow) != lc.Queue(0.5, fast)
    assert lc.Queue(0.5, slow) == lc.Queue(0.5, slow)
    assert lc.Queue(0.5, stats.gamma(2, scale=3)) == lc.Queue(0.5, stats.gamma(2, scale=3))


def test_two_hundred_phases_keep_their_digits_in_both_tails():
    erlang = lc.PhaseType(np.eye(200)[0], 200 * (np.eye(200, k=1) - np.eye(200)))
    close(erlang.cdf([0.05, 0.5, 1]), special.gammainc(200, [10, 100, 200]), 1e-11)
    levels = [0.5, 1, 3, 1e3, 1e7]
    logs = [float(mpmath.log(mpmath.gammainc(200, 200 * x, regularized=True))) for x in levels]
    np.testing.assert_allclose(erlang.logsf(levels), logs, rtol=1e-13, atol=1e-13)
    loss = lc.Queue(0.8, erlang, lc.PartialRejection(10)).solve().loss_probability
    close(loss, lc.Queue(0.8, stats.gamma(200, scale=1 / 200), lc.PartialRejection(10)).solve().loss_probability, 1e-9)


def test_a_stiff_chain_keeps_its_digits():
    generator = [[-(2.0**30), 2.0**30, 0], [2.0**30, -(2.0**30) - 1, 0.5], [0.25, 0, -0.375]]
    law = lc.PhaseType([1, 0, 0], generator)
    with mpmath.workdps(60):
        for x in (1e-9, 0.7, 300):
            tail = sum(mpmath.expm(mpmath.matrix(generator) * x)[0, :])
            close(law.sf(x), float(tail))
            close(law.cdf(x), float(1 - tail))
        close(law.mean(), float(mpmath.lu_solve(-mpmath.matrix(generator), mpmath.ones(3, 1))[0]))


@pytest.mark.parametrize("light", [stats.expon(), stats.lomax(6), stats.uniform(0, 2)])
def test_a_heavy_component_of_tiny_weight_makes_the_mean_infinite(light):
    work = lc.Mixture([light, stats.lomax(1.5)], [1, 1e-14])
    assert lc.Queue(0.5, work, lc.Impatience(5)).solve().workload.mean() == math.inf


@given(st.integers(0, 1000), st.integers(2, 60))
def test_merged_atoms_keep_three_moments_and_the_mass_at_zero(seed, atoms):
    law = lc.Empirical(np.floor(np.random.default_rng(seed).lognormal(2, 1.5, 500)))
    merged = coarsened(law, atoms, cuts=(20.0,))
    assert len(merged.atoms.masses) <= atoms + 5
    close([merged.moment(k) for k in (1, 2, 3)], [law.moment(k) for k in (1, 2, 3)])
    close(merged.cdf([0, 20]), law.cdf([0, 20]))
