"""The work ahead of an admitted job in M/G/1/K, on one mesh, by Galerkin's method.

A job that finds n others waits for the rest of the one in service, and for n - 1 whole jobs. The rest and the count are
not independent. Let y(n, r) be the time, by phase, with n jobs present and more than r of the service to go, and let
s(n) services start with n jobs. With the arrivals' matrices D0 and D1,

    -dy(n, r)/dr = y(n, r) D0 + y(n - 1, r) D1 + s(n) P(work > r).

The whole jobs are then added by Horner's rule, from the highest count down. Each step is one convolution with the law
of the work, and all its terms are positive, so the tail keeps its relative accuracy.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legint
from scipy import sparse
from scipy.sparse.linalg import splu

from levelcross._core.quadrature import LOW_ORDER_TERMS, TERMS
from levelcross._types import Array
from levelcross.analysis.steady.servers.count_chain import PhaseRates
from levelcross.numerics.floats import TINY, UNDERFLOW
from levelcross.numerics.legendre import DERIVATIVE, NORMS, SIGNS, unscale
from levelcross.parts.laws.base import Law

#: The functions that a solution holds: the chance of more than x, that of up to x but not zero, and the density.
ABOVE, BELOW, DENSITY = range(3)
#: Cells whose distances overlap the work's range by less than this share of their level only touch it.
_TOUCHING = 1e-14


class Services(NamedTuple):
    """The services in the long run, for each admitted job and for the counts 1 to K - 1.

    Attributes:
        arrivals: The rates of the jobs that join if there is room, for each unit of work done.
        starts: How many services start with each count, in each phase.
        found: How many jobs find each count.
    """

    work: Law
    arrivals: PhaseRates
    starts: Array
    found: Array


def linked_cells(work: Law, edges: Array) -> tuple[Array, Array]:
    """For each cell, the first from which a job can lead into it, and how many such there are."""
    least, most = work.support()
    margin = _TOUCHING * edges[1:]
    first = np.searchsorted(edges[1:], edges[:-1] - most + margin, "right")
    return first, np.maximum(np.searchsorted(edges[:-1], edges[1:] - least - margin) - first, 0)


def solve_work_ahead(services: Services, edges: Array, beyond: Array, *, with_own: bool) -> Array:
    """Legendre terms `[solution or low-order solution, function, cell, term]` of the wait, where it is not zero.

    Args:
        services: The queue.
        edges: Of the cells that are wanted.
        beyond: Higher edges, out to where the longest jobs no longer matter.
        with_own: Whether the job's own work is added to each such wait.
    """
    work, cells = services.work, len(edges) - 1
    table, mesh = work.table(edges[-1]), np.append(edges, beyond)
    mesh = mesh[: 1 + np.count_nonzero(work.logsf(mesh[:-1]) > -UNDERFLOW)]
    outlasting = unscale(*table.moments(mesh[:-1], mesh[1:], TERMS)) * NORMS
    blocks, sources, row_starts = _adding_a_job(work, edges)
    solutions = np.zeros((2, 3, cells, TERMS + 1))
    for solution, terms in zip(solutions, (TERMS, LOW_ORDER_TERMS), strict=True):
        add_job = sparse.bsr_array((blocks[:, :terms, :terms].copy(), sources, row_starts), shape=2 * (cells * terms,))
        rests = _rests_of_service(services, mesh, outlasting[:, :terms], cells)
        own = outlasting[:cells, :terms].ravel()
        ahead, weight = np.zeros((2, cells * terms)), 0.0
        steps = list(zip(rests[::-1], services.found[::-1], strict=True))
        if with_own:
            steps.append((np.zeros_like(rests[0]), 0.0))
        for rest, found in steps:
            ahead = np.array([add_job @ function for function in ahead])
            ahead[0, : len(own)] += weight * own
            ahead[:, : len(own)] += rest
            ahead[abs(ahead) < TINY] = 0.0  # subnormal products are slow
            weight += found
        solution[[ABOVE, DENSITY], :, :terms] = ahead.reshape(2, cells, terms)
        solution[BELOW] = legint(solution[DENSITY, :, :TERMS], lbnd=-1, axis=1) * np.diff(edges)[:, None] / 2
        solution[BELOW, 1:, 0] += np.cumsum(solution[DENSITY, :, 0] * np.diff(edges))[:-1]
    return solutions


def _adding_a_job(work: Law, edges: Array) -> tuple[Array, Array, Array]:
    """The convolution with the law of the work, as the blocks of a sparse matrix, their columns and their rows' starts.

    By parts, it is a function less the convolution of its slope and its jumps with the work's survival function.
    """
    table, (first, counts) = work.table(edges[-1]), linked_cells(work, edges)
    row_starts = np.append(0, np.cumsum(counts))
    targets = np.repeat(np.arange(len(counts)), counts)
    sources = np.arange(row_starts[-1]) - (row_starts[:-1] - first)[targets]
    lo, hi, source_lo, source_hi = edges[targets], edges[targets + 1], edges[sources], edges[sources + 1]
    blocks = unscale(*table.blocks(lo, hi, source_lo, source_hi)) @ DERIVATIVE[:TERMS, :TERMS]
    blocks *= (-2 / (source_hi - source_lo))[:, None, None]
    for edge, jumps in ((source_lo, -SIGNS[:TERMS]), (source_hi, np.ones(TERMS))):
        blocks += (unscale(*table.moments(lo - edge, hi - edge, TERMS)) * NORMS)[:, :, None] * jumps
    blocks[sources == targets] += np.eye(TERMS)
    return blocks, sources, row_starts


def _rests_of_service(services: Services, edges: Array, outlasting: Array, kept: int) -> list[Array]:
    """For each count, the terms of the tail and of the density of the rest of a service, on the first `kept` cells."""
    arrivals, (cells, terms) = services.arrivals, outlasting.shape
    without_arrival = arrivals.silent - np.diag(arrivals.events)
    # Each cell takes its upper value from the next, as the rest of a service only falls.
    within = NORMS[:terms, None] - 2 * DERIVATIVE[:terms, :terms]
    from_next = -np.outer(NORMS[:terms], SIGNS[:terms])
    inverse_widths = 1 / np.diff(edges)
    falling = sparse.kron(sparse.diags_array(inverse_widths), within)
    falling += sparse.kron(sparse.csr_array(sparse.eye_array(cells, k=1) * inverse_widths[:, None]), from_next)
    system = sparse.kronsum(-without_arrival.T, falling, format="csc")
    solve, rates = splu(system, permc_spec="NATURAL").solve, arrivals.rates
    time, rests = np.zeros((cells * terms, len(rates))), []
    for starts in services.starts:
        entering = time @ arrivals.arriving + np.outer(outlasting, starts)
        time = solve(entering.ravel()).reshape(time.shape)
        wanted = slice(kept * terms)
        rests.append(np.array([time[wanted], entering[wanted] + time[wanted] @ without_arrival]) @ rates)
    return rests
