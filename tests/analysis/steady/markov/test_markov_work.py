"""Work that follows a Markov chain, against high precision, the Poisson solver and identities."""

import numpy as np
import pytest
from exact_phases import ExactDam, exact_runs
from hypothesis import given, settings
from hypothesis import strategies as st
from routes import LAWS, by_march, by_phases
from scipy import stats

import levelcross as lc

SPELLS = np.array([[0.9, 0.1], [0.3, 0.7]])
SILENT, ARRIVING = np.array([[-0.375, 0.125], [0.5, -2.5]]), np.diag([0.25, 2])
GAMMA = stats.gamma(2, scale=0.5)


def runs(means, transitions=SPELLS):
    return lc.MarkovWork(transitions, [stats.expon(scale=mean) for mean in means])


@pytest.mark.parametrize(
    ("arrivals", "silent", "arriving", "limit"),
    [(0.9, [[-0.9]], [[0.9]], 120), (lc.MarkovArrivals(SILENT, ARRIVING), SILENT, ARRIVING, 25)],
)
def test_partial_rejection_matches_high_precision(arrivals, silent, arriving, limit):
    state = lc.Queue(arrivals, runs([0.2, 2]), lc.PartialRejection(limit)).solve()
    exact = exact_runs(silent, arriving, SPELLS, [0.2, 2], limit)
    found = [state.loss_probability, state.idle_probability, state.lost_work_fraction]
    assert found == pytest.approx([exact.loss, exact.idle_phases.sum(), exact.lost_work], rel=1e-8, abs=0)
    laws = {
        "over_time": state.workload,
        "at_arrival": state.workload_at_arrival,
        "after_arrival": state.workload_after_arrival,
    }
    for name, law in laws.items():
        assert law.sf([0.3, 21]) == pytest.approx([exact.sf(0.3, name), exact.sf(21, name)], rel=1e-7, abs=0)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"policy": lc.CompleteRejection(4)},
        {"policy": lc.CompleteRejection(0.2)},
        {"policy": lc.CompleteRejection(stats.uniform(2, 4))},
        {"policy": lc.Impatience(3), "speed": lambda x: 1 + x},
        {"policy": lc.Balking(lambda x: np.exp(-x / 3))},
        {"policy": lc.CompleteRejection(8), "vacation": 2.0},
        {"policy": lc.PartialRejection(8), "arrivals": lambda x: 2 / (1 + x)},
        {"policy": lc.PartialRejection(8), "arrivals": lambda x: 2 / (1 + x), "vacation": GAMMA},
    ],
)
def test_a_chain_without_memory_is_a_mixture(changes):
    laws, shares = [0, stats.expon(scale=0.3), lc.Mixture([GAMMA, 1.5], [3, 1])], [0.2, 0.3, 0.5]
    queue = lc.Queue(0.8, lc.Mixture(laws, shares)).replace(**changes)

    def measures(balance):
        values = [float(balance.loss), balance.idle_probability, balance.arrival_rate, balance.throughput]
        values += [float(balance.lost_work()), float(balance.mean_peak())]
        for law in map(balance.law, LAWS):
            values += [law.sf(0.13), law.sf(2.2), law.mean(), *law.atoms.values()]
        return values

    found = measures(by_phases(queue.replace(work=lc.MarkovWork([shares] * 3, laws))))
    assert found == pytest.approx(measures(by_march(queue, 1e-9)), rel=3e-7, abs=0)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    states=st.integers(2, 6),
    stickiness=st.floats(0, 200),
    load=st.floats(0.3, 1.5),
    limit=st.floats(2, 40),
    policy=st.sampled_from([lc.PartialRejection, lc.CompleteRejection, lc.Impatience]),
)
def test_work_is_conserved(states, stickiness, load, limit, policy):
    moves = np.random.default_rng(states).random((states, states)) + stickiness * np.eye(states)
    laws = [stats.gamma(2, scale=scale) for scale in np.geomspace(0.05, 2, states)]
    work = lc.MarkovWork(moves / moves.sum(axis=1, keepdims=True), laws)
    state = lc.Queue(load / work.mean(), work, policy(limit)).solve()
    assert load * (1 - state.lost_work_fraction) == pytest.approx(1 - state.idle_probability, rel=1e-7, abs=0)


