"""The errors that atoms in the work leave in a solution with cells, and that no finer cells would show.

The true levels are atoms, and a probability is a staircase whose steps are too fine for the cells to follow. These
are estimates of size and no bounds. The tests hold them against the exact solution by combs.
"""

from __future__ import annotations

import numpy as np

from levelcross._types import Array
from levelcross.analysis.steady.renewal.lindley import Lindley
from levelcross.analysis.steady.reservoir.inflow import Inflow

#: A total misses the middle of a step by about this share of it.
_STEP_SHARE = 0.3
#: From about so many blocks on, the level takes the square of their number to diffuse through them.
_DIFFUSING_BLOCKS = 32
#: A cut job soon leads to another, by as few staircases as there are within so many blocks.
_BLOCKS_AFTER_A_CUT = 11


def total_ripple(walk: Lindley, inflow: Inflow, blocks: int, nodes: int) -> float:
    """The relative error of the loss and the other totals, with so many nodes in each block."""
    positions, masses = walk.work.atoms
    # One job with a density smooths a path, so the staircases are those of paths that have atoms alone.
    unsmoothed = (float(positions @ masses) / walk.work.mean()) ** 2 if walk.work.continuous_mass else 1.0
    masses, working = masses[positions > 0], float(walk.work.sf(0.0))
    if not len(masses):
        return 0.0
    # A step is the chance that two jobs have one size, unless the nodes lie close enough to see one that large.
    step = min(float(masses @ masses) / working**2, inflow.drain / nodes * working / walk.work.mean())
    # Each number of gaps on the way to the limit has its own staircase, and they average out.
    gaps = min(blocks, _BLOCKS_AFTER_A_CUT) if walk.admission.cuts_jobs else blocks * (1 + blocks / _DIFFUSING_BLOCKS)
    return _STEP_SHARE * step * unsmoothed / (1 + gaps * inflow.shifting)


def heaviest_atoms(inflow: Inflow, at_points: Array) -> Array:
    """For each block of peaks, the heaviest atoms that jobs leave there, added as squares.

    Args:
        inflow: The jobs.
        at_points: The masses that find level zero or another point, as [block, state].
    """
    blocks = len(at_points)
    squares = np.zeros(blocks + 1)
    for found, law in zip(at_points.T, inflow.laws, strict=True):
        sizes, masses = law.atoms
        rises = np.minimum(sizes / inflow.drain, blocks).astype(int)
        heaviest = np.zeros(rises.max(initial=0) + 1)
        np.maximum.at(heaviest, rises, masses * (sizes > 0))
        squares[:-1] += np.convolve(found**2, heaviest**2)[:blocks]
    # Jobs of no work carry them down.
    carried = max(law.mass_at(0.0) for law in inflow.laws) ** 2
    for block in reversed(range(blocks)):
        squares[block] += carried * squares[block + 1]
    return np.sqrt(squares[:-1])
