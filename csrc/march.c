/* Chooses the cells. Widths are powers of two where nothing intervenes, so that equal cells share their blocks. */
#include "volterra.h"

/* A cell is stretched by up to this factor to reach an edge, rather than leave a sliver before it. */
#define STRETCH 1.3
/* No cell is narrower than this many roundings of its level, or at level zero than this share of a typical length. */
#define NARROWEST_ROUNDINGS 32
#define NARROWEST_AT_ZERO 1e-40
/* Breakpoints within this relative distance of an end of the cell are at that end. */
#define SAME_LEVEL 1e-13
/* A breakpoint at an end of the cell scores this much of its weight, and one in the middle a quarter more. */
#define SCORE_AT_END 0.1

/* Narrowing. The error's order in the width is trusted above the first number, for a factor down to the second. */
#define LOWEST_ORDER 0.8
#define MOST_NARROWING (1.0 / 1024)
/* Halving gains about 14 bits, so an error this many times too large needs two halvings. */
#define TWO_HALVINGS 1e6
/* A kernel's singular point at zero recurs at the mirror. A cell that fails there leaves this share for the next. */
#define LEFT_AT_MIRROR 0.2

/* Widening, by the error as a share of the tolerance. Doubling can cost 14 bits, so below the first it is safe. */
#define SAFE_TO_DOUBLE 1e-4
#define WORTH_A_TRY 0.02
#define STILL_DOUBLING 2e-3
#define SAFE_TO_QUADRUPLE 1e-6
/* If doubling multiplied the error by less than this, the mesh is graded from a singular point. */
#define GRADED_GROWTH 8
/* The most cells between tries at widening. */
#define LONGEST_WAIT 64

/* Where only totals are wanted, a smooth cell of more than WIDE_JOBS typical lengths may have this many times the
 * tolerance, if no edge lies within half its width ahead: its error is then squared in whatever is read there. */
#define WIDE_JOBS 6
#define WIDE_SLACK 300
/* And there, cells of less than this many typical lengths grow fourfold. */
#define SHORT_JOBS 1

/* The rounding of steep cells adds up over a hundred or so, before the solution leaves a float's range. */
#define ROUNDING_SHARE 0.005

static int wants_totals(const lc_march *m) { return m->narrow_tolerance > m->tolerance; }

static double power_below(double x) { return lc_pow2(lc_exponent(x)); }

static ptrdiff_t first_breakpoint_after(const lc_march *m, double x) { return lc_rank(m->breakpoints, m->breakpoint_count, x); }

/* The first level inside the cell that must be an edge; hi if there is none. */
static double first_forced_edge(const lc_march *m, double lo, double hi) {
    for (ptrdiff_t i = first_breakpoint_after(m, lo); i < m->breakpoint_count && m->breakpoints[i] < hi; i++)
        if (m->break_weights[i] == HUGE_VAL) hi = m->breakpoints[i];
    const lc_factor *factors[3] = {&m->gain, &m->weight, &m->killing};
    for (int f = 0; f < 3; f++)
        for (int i = 0; i < 2 && factors[f]->tables[i]; i++) hi = lc_table_next_rough(factors[f]->tables[i], lo, hi);
    return hi;
}

/* The heaviest breakpoint inside the cell, the most central among near equals; hi if there is none. */
static double heaviest_breakpoint(const lc_march *m, double lo, double hi) {
    double best = hi, highest = 0, margin = SAME_LEVEL * hi;
    for (ptrdiff_t i = first_breakpoint_after(m, lo + margin); i < m->breakpoint_count && m->breakpoints[i] < hi - margin; i++) {
        double place = (m->breakpoints[i] - lo) / (hi - lo);
        double score = m->break_weights[i] * (SCORE_AT_END + place * (1 - place));
        if (score > highest) {
            highest = score;
            best = m->breakpoints[i];
        }
    }
    return best;
}

/* How much to narrow a cell whose error was `excess` times too large, after `failures` earlier tries. */
static double narrowing(double excess, double previous_excess, double previous_narrowing, int failures) {
    if (failures && excess < previous_excess && excess < 1e300) { /* near a singular point the order is low: measure it */
        double order = log(previous_excess / excess) / -log(previous_narrowing);
        if (order > LOWEST_ORDER) return lc_max(power_below(pow(excess, -1 / order)), MOST_NARROWING);
    }
    return excess > TWO_HALVINGS || failures > 1 ? 0.25 : 0.5;
}

/* Whether to try a wider cell next. On a mesh graded from a singular point, or across many small jumps, that costs
 * nothing; only a try can tell, and tries become rarer while they fail. `error` is by the wider cell's tolerance. */
