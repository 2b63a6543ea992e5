"""The exact route by combs. Where they end gives a small chain among their origins, and so their weights."""

from __future__ import annotations

import math
from itertools import islice

import numpy as np

from levelcross._core.scaled import Scaled
from levelcross._core.simulate import TIE
from levelcross._types import Array
from levelcross.analysis.steady.renewal.atom_lineage import join
from levelcross.analysis.steady.renewal.level_masses import LevelMasses, Points, at_zero, staircase
from levelcross.analysis.steady.renewal.lindley import Lindley
from levelcross.analysis.steady.reservoir.combs import Age, Combs, Endings
from levelcross.analysis.steady.reservoir.inflow import Inflow
from levelcross.numerics.floats import UNIT_ROUNDOFF
from levelcross.numerics.lattice import lattice_step
from levelcross.parts import chains
from levelcross.parts.laws.base import Atoms

#: No comb has more points, and no law lists more atoms.
_MOST_POINTS, _MOST_LISTED = 5000, 200_000
#: The shares of the tolerance for each origin's combs that are too old to follow, and for an atom too light to list.
_OLD_SHARE, _LIGHT_SHARE = 0.3, 0.08
#: Light atoms are gathered in bins, so many to a step of the lattice.
_BINS = 16
#: Those of one bin move a tail within it by about this many times the heaviest of them.
_BIN_ERROR = 4.0


def solve_by_combs(walk: Lindley, inflow: Inflow, top: float, rtol: float) -> CombSolution | None:
    """None if the jobs have no lattice, or the combs are too long or last too long."""
    if walk.work.continuous_mass or not inflow.can_empty:
        return None
    sizes = walk.work.atoms.positions
    step = lattice_step(sizes[sizes <= top * (1 + TIE)])
    if not top < _MOST_POINTS * step:
        return None
    combs, endings = Combs(walk, inflow, top, step), []
    for origin in combs.origins:
        if (ending := combs.endings(origin, _OLD_SHARE * rtol)) is None:
            return None
        endings.append(ending)
    return CombSolution(combs, endings, rtol)


