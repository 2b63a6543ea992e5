"""A cold `Queue(...).solve().loss_probability` against the best plain NumPy solver and voles, at 1e-9.

With a file name as argument, it also draws error against time.
"""

import sys
import warnings
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import peers
from scipy import stats
from timing import best_time, best_times, duration, on_path, verdict

import levelcross as lc
from levelcross._core import quadrature


class Case(NamedTuple):
    name: str
    rate: Any
    work: Any
    limit: float
    exact: float
    target: float
    speed: Any = 1.0
    policy: type = lc.PartialRejection

    def solve(self, rtol=None):
        return lc.Queue(self.rate, self.work, self.policy(self.limit), speed=self.speed).solve(rtol).loss_probability

    def peers(self):
        if self.policy is lc.CompleteRejection:
            solver = partial(peers.numpy_complete, lambda x: self.rate(x) / self.speed(x), self.work, self.limit)
            yield "NumPy", solver, peers.numpy_grids()
            return
        yield "NumPy", partial(peers.numpy_partial, self.rate, self.work, self.limit), peers.numpy_grids()
        if find_spec("voles"):
            yield "voles", partial(peers.voles_partial, self.rate, self.work, self.limit), peers.voles_grids()


# The exact values: partial fractions; Romberg on 40,960 steps; inversion in 60 digits (two); collocation of order 14.
CASES = [
    Case("gamma(2), limit 20", 0.8, stats.gamma(2, scale=0.5), 20, 0.0011906505622841551, 30),
    Case("lognorm(1), limit 50", 0.5, stats.lognorm(1.0), 50, 0.0030866100998870084, 200),
    Case("gamma(0.5), limit 20", 0.75, stats.gamma(0.5, scale=2), 20, 0.006340665058011384, 3000),
    Case("lomax(2.5), limit 10000", 0.75, stats.lomax(2.5, scale=1.5), 10000, 1.106839135601261e-09, 3000),
    Case(
        "lognorm(1), varying rates, complete",
        lambda x: 2 / (1 + 0.1 * x),
        stats.lognorm(1.0),
        12,
        0.034483413349038386,
        50,
        lambda x: 1 + 0.2 * x,
        lc.CompleteRejection,
    ),
]


def main(plot=None):
    print(f"{'case':37}{'solver':22}{'time':>9}{'error':>9}{'ratio':>9}  target")
    curves = {}
    for case in CASES:
        ours = {path: on_path(path, case.solve) for path in quadrature.vector_paths()}
        calls, lasts = dict(ours), {}
        for name, solver, grids in case.peers():
            call, runs = peers.search(solver, grids, case.exact)
            curves[case.name, name] = runs
            lasts[name if call else f"{name}, stopped"] = runs[-1]
            if call and runs[-1][0] < 1:
                calls[name] = call
        times = {name: seconds for name, (seconds, _) in lasts.items()}
        times.update(zip(calls, best_times(calls.values(), rounds=25), strict=True))
        for name, (_, error) in lasts.items():
            print(f"{case.name:37}{name:22}{duration(times[name]):>9}{error:9.0e}")
        for path, call in ours.items():
            seconds = times[path]
            ratio = min(times[name] for name in lasts) / seconds
            result = f"  {case.target}x {verdict(ratio >= case.target)}" if path == quadrature.vector_path() else ""
            error = abs(call() / case.exact - 1)
            print(f"{case.name:37}{'levelcross, ' + path:22}{duration(seconds):>9}{error:9.0e}{ratio:8.0f}x{result}")
    if plot:
        draw(curves, plot)


def draw(curves, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 4, figsize=(12, 3.2), sharey=True, sharex=True, layout="constrained")
    for ax, case in zip(axes, CASES, strict=False):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lc.AccuracyWarning)
            curves[case.name, "levelcross"] = [
                (best_time(partial(case.solve, rtol), 0.05), abs(case.solve(rtol) / case.exact - 1))
                for rtol in (1e-6, None)
            ]
        for name, style in (("levelcross", "o-"), ("NumPy", "-"), ("voles", "--")):
            front = []
            for seconds, error in sorted(curves.get((case.name, name), [])):
                if name == "levelcross" or (error < 1 and (not front or error < front[-1][1])):
                    front.append((seconds, max(error, 1e-16)))
            ax.loglog(*zip(*front, strict=True), style, label=name)
        ax.axhline(1e-9, color="0.7", linewidth=0.8)
        ax.set(title=case.name, xlabel="seconds")
    axes[0].set_ylabel("relative error of the loss")
    axes[0].legend()
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:2])
