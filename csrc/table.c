/* Builds the tree of a table: samples in batches, accepts what is resolved and splits the rest. */
#include "table.h"

#include <stdlib.h>

#define ARENA_PIECES 32
#define UNKNOWN_TOP (INT64_C(1) << 56)

/* When a fit stands. Falls are in e-folds. */
#define TOLERANCE 2e-14       /* for the last terms: a little above the rounding of a special function */
#define MAX_FALL 5.5          /* within one polynomial, so that its smallest value keeps 13 digits */
#define FALL_TO_ZERO 100      /* stands for the fall to a sample that is zero */
#define VANISHING 1e-11       /* an end this far below the largest sample is a zero */
#define NEGLIGIBLE_AREA 1e-17 /* in typical lengths: a misfit at the origin that no integral feels */
#define SMALLEST_LEVEL 1e-290 /* below it, widths underflow */
#define DEEPEST 2e6           /* logarithms below minus this count as zero: no march has the cells to get there */

/* Noise: terms that fall by less than PLATEAU_FALL from the middle ones and lie below PLATEAU_NOISE, in PLATEAUS fits
 * of a stretch running. Or, in a round with over CROWD pieces, any below CROWD_NOISE. */
#define PLATEAU_FALL 4
#define PLATEAU_NOISE 1e-11
#define PLATEAUS 3
#define CROWD 1000
#define CROWD_NOISE 1e-6
#define CROWD_FALL 30
#define NOTED_WIDTH 1e-4 /* as a share of its level: the noise of a narrower piece is lost in any integral */

/* Jumps and kinks. */
#define ROUGH_WIDTH 1e-7   /* as a share of its level: a leaf this narrow holds one */
#define ROUGH_CLUSTER 1e-5 /* narrow leaves this close together hold the same one */
#define MAX_RUN 96         /* jumps of a step function in one leaf */

/* Where pieces are split. */
#define OFF_CENTRE 0.4871   /* splits miss round numbers, where a jump would pass unseen between two pieces */
#define TOWARD_ORIGIN 0.2671 /* the share that is cut off next to an origin that may be singular */
#define PAST_REACH 1.0137   /* the tree ends just past the point of interest, again on no round number */
#define FIRST_LENGTHS 8.123 /* or, if there is none, at this many typical lengths */
#define WIDEST_GAP 0.067    /* between the samples of a piece, as a share of its width */
#define STEEP 400           /* a piece that falls further is mostly negligible, and is split only on demand */
#define DEFER_BITS 72       /* pieces this far below their neighbours wait until they are asked for */
#define MANY_PIECES 2000    /* beyond these the tree grows warily */

struct lc_arena {
    struct lc_arena *previous;
    int used;
    lc_piece pieces[ARENA_PIECES];
};

typedef struct {
    lc_piece **items;
    ptrdiff_t count, capacity;
} queue;

static int push(queue *q, lc_piece *piece) {
    if (q->count == q->capacity) {
        lc_piece **items = realloc(q->items, (size_t)(2 * q->capacity + 32) * sizeof *items);
        if (!items) return LC_NO_MEMORY;
        q->items = items, q->capacity = 2 * q->capacity + 32;
    }
    q->items[q->count++] = piece;
    return LC_OK;
}

static int new_piece(lc_table *table, double lo, double hi, int64_t top, lc_piece **out) {
    if (table->sampler && table->pieces >= LC_MAX_PIECES) return LC_TABLE_FULL;
    if (!table->arena || table->arena->used == ARENA_PIECES) {
        struct lc_arena *arena = malloc(sizeof *arena);
        if (!arena) return LC_NO_MEMORY;
        arena->previous = table->arena, arena->used = 0;
        table->arena = arena;
    }
    lc_piece *piece = *out = &table->arena->pieces[table->arena->used++];
    memset(piece, 0, offsetof(lc_piece, series));
    piece->lo = lo, piece->hi = hi, piece->top = top;
    table->pieces++;
    return LC_OK;
}

