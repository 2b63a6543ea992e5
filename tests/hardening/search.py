"""A seeded search over random models for crashes, hangs, bad probabilities and disagreement with the simulator.

`python tests/hardening/search.py FIRST LAST` tries those seeds and prints what it finds.
"""

import math
import signal
import sys
import time
import traceback
import warnings
from collections import Counter

import numpy as np
from scipy import stats

import levelcross as lc

#: A short run's error may rest on four batches, so one that is this far off is settled by a longer and stricter one.
STANDARD_ERRORS = 6.0
#: A search of these models fails unless this share of the stable ones is compared with the simulator, with no warning.
LEAST_COMPARED = 0.9


def random_law(rng, mean, heavy=True):
    """A law whose mean is of about this size."""
    u = rng.uniform
    makers = [
        lambda: stats.expon(scale=mean),
        lambda: mean,
        lambda: stats.gamma(a := 10 ** u(-1.3, 2.2), scale=mean / a),
        lambda: stats.lognorm(s := u(0.05, 1.6), scale=mean * math.exp(-s * s / 2)),
        lambda: stats.weibull_min(u(0.5, 5), scale=mean),
        lambda: stats.uniform(loc := mean * u(0, 1) * rng.integers(2), 2 * (mean - loc)),
        lambda: stats.beta(u(0.4, 3), u(0.4, 3), scale=2 * mean),
        lambda: stats.triang(u(0, 1), scale=2 * mean),
        lambda: stats.invgauss(m := u(0.2, 2), scale=mean / m),
        lambda: lc.Empirical(mean * rng.exponential(size=rng.choice([2, 3, 8, 300]))),
        lambda: lc.Empirical(mean * np.arange(4) / 2, rng.random(4)),
        lambda: lc.PhaseType([0.6, 0.3], np.array([[-u(2, 50), 1], [0.1, -u(0.3, 1)]]) / mean),
        lambda: lc.Mixture([0, mean, stats.expon(mean / 2, mean)], rng.random(3)),
        lambda: stats.lomax(c := u(2.2, 6), scale=mean * (c - 1)),
    ]
    if heavy:
        makers += [lambda: stats.pareto(u(0.5, 3), scale=mean / 2), lambda: stats.fisk(u(0.8, 5), scale=mean)]
    return makers[rng.integers(len(makers))]()


def random_shape(rng, size, kinds):
    """A positive function of the level, or 1."""
    slope, at, step = 10 ** rng.uniform(-2, 0), size * rng.uniform(0.2, 8), 2 ** rng.uniform(-1.5, 1.5)
    shapes = {
        "constant": None,
        "rising": lambda x: 1 + slope * x / size,
        "falling": lambda x: 1 / (1 + slope * x / size),
        "step": lambda x: 1.0 if x <= at else step,
        "power": lambda x: (x / size) ** min(slope + 0.4, 1.0),
        "wave": lambda x: 1 + 0.4 * np.sin(slope * x / size),
    }
    name = rng.choice(kinds)
    return name, shapes[name]


def random_queue(seed):
    """A queue, and a description of it."""
    rng = np.random.default_rng([2015, seed])
    size, speed = (10 ** rng.uniform(-9, 9) if rng.random() < 0.5 else 1.0 for _ in range(2))
    load = 10 ** rng.uniform(-3, 2) if rng.random() < 0.4 else rng.uniform(0.2, 1.3)
    limit = size * 10 ** rng.uniform(-0.5, 2)
    if rng.random() < 0.25:
        limit = random_law(rng, min(limit, 15 * size), heavy=False)
    kind, fade = (
        rng.choice(["all", "partial", "complete", "impatience", "balking"], p=[0.1, 0.27, 0.27, 0.27, 0.09]),
        rng.uniform(1, 9),
    )
    policy = {
        "all": lc.AcceptAll,
        "partial": lambda: lc.PartialRejection(limit),
        "complete": lambda: lc.CompleteRejection(limit),
        "impatience": lambda: lc.Impatience(limit),
        "balking": lambda: lc.Balking(lambda x: np.exp(-x / (fade * size))),
    }[kind]()
    work = random_law(rng, size, heavy=kind in ("partial", "complete"))
    vacation = random_law(rng, size, heavy=False) if rng.random() < 0.08 else None
    rate = load * speed / size
    arrivals_name, arrivals = random_shape(rng, size, ["constant"] * 4 + ["falling", "step", "wave"])
    speed_name, pace = random_shape(rng, size, ["constant"] * 4 + ["rising", "step", "power"])
    queue = lc.Queue(
        rate if arrivals is None else lambda x: rate * arrivals(x),
        work,
        policy,
        speed=speed if pace is None else lambda x: speed * pace(x),
        vacation=vacation,
    )
    return queue, f"load {load:.3g}, size {size:.3g}, {arrivals_name} arrivals, {speed_name} speed: {queue}"


