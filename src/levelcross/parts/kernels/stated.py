"""The kernel of a user's policy, known only by its values, as Galerkin blocks.

Each pair of cells is cut along lines of constant x - y, which is where a job's law is rough, into panels. Panels are
halved until a Gauss rule resolves the kernel on them. What it cannot resolve is added to the low-order solution.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from levelcross._core.quadrature import FALLING, TERMS, Table
from levelcross._core.series import Series
from levelcross._types import Array
from levelcross.errors import AccuracyError
from levelcross.numerics.legendre import NORMS, basis, common_scale, gauss, unscale
from levelcross.parts.laws.base import Law

MAX_PANELS = 60_000

_ORDER = 22
_NODES, _WEIGHTS = gauss(_ORDER)
_FRACTIONS = (1 + _NODES) / 2
#: From values at the nodes to the last two Legendre terms.
_LAST_TERMS = basis(_NODES, _ORDER)[:, -2:] * _WEIGHTS[:, None] * (2 * _ORDER - 2)
_CROWD = 160


class StatedKernel:
    """The march's `extra` callback, and a `BlockKernel`."""

    uncertainty = 0.0

    def __init__(
        self,
        crossing: Callable[[Array, Array], Array],
        work: Law,
        breaks: Sequence[float],
        start: float,
        jumps: Sequence[float],
    ) -> None:
        self._crossing, self._work, self._jumps, self._panels = crossing, work, jumps, 0
        self._survival = work.table()
        positions, masses = work.atoms
        rough = np.append(positions[np.argsort(-masses)[:24]], work.breaks[:24])
        self._cuts = np.union1d(work.scale * 3.0 ** np.arange(0, 210), rough)

        def first(x: Array) -> Array:
            values = crossing(x, np.full(x.shape, start))
            return np.where(values > 1e-290, values, 0.0)

        known = np.union1d(start + np.append(positions[:4096], work.breaks), breaks)
        self._first = Table(first, work.scale, start=start, breaks=known, shape=FALLING)

    def __call__(self, lo: float, hi: float, flows: tuple[Series, ...]) -> tuple[Array, Array, list[int], float]:
        own = self._block_pairs(lo, hi, np.array([lo]), np.array([hi]), np.ones(1), 0.0)[0]
        first, first_exponent = self._first.moments([lo], [hi], TERMS)
        edges, stored = flows[-1].edges, [flow.terms() for flow in flows]
        cells, blocks = self._history(lo, hi, edges, [part for part in stored if len(part[0])])
        earlier, powers = [], []
        for (terms, exponents), jump in zip(stored, self._jumps, strict=True):
            used, parts = cells[: len(terms)], terms.shape[1] // 2
            rows = np.zeros((len(used) + 1, 2 * parts, TERMS))
            rows[:-1] = np.einsum("nlij,nlj->nli", np.repeat(blocks[: len(used)], parts, axis=1), terms[used])
            rows[-1, ::parts] = jump * NORMS * first[0]
            total, power = common_scale(rows, np.append(exponents[used], first_exponent))
            earlier.append(total.sum(axis=0))
            powers.append(power)
        totals = blocks[:, :, 0, 0].sum(axis=0) + own[:, 0, 0]
        noise = (totals[1] - totals[0]) / totals[0] if totals[0] > 0 else 0.0
        return own, np.array(earlier), powers, float(noise)

    def own(self, lo: float, hi: float) -> Array:
        """The block within a cell."""
        return np.asarray(self.blocks(lo, hi, np.array([lo]), np.array([hi]))[0])

    def blocks(self, lo: float, hi: float, starts: Array, ends: Array) -> Array:
        """The blocks to a cell from these cells."""
        pairs = self._block_pairs(lo, hi, starts, ends, np.ones(len(starts)), 0.0)
        unresolved = float((pairs[:, 1, 0, 0] - pairs[:, 0, 0, 0]).sum())
        self.uncertainty = max(self.uncertainty, unresolved / self._work.scale)
        return pairs[:, 0]

    def jump(self, lo: float, hi: float) -> Array:
        """The terms on a cell for a job that finds the start."""
        return np.asarray(NORMS * unscale(*self._first.moments([lo], [hi], TERMS))[0])

    def _history(
        self, lo: float, hi: float, edges: Array, stored: list[tuple[Array, np.ndarray]]
    ) -> tuple[np.ndarray, Array]:
        """The earlier cells that matter, and their blocks. No policy lets a job cross more often than its size does."""
        cells, blocks = np.empty(0, int), np.empty((0, 2, TERMS, TERMS))
        if not stored:
            return cells, blocks
        gaps = lo - edges[1:]
        survival = self._survival.log_means(gaps, gaps) + np.log(np.diff(edges))
        done = np.zeros(len(gaps), bool)
        for terms, exponents in stored:
            sizes = unscale(abs(terms).max(axis=(1, 2)), exponents - exponents.max())
            with np.errstate(divide="ignore"):
                bounds = survival + np.log(sizes)
            while True:
                found = float(abs(blocks[:, 0, 0, 0]) @ sizes[cells])
                waiting = np.flatnonzero(~done & (bounds > max(math.log(found) - 36 if found else -700, -700)))
                if not len(waiting):
                    break
                chosen = waiting[np.argsort(-bounds[waiting])[: 4 + 2 * len(cells)]]
                new = self._block_pairs(lo, hi, edges[chosen], edges[chosen + 1], sizes[chosen], found)
                cells, blocks, done[chosen] = np.append(cells, chosen), np.concatenate([blocks, new]), True
        return cells, blocks

    def _block_pairs(self, lo: float, hi: float, starts: Array, ends: Array, sizes: Array, found: float) -> Array:
        """Blocks for the solution and for its low-order solution, from each source cell to [lo, hi]."""
        owner, panels = self._first_panels(lo, hi, starts, ends)
        blocks = np.zeros((len(starts), 2, TERMS, TERMS))
        for depth in range(60):
            self._count(len(owner))
            u = panels[:, :1] + (panels[:, 1:2] - panels[:, :1]) * _FRACTIONS
            v = panels[:, 2:3] + (panels[:, 3:] - panels[:, 2:3]) * _FRACTIONS
            # Offsets within the source cell, so that narrow cells far from the origin keep their digits.
            low = np.maximum((lo - starts[owner])[:, None] - u, 0.0)
            length = np.maximum(np.minimum((hi - starts[owner])[:, None] - u, (ends - starts)[owner, None]) - low, 0.0)
            offsets = low[:, :, None] + length[:, :, None] * v[:, None, :]
            y = starts[owner, None, None] + offsets
            values = self._crossing(y + u[:, :, None], y)
            area = (
                ((panels[:, 1] - panels[:, 0]) * (panels[:, 3] - panels[:, 2]))[:, None] * length * _WEIGHTS / (hi - lo)
            )
            weights = area[:, :, None] * _WEIGHTS
            across = abs(np.swapaxes(values, 1, 2) @ _LAST_TERMS).max(axis=(1, 2))
            along = abs(values @ _LAST_TERMS).max(axis=(1, 2))
            tails, importance = np.maximum(across, along), area.sum(axis=1) * sizes[owner]
            scale = found + float((weights * values).sum(axis=(1, 2)) @ sizes[owner])
            rounding = 2e-15 * (8 + hi / self._work.scale) * values.max(axis=(1, 2))
            good = (tails * importance <= 1e-13 * scale) | (tails <= rounding) | (depth == 59 or len(owner) > _CROWD)
            if good.any():
                mine = owner[good]
                source = basis(2 * offsets[good] / (ends - starts)[mine, None, None] - 1).reshape(len(mine), -1, TERMS)
                places = offsets[good] + (u[good] - (lo - starts[mine])[:, None])[:, :, None]
                target = basis(2 * places / (hi - lo) - 1).reshape(len(mine), -1, TERMS).swapaxes(1, 2)
                weighted = (weights[good] * values[good]).reshape(len(mine), -1)
                block = NORMS[:, None] * ((target * weighted[:, None]) @ source)
                # A rule's error is far below its last terms if they fall, and about a tenth of them if they do not.
                uncertainty = (
                    np.where(tails[good] > 1e-8 * values[good].max(axis=(1, 2)), 0.1, 1e-3)
                    * tails[good]
                    * area[good].sum(axis=1)
                )
                np.add.at(blocks, mine, np.stack([block, block], axis=1))
                np.add.at(blocks[:, 1, 0, 0], mine, uncertainty)
                found += float(weighted.sum(axis=1) @ sizes[mine])
            if good.all():
                break
            owner, panels = _halve(owner[~good], panels[~good], (across >= along)[~good])
        return blocks

    def _first_panels(self, lo: float, hi: float, starts: Array, ends: Array) -> tuple[np.ndarray, Array]:
        """Rows of (first u, last u, first fraction, last fraction), with the source cell of each."""
        rows = []
        for index, (start, end) in enumerate(zip(starts.tolist(), ends.tolist(), strict=True)):
            first, last = max(lo - end, 0.0), min(hi - start, self._work.support()[1])
            cuts = np.append(self._cuts, [lo - start, hi - end])
            points = np.union1d(cuts[(cuts > first) & (cuts < last)], [first, last]) if last > first else np.empty(0)
            logs = self._survival.log_means(points, points)
            rows += [
                (index, a, b, 0.0, 1.0)
                for (a, b), log in zip(pairwise(points), logs, strict=False)
                if log > logs[0] - 60
            ]
        table = np.array(rows).reshape(-1, 5)
        return table[:, 0].astype(int), table[:, 1:]

    def _count(self, panels: int) -> None:
        self._panels += panels
        if self._panels > MAX_PANELS:
            raise AccuracyError(
                f"the policy's kernel is too rough for {MAX_PANELS:,} panels; list its breaks, or use simulate()"
            )


def _halve(owner: np.ndarray, panels: Array, across: np.ndarray) -> tuple[np.ndarray, Array]:
    """Splits each panel across the diagonals or along them; close to x = y, where a law may be singular."""
    rows, column = np.arange(len(owner)), np.where(across, 0, 2)
    first, last = panels[rows, column], panels[rows, column + 1]
    middle = first + (last - first) * np.where(across & (first == 0), 0.2, 0.5)
    left, right = panels.copy(), panels.copy()
    left[rows, column + 1] = right[rows, column] = middle
    return np.append(owner, owner), np.concatenate([left, right])
