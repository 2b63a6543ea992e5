"""Constant gaps with work that follows a hidden chain, against a dense chain and the solvers for independent work."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import levelcross as lc
from levelcross.analysis.steady.renewal.lindley import Lindley
from levelcross.analysis.steady.reservoir.comb_solution import solve_by_combs
from levelcross.analysis.steady.reservoir.inflow import Inflow

SPELLS = [[0.9, 0.1], [0.2, 0.8]]
POLICIES = [lc.PartialRejection, lc.CompleteRejection, lc.Impatience]
LAWS = ("workload", "workload_at_arrival", "waiting_time", "sojourn_time")
SCALARS = ("loss_probability", "lost_work_fraction", "idle_probability", "throughput", "mean_number_in_system")
COMB_SCALARS = ("loss_probability", "idle_probability", "throughput", "lost_work_fraction")


def close(got, exact, rtol):
    np.testing.assert_allclose(got, exact, rtol=rtol, atol=0)


def dense(transitions, sizes, gap, policy, limit):
    """The measures on whole numbers, with each state's sizes equally likely. Laws are masses by level."""
    states, top = len(sizes), limit + max(map(max, sizes)) + 1
    steps = []
    for level in range(top):
        for state, own in enumerate(sizes):
            for size in own:
                fits = level <= limit if policy is lc.Impatience else level + size <= limit
                is_cut = policy is lc.PartialRejection and level < limit
                left = level + size if fits else limit if is_cut else level
                steps.append((level, state, size, left, fits, fits or is_cut, 1 / len(own)))
    level, state, size, left, fits, admitted, chance = map(np.array, zip(*steps, strict=True))
    chain = np.zeros((top, states, top, states))
    np.add.at(chain, (level, state, np.maximum(left - gap, 0)), chance[:, None] * np.array(transitions)[state])
    chain = (chain.reshape(top * states, -1) + np.eye(top * states)) / 2
    for _ in range(30):
        chain = chain @ chain
        chain /= chain.sum(axis=1, keepdims=True)
    mass = chain[0].reshape(top, states)[level, state] * chance
    return {
        "loss_probability": mass @ ~fits,
        "lost_work_fraction": mass @ (level + size - left) / (mass @ size),
        "idle_probability": mass @ np.maximum(gap - left, 0) / gap,
        "throughput": mass @ admitted / gap,
        "mean_number_in_system": mass @ (admitted * left) / gap,
        "workload": lambda x: mass @ np.clip(left - x, 0, gap) / gap,
        "workload_at_arrival": lambda x: mass @ (level > x),
        "waiting_time": lambda x: mass @ (admitted & (level > x)) / (mass @ admitted),
        "sojourn_time": lambda x: mass @ (admitted & (left > x)) / (mass @ admitted),
    }


@given(
    sizes=st.lists(st.lists(st.integers(0, 14), min_size=2, max_size=3, unique=True), min_size=1, max_size=3),
    gap=st.integers(1, 6),
    limit=st.integers(14, 25),
    policy=st.sampled_from(POLICIES),
    unit=st.sampled_from([1.0, 0.1]),
)
def test_exact_on_a_lattice(sizes, gap, limit, policy, unit):
    sizes = [[1, *sizes[0]], *(tuple(2 * size for size in own) for own in sizes[1:])]
    transitions = 0.6 * np.eye(len(sizes)) + 0.3 * np.roll(np.eye(len(sizes)), 1, axis=1) + 0.1 / len(sizes)
    work = lc.MarkovWork(transitions, [lc.Empirical(unit * np.array(own)) for own in sizes])
    state = lc.Queue(lc.Renewal(gap * unit), work, policy(limit * unit)).solve()
    exact = dense(transitions, sizes, gap, policy, limit)
    exact["throughput"] /= unit
    for name in SCALARS:
        close(getattr(state, name), exact[name], 1e-11)
    for name in LAWS:
        levels = np.array([0, 3, 7.5, limit - 1])
        close(getattr(state, name).sf(unit * levels), [exact[name](level) for level in levels], 1e-11)


