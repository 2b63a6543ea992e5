/* The convolution of a table with a polynomial on one cell, projected exactly on another.
 *
 * With u = x - y, the rectangle of the two cells falls into a triangle, a parallelogram and a triangle. On each the
 * weight of the table is a polynomial in u, so its moments there give the whole block. */
#ifndef LC_PAIR_H
#define LC_PAIR_H

#include "table.h"

enum { LC_LASTING_SLOTS = 256, LC_PASSING_SLOTS = 8 };

/* A table with the stretches of it that have been integrated. Zero it, then set the table. */
typedef struct {
    lc_table *table;
    struct lc_stretch *slots[LC_LASTING_SLOTS + LC_PASSING_SLOTS];
    int64_t pairs; /* work done so far */
} lc_kernel;

void lc_kernel_free(lc_kernel *kernel);

/* The table's moments over [lo, hi], as from lc_table_moments, unless a pair of equal cells has left them here. */
int lc_kernel_moments(lc_kernel *kernel, double lo, double hi, int count, double *moments, int64_t *exponent);

/* Adds to `sum`, for each lane, the means over the target of P_i times the integral over the source of k(x - y) g(y).
 * The cells may overlap, and the target may be a point. */
int lc_pair_apply(lc_kernel *kernel, lc_span target, lc_span source, const double *terms, int lanes, int64_t exponent,
                  lc_sum *sum);

/* The same as a matrix: column j is the result for g = P_j. */
int lc_pair_block(lc_kernel *kernel, lc_span target, lc_span source, double *block, int64_t *exponent);

/* The same as lc_pair_apply by Gauss's rule, if the table is smooth between the cells; `is_done` tells. It is quicker,
 * and keeps the digits of a source whose last terms are large, where the parallelogram's Taylor series would cancel.
 * `roughness` is the size of those terms against the first, or one for a source that is only known by its moments. */
int lc_pair_apply_distant(lc_kernel *kernel, lc_span target, lc_span source, const double *terms, int lanes,
                          int64_t exponent, double roughness, lc_sum *sum, int *is_done);

/* Whether the source is so narrow, and the table so smooth at the target's two ends, that 16 moments of anything on the
 * source describe it. */
int lc_pair_is_sliver(lc_kernel *kernel, lc_span target, lc_span source, int *is_sliver);

#endif
