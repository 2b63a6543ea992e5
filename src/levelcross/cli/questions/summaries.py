"""The measures that commands print, for a steady state, a simulation or a replay alike."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import levelcross as lc
from levelcross._progress import PROGRESS
from levelcross.cli import terminal
from levelcross.cli.answer import FEWEST_DIGITS, Answer, Picture, figure
from levelcross.cli.options import PERIODS

#: The quantiles of the wait that are always printed, by their names in the table.
WAIT_QUANTILES = {"median": 0.5, "95%": 0.95, "99%": 0.99}
_LAWS = ("workload", "waiting_time", "sojourn_time")


def add_wait(answer: Answer, result: Any, precision: int, *, in_table: bool = True) -> None:
    """Adds the mean wait and its usual quantiles, as far as this result has them."""
    summary = summary_of(result, "waiting_time", list(WAIT_QUANTILES.values()))
    if summary is None:
        return
    answer.data["waiting_time"] = summary
    if in_table:
        if all(row[0] != "mean_waiting_time" for row in answer.rows):  # where it stands with its interval
            answer.row("wait, mean", figure(summary["mean"], precision))
        for name, value in zip(WAIT_QUANTILES, summary["quantiles"].values(), strict=False):
            answer.row(f"wait, {name}", figure(value, precision))


def add_quantiles(answer: Answer, result: Any, shares: Sequence[float], precision: int) -> None:
    """Adds the mean and these quantiles of each law that this result has."""
    for name in _LAWS if shares else ():
        summary = summary_of(result, name, shares)
        if summary is None:
            continue
        answer.row(f"{name}, mean", figure(summary["mean"], precision))
        for share, value in summary["quantiles"].items():
            answer.row(f"{name}, {share} quantile", figure(value, precision))
        summary["quantiles"] |= answer.data.get(name, {}).get("quantiles", {})
        answer.data[name] = summary


def summary_of(result: Any, name: str, shares: Sequence[float]) -> dict[str, Any] | None:
    """A law's mean and quantiles; None if it has no such law. What cannot be computed is left out, with a warning."""
    PROGRESS.step = f"Computing the {name.replace('_', ' ')}"
    summary = None
    try:
        law = getattr(result, name, None)
        if law is not None:
            summary = {"mean": law.mean(), "quantiles": {}}
            summary["quantiles"] = dict(zip(map("{:.15g}".format, shares), law.ppf(shares).tolist(), strict=True))
    except lc.UnsupportedError:
        pass
    except lc.AccuracyError as error:
        terminal.warn(str(error))
    return summary


def law_pictures(result: Any, unit: str) -> list[Picture]:
    """The workload and the wait of a solved or simulated queue."""
    pictures = [Picture("The workload over time: how often it is at each level.", lambda ax: result.workload.plot(ax))]
    return [*pictures, wait_picture(result, unit)]


def wait_picture(result: Any, unit: str) -> Picture:
    """The tail of the wait, or where that is not known, of the workload that jobs find."""

    def draw(ax: Any) -> None:
        try:
            result.waiting_time.plot(ax, kind="tail")
            ax.set_xlabel(f"waiting time ({unit})")
        except lc.UnsupportedError:
            result.workload_at_arrival.plot(ax, kind="tail")

    return Picture("How often a job meets a longer delay than each value, on a log scale.", draw)


def in_words(loss: float, wait: dict[str, Any] | None, unit: str, precision: int = FEWEST_DIGITS) -> str:
    """The headline of a system: its loss and its wait."""
    share = f"{100 * loss:.{precision}g}% of jobs are" if loss >= 1e-4 else f"A share of {loss:.{precision}g} is"
    sentence = f"{share} lost" if loss else "No job is lost"
    return sentence + (f", and the mean wait is {_time_in_words(wait['mean'], unit, precision)}" if wait else "")


def _time_in_words(time: float, unit: str, precision: int) -> str:
    """Many seconds are easier to picture in a larger unit."""
    for name in ("year", "day", "hour", "minute") if unit == "seconds" else ():
        if 2 * PERIODS[name] <= time < math.inf:
            return f"{figure(time / PERIODS[name], precision)} {name}s"
    return f"{figure(time, precision)} {unit}"
