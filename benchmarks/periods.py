"""Time and error of the laws of periods, each built afresh and asked for 100 points."""

from __future__ import annotations

import math
import warnings

import numpy as np
from scipy import integrate, special, stats
from timing import best_time, verdict

import levelcross as lc

TARGET = 0.5
TIMES = np.linspace(0.2, 20, 100)
ERLANG = stats.gamma(2, scale=0.5)


def bessel(rate=0.6):
    def density(t):
        return special.iv(1, 2 * math.sqrt(rate) * t) * math.exp(-(1 + rate) * t) / (t * math.sqrt(rate))

    return np.array([integrate.quad(density, 0, t, epsabs=1e-14)[0] for t in TIMES])


def borel(rate=0.6):
    n = np.arange(1, 21)
    return np.append(0, np.cumsum(stats.poisson.pmf(n - 1, rate * n) / n))[(TIMES + 1e-12).astype(int)]


def first_long_gap():
    """Every job fills a dam of size 1, so a busy period ends with the first gap longer than that."""
    k = np.arange(1, 21)[:, None]
    since = np.maximum(TIMES - k, 0)
    terms = -((-math.e) ** -k) * (since**k / special.factorial(k) + since ** (k - 1) / special.gamma(k))
    return (terms * (k <= TIMES * (1 + 1e-12))).sum(axis=0)


def dam(gaps):
    return lc.Queue(lc.Renewal(gaps), stats.expon(scale=0.7), lc.PartialRejection(2.0), speed=lambda x: 0.5 + x)


def cases():
    rising = lc.Queue(1.0, ERLANG, lc.PartialRejection(3.0), speed=lambda x: 0.5 + x)
    complete = lc.Queue(0.5, stats.lognorm(1.0), lc.CompleteRejection(8.0))
    rough = lc.Empirical(np.random.default_rng(0).lognormal(0, 0.7, 600))
    return [
        ("busy, M/M/1", lc.Queue(0.6, stats.expon()).busy_period, bessel()),
        ("busy, M/D/1", lc.Queue(0.6, 1.0).busy_period, borel()),
        ("busy, jobs that fill the dam", lc.Queue(1.0, 5.0, lc.PartialRejection(1.0)).busy_period, first_long_gap()),
        ("busy, partial, rising speed", rising.busy_period, None),
        ("busy, complete, lognormal", complete.busy_period, None),
        ("busy, random impatience", lc.Queue(1.2, ERLANG, lc.Impatience(stats.expon(scale=3))).busy_period, None),
        ("busy, constant jobs, partial", lc.Queue(0.9, 1.0, lc.PartialRejection(2.5)).busy_period, None),
        ("busy, Pareto", lc.Queue(0.2, stats.pareto(1.5)).busy_period, None),
        ("busy, G/M/1 dam", dam(ERLANG).busy_period, None),
        ("busy, 600 job sizes", lc.Queue(0.5, rough, lc.PartialRejection(6.0)).busy_period, None),
        ("losses, partial, rising speed", rising.time_between_losses, None),
        ("losses, complete, lognormal", complete.time_between_losses, None),
        ("losses, one in 1e10", lc.Queue(0.5, stats.expon(), lc.CompleteRejection(45.0)).time_between_losses, None),
        ("losses, G/M/1 dam", dam(ERLANG).time_between_losses, None),
    ]


def main():
    print(f"{'cdf at 100 points':32}{'seconds':>8}{'stated error':>14}{'true error':>12}   target {TARGET} s")
    for name, make, exact in cases():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lc.AccuracyWarning)
            best = best_time(lambda make=make: make().cdf(TIMES), least=2)
            values = (law := make()).cdf(TIMES)
        true = "" if exact is None else f"{(abs(values - exact) / np.maximum(exact, 1e-300)).max():.0e}"
        print(f"{name:32}{best:8.2f}{law.error:14.0e}{true:>12}   {verdict(best < TARGET)}")


if __name__ == "__main__":
    main()
