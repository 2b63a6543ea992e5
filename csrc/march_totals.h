/* The scalar measures of a plain queue in one call: Poisson arrivals, a fixed limit, and work with a smooth law.
 *
 * It marches from zero to the limit and sums the crossings of a cycle. Whatever is out of the ordinary, such as a loss
 * that underflows, it declines, and the general route in analysis/steady/poisson.py takes over. */
#ifndef LC_MARCH_TOTALS_H
#define LC_MARCH_TOTALS_H

#include "families.h"
#include "volterra.h"

enum { LC_CUTS_JOBS, LC_REFUSES_MISFITS, LC_BY_LEVEL };

typedef struct {
    lc_family work;
    double typical_work;
    int policy;              /* LC_BY_LEVEL needs constant rates */
    double limit;
    double idle_rate;        /* of arrivals at an empty system; positive */
    lc_factor ratio;         /* the arrival rate over the speed */
    lc_factor inverse_speed; /* read only if `varying_arrivals` */
    int varying_arrivals;
    double tolerance, narrow_tolerance; /* as in lc_march */
    double first_step;                  /* or zero */
} lc_plain_queue;

typedef struct {
    int is_solved;
    double loss, idle, arrival_rate, admitted; /* `admitted` is a share of the arrivals */
    double distance;                           /* the largest of those four from the low-order solution's, relative */
    double roughest, worst;                    /* as in lc_march */
} lc_plain_totals;

int lc_solve_plain(const lc_plain_queue *queue, lc_plain_totals *totals);

#endif
