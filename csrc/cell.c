/* The Galerkin equations of one cell. */
#include "volterra.h"

/* The relative error of the kernel's mass when its tables have no noise of their own. */
#define KERNEL_ERROR 3e-15
/* A cell of at most this many jobs has the narrow tolerance. */
#define NARROW_JOBS 12
/* The first cell that is tried is the widest power of two within this many typical lengths. */
#define FIRST_JOBS 2
/* A wide cell at a limit has a tolerance this many times tighter, as the loss comes from its value at one point. */
#define LAST_CELL_TIGHTENING 500
/* A cell's last terms are set against its smallest value, but against no less than its largest over this. */
#define WIDEST_RANGE 1024
/* In a cell of several jobs, the rounding at the largest value spoils the smallest, in the low-order solution alike.
 * That outgrows other rounding beyond the first ratio of the two. Beyond the second, the solution just ends at zero. */
#define SEVERAL_JOBS 3
#define HARMLESS_RANGE 16
#define VANISHING_RANGE 1e5
/* Terms that fall by less than this over six degrees show a jump, a kink or a singular point inside the cell. */
#define SLOW_FALL 0.03
/* A first cell of fewer jobs than this may hold such a point under the tolerance of a smooth one. */
#define TINY_JOBS 0.1
/* The last terms carry about so many roundings, so many times a table's noise, and so many times an extra kernel's. */
#define CELL_ROUNDINGS 64
#define NOISE_GAIN 8
#define EXTRA_NOISE_GAIN 30
/* They pass for rounding only below this share of the solution, unless that has cancelled to the second share of its parts. */
#define MOST_ROUNDING 1e-5
#define CANCELLED 1e-6
/* A source this many bits below the rest of the right side is left out. */
#define FAINT_SOURCE_BITS 60

static int is_constant(const lc_factor *factor) { return !factor->tables[0]; }
static int is_killed(const lc_march *m) { return m->q[0] != 0 || m->q[1] != 0; }
static int is_mirrored(const lc_march *m) { return !isnan(m->mirror); }

static double table_noise(const lc_table *table) { return table ? table->noise + table_noise(table->addend) : 0; }

static double kernel_error(const lc_march *m) {
    double error = KERNEL_ERROR + table_noise(m->kernel.table);
    for (int i = 0; i < 2; i++)
        error += table_noise(m->gain.tables[i]) + table_noise(m->weight.tables[i]) + table_noise(m->killing.tables[i]);
    return error;
}

/* Column j of out holds `factor` times the means of P_j times the function with this rule, times each of 16 others.
 * Those are given at the nodes, a row for each node. */
static void product_means(double *out, const double *weights, const double *others, double factor) {
    double rule[LC_MOMENTS];
    memset(out, 0, LC_BLOCK * sizeof *out);
    for (int j = 0; j < LC_TERMS; j++) {
        for (int n = 0; n < LC_MOMENTS; n++) rule[n] = factor * weights[n] * lc->at_nodes[j][n];
        lc->path->combine(out + j * LC_TERMS, others, LC_TERMS, rule, LC_MOMENTS);
    }
}

/* out += factor * the terms of the integral, from the cell's start to x, of P_j times the function with this rule. */
static void add_running(double *out, const double *weights, double factor) {
    double means[LC_BLOCK];
    product_means(means, weights, lc->remaining[0], factor);
    lc_to_terms(means, LC_TERMS);
    for (int i = 0; i < LC_BLOCK; i++) out[i] += means[i];
}

/* terms = the factor's product with them, short of its exponent. */
static void apply_factor(const lc_factor *factor, const double *weights, double *terms, int lanes, double scale) {
    double product[LC_BLOCK];
    int count = lanes * LC_TERMS;
    if (is_constant(factor)) {
        for (int i = 0; i < count; i++) terms[i] *= factor->constant * scale;
        return;
    }
    memset(product, 0, (size_t)count * sizeof *product);
    lc_multiply(product, weights, terms, lanes);
    for (int i = 0; i < count; i++) terms[i] = product[i] * scale;
}

