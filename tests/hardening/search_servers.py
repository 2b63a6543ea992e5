"""Solver against simulator, on seeded random models with several servers or a capacity.

`python tests/hardening/search_servers.py FIRST LAST` tries those seeds.
"""

import sys
import warnings

import numpy as np
from scipy import stats

import levelcross as lc

#: A solved value must lie in the simulation's interval at this level.
LEVEL = 1 - 1e-6
#: And a solved chance within this distance of the observed one.
LAW_DISTANCE = 0.02
MEASURES = ("loss_probability", "idle_probability", "utilization", "mean_number_in_system", "mean_waiting_time")
LAWS = ("workload", "workload_at_arrival", "waiting_time", "sojourn_time", "number_in_system", "number_at_arrival")
WORK = (
    stats.gamma(2, scale=0.5),
    stats.lognorm(0.7, scale=0.8),
    stats.uniform(0.2, 1.6),
    lc.Empirical([0.4, 0.7, 1.9]),
)
RUNS = lc.MarkovWork([[0.9, 0.1], [0.2, 0.8]], [stats.expon(scale=0.5), stats.gamma(3, scale=0.6)])
BY_LEVEL = (
    lc.AcceptAll(),
    lc.Impatience(0.7),
    lc.Impatience(stats.lomax(2.5, scale=1.5)),
    lc.Balking(lambda x: 0.9 * np.exp(-x)),
    lc.Balking(0.8),
)
LIMITED = (lc.PartialRejection(3.0), lc.CompleteRejection(4.1), lc.Impatience(stats.expon()))


def model(seed):
    """The seed chooses the row of the table of exact routes, and then the rest at random."""
    rng = np.random.default_rng(seed)

    def one_of(options):
        return options[rng.integers(len(options))]

    servers, speed = int(rng.integers(2, 6)), rng.uniform(0.5, 2)
    is_markov, capacity, routing = rng.random() < 0.5, None, "least-work"
    work, policy = stats.expon(), lc.AcceptAll()
    match seed % 8:
        case 0 | 1:
            work, policy, routing = one_of((*WORK, RUNS)), one_of(LIMITED), ("random", "round-robin")[seed % 8]
        case 2:
            policy = one_of(BY_LEVEL)
        case 3:
            work, is_markov = one_of(WORK), False
            policy, capacity = one_of(((lc.Impatience(0), None), (policy, servers)))
        case 4:
            work = 1.0
        case 5:
            work, servers, capacity = one_of(WORK), 1, int(rng.integers(1, 9))
        case 6:
            capacity, policy = servers + int(rng.integers(0, 9)), one_of((policy, lc.Balking(0.7)))
        case 7:
            work, capacity, routing = one_of(WORK), int(rng.integers(1, 5)), one_of(("random", "round-robin"))
    rate = servers * speed * rng.uniform(0.4, 0.75)
    bursts = lc.MarkovArrivals([[-2.0, 0.4], [0.3, -0.8]], [[1.5, 0.1], [0, 0.5]])
    arrivals = bursts.scaled(rate / bursts.mean_rate) if is_markov else rate
    return lc.Queue(arrivals, work, policy, speed=speed, servers=servers, routing=routing, capacity=capacity)


def disagreements(seed, arrivals=400_000):
    """How many values were compared, and those that disagree."""
    queue = model(seed)
    state, run = queue.solve(), queue.simulate(arrivals, seed=seed)
    pairs = {name: (getattr(state, name), getattr(run, name)) for name in MEASURES}
    pairs["service_level"] = state.service_level(0), run.service_level(0)
    compared, found = len(pairs), []
    for name, (solved, estimate) in pairs.items():
        low, high = estimate.interval(LEVEL)
        if not low - 1e-9 <= solved <= high + 1e-9:
            found.append(f"{name}: {solved} for {estimate}")
    points = np.array([0.23, 1.13, 2.57])
    for name in LAWS:
        try:
            solved = getattr(state, name).sf(points)
        except lc.UnsupportedError:
            continue
        compared += len(points)
        if abs(solved - (observed := getattr(run, name).sf(points))).max() > LAW_DISTANCE:
            found.append(f"{name}: {solved} for {observed}")
    return compared, [f"seed {seed}, {queue}: {line}" for line in found]


def main(first, last):
    compared, found = 0, []
    for seed in range(int(first), int(last)):
        with warnings.catch_warnings(action="ignore", category=lc.AccuracyWarning):
            count, lines = disagreements(seed)
        compared, found = compared + count, found + lines
    print(*found, f"{len(found)} of {compared} values disagree", sep="\n")
    return bool(found)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
