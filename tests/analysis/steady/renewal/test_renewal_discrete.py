"""Discrete gaps and work, where ties matter, and the cycle maximum."""

import math
import os
from collections import Counter
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import levelcross as lc
from levelcross.analysis.passage.renewal_maximum import renewal_cycle_maximum
from levelcross.analysis.steady.renewal import routes

LIMITED = (lc.PartialRejection, lc.CompleteRejection, lc.Impatience)


def close(value, rtol):
    return pytest.approx(value, rel=rtol, abs=1e-14)


def by_enumeration(gaps, sizes, policy):
    """The chain of whole-number levels from empty, built from `admit` alone: scalars, and the law of the peaks."""
    count, chance = int(policy.limit) + max(sizes) + 1, 1 / (len(gaps) * len(sizes))
    moves, outcomes = np.zeros((count, count)), []
    for level, size, gap in product(range(count), sizes, gaps):
        admitted = policy.admit(level, size, None)
        peak = level + int(admitted or 0)
        moves[level, max(peak - gap, 0)] += chance
        outcomes.append((level, size, admitted, peak, max(gap - peak, 0)))
    moves = (moves + np.eye(count)) / 2
    for _ in range(45):
        moves = moves @ moves
        moves /= moves.sum(axis=1, keepdims=True)
    totals, peaks = Counter(), Counter()
    for level, size, admitted, peak, idle in outcomes:
        mass = moves[0, level] * chance
        totals["loss_probability"] += mass * (admitted is None or admitted < size)
        totals["idle_probability"] += mass * idle / np.mean(gaps)
        totals["lost_work_fraction"] += mass * (size - (admitted or 0)) / np.mean(sizes)
        peaks[peak] += mass * (admitted is not None)
    return totals, peaks


WHOLE = st.lists(st.integers(0, 7), min_size=1, max_size=4).filter(any)


@given(WHOLE, WHOLE, st.integers(1, 12), st.sampled_from(LIMITED), st.sampled_from([1.0, 0.1, 1 / 3]))
def test_whole_numbers_in_any_unit(gaps, sizes, limit, policy, unit):
    totals, peaks = by_enumeration(gaps, sizes, policy(limit))
    arrivals = lc.Renewal(lc.Empirical(np.array(gaps) * unit / 0.7))
    state = lc.Queue(arrivals, lc.Empirical(np.array(sizes) * unit), policy(limit * unit), speed=0.7).solve()
    for name, value in totals.items():
        assert getattr(state, name) == close(value, 1e-10), name
    if admitted := sum(peaks.values()):
        tails = [sum(mass for peak, mass in peaks.items() if peak > x) / admitted for x in range(limit)]
        assert state.workload_after_arrival.sf(np.arange(limit) * unit) == close(tails, 1e-10)


@pytest.mark.parametrize(
    ("gap", "size", "policy", "loss", "idle", "mean"),
    [
        (1, 1, lc.AcceptAll(), 0, 0, 0.5),
        (2, 1, lc.CompleteRejection(1), 0, 0.5, 0.25),
        (1, 2, lc.Impatience(0), 0.5, 0, 1),
        (1, 2, lc.CompleteRejection(4), 0.5, 0, 3),
        (1, math.pi, lc.PartialRejection(4.5), 1, 0, 4),
    ],
)
def test_constant_gaps_and_work(gap, size, policy, loss, idle, mean):
    state = lc.Queue(lc.Renewal(gap), size, policy).solve()
    assert (state.loss_probability, state.idle_probability, state.workload.mean()) == close((loss, idle, mean), 1e-12)


def test_a_cut_between_lattice_points():
    queue = lc.Queue(lc.Renewal(lc.Empirical([2, 4])), lc.Empirical([2, 6]), lc.PartialRejection(9))
    totals, _ = by_enumeration([2, 4], [2, 6], queue.policy)
    assert [getattr(queue.solve(), name) for name in totals] == close(list(totals.values()), 1e-12)


def test_a_simple_walk_far_below_underflow():
    state = lc.Queue(lc.Renewal(1), lc.Empirical([0, 2], [3, 1]), lc.CompleteRejection(1000)).solve()
    assert state.waiting_time.sf(20) == pytest.approx(3.0**-21, rel=1e-10, abs=0)
    assert state.log_loss_probability == close(math.log(2 / 3 / 16) - 998 * math.log(3), 1e-10)


def test_a_decimal_lattice_keeps_its_first_atom():
    queue = lc.Queue(
        lc.Renewal(lc.Empirical([0.2, 0.4, 0.7])), lc.Empirical([0.3, 0.6, 0.7]), lc.CompleteRejection(1.3)
    )
    law = queue.solve().sojourn_time
    assert law.cdf(0.3) == law.atoms[0.3] == close(0.04671904368274015, 1e-12)


@pytest.mark.parametrize("policy", LIMITED)
def test_listing_and_the_mesh_agree_with_the_chain(policy, monkeypatch):
    rng = np.random.default_rng(1)
    gaps, work = (lc.Empirical(np.ceil(rng.exponential(mean, 300))) for mean in (150, 100))
    queue = lc.Queue(lc.Renewal(gaps), work, policy(400))
    small = lc.Queue(lc.Renewal(lc.Empirical([0, 3, 7])), lc.Empirical([1, 4]), policy(11))
    exact, small_exact = queue.solve(), small.solve()
    monkeypatch.setattr(routes, "solve_on_lattice", lambda *_: None)
    listed = small.solve()
    assert listed.to_dict() == pytest.approx(small_exact.to_dict(), rel=1e-7, abs=1e-7)
    assert listed.workload.sf([0.5, 7.5]) == close(small_exact.workload.sf([0.5, 7.5]), 1e-7)
    monkeypatch.setattr(routes, "solve_by_listing", lambda *_: None)
    meshed = queue.solve(rtol=3e-4)
    for name in ("loss_probability", "idle_probability", "lost_work_fraction"):
        assert getattr(meshed, name) == close(getattr(exact, name), meshed.error), name


