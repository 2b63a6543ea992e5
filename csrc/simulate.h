/* Event-by-event simulation of a workload. The caller supplies the random draws, a block at a time. */
#ifndef LEVELCROSS_SIMULATE_H
#define LEVELCROSS_SIMULATE_H

#include <math.h>

#include "simulate_curve.h"
#include "simulate_draws.h"
#include "simulate_servers.h"

/* Levels this close, relatively, are equal: three jobs of 0.1 fit under a limit of 0.3. */
#define SIM_TIE 1e-11
/* A level's bin comes from its bits, 64 bins an octave, so that no range need be known in advance. */
#define SIM_BIN_SHIFT 46
#define SIM_BINS 4096
/* The walkers that the straight walk takes at once: as many as there are doubles in an AVX register. */
#define SIM_LANES 4

/* How a job enters: by a built-in policy, by a user's, or slowly, as the on-period of a mountain. */
typedef enum sim_entry {
    SIM_ALL, SIM_PARTIAL, SIM_COMPLETE, SIM_IMPATIENCE, SIM_BALKING, SIM_CALLBACK, SIM_RISE
} sim_entry;
typedef enum sim_outcome { SIM_WHOLE, SIM_CUT, SIM_REFUSED, SIM_VACATION } sim_outcome;
typedef enum sim_status {
    SIM_PAUSED,         /* the arrivals asked for are done, or the log is full */
    SIM_NEED_VACATIONS,
    SIM_NEED_CURVES,    /* the level has passed `top` */
    SIM_NEED_SPACE,     /* the heap of the jobs present is full */
    SIM_PAST_HORIZON,
    SIM_NO_ARRIVALS,    /* the next arrival never comes */
    SIM_FAILED          /* the callback failed */
} sim_status;

/* Totals over one batch of arrivals. A server's time is counted when it is next offered a job. */
typedef struct {
    double arrivals, admitted, losses, found_empty;
    double prompt; /* those admitted that found no more than `prompt_level` */
    double time;
    double server_time, idle_time; /* added up over the servers */
    double offered_work, lost_work;
    double found, found_squares, found_by_admitted, left_by_admitted; /* sums of the level */
    double area, square_area; /* integrals over `server_time` of the level and its square */
} sim_sums;

/* Levels seen at arrivals. `marked` counts those equal to `mark`, the bin's one candidate for an atom. */
typedef struct { double count, marked, sum, squares, mark; } sim_bin;
typedef enum sim_table { SIM_FOUND_BY_ADMITTED, SIM_LEFT_BY_ADMITTED, SIM_FOUND_BY_REFUSED } sim_table;
/* Stretches of the path add their upper end and subtract their lower: enough to recover the time in each bin. */
typedef struct { double count, clock; } sim_ends;
typedef struct {
    double gap, rise_time, found, left;
    int32_t outcome, server;
} sim_event;
/* Integrals of 1 / rate, level / rate and level^2 / rate. */
typedef struct { sim_curve clock, area, square_area; } sim_flow;

/* Sets the work let in, or a negative number for a job turned away. Returns nonzero on failure. */
typedef int (*sim_admit)(void *context, double level, double work, double *entered);

typedef struct {
    /* The model. */
    sim_entry entry;
    double speed;     /* if the level only ever falls in a straight line to the next arrival, and otherwise 0 */
    double slowness;  /* 1 / speed */
    sim_flow fall, rise;
    int by_hazard;    /* gaps are in units of `hazard`, the integral of arrival rate / speed, and not of time */
    sim_curve hazard, join;
    double rate_when_empty, join_when_empty;
    double top;       /* the curves hold up to this level */
    sim_admit admit;
    void *context;

    /* The draws. `limits` holds uniform numbers under balking, and has stride 0 if it is constant. */
    const double *gaps, *works, *limits, *vacations;
    const double *routes; /* uniform numbers, under random routing */
    /* The straight walk may be given these in place of `gaps` or `works`, and then draws exponentials as it goes. */
    sim_bit_generator *gap_stream, *work_stream;
    double gap_scale, work_scale;
    size_t limit_stride, next, vacation_count, next_vacation;

    /* The state. */
    double level;     /* that the last event left at its server */
    double highest, time, horizon;
    double gap_spent; /* the part of the current gap that vacations have used */
    sim_instant now;  /* sim_walk alone keeps this and the next two */
    sim_servers servers;
    sim_present present;

    /* The results. */
    double prompt_level;
    int64_t bin_origin;
    sim_bin *bins;    /* optional: SIM_BINS for each sim_table */
    sim_ends *ends;   /* with `bins`: SIM_BINS for falling stretches, then as many for rising ones */
    sim_event *log;   /* optional, and written by sim_walk alone */
    size_t log_size, logged;
} sim_walker;

/* Any model: takes the draws from `next` up to `stop`, unless the status says what it needs first. Several servers
 * need a `speed`. */
sim_status sim_walk(sim_walker *walker, size_t stop, sim_sums *sums);

/* Adds the time of each of several servers since it was last offered a job. */
void sim_settle(sim_walker *walker, sim_sums *sums);

/* The straight walk: one server with a `speed`, no capacity, and an entry up to SIM_IMPATIENCE. It takes `count` draws
 * from each of up to SIM_LANES walkers of one model. Both forms give the same bits, whichever walkers go together.
 * To save time it leaves `ends` alone: they are in `bins`, as levels left less levels found. Without bins it
 * leaves `square_area` alone too. */
void sim_walk_straight(sim_walker *const *walkers, size_t lanes, size_t count, sim_sums *const *sums);
void sim_walk_straight_avx2(sim_walker *const *walkers, size_t lanes, size_t count, sim_sums *const *sums);

static inline size_t sim_bin_index(int64_t origin, double level) {
    int64_t offset = sim_bits(level) - origin;
    size_t index = (size_t)((offset > 0 ? offset : 0) >> SIM_BIN_SHIFT);
    return index < SIM_BINS ? index : SIM_BINS - 1;
}

static inline double sim_from_bits(int64_t bits) {
    double x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

/* x if the condition holds, and otherwise 0: by a mask, for a condition that a branch would mispredict. */
static inline double sim_when(int condition, double x) { return sim_from_bits(sim_bits(x) & -(int64_t)condition); }

/* Adds a level to its bin if `counts` is 1, and does nothing if it is 0. */
static inline void sim_count_level(sim_bin *table, int64_t origin, double level, int counts) {
    sim_bin *bin = table + sim_bin_index(origin, level);
    bin->count += counts;
    bin->marked += counts & (fabs(level - bin->mark) <= SIM_TIE * level);
    level = sim_when(counts, level);
    bin->sum += level;
    bin->squares += level * level;
}

/* Puts the levels that one job found and left into the bins. */
static inline void sim_count_levels(const sim_walker *w, double found, double left, int admitted) {
    size_t table = admitted ? SIM_FOUND_BY_ADMITTED : SIM_FOUND_BY_REFUSED;
    sim_count_level(w->bins + table * SIM_BINS, w->bin_origin, found, 1);
    sim_count_level(w->bins + SIM_LEFT_BY_ADMITTED * SIM_BINS, w->bin_origin, left, admitted);
}

#endif
