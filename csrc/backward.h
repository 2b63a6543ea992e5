/* The elimination of a period's cells from the top down, for eight q at once. backward.py states the equation.
 *
 * The unknowns of the cells above an edge are kept as functions of the value h at that edge, in *channels*. Channel 0
 * multiplies h: it belongs to the discounted chance of falling to the edge. Each other channel is one reward, as it is
 * gathered on the way there. A step solves one more cell, and rewrites all above it in terms of its lower edge. */
#ifndef LC_BACKWARD_H
#define LC_BACKWARD_H

#include "batch_lu.h"
#include "block_extent.h"

typedef struct {
    int cells, terms, rewards;
    const double *jumps;   /* [source cell][target cell][target term][source term], always of LC_TERMS terms */
    const double *time;    /* [cell][term][unknown], where unknown 0 is h at the lower edge and 1 + j is term j */
    const double *ending;  /* the same */
    const double *reward;  /* [reward][cell][term] */
    const lc_extent *extents; /* [source cell][target cell], for the blocks above the diagonal */
} lc_period;

typedef struct {
    lc_batch *channels; /* [channel][cell][term] */
    lc_batch *top;      /* [channel]: h at the top */
    lc_batch *falls;    /* [cell][term]: channel 0 as it was when the cell was solved; one plus term 0 is the chance of
                           falling through the cell */
    lc_batch *factors;  /* [cell][term][term] if `keeps_factors`, or else room for one cell's */
    lc_batch_pivots *pivots; /* likewise */
    int keeps_factors;
} lc_backward;

void lc_backward_eliminate(const lc_batch_path *path, const lc_period *period, const lc_batch *q, lc_backward *state);

/* Solves the transposed equations, which are those of the downcrossings, in place. The factors must have been kept. */
void lc_backward_transposed(const lc_batch_path *path, const lc_period *period, const lc_backward *state, lc_batch *sides);

#endif
