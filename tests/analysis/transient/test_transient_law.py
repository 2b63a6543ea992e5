"""The workload at a given time, against the M/M/1 chain, closed forms, Takács' identity and sample paths."""

import math
import pickle
from itertools import pairwise

import numpy as np
import pytest
from exact_in_time import GammaJobs, lattice_workload_above
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, sparse, special, stats
from scipy.sparse.linalg import expm_multiply

import levelcross as lc
from levelcross.analysis.transient.transient_law import transient
from levelcross.results import accuracy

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


def test_the_error_covers_a_value_that_came_before_a_refinement():
    law = lc.Queue(0.688, stats.gamma(6.13, scale=1 / 6.13)).transient(4.148, start=3.236)
    chance = law.sf(0.275)
    assert abs(chance / GammaJobs(0.688, 6.13, 4.148).workload_above(4.148, 3.236, 0.275) - 1) <= 2 * law.error < 1e-5


def test_far_tail_keeps_its_digits():
    x = np.array([20.0, 30.0, 40.0])
    law = lc.Queue(0.6, stats.expon()).transient(3)
    assert law.logsf(x) == pytest.approx(np.log(mm1_sf(0.6, 3, 0, x)), abs=1e-6)


def ruin_by(rate, time, capital):
    """Ruin with unit premium and exponential claims, as an integral of the density of its time."""

    def density(t):
        z = 2 * np.sqrt(rate * t * (t + capital))
        bessels = special.ive(0, z) - t / (t + capital) * special.ive(2, z)
        return rate * np.exp(z - capital - (1 + rate) * t) * bessels

    edges = time * np.linspace(0, 1, 41)
    return sum(integrate.fixed_quad(density, lo, hi, n=40)[0] for lo, hi in pairwise(edges))


@pytest.mark.parametrize(
    ("rate", "time", "levels"),
    [(1.0, 1e4, [1000, 2000]), (0.6, 3, [50, 200]), (1.5, 100, [150, 400]), (0.5, 1e-3, [30]), (0.5, 2000, [300])],
)
def test_small_chances_keep_their_relative_accuracy(rate, time, levels):
    exact = [ruin_by(rate, time, level) for level in levels]
    assert lc.Queue(rate, stats.expon()).transient(time).sf(levels) == pytest.approx(exact, rel=1e-6, abs=0)


def test_far_quantiles():
    chances = [1e-3, 1e-14]
    levels = lc.Queue(1.0, stats.expon()).transient(100).isf(chances)
    assert [ruin_by(1.0, 100, level) for level in levels] == pytest.approx(chances, rel=1e-5, abs=0)


def test_a_small_chance_that_has_lost_its_digits_says_so():
    """This chance was near one at first, so no line of inversion can bring it out of the rounding."""
    with pytest.warns(lc.AccuracyWarning, match=r"sf\(60\).*absolute error"):
        assert lc.Queue(0.3, stats.expon()).transient(1000, start=70).sf(60) < 1e-9


def test_logsf_beyond_its_range_points_to_sf():
    law = lc.Queue(0.6, stats.expon()).transient(stats.expon())
    with pytest.raises(lc.AccuracyError, match=r"use sf\(\)"):
        law.logsf(1e4)
    assert law.sf(1e4) == 0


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
    assert 1 - s * tail == pytest.approx(right, rel=1e-7, abs=0)


def test_emptiness_with_constant_work_follows_the_ballot_theorem():
    counts = np.arange(5)
    exact = stats.poisson.pmf(counts, 0.8 * 4.5) @ (1 - counts / 4.5)
    assert lc.Queue(0.8, 1.0).transient(4.5).atoms == {0.0: pytest.approx(exact, rel=1e-6, abs=0)}


