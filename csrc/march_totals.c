#include "march_totals.h"

/* Lanes: a solution and its low-order solution, both real. */
#define LANES 2
/* A march that needs more cells is heading for underflow or overflow, where the general route has short cuts. */
#define MOST_CELLS 320
/* Totals are handed on as plain doubles, so they must lie within this many bits of one. */
#define WIDEST_EXPONENT 960
/* Up to this loss, the admitted jobs are all arrivals less the lost ones, at the cost of one digit. */
#define MOST_SUBTRACTED 0.9
/* Where more than this share of the jobs can never fit, the two terms of the kernel cancel. */
#define MOST_MISFITS 0.5
/* The tail of the work is summed over stretches that double, at most so many, until one adds less than this share. */
#define MOST_STRETCHES 100
#define NEGLIGIBLE_STRETCH 1e-17

/* Where the crossings fall steeply, the errors of many cells add up. If the low-order solution is then further away
 * than this share of the tolerance, one more march is tried with tighter tolerances, but none down at rounding. */
#define CLOSE_ENOUGH 0.3
#define TIGHTENING 0.03
#define TIGHTEST 1e-14

/* The first of the equal cells that is tried holds up to this many typical jobs. Common laws fail at five. */
#define EQUAL_JOBS 4
/* A lognormal law of at most this shape has next to no mass near zero. */
#define NARROW_LOGNORMAL 0.5

typedef struct {
    const lc_plain_queue *queue;
    lc_table work;
    lc_series solution, flow, flow_above;
    lc_source source;
    lc_march march;
} workspace;

/* Adds a number to both lanes. */
static void add_number(lc_carry *total, double value, int64_t exponent) {
    const double values[LANES] = {value, value};
    lc_carry_add(total, values, LANES, 1, exponent);
}

static void add_means(lc_carry *total, const double *terms, double factor, int64_t exponent) {
    const double means[LANES] = {terms[0], terms[LC_TERMS]};
    lc_carry_add(total, means, LANES, factor, exponent);
}

/* Adds the integral of a series. */
static void add_integral(lc_carry *total, const lc_series *series) {
    for (ptrdiff_t i = 0; i < series->count; i++) {
        const lc_cell *cell = lc_series_cell(series, i);
        add_means(total, cell->terms, cell->span.hi - cell->span.lo, cell->exponent);
    }
}

/* Adds the integral of the series at y times the chance that a job exceeds limit - y. */
static int add_convolution(workspace *w, lc_carry *total, lc_series *series) {
    lc_sum sum;
    lc_sum_clear(&sum);
    LC_TRY(lc_series_convolve(series, &w->march.kernel, (lc_span){w->queue->limit, w->queue->limit}, &sum));
    add_means(total, sum.terms, 1, sum.exponent);
    return LC_OK;
}

/* The jobs that do not fit: those that find the system empty, and the others. */
static int count_misfits(workspace *w, lc_carry *lost) {
    if (w->queue->policy == LC_REFUSES_MISFITS) { /* the march has summed them for its mirrored term */
        *lost = w->source.mirrored;
        return LC_OK;
    }
    double chance;
    int64_t exponent;
    LC_TRY(lc_table_moments(&w->work, w->queue->limit, w->queue->limit, 1, 1, &chance, &exponent));
    add_number(lost, chance, exponent);
    return add_convolution(w, lost, &w->flow);
}

/* The series of the flow's integral from each level up to the limit, short of the last term on each cell. */
static int integrate_from_above(workspace *w) {
    for (ptrdiff_t i = 0; i < w->flow.count; i++) {
        const lc_cell *cell = lc_series_cell(&w->flow, i);
        LC_TRY(lc_series_append(&w->flow_above, cell->span, cell->terms, cell->exponent, 0));
    }
    lc_carry above = {{0}, LC_ZERO};
    for (ptrdiff_t i = w->flow.count - 1; i >= 0; i--) {
        const lc_cell *cell = lc_series_cell(&w->flow, i);
        double width = cell->span.hi - cell->span.lo;
        lc_sum sum;
        lc_sum_clear(&sum);
        double scale = lc_sum_align(&sum, cell->exponent + lc_exponent(width)) * width * lc_pow2(-lc_exponent(width)) / 2;
        for (int lane = 0; lane < LANES; lane++) {
            const double *terms = cell->terms + lane * LC_TERMS;
            double *out = sum.terms + lane * LC_TERMS;
            /* From t to 1, P_k integrates to (P_(k-1) - P_(k+1)) / (2k + 1), with P_0 in place of P_(-1). */
            for (int k = 0; k < LC_TERMS; k++) {
                double part = scale * terms[k] / (2 * k + 1);
                out[k ? k - 1 : 0] += part;
                if (k + 1 < LC_TERMS) out[k + 1] -= part;
            }
        }
        scale = lc_sum_align(&sum, above.exponent);
        for (int lane = 0; lane < LANES; lane++) sum.terms[lane * LC_TERMS] += scale * above.lanes[lane];
        lc_cell_set(lc_series_cell(&w->flow_above, i), LANES, sum.terms, sum.exponent);
        add_means(&above, cell->terms, width, cell->exponent);
    }
    return LC_OK;
}

