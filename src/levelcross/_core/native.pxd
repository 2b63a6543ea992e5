# Declarations of the C kernels behind tables, series and the solver. The headers in csrc/ document them.
from libc.stdint cimport int64_t

cdef extern from "volterra.h" nogil:
    enum: LC_TERMS, LC_LOW_ORDER_TERMS, LC_MOMENTS, LC_MAX_LANES, LC_BLOCK, LC_MAX_PIECES
    enum: LC_OK, LC_NO_MEMORY, LC_CALLBACK_FAILED, LC_TABLE_FULL, LC_NOT_FINITE
    enum: LC_UNSAMPLED, LC_UNRESOLVED, LC_SPLIT, LC_POLYNOMIAL, LC_STEPS, LC_EMPTY
    const int64_t LC_ZERO
    const double LC_LN2, LC_SCAN_STEP, LC_SCAN_SHARE, LC_SCAN_REACH

    ctypedef struct lc_vector_path:
        const char *name
        void (*evaluate)(double *, const double *, int, const double *, int) noexcept
    ctypedef struct lc_rules:
        double nodes[32]
        double weights[32]
        double ahead[16]
        const lc_vector_path *path
    ctypedef struct lc_sum:
        double terms[64]
        double bulk
        int64_t exponent
    ctypedef struct lc_carry:
        double lanes[4]
        int64_t exponent
    ctypedef struct lc_span:
        double lo, hi
    ctypedef struct lc_piece:
        double lo, hi
        int state
        lc_piece *left
        lc_piece *right
    ctypedef int (*lc_sampler)(void *, double *, Py_ssize_t) noexcept
    ctypedef struct lc_table:
        double start, end, reach, scale, noise, absolute, finest
        int shape, logarithmic, batched, scans
        lc_sampler sampler
        void *context
        const double *breaks
        Py_ssize_t break_count, pieces, rough_count
        const double *steps
        lc_table *addend
        lc_piece *root
        double *rough
    ctypedef struct lc_kernel:
        lc_table *table
        int64_t pairs
    ctypedef struct lc_cell:
        lc_span span
        int64_t exponent
        double defect
        const double *terms
    ctypedef struct lc_series:
        int lanes
        Py_ssize_t count
    ctypedef struct lc_factor:
        double constant
        lc_table *tables[2]
    ctypedef struct lc_source:
        double jump, level, factor, shift
        lc_table *table
        lc_series *solution
        lc_series *flow
        lc_carry edge
    ctypedef int (*lc_extra)(void *, lc_span, double *, lc_sum *) noexcept
    ctypedef struct lc_march:
        double start, slope, mass, mirror, tolerance, kink_tolerance, narrow_tolerance, roughest, length, front, step, worst, extra_noise
        double q[2]
        lc_kernel kernel
        lc_factor gain, weight, killing
        lc_extra extra
        void *extra_context
        int parts, source_count, chained
        lc_source *sources
        lc_sum *histories
        const double *breakpoints
        const double *break_weights
        Py_ssize_t breakpoint_count
        int64_t attempts

    lc_rules *lc
    const lc_vector_path lc_portable_path
    const lc_vector_path *lc_avx2_path()
    lc_rules *lc_make_rules()

    bint lc_is_zero(int64_t exponent)
    double lc_pow2(int64_t exponent)
    int64_t lc_exponent(double x)
    void lc_sum_clear(lc_sum *)
    void lc_carry_add(lc_carry *, const double *values, int lanes, double factor, int64_t exponent)
    void lc_to_terms(double *means, int columns)

    void lc_table_set_domain(lc_table *, double start, double end, double reach, double scale, int shape)
    void lc_table_free(lc_table *)
    int lc_table_moments(lc_table *, double lo, double hi, double stretch, int count, double *moments, int64_t *exponent)
    void lc_kernel_free(lc_kernel *)
    int lc_pair_block(lc_kernel *, lc_span target, lc_span source, double *block, int64_t *exponent)

    lc_cell *lc_series_cell(const lc_series *, Py_ssize_t index)
    void lc_series_free(lc_series *)
    int lc_series_append(lc_series *, lc_span, const double *terms, int64_t exponent, double defect)
    Py_ssize_t lc_series_find(const lc_series *, double x)
    Py_ssize_t lc_series_values(const lc_series *, int lane, double defect, double factor, int64_t shift,
                                const double *points, Py_ssize_t count, double *out)
    void lc_cell_restrict(const lc_cell *, int lanes, lc_span part, double *terms)
    int lc_series_convolve(lc_series *, lc_kernel *, lc_span target, lc_sum *)
    int lc_factor_weights(const lc_factor *, lc_span, double *weights, int64_t *exponent)
    void lc_multiply(double *out, const double *weights, const double *terms, int lanes)
    void lc_weighted_means(double *out, const double *weights, const double *terms, int lanes)

    int lc_march_begin(lc_march *)
    int lc_march_advance(lc_march *, double to, int count)
    int lc_cell_iterate(lc_march *, int source, lc_span part, lc_sum *)

cdef extern from "families.h" nogil:
    enum: LC_GAMMA, LC_LOGNORMAL, LC_WEIBULL, LC_LOMAX, LC_UNIFORM
    ctypedef struct lc_family:
        int kind, lower
        double shape, loc, scale, log_gamma
    int lc_sample_family(void *family, double *points, Py_ssize_t count) noexcept
