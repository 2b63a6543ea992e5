"""How time grows with the limit and with the number of samples; memory; and a law from a real trace."""

import csv
import os
import subprocess
import sys
import warnings
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy import stats
from timing import best_time, best_times, duration, verdict

import levelcross as lc

# The peak of resident memory is reset after the imports, which reach a higher one than the solve does.
MEMORY = """
import re, levelcross as lc
from scipy import stats
def read(name):
    return int(re.search(name + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
work = stats.lognorm(1.0)
with open("/proc/self/clear_refs", "w") as file:
    file.write("5")
before = read("VmRSS")
lc.Queue(0.5, work, lc.CompleteRejection(50), speed=lambda x: 1 + 0.05 * x).solve().to_dict()
print(read("VmHWM") - before)
"""


def limited(rate, work, limit):
    return lc.Queue(rate, work, lc.PartialRejection(limit)).solve()


def sampled(rate, values, limit):
    return limited(rate, lc.Empirical(values), limit)


def row(name, calls, target):
    times = best_times(calls)
    growth, error = max(b / a for a, b in pairwise(times)), max(call().error for call in calls)
    shown = ", ".join(map(duration, times))
    print(f"{name:44}{shown:42}{growth:5.1f}x{error:8.0e}  {target}x {verdict(growth <= target)}")


def main():
    print(f"{'each step is tenfold':44}{'times':42}{'growth':6}{'error':>8}  target")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lc.AccuracyWarning)  # the error is printed
        for name, rate, work, limits, target in [
            ("lomax(2.5), limits 1e2 to 1e5", 0.75, stats.lomax(2.5, scale=1.5), (1e2, 1e3, 1e4, 1e5), 3),
            ("lognorm(1), limits 1e2 to 1e5", 0.5, stats.lognorm(1.0), (1e2, 1e3, 1e4, 1e5), 3),
            ("load 0.9999, limits 1e2 to 1e5", 0.9999, stats.expon(), (1e2, 1e3, 1e4, 1e5), 3),
            ("gamma(2) at load 0.8, limits 20 to 20,000", 0.8, stats.gamma(2, scale=0.5), (20, 200, 2e3, 2e4), 10),
            ("load 1.5, limits 20 to 20,000", 1.5, stats.expon(), (20, 200, 2e3, 2e4), 10),
        ]:
            row(name, [partial(limited, rate, work, limit) for limit in limits], target)
    values = np.random.default_rng(1).lognormal(-0.5, 1, 10**6)
    row("Empirical, 1e3 to 1e6 samples", [partial(sampled, 0.8, values[: 10**k], 20) for k in (3, 4, 5, 6)], 12)

    if sys.platform == "linux":
        megabytes = int(subprocess.run([sys.executable, "-c", MEMORY], capture_output=True, check=True).stdout) / 1024
        print(f"an ordinary solve adds {megabytes:.1f} MB at its peak: 20 MB {verdict(megabytes < 20)}")
    if "LEVELCROSS_DATA" in os.environ:
        with open(Path(os.environ["LEVELCROSS_DATA"], "azure-llm-conversation.csv"), newline="") as file:
            sizes = np.array([float(line["GeneratedTokens"]) for line in csv.DictReader(file)])
        # The exact values come from a recursion on the lattice of whole numbers.
        for speed, limit, exact in (1451, 2000, 0.02484710614426049), (2322, 8000, 1.56096365503824e-12):
            call = partial(sampled, 5.5 / speed, sizes, limit)
            seconds, error = best_time(call, 1.0), abs(call().loss_probability / exact - 1)
            result = f"5 ms {verdict(seconds < 5e-3)}"
            print(f"conversation trace, limit {limit}: {duration(seconds)}, error {error:.0e}: {result}")


if __name__ == "__main__":
    main()