static int divide(lc_table *table, lc_piece *piece, double at) {
    LC_TRY(new_piece(table, piece->lo, at, piece->top, &piece->left));
    LC_TRY(new_piece(table, at, piece->hi, piece->top, &piece->right));
    piece->left->plateaus = piece->right->plateaus = piece->plateaus;
    piece->state = LC_SPLIT;
    return LC_OK;
}

void lc_table_set_domain(lc_table *table, double start, double end, double reach, double scale, int shape) {
    table->start = start;
    table->end = end;
    table->scale = scale;
    table->shape = shape;
    table->reach = start < reach && reach < 1e300 ? PAST_REACH * reach : start + FIRST_LENGTHS * scale;
}

void lc_table_free(lc_table *table) {
    while (table->arena) {
        struct lc_arena *previous = table->arena->previous;
        free(table->arena);
        table->arena = previous;
    }
    free(table->rough);
    table->rough = NULL, table->root = NULL;
}

ptrdiff_t lc_table_rank(const lc_table *table, double x) { return lc_rank(table->breaks, table->break_count, x); }

static void find_breaks(const lc_table *table, lc_piece *piece) {
    piece->first = lc_table_rank(table, piece->lo);
    piece->last = lc_table_rank(table, piece->hi);
    while (piece->last > piece->first && table->breaks[piece->last - 1] >= piece->hi) piece->last--;
}

/* By what factor the tree grows: boldly where calls are dear and pieces few, and warily where it is crowded already. */
static double growth(const lc_table *table) {
    if (table->pieces > MANY_PIECES && !table->shape) return 1.731;
    int is_dense = table->scans && table->root->hi - table->start < LC_SCAN_REACH * table->scale;
    return table->batched && !is_dense ? 15.731 : 3.731;
}

int lc_table_cover(lc_table *table, double hi) {
    if (!table->root) {
        double reach = table->sampler ? lc_min(table->reach, table->end) : lc_min(table->end, DBL_MAX);
        LC_TRY(new_piece(table, table->start, reach, UNKNOWN_TOP, &table->root));
    }
    while (table->root->hi < lc_min(hi, lc_min(table->end, DBL_MAX))) {
        lc_piece *old = table->root, *root;
        double next = lc_min(old->hi * growth(table), lc_min(table->end, DBL_MAX));
        int falling = table->shape == LC_FALLING;
        LC_TRY(new_piece(table, old->lo, next, falling ? old->top : UNKNOWN_TOP, &root));
        LC_TRY(new_piece(table, old->hi, next, falling ? lc_table_bound(table, old->hi) : UNKNOWN_TOP, &root->right));
        root->left = old, root->state = LC_SPLIT;
        table->root = root;
    }
    return LC_OK;
}

/* A run is summed jump by jump, with an error relative to its largest value, so its values must be alike. */
static int refine_steps(lc_table *table, lc_piece *piece) {
    find_breaks(table, piece);
    ptrdiff_t jumps = piece->last - piece->first;
    const double *values = table->steps + piece->first;
    double largest = lc_max(fabs(values[0]), fabs(values[jumps])), smallest = lc_min(fabs(values[0]), fabs(values[jumps]));
    if (table->shape == LC_ANY_SHAPE)
        for (ptrdiff_t i = 1; i < jumps; i++)
            largest = lc_max(largest, fabs(values[i])), smallest = lc_min(smallest, fabs(values[i]));
    piece->top = lc_exponent(largest);
    if (lc_is_zero(piece->top)) piece->state = LC_EMPTY;
    else if (piece->hi == DBL_MAX && jumps) return divide(table, piece, table->breaks[piece->last - 1]);
    else if (jumps <= 3 || (jumps <= MAX_RUN && largest <= 16 * smallest)) piece->state = LC_STEPS;
    else return divide(table, piece, table->breaks[piece->first + jumps / 2]);
    return LC_OK;
}

/* Whether the samples of a piece would lie too far apart for a table that scans. */
static int is_too_wide(const lc_table *table, const lc_piece *piece) {
    double distance = piece->lo - table->start;
    if (!table->scans || distance > LC_SCAN_REACH * table->scale) return 0;
    double gap = WIDEST_GAP * (piece->hi - piece->lo);
    return gap > lc_max(LC_SCAN_STEP * table->scale, LC_SCAN_SHARE * distance) && gap > 64 * DBL_EPSILON * piece->hi;
}

