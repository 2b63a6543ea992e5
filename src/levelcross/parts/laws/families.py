"""The commonest SciPy families, recognised so that their tables need no call into Python."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levelcross._core.quadrature import Table, family_logs
from levelcross._lazy import cached_property
from levelcross._types import Array, Function, LawLike, Values, elementwise
from levelcross.parts.laws.base import Law
from levelcross.parts.laws.scipy_view import in_double_precision

#: For each of SciPy's classes, its family and the name of its shape parameter.
_SHAPES = {
    "expon_gen": ("expon", None),
    "uniform_gen": ("uniform", None),
    "gamma_gen": ("gamma", "a"),
    "erlang_gen": ("gamma", "a"),
    "chi2_gen": ("chi2", "df"),
    "lognorm_gen": ("lognorm", "s"),
    "weibull_min_gen": ("weibull_min", "c"),
    "lomax_gen": ("lomax", "c"),
    "pareto_gen": ("pareto", "b"),
}
#: Between these shapes the compiled incomplete gamma function converges quickly, with all its digits.
_GAMMA_SHAPES = (0.1, 30)
_NUMBERS = (float, int, np.floating, np.integer)


def as_family(value: Any) -> Family | None:
    """The compiled form of a frozen SciPy law, if it has one and its parameters are plainly valid."""
    generator = type(getattr(value, "dist", None))
    if generator.__name__ not in _SHAPES or not generator.__module__.startswith("scipy.stats"):
        return None
    name, shape_name = _SHAPES[generator.__name__]
    given = value.args if shape_name else (1.0, *value.args)
    named = value.kwds
    shape = given[0] if given else named[shape_name]
    loc = given[1] if len(given) > 1 else named.get("loc", 0.0)
    scale = given[2] if len(given) > 2 else named.get("scale", 1.0)
    if not (isinstance(shape, _NUMBERS) and isinstance(loc, _NUMBERS) and isinstance(scale, _NUMBERS)):
        return None
    shape, loc, scale = float(shape), float(loc), float(scale)
    if name == "chi2":
        name, shape, scale = "gamma", shape / 2, scale * 2
    start = loc + scale if name == "pareto" else loc
    if not (0 < shape < math.inf and 0 < scale < math.inf and 0 <= start < math.inf):
        return None
    if name == "gamma" and not _GAMMA_SHAPES[0] <= shape <= _GAMMA_SHAPES[1]:
        return None
    return Family(value, name, shape, loc, scale)


class Family(Law):
    """A gamma, lognormal, Weibull, Lomax or uniform law, shifted and scaled."""

    continuous_mass = 1.0
    has_many_atoms = False

    def __init__(self, source: Any, name: str, shape: float, loc: float, scale: float) -> None:
        self._source = source
        self.family = (name, shape, loc, scale)
        if name == "expon":
            name = "gamma"
        elif name == "pareto":
            name, loc = "lomax", loc + scale
        self._compiled = name, shape, loc, scale
        typical = 1.0  # about the median of the standard form, but never crowded against zero
        if name == "gamma":
            typical = max(shape, 0.5)
        elif name == "lomax":
            typical = 1 / max(shape, 1.0)
        self.scale = loc + scale * typical
        self.span = self.scale if name == "uniform" else 4 * self.scale
        if name == "uniform":
            self.breaks = (loc, loc + scale) if loc else (scale,)
        elif loc:
            self.breaks = (loc,)
        elif shape == 1 and name in ("gamma", "weibull_min"):
            self.exponential_rate = 1 / scale

    @property
    def given(self) -> LawLike:
        return self._source

    @cached_property
    def _exact_source(self) -> Any:
        return in_double_precision(self._source)

    def log_part(self, lower: bool) -> Function:
        return lambda x: family_logs(*self._compiled, x, lower)

    @elementwise
    def pdf(self, x: ArrayLike) -> Values:
        return self._exact_source.pdf(x)

    def support(self) -> tuple[float, float]:
        name, _, loc, scale = self._compiled
        return loc, loc + scale if name == "uniform" else math.inf

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return np.asarray(self._exact_source.rvs(size=size, random_state=rng), dtype=float)

    def mean(self) -> float:
        _, _, loc, scale = self._compiled
        try:
            return loc + scale * self._standard_moment(1)
        except OverflowError:
            return math.inf

    def continuous_table(self, reach: float, lower: bool) -> Table:
        return Table.of_family(*self._compiled, self.scale, reach, lower)

    def _moment(self, order: int) -> float:
        _, _, loc, scale = self._compiled
        try:
            return math.fsum(
                math.comb(order, k) * loc ** (order - k) * scale**k * self._standard_moment(k)
                for k in range(0 if loc else order, order + 1)
            )
        except OverflowError:
            return math.inf

    def _standard_moment(self, k: int) -> float:
        name, shape, _, _ = self._compiled
        if name == "gamma":
            return math.prod(shape + i for i in range(k))
        if name == "lognorm":
            return math.exp((k * shape) ** 2 / 2)
        if name == "weibull_min":
            return math.gamma(1 + k / shape)
        if name == "lomax":
            return math.prod(i / (shape - i) for i in range(1, k + 1)) if k < shape else math.inf
        return 1 / (k + 1)
