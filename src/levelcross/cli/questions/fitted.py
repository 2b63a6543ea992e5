"""A fitted model: what it is, how it holds against its trace, and the command that saves it."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import Any

import levelcross as lc
from levelcross._progress import PROGRESS
from levelcross.analysis.sizing.evaluators import ROUGH_RTOL
from levelcross.cli import terminal
from levelcross.cli.answer import FEWEST_DIGITS, LOG_DIGITS, Answer, Picture, figure
from levelcross.cli.description import Description, service_of
from levelcross.traces.log_question import LOG_RTOL, has_slow_counts

#: Jobs to simulate where a fitted model has no exact route: far more than any log holds, in a fraction of a second.
_SIMULATED_JOBS = 1_000_000
_FINE_MEASURES = ("loss_probability", "lost_work_fraction", "idle_probability", "utilization")
_VERDICTS = {True: "agree", False: "DIFFER", None: ""}


def run_fit(output: Path, as_json: bool, **model: Any) -> None:
    """`levelcross fit`."""
    description = Description.of(model, output)
    answer = Answer(as_json)
    description.say_read(answer)
    lc.save(description.queue, output)
    add_fit(answer, description)
    answer.data["output"] = str(output)
    answer.notes.append(f"Saved the model as {output}. Other commands take it with --model.")
    answer.show()


def solve_or_simulate(
    queue: lc.Queue, answer: Answer, seed: int = 0, rtol: float = LOG_RTOL
) -> lc.SteadyState | lc.Simulation:
    """A fitted model's steady state, to a log's digits or as near as can be had."""
    PROGRESS.step = "Solving the model"
    with suppress(lc.UnsupportedError):
        if not has_slow_counts(queue._system):
            try:
                return queue.solve(rtol)
            except lc.AccuracyError as error:
                if isinstance(error.result, lc.SteadyState) and error.error < ROUGH_RTOL:
                    return queue.solve(ROUGH_RTOL)
    PROGRESS.step = "Simulating the model"
    answer.notes.append(
        f"The model's figures are from {_SIMULATED_JOBS:,} simulated jobs, for want of a quick solution."
    )
    return queue.simulate(_SIMULATED_JOBS, seed=seed)


def for_laws(queue: lc.Queue, state: lc.SteadyState | lc.Simulation) -> lc.SteadyState | lc.Simulation:
    """A coarser solution of a fitted model for its laws, whose digits are dear: each recorded size makes a kink."""
    return queue.solve(ROUGH_RTOL) if isinstance(state, lc.SteadyState) else state


def scalars_of(state: lc.SteadyState | lc.Simulation) -> dict[str, Any]:
    """The measures as plain numbers under the same keys, however they were obtained."""
    values = state.to_dict()
    if isinstance(state, lc.SteadyState):
        return {**values, "method": "exact"}
    estimates = {name: value for name, value in values.items() if isinstance(value, dict)}
    intervals = {name: estimate["interval"] for name, estimate in estimates.items()}
    values |= {name: estimate["value"] for name, estimate in estimates.items()}
    return {**values, "method": "simulation", "intervals": intervals}


def add_fit(answer: Answer, description: Description) -> None:
    """Says which model was taken and why, and whether the arrivals are Poisson."""
    note = description.queue.note
    if description.model is not None:
        answer.notes += [f"The model in {description.model}: {note}."] if note else []
        return
    if description.trace is None:
        return
    diagnosis = description.jobs.diagnose()
    model = diagnosis.model if description.fit in (None, "auto") else description.fit
    answer.data["fit"] = {**diagnosis.to_dict(), "model": model, "recommended": diagnosis.model, "note": note}
    answer.notes.append(f"Fitted to {len(description.jobs):,} jobs: {note}.")
    if not diagnosis.poisson:
        answer.notes.append("The arrivals are not Poisson.")


def replay_for(queue: lc.Queue, trace: lc.Trace) -> lc.Replay | None:
    """The trace, served as this queue serves; None where a replay cannot do that."""
    if queue.vacation is not None:
        terminal.warn("the model was not checked against the trace, because a replay takes no vacations")
        return None
    return trace.replay(**service_of(queue), seed=0)


def add_comparison(
    answer: Answer,
    state: lc.SteadyState | lc.Simulation,
    replay: lc.Replay,
    target: lc.Target | None = None,
    finer: lc.SteadyState | lc.Simulation | None = None,
) -> None:
    """Adds a table of the model beside the replay, the verdict on it, and their pictures.

    The table has four digits for the measures that `finer`, a finer solution of the same model, gives at once.
    """
    PROGRESS.step = "Comparing the model with the replay"
    comparison = lc.compare(state, replay, target)
    answer.data["replay"] = {**replay.to_dict(), **comparison.to_dict()}
    answer.row("", "model", "replay", "")
    for row in comparison.rows:
        is_fine = finer is not None and row.name in _FINE_MEASURES
        modelled = figure(float(getattr(finer, row.name)), LOG_DIGITS) if is_fine else figure(row.model, FEWEST_DIGITS)
        answer.row(row.label, modelled, figure(row.replay, LOG_DIGITS), _VERDICTS[row.agrees])
    answer.notes.append(f"{comparison.verdict[0].upper()}{comparison.verdict[1:]}.")
    if comparison.agrees is False:
        terminal.warn(comparison.verdict)
    caption = "How often jobs find more work ahead of them than each level, in the model and in the log."
    answer.pictures += [Picture(caption, lambda ax: lc.plots.replay(replay, state, ax=ax)), history_picture(replay)]


def history_picture(replay: lc.Replay) -> Picture:
    """The workload of a replay over time."""
    return Picture("The workload as the jobs of the log would have made it.", lambda ax: lc.plots.replay(replay, ax=ax))