def test_limit_between_the_points_of_the_lattice():
    work = lc.MarkovWork(SPELLS, [lc.Empirical([0, 3]), lc.Empirical([3, 12])])
    state = lc.Queue(lc.Renewal(6), work, lc.PartialRejection(31)).solve()
    exact = dense(SPELLS, [[0, 3], [3, 12]], 6, lc.PartialRejection, 31)
    for name in SCALARS:
        close(getattr(state, name), exact[name], 1e-11)


@pytest.mark.parametrize("policy", [*(policy(7.3) for policy in POLICIES), lc.AcceptAll(), lc.Balking(0.8)], ids=repr)
def test_chain_without_memory_is_independent_work(policy):
    laws = [stats.gamma(2, scale=0.2), stats.expon(scale=1.5)]
    state = lc.Queue(lc.Renewal(0.5), lc.MarkovWork([[0.7, 0.3]] * 2, laws), policy, speed=2.2).solve()
    exact = lc.Queue(lc.Renewal(0.5), lc.Mixture(laws, [0.7, 0.3]), policy, speed=2.2).solve()
    assert state.error <= 1e-4
    for name in SCALARS:
        close(getattr(state, name), getattr(exact, name), state.error + exact.error)
    for name in LAWS:
        law, other = getattr(state, name), getattr(exact, name)
        close(
            [*law.sf([0, 0.4, 2.5]), law.cdf(1), law.var()], [*other.sf([0, 0.4, 2.5]), other.cdf(1), other.var()], 1e-4
        )
    if isinstance(policy, lc.AcceptAll):
        close(state.workload.sf(200), exact.workload.sf(200), 1e-4)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("limit", [300, 321.4])
def test_cells_state_their_error_on_a_fine_lattice(policy, limit):
    rng = np.random.default_rng(4)
    work = lc.MarkovWork(SPELLS, [lc.Empirical(np.rint(rng.gamma(0.7, scale, 150))) for scale in (25, 130)])
    queue = lc.Queue(lc.Renewal(70), work, policy(limit))
    rough, exact = queue.solve(rtol=1e-2), queue.solve(rtol=1e-9)
    assert rough.error > 1e-8
    for name in SCALARS:
        close(getattr(rough, name), getattr(exact, name), rough.error)


def test_loss_far_below_underflow():
    """Steps of one up or down: a birth and death chain, with ratio 1/9."""
    work = lc.MarkovWork([[0.9, 0.1]] * 2, [0, 2])
    state = lc.Queue(lc.Renewal(1), work, lc.PartialRejection(1000)).solve()
    close(state.log_loss_probability, math.log(0.1 * 8 / 9) - 999 * math.log(9), 1e-13)


@pytest.mark.parametrize("policy", POLICIES)
def test_reservoir_that_never_empties(policy):
    work = lc.MarkovWork(SPELLS, [lc.Empirical([3, 4]), lc.Empirical([5, 8])])
    state = lc.Queue(lc.Renewal(2), work, policy(20)).solve()
    exact = dense(SPELLS, [[3, 4], [5, 8]], 2, policy, 20)
    for name in SCALARS:
        close(getattr(state, name), exact[name], 1e-11)


def test_what_is_not_covered_says_so():
    work = lc.MarkovWork(SPELLS, [0.5, stats.expon()])
    for queue in (
        lc.Queue(lc.Renewal(stats.uniform(1, 1)), work),
        lc.Queue(lc.Renewal(1), work, lc.CompleteRejection(stats.expon())),
        lc.Queue(lc.Renewal(1), work, speed=lambda x: 1 + x),
    ):
        with pytest.raises(lc.UnsupportedError, match="simulate"):
            queue.solve()
    with pytest.raises(lc.UnstableError):
        lc.Queue(lc.Renewal(0.5), work).solve()
    with pytest.raises(lc.AccuracyError, match="lower the limit"):
        lc.Queue(lc.Renewal(1), work, lc.PartialRejection(1e9)).solve()


