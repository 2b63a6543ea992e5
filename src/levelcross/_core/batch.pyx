# distutils: sources = csrc/batch_lu.c csrc/batch_lu_avx.c
"""The batched cell solve of csrc/batch_lu.h by itself, with each set of loops, for tests and benchmarks."""

import numpy as np


cdef extern from "batch_lu.h" nogil:
    enum: LC_BATCH
    ctypedef struct lc_batch:
        pass
    ctypedef struct lc_batch_pivots:
        pass
    ctypedef struct lc_batch_path:
        const char *name
        void (*factor)(lc_batch *, int, lc_batch_pivots *) noexcept
        void (*solve)(const lc_batch *, int, const lc_batch_pivots *, lc_batch *) noexcept
        void (*solve_transposed)(const lc_batch *, int, const lc_batch_pivots *, lc_batch *) noexcept
    int lc_batch_paths(const lc_batch_path **paths)


def batch_paths():
    """The sets of batched loops that this processor can run, slowest first."""
    cdef const lc_batch_path *paths[3]
    return tuple([paths[i].name.decode() for i in range(lc_batch_paths(paths))])


def solve_batch(matrices, sides, str path, bint transposed=False):
    """Solves eight complex systems of at most 16 unknowns, given as [problem, row, column] and [problem, row]."""
    cdef const lc_batch_path *paths[3]
    cdef lc_batch_pivots pivots
    cdef int size = sides.shape[1]
    if matrices.shape != (LC_BATCH, size, size) or sides.shape != (LC_BATCH, size) or not 0 < size <= 16:
        raise ValueError("a batch is eight square systems of at most 16 unknowns")
    lc_batch_paths(paths)
    cdef const lc_batch_path *loops = paths[<int>batch_paths().index(path)]
    cdef double[:, :, :, ::1] matrix = np.stack([matrices.real, matrices.imag]).transpose(2, 3, 0, 1).copy()
    parts = np.stack([sides.real, sides.imag]).transpose(2, 0, 1).copy()
    cdef double[:, :, ::1] vector = parts
    loops.factor(<lc_batch *>&matrix[0, 0, 0, 0], size, &pivots)
    if transposed:
        loops.solve_transposed(<lc_batch *>&matrix[0, 0, 0, 0], size, &pivots, <lc_batch *>&vector[0, 0, 0])
    else:
        loops.solve(<lc_batch *>&matrix[0, 0, 0, 0], size, &pivots, <lc_batch *>&vector[0, 0, 0])
    return (parts[:, 0] + 1j * parts[:, 1]).T
