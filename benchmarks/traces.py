"""Reading, replaying and fitting traces. Pass --full for ten million rows.

With LEVELCROSS_DATA set to the folder of the Azure traces, it also compares fitted models with their replay.
"""

import os
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import levelcross as lc
from levelcross.traces import FitWarning, Trace, read_trace

LOADS, LIMITS = (0.5, 0.6, 0.7, 0.8, 0.9), (5, 10, 20, 30, 50)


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


def ratios(fitted, replayed, arrivals, policy_class):
    """The range of model over replay, wherever the replay loses 100 jobs or more."""
    found = []
    for load in LOADS:
        for limit in LIMITS:
            policy, speed = policy_class(limit * fitted.mean_work), fitted.load() / load
            replay = replayed.replay(policy, speed=speed)
            if replay.losses >= 100:
                state = fitted.fit(policy, speed=speed, arrivals=arrivals).solve(rtol=1e-3)
                found.append(state.loss_probability / replay.loss_probability)
    return f"{min(found):.2f} to {max(found):.2f} in {len(found)} cases" if found else "no case"


def azure(path):
    trace = read_trace(path, work="GeneratedTokens")
    diagnosis, seconds = timed(trace.diagnose)
    print(f"\n{path.name}, fitted in {seconds:.2f} s: {diagnosis}\nModel over replay (target for auto: 0.67 to 1.5)")
    for policy in (lc.CompleteRejection, lc.PartialRejection, lc.Impatience):
        print(f"  auto, {policy.__name__:27} {ratios(trace, trace, 'auto', policy)}")
    for arrivals in ("renewal", "poisson"):
        print(f"  {arrivals + ', CompleteRejection':33} {ratios(trace, trace, arrivals, lc.CompleteRejection)}")
    first, second = trace[: len(trace) // 2], trace[len(trace) // 2 :]
    growth = second.load() / first.load()
    same_load = Trace(second.times * growth, second.work)
    print(f"  first half for second ({growth:.2f} x load) {ratios(first, second, 'auto', lc.CompleteRejection)}")
    print(f"  {'the same, brought to equal load':33} {ratios(first, same_load, 'auto', lc.CompleteRejection)}")


def main(full=False):
    warnings.simplefilter("ignore", FitWarning)
    scaling([100_000, 1_000_000] + [10_000_000] * full)
    fitting()
    if "LEVELCROSS_DATA" in os.environ:
        for path in sorted(Path(os.environ["LEVELCROSS_DATA"]).glob("azure-llm-*.csv")):
            azure(path)


if __name__ == "__main__":
    main("--full" in sys.argv)
