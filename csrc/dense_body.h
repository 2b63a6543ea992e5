/* The product of dense.h, compiled once for each instruction set. dense_avx.c defines the macros.
 *
 * A tile of four rows and two vectors keeps eight sums in flight, which hides the latency of two FMA units. A tile at
 * the last rows repeats the last of them and stores it once; one at the last columns is masked. */

#define ADD_TO(target, sum) vstore(target, vfma(scales, sum, vload(target)))
#define ADD_TO_SOME(target, sum) vstore_some(target, some, vfma(scales, sum, vload_some(target, some)))

KERNEL void NAMED(row)(double *out, const double *left, ptrdiff_t left_across, const double *right,
                       ptrdiff_t right_down, int columns, int inner, double scale) {
    vec scales = vset(scale);
    int j = 0;
    for (; j + 2 * WIDTH <= columns; j += 2 * WIDTH) {
        vec low = vset(0), high = low;
        for (int k = 0; k < inner; k++) {
            vec factor = vset(left[k * left_across]);
            low = vfma(factor, vload(right + k * right_down + j), low);
            high = vfma(factor, vload(right + k * right_down + j + WIDTH), high);
        }
        ADD_TO(out + j, low);
        ADD_TO(out + j + WIDTH, high);
    }
    for (; j < columns; j += WIDTH) {
        mask some = first_lanes(columns - j);
        vec sum = vset(0);
        for (int k = 0; k < inner; k++)
            sum = vfma(vset(left[k * left_across]), vload_some(right + k * right_down + j, some), sum);
        ADD_TO_SOME(out + j, sum);
    }
}

KERNEL void NAMED(product)(double *out, ptrdiff_t out_down, const double *left, ptrdiff_t left_down,
                           ptrdiff_t left_across, const double *right, ptrdiff_t right_down, int rows, int columns,
                           int inner, double scale) {
    if (inner == 0) return;
    if (rows == 1) {
        NAMED(row)(out, left, left_across, right, right_down, columns, inner, scale);
        return;
    }
    vec scales = vset(scale);
    for (int j = 0; j < columns;) {
        int is_whole = j + 2 * WIDTH <= columns;
        mask some = first_lanes(columns - j);
        for (int i = 0; i < rows; i += 4) {
            int count = rows - i;
            const double *row0 = left + i * left_down;
            const double *row1 = count > 1 ? row0 + left_down : row0;
            const double *row2 = count > 2 ? row1 + left_down : row1;
            const double *row3 = count > 3 ? row2 + left_down : row2;
            double *target = out + i * out_down + j;
            vec low0 = vset(0), low1 = low0, low2 = low0, low3 = low0;
            if (!is_whole) {
                for (int k = 0; k < inner; k++) {
                    vec low = vload_some(right + k * right_down + j, some);
                    low0 = vfma(vset(row0[k * left_across]), low, low0);
                    low1 = vfma(vset(row1[k * left_across]), low, low1);
                    low2 = vfma(vset(row2[k * left_across]), low, low2);
                    low3 = vfma(vset(row3[k * left_across]), low, low3);
                }
                ADD_TO_SOME(target, low0);
                if (count > 1) ADD_TO_SOME(target + out_down, low1);
                if (count > 2) ADD_TO_SOME(target + 2 * out_down, low2);
                if (count > 3) ADD_TO_SOME(target + 3 * out_down, low3);
                continue;
            }
            vec high0 = low0, high1 = low0, high2 = low0, high3 = low0;
            for (int k = 0; k < inner; k++) {
                vec low = vload(right + k * right_down + j);
                vec high = vload(right + k * right_down + j + WIDTH);
                vec factor0 = vset(row0[k * left_across]), factor1 = vset(row1[k * left_across]);
                vec factor2 = vset(row2[k * left_across]), factor3 = vset(row3[k * left_across]);
                low0 = vfma(factor0, low, low0), high0 = vfma(factor0, high, high0);
                low1 = vfma(factor1, low, low1), high1 = vfma(factor1, high, high1);
                low2 = vfma(factor2, low, low2), high2 = vfma(factor2, high, high2);
                low3 = vfma(factor3, low, low3), high3 = vfma(factor3, high, high3);
            }
            ADD_TO(target, low0), ADD_TO(target + WIDTH, high0);
            if (count > 1) ADD_TO(target + out_down, low1), ADD_TO(target + out_down + WIDTH, high1);
            if (count > 2) ADD_TO(target + 2 * out_down, low2), ADD_TO(target + 2 * out_down + WIDTH, high2);
            if (count > 3) ADD_TO(target + 3 * out_down, low3), ADD_TO(target + 3 * out_down + WIDTH, high3);
        }
        j += is_whole ? 2 * WIDTH : WIDTH;
    }
}

#undef ADD_TO
#undef ADD_TO_SOME
#undef WIDTH
#undef KERNEL
#undef NAMED
#undef vec
#undef mask
#undef first_lanes
#undef vset
#undef vload
#undef vstore
#undef vload_some
#undef vstore_some
#undef vfma
