"""The solver and the simulator share no numerics, so each checks the other."""

import itertools

import numpy as np
import pytest
from scipy import stats

import levelcross as lc

POLICIES = {
    "all": lc.AcceptAll(),
    "partial": lc.PartialRejection(4.0),
    "complete": lc.CompleteRejection(4.0),
    "impatience": lc.Impatience(2.5),
    "balking": lc.Balking(lambda x: 0.9 / (1 + 0.3 * x)),
    "random-partial": lc.PartialRejection(stats.uniform(1, 5)),
    "random-complete": lc.CompleteRejection(lc.Empirical([2.0, 5.0])),
    "random-impatience": lc.Impatience(stats.expon(scale=3)),
}
WORK = {
    "constant": 1.0,
    "atoms": lc.Empirical([0.0, 0.5, 2.5], [1, 2, 1]),
    "singular": stats.gamma(0.5, scale=2),
    "lognormal": stats.lognorm(0.7, scale=0.8),
}
RATES = {
    "constant": {"arrivals": 1.0, "speed": 1.5},
    "smooth": {"arrivals": lambda x: 1.5 / (1 + 0.2 * x), "speed": lambda x: 1 + 0.3 * x},
    "jump": {"arrivals": 0.9, "speed": lc.Piecewise([1.7], [0.6, 1.8])},
    "never-empty": {"arrivals": 1.2, "speed": lambda x: x},
    "vacations": {"arrivals": 0.6, "vacation": stats.uniform(0, 3)},
}
SHARES = ("loss_probability", "lost_work_fraction", "idle_probability")
LAWS = ("workload", "workload_at_arrival", "workload_after_arrival")


def disagreements(queue, arrivals, seed):
    """The measures on which the two differ by more than chance allows once in 100,000 times."""
    exact, seen = queue.solve(rtol=1e-5), queue.simulate(arrivals, seed=seed)
    pairs = {name: (getattr(exact, name), getattr(seen, name)) for name in (*SHARES, "arrival_rate", "throughput")}
    pairs["mean_workload"] = exact.workload.mean(), seen.mean_workload
    if not callable(queue.speed):
        pairs["mean_waiting_time"] = exact.waiting_time.mean(), seen.mean_waiting_time
        pairs["mean_number_in_system"] = exact.mean_number_in_system, seen.mean_number_in_system
    wrong = {}
    for name, (value, estimate) in pairs.items():
        low, high = estimate.interval(1 - 1e-5)
        if not low <= value <= high:
            wrong[name] = value, estimate
    levels = np.array([0.0, 0.3, 0.77, 1.2, 2.2, 3.3])
    for name in LAWS:
        solved, observed = getattr(exact, name).cdf(levels), getattr(seen, name).cdf(levels)
        if np.abs(solved - observed).max() > 6 / np.sqrt(arrivals):
            wrong[name] = solved, observed
    return wrong


# Every policy meets every kind of rate, and the laws take turns.
GRID = [
    (policy, list(WORK)[(i + j) % len(WORK)], rates)
    for (i, policy), (j, rates) in itertools.product(enumerate(POLICIES), enumerate(RATES))
]


@pytest.mark.parametrize(("policy", "work", "rates"), GRID)
def test_solver_and_simulator_agree(policy, work, rates):
    queue = lc.Queue(work=WORK[work], policy=POLICIES[policy], **RATES[rates])
    assert not disagreements(queue, 250_000, seed=GRID.index((policy, work, rates)))


BURSTS = lc.MarkovArrivals([[-0.5, 0.1], [0.3, -2.3]], [[0.3, 0.1], [0, 2]])


@pytest.mark.parametrize(
    "queue",
    [
        lc.Queue(BURSTS, WORK["lognormal"], POLICIES["partial"], speed=1.5),
        lc.Queue(BURSTS, WORK["atoms"], POLICIES["complete"], speed=1.5),
        lc.Queue(BURSTS, WORK["singular"], POLICIES["impatience"], speed=1.5),
        lc.Queue(lc.Renewal(stats.gamma(0.6, scale=2)), stats.expon(), POLICIES["partial"]),
        lc.Queue(lc.Renewal(1.0), stats.expon(), POLICIES["partial"], speed=lambda x: 0.5 + x),
    ],
)
def test_they_agree_when_arrivals_are_not_poisson(queue):
    assert not disagreements(queue, 250_000, seed=1)
