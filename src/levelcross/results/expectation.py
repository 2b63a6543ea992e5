"""The mean of any function under a law, from the law's two tails alone.

A law's density is less accurate than its tails, may be infinite, and misses any atoms that it does not list. So on each
interval the function is replaced by the polynomial p through its values, and integrated by parts:

    ∫ p dF = p(b) (F(b) - F(a)) - ∫ p'(x) (F(x) - F(a)) dx

Listed atoms are taken out first, since the function may jump exactly there. A law of counts is summed instead.
Functions come in columns, which share the law's values.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np
from numpy.polynomial import legendre

from levelcross._types import Array, Function
from levelcross.errors import AccuracyError, ModelError
from levelcross.numerics.floats import UNIT_ROUNDOFF
from levelcross.numerics.tails import FARTHEST

#: Lobatto nodes to an interval. They include its ends, so that no jump can hide between two intervals.
_NODES = 13
#: The function is read this share of an interval inside its ends, where it may jump or be infinite.
_INSET = 1e-13
#: Halving ends at this many intervals, or after this many rounds: enough for x**-0.75 at zero.
_MOST_INTERVALS, _MOST_ROUNDS = 6000, 250
#: The law's kinks are at its atoms. With more than this, it is quicker to find by halving those that matter.
_MOST_ATOM_EDGES = 256
#: Laws take a point this close below an atom for the atom itself, or may do so.
_NEAR_ATOM = 1e-10
#: Blocks of counts up to this length are summed term by term, and so are all counts below the second number.
_SHORT_BLOCK, _SUMMED_COUNTS = 64, 4096
#: In typical values. Beyond the first a tail is heavy, and is followed in long strides. Beyond the second it is taken
#: to keep its course, and is extrapolated.
_HEAVY_FROM, _REGULAR_FROM = 1e3, 1e15
#: Multiples of a level at which the function is read, to see whether it grows enough to make the tail count.
_AHEAD = 2.0 ** np.append(np.arange(0, 12, 1 / 16), np.arange(12, 100))

#: For the ends of intervals, the integrals of the functions and of their moduli: a row an interval.
Rule = Callable[[Array, Array], tuple[Array, Array]]


class Tails(Protocol):
    """What is read of a law."""

    defect: float

    @property
    def atoms(self) -> dict[float, float]: ...
    def support(self) -> tuple[float, float]: ...
    def sf(self, x: Array) -> Array: ...
    def cdf(self, x: Array) -> Array: ...


class Means(NamedTuple):
    """For each function: its mean, the mean of its modulus, and the absolute error of the integration."""

    values: Array
    sizes: Array
    misses: Array

    def plus(self, other: Means) -> Means:
        """The sum of two parts."""
        return Means(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    @property
    def error(self) -> float:
        """The largest error, relative to the mean modulus."""
        counted = (self.sizes > 0) & (self.sizes < math.inf)
        return float((self.misses[counted] / self.sizes[counted]).max(initial=0.0))


def mean_by_parts(law: Tails, function: Function, scale: float, rtol: float) -> Means:
    """The means over the finite values of a law, of which `scale` is a typical one."""
    atoms = law.atoms
    positions = np.fromiter(atoms, float)
    masses = np.fromiter(atoms.values(), float)[positions < math.inf]
    positions = positions[positions < math.inf]
    values = _numbers(function, positions) if len(positions) else np.empty((0, 1))
    at_atoms = Means(masses @ values, masses @ abs(values), np.zeros(values.shape[1]))
    lo, hi = law.support()
    if not lo < hi:
        return at_atoms
    if len(positions):
        # Taking an atom out leaves a rounding of its mass. That counts if the function is infinite just beside it.
        beside = np.nan_to_num(abs(function(positions + UNIT_ROUNDOFF * np.maximum(scale, 2 * positions))), posinf=0.0)
        at_atoms = at_atoms._replace(
            misses=4 * UNIT_ROUNDOFF * (np.minimum(masses, 1 - masses) * (positions < hi)) @ beside
        )
    top = hi if hi < math.inf else max(scale, 2 * lo)
    edges = lo + (top - lo) * np.append(2.0 ** np.arange(-8, -3), np.linspace(0, 1, 9)[:-1])
    kinks = positions[(positions > lo) & (positions < top)] if len(positions) <= _MOST_ATOM_EDGES else edges
    rule = _ByParts(law, function, positions, masses)
    body = _integrate(rule, np.union1d(edges, [*kinks, top]), at_atoms.sizes, rtol)[0].plus(at_atoms)
    return body if hi < math.inf else _with_tail(law, function, rule, body, top, rtol)


def mean_of_counts(law: Tails, pmf: Function, function: Function, rtol: float) -> Means:
    """The means over the finite values of a law on the whole numbers."""
    rule = _BySums(pmf, function)
    hi = law.support()[1]
    top = hi + 1 if hi < _SUMMED_COUNTS else float(_SHORT_BLOCK)
    body = _integrate(rule, np.array([0.0, top]), np.zeros(1), rtol)[0]
    return body if top > hi else _with_tail(law, function, rule, body, top, rtol)


class _ByParts:
    """The rule for what is left of a law without its listed atoms."""

    def __init__(self, law: Tails, function: Function, positions: Array, masses: Array) -> None:
        self._law, self._function, self._positions = law, function, np.append(positions, math.inf)
        self._atoms_below = np.append(0.0, np.cumsum(masses))
        self._atoms_above = np.append(np.cumsum(masses[::-1])[::-1], 0.0)

    def __call__(self, lo: Array, hi: Array) -> tuple[Array, Array]:
        nodes, weighted_slopes = _lobatto()
        points = lo[:, None] + (hi - lo)[:, None] * nodes
        points[:, -1] = hi
        gained = self._mass_from_first(points)
        inset = _INSET * (hi - lo)
        points[:, 0] = np.maximum(lo + inset, np.nextafter(lo, hi))
        points[:, -1] = np.minimum(hi - inset, np.nextafter(hi, lo))
        values = _numbers(self._function, points.ravel()).reshape(*points.shape, -1)
        values = np.where((gained[:, -1] != 0)[:, None, None], values, 0.0)
        weights = -gained @ weighted_slopes
        weights[:, -1] += gained[:, -1]
        moduli = np.einsum("in,inf->if", abs(np.diff(gained)), abs(values[:, 1:]) + abs(values[:, :-1])) / 2
        return np.einsum("in,inf->if", weights, values), moduli

    def _mass_from_first(self, points: Array) -> Array:
        """The mass between the first point of each row and the others, from whichever tail is the smaller there."""
        following = self._positions[np.searchsorted(self._positions, points)]
        points = np.where(following <= points * (1 + _NEAR_ATOM), following, points)
        passed = np.searchsorted(self._positions, points, "right")
        low = self._law.sf(points[:, -1]) > 0.5
        rising = np.empty(points.shape)
        if low.any():
            rising[low] = self._law.cdf(points[low]) - self._atoms_below[passed[low]]
        if not low.all():
            rising[~low] = self._atoms_above[passed[~low]] - self._law.sf(points[~low])
        return np.asarray(rising - rising[:, :1])


class _BySums:
    """The rule for the counts from `lo` up to, but without, `hi`."""

    def __init__(self, pmf: Function, function: Function) -> None:
        self._pmf, self._function = pmf, function

    def __call__(self, lo: Array, hi: Array) -> tuple[Array, Array]:
        blocks = [_summing_rule(first, end) for first, end in zip(np.ceil(lo), np.ceil(hi), strict=True)]
        counts, weights = (np.concatenate(column) for column in zip(*blocks, strict=True))
        owners = np.repeat(np.arange(len(lo)), [len(block[0]) for block in blocks])
        masses = weights * self._pmf(counts)
        held = masses != 0
        terms = masses[held, None] * _numbers(self._function, counts[held] if held.any() else counts[:1])
        sums, moduli = np.zeros((len(lo), terms.shape[1]), terms.dtype), np.zeros((len(lo), terms.shape[1]))
        np.add.at(sums, owners[held], terms)
        np.add.at(moduli, owners[held], abs(terms))
        return sums, moduli


def _summing_rule(first: float, end: float) -> tuple[Array, Array]:
    """Counts and weights that sum a polynomial over a block. All of Gram's polynomials but the first sum to zero."""
    length = end - first
    if length <= _SHORT_BLOCK or end <= _SUMMED_COUNTS:
        return first + np.arange(length), np.ones(int(length))
    offsets = np.rint((length - 1) * _lobatto()[0])
    x = (2 * offsets - (length - 1)) / length
    gram = [np.ones(_NODES), x]
    for degree in range(1, _NODES - 1):
        gram.append(x * gram[-1] - degree**2 * (1 - (degree / length) ** 2) / (4 * degree**2 - 1) * gram[-2])
    return first + offsets, length * np.linalg.solve(gram, np.eye(_NODES)[0])