@pytest.mark.parametrize(("chances", "time", "start"), [([0, 1], 100.3, 3.4), ([0.2, 0, 0.5, 0.3], 7.7, 0.0)])
def test_work_on_a_lattice_is_summed(chances, time, start):
    sizes, x = np.flatnonzero(chances), np.array([0.0, 0.45, 9.05, 30.5])
    law = lc.Queue(0.45, lc.Empirical(sizes, np.array(chances)[sizes])).transient(time, start)

    def exact(levels):
        return np.array([lattice_workload_above(0.45, chances, time, start, level) for level in levels])

    assert law.sf(x) == pytest.approx(exact(x), rel=1e-11, abs=0)
    assert law.sf(1e9) == 0
    assert law.pdf(x[1:]) == pytest.approx((exact(x[1:] - 1e-5) - exact(x[1:] + 1e-5)) / 2e-5, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("queue", "exact"),
    [
        (lc.Queue(0.9, 1.0, lc.PartialRejection(200)), lambda x: lattice_workload_above(0.9, [0, 1], 50.3, 0, x)),
        (lc.Queue(0.02, GAMMA, vacation=1.0), lambda x: GammaJobs(0.02, 2, 50.3).above_with_vacations(50.3, 1.0, x)),
    ],
)
def test_a_ripple_that_the_first_nodes_miss_is_followed_or_told_of(queue, exact):
    """Smoothed away, it leaves this chance wrong in the fourth digit, or the third."""
    with accuracy.quietly() as shortfalls:
        chance = queue.transient(50.3).sf(2.2)
    assert abs(chance / exact(2.2) - 1) < max([1e-6, *(shortfall.error for shortfall in shortfalls)])


@pytest.mark.parametrize(
    "ask",
    [
        lambda queue: queue.transient(stats.expon(scale=1e4)).mean(),
        lambda queue: queue.transient(stats.expon(scale=1e5)).sf(2e5),
        lambda queue: queue.transient(1e5).cdf(2e5),
    ],
)
def test_an_overload_that_outruns_the_mesh_is_refused(ask):
    with pytest.raises(lc.AccuracyError, match="sample_path"):
        ask(lc.Queue(3.0, stats.expon()))


def test_in_a_very_short_time_one_job_comes_at_most():
    x = np.array([0.0, 1.0, 10.0])
    with accuracy.quietly():
        assert lc.Queue(1.0, stats.expon()).transient(1e-20).sf(x) == pytest.approx(1e-20 * np.exp(-x), rel=1e-6, abs=0)


def test_jobs_of_one_size_carry_the_starting_atom():
    atoms = lc.Queue(0.3, 1.0).transient(1.5, start=2).atoms
    assert list(atoms)[:4] == pytest.approx([0.5, 1.5, 2.5, 3.5], rel=1e-13)
    assert list(atoms.values())[:4] == pytest.approx(stats.poisson.pmf(np.arange(4), 0.45), abs=1e-7)


def test_singular_work_right_behind_the_front():
    law, x = lc.Queue(0.5, stats.gamma(0.5, scale=2)).transient(2, start=3), np.array([1e-6, 1e-3, 0.05, 1.0])
    counts = np.arange(1, 30)
    exact = special.gammaincc(counts / 2, x[:, None] / 2) @ stats.poisson.pmf(counts, 1.0)
    assert law.sf(1 + x) == pytest.approx(exact, rel=1e-6, abs=0)
    assert law.atoms == {1.0: pytest.approx(math.exp(-1), rel=1e-12)}


@pytest.mark.parametrize("start", [0.0, 3.0])
def test_shot_noise(start):
    """At speed x and rate 1, the jobs that are left add up to nothing or to one exponential."""
    law, left = lc.Queue(1.0, stats.expon(), speed=lambda x: x).transient(2, start), math.exp(-2)
    x = np.array([0.01, 0.7, 4.0])
    # Its transform is (1 + left s) / (1 + s).
    assert law.sf(start * left + x) == pytest.approx((1 - left) * np.exp(-x), rel=1e-6, abs=0)
    assert law.pdf(start * left + x[1:]) == pytest.approx((1 - left) * np.exp(-x[1:]), rel=1e-5)
    assert law.mean() == pytest.approx(start * left + 1 - left, rel=1e-6)
    assert list(law.atoms.values()) == [pytest.approx(left, rel=1e-9)]


def test_heavy_tailed_moments():
    law = lc.Queue(0.5, stats.pareto(1.5)).transient(2, start=3)
    assert law.mean() == pytest.approx(1 + 3, rel=1e-6)
    assert law.var() == math.inf


