#include "blocks.h"

#include <stdlib.h>

#include "legendre.h"

enum {
    SLOTS = 1 << 14,   /* of the hash table */
    MOST_KEPT = 12000, /* blocks of 2 kB each; this also leaves the table a quarter empty */
    /* Gaps are rounded to this many an octave, or a table would be refined far out for every one of them. */
    GAPS_PER_OCTAVE = 16,
    FEWEST_TO_PRUNE = 12 /* with fewer cells, judging them costs more than it saves */
};

/* Cells whose jobs are this many e-folds short of the largest contribution are left out: 1e-19, well under rounding. */
static const double NEGLIGIBLE = 44.0;
/* In typical lengths: a smaller gap between two cells counts as none. */
static const double TOUCHING = 1e-9;

struct lc_kept_block {
    double key[4];
    int64_t exponent;
    double block[LC_BLOCK];
};

void lc_assembler_free(lc_assembler *assembler) {
    for (int slot = 0; assembler->kept_count; slot++) {
        assembler->kept_count -= assembler->kept[slot] != NULL;
        free(assembler->kept[slot]);
    }
    free(assembler->kept);
    assembler->kept = NULL;
}

static size_t first_slot(const double *key) {
    uint64_t hash = 0, bits;
    for (int i = 0; i < 4; i++) {
        memcpy(&bits, key + i, sizeof bits);
        hash = (hash ^ bits ^ bits >> 32) * UINT64_C(0x9e3779b97f4a7c15); /* Fibonacci hashing */
        hash ^= hash >> 29;
    }
    return (size_t)(hash >> 32) % SLOTS;
}

/* Successive meshes share most of their cells, and equal cells at equal distances share a block. */
static int convolution(lc_assembler *assembler, lc_span target, lc_span source, double *block, int64_t *exponent) {
    if (assembler->kept_count == MOST_KEPT) lc_assembler_free(assembler);
    if (!assembler->kept && !(assembler->kept = calloc(SLOTS, sizeof *assembler->kept))) return LC_NO_MEMORY;
    double key[4] = {target.hi - target.lo, source.hi - source.lo, target.lo - source.hi, target.hi - source.lo};
    size_t slot = first_slot(key);
    while (assembler->kept[slot] && memcmp(assembler->kept[slot]->key, key, sizeof key)) slot = (slot + 1) % SLOTS;

    struct lc_kept_block *kept = assembler->kept[slot];
    if (kept) {
        memcpy(block, kept->block, sizeof kept->block);
        *exponent = kept->exponent;
        return LC_OK;
    }
    LC_TRY(lc_pair_block(assembler->kernel, target, source, block, exponent));
    lc_to_terms(block, LC_TERMS);
    if (!(kept = malloc(sizeof *kept))) return LC_NO_MEMORY;
    memcpy(kept->key, key, sizeof key);
    memcpy(kept->block, block, sizeof kept->block);
    kept->exponent = *exponent;
    assembler->kept[slot] = kept;
    assembler->kept_count++;
    return LC_OK;
}

/* out[i][j] = (2i + 1) times the rule's sum of left[.][i] P_j */
static void project(double *out, double left[LC_MOMENTS][LC_TERMS], const double *weights) {
    memset(out, 0, LC_BLOCK * sizeof *out);
    for (int i = 0; i < LC_TERMS; i++) {
        double factors[LC_MOMENTS];
        for (int n = 0; n < LC_MOMENTS; n++) factors[n] = (2 * i + 1) * left[n][i] * weights[n];
        lc->path->combine(out + i * LC_TERMS, lc->basis[0], LC_TERMS, factors, LC_MOMENTS);
    }
}

int lc_blocks_product(const lc_factor *factor, lc_span cell, double *product, double *above, int64_t *exponent) {
    double weights[LC_MOMENTS], below[LC_MOMENTS][LC_TERMS];
    lc_factor normalised = *factor;
    int power;
    normalised.constant = frexp(factor->constant, &power);
    LC_TRY(lc_factor_weights(&normalised, cell, weights, exponent));
    *exponent += power;
    project(product, lc->basis, weights);
    if (!above) return LC_OK;
    /* What lies at a node counts for every x below it. */
    for (int n = 0; n < LC_MOMENTS; n++)
        for (int i = 0; i < LC_TERMS; i++) below[n][i] = (i == 0) - lc->remaining[n][i];
    project(above, below, weights);
    return LC_OK;
}

/* The factor that brings numbers short of 2^own to the scale 2^*exponent. Zeros take that scale instead. */
static double to_scale(int64_t own, int64_t *exponent) {
    if (lc_is_zero(*exponent)) *exponent = own;
    /* The mirrored part is the smaller one wherever the gain is not zero. Elsewhere it only has to stay finite. */
    return lc_pow2(own - *exponent < 64 ? own - *exponent : 64);
}

