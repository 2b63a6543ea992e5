/* The walk for constant rates. Whether a job finds the system empty, or is admitted, cannot be predicted, so each
 * choice is a mask and not a branch. Numbers travel in pairs, which SSE2 adds at once. Other processors get
 * the same arithmetic in plain C. */
#include "simulate.h"

static inline double from_bits(int64_t bits) { double x; memcpy(&x, &bits, sizeof x); return x; }
static inline int64_t bits_at(const double *p) { int64_t bits; memcpy(&bits, p, sizeof bits); return bits; }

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
static inline int holds(pair mask) { return _mm_movemask_pd(mask) & 1; }
#else
typedef struct { double a, b; } pair;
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
static inline int holds(pair mask) { return (int)(sim_bits(mask.a) & 1); }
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

/* Whether two levels differ, but by no more than 2^15 units in the last place, which is less than SIM_TIE. */
static inline int nearly(pair a, pair b) {
    int64_t apart = sim_bits(first(a)) - sim_bits(first(b));
    return ((uint64_t)(apart + 32768) <= 65536) & (apart != 0);
}

static void count_end(sim_walker *w, double level, double sign) {
    sim_ends *end = w->ends + sim_bin_index(w->bin_origin, level);
    end->count += sign;
    end->clock += sign * level / w->speed;
}

/* What the recursion hands to the tally. Short turns let the processor overlap one with the other. */
#define CHUNK 8
typedef struct {
    double levels[2];   /* found and left */
    double clamped[2];  /* the same, moved into the range of the bins */
    double admitted[2]; /* a mask */
} visit;

typedef struct {
    pair levels, admitted_levels, squares, cubes, highest;
    int64_t admitted, found_empty;
} totals;

static ALWAYS_INLINE void tally(const sim_walker *w, const visit *visits, size_t count, totals *t) {
    const pair one = both(1), tie = both(SIM_TIE);
    const int64_t origin = w->bin_origin;
    sim_bin *const bins = w->bins;
    for (const visit *v = visits; v < visits + count; v++) {
        pair levels = load(v->levels), admitted = load(v->admitted), squared = mul(levels, levels);
        t->levels = add(t->levels, levels);
        t->admitted_levels = add(t->admitted_levels, when(admitted, levels));
        t->squares = add(t->squares, squared);
        t->cubes = add(t->cubes, mul(squared, levels));
        t->highest = most(t->highest, levels);
        int64_t taken = bits_at(v->admitted);
        t->admitted -= taken;
        t->found_empty += bits_at(v->levels) == 0;

        sim_bin *before = bins + (~taken & 2 * SIM_BINS) + ((bits_at(v->clamped) - origin) >> SIM_BIN_SHIFT);
        sim_bin *after = bins + SIM_BINS + ((bits_at(v->clamped + 1) - origin) >> SIM_BIN_SHIFT);
        pair distance = magnitude(sub(levels, make(before->mark, after->mark)));
        pair marked = when(at_most(distance, mul(levels, tie)), one);
        add_to(&before->count, firsts(one, marked));
        add_to(&before->sum, firsts(levels, squared));
        add_to(&after->count, when(admitted, seconds(one, marked)));
        add_to(&after->sum, when(admitted, seconds(levels, squared)));
    }
}

/* Inlined with constant `rule` and `stride`, so that each case gets a loop of its own. In the recursion only the
 * first number of a pair counts. */
