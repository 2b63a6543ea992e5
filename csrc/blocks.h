/* Galerkin blocks of the kernel gain(x) (table(x - y) - table(mirror - y)), for the solvers that cannot march.
 *
 * A block takes the Legendre terms of the jobs that arrive in a source cell to the terms of their upcrossings in a
 * target cell. It is stored as [source term][target term], short of a binary exponent of its own, so that nothing
 * underflows however far apart the cells are. A target may be a point, whose value is then its first term. */
#ifndef LC_BLOCKS_H
#define LC_BLOCKS_H

#include "pair.h"

/* Zero it, then set the first four members. */
typedef struct {
    lc_kernel *kernel;
    int convolves; /* if not, only the mirrored part is left */
    double mirror; /* NaN if there is none */
    lc_factor gain;
    struct lc_kept_block **kept; /* the convolution's blocks, by the widths of two cells and the gap between them */
    int kept_count;
} lc_assembler;

void lc_assembler_free(lc_assembler *assembler);

/* The blocks from the `count` cells between these edges, each of which is the target or lies below it. */
int lc_blocks_row(lc_assembler *assembler, lc_span target, const double *edges, ptrdiff_t count, double *blocks,
                  int64_t *exponents);

/* The terms of the upcrossings by one job that finds the level `start`. */
int lc_blocks_jump(lc_assembler *assembler, lc_span target, double start, double *terms, int64_t *exponent);

/* Of the jobs that find the start (0) and those that arrive in each of `count` cells (1, 2, ...), the first whose
 * upcrossings of the last edge are not lost in the others'. `log_flows` are the logarithms of their numbers. */
int lc_blocks_first_that_counts(lc_assembler *assembler, const double *edges, const double *log_flows, ptrdiff_t count,
                                double length, ptrdiff_t *first);

/* Matrices, as [term][source term], for a factor on one cell: the product with it, and unless `above` is NULL, the
 * integral of that product from x to the top of the cell, over the cell's width. */
int lc_blocks_product(const lc_factor *factor, lc_span cell, double *product, double *above, int64_t *exponent);

#endif
