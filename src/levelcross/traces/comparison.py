"""A model held against the replay of the log that it was fitted to."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from levelcross import _pickling
from levelcross.errors import AccuracyError, UnsupportedError
from levelcross.parts.target import Target, as_target
from levelcross.results.accuracy import quietly
from levelcross.simulation import series_intervals
from levelcross.traces.replay import Replay

if TYPE_CHECKING:
    from levelcross.analysis.steady.steady_state import SteadyState
    from levelcross.simulation import Simulation

#: Values within this factor of each other lead to much the same plan.
_CLOSE = 1.25
#: Values further apart than this lead to different plans, however noisy the log. Between the two, its noise decides.
_FAR = 1.5
#: Counts whose square roots differ by this are six standard deviations apart, or three if misses come in runs of four.
_APART = 3.0
#: By Markov's inequality, a true model sees this many times its expected count at most once in this many logs.
_UNLIKELY = 20.0
#: Jobs that must lie beyond a quantile, or be expected to miss, for a log to bear a value out.
_FEWEST_JOBS = 5
#: So many misses bear out a value that is not far off and that chance can explain.
_MANY_JOBS = 100
#: Waits that differ by less than this share of a mean service time are alike, although one of them may be 0.
_NEGLIGIBLE_WAIT = 0.05
_QUANTILES = (0.5, 0.95, 0.99)


@dataclass(frozen=True)
class MeasureComparison:
    """One measure of a model, beside that of a replay.

    Attributes:
        name: Such as "loss_probability" or "waiting_time_0.99".
        label: The same in words.
        model: The model's value.
        replay: The replay's.
        agrees: Whether they are alike; `None` if the log holds too few events to tell.

    Examples:
        >>> print(lc.MeasureComparison("utilization", "utilization", 0.5, 0.52, True))
        utilization 0.5 against 0.52
    """

    name: str
    label: str
    model: float
    replay: float
    agrees: bool | None

    def __str__(self) -> str:
        digits = 3
        if self.name == "service_level" and (late := 1 - min(self.model, self.replay)) > 0:
            digits = max(1 - math.floor(math.log10(late)), digits)  # 0.9999 and 0.9995 must not both read 1
        return f"{self.label} {self.model:.{digits}g} against {self.replay:.{digits}g}"

    def __reduce__(self) -> _pickling.Recipe:
        return _pickling.built("MeasureComparison", asdict(self))


@dataclass(frozen=True)
class Comparison:
    """What `compare` found. It prints as its verdict.

    Attributes:
        rows: One for each measure.
        agrees: False if any measure differs. `None` if the log cannot check the loss or a targeted measure.
        verdict: The same in a sentence, which names the measures.

    Examples:
        >>> trace = lc.Trace(np.arange(1000), 0.5)
        >>> lc.compare(lc.Queue(1, 0.5).solve(), trace.replay()).differing
        ('mean wait', '95% wait', '99% wait')
    """

    rows: tuple[MeasureComparison, ...]
    agrees: bool | None
    verdict: str

    @property
    def differing(self) -> tuple[str, ...]:
        """The labels of the measures that differ."""
        return tuple(row.label for row in self.rows if row.agrees is False)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON.

        Examples:
            >>> lc.compare(lc.Queue(1, 0.5).solve(), lc.Trace(np.arange(1000), 0.5).replay()).to_dict()["agrees"]
            False
        """
        rows = [asdict(row) | {"model": row.model if math.isfinite(row.model) else None} for row in self.rows]
        return {"agrees": self.agrees, "verdict": self.verdict, "differing": list(self.differing), "measures": rows}

    def __str__(self) -> str:
        return self.verdict

    def __reduce__(self) -> _pickling.Recipe:
        return _pickling.built("Comparison", vars(self))


def compare(
    model: SteadyState | Simulation,
    replay: Replay,
    target: float | Target | None = None,
    *,
    quantiles: Sequence[float] = _QUANTILES,
) -> Comparison:
    """Hold a model against a replay with the same policy, speed and servers.

    It compares the loss, the lost work, the time empty, the utilization, the mean wait and its quantiles, and the
    service level of a target. A measure that the model cannot give is left out.

    Args:
        model: The result of `solve` or `simulate`.
        replay: The result of `Trace.replay`.
        target: What the model is used to size for, if anything.
        quantiles: Of the wait.

    Examples:
        >>> rng = np.random.default_rng(1)
        >>> trace = lc.Trace(rng.exponential(1.25, 50_000).cumsum(), rng.exponential(1, 50_000))
        >>> policy = lc.Impatience(5)
        >>> lc.compare(lc.Queue(0.8, stats.expon(), policy).solve(), trace.replay(policy)).agrees
        True
    """
    target = None if target is None else as_target(target)
    with quietly():  # two digits are enough here, and whoever prints these values warns of them
        rows = tuple(_rows(model, replay, target, quantiles))
    if differing := [row for row in rows if row.agrees is False]:
        figures = "; ".join(map(str, differing))
        return Comparison(rows, False, f"the model and the replay disagree: {figures}; do not rely on the model there")
    agreed = _listed([row.label for row in rows if row.agrees])
    can_lose = bool(rows[0].model or rows[0].replay)
    needed = _targeted(target) | ({"loss_probability"} if can_lose else set())
    unchecked = [row for row in rows if row.agrees is None and row.name in needed]
    if agreed and not unchecked:
        figures = f" ({rows[0]})" if can_lose else ""
        return Comparison(rows, True, f"the model and the replay agree on {agreed}{figures}")
    events, count = "jobs", ""
    if rows[0] in unchecked:
        events, count = "losses", f" ({replay.losses:,} of {replay.jobs:,} jobs lost)"
    elif late := next((row for row in unchecked if row.name == "service_level"), None):
        events, count = "late jobs", f" ({round((1 - late.replay) * replay.jobs):,} of {replay.jobs:,} jobs late)"
    elif any(row.name == "idle_probability" for row in unchecked):
        events = "empty spells"
    verdict = f"the trace has too few {events} to check the model: {'; '.join(map(str, unchecked or rows))}{count}"
    return Comparison(rows, None, verdict + (f"; the two are alike in {agreed}" if agreed else ""))


