"""Galerkin blocks between single cells, for the part of a kernel that is no convolution."""

from __future__ import annotations

from itertools import pairwise
from typing import Protocol

import numpy as np

from levelcross._core.quadrature import TERMS
from levelcross._types import Array

#: Blocks, of 2 kB each.
_MOST_KEPT = 30_000
#: Source cells in one call. A stated kernel refines them together, and gives up on a crowd of panels.
_BATCH = 12


class BlockKernel(Protocol):
    """What each kernel of this package gives to the solvers that do not march. Blocks are [term, source term].

    Attributes:
        uncertainty: The largest relative error of any block so far.
    """

    uncertainty: float

    def own(self, lo: float, hi: float) -> Array:
        """The block within a cell."""

    def blocks(self, lo: float, hi: float, starts: Array, ends: Array) -> Array:
        """The blocks to a cell from these cells below it."""

    def jump(self, lo: float, hi: float) -> Array:
        """The terms on a cell for a job that finds the start."""


class ExtraBlocks:
    """Keeps a kernel's blocks, since they are slow and successive meshes share most of their cells."""

    def __init__(self, kernel: BlockKernel) -> None:
        self._kernel = kernel
        self._blocks: dict[tuple[float, float, float, float], Array] = {}
        self._jumps: dict[tuple[float, float], Array] = {}

    @property
    def uncertainty(self) -> float:
        """The largest relative error of any block so far."""
        return self._kernel.uncertainty

    def own(self, lo: float, hi: float) -> Array:
        """The block within a cell."""
        if (lo, hi, lo, hi) not in self._blocks:
            self._blocks[lo, hi, lo, hi] = self._kernel.own(lo, hi)
        return self._blocks[lo, hi, lo, hi]

    def earlier(self, lo: float, hi: float, edges: Array) -> Array:
        """The blocks from the cells between these edges, as [cell, term, source term]."""
        if len(self._blocks) > _MOST_KEPT:
            self._blocks.clear()
            self._jumps.clear()
        keys = [(lo, hi, start, end) for start, end in pairwise(edges.tolist())]
        missing = [key for key in keys if key not in self._blocks]
        for first in range(0, len(missing), _BATCH):
            some = missing[first : first + _BATCH]
            _, _, starts, ends = np.array(some).T
            self._blocks.update(zip(some, self._kernel.blocks(lo, hi, starts, ends), strict=True))
        return np.array([self._blocks[key] for key in keys]).reshape(-1, TERMS, TERMS)

    def jump(self, lo: float, hi: float) -> Array:
        """The terms for a job that finds the start."""
        if (lo, hi) not in self._jumps:
            self._jumps[lo, hi] = self._kernel.jump(lo, hi)
        return self._jumps[lo, hi]
