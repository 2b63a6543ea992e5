"""What a loss curve costs beside one solve, and how fast a sweep runs on one thread and on two."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from scipy import stats
from timing import best_times, verdict

import levelcross as lc

SIZES = lc.Empirical(np.ceil(np.random.default_rng(0).lognormal(5, 0.8, 20_000)))
CURVES = {
    "0.8, expon, 30": (lc.Queue(0.8, stats.expon()), 30),
    "0.5, lognorm(1), 50": (lc.Queue(0.5, stats.lognorm(1)), 50),
    "0.75, gamma(0.5), 20": (lc.Queue(0.75, stats.gamma(0.5, scale=2)), 20),
    "0.75, lomax(2.5), 10000": (lc.Queue(0.75, stats.lomax(2.5, scale=1.5)), 1e4),
    "rising speed": (lc.Queue(1.0, stats.gamma(2, scale=0.5), speed=lambda x: 0.5 + 0.1 * x), 30),
    "stepped speed": (lc.Queue(1.0, stats.lognorm(0.5), speed=lc.Piecewise([5], [0.8, 2])), 30),
    "vacations": (lc.Queue(0.7, stats.expon(), vacation=stats.uniform(0, 4)), 20),
    "1,000 job sizes": (lc.Queue(0.8 / SIZES.mean(), SIZES), 3000),
}
SWEEPS = {
    "expon, partial": lc.Queue(1, stats.expon(), lc.PartialRejection(1)),
    "lognorm(1), partial": lc.Queue(1, stats.lognorm(1, scale=0.6), lc.PartialRejection(1)),
    "expon, complete": lc.Queue(1, stats.expon(), lc.CompleteRejection(1)),
    "expon, impatience": lc.Queue(1, stats.expon(), lc.Impatience(1)),
}
AXES = {"arrivals": np.linspace(0.3, 1.2, 100), "limit": np.linspace(1, 50, 100)}


def solved_loss(queue, limit):
    return queue.replace(policy=queue.policy.replace(limit=limit)).solve().loss_probability


def curves():
    print("A curve of 1,000 limits; target: at most 3 solves. The difference is from solving each limit alone.")
    print(f"{'model':26}{'policy':18}{'solve ms':>9}{'curve ms':>10}{'solves':>8}{'difference':>12}")
    for name, (model, top) in CURVES.items():
        for policy in (lc.PartialRejection, lc.Impatience):
            queue, limits = model.replace(policy=policy(top)), np.linspace(top / 1000, top, 1000)
            alone = [solved_loss(queue, limit) for limit in limits[::37]]
            difference = abs(queue.loss_curve(limits)[::37] / alone - 1).max()
            solve, curve = best_times([queue.solve, partial(queue.loss_curve, limits)], rounds=4)
            figures = f"{1e3 * solve:9.3f}{1e3 * curve:10.3f}{curve / solve:8.1f}{difference:12.0e}"
            print(f"{name:26}{policy.__name__:18}{figures}  {verdict(curve <= 3 * solve)}")


def sweeps():
    print("\nA sweep of 10,000 points; targets: under 5 s, and two threads 1.7 times as fast as one.")
    print(f"{'model':26}{'one, s':>8}{'two, s':>8}{'ratio':>7}{'worst error':>13}")
    lc.sweep(SWEEPS["expon, partial"])  # loads pandas
    for name, queue in SWEEPS.items():
        seconds = []
        for threads in (1, 2):
            with ThreadPoolExecutor(threads) as pool:
                start = time.perf_counter()
                table = lc.sweep(queue, executor=pool, progress=False, **AXES)
                seconds.append(time.perf_counter() - start)
        one, two = seconds
        figures = f"{one:8.2f}{two:8.2f}{one / two:7.2f}{table['error'].max(skipna=False):13.0e}"
        print(f"{name:26}{figures}  time {verdict(two < 5)}, threads {verdict(one >= 1.7 * two)}")


def main():
    curves()
    sweeps()


if __name__ == "__main__":
    main()
