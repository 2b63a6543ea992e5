#include "pair.h"

#include <stdlib.h>

/* The largest slope of P_15, which bounds each order of Taylor's series from the one before; and where that ends. */
#define STEEPEST_SLOPE 120
#define NEGLIGIBLE_ORDER 1e-17
/* A part of a pair that is this many bits below the result so far is left out. */
#define FAINT_PART_BITS 70
/* A distant pair: the ends of its range of u are at most this far apart as a ratio, so that 29 terms resolve a power. */
#define DISTANT_RATIO 3.7
/* Over that range the table varies by at most so many bits, which its smallest value loses. The bounds that its
 * pieces give may show twice as many. */
#define DISTANT_RANGE_BITS 8
#define DISTANT_FALL_BITS (2 * DISTANT_RANGE_BITS)
/* A moment below this share of the mean is the table's rounding. */
#define MOMENT_NOISE 1e-15
/* With 16 nodes, term i is off by the kernel's term 32 - i. So its terms 14 and 15 must be below the first number in
 * each direction, and their product with the source's below the second. */
#define GAUSS_LAST_TERMS 1e-7
#define GAUSS_ALIASING 1e-13
/* A sliver is at most this share of its target, and at least so many of its own widths away. */
#define SLIVER_SHARE 0.125
#define SLIVER_GAP 1.5
/* A table counts as a polynomial where its last moments, and its first, are below these shares of its mean. */
#define POLYNOMIAL_MOMENTS 1e-14
#define POLYNOMIAL_SLOPE 0.3

/* A stretch of the table, with the blocks of the far and the near triangle on which u runs over it. The near triangle
 * is the far one reflected: it is stored for reflected terms. Each block is formed when it is first needed. */
struct lc_stretch {
    double blocks[2][LC_BLOCK], moments[LC_MOMENTS];
    double lo, hi, bulk;
    int has_block[2];
    int64_t exponent;
};

void lc_kernel_free(lc_kernel *kernel) {
    for (int i = 0; i < LC_LASTING_SLOTS + LC_PASSING_SLOTS; i++) {
        if (kernel->slots[i]) free(kernel->slots[i]);
        kernel->slots[i] = NULL;
    }
}

/* Equal cells meet the same stretches again and again, so theirs have lasting slots. Each width starts at another. */
static struct lc_stretch **slot_of(lc_kernel *kernel, double lo, double hi, int lasting) {
    double width = hi - lo, place = lasting && width > 0 ? fabs(lo / width) : 0;
    uint64_t key = (uint64_t)lc_min(place, 1e15) + 37 * (uint64_t)lc_exponent(width);
    return kernel->slots + (lasting ? key % LC_LASTING_SLOTS : LC_LASTING_SLOTS + key % LC_PASSING_SLOTS);
}

static int holds(const struct lc_stretch *stretch, double lo, double hi) {
    return stretch && stretch->lo == lo && stretch->hi == hi;
}

static int find_stretch(lc_kernel *kernel, double lo, double hi, int lasting, struct lc_stretch **out) {
    struct lc_stretch **slot = slot_of(kernel, lo, hi, 1);
    if (!lasting && !holds(*slot, lo, hi)) slot = slot_of(kernel, lo, hi, 0);
    if (!holds(*slot, lo, hi)) {
        double moments[LC_MOMENTS];
        int64_t exponent;
        LC_TRY(lc_table_moments(kernel->table, lo, hi, 1, LC_MOMENTS, moments, &exponent));
        if (!*slot && !(*slot = malloc(sizeof **slot))) return LC_NO_MEMORY;
        struct lc_stretch *stretch = *slot;
        memcpy(stretch->moments, moments, sizeof moments);
        stretch->lo = lo;
        stretch->hi = hi;
        stretch->exponent = exponent;
        stretch->bulk = lc_largest(moments, 4);
        stretch->has_block[0] = stretch->has_block[1] = 0;
    }
    *out = *slot;
    return LC_OK;
}

