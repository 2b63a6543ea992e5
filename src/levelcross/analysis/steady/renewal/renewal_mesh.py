"""Where the cells' edges go: first from the tail estimate and the laws' kinks, then from a solution's defects."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from levelcross._types import Array
from levelcross.analysis.steady.renewal.atom_lineage import join
from levelcross.analysis.steady.renewal.lindley import Lindley
from levelcross.analysis.steady.renewal.tail_estimate import TailEstimate
from levelcross.numerics.lattice import lattice_step
from levelcross.parts.laws.base import Atoms, Law
from levelcross.solvers.breakpoints import kink_sizes

#: The system is dense, so its cost is the cube of this.
MOST_CELLS = 224
#: The powers of e by which the tail estimate may change over a first cell, and how many cells that may take before it
#: is relaxed.
_FALL, _FALLING_CELLS = 5.0, 100
#: The first mesh has edges at so many kinks. Refinement finds the others that matter.
_FIRST_KINKS = 20
#: No cell is narrower than this share of its level, or ties could not be told from it.
_NARROWEST = 1e-10
#: Each step smooths a kink by one derivative, unless it is an atom's.
_KINK_SHARE_PER_STEP = 0.05
#: Kinks are followed for so many steps, so many at a time, and until they are lost in rounding.
_MOST_GENERATIONS, _WIDEST, _FAINTEST_KINK = 24, 64, 1e-14
#: The load from which kinks no longer fade.
_UNSMOOTHED = 4.0


def kinks(walk: Lindley, tail_estimate: TailEstimate) -> Atoms:
    """The levels at which the densities are rough, with how much each matters."""
    floor, top = tail_estimate.levels[[0, -1]]
    rises, falls = _rough_steps(walk.work), _rough_steps(walk.gaps)
    levels = np.append(walk.breaks[:_WIDEST], floor)
    seeds = Atoms(levels, np.ones(len(levels)))
    if walk.room < math.inf:
        seeds = join([seeds, Atoms(walk.room - rises.positions, rises.masses)])
    parts = [seeds]
    # A policy's breaks arise in a job's step, and the floor in a gap's. Steps of no length carry no kink anywhere.
    for first in (0, 1) if rises.positions.any() or falls.positions.any() else ():
        points = seeds
        for step in range(first, _MOST_GENERATIONS):
            is_job = step % 2 == 0
            positions, weights = _carried(points, rises, 1.0) if is_job else _carried(points, falls, -1.0)
            if is_job and (walk.room < math.inf or walk.kernel.weight):  # a job that is turned away leaves a kink alone
                stayed = walk.stays(np.maximum(points.positions, 0) * (1 + 1e-9))
                positions = np.append(positions, points.positions)
                weights = np.append(weights, points.masses * stayed / 2)
            inside = (positions >= floor) & (positions <= top) & (weights > _FAINTEST_KINK)
            if not inside.any():
                break
            points = join([Atoms(positions[inside], weights[inside])], np.maximum.reduceat)
            parts.append(points)
            points = _strongest(points, _WIDEST)
    points = join(parts, np.maximum.reduceat)
    inside = (points.positions > floor) & (points.positions < top)
    return Atoms(points.positions[inside], points.masses[inside])


def _carried(points: Atoms, steps: Atoms, direction: float) -> Atoms:
    positions = np.add.outer(points.positions, direction * steps.positions)
    return Atoms(positions.ravel(), np.multiply.outer(points.masses, steps.masses).ravel())


def _rough_steps(law: Law) -> Atoms:
    """The steps that carry a kink along: atoms, and the points where a density jumps."""
    sizes, _ = kink_sizes(law)
    positions = np.append(sizes, 0.0) if law.support()[0] == 0 else sizes
    masses = np.array([law.mass_at(position) for position in positions.tolist()])
    smooth = _KINK_SHARE_PER_STEP * law.continuous_mass / max(len(law.breaks) / 2, 1)
    return _strongest(Atoms(positions, np.where(masses > 0, 0.9 * masses, smooth)), 4 * _WIDEST)


def _strongest(points: Atoms, count: int) -> Atoms:
    chosen = np.sort(np.argsort(-points.masses, kind="stable")[:count])
    return Atoms(points.positions[chosen], points.masses[chosen])


def first_edges(walk: Lindley, tail_estimate: TailEstimate, rough: Atoms) -> Array:
    """Cells that widen away from the floor and the limit, as far as the tail estimate lets them."""
    floor, top = tail_estimate.levels[0], tail_estimate.levels[-1]
    forced = walk.breaks if len(walk.breaks) <= _WIDEST else np.empty(0)
    forced = np.union1d(forced[(forced > floor) & (forced < top)], [floor, top])
    strong = _strongest(rough, _FIRST_KINKS)
    fixed = _spaced(forced, strong.positions[strong.masses > 1e-4])
    fixed = _spaced(fixed, _rungs(walk, tail_estimate))
    anchors = forced if tail_estimate.trusted == math.inf else forced[:-1]
    least = min(walk.work.scale, walk.gaps.scale)
    # Count cells: one for each fall of the tail estimate, or each doubling of the distance from an anchor.
    steps = least * 2 ** np.arange(-1, math.log2(max((top - floor) / least, 1)) + 1, 0.5)
    near = np.add.outer(anchors, np.append(steps, -steps)).ravel()
    near = np.append(near, tail_estimate.levels - tail_estimate.lag)
    x = np.unique(np.concatenate([tail_estimate.levels, fixed, near[(near > floor) & (near < top)]]))
    middles = (x[1:] + x[:-1]) / 2
    distances = abs(np.subtract.outer(middles, anchors)).min(axis=1)
    falls = np.maximum(abs(np.diff(tail_estimate.at(x))), abs(np.diff(tail_estimate.at(x + tail_estimate.lag))))
    falls = falls / max(_FALL, falls.sum() / _FALLING_CELLS)
    counts = np.append(0.0, np.cumsum(np.maximum(falls, np.diff(x) / (least + distances))))
    marks = np.interp(fixed, x, counts)
    inner = [np.linspace(a, b, math.ceil(b - a) + 1)[1:-1] for a, b in pairwise(marks)]
    return _spaced(fixed, np.interp(np.concatenate(inner), counts, x))


def _rungs(walk: Lindley, tail_estimate: TailEstimate) -> Array:
    """The limit less the sums of jobs on a lattice. In overload, gaps are too short to smooth the kinks there."""
    work = walk.work
    if work.continuous_mass or walk.limit == math.inf or work.mean() < _UNSMOOTHED * walk.gaps.mean():
        return np.empty(0)
    step = lattice_step(work.atoms.positions)
    count = (walk.limit - tail_estimate.levels[0]) / step if step else math.inf
    return walk.limit - step * np.arange(1, count) if count <= MOST_CELLS / 2 else np.empty(0)


def finer_edges(edges: Array, defects: Array, leanings: Array, rough: Atoms, goal: float, most: int) -> Array | None:
    """Splits the worst cells: at their kinks, toward a singular end, or in half. None if none can be.

    Args:
        edges: The mesh.
        defects: What each cell's last terms are worth.
        leanings: Near -1 or 1 where those terms point at the cell's lower or upper end.
        rough: The kinks.
        goal: Defects below this do no harm.
        most: The most cells.
    """
    count = len(defects)
    budget = min(most - count, max(count, 24))
    if budget < count / 8:
        return None
    defects = np.where(np.diff(edges) > 8 * _NARROWEST * edges[1:], defects, 0.0)
    worst = np.argsort(-defects)
    added: list[float] = []
    for cell in worst[defects[worst] > max(goal, 1e-5 * defects.max())].tolist():
        if len(added) >= budget:
            break
        excess = defects[cell] / max(goal, 1e-3 * defects.max())
        added += _splits(edges[cell], edges[cell + 1], leanings[cell], rough, excess)[: budget - len(added)]
    finer = _spaced(edges, np.array(added))
    return finer if len(finer) > len(edges) else None


def _splits(lo: float, hi: float, leaning: float, rough: Atoms, excess: float) -> list[float]:
    width, slack = hi - lo, 2 * _NARROWEST * hi
    first, last = np.searchsorted(rough.positions, [lo + slack, hi - slack])
    positions, weights = rough.positions[first:last], rough.masses[first:last]
    heaviest = weights.max(initial=0.0)
    strong = weights > 0.05 * heaviest
    if heaviest > 1e-9 and strong.sum() <= 6:  # a few kinks stand out
        return list(positions[strong][np.argsort(-weights[strong])][:3].tolist())
    if abs(leaning) > 0.9:
        shares = 0.2 ** np.arange(1, 2 + min(max(math.log10(excess), 0), 4))
        return list((lo + width * shares if leaning < 0 else hi - width * shares).tolist())
    central = abs(positions - (lo + hi) / 2) < 0.3 * width
    return [float(positions[central][weights[central].argmax()]) if central.any() else (lo + hi) / 2]


def _spaced(edges: Array, more: Array) -> Array:
    """The edges, and those further ones that keep their distance."""
    more = np.unique(more[(more > edges[0]) & (more < edges[-1])])
    if not len(more):
        return edges
    above = np.searchsorted(edges, more)
    room = np.minimum(np.minimum(edges[above] - more, more - edges[above - 1]), np.diff(more, prepend=-math.inf))
    return np.union1d(edges, more[room > _NARROWEST * more])
