/* Computes the rules once, with twice the digits of a double, so that each constant is rounded only once. */
#include "legendre.h"

#include <stdlib.h>

#define PI 3.14159265358979323846

lc_rules *lc;

/* The unevaluated sum of two doubles (Dekker, 1971). A long double would not do: MSVC and Apple silicon have none. */
typedef struct { double hi, lo; } wide;

static wide exact(double x) { return (wide){x, 0}; }
static wide joined(double large, double small) { return (wide){large + small, small - ((large + small) - large)}; }

static wide plus(wide a, wide b) {
    double sum = a.hi + b.hi, taken = sum - a.hi;
    return joined(sum, ((a.hi - (sum - taken)) + (b.hi - taken)) + (a.lo + b.lo));
}

static wide minus(wide a, wide b) { return plus(a, (wide){-b.hi, -b.lo}); }

static wide times(wide a, wide b) {
    double product = a.hi * b.hi;
    return joined(product, fma(a.hi, b.hi, -product) + (a.hi * b.lo + a.lo * b.hi));
}

static wide scaled(double factor, wide a) { return times(exact(factor), a); }

static wide over(wide a, wide b) {
    double first = a.hi / b.hi;
    return joined(first, minus(a, scaled(first, b)).hi / b.hi);
}

static void polynomials(wide *p, int count, wide t) {
    p[0] = exact(1), p[1] = t;
    for (int k = 1; k + 1 < count; k++)
        p[k + 1] = over(minus(scaled(2 * k + 1, times(t, p[k])), scaled(k, p[k - 1])), exact(k + 1));
}

static void gauss(wide *nodes, wide *weights, int count) {
    for (int i = 0; i < count; i++) {
        wide t = exact(-cos(PI * (i + 0.75) / (count + 0.5))), p[LC_MOMENTS + 1];
        for (int step = 0; step < 6; step++) {
            polynomials(p, count + 1, t);
            wide sine_squared = minus(exact(1), times(t, t));
            wide slope = over(scaled(count, minus(p[count - 1], times(t, p[count]))), sine_squared);
            nodes[i] = t = minus(t, over(p[count], slope));
            weights[i] = over(exact(1), times(sine_squared, times(slope, slope)));
        }
    }
}

static void make_samples(lc_rules *rules) {
    const int last = LC_SAMPLES - 1;
    for (int i = 0; i <= last; i++) {
        wide t = exact(-cos(PI * i / last)), p[LC_SAMPLES];
        for (int step = 0; step < 8; step++) {
            polynomials(p, LC_SAMPLES, t);
            t = minus(t, over(minus(times(t, p[last]), p[last - 1]), scaled(LC_SAMPLES, p[last])));
        }
        polynomials(p, LC_SAMPLES, t);
        rules->samples[i] = t.hi;
        wide weight = over(exact(1), scaled(last * LC_SAMPLES, times(p[last], p[last])));
        for (int k = 0; k <= last; k++) rules->to_series[i][k] = scaled(k < last ? 2 * k + 1 : k, times(weight, p[k])).hi;
    }
}

