#include "families.h"

#include "common.h"

/* log(1 - e^x) */
static double log_complement(double x) { return x > -LC_LN2 ? log(-expm1(x)) : log1p(-exp(x)); }

/* The power series of the lower incomplete gamma function. */
static double gamma_log_lower(const lc_family *law, double x) {
    double a = law->shape, term = 1 / a, sum = term;
    for (double n = a + 1; term > 1e-17 * sum; n += 2) {
        double pair = term * x / (n * (n + 1));
        term = pair * x;
        sum += pair * (n + 1) + term;
    }
    return a * log(x) - x - law->log_gamma + log(sum);
}

/* Legendre's continued fraction for the upper one, summed from a depth at which it has converged. */
static double gamma_log_upper(const lc_family *law, double x) {
    double a = law->shape, above = 0, below = 1, inverse = 1 / x;
    int depth = (int)(7 + 95 * inverse + (x < 4 * a ? a : 0.3 * a));
    for (int n = depth; n > 0; n--) { /* the remainder is above / below, in units of x */
        double next = (1 + (2 * n + 1 - a) * inverse) * below - above;
        above = n * (n - a) * inverse * inverse * below, below = next;
    }
    return (a - 1) * log(x) - x - law->log_gamma - log(1 + (1 - a) * inverse - above / below);
}

static double gamma_log(const lc_family *law, double x) {
    double a = law->shape;
    if (!law->lower && a <= 8 && a == floor(a) && x < 1e30) { /* Erlang */
        double sum = 1;
        for (double n = a - 1; n > 0; n--) sum = 1 + sum * x / n;
        return a == 1 ? -x : log(sum) - x;
    }
    int lower = x < a + 1.5;
    double direct = lower ? gamma_log_lower(law, x) : gamma_log_upper(law, x);
    return lower == law->lower ? direct : log_complement(lc_min(direct, 0));
}

static double normal_log_upper(double z) {
    if (z < 30) return log(0.5 * erfc(z * 0.70710678118654752440));
    double sum = 1;
    for (int n = 15; n > 0; n -= 2) sum = 1 - n * sum / (z * z);
    return log(sum / z) - z * z / 2 - 0.91893853320467274178;
}

static double family_log(const lc_family *law, double x) {
    if (x <= 0) return law->lower ? -HUGE_VAL : 0;
    if (x == HUGE_VAL) return law->lower ? 0 : -HUGE_VAL;
    double upper;
    switch (law->kind) {
    case LC_GAMMA: return gamma_log(law, x);
    case LC_LOGNORMAL: return normal_log_upper((law->lower ? -1 : 1) * log(x) / law->shape);
    case LC_WEIBULL:
        upper = -pow(x, law->shape);
        if (law->lower && upper > -1e-200) return law->shape * log(x); /* the power loses digits as it underflows */
        break;
    case LC_LOMAX: upper = -law->shape * log1p(x); break;
    default: upper = x < 1 ? log1p(-x) : -HUGE_VAL;
    }
    return law->lower ? log_complement(upper) : upper;
}

int lc_sample_family(void *family, double *points, ptrdiff_t count) {
    const lc_family *law = family;
    for (ptrdiff_t i = 0; i < count; i++) {
        points[i] = family_log(law, (points[i] - law->loc) / law->scale);
        /* A narrow law rises from millions of e-folds below underflow, and a march would follow it all the way. */
        if (law->lower && points[i] < -750) points[i] = -HUGE_VAL;
    }
    return 0;
}
