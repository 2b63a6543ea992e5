#include "backward.h"

static const double *block_of(const lc_period *period, int source, int target) {
    return period->jumps + ((size_t)source * period->cells + target) * LC_BLOCK;
}

static void subtract(lc_batch *out, const lc_batch *in) {
    for (int lane = 0; lane < LC_BATCH; lane++) {
        out->re[lane] -= in->re[lane];
        out->im[lane] -= in->im[lane];
    }
}

static void add_real(lc_batch *out, double x) {
    for (int lane = 0; lane < LC_BATCH; lane++) out->re[lane] += x;
}

static lc_batch descent_of(const lc_period *period, const lc_backward *state, int cell) {
    lc_batch descent = state->falls[cell * period->terms];
    add_real(&descent, 1);
    return descent;
}

/* What the jobs that arrive in a cell gain in the cells above it, for each channel. It is left in the cell's place. */
static void gather(const lc_batch_path *path, const lc_period *period, lc_backward *state, int cell) {
    int terms = period->terms;
    for (int channel = 0; channel <= period->rewards; channel++) {
        lc_batch *unknowns = state->channels + (size_t)channel * period->cells * terms, *own = unknowns + cell * terms;
        memset(own, 0, terms * sizeof *own);
        for (int target = cell + 1; target < period->cells; target++) {
            lc_extent extent = period->extents[cell * period->cells + target];
            path->accumulate(own, extent.columns, block_of(period, cell, target), LC_TERMS, unknowns + target * terms,
                             extent.rows);
        }
    }
}

/* The cell's equations, and the right side of channel 0, which comes in holding what `gather` left there. */
static void set_up(const lc_batch_path *path, const lc_period *period, const lc_batch *q, int cell, lc_batch *matrix,
                   lc_batch *side) {
    int terms = period->terms;
    const double *within = block_of(period, cell, cell);
    for (int i = 0; i < terms; i++) {
        size_t row = ((size_t)cell * terms + i) * (terms + 1);
        const double *time = period->time + row, *ending = period->ending + row;
        double fixed[LC_TERMS];
        for (int j = 0; j < terms; j++) fixed[j] = ending[1 + j] + (i == j) - within[j * LC_TERMS + i];
        path->pencil(matrix + i * terms, fixed, time + 1, q, terms);
        /* The cells above depend on h at the upper edge, which is h at the lower edge plus this cell's first unknown. */
        subtract(matrix + i * terms, side + i);
        lc_batch killed;
        path->pencil(&killed, ending, time, q, 1);
        subtract(side + i, &killed);
    }
}

void lc_backward_eliminate(const lc_batch_path *path, const lc_period *period, const lc_batch *q, lc_backward *state) {
    int terms = period->terms, size = period->cells * terms;
    memset(state->top, 0, (period->rewards + 1) * sizeof *state->top);
    add_real(state->top, 1);
    for (int cell = period->cells - 1; cell >= 0; cell--) {
        int slot = state->keeps_factors ? cell : 0, above = size - (cell + 1) * terms;
        lc_batch *matrix = state->factors + (size_t)slot * terms * terms, *fall = state->channels + cell * terms;

        gather(path, period, state, cell);
        set_up(path, period, q, cell, matrix, fall);
        path->factor(matrix, terms, state->pivots + slot);
        path->solve(matrix, terms, state->pivots + slot, fall);
        memcpy(state->falls + cell * terms, fall, terms * sizeof *fall);

        for (int reward = 0; reward < period->rewards; reward++) {
            lc_batch *own = fall + (size_t)(reward + 1) * size;
            for (int i = 0; i < terms; i++) add_real(own + i, period->reward[(size_t)reward * size + cell * terms + i]);
            path->solve(matrix, terms, state->pivots + slot, own);
            /* Whatever falls into this cell from above gathers its reward too. */
            path->add_multiple(own + terms, fall + terms, own, above);
            path->add_multiple(state->top + reward + 1, state->top, own, 1);
        }
        lc_batch descent = descent_of(period, state, cell);
        path->scale(fall + terms, &descent, above);
        path->scale(state->top, &descent, 1);
    }
}

/* Of all that starts in the cells above this one, how much falls into it. */
static lc_batch falling_in(const lc_batch_path *path, const lc_period *period, const lc_backward *state,
                           const lc_batch *sides, int cell) {
    lc_batch total = {{0}, {0}};
    for (int above = period->cells - 1; above > cell; above--) {
        lc_batch descent = descent_of(period, state, above);
        path->scale(&total, &descent, 1);
        for (int i = above * period->terms; i < (above + 1) * period->terms; i++)
            path->add_multiple(&total, sides + i, state->falls + i, 1);
    }
    return total;
}

void lc_backward_transposed(const lc_batch_path *path, const lc_period *period, const lc_backward *state, lc_batch *sides) {
    int terms = period->terms;
    for (int cell = 0; cell < period->cells; cell++) {
        lc_batch *own = sides + cell * terms, fallen = falling_in(path, period, state, sides, cell);
        for (int lane = 0; lane < LC_BATCH; lane++) {
            own->re[lane] += fallen.re[lane];
            own->im[lane] += fallen.im[lane];
        }
        path->solve_transposed(state->factors + (size_t)cell * terms * terms, terms, state->pivots + cell, own);
        for (int target = cell + 1; target < period->cells; target++) {
            const double *block = block_of(period, cell, target);
            lc_extent extent = period->extents[cell * period->cells + target];
            int rows = (extent.rows + 3) / 4 * 4;
            double transposed[LC_BLOCK];
            for (int i = 0; i < rows; i++)
                for (int j = 0; j < extent.columns; j++) transposed[j * LC_TERMS + i] = block[i * LC_TERMS + j];
            path->accumulate(sides + target * terms, rows, transposed, LC_TERMS, own, extent.columns);
        }
    }
}