def test_jobs_that_find_the_system_empty_are_mostly_small():
    state = lc.Queue(0.5, lc.MarkovWork(SPELLS, [0.25, 3]), lc.CompleteRejection(20)).solve(rtol=1e-6)
    atoms, empty = state.workload_after_arrival.atoms, state.idle_probability / (1 - state.loss_probability)
    assert atoms[0.25] + atoms[3] == pytest.approx(empty, rel=1e-6, abs=0)
    assert atoms[3] < 0.7 * 0.25 * empty


def test_further_moves_at_level_zero():
    moves = np.array([[0, 300.0], [20, 0]])
    queue = lc.Queue(lc.MarkovArrivals(SILENT, ARRIVING), stats.expon(), lc.PartialRejection(12))
    balance, exact = by_phases(queue, idle_moves=moves), ExactDam(SILENT, [(ARRIVING, 1)], 12, moves)
    found = [float(balance.loss), balance.arrival_rate, *balance.idle_phases]
    assert found == pytest.approx([exact.loss, exact.arrival_rate, *exact.idle_phases], rel=1e-8, abs=0)


def test_the_chain_steps_at_the_jobs_of_other_servers_too():
    balance = by_phases(lc.Queue(3.0, runs([0.2, 2]), lc.PartialRejection(9)), share=0.25)
    exact = ExactDam(2.25 * SPELLS, [(0.75 * SPELLS * [1, 0], 0.2), (0.75 * SPELLS * [0, 1], 2)], 9)
    assert [float(balance.loss), balance.arrival_rate] == pytest.approx([exact.loss, 0.75], rel=1e-8, abs=0)


@pytest.mark.parametrize(
    "changes",
    [
        {"policy": lc.CompleteRejection(stats.uniform(4, 6))},
        {"policy": lc.Impatience(3), "arrivals": lc.MarkovArrivals(SILENT, ARRIVING), "vacation": GAMMA},
        {"policy": lc.CompleteRejection(9), "arrivals": lambda x: 1.5 / (1 + x / 4), "speed": lambda x: 1 + x / 8},
        {
            "policy": lc.Balking(lambda x: np.exp(-x / 5)),
            "arrivals": lc.Renewal(lc.PhaseType([1, 0], [[-2, 2], [0, -2]])),
        },
    ],
)
def test_runs_match_the_simulator(changes):
    work = lc.MarkovWork(SPELLS, [lc.Empirical([0, 0.25]), stats.gamma(3, scale=0.8)])
    queue = lc.Queue(1.1, work).replace(**changes)
    state, run = queue.solve(rtol=1e-4), queue.simulate(400_000, seed=1)
    for exact, estimate in (
        (state.loss_probability, run.loss_probability),
        (state.lost_work_fraction, run.lost_work_fraction),
        (state.workload.mean(), run.mean_workload),
    ):
        assert abs(exact - estimate.value) <= 4 * estimate.stderr


@pytest.mark.parametrize("policy", [lc.AcceptAll(), lc.CompleteRejection(20), lc.Impatience(stats.expon(scale=9))])
def test_short_sojourns_keep_their_digits(policy):
    laws, x = [stats.gamma(9), stats.gamma(5, scale=2)], np.array([0.02, 0.2, 1.0, 3.0])
    ours = lc.Queue(0.06, lc.MarkovWork([[0.7, 0.3]] * 2, laws), policy).solve().sojourn_time
    exact = lc.Queue(0.06, lc.Mixture(laws, [0.7, 0.3]), policy).solve().sojourn_time
    assert ours.cdf(x) == pytest.approx(exact.cdf(x), rel=1e-7, abs=0)
