"""The Laplace transform in time of the law of the workload, for Poisson arrivals.

Discounted at the rate q, the downcrossings f of a process that starts at the level v, and its time p at zero, obey

    f(x) = 1{x < v} + p λ(0) T(x, 0) + ∫₀ˣ T(x, y) κ(y) f(y) dy - q ∫ₓ^∞ f(y) / r(y) dy,    q p + q ∫ f / r = 1.

With vacations p is 0, and the unknown number of vacations times their survival function takes the place of its term.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from levelcross._core.quadrature import TERMS
from levelcross._types import Array
from levelcross.analysis.transient.setting import Setting
from levelcross.errors import AccuracyError
from levelcross.numerics.cell_rule import integrals_below
from levelcross.numerics.laplace_inversion import Complex
from levelcross.numerics.legendre import basis, gauss
from levelcross.solvers.two_boundary.blocks import product_matrices
from levelcross.solvers.two_boundary.forward import Discounting, ForwardSweep


def new_sweep(setting: Setting, nodes: Complex, low_order: bool) -> ForwardSweep:
    """A sweep at the lowest level. Its parameter there is q p, or with vacations their discounted number."""
    parameter = np.tile(np.array([0j, 1.0]), (len(nodes), 1))
    if setting.system.vacation is None:
        jobs, influx = setting.idle_rate / nodes[:, None] * parameter, parameter
    else:
        jobs, influx = parameter, 0 * parameter
    return ForwardSweep(setting.kernel, Discounting(nodes, jobs, influx), low_order=low_order)


class Transform:
    """Transforms at some nodes. Arrays end in [lane, node], where a second lane is the low-order solution.

    Attributes:
        masses: The terms of the density times each cell's width, as [cell, lane, term, node].
        below: Of the distribution function at each edge.
        above: Of the survival function at each edge.
    """

    def __init__(self, setting: Setting, nodes: Complex, edges: Array, low_order: bool = True) -> None:
        self.nodes = nodes
        self.edges = edges
        setting.kernel.forget(edges)
        sweep = new_sweep(setting, nodes, low_order).follow(edges[1:][edges[1:] <= setting.start])
        if setting.start >= edges[-1]:
            solution = sweep.finish(1.0)
        else:
            sweep.inject()
            solution = sweep.follow(edges[len(sweep.edges) :]).finish()
        crossings = solution.terms[..., 0]
        if not np.isfinite(crossings).all():
            raise AccuracyError("the computation overflowed: the time or the rates are extreme; use sample_path()")

        widths = np.diff(edges)[:, None, None, None]
        speed = setting.system.speed.constant
        if speed is None:
            self.masses = (product_matrices(setting.equation.inverse_speed, edges)[:, None] * widths) @ crossings
        else:
            self.masses = np.multiply(crossings, widths / speed, out=crossings)
        idle = solution.start[None, :, :, 1] / nodes * (setting.system.vacation is None)
        cells = self.masses[:, :, 0]
        self.below = np.cumsum(np.concatenate([idle, cells]), axis=0)
        self.above = np.cumsum(np.concatenate([0 * idle, cells[::-1]]), axis=0)[::-1]

    def tails(self, x: Array) -> tuple[Complex, Complex]:
        """Of the distribution function and the survival function at these levels."""
        cells, places = self._locate(x)
        rising = integrals_below(places)
        lower, upper = self._combine(cells, np.stack([rising, np.eye(TERMS)[0] - rising], axis=1))
        return self.below[cells] + lower, self.above[cells + 1] + upper

    def density(self, x: Array) -> Complex:
        """Of the density at these levels."""
        cells, places = self._locate(x)
        inside = (x >= self.edges[0]) & (x <= self.edges[-1])
        weights = basis(places) * (inside / np.diff(self.edges)[cells])[:, None]
        return np.asarray(self._combine(cells, weights[:, None])[0])

    def moment(self, order: int, centre: float, unit: float) -> Complex:
        """Of the mean of ((workload - centre) / unit) ** order."""
        nodes, weights = gauss(TERMS + order // 2 + 1)
        x = self.edges[:-1, None] - centre + np.diff(self.edges)[:, None] * (1 + nodes) / 2
        means = ((x / unit) ** order * weights) @ basis(nodes)
        return np.asarray(np.einsum("ct,cltn->ln", means, self.masses) + self.below[0] * (-centre / unit) ** order)

    def _locate(self, x: Array) -> tuple[NDArray[np.intp], Array]:
        """Each level's cell, and its place there from -1 to 1."""
        edges = self.edges
        x = np.clip(x, edges[0], edges[-1])
        cells = np.minimum(np.searchsorted(edges, x, "right"), len(edges) - 1) - 1
        lo, hi = edges[cells], edges[cells + 1]
        return cells, ((x - lo) - (hi - x)) / (hi - lo)

    def _combine(self, cells: NDArray[np.intp], weights: Array) -> Complex:
        """Sums of each level's terms with weights [level, sum, term], as [sum, level, lane, node]."""
        pairs = np.ascontiguousarray(self.masses).view(float)
        sums = np.empty((len(cells), pairs.shape[1], weights.shape[1], pairs.shape[3]))
        for cell in np.unique(cells).tolist():
            mine = cells == cell
            sums[mine] = weights[mine, None] @ pairs[cell]
        return np.moveaxis(sums.view(complex), 2, 0)