/* From a matrix that acts on the flow to one that acts on the solution. */
static void act_on_solution(const lc_march *m, double *matrix) {
    double scale = lc_pow2(m->flow_exponent);
    if (is_constant(&m->weight)) {
        apply_factor(&m->weight, NULL, matrix, LC_TERMS, scale);
        return;
    }
    double weighted[LC_BLOCK], product[LC_BLOCK] = {0};
    product_means(weighted, m->flow_weights, lc->basis[0], scale);
    lc_to_terms(weighted, LC_TERMS);
    for (int j = 0; j < LC_TERMS; j++)
        lc->path->combine(product + j * LC_TERMS, matrix, LC_TERMS, weighted + j * LC_TERMS, LC_TERMS);
    memcpy(matrix, product, sizeof product);
}

static int sample_factors(lc_march *m, lc_span span) {
    LC_TRY(lc_factor_weights(&m->gain, span, m->gain_weights, &m->gain_exponent));
    LC_TRY(lc_factor_weights(&m->weight, span, m->flow_weights, &m->flow_exponent));
    if (is_killed(m)) LC_TRY(lc_factor_weights(&m->killing, span, m->killing_weights, &m->killing_exponent));
    if (is_mirrored(m)) {
        double moments[LC_MOMENTS];
        LC_TRY(lc_kernel_moments(&m->kernel, m->mirror - span.hi, m->mirror - span.lo, LC_MOMENTS, moments, &m->mirror_exponent));
        lc_reflect(moments, moments, LC_MOMENTS);
        lc_to_weights(m->mirror_weights, moments);
    }
    return LC_OK;
}

static int form_own(lc_march *m, lc_span span, const double *extra) {
    memset(m->own, 0, sizeof m->own);
    if (m->kernel.table && !lc_is_zero(m->gain_exponent) && !lc_is_zero(m->flow_exponent)) {
        int64_t exponent;
        LC_TRY(lc_pair_block(&m->kernel, span, span, m->own, &exponent));
        lc_to_terms(m->own, LC_TERMS);
        double scale = lc_pow2(exponent);
        for (int i = 0; i < LC_BLOCK; i++) m->own[i] *= scale;
        if (is_mirrored(m)) add_running(m->own, m->mirror_weights, -(span.hi - span.lo) * lc_pow2(m->mirror_exponent));
        apply_factor(&m->gain, m->gain_weights, m->own, LC_TERMS, lc_pow2(m->gain_exponent));
    }
    if (extra) {
        for (int i = 0; i < LC_BLOCK; i++) {
            m->own[i] += extra[i];
            m->correction[i] = extra[LC_BLOCK + i] - extra[i];
        }
        act_on_solution(m, m->correction);
    }
    act_on_solution(m, m->own);
    return LC_OK;
}

/* Adds the terms of slope * f', with the jump at the cell's start. */
static void add_upwind(double *matrix, double slope) {
    for (int j = 0; j < LC_TERMS; j++)
        for (int i = 0; i < LC_TERMS; i++) matrix[j * LC_TERMS + i] += (2 * i + 1) * (i <= j || (i + j) % 2 == 0 ? slope : -slope);
}

/* A complex system is a real one of twice the size, with the parts of each term side by side. */
static void interleave(double *out, const double *real, const double *imaginary, double imaginary_factor) {
    const int size = 2 * LC_TERMS;
    for (int j = 0; j < LC_TERMS; j++)
        for (int i = 0; i < LC_TERMS; i++) {
            double *entry = out + 2 * (j * size + i);
            entry[0] = entry[size + 1] = real[j * LC_TERMS + i];
            entry[1] = imaginary_factor * imaginary[j * LC_TERMS + i];
            entry[size] = -entry[1];
        }
}

