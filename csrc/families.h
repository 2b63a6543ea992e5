/* Logarithms of the survival and distribution functions of the commonest laws, accurate in both tails. */
#ifndef LC_FAMILIES_H
#define LC_FAMILIES_H

#include <stddef.h>

enum { LC_GAMMA, LC_LOGNORMAL, LC_WEIBULL, LC_LOMAX, LC_UNIFORM };

typedef struct {
    int kind;
    int lower; /* the distribution function instead of the survival function */
    double shape, loc, scale;
    double log_gamma; /* of the shape */
} lc_family;

/* An lc_sampler whose context is an lc_family. The gamma law keeps 14 digits for shapes from 0.1 to 30. */
int lc_sample_family(void *family, double *points, ptrdiff_t count);

#endif
