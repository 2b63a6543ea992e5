/* Small complex linear algebra on eight problems at once, one in each vector lane.
 *
 * A Laplace transform is wanted at many q, and each q gives the same small system with other numbers. One such system
 * is too small to fill the vector units, but eight side by side fill them with no shuffling at all.
 * batch_lu_body.h is compiled once for each instruction set. */
#ifndef LC_BATCH_LU_H
#define LC_BATCH_LU_H

#include "vector.h"

enum { LC_BATCH = 8 };

/* One complex number of each problem. */
typedef struct { double re[LC_BATCH], im[LC_BATCH]; } lc_batch;

/* The exchanges of rows, in order. Each problem pivots for itself: bit p of `lanes` says whether problem p takes part. */
typedef struct {
    int count;
    struct { unsigned char upper, lower, lanes; } swaps[LC_TERMS * LC_BATCH];
} lc_batch_pivots;

/* Matrices are stored row by row, and have at most LC_TERMS rows. A singular problem gives numbers that are not finite,
 * and leaves the others alone. */
typedef struct {
    const char *name;
    /* LU in place, with partial pivoting. */
    void (*factor)(lc_batch *matrix, int size, lc_batch_pivots *pivots);
    /* Solves in place with a factored matrix, or with its transpose. */
    void (*solve)(const lc_batch *matrix, int size, const lc_batch_pivots *pivots, lc_batch *vector);
    void (*solve_transposed)(const lc_batch *matrix, int size, const lc_batch_pivots *pivots, lc_batch *vector);
    /* out[i] += sum over j < count of weights[j * stride + i] * in[j], for i < rows, which is a multiple of 4 */
    void (*accumulate)(lc_batch *out, int rows, const double *weights, int stride, const lc_batch *in, int count);
    /* out[i] = fixed[i] + q * slope[i] */
    void (*pencil)(lc_batch *out, const double *fixed, const double *slope, const lc_batch *q, int count);
    /* out[i] += factor * in[i] */
    void (*add_multiple)(lc_batch *out, const lc_batch *in, const lc_batch *factor, int count);
    /* out[i] *= factor */
    void (*scale)(lc_batch *out, const lc_batch *factor, int count);
} lc_batch_path;

/* The loops that go with a set of inner loops. With "avx2" they use AVX-512 if the processor has it. */
const lc_batch_path *lc_batch_path_for(const lc_vector_path *path);

/* Fills in all that this processor can run, slowest first, and returns how many: at most three. */
int lc_batch_paths(const lc_batch_path **paths);

/* Each is NULL unless this processor and its operating system support it. */
const lc_batch_path *lc_batch_avx2_path(void);
const lc_batch_path *lc_batch_avx512_path(void);

/* The first multiple of 64 bytes in a block that was allocated one lc_batch too long. Loads from elsewhere straddle
 * two cache lines, and take twice the time. */
static inline lc_batch *lc_batch_aligned(void *block) { return (lc_batch *)(((uintptr_t)block + 63) & ~(uintptr_t)63); }

#endif