int lc_kernel_moments(lc_kernel *kernel, double lo, double hi, int count, double *moments, int64_t *exponent) {
    const struct lc_stretch *stretch = *slot_of(kernel, lo, hi, 1);
    if (!holds(stretch, lo, hi)) return lc_table_moments(kernel->table, lo, hi, 1, count, moments, exponent);
    memcpy(moments, stretch->moments, (size_t)count * sizeof *moments);
    *exponent = stretch->exponent;
    return LC_OK;
}

static const double *triangle_block(struct lc_stretch *stretch, int near) {
    if (!stretch->has_block[near]) {
        double reflected[LC_MOMENTS];
        int count = LC_MOMENTS;
        while (count > 1 && fabs(stretch->moments[count - 1]) <= 0.5 * DBL_EPSILON * stretch->bulk) count--;
        if (near) lc_reflect(reflected, stretch->moments, LC_MOMENTS);
        lc->path->contract(stretch->blocks[near], near ? reflected : stretch->moments, count);
        stretch->has_block[near] = 1;
    }
    return stretch->blocks[near];
}

static void add_scaled(double *out, const double *values, double factor, int reflected) {
    for (int i = 0; i < LC_TERMS; i += 2)
        out[i] += factor * values[i], out[i + 1] += (reflected ? -factor : factor) * values[i + 1];
}

/* A pair's geometry, and its result so far. */
typedef struct {
    const double *terms; /* NULL: lane j is P_j */
    int lanes;
    int64_t exponent;
    double size;            /* of the source's terms */
    double narrow, wide;    /* the two widths, in order */
    int source_is_narrow;
    double *out, bulk;
    int64_t out_exponent;
    double end[LC_BLOCK];   /* restriction to the last stretch of the wide cell that is as long as the narrow one */
} pair;

/* Makes room for an addend of the table's exponent, and returns the factor that brings it to the result's scale. */
static double align(pair *p, int64_t exponent) {
    exponent += p->exponent;
    if (exponent <= p->out_exponent) return lc_pow2(exponent - p->out_exponent);
    double shrink = lc_pow2(p->out_exponent - exponent);
    if (!lc_is_zero(p->out_exponent))
        for (int i = 0; i < p->lanes * LC_TERMS; i++) p->out[i] *= shrink;
    p->bulk *= shrink, p->out_exponent = exponent;
    return 1.0;
}

/* out = matrix times one lane of the source, reflected if asked. */
static void times_source(double *out, const double *matrix, const pair *p, int lane, int reflected) {
    double source[LC_TERMS];
    if (!p->terms) {
        double sign = reflected && lane % 2 ? -1 : 1;
        for (int i = 0; i < LC_TERMS; i++) out[i] = sign * matrix[lane * LC_TERMS + i];
        return;
    }
    if (reflected) lc_reflect(source, p->terms + lane * LC_TERMS, LC_TERMS);
    memset(out, 0, LC_TERMS * sizeof *out);
    lc->path->combine(out, matrix, LC_TERMS, reflected ? source : p->terms + lane * LC_TERMS, LC_TERMS);
}

/* out[d] = column d . one lane of the source, reflected if asked. */
static void dot_source(double *out, const double *columns, const pair *p, int lane, int reflected) {
    double source[LC_TERMS];
    if (!p->terms) {
        double sign = reflected && lane % 2 ? -1 : 1;
        for (int d = 0; d < LC_TERMS; d++) out[d] = sign * columns[d * LC_TERMS + lane];
        return;
    }
    if (reflected) lc_reflect(source, p->terms + lane * LC_TERMS, LC_TERMS);
    memset(out, 0, LC_TERMS * sizeof *out);
    lc->path->dots(out, columns, reflected ? source : p->terms + lane * LC_TERMS);
}

