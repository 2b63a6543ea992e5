/* A function of one variable as a binary tree of pieces, refined only where it is asked for.
 *
 * A piece is a polynomial or a run of steps, with its own binary exponent, so accuracy is relative at any size.
 * table.c builds the tree and moments.c integrates over it. Outside [start, end] the function is zero. */
#ifndef LC_TABLE_H
#define LC_TABLE_H

#include <stddef.h>

#include "legendre.h"

enum { LC_UNSAMPLED, LC_UNRESOLVED, LC_SPLIT, LC_POLYNOMIAL, LC_STEPS, LC_EMPTY };
enum { LC_FALLING = -1, LC_ANY_SHAPE = 0, LC_RISING = 1 };

#define LC_MAX_PIECES 100000

/* A user's rate may do anything between its samples. Those of a table that scans lie at most LC_SCAN_STEP typical
 * lengths apart, or LC_SCAN_SHARE of their distance from the start if that is more, out to LC_SCAN_REACH lengths. */
#define LC_SCAN_STEP 0.25
#define LC_SCAN_SHARE (1.0 / 512)
#define LC_SCAN_REACH 1048576.0

typedef struct lc_piece {
    double lo, hi;
    int state, has_weights;
    int plateaus; /* how many fits of this stretch have ended on what looks like noise */
    int64_t top; /* the function is below 2^(top + 1) here; the series is in units of 2^top */
    struct lc_piece *left, *right;
    double fall;           /* log of the ratio of the largest sample to the smallest */
    ptrdiff_t first, last; /* the jumps inside a run of steps are first, ..., last - 1 */
    int terms;
    double series[LC_SAMPLES];
    int64_t exponent; /* of the weights */
    double weights[LC_MOMENTS]; /* a rule at the piece's Gauss nodes for means against the function */
} lc_piece;

/* Replaces each point by the function's value there, or its logarithm. Returns 0, or -1 on failure. */
typedef int (*lc_sampler)(void *context, double *points, ptrdiff_t count);

typedef struct lc_table {
    /* Set by the caller; everything else starts as zero. */
    double start, end;
    double reach; /* the tree starts on [start, reach] and grows from there */
    double scale; /* a typical length */
    double absolute; /* the samples' own error, where that is not relative */
    int shape;
    lc_sampler sampler; /* NULL for steps */
    void *context;
    int logarithmic, batched; /* batched: a call is dear, so split boldly */
    double finest;            /* if positive: where the function rises from zero, no wider piece has only absolute accuracy */
    int scans;                /* the samples lie at least as close as LC_SCAN_* say */
    const double *breaks; /* sorted: known rough points, or the jumps of a step function */
    ptrdiff_t break_count;
    const double *steps;     /* break_count + 1 values; the function is right-continuous */
    struct lc_table *addend; /* added to this table */

    lc_piece *root;
    struct lc_arena *arena;
    ptrdiff_t pieces;
    int64_t rules; /* quadrature rules summed so far: the measure of work */
    double noise; /* the largest relative error accepted because the samples were no better */
    double *rough; /* pairs: a rough point that refinement found, and the width within which it lies */
    ptrdiff_t rough_count;
} lc_table;

/* Sets the fields of these names. `reach` is how far the table will surely be needed, or zero. */
void lc_table_set_domain(lc_table *table, double start, double end, double reach, double scale, int shape);

void lc_table_free(lc_table *table);

/* Grows the tree to cover `hi`. */
int lc_table_cover(lc_table *table, double hi);

/* Turns an unsampled or unresolved piece into a leaf or a subtree. */
int lc_table_refine(lc_table *table, lc_piece *piece);

/* How many breaks are at most x. */
ptrdiff_t lc_table_rank(const lc_table *table, double x);

/* The first known or discovered rough point of a sampled table strictly inside (lo, hi); hi if there is none. */
double lc_table_next_rough(const lc_table *table, double lo, double hi);

/* moments[k] * 2^exponent = mean over [lo, hi] of f(x) P_k(stretch * t), where t runs from -1 to 1.
 * With lo == hi, moments[0] is the value there. */
int lc_table_moments(lc_table *table, double lo, double hi, double stretch, int count, double *moments,
                     int64_t *exponent);

/* An e with f < 2^(e + 1) from x on, for a falling table. It samples nothing. */
int64_t lc_table_bound(const lc_table *table, double x);

/* A constant times up to two tables. */
typedef struct {
    double constant;
    lc_table *tables[2];
} lc_factor;

/* A Gauss rule for means against the factor over a span, times 2^exponent. */
int lc_factor_weights(const lc_factor *factor, lc_span span, double *weights, int64_t *exponent);

#endif
