"""Independent answers in time, from sums over the number of jobs. No transform is inverted, and all terms are positive.

The speed is 1, every job is let in, and S(t) is the work that has come by the time t.
"""

import math
from itertools import pairwise

import numpy as np
from scipy import special, stats


def integral(function, lo, hi, step=1 / 16):
    """By the tanh-sinh rule, which does not mind a power at either end. The function takes all the points at once."""
    z = np.arange(-3.5, 3.5 + step / 2, step)
    shares = special.expit(np.pi * np.sinh(z))
    weights = step * np.pi * np.cosh(z) * shares * shares[::-1]
    return (hi - lo) * function(lo + (hi - lo) * shares) @ weights if hi > lo else 0.0


def in_pieces(function, lo, hi, width):
    edges = np.linspace(lo, hi, 1 + max(math.ceil((hi - lo) / width), 1))
    return sum(integral(function, a, b) for a, b in pairwise(edges))


class GammaJobs:
    """Poisson arrivals of gamma jobs with mean 1, until about the time `longest`."""

    def __init__(self, rate, shape, longest):
        self.rate, self.shape = rate, shape
        self._jobs = np.arange(1.0, int(rate * longest + 12 * math.sqrt(rate * longest) + 60))[:, None]
        #: The integrands are smooth over this much time.
        self._piece = longest / 2 if shape < 3 else min(longest / 2, 20 / math.sqrt(shape))

    def _chances(self, t):
        return np.exp(special.xlogy(self._jobs, self.rate * t) - self.rate * t - special.gammaln(self._jobs + 1))

    def _densities(self, x):
        shapes, scaled = self._jobs * self.shape, np.maximum(x, 1e-300) * self.shape
        return self.shape * np.exp((shapes - 1) * np.log(scaled) - scaled - special.gammaln(shapes))

    def above(self, t, x):
        """P(S(t) > x)."""
        tails = special.gammaincc(self._jobs * self.shape, np.maximum(x, 0) * self.shape)
        return np.where(x < 0, 1.0, (self._chances(t) * tails).sum(axis=0))

    def density(self, t, x):
        """Of S(t) at x."""
        return (self._chances(t) * self._densities(x)).sum(axis=0)

    def empty(self, t, start):
        """E[1 − S(t) / t; S(t) ≤ t − start], for t above the start: the ballot theorem."""
        shapes, most = self._jobs * self.shape, np.maximum(t - start, 0) * self.shape
        given = special.gammainc(shapes, most) - self._jobs / t * special.gammainc(shapes + 1, most)
        return np.exp(-self.rate * t) + (self._chances(t) * given).sum(axis=0)

    def workload_above(self, time, start, x):
        """By the last time at which the system was empty (Takács, 1962). For ruin this is Seal's formula."""

        def since_empty(u):
            return self.empty(u, start) * self.density(time - u, time - u + x)

        return self.above(time, time + x - start)[0] + in_pieces(since_empty, start, time, self._piece)

    def workload_moments(self, time, start):
        """The first two, from the time spent empty."""
        idle = in_pieces(lambda u: self.empty(u, start), start, time, self._piece)
        idle_area = in_pieces(lambda u: (time - u) * self.empty(u, start), start, time, self._piece)
        drift = self.rate - 1
        area = start * time + drift * time**2 / 2 + idle_area
        return start + drift * time + idle, start**2 + self.rate * (1 + 1 / self.shape) * time + 2 * drift * area

    def above_with_vacations(self, time, vacation, x):
        """From an empty start. The k-th vacation after the first begins when S(u) − u first falls to −k vacations."""

        def lifted(u):
            """The chance that a vacation which began at u makes the difference."""
            left = np.maximum(time - u, 0)
            return self.above(left, left + x - vacation) - self.above(left, left + x)

        total = self.above(time, time + x - vacation)[0]
        for depth in np.arange(vacation, time, vacation):

            def later(u, depth=depth):
                return depth / u * self.density(u, u - depth) * lifted(u)

            jump = min(max(time + x - vacation, depth), time)
            total += math.exp(-self.rate * depth) * float(lifted(np.array([depth]))[0])
            total += in_pieces(later, depth, jump, self._piece) + in_pieces(later, jump, time, self._piece)
        return total


def busy_tails(rate, shape):
    """The `cdf` and the `sf` of a busy period of gamma jobs with mean 1, as sums over its number of jobs (Takács)."""
    jobs = np.arange(1.0, 5000)
    shapes = jobs * shape + jobs - 1
    orders = special.gammaln(shapes) - special.gammaln(jobs * shape) - special.gammaln(jobs + 1)
    chances = np.exp(orders + (jobs - 1) * math.log(rate / (rate + shape)) - jobs * shape * math.log1p(rate / shape))
    return (
        lambda t: special.gammainc(shapes, (rate + shape) * t) @ chances,
        lambda t: special.gammaincc(shapes, (rate + shape) * t) @ chances,
    )


def lattice_workload_above(rate, chances, time, start, x):
    """For jobs of size k with the chance `chances[k]`, by the dual reserve: it is ruined, or ends below the start."""
    most = math.floor(x + time)
    jobs = np.arange(int(2 * rate + 40) + most // max(len(chances) // 4, 1))
    sums = [np.ones(1)]
    for _ in jobs[1:]:
        sums.append(np.convolve(sums[-1], chances))
    sums = np.array([np.pad(row, (0, len(sums[-1]) - len(row))) for row in sums])
    spent, ruined = np.ones(1), 0.0
    for allowed in range(math.floor(x), most + 1):
        duration = min(allowed + 1 - x, time) - max(allowed - x, 0)
        spent = np.convolve(spent, stats.poisson.pmf(jobs, rate * duration) @ sums)
        ruined += spent[allowed + 1 :].sum()
        spent = spent[: allowed + 1]
    return ruined + spent[max(math.floor(x + time - start) + 1, 0) :].sum()
