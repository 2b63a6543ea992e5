"""A dam with phases and exponential work in high precision: a linear system of differential equations, by its modes."""

import mpmath
import numpy as np


class ExactDam:
    """Partial rejection at unit speed.

    With f the downcrossings by phase, and uⱼ the upcrossings by jobs of kind j,

        f' = -Σ μⱼ uⱼ - f D0,    uⱼ' = f Dⱼ - μⱼ uⱼ,

    with uⱼ = p Dⱼ and f = -p (D0 + idle moves) at zero, where p holds the chances of being idle,
    and f = Σ uⱼ at the limit.

    Args:
        silent: D0.
        jobs: Pairs of Dⱼ and the mean work of such a job.
        limit: The limit.
        idle_moves: Further rates of change at level zero.
    """

    def __init__(self, silent, jobs, limit, idle_moves=None, digits=50):
        self._digits, self._limit, self._size = digits, limit, len(silent)
        with mpmath.workdps(digits):
            self._arriving = [mpmath.matrix(np.asarray(rates, float).tolist()) for rates, _ in jobs]
            self._means = [mpmath.mpf(float(mean)) for _, mean in jobs]
            self._solve(silent, np.zeros_like(silent) if idle_moves is None else idle_moves)

    def _solve(self, silent, idle_moves):
        size, kinds, one = self._size, len(self._means), mpmath.eye(self._size)
        arriving = sum(self._arriving[1:], self._arriving[0])
        silent = _conserving(silent, arriving)
        at_zero = silent + _conserving(idle_moves, 0 * arriving)
        system = mpmath.zeros(size * (kinds + 1))
        system[:size, :size] = -silent
        for kind, (rates, mean) in enumerate(zip(self._arriving, self._means, strict=True)):
            system[:size, self._rows(kind)] = rates
            system[self._rows(kind), :size] = system[self._rows(kind), self._rows(kind)] = -one / mean
        self._rates, self._vectors = mpmath.eig(system.T)
        bottom, top = self._modes(0), self._modes(self._limit)
        idle = -(at_zero.T**-1) * bottom[:size, :]
        conditions = mpmath.zeros(system.rows)
        conditions[:size, :] = top[:size, :]
        for kind, rates in enumerate(self._arriving):
            conditions[self._rows(kind), :] = bottom[self._rows(kind), :] - rates.T * idle
            conditions[:size, :] -= top[self._rows(kind), :]
        # One condition is redundant, and gives way to the total time.
        conditions[0, :] = mpmath.ones(1, size) * (idle + self._modes_above(0)[:size, :])
        self._weights = mpmath.lu_solve(conditions, mpmath.eye(system.rows)[:, 0])
        self._idle = idle * self._weights
        self._job_rates = arriving * mpmath.ones(size, 1)
        shares = self._idle + self._modes_above(0)[:size, :] * self._weights
        overflows = [sum(top[self._rows(kind), :] * self._weights).real for kind in range(kinds)]
        offered = [sum(rates.T * shares).real for rates in self._arriving]
        self.arrival_rate = float(sum(offered))
        self.idle_phases = np.array([float(share.real) for share in self._idle])
        self.loss = float(sum(overflows) / sum(offered))
        self.lost_work = float(mpmath.fdot(overflows, self._means) / mpmath.fdot(offered, self._means))

    def sf(self, level, law="over_time"):
        """The chance that the workload is above a level: over time, at arrivals or after them."""
        with mpmath.workdps(self._digits):
            above = self._modes_above(level)[: self._size, :] * self._weights
            if law == "over_time":
                return float(sum(above).real)
            jobs = mpmath.fdot(above, self._job_rates).real
            if law == "after_arrival":
                jobs += sum(self._modes(level)[: self._size, :] * self._weights).real
            return float(jobs / self.arrival_rate)

    def cdf(self, level):
        """The chance of at most a level, over time."""
        with mpmath.workdps(self._digits):
            return float(1 - sum(self._modes_above(level)[: self._size, :] * self._weights).real)

    def _rows(self, kind):
        return slice(self._size * (kind + 1), self._size * (kind + 2))

    def _scales(self, level):
        """Each mode is one at the end where it is largest."""
        return [mpmath.exp(rate * (level - (self._limit if rate.real > 0 else 0))) for rate in self._rates]

    def _modes(self, level):
        return self._vectors * mpmath.diag(self._scales(level))

    def _modes_above(self, level):
        ends = zip(self._rates, self._scales(level), self._scales(self._limit), strict=True)
        flat = mpmath.mpf(10) ** (-self._digits // 2)
        integrals = [(hi - lo) / rate if abs(rate) > flat else self._limit - mpmath.mpf(level) for rate, lo, hi in ends]
        return self._vectors * mpmath.diag(integrals)


def _conserving(rates, others):
    """These rates, with the diagonal that makes the rows of both matrices together sum to zero."""
    matrix = mpmath.matrix(np.asarray(rates, float).tolist())
    for row in range(matrix.rows):
        matrix[row, row] -= sum(matrix[row, :]) + sum(others[row, :])
    return matrix


def exact_runs(silent, arriving, transitions, means, limit, **options):
    """The dam whose jobs' means follow a chain. A phase is that of the arrivals, and the state of the last job."""
    states = np.eye(len(means))
    jobs = [(np.kron(arriving, np.asarray(transitions) * states[state]), mean) for state, mean in enumerate(means)]
    return ExactDam(np.kron(silent, states), jobs, limit, **options)
