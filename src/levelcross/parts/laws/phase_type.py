"""Phase-type laws."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from levelcross._lazy import cached_property
from levelcross._types import Array, Function, Values, elementwise
from levelcross.errors import ModelError
from levelcross.numerics.floats import UNIT_ROUNDOFF
from levelcross.parts import chains, checks
from levelcross.parts.frozen import Frozen
from levelcross.parts.laws.base import NO_ATOMS, Atoms, Law
from levelcross.parts.laws.phase_flow import PhaseFlow

#: Shares of a phase's total rate. A row of the generator may sum to so much above 0, and an exit rate up to the
#: second is taken for the rounding of a row that was meant to sum to 0.
_ROW_SUM_SLACK, _ROUNDED_EXIT = 1e-12, 1e-14
#: From any phase, the tail has reached its final slope within this many mean times to absorption.
_SPAN_IN_MEANS = 4
#: In spans. Beyond this the distribution function is 1, and no table's error matters.
_FAR_SPANS = 100


class Phases(NamedTuple):
    """The phases that can be reached: the chance of starting in each, the rates between them, and those of leaving."""

    start: Array
    moves: Array
    exits: Array

    @property
    def totals(self) -> Array:
        """The rate at which each is left."""
        return np.asarray(self.moves.sum(axis=1) + self.exits)

    @property
    def generator(self) -> Array:
        return self.moves - np.diag(self.totals)


class PhaseType(Frozen, Law):
    """The time until a Markov chain is absorbed: Erlang, hyperexponential and Coxian laws, among others.

    Args:
        initial: The chance of starting in each phase. What is short of 1 is mass at zero.
        generator: Rates between the phases, with minus each phase's total rate on the diagonal.

    Examples:
        >>> lc.PhaseType([1, 0], [[-2, 2], [0, -2]]).mean()  # Erlang with two phases
        1.0
    """

    _fields = ("initial", "generator")
    initial: Array
    generator: Array
    phases: Phases

    def __init__(self, initial: ArrayLike, generator: ArrayLike) -> None:
        initial = checks.array(initial, "initial")
        generator = checks.array(generator, "generator", 2, signed=True)
        mass = float(initial.sum())
        if not 0 < mass <= 1 + checks.SUM_TOLERANCE:
            raise ModelError(f"initial sums to {mass:g}; give chances with a sum above 0 and at most 1")
        has_atom = mass < 1 - checks.SUM_TOLERANCE
        phases = _read_phases(initial if has_atom else initial / mass, generator)
        times = chains.time_to_absorption(phases.moves, phases.exits)(np.ones(len(phases.start)))
        is_memoryless = not has_atom and np.ptp(phases.exits) == 0
        self.__dict__.update(
            initial=initial,
            generator=generator,
            phases=phases,
            atoms=Atoms(np.zeros(1), np.array([1 - mass])) if has_atom else NO_ATOMS,
            continuous_mass=mass if has_atom else 1.0,
            scale=float(phases.start @ times) / (mass if has_atom else 1.0),
            span=_SPAN_IN_MEANS * float(times.max()),
            exponential_rate=float(phases.exits[0]) if is_memoryless else None,
        )

    @cached_property
    def _flow(self) -> PhaseFlow:
        return PhaseFlow(*self.phases)

    @cached_property
    def _flow_to_end(self) -> PhaseFlow:
        """The same chain with absorption as one more phase, whose chance is the distribution function."""
        start, moves, exits = self.phases
        nothing = np.zeros(len(start) + 1)
        return PhaseFlow(np.append(start, 0.0), np.vstack([np.column_stack([moves, exits]), nothing]), nothing)

    def log_part(self, lower: bool) -> Function:
        size = len(self.phases.start)
        if lower:
            absorbed = np.append(np.zeros(size), 1.0)
            return lambda x: self._flow_to_end.log(np.minimum(x, _FAR_SPANS * self.span), absorbed)
        return lambda x: self._flow.log(x, np.ones(size))

    @elementwise
    def pdf(self, x: ArrayLike) -> Values:
        points = np.asarray(x, dtype=float)
        inside = (points >= 0) & (points < math.inf)
        logs = self._flow.log(np.where(inside, points, 0.0).ravel(), self.phases.exits)
        return np.where(inside, np.exp(logs).reshape(points.shape), 0.0)[()]

    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        start, moves, _ = self.phases
        count = len(start)
        totals = self.phases.totals
        # Row i of the chances to move is laid out on [i, i + 1), so that one search serves draws in any phase.
        ladder = (np.minimum(np.cumsum(moves / totals[:, None], axis=1), 1.0) + np.arange(count)[:, None]).ravel()
        phases = np.searchsorted(np.cumsum(start), rng.random(size), "right")
        values = np.zeros(size)
        alive = np.arange(size)
        while (staying := phases < count).any():
            alive = alive[staying]
            phases = phases[staying]
            values[alive] += rng.standard_exponential(len(alive)) / totals[phases]
            phases = np.searchsorted(ladder, phases + rng.random(len(alive)), "right") - phases * count
        return values

    def _moment(self, order: int) -> float:
        until_absorbed = chains.time_to_absorption(self.phases.moves, self.phases.exits)
        moments = np.ones(len(self.phases.start))
        for k in range(1, order + 1):
            moments = k * until_absorbed(moments)
        return float(self.phases.start @ moments)

    def table_error(self, level: float) -> float:
        """A few roundings for each phase that a job passes, and for each e-fold of the tail."""
        efolds = _SPAN_IN_MEANS * min(level / self.span, _FAR_SPANS)
        return 4 * UNIT_ROUNDOFF * (len(self.phases.start) + efolds)


def _read_phases(start: Array, generator: Array) -> Phases:
    size = len(start)
    if generator.shape != (size, size):
        raise ModelError(f"generator has shape {generator.shape}; give a square matrix with {size} rows, like initial")
    totals = -np.diag(generator)
    moves = generator + np.diag(totals)
    exits = np.array([-math.fsum(row) for row in generator.tolist()])
    if (moves < 0).any() or (exits < -_ROW_SUM_SLACK * totals).any():
        raise ModelError("generator has a negative rate or a row with a positive sum; give a sub-generator")
    exits = np.where(exits > _ROUNDED_EXIT * totals, exits, 0.0)
    used = chains.reachable(moves > 0, start > 0)
    if not chains.reachable(moves.T > 0, exits > 0)[used].all():
        raise ModelError("generator has phases that are never left for good; make some row sum negative")
    return Phases(start[used], moves[np.ix_(used, used)], exits[used])
