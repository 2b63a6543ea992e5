"""SciPy's laws on the whole numbers, listed from `pmf` alone: their survival functions are often slow or rounded."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from levelcross._types import Array, Function, LawLike
from levelcross.errors import ModelError
from levelcross.numerics.floats import TINY
from levelcross.parts.frozen import describe
from levelcross.parts.laws.base import Atoms, Law, merge_atoms
from levelcross.parts.laws.densities import tail_from_density
from levelcross.parts.laws.discrete import Discrete
from levelcross.parts.laws.scipy_view import ScipyView

#: A law on the integers keeps this many of its atoms; the rest of its tail is smoothed.
MAX_LATTICE = 1 << 18
#: Atoms are listed in batches of at least so many, since each call of SciPy costs as much as hundreds of points.
_BATCH = 256
#: If the median is further than this from the start, the stretch whose masses underflow is skipped by bisection.
_FAR_MEDIAN = 1024
#: The list ends once so many masses in a row underflow; one could be a gap in the law.
_EMPTY_RUN = 8
#: SciPy's masses, from logarithms of gamma functions, miss a sum of 1 by up to 1e-9. More than this is a fault.
_MASS_SLACK = 1e-8
#: From here on, floats are too coarse to lie between whole numbers.
_NO_FRACTIONS = 1e15


def lattice_law(view: ScipyView, lo: float, hi: float) -> Law:
    """The law whose atoms lie at `lo` plus whole numbers, up to `hi`."""
    first = lo
    if view.call("pmf", lo) == 0 and (median := view.quantile(0.5)) > lo + _FAR_MEDIAN:
        first = lo + _first_where(lambda k: bool(view.call("pmf", lo + k) > TINY), round(median - lo))
    atom_count = np.rint(hi - first) + 1
    masses = np.empty(0)
    while len(masses) < min(atom_count, MAX_LATTICE):
        batch = int(min(max(3 * len(masses), _BATCH), atom_count - len(masses)))
        masses = np.append(masses, view.call("pmf", first + np.arange(len(masses), len(masses) + batch)))
        if masses[-_EMPTY_RUN:].max() < TINY and masses.sum() > 1 - _MASS_SLACK:
            atom_count = len(masses)
    atoms = merge_atoms(first + np.arange(len(masses)), np.where(masses > TINY, masses, 0.0))
    if len(masses) < atom_count:
        return LongLattice(view, atoms, first + len(masses) - 0.5, lo, hi)
    total = atoms.masses.sum()
    if not abs(total - 1) < _MASS_SLACK:
        raise ModelError(f"{describe(view.source)} has masses that sum to {total:g}; use Empirical")
    law = Discrete(Atoms(atoms.positions, atoms.masses / total))
    vars(law)["source"] = view.source
    return law


def _first_where(holds: Callable[[int], bool], last: int) -> int:
    """The least whole number from 1 to `last` at which it holds, if it does so from there on."""
    before = 0
    while last - before > 1:
        middle = (before + last) // 2
        if holds(middle):
            last = middle
        else:
            before = middle
    return last


class LongLattice(Law):
    """A law on very many integers. From `start` on, each atom is spread over the unit interval around it."""

    def __init__(self, view: ScipyView, atoms: Atoms, start: float, lo: float, hi: float) -> None:
        self._view = view
        self._start = start
        self._support = (lo, hi + 0.5)
        self.atoms = atoms
        self.breaks = (start,)
        if atoms.masses.sum() > 0.5:
            median = float(atoms.positions[np.searchsorted(np.cumsum(atoms.masses), 0.5)])
            self.scale = max(1.0, median)
            self.span = 2 * start
        else:
            self.scale = max(1.0, start)
            self.span = 2 * max(start, view.quantile(0.01))
        if hi < math.inf:
            self.span = hi + 0.5
        self.continuous_mass = math.exp(self.log_part(False)(np.array([start]))[0])

    @property
    def given(self) -> LawLike:
        return self._view.source

    def log_density(self, x: Array) -> Array:
        """The cubic through the logarithms of the four nearest masses."""
        last = self._support[1] - 0.5
        base = np.minimum(self._start + 0.5 + np.floor(x - self._start - 0.5), last - 2)
        t = np.where(x < _NO_FRACTIONS, x - base, 0.0)
        a, b, c, d = self._view.call("logpmf", base + np.arange(-1.0, 3.0)[:, None])
        with np.errstate(invalid="ignore"):
            first = c - b
            second = first - (b - a)
            third = (d - a) - 3 * first
            return b + t * (first + (t - 1) * (second + (t + 1) / 3 * third) / 2)

    def log_mass(self, x: Array) -> Array:
        """The logarithm of the mass at points of the lattice, listed or not."""
        return self._view.call("logpmf", x)

    def log_part(self, lower: bool) -> Function:
        above = tail_from_density(self.log_density, self._start, self._support[1], self._start, self.span)
        if not lower:
            return above

        def below(x: Array) -> Array:
            with np.errstate(divide="ignore"):
                return np.log(np.maximum(self.continuous_mass - np.exp(above(x)), 0.0) * (x > self._start))

        return below

    def table_error(self, level: float) -> float:
        """Spreading moves the survival function by up to half an atom, and its integrals by far less."""
        x = np.array([min(max(level, self._start), self._support[1] - 1)])
        hazard = float(np.exp(self.log_density(x) - self.log_part(False)(x))[0])
        return hazard / 2 if level >= self._start else hazard**2 * self.continuous_mass

    def support(self) -> tuple[float, float]:
        return self._support

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return self._view.sample(rng, size)
