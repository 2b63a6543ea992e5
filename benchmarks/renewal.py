"""Renewal arrivals: time and error of the steady state, for smooth, rough and empirical laws.

Where the gaps are exponential or the work is, the error is measured against another solver; elsewhere only the solver's
own estimate is shown. The traces are read from the folder in LEVELCROSS_DATA.
"""

import math
import os
import time
from pathlib import Path

import numpy as np
from scipy import stats

import levelcross as lc
from levelcross.analysis.steady.renewal.routes import solve_renewal

SECONDS = 1.0


def known_cases():
    """Queues that `solve` hands to the Poisson solver or to the dual dam."""
    poisson = lc.Renewal(stats.expon(scale=1.25))
    yield "M/lognormal, complete 12", lc.Queue(poisson, stats.lognorm(1, scale=0.6), lc.CompleteRejection(12)), 1e-7
    yield "M/Pareto(2.5), impatience 10", lc.Queue(poisson, stats.lomax(2.5, scale=1.5), lc.Impatience(10)), 1e-7
    yield "M/D, partial 100", lc.Queue(poisson, 1.0, lc.PartialRejection(100)), 1e-7
    yield "M/M in overload, complete 100", lc.Queue(poisson, stats.expon(scale=2), lc.CompleteRejection(100)), 1e-7
    for name, gaps in (("D", 1.25), ("gamma(0.2)", stats.gamma(0.2, scale=6)), ("Pareto(1.5)", stats.lomax(1.5))):
        yield f"{name}/M, partial 30", lc.Queue(lc.Renewal(gaps), stats.expon(), lc.PartialRejection(30)), 1e-7


def other_cases():
    weibull = lc.Renewal(stats.weibull_min(0.6))
    yield "Weibull/M, complete 20", lc.Queue(weibull, stats.expon(), lc.CompleteRejection(20)), 1e-7
    rng = np.random.default_rng(1)
    gaps, work = (lc.Empirical(np.ceil(rng.exponential(mean, 5000))) for mean in (125, 100))
    yield "whole numbers, complete 1000", lc.Queue(lc.Renewal(gaps), work, lc.CompleteRejection(1000)), 1e-6
    for name in ("conversation", "code") if "LEVELCROSS_DATA" in os.environ else ():
        path = Path(os.environ["LEVELCROSS_DATA"]) / f"azure-llm-{name}.csv"
        trace = lc.read_trace(path, time="TIMESTAMP", work="GeneratedTokens")
        gaps, work = np.diff(trace.times), np.asarray(trace.work)
        queue = lc.Queue(lc.Renewal(lc.Empirical(gaps)), lc.Empirical(work), speed=work.mean() / gaps.mean() / 0.8)
        for policy, jobs in ((lc.CompleteRejection, 10), (lc.CompleteRejection, 50), (lc.PartialRejection, 10)):
            label = f"{name} trace, {policy.__name__[:-9].lower()} {jobs} jobs"
            yield label, queue.replace(policy=policy(round(jobs * work.mean()))), 1e-6


def report(name, queue, rtol, exact=math.nan):
    start = time.process_time()
    balance = solve_renewal(queue._system, rtol)
    seconds, loss = time.process_time() - start, float(balance.loss)
    misses = [text for text, missed in (("slow", seconds > SECONDS), ("short", balance.error > rtol)) if missed]
    true = f"{abs(loss / exact - 1):9.0e}" if exact == exact else " " * 9
    print(f"{name:38}{seconds:8.3f}{loss:17.9e}{rtol:9.0e}{balance.error:10.0e}{true}  {', '.join(misses)}")


def main():
    print(f"Target: under {SECONDS:g} s of CPU, with the error at most rtol.")
    print(f"{'queue':38}{'seconds':>8}{'loss':>17}{'rtol':>9}{'estimate':>10}{'true':>9}")
    solve_renewal(next(known_cases())[1]._system, 1e-7)  # loads SciPy's linear algebra
    for name, queue, rtol in known_cases():
        report(name, queue, rtol, queue.solve().loss_probability)
    for name, queue, rtol in other_cases():
        report(name, queue, rtol)


if __name__ == "__main__":
    main()
