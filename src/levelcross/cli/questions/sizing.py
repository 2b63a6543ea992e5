"""The command that finds what meets a target: from a model, or from a log."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import click

import levelcross as lc
from levelcross._progress import PROGRESS
from levelcross.analysis.sizing.evaluators import ROUGH_RTOL
from levelcross.cli import terminal
from levelcross.cli.answer import FEWEST_DIGITS, LOG_DIGITS, MOST_DIGITS, Answer, Picture, digits, figure, rounded
from levelcross.cli.description import Description, service_of, setting
from levelcross.cli.questions.fitted import add_comparison, add_fit, for_laws, replay_for, scalars_of, solve_or_simulate
from levelcross.cli.questions.measuring import add_measures
from levelcross.cli.questions.replaying import add_replay
from levelcross.cli.questions.sought import SOUGHT, Choice, draw_target, target_in_words
from levelcross.cli.questions.summaries import add_wait, wait_picture
from levelcross.parts.checks import is_number
from levelcross.traces import LOG_RTOL

#: The measures at the answer are for orientation, so they get fewer digits than the answer.
_MEASURE_DIGITS = 6
_BASES = {
    "replay": "It is what just meets the target in the replay of the log",
    "model": "The log is too short to show so rare a miss, so it comes from the fitted model",
    "simulation": "The log is too short to show so rare a miss, so it comes from a simulation of the fitted model",
}


def run_size(
    find: str, rtol: float | None, seed: int | None, as_json: bool, plot: Path | None, report: Path | None, **given: Any
) -> None:
    """`levelcross size`."""
    parts = {name: given.pop(name) for name in lc.Target._fields}
    if all(value is None for value in parts.values()):
        raise click.UsageError(
            "size needs a target; add --loss, --lost-work, --wait with --share, --mean-wait or --idle"
        )
    target = lc.Target(**parts)
    sought = SOUGHT[find]
    description = _with_stand_in(Description.of(given, plot, report), find)
    _check_losing(description, target, find)
    answer = Answer(as_json, plot, report)
    answer.data |= {"loss": target.loss, "target": {name: value for name, value in parts.items() if value is not None}}
    description.say_read(answer, find)
    answer.question = f"{sought.question} so that {target_in_words(target, description.time_unit)}?"
    PROGRESS.step = f"Seeking the {sought.noun}"
    if description.trace is None or description.model is not None or description.vacation is not None:
        _size_model(answer, description, sought, target, rtol, seed or 0)
    else:
        _size_log(answer, description, sought, target, rtol, seed or 0)
    answer.show()


def _with_stand_in(description: Description, find: str) -> Description:
    """What is sought may be left out, so the model gets some value for it."""
    if find == "limit" and description.policy not in (None, "none"):
        return description.with_default(find, 1.0)
    if find == "arrivals" and description.trace is None and description.model is None:
        return description.with_default(find, 1.0)
    return description


def _check_losing(description: Description, target: lc.Target, find: str) -> None:
    has_limit = hasattr(description.service["policy"], "limit")
    if find == "limit" and not has_limit:
        raise click.UsageError(
            "--find limit needs a policy; add --policy partial, complete or impatience, or --find something else"
        )
    can_lose = find == "capacity" or description.service["capacity"] or description.service["policy"] != lc.AcceptAll()
    if not can_lose and target.wait is None and target.mean_wait is None and target.idle is None:
        raise click.UsageError(
            "a target on the loss needs a way to lose jobs; add --policy with --limit, or --capacity"
        )


def _size_model(
    answer: Answer, description: Description, sought: Choice, target: lc.Target, rtol: float | None, seed: int
) -> None:
    given = description.queue
    if rtol is None and description.is_fitted:
        rtol = LOG_RTOL
    question = getattr(given, sought.method)
    try:
        value = question(target, rtol=rtol)
        basis = "model"
    except lc.UnsupportedError:
        PROGRESS.step = f"Seeking the {sought.noun} by simulation"
        value = question(target, method="simulate", seed=seed)
        basis = "simulation"
    answer.data["basis"] = basis
    is_factor = sought.is_scaled and not is_number(getattr(given, sought.name))
    queue = sought.model_at(given, value)
    if queue is None:
        _add_value(answer, sought, target, value, MOST_DIGITS, is_factor)
        answer.notes.append(f"The target is met at any {sought.noun}.")
        answer.pictures.append(Picture("The target's measure.", lambda ax: draw_target(ax, sought, target, 1.0, given)))
        return
    state = solve_or_simulate(queue, answer, seed) if basis == "simulation" or description.is_fitted else queue.solve()
    precision = FEWEST_DIGITS if basis == "simulation" else digits(max(state.error, rtol or 0.0))
    _add_value(answer, sought, target, value, precision, is_factor)
    answer.data |= scalars_of(state)
    if basis == "simulation":
        answer.certainty = "It was sized by simulation, erring on the safe side."
        answer.notes.insert(0, answer.certainty)
    else:
        answer.certainty = f"Exact for this model, whose measures have a relative error of {state.error:.0e}."
    answer.pictures.append(Picture(sought.caption, lambda ax: draw_target(ax, sought, target, value, given)))
    add_fit(answer, description)
    replay = None
    if description.trace is not None:
        quickening = float(state.arrival_rate) / description.jobs.arrival_rate if sought.name == "arrivals" else 1.0
        replay = replay_for(queue, description.jobs.quickened(quickening))
    laws = for_laws(queue, state, answer) if description.is_fitted else state
    if replay is None:
        _add_service_level(answer, laws, target, min(precision, _MEASURE_DIGITS))
        add_measures(answer, state, min(precision, _MEASURE_DIGITS), laws)
        answer.pictures.append(wait_picture(laws, description.time_unit))
    else:
        add_comparison(answer, state, laws, replay, target)
    answer.setting = setting(service_of(queue), queue)


def _size_log(
    answer: Answer, description: Description, sought: Choice, target: lc.Target, rtol: float | None, seed: int
) -> None:
    trace = description.jobs
    sizing = trace.size(target, find=sought.name, **description.service, **description.fitting, rtol=rtol, seed=seed)
    is_factor = sought.name == "speed" and not is_number(description.service["speed"])
    _add_value(answer, sought, target, sizing.value, LOG_DIGITS, is_factor)
    low, high = (figure(end, FEWEST_DIGITS) for end in sizing.interval)
    answer.row("95% interval", f"{low} to {high}")
    answer.row("basis", sizing.basis)
    answer.certainty = f"{_BASES[sizing.basis]}. As the log is a finite sample, its 95% interval is {low} to {high}."
    answer.notes.append(f"{_BASES[sizing.basis]}.")
    if sizing.basis != "replay" and sizing.value != sizing.by_model:
        answer.notes.append("The model's own answer would miss the target in the replay, so the replay's is given.")
    with_model = answer.is_full or sizing.basis != "replay" or sizing.other_is_quick
    if sizing.basis != "replay" or sizing.other_is_quick:
        other = "by_model" if sizing.basis == "replay" else "by_replay"
        if (value := getattr(sizing, other)) is not None:
            answer.row(other, figure(value, LOG_DIGITS))
    answer.data |= sizing.to_dict()
    answer.setting = setting(sizing.arguments)
    queue = description.queue if with_model else None
    answer.pictures.append(
        Picture(sought.caption, lambda ax: draw_target(ax, sought, target, sizing.value, queue, description))
    )
    if queue is None or not _add_model(answer, description, sizing, target, seed):
        answer.data["replay"] = sizing.replay.to_dict()
        add_replay(answer, sizing.replay, description.time_unit)
        _add_service_level(answer, sizing.replay, target, LOG_DIGITS)


def _add_model(answer: Answer, description: Description, sizing: lc.Sizing, target: lc.Target, seed: int) -> bool:
    """Adds the fitted model at the answer beside the replay, if it has a steady state there."""
    add_fit(answer, description)
    try:
        queue = sizing.trace.fit(**sizing.arguments, **description.fitting)
        state = solve_or_simulate(queue, answer, seed, ROUGH_RTOL)
    except (lc.UnstableError, lc.AccuracyError, lc.ModelError) as error:
        terminal.warn(f"the fitted model gives no figures at this answer: {error}")
        return False
    answer.data |= scalars_of(state)
    laws = for_laws(queue, state, answer)
    add_wait(answer, laws, LOG_DIGITS, in_table=False)
    add_comparison(answer, state, laws, sizing.replay, target)
    return True


def _add_value(
    answer: Answer, sought: Choice, target: lc.Target, value: float, precision: int, is_factor: bool
) -> None:
    """The answer itself, rounded toward the side on which the target is still met."""
    text = str(value) if sought.is_whole else rounded(value, precision, up=not sought.is_highest(target))
    answer.row(sought.method + " (a factor)" * is_factor, text)
    answer.data = {sought.method: value, "is_factor": is_factor, **answer.data}
    if not is_factor and (sought.name == "limit" or 0 < value < math.inf):
        answer.data[sought.name] = value
    answer.headline = f"{text} times the given {sought.noun}" if is_factor else sought.headline.format(text)
    if sought.is_whole and value == 1:
        answer.headline = answer.headline.removesuffix("s")


def _add_service_level(answer: Answer, result: Any, target: lc.Target, precision: int) -> None:
    if target.wait is not None:
        answer.data["service_level"] = level = float(result.service_level(target.wait))
        answer.row("service_level", figure(level, precision))
