"""Busy periods and times between losses, against Takács' sums, matrix exponentials and closed transforms."""

import math
import sys
from pathlib import Path

import mpmath as mp
import numpy as np
from scipy import linalg, stats

import levelcross as lc

sys.path.append(str(Path(__file__).parents[1]))  # for the helpers there, when the driver is run as a script
from exact_in_time import busy_tails

#: Moments and transforms state this error by not warning.
DEFAULT_RTOL = 1e-9


def tails(law, times, below, above):
    """A law's `error` covers the values that it has given so far."""
    for t in times:
        yield f"cdf({t})", law.cdf(t), below(t), law.error
        yield f"sf({t})", law.sf(t), above(t), law.error


def quantiles(law, rng, below, above):
    """Each is judged by the chance at the time found."""
    early, late = 10 ** rng.uniform(-4, -0.5), 10 ** rng.uniform(-5, -0.5)
    yield f"ppf({early})", below(law.ppf(early)), early, law.error
    yield f"isf({late})", above(law.isf(late)), late, law.error


def gamma_work(rng, shapes=(-0.5, 1.0)):
    shape, rate = 10 ** rng.uniform(*shapes), rng.uniform(0.1, 0.75)
    # A rate that is a function keeps the moments from their closed form.
    busy = lc.Queue(lambda x: rate + 0 * x, stats.gamma(shape, scale=1 / shape)).busy_period()
    yield "mean", busy.mean(), 1 / (1 - rate), DEFAULT_RTOL
    yield "moment 2", busy.moment(2), (1 + 1 / shape) / (1 - rate) ** 3, DEFAULT_RTOL
    below, above = busy_tails(rate, shape)
    yield from tails(busy, 10 ** rng.uniform([-1 / max(shape, 1), 0, 1], [0, 1, 2]), below, above)
    yield from quantiles(busy, rng, below, above)


def nearly_constant_work(rng):
    return gamma_work(rng, shapes=(1.0, 2.7))


def lattice_work(rng):
    sizes = rng.choice(np.arange(1, 7), rng.integers(1, 4), replace=False)
    chances = np.bincount(sizes, rng.dirichlet(2 * np.ones(len(sizes))))
    unit, mean = 10 ** rng.uniform(-2, 2), chances @ np.arange(len(chances))
    rate, t = rng.uniform(0.2, 0.7) / mean, np.arange(int(1000 * mean))
    masses, total = np.zeros(len(t)), np.eye(1, len(t))[0]
    for jobs in range(1, 1000):
        total = np.convolve(total, chances)[: len(t)]
        masses[1:] += np.exp((jobs - 1) * np.log(rate * t[1:]) - rate * t[1:] - math.lgamma(jobs + 1)) * total[1:]
    busy = lc.Queue(rate / unit, lc.Empirical(unit * sizes, chances[sizes])).busy_period()
    times = unit * (sizes.min() + mean * 10 ** rng.uniform([-1, 0.3, 1], [0.3, 1, 2]))
    yield from tails(busy, times, lambda x: masses[unit * t <= x].sum(), lambda x: masses[unit * t > x].sum())


def transform_and_moments(law, rng, transform):
    with mp.workdps(40):
        moments = [abs(mp.diff(transform, 0, order)) for order in (1, 2, 3)]
        q = 10 ** rng.uniform(-2, 0.5) / float(moments[0])
        exact = transform(mp.mpf(q))
    yield f"laplace({q})", law.laplace(q), exact, DEFAULT_RTOL
    for order, moment in enumerate(moments, 1):
        yield f"moment {order}", law.moment(order), moment, DEFAULT_RTOL