/* Splits a piece up to `depth` times over. `fall` is how far the function is expected to fall across it. */
static int split(lc_table *table, lc_piece *piece, double fall, int depth, queue *next) {
    if (depth == 0 && is_too_wide(table, piece)) depth = 1;
    if (depth == 0) return next ? push(next, piece) : LC_OK;
    double lo = piece->lo, hi = piece->hi, at = lo + OFF_CENTRE * (hi - lo);
    int left_depth = depth - 1, right_depth = depth - 1;
    find_breaks(table, piece);
    if (piece->last > piece->first) {
        at = table->breaks[(piece->first + piece->last) / 2];
        left_depth = right_depth = 0;
    } else if (lo == 0 && hi > 40 * table->scale) {
        at = FIRST_LENGTHS * table->scale;
        left_depth = right_depth = 0;
    } else if (lo == 0 && fall < MAX_FALL) { /* perhaps singular at the origin: close in on it */
        at = TOWARD_ORIGIN * hi;
        right_depth = 0;
    } else if (lo > 0 && hi > 5 * lo && fall < 4 * log(hi / lo)) { /* like a power */
        at = sqrt(lo) * sqrt(hi) * (0.5 + OFF_CENTRE);
        if (hi < 25 * lo) left_depth = right_depth = 0;
    }
    LC_TRY(divide(table, piece, at));
    LC_TRY(split(table, piece->left, fall / 2, left_depth, next));
    return split(table, piece->right, fall / 2, right_depth, next);
}

static int split_unresolved(lc_table *table, lc_piece *piece, queue *next) {
    int depth = 1 + (piece->fall > 2 * MAX_FALL) + (piece->fall > 4 * MAX_FALL);
    if (piece->lo == 0 && piece->hi < 0.1 * table->scale) depth = 3;
    if (table->batched) depth = depth < 2 ? 2 : depth;
    if (piece->hi - piece->lo < 256 * DBL_EPSILON * piece->hi) depth = 1;
    int on_demand = table->shape && (!table->batched || piece->fall > STEEP);
    return split(table, piece, piece->fall, depth, on_demand ? NULL : next);
}

/* A leaf this narrow means a jump or a kink. Its neighbours are narrow too: keep the narrowest of each cluster. */
static int note_rough(lc_table *table, const lc_piece *piece) {
    double width = piece->hi - piece->lo, at = piece->lo + width / 2;
    if (width > ROUGH_WIDTH * at) return LC_OK;
    ptrdiff_t i = table->rough_count - 1;
    while (i >= 0 && fabs(table->rough[2 * i] - at) > ROUGH_CLUSTER * at) i--;
    if (i < 0) {
        double *rough = realloc(table->rough, (size_t)(table->rough_count + 1) * 2 * sizeof *rough);
        if (!rough) return LC_NO_MEMORY;
        table->rough = rough, i = table->rough_count++;
    } else if (table->rough[2 * i + 1] <= width) {
        return LC_OK;
    }
    table->rough[2 * i] = at, table->rough[2 * i + 1] = width;
    return LC_OK;
}

double lc_table_next_rough(const lc_table *table, double lo, double hi) {
    if (table->addend) hi = lc_table_next_rough(table->addend, lo, hi);
    if (!table->sampler) return hi;
    ptrdiff_t rank = lc_table_rank(table, lo);
    if (rank < table->break_count) hi = lc_min(hi, table->breaks[rank]);
    for (ptrdiff_t i = 0; i < table->rough_count; i++) {
        double at = table->rough[2 * i];
        if (at > lo + 1e-9 * at && at < hi - 1e-9 * at) hi = at;
    }
    return hi;
}

