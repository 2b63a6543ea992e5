/* Constants of the Legendre basis on [-1, 1]. A "mean" is an integral divided by the length of its interval. */
#ifndef LC_LEGENDRE_H
#define LC_LEGENDRE_H

#include "vector.h"

typedef struct {
    /* triangle[j][k][i]: term k, in t, of half the integral of P_i(y + t + 1) P_j(y) over y < -t */
    double triangle[LC_TERMS][LC_MOMENTS][LC_TERMS];
    double nodes[LC_MOMENTS], weights[LC_MOMENTS];             /* Gauss, weights summing to one */
    double coarse_nodes[LC_TERMS], coarse_weights[LC_TERMS];   /* the same with 16 nodes */
    double coarse_basis[LC_TERMS][LC_TERMS];                   /* [node][i]: the weight there times P_i */
    double to_weights[LC_MOMENTS][LC_MOMENTS];                 /* [k][node]: from moments to quadrature weights */
    double basis[LC_MOMENTS][LC_TERMS];                        /* [node][i]: P_i */
    double at_nodes[LC_TERMS][LC_MOMENTS];                     /* [i][node]: the same */
    double remaining[LC_MOMENTS][LC_TERMS];                    /* [node][i]: half the integral of P_i from there to 1 */
    double monomials[LC_TERMS][LC_TERMS];                      /* [d][j]: mean of t^d P_j, over d! */
    double samples[LC_SAMPLES];                                /* Gauss-Lobatto nodes */
    double to_series[LC_SAMPLES][LC_MOMENTS];                  /* [sample][k]: from samples to Legendre terms */
    double probes[LC_TERMS];                                   /* where a solution's range is measured */
    double beta[LC_MOMENTS + 2], norm[LC_MOMENTS + 2];         /* q_(k+1) = 2t q_k - beta_k q_(k-1); P_k = norm_k q_k */
    double ahead[LC_TERMS];                                    /* (2k + 1) / (k + 1) */
    double from_below[LC_TERMS], from_above[LC_TERMS];         /* term k of t f, from terms k - 1 and k + 1 of f */
    const lc_vector_path *path;
} lc_rules;

/* Every extension module points this at the one set of rules that lc_make_rules returned. */
extern lc_rules *lc;

lc_rules *lc_make_rules(void);

/* Moments from the partial sums that the path's `accumulate` leaves. */
static inline void lc_reduce(double *moments, const double *partial, int terms) {
    for (int k = 0; k < terms; k++, partial += 4)
        moments[k] = lc->norm[k] * ((partial[0] + partial[1]) + (partial[2] + partial[3]));
}

/* Weights at the Gauss nodes of a rule that has these 32 moments. */
static inline void lc_to_weights(double *weights, const double *moments) {
    memset(weights, 0, LC_MOMENTS * sizeof *weights);
    lc->path->combine(weights, lc->to_weights[0], LC_MOMENTS, moments, LC_MOMENTS);
    lc->path->combine(weights + LC_TERMS, lc->to_weights[0] + LC_TERMS, LC_MOMENTS, moments, LC_MOMENTS);
}

/* The series of f(-t) from that of f(t). */
static inline void lc_reflect(double *out, const double *series, int terms) {
    for (int k = 0; k < terms; k += 2) out[k] = series[k], out[k + 1] = -series[k + 1];
}

/* From the means of f P_i to the terms of f. */
static inline void lc_to_terms(double *means, int columns) {
    for (int j = 0; j < columns; j++)
        for (int i = 0; i < LC_TERMS; i++) means[j * LC_TERMS + i] *= 2 * i + 1;
}

#endif
