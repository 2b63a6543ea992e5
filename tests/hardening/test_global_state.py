"""The package changes nothing that belongs to the process, whichever threads call it."""

import csv
import decimal
import io
import locale
import random
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import levelcross as lc

LOG = "time,work\n" + "".join(f"2024-01-01 00:{i // 60:02}:{i % 60:02},{1 + i % 7}\n" for i in range(0, 900, 5))


def state_of_the_process():
    return (
        list(warnings.filters),
        warnings.showwarning,
        csv.field_size_limit(),
        np.geterr(),
        np.get_printoptions(),
        np.random.get_state()[1].tobytes(),  # noqa: NPY002
        random.getstate(),
        decimal.getcontext().prec,
        locale.setlocale(locale.LC_ALL),
        sys.getrecursionlimit(),
    )


def use_the_package(number):
    queue = lc.Queue(0.5, stats.invgauss(0.5 + number / 20), lc.CompleteRejection(5))
    lc.sweep(queue, work=[stats.fisk(3 + number), stats.nakagami(1 + number)], limit=[3, 4])
    queue.simulate(20_000, seed=number)
    trace = lc.read_trace(io.StringIO(LOG))
    return trace.size(lc.Target(mean_wait=1), find="speed").value


@pytest.mark.filterwarnings("ignore::levelcross.FitWarning")
def test_nothing_global_changes_under_threads():
    use_the_package(0)  # importing a library may add its own filters
    before = state_of_the_process()
    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(use_the_package, range(8)))) == 1
    assert state_of_the_process() == before
