"""The commands that measure one system: solve, simulate and replay."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from levelcross import plots
from levelcross.cli import options
from levelcross.cli.checking import add_fit, add_replay
from levelcross.cli.model import Description
from levelcross.cli.output import Report, digits
from levelcross.planning.files import write_picture, write_table


@click.command(short_help="The exact steady state of a queue.")
@options.parts()
@options.trace()
@options.fit
@options.rtol
@options.quantiles
@options.as_json
@options.plot("the law of the workload, or with a trace the model against the replay,")
def solve(rtol: float | None, quantiles: tuple[float, ...], as_json: bool, plot: Path | None, **model: Any) -> None:
    """The exact steady state of a queue, given by --arrivals and --work or fitted to a --trace.

    A trace is also replayed, and its loss is printed beside the model's.
    """
    description = Description.of(model)
    state = description.queue.solve(rtol)
    measures = state.to_dict()
    report, replay = Report(dict(measures)), None
    if description.trace is not None:
        add_fit(report, description)
        replay = add_replay(report, description, description.queue, state.loss_probability)
    replayed = {} if replay is None else replay.to_dict()
    if replayed:
        report.row("", "model", "replay")
    precision = digits(state.error)
    if measures["mean_number_in_system"] is None and isinstance(description.queue.speed, float):
        measures["mean_number_in_system"] = state.mean_number_in_system  # infinite, which only JSON cannot say
    for name, value in measures.items():
        if value is not None and (name != "log_loss_probability" or state.loss_probability < 1e-300):
            beside = [f"{replayed[name]:.4g}"] if name in replayed else []
            report.row(name, f"{value:.{1 if name == 'error' else precision}g}", *beside)
    report.add_laws(state, quantiles, precision)
    if plot is not None:
        write_picture(
            plot, lambda ax: state.workload.plot(ax) if replay is None else plots.replay(replay, state, ax=ax)
        )
    report.show(as_json)


@click.command(short_help="The same measures by simulation, with intervals.")
@options.parts()
@options.trace()
@options.fit
@click.option("--jobs", "count", type=options.COUNT, default=1_000_000, help="How many arrivals; 1e6 by default.")
@options.seed
@options.threads
@options.quantiles
@options.as_json
@options.plot("the observed law of the workload, or with a trace the model against the replay,")
def simulate(
    count: int,
    seed: int | None,
    threads: int | None,
    quantiles: tuple[float, ...],
    as_json: bool,
    plot: Path | None,
    **model: Any,
) -> None:
    """Estimates the steady state by simulating a queue, given by --arrivals and --work or fitted to a --trace."""
    description = Description.of(model)
    run = description.queue.simulate(count, seed=seed, threads=threads)
    report, replay = Report(run.to_dict()), None
    for row in run._rows():
        report.row(*row)
    report.add_laws(run, quantiles, 3)
    report.note(f"Simulated {run.arrivals:,} arrivals, of which {run.losses:,} were not admitted in full.")
    if description.trace is not None:
        add_fit(report, description)
        replay = add_replay(report, description, description.queue, run.loss_probability.value)
    if plot is not None:
        write_picture(plot, lambda ax: run.workload.plot(ax) if replay is None else plots.replay(replay, run, ax=ax))
    report.show(as_json)


@click.command(short_help="Run a recorded trace through a queue.")
@options.parts("policy", "limit", "speed")
@options.trace(required=True)
@options.seed
@options.output("each job's outcome")
@options.as_json
@options.plot("the workload that each job found")
def replay(seed: int | None, output: Path | None, as_json: bool, plot: Path | None, **model: Any) -> None:
    """Runs the jobs of a --trace, as they were recorded, through a queue that starts empty. No model is fitted."""
    description = Description.of(model)
    description.spare(output)
    service = description.service
    outcome = description.jobs.replay(**service, seed=seed)
    report = Report(outcome.to_dict())
    for name, value in report.data.items():
        report.row(name, f"{value}" if isinstance(value, int) else f"{value:.6g}")
    if output is not None:
        write_table(outcome.to_frame().sort_index().reset_index(), output)
    if plot is not None:
        write_picture(plot, lambda ax: plots.replay(outcome, ax=ax))
    report.show(as_json)
