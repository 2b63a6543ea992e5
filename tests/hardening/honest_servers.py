"""Several servers and capacities, against closed forms in mpmath and against chains that are written out in full."""

import math

import mpmath as mp
import numpy as np
from scipy import special, stats

import levelcross as lc


def long_run(rates):
    """Of a chain with these rates, by an elimination that subtracts nothing."""
    rates = np.array(rates, float)
    for last in range(len(rates) - 1, 0, -1):
        rates[:last, last] /= rates[last, :last].sum()
        rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last])
    weights = np.ones(len(rates))
    for state in range(1, len(rates)):
        weights[state] = weights[:state] @ rates[:state, state]
    return weights / weights.sum()


def bursty(rng, rate):
    phases = rng.integers(2, 4)
    arriving = rng.exponential(size=(phases, phases)) * rng.uniform(0.05, 1, (phases, 1)) ** 2
    silent = rng.exponential(size=(phases, phases)) * 10 ** rng.uniform(-2, 0) * (1 - np.eye(phases))
    arrivals = lc.MarkovArrivals(silent - np.diag((silent + arriving).sum(axis=1)), arriving)
    return arrivals.scaled(rate / arrivals.mean_rate)


def counts_and_phases(arrivals, departures):
    """The share of time at each count and phase, where count n + 1 falls at the rate `departures[n]`."""
    size, phases = len(departures) + 1, len(arrivals.silent)
    rising = np.eye(size, k=1)
    rising[-1, -1] = 1
    rates = np.kron(np.eye(size), arrivals.silent) + np.kron(rising, arrivals.arriving)
    return long_run(rates + np.kron(np.diag(departures, -1), np.eye(phases))).reshape(size, phases)


def fixed_patience(rng):
    """M/M/c+D: the offered wait has an exponential density on each side of the patience."""
    servers = int(10 ** rng.uniform(0.4, 3.3))
    rate = servers + rng.uniform(-1, 1) * min(3 * math.sqrt(servers), 0.8 * servers)
    patience, speed = rng.uniform(0.1, 8) / math.sqrt(servers), rng.uniform(0.5, 2)
    state = lc.Queue(rate * speed, stats.expon(), lc.Impatience(patience), speed=speed, servers=servers).solve()
    rate = mp.mpf(rate * speed) / speed
    free = [mp.mpf(1)]
    for busy in range(servers - 1, 0, -1):
        free.append(free[-1] * busy / rate)
    slope, at_once = rate - servers, sum(free)

    def waiting(low, high):
        return rate * (mp.exp(slope * high) - mp.exp(slope * low)) / slope

    lost, admitted = rate / servers * mp.exp(slope * patience), at_once + waiting(0, patience)
    total, wait, sojourn = admitted + lost, state.waiting_time, state.sojourn_time
    mean = rate * (mp.exp(slope * patience) * (slope * patience - 1) + 1) / slope**2 / admitted
    yield "loss", state.loss_probability, lost / total, state.error
    yield "idle", state.idle_probability, sum(n * f for n, f in enumerate(free, 1)) / servers / total, state.error
    yield "utilization", state.utilization, rate * admitted / total / servers, state.error
    yield "mean wait", wait.mean(), mean / speed, wait.error
    yield "jobs", state.mean_number_in_system, rate * admitted / total * (mean + 1), state.error
    for x in patience * rng.uniform(0.05, 0.95, 2):
        yield "wait sf", wait.sf(x / speed), waiting(x, patience) / admitted, wait.error
        yield "service level", state.service_level(x / speed), (at_once + waiting(0, x)) / total, wait.error
    for x in (rng.uniform(0, patience), patience + rng.exponential(20)):
        top = min(x, patience)
        crossing = mp.exp(-x) * (at_once + rate * mp.expm1((slope + 1) * top) / (slope + 1))
        yield "sojourn sf", sojourn.sf(x / speed), (crossing + waiting(top, patience)) / admitted, sojourn.error
        yield "sojourn cdf", sojourn.cdf(x / speed), (at_once + waiting(0, top) - crossing) / admitted, sojourn.error
        yield "sojourn pdf", sojourn.pdf(x / speed), speed * crossing / admitted, sojourn.error


