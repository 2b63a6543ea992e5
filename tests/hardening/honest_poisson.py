"""Poisson arrivals with exponential work, whose crossings are exp(∫ (admitted arrivals per unit of work - mu)).

The exact values are integrals of that closed form, by a composite Gauss rule that shares nothing with the package.
"""

from itertools import pairwise

import numpy as np
from scipy import special, stats

import levelcross as lc

NODES, WEIGHTS = np.polynomial.legendre.leggauss(30)


def integral(function, lo, hi):
    """On panels of at most one job, graded toward the lower end."""
    edges = np.union1d(np.linspace(lo, hi, int(hi - lo) + 2), lo + min(hi - lo, 1) * 2.0 ** -np.arange(8))
    half = np.diff(edges)[:, None] / 2
    return float((function(edges[:-1, None] + half * (1 + NODES)) * half * WEIGHTS).sum())


def model(rng):
    """A queue with jobs of mean one; its speed, the logarithm of its crossings, its chance of loss and its limit."""
    rate, kind = rng.uniform(0.1, 0.8), rng.choice(["impatience", "random", "growing", "wave", "dam"])
    limit, work = rng.uniform(1, 60), stats.expon()

    def unit(x):
        return 1 + 0 * x

    if kind == "impatience":
        rate *= 2
        queue = lc.Queue(rate, work, lc.Impatience(limit))
        return queue, unit, lambda x: rate * np.minimum(x, limit) - x, lambda x: 1.0 * (x > limit), limit
    if kind == "random":
        shape, scale = rng.integers(1, 7), 10 ** rng.uniform(0, 4)

        def log_crossings(x):
            patient = x * special.gammaincc(shape, x / scale) + shape * scale * special.gammainc(shape + 1, x / scale)
            return rate * patient - x

        queue = lc.Queue(rate, work, lc.Impatience(stats.gamma(shape, scale=scale)))
        return queue, unit, log_crossings, lambda x: special.gammainc(shape, x / scale), None
    if kind == "wave":
        depth, pace = rng.uniform(0.1, 0.9), rng.uniform(0.2, 2)

        def speed(x):
            return 1 / (1 + depth * np.cos(pace * x))

        queue = lc.Queue(rate, work, speed=speed)
        return queue, speed, lambda x: rate * (x + depth / pace * np.sin(pace * x)) - x, lambda x: 0 * x, None
    growth = rng.uniform(0.01, 0.5) if kind == "growing" else 0.0
    rate *= 2

    def speed(x):
        return 1 + growth * x

    def log_crossings(x):
        return rate * (np.log1p(growth * x) / growth if growth else x) - x

    queue = lc.Queue(rate, work, lc.PartialRejection(limit), speed=speed if growth else 1.0)
    return queue, speed, log_crossings, lambda x: np.exp(x - limit), limit


def values(seed):
    rng = np.random.default_rng([13, seed])
    queue, speed, log_crossings, loss, limit = model(rng)
    is_dam = isinstance(queue.policy, lc.PartialRejection)
    end, rate = limit if is_dam else 500.0, queue.arrivals

    def total(weight, lo=0.0, hi=end):
        """Against the density over time, with an atom of one at zero left out."""
        cuts = sorted({lo, hi, *([limit] if limit and lo < limit < hi else [])})
        pieces = pairwise(cuts)
        return sum(integral(lambda x: weight(x) * rate * np.exp(log_crossings(x)) / speed(x), *ends) for ends in pieces)

    def one(x):
        return 1.0

    state, time = queue.solve(), 1 + total(one)
    lost = (float(loss(np.array(0.0))) + total(loss)) / time
    yield "idle", state.idle_probability, 1 / time, state.error
    yield "loss", state.loss_probability, lost, state.error
    yield "lost work", state.lost_work_fraction, lost, state.error
    law, mean = state.workload, total(lambda x: x) / time
    yield "mean", law.mean(), mean, law.error
    yield "variance", law.var(), (mean**2 + total(lambda x: (x - mean) ** 2)) / time, law.error
    for x in min(end, 80) * rng.uniform(0.01, 0.95, 3):
        yield f"sf({x:.3g})", law.sf(x), total(one, lo=x) / time, law.error
        yield f"cdf({x:.3g})", law.cdf(x), (1 + total(one, hi=x)) / time, law.error
    share = (1 - 1 / time) * 10 ** rng.uniform(-3, -0.1)
    x = float(law.isf(share))
    slope = rate * np.exp(log_crossings(x)) / speed(x) / time
    yield "quantile", x, x + (total(one, lo=x) / time - share) / slope, law.error
    peaks, x = state.workload_after_arrival, 10 ** rng.uniform(-7, -0.1)
    fitting = -np.expm1(-x) + total(lambda y: -np.expm1(y - x) * (1 if is_dam else 1 - loss(y)), hi=x)
    admitted = time if is_dam else 1 + total(lambda y: 1 - loss(y))
    yield f"low peaks({x:.3g})", peaks.cdf(x), fitting / admitted, peaks.error
