"""The laws that users build from numbers or from other laws, and the reading of any law argument."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from levelcross._lazy import cached_property
from levelcross._types import Array, Function, LawLike
from levelcross.errors import ModelError
from levelcross.parts import checks
from levelcross.parts.frozen import Frozen, describe
from levelcross.parts.laws.base import Atoms, Law, merge_atoms
from levelcross.parts.laws.families import as_family

__all__ = ["Discrete", "Empirical", "Law", "Mixture", "as_law"]


class Discrete(Law):
    """A law with finitely many values."""

    def __init__(self, atoms: Atoms) -> None:
        positions, masses = atoms
        first, last = int(positions[0] == 0), len(positions) - int(positions[-1] == math.inf)
        if last - first > 1:
            scale = float(masses[first:last] @ positions[first:last] / masses[first:last].sum())
        else:
            scale = float(positions[first]) if last > first else 1.0
        span = float(positions[last - 1]) if last > first else 1.0
        constant = float(positions[0]) if len(positions) == 1 else None
        self.__dict__.update(atoms=atoms, scale=scale, span=span, constant=constant)

    @property
    def given(self) -> LawLike:
        return self if isinstance(self, Empirical) else Empirical(*self.atoms)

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
    """The law that takes each of the given values, such as the job sizes in a log.

    Args:
        values: Numbers of at least zero, in any order, with or without repeats.
        weights: How likely each is. They are normalised; the default is equal weights.
    """

    _fields = ("values", "weights")
    _defaults: ClassVar = {"weights": None}
    values: Array
    weights: Array | None

    def __init__(self, values: ArrayLike, weights: ArrayLike | None = None) -> None:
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


class Mixture(Frozen, Law):
    """The law that draws from one of several laws, chosen at random.

    Args:
        components: Laws of any kind, numbers included.
        weights: How likely each is. They are normalised.
    """

    _fields = ("components", "weights")
    components: tuple[LawLike, ...]
    weights: Array
    #: The components that can be chosen, each with its chance.
    parts: tuple[tuple[Law, float], ...]

    def __init__(self, components: Sequence[LawLike], weights: ArrayLike) -> None:
        try:
            components = tuple(components)
        except TypeError:
            raise ModelError(f"components is {describe(components)}; give a list of laws") from None
        laws = [as_law(component, f"components[{i}]", infinite=True) for i, component in enumerate(components)]
        weights = checks.weights(weights, len(laws))
        parts = tuple(
            (law, float(share)) for law, share in zip(laws, weights / weights.sum(), strict=True) if share > 0
        )
        atoms = merge_atoms(
            np.concatenate([law.atoms.positions for law, _ in parts]),
            np.concatenate([share * law.atoms.masses for law, share in parts]),
        )
        sized = [(law, share) for law, share in parts if law.constant not in (0, math.inf)] or parts
        continuous_mass = sum(share * law.continuous_mass for law, share in parts)
        self.__dict__.update(
            components=tuple(part.given if isinstance(part, Law) else part for part in components),
            weights=weights,
            parts=parts,
            atoms=atoms,
            continuous_mass=continuous_mass,
            breaks=tuple(sorted({point for law, _ in parts for point in law.breaks})),
            scale=math.exp(
                np.average([math.log(law.scale) for law, _ in sized], weights=[share for _, share in sized])
            ),
            span=max(law.span for law, _ in sized),
            constant=float(atoms.positions[0]) if len(atoms.positions) == 1 and not continuous_mass else None,
            exponential_rate=parts[0][0].exponential_rate
            if len({law.exponential_rate for law, _ in parts}) == 1
            else None,
        )

    def log_part(self, lower: bool) -> Function:
        terms = [(law.log_part(lower), math.log(share)) for law, share in self.parts if law.continuous_mass]
        return lambda x: np.logaddexp.reduce([term(x) + weight for term, weight in terms])

    def pdf(self, x: ArrayLike) -> Any:
        return sum(share * law.pdf(x) for law, share in self.parts)

    def support(self) -> tuple[float, float]:
        lows, highs = zip(*(law.support() for law, _ in self.parts), strict=True)
        return min(lows), max(highs)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        chosen = rng.choice(len(self.parts), size, p=[share for _, share in self.parts])
        values = np.empty(size)
        for index, (law, _) in enumerate(self.parts):
            mine = chosen == index
            values[mine] = law.sample(rng, int(mine.sum()))
        return values

    def table_error(self, level: float) -> float:
        return max(law.table_error(level) for law, _ in self.parts)

    def _moment(self, order: int) -> float:
        return sum(share * law.moment(order) for law, share in self.parts)


def as_law(value: LawLike, name: str, *, infinite: bool = False) -> Law:
    """Reads a law argument. Only with `infinite` may it take the value `inf`."""
    if type(value) is not float and type(value) is not int and (family := as_family(value)) is not None:
        return family
    if checks.is_number(value):
        return Constant(checks.number(value, name, infinite=infinite))
    if isinstance(value, Law):
        law = value
    else:
        from levelcross.parts.laws.scipy_laws import from_scipy

        law = from_scipy(value, name)
    if not infinite and law.mass_at(math.inf):
        raise ModelError(f"{name} is {describe(value)}, which can be inf; only a limit may")
    return law
