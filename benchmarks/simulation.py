"""Simulation beside its peers: M/M/1 with impatience, M/M/100, and the replay of a log.

The Numba loops count only the losses. levelcross gives every scalar with its interval, and in one row four laws too.
"""

import importlib.util
import math
import os
import random
import time
from functools import partial

import numpy as np
from scipy import stats

import levelcross as lc

LOAD, LIMIT = 0.8, 5.0
DECAY = math.exp(-(1 - LOAD) * LIMIT)
EXACT = (1 - LOAD) * LOAD * DECAY / (1 - LOAD**2 * DECAY)
LONG, SHORT, ROUNDS = 20_000_000, 30_000, 7
SERVERS, CALLS = 100, 90.0


def ours(threads, *, laws=False):
    queue = lc.Queue(LOAD, stats.expon(), lc.Impatience(LIMIT))

    def run(arrivals):
        seen = queue.simulate(arrivals, seed=1, threads=threads)
        if laws:
            for law in (seen.workload, seen.workload_at_arrival, seen.waiting_time, seen.sojourn_time):
                law.sf(LIMIT / 2)
        return seen.loss_probability.value

    return run


def numba_loops():
    """The same loop with Numba's own random numbers, and with the fastest of NumPy's bit generators."""
    import numba

    @numba.njit
    def plain(arrivals):
        np.random.seed(1)  # noqa: NPY002
        level, losses = 0.0, 0
        for _ in range(arrivals):
            level = max(level - np.random.exponential(1 / LOAD), 0.0)  # noqa: NPY002
            if level <= LIMIT:
                level += np.random.exponential(1.0)  # noqa: NPY002
            else:
                losses += 1
        return losses / arrivals

    @numba.njit
    def tuned(arrivals, rng):
        level, losses = 0.0, 0
        for _ in range(arrivals):
            level = max(level - rng.exponential(1 / LOAD), 0.0)
            if level <= LIMIT:
                level += rng.exponential(1.0)
            else:
                losses += 1
        return losses / arrivals

    return {
        "Numba, np.random": plain,
        "Numba, default_rng": lambda arrivals: tuned(arrivals, np.random.default_rng(1)),
        "Numba, SFC64": lambda arrivals: tuned(arrivals, np.random.Generator(np.random.SFC64(1))),
    }


def with_ciw(arrivals):
    import ciw

    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(LOAD)],
        service_distributions=[ciw.dists.Exponential(1.0)],
        reneging_time_distributions=[ciw.dists.Deterministic(LIMIT)],
        number_of_servers=[1],
    )
    ciw.seed(1)
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(arrivals, method="Arrive")
    records = simulation.get_all_records()
    return sum(record.record_type == "renege" for record in records) / len(records)


def with_simpy(arrivals):
    import simpy

    rng, world, lost = random.Random(1), simpy.Environment(), []
    server = simpy.Resource(world)

    def job():
        with server.request() as turn:
            if turn in (yield turn | world.timeout(LIMIT)):
                yield world.timeout(rng.expovariate(1.0))
            else:
                lost.append(world.now)

    def source():
        for _ in range(arrivals):
            yield world.timeout(rng.expovariate(LOAD))
            world.process(job())

    world.process(source())
    world.run()
    return len(lost) / arrivals


