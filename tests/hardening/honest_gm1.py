"""G/M/1 queues against the root of their transform equation, and M/M/1 mountains against their closed form."""

import mpmath as mp
import numpy as np
from scipy import stats

import levelcross as lc


def gamma_gaps(rng):
    """A law with mean one, the mean job, and the chance that an arrival waits."""
    shape, load = float(np.exp(rng.uniform(-1.5, 2))), float(rng.uniform(0.15, 0.97))
    with mp.workdps(40):
        lo, hi = mp.mpf(0), 1 - mp.mpf(10) ** -15
        for _ in range(120):
            waits = (lo + hi) / 2
            if (1 + (1 - waits) / load / shape) ** -mp.mpf(shape) > waits:
                lo = waits
            else:
                hi = waits
        return stats.gamma(shape, scale=1 / shape), load, float(waits), float((1 - waits) / load)


def open_queue(state, load, waits, decay, rng):
    """The values of a G/M/1 queue with no limit and one arrival in a unit of time."""
    wait, sojourn, workload = state.waiting_time, state.sojourn_time, state.workload
    yield "idle", state.idle_probability, 1 - load, state.error
    yield "mean number", state.mean_number_in_system, 1 / decay, state.error
    for depth in (rng.uniform(0, 2), rng.uniform(5, 25)):
        yield "wait sf", wait.sf(depth / decay), waits * np.exp(-depth), wait.error * max(depth, 1)
        yield "workload sf", workload.sf(depth / decay), load * np.exp(-depth), workload.error * max(depth, 1)
    yield "sojourn cdf", sojourn.cdf(0.05 / decay), -np.expm1(-0.05), sojourn.error
    yield "sojourn quantile", sojourn.isf(1e-3), np.log(1e3) / decay, sojourn.error
    yield "wait mean", wait.mean(), waits / decay, wait.error
    yield "sojourn variance", sojourn.var(), decay**-2, 2 * sojourn.error


def values(seed):
    rng = np.random.default_rng(seed)
    gaps, load, waits, decay = gamma_gaps(rng)
    yield from open_queue(lc.Queue(lc.Renewal(gaps), stats.expon(scale=load)).solve(), load, waits, decay, rng)

    rise, fall = np.exp(rng.uniform(-1, 1, 2))
    off_rate = load * fall / rise
    state = lc.Mountain(stats.expon(), off_rate, rise=rise, fall=fall).solve()
    idle, content = (1 - load) / (1 + off_rate), state.content
    yield "mountain idle", state.idle_probability, idle, state.error
    yield "mountain sf", content.sf(9 * rise / (1 - load)), (1 - idle) * np.exp(-9), content.error
    yield "mountain mean", content.mean(), (1 - idle) * rise / (1 - load), content.error
