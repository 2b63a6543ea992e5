"""How far a law's tail at single levels lies from that of the low-order solution."""

from __future__ import annotations

import numpy as np

from levelcross._types import Array
from levelcross.analysis.steady.markov.phase_crossings import PhaseMeasures

#: Where in each cell the two are compared: away from the zeros of the last terms.
_PROBES = np.array([0.09, 0.26, 0.41, 0.62, 0.77, 0.95])
#: Close to where it ends, a cell is held to the mass within this share of a job's size, less so many e-folds.
_NEAR_END_JOBS, _NEAR_END_EFOLDS = 0.25, 3.0
#: A level that close to the end is held to its own mass, at these multiples of its distance from there.
_END_PROBES = np.array([0.4, 1.0, 2.3])
#: Tails with a lower logarithm are subnormal, and have few digits in any case.
_LOWEST_LOG = -700.0


class TailDistances:
    """The relative distances in the upper or the lower tail of the law with this name, on the mesh so far.

    Attributes:
        by_cell: The largest in each cell.
    """

    def __init__(self, measures: PhaseMeasures, name: str, upper: bool) -> None:
        self._measure = {"over_time": measures.time, "at_arrival": measures.found}.get(name) or measures.accepted
        self._crossings, self._total = measures.profile.crossings, self._measure.total()
        self._upper, self._is_peak = upper, name == "after_arrival"
        self._near_end = _NEAR_END_JOBS * measures.profile.scale
        self._edges = edges = self._crossings.edges
        self.by_cell = np.zeros(1)
        if len(edges) > 1:
            levels = (edges[:-1, None] + np.diff(edges)[:, None] * _PROBES).ravel()
            inward = levels - self._near_end if upper else levels + self._near_end
            least = self._log_found(inward, low_order=False) - _NEAR_END_EFOLDS
            self.by_cell = self._distances(levels, least).reshape(-1, len(_PROBES)).max(axis=1)

    def around(self, x: Array) -> float:
        """The largest in the cells of these levels and on both sides, since a few may all be small by chance."""
        cells = np.searchsorted(self._edges, x, "right") + np.arange(-2, 1)[:, None]
        return float(self.by_cell[np.clip(cells, 0, len(self.by_cell) - 1)].max())

    def near_end(self, x: Array, end: float) -> float:
        """The largest at those of these levels that are close to where the tail ends."""
        x = x[(abs(x - end) < self._near_end) & (x != end)]
        if not len(x):
            return 0.0
        return float(self._distances((end + np.outer(x - end, _END_PROBES)).ravel(), _LOWEST_LOG).max())

    def _distances(self, x: Array, least_log: Array | float) -> Array:
        own, low_order = self._log_tail(x, False), self._log_tail(x, True)
        base = np.maximum(np.maximum(own, least_log), _LOWEST_LOG)
        return np.asarray(abs(np.exp(own - base) - np.exp(np.minimum(low_order - base, 1.0))))

    def _log_tail(self, x: Array, low_order: bool) -> Array:
        logs = self._log_found(x, low_order)
        if not self._is_peak:
            return logs
        # The jobs that cross a level leave the lower tail for the upper. The law itself allows for what cancels.
        return np.logaddexp(logs, self._crossings.values(x, self._total, log=True, low_order=low_order))

    def _log_found(self, x: Array, low_order: bool) -> Array:
        density, total = self._measure.density, self._total
        if self._upper:
            return density.above(x, total, log=True, low_order=low_order)
        return np.logaddexp(density.below(x, total, log=True, low_order=low_order), (self._measure.atom / total).log)
