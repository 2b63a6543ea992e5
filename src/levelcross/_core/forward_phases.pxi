# One real problem with several phases. Part of forward_sweep.pyx.
#
# Terms are stored as [term, unknown, parameter], and flows as [term, channel, parameter]. The first parameter is 1.
# The others are the influx into each equation but the first, which is the sum of all and has none.


@cython.final
cdef class PhaseFactors:
    """The equations within one cell, factored. They hold for any history, and so for any mesh with that cell.

    Attributes:
        size: The doubles that they take up.
    """

    cdef readonly Py_ssize_t size
    cdef Numbers owner
    cdef int count, phases
    cdef bint upwinded
    cdef double *matrix
    cdef int *pivots
    # The time spent in the cell, for each term.
    cdef double time[16]
    # The terms that an influx at the upper edge causes, and what they add to the influx at the lower edge.
    cdef double *response
    cdef double *echo


ctypedef struct stream_row:
    const double *blocks
    const int64_t *exponents
    const double *jump
    double jump_scale
    Py_ssize_t first


@cython.final
cdef class PhaseElimination(Elimination):
    """The family of solutions for a `PhaseCoupling`.

    Args:
        coupling: The matrices.
        count: The terms on each cell.
        noise: By this share the rates of jobs are raised, to show what their rounding may do.
    """

    cdef lc_dense_product product
    cdef int phases, channels, streams
    cdef int64_t unit
    cdef const int64_t[::1] first_channels
    cdef Numbers parts, mixing, sending, landing, jobs, influx
    cdef Numbers levels, sums, next_sums, sides, spent, added, system, small_pivots, scratch, rows

    def __init__(self, coupling, int count, double noise):
        self.set_up(count, noise)
        self.product = lc_dense_product_for(lc_batch_path_for(shared_rules().path))
        streams = coupling.streams
        cdef Py_ssize_t phases = len(coupling.mass), square = phases * phases, equations = count * phases
        self.phases = <int>phases
        self.streams = <int>len(streams)
        self.first_channels = np.cumsum([0, *[len(stream.landing) for stream in streams]], dtype=np.int64)
        self.channels = <int>self.first_channels[self.streams]
        self.terms_size = count * square
        self.flows_size = LC_TERMS * self.channels * phases
        self.step_size = square

        # What multiplies a cell's matrices (the identity, the time above, each stream's own), as [equation, matrix, unknown].
        arriving = [-(1 + noise) * stream.sending @ stream.landing for stream in streams]
        parts = np.array([coupling.mass, -coupling.mixing, *arriving]).transpose(2, 0, 1)
        self.parts = copied(parts, (self.streams + 2) * square)
        self.mixing = copied(coupling.mixing, square)
        sending = np.concatenate([stream.sending for stream in streams], axis=1)
        self.sending = copied((1 + noise) * sending, phases * self.channels)
        self.landing = copied(np.concatenate([stream.landing for stream in streams]), self.channels * phases)
        self.jobs = copied((1 + noise) * np.array([stream.jobs.T for stream in streams]), self.streams * square)
        self.influx = copied(coupling.influx.T, square)

        self.levels = Numbers(LC_TERMS * (self.streams + 2))
        self.sums = Numbers(count * self.channels * phases)
        self.next_sums = Numbers(count * self.channels * phases)
        self.sides = Numbers(LC_TERMS * square)
        self.spent = Numbers(self.streams * square)
        self.added = Numbers(square)
        self.system = Numbers(phases * lc_dense_stride(self.phases))
        self.small_pivots = Numbers(phases)
        self.scratch = Numbers(LC_PANEL * equations)
        self.rows = Numbers(self.streams * sizeof(stream_row) // sizeof(double) + 1)

    def factor(self, cells, bint upwinded):
        """The factors for one `Cell` of each stream."""
        if len(cells) != self.streams:
            raise ValueError("each stream needs its cell")
        cdef Numbers owns = copied([cell.own for cell in cells], self.streams * LC_TERMS * LC_TERMS)
        cdef const double[:, ::1] remaining = cell_matrix(cells[0].remaining), time = cell_matrix(cells[0].time)
        cdef Py_ssize_t phases = self.phases, equations = self.count * phases
        cdef Py_ssize_t stride = lc_dense_stride(<int>equations)
        cdef PhaseFactors factors = PhaseFactors()
        factors.size = equations * (stride + phases + 1) + phases * phases
        factors.owner = Numbers(factors.size)
        factors.count = self.count
        factors.phases = self.phases
        factors.upwinded = upwinded
        factors.matrix = factors.owner.data
        factors.response = factors.matrix + equations * stride
        factors.echo = factors.response + equations * phases
        factors.pivots = <int *>(factors.echo + phases * phases)
        with nogil:
            memcpy(factors.time, &time[0, 0], sizeof(factors.time))
            self.assemble(factors, owns.data, &remaining[0, 0], &time[0, 0])
            lc_dense_factor(self.product, factors.matrix, <int>equations, factors.pivots, self.scratch.data)
            self.respond(factors)
        return factors

    cdef void assemble(self, PhaseFactors factors, const double *owns, const double *remaining, const double *time) noexcept nogil:
        """The matrix is a sum of Kronecker products: one matrix on the terms, times one on the phases."""
        cdef int count = self.count, phases = self.phases, matrices = self.streams + 2
        cdef int row, term, stream, equation
        cdef double *level
        cdef double *target
        for row in range(count):
            for term in range(count):
                level = self.levels.data + term * matrices
                if row == count - 1 and factors.upwinded:  # at the lower edge no job of this cell has crossed yet
                    clear(level, matrices)
                    level[0] = -1 if term % 2 else 1
                    level[1] = time[term]
                    continue
                level[0] = row == term
                level[1] = last_integral(remaining, time, count, term) if row == count - 1 else remaining[row * LC_TERMS + term]
                for stream in range(self.streams):
                    level[2 + stream] = owns[(stream * LC_TERMS + row) * LC_TERMS + term]
            for equation in range(phases):
                target = factors.matrix + (row * phases + equation) * lc_dense_stride(count * phases)
                self.product(
                    target, phases, self.levels.data, matrices, 1,
                    self.parts.data + equation * matrices * phases, phases, count, phases, matrices, 1,
                )

    cdef void respond(self, PhaseFactors factors) noexcept nogil:
        """An influx at the upper edge is a constant in the equations."""
        cdef int count = self.count, phases = self.phases, i
        for i in range(1, phases):
            factors.response[i * phases + i] = 1
            if factors.upwinded:
                factors.response[((count - 1) * phases + i) * phases + i] = 1
        lc_dense_solve(self.product, factors.matrix, count * phases, factors.pivots, factors.response, phases)
        self.influx_of(factors, factors.response, factors.echo)

    cdef void influx_of(self, PhaseFactors factors, const double *terms, double *influx) noexcept nogil:
        """What the time spent in a cell adds to the influx, as [equation, parameter]."""
        cdef int phases = self.phases, square = phases * phases
        clear(self.spent.data, square)
        clear(influx, square)
        self.product(self.spent.data, 0, factors.time, 0, 1, terms, square, 1, square, self.count, 1)
        self.product(influx, phases, self.mixing.data, 1, phases, self.spent.data, phases, phases, phases, phases, 1)

    def solve(self, PhaseFactors factors not None, histories):
        """Tries the next cell, given its factors and a `History` for each stream."""
        if len(histories) != self.streams or factors.count != self.count or factors.phases != self.phases:
            raise ValueError("the factors or the rows are those of another problem")
        cdef stream_row *rows = <stream_row *>self.rows.data
        cdef History history
        cdef int stream
        for stream in range(self.streams):
            history = <History?>histories[stream]
            self.check(history)
            if history.width != LC_TERMS + factors.upwinded:
                raise ValueError("an upwinded cell, and no other, needs the values at its lower edge")
            rows[stream].first = history.first
            rows[stream].blocks = &history.blocks[0, 0, 0]
            rows[stream].exponents = &history.exponents[0]
            rows[stream].jump = &history.jump[0]
            rows[stream].jump_scale = power_of_two(history.jump_exponent - self.unit)
        cdef stored_cell *cell = self.trial()
        with nogil:
            self.sum_history(rows, factors.upwinded)
            self.land_history(rows, factors.upwinded)
            lc_dense_solve(self.product, factors.matrix, self.count * self.phases, factors.pivots, self.sides.data, self.phases)
            self.find_step(factors, cell.step)
            memcpy(cell.terms, factors.response, self.terms_size * sizeof(double))
            self.substitute(cell.terms, self.sides.data, self.count * self.phases, cell.step)

    cdef inline void substitute(self, double *out, const double *family, int rows, const double *step) noexcept nogil:
        """Adds a family to `out`, in the parameters that a step leads to."""
        self.product(out, self.phases, family, self.phases, 1, step, self.phases, rows, self.phases, self.phases, 1)

    cdef void sum_history(self, const stream_row *rows, bint upwinded) noexcept nogil:
        """Leaves in `sums` the upcrossings by each channel's jobs from earlier cells."""
        cdef int count = self.count, across = self.channels * self.phases, width = LC_TERMS + upwinded
        cdef int stream, columns
        cdef Py_ssize_t index, offset, first = self.cells
        cdef const double *block
        cdef stored_cell *cell
        cdef double *sums = self.sums.data
        cdef double *spare = self.next_sums.data
        cdef double scale
        for stream in range(self.streams):
            first = min(first, rows[stream].first)
        if (self.cells - first) % 2:  # each cell swaps the two buffers
            sums, spare = spare, sums
        clear(sums, count * across)
        for index in range(first, self.cells):
            cell = &self.stored[index]
            clear(spare, count * across)
            if index > first:
                self.substitute(spare, sums, count * self.channels, cell.step)
            sums, spare = spare, sums
            for stream in range(self.streams):
                if index < rows[stream].first:
                    continue
                block = rows[stream].blocks + (index - rows[stream].first) * LC_TERMS * width
                scale = power_of_two(rows[stream].exponents[index - rows[stream].first] + cell.flow_exponent - self.unit)
                offset = self.first_channels[stream] * self.phases
                columns = <int>(self.first_channels[stream + 1] * self.phases - offset)
                self.product(sums + offset, across, block, 1, width, cell.flows + offset, across, count - upwinded, columns, LC_TERMS, scale)
                if upwinded:
                    self.product(
                        sums + (count - 1) * across + offset, 0, block + LC_TERMS, 0, width,
                        cell.flows + offset, across, 1, columns, LC_TERMS, scale,
                    )

    cdef void land_history(self, const stream_row *rows, bint upwinded) noexcept nogil:
        """The right sides: those upcrossings by the phase that they lead to, and the ones from the start."""
        cdef int count = self.count, phases = self.phases, square = phases * phases, term, stream
        cdef const double *jump
        cdef double *side
        clear(self.sides.data, count * square)
        for term in range(count):
            side = self.sides.data + term * square
            self.product(
                side, phases, self.landing.data, 1, phases,
                self.sums.data + term * self.channels * phases, phases, phases, phases, self.channels, 1,
            )
            for stream in range(self.streams):
                jump = rows[stream].jump + (LC_TERMS if upwinded and term == count - 1 else term)
                self.product(side, 0, jump, 0, 1, self.jobs.data + stream * square, 0, 1, square, 1, rows[stream].jump_scale)

    cdef void find_step(self, PhaseFactors factors, double *step) noexcept nogil:
        """The influx at the lower edge is the one at the upper edge and what the cell adds. That gives the step."""
        cdef int phases = self.phases, unknowns = phases - 1, i, j
        cdef double *influx = self.influx.data
        cdef double *added = self.added.data
        cdef int *pivots = <int *>self.small_pivots.data
        self.influx_of(factors, self.sides.data, added)
        memcpy(step, factors.echo, phases * phases * sizeof(double))
        clear(step, phases)
        step[0] = 1
        for i in range(1, phases):
            step[i * phases] = added[i * phases] - influx[i * phases]
            step[i * phases + i] += 1
            for j in range(1, phases):
                self.system.data[(i - 1) * lc_dense_stride(unknowns) + j - 1] = influx[i * phases + j] - added[i * phases + j]
        lc_dense_factor(self.product, self.system.data, unknowns, pivots, self.scratch.data)
        lc_dense_solve(self.product, self.system.data, unknowns, pivots, step + phases, phases)

    def leading_terms(self):
        """The mean and the slope of the first unknown on the trial cell, for a dam that ends there."""
        cdef double *terms = self.tried().terms
        return terms[0], terms[self.phases * self.phases]

    def trial_size(self):
        """The largest of the first four terms of any unknown on the trial cell, for such a dam."""
        cdef double *terms = self.tried().terms
        cdef double size = 0
        cdef int i
        for i in range(4 * self.phases):
            size = max(size, fabs(terms[i * self.phases]))
        return size

    def append(self, matrices, int shift):
        """Accepts the trial cell, and makes the unit `2**shift` times larger. Gives its largest mean flow."""
        cdef const double[:, ::1] flow = cell_matrix(matrices.flow)
        cdef stored_cell *cell = self.tried()
        cdef int phases = self.phases, square = phases * phases, across = self.channels * phases, i
        cdef double largest = 0, down = ldexp(1, -shift), up = ldexp(1, shift)
        self.unit += shift
        cell.flow_exponent = self.unit + matrices.flow_exponent
        with nogil:
            for i in range(self.count * phases):
                cell.terms[i * phases] *= down
            for i in range(phases, square):
                if i % phases:
                    cell.step[i] *= up
            clear(self.sides.data, LC_TERMS * square)
            self.product(self.sides.data, square, &flow[0, 0], LC_TERMS, 1, cell.terms, square, LC_TERMS, square, self.count, 1)
            for i in range(LC_TERMS):
                self.product(
                    cell.flows + i * across, phases, self.sending.data, 1, self.channels,
                    self.sides.data + i * square, phases, self.channels, phases, phases, 1,
                )
            for i in range(across):
                largest = max(largest, fabs(cell.flows[i]))
            self.move_start(cell.step)
        self.cells += 1
        self.has_trial = False
        return largest

    cdef void move_start(self, const double *step) noexcept nogil:
        """Writes the start's jobs in the next parameters, which are the influx itself."""
        cdef int phases = self.phases, size = self.streams * phases * phases, i
        clear(self.spent.data, size)
        self.substitute(self.spent.data, self.jobs.data, self.streams * phases, step)
        drop_tiny(self.spent.data, size)
        memcpy(self.jobs.data, self.spent.data, size * sizeof(double))
        clear(self.influx.data, phases * phases)
        for i in range(1, phases):
            self.influx.data[i * phases + i] = 1

    def last_step(self):
        """The influx at the last edge but one in the parameters at the front, as [1, equation, parameter]."""
        return np.array(<double[:self.phases, :self.phases]>self.last().step)[None, 1:]

    def finish(self, double influx):
        """The solution with this influx at the front: terms as [cell, term, 1, unknown], and the start's parameters."""
        cdef int phases = self.phases
        cdef Py_ssize_t index
        cdef double[:, :, :, ::1] terms = np.zeros((self.cells, LC_TERMS, 1, phases))
        cdef double[:, ::1] parameters = np.zeros((self.cells + 1, phases))
        parameters[self.cells, :] = influx
        parameters[self.cells, 0] = 1
        with nogil:
            for index in range(self.cells - 1, -1, -1):
                self.evaluate(&terms[index, 0, 0, 0], self.stored[index].terms, self.count * phases, &parameters[index + 1, 0])
                self.evaluate(&parameters[index, 0], self.stored[index].step, phases, &parameters[index + 1, 0])
        return terms.base, parameters.base[:1]

    cdef inline void evaluate(self, double *out, const double *family, int rows, const double *parameters) noexcept nogil:
        self.product(out, 1, family, self.phases, 1, parameters, 1, rows, 1, self.phases, 1)