def _targeted(target: Target | None) -> set[str]:
    parts = {
        "loss": "loss_probability",
        "lost_work": "lost_work_fraction",
        "idle": "idle_probability",
        "mean_wait": "mean_waiting_time",
        "share": "service_level",
    }
    return {name for part, name in parts.items() if getattr(target, part, None) is not None}


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _rows(model: Any, replay: Replay, target: Target | None, quantiles: Sequence[float]) -> Iterator[MeasureComparison]:
    def share(name: str, label: str) -> MeasureComparison:
        modelled, seen = float(getattr(model, name)), getattr(replay, name)
        agrees = _shares_agree(modelled, seen, replay.jobs, lambda: _is_within(modelled, replay.interval(name)))
        return MeasureComparison(name, label, modelled, seen, agrees)

    yield share("loss_probability", "loss")
    with suppress(UnsupportedError, AccuracyError):
        yield share("lost_work_fraction", "lost work")
    yield share("idle_probability", "time empty")
    yield share("utilization", "utilization")
    if not replay.admitted.any():
        return
    with suppress(UnsupportedError, AccuracyError):
        yield _mean_wait(float(model.mean_waiting_time), replay)
    with suppress(UnsupportedError, AccuracyError):
        for level in quantiles:
            yield _wait_quantile(float(model.waiting_time.ppf(level)), replay, level)
    if target is not None and target.wait is not None:
        with suppress(UnsupportedError, AccuracyError):
            yield _service_level(float(model.service_level(target.wait)), replay, target.wait)


def _mean_wait(modelled: float, replay: Replay) -> MeasureComparison:
    seen = replay.mean_waiting_time
    agrees = None
    if replay.admitted.sum() >= _UNLIKELY:
        agrees = _waits_agree(
            modelled, seen, replay, lambda: _is_within(modelled, replay.interval("mean_waiting_time"))
        )
    return MeasureComparison("mean_waiting_time", "mean wait", modelled, seen, agrees)


def _wait_quantile(modelled: float, replay: Replay, level: float) -> MeasureComparison:
    def is_noise() -> bool:
        later = (replay.waits > modelled).astype(float)
        return _is_within(1 - level, series_intervals.interval(later, replay.admitted.astype(float), share=True))

    seen = float(replay.waiting_time.ppf(level))
    has_enough = min(level, 1 - level) * replay.admitted.sum() >= _FEWEST_JOBS
    agrees = _waits_agree(modelled, seen, replay, is_noise) if has_enough else None
    label = "median wait" if level == 0.5 else f"{100 * level:.10g}% wait"
    return MeasureComparison(f"waiting_time_{level:.10g}", label, modelled, seen, agrees)


def _service_level(modelled: float, replay: Replay, wait: float) -> MeasureComparison:
    """Levels of 99% and 99.9% are far apart, so it is the shares of late jobs that are compared."""

    def is_noise() -> bool:
        return _is_within(modelled, replay.interval("service_level", wait=wait))

    seen = replay.service_level(wait)
    agrees = _shares_agree(max(1 - modelled, 0), 1 - seen, replay.jobs, is_noise)
    return MeasureComparison("service_level", "service level", modelled, seen, agrees)


def _shares_agree(modelled: float, seen: float, jobs: int, is_noise: Callable[[], bool]) -> bool | None:
    """Judges two shares as counts of jobs. That neither side has any event is no evidence for the model."""
    expected, count = modelled * jobs, seen * jobs
    if count >= 1 and count > _UNLIKELY * expected:
        return False
    if _ratio(expected, count) <= _CLOSE:
        return True if count >= _FEWEST_JOBS else None
    if abs(math.sqrt(count) - math.sqrt(expected)) <= _APART:
        return True if count >= _MANY_JOBS and _ratio(expected, count) <= _FAR else None
    return _ratio(expected, count) <= _FAR and is_noise()


def _waits_agree(modelled: float, seen: float, replay: Replay, is_noise: Callable[[], bool]) -> bool:
    service = replay.mean_sojourn_time - replay.mean_waiting_time
    is_negligible = abs(modelled - seen) <= _NEGLIGIBLE_WAIT * service < math.inf
    ratio = _ratio(modelled, seen)
    return is_negligible or ratio <= _CLOSE or (ratio <= _FAR and is_noise())


def _ratio(first: float, second: float) -> float:
    """The larger over the smaller."""
    smaller, larger = sorted([first, second])
    if smaller == larger:
        return 1.0
    return larger / smaller if smaller > 0 else math.inf


def _is_within(value: float, interval: tuple[float, float]) -> bool:
    return bool(interval[0] <= value <= interval[1])
