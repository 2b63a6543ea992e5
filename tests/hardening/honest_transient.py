"""The workload at a time and ruin by a horizon, against sums over the number of jobs and closed forms."""

import math
import sys
from pathlib import Path

import numpy as np
from scipy import special, stats

import levelcross as lc
from levelcross.results import accuracy

sys.path.append(str(Path(__file__).parents[1]))  # for the helpers there, when the driver is run as a script
from exact_in_time import GammaJobs, lattice_workload_above

#: A value states these errors by not warning: at a fixed time, and at an exponential one.
FIXED_RTOL, EXPONENTIAL_RTOL = 1e-6, 1e-9
#: A smaller `cdf` has the absolute error of this one.
BULK = 0.1


def asked(call, *arguments, rtol=FIXED_RTOL, **options):
    """A value, and the relative error that it is given with."""
    with accuracy.quietly() as shortfalls:
        value = call(*arguments, **options)
    return value, max((shortfall.error for shortfall in shortfalls), default=rtol)


def tails(law, levels, above, rtol=FIXED_RTOL):
    for x in levels:
        exact = above(x)
        value, stated = asked(law.sf, x, rtol=rtol)
        yield f"sf({x})", value, exact, stated if exact < BULK else min(stated, law.error)
        value, stated = asked(law.cdf, x, rtol=rtol)
        yield f"cdf({x})", value, 1 - exact, min(stated, law.error) * max(BULK / (1 - exact), 1)


def quantile(law, chance, above, rtol=FIXED_RTOL):
    """It is judged by the chance at the level found, which may be off by the tolerance for each of its decades."""
    if chance < above(law.support()[0]):
        level, stated = asked(law.isf, chance, rtol=rtol)
        yield f"isf({chance})", above(level), chance, stated * max(-math.log10(chance), 1)


def moments(law, exact, rtol=FIXED_RTOL):
    for order, moment in enumerate(exact, 1):
        value, stated = asked(law.moment, order, rtol=rtol)
        yield f"moment {order}", value, moment, stated


def some_levels(rng, lowest, width):
    return lowest + width * np.array([rng.uniform(0, 0.3), rng.uniform(0.3, 2), rng.uniform(3, 10)])


def gamma_work(rng, shapes=(-0.7, 1.0)):
    unit, shape, rate = 10 ** rng.uniform(-2, 2), 10 ** rng.uniform(*shapes), rng.uniform(0.2, 1.3)
    time, start = 10 ** rng.uniform(-1, 1.8), rng.choice([0, 1]) * rng.uniform(0, 6)
    jobs, work = GammaJobs(rate, shape, time), stats.gamma(shape, scale=unit / shape)
    law = lc.Queue(rate, work, speed=unit).transient(time, unit * start)

    def above(x):
        return jobs.workload_above(time, start, max(x / unit, start - time))

    first, second = jobs.workload_moments(time, start)
    yield from moments(law, [unit * first, unit**2 * second])
    width = unit * math.sqrt(second - first**2 + 1)
    yield from tails(law, some_levels(rng, law.support()[0], width), above)
    yield from quantile(law, 10 ** rng.uniform(-10, -0.5), above)
    capital = width * rng.uniform(0, 8)
    value, stated = asked(lc.RiskProcess(unit, rate, work).ruin_probability, capital, horizon=time)
    yield "ruin", value, jobs.workload_above(time, 0.0, capital / unit), stated


def nearly_constant_work(rng):
    return gamma_work(rng, shapes=(1.0, 3.3))


def lattice_work(rng):
    """Half of the queues have a limit that they never feel, which only changes the route."""
    chances = rng.dirichlet(np.ones(5)) * (rng.random(5) < 0.5)
    chances[rng.integers(1, 5)] += 0.5
    chances /= chances.sum()
    unit, mean = 10 ** rng.uniform(-2, 2), chances @ np.arange(5)
    rate, time = rng.uniform(0.3, 1.1) / mean, mean * 10 ** rng.uniform(-0.3, 2)
    start = rng.choice([0, 1]) * rng.uniform(0, 5 * mean)
    policy = lc.PartialRejection(rng.choice([math.inf, 1000 * unit]))
    queue = lc.Queue(rate, lc.Empirical(unit * np.flatnonzero(chances), chances[chances > 0]), policy, speed=unit)
    law, width = queue.transient(time, unit * start), unit * mean * (1 + rate * time) ** 0.3
    levels = some_levels(rng, law.support()[0], width)
    yield from tails(law, levels, lambda x: lattice_workload_above(rate, chances, time, start, x / unit))


def vacations(rng):
    shape, rate, vacation = rng.uniform(1, 4), 10 ** rng.uniform(-1.7, -0.1), 10 ** rng.uniform(-0.3, 0.7)
    time = vacation * 10 ** rng.uniform(0, 1.8)
    law = lc.Queue(rate, stats.gamma(shape, scale=1 / shape), vacation=vacation).transient(time)
    jobs = GammaJobs(rate, shape, time)
    yield from tails(law, some_levels(rng, 0.0, vacation), lambda x: jobs.above_with_vacations(time, vacation, x))


def shot_noise(rng):
    """At a speed in proportion to the level, what is left of exponential jobs is a negative binomial sum of others."""
    rate, fading, time = 10 ** rng.uniform(-0.5, 0.7), 10 ** rng.uniform(-1, 0), 10 ** rng.uniform(-1, 0.4)
    start, left, counts = rng.choice([0, 1]) * rng.uniform(0, 6), math.exp(-fading * time), np.arange(1, 6000)
    chances = stats.nbinom.pmf(counts, rate / fading, left)
    law = lc.Queue(rate, stats.expon(), speed=lambda x: fading * x).transient(time, start)

    def above(x):
        return special.gammaincc(counts, max(x / left - start, 0)) @ chances

    mean, variance = start * left + rate / fading * (1 - left), rate / fading * (1 - left**2)
    yield from moments(law, [mean, variance + mean**2])
    yield from tails(law, some_levels(rng, start * left, mean - start * left + 1), above)
    yield from quantile(law, 10 ** rng.uniform(-10, -0.5), above)


def dam_at_an_exponential_time(rng):
    """From empty, the density of an M/M/1 dam is a sum of two exponentials."""
    rate, q, limit = rng.uniform(0.2, 2), 10 ** rng.uniform(-3, 1), 10 ** rng.uniform(-0.5, 1.7)
    roots = np.sort(np.roots([1, 1 - rate - q, -q]))
    # Jobs that cross x are a multiple of exp(−x), and none has come from above the limit.
    weights = np.array([1, -math.exp((roots[0] - roots[1]) * limit)]) * roots

    def mass_above(x):
        return weights / roots * np.exp(roots * x) @ np.expm1(roots * (limit - x))

    idle = weights @ (1 / (1 + roots))
    total = idle + mass_above(0.0)
    law = lc.Queue(rate, stats.expon(), lc.PartialRejection(limit)).transient(stats.expon(scale=1 / q))
    levels = limit * np.array([0, rng.uniform(0, 0.3), rng.uniform(0.3, 0.99)])
    yield from tails(law, levels, lambda x: mass_above(x) / total, EXPONENTIAL_RTOL)
    yield from quantile(law, mass_above(levels[2]) / total, lambda x: mass_above(x) / total, EXPONENTIAL_RTOL)


FAMILIES = [gamma_work, lattice_work, shot_noise, vacations, dam_at_an_exponential_time, nearly_constant_work]


def values(seed):
    return FAMILIES[seed % len(FAMILIES)](np.random.default_rng(seed))
