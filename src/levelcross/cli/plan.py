"""The commands that vary a system: size and sweep."""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click
import numpy as np

from levelcross import planning, plots
from levelcross.cli import options
from levelcross.cli.checking import add_fit, add_replay
from levelcross.cli.model import Description
from levelcross.cli.output import Report, digits, release_warnings, rounded, warn
from levelcross.errors import ModelError
from levelcross.models.queue import Queue
from levelcross.parts.rates import Piecewise
from levelcross.planning import files
from levelcross.planning.cluster import connect
from levelcross.planning.sweeps import BASIC, FURTHER

#: For each choice of --find, the method of Queue that answers it, which is also its key in JSON.
_QUESTIONS = {"limit": "required_limit", "speed": "required_speed", "arrivals": "max_arrival_rate"}
_AXES = ("work", "vacation", "policy", "arrivals", "speed", "limit")


@click.command(short_help="The limit, speed or arrival rate that meets a target loss.")
@options.parts()
@options.trace()
@options.fit
@click.option("--loss", type=options.SHARE, required=True, help="The target: the share of jobs that may be lost.")
@click.option("--find", type=click.Choice(list(_QUESTIONS), case_sensitive=False), default="limit", show_default=True)
@options.as_json
@options.plot("the loss against the limit, with the policies side by side,")
def size(loss: float, find: str, as_json: bool, plot: Path | None, **model: Any) -> None:
    """The smallest limit, the lowest speed or the highest arrival rate at which the loss is at most --loss.

    What is sought may be left out. A speed or arrivals that are not a number keep their form, and the answer is the
    factor to scale them by. With a --trace, the answer is checked by a replay.
    """
    description = Description.of(model)
    if description.policy in (None, "none"):
        raise click.UsageError("size needs a policy that loses jobs; add --policy partial, complete or impatience")
    if find != "arrivals" or description.trace is None:
        description = description.with_default(find, 1.0)
    question, given = _QUESTIONS[find], description.queue
    answer = getattr(given, question)(loss)
    factor = find != "limit" and not isinstance(getattr(given, find), float)
    report = Report({question: answer, "is_factor": factor, "loss": loss})
    queue = _with_answer(given, find, answer) if find == "limit" or 0 < answer < math.inf else None
    state = None if queue is None else queue.solve()
    precision = 9 if state is None else digits(state.error)
    report.row(question + " (a factor)" * factor, rounded(answer, precision, up=find != "arrivals"))
    if description.trace is not None:
        add_fit(report, description)
    if queue is None or state is None:
        report.note(f"The target is met at any {'arrival rate' if find == 'arrivals' else find}.")
    else:
        report.data.update({**state.to_dict(), **({} if factor else {find: answer})})
        for name in ("loss_probability", "lost_work_fraction", "idle_probability", "arrival_rate", "throughput"):
            report.row(name, f"{getattr(state, name):.{min(precision, 6)}g}")
        if description.trace is not None:
            quickened = state.arrival_rate / description.jobs.arrival_rate if find == "arrivals" else 1.0
            add_replay(report, description, queue, state.loss_probability, quickened)
    if plot is not None:
        files.write_picture(plot, lambda ax: _draw_target(queue or given, loss, ax))
    report.show(as_json)


def _with_answer(queue: Queue, find: str, answer: float) -> Queue:
    if find == "limit":
        return queue.replace(policy=queue.policy.replace(limit=answer))
    given = getattr(queue, find)
    if isinstance(given, Piecewise):
        return queue.replace(**{find: _scaled_steps(given, answer)})
    return queue.replace(**{find: answer if isinstance(given, float) else given.scaled(answer)})


def _scaled_steps(rate: Any, factor: float) -> Any:
    if isinstance(rate, Piecewise):
        return rate.replace(pieces=[_scaled_steps(piece, factor) for piece in rate.pieces])
    return factor * rate


def _draw_target(queue: Queue, loss: float, ax: Any) -> None:
    plots.loss_curves(queue, ax=ax)
    ax.axhline(loss, color="0.3", linewidth=0.8, linestyle=":")
    if isinstance(limit := getattr(queue.policy, "limit", None), float) and limit < math.inf:
        ax.plot([limit], [loss], "ko", markersize=5)


@click.command(short_help="A table of results over a grid of models.")
@options.axes()
@options.trace()
@options.fit
@click.option(
    "--measure",
    "measures",
    type=click.Choice([*BASIC, *FURTHER, "all"]),
    multiple=True,
    metavar="NAME",
    help=f"A column to compute, or all. May be repeated. The default leaves out the slower {' and '.join(FURTHER)}.",
)
@options.rtol
@options.threads
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, such as tcp://127.0.0.1:8786.")
@options.output("the table")
@click.option("--json", "as_json", is_flag=True, help="Print strict JSON instead of CSV.")
@options.plot("the loss against the longest numeric axis")
def sweep(
    measures: tuple[str, ...],
    rtol: float | None,
    threads: int | None,
    scheduler: str | None,
    output: Path | None,
    as_json: bool,
    plot: Path | None,
    **model: Any,
) -> None:
    """Solves every combination of the values given, and prints CSV unless told otherwise.

    Each option of the model takes values with commas between them, and ranges written first:last:count or
    first:last:count:log. A point that fails becomes a row with its reason.

    \b
      levelcross sweep --arrivals 0.5,0.8 --work expon --policy partial,complete --limit 1:50:50 -o loss.csv
    """
    if threads is not None and scheduler is not None:
        raise click.UsageError("--threads cannot go with --scheduler, whose workers have their own")
    axes = {name: [value for values in model[name] for value in values] for name in _AXES if model[name]}
    description = _base(model, axes)
    description.spare(output)
    queue, names = description.queue, axes.get("policy", [])
    swept: dict[str, Any] = {**axes, **({"policy": [options.POLICIES[name] for name in names]} if names else {})}
    with _executor(threads, scheduler) as executor:
        frame = planning.sweep(queue, executor=executor, measures=measures or BASIC, rtol=rtol, **swept)
    if names:
        frame["policy"] = _policy_column(axes)
    _review(frame, description)
    if plot is not None:
        files.write_picture(plot, lambda ax: plots.sweep(frame, ax=ax))
    if output is not None:
        files.write_table(frame, output)
    if as_json or output is None:
        click.echo(files.as_json(frame) if as_json else files.as_csv(frame), nl=False)
    release_warnings()


def _base(model: dict[str, Any], axes: dict[str, list[Any]]) -> Description:
    """A sound model for the axes to vary, so that a bad value spoils only its own rows."""
    limited = [name for name in axes.get("policy", []) if name != "none"]
    return Description.of(
        {**model, **{name: 1.0 if name in axes else None for name in _AXES}, "policy": next(iter(limited), None)}
    )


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
    if len(reasons) == len(frame):
        raise ModelError(f"no point could be solved; the first gave {reasons.iloc[0]}")
    if len(reasons):
        warn(f"{len(reasons):,} of {len(frame):,} points failed, the first with {reasons.iloc[0]}")
    if description.trace is not None and not description.jobs.diagnose().poisson:
        warn(f"the arrivals are not Poisson. Fitted: {description.queue.note}. Check a row with levelcross replay.")
