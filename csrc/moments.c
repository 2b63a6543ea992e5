/* Legendre moments of a table over any interval, exact for its pieces. */
#include "table.h"

/* A piece that adds less than this share of the mass so far is left out: a thousandth of a rounding. */
#define NEGLIGIBLE_SHARE 2e-19
/* A run of at most this many jumps is summed step by step. */
#define FEW_JUMPS 3

/* Moments over [lo, hi] in the making. */
typedef struct {
    double lo, hi, stretch;
    int count, rules;
    double mass; /* the sum of the weights' sizes so far */
    int64_t exponent;
    double partial[4 * LC_MOMENTS];
} query;

static void start_query(query *q, double lo, double hi, double stretch, int count) {
    q->lo = lo, q->hi = hi, q->stretch = stretch, q->count = count;
    q->rules = 0, q->mass = 0, q->exponent = LC_ZERO;
    memset(q->partial, 0, 4 * (size_t)count * sizeof *q->partial);
}

/* Adds a rule for means over [lo, hi], part of the query's interval. */
static void add_rule(query *q, double lo, double hi, const double *nodes, const double *weights, int count,
                     int64_t exponent) {
    if (exponent > q->exponent) {
        double shrink = lc_pow2(q->exponent - exponent);
        if (q->mass > 0)
            for (int i = 0; i < 4 * q->count; i++) q->partial[i] *= shrink;
        q->mass *= shrink, q->exponent = exponent;
    }
    double width = q->hi - q->lo, share = (hi - lo) / width, factor = share * lc_pow2(exponent - q->exponent);
    double centre = q->stretch * ((lo - q->lo) - (q->hi - hi)) / width, half = q->stretch * share;
    double points[LC_MOMENTS], scaled[LC_MOMENTS];
    for (int i = 0; i < count; i++) points[i] = centre + half * nodes[i], scaled[i] = factor * weights[i];
    lc->path->accumulate(q->partial, points, scaled, count, q->count);
    q->rules++;
    q->mass = fabs((q->partial[0] + q->partial[1]) + (q->partial[2] + q->partial[3])) + DBL_MIN;
}

/* Sixteen nodes are exact if the piece's degree and the query's sum to less than 32. A whole piece keeps its rule. */
static void add_polynomial(query *q, lc_piece *piece, double lo, double hi) {
    int is_coarse = piece->terms + q->count <= 2 * LC_TERMS + 1;
    int is_kept = !is_coarse && lo == piece->lo && hi == piece->hi;
    int count = is_coarse ? LC_TERMS : LC_MOMENTS;
    const double *nodes = is_coarse ? lc->coarse_nodes : lc->nodes;
    const double *weights = is_coarse ? lc->coarse_weights : lc->weights;
    double points[LC_MOMENTS], own[LC_MOMENTS];
    double *rule = is_kept ? piece->weights : own;
    if (!is_kept || !piece->has_weights) {
        double width = piece->hi - piece->lo;
        double centre = ((lo - piece->lo) - (piece->hi - hi)) / width, half = (hi - lo) / width;
        for (int i = 0; i < count; i++) points[i] = centre + half * nodes[i];
        lc->path->evaluate(rule, points, count, piece->series, piece->terms);
        for (int i = 0; i < count; i++) rule[i] *= weights[i];
        piece->has_weights |= is_kept;
    }
    add_rule(q, lo, hi, nodes, rule, count, piece->top);
}

static void add_constant(query *q, double lo, double hi, double value) {
    int64_t exponent = lc_exponent(value);
    if (lc_is_zero(exponent) || hi <= lo) return;
    double weights[LC_TERMS], unit = value * lc_pow2(-exponent);
    for (int i = 0; i < LC_TERMS; i++) weights[i] = unit * lc->coarse_weights[i];
    add_rule(q, lo, hi, lc->coarse_nodes, weights, LC_TERMS, exponent);
}

