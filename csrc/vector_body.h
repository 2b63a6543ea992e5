/* The inner loops, written over `vec`, four doubles. The including file defines vec, its operations and KERNEL. */
#include "legendre.h"

#define EACH_QUARTER(step) step(0) step(1) step(2) step(3)

KERNEL void combine(double *out, const double *columns, int stride, const double *factors, int count) {
#define START(q) vec even##q = vload(out + 4 * q), odd##q = vset(0);
#define EVEN(q) even##q = vfma(first, vload(columns + 4 * q), even##q);
#define ODD(q) odd##q = vfma(second, vload(columns + stride + 4 * q), odd##q);
#define FINISH(q) vstore(out + 4 * q, vadd(even##q, odd##q));
    EACH_QUARTER(START)
    int j = 0;
    for (; j + 1 < count; j += 2, columns += 2 * stride) {
        vec first = vset(factors[j]), second = vset(factors[j + 1]);
        EACH_QUARTER(EVEN)
        EACH_QUARTER(ODD)
    }
    if (j < count) {
        vec first = vset(factors[j]);
        EACH_QUARTER(EVEN)
    }
    EACH_QUARTER(FINISH)
#undef START
#undef FINISH
}

KERNEL void dots(double *out, const double *columns, const double *vector) {
    vec v0 = vload(vector), v1 = vload(vector + 4), v2 = vload(vector + 8), v3 = vload(vector + 12);
    for (int j = 0; j < LC_TERMS; j++, columns += LC_TERMS) {
        vec low = vfma(v1, vload(columns + 4), vmul(v0, vload(columns)));
        vec high = vfma(v3, vload(columns + 12), vmul(v2, vload(columns + 8)));
        out[j] += vtotal(vadd(low, high));
    }
}

/* Clenshaw's rule for the polynomials P_k / norm[k], whose recurrence has one multiplication fewer. Here and below the
 * loop takes two degrees at a time, so that the two latest values trade roles and are never copied. */
KERNEL void evaluate(double *out, const double *points, int count, const double *series, int terms) {
    const double *beta = lc->beta;
    double scaled[LC_MOMENTS + 2];
    for (int k = 0; k < terms; k++) scaled[k] = series[k] * lc->norm[k];
    scaled[terms] = 0;
    for (int i = 0; i < count; i += 16) {
#define START(q) vec x##q = vload(points + i + 4 * q), even##q = vset(0), odd##q = vset(0); x##q = vadd(x##q, x##q);
#define ODD_STEP(q) odd##q = vfma(x##q, even##q, vfnma(b, odd##q, term));
#define EVEN_STEP(q) even##q = vfma(x##q, odd##q, vfnma(b, even##q, term));
#define FINISH(q) vstore(out + i + 4 * q, even##q);
        EACH_QUARTER(START)
        for (ptrdiff_t k = (terms - 1) & ~1; k >= 0; k -= 2) {
            vec term = vset(scaled[k + 1]), b = vset(beta[k + 2]);
            EACH_QUARTER(ODD_STEP)
            term = vset(scaled[k]), b = vset(beta[k + 1]);
            EACH_QUARTER(EVEN_STEP)
        }
        EACH_QUARTER(FINISH)
#undef START
#undef ODD_STEP
#undef EVEN_STEP
#undef FINISH
    }
}

KERNEL void accumulate(double *partial, const double *points, const double *weights, int count, int terms) {
    const double *beta = lc->beta;
    for (int i = 0; i < count; i += 16) {
#define START(q) vec x##q = vload(points + i + 4 * q), even##q = vload(weights + i + 4 * q), odd##q = vset(0); \
                 x##q = vadd(x##q, x##q);
#define ADD(k, v) vstore(partial + 4 * (k), vadd(vadd(vadd(v##0, v##1), vadd(v##2, v##3)), vload(partial + 4 * (k))));
#define ODD_STEP(q) odd##q = vfms(x##q, even##q, vmul(b, odd##q));
#define EVEN_STEP(q) even##q = vfms(x##q, odd##q, vmul(b, even##q));
        EACH_QUARTER(START)
        ptrdiff_t k = 0;
        for (; k + 1 < terms; k += 2) {
            vec b = vset(beta[k]);
            ADD(k, even)
            EACH_QUARTER(ODD_STEP)
            b = vset(beta[k + 1]);
            ADD(k + 1, odd)
            EACH_QUARTER(EVEN_STEP)
        }
        if (k < terms) ADD(k, even)
#undef START
#undef ADD
#undef ODD_STEP
#undef EVEN_STEP
    }
}