def erlang_a(rng):
    """Counting those who will give up too, the jobs are born and die."""
    servers, hurry = int(rng.integers(2, 9)), rng.uniform(0.5, 3)
    arrivals = bursty(rng, servers * rng.uniform(0.1, 1.4))
    state = lc.Queue(arrivals, stats.expon(), lc.Impatience(stats.expon(scale=1 / hurry)), servers=servers).solve()
    counts = np.arange(servers + 50 + int(3 * arrivals.arriving.sum(axis=1).max() / hurry))
    busy, waiting = np.minimum(counts, servers), np.maximum(counts - servers, 0)
    shares = counts_and_phases(arrivals, (busy + hurry * waiting)[1:])
    found = shares @ arrivals.arriving.sum(axis=1) / arrivals.mean_rate
    yield "loss", state.loss_probability, hurry * shares.sum(axis=1) @ waiting / arrivals.mean_rate, state.error
    yield "idle", state.idle_probability, shares.sum(axis=1) @ (servers - busy) / servers, state.error
    yield "at once", state.service_level(0), found[:servers].sum(), state.waiting_time.error
    yield "delayed", state.workload_at_arrival.sf(0), found[servers:].sum(), state.workload_at_arrival.error


def poisson_erlang_a(rng):
    """The offered wait of M/M/c+M, by incomplete gamma functions."""
    servers, hurry = int(10 ** rng.uniform(0.4, 3)), 10 ** rng.uniform(-0.7, 1)
    rate = servers + rng.uniform(-1, 1) * min(6 * math.sqrt(servers), 0.9 * servers)
    state = lc.Queue(rate, stats.expon(), lc.Impatience(stats.expon(scale=1 / hurry)), servers=servers).solve()
    at_once = weight = mp.mpf(1)
    for busy in range(servers - 1, 0, -1):
        weight *= busy / mp.mpf(rate)
        at_once += weight
    coming, serving = rate / mp.mpf(hurry), servers / mp.mpf(hurry)

    def above(x, shape):
        return mp.exp(coming) * coming ** (1 - shape) * mp.gammainc(shape, 0, coming * mp.exp(-hurry * mp.mpf(x)))

    total, admitted, wait = at_once + above(0, serving), at_once + above(0, serving + 1), state.waiting_time
    yield "loss", state.loss_probability, 1 - admitted / total, state.error
    yield "mean wait", wait.mean(), -mp.diff(lambda s: above(0, s), serving + 1) / hurry / admitted, wait.error
    for x in 10 ** rng.uniform(-2, 0.7, 3) / math.sqrt(servers):
        yield "wait sf", wait.sf(x), above(x, serving + 1) / admitted, wait.error
        yield "wait cdf", wait.cdf(x), 1 - above(x, serving + 1) / admitted, wait.error
        yield "offered sf", state.workload_at_arrival.sf(x), above(x, serving) / total, wait.error


def finite_room(rng):
    """MAP/M/c/K."""
    servers, room = int(rng.integers(1, 12)), int(rng.integers(1, 40))
    arrivals = bursty(rng, servers * 10 ** rng.uniform(-1, 0.5))
    state = lc.Queue(arrivals, stats.expon(), servers=servers, capacity=servers + room).solve()
    shares = counts_and_phases(arrivals, np.minimum(np.arange(1, servers + room + 1), servers))
    found = shares @ arrivals.arriving.sum(axis=1) / arrivals.mean_rate
    number, wait = state.number_in_system, state.waiting_time
    yield "loss", state.loss_probability, found[-1], state.error
    for count in (0, servers, servers + room):
        yield "pmf", number.pmf(count), shares[count].sum(), number.error
        yield "cdf at arrival", state.number_at_arrival.cdf(count), found[: count + 1].sum(), number.error
    delayed, stages = found[servers:-1] / found[:-1].sum(), np.arange(1, room + 1)
    yield "mean wait", wait.mean(), delayed @ stages / servers, wait.error
    for x in rng.exponential(room / servers, 2):
        yield "wait sf", wait.sf(x), delayed @ special.gammaincc(stages, servers * x), wait.error
    x = float(wait.isf(1e-3 * delayed.sum()))
    yield "quantile", 1e-3 * delayed.sum(), delayed @ special.gammaincc(stages, servers * x), wait.error


