"""The law of the number of Poisson events during one job."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from levelcross._core.job_counts import poisson_sums
from levelcross._types import Array
from levelcross.numerics.floats import MOST_SUBTRACTED
from levelcross.numerics.legendre import gauss
from levelcross.numerics.tails import table_tail
from levelcross.parts.laws.base import Law

#: Gauss rules for the integrals, and for the estimate of their error.
FINE_RULE, COARSE_RULE = gauss(16), gauss(13)
#: A Poisson count is below its mean with a chance under 1e-40 when their square roots are this far apart.
_ROOT_REACH = 10.0
#: And with a chance that underflows when they are this far apart.
_UNDERFLOW_REACH = 29.0
#: Cells in which the lower tail rises steeply are halved so often. Toward its very start that would never end.
_MOST_HALVINGS = 12
#: The coarse rule integrates a fall of the first number of e-folds to rounding, which lies the second below a total.
_CELL_EVENTS, _ROUNDING_EFOLDS = 8.0, 40.0
#: The width of a cell in that square root: four standard deviations, which the coarse rule integrates to rounding.
_CELL_WIDTH = 2.0
#: The logarithm of the least chance that the sums keep.
_LOG_LEAST = -705.0
#: Shares of a largest job at which cells end, since a high count comes from the very largest jobs.
_TOWARD_THE_TOP = 1 - 0.5 ** np.arange(1, 9)


class EventCounts(NamedTuple):
    """For the counts 0 to n - 1.

    Attributes:
        exactly: The chance of each.
        above: The chance of more.
        excess: The sum of `above` over all the higher counts, which is the mean excess over n.
    """

    exactly: Array
    above: Array
    excess: float


class EventsInAJob:
    """Counts the events during a job, which come at `rate` for each unit of work, up to `counts`."""

    def __init__(self, work: Law, rate: float, counts: int) -> None:
        self._work, self._rate, self._counts = work, rate, counts
        self._of_atoms = self._from_atoms()
        if work.continuous_mass:
            self._log_above = work.log_part(lower=False)
            self._table = work.continuous_table(0.0, False)
            self._edges = self._cells()
            rest = table_tail(self._table, self._edges[-1], work.span, work.support()[1])
            self._beyond_the_cells = math.inf if rest is None else rate * float(rest)

    def counted(self, rule: tuple[Array, Array]) -> EventCounts:
        """The counts, with this Gauss rule for the continuous part."""
        if not self._work.continuous_mass:
            return self._of_atoms
        atoms, density = self._of_atoms, self._from_density(rule)
        return EventCounts(atoms.exactly + density.exactly, atoms.above + density.above, atoms.excess + density.excess)

    def above(self, rule: tuple[Array, Array]) -> Array:
        """Only that part of `counted`."""
        if not self._work.continuous_mass:
            return self._of_atoms.above
        sizes, lengths = self._nodes(rule, self._edges)
        outlasting = lengths * np.exp(self._log_above(sizes))
        return self._of_atoms.above + poisson_sums(self._rate * sizes, outlasting, self._counts)

    def _nodes(self, rule: tuple[Array, Array], edges: Array) -> tuple[Array, Array]:
        """Sizes of jobs, in order, and the mean events in the stretch that each stands for."""
        nodes, weights = rule
        widths = np.diff(edges)[:, None]
        sizes = edges[:-1, None] + widths * (1 + nodes) / 2
        return sizes.ravel(), self._rate * (widths * weights).ravel()

    def _from_atoms(self) -> EventCounts:
        from scipy.special import gammainc

        counts, (positions, masses) = self._counts, self._work.atoms
        if not len(masses):
            return EventCounts(np.zeros(counts), np.zeros(counts), 0.0)
        means, masses = self._rate * positions, np.ascontiguousarray(masses, float)
        exactly = poisson_sums(means, masses, counts)
        reaching, passing = gammainc(counts, means), gammainc(counts + 1, means)
        above = np.cumsum(np.append(exactly[1:], masses @ reaching)[::-1])[::-1]
        return EventCounts(exactly, above, max(float(masses @ (means * reaching - counts * passing)), 0.0))

    def _from_density(self, rule: tuple[Array, Array]) -> EventCounts:
        """More than n events come if the job outlasts event n + 1, whose time has a Poisson chance for its density."""
        from scipy.special import gammainc

        counts, mass = self._counts, self._work.continuous_mass
        sizes, lengths = self._nodes(rule, self._edges)
        means = self._rate * sizes
        outlasting = lengths * np.exp(self._log_above(sizes))
        above = poisson_sums(means, outlasting, counts)
        exactly = -np.diff(above, prepend=mass)
        if above[0] > MOST_SUBTRACTED * mass:
            at_most = self._at_most(rule)
            exactly = np.where(at_most < above, np.diff(at_most, prepend=0.0), exactly)
        reaching = math.sqrt(counts) - np.sqrt(means) < math.sqrt(-_LOG_LEAST)
        excess = float(outlasting[reaching] @ gammainc(counts, means[reaching])) + self._beyond_the_cells
        return EventCounts(np.maximum(exactly, 0.0), above, excess)

    def _at_most(self, rule: tuple[Array, Array]) -> Array:
        """The chance of at most n events, which come if the job is done before event n + 1.

        In overload that takes one of the rare short jobs, so the cells must follow the lower tail too, as far out as a
        low count has any chance.
        """
        from scipy.special import gammaincc

        log_below, end = self._work.log_part(lower=True), self._edges[-1]
        roots = np.arange(math.sqrt(self._rate * end), math.sqrt(self._counts) + _UNDERFLOW_REACH, _CELL_WIDTH / 2)[1:]
        edges = np.append(self._edges, roots**2 / self._rate)
        edges = np.union1d(edges, self._table.edges(end, edges[-1]))
        for _ in range(_MOST_HALVINGS):
            logs = np.append(-math.inf, log_below(edges[1:]))
            depths = np.sqrt(-np.clip(logs, 2 * _LOG_LEAST, 0.0))
            is_steep = (depths[:-1] - depths[1:] > _CELL_WIDTH / 2) & (logs[1:] > _LOG_LEAST)
            # Where the law starts abruptly there is no bell, but the fall of the chance of no event.
            no_event = logs[1:] - self._rate * edges[:-1]
            is_steep |= (self._rate * np.diff(edges) > _CELL_EVENTS) & (no_event > no_event.max() - _ROUNDING_EFOLDS)
            edges = np.union1d(edges, (edges[:-1] + edges[1:])[is_steep] / 2)
        sizes, lengths = self._nodes(rule, edges)
        within = poisson_sums(self._rate * sizes, lengths * np.exp(log_below(sizes)), self._counts)
        return within + self._work.continuous_mass * gammaincc(np.arange(1, self._counts + 1), self._rate * edges[-1])

    def _cells(self) -> Array:
        """Cells on which the law is smooth, and so is a Poisson chance times the law's tail.

        That product is a bell of constant width in the square root of the mean count minus the tail's logarithm.
        """
        top = self._work.support()[1]
        end = min((math.sqrt(self._counts) + _ROOT_REACH) ** 2 / self._rate, top)
        edges = np.union1d(self._table.edges(0.0, end), [0.0, end])
        if top < math.inf:
            edges = np.union1d(edges, np.minimum(top * _TOWARD_THE_TOP, end))
        lo, widths = edges[:-1], np.diff(edges)
        at_lo, near_hi = self._log_above(np.concatenate([lo, lo + 0.99 * widths])).reshape(2, -1)
        kept = at_lo > _LOG_LEAST
        kept[0] = True
        lo, widths = lo[kept], widths[kept]
        roots_lo = np.sqrt(self._rate * lo - np.clip(at_lo[kept], _LOG_LEAST, 0.0))
        roots_hi = np.sqrt(self._rate * (lo + widths) - np.clip(near_hi[kept], 2 * _LOG_LEAST, 0.0))
        parts = np.maximum(np.ceil((roots_hi - roots_lo) / _CELL_WIDTH), 1).astype(int)
        cell = np.repeat(np.arange(len(lo)), parts)
        shares = (np.arange(len(cell)) - np.repeat(np.cumsum(parts) - parts, parts)) / parts[cell]
        # Even steps in the square root of the size, which for an exponential tail are even in that root too.
        roots = np.sqrt(lo[cell]) * (1 - shares) + np.sqrt((lo + widths)[cell]) * shares
        return np.append(np.where(shares == 0, lo[cell], roots**2), lo[-1] + widths[-1])
