"""The seeded search of `search.py`, over renewal and Markov arrivals.

`python tests/hardening/search_arrivals.py FIRST LAST` tries those seeds and prints what it finds. Even seeds have
renewal arrivals, and odd seeds Markov arrivals.
"""

import sys

import numpy as np
from scipy import stats
from search import main, random_law, random_shape

import levelcross as lc
from levelcross.parts.frozen import describe


def random_markov(rng, rate):
    """Markov arrivals at this mean rate, with 2 to 16 phases whose rates differ up to ten-thousandfold."""
    size, decades = rng.choice([2, 2, 3, 4, 6, 8, 16]), rng.uniform(0, 4)
    paces = 10 ** rng.uniform(0, decades, size)[:, None]
    links = np.maximum(rng.random((size, size)) < 0.4, np.roll(np.eye(size), 1, axis=1)) * rng.random((size, size))
    switching = links * (1 - np.eye(size)) * 10 ** rng.uniform(-2, 0.5)
    kind = rng.choice(["modulated", "interrupted", "hidden", "general"])
    if kind == "hidden":  # the phase changes only at arrivals, as in a fitted model
        silent, arriving = 0 * links, switching + np.eye(size)
    elif kind == "general":
        silent, arriving = switching, rng.random((size, size)) ** 3
    else:
        silent, arriving = switching, np.diag(np.arange(size) % 2 == 0) if kind == "interrupted" else np.eye(size)
    silent, arriving = silent * (paces if rng.random() < 0.5 else 1), arriving * paces
    arrivals = lc.MarkovArrivals(silent - np.diag((silent + arriving).sum(axis=1)), arriving)
    return arrivals.scaled(rate / arrivals.mean_rate), f"{size} {kind} phases over {decades:.1f} decades"


def random_queue(seed):
    """A queue, and a description of it."""
    rng = np.random.default_rng([2003, seed])
    size, speed = (10 ** rng.uniform(-9, 9) if rng.random() < 0.5 else 1.0 for _ in range(2))
    load = 10 ** rng.uniform(-3, 2) if rng.random() < 0.4 else rng.uniform(0.2, 1.3)
    limit, rate = size * 10 ** rng.uniform(-0.5, 2), load * speed / size
    policy = rng.choice([None, lc.PartialRejection, lc.CompleteRejection, lc.Impatience], p=[0.16, 0.28, 0.28, 0.28])
    work, shapes = random_law(rng, size, heavy=policy in (lc.PartialRejection, lc.CompleteRejection)), ["constant"]
    if seed % 2:
        arrivals, name = random_markov(rng, rate)
        shapes = ["constant"] * 8 + ["rising", "step"]
    else:
        arrivals = lc.Renewal(random_law(rng, 1 / rate, heavy=False))
        name = str(arrivals)[:70]
        if policy in (None, lc.PartialRejection) and rng.random() < 0.4:
            work, shapes = stats.expon(scale=size), ["constant", "rising", "step", "power"]
    speed_name, pace = random_shape(rng, size, shapes)
    policy = policy(limit) if policy else lc.AcceptAll()
    queue = lc.Queue(arrivals, work, policy, speed=speed if pace is None else lambda x: speed * pace(x))
    return queue, (
        f"load {load:.3g}, size {size:.3g}, {type(policy).__name__} at {limit / size:.3g} jobs, {speed_name} speed, "
        f"{name}, work {describe(work)}"
    )


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:3]), random_queue))
