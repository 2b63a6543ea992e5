"""A seeded search for models on which two independent solvers differ by more than the errors that they claim.

`python tests/hardening/search_twins.py FIRST LAST` tries those seeds and prints what it finds. The seeds take turns:
phase-type gaps as `Renewal` and as `MarkovArrivals`; then Poisson arrivals in each of those forms against their own.
"""

import sys
import warnings
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))  # for routes.py, when this is run as a script

import numpy as np
from routes import by_phases, by_renewal, system_of
from scipy import stats
from search import main, random_law
from search_arrivals import random_markov

import levelcross as lc
from levelcross.analysis.steady.steady_state import SteadyState
from levelcross.parts.frozen import describe
from levelcross.results.accuracy import GENERAL_RTOL, tolerance

#: An error is an estimate, so it may be exceeded by this factor; and the least that is held against it.
SLACK, ROUNDING = 3.0, 1e-11
SCALARS = ("loss_probability", "idle_probability", "throughput", "lost_work_fraction", "mean_number_in_system")
LAWS = ("workload", "workload_at_arrival", "waiting_time", "workload_after_arrival")


def twin_arrivals(rng, rate, kind):
    """One process at this rate, in two forms."""
    chain, _ = random_markov(rng, 1.0)
    size = min(len(chain.silent), 4)
    if kind == 0:
        initial, generator = rng.dirichlet(np.ones(size)), chain.silent[:size, :size]
        generator = generator * lc.PhaseType(initial, generator).mean() * rate
        restarts = np.outer(np.maximum(-generator.sum(axis=1), 0.0), initial)
        return lc.Renewal(lc.PhaseType(initial, generator)), lc.MarkovArrivals(generator, restarts)
    if kind == 1:
        return lc.Renewal(stats.expon(scale=1 / rate)), rate
    moves, changes = rng.dirichlet(np.ones(len(chain.silent)), len(chain.silent)), chain.silent + chain.arriving
    np.fill_diagonal(changes, 0.0)
    return lc.MarkovArrivals(rate * (changes - np.diag(changes.sum(axis=1) + 1)), rate * moves), rate


def random_twins(seed):
    """Two queues that are the same, and a description of them."""
    rng = np.random.default_rng([2013, seed])
    size = 10 ** rng.uniform(-9, 9) if rng.random() < 0.5 else 1.0
    load = 10 ** rng.uniform(-3, 2) if rng.random() < 0.3 else rng.uniform(0.2, 1.3)
    jobs = 10 ** rng.uniform(-0.5, 2.5)
    policy = rng.choice([None, lc.PartialRejection, lc.CompleteRejection, lc.Impatience], p=[0.16, 0.28, 0.28, 0.28])
    work = random_law(rng, size, heavy=policy in (lc.PartialRejection, lc.CompleteRejection))
    policy = policy(jobs * size) if policy else lc.AcceptAll()
    queues = [lc.Queue(arrivals, work, policy) for arrivals in twin_arrivals(rng, load / size, seed % 3)]
    forms = " and ".join(type(queue.arrivals).__name__ for queue in queues)
    return queues, f"load {load:.3g}, {type(policy).__name__} at {jobs:.3g} jobs, {forms}, work {describe(work)}"


def solve_as_stated(queue):
    """By the solver for this form of the arrivals, where `solve` would see through it."""
    solver = {lc.Renewal: by_renewal, lc.MarkovArrivals: by_phases}.get(type(queue.arrivals))
    if solver is None:
        return queue.solve()
    system = system_of(queue)
    wanted = tolerance(None, system.work, default=GENERAL_RTOL)
    return SteadyState(system, wanted, solver(queue, wanted.rtol))


def check_close(name, first, second, error):
    first, second = np.atleast_1d(first, second)
    with np.errstate(invalid="ignore"):
        misses = np.where(first == second, 0.0, abs(first - second) / np.maximum(np.maximum(first, second), 1e-290))
    worst = misses.argmax()
    assert misses[worst] <= SLACK * error + ROUNDING, (
        f"{name}: {first[worst]:.6g} is off by {misses[worst]:.1e}, where the errors add up to {error:.1e}"
    )


def try_twins(seed, make=random_twins):
    """The outcome for one pair."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", lc.AccuracyWarning)
        try:
            states = [solve_as_stated(queue) for queue in make(seed)[0]]
            for name in SCALARS:
                check_close(name, *(getattr(state, name) for state in states), sum(state.error for state in states))
            for name in LAWS:
                laws = [getattr(state, name) for state in states]
                top, error = laws[1].support()[1], sum(law.error for law in laws)
                x = laws[1].isf([0.9, 0.5, 0.1, 1e-3, 1e-6, 1e-12]) * 0.987
                x = x[x < 0.95 * top] if top else [0.0]
                check_close(f"{name}.sf", *(law.sf([0.0, *x]) for law in laws), error)
                check_close(f"{name}.mean", *(law.mean() for law in laws), error)
        except lc.UnstableError:
            return "unstable"
        except lc.AccuracyError as error:
            return f"refused: {error}"
    return "agreed"


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:3]), random_twins, try_twins))
