"""Cycle maxima and exits for exponential work at a speed 1 + growth × level, which are incomplete gamma functions."""

import mpmath as mp
import numpy as np
from scipy import stats

import levelcross as lc

#: Calls that return a plain number state their error by not warning, which they do above this.
DEFAULT_RTOL = 1e-9


def values(seed):
    rng = np.random.default_rng(seed)
    unit = 10 ** rng.uniform(-2, 2)
    growth = rng.choice([0, 1, 1]) * 10 ** rng.uniform(-1.5, 0.5)
    rate = rng.uniform(0.1, 2.5 if growth else 0.97)
    speed = (lambda x: unit + growth * x) if growth else unit
    queue = lc.Queue(rate, stats.expon(scale=unit), speed=speed)

    with mp.workdps(60):
        rate, growth = mp.mpf(rate), mp.mpf(growth)

        def crossings(x):
            """D, for x in mean jobs."""
            return mp.exp(-x) * ((1 + growth * x) ** (rate / growth) if growth else mp.exp(rate * x))

        def inverse_integral(lo, hi):
            """Of 1 / D."""
            if not growth:
                return (1 / crossings(hi) - 1 / crossings(lo)) / (1 - rate)
            power = 1 - rate / growth
            ends = [y**power / power * mp.hyp1f1(power, power + 1, y) for y in (lo + 1 / growth, hi + 1 / growth)]
            return (ends[1] - ends[0]) * mp.exp(-1 / growth) * growth ** (power - 1)

        def exceeds(x):
            """The hazard of the maximum is μθ, and N = 1 / θ is D times this denominator."""
            return 1 / (1 + inverse_integral(0, mp.mpf(x) / unit))

        peak = queue.cycle_maximum()
        for x in unit * np.array([rng.uniform(0.05, 1), rng.uniform(1, 6), rng.uniform(10, 90)]):
            yield "sf", peak.sf(x), exceeds(x), peak.error
            yield "cdf", peak.cdf(x), 1 - exceeds(x), peak.error
        tiny = unit * 10 ** rng.uniform(-12, -3)
        yield "cdf near 0", peak.cdf(tiny), 1 - exceeds(tiny), peak.error
        level = unit * rng.uniform(3, 30)
        yield "isf", peak.isf(float(exceeds(level))), level, peak.error
        if not growth:
            yield "mean", peak.mean(), -unit * mp.log(1 - rate) / rate, peak.error

        for lower, start, upper in np.cumsum(rng.uniform(0.01, [[1, 2, 3], [4, 4, 40]]), axis=1).tolist():
            lower, start, upper = (unit * level for level in (lower, start, upper))
            a, x, b = (mp.mpf(level) / unit for level in (lower, start, upper))
            # A function that is harmonic for the workload has the slope κ / D, and a job's overshoot is exponential.
            below = inverse_integral(a, x) - 1 / crossings(x) + 1 / crossings(a)
            exact = below / (inverse_integral(a, b) + 1 / crossings(a))
            yield "exit", queue.exit_probability(start, lower, upper), exact, DEFAULT_RTOL
