/* The walk for constant rates. Whether a job finds the system empty, or is admitted, cannot be predicted, so each
 * choice is a mask and not a branch. Numbers travel in pairs, which SSE2 adds at once. Other processors get
 * the same arithmetic in plain C. */
#include "simulate.h"

#if (defined(__SSE2__) || defined(_M_X64)) && !defined(LEVELCROSS_PORTABLE)
#include <emmintrin.h>
typedef __m128d pair;
static inline pair make(double a, double b) { return _mm_set_pd(b, a); }
static inline pair load(const double *p) { return _mm_loadu_pd(p); }
static inline void store(double *p, pair a) { _mm_storeu_pd(p, a); }
static inline double first(pair a) { return _mm_cvtsd_f64(a); }
static inline pair firsts(pair a, pair b) { return _mm_unpacklo_pd(a, b); }
static inline pair seconds(pair a, pair b) { return _mm_unpackhi_pd(a, b); }
static inline pair add(pair a, pair b) { return _mm_add_pd(a, b); }
static inline pair sub(pair a, pair b) { return _mm_sub_pd(a, b); }
static inline pair mul(pair a, pair b) { return _mm_mul_pd(a, b); }
static inline pair least(pair a, pair b) { return _mm_min_pd(a, b); }
static inline pair most(pair a, pair b) { return _mm_max_pd(a, b); }
static inline pair below(pair a, pair b) { return _mm_cmplt_pd(a, b); }
static inline pair at_most(pair a, pair b) { return _mm_cmple_pd(a, b); }
static inline pair when(pair mask, pair a) { return _mm_and_pd(mask, a); }
static inline pair unless(pair mask, pair a) { return _mm_andnot_pd(mask, a); }
static inline pair either(pair a, pair b) { return _mm_or_pd(a, b); }
static inline size_t holds(pair mask) { return (size_t)_mm_movemask_pd(mask) & 1; }
#else
typedef struct { double a, b; } pair;
static inline double from_bits(int64_t bits) { double x; memcpy(&x, &bits, sizeof x); return x; }
static inline pair make(double a, double b) { return (pair){a, b}; }
static inline pair masks(int64_t a, int64_t b) { return make(from_bits(a), from_bits(b)); }
static inline pair load(const double *p) { return make(p[0], p[1]); }
static inline void store(double *p, pair x) { p[0] = x.a, p[1] = x.b; }
static inline double first(pair x) { return x.a; }
static inline pair firsts(pair x, pair y) { return make(x.a, y.a); }
static inline pair seconds(pair x, pair y) { return make(x.b, y.b); }
static inline pair add(pair x, pair y) { return make(x.a + y.a, x.b + y.b); }
static inline pair sub(pair x, pair y) { return make(x.a - y.a, x.b - y.b); }
static inline pair mul(pair x, pair y) { return make(x.a * y.a, x.b * y.b); }
static inline pair least(pair x, pair y) { return make(x.a < y.a ? x.a : y.a, x.b < y.b ? x.b : y.b); }
static inline pair most(pair x, pair y) { return make(x.a > y.a ? x.a : y.a, x.b > y.b ? x.b : y.b); }
static inline pair below(pair x, pair y) { return masks(-(x.a < y.a), -(x.b < y.b)); }
static inline pair at_most(pair x, pair y) { return masks(-(x.a <= y.a), -(x.b <= y.b)); }
static inline pair when(pair m, pair x) { return masks(sim_bits(m.a) & sim_bits(x.a), sim_bits(m.b) & sim_bits(x.b)); }
static inline pair unless(pair m, pair x) {
    return masks(~sim_bits(m.a) & sim_bits(x.a), ~sim_bits(m.b) & sim_bits(x.b));
}
static inline pair either(pair x, pair y) { return masks(sim_bits(x.a) | sim_bits(y.a), sim_bits(x.b) | sim_bits(y.b)); }
static inline size_t holds(pair mask) { return (size_t)sim_bits(mask.a) & 1; }
#endif

#if defined(_MSC_VER)
#define ALWAYS_INLINE __forceinline
#else
#define ALWAYS_INLINE inline __attribute__((always_inline))
#endif

static inline pair both(double a) { return make(a, a); }
static inline double second(pair a) { return first(seconds(a, a)); }
static inline pair magnitude(pair a) { return unless(both(-0.0), a); }
static inline void add_to(double *p, pair a) { store(p, add(load(p), a)); }

static void count_end(sim_walker *w, double level, double sign) {
    sim_ends *end = w->ends + sim_bin_index(w->bin_origin, level);
    end->count += sign;
    end->clock += sign * level / w->speed;
}

/* What the recursion hands to the tally. Kept apart, the two loops run faster than they do as one. */
#define CHUNK 128
typedef struct {
    pair levels, admitted; /* found and left; a mask */
    sim_bin *before, *after;
} visit;

typedef struct { pair levels, admitted_levels, squares, cubes; } powers;

