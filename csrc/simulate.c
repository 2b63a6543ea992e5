/* The walk that handles every model. Each event is a descent of one server's level, and then a jump. */
#include "simulate.h"

/* The way to the next event. */
typedef struct {
    size_t server;
    double start, found;           /* that server's level after its last event, and at this one */
    double server_time, idle_time; /* between those two */
    double time;                   /* since the last event at any server */
    sim_instant now;               /* the work clock at this event */
    double spent;                  /* in the units of the gap */
    int arrives;                   /* otherwise the system has emptied first, and a vacation begins */
} descent;

/* One server at a constant speed, which has had the time to do the work `drop`. */
static inline void fall_straight(descent *d, double start, double drop, double slowness) {
    d->start = start;
    d->found = sim_when(drop * (1 + SIM_TIE) < start, start - drop);
    d->idle_time = sim_when(start * (1 + SIM_TIE) < drop, drop - start) * slowness;
}

static inline descent descend_straight(const sim_walker *w, double gap) {
    double drop = gap * w->speed;
    descent d = {.time = gap, .server_time = gap, .now = sim_after(w->now, drop), .arrives = 1};
    if (w->servers.count == 1) {
        fall_straight(&d, w->level, drop, w->slowness);
        return d;
    }
    d.server = sim_servers_choose(&w->servers, w->routes ? w->routes + w->next : NULL);
    sim_backlog backlog = w->servers.backlogs[d.server];
    drop = sim_between(backlog.since, d.now);
    d.server_time = drop * w->slowness;
    fall_straight(&d, backlog.level, drop, w->slowness);
    return d;
}

/* One server, whose level uses the gap up along a curve: the clock, or the hazard if arrivals depend on the level. */
static inline void fall_curved(descent *d, const sim_walker *w, double gap) {
    const sim_curve *clock = &w->fall.clock;
    const sim_curve *gauge = w->by_hazard ? &w->hazard : clock;
    double at_start = sim_curve_integral(gauge, w->level);
    double to_empty = w->level > 0 ? at_start - gauge->at_zero : 0;
    d->found = gap * (1 + SIM_TIE) < to_empty ? fmin(sim_curve_inverse(gauge, at_start - gap), w->level) : 0;

    if (!w->by_hazard) d->time = fmin(gap, to_empty);
    else if (w->level > 0) d->time = sim_curve_integral(clock, w->level) - sim_curve_integral(clock, d->found);
    if (w->by_hazard && d->found == SIM_TINY) /* the level has underflowed, and the clock with it */
        d->time += (sim_curve_integral(gauge, SIM_TINY) - (at_start - gap)) / w->rate_when_empty;

    if (gap <= to_empty * (1 + SIM_TIE)) return;
    if (w->vacations) {
        d->spent = to_empty;
        d->arrives = 0;
    } else {
        d->idle_time = w->by_hazard ? (gap - to_empty) / w->rate_when_empty : gap - to_empty;
        d->time += d->idle_time;
    }
}

static inline descent descend_curved(const sim_walker *w, double gap) {
    descent d = {.start = w->level, .found = w->level, .arrives = 1};
    if (gap > 0) fall_curved(&d, w, gap);
    d.server_time = d.time;
    d.now = sim_after(w->now, d.start - d.found);
    return d;
}

/* The room whose capacity counts for a job that is offered to this server. */
static size_t room_of(const sim_walker *w, size_t server) { return w->servers.routing == SIM_LEAST_WORK ? 0 : server; }

static inline int is_full(sim_walker *w, const descent *d) {
    sim_present *present = &w->present;
    sim_present_release(present, d->now, SIM_TIE);
    /* A speed that vanishes at zero can leave a sliver of a job, which the work clock would take for a tie. */
    if (present->capacity == 1 && !w->vacations) return d->found > 0;
    return present->occupancy[room_of(w, d->server)] >= present->capacity;
}

/* What an arrival does. */
typedef struct {
    double left, lost_work;
    sim_outcome outcome;
} jump;

