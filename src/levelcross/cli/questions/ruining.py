"""The command for an insurer's reserve."""

from __future__ import annotations

import math
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np

import levelcross as lc
from levelcross._progress import PROGRESS
from levelcross.cli.answer import FEWEST_DIGITS, LOG_DIGITS, Answer, Picture, figure, percent, rounded
from levelcross.cli.description import Description, shown
from levelcross.cli.questions.insurer_options import GivenReserve, read_claims
from levelcross.parts.laws.builtin import as_law
from levelcross.results.accuracy import quietly
from levelcross.results.drawing import caption, legend, positive, scale_for

#: Every route to a probability of ruin gives this many digits, or warns.
_DIGITS = 6
#: Paths to simulate where there is no exact route: a probability of 1% then has two digits.
_PATHS = 100_000
#: A simulation is asked for a probability only if it would see so many ruins.
_FEWEST_RUINS = 50
#: A search by simulation starts from so many typical claims, and ends within about its own noise.
_FIRST_CAPITAL, _CAPITAL_RTOL = 8, 0.02
#: With no horizon, the picture of the reserve runs for so many claims, and shows so many paths.
_SHOWN_CLAIMS, _SHOWN_PATHS = 200, 8


@dataclass(frozen=True)
class _Question:
    capital: float | None
    probability: float | None
    horizon: float
    discount: float | None
    barrier: float | None
    seed: int

    @property
    def when(self) -> str:
        return f"by time {self.horizon:g}" if self.horizon < math.inf else "ever"

    @property
    def options(self) -> dict[str, Any]:
        return {"horizon": self.horizon} if self.horizon < math.inf else {}


def run_ruin(as_json: bool, plot: Path | None, report: Path | None, **given: Any) -> None:
    """`levelcross ruin`."""
    question = _question(given)
    parts = {name: given.pop(name) for name in ("premium", "loading", "claim_rate", "claims", "per")}
    description = Description.of(given, plot, report)
    answer = Answer(as_json, plot, report)
    claims = read_claims(answer, description, **parts)
    process = claims.process
    if not isinstance(process, lc.RiskProcess) and (question.options or question.capital is None):
        raise click.UsageError("a saved LevyProcess gives ruin from a --capital, with no --horizon or --probability")
    if question.discount is not None and not _is_poisson(process):
        raise click.UsageError("--discount needs Poisson claims: a number as --claim-rate, or --fit poisson")
    precision = _DIGITS if claims.trace is None else LOG_DIGITS
    answer.data["horizon"] = question.horizon
    PROGRESS.step = "Computing ruin"
    # A value that warns still has three digits, which is more than a log's claims can tell.
    with nullcontext() if claims.trace is None else quietly():
        capital = _add_ruin(answer, _with_barrier(process, question.barrier), question, precision)
        _add_interval(answer, claims, question)
        _add_further(answer, process, question, capital, precision)
    claims.add_history(answer, capital, question.horizon)
    answer.setting = _setting(claims, question)
    if isinstance(process, lc.RiskProcess):
        text = "Some futures of the reserve, simulated. One that falls below zero is ruined."
        answer.pictures.append(Picture(text, lambda ax: _draw_paths(ax, claims, question, capital)))
    answer.show()


def _question(given: dict[str, Any]) -> _Question:
    capital, probability, horizon, discount, barrier, seed = (
        given.pop(name) for name in ("capital", "probability", "horizon", "discount", "barrier", "seed")
    )
    if (capital is None) == (probability is None):
        raise click.UsageError("give either --capital, for the probability of ruin, or --probability, for the capital")
    return _Question(capital, probability, math.inf if horizon is None else horizon, discount, barrier, seed or 0)


def _with_barrier(process: Any, barrier: float | None) -> Any:
    """Above a dividend barrier the reserve keeps none of the premium."""
    if barrier is None or not isinstance(process, lc.RiskProcess):
        return process
    return process.replace(premium=lc.Piecewise([barrier], [process.premium, 0.0]))