def two_sided(runners, arrivals, rounds):
    """The best rate of each, taking turns so that all meet the same noise. Prints it with the error."""
    rates, losses, cores = dict.fromkeys(runners, 0.0), {}, {}
    for run in runners.values():
        run(arrivals // 100)
    for _ in range(rounds):
        for name, run in runners.items():
            began, used = time.perf_counter(), time.process_time()
            losses[name] = run(arrivals)
            seconds = time.perf_counter() - began
            if arrivals / seconds > rates[name]:
                rates[name], cores[name] = arrivals / seconds, (time.process_time() - used) / seconds
    for name, rate in rates.items():
        print(f"{name:<34}{arrivals:>12,}{rate:>16,.0f}{abs(losses[name] / EXACT - 1):>16.1e}{cores[name]:>12.2f}")
    return rates


def other_models():
    """The rate on one thread where the path is curved, the arrivals are bursty or Python decides."""

    class Dam(lc.Policy):
        def admit(self, level, work, rng):
            return min(work, LIMIT - level)

    dam = lc.Queue(LOAD, stats.expon(), lc.PartialRejection(LIMIT))
    models = {
        "lognormal work": dam.replace(work=stats.lognorm(1.0)),
        "Markov arrivals": dam.replace(arrivals=lc.MarkovArrivals([[-0.5, 0.1], [0.3, -2.3]], [[0.4, 0], [0, 2]])),
        "level-dependent rates": dam.replace(arrivals=lambda x: 2 / (1 + x), speed=np.sqrt),
        "a policy written in Python": dam.replace(policy=Dam()),
    }
    print(f"\n{'levelcross, one thread':<34}{'arrivals':>12}{'arrivals/s':>16}{'stderr of loss':>16}")
    for name, queue in models.items():
        began = time.perf_counter()
        loss = queue.simulate(2_000_000, seed=1, threads=1).loss_probability
        print(
            f"{name:<34}{2_000_000:>12,}{2e6 / (time.perf_counter() - began):>16,.0f}{loss.stderr / loss.value:>16.1e}"
        )


def least_seconds(call, rounds=3):
    """The least processor time of a call, and its last result."""
    times = []
    for _ in range(rounds):
        began = time.process_time()
        result = call()
        times.append(time.process_time() - began)
    return min(times), result


def ciw_with_servers():
    import ciw

    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(CALLS)],
        service_distributions=[ciw.dists.Exponential(1.0)],
        number_of_servers=[SERVERS],
    )
    ciw.seed(1)
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(SHORT, method="Arrive")
    return np.mean([record.waiting_time for record in simulation.get_all_records()])


def many_servers():
    """M/M/c at load 0.9 on one thread. The cost of a job grows as the logarithm of the servers."""
    print(f"\n{'M/M/c, one thread':<34}{'arrivals':>12}{'arrivals/s':>16}{'mean wait':>16}")
    rates, arrivals = {}, 4_000_000
    for servers in (10, SERVERS, 1000, 10_000):
        queue = lc.Queue(CALLS / SERVERS * servers, stats.expon(), servers=servers)
        seconds, seen = least_seconds(partial(queue.simulate, arrivals, seed=1, threads=1))
        rates[servers] = arrivals / seconds
        name = f"levelcross, {servers:,} servers"
        print(f"{name:<34}{arrivals:>12,}{rates[servers]:>16,.0f}{seen.mean_waiting_time.value:>16.3g}")
    if installed("Ciw"):
        seconds, wait = least_seconds(ciw_with_servers, 1)
        print(f"{f'Ciw, {SERVERS} servers':<34}{SHORT:>12,}{SHORT / seconds:>16,.0f}{wait:>16.3g}")
        verdict(f"{SERVERS} servers on one thread against Ciw", rates[SERVERS] * seconds / SHORT, 200)


def replays():
    rng, jobs = np.random.default_rng(1), 20_000
    trace = lc.Trace(rng.exponential(1 / LOAD, jobs).cumsum(), rng.exponential(1, jobs))
    print(f"\n{f'replay of {jobs:,} jobs':<34}{'ms':>12}")
    for servers, capacity in ((1, None), (20, None), (20, 30)):
        options = {"speed": 1 / servers, "servers": servers, "capacity": capacity}
        seconds, _ = least_seconds(partial(trace.replay, lc.Impatience(LIMIT), **options), 30)
        print(f"{f'servers={servers}, capacity={capacity}':<34}{1000 * seconds:>12.2f}")


def verdict(name, factor, target):
    print(f"{name}: {factor:,.2f}x, target {target}x, {'met' if factor >= target else 'MISSED'}")


def installed(name):
    found = importlib.util.find_spec(name.lower()) is not None
    if not found:
        print(f"{name} is not installed, and is left out")
    return found


def main():
    print(f"M/M/1 at load {LOAD} with patience {LIMIT:g}: the loss probability is {EXACT:.6f}")
    print(f"{'':<34}{'arrivals':>12}{'arrivals/s':>16}{'error of loss':>16}{'cores used':>12}")
    one, every = "levelcross, one thread", f"levelcross, {os.cpu_count()} cores"
    loops = numba_loops() if installed("Numba") else {}
    rates = two_sided({every: ours(None), one: ours(1), f"{one}, laws": ours(1, laws=True), **loops}, LONG, ROUNDS)
    two_sided({name: run for name, run in (("Ciw", with_ciw), ("SimPy", with_simpy)) if installed(name)}, SHORT, 1)
    print()
    if loops:
        verdict(f"{every} against Numba, default_rng", rates[every] / rates["Numba, default_rng"], 2)
    many_servers()
    replays()
    other_models()


if __name__ == "__main__":
    main()