static inline jump refusal(double found, double work) { return (jump){found, work, SIM_REFUSED}; }

static inline jump apply_policy(const sim_walker *w, double found, double work, double limit) {
    jump whole = {found + work, 0, SIM_WHOLE};
    /* A tie is made exact, or rounding would build up in a system that never empties. */
    double reach = limit * (1 + SIM_TIE);
    double short_of = limit * (1 - SIM_TIE);
    switch (w->entry) {
    case SIM_PARTIAL:
    case SIM_COMPLETE:
        if (whole.left < short_of) return whole;
        if (whole.left <= reach) return (jump){limit, 0, SIM_WHOLE};
        if (w->entry == SIM_COMPLETE || found >= short_of) return refusal(found, work);
        return (jump){limit, whole.left - limit, SIM_CUT};
    case SIM_IMPATIENCE:
        if (found < short_of) return whole;
        return found <= reach ? (jump){limit + work, 0, SIM_WHOLE} : refusal(found, work);
    case SIM_BALKING: {
        double chance = found > 0 ? sim_curve_value(&w->join, found) : w->join_when_empty;
        return limit < chance ? whole : refusal(found, work);
    }
    default:
        return whole;
    }
}

static inline sim_status ask_user(const sim_walker *w, double found, double work, jump *j) {
    double entered;
    if (w->admit(w->context, found, work, &entered)) return SIM_FAILED;
    if (entered < 0) *j = refusal(found, work);
    else *j = (jump){found + entered, work - entered, entered < work ? SIM_CUT : SIM_WHOLE};
    return SIM_PAUSED;
}

/* An on-period of a mountain, which lasts for `duration`. */
static inline sim_status climb(const sim_walker *w, double found, double duration, jump *j) {
    const sim_curve *clock = &w->rise.clock;
    double target = sim_curve_integral(clock, found) + duration;
    if (clock->cells && target > clock->totals[clock->cells]) return SIM_NEED_CURVES;
    *j = (jump){duration > 0 ? fmax(sim_curve_inverse(clock, target), found) : found, 0, SIM_WHOLE};
    return j->left > w->top ? SIM_NEED_CURVES : SIM_PAUSED;
}

static inline sim_status take_job(sim_walker *w, const descent *d, double work, jump *j) {
    if (w->present.capacity && is_full(w, d)) *j = refusal(d->found, work);
    else if (w->entry == SIM_CALLBACK) return ask_user(w, d->found, work, j);
    else if (w->entry == SIM_RISE) return climb(w, d->found, work, j);
    else *j = apply_policy(w, d->found, work, w->limits[w->next * w->limit_stride]);
    return SIM_PAUSED;
}

static inline void count_ends(const sim_walker *w, sim_ends *ends, double low, double high, double clock_at_low,
                              double clock_at_high) {
    sim_ends *upper = ends + sim_bin_index(w->bin_origin, high);
    sim_ends *lower = ends + sim_bin_index(w->bin_origin, low);
    upper->count += 1;
    upper->clock += clock_at_high;
    lower->count -= 1;
    lower->clock -= clock_at_low;
}

static inline void count_curve(const sim_walker *w, const sim_flow *flow, double low, double high, sim_sums *sums) {
    if (low >= high) return;
    sums->area += sim_curve_integral(&flow->area, high) - sim_curve_integral(&flow->area, low);
    sums->square_area += sim_curve_integral(&flow->square_area, high) - sim_curve_integral(&flow->square_area, low);
    if (!w->bins) return;
    sim_ends *ends = w->ends + (flow == &w->rise ? SIM_BINS : 0);
    count_ends(w, ends, low, high, sim_curve_integral(&flow->clock, low), sim_curve_integral(&flow->clock, high));
}

