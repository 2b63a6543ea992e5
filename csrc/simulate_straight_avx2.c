/* The straight walk with AVX2. Only these functions use those instructions, so the file needs no flags. */
#include "simulate.h"

#if defined(__x86_64__) || (defined(_M_X64) && !defined(_M_ARM64EC))
#include <immintrin.h>

#ifdef _MSC_VER
#define KERNEL static
#define INLINE static __forceinline
#else
#define KERNEL static __attribute__((target("avx2")))
#define INLINE static inline __attribute__((target("avx2"), always_inline))
#endif

typedef __m256d vec;
#define all _mm256_set1_pd
#define gather(rows, i) _mm256_setr_pd((rows)[0][i], (rows)[1][i], (rows)[2][i], (rows)[3][i])
#define store _mm256_storeu_pd
#define add _mm256_add_pd
#define sub _mm256_sub_pd
#define mul _mm256_mul_pd
#define most _mm256_max_pd
#define below(a, b) _mm256_cmp_pd(a, b, _CMP_LT_OQ)
#define at_most(a, b) _mm256_cmp_pd(a, b, _CMP_LE_OQ)
#define either _mm256_or_pd
#define when _mm256_and_pd
#define unless _mm256_andnot_pd
#define pick(mask, a, b) _mm256_blendv_pd(b, a, mask)

/* A sim_bit_generator in each lane. */
typedef struct { __m256i a, b, c, counter; } streams;

#define ACROSS(g, field) \
    _mm256_setr_epi64x((int64_t)(g)[0].field, (int64_t)(g)[1].field, (int64_t)(g)[2].field, (int64_t)(g)[3].field)

INLINE streams load_streams(const sim_bit_generator *generators, size_t used) {
    (void)used; /* a spare lane costs nothing here */
    return (streams){ACROSS(generators, a), ACROSS(generators, b), ACROSS(generators, c), ACROSS(generators, counter)};
}

INLINE void store_streams(sim_bit_generator *generators, streams s) {
    uint64_t a[SIM_LANES], b[SIM_LANES], c[SIM_LANES], counter[SIM_LANES];
    _mm256_storeu_si256((__m256i *)a, s.a);
    _mm256_storeu_si256((__m256i *)b, s.b);
    _mm256_storeu_si256((__m256i *)c, s.c);
    _mm256_storeu_si256((__m256i *)counter, s.counter);
    for (int k = 0; k < SIM_LANES; k++) generators[k] = (sim_bit_generator){a[k], b[k], c[k], counter[k]};
}

/* This and the next two are the twins of next_word, as_uniform and next_exponential in simulate_draws.c. */
INLINE __m256i next_words(streams *s) {
    __m256i words = _mm256_add_epi64(_mm256_add_epi64(s->a, s->b), s->counter);
    __m256i rotated = _mm256_or_si256(_mm256_slli_epi64(s->c, 24), _mm256_srli_epi64(s->c, 40));
    s->counter = _mm256_add_epi64(s->counter, _mm256_set1_epi64x(1));
    s->a = _mm256_xor_si256(s->b, _mm256_srli_epi64(s->b, 11));
    s->b = _mm256_add_epi64(s->c, _mm256_slli_epi64(s->c, 3));
    s->c = _mm256_add_epi64(rotated, words);
    return words;
}

/* AVX2 cannot convert 64-bit integers. So the top 52 bits become the fraction of a number from 1 to 2, and the 53rd is
 * moved to the sign, where it can pick. */
INLINE vec as_uniforms(__m256i words) {
    vec from_one = either(_mm256_castsi256_pd(_mm256_srli_epi64(words, 12)), all(1));
    vec last_bit = pick(_mm256_castsi256_pd(_mm256_slli_epi64(words, 52)), all(0x1p-53), all(0));
    return add(sub(from_one, all(1)), last_bit);
}

/* The widths of the layers that two words choose, each followed by the next layer's. */
INLINE vec widths_of(uint64_t first, uint64_t second) {
    vec low = _mm256_castpd128_pd256(_mm_loadu_pd(sim_layer_widths + first % SIM_LAYERS));
    return _mm256_insertf128_pd(low, _mm_loadu_pd(sim_layer_widths + second % SIM_LAYERS), 1);
}

INLINE vec exponentials(streams *s) {
    __m256i words = next_words(s);
    uint64_t word[SIM_LANES];
    _mm256_storeu_si256((__m256i *)word, words);
    vec even = widths_of(word[0], word[2]), odd = widths_of(word[1], word[3]);
    vec draws = mul(as_uniforms(words), _mm256_unpacklo_pd(even, odd));
    int inside = _mm256_movemask_pd(below(draws, _mm256_unpackhi_pd(even, odd)));
    if (inside == (1 << SIM_LANES) - 1) return draws;

    sim_bit_generator generators[SIM_LANES];
    double draw[SIM_LANES];
    store_streams(generators, *s);
    store(draw, draws);
    for (int k = 0; k < SIM_LANES; k++)
        if (!(inside >> k & 1)) draw[k] = sim_exponential_from(generators + k, word[k]);
    *s = load_streams(generators, SIM_LANES);
    return _mm256_loadu_pd(draw);
}

#include "simulate_straight_body.h"
#else
#define walk sim_walk_straight
#endif

void sim_walk_straight_avx2(sim_walker *const *walkers, size_t lanes, size_t count, sim_sums *const *sums) {
    walk(walkers, lanes, count, sums);
}
