"""The Gauss rule on a cell, with twice as many nodes as the cell has terms, and the tables that go with it.

It integrates the product of two of the cell's polynomials exactly. With a function's 32 Legendre moments folded into
its weights, it does so for that product times the function, however rough the function is. The cell is [-1, 1], and
the tables are indexed by node first unless they say otherwise.
"""

from __future__ import annotations

import numpy as np

from levelcross._core.quadrature import TERMS
from levelcross._types import Array
from levelcross.numerics.legendre import NORMS, basis, gauss


def integrals_below(points: Array, count: int = TERMS) -> Array:
    """The integrals of the polynomials from -1 to each point, over the cell's width, along a new last axis."""
    values = basis(points, count + 1)
    previous = np.concatenate([-values[..., :1], values[..., : count - 1]], axis=-1)
    return np.asarray((values[..., 1:] - previous) / (4 * np.arange(count) + 2))


#: The weights sum to one, so the rule gives means.
NODES, WEIGHTS = gauss(2 * TERMS)
#: Each of the cell's polynomials at each node.
VALUES = basis(NODES)
#: `moments @ FROM_MOMENTS` are values at the nodes with which the rule integrates polynomials as that function does.
FROM_MOMENTS = (basis(NODES, 2 * TERMS) * (2 * np.arange(2 * TERMS) + 1)).T
#: `PROJECT @ (weights * values)` are the terms of a function. As [term, node].
PROJECT = (VALUES * NORMS).T
#: The integral of each polynomial below each node, and above it, over the cell's width.
BELOW = integrals_below(NODES)
ABOVE = np.eye(TERMS)[0] - BELOW
