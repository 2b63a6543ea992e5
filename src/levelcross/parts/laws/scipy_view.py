"""One face for SciPy's two kinds of distribution: frozen ones, and those of the new style."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levelcross._types import Array

_NEW_STYLE_NAMES = {"sf": "ccdf", "isf": "iccdf"}


class ScipyView:
    """A SciPy distribution's functions, silent about overflow in the far tail.

    Attributes:
        source: The distribution.
        new_style: Whether it has `ccdf` and `sample`, in place of `sf` and `rvs`.
    """

    def __init__(self, source: Any, new_style: bool) -> None:
        self.source = source
        self.new_style = new_style

    def call(self, method: str, x: ArrayLike) -> Array:
        """One of its functions, by the name that a frozen distribution gives it."""
        if self.new_style:
            method = _NEW_STYLE_NAMES.get(method, method)
        return _quietly(getattr(self.source, method), x)

    def logpdf(self, x: Array) -> Array:
        if hasattr(self.source, "logpdf"):
            return self.call("logpdf", x)
        with np.errstate(divide="ignore"):
            return np.log(self.call("pdf", x))

    def integrates(self) -> bool:
        """Whether it is a truncated new-style law, or a subclass of `rv_continuous` with no `_cdf` in closed form."""
        if self.new_style:
            return "truncate(" in repr(self.source)
        owners = [base for base in type(getattr(self.source, "dist", self.source)).__mro__ if "_cdf" in vars(base)]
        return bool(owners) and owners[0].__name__ in ("rv_continuous", "geninvgauss_gen")

    def quantile(self, above: float) -> float:
        return float(self.call("isf", above))

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        draws = self.source.sample(size, rng=rng) if self.new_style else self.source.rvs(size=size, random_state=rng)
        return np.asarray(draws, dtype=float).reshape(size)


class ShiftedLatticeView(ScipyView):
    """A frozen law on the whole numbers plus `loc`, which is added here and not by SciPy.

    With a fractional `loc`, SciPy casts its draws to integers, and finds no mass wherever `k + loc - loc` is not `k`.
    """

    def __init__(self, source: Any) -> None:
        super().__init__(source, new_style=False)
        count = source.dist.numargs
        shapes = dict(source.kwds)
        self._loc = float(source.args[count] if len(source.args) > count else shapes.pop("loc", 0.0))
        self._whole = source.dist(*source.args[:count], **shapes)

    def call(self, method: str, x: ArrayLike) -> Array:
        """`pmf` or `logpmf` at points of the lattice, or `isf`."""
        if method == "isf":
            return _quietly(self._whole.isf, x) + self._loc
        return _quietly(getattr(self._whole, method), np.rint(np.subtract(x, self._loc)))

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return np.asarray(self._whole.rvs(size=size, random_state=rng), dtype=float).reshape(size) + self._loc


def _quietly(function: Any, x: ArrayLike) -> Array:
    with np.errstate(all="ignore"):
        return np.array(function(x), dtype=float).reshape(np.shape(x))


def in_double_precision(law: Any) -> Any:
    """The same law with 64-bit parameters. SciPy computes in the type that it was given, such as float32."""
    if hasattr(law, "kwds"):
        if not any(map(_is_narrow, (*law.args, *law.kwds.values()))):
            return law
        return law.dist(*map(_widened, law.args), **{name: _widened(value) for name, value in law.kwds.items()})
    # A new-style law has no public way to be built again. It keeps its arguments, and a transformed one its base.
    parameters = getattr(law, "_original_parameters", {})
    base = getattr(law, "_dist", None)
    wide_base = None if base is None else in_double_precision(base)
    if wide_base is base and not any(map(_is_narrow, parameters.values())):
        return law
    attributes = vars(law)
    law = object.__new__(type(law))  # `copy` would turn a Normal into a StandardNormal
    vars(law).update(attributes)
    law._original_parameters = {name: _widened(value) for name, value in parameters.items()}
    if base is not None:
        law._dist = wide_base
    law._update_parameters(**law._original_parameters)
    return law


def _is_narrow(value: Any) -> bool:
    return isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "fiu" and value.dtype.itemsize < 8


def _widened(value: Any) -> Any:
    if not _is_narrow(value):
        return value
    return value.astype(np.float64 if value.dtype.kind == "f" else np.int64)[()]


def restore_parameters(law: Any) -> None:
    """Repairs what unpickling does to a new-style law.

    SciPy gives a class its parameters when one is first built, so in a new process it may lack them. And a `Normal`
    comes back as a `StandardNormal`, which holds its mean and its deviation, and ignores them.
    """
    if type(law).__name__ == "StandardNormal" and law._original_parameters:
        law.__class__ = type(law).__base__
    for inner in (*getattr(law, "components", ()), *filter(None, [getattr(law, "_dist", None)])):
        restore_parameters(inner)
    if not all(hasattr(type(law), name) for name in getattr(law, "_parameters", ())):
        law._update_parameters()
