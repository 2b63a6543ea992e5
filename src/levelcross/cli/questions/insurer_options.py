"""From the options of `ruin` to a reserve: written out, saved, or fitted to a file of dated claims."""

from __future__ import annotations

from collections import deque
from typing import Any, NamedTuple

import click
import numpy as np

import levelcross as lc
from levelcross._progress import PROGRESS
from levelcross.cli import terminal
from levelcross.cli.answer import LOG_DIGITS, Answer, Picture, figure
from levelcross.cli.description import Description, flag
from levelcross.cli.options import PERIODS
from levelcross.parts.laws.builtin import as_law
from levelcross.results.drawing import caption
from levelcross.simulation import series_intervals

#: A premium so many times the claims is taken for one per year or day, where the dates were read in seconds.
_IMPLAUSIBLE_COVER = 50


class GivenReserve(NamedTuple):
    """A reserve, with the log that it was fitted to, if any, in the unit of time that was asked for."""

    process: lc.RiskProcess | lc.LevyProcess
    trace: lc.Trace | None = None
    per: str | None = None

    @property
    def unit(self) -> str:
        return self.per or "unit time"

    @property
    def time_label(self) -> str:
        return f"time ({self.per}s)" if self.per else "time (units of time)"

    @property
    def mean_rate(self) -> float:
        """About how many claims come per unit time."""
        rate: Any = getattr(self.process, "claim_rate", 1.0)
        return float(getattr(rate, "mean_rate", rate(0.0) if callable(rate) else rate)) or 1.0

    def extremes(self) -> list[Any]:
        """The fitted reserve with claims as seldom and as often as the 95% interval of the log's outgo allows."""
        assert self.trace is not None and isinstance(self.process, lc.RiskProcess)
        work = self.trace.work[1:]
        gaps = np.diff(self.trace.times)
        factors = np.array(series_intervals.interval(work, gaps, share=False)) * gaps.sum() / work.sum()
        rate: Any = self.process.claim_rate
        rates = [factor * rate if isinstance(rate, float) else rate.scaled(factor) for factor in factors.tolist()]
        return [self.process.replace(claim_rate=each) for each in rates]

    def add_history(self, answer: Answer, capital: float, horizon: float) -> None:
        """Holds the model against the log: the capital that its own claims would have needed, and that reserve."""
        premium = getattr(self.process, "premium", None)
        if self.trace is None or not isinstance(premium, float):
            return
        times = self.trace.times - self.trace.times[0]
        after = premium * times - np.cumsum(self.trace.work)
        before = after + self.trace.work
        needed = _deepest_fall(times, before, after, horizon)
        answer.data["replay"] = {"capital_needed": needed, "is_ruined": needed > capital}
        answer.row("capital_needed_in_log", figure(needed, LOG_DIGITS))
        answer.notes.append(
            f"Started at the worst moment of the log, the reserve would have needed a capital of "
            f"{figure(needed, LOG_DIGITS)}, so this one would {'not ' * (needed > capital)}have been enough."
        )

        def draw(ax: Any) -> None:
            ax.plot(np.repeat(times, 2), capital + np.column_stack([before, after]).ravel(), linewidth=0.8)
            ax.axhline(0, color="0.3", linewidth=0.8)
            caption(ax, "The reserve under the claims of the log", self.time_label, "reserve (units of money)")

        answer.pictures.append(Picture("The reserve as the claims of the log would have made it.", draw))


def _deepest_fall(times: Any, before: Any, after: Any, horizon: float) -> float:
    """The largest fall of the reserve within the horizon, from just before one claim to just after another."""
    fall = 0.0
    highs: deque[int] = deque()  # the claims within the horizon before which the reserve was higher than ever since
    for claim, time in enumerate(times.tolist()):
        while highs and before[highs[-1]] <= before[claim]:
            highs.pop()
        highs.append(claim)
        while times[highs[0]] < time - horizon:
            highs.popleft()
        fall = max(fall, float(before[highs[0]] - after[claim]))
    return fall


def read_claims(
    answer: Answer,
    description: Description,
    premium: Any,
    loading: float | None,
    claim_rate: Any,
    claims: Any,
    per: str | None,
) -> GivenReserve:
    """The reserve that the options describe."""
    if premium is not None and loading is not None:
        raise click.UsageError("--loading cannot go with --premium; give one of them")
    parts = {"premium": premium, "claim_rate": claim_rate, "claims": claims}
    given = {name: value for name, value in parts.items() if value is not None}
    trace = None
    if description.trace is not None:
        if claim_rate is not None or claims is not None or description.model is not None:
            raise click.UsageError("--claim-rate, --claims and --model cannot go with --trace, which gives the claims")
        trace, fitted = _fit(answer, description, per, premium)
        given |= {"claim_rate": fitted.arrivals, "claims": fitted.work}
    elif per is not None:
        raise click.UsageError("--per needs --trace FILE")
    saved = description.saved
    if isinstance(saved, lc.LevyProcess) and not given and loading is None:
        return GivenReserve(saved)
    if isinstance(saved, lc.RiskProcess):
        given = {name: getattr(saved, name) for name in parts} | given
    elif isinstance(saved, lc.Queue) and not isinstance(saved.work, lc.MarkovWork):
        given = {"claim_rate": saved.arrivals, "claims": saved.work} | given
    elif saved is not None:
        raise click.UsageError(f"--model {description.model!r} holds no independent claims; use --trace or --claims")
    if loading is not None and "claim_rate" in given and "claims" in given:
        given["premium"] = (1 + loading) * _mean_outgo(given["claim_rate"], given["claims"])
    if missing := [flag(name) for name in parts if name not in given]:
        raise click.UsageError(
            f"missing {' and '.join(missing)}; give --premium or --loading, and --claim-rate with --claims, or --trace"
        )
    return GivenReserve(lc.RiskProcess(**given), trace, per)


def _fit(answer: Answer, description: Description, per: str | None, premium: Any) -> tuple[lc.Trace, lc.Queue]:
    """The log in the unit of time that was asked for, and its model. Says what was read."""
    read = description.jobs
    is_in_seconds = description.time_unit == "seconds"
    if per is not None and not is_in_seconds:
        raise click.UsageError("--per needs dates, and these times are plain numbers; add --time-unit, or leave it out")
    trace = read if per is None else read.quickened(PERIODS[per])
    outgo = trace.arrival_rate * trace.mean_work
    unit = per or ("second" if is_in_seconds else "unit time")
    sentence = read.describe().replace(" job", " claim", 1)
    sentence += f" That is {trace.arrival_rate:.4g} claims per {unit}, costing {figure(outgo, LOG_DIGITS)}."
    if isinstance(premium, float) and premium:
        sentence += f" They take {outgo / premium:.3g} of the premium."
        if is_in_seconds and per is None and premium > _IMPLAUSIBLE_COVER * outgo:
            terminal.warn("the premium is per second, and far above the claims; if it is per year, add --per year")
    answer.say_read(sentence, description.read_data())
    PROGRESS.step = "Fitting a model"
    fitted = trace.fit(arrivals=description.fit or "auto", work="independent")
    answer.data["fit"] = {"note": fitted.note}
    answer.notes.append(
        f"Fitted to {len(trace):,} claims: {fitted.note}. It has no claim larger than the log's largest."
    )
    return trace, fitted


def _mean_outgo(claim_rate: Any, claims: Any) -> float:
    if isinstance(claim_rate, lc.Piecewise):
        raise click.UsageError("--loading needs claims whose rate does not depend on the reserve; give --premium")
    return float(getattr(claim_rate, "mean_rate", claim_rate)) * as_law(claims, "claims").mean()
