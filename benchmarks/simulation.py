"""Simulation of M/M/1 with impatience, beside Ciw, SimPy and bare Numba loops that count only the losses."""

import importlib.util
import math
import os
import random
import time

import numpy as np
from scipy import stats

import levelcross as lc

LOAD, LIMIT = 0.8, 5.0
DECAY = math.exp(-(1 - LOAD) * LIMIT)
EXACT = (1 - LOAD) * LOAD * DECAY / (1 - LOAD**2 * DECAY)
LONG, SHORT, ROUNDS = 20_000_000, 30_000, 7


def ours(threads):
    queue = lc.Queue(LOAD, stats.expon(), lc.Impatience(LIMIT))

    def run(arrivals):
        seen = queue.simulate(arrivals, seed=1, threads=threads)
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


def main():
    def installed(name):
        found = importlib.util.find_spec(name.lower()) is not None
        if not found:
            print(f"{name} is not installed, and is left out")
        return found

    print(f"M/M/1 at load {LOAD} with patience {LIMIT:g}: the loss probability is {EXACT:.6f}")
    print(f"{'':<34}{'arrivals':>12}{'arrivals/s':>16}{'error of loss':>16}{'cores used':>12}")
    one, every = "levelcross, one thread", f"levelcross, {os.cpu_count()} cores"
    loops = numba_loops() if installed("Numba") else {}
    rates = two_sided({every: ours(None), one: ours(1), **loops}, LONG, ROUNDS)
    two_sided({name: run for name, run in (("Ciw", with_ciw), ("SimPy", with_simpy)) if installed(name)}, SHORT, 1)
    print()
    for peer in loops:
        for name, target in ((every, 1.5), (one, 0.5)):
            factor = rates[name] / rates[peer]
            print(f"{name} against {peer}: {factor:.2f}x, target {target}x, {'met' if factor >= target else 'MISSED'}")
    other_models()


if __name__ == "__main__":
    main()