class CombSolution:
    """The measures of all the combs. It has the members of a `ReservoirSolution`."""

    is_exact = True

    def __init__(self, combs: Combs, endings: list[Endings], rtol: float) -> None:
        self._combs, self._rtol = combs, rtol
        self.top, self._drain = combs.top, combs.inflow.drain
        #: The lowest level and the masses of each comb, by law. That over time comes from all the levels that are left.
        self._by_age: dict[str, list[tuple[float, Array]]] = {
            name: [] for name in ("at_arrival", "admitted", "after_arrival", "over_time")
        }
        self._lost = self._lost_work = self._spilled = self._idle = 0.0
        self._laws: dict[str, tuple[LevelMasses, float]] = {}
        weights = chains.stationary(np.vstack([ending.chances for ending in endings]), "the reservoir")
        for origin, masses, ending in zip(combs.origins, np.split(weights, len(endings)), endings, strict=True):
            for age in islice(combs.ages(origin, masses[:, None]), ending.ages):
                self._add_levels(age)
                self._add_losses(age)
        arrivals, admitted = (sum(comb.sum() for _, comb in self._by_age[name]) for name in ("at_arrival", "admitted"))
        self.arrivals, self.spilled = Scaled(arrivals), Scaled(self._spilled)
        self.totals = Scaled(self._lost / arrivals), Scaled(admitted / arrivals), Scaled(self._idle / arrivals)
        self.lost_work = Scaled(self._lost_work / arrivals / combs.walk.work.mean())
        self.own_error = sum(ending.error + 16 * UNIT_ROUNDOFF * (64 + ending.ages) for ending in endings)

    def _add_levels(self, age: Age) -> None:
        found, admitted, peaks = (masses.sum(axis=(0, 2)) for masses in (age.found, age.admitted, age.peaks))
        left = peaks.copy()
        left[: len(found)] += (age.found - age.admitted).sum(axis=(0, 2))
        for combs, masses in zip(self._by_age.values(), (found, admitted, peaks, left), strict=True):
            combs.append((age.lowest, masses))
        unused = 1 - self._combs.levels(age.lowest, len(left)) / self._drain
        self._idle += float(left @ np.where(unused > TIE, unused, 0.0))

    def _add_losses(self, age: Age) -> None:
        walk, inflow = self._combs.walk, self._combs.inflow
        found = age.found[:, :, 0]
        if walk.admission.is_by_level:
            turned_away = found @ walk.stays(self._combs.levels(age.lowest, found.shape[1]))
            self._lost += float(turned_away.sum())
            self._lost_work += float(turned_away @ [law.mean() for law in inflow.laws])
            self._spilled += float(age.passing.sum())
            return
        self._lost += float(age.passing.sum())
        self._lost_work += self._combs.lost_work(age.lowest, found)

    def moment(self, name: str, order: int) -> Scaled:
        """A moment of a law."""
        levels, masses = self._atoms(name)
        shares = levels / self.top
        powers = shares**order
        if name == "over_time":
            drained = np.maximum(shares - self._drain / self.top, 0.0)
            powers = (powers * shares - drained ** (order + 1)) * self.top / self._drain / (order + 1)
        return Scaled(masses @ powers / masses.sum()) * Scaled.from_log(order * math.log(self.top))

    def levels(self, name: str) -> LevelMasses:
        """The measure behind a law."""
        return self._law(name)[0]

    def hidden_error(self, name: str, x: Array, tails: Array) -> Array:
        """The relative error of a law's tails at these levels that comes from its light atoms."""
        return np.full(x.shape, self._law(name)[1])

    def _atoms(self, name: str) -> Atoms:
        levels = np.concatenate([self._combs.levels(lowest, len(masses)) for lowest, masses in self._by_age[name]])
        masses = np.concatenate([masses for _, masses in self._by_age[name]])
        return Atoms(np.minimum(levels[masses > 0], self.top), masses[masses > 0])

    def _law(self, name: str) -> tuple[LevelMasses, float]:
        if name in self._laws:
            return self._laws[name]
        levels, masses = self._atoms(name)
        edges = np.linspace(0.0, levels.max() or self.top, _BINS * self._combs.points + 1)
        bins = np.minimum((levels / edges[1]).astype(int), len(edges) - 2)
        by_bin = np.bincount(bins, masses, len(edges) - 1)
        shares = masses / np.minimum(np.cumsum(by_bin), np.cumsum(by_bin[::-1])[::-1])[bins]
        if name == "over_time":  # an atom makes only a kink there
            shares *= min(edges[1] / self._drain, 1.0)
        shares[levels == 0] = math.inf
        least = _LIGHT_SHARE * self._rtol
        if len(shares) > _MOST_LISTED:
            least = max(least, np.partition(shares, -_MOST_LISTED)[-_MOST_LISTED])
        heavy = shares > least
        listed = join([Atoms(levels[heavy], masses[heavy])])
        light, bins = Atoms(levels[~heavy], masses[~heavy]), bins[~heavy]
        if name == "over_time":
            measure = self._over_time(join([listed, _on_edges(light, bins, edges)]))
        else:
            heights = np.bincount(bins, light.masses, len(by_bin)) / edges[1]
            points = Points(listed.positions, np.column_stack([listed.masses] * 2), _no_exponents(listed.masses))
            measure = LevelMasses(staircase(edges, heights, _no_exponents(heights)), points)
        self._laws[name] = measure, _BIN_ERROR * float(shares[~heavy].max(initial=0.0))
        return self._laws[name]

    def _over_time(self, left: Atoms) -> LevelMasses:
        """A gap drains past x if the job before it left more than x, but no more than one gap's work more."""
        edges = np.unique(np.concatenate([[0.0], left.positions, np.maximum(left.positions - self._drain, 0.0)]))
        middles = (edges[:-1] + edges[1:]) / 2
        first, end = (np.searchsorted(left.positions, x) for x in (middles, middles + self._drain))
        below = np.append(0.0, np.cumsum(left.masses))
        above = np.append(np.cumsum(left.masses[::-1])[::-1], 0.0)
        heights = np.where(above[first] < below[end], above[first] - above[end], below[end] - below[first])
        return LevelMasses(staircase(edges, heights / self._drain, _no_exponents(heights)), at_zero(Scaled(self._idle)))


def _on_edges(atoms: Atoms, bins: Array, edges: Array) -> Atoms:
    """Each atom shared between the edges of its bin, so that it keeps its mean."""
    upper = atoms.masses * np.clip(atoms.positions / edges[1] - bins, 0.0, 1.0)
    return Atoms(edges, np.bincount(bins, atoms.masses - upper, len(edges)) + np.bincount(bins + 1, upper, len(edges)))


def _no_exponents(masses: Array) -> Array:
    return np.zeros(len(masses), np.int64)
