"""The commonest SciPy families, recognised so that their tables need no call into Python."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levelcross._core.quadrature import Table, family_logs
from levelcross._types import Array, Function
from levelcross.parts.law import Law

#: SciPy's class, and the name of its shape parameter.
_SHAPES = {
    "expon_gen": None,
    "uniform_gen": None,
    "gamma_gen": "a",
    "erlang_gen": "a",
    "chi2_gen": "df",
    "lognorm_gen": "s",
    "weibull_min_gen": "c",
    "lomax_gen": "c",
    "pareto_gen": "b",
}


def as_family(value: Any) -> Family | None:
    """The compiled form of a frozen SciPy law, if it has one and its parameters are plainly valid."""
    generator = type(getattr(value, "dist", None))
    if generator.__name__ not in _SHAPES or not generator.__module__.startswith("scipy.stats"):
        return None
    name, shape_name = generator.__name__[:-4], _SHAPES[generator.__name__]
    given = {"loc": 0.0, "scale": 1.0, **value.kwds}
    given.update(zip((shape_name, "loc", "scale") if shape_name else ("loc", "scale"), value.args, strict=False))
    shape, loc, scale = given[shape_name] if shape_name else 1.0, given["loc"], given["scale"]
    if not all(isinstance(number, float | int | np.number) for number in (shape, loc, scale)):
        return None
    shape, loc, scale = float(shape), float(loc), float(scale)
    if name == "chi2":
        name, shape, scale = "gamma", shape / 2, scale * 2
    elif name == "erlang":
        name = "gamma"
    start = loc + scale if name == "pareto" else loc
    if not (0 < shape < math.inf and 0 < scale < math.inf and 0 <= start < math.inf):
        return None
    if name == "gamma" and not 0.1 <= shape <= 30:
        return None
    return Family(value, name, shape, loc, scale)


class Family(Law):
    """A gamma, lognormal, Weibull, Lomax or uniform law, shifted and scaled."""

    continuous_mass = 1.0

    def __init__(self, source: Any, name: str, shape: float, loc: float, scale: float) -> None:
        self._source, self.family = source, (name, shape, loc, scale)
        if name == "expon":
            name = "gamma"
        elif name == "pareto":
            name, loc = "lomax", loc + scale
        self._compiled = name, shape, loc, scale
        typical = max(shape, 0.5) if name == "gamma" else 1 / max(shape, 1.0) if name == "lomax" else 1.0
        self.scale = loc + scale * typical
        self.span = self.scale if name == "uniform" else 4 * self.scale
        if name == "uniform":
            self.breaks = (loc, loc + scale) if loc else (scale,)
        elif loc:
            self.breaks = (loc,)
        elif shape == 1 and name in ("gamma", "weibull_min"):
            self.exponential_rate = 1 / scale

    def log_part(self, lower: bool) -> Function:
        return lambda x: family_logs(*self._compiled, x, lower)

    def pdf(self, x: ArrayLike) -> Any:
        return self._source.pdf(x)

    def support(self) -> tuple[float, float]:
        name, _, loc, scale = self._compiled
        return loc, loc + scale if name == "uniform" else math.inf

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return np.asarray(self._source.rvs(size=size, random_state=rng), dtype=float)

    def _continuous_table(self, reach: float, lower: bool) -> Table:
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
