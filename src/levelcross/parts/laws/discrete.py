"""Laws with finitely many values."""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from levelcross._lazy import cached_property
from levelcross._types import Array, LawLike
from levelcross.parts import checks
from levelcross.parts.frozen import Frozen
from levelcross.parts.laws.base import Atoms, Law, merge_atoms


class Discrete(Law):
    """A law with finitely many values."""

    def __init__(self, atoms: Atoms) -> None:
        positions, masses = atoms
        # Mass at zero and at infinity says nothing about the size of a job.
        sized = slice(int(positions[0] == 0), len(positions) - int(positions[-1] == math.inf))
        sizes = positions[sized]
        span = float(sizes[-1]) if len(sizes) else 1.0
        scale = float(masses[sized] @ sizes / masses[sized].sum()) if len(sizes) > 1 else span
        constant = float(positions[0]) if len(positions) == 1 else None
        self.__dict__.update(atoms=atoms, scale=scale, span=span, constant=constant)

    @property
    def given(self) -> LawLike:
        return self.__dict__.get("source") or Empirical(*self.atoms)

    def support(self) -> tuple[float, float]:
        return float(self.atoms.positions[0]), float(self.atoms.positions[-1])

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        if self.constant is not None:
            return np.full(size, self.constant)
        return self.atoms.positions[np.searchsorted(self._steps(lower=True)[1:-1], rng.random(size), "right")]


class Constant(Discrete):
    """A law with one value. Fixed limits are so common that its arrays wait until they are needed."""

    has_many_atoms = False

    def __init__(self, value: float) -> None:
        self.constant = self._value = value
        self.scale = self.span = value if 0 < value < math.inf else 1.0

    @cached_property
    def atoms(self) -> Atoms:  # type: ignore[override]
        return Atoms(np.array([self._value]), np.ones(1))

    @property
    def given(self) -> LawLike:
        return self._value

    def support(self) -> tuple[float, float]:
        return self._value, self._value

    def _steps(self, lower: bool) -> Array:
        return np.array([0.0, 1.0] if lower else [1.0, 0.0])


class Empirical(Frozen, Discrete):
    """The law that takes each of the given values, such as the service times in a log.

    Args:
        values: Numbers of at least zero, in any order, with or without repeats. Durations count in seconds, and the
            masked entries of a masked array are left out.
        weights: How likely each is. They are normalised; the default is equal weights.

    Examples:
        >>> lc.Empirical([1, 2, 7], weights=[2, 1, 1]).mean()
        2.75
    """

    _fields = ("values", "weights")
    _defaults: ClassVar = {"weights": None}
    values: Array
    weights: Array | None

    def __init__(self, values: ArrayLike, weights: ArrayLike | None = None) -> None:
        values, weights = _unmasked(values, weights)
        values = checks.array(values, "values", infinite=True)
        if weights is None:
            positions, counts = np.unique(values, return_counts=True)
            atoms = Atoms(positions, counts / len(values))
        else:
            weights = checks.weights(weights, len(values))
            shares = weights / weights.max()
            atoms = merge_atoms(values, shares / shares.sum())
        self.__dict__.update(values=values, weights=weights)
        Discrete.__init__(self, atoms)

    @property
    def given(self) -> LawLike:
        return self


def _unmasked(values: ArrayLike, weights: ArrayLike | None) -> tuple[ArrayLike, ArrayLike | None]:
    """Both without the entries that either masks. Lists of the wrong shape are left for the checks to name."""
    masks = [np.asarray(part.mask) for part in (values, weights) if checks.is_masked(part)]  # type: ignore[union-attr]
    if not masks or np.ndim(values) != 1 or (weights is not None and np.shape(weights) != np.shape(values)):
        return values, weights
    kept = ~np.logical_or.reduce(masks)
    return np.asarray(values)[kept], None if weights is None else np.asarray(weights)[kept]