/* A far triangle joins the end of the target to the start of the source. A near one is its mirror image. */
static int add_triangle(lc_kernel *kernel, pair *p, double lo, double hi, int near) {
    struct lc_stretch *stretch;
    int equal = p->narrow == p->wide;
    LC_TRY(find_stretch(kernel, lo, hi, equal, &stretch));
    if (lc_is_zero(stretch->exponent)) return LC_OK;
    const double *block = triangle_block(stretch, near);
    double factor = align(p, stretch->exponent) * p->narrow;
    if (p->source_is_narrow) factor *= p->narrow / p->wide;
    p->bulk += factor * stretch->bulk * p->size;
    for (int lane = 0; lane < p->lanes; lane++) {
        double part[LC_TERMS], result[LC_TERMS] = {0};
        if (equal) {
            times_source(result, block, p, lane, near);
        } else if (p->source_is_narrow) {
            times_source(part, block, p, lane, near);
            lc->path->dots(result, p->end, part);
        } else {
            times_source(part, p->end, p, lane, !near);
            lc_reflect(part, part, LC_TERMS);
            lc->path->combine(result, block, LC_TERMS, part, p->terms ? LC_TERMS : lane + 1);
        }
        add_scaled(p->out + lane * LC_TERMS, result, factor, near);
    }
    return LC_OK;
}

/* On the parallelogram the narrow cell slides whole inside the wide one: expand about its centre by Taylor's rule. */
static int add_parallelogram(lc_kernel *kernel, pair *p, double lo, double hi) {
    double ratio = p->narrow / p->wide, derivatives[LC_TERMS][LC_TERMS] = {{0}};
    int64_t exponent;
    int orders = 1;
    if (ratio == 0) LC_TRY(lc_kernel_moments(kernel, lo, hi, LC_TERMS, derivatives[0], &exponent));
    else LC_TRY(lc_table_moments(kernel->table, lo, hi, 1 - ratio, LC_TERMS, derivatives[0], &exponent));
    if (lc_is_zero(exponent)) return LC_OK;
    double step = p->source_is_narrow ? ratio : -ratio;
    for (double size = STEEPEST_SLOPE * ratio; orders < LC_TERMS && size > NEGLIGIBLE_ORDER; orders++) {
        const double *before = derivatives[orders - 1];
        double running[2] = {0, 0};
        for (int i = orders; i < LC_TERMS; i++) derivatives[orders][i] = running[i & 1] += step * (2 * i - 1) * before[i - 1];
        size *= STEEPEST_SLOPE * ratio / ((orders + 1) * (orders + 1));
    }
    double factor = align(p, exponent) * (p->wide - p->narrow);
    if (p->source_is_narrow) factor *= ratio;
    p->bulk += factor * lc_largest(derivatives[0], 4) * p->size;
    for (int lane = 0; lane < p->lanes; lane++) {
        double weights[LC_TERMS], result[LC_TERMS] = {0};
        dot_source(weights, p->source_is_narrow ? lc->monomials[0] : derivatives[0], p, lane, !p->source_is_narrow);
        lc->path->combine(result, p->source_is_narrow ? derivatives[0] : lc->monomials[0], LC_TERMS, weights, orders);
        add_scaled(p->out + lane * LC_TERMS, result, factor, 0);
    }
    return LC_OK;
}

/* The four values of u at the corners, in order. Each is one subtraction, so neighbouring pairs agree on them. */
static void corners(lc_span target, lc_span source, double *u) {
    double starts = target.lo - source.lo, ends = target.hi - source.hi;
    u[0] = target.lo - source.hi, u[1] = lc_min(starts, ends), u[2] = lc_max(starts, ends), u[3] = target.hi - source.lo;
}

/* Whether the kernel from u on, over this width, adds nothing to the result so far. */
static int is_negligible(const lc_kernel *kernel, const pair *p, double u, double width) {
    if (kernel->table->shape != LC_FALLING || p->bulk == 0) return 0;
    int64_t most = lc_table_bound(kernel->table, u) + p->exponent + lc_exponent(p->size) + lc_exponent(width);
    return most < p->out_exponent + lc_exponent(p->bulk) - FAINT_PART_BITS;
}