def exponential_patience(rng):
    """The server is as busy as if jobs joined and later gave up, which is a chain of births and deaths."""
    rate, impatience, waiting = rng.uniform(0.3, 2.0), 10 ** rng.uniform(-0.8, 0.3), np.arange(70)
    deaths = 1 + impatience * waiting
    chain = np.diag(np.full(69, rate), 1) + np.diag(deaths[1:], -1) - np.diag(deaths + rate * (waiting < 69))
    busy = lc.Queue(rate, stats.expon(), lc.Impatience(stats.expon(scale=1 / impatience))).busy_period()

    def below(t):
        return linalg.expm(t * np.block([[chain, np.eye(70, 1)], [np.zeros((1, 71))]]))[0, -1]

    def above(t):
        return linalg.expm(t * chain)[0].sum()

    moments = np.ones(70)
    for order in (1, 2, 3):
        moments = order * np.linalg.solve(-chain, moments)
        yield f"moment {order}", busy.moment(order), moments[0], DEFAULT_RTOL
    yield from tails(busy, busy.mean() * 10 ** rng.uniform([-3, -0.5, 0.5], [-1, 0.5, 1.5]), below, above)
    yield from quantiles(busy, rng, below, above)


def fixed_limit(rng):
    """In M/M/1, the transform from a level under the limit is a sum of two exponentials."""
    rate, limit = rng.uniform(0.2, 1.8), 10 ** rng.uniform(-0.3, 1)
    rate += 0.1 * (abs(rate - 1) < 0.05)

    def solved(q, at_limit):
        """For the roots s, the weights that are 1 at level 0 and meet the condition at the limit."""
        half = (1 - rate - q) / 2
        roots = [half + sign * mp.sqrt(half**2 + q) for sign in (1, -1)]
        first, second = (mp.exp(root * limit) * at_limit(root) for root in roots)
        return (second / (1 - roots[0]) - first / (1 - roots[1])) / (second - first)

    # A job at the limit changes nothing in a dam. Under impatience it adds work that drains undisturbed.
    queue = lc.Queue(rate, stats.expon(), lc.PartialRejection(limit))
    dam = queue.busy_period()
    yield from transform_and_moments(dam, rng, lambda q: solved(q, lambda s: 1 / (1 - s) - 1))
    impatient = queue.replace(policy=lc.Impatience(limit)).busy_period()
    yield from transform_and_moments(impatient, rng, lambda q: solved(q, lambda s: 1 / (1 - s) - 1 / (1 + q)))

    # Before the limit can drain, neither differs from a queue with no limit.
    t = limit * rng.uniform(0.05, 0.999)
    exact = busy_tails(rate, 1.0)[0](t)
    for busy in (dam, impatient):
        yield from tails(busy, [t], lambda _: exact, lambda _: 1 - exact)


def oversized_jobs(rng):
    """Each job fills the dam. A busy period ends with the first gap that is longer than the limit, and has kinks."""
    rate, limit = mp.mpf(rng.uniform(0.3, 2.5)), 10 ** rng.uniform(-2, 2)
    queue = lc.Queue(float(rate) / limit, 2 * limit, lc.PartialRejection(limit))

    def above(t):
        with mp.workdps(80):
            since = [rate * (mp.mpf(t) / limit - k) for k in range(1, int(t / limit) + 1)]
            return 1 + mp.fsum(
                (-mp.exp(-rate)) ** k * (x + k) * x ** (k - 1) / mp.factorial(k) for k, x in enumerate(since, 1)
            )

    busy = queue.busy_period()
    yield "mean", busy.mean(), limit * mp.expm1(rate) / rate, DEFAULT_RTOL
    yield from tails(busy, limit * 10 ** rng.uniform([0, 0.3, 0.8], [0.3, 0.8, 1.5]), lambda t: 1 - above(t), above)
    yield "isf", above(busy.isf(0.01)), 0.01, busy.error
    losses, t = queue.time_between_losses(), limit * 10 ** rng.uniform(-2, 1)
    yield from tails(losses, [t], lambda t: -mp.expm1(-rate * t / limit), lambda t: mp.exp(-rate * t / limit))


FAMILIES = [gamma_work, lattice_work, exponential_patience, fixed_limit, oversized_jobs, nearly_constant_work]


def values(seed):
    return FAMILIES[seed % len(FAMILIES)](np.random.default_rng(seed))
