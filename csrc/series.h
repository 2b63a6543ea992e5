/* A piecewise Legendre series with a binary exponent for each cell, and its convolution with a table. */
#ifndef LC_SERIES_H
#define LC_SERIES_H

#include "pair.h"

typedef struct {
    lc_span span;
    int64_t exponent; /* the largest term is in [1, 2) times 2^exponent */
    int64_t mass;     /* the integral of the size is below about 2^mass */
    double defect;    /* the relative size of the last terms */
    lc_carry carry;   /* for the solver: a running integral up to this cell */
    int ready;        /* for a group of cells: its terms have been formed */
    double terms[];
} lc_cell;

/* Zero it, then set the lanes. Cells are contiguous and in order. */
typedef struct {
    int lanes;
    ptrdiff_t count, capacity;
    char *cells;
    char *groups; /* group i spans the largest aligned run of cells whose middle lies between cells i and i + 1 */
    ptrdiff_t group_count;
} lc_series;

static inline size_t lc_cell_size(const lc_series *series) {
    return sizeof(lc_cell) + (size_t)series->lanes * LC_TERMS * sizeof(double);
}

static inline lc_cell *lc_series_cell(const lc_series *series, ptrdiff_t index) {
    return (lc_cell *)(series->cells + (size_t)index * lc_cell_size(series));
}

void lc_series_free(lc_series *series);

/* Makes sure that the next append cannot fail. */
int lc_series_reserve(lc_series *series);

/* Gives a cell, whose span is set, these terms times 2^exponent. No convolution may have used it yet. */
void lc_cell_set(lc_cell *cell, int lanes, const double *terms, int64_t exponent);

int lc_series_append(lc_series *series, lc_span span, const double *terms, int64_t exponent, double defect);

/* The last cell that starts at or before x; the first if there is none. */
ptrdiff_t lc_series_find(const lc_series *series, double x);

/* out = factor * 2^shift * one lane at the points, for as long as they lie in cells with at most this defect and an
 * ordinary size. Returns how many were done. Points in order are the fastest. */
ptrdiff_t lc_series_values(const lc_series *series, int lane, double defect, double factor, int64_t shift,
                           const double *points, ptrdiff_t count, double *out);

/* The terms of a cell over part of it. */
void lc_cell_restrict(const lc_cell *cell, int lanes, lc_span part, double *terms);

/* Adds the means over the target of P_i times the convolution. What `sum` already holds decides what is negligible. */
int lc_series_convolve(lc_series *series, lc_kernel *kernel, lc_span target, lc_sum *sum);

/* out += for each lane, the terms of the product of a series with the function that has this rule. */
void lc_multiply(double *out, const double *weights, const double *terms, int lanes);

/* out[lane] = the mean of a series times the function that has this rule. */
void lc_weighted_means(double *out, const double *weights, const double *terms, int lanes);

#endif