def _add_ruin(answer: Answer, process: Any, question: _Question, precision: int) -> float:
    """Adds the probability for the capital or the capital for the probability, and returns the capital."""
    answer.certainty = "Computed exactly for this model."
    answer.data["method"] = "exact"
    if question.probability is not None:
        capital = _required_capital(process, question, question.probability)
        answer.data["required_capital"] = capital
        text = rounded(capital, precision if _is_exact(process, question) else FEWEST_DIGITS, up=True)
        answer.row("required_capital", text)
        answer.question = (
            f"What capital keeps the probability of ruin, {question.when}, to {percent(question.probability)}?"
        )
        answer.headline = f"A capital of {text}"
    else:
        capital = question.capital or 0.0
        answer.question = f"How likely is ruin, {question.when}, from a capital of {capital:g}?"
    answer.data["capital"] = capital
    text = "The probability of ruin against the initial capital, on a log scale. The dot is the answer."
    if _is_exact(process, question):
        chance = float(process.ruin_probability(capital, **question.options))
        answer.row("ruin_probability", figure(chance, precision))
        answer.pictures.append(Picture(text, lambda ax: _draw_ruin(ax, process, question, capital, chance)))
    else:
        chance = _add_simulated(answer, process, question, capital)
        answer.pictures.append(Picture(text, lambda ax: _draw_simulated(ax, process, question, capital, chance)))
    answer.data["ruin_probability"] = chance
    answer.headline = answer.headline or f"A probability of {figure(chance, FEWEST_DIGITS)}"
    return capital


def _is_poisson(process: Any) -> bool:
    return not isinstance(getattr(process, "claim_rate", None), lc.Renewal | lc.MarkovArrivals)


def _is_exact(process: Any, question: _Question) -> bool:
    return _is_poisson(process) or not question.options


def _simulated(process: lc.RiskProcess, question: _Question, capital: float, paths: int = _PATHS) -> lc.Estimate:
    PROGRESS.step = "Simulating the reserve"
    with quietly():  # the interval is printed, and says how little a few ruins tell
        return process.simulate(capital, horizon=question.horizon, paths=paths, seed=question.seed).ruin_probability


def _required_capital(process: Any, question: _Question, probability: float) -> float:
    """Exactly, or the least capital at which the upper end of the simulation's interval meets the probability."""
    if _is_exact(process, question):
        return float(process.required_capital(probability, **question.options))
    if probability * _PATHS < _FEWEST_RUINS:
        raise click.UsageError(
            f"--probability {probability:g} is too rare to simulate, and these claims have no exact route to it; "
            "leave out --horizon, or take Poisson claims (--fit poisson for a --trace)"
        )

    def is_enough(capital: float) -> bool:
        return _simulated(process, question, capital).interval()[1] <= probability

    if is_enough(0.0):
        return 0.0
    short = 0.0
    enough = _FIRST_CAPITAL * as_law(process.claims, "claims").scale
    while not is_enough(enough):
        short = enough
        enough *= 2
    while enough - short > _CAPITAL_RTOL * enough:
        middle = (short + enough) / 2
        if is_enough(middle):
            enough = middle
        else:
            short = middle
    return enough


def _add_simulated(answer: Answer, process: lc.RiskProcess, question: _Question, capital: float) -> float:
    estimate = _simulated(process, question, capital)
    low, high = estimate.interval()
    answer.data |= {"method": "simulation", "interval": [low, high]}
    answer.row("ruin_probability", figure(estimate.value, FEWEST_DIGITS))
    answer.row("95% interval", interval := f"{low:.3g} to {high:.3g}")
    answer.notes.append(f"These claims have no exact route to a horizon, so {_PATHS:,} paths were simulated.")
    answer.certainty = f"From simulation, with a 95% interval of {interval}."
    return estimate.value