@cache
def _lobatto() -> tuple[Array, Array]:
    """The nodes on [0, 1], and the matrix that takes values there to slopes times the weights of the nodes."""
    last = legendre.Legendre.basis(_NODES - 1)
    nodes = np.concatenate([[-1.0], last.deriv().roots(), [1.0]])
    weights = 2 / (_NODES * (_NODES - 1) * last(nodes) ** 2)
    slopes = legendre.legval(nodes, legendre.legder(np.linalg.inv(legendre.legvander(nodes, _NODES - 1)))).T
    return (1 + nodes) / 2, weights[:, None] * slopes


def _numbers(function: Function, x: Array) -> Array:
    values = function(x)
    if np.isnan(values).any():
        raise ModelError(f"function is not a number at {x[np.isnan(values).any(axis=1)][0]:g}; define it there")
    return values


def _integrate(rule: Rule, edges: Array, known: Array, rtol: float) -> tuple[Means, Array]:
    """Halves intervals while that matters beside their sum and a `known` size. Also gives each first interval's sum."""
    lo, hi, origins = edges[:-1], edges[1:], np.arange(len(edges) - 1)
    values, sizes = rule(lo, hi)
    misses = np.zeros(sizes.shape)
    split = np.ones(len(lo), bool)
    for _ in range(_MOST_ROUNDS):
        middle = lo[split] + (hi[split] - lo[split]) / 2
        halves = np.append(lo[split], middle), np.append(middle, hi[split])
        new_values, new_sizes = rule(*halves)
        change = abs(new_values[: len(middle)] + new_values[len(middle) :] - values[split])
        old = (lo, hi, origins, values, sizes, misses)
        new = (*halves, np.tile(origins[split], 2), new_values, new_sizes, np.vstack([change, change]) / 2)
        lo, hi, origins, values, sizes, misses = (np.concatenate([a[~split], b]) for a, b in zip(old, new, strict=True))
        allowed = rtol * (known + sizes.sum(axis=0)) / math.sqrt(len(lo))
        split = (misses > allowed).any(axis=1) & (hi - lo > 4 * np.spacing(hi))
        if not split.any() or len(lo) + split.sum() > _MOST_INTERVALS:
            break
    by_origin = np.zeros((len(edges) - 1, values.shape[1]), values.dtype)
    np.add.at(by_origin, origins, values)
    return Means(values.sum(axis=0), sizes.sum(axis=0), np.hypot.reduce(misses)), by_origin


