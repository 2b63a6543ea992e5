/* Draws that are needed faster than NumPy makes them. */
#ifndef LEVELCROSS_SIMULATE_DRAWS_H
#define LEVELCROSS_SIMULATE_DRAWS_H

#include <stddef.h>
#include <stdint.h>

/* The state of NumPy's SFC64 bit generator. Stepping it here gives the same stream without a call for each word. */
typedef struct { uint64_t a, b, c, counter; } sim_bit_generator;

void sim_random_words(sim_bit_generator *generator, uint64_t *words, size_t count);

/* Call once, before any exponential is drawn. */
void sim_prepare_exponentials(void);
void sim_exponentials(sim_bit_generator *generator, double *draws, size_t count);

/* For vector code that draws the same numbers. A word's low bits choose a layer, and its top 53 a share of that
 * layer's width. That is the draw if it is within the next layer's width too, as all but 1 in 150 are. */
#define SIM_LAYERS 1024
extern double sim_layer_widths[SIM_LAYERS + 1];
/* The draw that begins with `word`, which has just been taken from the generator. */
double sim_exponential_from(sim_bit_generator *generator, uint64_t word);

/* A Markov arrival process. Row i of `moves` has the cumulative chances of 2 x phases moves, the silent ones first. */
typedef struct {
    size_t phases, phase;
    const double *mean_stays, *moves;
    double elapsed; /* since the last arrival */
} sim_markov;

/* Makes `moves` moves, and returns the number of gaps written, which is no more. */
size_t sim_markov_gaps(sim_markov *chain, sim_bit_generator *generator, double *gaps, size_t moves);

/* The states of a chain over `count` steps from `state`. Row i of `steps` has the cumulative chances of the next. */
void sim_chain_states(const double *steps, size_t states, size_t state, sim_bit_generator *generator, int64_t *visited,
                      size_t count);

#endif
