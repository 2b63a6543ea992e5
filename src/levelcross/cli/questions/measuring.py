"""The commands that measure one queue: solve and simulate."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import levelcross as lc
from levelcross._progress import PROGRESS
from levelcross.cli.answer import FEWEST_DIGITS, LOG_DIGITS, Answer, digits, figure
from levelcross.cli.description import Description, setting
from levelcross.cli.questions.fitted import add_comparison, add_fit, for_laws, replay_for, scalars_of, solve_or_simulate
from levelcross.cli.questions.summaries import add_quantiles, add_wait, in_words, law_pictures, wait_picture
from levelcross.numerics.floats import TINY

_QUESTION = "How much is lost, and how long is the wait?"


def run_solve(
    rtol: float | None,
    quantiles: tuple[float, ...],
    as_json: bool,
    plot: Path | None,
    report: Path | None,
    **model: Any,
) -> None:
    """`levelcross solve`."""
    description = Description.of(model, plot, report)
    answer = Answer(as_json, plot, report)
    description.say_read(answer)
    queue = description.queue
    state: lc.SteadyState | lc.Simulation
    if description.is_fitted and rtol is None:
        state = solve_or_simulate(queue, answer)
        answer.data |= scalars_of(state)
        laws = for_laws(queue, state, answer)
    else:
        PROGRESS.step = "Solving"
        state = laws = queue.solve(rtol)
        answer.data |= state.to_dict()
    _finish(answer, description, state, laws, quantiles)


def run_simulate(
    count: int,
    seed: int | None,
    threads: int | None,
    quantiles: tuple[float, ...],
    as_json: bool,
    plot: Path | None,
    report: Path | None,
    **model: Any,
) -> None:
    """`levelcross simulate`."""
    description = Description.of(model, plot, report)
    answer = Answer(as_json, plot, report)
    description.say_read(answer)
    queue = description.queue
    PROGRESS.step = "Simulating"
    run = queue.simulate(count, seed=seed, threads=threads)
    answer.data |= run.to_dict()
    answer.notes.append(f"Simulated {run.arrivals:,} arrivals, of which {run.losses:,} were not admitted in full.")
    _finish(answer, description, run, run, quantiles)


def _finish(
    answer: Answer,
    description: Description,
    state: lc.SteadyState | lc.Simulation,
    laws: lc.SteadyState | lc.Simulation,
    quantiles: tuple[float, ...],
) -> None:
    """The table, which for a trace is the comparison with its replay, and what goes with it. `laws` may be coarser."""
    queue = description.queue
    precision = digits(state.error) if isinstance(state, lc.SteadyState) else FEWEST_DIGITS
    if description.is_fitted:
        precision = min(precision, LOG_DIGITS)
    replay = None if description.trace is None else replay_for(queue, description.jobs)
    add_fit(answer, description)
    if replay is None:
        add_measures(answer, state, precision, laws)
        answer.pictures += law_pictures(laws, description.time_unit)
    else:
        add_wait(answer, laws, precision, in_table=False)
        add_comparison(answer, state, laws, replay)
        answer.pictures.append(wait_picture(laws, description.time_unit))
    add_quantiles(answer, laws, quantiles, precision if laws is state else FEWEST_DIGITS)
    answer.question = _QUESTION
    answer.headline = in_words(float(state.loss_probability), answer.data.get("waiting_time"), description.time_unit)
    answer.certainty = _certainty(state, replay)
    answer.setting = setting(description.service, queue)
    answer.show()


def add_measures(
    answer: Answer, state: lc.SteadyState | lc.Simulation, precision: int, laws: lc.SteadyState | lc.Simulation
) -> None:
    """Adds a row for each measure of a model. The waits are those of `laws`, which may be a coarser solution."""
    if isinstance(state, lc.Simulation):
        heading, *rows = state.rows()
        answer.rows += [("", *heading[1:]), *rows]
        add_wait(answer, state, FEWEST_DIGITS)
        return
    for name, value in state.to_dict().items():
        if name == "mean_number_in_system" and value is None:
            value = _mean_number(state)
        is_shown = name not in ("error", "mean_waiting_time", "log_loss_probability")
        if value is not None and (is_shown or (name == "log_loss_probability" and state.loss_probability < TINY)):
            answer.row(name, figure(value, precision))
    add_wait(answer, laws, precision if laws is state else FEWEST_DIGITS)
    answer.row("error", f"{state.error:.1g}")


def _mean_number(state: lc.SteadyState) -> float | None:
    """It may be infinite, which only JSON cannot say."""
    try:
        return state.mean_number_in_system
    except lc.UnsupportedError:
        return None


def _certainty(state: lc.SteadyState | lc.Simulation, replay: lc.Replay | None) -> str:
    if isinstance(state, lc.Simulation):
        low, high = state.loss_probability.interval()
        sentence = f"From simulation: the 95% interval of the loss is {low:.3g} to {high:.3g}."
    else:
        sentence = f"Exact for this model, to a relative error of {state.error:.0e}."
    if replay is None:
        return sentence
    low, high = replay.interval("loss_probability")
    return (
        f"{sentence} The log itself loses {replay.loss_probability:.3g}, with a 95% interval of {low:.3g} to "
        f"{high:.3g}, and has a mean wait of {figure(replay.mean_waiting_time, FEWEST_DIGITS)}."
    )