/* Adds, for each admitted job, the mean excess of a job over the limit. `is_summed` tells whether its tail closed. */
static int add_excess(workspace *w, lc_carry *total, const lc_carry *admitted, int *is_summed) {
    const lc_family *law = &w->queue->work;
    double lo = w->queue->limit, width = w->queue->typical_work, mean;
    int64_t exponent, previous = LC_ZERO;
    if (law->kind == LC_LOMAX) { /* a power law, which no number of stretches would close */
        *is_summed = law->shape > 1;
        LC_TRY(lc_table_moments(&w->work, lo, lo, 1, 1, &mean, &exponent));
        lc_carry_add(total, admitted->lanes, LANES, mean * (lo + law->scale) / (law->shape - 1), admitted->exponent + exponent);
        return LC_OK;
    }
    *is_summed = 0;
    for (int stretch = 0; stretch < MOST_STRETCHES && !*is_summed; stretch++) {
        double hi = lo + width;
        LC_TRY(lc_table_moments(&w->work, lo, hi, 1, 1, &mean, &exponent));
        lc_carry_add(total, admitted->lanes, LANES, mean * (hi - lo), admitted->exponent + exponent);
        int64_t added = admitted->exponent + exponent + lc_exponent(admitted->lanes[0]) + lc_exponent(mean * (hi - lo));
        int is_falling = added < previous || lc_is_zero(added);
        *is_summed = is_falling && added < total->exponent + lc_exponent(NEGLIGIBLE_STRETCH);
        previous = added;
        lo = hi;
        width *= 2;
    }
    return LC_OK;
}

/* The jobs that find more than the limit. They arrive while the work that admitted jobs put above it is done. */
static int count_impatient(workspace *w, lc_carry *lost, const lc_carry *admitted, int *is_summed) {
    lc_carry work_above = {{0}, LC_ZERO};
    LC_TRY(integrate_from_above(w));
    LC_TRY(add_convolution(w, &work_above, &w->flow_above));
    LC_TRY(add_excess(w, &work_above, admitted, is_summed));
    lc_carry_add(lost, work_above.lanes, LANES, w->queue->ratio.constant, work_above.exponent);
    return LC_OK;
}

/* The mean length of a cycle, where it does not follow from the number of its arrivals. */
static int cycle_time(workspace *w, lc_carry *time) {
    add_number(time, 1 / w->queue->idle_rate, 0);
    for (ptrdiff_t i = 0; i < w->solution.count; i++) {
        const lc_cell *cell = lc_series_cell(&w->solution, i);
        double weights[LC_MOMENTS], means[LANES];
        int64_t exponent;
        LC_TRY(lc_factor_weights(&w->queue->inverse_speed, cell->span, weights, &exponent));
        lc_weighted_means(means, weights, cell->terms, LANES);
        lc_carry_add(time, means, LANES, cell->span.hi - cell->span.lo, cell->exponent + exponent);
    }
    return LC_OK;
}

/* The quotient of two totals, with its distance from the low-order one entered. NaN if it is out of range. */
static double quotient(const lc_carry *above, const lc_carry *below, lc_plain_totals *totals) {
    int64_t exponent = above->exponent - below->exponent;
    double own = above->lanes[0] / below->lanes[0], low_order = above->lanes[1] / below->lanes[1];
    if (exponent < -WIDEST_EXPONENT || exponent > WIDEST_EXPONENT || !(own > 0 && isfinite(own + low_order))) return NAN;
    totals->distance = lc_max(totals->distance, fabs(low_order / own - 1));
    return own * lc_pow2(exponent);
}

static int sum_up(workspace *w, lc_plain_totals *totals) {
    const lc_plain_queue *queue = w->queue;
    const lc_carry zero = {{0}, LC_ZERO};
    lc_carry admitted = zero, lost = zero, time = zero, idle_time = zero;
    int is_summed = 1;
    add_number(&admitted, 1, 0); /* the job that starts the cycle */
    add_integral(&admitted, &w->flow);
    lc_carry arrivals = admitted;
    if (queue->policy == LC_BY_LEVEL) {
        LC_TRY(count_impatient(w, &lost, &admitted, &is_summed));
        lc_carry_add(&arrivals, lost.lanes, LANES, 1, lost.exponent);
    } else {
        LC_TRY(count_misfits(w, &lost));
    }
    if (queue->policy == LC_REFUSES_MISFITS) lc_carry_add(&admitted, lost.lanes, LANES, -1, lost.exponent);
    if (queue->varying_arrivals) LC_TRY(cycle_time(w, &time));
    else lc_carry_add(&time, arrivals.lanes, LANES, 1 / queue->idle_rate, arrivals.exponent);
    add_number(&idle_time, 1 / queue->idle_rate, 0);

    totals->loss = quotient(&lost, &arrivals, totals);
    totals->admitted = quotient(&admitted, &arrivals, totals);
    totals->idle = quotient(&idle_time, &time, totals);
    totals->arrival_rate = queue->varying_arrivals ? quotient(&arrivals, &time, totals) : queue->idle_rate;
    totals->roughest = w->march.roughest;
    totals->worst = w->march.worst;
    int cancels = queue->policy == LC_REFUSES_MISFITS && totals->loss > MOST_SUBTRACTED;
    totals->is_solved = is_summed && !cancels && !isnan(totals->loss + totals->admitted + totals->idle + totals->arrival_rate);
    return LC_OK;
}