/* Forms and factors the cell's matrix: the left side, less the kernel and the killing within the cell. */
static void factor_system(lc_march *m, double width) {
    int size = m->parts * LC_TERMS;
    double real_part[LC_BLOCK], *real = m->parts == 1 ? m->matrix : real_part;
    memset(real, 0, sizeof real_part);
    for (int i = 0; i < LC_TERMS; i++) real[i * LC_TERMS + i] = m->mass;
    if (m->slope != 0) add_upwind(real, m->slope / width);
    for (int i = 0; i < LC_BLOCK; i++) real[i] -= m->own[i];
    if (is_killed(m)) {
        double killed[LC_BLOCK] = {0};
        add_running(killed, m->killing_weights, width * lc_pow2(m->killing_exponent));
        for (int i = 0; i < LC_BLOCK; i++) real[i] -= m->q[0] * killed[i];
        if (m->parts == 2) interleave(m->matrix, real, killed, -m->q[1]);
    }
    lc->path->factor(m->matrix, size, m->parts * LC_LOW_ORDER_TERMS, m->pivots);
    m->amplification = 0; /* the diagonal now holds the inverses of the pivots */
    for (int k = 0; k < size; k++) m->amplification = lc_max(m->amplification, fabs(m->matrix[k * size + k]));
}

/* Adds factor * 2^exponent * these means to the real lanes of the solution and its low-order solution. */
static void add_real(const lc_march *m, lc_sum *sum, const double *means, int count, double factor, int64_t exponent) {
    if (factor == 0 || lc_is_zero(exponent)) return;
    factor *= lc_sum_align(sum, exponent);
    for (int i = 0; i < count; i++) {
        sum->terms[i] += factor * means[i];
        sum->terms[m->parts * LC_TERMS + i] += factor * means[i];
    }
    sum->bulk += fabs(factor * means[0]);
}

static int add_table(lc_march *m, lc_sum *sum, lc_table *table, lc_span span, double shift, double factor) {
    double means[LC_TERMS], lo = span.lo - shift, hi = span.hi - shift;
    int64_t exponent;
    if (table == m->kernel.table) LC_TRY(lc_kernel_moments(&m->kernel, lo, hi, LC_TERMS, means, &exponent));
    else LC_TRY(lc_table_moments(table, lo, hi, 1, LC_TERMS, means, &exponent));
    add_real(m, sum, means, LC_TERMS, factor, exponent);
    return LC_OK;
}

/* Adds `count` terms for each lane, times 2^exponent and the complex number (real, imaginary). */
static void add_terms(const lc_march *m, lc_sum *sum, const double *terms, int count, int64_t exponent, double real,
                      double imaginary) {
    if (lc_is_zero(exponent)) return;
    double scale = lc_sum_align(sum, exponent);
    for (int lane = 0; lane < 2 * m->parts; lane++)
        for (int i = 0; i < count; i++) {
            double value = real * terms[lane * count + i];
            if (m->parts == 2) value += (lane % 2 ? imaginary : -imaginary) * terms[(lane ^ 1) * count + i];
            sum->terms[lane * LC_TERMS + i] += scale * value;
            if (lane < m->parts && i == 0) sum->bulk += fabs(scale * value);
        }
}

static int add_history(lc_march *m, lc_source *source, lc_span span, lc_sum *sum) {
    if (!m->kernel.table || lc_is_zero(m->gain_exponent)) return LC_OK;
    const lc_source *fed = source; /* whose solution the kernel acts on */
    if (m->chained) fed = source > m->sources ? source - 1 : NULL;
    if (fed) LC_TRY(lc_series_convolve(fed->flow, &m->kernel, span, sum));
    if (source->jump != 0) {
        int negligible = m->kernel.table->shape == LC_FALLING &&
                    lc_table_bound(m->kernel.table, span.lo - m->start) + lc_exponent(source->jump) <
                        sum->exponent + lc_exponent(sum->bulk) - FAINT_SOURCE_BITS;
        if (!negligible) LC_TRY(add_table(m, sum, m->kernel.table, span, m->start, source->jump));
    }
    const lc_carry *mirrored = fed ? &fed->mirrored : &m->first_mirrored;
    if (is_mirrored(m)) add_terms(m, sum, mirrored->lanes, 1, mirrored->exponent, -1, 0);
    lc_to_terms(sum->terms, 2 * m->parts);
    apply_factor(&m->gain, m->gain_weights, sum->terms, 2 * m->parts, 1);
    sum->bulk *= lc_largest(m->gain_weights, LC_MOMENTS) / lc->weights[LC_TERMS];
    sum->exponent += m->gain_exponent;
    return LC_OK;
}

