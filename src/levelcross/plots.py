"""Pictures, drawn with matplotlib (the extra `plot`). Each function takes axes or makes its own, and returns them."""

from __future__ import annotations

import inspect
import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from levelcross._types import Array, Seed
from levelcross.analysis.steady.steady_state import SteadyState
from levelcross.errors import AccuracyError, LevelcrossError, ModelError, UnstableError, UnsupportedError
from levelcross.models.queue import Queue
from levelcross.parts import checks
from levelcross.parts.frozen import describe
from levelcross.parts.policies import CompleteRejection, Impatience, PartialRejection
from levelcross.parts.policy import Policy
from levelcross.results.accuracy import quietly
from levelcross.results.display import roughly
from levelcross.results.drawing import axes, caption, legend, positive, scale_for
from levelcross.simulation import SamplePath, Simulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

    from levelcross.models.levy import LevyProcess
    from levelcross.models.mountain import Mountain
    from levelcross.models.risk import RiskProcess
    from levelcross.traces import Replay

__all__ = ["loss_curves", "path", "replay", "ruin", "sweep"]

#: More points than this are finer than a screen, and only make the file large.
_MOST_POINTS = 2000
#: More lines than this cannot be told apart, and a line with fewer points than the second gets markers.
_MOST_LINES, _FEW_POINTS = 12, 25
#: Points on a curve that comes from one solve, and on one that costs a solve for each.
_SMOOTH, _COSTLY = 120, 15
#: With no limit to go by, losses are drawn up to a limit of so many typical jobs.
_DEFAULT_JOBS = 30
#: Ruin is drawn out to the capital that brings it down to this share of its value at zero.
_DEEPEST_RUIN = 1e-4
#: That capital is sought within this factor of one unit of money.
_MONEY_RANGE = 1e16
_NAMES: dict[type, str] = {
    PartialRejection: "partial rejection",
    CompleteRejection: "complete rejection",
    Impatience: "impatience",
}
#: The unit of each axis and measure of a sweep that has one.
_UNITS = {
    "limit": "units of work",
    "work": "units of work",
    "vacation": "units of work",
    "speed": "work per unit time",
    "arrivals": "jobs per unit time",
    "arrival_rate": "jobs per unit time",
    "throughput": "jobs per unit time",
    "capacity": "jobs",
    "mean_number_in_system": "jobs",
}


