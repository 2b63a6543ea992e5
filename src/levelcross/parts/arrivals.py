"""Arrival processes."""

from __future__ import annotations

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from levelcross._types import Array, LawLike
from levelcross.errors import ModelError
from levelcross.parts import chains, checks
from levelcross.parts.frozen import Frozen, describe
from levelcross.parts.laws.base import Law
from levelcross.parts.laws.builtin import as_law
from levelcross.parts.laws.phase_type import PhaseType
from levelcross.parts.laws.stretched import Stretched
from levelcross.parts.rates import Rate, as_rate

#: The Markov solver's work grows with the cube of the phases. Beyond this many, the renewal solver is quicker.
_MOST_GAP_PHASES = 16


class Poisson:
    """Poisson arrivals, at a rate that may depend on the level. Users give just the rate."""

    def __init__(self, rate: Rate) -> None:
        self.rate = rate

    def scaled(self, factor: float) -> Poisson:
        """The same arrivals, `factor` times as fast."""
        return Poisson(self.rate.scaled(factor))


class Renewal(Frozen):
    """Arrivals whose gaps, or interarrival times, are independent and have one law.

    Args:
        gaps: The law of the time between arrivals, with a finite, positive mean. Mass at zero gives batches.

    Attributes:
        mean_rate: Arrivals per unit time.

    Examples:
        >>> lc.Renewal(stats.gamma(2, scale=0.25)).mean_rate
        2.0
    """

    _fields = ("gaps",)
    gaps: LawLike
    law: Law
    mean_rate: float

    def __init__(self, gaps: LawLike) -> None:
        law = as_law(gaps, "gaps")
        if not 0 < law.mean() < math.inf:
            raise ModelError(f"gaps is {describe(gaps)}, with mean {law.mean():g}; give a finite, positive mean")
        self.__dict__.update(gaps=gaps, law=law, mean_rate=1 / law.mean())

    def scaled(self, factor: float) -> Renewal:
        """The same arrivals, `factor` times as fast.

        Examples:
            >>> lc.Renewal(2.0).scaled(4).mean_rate
            2.0
        """
        return Renewal(Stretched(self.gaps, 1 / checks.number(factor, "factor", positive=True)))

    def as_markov(self) -> MarkovArrivals | None:
        """The same arrivals as a chain of phases, if the gaps are a `PhaseType` with few of those and no batches.

        Examples:
            >>> lc.Renewal(lc.PhaseType([1, 0], [[-2, 2], [0, -2]])).as_markov()
            MarkovArrivals([[-2.0, 2.0], [0.0, -2.0]], [[0.0, 0.0], [2.0, 0.0]])
        """
        law = self.law
        unit = 1.0
        while isinstance(law, Stretched):
            unit *= law.factor
            law = law.base
        if not isinstance(law, PhaseType) or law.continuous_mass < 1 or len(law.phases.start) > _MOST_GAP_PHASES:
            return None
        phases = law.phases
        return MarkovArrivals(phases.generator / unit, np.outer(phases.exits, phases.start) / unit)


class MarkovArrivals(Frozen):
    """Arrivals driven by a hidden Markov chain of phases.

    Args:
        silent: The matrix D0: rates of phase changes that bring no job, with minus each phase's total rate on the
            diagonal.
        arriving: The matrix D1: rates of moves that bring a job.

    Attributes:
        stationary: The share of time in each phase.
        mean_rate: Arrivals per unit time.

    Examples:
        A Markov-modulated Poisson process (MMPP), whose rate switches between 1 and 5:

        >>> lc.MarkovArrivals([[-1.5, 0.5], [0.5, -5.5]], [[1, 0], [0, 5]]).mean_rate
        3.0
    """

    _fields = ("silent", "arriving")
    silent: Array
    arriving: Array
    stationary: Array
    mean_rate: float

    def __init__(self, silent: ArrayLike, arriving: ArrayLike) -> None:
        silent, arriving = checks.array(silent, "silent", 2, signed=True), checks.array(arriving, "arriving", 2)
        if silent.shape != arriving.shape or silent.shape[0] != silent.shape[1]:
            raise ModelError(
                f"silent has shape {silent.shape} and arriving {arriving.shape}; give square matrices of one size"
            )
        totals = -np.diag(silent)
        if (silent + np.diag(totals) < 0).any():
            raise ModelError("silent has a negative rate off its diagonal; give rates of at least 0")
        excess = (silent + arriving).sum(axis=1)
        if (abs(excess) > checks.SUM_TOLERANCE * totals).any():
            row = int(np.argmax(abs(excess) > checks.SUM_TOLERANCE * totals))
            raise ModelError(
                f"row {row} of silent + arriving sums to {excess[row]:g}; set silent's diagonal so that it is 0"
            )
        stationary = chains.stationary(silent + arriving, "silent + arriving")
        rate = float(stationary @ arriving.sum(axis=1))
        self.__dict__.update(silent=silent, arriving=arriving, stationary=stationary, mean_rate=rate)

    def scaled(self, factor: float) -> MarkovArrivals:
        """The same arrivals, `factor` times as fast.

        Examples:
            >>> lc.MarkovArrivals([[-1]], [[1]]).scaled(3).mean_rate
            3.0
        """
        factor = checks.number(factor, "factor", positive=True)
        return MarkovArrivals(factor * self.silent, factor * self.arriving)


Arrivals: TypeAlias = Poisson | Renewal | MarkovArrivals


def as_arrivals(value: Any) -> Arrivals:
    """Reads an arrivals argument."""
    if type(value) is float:
        return Poisson(Rate(value, "arrivals"))
    if isinstance(value, Poisson | Renewal | MarkovArrivals):
        return value
    if isinstance(value, Law) or hasattr(value, "rvs") or hasattr(value, "ccdf"):
        raise ModelError(f"arrivals is the law {describe(value)}; wrap the law of the gaps in Renewal(...)")
    return Poisson(as_rate(value, "arrivals"))
