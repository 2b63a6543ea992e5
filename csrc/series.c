#include "series.h"

#include <stdlib.h>

/* Cells whose part of a convolution is this many bits below the rest are left out. */
#define FAINT_CELLS_BITS 55
/* In its own widths: a group nearer to the target than this would not see a power law as a polynomial. */
#define GROUP_GAP 1.5
/* Up to this many cells as wide as the target are quicker one by one than as a group. */
#define FEW_EQUAL_CELLS 16

static lc_cell *group_at(const lc_series *series, ptrdiff_t index) {
    return (lc_cell *)(series->groups + (size_t)index * lc_cell_size(series));
}

/* The run of `length` cells, a power of two, from `first`, a multiple of it. */
static lc_cell *run(const lc_series *series, ptrdiff_t first, ptrdiff_t length) {
    return length == 1 ? lc_series_cell(series, first) : group_at(series, first + length / 2 - 1);
}

void lc_series_free(lc_series *series) {
    free(series->cells);
    free(series->groups);
    series->cells = series->groups = NULL;
}

int lc_series_reserve(lc_series *series) {
    if (series->count < series->capacity) return LC_OK;
    ptrdiff_t capacity = series->capacity ? 2 * series->capacity : 16;
    size_t bytes = (size_t)capacity * lc_cell_size(series);
    char *grown = realloc(series->cells, bytes);
    if (!grown) return LC_NO_MEMORY;
    series->cells = grown;
    if (!(grown = realloc(series->groups, bytes))) return LC_NO_MEMORY;
    series->groups = grown, series->capacity = capacity;
    return LC_OK;
}

void lc_cell_set(lc_cell *cell, int lanes, const double *terms, int64_t exponent) {
    int count = lanes * LC_TERMS;
    int64_t shift = lc_exponent(lc_largest(terms, count));
    int zero = lc_is_zero(shift) || lc_is_zero(exponent);
    double unit = zero ? 0 : lc_pow2(-shift);
    cell->exponent = zero ? LC_ZERO : exponent + shift;
    cell->mass = zero ? LC_ZERO : cell->exponent + lc_exponent(cell->span.hi - cell->span.lo) + 1;
    for (int i = 0; i < count; i++) cell->terms[i] = unit * terms[i];
}

int lc_series_append(lc_series *series, lc_span span, const double *terms, int64_t exponent, double defect) {
    LC_TRY(lc_series_reserve(series));
    lc_cell *cell = lc_series_cell(series, series->count++);
    cell->span = span;
    cell->defect = defect;
    cell->ready = 1;
    lc_cell_set(cell, series->lanes, terms, exponent);
    return LC_OK;
}

ptrdiff_t lc_series_find(const lc_series *series, double x) {
    ptrdiff_t low = 0, high = series->count - 1;
    while (low < high) {
        ptrdiff_t middle = high - (high - low) / 2;
        if (lc_series_cell(series, middle)->span.lo <= x) low = middle;
        else high = middle - 1;
    }
    return low;
}

ptrdiff_t lc_series_values(const lc_series *series, int lane, double defect, double factor, int64_t shift,
                           const double *points, ptrdiff_t count, double *out) {
    ptrdiff_t done = 0;
    while (done < count && series->count) {
        const lc_cell *cell = lc_series_cell(series, lc_series_find(series, points[done]));
        if (cell->defect > defect || llabs(cell->exponent + shift) > 900) break;
        double lo = cell->span.lo, hi = cell->span.hi, inverse = 1 / (hi - lo), t[64], values[64];
        int run = 0;
        for (; run < 64 && done + run < count && points[done + run] >= lo && points[done + run] < hi; run++)
            t[run] = ((points[done + run] - lo) - (hi - points[done + run])) * inverse;
        if (!run) break;
        for (int i = run; i % 16; i++) t[i] = 0;
        lc->path->evaluate(values, t, run, cell->terms + lane * LC_TERMS, LC_TERMS);
        double scale = factor * lc_pow2(cell->exponent + shift);
        for (int i = 0; i < run; i++) out[done + i] = scale * values[i];
        done += run;
    }
    return done;
}

static void restriction(double *columns, lc_span whole, lc_span part) {
    double width = whole.hi - whole.lo;
    lc->path->restriction(columns, ((part.lo - whole.lo) - (whole.hi - part.hi)) / width, (part.hi - part.lo) / width);
}

void lc_cell_restrict(const lc_cell *cell, int lanes, lc_span part, double *terms) {
    double columns[LC_BLOCK];
    restriction(columns, cell->span, part);
    memset(terms, 0, (size_t)lanes * LC_TERMS * sizeof *terms);
    for (int lane = 0; lane < lanes; lane++)
        lc->path->combine(terms + lane * LC_TERMS, columns, LC_TERMS, cell->terms + lane * LC_TERMS, LC_TERMS);
}

/* Gives a span and a mass to every group that new cells have completed. */
static void update_groups(lc_series *series) {
    for (ptrdiff_t end = series->group_count + 1; end <= series->count; end++)
        for (ptrdiff_t length = 2; end % length == 0; length *= 2) {
            lc_cell *group = run(series, end - length, length);
            const lc_cell *left = run(series, end - length, length / 2), *right = run(series, end - length / 2, length / 2);
            group->span = (lc_span){left->span.lo, right->span.hi};
            group->mass = (left->mass > right->mass ? left->mass : right->mass) + (llabs(left->mass - right->mass) < 2);
            group->ready = 0;
        }
    series->group_count = series->count;
}

