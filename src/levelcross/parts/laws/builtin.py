"""Mixtures, and the reading of any law argument. Each needs the other."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from levelcross._lazy import cached_property
from levelcross._types import Array, Function, LawLike, Values, elementwise
from levelcross.errors import ModelError
from levelcross.numerics.floats import UNIT_ROUNDOFF
from levelcross.parts import checks
from levelcross.parts.frozen import Frozen, describe
from levelcross.parts.laws.base import Law, merge_atoms
from levelcross.parts.laws.discrete import Constant, Discrete, Empirical
from levelcross.parts.laws.families import as_family

__all__ = ["Constant", "Discrete", "Empirical", "Law", "Mixture", "as_law"]

#: Multiples of the components' widest span, at which their tails are compared.
_FAR_LEVELS = 2.0 ** np.arange(0, 100, 0.5)
#: A tail matters while it adds to the moment of this order, on which the variance of the workload rests.
_HIGHEST_ORDER = 3


class Mixture(Frozen, Law):
    """The law that draws from one of several laws, chosen at random.

    Args:
        components: Laws of any kind, numbers included.
        weights: How likely each is. They are normalised.

    Examples:
        >>> lc.Mixture([0, stats.expon(scale=8)], [0.75, 0.25]).mean()  # three days in four bring no rain
        2.0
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
        sized = _sized(parts)
        log_scale = np.average([math.log(law.scale) for law, _ in sized], weights=[share for _, share in sized])
        continuous_mass = sum(share * law.continuous_mass for law, share in parts)
        exponential_rates = {law.exponential_rate for law, _ in parts}
        self.__dict__.update(
            components=tuple(part.given if isinstance(part, Law) else part for part in components),
            weights=weights,
            parts=parts,
            atoms=atoms,
            continuous_mass=continuous_mass,
            breaks=tuple(sorted({point for law, _ in parts for point in law.breaks})),
            scale=math.exp(log_scale),
            constant=float(atoms.positions[0]) if len(atoms.positions) == 1 and not continuous_mass else None,
            exponential_rate=exponential_rates.pop() if len(exponential_rates) == 1 else None,
        )

    @cached_property
    def span(self) -> float:  # type: ignore[override]
        """Beyond each component's own, and beyond the last level at which a heavier tail takes over.

        A tail is closed from its slope at the span, which would hide a heavy component of tiny weight.
        """
        span = max(law.span for law, _ in _sized(self.parts))
        unbounded = [(law, share) for law, share in self.parts if law.continuous_mass and law.support()[1] == math.inf]
        if len(unbounded) < 2:
            return span
        levels = span * _FAR_LEVELS
        tails = np.array([math.log(share) + law.log_part(False)(levels) for law, share in unbounded])
        added = tails.max(axis=0) + _HIGHEST_ORDER * np.log(levels / self.scale)
        matters = np.maximum.accumulate(added[::-1])[::-1] > math.log(UNIT_ROUNDOFF)
        takeovers = levels[1:][(np.diff(tails.argmax(axis=0)) != 0) & matters[1:]]
        return max(span, 2 * float(takeovers.max(initial=0.0)))

    def log_part(self, lower: bool) -> Function:
        terms = [(law.log_part(lower), math.log(share)) for law, share in self.parts if law.continuous_mass]
        return lambda x: np.logaddexp.reduce([term(x) + weight for term, weight in terms])

    @elementwise
    def pdf(self, x: ArrayLike) -> Values:
        return np.sum([share * law.pdf(x) for law, share in self.parts], axis=0)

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


def _sized(parts: tuple[tuple[Law, float], ...]) -> Sequence[tuple[Law, float]]:
    """The components that say something about the size of a job."""
    return [(law, share) for law, share in parts if law.constant not in (0, math.inf)] or parts


def as_law(value: LawLike, name: str, *, infinite: bool = False) -> Law:
    """Reads a law argument. Only with `infinite` may it take the value `inf`."""
    is_plain_number = type(value) is float or type(value) is int
    if not is_plain_number and (family := as_family(value)) is not None:
        return family
    if is_plain_number or checks.is_number(value) or checks.is_duration(value):
        return Constant(checks.number(value, name, infinite=infinite))
    if isinstance(value, Law):
        law = value
    elif hasattr(value, "ccdf") and hasattr(value, "components") and not isinstance(value, type):
        law = Mixture(value.components, value.weights)
    else:
        from levelcross.parts.laws.scipy_laws import from_scipy

        law = from_scipy(value, name)
    if not infinite and law.mass_at(math.inf):
        raise ModelError(f"{name} is {describe(value)}, which can be inf; only a limit may")
    return law