def loss_curves(
    queue: Queue,
    limits: ArrayLike | None = None,
    *,
    policies: Iterable[Policy | type[Policy]] = tuple(_NAMES),
    asymptotes: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """The loss against the limit on a log scale, a curve for each policy.

    Args:
        queue: Gives everything but the policy.
        limits: By default, up to one and a half times the queue's own limit.
        policies: Policies that have a limit, or their classes. One that the solver does not support is left out.
        asymptotes: Whether to add, dashed, each asymptote that is known.
        ax: Where to draw.

    Examples:
        >>> ax = lc.plots.loss_curves(lc.Queue(0.8, stats.expon()), [5, 10, 20])
    """
    _require(isinstance(queue, Queue), "queue", queue, "a Queue")
    levels = _limits_around(queue) if limits is None else np.sort(np.ravel(limits))
    curves = []
    refusal = UnsupportedError("policies is empty; give at least one")
    for policy in policies:
        model = queue.replace(policy=_with_fixed_limit(policy))
        try:
            curves.append((model, *roughly(model.loss_curve, levels)))
        except (UnsupportedError, UnstableError) as reason:
            refusal = UnsupportedError(str(reason))
    if not curves:
        raise refusal
    ax = axes(ax)
    has_asymptote = False
    for model, losses, error in curves:
        kind = type(model.policy)
        label = _NAMES.get(kind, kind.__name__) + (f" (relative error up to {error:.1g})" if error else "")
        colour = ax.plot(levels, positive(losses), label=label)[0].get_color()
        if asymptotes and (leading := _asymptote(model, levels)) is not None:
            ax.plot(levels, positive(leading), "--", color=colour, linewidth=1)
            has_asymptote = True
    if has_asymptote:
        ax.plot([], [], "--", color="0.4", linewidth=1, label="asymptote")
    ax.set_yscale(scale_for(np.array([losses for _, losses, _ in curves])))
    legend(ax)
    return caption(ax, "Loss against the limit", with_unit("limit"), "loss probability")


def _require(holds: bool, name: str, value: Any, wanted: str) -> None:
    if not holds:
        raise ModelError(f"{name} is {describe(value)}; give {wanted}")


def with_unit(name: str) -> str:
    """The name of an argument or a measure as the label of an axis."""
    unit = "units of time" if "wait" in name or "sojourn" in name else _UNITS.get(name)
    words = name.replace("_", " ") if name.isidentifier() and not name.startswith("_") else name
    return f"{words} ({unit})" if unit else words


def _with_fixed_limit(policy: Any) -> Policy:
    if isinstance(policy, type):
        _require("limit" in inspect.signature(policy).parameters, "a policy", policy, "one that takes a limit")
        return policy(limit=1.0)
    _require(hasattr(policy, "limit") and hasattr(policy, "replace"), "a policy", policy, "one that takes a limit")
    return policy.replace(limit=1.0)


def _limits_around(queue: Queue) -> Array:
    system = queue._system
    limit = system.admission.limit
    has_limit = limit is not None and limit.constant not in (0, math.inf)
    top = 1.5 * limit.scale if limit is not None and has_limit else _DEFAULT_JOBS * system.work.scale
    is_cheap = system.is_simple and (checks.is_number(queue.arrivals) or callable(queue.arrivals))
    return np.linspace(0, top, (_SMOOTH if is_cheap else _COSTLY) + 1)[1:]


def _asymptote(queue: Queue, limits: Array) -> Array | None:
    try:
        return roughly(lambda x: queue.asymptotics().loss_probability(x), limits)[0]
    except (UnsupportedError, UnstableError, AccuracyError):
        return None


def ruin(
    process: RiskProcess | LevyProcess,
    capitals: ArrayLike | None = None,
    *,
    horizons: Sequence[float] = (math.inf,),
    ax: Axes | None = None,
) -> Axes:
    """The probability of ruin against the initial capital, on a log scale.

    Args:
        process: A `RiskProcess` or a `LevyProcess`.
        capitals: By default, until ruin is 10,000 times rarer than with no capital.
        horizons: A curve is drawn for ruin by each of these times.
        ax: Where to draw.

    Examples:
        >>> ax = lc.plots.ruin(lc.RiskProcess(1.25, 1, stats.expon()), horizons=[10, np.inf])
    """
    _require(hasattr(process, "ruin_probability"), "process", process, "a RiskProcess or a LevyProcess")
    _require(np.ndim(horizons) == 1 and len(horizons) > 0, "horizons", horizons, "a list of times")

    def chance(horizon: float) -> Any:
        options = {"horizon": horizon} if horizon < math.inf else {}
        _require(not options or hasattr(process, "premium"), "a horizon", horizon, "inf for a LevyProcess")
        return lambda capital: process.ruin_probability(capital, **options)

    levels = _capitals(chance(max(horizons))) if capitals is None else np.sort(np.ravel(capitals))
    curves = [roughly(chance(horizon), levels)[0] for horizon in horizons]
    ax = axes(ax)
    for horizon, chances in zip(horizons, curves, strict=True):
        ax.plot(levels, positive(chances), label=f"by time {horizon:g}" if horizon < math.inf else "ever")
    ax.set_yscale(scale_for(np.array(curves)))
    legend(ax)
    return caption(ax, "Ruin against capital", "initial capital (units of money)", "probability of ruin")


def _capitals(chance: Any) -> Array:
    """From zero to a power of two at which ruin is rare."""

    def at(capital: float) -> float:
        return float(roughly(chance, np.array([capital]))[0][0])

    rare = _DEEPEST_RUIN * at(0.0)
    top = 1.0
    while rare and top > 1 / _MONEY_RANGE and at(top / 2) <= rare:
        top /= 2
    with suppress(AccuracyError):
        while top < _MONEY_RANGE and rare < at(top) < 1:
            top *= 2
    return np.linspace(0, top, _SMOOTH // 2)


def sweep(frame: DataFrame, x: str | None = None, y: str = "loss_probability", *, ax: Axes | None = None) -> Axes:
    """One column of a sweep against one of its axes, a line for each combination of the others.

    Args:
        frame: From `levelcross.sweep`.
        x: By default, the numeric axis with the most values.
        y: A measure. A loss is drawn on a log scale.
        ax: Where to draw.

    Examples:
        >>> dam = lc.Queue(0.8, stats.expon(), lc.PartialRejection(5))
        >>> ax = lc.plots.sweep(lc.sweep(dam, limit=[5, 10, 20], speed=[1, 2]))
    """
    _require(hasattr(frame, "columns"), "frame", frame, "a DataFrame from sweep()")
    measures = (*dir(SteadyState), *SteadyState.__annotations__, "reason", "wait")
    swept = [name for name in frame if name != y and not str(name).startswith(measures)]
    numeric = [name for name in swept if frame[name].dtype.kind in "fiu"]
    x = x or max(numeric, key=lambda name: frame[name].nunique(), default=None)
    if x not in numeric or y not in frame:
        raise ModelError(f"the sweep has no {y} against {x or 'a numeric axis'}; its columns are {', '.join(frame)}")
    others = [name for name in swept if name != x and frame[name].nunique() > 1]
    is_loss = y.startswith("los")
    drawn = frame[frame[y] > 0] if is_loss and (frame[y] > 0).any() else frame
    lines = list(drawn.groupby(others, sort=False)) if others else [((), drawn)]
    shown = np.unique(np.linspace(0, len(lines) - 1, _MOST_LINES).round().astype(int))
    ax = axes(ax)
    for key, rows in (lines[index] for index in shown):
        rows = rows.sort_values(x)
        words = (
            value if isinstance(value, str) else f"{name} {value:g}" for name, value in zip(others, key, strict=True)
        )
        ax.plot(rows[x], rows[y], marker="." if len(rows) < _FEW_POINTS else None, label=", ".join(words))
    ax.set_yscale(scale_for(frame[y].to_numpy()) if is_loss else "linear")
    if others:
        legend(ax, fontsize="small", title=f"{len(shown)} of {len(lines)} lines" if len(shown) < len(lines) else None)
    return caption(ax, f"{y.replace('_', ' ').capitalize()} against {x}", with_unit(str(x)), with_unit(y))


def path(
    model: Queue | Mountain,
    duration: float,
    *,
    seed: Seed = None,
    dual: bool | None = None,
    ax: Axes | Sequence[Axes] | None = None,
) -> Axes | Array:
    """A simulated path of a queue or a mountain, with its losses marked, above the same path as its dual sees it.

    Args:
        model: A `Queue` or a `Mountain`. Of several servers, the first is drawn.
        duration: How long a path.
        seed: For the simulation.
        dual: Whether to draw the dual's path too. By default it is drawn if the model has a dual, and there is room.
        ax: Axes, or with the dual a pair of them. That is also what is returned.

    Examples:
        >>> ax = lc.plots.path(lc.Queue(1, stats.expon(), lc.CompleteRejection(4)), 30, seed=1)
    """
    _require(hasattr(model, "simulate") and hasattr(model, "solve"), "model", model, "a Queue or a Mountain")
    has_pair = np.shape(ax) == (2,)  # type: ignore[arg-type]
    if dual and not (ax is None or has_pair):
        raise ModelError("ax is not a pair of axes; give two, as from pyplot.subplots(2), or set dual=False")
    own = model.sample_path(duration, seed=seed).of_server(0)
    mirrored = None
    if dual:
        mirrored = model.dual().path(own)
    elif dual is None and (ax is None or has_pair):
        with suppress(LevelcrossError):
            mirrored = model.dual().path(own)
    given: Any = ax
    if mirrored is None:
        return _draw_path(own, axes(given[0] if has_pair else given), "C0", "A simulated path")
    if given is None:
        first: Any = axes(None)
        given = first.figure.subplots(2)
        first.remove()
    _draw_path(own, given[0], "C0", "A simulated path")
    _draw_path(mirrored, given[1], "C1", "The same path in the dual")
    return given


def _draw_path(sample: SamplePath, ax: Axes, colour: str, title: str) -> Axes:
    ax.plot(sample.times, sample.levels, color=colour, linewidth=1)
    if sample.lost.any():
        lost = sample.lost
        ax.plot(sample.arrival_times[lost], sample.peaks[lost], "x", color="C3", label="not admitted in full")
        _legend_above_data(ax)
    return caption(ax, title, "time (units of time)", "level (units of work)")


def _legend_above_data(ax: Axes) -> None:
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom, top + 0.15 * (top - bottom))
    legend(ax, loc="upper right", ncols=2, frameon=False, borderaxespad=0.1, fontsize="small")


def replay(outcome: Replay, model: SteadyState | Simulation | None = None, *, ax: Axes | None = None) -> Axes:
    """A replay's workload over time, or against a model the share of jobs that find more than each level.

    Args:
        outcome: From `Trace.replay`.
        model: The solved or simulated model. Without one, the workload of the first server is drawn as it rose and
            drained, against dates if the log had them.
        ax: Where to draw.

    Examples:
        >>> ax = lc.plots.replay(lc.Trace([0, 1, 5], [3, 4, 1]).replay(lc.PartialRejection(5)))
    """
    _require(hasattr(outcome, "admitted_work"), "outcome", outcome, "the result of trace.replay()")
    _require(isinstance(model, SteadyState | Simulation | None), "model", model, "the result of solve() or simulate()")
    if model is None:
        return _history(outcome, axes(ax))
    found = np.sort(outcome.workload_at_arrival)
    with quietly():
        law = model.workload_at_arrival
    top = max(found[-1], float(roughly(law.isf, np.array([1 / len(found)]))[0][0]))
    levels = np.linspace(0, min(top, 2 * found[-1]) or top or 1.0, _SMOOTH * 2)
    seen = 1 - np.searchsorted(found, levels, "right") / len(found)
    ax = axes(ax)
    for shares, name, result in ((roughly(law.sf, levels)[0], "model", model), (seen, "replay", outcome)):
        loss = float(result.loss_probability)
        ax.plot(levels, np.where(shares > 0, shares, np.nan), label=f"{name}: loss {loss:.3g}" if loss else name)
    ax.set_ylim(0.3 / len(found), 1.3)
    ax.set_yscale("log")
    legend(ax)
    return caption(ax, "The model against the replay", "workload (units of work)", "share of jobs that find more")


def _history(outcome: Replay, ax: Axes) -> Axes:
    times, levels = outcome.path()
    corners = _extremes(times, levels)
    ax.plot(_clock(outcome, times[corners]), levels[corners], linewidth=0.8, label="workload")
    lost = np.flatnonzero(outcome.lost)
    if len(lost):
        shown = lost[:: 1 + len(lost) // _MOST_POINTS]
        left = outcome.workload_at_arrival[shown] + outcome.admitted_work[shown]
        label = f"{len(lost):,} not admitted in full"
        ax.plot(_clock(outcome, outcome.times[shown]), left, ".", color="C3", markersize=3, label=label)
        _legend_above_data(ax)
    if outcome.start_date is not None:
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    title = "The workload of the first server in the replay" if outcome.server.any() else "The workload in the replay"
    xlabel = "time since the first job (units of time)" if outcome.start_date is None else "date and time"
    return caption(ax, title, xlabel, "workload (units of work)")


def _extremes(times: Array, levels: Array) -> Array:
    """The corners of a path that show on a screen: the first, lowest, highest and last in each column of pixels."""
    if len(times) <= 4 * _MOST_POINTS:
        return np.arange(len(times))
    column = ((times - times[0]) * (_MOST_POINTS / (times[-1] - times[0] or 1.0))).astype(int)
    firsts = np.flatnonzero(np.diff(column, prepend=-1))
    lasts = np.append(firsts[1:], len(times)) - 1
    by_level = np.lexsort((levels, column))
    return np.unique([firsts, lasts, by_level[firsts], by_level[lasts]])


def _clock(outcome: Replay, times: Array) -> Array:
    """Times as they are drawn: dates on the log's own clock, or else the time since the first job."""
    elapsed = times - outcome.times[0]
    if outcome.start_date is None:
        return np.asarray(elapsed)
    return np.datetime64(outcome.start_date.replace(tzinfo=None)) + (1e6 * elapsed).astype("timedelta64[us]")
