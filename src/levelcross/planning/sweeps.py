"""A table of steady states over a grid of models."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from levelcross.analysis.steady.steady_state import SteadyState
from levelcross.errors import AccuracyError, ModelError, UnsupportedError
from levelcross.models.queue import Queue
from levelcross.planning.batches import Failure, run_all
from levelcross.planning.grid import Grid, Patch
from levelcross.planning.solving import Solved, attempt, solve_each
from levelcross.results import accuracy
from levelcross.results.accuracy import Tolerance

#: These come with the solve.
BASIC = ("loss_probability", "log_loss_probability", "idle_probability", "arrival_rate", "throughput")
#: These take several times as long again.
FURTHER = ("lost_work_fraction", "mean_number_in_system")
#: Lets through, with no warning, whatever a default tolerance would let through with one.
_LENIENT = Tolerance(accuracy.WORST_RTOL)


class _TableRow(NamedTuple):
    values: list[float]
    #: The default tolerance, if the row falls short of it.
    missed: float | None = None
    reason: str | None = None


def sweep(
    queue: Queue,
    *,
    executor: Any = None,
    measures: str | Iterable[str] = BASIC,
    rtol: float | None = None,
    progress: bool | None = None,
    **axes: Any,
) -> Any:
    """Solves the queue at every combination of the values on some axes.

    Args:
        queue: Gives whatever has no axis.
        executor: A `concurrent.futures` executor or a Dask `Client`. By default, a thread for each core.
        measures: Names of scalar measures of `SteadyState`, or "all". The default leaves out `lost_work_fraction` and
            `mean_number_in_system`, which cost more than the solve itself.
        rtol: As for `Queue.solve`.
        progress: Whether to show a bar. By default long work does, on a terminal.
        **axes: Lists of values for `arrivals`, `work`, `policy`, `speed`, `vacation`, or an argument of the policy such
            as `limit`. The last axis varies fastest. A policy may be given as its class, and then takes the limit.

    Returns:
        A DataFrame with a column for each axis and each measure, then `error` and `reason`. A point that fails has NaN
        for its measures, and `reason` says why; for the others `reason` is missing.
    """
    import pandas as pd

    accuracy.tolerance(rtol)
    names, grid = _measures(measures), Grid(queue, axes)
    results = run_all(partial(_rows, names, rtol), grid, executor, progress)
    rows = [_failed(row, names) if isinstance(row, Failure) else row for row in results]
    values = np.array([row.values for row in rows]).reshape(len(rows), len(names) + 1)
    reasons = pd.Series([row.reason for row in rows], dtype=object)
    frame = pd.DataFrame({**grid.columns(), **dict(zip([*names, "error"], values.T, strict=True)), "reason": reasons})
    if short := [(row.values[-1], row.missed) for row in rows if row.missed]:
        error, missed = max(short)
        Tolerance(missed).judge(frame, error, f"the worst of {len(short):,} rows", "see the column error")
    return frame


def _measures(given: Any) -> tuple[str, ...]:
    known = (*BASIC, *FURTHER)
    names = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    for name in names:
        if name not in (*known, "all", "error"):
            raise ModelError(f"measures has {name!r}; give 'all' or some of {', '.join(known)}")
    return known if "all" in names else tuple(name for name in dict.fromkeys(names) if name != "error")


def _rows(names: Sequence[str], rtol: float | None, patch: Patch) -> Iterator[_TableRow]:
    for solved in solve_each(patch.systems(), rtol):
        row = attempt(_row, solved, names)
        yield _failed(row, names) if isinstance(row, Failure) else row


def _row(solved: Solved, names: Sequence[str]) -> _TableRow:
    system, tolerance, balance = solved
    gate = tolerance if tolerance.given else _LENIENT
    state = gate.judge(SteadyState(system, gate, balance), balance.error, "the steady state")
    values = [_measure(state, name) for name in names]
    error = state.error if any(name in names for name in FURTHER) else balance.error
    return _TableRow([*values, error], None if error <= tolerance.rtol or error > gate.rtol else tolerance.rtol)


def _measure(state: SteadyState, name: str) -> float:
    """NaN for one that this model does not have, or for the logarithm of a loss that is rightly 0.0 to a float."""
    try:
        return float(getattr(state, name))
    except (UnsupportedError, AccuracyError) as error:
        if isinstance(error, AccuracyError) and name != "log_loss_probability":
            raise
        return math.nan


def _failed(failure: Failure, names: Sequence[str]) -> _TableRow:
    message = " ".join(str(failure.error).split())
    return _TableRow(
        [math.nan] * (len(names) + 1), reason=f"{type(failure.error).__name__}: {message}".removesuffix(": ")
    )