/* Each jump contributes the integral of P_k up to it, which is a difference of P_(k+1) and P_(k-1). */
static void add_steps(query *q, const lc_table *table, const lc_piece *piece, double lo, double hi) {
    const double *jumps = table->breaks, *values = table->steps;
    ptrdiff_t first = piece->first, last = piece->last;
    while (first < last && jumps[first] <= lo) first++;
    while (last > first && jumps[last - 1] >= hi) last--;
    if (last - first <= FEW_JUMPS) {
        for (ptrdiff_t i = first; i <= last; i++)
            add_constant(q, i > first ? jumps[i - 1] : lo, i < last ? jumps[i] : hi, values[i]);
        return;
    }
    double partial[4 * (LC_MOMENTS + 1)] = {0}, sums[LC_MOMENTS + 1], moments[LC_MOMENTS], weights[LC_MOMENTS];
    double unit = lc_pow2(-piece->top), slope = 2 / (hi - lo);
    for (ptrdiff_t i = first; i < last; i += 16) {
        double points[16] = {0}, drops[16] = {0};
        for (int n = 0; n < 16 && i + n < last; n++)
            points[n] = (jumps[i + n] - lo) * slope - 1, drops[n] = (values[i + n] - values[i + n + 1]) * unit;
        lc->path->accumulate(partial, points, drops, 16, LC_MOMENTS + 1);
        q->rules++;
    }
    lc_reduce(sums, partial, LC_MOMENTS + 1);
    moments[0] = values[last] * unit + (sums[1] + sums[0]) / 2;
    for (int k = 1; k < LC_MOMENTS; k++) moments[k] = (sums[k + 1] - sums[k - 1]) / (4 * k + 2);
    lc_to_weights(weights, moments);
    add_rule(q, lo, hi, lc->nodes, weights, LC_MOMENTS, piece->top);
}

static int collect(query *q, lc_table *table, lc_piece *piece);

/* The lowest bound that a table's pieces give for it at x. */
static int64_t known_top(const lc_piece *piece, double x) {
    int64_t top = piece->top;
    while (piece->state == LC_SPLIT) {
        piece = x < piece->left->hi ? piece->left : piece->right;
        if (piece->top < top) top = piece->top;
    }
    return top;
}

/* A piece without samples has only the bound that it inherited, and would be resolved for nothing. */
static void tighten(lc_piece *piece, int64_t top) {
    if ((piece->state == LC_UNSAMPLED || piece->state == LC_SPLIT) && top < piece->top) piece->top = top;
}

static int collect_inside(query *q, lc_table *table, lc_piece *piece, double lo, double hi) {
    if (piece->state == LC_POLYNOMIAL) add_polynomial(q, piece, lo, hi);
    else if (piece->state == LC_STEPS) add_steps(q, table, piece, lo, hi);
    else { /* the larger side first, so that the smaller can be skipped */
        LC_TRY(collect(q, table, table->shape == LC_RISING ? piece->right : piece->left));
        if (table->shape == LC_FALLING) tighten(piece->right, known_top(piece->left, piece->left->hi));
        if (table->shape == LC_RISING) tighten(piece->left, known_top(piece->right, piece->right->lo));
        LC_TRY(collect(q, table, table->shape == LC_RISING ? piece->left : piece->right));
    }
    return LC_OK;
}

static int make_weights(lc_table *table, lc_piece *piece) {
    query own;
    double moments[LC_MOMENTS];
    start_query(&own, piece->lo, piece->hi, 1, LC_MOMENTS);
    LC_TRY(collect_inside(&own, table, piece, piece->lo, piece->hi));
    lc_reduce(moments, own.partial, LC_MOMENTS);
    lc_to_weights(piece->weights, moments);
    piece->exponent = own.exponent, piece->has_weights = 1;
    return LC_OK;
}

