"""Queues with phases: against a dam in high precision, and in disguise against the Poisson march."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))  # for the helpers there, when the driver is run as a script

import numpy as np
from exact_phases import exact_runs
from routes import LAWS, by_march, by_phases, disguised
from scipy import stats

import levelcross as lc


def values(seed):
    rng = np.random.default_rng([1976, seed])
    rtol = float(rng.choice([1e-7, 1e-7, 1e-5, 1e-4, 1e-3]))
    yield from (in_disguise if seed % 2 else exponential_dam)(rng, rtol)


def exponential_dam(rng, rtol):
    """Bursts in the arrivals, or runs in the work."""
    load, limit = rng.uniform(0.2, 1.4), 10 ** rng.uniform(0, 2.3)
    if rng.random() < 0.5:
        transitions, means = np.ones((1, 1)), np.ones(1)
        arriving = rng.random((2, 2)) ** 4 * np.array([[1], [10 ** rng.uniform(0, 3)]])
        silent = (1 - np.eye(2)) * rng.random((2, 2)) * 10 ** rng.uniform(-2, 1)
        arrivals = lc.MarkovArrivals(silent - np.diag((silent + arriving).sum(axis=1)), arriving)
        arrivals, work = arrivals.scaled(load / arrivals.mean_rate), stats.expon()
        silent, arriving = arrivals.silent, arrivals.arriving
    else:
        up, down = 10 ** rng.uniform(-2, 0, 2)
        transitions, means = np.array([[1 - up, up], [down, 1 - down]]), np.array([10 ** rng.uniform(-1.5, 0), 2])
        work = lc.MarkovWork(transitions, [stats.expon(scale=mean) for mean in means])
        arrivals = load / work.mean()
        silent, arriving = [[-arrivals]], [[arrivals]]
    balance = by_phases(lc.Queue(arrivals, work, lc.PartialRejection(limit)), rtol)
    exact = exact_runs(silent, arriving, transitions, means, limit, digits=50 + int(limit))
    lost_work = balance.lost_work()
    yield "loss", float(balance.loss), exact.loss, balance.error
    yield "idle", balance.idle_probability, exact.idle_phases.sum(), balance.error
    yield "lost work", float(lost_work), exact.lost_work, max(lost_work.error, balance.error)
    for name in ("over_time", "at_arrival", "after_arrival"):
        law = balance.law(name)
        for level in limit * rng.uniform(0.01, 0.95, 2):
            yield f"{name} sf({level:g})", law.sf(level), exact.sf(level, name), law.error
    law, level = balance.law("over_time"), limit * rng.uniform(0.01, 0.3)
    yield f"cdf({level:g})", law.cdf(level), exact.cdf(level), law.error
    chance = 0.3 * law.sf(0.0)
    yield "sf at a quantile", chance, exact.sf(law.isf(chance)), law.error


def random_work(rng):
    kind = rng.integers(4)
    if kind == 0:
        shape = 10 ** rng.uniform(-0.5, 1)
        return stats.gamma(shape, scale=1 / shape)
    if kind == 1:
        return stats.lognorm(rng.uniform(0.3, 1.1), scale=0.7)
    if kind == 2:
        return stats.uniform(rng.uniform(0, 0.5), 1.2)
    return lc.Empirical(rng.integers(1, 9, 3) / 4)


def in_disguise(rng, rtol):
    """Phases, or states of the work, that change nothing."""
    rate, limit = rng.uniform(0.2, 1.2), 10 ** rng.uniform(0.4, 1.5)
    policy = [lc.PartialRejection, lc.CompleteRejection, lc.Impatience][rng.integers(3)](limit)
    laws, shares = [random_work(rng), random_work(rng)], rng.dirichlet([2, 2])
    vacation = stats.gamma(2, scale=10 ** rng.uniform(-1, 0.5)) if rng.random() < 0.2 else None
    if rng.random() < 0.5:
        queue = lc.Queue(rate, laws[0], policy, vacation=vacation)
        balance = by_phases(queue.replace(arrivals=disguised(rate)), rtol)
    else:
        queue = lc.Queue(rate, lc.Mixture(laws, shares), policy, vacation=vacation)
        balance = by_phases(queue.replace(work=lc.MarkovWork([shares, shares], laws)), rtol)
    exact = by_march(queue)
    error = balance.error + exact.error
    yield "loss", float(balance.loss), float(exact.loss), error
    yield "idle", balance.idle_probability, exact.idle_probability, error
    for name in ("lost_work", "mean_peak"):
        found = getattr(balance, name)()
        yield name, float(found), float(getattr(exact, name)()), max(error, found.error)
    for name in LAWS:
        law, other, level = balance.law(name), exact.law(name), limit * rng.uniform(0.01, 0.9)
        yield f"{name} sf({level:g})", law.sf(level), other.sf(level), law.error + other.error
        yield f"{name} mean", law.mean(), other.mean(), law._moment_error(1) + other.error
    yield "variance", law.var(), other.var(), law.error + other.error
