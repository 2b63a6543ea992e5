/* The batched loops with AVX2 and with AVX-512. Only these functions use those instructions, so the file needs no flags. */
#include "batch_lu.h"

#if defined(__x86_64__) || (defined(_M_X64) && !defined(_M_ARM64EC))
#include <immintrin.h>

#ifdef _MSC_VER
#include <intrin.h>
#define TARGET(names)

/* Whether the processor has FMA and this bit of CPUID leaf 7, and the system saves these groups of registers. */
static int supports(int feature_bit, unsigned registers) {
    int basic[4], extended[4];
    __cpuid(basic, 1);
    __cpuidex(extended, 7, 0);
    int fma = basic[2] >> 12 & 1, saves_registers = basic[2] >> 27 & 1;
    return fma && saves_registers && (extended[1] >> feature_bit & 1) && (_xgetbv(0) & registers) == registers;
}

static int has_avx2(void) { return supports(5, 0x06); }
static int has_avx512(void) { return supports(16, 0xe6); }
#else
#define TARGET(names) __attribute__((target(names)))

static int has_avx2(void) { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }
static int has_avx512(void) { return __builtin_cpu_supports("avx512f"); }
#endif

#define WIDTH 4
#define KERNEL static TARGET("avx2,fma")
#define NAMED(name) avx2_##name
#define PATH_NAME "avx2"
#define vec __m256d
#define vset _mm256_set1_pd
#define vload _mm256_loadu_pd
#define vstore _mm256_storeu_pd
#define vadd _mm256_add_pd
#define vmul _mm256_mul_pd
#define vdiv _mm256_div_pd
#define vmax _mm256_max_pd
#define vabs(v) _mm256_andnot_pd(vset(-0.0), v)
#define vfma _mm256_fmadd_pd
#define vfnma _mm256_fnmadd_pd
#define vgreater(u, v) (unsigned)_mm256_movemask_pd(_mm256_cmp_pd(u, v, _CMP_GT_OQ))
/* Each lane's bit is shifted into its sign, which is what the blend reads. */
#define vblend(bits, u, v) \
    _mm256_blendv_pd(u, v, _mm256_castsi256_pd(_mm256_sllv_epi64(_mm256_set1_epi64x(bits), _mm256_set_epi64x(60, 61, 62, 63))))
#include "batch_lu_body.h"

#define WIDTH 8
#define KERNEL static TARGET("avx512f")
#define NAMED(name) avx512_##name
#define PATH_NAME "avx512"
#define vec __m512d
#define vset _mm512_set1_pd
#define vload _mm512_loadu_pd
#define vstore _mm512_storeu_pd
#define vadd _mm512_add_pd
#define vmul _mm512_mul_pd
#define vdiv _mm512_div_pd
#define vmax _mm512_max_pd
#define vabs _mm512_abs_pd
#define vfma _mm512_fmadd_pd
#define vfnma _mm512_fnmadd_pd
#define vgreater(u, v) (unsigned)_mm512_cmp_pd_mask(u, v, _CMP_GT_OQ)
#define vblend(bits, u, v) _mm512_mask_blend_pd((__mmask8)(bits), u, v)
#include "batch_lu_body.h"

const lc_batch_path *lc_batch_avx2_path(void) { return has_avx2() ? &avx2_path : NULL; }
const lc_batch_path *lc_batch_avx512_path(void) { return has_avx512() ? &avx512_path : NULL; }
#else
const lc_batch_path *lc_batch_avx2_path(void) { return NULL; }
const lc_batch_path *lc_batch_avx512_path(void) { return NULL; }
#endif
