#include "pair.h"

#include <stdlib.h>

struct lc_triangle {
    double block[LC_BLOCK];
    double lo, hi, bulk;
    int near;
    int64_t exponent;
};

void lc_kernel_free(lc_kernel *kernel) {
    for (int i = 0; i < LC_LASTING_SLOTS + LC_PASSING_SLOTS; i++) free(kernel->slots[i]), kernel->slots[i] = NULL;
}

/* The block of the triangle on which u runs over [lo, hi]. The near triangle is the far one reflected: it is stored
 * for reflected terms. Equal cells meet the same triangles again and again, so theirs are kept. */
static int find_triangle(lc_kernel *kernel, double lo, double hi, int near, int lasting, const struct lc_triangle **out) {
    double width = hi - lo, place = lasting && width > 0 ? fabs(lo / width) : 0;
    uint64_t key = 2 * ((uint64_t)lc_min(place, 1e15) + 37 * (uint64_t)lc_exponent(width)) + (uint64_t)near;
    struct lc_triangle **slot = kernel->slots + (lasting ? key % LC_LASTING_SLOTS : LC_LASTING_SLOTS + key % LC_PASSING_SLOTS);
    struct lc_triangle *triangle = *slot;
    if (!triangle || triangle->lo != lo || triangle->hi != hi) {
        double moments[LC_MOMENTS];
        int64_t exponent;
        LC_TRY(lc_table_moments(kernel->table, lo, hi, near ? -1 : 1, LC_MOMENTS, moments, &exponent));
        if (!triangle && !(triangle = *slot = malloc(sizeof *triangle))) return LC_NO_MEMORY;
        triangle->lo = lo, triangle->hi = hi, triangle->exponent = exponent;
        triangle->bulk = lc_largest(moments, 4);
        int count = LC_MOMENTS;
        while (count > 1 && fabs(moments[count - 1]) <= 0.5 * DBL_EPSILON * triangle->bulk) count--;
        if (!lc_is_zero(exponent)) lc->path->contract(triangle->block, moments, count);
    }
    *out = triangle;
    return LC_OK;
}

static void add_scaled(double *out, const double *values, double factor, int reflected) {
    for (int i = 0; i < LC_TERMS; i += 2)
        out[i] += factor * values[i], out[i + 1] += (reflected ? -factor : factor) * values[i + 1];
}

/* What lc_pair_apply was asked, with the geometry worked out. */
typedef struct {
    const double *terms;
    int lanes;
    int64_t exponent;
    double size;            /* of the source's terms */
    double narrow, wide;    /* the two widths, in order */
    int source_is_narrow;
    double end[LC_BLOCK];   /* restriction to the last stretch of the wide cell that is as long as the narrow one */
} pair;

/* A far triangle joins the end of the target to the start of the source. A near one is its mirror image. */
static int add_triangle(lc_kernel *kernel, const pair *p, double lo, double hi, int near, lc_sum *sum) {
    const struct lc_triangle *triangle;
    int equal = p->narrow == p->wide;
    LC_TRY(find_triangle(kernel, lo, hi, near, equal, &triangle));
    if (lc_is_zero(triangle->exponent)) return LC_OK;
    double factor = lc_sum_align(sum, p->exponent + triangle->exponent) * p->narrow;
    if (p->source_is_narrow) factor *= p->narrow / p->wide;
    sum->bulk += factor * triangle->bulk * p->size;
    for (int lane = 0; lane < p->lanes; lane++) {
        double source[LC_TERMS], part[LC_TERMS] = {0}, result[LC_TERMS] = {0};
        const double *terms = p->terms + lane * LC_TERMS;
        int restrict_source = !equal && !p->source_is_narrow;
        if (near != restrict_source) lc_reflect(source, terms, LC_TERMS), terms = source;
        if (restrict_source) {
            lc->path->combine(part, p->end, LC_TERMS, terms, LC_TERMS);
            lc_reflect(source, part, LC_TERMS), terms = source;
        }
        if (p->source_is_narrow) {
            lc->path->combine(part, triangle->block, LC_TERMS, terms, LC_TERMS);
            lc->path->dots(result, p->end, part);
        } else {
            lc->path->combine(result, triangle->block, LC_TERMS, terms, LC_TERMS);
        }
        add_scaled(sum->terms + lane * LC_TERMS, result, factor, near);
    }
    return LC_OK;
}

