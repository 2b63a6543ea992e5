/* The straight walk in plain C, for any processor. A mask has all bits set, or none, in each lane. */
#include "simulate.h"

typedef struct { double lane[SIM_LANES]; } vec;

#define EACH_LANE(expression) \
    vec result; \
    for (int k = 0; k < SIM_LANES; k++) result.lane[k] = (expression); \
    return result

static inline vec all(double a) { EACH_LANE(a); }
static inline vec gather(const double *const *rows, size_t i) { EACH_LANE(rows[k][i]); }
static inline void store(double *out, vec a) { memcpy(out, a.lane, sizeof a.lane); }
static inline vec add(vec a, vec b) { EACH_LANE(a.lane[k] + b.lane[k]); }
static inline vec sub(vec a, vec b) { EACH_LANE(a.lane[k] - b.lane[k]); }
static inline vec mul(vec a, vec b) { EACH_LANE(a.lane[k] * b.lane[k]); }
static inline vec most(vec a, vec b) { EACH_LANE(a.lane[k] > b.lane[k] ? a.lane[k] : b.lane[k]); }

#define BITS(a) sim_bits((a).lane[k])
static inline vec below(vec a, vec b) { EACH_LANE(sim_from_bits(-(int64_t)(a.lane[k] < b.lane[k]))); }
static inline vec at_most(vec a, vec b) { EACH_LANE(sim_from_bits(-(int64_t)(a.lane[k] <= b.lane[k]))); }
static inline vec either(vec a, vec b) { EACH_LANE(sim_from_bits(BITS(a) | BITS(b))); }
static inline vec when(vec mask, vec a) { EACH_LANE(sim_from_bits(BITS(mask) & BITS(a))); }
static inline vec unless(vec mask, vec a) { EACH_LANE(sim_from_bits(~BITS(mask) & BITS(a))); }
static inline vec pick(vec mask, vec a, vec b) { return either(when(mask, a), unless(mask, b)); }

typedef struct {
    sim_bit_generator lane[SIM_LANES];
    size_t used;
} streams;

static inline streams load_streams(const sim_bit_generator *generators, size_t used) {
    streams s = {.used = used};
    memcpy(s.lane, generators, sizeof s.lane);
    return s;
}

static inline void store_streams(sim_bit_generator *generators, streams s) {
    memcpy(generators, s.lane, sizeof s.lane);
}

static inline vec exponentials(streams *s) {
    vec draws = all(0);
    for (size_t k = 0; k < s->used; k++) sim_exponentials(s->lane + k, draws.lane + k, 1);
    return draws;
}

#define KERNEL static
#define INLINE static inline
#include "simulate_straight_body.h"

void sim_walk_straight(sim_walker *const *walkers, size_t lanes, size_t count, sim_sums *const *sums) {
    walk(walkers, lanes, count, sums);
}
