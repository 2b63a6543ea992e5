/* The batched loops in plain C, for any processor, and the choice among the instruction sets. */
#include "batch_lu.h"

/* Two doubles are what every 64-bit processor has in a vector, and compilers find that form in these functions. */
typedef struct { double a, b; } vec;

static inline vec vset(double x) { return (vec){x, x}; }
static inline vec vload(const double *p) { return (vec){p[0], p[1]}; }
static inline void vstore(double *p, vec v) { p[0] = v.a, p[1] = v.b; }
static inline vec vadd(vec u, vec v) { return (vec){u.a + v.a, u.b + v.b}; }
static inline vec vmul(vec u, vec v) { return (vec){u.a * v.a, u.b * v.b}; }
static inline vec vdiv(vec u, vec v) { return (vec){u.a / v.a, u.b / v.b}; }
static inline vec vmax(vec u, vec v) { return (vec){lc_max(u.a, v.a), lc_max(u.b, v.b)}; }
static inline vec vabs(vec v) { return (vec){fabs(v.a), fabs(v.b)}; }
static inline vec vfma(vec u, vec v, vec w) { return (vec){w.a + u.a * v.a, w.b + u.b * v.b}; }
static inline vec vfnma(vec u, vec v, vec w) { return (vec){w.a - u.a * v.a, w.b - u.b * v.b}; }
static inline unsigned vgreater(vec u, vec v) { return (unsigned)(u.a > v.a) | (unsigned)(u.b > v.b) << 1; }
static inline vec vblend(unsigned bits, vec u, vec v) { return (vec){bits & 1 ? v.a : u.a, bits & 2 ? v.b : u.b}; }

#define WIDTH 2
#define KERNEL static
#define NAMED(name) portable_##name
#define PATH_NAME "portable"
#include "batch_lu_body.h"

int lc_batch_paths(const lc_batch_path **paths) {
    int count = 0;
    paths[count++] = &portable_path;
    if (lc_batch_avx2_path()) paths[count++] = lc_batch_avx2_path();
    if (lc_batch_avx512_path()) paths[count++] = lc_batch_avx512_path();
    return count;
}

const lc_batch_path *lc_batch_path_for(const lc_vector_path *path) {
    const lc_batch_path *paths[3];
    return strcmp(path->name, "portable") ? paths[lc_batch_paths(paths) - 1] : &portable_path;
}