static inline void tally(const visit *visits, size_t count, powers *totals) {
    const pair one = both(1), tie = both(SIM_TIE);
    powers sums = *totals;
    for (size_t i = 0; i < count; i++) {
        pair levels = visits[i].levels, admitted = visits[i].admitted, squared = mul(levels, levels);
        sums.levels = add(sums.levels, levels);
        sums.admitted_levels = add(sums.admitted_levels, when(admitted, levels));
        sums.squares = add(sums.squares, squared);
        sums.cubes = add(sums.cubes, mul(squared, levels));

        sim_bin *before = visits[i].before, *after = visits[i].after;
        pair distance = magnitude(sub(levels, make(before->mark, after->mark)));
        pair marked = when(at_most(distance, mul(levels, tie)), one);
        add_to(&before->count, firsts(one, marked));
        add_to(&before->sum, firsts(levels, squared));
        add_to(&after->count, when(admitted, seconds(one, marked)));
        add_to(&after->sum, when(admitted, seconds(levels, squared)));
    }
    *totals = sums;
}

/* Inlined with a constant rule, so that each rule gets a loop of its own. */
static ALWAYS_INLINE void walk(sim_walker *w, size_t stop, sim_sums *sums, const sim_rule rule) {
    const double *gaps = w->gaps, *works = w->works, *limits = w->limits;
    const size_t stride = w->limit_stride;
    const int64_t origin = w->bin_origin;
    sim_bin *const bins = w->bins;
    const pair scales = make(w->gap_scale * w->speed, w->work_scale), zero = both(0);
    const pair over = both(1 + SIM_TIE), under = both(1 - SIM_TIE);
    const double start = w->level;

    pair level = both(start), highest = both(w->highest), drawn = zero, wasted = zero;
    powers totals = {zero, zero, zero, zero};
    size_t admitted_count = 0, whole_count = 0, busy_count = 0;
    visit visits[CHUNK];
    for (size_t begin = w->next; begin < stop; begin += CHUNK) {
        size_t count = stop - begin < CHUNK ? stop - begin : CHUNK;
        for (size_t i = begin; i < begin + count; i++) {
            pair draws = mul(make(gaps[i], works[i]), scales);
            pair drop = firsts(draws, draws), work = seconds(draws, draws), limit = both(limits[i * stride]);
            pair busy = below(mul(drop, over), level);
            pair found = when(busy, sub(level, drop));
            pair idle = when(below(mul(level, over), drop), sub(drop, level));

            pair total = add(found, work), whole = at_most(zero, zero), admitted = whole, lost = zero;
            if (rule == SIM_ALL) {
                level = total;
            } else if (rule == SIM_PARTIAL) {
                whole = at_most(total, mul(limit, over));
                admitted = either(whole, below(found, mul(limit, under)));
                level = most(found, least(total, limit));
                lost = unless(whole, sub(total, level));
            } else {
                /* Decided from the level before the gap, so as not to wait for `found`. */
                pair room = rule == SIM_COMPLETE ? sub(mul(limit, over), work) : mul(limit, over);
                whole = admitted = when(at_most(zero, room), at_most(level, add(mul(drop, over), room)));
                level = add(found, when(whole, work));
                /* A tie is made exact, or rounding would build up in a system that never empties. */
                pair miss = magnitude(sub(rule == SIM_COMPLETE ? total : found, limit));
                if (holds(when(whole, below(miss, mul(limit, both(SIM_TIE))))))
                    level = rule == SIM_COMPLETE ? limit : add(limit, work);
                lost = unless(whole, work);
            }

            size_t taken = holds(admitted);
            admitted_count += taken;
            whole_count += holds(whole);
            busy_count += holds(busy);
            highest = most(highest, level);
            drawn = add(drawn, draws);
            wasted = add(wasted, firsts(idle, lost));
            visits[i - begin] = (visit){
                firsts(found, level),
                admitted,
                bins + (1 - taken) * 2 * SIM_BINS + sim_bin_index(origin, first(found)),
                bins + SIM_BINS + sim_bin_index(origin, first(level)),
            };
        }
        tally(visits, count, &totals);
    }

    double count = (double)(stop - w->next), end = first(level), speed = w->speed;
    sums->arrivals += count;
    sums->admitted += (double)admitted_count;
    sums->losses += count - (double)whole_count;
    sums->found_empty += count - (double)busy_count;
    sums->time += first(drawn) / speed;
    sums->idle_time += first(wasted) / speed;
    sums->offered_work += second(drawn);
    sums->lost_work += second(wasted);
    sums->found += first(totals.levels);
    sums->found_by_admitted += first(totals.admitted_levels);
    sums->left_by_admitted += second(totals.admitted_levels);
    pair squares = totals.squares, cubes = totals.cubes;
    sums->area += (second(squares) - first(squares) + start * start - end * end) / (2 * speed);
    sums->square_area += (second(cubes) - first(cubes) + start * start * start - end * end * end) / (3 * speed);
    count_end(w, start, 1);
    count_end(w, end, -1);
    w->level = end;
    w->highest = first(highest);
    w->next = stop;
}

void sim_walk_straight(sim_walker *w, size_t stop, sim_sums *sums) {
    switch (w->rule) {
    case SIM_PARTIAL: walk(w, stop, sums, SIM_PARTIAL); break;
    case SIM_COMPLETE: walk(w, stop, sums, SIM_COMPLETE); break;
    case SIM_IMPATIENCE: walk(w, stop, sums, SIM_IMPATIENCE); break;
    default: walk(w, stop, sums, SIM_ALL);
    }
}
