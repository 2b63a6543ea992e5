"""A fitted model: what it is, how it holds against its trace, and the command that saves it."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, cast

import levelcross as lc
from levelcross._progress import PROGRESS
from levelcross.analysis.sizing.evaluators import ROUGH_LAW_RTOL, ROUGH_RTOL
from levelcross.cli import terminal
from levelcross.cli.answer import FEWEST_DIGITS, LOG_DIGITS, Answer, Picture, digits, figure
from levelcross.cli.description import Description, service_of
from levelcross.traces.log_question import LOG_RTOL, has_slow_counts

#: Jobs to simulate where a fitted model has no exact route: far more than any log holds, in a fraction of a second.
_SIMULATED_JOBS = 1_000_000
_SCALARS = ("loss_probability", "lost_work_fraction", "idle_probability", "utilization")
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
    if isinstance(queue.arrivals, lc.Renewal) and queue.policy == lc.AcceptAll():
        rtol = ROUGH_RTOL  # only the waits are in doubt, and a long tail makes their digits dear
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


def for_laws(queue: lc.Queue, state: lc.SteadyState | lc.Simulation, answer: Answer) -> lc.SteadyState | lc.Simulation:
    """A coarser result of a fitted model for its laws, whose digits are dear: each recorded size makes a kink.

    With recorded or constant gaps each size makes an atom instead, and even two digits can take seconds.
    """
    if isinstance(state, lc.Simulation):
        return state
    if isinstance(queue.arrivals, lc.Renewal):
        answer.notes.append(f"The model's waits are from {_SIMULATED_JOBS:,} simulated jobs.")
        return queue.simulate(_SIMULATED_JOBS, seed=0)
    return queue.solve(ROUGH_LAW_RTOL)


class _Measures(NamedTuple):
    """One model as `compare` reads it: the waits from one result, and the rest from another."""

    state: lc.SteadyState | lc.Simulation
    laws: lc.SteadyState | lc.Simulation

    def __getattr__(self, name: str) -> Any:
        return getattr(self.state if name in _SCALARS else self.laws, name)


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
    laws: lc.SteadyState | lc.Simulation,
    replay: lc.Replay,
    target: lc.Target | None = None,
) -> None:
    """Adds a table of the model beside the replay, the verdict on it, and their pictures. Waits are from `laws`."""
    PROGRESS.step = "Comparing the model with the replay"
    comparison = lc.compare(cast(Any, _Measures(state, laws)), replay, target)
    answer.data["replay"] = {**replay.to_dict(), **comparison.to_dict()}
    answer.row("", "model", "replay", "")
    precision = min(digits(state.error), LOG_DIGITS) if isinstance(state, lc.SteadyState) else FEWEST_DIGITS
    for row in comparison.rows:
        modelled = figure(row.model, precision if row.name in _SCALARS else FEWEST_DIGITS)
        answer.row(row.label, modelled, figure(row.replay, LOG_DIGITS), _VERDICTS[row.agrees])
    answer.notes.append(f"{comparison.verdict[0].upper()}{comparison.verdict[1:]}.")
    if comparison.agrees is False:
        terminal.warn(comparison.verdict)
    caption = "How often jobs find more work ahead of them than each level, in the model and in the log."
    answer.pictures += [Picture(caption, lambda ax: lc.plots.replay(replay, laws, ax=ax)), history_picture(replay)]


def history_picture(replay: lc.Replay) -> Picture:
    """The workload of a replay over time."""
    return Picture("The workload as the jobs of the log would have made it.", lambda ax: lc.plots.replay(replay, ax=ax))