def sampled(queue, start, times, seed=0):
    """The workload at each of these times, on independent paths that move together by the policy's own rule."""
    system, rng = queue._system, np.random.default_rng(seed)
    # Levels by the time that they take to drain, and candidates for arrivals, which are thinned.
    levels = np.linspace(0, 80, 160_001)
    drain = integrate.cumulative_simpson(1 / system.speed(levels), x=levels, initial=0)
    most = system.arrivals.rate(levels).max()
    left, remaining = np.full(len(times), np.interp(start, levels, drain)), np.array(times, float)
    while len(moving := np.flatnonzero(remaining > 0)):
        steps = np.minimum(rng.exponential(1 / most, len(moving)), remaining[moving])
        left[moving] -= steps
        remaining[moving] -= steps
        while system.vacation is not None and len(empty := np.flatnonzero(left < 0)):
            left[empty] += np.interp(system.vacation.sample(rng, len(empty)), levels, drain)
        left = np.maximum(left, 0)
        found = np.interp(left[moving], drain, levels)
        comes = (remaining[moving] > 0) & (most * rng.random(len(moving)) < system.arrivals.rate(found))
        found = found[comes]
        left[moving[comes]] = np.interp(after_job(queue.policy, found, system.work, rng), levels, drain)
    return np.interp(left, drain, levels)


def after_job(policy, found, work, rng):
    raised = found + work.sample(rng, len(found))
    rule = policy.rule()
    if rule.join is not None:
        return np.where(rng.random(len(found)) < rule.join(found), raised, found)
    limits = np.inf if rule.limit is None else rule.limit.sample(rng, len(found))
    if isinstance(policy, lc.PartialRejection):
        return np.maximum(found, np.minimum(raised, limits))
    return np.where((found if isinstance(policy, lc.Impatience) else raised) <= limits, raised, found)


GENERAL = [
    (lc.Queue(1.5, GAMMA, lc.CompleteRejection(4)), 5.0),
    (lc.Queue(1.0, GAMMA, lc.PartialRejection(4), speed=lambda x: 0.5 + x), 2.0),
    (lc.Queue(0.8, GAMMA, lc.Impatience(2)), 2.4),
    (lc.Queue(0.8, GAMMA, lc.CompleteRejection(lc.Empirical([2, 4]))), 1.0),
    (lc.Queue(lambda x: 2 / (1 + x), stats.lognorm(0.5), lc.Balking(0.8)), 0.0),
    (lc.Queue(0.7, stats.lognorm(0.5), lc.Impatience(3), speed=lambda x: 1 + x / 4, vacation=GAMMA), 1.0),
    (lc.Queue(0.5, GAMMA, vacation=1.25), 0.0),
]
PATHS = 200_000


@pytest.mark.parametrize(("queue", "start"), GENERAL)
@pytest.mark.parametrize("is_random", [False, True])
def test_matches_simulated_paths(queue, start, is_random):
    """To four standard errors, which is 0.0045 on a probability at most."""
    time = stats.expon(scale=2) if is_random else 3.0
    ends = sampled(queue, start, time.rvs(PATHS, random_state=1) if is_random else np.full(PATHS, time))
    law, x = queue.transient(time, start), np.array([0.3, 1.7, 2.9])
    assert law.mean() == pytest.approx(ends.mean(), rel=0, abs=4 * ends.std() / PATHS**0.5)
    chances = law.cdf(x)
    assert (abs((ends[:, None] <= x).mean(axis=0) - chances) <= 4 * np.sqrt(chances * (1 - chances) / PATHS)).all()


def test_vacations_match_the_simulator():
    queue = lc.Queue(0.7, stats.lognorm(0.5), lc.CompleteRejection(5), vacation=GAMMA)
    ends = [queue.sample_path(2.0, seed=seed).levels[-1] for seed in range(300)]
    assert stats.kstest(ends, queue.transient(2.0).cdf).pvalue > 0.01


