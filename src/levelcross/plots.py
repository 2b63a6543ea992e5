"""Pictures, drawn with matplotlib (the extra `plot`). Each function takes axes or makes its own, and returns them."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from levelcross._types import Array, Seed
from levelcross.analysis.sizing.curve import with_limit
from levelcross.analysis.steady.steady_state import SteadyState, as_poisson
from levelcross.errors import AccuracyError, AccuracyWarning, ModelError, UnstableError, UnsupportedError
from levelcross.models.queue import Queue
from levelcross.parts.arrivals import Poisson
from levelcross.parts.frozen import describe
from levelcross.parts.policies import CompleteRejection, Impatience, PartialRejection
from levelcross.results.display import axes, roughly
from levelcross.simulation import SamplePath, Simulation

if TYPE_CHECKING:
    from levelcross.traces import Replay

__all__ = ["loss_curves", "path", "replay", "sweep"]

_MOST_POINTS = 4000
_MOST_LINES = 12
_NAMES: dict[type, str] = {
    PartialRejection: "partial rejection",
    CompleteRejection: "complete rejection",
    Impatience: "impatience",
}


def loss_curves(
    queue: Queue,
    limits: ArrayLike | None = None,
    *,
    policies: Iterable[Any] = tuple(_NAMES),
    asymptotes: bool = True,
    ax: Any = None,
) -> Any:
    """The loss against the limit on a log scale, a curve for each policy.

    Args:
        queue: Gives everything but the policy.
        limits: By default, up to one and a half times the queue's own limit.
        policies: Policies that have a limit, or their classes. One that the solver does not support is left out.
        asymptotes: Whether to add, dashed, each asymptote that is known.
        ax: Where to draw.
    """
    _require(isinstance(queue, Queue), "queue", queue, "a Queue")
    levels = _limits_around(queue) if limits is None else np.sort(np.ravel(limits))
    curves, refusal = [], UnsupportedError("policies is empty; give at least one")
    for policy in policies:
        if isinstance(policy, type):
            _require("limit" in inspect.signature(policy).parameters, "a policy", policy, "one that takes a limit")
        model = queue.replace(policy=policy(limit=1.0) if isinstance(policy, type) else policy)
        model = model.replace(policy=with_limit(model._system, 1.0).policy)
        try:
            curves.append((model, *roughly(model.loss_curve, levels)))
        except (UnsupportedError, UnstableError) as reason:
            refusal = UnsupportedError(str(reason))
    if not curves:
        raise refusal
    ax, dashed = axes(ax), False
    for model, losses, error in curves:
        kind = type(model.policy)
        label = _NAMES.get(kind, kind.__name__) + (f" (relative error up to {error:.1g})" if error else "")
        colour = ax.plot(levels, _positive(losses), label=label)[0].get_color()
        if asymptotes and (leading := _asymptote(model, levels)) is not None:
            dashed = ax.plot(levels, _positive(leading), "--", color=colour, linewidth=1)
    if dashed:
        ax.plot([], [], "--", color="0.4", linewidth=1, label="asymptote")
    ax.set(yscale=_scale_for(np.array([losses for _, losses, _ in curves])), xlabel="limit", ylabel="loss probability")
    ax.grid(alpha=0.25)
    ax.legend()
    return ax


def _require(holds: bool, name: str, value: Any, wanted: str) -> None:
    if not holds:
        raise ModelError(f"{name} is {describe(value)}; give {wanted}")


def _limits_around(queue: Queue) -> Array:
    system = as_poisson(queue._system)
    rule = system.policy.rule()
    own = rule.limit.scale if rule and rule.limit and rule.limit.constant not in (0, math.inf) else None
    count = 120 if isinstance(system.arrivals, Poisson) else 15  # other arrivals cost far more
    return np.linspace(0, 1.5 * (own or 20 * system.work.scale), count + 1)[1:]


def _asymptote(queue: Queue, limits: Array) -> Array | None:
    try:
        return roughly(lambda x: queue.asymptotics().loss_probability(x), limits)[0]
    except (UnsupportedError, UnstableError, AccuracyError):
        return None


def _positive(values: Array) -> Array:
    """Zero has no place on a log scale, unless it is all there is."""
    return np.where(values > 0, values, np.nan) if (values > 0).any() else values


def _scale_for(values: Array) -> str:
    return "log" if (values > 0).any() else "linear"


def sweep(frame: Any, x: str | None = None, y: str = "loss_probability", *, ax: Any = None) -> Any:
    """One column of a sweep against one of its axes, a line for each combination of the others.

    Args:
        frame: From `levelcross.sweep`.
        x: By default, the numeric axis with the most values.
        y: A measure. A loss is drawn on a log scale.
        ax: Where to draw.
    """
    _require(hasattr(frame, "columns"), "frame", frame, "a DataFrame from sweep()")
    swept = [name for name in frame if name not in {*dir(SteadyState), *SteadyState.__annotations__, "reason"}]
    numeric = [name for name in swept if frame[name].dtype.kind == "f"]
    x = x or max(numeric, key=lambda name: frame[name].nunique(), default=None)
    if x not in numeric or y not in frame:
        raise ModelError(f"the sweep has no {y} against {x or 'a numeric axis'}; its columns are {', '.join(frame)}")
    others = [name for name in swept if name != x and frame[name].nunique() > 1]
    ax, loss = axes(ax), y.startswith("los")
    drawn = frame[frame[y] > 0] if loss and (frame[y] > 0).any() else frame
    lines = list(drawn.groupby(others, sort=False)) if others else [((), drawn)]
    shown = np.unique(np.linspace(0, len(lines) - 1, _MOST_LINES).round().astype(int))
    for key, rows in (lines[index] for index in shown):
        rows = rows.sort_values(x)
        words = (
            value if isinstance(value, str) else f"{name} {value:g}" for name, value in zip(others, key, strict=True)
        )
        ax.plot(rows[x], rows[y], marker="." if len(rows) < 25 else None, label=", ".join(words))
    ax.set(xlabel=x, ylabel=y.replace("_", " "), yscale=_scale_for(frame[y].to_numpy()) if loss else "linear")
    ax.grid(alpha=0.25)
    if others:
        ax.legend(fontsize="small", title=f"{len(shown)} of {len(lines)} lines" if len(shown) < len(lines) else None)
    return ax


def path(model: Any, duration: float, *, seed: Seed = None, dual: bool = True, ax: Any = None) -> Any:
    """A simulated path of a queue or a mountain, with its losses marked, above the same path as its dual sees it.

    Args:
        model: A `Queue` or a `Mountain`.
        duration: How long a path.
        seed: For the simulation.
        dual: False draws the path alone, which suits a model that has no dual.
        ax: Axes, or with the dual a pair of them. That is also what is returned.
    """
    _require(hasattr(model, "sample_path"), "model", model, "a Queue or a Mountain")
    counterpart = model.dual() if dual else None
    own = model.sample_path(duration, seed=seed)
    if counterpart is None:
        return _draw_path(own, axes(ax), "C0")
    if ax is None:
        first = axes(None)
        figure = first.figure
        first.remove()
        ax = figure.subplots(2)
    elif np.shape(ax) != (2,):
        raise ModelError("ax is not a pair of axes; give two, as from pyplot.subplots(2), or set dual=False")
    _draw_path(own, ax[0], "C0")
    _draw_path(counterpart.path(own), ax[1], "C1").set(xlabel="time of the dual", ylabel="level of the dual")
    return ax


def _draw_path(sample: SamplePath, ax: Any, colour: str) -> Any:
    ax.plot(sample.times, sample.levels, color=colour, linewidth=1)
    if sample.lost.any():
        ax.plot(
            sample.arrival_times[sample.lost], sample.peaks[sample.lost], "x", color="C3", label="not admitted in full"
        )
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
    ax.set(xlabel="time", ylabel="level")
    return ax


def replay(outcome: Replay, model: SteadyState | Simulation | None = None, *, ax: Any = None) -> Any:
    """A replay against a model: the share of jobs that find more than each level, on a log scale.

    Args:
        outcome: From `Trace.replay`.
        model: The solved or simulated model. Without one, the workload that jobs found is drawn over time.
        ax: Where to draw.
    """
    _require(hasattr(outcome, "admitted_work"), "outcome", outcome, "the result of trace.replay()")
    _require(isinstance(model, SteadyState | Simulation | None), "model", model, "the result of solve() or simulate()")
    ax = axes(ax)
    if model is None:
        return _history(outcome, ax)
    found = np.sort(outcome.workload_at_arrival)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        law = model.workload_at_arrival
    levels = np.linspace(0, max(found[-1], float(law.isf(max(1 / len(found), 1e-3)))) or 1.0, 400)
    seen = 1 - np.searchsorted(found, levels, "right") / len(found)
    for shares, name, loss in ((law.sf(levels), "model", model), (seen, "replay", outcome)):
        ax.plot(levels, np.where(shares > 0, shares, np.nan), label=f"{name}: loss {float(loss.loss_probability):.3g}")
    ax.set_ylim(0.3 / len(found), 1.3)
    ax.set(yscale="log", xlabel="workload", ylabel="share of jobs that find more")
    ax.legend()
    return ax


def _history(outcome: Replay, ax: Any) -> Any:
    """A long trace is drawn in bands, each from the least to the most that its jobs found."""
    times, found = outcome.times - outcome.times[0], outcome.workload_at_arrival
    starts = np.unique(np.linspace(0, len(times), _MOST_POINTS, endpoint=False).astype(int))
    lowest, highest = np.minimum.reduceat(found, starts), np.maximum.reduceat(found, starts)
    ax.plot(np.repeat(times[starts], 2), np.column_stack([lowest, highest]).ravel(), linewidth=0.6, label="found")
    lost = np.flatnonzero(outcome.lost)
    shown = lost[:: 1 + len(lost) // _MOST_POINTS]
    ax.plot(times[shown], found[shown], ".", color="C3", markersize=3, label=f"{len(lost):,} not admitted in full")
    ax.set(xlabel="time since the first job", ylabel="workload found by jobs")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    return ax