/* The terms of everything in the equation that does not depend on this cell's own solution. */
static int right_side(lc_march *m, lc_source *source, lc_span span, const lc_sum *extra, lc_sum *sum) {
    const double one = 1;
    int lanes = 2 * m->parts;
    lc_sum rest;
    lc_sum_clear(sum);
    lc_sum_clear(&rest);
    LC_TRY(add_history(m, source, span, sum));
    add_real(m, &rest, &one, 1, source->level, 0);
    if (source->table) LC_TRY(add_table(m, &rest, source->table, span, source->shift, source->factor));
    if (is_killed(m)) add_terms(m, &rest, source->killed.lanes, 1, source->killed.exponent, m->q[0], m->q[1]);
    if (m->slope != 0 && !lc_is_zero(source->edge.exponent)) {
        double scale = lc_sum_align(&rest, source->edge.exponent) * m->slope / (span.hi - span.lo);
        for (int i = 0; i < lanes * LC_TERMS; i++) rest.terms[i] += (i % 2 ? -scale : scale) * source->edge.lanes[i / LC_TERMS];
    }
    lc_to_terms(rest.terms, lanes);
    const lc_sum *others[2] = {&rest, extra};
    for (int k = 0; k < 2; k++) {
        if (!others[k] || lc_is_zero(others[k]->exponent)) continue;
        double scale = lc_sum_align(sum, others[k]->exponent);
        for (int i = 0; i < lanes * LC_TERMS; i++) sum->terms[i] += scale * others[k]->terms[i];
        sum->bulk += scale * others[k]->bulk;
    }
    return LC_OK;
}

static void solve_lanes(const lc_march *m, double *terms, int used) {
    double vector[2 * LC_TERMS] = {0};
    int parts = m->parts;
    for (int part = 0; part < parts; part++)
        for (int i = 0; i < used; i++) vector[parts * i + part] = terms[part * LC_TERMS + i];
    lc->path->solve(m->matrix, parts * LC_TERMS, parts * used, m->pivots, vector);
    for (int part = 0; part < parts; part++)
        for (int i = 0; i < LC_TERMS; i++) terms[part * LC_TERMS + i] = vector[parts * i + part];
}

/* Turns the right side into the solution and its low-order solution. */
static void solve_source(const lc_march *m, lc_sum *sum) {
    double *low_order = sum->terms + m->parts * LC_TERMS, error = kernel_error(m);
    solve_lanes(m, sum->terms, LC_TERMS);
    /* The larger kernel and source scale everything but the left side, so to first order they add this. */
    for (int i = 0; i < m->parts * LC_TERMS; i++) low_order[i] += error * m->mass * sum->terms[i];
    if (m->extra)
        for (int part = 0; part < m->parts; part++)
            lc->path->combine(low_order + part * LC_TERMS, m->correction, LC_TERMS, sum->terms + part * LC_TERMS, LC_TERMS);
    solve_lanes(m, low_order, LC_LOW_ORDER_TERMS);
}

static void add_previous(const lc_march *m, const lc_sum *previous, lc_sum *sum) {
    double terms[LC_MAX_LANES * LC_TERMS] = {0};
    for (int lane = 0; lane < 2 * m->parts; lane++)
        lc->path->combine(terms + lane * LC_TERMS, m->own, LC_TERMS, previous->terms + lane * LC_TERMS,
                          lane < m->parts ? LC_TERMS : LC_LOW_ORDER_TERMS);
    add_terms(m, sum, terms, LC_TERMS, previous->exponent, 1, 0);
}

/* What a cell's terms tell of its solution: sums of sizes over its real and imaginary parts. */
typedef struct {
    double last, middle; /* of the last two terms, and of two halfway */
    double low, high;    /* the smallest and the largest value */
} cell_sizes;

