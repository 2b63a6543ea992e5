"""Whole commands, from the start of Python to its exit: the help, and questions about the public logs."""

import os
import subprocess
import sys
from pathlib import Path

from timing import best_time, duration, verdict

import levelcross as lc

#: Each log with its column of work, if that must be named.
LOGS = {
    "azure-llm-conversation.csv": "GeneratedTokens",
    "azure-llm-code.csv": "GeneratedTokens",
    "web-requests.csv": None,
    "nasa-ipsc.swf.gz": None,
    "seattle-weather.csv": "precipitation",
    "deckers-creek.rdb": None,
}
LOAD, LIMIT_IN_JOBS, MOST_SECONDS = 0.6, 15, 3


def seconds(*arguments):
    command = [sys.executable, "-m", "levelcross", *map(str, arguments)]
    return best_time(lambda: subprocess.run(command, check=True, capture_output=True), budget=0, least=2)


def questions(path, column):
    trace = lc.read_trace(path, work=column)
    log = ["--trace", path, *(["--work-column", column] if column else [])]
    served = [*log, "--speed", trace.load(1.0) / LOAD, "--policy", "complete"]
    limit = ["--limit", LIMIT_IN_JOBS * trace.mean_work]
    yield "solve", ["solve", *served, *limit]
    yield "size, loss 5%", ["size", *served, "--loss", "5%"]
    yield "size, loss 1e-4", ["size", *served, "--loss", "1e-4"]
    wait = ["--wait", 3 * trace.mean_work * LOAD / trace.load(1.0), "--share", "99%"]
    yield "size, speed", ["size", *log, *wait, "--find", "speed"]
    yield "size, servers", ["size", *log, "--speed", trace.load(1.0) / 6, *wait, "--find", "servers"]
    yield "size, arrivals", ["size", *served, *limit, "--loss", "5%", "--find", "arrivals"]
    yield "size, capacity", ["size", *log, "--speed", trace.load(1.0) / LOAD, "--loss", "1%", "--find", "capacity"]


def main():
    print(f"{'--help':48}{duration(seconds('--help'))}")
    if "LEVELCROSS_DATA" not in os.environ:
        print("set LEVELCROSS_DATA for the commands on logs")
        return
    for name, column in LOGS.items():
        for label, arguments in questions(Path(os.environ["LEVELCROSS_DATA"], name), column):
            taken = seconds(*arguments)
            print(f"{name:30}{label:18}{duration(taken):10}{verdict(taken <= MOST_SECONDS)}", flush=True)


if __name__ == "__main__":
    main()