/* On the parallelogram the narrow cell slides whole inside the wide one: expand about its centre by Taylor's rule. */
static int add_parallelogram(lc_kernel *kernel, const pair *p, double lo, double hi, lc_sum *sum) {
    double ratio = p->narrow / p->wide, derivatives[LC_TERMS][LC_TERMS] = {{0}};
    int64_t exponent;
    int orders = 1;
    LC_TRY(lc_table_moments(kernel->table, lo, hi, 1 - ratio, LC_TERMS, derivatives[0], &exponent));
    if (lc_is_zero(exponent)) return LC_OK;
    double step = p->source_is_narrow ? ratio : -ratio;
    for (double size = 120 * ratio; orders < LC_TERMS && size > 1e-17; orders++) {
        const double *before = derivatives[orders - 1];
        double running[2] = {0, 0};
        for (int i = orders; i < LC_TERMS; i++) derivatives[orders][i] = running[i & 1] += step * (2 * i - 1) * before[i - 1];
        size *= 120 * ratio / ((orders + 1) * (orders + 1));
    }
    double factor = lc_sum_align(sum, p->exponent + exponent) * (p->wide - p->narrow);
    if (p->source_is_narrow) factor *= ratio;
    sum->bulk += factor * lc_largest(derivatives[0], 4) * p->size;
    for (int lane = 0; lane < p->lanes; lane++) {
        double weights[LC_TERMS] = {0}, result[LC_TERMS] = {0}, reflected[LC_TERMS];
        if (p->source_is_narrow) {
            lc->path->dots(weights, lc->monomials[0], p->terms + lane * LC_TERMS);
            lc->path->combine(result, derivatives[0], LC_TERMS, weights, orders);
        } else {
            lc_reflect(reflected, p->terms + lane * LC_TERMS, LC_TERMS);
            lc->path->dots(weights, derivatives[0], reflected);
            lc->path->combine(result, lc->monomials[0], LC_TERMS, weights, orders);
        }
        add_scaled(sum->terms + lane * LC_TERMS, result, factor, 0);
    }
    return LC_OK;
}

/* The four values of u at the corners, in order. Each is one subtraction, so neighbouring pairs agree on them. */
static void corners(lc_span target, lc_span source, double *u) {
    double starts = target.lo - source.lo, ends = target.hi - source.hi;
    u[0] = target.lo - source.hi, u[1] = lc_min(starts, ends), u[2] = lc_max(starts, ends), u[3] = target.hi - source.lo;
}

int lc_pair_apply(lc_kernel *kernel, lc_span target, lc_span source, const double *terms, int lanes, int64_t exponent,
                  lc_sum *sum) {
    double u[4], target_width = target.hi - target.lo, source_width = source.hi - source.lo;
    corners(target, source, u);
    pair p;
    p.terms = terms, p.lanes = lanes, p.exponent = exponent, p.size = 0;
    for (int lane = 0; lane < lanes; lane++) p.size = lc_max(p.size, lc_largest(terms + lane * LC_TERMS, 4));
    p.narrow = lc_min(target_width, source_width), p.wide = lc_max(target_width, source_width);
    p.source_is_narrow = source_width < target_width;
    kernel->pairs += p.narrow == p.wide ? 1 : 3;
    if (p.narrow < p.wide) LC_TRY(add_parallelogram(kernel, &p, u[1], u[2], sum));
    if (p.narrow == 0) return LC_OK;
    if (p.narrow < p.wide) lc->path->restriction(p.end, 1 - p.narrow / p.wide, p.narrow / p.wide);
    if (u[1] > 0) LC_TRY(add_triangle(kernel, &p, u[0], u[1], 1, sum));
    return u[3] > 0 ? add_triangle(kernel, &p, u[2], u[3], 0, sum) : LC_OK;
}

int lc_pair_block(lc_kernel *kernel, lc_span target, lc_span source, double *block, int64_t *exponent) {
    if (target.lo == source.lo && target.hi == source.hi) {
        const struct lc_triangle *triangle;
        double width = target.hi - target.lo;
        LC_TRY(find_triangle(kernel, 0, width, 0, 1, &triangle));
        *exponent = triangle->exponent;
        for (int i = 0; i < LC_BLOCK; i++) block[i] = lc_is_zero(*exponent) ? 0 : width * triangle->block[i];
        return LC_OK;
    }
    for (int first = 0; first < LC_TERMS; first += LC_MAX_LANES) {
        double units[LC_MAX_LANES * LC_TERMS] = {0};
        lc_sum sum;
        lc_sum_clear(&sum);
        for (int lane = 0; lane < LC_MAX_LANES; lane++) units[lane * LC_TERMS + first + lane] = 1;
        LC_TRY(lc_pair_apply(kernel, target, source, units, LC_MAX_LANES, 0, &sum));
        memcpy(block + first * LC_TERMS, sum.terms, sizeof sum.terms);
        *exponent = sum.exponent; /* the table's alone, so the same for every column */
    }
    return LC_OK;
}

static int is_polynomial(lc_table *table, double lo, double hi, int *smooth) {
    double moments[LC_TERMS + 2];
    int64_t exponent;
    LC_TRY(lc_table_moments(table, lo, hi, 1, LC_TERMS + 2, moments, &exponent));
    *smooth = lc_largest(moments + LC_TERMS - 2, 4) <= 1e-14 * fabs(moments[0]) && fabs(moments[1]) <= 0.3 * fabs(moments[0]);
    return LC_OK;
}

int lc_pair_is_smooth(lc_kernel *kernel, lc_span target, lc_span source, int *smooth) {
    double u[4], width = source.hi - source.lo;
    corners(target, source, u);
    *smooth = 0;
    if (u[0] < 1.5 * width || !kernel->table->sampler || kernel->table->addend) return LC_OK;
    kernel->pairs++;
    if (8 * width > target.hi - target.lo) return is_polynomial(kernel->table, u[0], u[3], smooth);
    /* Over the parallelogram the weight is a polynomial in y whatever the table does. */
    LC_TRY(is_polynomial(kernel->table, u[0], u[1], smooth));
    return *smooth ? is_polynomial(kernel->table, u[2], u[3], smooth) : LC_OK;
}
