/* What a walk must remember beyond one level: the workloads of several servers, and the jobs present. */
#ifndef LEVELCROSS_SIMULATE_SERVERS_H
#define LEVELCROSS_SIMULATE_SERVERS_H

#include <stddef.h>
#include <stdint.h>

/* A reading of the work clock, which counts the work that one busy server would have done. It is the sum of two
 * doubles, so that the difference of two readings keeps all its digits however long the run has been. */
typedef struct { double high, low; } sim_instant;

/* Knuth's two-sum: `low` gathers what rounding takes from `high`. */
static inline sim_instant sim_after(sim_instant instant, double step) {
    double high = instant.high + step;
    double taken = high - instant.high;
    double rounding = (instant.high - (high - taken)) + (step - taken);
    return (sim_instant){high, instant.low + rounding};
}

static inline double sim_between(sim_instant earlier, sim_instant later) {
    return (later.high - earlier.high) + (later.low - earlier.low);
}

/* A level at an instant. It falls with the work clock, so it need not be touched until it is next looked at. */
typedef struct {
    sim_instant since;
    double level;
} sim_backlog;

/* The reading at which a backlog is done, to one double. */
static inline double sim_due(sim_backlog backlog) { return backlog.since.high + (backlog.since.low + backlog.level); }

typedef enum sim_routing { SIM_LEAST_WORK, SIM_RANDOM, SIM_ROUND_ROBIN } sim_routing;

/* A node of a tournament tree: of the servers below it, the one that is done first. `due` holds the bits of a
 * positive double, which are in the same order as the numbers and quicker to compare. */
typedef struct { int64_t due, server; } sim_match;

typedef struct {
    size_t count;
    sim_routing routing;
    size_t turn;           /* the next server of a round robin */
    sim_backlog *backlogs; /* one for each server */
    size_t leaves;         /* the least power of two that is no less than `count` */
    sim_match *tree;       /* 2 x leaves nodes, of which node 1 is the root */
} sim_servers;

/* Sets the tree up from the backlogs. */
void sim_servers_prepare(sim_servers *servers);
/* The server that the next job is offered to. Only random routing reads `uniform`, a draw from [0, 1). */
size_t sim_servers_choose(const sim_servers *servers, const double *uniform);
/* Records what that job has left behind, in time that grows as the logarithm of the number of servers. */
void sim_servers_update(sim_servers *servers, size_t server, sim_backlog backlog);

/* A job that is present until `backlog`, its own work and all that is ahead of it, is done. */
typedef struct {
    double due;
    sim_backlog backlog;
    int64_t room;
} sim_job;

/* The jobs present. A room holds up to `capacity` of them: there is one room in all, or one for each server. */
typedef struct {
    int64_t capacity; /* 0 if there is no limit, and then nothing is kept */
    int64_t *occupancy; /* of each room */
    sim_job *heap;    /* binary, with the first to leave on top */
    size_t count, space;
} sim_present;

/* Lets go the jobs that are done by `now`, or within a relative `tie` of that. */
void sim_present_release(sim_present *present, sim_instant now, double tie);
/* There must be space in the heap. */
void sim_present_add(sim_present *present, size_t room, sim_backlog backlog);

#endif