static int add_pair(lc_kernel *kernel, lc_span target, lc_span source, pair *p) {
    double u[4], target_width = target.hi - target.lo, source_width = source.hi - source.lo;
    corners(target, source, u);
    p->narrow = lc_min(target_width, source_width), p->wide = lc_max(target_width, source_width);
    p->source_is_narrow = source_width < target_width;
    kernel->pairs += p->narrow == p->wide ? 1 : 3;
    if (p->narrow == 0) return p->wide > 0 ? add_parallelogram(kernel, p, u[1], u[2]) : LC_OK;
    if (p->narrow < p->wide) lc->path->restriction(p->end, 1 - p->narrow / p->wide, p->narrow / p->wide);
    if (u[1] > 0) LC_TRY(add_triangle(kernel, p, u[0], u[1], 1));
    if (u[1] > 0 && is_negligible(kernel, p, u[1], source_width)) return LC_OK;
    if (p->narrow < p->wide) LC_TRY(add_parallelogram(kernel, p, u[1], u[2]));
    if (u[3] <= 0 || (u[2] > u[1] && u[2] > 0 && is_negligible(kernel, p, u[2], source_width))) return LC_OK;
    return add_triangle(kernel, p, u[2], u[3], 0);
}

int lc_pair_apply(lc_kernel *kernel, lc_span target, lc_span source, const double *terms, int lanes, int64_t exponent,
                  lc_sum *sum) {
    pair p;
    p.terms = terms, p.lanes = lanes, p.exponent = exponent, p.size = 0;
    p.out = sum->terms, p.bulk = sum->bulk, p.out_exponent = sum->exponent;
    for (int lane = 0; lane < lanes; lane++) p.size = lc_max(p.size, lc_largest(terms + lane * LC_TERMS, 4));
    int status = add_pair(kernel, target, source, &p);
    sum->bulk = p.bulk, sum->exponent = p.out_exponent;
    return status;
}

int lc_pair_block(lc_kernel *kernel, lc_span target, lc_span source, double *block, int64_t *exponent) {
    if (target.lo == source.lo && target.hi == source.hi) {
        struct lc_stretch *stretch;
        double width = target.hi - target.lo;
        LC_TRY(find_stretch(kernel, 0, width, 1, &stretch));
        *exponent = stretch->exponent;
        const double *own = triangle_block(stretch, 0);
        for (int i = 0; i < LC_BLOCK; i++) block[i] = width * own[i];
        return LC_OK;
    }
    pair p;
    p.terms = NULL, p.lanes = LC_TERMS, p.exponent = 0, p.size = 1, p.bulk = 0;
    p.out = memset(block, 0, LC_BLOCK * sizeof *block), p.out_exponent = LC_ZERO;
    int status = add_pair(kernel, target, source, &p);
    *exponent = p.out_exponent;
    return status;
}

/* Whether a pair is worth a try by Gauss's rule. A table may be singular at zero, and may fall steeply. */
static int looks_distant(const lc_table *table, const double *u) {
    if (!(u[0] > 0 && u[3] <= DISTANT_RATIO * u[0]) || !table->sampler || table->addend) return 0;
    return table->shape != LC_FALLING || lc_table_bound(table, u[0]) - lc_table_bound(table, u[3]) <= DISTANT_FALL_BITS;
}

/* The table's Legendre series between two points, and how many terms it needs: none if it is rough or steep there. */
static int distant_series(lc_kernel *kernel, double lo, double hi, double *series, int *terms, int64_t *exponent) {
    LC_TRY(lc_kernel_moments(kernel, lo, hi, LC_MOMENTS, series, exponent));
    double mean = fabs(series[0]), at_lo = 0, at_hi = 0;
    int count = LC_MOMENTS;
    while (count > 1 && fabs(series[count - 1]) <= MOMENT_NOISE * mean) count--;
    for (int k = 0; k < count; k++) {
        series[k] *= 2 * k + 1;
        at_hi += series[k];
        at_lo += k % 2 ? -series[k] : series[k];
    }
    int is_resolved = count <= LC_MOMENTS - 3;
    int is_level = lc_min(at_lo, at_hi) > lc_pow2(-DISTANT_RANGE_BITS) * lc_max(at_lo, at_hi);
    *terms = is_resolved && is_level ? count : 0;
    return LC_OK;
}

/* The size of the last two Legendre terms of a function against its mean, given its values at the 16 nodes. */
static double last_terms(const double *values, int stride) {
    double mean = 0, even = 0, odd = 0;
    for (int n = 0; n < LC_TERMS; n++) {
        mean += lc->coarse_basis[n][0] * values[n * stride];
        even += lc->coarse_basis[n][LC_TERMS - 2] * values[n * stride];
        odd += lc->coarse_basis[n][LC_TERMS - 1] * values[n * stride];
    }
    return (2 * LC_TERMS - 1) * (fabs(even) + fabs(odd)) / fabs(mean);
}