def rain(seed):
    """Dry and wet spells, in whole numbers."""
    rng = np.random.default_rng(seed)
    return lc.MarkovWork(SPELLS, [lc.Empirical(np.rint(rng.gamma(0.7, scale, 200))) for scale in (10, 60)])


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("unit", [1.0, 0.1])
def test_combs_are_the_chain_on_the_finer_lattice(policy, unit):
    sizes = [[0, 7, 21], [14, 35, 63]]
    work = lc.MarkovWork(SPELLS, [lc.Empirical(unit * np.array(own)) for own in sizes])
    walk = Lindley(lc.Queue(lc.Renewal(24 * unit), work, policy(80 * unit))._system)
    top = (80 + 63 * (policy is lc.Impatience)) * unit
    combs, exact = solve_by_combs(walk, Inflow(walk), top, 1e-9), dense(SPELLS, sizes, 24, policy, 80)
    loss, admitted, idle = map(float, combs.totals)
    close([loss, idle, admitted / 24, float(combs.lost_work)], [exact[name] for name in COMB_SCALARS], 1e-9)
    close(float(combs.moment("after_arrival", 1)) * admitted / 24 / unit, exact["mean_number_in_system"], 1e-9)
    x = np.array([0, 3, 7.5, 30, 55])
    for ours, name in zip(("over_time", "at_arrival", "admitted", "after_arrival"), LAWS, strict=True):
        levels = combs.levels(ours)
        close(levels.side(unit * x, True, levels.total()), [exact[name](level) for level in x], 1e-9)
    areas = exact["workload"]
    close(float(combs.moment("over_time", 1)), unit * sum(areas(level + 0.5) for level in range(150)), 1e-9)


@pytest.mark.parametrize("policy", POLICIES)
def test_whole_jobs_and_a_gap_off_their_lattice_get_four_digits(policy):
    """The reference takes the lattice of quarters, which holds the gap too."""
    queue = lc.Queue(lc.Renewal(24.25 + 1e-7 * math.pi), rain(3), policy(80.06))
    state, exact = queue.solve(rtol=1e-4), queue.replace(arrivals=lc.Renewal(24.25)).solve(rtol=1e-9)
    for name in SCALARS:
        close(getattr(state, name), getattr(exact, name), state.error + 1e-6)
    x = np.array([0.03, 2.03, 17.53, 40.28, 50.03])
    for name in LAWS:
        close(getattr(state, name).sf(x), getattr(exact, name).sf(x), 1e-4)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize(("gap", "limit"), [(31.416, 70.7), (22.36, 173.2), (40.02, 282.8)])
def test_cells_allow_for_the_ripples_that_they_cannot_see(policy, gap, limit):
    queue = lc.Queue(lc.Renewal(gap * (1 + 1e-7 * math.pi)), rain(5), policy(limit))
    rough, exact = queue.solve(rtol=1e-2), queue.solve(rtol=1e-6)
    assert rough.error > 1e-4
    for name in SCALARS:
        close(getattr(rough, name), getattr(exact, name), rough.error)


def test_a_quantile_within_the_atom_at_the_top_is_exact():
    work = lc.MarkovWork(SPELLS, [lc.Empirical(np.sqrt(np.arange(40.0))), lc.Empirical(np.sqrt(np.arange(300.0)))])
    state = lc.Queue(lc.Renewal(6), work, lc.PartialRejection(40)).solve()
    assert state.loss_probability > 0.1
    assert state.waiting_time.ppf(0.99) == pytest.approx(34, rel=1e-12, abs=0)


def test_light_traffic_where_a_gap_drains_a_million_jobs():
    """Every job finds the reservoir empty, so the area under the workload is half its square."""
    work = lc.MarkovWork(SPELLS, [stats.gamma(2), stats.expon(scale=3)])
    state = lc.Queue(lc.Renewal(1e6), work, lc.Impatience(3)).solve()
    close([state.sojourn_time.mean(), state.workload.mean()], [7 / 3, 5e-6], 1e-4)


def test_small_atoms_beside_a_density_cost_no_digits():
    laws = [lc.Empirical([0, 0.2]), stats.gamma(2)]
    queue = lc.Queue(lc.Renewal(0.77), lc.MarkovWork([[0.7, 0.3]] * 2, laws), lc.CompleteRejection(6))
    state, exact = queue.solve(rtol=1e-4), queue.replace(work=lc.Mixture(laws, [0.7, 0.3])).solve()
    close(state.loss_probability, exact.loss_probability, state.error)