def _with_tail(law: Tails, function: Function, rule: Rule, total: Means, start: float, rtol: float) -> Means:
    """Adds octave after octave, until what is left is negligible or falls as a geometric series."""
    top = start
    octaves = np.full((3, len(total.values)), math.nan)
    while True:
        edges = top * 2.0 ** np.arange(2 if top < _HEAVY_FROM * start else 9)
        part, added = _integrate(rule, edges, total.sizes, rtol)
        if not np.isfinite(part.sizes).all():
            return _overflowed(total, octaves, top)
        total, top = total.plus(part), float(edges[-1])
        octaves = np.vstack([octaves, added])[-3:]
        allowed = rtol * total.sizes
        earlier, ratio = octaves[1] / octaves[0], octaves[2] / octaves[1]
        if top > _REGULAR_FROM * start:
            is_steady = abs(ratio - earlier) < 1e-6
            if (is_steady & (ratio.real > 1 - 1e-8)).all():
                return total._replace(values=octaves[2] * math.inf, sizes=total.sizes * math.inf)
            rest = np.nan_to_num(octaves[2] * ratio / (1 - ratio))
            unknown = np.nan_to_num(abs(octaves[2] * (ratio - earlier)) / abs(1 - ratio) ** 2)
            unknown = np.where(abs(ratio) >= 1, total.sizes, unknown)
            if (unknown <= allowed).all() or top > FARTHEST * start:
                return total.plus(Means(rest, abs(rest), unknown))
        # The sum of the octaves to come if they fall as the last did, or the last itself if that is more.
        rest = abs(octaves[2]) / np.maximum(1 - abs(np.nan_to_num(ratio)), 1e-9)
        if (rest <= allowed).all() and _nothing_ahead(law, function, top, allowed):
            return total


def _nothing_ahead(law: Tails, function: Function, top: float, allowed: Array) -> bool:
    """Guards against a function that only starts far out, such as an excess over a high level."""
    before, left = law.sf(np.array([top / 2, top])) - law.defect
    if left <= 4 * np.spacing(law.defect):
        return True
    log_tail = math.log(left) - 2 * math.log(max(before / left, 1.0)) * (_AHEAD - 1)
    moduli = np.nan_to_num(abs(function(top * _AHEAD)), posinf=0.0)
    return bool((np.log(moduli) + log_tail[:, None] <= np.log(allowed)).all())


def _overflowed(total: Means, octaves: Array, top: float) -> Means:
    """The function has left the range of floats. Its mean is infinite if each octave was adding more."""
    if not (abs(octaves[2]) >= abs(octaves[1])).all() or not octaves[2].all():
        raise AccuracyError(
            f"function overflows beyond {top:g}, where the tail may still count; cap it with np.minimum"
        )
    return total._replace(values=octaves[2] * math.inf, sizes=total.sizes * math.inf)
