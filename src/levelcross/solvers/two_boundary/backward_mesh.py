"""Fits a mesh to a period: cells are split where the forward and the backward solution are both unresolved."""

from __future__ import annotations

import bisect
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from levelcross._core.quadrature import LOW_ORDER_TERMS, TERMS
from levelcross._types import Array
from levelcross.errors import AccuracyError
from levelcross.numerics.legendre import NORMS, SIGNS
from levelcross.solvers.cutting import NARROWEST
from levelcross.solvers.two_boundary.backward import TAIL, BackwardSweep, Discretisation, Values

MAX_CELLS = 160

_PASSES = 30
#: Last terms of this size cannot change the sign of a solution.
_ROUGH = 1e-2
_TOWARD_AN_END = 4.0 ** -np.arange(1, 3)


class Domain:
    """The levels through which a period runs, cut at some height, and the rules that end it.

    Attributes:
        seeds: The edges of the coarsest mesh.
        has_fine_seeds: Whether that is a better start than a mesh for another height.
        breakpoints: Sorted levels where an edge may help, and how much.
    """

    seeds: Array
    has_fine_seeds = False
    breakpoints: tuple[Array, Array]

    def grids(self, edges: Array) -> tuple[Discretisation, Discretisation]:
        """The period on this mesh, and its low-order solution with fewer terms."""
        raise NotImplementedError


class Fit(NamedTuple):
    """A mesh, and the means of the sweep that it was fitted to."""

    edges: Array
    grid: Discretisation
    low_order: Discretisation
    means: Values


def shortened(grid: Discretisation) -> Discretisation:
    """The same with fewer terms."""
    n = LOW_ORDER_TERMS
    time, ending = grid.time[:, :n, : n + 1], grid.ending[:, :n, : n + 1]
    start = None if grid.start is None else grid.start[:, :n]
    return grid._replace(time=time, ending=ending, start=start, lift=grid.lift[:, :n])


def fit(
    domain: Domain,
    solve: Callable[[Discretisation], list[BackwardSweep]],
    rtol: float,
    edges: Array | None = None,
    most: int = MAX_CELLS,
    everywhere: bool = False,
) -> Fit:
    """Refines until the low-order error of the sweeps' means is about `rtol`, or the mesh is as large as allowed.

    With `everywhere`, the first q is also resolved in cells that are too rarely visited to matter to the means.
    """
    seeds = domain.seeds
    edges = seeds if edges is None else joined(seeds, edges)
    if len(edges) > 2 * MAX_CELLS:
        raise AccuracyError(f"this model has over {2 * MAX_CELLS} levels at which its rules change; use sample_path()")
    for remaining in reversed(range(_PASSES)):
        grid, low_order = domain.grids(edges)
        sweeps = solve(grid)
        errors, leanings = _errors(sweeps)
        if everywhere:
            roughness, ends = _roughness(sweeps[0])
            errors, leanings = np.fmax(errors, rtol * roughness), np.where(rtol * roughness > errors, ends, leanings)
        room = most + 1 - len(edges)
        if errors.sum() <= rtol or room <= 0 or not remaining:
            break
        worst = np.argsort(-errors)[: max(room // 3, 4)]
        worst = worst[errors[worst] > max(rtol / (4 + np.sqrt(len(errors))), 1e-7 * min(errors.max(), 1.0))]
        cuts = [_cuts(edges[i], edges[i + 1], errors[i] / rtol, leanings[i], domain.breakpoints) for i in worst]
        finer = joined(edges, np.concatenate([np.empty(0), *cuts]))
        if len(finer) == len(edges):
            break
        edges = finer
    return Fit(edges, grid, low_order, sweeps[-1].means)


def _errors(sweeps: list[BackwardSweep]) -> tuple[Array, Array]:
    """Each cell's share of the low-order error; and -1 or 1 if that comes from its lower or its upper end."""
    forward = sweeps[0].crossings()[:, LOW_ORDER_TERMS:, :, None]
    with np.errstate(all="ignore"):
        backward = np.concatenate([sweep.slopes[:, LOW_ORDER_TERMS:] / _sizes(sweep) for sweep in sweeps], axis=-1)
        shares = (abs(forward).max(axis=1) * abs(backward).sum(axis=1)).reshape(len(forward), -1)
        shares = np.nan_to_num(shares, nan=1.0, posinf=1.0)
        cells, (node, reward) = np.arange(len(shares)), np.divmod(shares.argmax(axis=1), backward.shape[-1])
        tails = np.array([forward[cells, :, node, 0], backward[cells, :, node, reward] * NORMS[LOW_ORDER_TERMS:]])
        return shares.max(axis=1), _leanings(*tails)


def _roughness(sweep: BackwardSweep) -> tuple[Array, Array]:
    """By what factor each cell is too rough for the sign of its descent to be sure, or zero; and toward which end."""
    tails = np.nan_to_num(sweep.tails[:, :, 0].real, nan=1.0) * NORMS[LOW_ORDER_TERMS:]
    excess = abs(tails).max(axis=1) / np.clip(sweep.descents[:, 0].real, 1e-9, 1.0) / _ROUGH
    with np.errstate(over="ignore"):
        return np.where(excess > 1, excess, 0.0), _leanings(tails, tails)


def _leanings(forward: Values, backward: Values) -> Array:
    lower, upper = (abs((forward @ at) * (backward @ at)) for at in (SIGNS[LOW_ORDER_TERMS:TERMS], np.ones(TAIL)))
    return np.asarray(1.0 * (upper > 60 * lower) - (lower > 60 * upper))


def _sizes(sweep: BackwardSweep) -> Array:
    """What errors are relative to. The chance of reaching the bottom is one less something, so it has few digits."""
    sizes = abs(sweep.means)
    sizes[:, 1:] = np.maximum(sizes[:, 1:], 1e-3 * abs(sweep.bottom[:, 1:]))
    return np.maximum(sizes, 1e-300)


def _cuts(lo: float, hi: float, excess: float, leaning: float, breakpoints: tuple[Array, Array]) -> Array:
    points, break_weights = breakpoints
    first, last = np.searchsorted(points, [lo + 1e-9 * (hi - lo), hi - 1e-9 * (hi - lo)])
    if last > first:
        place = (points[first:last] - lo) / (hi - lo)
        scores = break_weights[first:last] * (0.1 + place * (1 - place))
        return points[first:last][np.argsort(-scores)[: 2 if excess > 1e3 else 1]]
    if leaning and excess > 30:
        steps = (hi - lo) * _TOWARD_AN_END
        return np.append(hi - steps if leaning > 0 else lo + steps, [(lo + hi) / 2] * int(excess > 1e6))
    parts = 3 if excess > 1e6 else 2
    return lo + (hi - lo) / parts * np.arange(1, parts)


def joined(edges: Array, more: Array) -> Array:
    """A mesh with more edges, short of any that lie outside it or that only rounding tells from others."""
    mesh = edges.tolist()  # these are a few numbers, for which lists are quicker than arrays
    for level in sorted(more.tolist()):
        index = bisect.bisect(mesh, level)
        if 0 < index < len(mesh) and min(level - mesh[index - 1], mesh[index] - level) > NARROWEST * level:
            mesh.insert(index, level)
    return np.array(mesh)