static int collect(query *q, lc_table *table, lc_piece *piece) {
    while (piece->state == LC_SPLIT && (q->hi <= piece->left->hi || q->lo >= piece->left->hi))
        piece = q->hi <= piece->left->hi ? piece->left : piece->right;
    double lo = lc_max(piece->lo, q->lo), hi = lc_min(piece->hi, q->hi);
    if (hi <= lo || piece->state == LC_EMPTY) return LC_OK;
    if (table->shape && q->mass > 0 &&
        lc_pow2(piece->top - q->exponent) * (hi - lo) <= NEGLIGIBLE_SHARE * q->mass * (q->hi - q->lo))
        return LC_OK;
    if (piece->state == LC_UNSAMPLED || piece->state == LC_UNRESOLVED) {
        LC_TRY(lc_table_refine(table, piece));
        return collect(q, table, piece);
    }
    /* A rule for mass crowded into a corner has large weights of both signs, and would lose digits of that mass. */
    int crowded = piece->state == LC_SPLIT && table->shape == LC_FALLING &&
                  lc_pow2(piece->right->top - piece->top) * (hi - lo) < NEGLIGIBLE_SHARE * table->scale;
    if (lo > piece->lo || hi < piece->hi || piece->state == LC_POLYNOMIAL || crowded)
        return collect_inside(q, table, piece, lo, hi);
    if (!piece->has_weights) LC_TRY(make_weights(table, piece));
    if (!lc_is_zero(piece->exponent)) add_rule(q, lo, hi, lc->nodes, piece->weights, LC_MOMENTS, piece->exponent);
    return LC_OK;
}

static int add_value(query *q, lc_table *table, double x) {
    if (x < table->start || x > table->end) return LC_OK;
    if (!table->sampler) {
        add_constant(q, q->lo, q->hi, table->steps[lc_table_rank(table, x)]);
        return LC_OK;
    }
    lc_piece *piece = table->root;
    while (piece->state != LC_POLYNOMIAL) {
        if (piece->state == LC_EMPTY) return LC_OK;
        if (piece->state == LC_SPLIT) piece = x < piece->left->hi ? piece->left : piece->right;
        else LC_TRY(lc_table_refine(table, piece));
    }
    double points[LC_TERMS] = {((x - piece->lo) - (piece->hi - x)) / (piece->hi - piece->lo)}, values[LC_TERMS];
    lc->path->evaluate(values, points, LC_TERMS, piece->series, piece->terms);
    for (int i = LC_TERMS - 1; i >= 0; i--) values[i] = values[0] * lc->coarse_weights[i];
    add_rule(q, q->lo, q->hi, lc->coarse_nodes, values, LC_TERMS, piece->top);
    return LC_OK;
}

int lc_table_moments(lc_table *table, double lo, double hi, double stretch, int count, double *moments,
                     int64_t *exponent) {
    query q;
    start_query(&q, hi > lo ? lo : 0, hi > lo ? hi : 1, stretch, count);
    for (; table; table = table->addend) {
        LC_TRY(lc_table_cover(table, hi));
        LC_TRY(hi > lo ? collect(&q, table, table->root) : add_value(&q, table, lo));
        table->rules += q.rules, q.rules = 0;
    }
    lc_reduce(moments, q.partial, count);
    *exponent = q.exponent;
    return LC_OK;
}

int64_t lc_table_bound(const lc_table *table, double x) {
    int64_t bound;
    if (x > table->end) bound = LC_ZERO;
    else if (!table->sampler) bound = lc_exponent(table->steps[lc_table_rank(table, x)]);
    else bound = table->root ? known_top(table->root, x) : -LC_ZERO / 4;
    if (!table->addend) return bound;
    int64_t other = lc_table_bound(table->addend, x);
    return (bound > other ? bound : other) + 1;
}

int lc_factor_weights(const lc_factor *factor, lc_span span, double *weights, int64_t *exponent) {
    *exponent = 0;
    for (int n = 0; n < LC_MOMENTS; n++) weights[n] = factor->constant * lc->weights[n];
    for (int i = 0; i < 2 && factor->tables[i]; i++) {
        double moments[LC_MOMENTS], own[LC_MOMENTS];
        int64_t shift;
        LC_TRY(lc_table_moments(factor->tables[i], span.lo, span.hi, 1, LC_MOMENTS, moments, &shift));
        lc_to_weights(own, moments);
        for (int n = 0; n < LC_MOMENTS; n++) weights[n] *= own[n] / lc->weights[n];
        *exponent += shift;
    }
    return LC_OK;
}
