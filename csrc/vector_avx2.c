/* The inner loops with AVX2 and FMA. Only these functions use those instructions, so the file needs no flags. */
#include "vector.h"

#if defined(__x86_64__) || (defined(_M_X64) && !defined(_M_ARM64EC))
#include <immintrin.h>

#ifdef _MSC_VER
#include <intrin.h>
#define KERNEL static

static int supported(void) {
    int basic[4], extended[4];
    __cpuid(basic, 1);
    __cpuidex(extended, 7, 0);
    int fma = basic[2] >> 12 & 1, saves_registers = basic[2] >> 27 & 1, avx2 = extended[1] >> 5 & 1;
    return fma && avx2 && saves_registers && (_xgetbv(0) & 6) == 6;
}
#else
#define KERNEL static __attribute__((target("avx2,fma")))

static int supported(void) { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }
#endif

typedef __m256d vec;
#define vset _mm256_set1_pd
#define vload _mm256_loadu_pd
#define vstore _mm256_storeu_pd
#define vadd _mm256_add_pd
#define vmul _mm256_mul_pd
#define vfma _mm256_fmadd_pd
#define vfms _mm256_fmsub_pd
#define vfnma _mm256_fnmadd_pd

KERNEL inline double vtotal(vec v) {
    __m128d pair = _mm_add_pd(_mm256_castpd256_pd128(v), _mm256_extractf128_pd(v, 1));
    return _mm_cvtsd_f64(_mm_add_sd(pair, _mm_unpackhi_pd(pair, pair)));
}

#include "vector_body.h"

static const lc_vector_path path = PATH("avx2");

const lc_vector_path *lc_avx2_path(void) { return supported() ? &path : NULL; }
#else
const lc_vector_path *lc_avx2_path(void) { return NULL; }
#endif
