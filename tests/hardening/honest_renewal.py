"""The mesh for renewal arrivals against G/M/1, and a reservoir's cells against its exact chain on a fine lattice."""

import numpy as np
from honest_gm1 import gamma_gaps, open_queue
from scipy import stats

import levelcross as lc


def values(seed):
    rng = np.random.default_rng(seed)
    yield from (_reservoir if seed % 2 else _mesh)(rng)


def _mesh(rng):
    gaps, load, waits, decay = gamma_gaps(rng)
    # A limit this far out changes no digit, and keeps the queue from being solved as its dual.
    queue = lc.Queue(lc.Renewal(gaps), stats.expon(scale=load), lc.Impatience(1e5 / decay))
    for label, value, exact, _ in open_queue(state := queue.solve(), load, waits, decay, rng):
        law = {"wait": state.waiting_time, "sojourn": state.sojourn_time, "workload": state.workload}.get(
            label.split()[0]
        )
        yield label, value, exact, state.error if law is None else law.error


def _reservoir(rng):
    stay, gap = rng.uniform(0.5, 0.95, 2), int(rng.integers(50, 70))
    scales = gap * rng.uniform([0.2, 0.8], [0.6, 1.8])
    laws = [lc.Empirical(np.rint(rng.exponential(scale, rng.integers(20, 200)))) for scale in scales]
    work = lc.MarkovWork([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]], laws)
    policy = (lc.PartialRejection, lc.CompleteRejection, lc.Impatience)[rng.integers(3)]
    queue = lc.Queue(lc.Renewal(gap), work, policy(int(gap * rng.uniform(4, 12))))
    rough, exact = queue.solve(rtol=3e-3), queue.solve(rtol=1e-9)
    for name in ("loss_probability", "lost_work_fraction", "idle_probability", "throughput", "mean_number_in_system"):
        yield name, getattr(rough, name), getattr(exact, name), rough.error
    for name in ("workload", "waiting_time", "sojourn_time"):
        law, known = getattr(rough, name), getattr(exact, name)
        level = gap * rng.uniform(0.5, 2.5)
        yield f"{name} sf", law.sf(level), known.sf(level), law.error
        yield f"{name} cdf", law.cdf(level), known.cdf(level), law.error
