"""A fitted model held against the trace that it came from."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from levelcross.cli.model import Description
from levelcross.cli.output import Report, warn
from levelcross.models.queue import Queue

if TYPE_CHECKING:
    from levelcross.traces import Replay

#: Losses within this factor of each other lead to much the same plan.
_CLOSE = 1.25
#: Counts whose square roots differ by this are six standard deviations apart, or three if losses come in runs of four.
_APART = 3.0
#: By Markov's inequality, a true model sees this many times its expected count at most once in this many traces.
_UNLIKELY = 20.0


def add_fit(report: Report, description: Description) -> None:
    """Says which model of the arrivals was taken and why, and whether they are Poisson."""
    trace, note = description.jobs, description.queue.note
    diagnosis = trace.diagnose()
    model = diagnosis.model if description.fit in (None, "auto") else description.fit
    report.data["fit"] = {**diagnosis.to_dict(), "model": model, "recommended": diagnosis.model, "note": note}
    report.note(f"Fitted to {len(trace):,} jobs: {note}.")
    if not diagnosis.poisson:
        report.note("The arrivals are not Poisson.")


def add_replay(
    report: Report, description: Description, queue: Queue, loss: float, quickened: float = 1.0
) -> Replay | None:
    """Replays the trace, `quickened` times as fast, with this queue's policy and speed, and judges its loss."""
    if queue.vacation is not None:
        warn("the model was not checked against the trace, because a replay takes no vacations")
        return None
    trace = description.jobs
    if quickened != 1:
        trace = type(trace)((trace.times - trace.times[0]) / quickened, trace.work)
    replay = trace.replay(queue.policy, speed=queue.speed, seed=0)
    agrees, verdict = compare(loss, replay.losses, replay.jobs)
    report.data["replay"] = {**replay.to_dict(), "agrees": agrees, "verdict": verdict}
    report.note(f"{verdict[0].upper()}{verdict[1:]}.")
    if agrees is False:
        warn(verdict)
    return replay


def compare(loss: float, losses: int, jobs: int) -> tuple[bool | None, str]:
    """Whether a count of losses bears out a loss probability, None if it is too small to tell; and that in words."""
    expected = loss * jobs
    figures = f"the model loses {loss:.3g} and the replay {losses / jobs:.3g} ({losses:,} of {jobs:,} jobs)"
    if expected <= _CLOSE * losses and losses <= _CLOSE * expected:
        return True, f"the model and the replay agree: {figures}"
    if abs(math.sqrt(losses) - math.sqrt(expected)) > _APART or losses > _UNLIKELY * expected:
        side = "understates" if losses > expected else "overstates"
        return False, f"the model and the replay disagree: {figures}; the model {side} the loss, so do not rely on it"
    return None, f"the trace has too few losses to check the model: {figures}"
