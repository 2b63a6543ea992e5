/* The inner loops. vector_body.h is compiled once for each instruction set, and one set is chosen at load. */
#ifndef LC_VECTOR_H
#define LC_VECTOR_H

#include "common.h"

/* Matrices are stored column by column. */
typedef struct {
    const char *name;
    /* out[0..16) += sum over j < count of factors[j] * (the 16 numbers at columns + j * stride) */
    void (*combine)(double *out, const double *columns, int stride, const double *factors, int count);
    /* out[j] += column j . vector, for a 16 x 16 matrix */
    void (*dots)(double *out, const double *columns, const double *vector);
    /* A Legendre series at `count` points. Both arrays are padded to a multiple of 16. */
    void (*evaluate)(double *out, const double *points, int count, const double *series, int terms);
    /* partial[4k..4k+4) += parts of the sum of weights * P_k(points) / norm[k]; `count` is a multiple of 16. */
    void (*accumulate)(double *partial, const double *points, const double *weights, int count, int terms);
    /* block = sum over k < count of moments[k] * triangle[.][k][.] */
    void (*contract)(double *block, const double *moments, int count);
    /* Column i holds the Legendre series of P_i(centre + half * t). */
    void (*restriction)(double *columns, double centre, double half);
    /* LU in place; the first `lead` columns pivot among the first `lead` rows, so that block is factored too. */
    void (*factor)(double *matrix, int size, int lead, int *pivots);
    /* Solves with the leading `used` rows and columns: `lead` or `size`. */
    void (*solve)(const double *matrix, int size, int used, const int *pivots, double *vector);
} lc_vector_path;

extern const lc_vector_path lc_portable_path;

/* NULL unless this processor and its operating system support AVX2 and FMA. */
const lc_vector_path *lc_avx2_path(void);

#endif