/* Brings the samples to units of 2^top. Returns their relative error from the logarithm's rounding. */
static double normalise(const lc_table *table, lc_piece *piece, double *values) {
    if (!table->logarithmic) {
        piece->top = lc_exponent(lc_largest(values, LC_SAMPLES));
        double unit = lc_is_zero(piece->top) ? 0 : lc_pow2(-piece->top);
        for (int i = 0; i < LC_SAMPLES; i++) values[i] *= unit;
        return 0;
    }
    double highest = -HUGE_VAL, lowest = HUGE_VAL;
    for (int i = 0; i < LC_SAMPLES; i++) {
        highest = lc_max(highest, values[i]);
        if (values[i] > -HUGE_VAL) lowest = lc_min(lowest, values[i]);
    }
    piece->fall = highest - lowest;
    if (highest < -DEEPEST) {
        piece->top = LC_ZERO;
        return 0;
    }
    piece->top = (int64_t)floor(highest / LC_LN2);
    double high_part = (double)piece->top * 6.93147180369123816490e-01, low_part = (double)piece->top * 1.90821492927058770002e-10;
    for (int i = 0; i < LC_SAMPLES; i++) values[i] = exp(values[i] - high_part - low_part);
    return 4 * DBL_EPSILON * fabs(highest);
}

static int is_break(const lc_table *table, double x) {
    ptrdiff_t rank = lc_table_rank(table, x);
    return x == table->start || x == table->end || (rank > 0 && table->breaks[rank - 1] == x);
}

/* The Legendre series through the samples. Fitting the differences from one sample keeps a constant exact. */
static void fit(double *series, const double *values) {
    double base = values[LC_SAMPLES / 2], differences[LC_SAMPLES];
    for (int i = 0; i < LC_SAMPLES; i++) differences[i] = values[i] - base;
    memset(series, 0, LC_MOMENTS * sizeof *series);
    lc->path->combine(series, lc->to_series[0], LC_MOMENTS, differences, LC_SAMPLES);
    lc->path->combine(series + LC_TERMS, lc->to_series[0] + LC_TERMS, LC_MOMENTS, differences, LC_SAMPLES);
    series[0] += base;
}

/* Whether the function reaches zero at a known end of the piece, where no splitting could keep it level. */
static int vanishes(const lc_table *table, const lc_piece *piece, const double *values, double high) {
    int at_lo = values[0] < VANISHING * high && is_break(table, piece->lo);
    int at_hi = values[LC_SAMPLES - 1] < VANISHING * high && is_break(table, piece->hi);
    return at_lo || at_hi;
}

/* Whether a misfit is the function's own noise, whose terms do not fall. `last` and `middle` are sizes of terms. */
static int is_noise(const lc_table *table, lc_piece *piece, double last, double middle, int crowded) {
    int is_plateau = middle < PLATEAU_FALL * last && last < PLATEAU_NOISE;
    piece->plateaus += is_plateau;
    if (is_plateau && piece->plateaus >= PLATEAUS) return 1;
    /* A round is crowded too where a rate oscillates, but there the terms fall. */
    return crowded && last < CROWD_NOISE && !(table->scans && middle > CROWD_FALL * last);
}

