#include "simulate_servers.h"

#include "simulate_curve.h"

void sim_servers_prepare(sim_servers *servers) {
    sim_match *tree = servers->tree;
    for (size_t server = 0; server < servers->leaves; server++) {
        int64_t due = server < servers->count ? sim_bits(sim_due(servers->backlogs[server])) : INT64_MAX;
        tree[servers->leaves + server] = (sim_match){due, (int64_t)server};
    }
    for (size_t node = servers->leaves - 1; node > 0; node--) {
        sim_match left = tree[2 * node], right = tree[2 * node + 1];
        tree[node] = left.due <= right.due ? left : right;
    }
}

size_t sim_servers_choose(const sim_servers *servers, const double *uniform) {
    switch (servers->routing) {
    case SIM_RANDOM: return (size_t)(*uniform * (double)servers->count);
    case SIM_ROUND_ROBIN: return servers->turn;
    default: return (size_t)servers->tree[1].server; /* of idle servers, the one that has been idle longest */
    }
}

/* Plays again the matches on the way from a server's leaf to the root. A tie goes to the left. The winner cannot be
 * predicted, so it is chosen by a mask and not by a branch. */
static void replay_matches(sim_servers *servers, size_t server, double due) {
    sim_match *tree = servers->tree;
    sim_match winner = {sim_bits(due), (int64_t)server};
    size_t node = servers->leaves + server;
    tree[node] = winner;
    for (; node > 1; node /= 2) {
        sim_match rival = tree[node ^ 1];
        int64_t rival_is_left = (int64_t)(node & 1);
        int64_t rival_wins = -(int64_t)(rival.due - rival_is_left < winner.due);
        winner.due ^= (winner.due ^ rival.due) & rival_wins;
        winner.server ^= (winner.server ^ rival.server) & rival_wins;
        tree[node / 2] = winner;
    }
}

void sim_servers_update(sim_servers *servers, size_t server, sim_backlog backlog) {
    servers->backlogs[server] = backlog;
    servers->turn = server + 1 < servers->count ? server + 1 : 0;
    if (servers->routing == SIM_LEAST_WORK) replay_matches(servers, server, sim_due(backlog));
}

static void remove_top(sim_present *present) {
    sim_job *heap = present->heap;
    size_t count = --present->count, hole = 0;
    sim_job last = heap[count];
    for (size_t child = 1; child < count; child = 2 * hole + 1) {
        child += child + 1 < count && heap[child + 1].due < heap[child].due;
        if (last.due <= heap[child].due) break;
        heap[hole] = heap[child];
        hole = child;
    }
    heap[hole] = last;
}

void sim_present_release(sim_present *present, sim_instant now, double tie) {
    while (present->count) {
        const sim_job *first = present->heap;
        if (sim_between(first->backlog.since, now) * (1 + tie) < first->backlog.level) return;
        present->occupancy[first->room]--;
        remove_top(present);
    }
}

void sim_present_add(sim_present *present, size_t room, sim_backlog backlog) {
    sim_job *heap = present->heap;
    sim_job job = {sim_due(backlog), backlog, (int64_t)room};
    size_t hole = present->count++;
    while (hole > 0 && job.due < heap[(hole - 1) / 2].due) {
        heap[hole] = heap[(hole - 1) / 2];
        hole = (hole - 1) / 2;
    }
    heap[hole] = job;
    present->occupancy[room]++;
}