static ALWAYS_INLINE void walk(sim_walker *w, size_t stop, sim_sums *sums, const sim_rule rule, const size_t stride) {
    const double *gaps = w->gaps, *works = w->works, *limits = w->limits;
    const double start = w->level, speed = w->speed;
    const pair gap_scale = both(w->gap_scale * speed), work_scale = both(w->work_scale), fixed = both(limits[0]);
    const pair zero = both(0), over = both(1 + SIM_TIE), under = both(1 - SIM_TIE);
    const pair bottom = both(from_bits(w->bin_origin));
    const pair top = both(from_bits(w->bin_origin + ((int64_t)(SIM_BINS - 1) << SIM_BIN_SHIFT)));

    pair level = both(start), drops = zero, offered = zero, shortfall = zero, lost = zero;
    totals t = {zero, zero, zero, zero, both(w->highest), 0, 0};
    int64_t fitted = 0;
    visit visits[CHUNK];
    for (size_t begin = w->next; begin < stop; begin += CHUNK) {
        size_t count = stop - begin < CHUNK ? stop - begin : CHUNK;
        for (size_t i = 0; i < count; i++) {
            pair drop = mul(make(gaps[begin + i], 0), gap_scale), work = mul(make(works[begin + i], 0), work_scale);
            pair limit = stride ? both(limits[begin + i]) : fixed;
            pair generous_drop = mul(drop, over), rest = sub(level, drop);
            pair found = when(below(generous_drop, level), rest), admitted = at_most(zero, zero);

            if (rule == SIM_ALL) {
                level = add(found, work);
            } else if (rule == SIM_PARTIAL) {
                pair total = add(found, work), whole = at_most(total, mul(limit, over));
                admitted = either(whole, below(found, mul(limit, under)));
                level = most(found, least(total, limit));
                lost = add(lost, unless(whole, sub(total, level)));
                fitted += holds(whole);
            } else {
                /* Decided from the level before the gap, so as not to wait for `found`. */
                pair room = rule == SIM_COMPLETE ? sub(mul(limit, over), work) : mul(limit, over);
                admitted = at_most(level, add(generous_drop, room));
                if (rule == SIM_COMPLETE) admitted = when(at_most(zero, room), admitted);
                level = add(found, when(admitted, work));
                lost = add(lost, unless(admitted, work));
                /* A tie is made exact, or rounding would build up in a system that never empties. */
                if (nearly(rule == SIM_COMPLETE ? level : found, limit) && holds(admitted))
                    level = rule == SIM_COMPLETE ? limit : add(limit, work);
            }

            drops = add(drops, drop);
            offered = add(offered, work);
            shortfall = add(shortfall, least(rest, zero));
            pair levels = firsts(found, level);
            store(visits[i].levels, levels);
            store(visits[i].clamped, least(most(levels, bottom), top));
            store(visits[i].admitted, firsts(admitted, admitted));
        }
        tally(w, visits, count, &t);
    }

    double count = (double)(stop - w->next), end = first(level), idle = -first(shortfall);
    sums->arrivals += count;
    sums->admitted += (double)t.admitted;
    sums->losses += count - (double)(rule == SIM_PARTIAL ? fitted : t.admitted);
    sums->found_empty += (double)t.found_empty;
    sums->time += first(drops) / speed;
    sums->idle_time += idle > SIM_TIE * first(drops) ? idle / speed : 0;
    sums->offered_work += first(offered);
    sums->lost_work += first(lost);
    sums->found += first(t.levels);
    sums->found_by_admitted += first(t.admitted_levels);
    sums->left_by_admitted += second(t.admitted_levels);
    sums->area += (second(t.squares) - first(t.squares) + start * start - end * end) / (2 * speed);
    sums->square_area += (second(t.cubes) - first(t.cubes) + start * start * start - end * end * end) / (3 * speed);
    count_end(w, start, 1);
    count_end(w, end, -1);
    w->level = end;
    w->highest = second(t.highest);
    w->next = stop;
}

static ALWAYS_INLINE void walk_limited(sim_walker *w, size_t stop, sim_sums *sums, const sim_rule rule) {
    if (w->limit_stride) walk(w, stop, sums, rule, 1);
    else walk(w, stop, sums, rule, 0);
}

void sim_walk_straight(sim_walker *w, size_t stop, sim_sums *sums) {
    switch (w->rule) {
    case SIM_PARTIAL: walk_limited(w, stop, sums, SIM_PARTIAL); break;
    case SIM_COMPLETE: walk_limited(w, stop, sums, SIM_COMPLETE); break;
    case SIM_IMPATIENCE: walk_limited(w, stop, sums, SIM_IMPATIENCE); break;
    default: walk(w, stop, sums, SIM_ALL, 0);
    }
}
