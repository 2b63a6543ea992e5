/* LU by halving the columns (Toledo, 1997), so that nearly all the work is in a few large products. */
#include "dense.h"

static void portable_product(double *out, ptrdiff_t out_down, const double *left, ptrdiff_t left_down,
                             ptrdiff_t left_across, const double *right, ptrdiff_t right_down, int rows, int columns,
                             int inner, double scale) {
    for (int i = 0; i < rows; i++) {
        double *target = out + i * out_down;
        for (int k = 0; k < inner; k++) {
            double factor = scale * left[i * left_down + k * left_across];
            const double *source = right + k * right_down;
            for (int j = 0; j < columns; j++) target[j] += factor * source[j];
        }
    }
}

lc_dense_product lc_dense_product_for(const lc_batch_path *path) {
    lc_dense_product product = lc_dense_vector_product(path->name);
    return product ? product : portable_product;
}

static void swap(double *a, double *b, int count, ptrdiff_t stride) {
    for (int j = 0; j < count; j++) {
        double kept = a[j * stride];
        a[j * stride] = b[j * stride];
        b[j * stride] = kept;
    }
}

/* The first half of so many rows or columns, in whole panels. */
static int first_half(int count) { return (count / 2 + LC_PANEL - 1) / LC_PANEL * LC_PANEL; }

/* Solves with `rows` rows of the unit lower triangle that starts at `corner`. */
static void solve_lower(lc_dense_product product, const double *corner, ptrdiff_t down, int rows, double *sides,
                        ptrdiff_t sides_down, int count) {
    if (rows <= LC_PANEL) {
        for (int i = 1; i < rows; i++)
            product(sides + i * sides_down, 0, corner + i * down, 0, 1, sides, sides_down, 1, count, i, -1);
        return;
    }
    int half = first_half(rows);
    double *rest = sides + half * sides_down;
    solve_lower(product, corner, down, half, sides, sides_down, count);
    product(rest, sides_down, corner + half * down, down, 1, sides, sides_down, rows - half, count, half, -1);
    solve_lower(product, corner + half * (down + 1), down, rows - half, rest, sides_down, count);
}

/* Solves with `rows` rows of the upper triangle that starts at `corner`. */
static void solve_upper(lc_dense_product product, const double *corner, ptrdiff_t down, int rows, double *sides,
                        int count) {
    if (rows <= LC_PANEL) {
        for (int i = rows - 1; i >= 0; i--) {
            const double *diagonal = corner + i * (down + 1);
            double *row = sides + i * count;
            double inverse = 1 / *diagonal;
            product(row, 0, diagonal + 1, 0, 1, row + count, count, 1, count, rows - 1 - i, -1);
            for (int j = 0; j < count; j++) row[j] *= inverse;
        }
        return;
    }
    int half = first_half(rows);
    double *rest = sides + half * count;
    solve_upper(product, corner + half * (down + 1), down, rows - half, rest, count);
    product(sides, count, corner + half, down, 1, rest, count, half, count, rows - half, -1);
    solve_upper(product, corner, down, half, sides, count);
}

static int largest(const double *column, int from, int to) {
    int best = from;
    double size = fabs(column[from]);
    for (int i = from + 1; i < to; i++) {
        if (fabs(column[i]) > size) {
            size = fabs(column[i]);
            best = i;
        }
    }
    return best;
}

/* Eliminates a few columns, in a transposed copy in which each is contiguous. */
static void factor_panel(lc_dense_product product, double *matrix, int size, int first, int width, int *pivots,
                         double *panel) {
    int height = size - first;
    ptrdiff_t down = lc_dense_stride(size);
    double *corner = matrix + first * (down + 1);
    for (int i = 0; i < height; i++)
        for (int j = 0; j < width; j++) panel[j * height + i] = corner[i * down + j];
    for (int j = 0; j < width; j++) {
        double *column = panel + j * height;
        for (int k = 0; k < j; k++)
            for (int i = k + 1; i < j; i++) column[i] -= panel[k * height + i] * column[k];
        product(column + j, 0, column, 0, 1, panel + j, height, 1, height - j, j, -1);
        int pivot = largest(column, j, height);
        pivots[first + j] = first + pivot;
        if (pivot != j) {
            swap(panel + j, panel + pivot, width, height);
            swap(matrix + (first + j) * down, matrix + (first + pivot) * down, size, 1);
        }
        double inverse = 1 / column[j];
        for (int i = j + 1; i < height; i++) column[i] *= inverse;
    }
    for (int i = 0; i < height; i++)
        for (int j = 0; j < width; j++) corner[i * down + j] = panel[j * height + i];
}

static void factor_columns(lc_dense_product product, double *matrix, int size, int first, int width, int *pivots,
                           double *scratch) {
    if (width <= LC_PANEL) {
        factor_panel(product, matrix, size, first, width, pivots, scratch);
        return;
    }
    int half = first_half(width);
    int rows_below = size - first - half;
    ptrdiff_t down = lc_dense_stride(size);
    double *corner = matrix + first * (down + 1);
    double *below = corner + half * down;
    factor_columns(product, matrix, size, first, half, pivots, scratch);
    solve_lower(product, corner, down, half, corner + half, down, width - half);
    product(below + half, down, below, down, 1, corner + half, down, rows_below, width - half, half, -1);
    factor_columns(product, matrix, size, first + half, width - half, pivots, scratch);
}

void lc_dense_factor(lc_dense_product product, double *matrix, int size, int *pivots, double *scratch) {
    factor_columns(product, matrix, size, 0, size, pivots, scratch);
}

void lc_dense_solve(lc_dense_product product, const double *matrix, int size, const int *pivots, double *sides,
                    int count) {
    for (int i = 0; i < size; i++)
        if (pivots[i] != i) swap(sides + i * count, sides + pivots[i] * count, count, 1);
    solve_lower(product, matrix, lc_dense_stride(size), size, sides, count, count);
    solve_upper(product, matrix, lc_dense_stride(size), size, sides, count);
}