/* Fits the samples and decides whether the fit stands. In a `crowded` round, noise is the likely cause of a misfit. */
static int judge(lc_table *table, lc_piece *piece, double *values, int crowded) {
    double rounding = normalise(table, piece, values), series[LC_MOMENTS];
    find_breaks(table, piece);
    int is_unbroken = piece->first == piece->last;
    if (lc_is_zero(piece->top)) {
        piece->state = is_unbroken || table->shape ? LC_EMPTY : LC_UNRESOLVED;
        return LC_OK;
    }
    double high = -HUGE_VAL, low = HUGE_VAL, width = piece->hi - piece->lo;
    for (int i = 0; i < LC_SAMPLES; i++) {
        high = lc_max(high, values[i]);
        low = lc_min(low, values[i]);
    }
    double largest = lc_max(high, -low);
    if (low < 0) piece->fall = 0;
    else if (low == 0) piece->fall = lc_max(piece->fall, FALL_TO_ZERO);
    else if (!table->logarithmic) piece->fall = log(high / low);
    fit(series, values);
    if (!isfinite(series[0])) return LC_NOT_FINITE;

    double last = lc_largest(series + LC_SAMPLES - 3, 3) / largest;
    double middle = lc_largest(series + LC_SAMPLES / 2, 4) / largest;
    double point_rounding = 4 * DBL_EPSILON * piece->hi / width * (high - low) / largest;
    int fits = last <= TOLERANCE + rounding + point_rounding;
    fits |= table->absolute > 0 && last * largest * lc_pow2(piece->top) <= table->absolute;
    int is_level = piece->fall <= MAX_FALL || table->absolute > 0;
    /* Next to a zero or a singular origin a piece may have absolute accuracy only, unless it is wider than `finest`. */
    if (is_level || !(table->finest > 0 && width > table->finest)) {
        fits |= piece->lo == 0 && last * width <= NEGLIGIBLE_AREA * lc_min(table->scale, table->end);
        is_level |= vanishes(table, piece, values, high);
    }
    is_level |= width < ROUGH_WIDTH * piece->hi;
    int is_noisy = is_noise(table, piece, last, middle, crowded) && !fits;
    int is_tiny = width < 16 * DBL_EPSILON * piece->hi || piece->hi < SMALLEST_LEVEL;
    if (!is_tiny && !(is_unbroken && is_level && (fits || is_noisy))) {
        piece->state = LC_UNRESOLVED;
        return LC_OK;
    }
    if (is_noisy && width > NOTED_WIDTH * piece->hi) table->noise = lc_max(table->noise, last);
    piece->state = LC_POLYNOMIAL;
    piece->terms = LC_SAMPLES;
    while (piece->terms > 1 && fabs(series[piece->terms - 1]) < 0.25 * DBL_EPSILON * largest) piece->terms--;
    memcpy(piece->series, series, sizeof piece->series);
    return note_rough(table, piece);
}

/* The ends are sampled just inside, so that it does not matter to which side a jump there belongs. */
static void place_samples(const lc_table *table, const lc_piece *piece, double *points) {
    double half = (piece->hi - piece->lo) / 2;
    for (int i = 0; i < LC_SAMPLES; i++) points[i] = piece->lo + half * (1 + lc->samples[i]);
    double first = piece->lo > 0 ? nextafter(piece->lo, HUGE_VAL) : 1e-30 * lc_min(half, table->scale);
    double last = nextafter(piece->hi, 0);
    for (int i = 0; i < LC_SAMPLES; i++) points[i] = lc_min(lc_max(points[i], first), last);
}

static int refine_round(lc_table *table, const queue *now, queue *next, int64_t *highest) {
    double *values = malloc((size_t)now->count * LC_SAMPLES * sizeof *values);
    if (!values) return LC_NO_MEMORY;
    for (ptrdiff_t i = 0; i < now->count; i++) place_samples(table, now->items[i], values + i * LC_SAMPLES);
    int status = table->sampler(table->context, values, now->count * LC_SAMPLES) ? LC_CALLBACK_FAILED : LC_OK;
    int crowded = now->count > CROWD + 8 * table->break_count;
    for (ptrdiff_t i = 0; i < now->count && !status; i++) {
        status = judge(table, now->items[i], values + i * LC_SAMPLES, crowded);
        if (now->items[i]->top > *highest) *highest = now->items[i]->top;
    }
    free(values);
    for (ptrdiff_t i = 0; i < now->count && !status; i++) {
        lc_piece *piece = now->items[i];
        if (piece->state == LC_UNRESOLVED && (!table->shape || (table->batched && piece->top > *highest - DEFER_BITS)))
            status = split_unresolved(table, piece, next);
    }
    return status;
}

int lc_table_refine(lc_table *table, lc_piece *piece) {
    if (!table->sampler) return refine_steps(table, piece);
    queue now = {0}, next = {0};
    int64_t highest = LC_ZERO;
    int status;
    if (piece->state == LC_UNRESOLVED) status = split_unresolved(table, piece, &now);
    else if (table->batched && !table->shape) status = split(table, piece, 2 * MAX_FALL, 3, &now); /* look closely */
    else status = push(&now, piece);
    while (now.count && !status) {
        status = refine_round(table, &now, &next, &highest);
        queue done = now;
        now = next, next = done, next.count = 0;
    }
    free(now.items);
    free(next.items);
    return status;
}
