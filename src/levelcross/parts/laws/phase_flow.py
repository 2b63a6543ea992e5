"""The matrix exponential of a phase-type law, with relative accuracy in double precision.

Uniformisation gives the transition matrix over one step of the fastest phase as a sum of positive terms, and squaring
gives it over 2, 4, 8, ... steps. Each squaring would double the rounding error, so that a stiff chain lost as many
digits as its rates span. Two things prevent that, and underflow:

- The chance of having been absorbed is carried beside the matrix, again as a sum of positive terms, and each row is
  rescaled to what is left of 1. Errors then grow with the e-folds of the tail, and not with the steps.
- Each matrix is kept under a diagonal similarity by powers of two, which evens out its entries. In a long Erlang chain
  they would otherwise span more than floats can hold.
"""

from __future__ import annotations

import math
import threading
from typing import NamedTuple

import numpy as np

from levelcross._types import Array

#: Terms of the exponential series at an argument of at most 1: the next is below 1e-21.
_TERMS = 22
#: Later times are read as this many steps. No logarithm out there keeps a digit after its point.
_MOST_STEPS = 1e18
#: A chance below this has been through numbers that had lost digits to underflow.
_SMALLEST_CHANCE = 1e-280
#: Stands for the exponent of zero.
_NO_EXPONENT = -(2**62)


class _Power(NamedTuple):
    """A transition matrix among the phases, `2**(exponent + shifts[i] - shifts[j]) * scaled[i, j]`."""

    scaled: Array
    shifts: Array
    exponent: int
    absorbed: Array

    def plain(self) -> Array:
        return _ldexp(self.scaled, self.exponent + self.shifts[:, None] - self.shifts)

    def squared(self) -> _Power:
        absorbed = self.absorbed + self.plain() @ self.absorbed
        product = _Power(self.scaled @ self.scaled, self.shifts, 2 * self.exponent, absorbed)
        return product.conserving().balanced()

    def conserving(self) -> _Power:
        """With each row summing to 1 less its absorbed chance, wherever that difference loses no digit."""
        rows = self.absorbed < 0.5
        scaled = self.scaled.copy()
        scaled[rows] *= ((1 - self.absorbed[rows]) / self.plain()[rows].sum(axis=1))[:, None]
        return self._replace(scaled=scaled)

    def balanced(self) -> _Power:
        """With each shift the exponent of the largest entry in its row, and scaled entries of at most 1."""
        row_tops = _top_exponents(self.scaled, self.shifts[:, None] - self.shifts)
        shifts = np.where(row_tops > _NO_EXPONENT, row_tops - row_tops.max(), self.shifts)
        change = self.shifts - shifts
        powers = change[:, None] - change
        top = int(_top_exponents(self.scaled, powers).max())
        return _Power(_ldexp(self.scaled, powers - top), shifts, self.exponent + top, self.absorbed)


class PhaseFlow:
    """The chances of being in each phase at any time.

    Args:
        start: Those chances at time 0.
        moves: Rates between the phases, with zeros on the diagonal.
        exits: Rates of absorption.
    """

    def __init__(self, start: Array, moves: Array, exits: Array) -> None:
        totals = moves.sum(axis=1) + exits
        self._rate = 2.0 ** math.ceil(math.log2(totals.max()))  # a power of two, so that dividing by it is exact
        self._jump = moves / self._rate + np.diag(1 - totals / self._rate)
        self._exits = exits / self._rate
        # Within the first step a job may have to pass through every phase, and only then does the series converge.
        terms = [start]
        for count in range(1, len(start) + _TERMS):
            terms.append(terms[-1] @ self._jump / count)
        self._series = np.array(terms)
        self._powers: list[_Power] = []
        self._lock = threading.Lock()

    def log(self, x: Array, weights: Array) -> Array:
        """The logarithm of the weighted sum of the chances at these times."""
        steps, rest = np.divmod(np.minimum(x * self._rate, _MOST_STEPS), 1.0)
        steps = steps.astype(np.int64)
        # The chance of phase j at point p is chances[p, j] * 2**exponents[p, j] * exp(-rest[p]).
        chances = np.vander(rest, len(self._series), increasing=True) @ self._series
        exponents = np.zeros(chances.shape, np.int64)
        for bit in range(int(steps.max(initial=0)).bit_length()):
            mine = np.flatnonzero(steps >> bit & 1)
            power = self._power(bit)
            before, top = _on_one_scale(chances[mine], exponents[mine] + power.shifts)
            chances[mine] = before @ power.scaled
            exponents[mine] = (top + power.exponent)[:, None] - power.shifts
        terms = chances * weights
        terms, top = _on_one_scale(np.where(terms > _SMALLEST_CHANCE, terms, 0.0), exponents)
        with np.errstate(divide="ignore"):
            return np.log(terms.sum(axis=1)) + top * math.log(2) - rest

    def _power(self, bit: int) -> _Power:
        """The transition matrix over 2**bit steps."""
        with self._lock:
            if not self._powers:
                self._powers.append(self._one_step())
            while len(self._powers) <= bit:
                self._powers.append(self._powers[-1].squared())
            return self._powers[bit]

    def _one_step(self) -> _Power:
        """From a part of a step so short that no likely path makes more than `_TERMS` jumps in it."""
        size = len(self._exits)
        halvings = size.bit_length()
        time = 2.0**-halvings
        jump = np.block([[self._jump, self._exits[:, None]], [np.zeros(size), np.ones(1)]])
        matrix = identity = np.eye(size + 1)
        for count in range(_TERMS, 0, -1):
            matrix = identity + jump @ matrix * (time / count)
        matrix = matrix * math.exp(-time)
        power = _Power(matrix[:size, :size], np.zeros(size, np.int64), 0, matrix[:size, size])
        for _ in range(halvings):
            power = power.squared()
        return power


def _ldexp(values: Array, exponents: Array) -> Array:
    return np.ldexp(values, np.clip(exponents, -4000, 4000).astype(np.int32))


def _top_exponents(values: Array, exponents: Array) -> Array:
    """For each row of `values * 2**exponents`, the binary exponent of its largest entry."""
    return np.asarray(np.where(values > 0, np.frexp(values)[1] + exponents, _NO_EXPONENT).max(axis=1))


def _on_one_scale(values: Array, exponents: Array) -> tuple[Array, Array]:
    """`values * 2**exponents`, with one exponent for each row."""
    top = _top_exponents(values, exponents)
    top = np.where(top > _NO_EXPONENT, top, 0)
    return _ldexp(values, exponents - top[:, None]), top
