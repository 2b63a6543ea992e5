/* The loops of batch_lu.h, written over `vec`, which holds WIDTH doubles.
 *
 * The including file defines vec, its operations, KERNEL, and NAMED, which makes a name unique to the instruction set.
 * `vgreater` gives a bit for each lane, and `vblend(bits, a, b)` takes b where the bit is set. */

#define EACH_SLICE(lane) for (int lane = 0; lane < LC_BATCH; lane += WIDTH)
#define ONE(step) step(0)
#define TWO(step) step(0) step(1)
#define FOUR(step) step(0) step(1) step(2) step(3)
#define LOAD(z, from) vec z##_re = vload((from).re + lane), z##_im = vload((from).im + lane)
#define STORE(to, z) (vstore((to).re + lane, z##_re), vstore((to).im + lane, z##_im))
#define PRODUCT(z, a, b) \
    vec z##_re = vfnma(a##_im, b##_im, vmul(a##_re, b##_re)), z##_im = vfma(a##_im, b##_re, vmul(a##_re, b##_im))
#define SUBTRACT_PRODUCT(z, a, b)                                   \
    (z##_re = vfma(a##_im, b##_im, vfnma(a##_re, b##_re, z##_re)), \
     z##_im = vfnma(a##_im, b##_re, vfnma(a##_re, b##_im, z##_im)))
#define MAGNITUDE(z) vadd(vabs(z##_re), vabs(z##_im))

KERNEL void NAMED(exchange)(lc_batch *upper, lc_batch *lower, int count, unsigned lanes) {
    EACH_SLICE(lane) {
        unsigned bits = lanes >> lane;
        for (int j = 0; j < count; j++) {
            LOAD(a, upper[j]);
            LOAD(b, lower[j]);
            vec up_re = vblend(bits, a_re, b_re), up_im = vblend(bits, a_im, b_im);
            vec down_re = vblend(bits, b_re, a_re), down_im = vblend(bits, b_im, a_im);
            STORE(upper[j], up);
            STORE(lower[j], down);
        }
    }
}

/* Brings each problem's largest entry of column k to the diagonal. Neighbouring q mostly choose the same row. */
KERNEL void NAMED(pivot)(lc_batch *matrix, int size, int k, lc_batch_pivots *pivots) {
    unsigned beats_those_above[LC_TERMS] = {0}, settled = 0;
    EACH_SLICE(lane) {
        LOAD(diagonal, matrix[k * size + k]);
        vec largest = MAGNITUDE(diagonal);
        for (int i = k + 1; i < size; i++) {
            LOAD(entry, matrix[i * size + k]);
            vec magnitude = MAGNITUDE(entry);
            beats_those_above[i] |= vgreater(magnitude, largest) << lane;
            largest = vmax(magnitude, largest);
        }
    }
    for (int i = size - 1; i > k; i--) {
        unsigned lanes = beats_those_above[i] & ~settled;
        if (!lanes) continue;
        settled |= lanes;
        NAMED(exchange)(matrix + k * size, matrix + i * size, size, lanes);
        pivots->swaps[pivots->count].upper = (unsigned char)k;
        pivots->swaps[pivots->count].lower = (unsigned char)i;
        pivots->swaps[pivots->count++].lanes = (unsigned char)lanes;
    }
}

/* out[n * out_step] -= sum over p < depth of shared[p * shared_step] * own[n * out_step + p * own_step], for n < count.
 * A matrix of batches fills the first cache, so stores are what costs: each sum stays in registers until it is whole. */
KERNEL inline void NAMED(subtract_dots)(lc_batch *out, int out_step, int count, const lc_batch *shared, int shared_step,
                                        const lc_batch *own, int own_step, int depth) {
#define START(r) LOAD(sum##r, out[(n + r) * out_step]);
#define STEP(r)                                             \
    LOAD(entry##r, own[(n + r) * out_step + p * own_step]); \
    SUBTRACT_PRODUCT(sum##r, entry##r, common);
#define FINISH(r) STORE(out[(n + r) * out_step], sum##r);
#define DOTS(each)                                  \
    {                                               \
        each(START)                                 \
        for (int p = 0; p < depth; p++) {           \
            LOAD(common, shared[p * shared_step]);  \
            each(STEP)                              \
        }                                           \
        each(FINISH)                                \
    }
    EACH_SLICE(lane) {
        int n = 0;
        for (; n + 4 <= count; n += 4) DOTS(FOUR)
        for (; n + 2 <= count; n += 2) DOTS(TWO)
        for (; n < count; n++) DOTS(ONE)
    }
#undef START
#undef STEP
#undef FINISH
#undef DOTS
}

/* Crout's order: step k finishes column k of L and row k of U. The diagonal is left holding the reciprocals of the
 * pivots, so that a solve never divides. */
KERNEL void NAMED(factor)(lc_batch *matrix, int size, lc_batch_pivots *pivots) {
    pivots->count = 0;
    for (int k = 0; k < size; k++) {
        lc_batch *row = matrix + k * size, *diagonal = row + k;
        NAMED(subtract_dots)(diagonal, size, size - k, matrix + k, size, row, 1, k);
        NAMED(pivot)(matrix, size, k, pivots);
        NAMED(subtract_dots)(diagonal + 1, 1, size - k - 1, row, 1, matrix + k + 1, size, k);
        EACH_SLICE(lane) {
            LOAD(pivot, *diagonal);
            vec shrink = vdiv(vset(1), MAGNITUDE(pivot)); /* or the squares might overflow */
            vec x = vmul(pivot_re, shrink), y = vmul(pivot_im, shrink);
            vec ratio = vdiv(shrink, vfma(x, x, vmul(y, y)));
            vec inverse_re = vmul(x, ratio), inverse_im = vfnma(y, ratio, vset(0));
            STORE(*diagonal, inverse);
            for (int i = 1; i < size - k; i++) {
                LOAD(entry, diagonal[i * size]);
                PRODUCT(multiplier, entry, inverse);
                STORE(diagonal[i * size], multiplier);
            }
        }
    }
}

/* Finishes unknown k from the known ones between `first` and k, in this direction. Coefficient j of its equation is
 * at `equation[j * step]`. The latest unknown comes last, so the next equation can begin while this one waits for it. */
KERNEL inline void NAMED(substitute)(lc_batch *vector, const lc_batch *equation, int step, int k, int divides, int first,
                                     int direction) {
    EACH_SLICE(lane) {
        LOAD(sum, vector[k]);
        vec cross_re = vset(0), cross_im = vset(0); /* two more sums, to halve the chain of dependent operations */
        for (int j = first; j != k; j += direction) {
            LOAD(entry, equation[j * step]);
            LOAD(known, vector[j]);
            sum_re = vfnma(entry_re, known_re, sum_re);
            sum_im = vfnma(entry_re, known_im, sum_im);
            cross_re = vfma(entry_im, known_im, cross_re);
            cross_im = vfnma(entry_im, known_re, cross_im);
        }
        sum_re = vadd(sum_re, cross_re);
        sum_im = vadd(sum_im, cross_im);
        if (divides) {
            LOAD(inverse, equation[k * step]);
            PRODUCT(quotient, sum, inverse);
            STORE(vector[k], quotient);
        } else {
            STORE(vector[k], sum);
        }
    }
}

KERNEL void NAMED(solve)(const lc_batch *matrix, int size, const lc_batch_pivots *pivots, lc_batch *vector) {
    for (int s = 0; s < pivots->count; s++)
        NAMED(exchange)(vector + pivots->swaps[s].upper, vector + pivots->swaps[s].lower, 1, pivots->swaps[s].lanes);
    for (int k = 1; k < size; k++) NAMED(substitute)(vector, matrix + k * size, 1, k, 0, 0, 1);
    for (int k = size - 1; k >= 0; k--) NAMED(substitute)(vector, matrix + k * size, 1, k, 1, size - 1, -1);
}

KERNEL void NAMED(solve_transposed)(const lc_batch *matrix, int size, const lc_batch_pivots *pivots, lc_batch *vector) {
    for (int k = 0; k < size; k++) NAMED(substitute)(vector, matrix + k, size, k, 1, 0, 1);
    for (int k = size - 2; k >= 0; k--) NAMED(substitute)(vector, matrix + k, size, k, 0, size - 1, -1);
    for (int s = pivots->count - 1; s >= 0; s--)
        NAMED(exchange)(vector + pivots->swaps[s].upper, vector + pivots->swaps[s].lower, 1, pivots->swaps[s].lanes);
}

KERNEL void NAMED(accumulate)(lc_batch *out, int rows, const double *weights, int stride, const lc_batch *in, int count) {
#define START(r) LOAD(sum##r, out[i + r]);
#define ADD(r)                                            \
    vec weight##r = vset(four[r]);                        \
    sum##r##_re = vfma(weight##r, term_re, sum##r##_re); \
    sum##r##_im = vfma(weight##r, term_im, sum##r##_im);
#define FINISH(r) STORE(out[i + r], sum##r);
    for (int i = 0; i < rows; i += 4) EACH_SLICE(lane) {
        FOUR(START)
        for (int j = 0; j < count; j++) {
            const double *four = weights + (ptrdiff_t)j * stride + i;
            LOAD(term, in[j]);
            FOUR(ADD)
        }
        FOUR(FINISH)
    }
#undef START
#undef ADD
#undef FINISH
}

KERNEL void NAMED(pencil)(lc_batch *out, const double *fixed, const double *slope, const lc_batch *q, int count) {
    EACH_SLICE(lane) {
        LOAD(rate, *q);
        for (int i = 0; i < count; i++) {
            vec times = vset(slope[i]);
            vec entry_re = vfma(times, rate_re, vset(fixed[i])), entry_im = vmul(times, rate_im);
            STORE(out[i], entry);
        }
    }
}

KERNEL void NAMED(add_multiple)(lc_batch *out, const lc_batch *in, const lc_batch *factor, int count) {
    EACH_SLICE(lane) {
        LOAD(times, *factor);
        for (int i = 0; i < count; i++) {
            LOAD(term, in[i]);
            LOAD(sum, out[i]);
            sum_re = vfnma(times_im, term_im, vfma(times_re, term_re, sum_re));
            sum_im = vfma(times_im, term_re, vfma(times_re, term_im, sum_im));
            STORE(out[i], sum);
        }
    }
}

KERNEL void NAMED(scale)(lc_batch *out, const lc_batch *factor, int count) {
    EACH_SLICE(lane) {
        LOAD(times, *factor);
        for (int i = 0; i < count; i++) {
            LOAD(term, out[i]);
            PRODUCT(scaled, times, term);
            STORE(out[i], scaled);
        }
    }
}

static const lc_batch_path NAMED(path) = {
    PATH_NAME,         NAMED(factor), NAMED(solve),        NAMED(solve_transposed),
    NAMED(accumulate), NAMED(pencil), NAMED(add_multiple), NAMED(scale),
};

/* So that the same file can include this one again, for another instruction set. */
#undef WIDTH
#undef KERNEL
#undef NAMED
#undef PATH_NAME
#undef vec
#undef vset
#undef vload
#undef vstore
#undef vadd
#undef vmul
#undef vdiv
#undef vmax
#undef vabs
#undef vfma
#undef vfnma
#undef vgreater
#undef vblend
