/* Computes the rules once, in the widest floating type, so that each constant is rounded only once. */
#include "legendre.h"

#include <stdlib.h>

typedef long double real;
#define PI 3.14159265358979323846264338327950288L

lc_rules *lc;

static void polynomials(real *p, int count, real t) {
    p[0] = 1, p[1] = t;
    for (int k = 1; k + 1 < count; k++) p[k + 1] = ((2 * k + 1) * t * p[k] - k * p[k - 1]) / (k + 1);
}

static void gauss(real *nodes, real *weights, int count) {
    for (int i = 0; i < count; i++) {
        real t = -cosl(PI * (i + 0.75L) / (count + 0.5L)), p[LC_MOMENTS + 1], slope = 1;
        for (int step = 0; step < 6; step++) {
            polynomials(p, count + 1, t);
            slope = count * (p[count - 1] - t * p[count]) / (1 - t * t);
            t -= p[count] / slope;
        }
        nodes[i] = t;
        weights[i] = 1 / ((1 - t * t) * slope * slope);
    }
}

static void make_samples(lc_rules *rules) {
    const int last = LC_SAMPLES - 1;
    for (int i = 0; i <= last; i++) {
        real t = -cosl(PI * i / last), p[LC_SAMPLES];
        for (int step = 0; step < 8; step++) {
            polynomials(p, LC_SAMPLES, t);
            t -= (t * p[last] - p[last - 1]) / (LC_SAMPLES * p[last]);
        }
        polynomials(p, LC_SAMPLES, t);
        rules->samples[i] = (double)t;
        real weight = 1 / (last * LC_SAMPLES * p[last] * p[last]);
        for (int k = 0; k <= last; k++) rules->to_series[i][k] = (double)(weight * p[k] * (k < last ? 2 * k + 1 : k));
    }
}

static int make_triangle(lc_rules *rules, const real *nodes, const real *weights) {
    real inner[LC_TERMS], inner_weights[LC_TERMS];
    real(*overlap)[LC_BLOCK] = calloc(LC_MOMENTS, sizeof *overlap), basis[LC_MOMENTS][LC_MOMENTS];
    if (!overlap) return LC_NO_MEMORY;
    gauss(inner, inner_weights, LC_TERMS);
    for (int q = 0; q < LC_TERMS; q++)
        rules->coarse_nodes[q] = (double)inner[q], rules->coarse_weights[q] = (double)inner_weights[q];
    for (int n = 0; n < LC_MOMENTS; n++) {
        real half = (1 - nodes[n]) / 2, source[LC_TERMS], target[LC_TERMS];
        polynomials(basis[n], LC_MOMENTS, nodes[n]);
        for (int q = 0; q < LC_TERMS; q++) {
            real y = -1 + half * (1 + inner[q]);
            polynomials(source, LC_TERMS, y);
            polynomials(target, LC_TERMS, y + nodes[n] + 1);
            for (int j = 0; j < LC_TERMS; j++)
                for (int i = j; i < LC_TERMS; i++)
                    overlap[n][j * LC_TERMS + i] += weights[n] * half * inner_weights[q] * source[j] * target[i];
        }
    }
    for (int j = 0; j < LC_TERMS; j++)
        for (int i = j; i < LC_TERMS; i++)
            for (int k = i - j > 1 ? i - j - 1 : 0; k <= i + j + 1; k++) { /* the other terms vanish */
                real sum = 0;
                for (int n = 0; n < LC_MOMENTS; n++) sum += overlap[n][j * LC_TERMS + i] * basis[n][k];
                rules->triangle[j][k][i] = (double)((2 * k + 1) * sum);
                rules->triangle[i][k][j] = (i + j) % 2 ? -rules->triangle[j][k][i] : rules->triangle[j][k][i];
            }
    free(overlap);
    return LC_OK;
}

static void make_nodes(lc_rules *rules, const real *nodes, const real *weights) {
    real monomials[LC_TERMS][LC_TERMS] = {{0}};
    for (int n = 0; n < LC_MOMENTS; n++) {
        real p[LC_MOMENTS], power = weights[n];
        polynomials(p, LC_MOMENTS, nodes[n]);
        rules->nodes[n] = (double)nodes[n], rules->weights[n] = (double)weights[n];
        for (int k = 0; k < LC_MOMENTS; k++) rules->to_weights[k][n] = (double)((2 * k + 1) * weights[n] * p[k]);
        for (int i = 0; i < LC_TERMS; i++) {
            rules->basis[n][i] = (double)p[i];
            rules->remaining[n][i] = (double)(((i ? p[i - 1] : 1) - p[i + 1]) / (4 * i + 2));
            for (int j = i % 2; j <= i; j += 2) monomials[i][j] += power * p[j];
            power *= nodes[n] / (i + 1);
        }
    }
    for (int d = 0; d < LC_TERMS; d++)
        for (int j = 0; j < LC_TERMS; j++) rules->monomials[d][j] = (double)monomials[d][j];
}

lc_rules *lc_make_rules(void) {
    static unsigned char storage[sizeof(lc_rules) + 64];
    lc_rules *rules = (lc_rules *)(storage + (64 - (uintptr_t)storage % 64)); /* on a cache line */
    real nodes[LC_MOMENTS], weights[LC_MOMENTS], norm = 1;
    gauss(nodes, weights, LC_MOMENTS);
    make_nodes(rules, nodes, weights);
    make_samples(rules);
    if (make_triangle(rules, nodes, weights)) return NULL;
    for (int k = 0; k < LC_MOMENTS + 2; k++) {
        rules->beta[k] = k ? 4.0 * k * k / (4.0 * k * k - 1) : 0;
        rules->norm[k] = (double)norm;
        norm *= (2 * k + 1) / (2.0L * k + 2);
    }
    for (int k = 0; k < LC_TERMS; k++) {
        rules->probes[k] = (double)-cosl(PI * k / (LC_TERMS - 1));
        rules->ahead[k] = (2.0 * k + 1) / (k + 1);
        rules->from_below[k] = k / (2.0 * k - 1);
        rules->from_above[k] = (k + 1.0) / (2 * k + 3);
    }
    rules->path = lc_avx2_path() ? lc_avx2_path() : &lc_portable_path;
    return rules;
}
