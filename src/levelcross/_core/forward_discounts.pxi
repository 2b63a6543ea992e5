# Complex problems with one unknown, one for each discount rate, eight at a time. Part of forward_sweep.pyx.
#
# A family has two parts, the constant and the slope in the influx. Terms and flows are stored as [batch, part, term],
# and steps as [batch, part].

cdef enum:
    BATCH_DOUBLES = 16
    FAMILY = 2 * LC_TERMS
    # Factoring a cell takes about a tenth of the time that it takes to get fresh memory for its factors.
    USES_BEFORE_KEPT = 10


cdef extern from "block_extent.h" nogil:
    ctypedef struct lc_extent:
        int rows, columns
    lc_extent lc_block_extent(const double *block, int most_rows, int most_columns)


cdef Numbers batched(values, Py_ssize_t batches):
    """Complex numbers given as [problem, part], stored as [batch, part]. The last problem fills the last batch."""
    cdef const double complex[:, :] given = np.asarray(values, complex)
    cdef Py_ssize_t parts = given.shape[1], problem, part
    cdef Numbers numbers = Numbers(batches * parts * BATCH_DOUBLES)
    cdef lc_batch *out = <lc_batch *>numbers.data
    cdef double complex value
    for problem in range(batches * LC_BATCH):
        for part in range(parts):
            value = given[min(problem, given.shape[0] - 1), part]
            out[problem // LC_BATCH * parts + part].re[problem % LC_BATCH] = value.real
            out[problem // LC_BATCH * parts + part].im[problem % LC_BATCH] = value.imag
    return numbers


cdef inline void divide(lc_batch *value, const lc_batch *divisor) noexcept nogil:
    """In place. The divisor is scaled first, so that its square cannot overflow."""
    cdef double size, re, im, norm, kept
    cdef int lane
    for lane in range(LC_BATCH):
        size = 1 / (fabs(divisor.re[lane]) + fabs(divisor.im[lane]))
        re = divisor.re[lane] * size
        im = divisor.im[lane] * size
        norm = size / (re * re + im * im)
        kept = value.re[lane]
        value.re[lane] = (kept * re + value.im[lane] * im) * norm
        value.im[lane] = (value.im[lane] * re - kept * im) * norm


cdef inline void add_real_multiple(lc_batch *out, const lc_batch *value, double factor) noexcept nogil:
    cdef int lane
    for lane in range(LC_BATCH):
        out.re[lane] += factor * value.re[lane]
        out.im[lane] += factor * value.im[lane]


cdef inline void set_real(lc_batch *out, double value) noexcept nogil:
    cdef int lane
    for lane in range(LC_BATCH):
        out.re[lane] = value
        out.im[lane] = 0


ctypedef struct batch_factors:
    lc_batch matrix[256]
    # The terms that an influx at the upper edge causes, and what they add to the influx at the lower edge.
    lc_batch response[16]
    lc_batch echo
    lc_batch_pivots pivots


cdef size_t FACTORS_DOUBLES = (sizeof(batch_factors) + CACHE_LINE - 1) // CACHE_LINE * CACHE_LINE // sizeof(double)


@cython.final
cdef class DiscountFactors:
    """The equations within one cell, as a pencil in the discount rate.

    They are factored batch by batch as they are needed, in memory that stays in the cache. A cell that has come
    often is likely to come again, so from then on its factors are kept.

    Attributes:
        size: The doubles that they take up by then.
    """

    cdef readonly Py_ssize_t size
    cdef Numbers kept
    cdef int count, uses
    cdef double fixed[256]
    cdef double slope[256]
    cdef double time[16]


@cython.final
cdef class DiscountElimination(Elimination):
    """The families of solutions for a `Discounting`.

    Args:
        coupling: The discount rates, and the conditions at the start.
        count: The terms on each cell.
        noise: By this share the rates of jobs are raised, to show what their rounding may do.
    """

    cdef const lc_batch_path *path
    cdef Py_ssize_t problems, batches
    cdef Numbers rates, jobs, influx, factors, sums

    def __init__(self, coupling, int count, double noise):
        self.set_up(count, noise)
        if count % 4:
            raise ValueError("the batched loops need a multiple of 4 terms")
        self.path = lc_batch_path_for(shared_rules().path)
        rates = np.asarray(coupling.rates, complex).reshape(-1, 1)
        if not len(rates):
            raise ValueError("there must be a discount rate")
        self.problems = len(rates)
        self.batches = (self.problems + LC_BATCH - 1) // LC_BATCH
        self.terms_size = self.flows_size = self.batches * FAMILY * BATCH_DOUBLES
        self.step_size = self.batches * 2 * BATCH_DOUBLES
        self.rates = batched(rates, self.batches)
        self.jobs = batched((1 + noise) * np.broadcast_to(coupling.jobs, (self.problems, 2)), self.batches)
        self.influx = batched(np.broadcast_to(coupling.influx, (self.problems, 2)), self.batches)
        self.factors = Numbers(FACTORS_DOUBLES)
        self.sums = Numbers(FAMILY * BATCH_DOUBLES)

    def factor(self, cells, bint upwinded):
        """The equations for one `Cell`, given in a sequence."""
        cdef const double[:, ::1] own = cell_matrix(cells[0].own)
        cdef const double[:, ::1] remaining = cell_matrix(cells[0].remaining), time = cell_matrix(cells[0].time)
        cdef DiscountFactors factors = DiscountFactors()
        cdef int count = self.count, row, term
        if upwinded:
            raise ValueError("discounted problems are not upwinded")
        factors.count = count
        factors.size = self.batches * FACTORS_DOUBLES
        for term in range(count):
            factors.time[term] = time[0, term]
            for row in range(count):
                factors.fixed[row * count + term] = (row == term) - (1 + self.noise) * own[row, term]
                factors.slope[row * count + term] = remaining[row, term]
            factors.slope[(count - 1) * count + term] = last_integral(&remaining[0, 0], &time[0, 0], count, term)
        return factors

    def solve(self, DiscountFactors factors not None, histories):
        """Tries the next cell, given its equations and one `History` in a sequence."""
        cdef History history = <History?>histories[0]
        self.check(history)
        if factors.count != self.count or factors.size != self.batches * FACTORS_DOUBLES or history.width != LC_TERMS:
            raise ValueError("the factors or the row are those of another problem")
        cdef stored_cell *cell = self.trial()
        cdef Numbers blocks = Numbers(history.blocks.shape[0] * LC_TERMS * LC_TERMS)
        cdef Numbers sizes = Numbers(history.blocks.shape[0])
        cdef lc_extent *extents = <lc_extent *>sizes.data
        cdef bint is_factored = factors.kept is not None
        if factors.uses >= USES_BEFORE_KEPT and not is_factored:
            factors.kept = Numbers(factors.size)
        factors.uses += 1
        cdef double *place = self.factors.data if factors.kept is None else factors.kept.data
        cdef size_t stride = 0 if factors.kept is None else FACTORS_DOUBLES
        cdef batch_factors *factored
        cdef Py_ssize_t batch
        with nogil:
            self.unscale(history, blocks.data, extents)
            for batch in range(self.batches):
                factored = <batch_factors *>(place + batch * stride)
                if not is_factored:
                    self.factor_batch(factors, batch, factored)
                self.sum_history(history, blocks.data, extents, batch)
                self.solve_batch(factors, factored, batch, cell)

    cdef void unscale(self, History history, double *blocks, lc_extent *extents) noexcept nogil:
        cdef Py_ssize_t index, i
        cdef const double *block
        cdef double scale
        for index in range(history.blocks.shape[0]):
            scale = power_of_two(history.exponents[index] + self.stored[history.first + index].flow_exponent)
            block = &history.blocks[index, 0, 0]
            extents[index] = lc_block_extent(block, LC_TERMS, self.count)
            for i in range(extents[index].rows * LC_TERMS):
                blocks[index * LC_TERMS * LC_TERMS + i] = scale * block[i]

    cdef void factor_batch(self, DiscountFactors factors, Py_ssize_t batch, batch_factors *out) noexcept nogil:
        cdef int count = self.count
        self.path.pencil(out.matrix, factors.fixed, factors.slope, <lc_batch *>self.rates.data + batch, count * count)
        self.path.factor(out.matrix, count, &out.pivots)
        clear(out.response, count * BATCH_DOUBLES)
        set_real(&out.response[0], 1)
        self.path.solve(out.matrix, count, &out.pivots, out.response)
        self.influx_of(factors, batch, out.response, &out.echo)

    cdef void influx_of(self, DiscountFactors factors, Py_ssize_t batch, const lc_batch *terms, lc_batch *out) noexcept nogil:
        """What the time spent in a cell adds to the influx."""
        cdef int term
        set_real(out, 0)
        for term in range(self.count):
            if factors.time[term]:
                add_real_multiple(out, &terms[term], -factors.time[term])
        self.path.scale(out, <lc_batch *>self.rates.data + batch, 1)

    cdef inline void substitute(self, lc_batch *constant, lc_batch *slope, int count, const lc_batch *step) noexcept nogil:
        """Rewrites a family in the parameters that a step leads to."""
        self.path.add_multiple(constant, slope, &step[0], count)
        self.path.scale(slope, &step[1], count)

    cdef void sum_history(self, History history, const double *blocks, const lc_extent *extents, Py_ssize_t batch) noexcept nogil:
        """Leaves in `sums` the upcrossings by jobs from the start and from earlier cells."""
        cdef lc_batch *constant = <lc_batch *>self.sums.data
        cdef lc_batch *slope = constant + LC_TERMS
        cdef const lc_batch *jobs = <lc_batch *>self.jobs.data + 2 * batch
        cdef const lc_batch *flows
        cdef const double *block
        cdef lc_extent extent
        cdef double scale = power_of_two(history.jump_exponent)
        cdef Py_ssize_t index
        cdef int term
        clear(constant, FAMILY * BATCH_DOUBLES)
        for index in range(history.first, self.cells):
            block = blocks + (index - history.first) * LC_TERMS * LC_TERMS
            flows = <lc_batch *>self.stored[index].flows + batch * FAMILY
            self.substitute(constant, slope, self.count, <lc_batch *>self.stored[index].step + 2 * batch)
            extent = extents[index - history.first]
            self.path.accumulate(constant, extent.columns, block, LC_TERMS, flows, extent.rows)
            self.path.accumulate(slope, extent.columns, block, LC_TERMS, flows + LC_TERMS, extent.rows)
        for term in range(self.count):
            add_real_multiple(&constant[term], &jobs[0], scale * history.jump[term])
            add_real_multiple(&slope[term], &jobs[1], scale * history.jump[term])

    cdef void solve_batch(self, DiscountFactors factors, const batch_factors *factored, Py_ssize_t batch, stored_cell *cell) noexcept nogil:
        cdef lc_batch *constant = <lc_batch *>cell.terms + batch * FAMILY
        cdef lc_batch *slope = constant + LC_TERMS
        cdef lc_batch *step = <lc_batch *>cell.step + 2 * batch
        cdef const lc_batch *influx = <lc_batch *>self.influx.data + 2 * batch
        cdef lc_batch one, added, divisor
        cdef int count = self.count
        memcpy(constant, self.sums.data, FAMILY * sizeof(lc_batch))
        self.path.solve(factored.matrix, count, &factored.pivots, constant)
        self.path.solve(factored.matrix, count, &factored.pivots, slope)

        # The influx at the lower edge is the one at the upper edge and what the cell adds. That gives the step.
        set_real(&one, 1)
        divisor = influx[1]
        self.influx_of(factors, batch, slope, &added)
        add_real_multiple(&divisor, &added, -1)
        self.influx_of(factors, batch, constant, &step[0])
        add_real_multiple(&step[0], &influx[0], -1)
        step[1] = one
        add_real_multiple(&step[1], &factored.echo, 1)
        divide(&step[0], &divisor)
        divide(&step[1], &divisor)

        self.substitute(constant, slope, count, step)
        self.path.add_multiple(slope, factored.response, &one, count)

    def append(self, matrices, int shift):
        """Accepts the trial cell. Gives its largest mean flow. These problems have no unit, so `shift` is zero."""
        cdef const double[:, ::1] flow = cell_matrix((1 + self.noise) * matrices.flow.T)
        cdef stored_cell *cell = self.tried()
        cdef lc_batch *jobs = <lc_batch *>self.jobs.data
        cdef lc_batch *influx = <lc_batch *>self.influx.data
        cdef lc_batch *flows = <lc_batch *>cell.flows
        cdef double largest[2]
        cdef Py_ssize_t batch, part, family
        cdef int lane
        cell.flow_exponent = matrices.flow_exponent
        largest[0] = largest[1] = 0
        with nogil:
            for batch in range(self.batches):
                self.substitute(&jobs[2 * batch], &jobs[2 * batch + 1], 1, <lc_batch *>cell.step + 2 * batch)
                for part in range(2):
                    set_real(&influx[2 * batch + part], part)
                    family = batch * FAMILY + part * LC_TERMS
                    self.path.accumulate(&flows[family], LC_TERMS, &flow[0, 0], LC_TERMS, <lc_batch *>cell.terms + family, self.count)
                    for lane in range(LC_BATCH):
                        largest[part] = max(largest[part], fabs(flows[family].re[lane]) + fabs(flows[family].im[lane]))
            drop_tiny(self.jobs.data, self.step_size)
        self.cells += 1
        self.has_trial = False
        # The influx is far smaller than one, so its part counts only below the source, where there is no other.
        return largest[0] or largest[1]

    def inject(self):
        """Adds one to the source at all levels below the front."""
        cdef lc_batch one
        cdef Py_ssize_t batch
        set_real(&one, 1)
        for batch in range(self.batches):
            add_real_multiple(<lc_batch *>self.influx.data + 2 * batch, &one, -1)

    def last_step(self):
        """The influx at the last edge but one in the parameters at the front, as [problem, 1, parameter]."""
        cdef const lc_batch *step = <lc_batch *>self.last().step
        cdef double complex[:, :, ::1] out = np.empty((self.problems, 1, 2), complex)
        cdef Py_ssize_t problem, part
        for problem in range(self.problems):
            for part in range(2):
                out[problem, 0, part] = lane_of(&step[2 * (problem // LC_BATCH) + part], problem % LC_BATCH)
        return out.base

    def finish(self, double influx):
        """The solutions with this influx at the front: terms as [cell, term, problem, 1], and the start's parameters."""
        cdef double complex[:, :, :, ::1] terms = np.zeros((self.cells, LC_TERMS, self.problems, 1), complex)
        cdef double complex[:, ::1] start = np.ones((self.problems, 2), complex)
        cdef lc_batch *values = <lc_batch *>self.sums.data
        cdef const lc_batch *family
        cdef lc_batch parameter, below
        cdef Py_ssize_t batch, index, term, lane, lanes
        with nogil:
            for batch in range(self.batches):
                lanes = min(LC_BATCH, self.problems - batch * LC_BATCH)
                set_real(&parameter, influx)
                for index in range(self.cells - 1, -1, -1):
                    family = <lc_batch *>self.stored[index].terms + batch * FAMILY
                    memcpy(values, family, self.count * sizeof(lc_batch))
                    self.path.add_multiple(values, family + LC_TERMS, &parameter, self.count)
                    for term in range(self.count):
                        for lane in range(lanes):
                            terms[index, term, batch * LC_BATCH + lane, 0] = lane_of(&values[term], lane)
                    family = <lc_batch *>self.stored[index].step + 2 * batch
                    below = family[0]
                    self.path.add_multiple(&below, &family[1], &parameter, 1)
                    parameter = below
                for lane in range(lanes):
                    start[batch * LC_BATCH + lane, 1] = lane_of(&parameter, lane)
        return terms.base, start.base


cdef inline double complex lane_of(const lc_batch *batch, Py_ssize_t lane) noexcept nogil:
    cdef double complex value
    value.real = batch.re[lane]
    value.imag = batch.im[lane]
    return value