static cell_sizes measure_cell(const lc_march *m, const lc_sum *sum) {
    cell_sizes sizes = {0, 0, HUGE_VAL, 0};
    double values[LC_TERMS], totals[LC_TERMS] = {0};
    for (int part = 0; part < m->parts; part++) {
        const double *terms = sum->terms + part * LC_TERMS;
        lc->path->evaluate(values, lc->probes, LC_TERMS, terms, LC_TERMS);
        for (int i = 0; i < LC_TERMS; i++) totals[i] += fabs(values[i]);
        sizes.last += fabs(terms[LC_TERMS - 1]) + fabs(terms[LC_TERMS - 2]);
        sizes.middle += fabs(terms[LC_TERMS / 2]) + fabs(terms[LC_TERMS / 2 + 1]);
    }
    for (int i = 0; i < LC_TERMS; i++) {
        sizes.low = lc_min(sizes.low, totals[i]);
        sizes.high = lc_max(sizes.high, totals[i]);
    }
    if (!isfinite(totals[0])) sizes.last = HUGE_VAL;
    return sizes;
}

/* Whether the last terms are rounding or a table's noise, which a narrower cell would not cure. */
static int is_noise(const lc_march *m, const lc_sum *sum, cell_sizes sizes) {
    double relative = CELL_ROUNDINGS * DBL_EPSILON + NOISE_GAIN * (kernel_error(m) - KERNEL_ERROR);
    /* Near load one the solve amplifies the mean far more than the last terms. */
    double amplification = lc_max(lc_min(m->amplification, 4), m->amplification / LC_TERMS);
    double rounding = relative * (sum->bulk + sizes.high * fabs(m->mass)) * amplification;
    int is_plausible = sizes.last < MOST_ROUNDING * sizes.high || sizes.high < CANCELLED * sum->bulk;
    return (sizes.last <= rounding && is_plausible) || sizes.last <= EXTRA_NOISE_GAIN * m->extra_noise * sizes.high;
}

/* The relative error that a wide cell's rounding hands on. Measured, it stays below twice the kernel's, magnified. */
static double steep_rounding(const lc_march *m, cell_sizes sizes) {
    double range = sizes.high / sizes.low;
    if (!(range > HARMLESS_RANGE && range < VANISHING_RANGE)) return 0;
    return 2 * KERNEL_ERROR * m->amplification * (lc_min(range, WIDEST_RANGE) - HARMLESS_RANGE);
}

/* The size of the last terms against the smallest value, discounted where a narrow cell can do little harm. */
static double cell_error(lc_march *m, lc_source *source, double width) {
    cell_sizes sizes = measure_cell(m, &source->trial);
    if (!isfinite(sizes.last)) return HUGE_VAL;
    source->defect = sizes.high > 0 ? sizes.last / lc_max(sizes.low, sizes.high / WIDEST_RANGE) : 0;
    if (is_noise(m, &source->trial, sizes)) return 0;

    double rate = lc_largest(m->flow_weights, LC_MOMENTS) / lc->weights[LC_TERMS] * lc_pow2(m->flow_exponent);
    rate /= fabs(m->mass) + m->slope / m->length; /* a Levy process's jumps come per unit of time, not of level */
    double jobs = width * lc_max(1 / m->length, rate), share = lc_min(1, jobs), error = source->defect;
    if (jobs > SEVERAL_JOBS) m->rounding = lc_max(m->rounding, steep_rounding(m, sizes));
    if (sizes.high < 2 * sizes.low) error *= share;
    else if (sizes.low <= 4 * sizes.last) error *= share * share; /* it reaches zero here */

    double allowed = m->is_last ? m->tolerance / LAST_CELL_TIGHTENING : m->tolerance;
    if (jobs <= NARROW_JOBS) allowed = m->narrow_tolerance;
    if (sizes.last > SLOW_FALL * sizes.middle) {
        int is_at_start = m->front == m->start && jobs < TINY_JOBS; /* the far end hardly feels a singular point there */
        allowed = lc_max(m->kink_tolerance, is_at_start ? allowed : 0);
        m->roughness = lc_max(m->roughness, error);
    } else if (2 * jobs > NARROW_JOBS) {
        m->wider_error = lc_max(m->wider_error, error);
    }
    return error * m->tolerance / allowed;
}

