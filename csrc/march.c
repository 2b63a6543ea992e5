/* Chooses the cells. Widths are powers of two where nothing intervenes, so that equal cells share their blocks. */
#include "volterra.h"

static ptrdiff_t first_breakpoint_after(const lc_march *m, double x) { return lc_rank(m->breakpoints, m->breakpoint_count, x); }

static double first_forced_edge(const lc_march *m, double lo, double hi) {
    for (ptrdiff_t i = first_breakpoint_after(m, lo); i < m->breakpoint_count && m->breakpoints[i] < hi; i++)
        if (m->break_weights[i] == HUGE_VAL) hi = m->breakpoints[i];
    const lc_factor *factors[3] = {&m->gain, &m->weight, &m->killing};
    for (int f = 0; f < 3; f++)
        for (int i = 0; i < 2 && factors[f]->tables[i]; i++) hi = lc_table_next_rough(factors[f]->tables[i], lo, hi);
    return hi;
}

/* The roughest hint inside the cell, the most central among near equals; hi if there is none. */
static double heaviest_breakpoint(const lc_march *m, double lo, double hi) {
    double best = hi, highest = 0, margin = 1e-13 * hi;
    for (ptrdiff_t i = first_breakpoint_after(m, lo + margin); i < m->breakpoint_count && m->breakpoints[i] < hi - margin; i++) {
        double t = (m->breakpoints[i] - lo) / (hi - lo), score = m->break_weights[i] * (0.1 + t * (1 - t));
        if (score > highest) highest = score, best = m->breakpoints[i];
    }
    return best;
}

static double power_below(double x) { return lc_pow2(lc_exponent(x)); }

/* How much to narrow a cell whose error was `excess` times too large, after `failures` earlier tries. */
static double narrowing(double excess, double previous_excess, double previous_narrowing, int failures) {
    if (failures && excess < previous_excess && excess < 1e300) { /* near a singular point the order is low: measure it */
        double order = log(previous_excess / excess) / -log(previous_narrowing);
        if (order > 0.8) return lc_max(power_below(pow(excess, -1 / order)), 1.0 / 1024);
    }
    return excess > 1e6 || failures > 1 ? 0.25 : 0.5;
}

/* Doubling the width can cost 14 bits. On a mesh graded from a singular point, or across many small jumps, it costs
 * nothing; only a try can tell, and tries become rarer while they fail. */
static void plan_next(lc_march *m, double step, double error, int full, int failures) {
    int grow, was_wider = m->grew;
    double wider = lc_max(error, m->wider_error);
    if (was_wider) m->backoff = !failures ? 0 : m->backoff < 64 ? 2 * m->backoff + 1 : 64, m->wait = m->backoff;
    if (!full) grow = 0;
    else if (failures) grow = failures > 1 && !was_wider;
    else if (wider > m->tolerance) grow = 0;
    else if (was_wider) grow = wider < 2e-3 * m->tolerance || wider < 8 * m->last_error;
    else {
        int ample = m->backoff ? wider < m->safe_error : wider < 1e-4 * m->tolerance;
        grow = (m->wait-- <= 0 && (wider < 0.02 * m->tolerance || m->wait < -2)) || ample;
    }
    if (full || failures) m->grew = grow, m->last_error = error;
    m->step = grow ? (wider < 1e-6 * m->tolerance && m->front >= 4 * step && !m->backoff ? 4 : 2) * step : step;
}

static int add_cell(lc_march *m, double to) {
    double lo = m->front, error, excess = 0, factor = 1;
    double narrowest = lo > 0 ? 32 * DBL_EPSILON * lo : 1e-40 * m->length;
    double step = lc_max(m->step, power_below(2 * narrowest));
    double hi = first_forced_edge(m, lo, lc_min(to, lo + 1.3 * step));
    if (hi == lo + 1.3 * step && hi != to) hi = lo + step;
    int failures = 0, cut = 0;
    for (;;) {
        m->is_last = m->narrow_tolerance > m->tolerance && (hi == to || first_forced_edge(m, lo, 1.0001 * hi) == hi);
        LC_TRY(lc_cell_try(m, (lc_span){lo, hi}, &error));
        double edge = first_forced_edge(m, lo, hi); /* the try may have found a jump in a rate */
        if (edge == hi && (error <= m->tolerance || hi - lo <= 2 * narrowest)) break;
        if (edge == hi) edge = heaviest_breakpoint(m, lo, hi);
        if (edge < hi) {
            hi = edge, cut++;
            continue;
        }
        factor = narrowing(error / m->tolerance, excess, factor, failures++);
        excess = error / m->tolerance;
        step = lc_max(power_below(1.4 * factor * (hi - lo)), power_below(2 * narrowest));
        factor = step / (hi - lo);
        hi = lo + step;
    }
    if (error == HUGE_VAL) return LC_NOT_FINITE;
    if (error > m->tolerance) m->worst = lc_max(m->worst, error);
    LC_TRY(lc_cell_accept(m, (lc_span){lo, hi}));

    if (cut > 1) step = lc_min(step, power_below(4 * (hi - lo))); /* breakpoints are dense here: stop trying so far ahead */
    if (failures) m->safe_error = error / (2 * excess);
    plan_next(m, step, error, hi - lo >= step && !cut, failures);
    return LC_OK;
}

static int64_t rules_summed(const lc_table *table) { return table ? table->rules + rules_summed(table->addend) : 0; }

int lc_march_advance(lc_march *m, double to, int count) {
    while (m->front < to && count-- > 0) {
        int64_t before = rules_summed(m->kernel.table);
        LC_TRY(add_cell(m, to));
        m->kernel.pairs += rules_summed(m->kernel.table) - before;
    }
    return LC_OK;
}