static int should_widen(lc_march *m, double error, int failures) {
    if (failures) return failures > 1 && !m->grew; /* repeated narrowing has closed in on a singular point */
    if (error > m->tolerance) return 0;
    if (m->grew) return error < STILL_DOUBLING * m->tolerance || error < GRADED_GROWTH * m->last_error;
    int is_safe = error < (m->backoff ? m->safe_error : SAFE_TO_DOUBLE * m->tolerance);
    int is_due = m->wait-- <= 0 && (error < WORTH_A_TRY * m->tolerance || m->wait < -2);
    return is_safe || is_due;
}

/* Whether an aligned march does better without this wider step. */
static int keeps_width(const lc_march *m, double to, double wider) {
    return m->is_aligned && (fmod(m->front, wider) != 0 || 2 * (to - m->front) <= LC_EQUAL_CELLS * wider);
}

/* Sets the next step. `is_full` tells whether the cell just added had the whole width of `step`. */
static void plan_next(lc_march *m, double to, double step, double error, int is_full, int failures) {
    double wider_error = lc_max(error, m->wider_error);
    if (m->grew) {
        if (!failures) m->backoff = 0;
        else m->backoff = m->backoff < LONGEST_WAIT ? 2 * m->backoff + 1 : LONGEST_WAIT;
        m->wait = m->backoff;
    }
    int widens = is_full && !keeps_width(m, to, 2 * step) && should_widen(m, wider_error, failures);
    if (is_full || failures) {
        m->grew = widens;
        m->last_error = error;
    }
    int is_ample = wider_error < SAFE_TO_QUADRUPLE * m->tolerance && m->front >= 4 * step;
    int is_short = wants_totals(m) && step < SHORT_JOBS * m->length && wider_error < SAFE_TO_DOUBLE * m->tolerance;
    m->step = step;
    if (widens) m->step *= (is_ample || is_short) && !m->backoff && !keeps_width(m, to, 4 * step) ? 4 : 2;
}

/* Solves on a cell, on the way to `to`, and gives its error as the tolerance counts it. */
static int try_cell(lc_march *m, lc_span span, double to, double *error) {
    double width = span.hi - span.lo, ahead = span.hi + width / 2;
    m->is_last = wants_totals(m) && (span.hi == to || first_forced_edge(m, span.lo, 1.0001 * span.hi) == span.hi);
    LC_TRY(lc_cell_try(m, span, error));
    int is_wide = width > WIDE_JOBS * m->length && m->roughness == 0;
    if (wants_totals(m) && is_wide && ahead <= to && first_forced_edge(m, span.lo, ahead) == ahead) {
        if (width > 2 * WIDE_JOBS * m->length) *error /= WIDE_SLACK;
        m->wider_error /= WIDE_SLACK;
    }
    if (m->rounding > ROUNDING_SHARE * m->tolerance) *error = lc_max(*error, 2 * m->tolerance); /* halve it */
    return LC_OK;
}

static int add_cell(lc_march *m, double to) {
    double lo = m->front, error, excess = 0, factor = 1;
    double narrowest = lo > 0 ? NARROWEST_ROUNDINGS * DBL_EPSILON * lo : NARROWEST_AT_ZERO * m->length;
    double step = lc_max(m->step, power_below(2 * narrowest));
    double stretched = lo + STRETCH * step;
    double hi = first_forced_edge(m, lo, lc_min(to, stretched));
    if (hi == stretched && hi != to) hi = lo + step;
    int failures = 0, cuts = 0;
    for (;;) {
        LC_TRY(try_cell(m, (lc_span){lo, hi}, to, &error));
        double edge = first_forced_edge(m, lo, hi); /* the try may have found a jump in a rate */
        if (edge == hi && (error <= m->tolerance || hi - lo <= 2 * narrowest)) break;
        if (edge == hi) edge = heaviest_breakpoint(m, lo, hi);
        if (edge < hi) {
            hi = edge;
            cuts++;
            continue;
        }
        if (hi == m->mirror && lo > m->start && !failures && wants_totals(m)) {
            hi -= LEFT_AT_MIRROR * (hi - lo);
            continue;
        }
        factor = narrowing(error / m->tolerance, excess, factor, failures++);
        excess = error / m->tolerance;
        step = lc_max(power_below(1.4 * factor * (hi - lo)), power_below(2 * narrowest)); /* the nearest power of two */
        factor = step / (hi - lo);
        hi = lo + step;
    }
    if (error == HUGE_VAL) return LC_NOT_FINITE;
    if (error > m->tolerance) m->worst = lc_max(m->worst, error);
    LC_TRY(lc_cell_accept(m, (lc_span){lo, hi}));

    if (cuts > 1) step = lc_min(step, power_below(4 * (hi - lo))); /* breakpoints are dense here: stop trying so far ahead */
    if (failures) m->safe_error = error / (2 * excess);
    plan_next(m, to, step, error, hi - lo >= step && !cuts, failures);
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