/* Equal cells share their blocks at constant rates. A law that is not smooth at zero needs a graded mesh instead. */
static int suits_equal_cells(const lc_plain_queue *queue) {
    const lc_family *law = &queue->work;
    if (queue->ratio.tables[0]) return 0;
    if (law->kind == LC_LOGNORMAL) return law->shape <= NARROW_LOGNORMAL;
    return law->kind == LC_LOMAX || law->shape == floor(law->shape);
}

static void set_up(workspace *w, const lc_plain_queue *queue) {
    lc_march *march = &w->march;
    w->queue = queue;
    w->work.sampler = lc_sample_family;
    w->work.context = (void *)&queue->work;
    w->work.logarithmic = 1;
    lc_table_set_domain(&w->work, 0, HUGE_VAL, queue->limit, queue->typical_work, LC_FALLING);
    w->solution.lanes = w->flow.lanes = w->flow_above.lanes = LANES;
    w->source.jump = 1;
    w->source.solution = &w->solution;
    w->source.flow = &w->flow;
    w->source.edge.exponent = LC_ZERO;
    march->kernel.table = &w->work;
    march->mass = march->gain.constant = march->killing.constant = 1;
    march->weight = queue->ratio;
    march->mirror = queue->policy == LC_REFUSES_MISFITS ? queue->limit : NAN;
    march->parts = march->source_count = 1;
    march->sources = &w->source;
    march->tolerance = march->kink_tolerance = queue->tolerance;
    march->narrow_tolerance = lc_max(queue->narrow_tolerance, queue->tolerance);
    march->length = queue->policy == LC_BY_LEVEL ? queue->typical_work : lc_min(queue->typical_work, queue->limit);
    march->step = queue->first_step;
    march->is_aligned = suits_equal_cells(queue);
}

static int solve(workspace *w, lc_plain_totals *totals) {
    LC_TRY(lc_march_begin(&w->march));
    const lc_carry *misfits = &w->source.mirrored;
    if (misfits->lanes[0] * lc_pow2(misfits->exponent) > MOST_MISFITS) return LC_OK;
    LC_TRY(lc_march_advance(&w->march, w->queue->limit, MOST_CELLS));
    return w->march.front < w->queue->limit ? LC_OK : sum_up(w, totals);
}

static int solve_once(const lc_plain_queue *queue, lc_plain_totals *totals) {
    workspace w;
    memset(&w, 0, sizeof w);
    memset(totals, 0, sizeof *totals);
    set_up(&w, queue);
    int status = solve(&w, totals);
    lc_kernel_free(&w.march.kernel);
    lc_table_free(&w.work);
    lc_series_free(&w.solution);
    lc_series_free(&w.flow);
    lc_series_free(&w.flow_above);
    return status;
}

/* At constant rates, work may be measured in any unit. In this one a whole number of equal cells reaches the limit. */
static void measure_in_cells(lc_plain_queue *queue) {
    double cells = ceil(queue->limit / (EQUAL_JOBS * queue->typical_work));
    double widest = lc_pow2(lc_exponent(lc_max(2 * cells / LC_EQUAL_CELLS, 1)));
    cells = widest * ceil(cells / widest);
    double unit = queue->limit / cells;
    queue->work.scale /= unit;
    queue->typical_work /= unit;
    queue->ratio.constant *= unit;
    queue->limit = cells;
    queue->first_step = 1;
}

int lc_solve_plain(const lc_plain_queue *given, lc_plain_totals *totals) {
    lc_plain_queue queue = *given;
    if (suits_equal_cells(&queue)) measure_in_cells(&queue);
    LC_TRY(solve_once(&queue, totals));
    if (!totals->is_solved || totals->distance <= CLOSE_ENOUGH * queue.tolerance) return LC_OK;
    queue.narrow_tolerance *= TIGHTENING;
    queue.tolerance = lc_max(queue.tolerance * TIGHTENING, TIGHTEST);
    return solve_once(&queue, totals);
}