int lc_cell_try(lc_march *m, lc_span span, double *error) {
    double width = span.hi - span.lo, blocks[2 * LC_BLOCK];
    int uniform = is_constant(&m->gain) && is_constant(&m->weight) && is_constant(&m->killing) && !is_mirrored(m) && !m->extra;
    m->attempts++;
    if (m->extra && m->extra(m->extra_context, span, blocks, m->histories)) return LC_CALLBACK_FAILED;
    if (!uniform || width != m->factored_width) {
        m->factored_width = 0;
        LC_TRY(sample_factors(m, span));
        LC_TRY(form_own(m, span, m->extra ? blocks : NULL));
        if (!m->chained) factor_system(m, width);
        m->factored_width = width;
    }
    *error = m->roughness = m->wider_error = m->rounding = 0;
    for (int s = 0; s < m->source_count; s++) {
        lc_source *source = &m->sources[s];
        LC_TRY(right_side(m, source, span, m->extra ? &m->histories[s] : NULL, &source->trial));
        if (!m->chained) solve_source(m, &source->trial);
        else if (s > 0) add_previous(m, &m->sources[s - 1].trial, &source->trial);
        *error = lc_max(cell_error(m, source, width), *error);
    }
    return LC_OK;
}

/* carry += the integral over the span of a series times the function that has this rule. */
static void add_integral(lc_carry *carry, lc_span span, const double *terms, int lanes, const double *weights,
                         int64_t exponent) {
    double totals[LC_MAX_LANES];
    lc_weighted_means(totals, weights, terms, lanes);
    lc_carry_add(carry, totals, lanes, span.hi - span.lo, exponent);
}

int lc_cell_accept(lc_march *m, lc_span span) {
    int lanes = 2 * m->parts;
    for (int s = 0; s < m->source_count; s++) {
        LC_TRY(lc_series_reserve(m->sources[s].solution));
        LC_TRY(lc_series_reserve(m->sources[s].flow));
    }
    for (int s = 0; s < m->source_count; s++) {
        lc_source *source = &m->sources[s];
        double terms[LC_MAX_LANES * LC_TERMS], ends[LC_MAX_LANES] = {0};
        LC_TRY(lc_series_append(source->solution, span, source->trial.terms, source->trial.exponent, source->defect));
        lc_cell *cell = lc_series_cell(source->solution, source->solution->count - 1);
        memcpy(terms, cell->terms, (size_t)lanes * LC_TERMS * sizeof *terms);
        apply_factor(&m->weight, m->flow_weights, terms, lanes, 1);
        LC_TRY(lc_series_append(source->flow, span, terms, cell->exponent + m->flow_exponent, source->defect));
        lc_cell *flow = lc_series_cell(source->flow, source->flow->count - 1);
        cell->carry = source->killed;
        flow->carry = source->mirrored;
        if (is_killed(m))
            add_integral(&source->killed, span, cell->terms, lanes, m->killing_weights, cell->exponent + m->killing_exponent);
        if (is_mirrored(m))
            add_integral(&source->mirrored, span, flow->terms, lanes, m->mirror_weights, flow->exponent + m->mirror_exponent);
        for (int i = 0; i < lanes * LC_TERMS; i++) ends[i / LC_TERMS] += cell->terms[i];
        source->edge.exponent = LC_ZERO;
        lc_carry_add(&source->edge, ends, lanes, 1, cell->exponent);
    }
    m->front = span.hi;
    m->roughest = lc_max(m->roughest, m->roughness);
    m->worst += m->rounding;
    return LC_OK;
}

