"""Job sizes on a lattice, such as whole numbers.

Their survival function and the crossings are both staircases with the lattice's period. A cell wider than that period
sees neither, so it misses their product, a ripple in the crossings, and so does its low-order solution. Integrals
average the ripple out; values at single levels need an edge at every lattice point.
"""

from __future__ import annotations

import math

import numpy as np

from levelcross._types import Array
from levelcross.parts.laws.base import Law

#: The most lattice points that get an edge. The work grows with their square.
MOST_EDGES = 4000
#: The ripple comes from up to three jobs, so it matters up to three times the largest.
_JOBS = 3
#: Two staircases of equal steps differ from their means by sawteeth, whose product averages 1/12. These are that, and
#: the like for three jobs, rounded up.
_TWO_JOBS, _THREE_JOBS = 1 / 10, 1 / 50
#: On a longer lattice the steps are too fine to ripple.
_LONGEST_LATTICE = 1 << 22


def ripple(work: Law, ratio: float, level: float) -> float:
    """The size of the ripple near a level, for each job that starts a cycle, at `ratio` arrivals per unit of work."""
    spacing = work.spacing
    if spacing is None or not 0 < level <= _JOBS * work.atoms.positions[-1]:
        return 0.0
    count = int(level / spacing) + 2
    positions, masses = work.atoms
    places = np.rint(positions / spacing).astype(np.int64)
    mine = (places > 0) & (places < count)
    single = np.bincount(places[mine], masses[mine], count) if count < _LONGEST_LATTICE else np.zeros(2)
    jobs = ratio * spacing
    size = jobs * max(single @ single[::-1], single[:-1] @ single[-2::-1]) * _TWO_JOBS
    if count <= MOST_EDGES:
        used = single[: places[mine].max(initial=0) + 1]
        pairs = np.convolve(used, used)[:count]
        size += jobs**2 * (pairs @ single[::-1][: len(pairs)]) * _THREE_JOBS
    return float(size)


def lattice_edges(work: Law, end: float) -> Array | None:
    """The lattice points below `end` at which the ripple matters; None if they are too many."""
    count = math.inf if work.spacing is None else min(end, _JOBS * work.atoms.positions[-1]) / work.spacing
    return work.spacing * np.arange(1, count + 1) if work.spacing and count <= MOST_EDGES else None
