"""The step of the lattice that holds a set of numbers."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from levelcross._types import Array
from levelcross.numerics.floats import UNIT_ROUNDOFF

#: A size may miss its lattice point by this share of itself: thousands of roundings, as sums and changes of unit make.
_OFF_LATTICE = 1e-12
#: Any ratio is close to some fraction. One is believed if chance alone would bring it so close only this rarely.
_COINCIDENCE = 1e-3


def lattice_step(sizes: Array, most_steps: float = 1e8) -> float:
    """The largest number of which all the positive, finite sizes are whole multiples, to rounding.

    It is 0 if there is none, or if the largest size would be over `most_steps` steps.
    """
    sizes = sizes[(sizes > 0) & (sizes < math.inf)]
    if not len(sizes):
        return 0.0
    least = float(sizes.min())
    parts = 1
    while sizes.max() / most_steps <= least / parts:
        counts = sizes / least * parts
        off_lattice = counts[abs(counts - np.rint(counts)) > _OFF_LATTICE * counts]
        if not len(off_lattice):
            return least / parts
        denominator = _denominator(float(off_lattice.min()))
        if denominator is None:
            break
        parts *= denominator
    return 0.0


def _denominator(ratio: float) -> int | None:
    """That of the first convergent of the ratio's continued fraction that meets it, unless that is a coincidence."""
    rest = Fraction(ratio) % 1
    earlier, denominator = 0, 1
    while rest:
        whole, rest = divmod(1 / rest, 1)
        earlier, denominator = denominator, whole * denominator + earlier
        miss = abs(ratio - round(ratio * denominator) / denominator)
        if miss <= _OFF_LATTICE * ratio:
            is_significant = max(miss, UNIT_ROUNDOFF * ratio) * denominator**2 < _COINCIDENCE
            return denominator if is_significant and denominator > 1 else None
    return None
