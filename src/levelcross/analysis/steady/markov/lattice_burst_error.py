"""The error that a low-order solution cannot see, when jobs with favoured sizes come in bursts.

The jobs of a burst find favoured levels, and the chance of a loss jumps at the limit less each favoured size. Where
both fall within one cell, it matters on which side of a jump those levels lie, and no polynomial can tell. If the sizes
are whole numbers, such errors all have one sign.
"""

from __future__ import annotations

import math

import numpy as np

from levelcross._core.scaled import Scaled
from levelcross._core.series import Series
from levelcross._types import Array, Function
from levelcross.parts.system import System

#: The share of a cell's last terms, times its width, that may lie on the wrong side of a jump.
_SCATTERED = 0.002
#: A cell's terms can follow about this many favoured levels.
_FOLLOWED = 3.0
_MOST_JUMPS = 1_000_000
_SIDES = (-1e-13, 1e-13)


def unseen_errors(system: System, found: Series, lost: Scaled, haste: Function) -> Array:
    """For each cell, the relative error that it may bring to the loss.

    Args:
        system: The queue.
        found: The density of the levels that arrivals find, over the atom at zero.
        lost: The losses, on that scale.
        haste: For favoured levels this far apart, the share of second jobs that bunch just below them.
    """
    (sizes, masses), edges = system.work.atoms, found.edges
    limits = system.admission.breakpoints()[0]
    if not (lost and len(found) and 0 < len(limits) * len(sizes) <= _MOST_JUMPS):
        return np.zeros(len(found))
    points = np.unique(np.subtract.outer(limits, sizes))
    inside, cells = _strictly_inside(edges, points)
    before, after = (system.admission.loss(points[inside] + side * edges[-1]) for side in _SIDES)
    jumps, widths = abs(after - before), np.diff(edges)
    terms, exponents = found.terms()
    units = np.exp(np.minimum(exponents * math.log(2) - lost.log, 600.0)) * widths
    spread = np.sqrt(np.bincount(cells, jumps**2, len(found))) * np.linalg.norm(terms[:, 0, -4:], axis=1) * units
    # These have random signs, so they add as squares.
    scattered = _SCATTERED * spread * (spread / np.hypot.reduce(spread)) if spread.any() else spread

    inside, owners = _strictly_inside(edges, sizes)
    counts = np.maximum(np.bincount(owners, minlength=len(found)), np.bincount(cells[jumps > 0], minlength=len(found)))
    hasty = haste(widths / np.maximum(counts, 1))
    first = np.bincount(owners, masses[inside], len(found)) * math.exp(min(-lost.log, 600.0))
    later = abs(terms[:, 0, 0]) * units * hasty ** (1 + edges[1:] / system.work.scale)
    missed = counts**2 / (counts**3 + _FOLLOWED**3)
    return np.asarray(scattered + np.bincount(cells, jumps, len(found)) * hasty * (first + later) * missed)


def _strictly_inside(edges: Array, points: Array) -> tuple[Array, Array]:
    """Which points lie within a cell and not on its edge, and their cells."""
    below, above = (np.searchsorted(edges, points + side * edges[-1]) for side in _SIDES)
    inside = (below == above) & (below > 0) & (below < len(edges))
    return inside, below[inside] - 1
