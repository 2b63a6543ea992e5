/* Real matrices with up to a few hundred rows: products, and LU with partial pivoting.
 *
 * A cell of the forward sweep has 16 unknowns for each phase. At that size a library's LU spends much of its time on
 * packing and on waking threads. Here all the arithmetic goes through one product, which reads its operands in place.
 * Matrices are stored row by row. */
#ifndef LC_DENSE_H
#define LC_DENSE_H

#include "batch_lu.h"

/* out += scale * left * right, where out is rows x columns and the sum has `inner` terms. Entry (i, k) of `left` is at
 * i * left_down + k * left_across, so it may be read transposed. */
typedef void (*lc_dense_product)(double *out, ptrdiff_t out_down, const double *left, ptrdiff_t left_down,
                                 ptrdiff_t left_across, const double *right, ptrdiff_t right_down, int rows,
                                 int columns, int inner, double scale);

/* The product for the same instruction set as these batched loops. */
lc_dense_product lc_dense_product_for(const lc_batch_path *path);

/* The vector product with this name, or NULL. The caller knows that the processor can run it. */
lc_dense_product lc_dense_vector_product(const char *name);

/* Columns are eliminated in panels of this width. */
enum { LC_PANEL = 8 };

/* The distance between the rows of a matrix that is to be factored. It is an odd number of cache lines: rows that lie
 * a large power of two apart would all compete for the same few places in the cache. */
static inline ptrdiff_t lc_dense_stride(int size) { return (ptrdiff_t)((size + 7) / 8 | 1) * 8; }

/* LU in place, of a matrix with that stride. `scratch` holds LC_PANEL * size numbers.
 * A singular matrix gives numbers that are not finite. */
void lc_dense_factor(lc_dense_product product, double *matrix, int size, int *pivots, double *scratch);

/* Solves in place with a factored matrix. `sides` is size x count. */
void lc_dense_solve(lc_dense_product product, const double *matrix, int size, const int *pivots, double *sides,
                    int count);

#endif
