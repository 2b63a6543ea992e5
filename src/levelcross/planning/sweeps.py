"""A table of steady states over a grid of models."""

from __future__ import annotations

import math
from array import array
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from levelcross.analysis.steady.steady_state import SteadyState
from levelcross.models.queue import Queue
from levelcross.planning.batches import Failure, run_all
from levelcross.planning.grid import Grid, Patch
from levelcross.planning.measure_columns import BASIC, FURTHER, Column, read_columns
from levelcross.planning.solving import Solved, attempt, solve_each
from levelcross.results import accuracy
from levelcross.results.accuracy import Tolerance

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["BASIC", "FURTHER", "sweep"]

#: Lets through, with no warning, whatever a default tolerance would let through with one.
_LENIENT = Tolerance(accuracy.WORST_RTOL)


class _TableRow(NamedTuple):
    #: The measures and then their error, packed, as there may be millions of rows.
    values: array[float]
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
) -> pd.DataFrame:
    """Solves the queue at every combination of the values on some axes.

    Args:
        queue: Gives whatever has no axis.
        executor: A `concurrent.futures` executor or a Dask `Client`. By default, a thread for each core.
        measures: Names of scalar measures of `SteadyState`, or "all" of them; and any of the forms "service_level(20)"
            and "waiting_time.ppf(0.95)". The default is those that come with the solve. It leaves out `utilization`,
            `mean_waiting_time`, `lost_work_fraction` and `mean_number_in_system`, which can cost more than it does.
        rtol: As for `Queue.solve`.
        progress: Whether to show a bar. By default long work does, on a terminal.
        **axes: Lists of values for `arrivals`, `work`, `policy`, `speed`, `vacation`, `servers`, `routing`, `capacity`,
            or an argument of the policy such as `limit`. The last axis varies fastest. A policy may be given as its
            class, and then takes the limit. There may be 10 million combinations.

    Returns:
        A DataFrame with a column for each axis and each measure, then `error` and `reason`. A point that fails has NaN
        for its measures, and `reason` says why; for the others `reason` is missing.

    Examples:
        >>> table = lc.sweep(lc.Queue(1.5, stats.expon()), servers=[2, 3], measures="service_level(0)")
        >>> table["service_level(0)"].round(4).tolist()
        [0.3571, 0.7632]
    """
    import pandas as pd

    accuracy.tolerance(rtol)
    columns = read_columns(measures)
    grid = Grid(queue, axes)
    results = run_all(partial(_rows, columns, rtol), grid, executor, progress)
    rows = [_failed(row, columns) if isinstance(row, Failure) else row for row in results]
    names = [*(column.name for column in columns), "error"]
    values = np.frombuffer(b"".join(row.values for row in rows)).reshape(len(rows), len(names))
    reasons = pd.Series([row.reason for row in rows], dtype=object)
    frame = pd.DataFrame({**grid.columns(), **dict(zip(names, values.T, strict=True)), "reason": reasons})
    if short := [(row.values[-1], row.missed) for row in rows if row.missed]:
        error, missed = max(short)
        Tolerance(missed).judge(frame, error, f"the worst of {len(short):,} rows", "see the column error")
    return frame


def _rows(columns: Sequence[Column], rtol: float | None, patch: Patch) -> Iterator[_TableRow]:
    further = [column for column in columns if column.measure not in BASIC]
    for solved in solve_each(patch.systems(), rtol):
        row = attempt(_row, solved, columns, further)
        yield _failed(row, columns) if isinstance(row, Failure) else row


def _row(solved: Solved, columns: Sequence[Column], further: Sequence[Column]) -> _TableRow:
    system, tolerance, balance = solved
    gate = tolerance if tolerance.given else _LENIENT
    state = gate.judge(SteadyState(system, gate, balance), balance.error, "the steady state")
    values = [column.value(state) for column in columns]
    error = balance.error
    for column in further:
        if not math.isnan(values[columns.index(column)]):
            error = max(error, column.error(state))
    is_short = tolerance.rtol < error <= gate.rtol
    return _TableRow(array("d", [*values, error]), tolerance.rtol if is_short else None)


def _failed(failure: Failure, columns: Sequence[Column]) -> _TableRow:
    message = " ".join(str(failure.error).split())
    reason = f"{type(failure.error).__name__}: {message}".removesuffix(": ")
    return _TableRow(array("d", [math.nan] * (len(columns) + 1)), reason=reason)
