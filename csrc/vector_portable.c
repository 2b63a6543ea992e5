/* The inner loops in plain C, for any processor. */
#include "vector.h"

typedef struct { double a, b, c, d; } vec;

static inline vec vset(double x) { return (vec){x, x, x, x}; }
static inline vec vload(const double *p) { return (vec){p[0], p[1], p[2], p[3]}; }
static inline void vstore(double *p, vec v) { p[0] = v.a, p[1] = v.b, p[2] = v.c, p[3] = v.d; }
static inline vec vadd(vec u, vec v) { return (vec){u.a + v.a, u.b + v.b, u.c + v.c, u.d + v.d}; }
static inline vec vmul(vec u, vec v) { return (vec){u.a * v.a, u.b * v.b, u.c * v.c, u.d * v.d}; }
static inline vec vfma(vec u, vec v, vec w) { return vadd(vmul(u, v), w); }
static inline double vtotal(vec v) { return (v.a + v.c) + (v.b + v.d); }

#define KERNEL static
static inline vec vfms(vec a, vec b, vec c) { return vfma(a, b, vmul(vset(-1), c)); }
static inline vec vfnma(vec a, vec b, vec c) { return vfma(vmul(vset(-1), a), b, c); }

#include "vector_body.h"

const lc_vector_path lc_portable_path = PATH("portable");
