"""Complete rejection with a random limit, whose kernel is no convolution.

A job that finds y crosses x if it is larger than x - y and its limit z is above x, unless it is also larger than z - y.
The solver handles the first part as a convolution with a gain. This module gives the second, which is taken away:
the upcrossings of z by jobs that found less than x, integrated over the law of z above x.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from levelcross._core.quadrature import TERMS, Table
from levelcross._core.series import Series
from levelcross._types import Array
from levelcross.numerics.legendre import NORMS, add_scaled, basis, common_scale, gauss, unscale, upcrossings
from levelcross.parts.laws.base import Law
from levelcross.parts.limits import Density, Pieces

#: The two parts of the kernel cancel. The low order gets this much more of one, so that lost digits show.
_IMBALANCE = 1 + 4e-15


@cache
def term_products() -> tuple[Array, Array]:
    """With B_i half the integral of P_i from -1: terms of B_i P_j, as [i, j, k], to 32 terms and to 16."""
    nodes, weights = gauss(2 * TERMS)
    p = basis(nodes, 2 * TERMS)
    before = (p[:, 1 : TERMS + 1] - np.column_stack([-p[:, 0], p[:, : TERMS - 1]])) / (2 * NORMS)
    terms = np.einsum("n,ni,nj,nk->ijk", weights, before, p[:, :TERMS], p, optimize=True) * (
        2 * np.arange(2 * TERMS) + 1
    )
    return terms, np.ascontiguousarray(terms[:, :, :TERMS])


def keeps_atoms(limit: Law, work: Law) -> bool:
    """Whether the limit's atoms are treated one by one. Each must then be an edge of the mesh.

    With smooth work, many atoms are projected like a density instead.
    """
    return not limit.has_many_atoms or len(work.atoms.positions) > 0


class RandomLimitKernel:
    """The solver's `extra` callback."""

    def __init__(self, limit: Law, work: Law, table: Table, start: float, jumps: Sequence[float]) -> None:
        self._work, self._table, self._start, self._jumps = work, table, start, jumps
        exact = keeps_atoms(limit, work)
        finite = (limit.atoms.positions < math.inf) & exact
        self._positions, self._masses = limit.atoms.positions[finite], limit.atoms.masses[finite]
        self._density = Density(limit, atoms=not exact) if limit.continuous_mass or not exact else None
        self._graded = not exact
        # For each source: how many cells have been counted, and their upcrossings of each atom.
        self._counted: dict[int, tuple[int, Array, Array]] = {}

    def __call__(self, lo: float, hi: float, flows: tuple[Series, ...]) -> tuple[Array, Array, list[int], float]:
        later = self._positions >= hi
        atoms = Pieces(
            self._positions[later],
            self._positions[later],
            np.outer(self._masses[later], np.eye(TERMS)[0]),
            np.zeros(later.sum()),
        )
        pieces, inside, inside_exponent = self._pieces(lo, hi)
        wide, narrow = term_products()
        within = wide @ inside

        future = Pieces(*map(np.concatenate, zip(atoms, pieces, strict=True)))
        blocks, exponents = self._table.blocks(
            np.append(future.lo, lo),
            np.append(future.hi, hi),
            np.full(len(future.lo) + 1, lo),
            np.full(len(future.lo) + 1, hi),
        )
        beyond = unscale(np.einsum("ni,nij->nj", future.moments, blocks[:-1]), exponents[:-1] + future.exponents).sum(
            axis=0
        )
        diagonal = unscale(blocks[-1:], exponents[-1:] + inside_exponent)[0]
        own = within @ diagonal - narrow @ (beyond + inside[:TERMS] @ diagonal)
        own[0] += beyond
        own *= -NORMS[:, None]

        earlier, powers = [], []
        for index, (flow, jump) in enumerate(zip(flows, self._jumps, strict=True)):
            terms, shifts = upcrossings(
                flow, self._table, np.append(pieces.lo, lo), np.append(pieces.hi, hi), jump, self._start
            )
            at_atoms, atom_shifts = self._at_atoms(index, flow, jump)
            rows = np.zeros((len(terms) + len(atoms.lo), *terms.shape[1:]))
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

    def _pieces(self, lo: float, hi: float) -> tuple[Pieces, Array, float]:
        """The limit's density above the cell, and its 32 moments on the cell with their exponent."""
        if self._density is None:
            return Pieces(np.empty(0), np.empty(0), np.empty((0, TERMS)), np.empty(0)), np.zeros(2 * TERMS), 0.0
        end = max(hi, min(self._density.reach(hi), hi + self._work.support()[1]))
        edges = self._density.edges(hi, end) if end > hi else np.array([hi])
        if self._graded:  # the atoms are rough, so it is the upcrossings that must be polynomials
            steps = self._work.scale * np.concatenate(
                [2.0 ** np.arange(-12, 0), np.arange(1, 16), 16 * 1.5 ** np.arange(60)]
            )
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