int lc_pair_apply_distant(lc_kernel *kernel, lc_span target, lc_span source, const double *terms, int lanes,
                          int64_t exponent, double roughness, lc_sum *sum, int *is_done) {
    double u[4], series[LC_MOMENTS], points[LC_BLOCK], values[LC_BLOCK];
    int64_t table_exponent;
    int count;
    *is_done = 0;
    corners(target, source, u);
    if (!looks_distant(kernel->table, u)) return LC_OK;
    kernel->pairs++;
    LC_TRY(distant_series(kernel, u[0], u[3], series, &count, &table_exponent));
    if (!count) return LC_OK;

    /* values[16 m + n] is the table at node m of the target less node n of the source. A point has one node. */
    double width = source.hi - source.lo, source_share = width / (u[3] - u[0]), target_share = 1 - source_share;
    int rows = target.hi > target.lo ? LC_TERMS : 1;
    for (int m = 0; m < rows; m++)
        for (int n = 0; n < LC_TERMS; n++)
            points[m * LC_TERMS + n] = (rows > 1 ? target_share : 0) * lc->coarse_nodes[m] - source_share * lc->coarse_nodes[n];
    lc->path->evaluate(values, points, rows * LC_TERMS, series, count);
    double across_source = lc_max(last_terms(values, 1), last_terms(values + (rows - 1) * LC_TERMS, 1));
    if (!(across_source <= GAUSS_LAST_TERMS && across_source * roughness <= GAUSS_ALIASING)) return LC_OK;
    if (rows > 1 && !(last_terms(values + LC_TERMS - 1, LC_TERMS) <= GAUSS_LAST_TERMS)) return LC_OK;

    double factor = lc_sum_align(sum, exponent + table_exponent) * width, size = 0;
    for (int lane = 0; lane < lanes; lane++) {
        double weighted[LC_TERMS] = {0}, at_nodes[LC_TERMS] = {0}, *out = sum->terms + lane * LC_TERMS;
        lc->path->dots(weighted, lc->coarse_basis[0], terms + lane * LC_TERMS);
        size = lc_max(size, lc_largest(terms + lane * LC_TERMS, 4));
        for (int n = 0; n < LC_TERMS; n++) weighted[n] *= factor;
        if (rows == 1) {
            for (int n = 0; n < LC_TERMS; n++) out[0] += values[n] * weighted[n];
            continue;
        }
        lc->path->dots(at_nodes, values, weighted);
        lc->path->combine(out, lc->coarse_basis[0], LC_TERMS, at_nodes, LC_TERMS);
    }
    sum->bulk += factor * size * fabs(series[0]);
    *is_done = 1;
    return LC_OK;
}

static int is_polynomial(lc_table *table, double lo, double hi, int *smooth) {
    double moments[LC_TERMS + 2];
    int64_t exponent;
    LC_TRY(lc_table_moments(table, lo, hi, 1, LC_TERMS + 2, moments, &exponent));
    double mean = fabs(moments[0]);
    *smooth = lc_largest(moments + LC_TERMS - 2, 4) <= POLYNOMIAL_MOMENTS * mean && fabs(moments[1]) <= POLYNOMIAL_SLOPE * mean;
    return LC_OK;
}

int lc_pair_is_sliver(lc_kernel *kernel, lc_span target, lc_span source, int *is_sliver) {
    double u[4], width = source.hi - source.lo;
    corners(target, source, u);
    *is_sliver = 0;
    if (u[0] < SLIVER_GAP * width || width > SLIVER_SHARE * (target.hi - target.lo)) return LC_OK;
    if (!kernel->table->sampler || kernel->table->addend) return LC_OK;
    kernel->pairs++;
    /* Over the parallelogram the weight is a polynomial in y whatever the table does. */
    LC_TRY(is_polynomial(kernel->table, u[0], u[1], is_sliver));
    return *is_sliver ? is_polynomial(kernel->table, u[2], u[3], is_sliver) : LC_OK;
}
