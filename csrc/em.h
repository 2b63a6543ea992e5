/* The expectation step for a hidden Markov chain that emits one of finitely many symbols at each step (Baum-Welch).
 * A symbol is a narrow class of gaps, or of job sizes, so its density in each state is looked up and not computed. */
#ifndef LEVELCROSS_EM_H
#define LEVELCROSS_EM_H

#include <stddef.h>
#include <stdint.h>

#define LC_EM_MAX_STATES 8

/* Every row has `width` numbers. States beyond those in use are padding, and all their entries are zero. */
typedef struct {
    int width;                 /* 2, 4 or 8 */
    const double *densities;   /* a row for each symbol, whose largest entry is 1 */
    const double *transitions; /* a row for each state, positive between the states in use */
} lc_em_model;

typedef struct {
    size_t count; /* at least 1 */
    const uint16_t *symbols;
    const double *weights; /* what each step counts for in `emitted`, or NULL for 1 */
} lc_em_data;

/* Expected totals, given the symbols. */
typedef struct {
    double *moves;        /* for each state, the steps from it to each state; added to */
    double *emitted;      /* for each symbol, how often each state emitted it; added to */
    double *first, *last; /* the laws of the states at the first and the last symbol; overwritten */
} lc_em_totals;

/* Run the forward and backward recursions over the symbols, and return their log-likelihood.
 * `before` is the law of the state ahead of the first symbol; the step from it is not counted.
 * `scratch` holds count * (width + 1) numbers. The result is the same to the bit with and without `vectorised`. */
double lc_em_expect(const lc_em_model *model, const lc_em_data *data, const double *before, double *scratch,
                    lc_em_totals *totals, int vectorised);

#endif