def test_vacations_alone_are_a_renewal_process():
    """What is left of a gamma(2) vacation: both phases if an even number have passed, and else one."""
    law, x = lc.Queue(0.0, GAMMA, vacation=GAMMA).transient(0.7), np.array([0.2, 2.0, 15.0])
    even = (1 + math.exp(-4 * 0.7)) / 2
    assert law.sf(x) == pytest.approx(np.exp(-2 * x) * (1 + even * 2 * x), rel=1e-6, abs=0)
    assert law.atoms == {}


def test_vacations_of_one_length_carry_an_atom():
    atoms = lc.Queue(0.5, GAMMA, vacation=1.25).transient(2.0).atoms
    assert atoms == {0.5: pytest.approx(math.exp(-1), rel=1e-5, abs=0)}


def test_vacations_of_one_length_with_no_work_or_with_heavy_work():
    assert lc.Queue(1.0, 0.0, vacation=1.0).transient(2.3).mean() == pytest.approx(0.7, rel=1e-6, abs=0)
    # Nothing drains but the first vacation, so the mean is that of all the work.
    law = lc.Queue(0.5, stats.lognorm(1.0), vacation=0.8).transient(0.3)
    assert law.mean() == pytest.approx(0.5 + 0.15 * math.exp(0.5), rel=1e-6, abs=0)


def test_vacations_tend_to_their_steady_state():
    queue, x = lc.Queue(0.5, GAMMA, vacation=stats.uniform(0, 3)), np.array([0.4, 2.0, 20.0])
    assert queue.transient(2e3, 4).sf(x) == pytest.approx(queue.solve().workload.sf(x), rel=1e-6, abs=0)


def test_exponential_time_in_mm1():
    """The supremum of the net input at an exponential time has an atom and an exponential tail."""
    law, x = lc.Queue(0.5, stats.expon()).transient(stats.expon(scale=4)), np.array([0.0, 1.0, 30.0, 200.0])
    busy = (1.75 - math.sqrt(1.75**2 - 2)) / 2
    assert law.sf(x) == pytest.approx(busy * np.exp(-(1 - busy) * x), rel=1e-9, abs=0)
    assert law.mean() == pytest.approx(busy / (1 - busy), rel=1e-9, abs=0)
    assert law.isf(1e-20) == pytest.approx(math.log(busy * 1e20) / (1 - busy), rel=1e-9, abs=0)


def test_takacs_ratio_for_a_bounded_workload():
    """From the limit, the bounded workload at an exponential time is the free one, given that it is under the limit."""
    time, x = stats.expon(scale=3), np.array([0.0, 1.0, 2.5, 3.9])
    free = lc.Queue(0.9, stats.lognorm(0.7)).transient(time, start=4)
    bounded = lc.Queue(0.9, stats.lognorm(0.7), lc.PartialRejection(4)).transient(time, start=4)
    assert bounded.cdf(x) == pytest.approx(free.cdf(x) / free.cdf(4.0), rel=1e-8, abs=0)


def test_a_fixed_time_that_an_exponential_one_cuts_short():
    queue, x = lc.Queue(0.6, stats.expon()), np.array([0.0, 3.0, 25.0])

    def stopped(times):
        return np.transpose([0.4 * math.exp(-0.4 * time) * mm1_sf(0.6, time, 0, x) for time in times])

    exact = math.exp(-0.4 * 3) * mm1_sf(0.6, 3, 0, x) + integrate.fixed_quad(stopped, 0, 3, n=16)[0]
    assert transient(queue._system, 3, stopping_rate=0.4).sf(x) == pytest.approx(exact, rel=1e-6, abs=0)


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


@pytest.mark.parametrize("arguments", [(-1,), (math.nan,), (math.inf,), (1, -1), (1, math.inf), ("soon",), (GAMMA,)])
def test_bad_arguments(arguments):
    with pytest.raises(lc.ModelError, match=r"time|start"):
        lc.Queue(0.6, GAMMA).transient(*arguments)


def test_needs_poisson_arrivals():
    with pytest.raises(lc.UnsupportedError, match="sample_path"):
        lc.Queue(lc.Renewal(2.0), GAMMA).transient(1)
