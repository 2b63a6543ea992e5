#include "em.h"

#include <math.h>
#include <string.h>

#if defined(_MSC_VER)
#define INLINE static __forceinline
#else
#define INLINE static inline __attribute__((always_inline))
#endif

#define MAX LC_EM_MAX_STATES
/* A state this far below the likeliest, in log density, gets no weight: that saves its exp and avoids subnormals. */
#define NEGLIGIBLE (-60.0)

/* The densities of one gap in each state, divided by the largest, whose log is returned. */
INLINE double densities(const lc_em_model *model, int states, double gap, double log_gap, double *density)
{
    double top = -HUGE_VAL;
    for (int i = 0; i < states; i++) {
        density[i] = model->offset[i] + model->power[i] * log_gap - model->rate[i] * gap;
        top = density[i] > top ? density[i] : top;
    }
    for (int i = 0; i < states; i++)
        density[i] = density[i] - top < NEGLIGIBLE ? 0.0 : exp(density[i] - top);
    return top;
}

/* product = vector x matrix */
INLINE void multiply(int states, const double *vector, const double *matrix, double *product)
{
    double sum[MAX] = {0};
    for (int i = 0; i < states; i++)
        for (int j = 0; j < states; j++)
            sum[j] += vector[i] * matrix[i * states + j];
    memcpy(product, sum, (size_t)states * sizeof *sum);
}

/* Leaves in `filtered` the law of each state given the gaps so far, and in `weights` each gap's densities divided by
 * its predicted density. */
INLINE double forward(const lc_em_model *model, int states, const lc_em_data *data,
                      const double *before, double *filtered, double *weights)
{
    double log_likelihood = 0.0, product = 1.0;
    for (size_t n = 0; n < data->count; n++, before = filtered, filtered += states, weights += states) {
        double predicted[MAX], total = 0.0;
        log_likelihood += densities(model, states, data->gaps[n], data->log_gaps[n], weights);
        multiply(states, before, model->transitions, predicted);
        for (int i = 0; i < states; i++)
            total += predicted[i] * weights[i];
        const double inverse = 1.0 / total;
        for (int i = 0; i < states; i++) {
            weights[i] *= inverse;
            filtered[i] = predicted[i] * weights[i];
        }
        product *= total;
        if (product < 1e-200) {
            log_likelihood += log(product);
            product = 1.0;
        }
    }
    return log_likelihood + log(product);
}

INLINE void backward(const lc_em_model *model, int states, const lc_em_data *data,
                     const double *filtered, const double *weights, lc_em_totals *totals)
{
    double reversed[MAX * MAX], pairs[MAX * MAX] = {0};
    double future[MAX], visits[MAX] = {0}, time[MAX] = {0}, log_time[MAX] = {0};
    for (int i = 0; i < states; i++) {
        future[i] = 1.0;
        for (int j = 0; j < states; j++)
            reversed[j * states + i] = model->transitions[i * states + j];
    }
    for (size_t n = data->count - 1;; n--) {
        const double *now = filtered + n * (size_t)states, *weight = weights + n * (size_t)states;
        const double size = data->sizes ? data->sizes[n] : 1.0;
        for (int i = 0; i < states; i++) {
            const double chance = now[i] * future[i] * size;
            visits[i] += chance;
            time[i] += chance * data->gaps[n];
            log_time[i] += chance * data->log_gaps[n];
        }
        if (n == 0)
            break;
        double ahead[MAX];
        for (int j = 0; j < states; j++)
            ahead[j] = weight[j] * future[j];
        for (int i = 0; i < states; i++)
            for (int j = 0; j < states; j++)
                pairs[i * states + j] += now[i - states] * ahead[j];
        multiply(states, ahead, reversed, future);
    }
    for (int i = 0; i < states; i++) {
        totals->visits[i] += visits[i];
        totals->time[i] += time[i];
        totals->log_time[i] += log_time[i];
        totals->first[i] = filtered[i] * future[i];
        totals->last[i] = filtered[(data->count - 1) * (size_t)states + (size_t)i];
    }
    for (int k = 0; k < states * states; k++)
        totals->moves[k] += pairs[k] * model->transitions[k];
}

INLINE double expect(const lc_em_model *model, int states, const lc_em_data *data,
                     const double *before, double *scratch, lc_em_totals *totals)
{
    double *filtered = scratch, *weights = scratch + data->count * (size_t)states;
    const double log_likelihood = forward(model, states, data, before, filtered, weights);
    backward(model, states, data, filtered, weights, totals);
    return log_likelihood;
}

double lc_em_expect(const lc_em_model *model, const lc_em_data *data,
                    const double *before, double *scratch, lc_em_totals *totals)
{
    /* With the size a constant, the compiler unrolls and vectorises the inner loops. */
#define SIZED(states) case states: return expect(model, states, data, before, scratch, totals)
    switch (model->states) {
        SIZED(2); SIZED(3); SIZED(4); SIZED(6); SIZED(8); SIZED(12);
    default:
        return expect(model, model->states, data, before, scratch, totals);
    }
}
