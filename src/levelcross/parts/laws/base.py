"""The one form in which the solver and the simulator see a probability law on [0, inf]."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from levelcross._core.quadrature import FALLING, RISING, Table
from levelcross._lazy import cached_property
from levelcross._types import Array, Function, LawLike, Values, elementwise
from levelcross.errors import ModelError
from levelcross.numerics.tails import log_tails, table_tail

#: With more atoms than this, a mesh cannot put an edge on each kink. An atom below rounding makes no kink.
_MANY_ATOMS, _LIGHTEST_ATOM = 100, 1e-16
#: As a breakpoint of a solution, a kink in a density weighs as much as an atom of this mass.
KINK_WEIGHT = 0.1
#: A table's own error is about this, so it is corrected at zero only if it is further off there.
_TABLE_ACCURACY = 1e-13


class Atoms(NamedTuple):
    """Point masses, in order of position."""

    positions: Array
    masses: Array


NO_ATOMS = Atoms(np.empty(0), np.empty(0))


def merge_atoms(positions: Array, masses: Array) -> Atoms:
    """Sorts atoms, joins equal ones and drops those with no mass."""
    distinct, index = np.unique(positions, return_inverse=True)
    totals = np.bincount(index, masses, len(distinct))
    return Atoms(distinct[totals > 0], totals[totals > 0])


def _running_sums(values: Array) -> Array:
    """`cumsum` with each addition's rounding error added back (Knuth's two-sum), so that many atoms lose no digit."""
    sums = np.cumsum(values)
    before = np.append(0.0, sums[:-1])
    added = sums - before
    return np.asarray(sums + np.cumsum((before - (sums - added)) + (values - added)))


class Law:
    """A law as the sum of atoms and a continuous part.

    A subclass sets `atoms`, and if it has a continuous part gives `continuous_mass`, `log_part` and `pdf`.
    """

    atoms: Atoms = NO_ATOMS
    continuous_mass: float = 0.0
    #: Sorted points where the continuous part is known not to be smooth, such as the ends of its support.
    breaks: tuple[float, ...] = ()
    #: A typical size, and a size beyond which the tail holds no surprises.
    scale: float
    span: float
    #: The value, if there is only one.
    constant: float | None = None
    exponential_rate: float | None = None
    #: Name, shape, loc and scale, if this is one of a few common SciPy families.
    family: tuple[str, float, float, float] | None = None

    @property
    def given(self) -> LawLike:
        """The law as a user would give it: a number, a SciPy distribution or a public class."""
        return self

    def log_part(self, lower: bool) -> Function:
        """The logarithm of the continuous mass above a point, or with `lower` below it. Not for sharing by threads."""
        raise NotImplementedError

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        """`size` independent draws from the generator `rng`.

        Examples:
            >>> lc.Empirical([1, 3]).sample(np.random.default_rng(1), 4).shape
            (4,)
        """
        raise NotImplementedError

    def support(self) -> tuple[float, float]:
        """The smallest and the largest value.

        Examples:
            >>> lc.Empirical([4, 1, 9]).support()
            (1.0, 9.0)
        """
        raise NotImplementedError

    @elementwise
    def pdf(self, x: ArrayLike) -> Values:
        """The density of the continuous part at x.

        Examples:
            >>> print(lc.PhaseType([1], [[-2]]).pdf(0))
            2.0
        """
        return np.zeros(np.shape(x))[()]

    @elementwise
    def logsf(self, x: ArrayLike) -> Values:
        """The logarithm of the chance of exceeding x, also where that underflows.

        Examples:
            >>> print(lc.PhaseType([1], [[-2]]).logsf(1000).round(9))
            -2000.0
        """
        return self._log_side(x, lower=False)

    @elementwise
    def sf(self, x: ArrayLike) -> Values:
        """The chance of exceeding x.

        Examples:
            >>> lc.Empirical([1, 2, 3, 4]).sf([1, 3.5])
            array([0.75, 0.25])
        """
        return self._side(x, lower=False)

    @elementwise
    def cdf(self, x: ArrayLike) -> Values:
        """The chance of at most x.

        Examples:
            >>> print(lc.Empirical([1, 2, 3, 4]).cdf(2))
            0.5
        """
        return self._side(x, lower=True)

    @elementwise
    def logcdf(self, x: ArrayLike) -> Values:
        """The logarithm of the chance of at most x.

        Examples:
            >>> print(lc.Empirical([1, 2]).logcdf(2))
            0.0
        """
        return self._log_side(x, lower=True)

    def mean(self) -> float:
        """The mean, which may be infinite.

        Examples:
            >>> lc.Mixture([1, stats.pareto(0.8)], [9, 1]).mean()
            inf
        """
        return self.moment(1)

    def moment(self, order: int) -> float:
        """The raw moment of this order; `inf` if it does not exist.

        Examples:
            >>> lc.Empirical([1, 3]).moment(2)
            5.0
        """
        if order < 0 or order != int(order):
            raise ModelError(f"order is {order}; give a whole number of at least 0")
        known = self.__dict__.setdefault("_moments", {0: 1.0})
        if order not in known:
            known[order] = self._moment(int(order))
        return float(known[order])

    def _moment(self, order: int) -> float:
        with np.errstate(over="ignore"):
            total = float(self.atoms.masses @ self.atoms.positions**order)
        if not self.continuous_mass:
            return total
        part = table_tail(self.continuous_table(0.0, False), 0.0, self.span, self.support()[1], order - 1)
        return math.inf if part is None else total + order * float(part)

    @cached_property
    def has_many_atoms(self) -> bool:
        """Whether it has over 100. Those too light to matter, such as the far tail of a Poisson law, do not count."""
        return int((self.atoms.masses > _LIGHTEST_ATOM).sum()) > _MANY_ATOMS

    @cached_property
    def spacing(self) -> float | None:
        """The step of a lattice through zero that holds all the atoms, if there are several and it is not too fine."""
        positions = self.atoms.positions
        if len(positions) < 3 or positions[-1] == math.inf:
            return None
        step, finest = float(np.diff(positions).min()), 1e-7 * positions[-1]
        while step > finest:
            left = abs(positions - step * np.rint(positions / step))
            if not (left := left[left > 1e-3 * finest + 1e-6 * step]).size:
                return float(positions[-1] / round(positions[-1] / step))
            step = float(left.min())
        return None

    def mass_at(self, x: float) -> float:
        """The chance of exactly x."""
        positions, masses = self.atoms
        if not len(positions):
            return 0.0
        index = min(int(np.searchsorted(positions, x)), len(positions) - 1)
        return float(masses[index]) if positions[index] == x else 0.0

    def table_error(self, level: float) -> float:
        """The relative error, at this level, of any approximation that the law's tables make."""
        return 0.0

    def table(self, reach: float = 0.0, *, lower: bool = False) -> Table:
        """A new table of the survival function, or with `lower` the distribution function."""
        if not self.continuous_mass:
            return self._atom_table(lower)
        return self.with_atoms(self.continuous_table(reach, lower), lower=lower)

    def lower_table(self, finest: float) -> Table:
        """A table of the distribution function that keeps its digits until this close to where it starts."""
        if not self.continuous_mass:
            return self.table(lower=True)
        steps = np.ldexp(finest, np.arange(math.ceil(math.log2(self.scale / finest))))
        breaks = np.union1d(self.breaks, self.support()[0] + steps)
        smooth = Table(self.log_part(True), self.scale, breaks=breaks, shape=RISING, logarithmic=True)
        return self.with_atoms(smooth, lower=True)

    def with_atoms(self, continuous: Table, *, lower: bool = False) -> Table:
        """A table of one side of the continuous part, with the same side of the atoms added."""
        return continuous.plus(self._atom_table(lower)) if len(self.atoms.positions) else continuous

    def _atom_table(self, lower: bool) -> Table:
        return Table.of_steps(self.atoms.positions, self._steps(lower), RISING if lower else FALLING)

    def table_up_to(self, limit: float) -> Table:
        """A table of P(x < value <= limit), for when so little lies below the limit that `sf` would cancel."""
        count = int(np.searchsorted(self.atoms.positions, limit, "right"))
        above = np.append(np.cumsum(self.atoms.masses[:count][::-1])[::-1], 0.0)
        table = Table.of_steps(self.atoms.positions[:count], above, FALLING)
        if not self.continuous_mass or limit == 0:
            return table
        below = self.log_part(lower=True)
        top = below(np.array([limit]))[0]
        if top == -math.inf:
            return table

        def between(x: Array) -> Array:
            with np.errstate(divide="ignore"):
                return top + np.log(np.maximum(-np.expm1(below(x) - top), 0.0))

        smooth = Table(
            between, min(self.scale, limit), end=limit, reach=limit, breaks=self.breaks, shape=FALLING, logarithmic=True
        )
        return smooth.plus(table) if count else smooth

    def exact_at_zero(self, table: Table, *, lower: bool = False, limit: float = math.inf) -> Table:
        """Corrects this law's `table` or `table_up_to(limit)` in place, for a caller that reads it at 0.

        A table resolves a singular density only as far as integrals feel it. A gamma law of shape 0.07 has a thousandth
        of its mass below that.
        """
        if not self.continuous_mass or self.support()[0] > 0:
            return table
        at_zero, x = float(table.at(0.0)), min(self.scale, limit) / 2
        exact = self.mass_at(0.0) if lower else float(table.at(x)) + float(self.cdf(x)) - self.mass_at(0.0)
        if abs(exact - at_zero) <= _TABLE_ACCURACY * (1.0 if lower else at_zero + self.mass_at(0.0)):
            return table
        return table.plus(Table.of_steps([math.ulp(0.0)], [exact - at_zero, 0.0]))

    def biased_table(self) -> Table:
        """A table of the share of the mean that comes from values above x."""
        positions, masses = self.atoms
        shares = np.append(np.cumsum((positions * masses)[::-1])[::-1], 0.0) / self.mean()
        steps = Table.of_steps(positions, shares, FALLING)
        if not self.continuous_mass:
            return steps
        survival, end = self.continuous_table(0.0, False), self.support()[1]

        def logs(x: Array) -> Array:
            beyond = log_tails(survival, x, self.span, end)
            return np.logaddexp(np.log(x) + survival.log_means(x, x), beyond) - math.log(self.mean())

        smooth = Table(logs, self.scale, end=end, breaks=self.breaks, shape=FALLING, logarithmic=True)
        return smooth.plus(steps) if len(positions) else smooth

    def continuous_table(self, reach: float, lower: bool) -> Table:
        """`table` for the continuous part alone."""
        end = math.inf if lower else self.support()[1]
        shape = RISING if lower else FALLING
        return Table(
            self.log_part(lower), self.scale, end=end, reach=reach, breaks=self.breaks, shape=shape, logarithmic=True
        )

    def _steps(self, lower: bool) -> Array:
        """The atoms' mass below or above each gap between them, summed from the small end."""
        known = self.__dict__.setdefault("_step_values", {})
        if lower not in known:
            masses = self.atoms.masses if lower else self.atoms.masses[::-1]
            sums = np.append(0.0, _running_sums(masses))
            if not self.continuous_mass:
                sums /= sums[-1]
            known[lower] = sums if lower else sums[::-1].copy()
        return known[lower]

    def _atoms_side(self, x: Array, lower: bool) -> Array:
        return self._steps(lower)[np.searchsorted(self.atoms.positions, x, "right")]

    def log_continuous(self, x: Array, lower: bool) -> Array:
        """`log_part` at any points, also outside the support and for a law of atoms alone."""
        if not self.continuous_mass:
            return np.full(x.shape, -math.inf)
        inside = (x > 0) & (x < math.inf)
        logs = np.where((x > 0) == lower, math.log(self.continuous_mass), -math.inf)
        if inside.any():
            logs[inside] = self.log_part(lower)(x[inside])
        return logs

    def _side(self, x: ArrayLike, lower: bool) -> Array:
        x = np.asarray(x, dtype=float)
        values = np.exp(self.log_continuous(x, lower))
        if len(self.atoms.positions):
            values = values + self._atoms_side(x, lower)
        return np.where(np.isnan(x), math.nan, np.minimum(values, 1.0))[()]

    def _log_side(self, x: ArrayLike, lower: bool) -> Array:
        x = np.asarray(x, dtype=float)
        logs = self.log_continuous(x, lower)
        if len(self.atoms.positions):
            with np.errstate(divide="ignore"):
                logs = np.logaddexp(logs, np.log(self._atoms_side(x, lower)))
        return np.where(np.isnan(x), math.nan, np.minimum(logs, 0.0))[()]