/* Takes out the jobs that would pass the mirror. From a lower cell, they are the same at every level of the target. */
static int subtract_mirrored(lc_assembler *assembler, lc_span source, int is_own, double *block, int64_t *exponent) {
    double moments[LC_MOMENTS], reflected[LC_MOMENTS];
    int count = is_own ? LC_MOMENTS : LC_TERMS;
    int64_t own;
    LC_TRY(lc_table_moments(assembler->kernel->table, assembler->mirror - source.hi, assembler->mirror - source.lo, 1,
                            count, moments, &own));
    if (lc_is_zero(own)) return LC_OK;
    lc_reflect(reflected, moments, count);
    double scale = (source.hi - source.lo) * to_scale(own, exponent);
    if (!is_own) {
        for (int j = 0; j < LC_TERMS; j++) block[j * LC_TERMS] -= scale * reflected[j];
        return LC_OK;
    }
    double weights[LC_MOMENTS], refused[LC_BLOCK];
    lc_to_weights(weights, reflected);
    project(refused, lc->remaining, weights);
    for (int j = 0; j < LC_TERMS; j++)
        for (int i = 0; i < LC_TERMS; i++) block[j * LC_TERMS + i] -= scale * refused[i * LC_TERMS + j];
    return LC_OK;
}

/* Multiplies `count` series of terms on the target by the gain. */
static int apply_gain(lc_assembler *assembler, lc_span target, double *series, ptrdiff_t count, int64_t *exponent) {
    *exponent = 0;
    if (!assembler->gain.tables[0] && assembler->gain.constant == 1) return LC_OK;
    double product[LC_BLOCK], given[LC_TERMS];
    LC_TRY(lc_blocks_product(&assembler->gain, target, product, NULL, exponent));
    for (; count--; series += LC_TERMS) {
        memcpy(given, series, sizeof given);
        memset(series, 0, sizeof given);
        lc->path->dots(series, product, given);
    }
    return LC_OK;
}

int lc_blocks_row(lc_assembler *assembler, lc_span target, const double *edges, ptrdiff_t count, double *blocks,
                  int64_t *exponents) {
    for (ptrdiff_t n = 0; n < count; n++) {
        lc_span source = {edges[n], edges[n + 1]};
        double *block = blocks + n * LC_BLOCK;
        if (assembler->convolves) {
            LC_TRY(convolution(assembler, target, source, block, exponents + n));
        } else {
            memset(block, 0, LC_BLOCK * sizeof *block);
            exponents[n] = LC_ZERO;
        }
        if (!isnan(assembler->mirror))
            LC_TRY(subtract_mirrored(assembler, source, source.lo == target.lo, block, exponents + n));
    }
    int64_t gain_exponent;
    LC_TRY(apply_gain(assembler, target, blocks, count * LC_TERMS, &gain_exponent));
    for (ptrdiff_t n = 0; n < count; n++) exponents[n] += gain_exponent;
    return LC_OK;
}

int lc_blocks_jump(lc_assembler *assembler, lc_span target, double start, double *terms, int64_t *exponent) {
    lc_table *table = assembler->kernel->table;
    int64_t own;
    memset(terms, 0, LC_TERMS * sizeof *terms);
    *exponent = LC_ZERO;
    if (assembler->convolves) {
        LC_TRY(lc_table_moments(table, target.lo - start, target.hi - start, 1, LC_TERMS, terms, exponent));
        lc_to_terms(terms, 1);
    }
    if (!isnan(assembler->mirror)) {
        double refused, room = assembler->mirror - start;
        LC_TRY(lc_table_moments(table, room, room, 1, 1, &refused, &own));
        if (!lc_is_zero(own)) terms[0] -= refused * to_scale(own, exponent);
    }
    LC_TRY(apply_gain(assembler, target, terms, 1, &own));
    *exponent += own;
    return LC_OK;
}

static int log_survival(lc_table *table, double gap, double (*rounding)(double), double *result) {
    double value, x = exp2(rounding(GAPS_PER_OCTAVE * log2(gap)) / GAPS_PER_OCTAVE);
    int64_t exponent;
    LC_TRY(lc_table_moments(table, x, x, 1, 1, &value, &exponent));
    *result = value > 0 ? log(value) + (double)exponent * LC_LN2 : -HUGE_VAL;
    return LC_OK;
}

/* It is judged by the jobs' sizes alone. A user's policy may turn away the jobs that this takes to matter most, so a
 * kernel that is no convolution keeps every cell. */
int lc_blocks_first_that_counts(lc_assembler *assembler, const double *edges, const double *log_flows, ptrdiff_t count,
                                double length, ptrdiff_t *first) {
    lc_table *table = assembler->kernel->table;
    double largest = -HUGE_VAL, crossing;
    *first = 0;
    if (count + 1 < FEWEST_TO_PRUNE || !assembler->convolves) return LC_OK;
    /* At least the jobs that arrive within a length of a cell's top cross as often as from that far below it. */
    for (ptrdiff_t n = count; n >= 0; n--) {
        if (log_flows[n] <= largest) continue;
        double gap = edges[count] - edges[n], width = n ? edges[n] - edges[n - 1] : 0;
        LC_TRY(log_survival(table, lc_max(gap + lc_min(width, length), TOUCHING * length), ceil, &crossing));
        largest = lc_max(crossing - log(lc_max(width / length, 1)) + log_flows[n], largest);
    }
    /* At most, all of a cell's jobs cross as often as from its top. */
    for (; *first <= count; ++*first) {
        double gap = edges[count] - edges[*first];
        crossing = 0;
        if (gap > TOUCHING * length) LC_TRY(log_survival(table, gap, floor, &crossing));
        if (crossing + log_flows[*first] > largest - NEGLIGIBLE) break;
    }
    return LC_OK;
}
