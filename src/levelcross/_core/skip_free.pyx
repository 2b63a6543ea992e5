"""The inner loops for a chain of blocks that falls by at most one block a step. See reservoir/block_elimination.py."""

import numpy as np

from libc.math cimport fabs, frexp, ldexp
from libc.stdint cimport int64_t


cdef inline void add_multiple(double *target, const double *row, double factor, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t j
    if factor:
        for j in range(size):
            target[j] += factor * row[j]


cdef inline void add_product(double *target, const double *vector, const double *matrix, Py_ssize_t size) noexcept nogil:
    """Adds a row vector times a square matrix."""
    cdef Py_ssize_t i
    for i in range(size):
        add_multiple(target, matrix + i * size, vector[i], size)


def to_visits(double[:, ::1] returns, double[::1] exits):
    """Turns the chances of moving within a block into the mean visits before leaving it: the inverse of I - returns.

    `exits` are the chances of leaving, and are overwritten. Each pivot is the sum of the chances of moving on, so
    nothing is subtracted (Grassmann, Taksar and Heyman, 1985).
    """
    cdef Py_ssize_t size = len(exits), state, i
    cdef double pivot, chance
    if returns.shape[0] != size or returns.shape[1] != size:
        raise ValueError("returns must be square, with a row for each exit")
    with nogil:
        for state in range(size):
            pivot = exits[state]
            for i in range(state + 1, size):
                pivot += returns[state, i]
            returns[state, state] = 1
            pivot = 1 / pivot
            for i in range(size):
                returns[state, i] *= pivot
            exits[state] *= pivot
            for i in range(size):
                if i != state:
                    chance = returns[i, state]
                    returns[i, state] = 0
                    add_multiple(&returns[i, 0], &returns[state, 0], chance, size)
                    exits[i] += chance * exits[state]


def climb(
    double[:, ::1] pending,
    const double[:, :, :, ::1] moves,
    const double[:, :, :, ::1] top_moves,
    const int64_t[::1] reaches,
    const double[:, ::1] entering,
    const double[:, ::1] transitions,
    const double[:, :, ::1] descents,
    const double[:, :, ::1] visits,
):
    """The masses that arrivals find, block by block from the lowest, with a binary exponent for each block.

    `pending` holds what has jumped into each block from those already done, at first from level zero, and is
    overwritten. The other arguments are as in `block_elimination`.
    """
    cdef Py_ssize_t blocks = pending.shape[0], size = pending.shape[1], states = moves.shape[0], nodes = moves.shape[2]
    cdef Py_ssize_t longest = moves.shape[1], block, above, last, state, other, rise, i
    if size != states * nodes or min(entering.shape[0], descents.shape[0], visits.shape[0]) < blocks:
        raise ValueError("the arrays do not describe one chain")
    found, exponents = np.zeros((blocks, size)), np.zeros(blocks, np.int64)
    cdef double[:, ::1] masses = found
    cdef int64_t[::1] powers = exponents
    cdef double[::1] inflow = np.empty(size), lower = np.empty(size)
    cdef double largest, factor
    cdef const double *move
    cdef int shift
    with nogil:
        for block in range(1, blocks):
            # What has jumped over this block comes down to it, by Horner's rule.
            last = min(block + longest, blocks) - 1
            for i in range(size):
                inflow[i] = pending[last, i]
            for above in range(last, block, -1):
                for i in range(size):
                    lower[i] = pending[above - 1, i]
                add_product(&lower[0], &inflow[0], &descents[above, 0, 0], size)
                for i in range(size):
                    inflow[i] = lower[i]
            for i in range(size):
                lower[i] = 0
            add_product(&lower[0], &inflow[0], &visits[block, 0, 0], size)

            # The block's own unit becomes that of all that is pending.
            largest = 0
            for i in range(size):
                largest = max(largest, fabs(lower[i]))
            frexp(largest, &shift)
            shift = max(shift, -1000)
            factor = ldexp(1, -shift)
            powers[block] = powers[block - 1] + shift
            for above in range(block + 1, last + 1):
                for i in range(size):
                    pending[above, i] *= factor

            # The hidden chain steps, and the jobs that arrive here jump.
            for other in range(states):
                for state in range(states):
                    add_multiple(
                        &masses[block, state * nodes], &lower[other * nodes], factor * transitions[other, state], nodes
                    )
            for state in range(states):
                for i in range(nodes):
                    lower[i] = masses[block, state * nodes + i] * entering[block, i]
                for rise in range(2, min(reaches[state], blocks - block + 1)):
                    above = block + rise - 1
                    move = &top_moves[state, rise, 0, 0] if above == blocks - 1 else &moves[state, rise, 0, 0]
                    add_product(&pending[above, state * nodes], &lower[0], move, nodes)
    return found, exponents


def add_jobs(const double[:, ::1] found, const int64_t[::1] sizes, const double[::1] chances, double[:, ::1] left):
    """Adds to `left` where jobs of these sizes take the masses `found`. Both have a row for each point of a lattice.

    Four sizes share each pass over `left`, which halves the time. For that, `found` is read between rows of zeros.
    """
    cdef Py_ssize_t points = left.shape[0], columns = left.shape[1], atom, k, j
    if found.shape[1] != columns or found.shape[0] > points or len(sizes) != len(chances):
        raise ValueError("the shapes do not fit")
    cdef double[:, ::1] padded = np.zeros((2 * points, columns))
    padded[points : points + found.shape[0]] = found
    cdef double *target = &left[0, 0]
    cdef const double *sources[4]
    cdef double a, b, c, d
    cdef double weights[4]
    cdef int64_t smallest
    with nogil:
        for atom in range(0, sizes.shape[0], 4):
            smallest = points
            for k in range(4):
                sources[k], weights[k] = &padded[0, 0], 0
                if atom + k < sizes.shape[0] and 0 <= sizes[atom + k] < points:
                    sources[k], weights[k] = &padded[points - sizes[atom + k], 0], chances[atom + k]
                    smallest = min(smallest, sizes[atom + k])
            a, b, c, d = weights[0], weights[1], weights[2], weights[3]
            for j in range(smallest * columns, points * columns):
                target[j] += (a * sources[0][j] + b * sources[1][j]) + (c * sources[2][j] + d * sources[3][j])
