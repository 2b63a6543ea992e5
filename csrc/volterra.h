/* The Volterra solver: adaptive discontinuous Galerkin, cell by cell, for
 *
 *   slope f'(x) + mass f(x) = source(x) + q Int killing(y) f(y) dy
 *                           + Int [ gain(x) (k(x - y) - k(mirror - y)) + extra(x, y) ] weight(y) f(y) dy,
 *
 * with both integrals from `start` to x. cell.c solves one cell and march.c chooses the cells.
 *
 * Every solution carries a low-order solution: the same problem with fewer terms and a slightly larger kernel. The difference
 * between the two, in any quantity derived from them, bounds that quantity's error. Lanes are the solution's parts
 * (real, and imaginary if q is complex) followed by the low-order solution's. */
#ifndef LC_VOLTERRA_H
#define LC_VOLTERRA_H

#include "series.h"

/* Up to this many equal cells cost less than a change of width, whose blocks would all be new. */
#define LC_EQUAL_CELLS 20

typedef struct {
    /* source(x) = jump * (the kernel in brackets at y = start) + level + factor * table(x - shift) */
    double jump, level, factor, shift;
    lc_table *table;
    lc_series *solution, *flow; /* f, and weight * f */
    lc_carry edge;              /* f at the front, which matters when slope is not zero */
    lc_carry mirrored, killed;  /* the two integrals that do not depend on x, up to the front */
    lc_sum trial;               /* the terms of the cell being tried */
    double defect;
} lc_source;

/* A kernel that is no convolution. For a cell it gives the terms of its integral over that cell (one matrix for the
 * solution, then one for the low-order solution), and for each source the terms of its integral over the earlier cells, with the
 * source's jump. Returns 0, or -1 on failure. */
typedef int (*lc_extra)(void *context, lc_span span, double *blocks, lc_sum *histories);

typedef struct {
    /* The equation. */
    double start, slope, mass, q[2], mirror; /* mirror is NaN if that term is absent */
    lc_kernel kernel;                        /* its table may be NULL */
    lc_factor gain, weight, killing;
    lc_extra extra;
    void *extra_context;
    double extra_noise; /* the relative error of its last call, which narrower cells cannot cure */
    int parts, source_count;
    lc_source *sources;
    lc_sum *histories; /* room for `extra` to fill, one for each source */
    int chained;       /* Picard's iteration: the kernel acts on the previous source's solution, and not at all in the first */

    /* The mesh. */
    double tolerance;
    double kink_tolerance;       /* for a cell whose terms fall slowly: its errors are squared in every integral */
    double narrow_tolerance;      /* for a cell only a few jobs wide, whose errors are squared likewise */
    double length;                /* an error on a cell narrower than this counts for less */
    const double *breakpoints, *break_weights;  /* sorted rough points, and how rough: infinity forces an edge */
    ptrdiff_t breakpoint_count;
    int is_aligned; /* the end is a multiple of wide cells, so it pays to keep each cell on a multiple of its width */

    /* The march. */
    double front, step, last_error;
    double worst;    /* the largest error of a cell that could not be narrowed, plus the `rounding` of all cells */
    double rounding; /* of the cell being tried, if it is wide and steep */
    double roughness, roughest; /* the error of the cell being tried if its terms fall slowly; the largest so far */
    lc_carry first_mirrored; /* what the first source's integral started from */
    int grew, wait, backoff; /* cells to go before the next try at widening, and how many after a failure */
    double safe_error;       /* below this, to judge by the last failure, a cell of twice the width would pass */
    double wider_error;      /* the error of the cell being tried, by the tolerance for one of twice its width */
    int is_last;             /* the cell being tried ends at a limit, where a wide cell's own value is what counts */
    int64_t attempts;

    /* The cell being tried. */
    double gain_weights[LC_MOMENTS], flow_weights[LC_MOMENTS], mirror_weights[LC_MOMENTS], killing_weights[LC_MOMENTS];
    int64_t gain_exponent, flow_exponent, mirror_exponent, killing_exponent;
    double own[LC_BLOCK], correction[LC_BLOCK]; /* the kernel within the cell, and what the low-order solution's differs by */
    double matrix[4 * LC_BLOCK], factored_width, amplification;
    int pivots[2 * LC_TERMS];
} lc_march;

/* Call once, after the equation and the mesh are set, and `step` if the first cell needs a width of its own. */
int lc_march_begin(lc_march *march);

/* Solves every source on this cell, and gives the largest error by the measure that the tolerance applies to. */
int lc_cell_try(lc_march *march, lc_span span, double *error);

/* Appends the cell just tried. */
int lc_cell_accept(lc_march *march, lc_span span);

/* The terms, over a point or part of one cell, of the equation's right side with the solution put in. This has about
 * twice the digits of a cell whose polynomial misses jumps or kinks. It needs no slope, extra kernel or chain. */
int lc_cell_iterate(lc_march *march, int source, lc_span part, lc_sum *sum);

/* Adds cells until the front reaches `to` or `count` have been added. */
int lc_march_advance(lc_march *march, double to, int count);

#endif
