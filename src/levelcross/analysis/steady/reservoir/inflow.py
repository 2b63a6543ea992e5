"""The jobs of a reservoir, by the state of their hidden chain."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from levelcross._core.quadrature import Table
from levelcross._core.simulate import TIE
from levelcross._types import Array
from levelcross.analysis.steady.renewal.lindley import Lindley
from levelcross.analysis.steady.reservoir.block_nodes import LEAST_CHANCE
from levelcross.numerics.lattice import lattice_step
from levelcross.parts.laws.base import Law


class Inflow:
    """The work of the jobs. Independent work is a chain with one state.

    Attributes:
        drain: The work that a gap drains.
        longest: For each state, the largest job whose chance counts.
        typical_job: That of the state with the largest.
    """

    def __init__(self, walk: Lindley) -> None:
        chain = walk.system.markov_work
        self.drain = walk.gaps.support()[0]
        self.transitions: Array = np.ones((1, 1))
        self.laws: list[Law] = [walk.work]
        if chain is not None:
            used = np.flatnonzero(chain.stationary > 0)
            self.transitions = np.ascontiguousarray(chain.transitions[np.ix_(used, used)])
            self.laws = [chain.state_laws[state] for state in used]
        self.tables: list[Table] = [law.exact_at_zero(law.table()) for law in self.laws]
        self.longest = np.array([_longest(law) for law in self.laws])
        self.typical_job = max(law.scale for law in self.laws if law.support()[1] > 0)

    def reaches(self, blocks: int) -> NDArray[np.int64]:
        """For each state, the blocks in which a job can end, from the one that it finds."""
        return np.clip(np.ceil(self.longest / self.drain), 1, blocks).astype(np.int64) + 1

    @cached_property
    def can_empty(self) -> bool:
        """Whether some cycle of states can bring less work than its gaps drain (by Floyd and Warshall's method)."""
        least = np.array([law.support()[0] for law in self.laws]) - self.drain * (1 - TIE)
        lightest = np.where(self.transitions > 0, least, math.inf)
        for state in range(len(least)):
            lightest = np.minimum(lightest, lightest[:, state, None] + lightest[state])
        return bool(np.diag(lightest).min() < 0)

    @cached_property
    def shifting(self) -> float:
        """Between 0 and 1: how readily gaps move a level off the jobs' lattice. It is 1 if there is none to leave."""
        step = lattice_step(np.concatenate([law.atoms.positions for law in self.laws]))
        if not step or abs(math.remainder(self.drain, step)) <= TIE * self.drain:
            return 1.0
        return min(2 * abs(math.sin(math.pi * self.drain / step)), 1.0)


def _longest(law: Law) -> float:
    size, end = law.span, law.support()[1]
    for _ in range(40):  # no domain is longer
        if size >= end or law.sf(size) < LEAST_CHANCE:
            break
        size *= 1.5
    return min(size, end)