int lc_march_begin(lc_march *m) {
    double value = 0;
    int64_t exponent = LC_ZERO;
    m->front = m->start;
    m->step = lc_pow2(lc_exponent(m->step > 0 ? m->step : FIRST_JOBS * m->length));
    if (is_mirrored(m))
        LC_TRY(lc_table_moments(m->kernel.table, m->mirror - m->start, m->mirror - m->start, 1, 1, &value, &exponent));
    for (int s = 0; s < m->source_count; s++) {
        lc_source *source = &m->sources[s];
        double values[LC_MAX_LANES] = {0};
        values[0] = values[m->parts] = source->jump * value;
        source->killed.exponent = source->mirrored.exponent = LC_ZERO;
        lc_carry_add(&source->mirrored, values, 2 * m->parts, 1, exponent);
    }
    m->first_mirrored = m->sources[0].mirrored;
    m->amplification = 1;
    return LC_OK;
}

/* Carries the two integrals of a copy of the source from the start of a cell to a point inside it. */
static int carry_to(lc_march *m, lc_source *copy, ptrdiff_t index, double x) {
    const lc_cell *cell = lc_series_cell(copy->solution, index), *flow = lc_series_cell(copy->flow, index);
    lc_span span = {cell->span.lo, x};
    double terms[LC_MAX_LANES * LC_TERMS];
    int lanes = 2 * m->parts;
    copy->killed = cell->carry;
    copy->mirrored = flow->carry;
    if (x == span.lo || !(is_killed(m) || is_mirrored(m))) return LC_OK;
    LC_TRY(sample_factors(m, span));
    if (is_killed(m)) {
        lc_cell_restrict(cell, lanes, span, terms);
        add_integral(&copy->killed, span, terms, lanes, m->killing_weights, cell->exponent + m->killing_exponent);
    }
    if (is_mirrored(m)) {
        lc_cell_restrict(flow, lanes, span, terms);
        add_integral(&copy->mirrored, span, terms, lanes, m->mirror_weights, flow->exponent + m->mirror_exponent);
    }
    return LC_OK;
}

/* The terms of the integral, from the start of the part, of a cell times the function with this rule. */
static void running_part(const lc_cell *cell, int lanes, lc_span part, const double *weights, double *out) {
    double terms[LC_MAX_LANES * LC_TERMS], running[LC_BLOCK] = {0};
    lc_cell_restrict(cell, lanes, part, terms);
    add_running(running, weights, part.hi - part.lo);
    memset(out, 0, (size_t)lanes * LC_TERMS * sizeof *out);
    for (int lane = 0; lane < lanes; lane++)
        lc->path->combine(out + lane * LC_TERMS, running, LC_TERMS, terms + lane * LC_TERMS, LC_TERMS);
}

int lc_cell_iterate(lc_march *m, int index, lc_span part, lc_sum *sum) {
    lc_source source = m->sources[index];
    ptrdiff_t place = lc_series_find(source.solution, part.lo);
    const lc_cell *cell = lc_series_cell(source.solution, place), *flow = lc_series_cell(source.flow, place);
    double terms[LC_MAX_LANES * LC_TERMS];
    int lanes = 2 * m->parts;
    LC_TRY(carry_to(m, &source, place, part.lo));
    LC_TRY(sample_factors(m, part));
    LC_TRY(right_side(m, &source, part, NULL, sum));
    if (is_mirrored(m) && part.hi > part.lo) {
        running_part(flow, lanes, part, m->mirror_weights, terms);
        apply_factor(&m->gain, m->gain_weights, terms, lanes, 1);
        add_terms(m, sum, terms, LC_TERMS, flow->exponent + m->mirror_exponent + m->gain_exponent, -1, 0);
    }
    if (is_killed(m) && part.hi > part.lo) {
        running_part(cell, lanes, part, m->killing_weights, terms);
        add_terms(m, sum, terms, LC_TERMS, cell->exponent + m->killing_exponent, m->q[0], m->q[1]);
    }
    for (int i = 0; i < lanes * LC_TERMS; i++) sum->terms[i] /= m->mass;
    return LC_OK;
}