def _add_interval(answer: Answer, claims: GivenReserve, question: _Question) -> None:
    """For a log: the answers at both ends of the 95% interval of its claims per unit time."""
    if claims.trace is None or not _is_exact(claims.process, question):
        return

    def answer_for(process: Any) -> float:
        barred = _with_barrier(process, question.barrier)
        if question.probability is None:
            return float(barred.ruin_probability(question.capital, **question.options))
        try:
            return _required_capital(barred, question, question.probability)
        except lc.UnstableError:
            return math.inf

    PROGRESS.step = "Computing the interval"
    with suppress(lc.LevelcrossError), quietly():  # a log may be too short to have one
        answer.data["interval"] = ends = [answer_for(process) for process in claims.extremes()]
        answer.row("95% interval", interval := " to ".join(figure(end, FEWEST_DIGITS) for end in ends))
        sentence = f"The interval of {interval} allows for the log's mean claims being uncertain, but not their tail."
        answer.notes.append(sentence)
        answer.certainty += f" {sentence}"


def _add_further(answer: Answer, process: Any, question: _Question, capital: float, precision: int) -> None:
    values = {}
    discount = question.discount
    if discount is not None:
        barred = _with_barrier(process, question.barrier)
        values["discounted_ruin"] = barred.ruin_probability(capital, discount=discount, **question.options)
    if discount and question.barrier is not None:
        values["dividends"] = process.dividends(capital, barrier=question.barrier, discount=discount)
    optional = {"adjustment_coefficient": lambda: getattr(process, "adjustment_coefficient", None)}
    if discount:
        optional["best_barrier"] = lambda: process.best_barrier(discount=discount)
    for name, compute in optional.items():
        with suppress(lc.LevelcrossError):  # not every model has one
            values[name] = compute()
    for name, value in values.items():
        if value is not None:
            answer.data[name] = float(value)
            answer.row(name, figure(float(value), precision))


def _setting(claims: GivenReserve, question: _Question) -> dict[str, str]:
    process = claims.process
    if not isinstance(process, lc.RiskProcess):
        return {"process": shown(process)}
    rows = {f"premium per {claims.unit}": shown(process.premium)}
    if claims.trace is None:
        rows |= {f"claims per {claims.unit}": shown(process.claim_rate), "size of a claim": shown(process.claims)}
    given = {"dividend barrier": question.barrier, "force of interest": question.discount}
    return rows | {name: shown(value) for name, value in given.items() if value is not None}


def _draw_ruin(ax: Any, process: Any, question: _Question, capital: float, chance: float) -> None:
    capitals = np.linspace(0, 1.5 * capital, 40) if capital > 0 else None
    lc.plots.ruin(process, capitals, horizons=[question.horizon], ax=ax)
    ax.plot([capital], [chance], "ko", markersize=5)


def _draw_simulated(ax: Any, process: lc.RiskProcess, question: _Question, capital: float, chance: float) -> None:
    capitals = np.linspace(0, 1.5 * capital, 7)
    chances = np.array([_simulated(process, question, each, _PATHS // 10).value for each in capitals])
    ax.plot(capitals, positive(chances), marker=".", label=f"{question.when}, simulated")
    ax.plot([capital], [chance], "ko", markersize=5)
    ax.set_yscale(scale_for(chances))
    legend(ax)
    caption(ax, "Ruin against capital", "initial capital (units of money)", "probability of ruin")


def _draw_paths(ax: Any, claims: GivenReserve, question: _Question, capital: float) -> None:
    process: Any = _with_barrier(claims.process, question.barrier)
    duration = question.horizon if question.options else _SHOWN_CLAIMS / claims.mean_rate
    for seed in range(_SHOWN_PATHS):
        times, levels = process.sample_path(duration, capital=capital, seed=seed)
        ax.plot(times, levels, linewidth=0.8, color="C3" if min(levels) < 0 else "C0", alpha=0.7)
    ax.axhline(0, color="0.3", linewidth=0.8)
    caption(ax, "Simulated paths of the reserve", claims.time_label, "reserve (units of money)")
