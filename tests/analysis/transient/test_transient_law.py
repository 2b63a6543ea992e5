"""The workload at a given time, against the M/M/1 chain, closed forms, Takács' identity and sample paths."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, sparse, special, stats
from scipy.sparse.linalg import expm_multiply

import levelcross as lc

GAMMA = stats.gamma(2, scale=0.5)


def mm1_sf(rate, time, start, x):
    """Jobs pile up while the starting work is done. After that their number is a birth and death chain."""
    first, counts = min(time, start), np.arange(int(1.3 * rate * time + 120))
    births, deaths = np.full(len(counts) - 1, rate), np.ones(len(counts) - 1)
    chain = sparse.diags([births, deaths, -np.append(births, 0) - np.append(0, deaths)], [-1, 1, 0], format="csr")
    chances = expm_multiply(chain * (time - first), stats.poisson.pmf(counts, rate * first))
    return special.gammaincc(counts[1:], (x - (start - first))[:, None]) @ chances[1:]


@pytest.mark.parametrize(
    ("rate", "time", "start"),
    [(0.6, 3, 0), (0.6, 3, 2), (0.6, 3, 5), (0.6, 3, 3), (0.6, 1e-6, 0), (1.5, 400, 4), (0.9, 300, 0), (0.5, 1, 1e4)],
)
def test_mm1(rate, time, start):
    law = lc.Queue(rate, stats.expon()).transient(time, start)
    error, x = law.error, law.support()[0] + np.linspace(0, max(8, rate * time), 60)
    assert error <= 1e-6
    assert law.sf(x) == pytest.approx(mm1_sf(rate, time, start, x), rel=error + 1e-12, abs=0.1 * error)


def test_far_tail_keeps_its_digits():
    x = np.array([20.0, 30.0, 40.0])
    law = lc.Queue(0.6, stats.expon()).transient(3)
    assert law.logsf(x) == pytest.approx(np.log(mm1_sf(0.6, 3, 0, x)), abs=1e-6)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_takacs_identity(start):
    """E exp(-s V_t) = exp(ψ t - s v) - s ∫ exp(ψ (t - u)) P(V_u = 0) du, with ψ = s - λ (1 - E exp(-s B))."""
    queue, time, s = lc.Queue(0.8, GAMMA), 2.5, 0.7
    psi = s - 0.8 * (1 - (1 + s / 2) ** -2)

    def emptied(times):
        return np.array([math.exp(psi * (time - u)) * queue.transient(u, start).cdf(0.0) for u in times])

    law = queue.transient(time, start)
    tail = integrate.fixed_quad(lambda x: np.exp(-s * x) * law.sf(x), 0, 30, n=80)[0]
    right = math.exp(psi * time - s * start) - s * integrate.fixed_quad(emptied, start, time, n=10)[0]
    assert 1 - s * tail == pytest.approx(right, rel=1e-7)


def test_emptiness_with_constant_work_follows_the_ballot_theorem():
    counts = np.arange(5)
    exact = stats.poisson.pmf(counts, 0.8 * 4.5) @ (1 - counts / 4.5)
    assert lc.Queue(0.8, 1.0).transient(4.5).atoms == {0.0: pytest.approx(exact, rel=1e-6)}


def test_jobs_of_one_size_carry_the_starting_atom():
    atoms = lc.Queue(0.3, 1.0).transient(1.5, start=2).atoms
    assert list(atoms)[:4] == pytest.approx([0.5, 1.5, 2.5, 3.5], rel=1e-13)
    assert list(atoms.values())[:4] == pytest.approx(stats.poisson.pmf(np.arange(4), 0.45), abs=1e-7)


def test_singular_work_right_behind_the_front():
    law, x = lc.Queue(0.5, stats.gamma(0.5, scale=2)).transient(2, start=3), np.array([1e-6, 1e-3, 0.05, 1.0])
    counts = np.arange(1, 30)
    exact = special.gammaincc(counts / 2, x[:, None] / 2) @ stats.poisson.pmf(counts, 1.0)
    assert law.sf(1 + x) == pytest.approx(exact, rel=1e-6)
    assert law.atoms == {1.0: pytest.approx(math.exp(-1), rel=1e-12)}


@pytest.mark.parametrize("start", [0.0, 3.0])
def test_shot_noise(start):
    """At speed x and rate 1, the jobs that are left add up to nothing or to one exponential."""
    law, left = lc.Queue(1.0, stats.expon(), speed=lambda x: x).transient(2, start), math.exp(-2)
    x = np.array([0.01, 0.7, 4.0])
    # Its transform is (1 + left s) / (1 + s).
    assert law.sf(start * left + x) == pytest.approx((1 - left) * np.exp(-x), rel=1e-6)
    assert law.pdf(start * left + x[1:]) == pytest.approx((1 - left) * np.exp(-x[1:]), rel=1e-5)
    assert law.mean() == pytest.approx(start * left + 1 - left, rel=1e-6)
    assert list(law.atoms.values()) == [pytest.approx(left, rel=1e-9)]


def test_heavy_tailed_moments():
    law = lc.Queue(0.5, stats.pareto(1.5)).transient(2, start=3)
    assert law.mean() == pytest.approx(1 + 3, rel=1e-6)
    assert law.var() == math.inf


@pytest.mark.filterwarnings("ignore::levelcross.AccuracyWarning")
@pytest.mark.parametrize(
    ("queue", "start"),
    [
        (lc.Queue(1.5, GAMMA, lc.CompleteRejection(4)), 5.0),
        (lc.Queue(1.0, GAMMA, lc.PartialRejection(4), speed=lambda x: 0.5 + x), 2.0),
        (lc.Queue(0.8, GAMMA, lc.Impatience(2)), 2.4),
        (lc.Queue(0.8, GAMMA, lc.CompleteRejection(lc.Empirical([2, 4]))), 1.0),
        (lc.Queue(lambda x: 2 / (1 + x), stats.lognorm(0.5), lc.Balking(0.8)), 0.0),
    ],
)
def test_matches_sample_paths(queue, start):
    ends = np.array([queue.sample_path(3, start=start, seed=seed).levels[-1] for seed in range(225)])
    law = queue.transient(3, start)
    assert abs(ends.mean() - law.mean()) < 4 * law.std() / 15
    assert abs((ends <= 1.7).mean() - law.cdf(1.7)) < 4 * 0.5 / 15


@settings(max_examples=6, deadline=None, derandomize=True)
@given(
    rate=st.floats(0.2, 2),
    start=st.floats(0, 8),
    policy=st.sampled_from([lc.PartialRejection(4), lc.CompleteRejection(4), lc.Impatience(3)]),
)
def test_tends_to_the_steady_state(rate, start, policy):
    queue, x = lc.Queue(rate, GAMMA, policy), np.array([0.0, 1.0, 3.5])
    law, steady = queue.transient(1e4, start), queue.solve().workload
    assert law.cdf(x) == pytest.approx(steady.cdf(x), rel=1e-7, abs=1e-9)
    assert law.ppf(0.95) == pytest.approx(steady.ppf(0.95), rel=1e-6)


def test_certain_levels():
    queue = lc.Queue(0.8, GAMMA, lc.PartialRejection(4))
    assert queue.transient(0, start=2.5).atoms == {2.5: 1.0}
    assert queue.transient(1, start=6).atoms == {5.0: 1.0}
    assert queue.replace(arrivals=0).transient(9, start=2).atoms == {0.0: 1.0}


def test_pickles():
    law = lc.Queue(0.6, stats.expon()).transient(3)
    assert pickle.loads(pickle.dumps(law)).cdf(2.0) == pytest.approx(0.8583385764632006, rel=1e-8)


@pytest.mark.parametrize("arguments", [(-1,), (math.nan,), (math.inf,), (1, -1), (1, math.inf), ("soon",)])
def test_bad_arguments(arguments):
    with pytest.raises(lc.ModelError, match=r"time|start"):
        lc.Queue(0.6, GAMMA).transient(*arguments)


def test_needs_poisson_arrivals():
    with pytest.raises(lc.UnsupportedError, match="sample_path"):
        lc.Queue(lc.Renewal(2.0), GAMMA).transient(1)
