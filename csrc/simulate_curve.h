/* The integral of a function of the level, and its inverse: how the simulator follows a curved path without steps. */
#ifndef LEVELCROSS_SIMULATE_CURVE_H
#define LEVELCROSS_SIMULATE_CURVE_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define SIM_TERMS 6        /* coefficients of the function on one cell */
#define SIM_GUIDE_SHIFT 48 /* dropping this many bits of a level leaves 16 slots an octave */
#define SIM_TINY 1e-300    /* stands for any positive level too small for a double */

/* Up to `floor` the function is height * (x / floor)^power. Above, it is a polynomial on each cell (left, right]. */
typedef struct {
    double floor, height, power;
    double at_floor; /* the integral at `floor`; its origin is arbitrary */
    double at_zero;  /* the integral at 0, which may be minus infinity */
    size_t cells;    /* with none, the power law holds at every level */
    const double *edges, *totals; /* cells + 1 levels, and the integral at each */
    const double *terms;          /* cells x SIM_TERMS, in rising powers of the position in the cell, 0 to 1 */
    const int64_t *guide;         /* the first cell of each slot, then `cells` */
} sim_curve;

static inline int64_t sim_bits(double x) {
    int64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return bits;
}

double sim_curve_value(const sim_curve *curve, double level);
double sim_curve_integral(const sim_curve *curve, double level);
/* The level at which the integral equals `total`: 0 at or below `at_zero`, and never above the last edge. */
double sim_curve_inverse(const sim_curve *curve, double total);

#endif