/* Entry (i, j) involves only the moments from |i - j| - 1 to i + j + 1. */
KERNEL void contract(double *block, const double *moments, int count) {
    for (int j = 0; j < LC_TERMS; j += 2) {
        const double *even = lc->triangle[j][0], *odd = lc->triangle[j + 1][0];
#define START(q) vec left##q = vset(0), right##q = vset(0);
#define STEP(q) left##q = vfma(moment, vload(even + k * LC_TERMS + 4 * q), left##q); \
                right##q = vfma(moment, vload(odd + k * LC_TERMS + 4 * q), right##q);
#define UP_TO(last, steps) for (; k < count && k <= last; k++) { vec moment = vset(moments[k]); steps }
#define FINISH(q) vstore(block + j * LC_TERMS + 4 * q, left##q); vstore(block + (j + 1) * LC_TERMS + 4 * q, right##q);
        EACH_QUARTER(START)
        int k = 0;
        UP_TO(j + 5, EACH_QUARTER(STEP))
        UP_TO(j + 9, STEP(1) STEP(2) STEP(3))
        UP_TO(j + 13, STEP(2) STEP(3))
        UP_TO(j + 17, STEP(3))
        EACH_QUARTER(FINISH)
#undef START
#undef STEP
#undef FINISH
    }
}

KERNEL void restriction(double *columns, double centre, double half) {
    double padded[LC_TERMS + 2] = {0, 1};
    vec middle = vset(centre), width = vset(half);
#define START(q) vec now##q = vload(padded + 1 + 4 * q), old##q = vset(0);
#define STORE(q) vstore(columns + i * LC_TERMS + 4 * q, now##q); vstore(padded + 1 + 4 * q, now##q);
#define STEP(q) { \
        vec shifted = vfma(vload(lc->from_below + 4 * q), vload(padded + 4 * q), \
                           vmul(vload(lc->from_above + 4 * q), vload(padded + 2 + 4 * q))); \
        vec next = vfma(a, vfma(width, shifted, vmul(middle, now##q)), vmul(b, old##q)); \
        old##q = now##q; now##q = next; }
    EACH_QUARTER(START)
    for (int i = 0; i < LC_TERMS; i++) {
        vec a = vset(lc->ahead[i]), b = vset(1 - lc->ahead[i]);
        EACH_QUARTER(STORE)
        EACH_QUARTER(STEP)
    }
#undef START
#undef STEP
}

/* Gaussian elimination. Multipliers are applied in order, so earlier columns are not permuted. */
KERNEL void factor(double *matrix, int size, int lead, int *pivots) {
    for (int k = 0; k < size; k++) {
        double *column = matrix + k * size, multipliers[2 * LC_TERMS] = {0};
        int best = k, last = k < lead ? lead : size;
        for (int i = k + 1; i < last; i++)
            if (fabs(column[i]) > fabs(column[best])) best = i;
        pivots[k] = best;
        if (best != k)
            for (int j = k; j < size; j++) {
                double held = matrix[j * size + k];
                matrix[j * size + k] = matrix[j * size + best];
                matrix[j * size + best] = held;
            }
        double inverse = column[k] = 1 / column[k];
        for (int i = k + 1; i < size; i++) multipliers[i] = column[i] *= inverse;
        for (int j = k + 1; j < size; j++) {
            double *target = matrix + j * size;
            vec scale = vset(-target[k]);
            for (int i = (k + 1) & ~3; i < size; i += 4)
                vstore(target + i, vfma(scale, vload(multipliers + i), vload(target + i)));
        }
    }
}

KERNEL void solve(const double *matrix, int size, int used, const int *pivots, double *vector) {
    for (int k = 0; k < used; k++) {
        double value = vector[pivots[k]];
        vector[pivots[k]] = vector[k];
        vector[k] = value;
        for (int i = k + 1; i < used; i++) vector[i] -= matrix[k * size + i] * value;
    }
    for (int k = used - 1; k >= 0; k--) {
        double value = vector[k] *= matrix[k * size + k];
        for (int i = 0; i < k; i++) vector[i] -= matrix[k * size + i] * value;
    }
}

#define PATH(name) {name, combine, dots, evaluate, accumulate, contract, restriction, factor, solve}
