/* The dense product with AVX2 and with AVX-512. Only these functions use those instructions, so the file needs no flags. */
#include "dense.h"

#if defined(__x86_64__) || (defined(_M_X64) && !defined(_M_ARM64EC))
#include <immintrin.h>

#ifdef _MSC_VER
#define TARGET(names)
#else
#define TARGET(names) __attribute__((target(names)))
#endif

#define WIDTH 4
#define KERNEL static TARGET("avx2,fma")
#define NAMED(name) avx2_##name
#define vec __m256d
#define mask __m256i
#define first_lanes(count) _mm256_cmpgt_epi64(_mm256_set1_epi64x(count), _mm256_set_epi64x(3, 2, 1, 0))
#define vset _mm256_set1_pd
#define vload _mm256_loadu_pd
#define vstore _mm256_storeu_pd
#define vload_some _mm256_maskload_pd
#define vstore_some _mm256_maskstore_pd
#define vfma _mm256_fmadd_pd
#include "dense_body.h"

#define WIDTH 8
#define KERNEL static TARGET("avx512f")
#define NAMED(name) avx512_##name
#define vec __m512d
#define mask __mmask8
#define first_lanes(count) (__mmask8)((count) < 8 ? (1u << (count)) - 1 : 255u)
#define vset _mm512_set1_pd
#define vload _mm512_loadu_pd
#define vstore _mm512_storeu_pd
#define vload_some(source, some) _mm512_maskz_loadu_pd(some, source)
#define vstore_some _mm512_mask_storeu_pd
#define vfma _mm512_fmadd_pd
#include "dense_body.h"

lc_dense_product lc_dense_vector_product(const char *name) {
    if (strcmp(name, "avx512") == 0) return avx512_product;
    return strcmp(name, "avx2") == 0 ? avx2_product : NULL;
}
#else
lc_dense_product lc_dense_vector_product(const char *name) {
    (void)name;
    return NULL;
}
#endif
