"""The command that solves a grid of models."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click
import numpy as np

import levelcross as lc
from levelcross._progress import PROGRESS
from levelcross.cli import terminal
from levelcross.cli.description import Description
from levelcross.cli.options import POLICIES
from levelcross.planning import files
from levelcross.planning.cluster import connect
from levelcross.planning.sweeps import BASIC
from levelcross.traces import LOG_RTOL

#: From the axis that changes slowest to the one that changes fastest, each with a value that any model can take.
_AXES = {
    "work": 1.0,
    "vacation": 1.0,
    "policy": None,
    "routing": None,
    "servers": 1,
    "capacity": None,
    "arrivals": 1.0,
    "speed": 1.0,
    "limit": 1.0,
}


def run_sweep(
    measures: tuple[str, ...],
    rtol: float | None,
    threads: int | None,
    scheduler: str | None,
    output: Path | None,
    as_json: bool,
    plot: Path | None,
    **model: Any,
) -> None:
    """`levelcross sweep`."""
    if threads is not None and scheduler is not None:
        raise click.UsageError("--threads cannot go with --scheduler, whose workers have their own")
    axes = {name: [value for values in model[name] for value in values] for name in _AXES if model[name]}
    description = Description.of(_base(model, axes), output, plot)
    if description.trace is not None:  # standard output is the table
        speed = next(iter(axes.get("speed", [1.0])))
        terminal.echo(terminal.printable(description.jobs.describe(speed)), err=True)
    queue = description.queue
    names = axes.get("policy", [])
    swept: dict[str, Any] = {**axes, **({"policy": [getattr(lc, POLICIES[name]) for name in names]} if names else {})}
    if rtol is None and description.is_fitted:
        rtol = LOG_RTOL
    PROGRESS.step = None
    with _executor(threads, scheduler) as executor:
        frame = lc.sweep(queue, executor=executor, measures=measures or BASIC, rtol=rtol, **swept)
    if names:
        frame["policy"] = _policy_column(axes)
    _review(frame, description)
    if plot is not None:
        drawn = next((name for name in measures if name in frame), "loss_probability")
        files.write_picture(plot, lambda ax: lc.plots.sweep(frame, y=drawn, ax=ax))
    if output is not None:
        files.write_table(frame, output)
    if as_json or output is None:
        terminal.echo(files.as_json(frame) if as_json else files.as_csv(frame), nl=False)
    terminal.release_warnings()


def _base(model: dict[str, Any], axes: dict[str, list[Any]]) -> dict[str, Any]:
    """The options of a sound model for the axes to vary, so that a bad value spoils only its own rows."""
    limited = [name for name in axes.get("policy", []) if name != "none"]
    options = {**model, **{name: harmless if name in axes else None for name, harmless in _AXES.items()}}
    options["policy"] = next(iter(limited), None)
    if model["trace"] is not None and "work" in axes:
        options["work"] = axes["work"][0]  # the work of every job in a log of times alone
    return options


def _policy_column(axes: dict[str, list[Any]]) -> Any:
    """The policy of each row, by the name that the command line knows it by."""
    shape = [len(values) if name == "policy" else 1 for name, values in axes.items()]
    return np.broadcast_to(np.reshape(axes["policy"], shape), [len(values) for values in axes.values()]).ravel()


def _executor(threads: int | None, scheduler: str | None) -> Any:
    if scheduler is not None:
        return connect(scheduler)
    return nullcontext() if threads is None else ThreadPoolExecutor(threads)


def _review(frame: Any, description: Description) -> None:
    reasons = frame["reason"].dropna()
    if len(reasons):
        first = reasons.iloc[0].partition("Error: ")[2] or reasons.iloc[0]
        if len(reasons) == len(frame):
            raise lc.ModelError(f"no point could be solved; at the first, {first}")
        terminal.warn(f"{len(reasons):,} of {len(frame):,} points failed; at the first, {first}")
    if description.trace is not None and description.model is None and not description.jobs.diagnose().poisson:
        note = description.queue.note
        terminal.warn(f"the arrivals are not Poisson. Fitted: {note}. Check a row with levelcross replay.")