/* A group's terms are the projection of its cells, so it has their first 16 moments. */
static const lc_cell *formed(lc_series *series, ptrdiff_t first, ptrdiff_t length) {
    lc_cell *group = run(series, first, length);
    if (group->ready) return group;
    const lc_cell *halves[2] = {formed(series, first, length / 2), formed(series, first + length / 2, length / 2)};
    double width = group->span.hi - group->span.lo;
    group->exponent = group->mass - lc_exponent(width);
    memset(group->terms, 0, (size_t)series->lanes * LC_TERMS * sizeof(double));
    for (int side = 0; side < 2; side++) {
        const lc_cell *half = halves[side];
        if (lc_is_zero(half->mass)) continue;
        double columns[LC_BLOCK], means[LC_TERMS];
        double share = lc_pow2(half->exponent - group->exponent) * (half->span.hi - half->span.lo) / width;
        restriction(columns, group->span, half->span);
        for (int lane = 0; lane < series->lanes; lane++) {
            for (int i = 0; i < LC_TERMS; i++) means[i] = share * half->terms[lane * LC_TERMS + i] / (2 * i + 1);
            lc->path->dots(group->terms + lane * LC_TERMS, columns, means);
        }
    }
    lc_to_terms(group->terms, series->lanes);
    group->ready = 1;
    return group;
}

/* The size of a cell's last terms. Its largest is about one. */
static double last_terms(const lc_cell *cell, int lanes) {
    double size = 0;
    for (int part = 0; part < lanes / 2; part++) size = lc_max(size, lc_largest(cell->terms + (part + 1) * LC_TERMS - 2, 2));
    return size;
}

static int convolve_run(lc_series *series, ptrdiff_t first, ptrdiff_t length, lc_kernel *kernel, lc_span target,
                        lc_sum *sum) {
    const lc_cell *cells = run(series, first, length);
    if (lc_is_zero(cells->mass) || cells->span.lo >= target.hi) return LC_OK;
    if (kernel->table->shape == LC_FALLING && target.lo > cells->span.hi) {
        int64_t bound = lc_table_bound(kernel->table, target.lo - cells->span.hi);
        if (lc_is_zero(bound) || bound + cells->mass < sum->exponent + lc_exponent(sum->bulk) - FAINT_CELLS_BITS) return LC_OK;
    }
    double width = cells->span.hi - cells->span.lo;
    int whole = 0;
    /* Equal cells have their triangles ready. A group is not formed unless it is well away from the target. */
    int is_equal = length <= FEW_EQUAL_CELLS && width == (double)length * (target.hi - target.lo);
    if (!is_equal && (length == 1 || target.lo - cells->span.hi >= GROUP_GAP * width)) {
        cells = formed(series, first, length);
        double roughness = length == 1 ? last_terms(cells, series->lanes) : 1;
        LC_TRY(lc_pair_apply_distant(kernel, target, cells->span, cells->terms, series->lanes, cells->exponent, roughness,
                                     sum, &whole));
        if (whole) return LC_OK;
    }
    if (length == 1) whole = 1;
    else LC_TRY(lc_pair_is_sliver(kernel, target, cells->span, &whole));
    if (whole) {
        cells = formed(series, first, length);
        return lc_pair_apply(kernel, target, cells->span, cells->terms, series->lanes, cells->exponent, sum);
    }
    LC_TRY(convolve_run(series, first + length / 2, length / 2, kernel, target, sum));
    return convolve_run(series, first, length / 2, kernel, target, sum);
}

int lc_series_convolve(lc_series *series, lc_kernel *kernel, lc_span target, lc_sum *sum) {
    update_groups(series);
    for (ptrdiff_t end = series->count; end > 0; end &= end - 1) /* the nearest cells first */
        LC_TRY(convolve_run(series, end & (end - 1), end & -end, kernel, target, sum));
    return LC_OK;
}

void lc_multiply(double *out, const double *weights, const double *terms, int lanes) {
    for (int lane = 0; lane < lanes; lane++) {
        double values[LC_MOMENTS] = {0}, means[LC_TERMS] = {0};
        for (int n = 0; n < LC_MOMENTS; n += LC_TERMS)
            lc->path->combine(values + n, lc->at_nodes[0] + n, LC_MOMENTS, terms + lane * LC_TERMS, LC_TERMS);
        for (int n = 0; n < LC_MOMENTS; n++) values[n] *= weights[n];
        lc->path->combine(means, lc->basis[0], LC_TERMS, values, LC_MOMENTS);
        for (int i = 0; i < LC_TERMS; i++) out[lane * LC_TERMS + i] += (2 * i + 1) * means[i];
    }
}

void lc_weighted_means(double *out, const double *weights, const double *terms, int lanes) {
    double moments[LC_TERMS] = {0};
    lc->path->combine(moments, lc->basis[0], LC_TERMS, weights, LC_MOMENTS);
    for (int lane = 0; lane < lanes; lane++) {
        out[lane] = 0;
        for (int i = 0; i < LC_TERMS; i++) out[lane] += moments[i] * terms[lane * LC_TERMS + i];
    }
}
