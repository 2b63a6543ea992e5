"""Complete rejection with a random limit, whose kernel is no convolution.

A job that finds y crosses x if it is larger than x - y and its limit z is above x, unless it is also larger than z - y.
The solver handles the first part as a convolution with a gain. This module gives the second, which is taken away:
the upcrossings of z by jobs that found less than x, integrated over the law of z above x.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from levelcross._core.quadrature import TERMS, Table
from levelcross._core.series import Series
from levelcross._types import Array
from levelcross.numerics import cell_rule
from levelcross.numerics.legendre import NORMS, add_scaled, common_scale, unscale, upcrossings
from levelcross.parts.laws.base import Law
from levelcross.parts.limits import Density, Pieces

#: The two parts of the kernel cancel. The low order gets this much more of one, so that lost digits show.
_IMBALANCE = 1 + 4e-15
#: In typical jobs: distances between which the upcrossings above a cell are polynomials. They halve toward the cell,
#: where the law of the work may be singular, and grow in the tail.
_GRADING = np.concatenate([2.0 ** np.arange(-12, 0), np.arange(1, 16), 16 * 1.5 ** np.arange(60)])


@cache
def term_products() -> tuple[Array, Array]:
    """With B_i half the integral of P_i from -1: terms of B_i P_j, as [i, j, k], to 32 terms and to 16."""
    samples = cell_rule.FROM_MOMENTS * cell_rule.WEIGHTS
    terms = np.einsum("kn,ni,nj->ijk", samples, cell_rule.BELOW, cell_rule.VALUES, optimize=True)
    return terms, np.ascontiguousarray(terms[:, :, :TERMS])


def keeps_atoms(limit: Law, work: Law) -> bool:
    """Whether the limit's atoms are treated one by one. Each must then be an edge of the mesh.

    With smooth work, many atoms are projected like a density instead.
    """
    return not limit.has_many_atoms or len(work.atoms.positions) > 0


class _LimitFrom(NamedTuple):
    """The limit's atoms and then its density above a cell, and the density's 32 moments on the cell."""

    above: Pieces
    inside: Array
    inside_exponent: float


class RandomLimitKernel:
    """The march's `extra` callback, and a `BlockKernel`."""

    uncertainty = 0.0

    def __init__(self, limit: Law, work: Law, table: Table, start: float, jumps: Sequence[float]) -> None:
        self._work = work
        self._table = table
        self._start = start
        self._jumps = jumps
        exact = keeps_atoms(limit, work)
        finite = (limit.atoms.positions < math.inf) & exact
        self._positions = limit.atoms.positions[finite]
        self._masses = limit.atoms.masses[finite]
        self._density = Density(limit, atoms=not exact) if limit.continuous_mass or not exact else None
        self._graded = not exact
        # For each source: how many cells have been counted, and their upcrossings of each atom.
        self._counted: dict[int, tuple[int, Array, Array]] = {}
        self._latest: tuple[tuple[float, float], _LimitFrom] | None = None

    def own(self, lo: float, hi: float) -> Array:
        """The block within a cell."""
        above, inside, inside_exponent = self._limit_from(lo, hi)
        wide, narrow = term_products()
        count = len(above.lo) + 1
        blocks, exponents = self._table.blocks(
            np.append(above.lo, lo), np.append(above.hi, hi), np.full(count, lo), np.full(count, hi)
        )
        by_piece = np.einsum("ni,nij->nj", above.moments, blocks[:-1])
        beyond = unscale(by_piece, exponents[:-1] + above.exponents).sum(axis=0)
        diagonal = unscale(blocks[-1:], exponents[-1:] + inside_exponent)[0]
        own = (wide @ inside) @ diagonal - narrow @ (beyond + inside[:TERMS] @ diagonal)
        own[0] += beyond
        return np.asarray(-NORMS[:, None] * own)

    def blocks(self, lo: float, hi: float, starts: Array, ends: Array) -> Array:
        """The blocks to a cell from these cells below it."""
        above = self._limit_from(lo, hi).above
        targets = np.repeat([np.append(above.lo, lo), np.append(above.hi, hi)], len(starts), axis=1)
        sources = np.tile([starts, ends], len(above.lo) + 1)
        crossings = unscale(*self._table.blocks(*targets, *sources))
        return self._over_limit(lo, hi, crossings.reshape(-1, len(starts), TERMS, TERMS))

    def jump(self, lo: float, hi: float) -> Array:
        """The terms on a cell for a job that finds the start."""
        above = self._limit_from(lo, hi).above
        means = self._table.moments(np.append(above.lo, lo) - self._start, np.append(above.hi, hi) - self._start, TERMS)
        crossings = NORMS * unscale(*means)
        return self._over_limit(lo, hi, crossings[:, None, :, None])[0, :, 0]

    def _over_limit(self, lo: float, hi: float, crossings: Array) -> Array:
        """Integrates upcrossings over the limit. They are [piece above or the cell itself, source, term, column]."""
        above, inside, inside_exponent = self._limit_from(lo, hi)
        within = unscale(term_products()[0] @ inside, np.array(inside_exponent))
        total = within @ crossings[-1]
        total[:, 0] += np.einsum("pi,pnij->nj", unscale(above.moments, above.exponents), crossings[:-1])
        return np.asarray(-NORMS[:, None] * total)

    def __call__(self, lo: float, hi: float, flows: tuple[Series, ...]) -> tuple[Array, Array, list[int], float]:
        own = self.own(lo, hi)
        above, inside, inside_exponent = self._limit_from(lo, hi)
        later = self._positions >= hi
        atoms = int(later.sum())
        pieces = Pieces(*(part[atoms:] for part in above))
        within = term_products()[0] @ inside
        earlier, powers = [], []
        for index, (flow, jump) in enumerate(zip(flows, self._jumps, strict=True)):
            terms, shifts = upcrossings(
                flow, self._table, np.append(pieces.lo, lo), np.append(pieces.hi, hi), jump, self._start
            )
            at_atoms, atom_shifts = self._at_atoms(index, flow, jump)
            rows = np.zeros((len(terms) + atoms, *terms.shape[1:]))
            rows[: len(terms) - 1, :, 0] = np.einsum("nli,ni->nl", terms[:-1], pieces.moments)
            rows[len(terms) - 1] = terms[-1] @ within.T
            rows[len(terms) :, :, 0] = at_atoms[later] * self._masses[later, None]
            total, power = common_scale(
                rows, np.concatenate([shifts + np.append(pieces.exponents, inside_exponent), atom_shifts[later]])
            )
            history = -NORMS * total.sum(axis=0)
            history[len(history) // 2 :] *= _IMBALANCE
            earlier.append(history)
            powers.append(power)
        return np.array([own, own * _IMBALANCE]), np.array(earlier), powers, 0.0

    def _limit_from(self, lo: float, hi: float) -> _LimitFrom:
        """The law of the limit from this cell up. Several calls in a row ask about the same cell."""
        if self._latest is None or self._latest[0] != (lo, hi):
            later = self._positions >= hi
            positions = self._positions[later]
            masses = np.outer(self._masses[later], np.eye(TERMS)[0])
            atoms = Pieces(positions, positions, masses, np.zeros(len(positions)))
            pieces, inside, inside_exponent = self._pieces(lo, hi)
            above = Pieces(*map(np.concatenate, zip(atoms, pieces, strict=True)))
            self._latest = (lo, hi), _LimitFrom(above, inside, inside_exponent)
        return self._latest[1]

    def _pieces(self, lo: float, hi: float) -> tuple[Pieces, Array, float]:
        """The limit's density above the cell, and its 32 moments on the cell with their exponent."""
        if self._density is None:
            return Pieces(np.empty(0), np.empty(0), np.empty((0, TERMS)), np.empty(0)), np.zeros(2 * TERMS), 0.0
        end = max(hi, min(self._density.reach(hi), hi + self._work.support()[1]))
        edges = self._density.edges(hi, end) if end > hi else np.array([hi])
        if self._graded:  # the atoms are rough, so it is the upcrossings that must be polynomials
            steps = self._work.scale * _GRADING
            edges = np.union1d(edges, hi + steps[hi + steps < end])
        both = self._density.on(np.append(edges[:-1], lo), np.append(edges[1:], hi), 2 * TERMS)
        return (
            Pieces(both.lo[:-1], both.hi[:-1], both.moments[:-1, :TERMS], both.exponents[:-1]),
            both.moments[-1],
            both.exponents[-1],
        )

    def _at_atoms(self, index: int, flow: Series, jump: float) -> tuple[Array, Array]:
        """The upcrossings of each atom, brought up to date with the cells added since the last call."""
        if index not in self._counted or not len(self._positions):
            terms, exponents = upcrossings(flow, self._table, self._positions, self._positions, jump, self._start)
            self._counted[index] = len(flow), terms[:, :, 0], exponents
        count, values, exponents = self._counted[index]
        if count < len(flow):
            terms, powers = flow.terms()
            new = Series(flow.edges[count:], terms[count:], powers[count:])
            terms, powers = new.project(self._table, self._positions, self._positions)
            values, exponents = add_scaled(values, exponents, terms[:, :, 0], powers)
            self._counted[index] = len(flow), values, exponents
        return values, exponents
