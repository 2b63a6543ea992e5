"""Runs the named benchmarks, or all of them, each in a process of its own, and lists every target that was missed."""

import os
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from levelcross._core import quadrature

NAMES = [
    "solver",
    "kernels",
    "growth",
    "simulation",
    "scale_functions",
    "duals",
    "periods",
    "renewal",
    "markov",
    "servers",
    "ruin",
    "planning",
    "traces",
    "commands",
]


def missed_in(name):
    """Shows a benchmark's output as it comes, and returns its rows that fall short."""
    print(f"\n== {name}", flush=True)
    missed = []
    command = [sys.executable, "-u", Path(__file__).with_name(f"{name}.py")]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout:
            print(line, end="", flush=True)
            if "MISSED" in line:
                missed.append(f"{name}: {' '.join(line.split())}")
    if process.returncode:
        missed.append(f"{name}: FAILED with status {process.returncode}")
    return missed


def main(names):
    if unknown := sorted(set(names) - set(NAMES)):
        raise SystemExit(f"no benchmark is called {unknown[0]}; choose from {', '.join(NAMES)}")
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy"))
    machine = f"{platform.machine()}, {os.cpu_count()} cores, {quadrature.vector_path()} path"
    print(f"Python {platform.python_version()}, {libraries}; {machine}")
    missed = [row for name in names or NAMES for row in missed_in(name)]
    print("\n== targets missed", *missed or ["none"], sep="\n")
    if any("FAILED" in row for row in missed):
        raise SystemExit(1)


if __name__ == "__main__":
    main(sys.argv[1:])
