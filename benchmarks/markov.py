"""The problems with two boundaries: steady states with Markov arrivals, and the workload at a given time.

Errors are measured against a tighter solution, or against the M/M/1 chain. The traces are read from the
folder in LEVELCROSS_DATA.
"""

import os
import warnings
from pathlib import Path

import numpy as np
from scipy import sparse, special, stats
from scipy.sparse.linalg import expm_multiply
from timing import best_time, duration, verdict

import levelcross as lc
from levelcross.analysis.steady.markov.phases import solve_markov

STEADY_SECONDS, TRANSIENT_SECONDS = 0.2, 0.5
GAMMA = stats.gamma(2, scale=0.5)


def phases(count, rate):
    """Arrivals whose phases' rates differ ten-thousandfold."""
    totals = np.geomspace(1, 1e4, count)[:, None]
    moves = np.random.default_rng(0).dirichlet(np.full(2 * count, 0.5), count) * (1 - np.eye(count, 2 * count))
    moves /= moves.sum(axis=1, keepdims=True)
    arrivals = lc.MarkovArrivals(totals * (moves[:, :count] - np.eye(count)), totals * moves[:, count:])
    return arrivals.scaled(rate / arrivals.mean_rate)


def steady_cases():
    eight = phases(8, 0.7)
    yield "8 phases, gamma, partial 10", lc.Queue(eight, GAMMA, lc.PartialRejection(10))
    yield "8 phases, gamma, partial 500", lc.Queue(eight, GAMMA, lc.PartialRejection(500))
    yield "8 phases, lognormal, complete 50", lc.Queue(eight, stats.lognorm(1, scale=0.6), lc.CompleteRejection(50))
    yield "8 phases, constant, complete 7.3", lc.Queue(eight, 1.0, lc.CompleteRejection(7.3))
    yield "8 phases, Pareto, impatience 20", lc.Queue(eight, stats.lomax(2.5, scale=1.5), lc.Impatience(20))
    yield "8 phases, gamma, no limit", lc.Queue(eight, GAMMA)
    yield "16 phases, gamma, complete 10", lc.Queue(phases(16, 0.7), GAMMA, lc.CompleteRejection(10))
    moves = np.random.default_rng(0).random((8, 8)) + 8 * np.eye(8)
    laws = [stats.gamma(2, scale=scale) for scale in np.geomspace(0.02, 2, 8)]
    runs = lc.MarkovWork(moves / moves.sum(axis=1, keepdims=True), laws)
    yield "8 states of work, gamma, complete 30", lc.Queue(0.7 / runs.mean(), runs, lc.CompleteRejection(30))
    for name in ("code", "conversation") if "LEVELCROSS_DATA" in os.environ else ():
        trace = lc.read_trace(Path(os.environ["LEVELCROSS_DATA"], f"azure-llm-{name}.csv"), work="GeneratedTokens")
        queue = trace.fit(arrivals="markov")
        for load, jobs in ((0.5, 5), (0.8, 10), (0.9, 50)):
            case = queue.replace(policy=lc.CompleteRejection(jobs * trace.mean_work), speed=trace.load() / load)
            yield f"{len(queue.arrivals.silent)} phases, {name}, load {load}, {jobs} jobs", case


def steady_states():
    print(f"Steady state with Markov arrivals; target {duration(STEADY_SECONDS)} up to 8 phases")
    print(f"{'':44}{'loss':>10}{'time':>10}{'error':>9}{'claimed':>9}")
    for name, queue in steady_cases():
        state, seconds = queue.solve(), best_time(queue.solve, 0.1, 2)
        tight = solve_markov(queue._system, max(state.error / 100, 1e-12) if state.error < 1e-7 else 1e-7)
        pair = (state.loss_probability, float(tight.loss))
        error = abs(pair[0] / pair[1] - 1 if pair[1] else state.idle_probability / tight.idle_probability - 1)
        mark = verdict(seconds < STEADY_SECONDS) if len(getattr(queue.arrivals, "silent", ())) <= 8 else ""
        print(f"{name:44}{pair[0]:10.2e}{duration(seconds):>10}{error:9.0e}{state.error:9.0e}  {mark}")


def mm1_cdf(rate, time, start, x):
    first, counts = min(time, start), np.arange(int(1.3 * rate * time + 120))
    births, deaths = np.full(len(counts) - 1, rate), np.ones(len(counts) - 1)
    chain = sparse.diags([births, deaths, -np.append(births, 0) - np.append(0, deaths)], [-1, 1, 0], format="csr")
    chances = expm_multiply(chain * (time - first), stats.poisson.pmf(counts, rate * first))
    return chances[0] + special.gammainc(counts[1:], (x - (start - first))[:, None]) @ chances[1:]


def transients():
    print(f"\nThe workload at a given time, at 100 levels; target {duration(TRANSIENT_SECONDS)}")
    print(f"{'':44}{'time':>10}{'error':>9}{'claimed':>9}")
    for name, queue, time, start, top in (
        ("M/M/1 from empty", lc.Queue(0.6, stats.expon()), 3, 0, 8),
        ("M/M/1 from 5, not yet drained", lc.Queue(0.6, stats.expon()), 3, 5, 10),
        ("M/M/1 at load 1.5, time 400", lc.Queue(1.5, stats.expon()), 400, 0, 350),
        ("gamma, partial 4, from 1", lc.Queue(0.8, GAMMA, lc.PartialRejection(4)), 3, 1, 4),
        ("gamma, complete 4, from 6", lc.Queue(0.8, GAMMA, lc.CompleteRejection(4)), 3, 6, 4),
        ("gamma, speed 0.5 + x, from 2", lc.Queue(1.0, GAMMA, speed=lambda x: 0.5 + x), 1, 2, 6),
        ("lognormal, complete 20", lc.Queue(0.5, stats.lognorm(1), lc.CompleteRejection(20)), 10, 0, 20),
        ("lognormal, from 3, not yet drained", lc.Queue(0.5, stats.lognorm(1)), 2, 3, 20),
        ("M/D/1 from empty", lc.Queue(0.8, 1.0), 5, 0, 6),
    ):
        law = queue.transient(time, start)
        x = np.linspace(law.support()[0], top, 100)
        seconds = best_time(lambda q=queue, t=time, v=start, x=x: q.transient(t, v).cdf(x), 0.1, 2)
        error = f"{abs(law.cdf(x) - mm1_cdf(queue.arrivals, time, start, x)).max():.0e}" if "M/M" in name else ""
        print(f"{name:44}{duration(seconds):>10}{error:>9}{law.error:9.0e}  {verdict(seconds < TRANSIENT_SECONDS)}")


def main():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lc.AccuracyWarning)  # the claimed error is printed
        steady_states()
        transients()


if __name__ == "__main__":
    main()