def check_state(state):
    values = state.to_dict()
    for name in ("loss_probability", "lost_work_fraction", "idle_probability"):
        assert 0 <= values[name] <= 1, f"{name} is {values[name]}"
    assert 0 <= state.throughput <= state.arrival_rate * (1 + 1e-12), "throughput exceeds the arrival rate"
    for law in (state.workload, state.workload_after_arrival):
        x = law.ppf([0.1, 0.5, 0.99])
        below, above = law.cdf(x), law.sf(x)
        assert (np.diff(x) >= 0).all() and x[0] >= 0, f"quantiles of {law} are {x}"
        assert abs(below + above - 1).max() < 20 * law.error + 1e-9, f"cdf + sf of {law} is {below + above}"
        assert (law.pdf(x) >= 0).all() and law.mean() >= 0, f"pdf or mean of {law} is not a number"


def check_against_simulation(queue, state, seed, longer=1):
    """Whether the run was long enough to compare."""
    jobs = longer * (60_000 if queue.vacation is None else 10_000)  # a job may come after hundreds of vacations
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            simulation = queue.simulate(jobs, seed=seed, threads=1)
        except (lc.AccuracyError, lc.UnsupportedError):
            return False
    if caught:
        return False
    for name in ("loss_probability", "idle_probability", "throughput"):
        estimate, exact = getattr(simulation, name), getattr(state, name)
        few_events = 12 / jobs * (state.arrival_rate if name == "throughput" else 1)
        if abs(estimate.value - exact) > STANDARD_ERRORS * estimate.stderr + few_events + state.error * exact:
            assert longer == 1, f"{name} is {exact:.6g}, but simulated {estimate.value:.6g} ± {estimate.stderr:.2g}"
            return check_against_simulation(queue, state, seed + 1, longer=30)
    return True


def try_seed(seed, make=random_queue):
    """The outcome for one model. A fault is an AssertionError, or any error that is not the package's own."""
    queue, _ = make(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("always", lc.AccuracyWarning)
        try:
            state = queue.solve()
            check_state(state)
        except lc.UnstableError:
            return "unstable"
        except lc.AccuracyError as error:
            return f"refused: {error}"
    compared = check_against_simulation(queue, state, seed)
    return f"warned: {caught[0].message}" if caught else "agreed" if compared else "solved"


def hang(*_):
    raise SystemExit("over 20 s of processor time")


def main(first, last, make=random_queue, attempt=try_seed):
    signal.signal(signal.SIGVTALRM, hang)
    outcomes = Counter()
    for seed in range(first, last):
        start = time.process_time()
        signal.setitimer(signal.ITIMER_VIRTUAL, 20)
        try:
            outcome = attempt(seed, make)
        except (Exception, SystemExit) as error:
            outcome = f"FAULT: {error!r} at {traceback.extract_tb(error.__traceback__)[-1]}"
        seconds = time.process_time() - start
        outcomes[outcome.partition(":")[0]] += 1
        if ":" in outcome or seconds > 3:
            print(f"{seed} ({seconds:.1f} s) {outcome[:230]}\n    {make(seed)[1][:260]}", flush=True)
    print(dict(outcomes))
    compared = outcomes["agreed"] >= LEAST_COMPARED * (outcomes.total() - outcomes["unstable"])
    return outcomes["FAULT"] > 0 or (attempt is try_seed and make is random_queue and not compared)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:3])))
