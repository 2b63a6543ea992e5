/* The straight walk with AVX2. Only these functions use those instructions, so the file needs no flags. */
#include "simulate.h"

#if defined(__x86_64__) || (defined(_M_X64) && !defined(_M_ARM64EC))
#include <immintrin.h>

#ifdef _MSC_VER
#define KERNEL static
#else
#define KERNEL static __attribute__((target("avx2")))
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

#include "simulate_straight_body.h"
#else
#define walk sim_walk_straight
#endif

void sim_walk_straight_avx2(sim_walker *const *walkers, size_t lanes, size_t count, sim_sums *const *sums) {
    walk(walkers, lanes, count, sums);
}
