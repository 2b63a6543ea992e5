/* The walk that handles every model. */
#include "simulate.h"

#include <math.h>

/* The way from one event to the next. */
typedef struct {
    double found, time, idle_time;
    double spent; /* in the units of the gap */
    int arrives;  /* otherwise the system has emptied first, and a vacation begins */
} descent;

static descent descend(const sim_walker *w, double gap) {
    descent d = {w->level, 0, 0, gap, 1};
    if (gap <= 0) return d;
    const sim_curve *clock = &w->fall.clock, *pace = w->by_hazard ? &w->hazard : clock;
    double start = sim_curve_integral(pace, w->level);
    double room = w->level > 0 ? start - pace->at_zero : 0;
    d.found = gap * (1 + SIM_TIE) < room ? fmin(sim_curve_inverse(pace, start - gap), w->level) : 0;

    if (!w->by_hazard) d.time = fmin(gap, room);
    else if (w->level > 0) d.time = sim_curve_integral(clock, w->level) - sim_curve_integral(clock, d.found);
    if (w->by_hazard && d.found == SIM_TINY) /* the level has underflowed, and the clock with it */
        d.time += (sim_curve_integral(pace, SIM_TINY) - (start - gap)) / w->rate_when_empty;

    if (gap <= room * (1 + SIM_TIE)) return d;
    if (w->vacations) {
        d.spent = room;
        d.arrives = 0;
    } else {
        d.idle_time = w->by_hazard ? (gap - room) / w->rate_when_empty : gap - room;
        d.time += d.idle_time;
    }
    return d;
}

/* What an arrival does. */
typedef struct {
    double left, lost_work;
    sim_outcome outcome;
} jump;

static jump apply_rule(const sim_walker *w, double found, double work, double limit) {
    jump whole = {found + work, 0, SIM_WHOLE}, refused = {found, work, SIM_REFUSED};
    /* A tie is made exact, or rounding would build up in a system that never empties. */
    double reach = limit * (1 + SIM_TIE), short_of = limit * (1 - SIM_TIE);
    switch (w->rule) {
    case SIM_PARTIAL:
    case SIM_COMPLETE:
        if (whole.left <= reach) return (jump){whole.left < short_of ? whole.left : limit, 0, SIM_WHOLE};
        if (w->rule == SIM_COMPLETE || found >= short_of) return refused;
        return (jump){limit, whole.left - limit, SIM_CUT};
    case SIM_IMPATIENCE:
        return found <= reach ? (jump){(found < short_of ? found : limit) + work, 0, SIM_WHOLE} : refused;
    case SIM_BALKING:
        return limit < (found > 0 ? sim_curve_value(&w->join, found) : w->join_when_empty) ? whole : refused;
    default:
        return whole;
    }
}

static sim_status take_job(const sim_walker *w, double found, double work, jump *j) {
    if (w->rule == SIM_CALLBACK) {
        double entered;
        if (w->admit(w->context, found, work, &entered)) return SIM_FAILED;
        if (entered < 0) *j = (jump){found, work, SIM_REFUSED};
        else *j = (jump){found + entered, work - entered, entered < work ? SIM_CUT : SIM_WHOLE};
    } else if (w->rule == SIM_RISE) {
        const sim_curve *clock = &w->rise.clock;
        double target = sim_curve_integral(clock, found) + work;
        if (clock->cells && target > clock->totals[clock->cells]) return SIM_NEED_CURVES;
        *j = (jump){work > 0 ? fmax(sim_curve_inverse(clock, target), found) : found, 0, SIM_WHOLE};
        if (j->left > w->top) return SIM_NEED_CURVES;
    } else {
        *j = apply_rule(w, found, work, w->limits[w->next * w->limit_stride]);
    }
    return SIM_PAUSED;
}

static void count_level(const sim_walker *w, size_t table, double level) {
    sim_bin *bin = w->bins + table * SIM_BINS + sim_bin_index(w->bin_origin, level);
    bin->count += 1;
    bin->marked += fabs(level - bin->mark) <= SIM_TIE * level;
    bin->sum += level;
    bin->squares += level * level;
}

static void count_stretch(const sim_walker *w, const sim_flow *flow, double low, double high, sim_sums *sums) {
    if (low >= high) return;
    sim_ends *ends = w->ends + (flow == &w->rise ? SIM_BINS : 0);
    sim_ends *upper = ends + sim_bin_index(w->bin_origin, high), *lower = ends + sim_bin_index(w->bin_origin, low);
    upper->count += 1;
    upper->clock += sim_curve_integral(&flow->clock, high);
    lower->count -= 1;
    lower->clock -= sim_curve_integral(&flow->clock, low);
    sums->area += sim_curve_integral(&flow->area, high) - sim_curve_integral(&flow->area, low);
    sums->square_area += sim_curve_integral(&flow->square_area, high) - sim_curve_integral(&flow->square_area, low);
}

static void count_arrival(const sim_walker *w, double found, double work, jump j, sim_sums *sums) {
    sums->arrivals += 1;
    sums->losses += j.outcome != SIM_WHOLE;
    sums->found_empty += found == 0;
    sums->offered_work += work;
    sums->lost_work += j.lost_work;
    sums->found += found;
    if (j.outcome == SIM_REFUSED) {
        count_level(w, 2, found);
        return;
    }
    sums->admitted += 1;
    sums->found_by_admitted += found;
    sums->left_by_admitted += j.left;
    count_level(w, 0, found);
    count_level(w, 1, j.left);
}

sim_status sim_walk(sim_walker *w, size_t stop, sim_sums *sums) {
    while (w->next < stop && !(w->log && w->logged == w->log_size)) {
        if (w->level > w->top) return SIM_NEED_CURVES;
        /* Nothing changes until the event is certain, so that it can be tried again once a need is met. */
        double gap = w->gaps[w->next] * w->gap_scale, work = w->works[w->next] * w->work_scale;
        descent d = descend(w, gap - w->gap_spent);
        if (!(d.time < INFINITY)) return SIM_NO_ARRIVALS;
        if (w->time + d.time > w->horizon) return SIM_PAST_HORIZON;

        jump j = {0, 0, SIM_VACATION};
        if (d.arrives) {
            sim_status status = take_job(w, d.found, work, &j);
            if (status != SIM_PAUSED) return status;
            count_arrival(w, d.found, work, j, sums);
            w->gap_spent = 0;
            w->next++;
        } else {
            if (w->next_vacation == w->vacation_count) return SIM_NEED_VACATIONS;
            j.left = w->vacations[w->next_vacation++];
            w->gap_spent += d.spent;
        }

        double elapsed = d.time;
        count_stretch(w, &w->fall, d.found, w->level, sums);
        if (w->rule == SIM_RISE) {
            count_stretch(w, &w->rise, d.found, j.left, sums);
            elapsed += work;
        }
        sums->time += elapsed;
        sums->idle_time += d.idle_time;
        w->time += elapsed;
        w->level = j.left;
        if (j.left > w->highest) w->highest = j.left;
        if (w->log) w->log[w->logged++] = (sim_event){d.time, elapsed - d.time, d.found, j.left, j.outcome};
    }
    return SIM_PAUSED;
}
