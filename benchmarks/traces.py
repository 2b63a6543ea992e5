"""Reading, replaying and fitting traces. Pass --full for ten million rows.

With LEVELCROSS_DATA set to the folder of the public logs, it also compares fitted models with their replay.
"""

import itertools
import os
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from commands import LOGS

import levelcross as lc
from levelcross.traces import FitWarning, Trace, read_trace

LOADS, LIMITS = (0.6, 0.85), (6, 15, 40)


def timed(function, *arguments):
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def write_log(path, rows):
    """An M/M/1 log with ISO times and a mean job of 1,000."""
    rng, clock = np.random.default_rng(0), np.datetime64("2024-01-01", "us")
    with open(path, "w") as file:
        file.write("time,work\n")
        for _ in range(rows // 50_000):
            times = clock + rng.exponential(1e6, 50_000).astype(np.int64).cumsum()
            work = rng.exponential(1000, 50_000).round().astype(np.int64)
            file.writelines(f"{t},{w}\n" for t, w in zip(times.astype(str).tolist(), work.tolist(), strict=True))
            clock = times[-1]


def scaling(sizes):
    load, limit = 0.8, 5
    tail = (1 - load) * np.exp(-(1 - load) * limit)
    exact = tail / (1 - load * np.exp(-(1 - load) * limit))
    print(f"Read and replay: time and memory in proportion to the rows (the model loses {exact:.4f})")
    print(f"{'rows':>12} {'read':>8} {'pandas':>8} {'replay':>8} {'peak bytes a row':>17} {'loss':>8}")
    policy = lc.PartialRejection(1000 * limit)
    for rows in sizes:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "log.csv"
            write_log(path, rows)
            trace, reading = timed(read_trace, path)
            _, peer = timed(lambda path: pd.read_csv(path, parse_dates=["time"]), path)
            replay, replaying = timed(lambda trace: trace.replay(policy, speed=1000 / load), trace)
            tracemalloc.start()
            read_trace(path).replay(policy, speed=1000 / load)
            peak = tracemalloc.get_traced_memory()[1] / rows
            tracemalloc.stop()
        print(f"{rows:12,} {reading:7.2f}s {peer:7.2f}s {replaying:7.2f}s {peak:17.0f} {replay.loss_probability:8.4f}")


def fitting():
    rng, means = np.random.default_rng(1), np.array([0.01, 0.2, 1, 20])
    phases = rng.integers(4, size=20_000)[np.cumsum(rng.random(20_000) < 0.05)]
    trace = Trace(rng.exponential(means[phases]).cumsum(), rng.exponential(1, 20_000))
    queue, seconds = timed(trace.fit)
    fitted = np.sort(-1 / np.diag(queue.arrivals.silent))
    print(f"\nMarkov fit of 20,000 rows: {seconds:.2f} s (target 5 s)")
    print(f"  true mean gaps {means.tolist()}, fitted {fitted.round(3).tolist()}")


def ratios(fitted, replayed):
    """Model over replay for the loss under complete rejection, at each load and limit; NaN under 100 losses."""
    found = []
    for load, limit in itertools.product(LOADS, LIMITS):
        design = [
            {"policy": lc.CompleteRejection(limit * trace.mean_work), "speed": trace.load() / load}
            for trace in (fitted, replayed)
        ]
        replay = replayed.replay(**design[1])
        loss = fitted.fit(**design[0]).solve(rtol=1e-2).loss_probability if replay.losses >= 100 else np.nan
        found.append(loss / (replay.loss_probability or 1))
    return " ".join("    -" if np.isnan(ratio) else f"{ratio:5.2f}" for ratio in found)


def public_logs(folder):
    print(f"\nModel over replay (target 0.67 to 1.5) at loads {LOADS}, each with limits of {LIMITS} mean jobs")
    print(f"{'':28}{'fit':>7}{'limit':>8}  {'the whole log':38}the first half for the second")
    for name, column in LOGS.items():
        trace = read_trace(folder / name, work=column)
        queue, fitting = timed(partial(trace.fit, lc.CompleteRejection(1), speed=trace.load() / LOADS[0]))
        _, sizing = timed(partial(queue.required_limit, 1e-4, rtol=1e-3))
        halves = trace[: len(trace) // 2], trace[len(trace) // 2 :]
        print(f"{name:28}{fitting:6.2f}s{sizing:7.2f}s {ratios(trace, trace)}   {ratios(*halves)}", flush=True)


def main(full=False):
    warnings.simplefilter("ignore", FitWarning)
    scaling([100_000, 1_000_000] + [10_000_000] * full)
    fitting()
    if "LEVELCROSS_DATA" in os.environ:
        public_logs(Path(os.environ["LEVELCROSS_DATA"]))


if __name__ == "__main__":
    main("--full" in sys.argv)
