/* The expectation step for a hidden Markov chain whose states emit Erlang gaps (Horváth and Okamura, 2013). */
#ifndef LEVELCROSS_EM_H
#define LEVELCROSS_EM_H

#include <stddef.h>

#define LC_EM_MAX_STATES 16

/* In state i the log density of a gap x is offset[i] + power[i] log(x) - rate[i] x. */
typedef struct {
    int states;
    const double *offset, *power, *rate;
    const double *transitions; /* states x states by rows, all positive */
} lc_em_model;

typedef struct {
    size_t count; /* at least 1 */
    const double *gaps, *log_gaps;
    const double *sizes; /* what each gap counts for in the totals of its state, or NULL for 1 */
} lc_em_data;

/* Expected totals given the gaps. */
typedef struct {
    double *moves;                  /* states x states: steps from each state to each; added to */
    double *visits, *time, *log_time; /* for each state: its gaps, their sum and the sum of their logs; added to */
    double *first, *last;           /* the laws of the states of the first and the last gap; overwritten */
} lc_em_totals;

/* Run the forward and backward recursions over the gaps, and return their log-likelihood.
 * `before` is the law of the state ahead of the first gap; the step from it is not counted.
 * `scratch` holds 2 * count * states numbers. */
double lc_em_expect(const lc_em_model *model, const lc_em_data *data, const double *before, double *scratch,
                    lc_em_totals *totals);

#endif