def general_work(rng):
    """M/G/1/K by the textbook recursion, in so many digits that its cancellation does no harm."""
    rate, capacity, shape = 10 ** rng.uniform(-1.2, 0.6), int(rng.integers(2, 50)), 10 ** rng.uniform(-0.7, 1)
    size, weight = rng.uniform(0.2, 2), rng.choice([0.0, 0.4, 1.0])
    gamma = stats.gamma(shape, scale=1 / shape)
    work = gamma if weight == 0 else size if weight == 1 else lc.Mixture([size, gamma], [weight, 1 - weight])
    state = lc.Queue(rate, work, capacity=capacity).solve()
    with mp.workdps(250):
        rate, odds, weight = mp.mpf(rate), rate * mp.mpf(1 / shape), mp.mpf(weight)
        fixed, spread, chances = mp.exp(-rate * size), (1 + odds) ** -mp.mpf(shape), []
        for n in range(capacity):
            chances.append(weight * fixed + (1 - weight) * spread)
            fixed, spread = fixed * rate * size / (n + 1), spread * (mp.mpf(shape) + n) / (n + 1) * odds / (1 + odds)
        left = [mp.mpf(1)]
        for n in range(capacity - 1):
            rest = chances[n] + mp.fsum(left[i] * chances[n - i + 1] for i in range(1, n + 1))
            left.append((left[n] - rest) / chances[0])
        load = weight * rate * size + (1 - weight) * odds * shape
        shares = [share / (1 + load * sum(left)) for share in left]
        shares.append(1 - sum(shares))
    waiting = sum(n * share for n, share in enumerate(shares[1:]))
    yield "loss", state.loss_probability, shares[-1], state.error
    yield "idle", state.idle_probability, shares[0], state.error
    yield "mean wait", state.mean_waiting_time, waiting / rate / sum(shares[:-1]), state.error
    for count in rng.integers(0, capacity, 3):
        yield "pmf", state.number_in_system.pmf(count), shares[count], state.error
        yield "sf", state.number_in_system.sf(count), sum(shares[count + 1 :]), state.error


def staged_work(rng):
    """MAP/G/1/K with work in two stages, as one chain of count, phase and stage."""
    capacity, arrivals = int(rng.integers(1, 16)), bursty(rng, 10 ** rng.uniform(-1, 0.4))
    state = lc.Queue(arrivals, stats.gamma(2, scale=0.5), capacity=capacity).solve()
    size, phases = 2 * capacity + 1, len(arrivals.silent)
    rising = np.eye(size, k=2) + np.diag(np.arange(size) >= size - 2)
    rates = np.kron(np.eye(size), arrivals.silent) + np.kron(rising, arrivals.arriving)
    shares = long_run(rates + np.kron(2 * np.eye(size, k=-1), np.eye(phases))).reshape(size, phases)
    found = shares @ arrivals.arriving.sum(axis=1) / arrivals.mean_rate
    yield "loss", state.loss_probability, found[-2:].sum(), state.error
    yield "idle", state.idle_probability, shares[0].sum(), state.error
    yield "jobs", state.mean_number_in_system, shares.sum(axis=1) @ ((np.arange(size) + 1) // 2), state.error
    yield "mean wait", state.mean_waiting_time, found[:-2] @ np.arange(size - 2) / 2 / found[:-2].sum(), state.error
    yield "one job", state.number_in_system.pmf(1), shares[1:3].sum(), state.error


def constant_service(rng):
    """M/D/c by Spitzer's identities."""
    servers = int(10 ** rng.uniform(0.4, 3.5))
    rate = servers - rng.uniform(0.4, 1.2) * math.sqrt(servers)
    wait = lc.Queue(rate, 1.0, servers=servers).solve().waiting_time
    n = np.arange(1, 3000)
    late = special.gammainc(n * servers, n * rate)
    excess = n * late - n * servers / rate * special.gammainc(n * servers + 1, n * rate)
    yield "delayed", wait.sf(0), -math.expm1(-(late / n).sum()), wait.error
    yield "mean wait", wait.mean(), (excess / n).sum(), wait.error


KINDS = (fixed_patience, erlang_a, poisson_erlang_a, finite_room, general_work, staged_work, constant_service)


def values(seed):
    kind = KINDS[seed % len(KINDS)]
    with mp.workdps(60):
        found = list(kind(np.random.default_rng(seed)))
    for label, value, exact, stated in found:
        yield f"{kind.__name__} {label}", value, exact, stated
