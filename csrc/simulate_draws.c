#include "simulate_draws.h"

#include <math.h>

/* The ziggurat of Marsaglia and Tsang (2000): layers of equal area under exp(-x). The lowest one holds the tail. */
#define TAIL_START 9.25616454426554369 /* at which the last layer ends at height 1 */

double sim_layer_widths[SIM_LAYERS + 1];
static double heights[SIM_LAYERS + 1];

static inline uint64_t next_word(sim_bit_generator *g) {
    uint64_t word = g->a + g->b + g->counter++;
    g->a = g->b ^ (g->b >> 11);
    g->b = g->c + (g->c << 3);
    g->c = ((g->c << 24) | (g->c >> 40)) + word;
    return word;
}

static inline double as_uniform(uint64_t word) { return (double)(int64_t)(word >> 11) * 0x1p-53; }

double sim_exponential_from(sim_bit_generator *g, uint64_t word) {
    for (double passed = 0;; word = next_word(g)) {
        size_t layer = word % SIM_LAYERS;
        double x = as_uniform(word) * sim_layer_widths[layer];
        if (x < sim_layer_widths[layer + 1]) return passed + x;
        if (layer == 0) passed += TAIL_START; /* the tail is the whole law again */
        else if (heights[layer] + as_uniform(next_word(g)) * (heights[layer + 1] - heights[layer]) < exp(-x))
            return passed + x;
    }
}

static inline double next_exponential(sim_bit_generator *g) {
    uint64_t word = next_word(g);
    size_t layer = word % SIM_LAYERS;
    double x = as_uniform(word) * sim_layer_widths[layer];
    if (x < sim_layer_widths[layer + 1]) return x;
    sim_bit_generator copy = *g; /* so that the caller's can stay in registers */
    x = sim_exponential_from(&copy, word);
    *g = copy;
    return x;
}

void sim_prepare_exponentials(void) {
    double *widths = sim_layer_widths;
    double area = (TAIL_START + 1) * exp(-TAIL_START);
    widths[0] = TAIL_START + 1;
    widths[1] = TAIL_START;
    heights[1] = exp(-TAIL_START);
    for (int layer = 2; layer < SIM_LAYERS; layer++) {
        heights[layer] = heights[layer - 1] + area / widths[layer - 1];
        widths[layer] = -log(heights[layer]);
    }
    heights[SIM_LAYERS] = 1;
}

void sim_random_words(sim_bit_generator *generator, uint64_t *words, size_t count) {
    for (size_t i = 0; i < count; i++) words[i] = next_word(generator);
}

void sim_exponentials(sim_bit_generator *generator, double *draws, size_t count) {
    sim_bit_generator local = *generator; /* so that it stays in registers */
    for (size_t i = 0; i < count; i++) draws[i] = next_exponential(&local);
    *generator = local;
}

/* Draws one of `choices` with these cumulative chances. They are counted, since a search would be mispredicted. */
static inline size_t next_choice(sim_bit_generator *generator, const double *cumulative, size_t choices) {
    double uniform = as_uniform(next_word(generator));
    size_t choice = 0;
    for (size_t k = 0; k + 1 < choices; k++) choice += cumulative[k] <= uniform;
    return choice;
}

size_t sim_markov_gaps(sim_markov *chain, sim_bit_generator *generator, double *gaps, size_t moves) {
    size_t phases = chain->phases, phase = chain->phase, written = 0;
    double elapsed = chain->elapsed;
    for (size_t i = 0; i < moves; i++) {
        size_t move = next_choice(generator, chain->moves + phase * 2 * phases, 2 * phases);
        elapsed += next_exponential(generator) * chain->mean_stays[phase];
        /* A gap is always written, and kept only if the move brings a job, which spares a branch. */
        size_t arrives = move >= phases;
        gaps[written] = elapsed;
        written += arrives;
        elapsed *= (double)(1 - arrives);
        phase = move - arrives * phases;
    }
    chain->phase = phase;
    chain->elapsed = elapsed;
    return written;
}

void sim_chain_states(const double *steps, size_t states, size_t state, sim_bit_generator *generator, int64_t *visited,
                      size_t count) {
    for (size_t i = 0; i < count; i++) {
        state = next_choice(generator, steps + state * states, states);
        visited[i] = (int64_t)state;
    }
}
