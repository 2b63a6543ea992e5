"""The point masses of a busy period.

While no job is cut and the speed is constant, each job of a favoured size puts off the end by a fixed time. So the
chance of being due to end at one of the sums of those times obeys a linear differential equation, fed by smaller sums.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from levelcross._types import Array, Function
from levelcross.numerics.lattice import lattice_step
from levelcross.numerics.legendre import basis, gauss

#: Times this close, relatively, are the same.
SAME_TIME = 1e-12

#: A lattice that cuts the shortest time into more parts than this is too fine for inversion to tell from none.
_MOST_PARTS = 10_000
#: The most atoms, panels of time, and panels summed over all moves between atoms: about half a second in all.
_MOST_SUMS, _MOST_PANELS, _MOST_WORK = 512, 3000, 250_000
#: Gauss nodes in a panel. It holds about one job, so they integrate to rounding.
_ORDER = 10
_NODES, _WEIGHTS = gauss(_ORDER)
_BASIS = basis(_NODES, _ORDER + 1)
#: From values at the nodes of a panel of width one to the integrals up to them.
_RUNNING = (_BASIS[:, :-1] * _WEIGHTS[:, None]) @ (
    (_BASIS[:, 1:] - np.column_stack([-_BASIS[:, 0], _BASIS[:, : _ORDER - 1]])).T / 2
)


class KnownAtoms(NamedTuple):
    """Point masses in order.

    Attributes:
        horizon: There are no others up to this time.
        unknown: About the largest mass that is left out.
        partial: Whether that may lie on listed times beyond the horizon.
        pure: Whether the law has no continuous part.
        lattice: If positive, the law has all its mass on the multiples of this.
    """

    times: Array
    masses: Array
    horizon: float = math.inf
    unknown: float = 0.0
    partial: bool = False
    pure: bool = False
    lattice: float = 0.0


NO_ATOMS = KnownAtoms(np.empty(0), np.empty(0))


class Move(NamedTuple):
    """Jobs that put off the end by `delay`, and their rate as a function of the time that is left."""

    delay: float
    rate: Function


class Chain(NamedTuple):
    """How the time that is left changes.

    Attributes:
        starts: Its first value, with the chance.
        hazard: The rate of all the jobs that change it, those of `moves` included.
        breaks: Where a rate may jump, as times left.
        restarts: When none is left, each of these follows with its chance.
    """

    starts: Sequence[tuple[float, float]]
    moves: Sequence[Move]
    hazard: Function
    breaks: Array
    restarts: Sequence[tuple[float, float]] = ()


def common_step(times: Array) -> float:
    """The largest time of which all these are multiples; zero if there is none of a useful size."""
    step = lattice_step(times)
    return step if step * _MOST_PARTS >= times.min() else 0.0


def reaching_zero(chain: Chain, longest: float) -> tuple[Array, Array]:
    """The smallest sums up to `longest`, as many as can be afforded, and the chance that no time is left at each."""
    sums = _sums([time for time, _ in chain.starts], [move.delay for move in chain.moves], longest)
    while True:
        edges = _panels(chain, sums)
        chain = chain._replace(moves=[move for move in chain.moves if move.delay < sums[-1]])
        work = (len(edges) + 30) * len(sums) * (1 + len(chain.moves)) / 2
        if len(sums) <= 2 or (len(edges) <= _MOST_PANELS and work <= _MOST_WORK):
            return sums, _integrate(chain, sums, edges)
        sums = sums[: int(0.8 * len(sums))]


def _sums(starts: list[float], delays: list[float], longest: float) -> Array:
    waiting, found = sorted(starts), [-1.0]
    while waiting and len(found) <= _MOST_SUMS and (len(found) < 2 or waiting[0] <= longest):
        time = heapq.heappop(waiting)
        if time > found[-1] * (1 + SAME_TIME):
            found.append(time)
            for delay in delays:
                heapq.heappush(waiting, time + delay)
    return np.array(found[1:])


def _panels(chain: Chain, sums: Array) -> Array:
    """Stretches of time on which every rate is smooth, and in which few jobs come."""
    edges = np.unique(np.subtract.outer(sums, np.append(chain.breaks, 0.0)))
    edges = np.append(0.0, edges[edges > SAME_TIME * sums[-1]])
    edges = edges[np.diff(edges, prepend=-math.inf) > SAME_TIME * sums[-1]]
    fastest = float(chain.hazard(np.linspace(0, sums[-1], 200)[1:]).max())
    parts = np.clip(np.ceil(np.diff(edges) * max(fastest, 16 / sums[-1])), 1, _MOST_PANELS).astype(int)
    return np.interp(np.arange(parts.sum() + 1), np.append(0, np.cumsum(parts)), edges)


def _integrate(chain: Chain, sums: Array, edges: Array) -> Array:
    from scipy.linalg.lapack import dtbtrs

    widths = np.diff(edges)[:, None]
    times = edges[:-1, None] + widths * (1 + _NODES) / 2
    ends = np.searchsorted(edges, sums - SAME_TIME * sums[-1])
    inflows: dict[int, Array] = {}
    # What joins each sum all at once, by the edge at which it does.
    sudden: dict[int, list[tuple[int, float]]] = {}
    for time, chance in chain.starts:
        sudden.setdefault(_index(sums, time), []).append((0, chance))
    masses = np.zeros(len(sums))
    for index, (due, end) in enumerate(zip(sums.tolist(), ends.tolist(), strict=True)):
        left, width = due - times[:end], widths[:end]
        hazard = chain.hazard(left) * width
        growth, kept = np.exp(hazard @ _RUNNING), np.exp(-hazard @ _WEIGHTS)
        inflow = inflows.pop(index, np.zeros(times.shape))[:end] * width * growth
        joining = np.append(0.0, kept * (inflow @ _WEIGHTS))
        for edge, chance in sudden.get(index, ()):
            joining[edge] += chance
        at_edges = dtbtrs(np.array([np.ones(end + 1), np.append(-kept, 0.0)]), joining[:, None], uplo="L")[0][:, 0]
        masses[index], chances = at_edges[-1], (at_edges[:-1, None] + inflow @ _RUNNING) / growth
        for move in chain.moves:
            if (later := _index(sums, due + move.delay)) < len(sums):
                inflows.setdefault(later, np.zeros(times.shape))[:end] += chances * move.rate(left)
        for delay, chance in chain.restarts:
            sudden.setdefault(_index(sums, due + delay), []).append((end, chance * masses[index]))
    return np.maximum(masses, 0.0)


def _index(sums: Array, time: float) -> int:
    return int(sums.searchsorted(time * (1 - SAME_TIME)))
