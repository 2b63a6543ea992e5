#include "simulate_curve.h"

#include <math.h>

/* The last index in [low, high) whose entry is below x, or `low` if there is none. */
static size_t last_below(const double *sorted, size_t low, size_t high, double x) {
    size_t span = high - low;
    while (span > 1) {
        size_t half = span / 2;
        low += sorted[low + half] < x ? half : 0;
        span -= half;
    }
    return low;
}

static size_t find_cell(const sim_curve *curve, double level) {
    if (level >= curve->edges[curve->cells]) return curve->cells - 1;
    int64_t slot = (sim_bits(level) - 1 - sim_bits(curve->floor)) >> SIM_GUIDE_SHIFT;
    return last_below(curve->edges, (size_t)curve->guide[slot], (size_t)curve->guide[slot + 1], level);
}

static double polynomial(const double *c, double s) {
    double s2 = s * s;
    return (c[0] + c[1] * s) + s2 * ((c[2] + c[3] * s) + s2 * (c[4] + c[5] * s));
}

static double antiderivative(const double *c, double s) {
    double s2 = s * s;
    double high = c[4] * (1.0 / 5) + c[5] * (1.0 / 6) * s;
    return s * ((c[0] + c[1] * 0.5 * s) + s2 * ((c[2] * (1.0 / 3) + c[3] * 0.25 * s) + s2 * high));
}

/* Newton's method, falling back on bisection where the function nearly vanishes. */
static double solve_in_cell(const double *c, double target, double s) {
    double low = 0, high = 1;
    for (int step = 0; step < 60; step++) {
        double excess = antiderivative(c, s) - target;
        if (excess == 0) break;
        if (excess > 0) high = s; else low = s;
        double next = s - excess / polynomial(c, s);
        if (!(next >= low && next <= high)) next = 0.5 * (low + high);
        else if (fabs(next - s) < 1e-7) return next;
        s = next;
    }
    return s;
}

static double power_integral(const sim_curve *curve, double level) {
    if (level <= 0) return curve->at_zero;
    double ratio = level / curve->floor, mass = curve->height * curve->floor, order = curve->power + 1;
    if (order == 0) return curve->at_floor + mass * log(ratio);
    if (order < 0) return curve->at_floor + mass * (pow(ratio, order) - 1) / order;
    if (order == 1) return curve->at_zero + mass * ratio;
    if (order == 2) return curve->at_zero + mass * ratio * ratio * 0.5;
    if (order == 3) return curve->at_zero + mass * ratio * ratio * ratio * (1.0 / 3);
    return curve->at_zero + mass * pow(ratio, order) / order;
}

static double power_inverse(const sim_curve *curve, double total) {
    double mass = curve->height * curve->floor, order = curve->power + 1, ratio;
    if (order == 1) ratio = (total - curve->at_zero) / mass;
    else if (order > 0) ratio = pow((total - curve->at_zero) * order / mass, 1 / order);
    else if (order < 0) ratio = pow(1 + (total - curve->at_floor) * order / mass, 1 / order);
    else ratio = exp((total - curve->at_floor) / mass);
    double level = ratio * curve->floor;
    return level > SIM_TINY ? level : SIM_TINY;
}

double sim_curve_value(const sim_curve *curve, double level) {
    if (!curve->cells || level <= curve->floor) return curve->height * pow(level / curve->floor, curve->power);
    size_t cell = find_cell(curve, level);
    double left = curve->edges[cell], width = curve->edges[cell + 1] - left;
    return polynomial(curve->terms + cell * SIM_TERMS, (level - left) / width);
}

double sim_curve_integral(const sim_curve *curve, double level) {
    if (!curve->cells || level <= curve->floor) return power_integral(curve, level);
    size_t cell = find_cell(curve, level);
    double left = curve->edges[cell], width = curve->edges[cell + 1] - left;
    return curve->totals[cell] + width * antiderivative(curve->terms + cell * SIM_TERMS, (level - left) / width);
}

double sim_curve_inverse(const sim_curve *curve, double total) {
    if (total <= curve->at_zero) return 0;
    if (!curve->cells || total <= curve->at_floor) return power_inverse(curve, total);
    if (total > curve->totals[curve->cells]) return curve->edges[curve->cells];
    size_t cell = last_below(curve->totals, 0, curve->cells, total);
    double left = curve->edges[cell], width = curve->edges[cell + 1] - left;
    double part = total - curve->totals[cell], whole = curve->totals[cell + 1] - curve->totals[cell];
    return left + width * solve_in_cell(curve->terms + cell * SIM_TERMS, part / width, part / whole);
}
