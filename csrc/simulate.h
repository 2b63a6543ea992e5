/* Event-by-event simulation of a workload. The caller supplies the random draws, a block at a time. */
#ifndef LEVELCROSS_SIMULATE_H
#define LEVELCROSS_SIMULATE_H

#include "simulate_curve.h"

/* Levels this close, relatively, are equal: three jobs of 0.1 fit under a limit of 0.3. */
#define SIM_TIE 1e-11
/* A level's bin comes from its bits, 64 bins an octave, so that no range need be known in advance. */
#define SIM_BIN_SHIFT 46
#define SIM_BINS 4096

typedef enum sim_rule {
    SIM_ALL, SIM_PARTIAL, SIM_COMPLETE, SIM_IMPATIENCE, SIM_BALKING, SIM_CALLBACK, SIM_RISE
} sim_rule;
typedef enum sim_outcome { SIM_WHOLE, SIM_CUT, SIM_REFUSED, SIM_VACATION } sim_outcome;
typedef enum sim_status {
    SIM_PAUSED,         /* the arrivals asked for are done, or the log is full */
    SIM_NEED_VACATIONS,
    SIM_NEED_CURVES,    /* the level has passed `top` */
    SIM_PAST_HORIZON,
    SIM_NO_ARRIVALS,    /* the next arrival never comes */
    SIM_FAILED          /* the callback failed */
} sim_status;

/* Totals over one batch of arrivals. */
typedef struct {
    double arrivals, admitted, losses, found_empty;
    double time, idle_time;
    double offered_work, lost_work;
    double found, found_by_admitted, left_by_admitted; /* sums of the level */
    double area, square_area; /* integrals over time of the level and its square */
} sim_sums;

/* Levels seen at arrivals. `marked` counts those equal to `mark`, the bin's one candidate for an atom. */
typedef struct { double count, marked, sum, squares, mark, unused; } sim_bin;
/* Stretches of the path add their upper end and subtract their lower: enough to recover the time in each bin. */
typedef struct { double count, clock; } sim_ends;
typedef struct { double gap, rise_time, found, left, outcome; } sim_event;
/* Integrals of 1 / rate, level / rate and level^2 / rate. */
typedef struct { sim_curve clock, area, square_area; } sim_flow;

/* Sets the work let in, or a negative number for a job turned away. Returns nonzero on failure. */
typedef int (*sim_admit)(void *context, double level, double work, double *entered);

typedef struct {
    /* The model. */
    sim_rule rule;
    double speed;     /* for sim_walk_straight alone */
    sim_flow fall, rise;
    int by_hazard;    /* gaps are in units of `hazard`, the integral of arrival rate / speed, and not of time */
    sim_curve hazard, join;
    double rate_when_empty, join_when_empty;
    double top;       /* the curves hold up to this level */
    sim_admit admit;
    void *context;

    /* The draws. `limits` holds uniform numbers under balking, and has stride 0 if it is constant. */
    const double *gaps, *works, *limits, *vacations;
    double gap_scale, work_scale;
    size_t limit_stride, next, vacation_count, next_vacation;

    /* The state. */
    double level, highest, time, horizon;
    double gap_spent; /* the part of the current gap that vacations have used */

    /* The results. */
    int64_t bin_origin;
    sim_bin *bins;    /* 3 x SIM_BINS: found by the admitted, left by the admitted, found by the refused */
    sim_ends *ends;   /* 2 x SIM_BINS: falling and rising */
    sim_event *log;   /* optional, and written by sim_walk alone */
    size_t log_size, logged;
} sim_walker;

/* Any model: takes the draws from `next` up to `stop`, unless the status says what it needs first. */
sim_status sim_walk(sim_walker *walker, size_t stop, sim_sums *sums);

/* Constant rates, no vacations and a rule up to SIM_IMPATIENCE, without a branch. To save time it puts only the first
 * and last level into `ends`: the rest are in `bins`, as levels left less levels found. */
void sim_walk_straight(sim_walker *walker, size_t stop, sim_sums *sums);

static inline size_t sim_bin_index(int64_t origin, double level) {
    int64_t offset = sim_bits(level) - origin;
    size_t index = (size_t)((offset > 0 ? offset : 0) >> SIM_BIN_SHIFT);
    return index < SIM_BINS ? index : SIM_BINS - 1;
}

#endif
