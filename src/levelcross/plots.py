"""Pictures, drawn with matplotlib (the extra `plot`). Each function takes axes or makes its own, and returns them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from levelcross.analysis.plots import axes

if TYPE_CHECKING:
    from levelcross.analysis.simulation import Simulation
    from levelcross.analysis.steady import SteadyState
    from levelcross.traces import Replay

__all__ = ["replay"]

_MOST_POINTS = 4000


def replay(outcome: Replay, model: SteadyState | Simulation | None = None, *, ax: Any = None) -> Any:
    """A replay against a model: the share of jobs that find more than each level, on a log scale.

    Args:
        outcome: From `Trace.replay`.
        model: The solved or simulated model. Without one, the workload that jobs found is drawn over time.
        ax: Where to draw.
    """
    ax = axes(ax)
    if model is None:
        return _history(outcome, ax)
    found = np.sort(outcome.workload_at_arrival)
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
