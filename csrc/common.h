/* Sizes, status codes and arithmetic with a separate binary exponent. */
#ifndef LC_COMMON_H
#define LC_COMMON_H

#include <float.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

enum {
    LC_TERMS = 16,        /* Legendre terms of a solution on one cell */
    LC_LOW_ORDER_TERMS = 12, /* terms of the coarser twin from which errors are estimated */
    LC_MOMENTS = 32,      /* moments that make a block between two cells exact */
    LC_SAMPLES = 24,      /* samples, and terms, of one piece of a table */
    LC_MAX_LANES = 4,     /* real and imaginary parts of a solution and of its low-order solution */
    LC_BLOCK = LC_TERMS * LC_TERMS
};

enum { LC_OK, LC_NO_MEMORY, LC_CALLBACK_FAILED, LC_TABLE_FULL, LC_NOT_FINITE };

#define LC_TRY(call)                     \
    do {                                 \
        int lc_status_ = (call);         \
        if (lc_status_) return lc_status_; \
    } while (0)

#define LC_LN2 0.693147180559945309417

/* The exponent of zero. A few of these can be added without overflow. */
#define LC_ZERO (-(INT64_C(1) << 58))

static inline int lc_is_zero(int64_t exponent) { return exponent < LC_ZERO / 4; }
static inline double lc_max(double a, double b) { return a > b ? a : b; }
static inline double lc_min(double a, double b) { return a < b ? a : b; }

static inline double lc_pow2(int64_t exponent) {
    if (exponent < -1022) return 0.0;
    if (exponent > 1023) return HUGE_VAL;
    uint64_t bits = (uint64_t)(exponent + 1023) << 52;
    double power;
    memcpy(&power, &bits, sizeof power);
    return power;
}

/* The e with 2^e <= |x| < 2^(e+1). Subnormal numbers count as zero. */
static inline int64_t lc_exponent(double x) {
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    int64_t field = (int64_t)((bits >> 52) & 0x7ff);
    return field ? field - 1023 : LC_ZERO;
}

static inline double lc_largest(const double *values, int count) {
    double largest = 0;
    for (int i = 0; i < count; i++) largest = lc_max(largest, fabs(values[i]));
    return largest;
}

/* How many of these sorted points are at most x. */
static inline ptrdiff_t lc_rank(const double *points, ptrdiff_t count, double x) {
    ptrdiff_t low = 0, high = count;
    while (low < high) {
        ptrdiff_t middle = low + (high - low) / 2;
        if (points[middle] <= x) low = middle + 1;
        else high = middle;
    }
    return low;
}

typedef struct { double lo, hi; } lc_span;

/* Legendre terms of every lane on one cell, times 2^exponent. `bulk` is what the sum would be with no cancellation. */
typedef struct {
    double terms[LC_MAX_LANES * LC_TERMS];
    double bulk;
    int64_t exponent;
} lc_sum;

static inline void lc_sum_clear(lc_sum *sum) {
    memset(sum, 0, sizeof *sum);
    sum->exponent = LC_ZERO;
}

/* Makes room for an addend of this exponent, and returns the factor that brings it to the sum's scale. */
static inline double lc_sum_align(lc_sum *sum, int64_t exponent) {
    if (exponent <= sum->exponent) return lc_pow2(exponent - sum->exponent);
    double shrink = lc_pow2(sum->exponent - exponent);
    for (int i = 0; i < LC_MAX_LANES * LC_TERMS; i++) sum->terms[i] *= shrink;
    sum->bulk *= shrink;
    sum->exponent = exponent;
    return 1.0;
}

/* A number for each lane, times 2^exponent. */
typedef struct {
    double lanes[LC_MAX_LANES];
    int64_t exponent;
} lc_carry;

/* carry += factor * 2^exponent * values */
static inline void lc_carry_add(lc_carry *carry, const double *values, int lanes, double factor, int64_t exponent) {
    int64_t own = lc_exponent(lc_largest(values, lanes)), other = lc_exponent(factor), added = exponent + own + other;
    if (lc_is_zero(added)) return;
    int64_t top = added > carry->exponent ? added : carry->exponent;
    double kept = lc_pow2(carry->exponent - top), scale = lc_pow2(added - top) * (factor * lc_pow2(-other));
    for (int lane = 0; lane < lanes; lane++)
        carry->lanes[lane] = kept * carry->lanes[lane] + scale * (values[lane] * lc_pow2(-own));
    carry->exponent = top;
}

#endif
