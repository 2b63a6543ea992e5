"""The command that runs a log through a queue."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import levelcross as lc
from levelcross._progress import PROGRESS
from levelcross.cli.answer import FEWEST_DIGITS, Answer, figure
from levelcross.cli.description import Description, setting
from levelcross.cli.questions.fitted import history_picture
from levelcross.cli.questions.summaries import add_quantiles, add_wait, in_words, wait_picture
from levelcross.planning.files import write_table

#: A replay is exact for its log, so it is printed to more digits than a model of it.
_DIGITS = 6


def run_replay(
    seed: int | None,
    quantiles: tuple[float, ...],
    output: Path | None,
    as_json: bool,
    plot: Path | None,
    report: Path | None,
    **model: Any,
) -> None:
    """`levelcross replay`."""
    description = Description.of(model, output, plot, report)
    answer = Answer(as_json, plot, report)
    description.say_read(answer)
    PROGRESS.step = "Replaying the log"
    replay = description.jobs.replay(**description.service, seed=seed)
    answer.data |= replay.to_dict()
    add_replay(answer, replay, description.time_unit)
    add_quantiles(answer, replay, quantiles, _DIGITS)
    answer.question = "What would the jobs of this log have met?"
    answer.headline = in_words(replay.loss_probability, answer.data.get("waiting_time"), description.time_unit)
    answer.certainty = "Exact for these jobs. The intervals below are for another log of the same kind and length."
    answer.setting = setting(description.service)
    if output is not None:
        write_table(replay.to_frame().sort_index().reset_index(), output)
    answer.show()


def add_replay(answer: Answer, replay: lc.Replay, time_unit: str) -> None:
    """Adds a row for each measure of a replay, with its interval where it has one, and its pictures."""
    answer.row("", "replay", "95% interval")
    intervals = answer.data["intervals"] = {}
    for name, value in replay.to_dict().items():
        if value is None:
            continue
        cells = [str(value) if isinstance(value, int) else figure(value, _DIGITS)]
        if (interval := _interval(replay, name)) is not None:
            intervals[name] = interval
            cells.append(" to ".join(figure(end, FEWEST_DIGITS) for end in interval))
        answer.row(name, *cells)
    add_wait(answer, replay, _DIGITS)
    answer.pictures += [history_picture(replay), wait_picture(replay, time_unit)]


def _interval(replay: lc.Replay, name: str) -> tuple[float, float] | None:
    try:
        return replay.interval(name)
    except lc.LevelcrossError:  # a count has none, and nor has a log that is too short
        return None
