"""A law in other units."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from levelcross._core.quadrature import Table
from levelcross._types import Array, Function, LawLike, Values, elementwise
from levelcross.parts import checks
from levelcross.parts.frozen import Frozen
from levelcross.parts.laws.base import Atoms, Law
from levelcross.parts.laws.builtin import as_law
from levelcross.parts.laws.families import Family


class Stretched(Frozen, Law):
    """A law in other units: that of `factor` times a value from another law.

    Args:
        law: Any law.
        factor: A positive number, such as 60 to go from minutes to seconds.

    Examples:
        >>> lc.Stretched(stats.expon(scale=3), 60).mean()
        180.0
    """

    _fields = ("law", "factor")
    law: LawLike
    factor: float
    base: Law

    def __init__(self, law: LawLike, factor: float) -> None:
        base = as_law(law, "law", infinite=True)
        factor = checks.number(factor, "factor", positive=True)
        family = base.family and (*base.family[:2], factor * base.family[2], factor * base.family[3])
        self.__dict__.update(
            law=base.given if isinstance(law, Law) else law,
            factor=factor,
            base=base,
            atoms=Atoms(factor * base.atoms.positions, base.atoms.masses),
            continuous_mass=base.continuous_mass,
            breaks=tuple(factor * point for point in base.breaks),
            scale=factor * base.scale,
            span=factor * base.span,
            constant=None if base.constant is None else factor * base.constant,
            exponential_rate=base.exponential_rate and base.exponential_rate / factor,
            family=family,
        )

    def log_part(self, lower: bool) -> Function:
        logs = self.base.log_part(lower)
        return lambda x: logs(x / self.factor)

    @elementwise
    def pdf(self, x: ArrayLike) -> Values:
        return self.base.pdf(np.divide(x, self.factor)) / self.factor

    def support(self) -> tuple[float, float]:
        lo, hi = self.base.support()
        return self.factor * lo, self.factor * hi

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return self.factor * self.base.sample(rng, size)

    def table_error(self, level: float) -> float:
        return self.base.table_error(level / self.factor)

    def continuous_table(self, reach: float, lower: bool) -> Table:
        if self.family:
            return Family(None, *self.family).table(reach, lower=lower)
        return super().continuous_table(reach, lower)

    def _moment(self, order: int) -> float:
        return math.prod([self.factor] * order) * self.base.moment(order)