static inline void count_descent(const sim_walker *w, const descent *d, sim_sums *sums) {
    double low = d->found, high = d->start;
    sums->time += d->time;
    sums->server_time += d->server_time;
    sums->idle_time += d->idle_time;
    if (!w->speed) {
        count_curve(w, &w->fall, low, high, sums);
        return;
    }
    double slowness = w->slowness;
    sums->area += (high * high - low * low) * (slowness / 2);
    sums->square_area += (high * high * high - low * low * low) * (slowness * (1.0 / 3));
    if (w->bins && low < high) count_ends(w, w->ends, low, high, low * slowness, high * slowness);
}

static inline void count_arrival(const sim_walker *w, double found, double work, jump j, sim_sums *sums) {
    int admitted = j.outcome != SIM_REFUSED;
    sums->arrivals += 1;
    sums->losses += j.outcome != SIM_WHOLE;
    sums->found_empty += found == 0;
    sums->offered_work += work;
    sums->lost_work += j.lost_work;
    sums->found += found;
    sums->found_squares += found * found;
    if (admitted) {
        sums->admitted += 1;
        sums->prompt += found <= w->prompt_level;
        sums->found_by_admitted += found;
        sums->left_by_admitted += j.left;
    }
    if (w->bins) sim_count_levels(w, found, j.left, admitted);
}

/* Moves the state on to just after the event. */
static inline void commit(sim_walker *w, const descent *d, jump j, double rise_time) {
    sim_backlog backlog = {d->now, j.left};
    if (w->servers.count > 1) sim_servers_update(&w->servers, d->server, backlog);
    if (w->present.capacity && j.outcome < SIM_REFUSED) sim_present_add(&w->present, room_of(w, d->server), backlog);
    w->now = d->now;
    w->time += d->time + rise_time;
    w->level = j.left;
    if (j.left > w->highest) w->highest = j.left;
    if (w->log) w->log[w->logged++] = (sim_event){d->time, rise_time, d->found, j.left, j.outcome, (int32_t)d->server};
}

sim_status sim_walk(sim_walker *w, size_t stop, sim_sums *sums) {
    while (w->next < stop && !(w->log && w->logged == w->log_size)) {
        if (w->level > w->top) return SIM_NEED_CURVES;
        if (w->present.capacity && w->present.count == w->present.space) return SIM_NEED_SPACE;

        /* Nothing changes until the event is certain, so that it can be tried again once a need is met. */
        double gap = w->gaps[w->next] * w->gap_scale;
        double work = w->works[w->next] * w->work_scale;
        descent d = w->speed ? descend_straight(w, gap) : descend_curved(w, gap - w->gap_spent);
        if (!(d.time < INFINITY)) return SIM_NO_ARRIVALS;
        if (w->time + d.time > w->horizon) return SIM_PAST_HORIZON;

        jump j = {0, 0, SIM_VACATION};
        if (d.arrives) {
            sim_status status = take_job(w, &d, work, &j);
            if (status != SIM_PAUSED) return status;
            count_arrival(w, d.found, work, j, sums);
            w->gap_spent = 0;
            w->next++;
        } else {
            if (w->next_vacation == w->vacation_count) return SIM_NEED_VACATIONS;
            j.left = w->vacations[w->next_vacation++];
            w->gap_spent += d.spent;
        }

        count_descent(w, &d, sums);
        double rise_time = 0;
        if (w->entry == SIM_RISE) {
            rise_time = work;
            count_curve(w, &w->rise, d.found, j.left, sums);
            sums->time += rise_time;
            sums->server_time += rise_time;
        }
        commit(w, &d, j, rise_time);
    }
    return SIM_PAUSED;
}

void sim_settle(sim_walker *w, sim_sums *sums) {
    if (w->servers.count == 1) return;
    for (size_t server = 0; server < w->servers.count; server++) {
        sim_backlog *backlog = w->servers.backlogs + server;
        double drop = sim_between(backlog->since, w->now);
        descent d = {.server_time = drop * w->slowness};
        fall_straight(&d, backlog->level, drop, w->slowness);
        count_descent(w, &d, sums);
        *backlog = (sim_backlog){w->now, d.found};
    }
}
