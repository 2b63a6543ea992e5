#include "em.h"

#include <math.h>

#if defined(_MSC_VER)
#define INLINE static __forceinline
#define RESTRICT __restrict
#else
#define INLINE static inline __attribute__((always_inline))
#define RESTRICT restrict
#endif

/* GCC vectorises a short loop well only if it has not unrolled it first. */
#if defined(__GNUC__) && !defined(__clang__)
#define EACH_STATE(j) _Pragma("GCC unroll 2") for (int j = 0; j < width; j++)
#else
#define EACH_STATE(j) for (int j = 0; j < width; j++)
#endif

#define MAX LC_EM_MAX_STATES
/* A running product of chances is moved into its logarithm at this size, which one more step cannot take to zero. */
#define SMALL_PRODUCT 1e-200

/* product = vector x matrix. Two partial sums halve the chain of additions that the next step must wait for. */
INLINE void multiply(int width, const double *RESTRICT vector, const double *RESTRICT matrix, double *RESTRICT product)
{
    EACH_STATE(j) {
        double even = vector[0] * matrix[j], odd = vector[1] * matrix[width + j];
        for (int i = 2; i < width; i += 2) {
            even += vector[i] * matrix[i * width + j];
            odd += vector[i + 1] * matrix[(i + 1) * width + j];
        }
        product[j] = even + odd;
    }
}

/* Leaves in row n of `filtered` a multiple of the law of the state, given the symbols up to n, and in scales[n] one
 * over its sum. Each row is scaled by the sum of the row before, so that no step waits for a division. */
INLINE double forward(const lc_em_model *model, int width, const lc_em_data *data, const double *before,
                      double *RESTRICT filtered, double *RESTRICT scales)
{
    double log_likelihood = 0.0, product = 1.0, scale = 1.0;
    double law[MAX], predicted[MAX];
    EACH_STATE(j) law[j] = before[j];
    for (size_t n = 0; n < data->count; n++) {
        const double *density = model->densities + data->symbols[n] * width;
        double *row = filtered + n * (size_t)width;
        multiply(width, law, model->transitions, predicted);
        EACH_STATE(j) row[j] = law[j] = predicted[j] * (density[j] * scale);
        double total = law[0] + law[1];
        for (int i = 2; i < width; i += 2)
            total += law[i] + law[i + 1];
        scales[n] = scale = 1.0 / total;
        product *= total;
        if (product < SMALL_PRODUCT) {
            log_likelihood += log(product);
            product = 1.0;
        }
    }
    return log_likelihood + log(product);
}

/* `future` is the chance of the later symbols from each state, scaled so that its product with the row of `filtered`
 * is the law of the state given all the symbols. */
INLINE void backward(const lc_em_model *model, int width, const lc_em_data *data, const double *RESTRICT filtered,
                     const double *RESTRICT scales, lc_em_totals *totals)
{
    double reversed[MAX * MAX], pairs[MAX * MAX] = {0}, future[MAX], ahead[MAX];
    const size_t last = data->count - 1;
    for (int i = 0; i < width; i++) {
        future[i] = scales[last];
        totals->last[i] = filtered[last * (size_t)width + (size_t)i] * scales[last];
        for (int j = 0; j < width; j++)
            reversed[j * width + i] = model->transitions[i * width + j];
    }
    for (size_t n = last;; n--) {
        const double *row = filtered + n * (size_t)width;
        const double *density = model->densities + data->symbols[n] * width;
        double *RESTRICT emitted = totals->emitted + data->symbols[n] * width;
        const double weight = data->weights ? data->weights[n] : 1.0;
        EACH_STATE(j) emitted[j] += row[j] * future[j] * weight;
        if (n == 0)
            break;
        const double *previous = row - width;
        EACH_STATE(j) ahead[j] = future[j] * (density[j] * scales[n - 1]);
        EACH_STATE(j)
            for (int i = 0; i < width; i++)
                pairs[i * width + j] += previous[i] * ahead[j];
        multiply(width, ahead, reversed, future);
    }
    for (int i = 0; i < width; i++)
        totals->first[i] = filtered[i] * future[i];
    for (int k = 0; k < width * width; k++)
        totals->moves[k] += pairs[k] * model->transitions[k];
}

INLINE double expect_at_width(const lc_em_model *model, int width, const lc_em_data *data, const double *before,
                              double *scratch, lc_em_totals *totals)
{
    double *scales = scratch, *filtered = scratch + data->count;
    const double log_likelihood = forward(model, width, data, before, filtered, scales);
    backward(model, width, data, filtered, scales, totals);
    return log_likelihood;
}

/* With the width a constant, the compiler unrolls and vectorises the inner loops. */
INLINE double expect(const lc_em_model *model, const lc_em_data *data, const double *before, double *scratch,
                     lc_em_totals *totals)
{
    if (model->width == 2)
        return expect_at_width(model, 2, data, before, scratch, totals);
    if (model->width == 4)
        return expect_at_width(model, 4, data, before, scratch, totals);
    return expect_at_width(model, MAX, data, before, scratch, totals);
}

#if defined(__GNUC__) && defined(__x86_64__) && !defined(_MSC_VER)
#define HAS_AVX2_PATH
__attribute__((target("avx2"))) static double expect_avx2(const lc_em_model *model, const lc_em_data *data,
                                                          const double *before, double *scratch, lc_em_totals *totals)
{
    return expect(model, data, before, scratch, totals);
}
#endif

double lc_em_expect(const lc_em_model *model, const lc_em_data *data, const double *before, double *scratch,
                    lc_em_totals *totals, int vectorised)
{
#ifdef HAS_AVX2_PATH
    if (vectorised && __builtin_cpu_supports("avx2"))
        return expect_avx2(model, data, before, scratch, totals);
#endif
    (void)vectorised;
    return expect(model, data, before, scratch, totals);
}
