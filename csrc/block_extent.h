/* How much of a Galerkin block is more than rounding.
 *
 * Where the kernel is smooth between two cells, the entries of their block fall faster than geometrically. The sweeps
 * apply each block to many problems, so it pays to find the corner that matters first. */
#ifndef LC_BLOCK_EXTENT_H
#define LC_BLOCK_EXTENT_H

#include "common.h"

/* Of the block's first entry, which is its mean: the rounding that the highest terms have anyway. */
#define LC_BLOCK_NOISE 8e-15

/* The vector loops take columns four at a time, so their number is a multiple of that. */
typedef struct { int rows, columns; } lc_extent;

static inline lc_extent lc_block_extent(const double *block, int most_rows, int most_columns) {
    double noise = LC_BLOCK_NOISE * fabs(block[0]);
    lc_extent extent = {0, 0};
    for (int row = 0; row < most_rows; row++) {
        int last = most_columns;
        while (last && fabs(block[row * LC_TERMS + last - 1]) <= noise) last--;
        if (last) extent.rows = row + 1;
        if (last > extent.columns) extent.columns = (last + 3) / 4 * 4;
    }
    return extent;
}

#endif