static int make_triangle(lc_rules *rules, const wide *nodes, const wide *weights) {
    wide inner[LC_TERMS], inner_weights[LC_TERMS], one = exact(1);
    wide(*overlap)[LC_BLOCK] = calloc(LC_MOMENTS, sizeof *overlap), basis[LC_MOMENTS][LC_MOMENTS];
    if (!overlap) return LC_NO_MEMORY;
    gauss(inner, inner_weights, LC_TERMS);
    for (int q = 0; q < LC_TERMS; q++) {
        wide p[LC_TERMS];
        polynomials(p, LC_TERMS, inner[q]);
        rules->coarse_nodes[q] = inner[q].hi;
        rules->coarse_weights[q] = inner_weights[q].hi;
        for (int i = 0; i < LC_TERMS; i++) rules->coarse_basis[q][i] = times(inner_weights[q], p[i]).hi;
    }
    for (int n = 0; n < LC_MOMENTS; n++) {
        wide half = scaled(0.5, minus(one, nodes[n])), source[LC_TERMS], target[LC_TERMS];
        polynomials(basis[n], LC_MOMENTS, nodes[n]);
        for (int q = 0; q < LC_TERMS; q++) {
            wide run = times(half, plus(one, inner[q])), weight = times(times(weights[n], half), inner_weights[q]);
            polynomials(source, LC_TERMS, minus(run, one));
            polynomials(target, LC_TERMS, plus(run, nodes[n]));
            for (int j = 0; j < LC_TERMS; j++) {
                wide weighted = times(weight, source[j]), *row = overlap[n] + j * LC_TERMS;
                for (int i = j; i < LC_TERMS; i++) row[i] = plus(row[i], times(weighted, target[i]));
            }
        }
    }
    for (int j = 0; j < LC_TERMS; j++)
        for (int i = j; i < LC_TERMS; i++)
            for (int k = i - j > 1 ? i - j - 1 : 0; k <= i + j + 1; k++) { /* the other terms vanish */
                wide sum = exact(0);
                for (int n = 0; n < LC_MOMENTS; n++) sum = plus(sum, times(overlap[n][j * LC_TERMS + i], basis[n][k]));
                rules->triangle[j][k][i] = scaled(2 * k + 1, sum).hi;
                rules->triangle[i][k][j] = (i + j) % 2 ? -rules->triangle[j][k][i] : rules->triangle[j][k][i];
            }
    free(overlap);
    return LC_OK;
}

static void make_nodes(lc_rules *rules, const wide *nodes, const wide *weights) {
    wide monomials[LC_TERMS][LC_TERMS] = {{{0, 0}}};
    for (int n = 0; n < LC_MOMENTS; n++) {
        wide p[LC_MOMENTS], power = weights[n];
        polynomials(p, LC_MOMENTS, nodes[n]);
        rules->nodes[n] = nodes[n].hi, rules->weights[n] = weights[n].hi;
        for (int k = 0; k < LC_MOMENTS; k++) rules->to_weights[k][n] = scaled(2 * k + 1, times(weights[n], p[k])).hi;
        for (int i = 0; i < LC_TERMS; i++) {
            rules->basis[n][i] = rules->at_nodes[i][n] = p[i].hi;
            rules->remaining[n][i] = over(minus(p[i ? i - 1 : 0], p[i + 1]), exact(4 * i + 2)).hi;
            for (int j = i % 2; j <= i; j += 2) monomials[i][j] = plus(monomials[i][j], times(power, p[j]));
            power = over(times(power, nodes[n]), exact(i + 1));
        }
    }
    for (int d = 0; d < LC_TERMS; d++)
        for (int j = 0; j < LC_TERMS; j++) rules->monomials[d][j] = monomials[d][j].hi;
}

lc_rules *lc_make_rules(void) {
    static unsigned char storage[sizeof(lc_rules) + 64];
    lc_rules *rules = (lc_rules *)(storage + (64 - (uintptr_t)storage % 64)); /* on a cache line */
    wide nodes[LC_MOMENTS], weights[LC_MOMENTS], norm = exact(1);
    gauss(nodes, weights, LC_MOMENTS);
    make_nodes(rules, nodes, weights);
    make_samples(rules);
    if (make_triangle(rules, nodes, weights)) return NULL;
    for (int k = 0; k < LC_MOMENTS + 2; k++) {
        rules->beta[k] = k ? 4.0 * k * k / (4.0 * k * k - 1) : 0;
        rules->norm[k] = norm.hi;
        norm = over(scaled(2 * k + 1, norm), exact(2 * k + 2));
    }
    for (int k = 0; k < LC_TERMS; k++) {
        rules->probes[k] = -cos(PI * k / (LC_TERMS - 1));
        rules->ahead[k] = (2.0 * k + 1) / (k + 1);
        rules->from_below[k] = k / (2.0 * k - 1);
        rules->from_above[k] = (k + 1.0) / (2 * k + 3);
    }
    rules->path = lc_avx2_path() ? lc_avx2_path() : &lc_portable_path;
    return rules;
}