def test_laws_with_no_common_lattice():
    queue = lc.Queue(lc.Renewal(1.0), lc.Empirical([1, 2, 5], [6, 3, 1]), lc.CompleteRejection(9), speed=math.sqrt(5))
    state, seen = queue.solve(), queue.simulate(500_000, seed=1)
    assert state.error < 1e-7
    for name in ("loss_probability", "idle_probability", "mean_number_in_system"):
        assert abs(getattr(state, name) - getattr(seen, name).value) < 4.5 * getattr(seen, name).stderr


def test_a_tolerance_that_ties_put_out_of_reach_is_refused(monkeypatch):
    monkeypatch.setattr(routes, "solve_on_lattice", lambda *_: None)
    monkeypatch.setattr(routes, "solve_by_listing", lambda *_: None)
    sizes = lc.Empirical(np.arange(1.0, 200))
    with pytest.raises(lc.AccuracyError):
        lc.Queue(lc.Renewal(sizes), sizes, lc.Impatience(900)).solve(rtol=1e-6)


@pytest.mark.skipif("LEVELCROSS_DATA" not in os.environ, reason="needs the public traces")
@pytest.mark.parametrize("name", ["code", "conversation"])
def test_empirical_gaps_and_work_of_a_trace(name):
    path = Path(os.environ["LEVELCROSS_DATA"]) / f"azure-llm-{name}.csv"
    trace = lc.read_trace(path, time="TIMESTAMP", work="GeneratedTokens")
    gaps, work = np.diff(trace.times), np.asarray(trace.work)
    policy, speed = lc.CompleteRejection(round(10 * work.mean())), work.mean() / gaps.mean() / 0.8
    queue = lc.Queue(lc.Renewal(lc.Empirical(gaps)), lc.Empirical(work), policy, speed=speed)
    seen = queue.simulate(2_000_000, seed=1).loss_probability
    assert abs(queue.solve(rtol=1e-5).loss_probability - seen.value) < 4 * seen.stderr


def passes_before_emptying(gaps, sizes, level):
    """First-step analysis of a busy period on whole numbers, forward in time."""
    moves, passes = np.zeros((level + 1, level + 1)), np.zeros(level + 1)
    for found, size, gap in product(range(level + 1), sizes, gaps):
        if found + size > level:
            passes[found] += 1
        elif found + size > gap:
            moves[found, found + size - gap] += 1
    pairs = len(gaps) * len(sizes)
    return np.linalg.solve(pairs * np.eye(level + 1) - moves, passes)[0]


@given(WHOLE, WHOLE.filter(lambda sizes: len(set(sizes)) > 1), st.integers(1, 25))
def test_partial_loss_is_the_tail_of_the_cycle_maximum(gaps, sizes, level):
    queue = lc.Queue(lc.Renewal(lc.Empirical(gaps)), lc.Empirical(sizes), lc.PartialRejection(level))
    assert queue.solve().loss_probability == close(passes_before_emptying(gaps, sizes, level), 1e-10)


def test_the_same_against_simulated_busy_periods():
    gaps, work, level, count = stats.weibull_min(0.7), stats.lognorm(0.8, scale=0.7), 5.0, 400_000
    rng, passed = np.random.default_rng(1), 0
    found = np.zeros(count)
    while len(found):
        peaks = found + work.rvs(len(found), random_state=rng)
        passed += int((peaks > level).sum())
        found = (peaks - gaps.rvs(len(peaks), random_state=rng))[peaks <= level]
        found = found[found > 0]
    queue = lc.Queue(lc.Renewal(gaps), work)
    loss = queue.replace(policy=lc.PartialRejection(level)).solve().loss_probability
    assert abs(loss - passed / count) < 4 * math.sqrt(loss / count)
    assert renewal_cycle_maximum(queue._system).sf(level) == close(loss, 1e-7)


@pytest.mark.parametrize(("rate", "work", "limit"), [(1.5, stats.expon(), math.inf), (0.6, lc.Empirical([0, 1]), 3)])
def test_the_cycle_maximum_with_exponential_gaps(rate, work, limit):
    queue = lc.Queue(rate, work, lc.PartialRejection(limit))
    known = queue.cycle_maximum()
    law = renewal_cycle_maximum(queue.replace(arrivals=lc.Renewal(stats.expon(scale=1 / rate)))._system)
    assert law.sf([0.5, 1, 2.5, 30]) == close(known.sf([0.5, 1, 2.5, 30]), 1e-7)
    assert (law.mean(), law.defect, law.pdf(1.3)) == close((known.mean(), known.defect, known.pdf(1.3)), 1e-6)
    assert law.atoms == close(known.atoms, 1e-6)


def test_the_cycle_maximum_of_a_simple_walk():
    law = renewal_cycle_maximum(lc.Queue(lc.Renewal(1), lc.Empirical([0, 2], [3, 1]))._system)
    tails = [1, 1] + [2 / (3.0**level - 1) for level in range(2, 40)]  # the gambler's ruin
    assert law.sf(np.arange(6) + 0.5) == close(tails[:6], 1e-12)
    assert (law.mean(), law.median()) == close((sum(tails), 2), 1e-8)
