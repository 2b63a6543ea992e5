"""Timing for all benchmarks."""

import math
import time

from levelcross._core import quadrature


def best_time(call, budget=0.3, least=3):
    """The shortest of repeated runs, in seconds."""
    best, runs, deadline = math.inf, 0, time.perf_counter() + budget
    while runs < least or time.perf_counter() < deadline:
        start = time.perf_counter()
        call()
        best, runs = min(best, time.perf_counter() - start), runs + 1
    return best


def best_times(calls, rounds=8):
    """The shortest time of each call. They take turns, so that all meet the same noise."""
    turns = [[best_time(call, 0.04, least=1) for call in calls] for _ in range(rounds)]
    return [min(times) for times in zip(*turns, strict=True)]


def on_path(path, call):
    """The call with one set of inner loops forced."""

    def forced():
        before = quadrature.vector_path()
        quadrature.set_vector_path(path)
        try:
            return call()
        finally:
            quadrature.set_vector_path(before)

    return forced


def duration(seconds):
    """A time in a readable unit."""
    unit, name = (1e-6, "µs") if seconds < 1e-3 else (1e-3, "ms") if seconds < 1 else (1, "s")
    return f"{seconds / unit:.3g} {name}"


def verdict(met):
    """The last column of a row."""
    return "met" if met else "MISSED"
