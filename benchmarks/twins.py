"""Plain NumPy twins of the compiled kernels: the same algorithm on a given mesh, vectorised as far as it goes.

The tests check the kernels against them, and `kernels.py` times both. The package never calls them.
"""

import numpy as np
from numpy.polynomial import legendre

TERMS, MOMENTS = 16, 32
NODES, WEIGHTS = legendre.leggauss(MOMENTS)
WEIGHTS = WEIGHTS / 2
NORMS = 2 * np.arange(MOMENTS) + 1.0
SIGNS = (-1.0) ** np.arange(MOMENTS)
BASIS = legendre.legvander(NODES, MOMENTS - 1)


def _triangle():
    half = (1 - NODES[:, None]) / 2
    y = -1 + half * (1 + NODES)
    target, source = legendre.legvander(y + NODES[:, None] + 1, TERMS - 1), legendre.legvander(y, TERMS - 1)
    overlap = np.einsum("n,q,nqi,nqj->nij", half[:, 0], WEIGHTS, target, source)
    return np.einsum("n,nk,nij->kij", WEIGHTS, BASIS * NORMS, overlap).reshape(MOMENTS, -1)


TRIANGLE = _triangle()
_ORDERS = np.arange(TERMS)
_DERIVATIVE = NORMS[:TERMS] * ((_ORDERS[:, None] > _ORDERS) & ((_ORDERS[:, None] - _ORDERS) % 2 == 1))
_TAYLOR = np.array([np.linalg.matrix_power(_DERIVATIVE, d) for d in range(TERMS)])
_MONOMIALS = np.triu(np.ones((TERMS, TERMS))).T * ((WEIGHTS * NODES ** _ORDERS[:, None]) @ BASIS[:, :TERMS])
_MONOMIALS /= np.cumprod(np.maximum(_ORDERS, 1.0))[:, None]


def moments(function, pieces, lo, hi, stretch=1.0, count=MOMENTS):
    """Means of function * P_k(stretch * t) over intervals, by a Gauss rule on each piece that an interval meets."""
    first = np.maximum(np.searchsorted(pieces, lo, "right") - 1, 0)
    counts = np.maximum(np.minimum(np.searchsorted(pieces, hi), len(pieces) - 1) - first, 0) * (hi > lo)
    owner = np.repeat(np.arange(len(lo)), counts)
    piece = first[owner] + np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    a, b = np.maximum(pieces[piece], lo[owner]), np.minimum(pieces[piece + 1], hi[owner])
    width = (hi - lo)[owner]
    offsets = (b - a)[:, None] * (1 + NODES) / 2
    t = (2 * ((a - lo[owner])[:, None] + offsets) / width[:, None] - 1) * (stretch * np.ones(len(lo)))[owner, None]
    weighted = function(a[:, None] + offsets) * WEIGHTS * ((b - a) / width)[:, None]
    means = np.zeros((len(lo), count))
    np.add.at(means, owner, np.einsum("nq,nqk->nk", weighted, legendre.legvander(t, count - 1)))
    return means


def blocks(function, pieces, target_lo, target_hi, source_lo, source_hi):
    """The Galerkin blocks of the convolution between pairs of cells."""
    target, source = target_hi - target_lo, source_hi - source_lo
    narrow, wide = np.minimum(target, source), np.maximum(target, source)
    starts, ends, ratio = target_lo - source_lo, target_hi - source_hi, narrow / wide
    u = target_lo - source_hi, np.minimum(starts, ends), np.maximum(starts, ends), target_hi - source_lo
    near = (moments(function, pieces, u[0], u[1], -1.0) @ TRIANGLE).reshape(-1, TERMS, TERMS)
    far = (moments(function, pieces, u[2], u[3]) @ TRIANGLE).reshape(-1, TERMS, TERMS)
    middle = moments(function, pieces, u[1], u[2], 1 - ratio, TERMS)

    points = (1 - ratio)[:, None] + ratio[:, None] * NODES
    end = np.swapaxes(legendre.legvander(points, TERMS - 1), 1, 2) @ (BASIS * WEIGHTS[:, None] * NORMS)[:, :TERMS]
    flip = np.outer(SIGNS[:TERMS], SIGNS[:TERMS])
    small = (source < target)[:, None, None]
    restricted = np.swapaxes(end, 1, 2) * flip
    halves = [np.where(small, ratio[:, None, None] * (end @ half), half @ restricted) for half in (near, far)]
    steps = np.where(source < target, ratio, -ratio)[:, None] ** _ORDERS
    slid = np.einsum("dik,nk->nid", _TAYLOR, middle, optimize=True) * steps[:, None] @ _MONOMIALS
    slid = np.where(small, ratio[:, None, None] * slid, np.swapaxes(slid, 1, 2) * SIGNS[:TERMS])
    total = narrow[:, None, None] * (flip * halves[0] + halves[1]) + (wide - narrow)[:, None, None] * slid
    return NORMS[:TERMS, None] * total


def march(function, pieces, edges, weight):
    """The terms of f = function + weight * (function convolved with f), on these cells."""
    count = len(edges) - 1
    rows, columns = np.tril_indices(count)
    pairs = weight * blocks(function, pieces, edges[rows], edges[rows + 1], edges[columns], edges[columns + 1])
    terms = NORMS[:TERMS] * moments(function, pieces, edges[:-1], edges[1:], count=TERMS)
    for cell in range(count):
        row = pairs[cell * (cell + 1) // 2 :][: cell + 1]
        terms[cell] = np.linalg.solve(
            np.eye(TERMS) - row[-1], terms[cell] + np.einsum("nij,nj->i", row[:-1], terms[:cell])
        )
    return terms


def values(edges, terms, x):
    """A piecewise Legendre series at points."""
    cell = np.clip(np.searchsorted(edges, x, "right") - 1, 0, len(terms) - 1)
    t = 2 * (x - edges[cell]) / np.diff(edges)[cell] - 1
    return legendre.legval(t, terms[cell].T, tensor=False)
