"""Any SciPy distribution as a law, using only what SciPy computes reliably."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levelcross._lazy import cached_property
from levelcross._types import Array, Function, LawLike
from levelcross.errors import AccuracyError, ModelError
from levelcross.parts.frozen import describe
from levelcross.parts.laws.base import Atoms, Law, merge_atoms
from levelcross.parts.laws.builtin import Discrete, Empirical, Mixture
from levelcross.parts.laws.densities import side_from_density, tail_from_density

#: A law on the integers keeps this many of its atoms; the rest of its tail is smoothed.
MAX_LATTICE = 1 << 18
#: Shares of the way from the lowest value to the median, at which a cdf is tried.
_DOWNWARD = 2.0 ** -np.concatenate([np.arange(0.25, 4, 0.25), np.arange(4, 60, 2)])


def from_scipy(value: Any, name: str) -> Law:
    """Reads a frozen or new-style distribution, or raises ModelError."""
    new_style = hasattr(value, "ccdf") and hasattr(value, "sample")
    if isinstance(value, type):
        raise ModelError(f"{name} is the class {value.__name__}; call it with its parameters")
    if new_style:
        _restore_parameters(value)
    if hasattr(value, "atoms") and hasattr(value, "defect"):
        raise ModelError(f"{name} is {value!r}, which is a result; give Empirical(law.rvs(size)) in its place")
    if not new_style and not (hasattr(value, "sf") and hasattr(value, "rvs") and hasattr(value, "support")):
        hint = "wrap observed values in Empirical" if np.iterable(value) and not isinstance(value, str) else ""
        hint = hint or "give a number, a SciPy distribution, Empirical, PhaseType or Mixture"
        raise ModelError(f"{name} is {describe(value)}, which is no law; {hint}")
    if getattr(value, "numargs", 0):
        raise ModelError(
            f"{name} is the family {value.name} without its parameters; call it: {value.name}({value.shapes})"
        )
    lo, hi = _support(value, name)
    if new_style and hasattr(value, "components"):
        return Mixture(value.components, value.weights)
    family = getattr(value, "dist", value)
    if hasattr(family, "xk"):
        return Empirical(np.asarray(family.xk, dtype=float) + (lo - float(family.xk[0])), family.pk)
    if hasattr(family, "_hbins"):
        return _histogram(value, family, lo, hi)
    view = _View(value, new_style)
    # Every new-style law has both pdf and pmf, and its base classes are not public.
    discrete = any(base.__name__ == "DiscreteDistribution" for base in type(value).__mro__) or not hasattr(value, "pdf")
    return _lattice(view, lo, hi) if discrete else Continuous(view, lo, hi)


def _support(value: Any, name: str) -> tuple[float, float]:
    with np.errstate(all="ignore"):
        lo, hi = value.support()
    if np.size(lo) != 1 or np.size(hi) != 1:
        raise ModelError(f"{name} is {describe(value)}, an array of laws; give each parameter as one number")
    lo, hi = float(np.ravel(lo)[0]), float(np.ravel(hi)[0])
    if not lo <= hi or lo == math.inf:
        raise ModelError(f"{name} is {describe(value)}, whose parameters are invalid; check them against SciPy's docs")
    if lo < 0:
        raise ModelError(f"{name} is {describe(value)}, which reaches down to {lo:g}; shift it or truncate it at 0")
    return lo, hi


def _restore_parameters(law: Any) -> None:
    """SciPy gives a class its parameters when one is first built, so a law unpickled in a new process may lack them."""
    for inner in (*getattr(law, "components", ()), *filter(None, [getattr(law, "_dist", None)])):
        _restore_parameters(inner)
    if not all(hasattr(type(law), name) for name in getattr(law, "_parameters", ())):
        law._update_parameters()


class _View:
    """One face for SciPy's two kinds of distribution, silent about overflow in the far tail."""

    def __init__(self, source: Any, new_style: bool) -> None:
        self.source, self.new_style = source, new_style

    def call(self, method: str, x: ArrayLike) -> Array:
        if self.new_style:
            method = {"sf": "ccdf", "isf": "iccdf"}.get(method, method)
        with np.errstate(all="ignore"):
            return np.array(getattr(self.source, method)(x), dtype=float).reshape(np.shape(x))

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


class Continuous(Law):
    """A continuous SciPy law."""

    continuous_mass = 1.0

    def __init__(self, view: _View, lo: float, hi: float) -> None:
        self._view, self._support = view, (lo, hi)
        self.breaks = tuple(point for point in (lo, hi) if 0 < point < math.inf)

    @property
    def given(self) -> LawLike:
        return self._view.source

    @cached_property
    def _quantiles(self) -> Array:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            quantiles = self._view.call("isf", np.array([0.5, 0.1, 0.01, 0.002]))
        if not (np.isfinite(quantiles).all() and quantiles[-1] > 0):
            raise ModelError(f"{describe(self._view.source)} has no finite positive quantiles; check its parameters")
        return quantiles

    @cached_property
    def scale(self) -> float:  # type: ignore[override]
        """The median, unless most of the law is crowded against zero."""
        quantiles = self._quantiles
        return float(next((a for a, b in pairwise(quantiles) if b < 100 * a), quantiles[-1]))

    @cached_property
    def span(self) -> float:  # type: ignore[override]
        return self._support[1] if self._support[1] < math.inf else 2 * float(self._quantiles[-1])

    def log_part(self, lower: bool) -> Function:
        if self._rests_on_density:
            return self._integrated(lower)
        if lower:
            return self._integrated(True) if self._cancels_at_bottom else lambda x: self._logs("cdf", x)
        start, end = float(self._quantiles[-1]), self._support[1]
        if not start < end:
            return lambda x: self._logs("sf", x)
        from_density, subtracts = self._tail(), self._subtracts

        def logsf(x: Array) -> Array:
            logs = np.full(x.shape, -math.inf)
            asked = x <= start if subtracts else np.ones(x.shape, bool)
            if asked.any():
                logs[asked] = self._logs("sf", x[asked], far=start)
            uncertain = (x > start) & (x < end) & ~(logs > -650)
            if uncertain.any():
                logs[uncertain] = from_density(x[uncertain])
            return logs

        return logsf

    def _tail(self) -> Function:
        """`log_part` beyond the last quantile, from the density."""
        return tail_from_density(self._view.logpdf, float(self._quantiles[-1]), self._support[1], self.scale, self.span)

    def _integrated(self, lower: bool) -> Function:
        """`log_part` from the density alone."""
        (lo, hi), start = self._support, float(self._quantiles[-1])
        return side_from_density(self._view.logpdf, self._tail(), (lo, start, hi), self.scale, lower)

    @cached_property
    def _rests_on_density(self) -> bool:
        """Whether SciPy integrates the density for each point, slowly and roughly, and a table can do better."""
        return self._view.integrates() and self._density_is_whole

    @cached_property
    def _density_is_whole(self) -> bool:
        """Whether a table of the density has mass 1."""
        if not self._quantiles[-1] < self._support[1]:
            return False
        try:
            return bool(abs(self._integrated(False)(np.array(self._support[:1]))[0]) < 1e-13)
        except AccuracyError:
            return False

    @cached_property
    def _subtracts(self) -> bool:
        """Whether SciPy's survival function loses its digits in the tail, as one minus the cdf does.

        Such a function moves in steps of about 1e-16 there, where a sound one follows the density.
        """
        start, end = float(self._quantiles[-1]), self._support[1]
        shares = 2.0 ** -np.arange(0, 40, 0.25)
        x = start / shares if end == math.inf else end - (end - start) * shares
        values = np.concatenate([self._view.call("sf", x[:8]), np.zeros(len(x) - 8)])
        if self._looks_rounded(values[:8]):  # spare a slow numerical cdf the rest
            return True
        values[8:] = self._view.call("sf", x[8:])
        if not (np.diff(values) <= 0).all():
            return True
        small = np.flatnonzero((values < 1e-7) & (values > 1e-250))[:4]
        if not len(small):
            return bool(values[-1] < 1e-7)
        exact = self._tail()
        rounding = 1e-15 * x[small] * np.exp(self._view.logpdf(x[small])) / values[small]
        return bool((abs(exact(x[small]) - np.log(values[small])) > 3e-12 + rounding).any())

    @cached_property
    def _cancels_at_bottom(self) -> bool:
        """Whether SciPy's cdf loses its digits where it is small. A sound one's differences follow the density."""
        lo = self._support[0]
        distances = (self._quantiles[0] - lo) * _DOWNWARD
        distances = distances[distances > 1e-5 * lo]
        x = lo + distances
        before, after, densities = x - 1e-5 * distances, x + 1e-5 * distances, self._view.call("pdf", x)
        rises = self._view.call("cdf", after) - self._view.call("cdf", before)
        with np.errstate(all="ignore"):
            masses = densities * distances
            wrong = ~(abs(rises / (after - before) / densities - 1) < 1e-3) & (masses > 1e-200) & (masses < 1e-6)
        return bool(wrong.any()) and self._density_is_whole

    @staticmethod
    def _looks_rounded(values: Array) -> bool:
        return bool((np.ldexp(values, 53) % 1 == 0).all() and values[1] > 0)

    def _logs(self, method: str, x: Array, far: float = math.inf) -> Array:
        values = self._view.call(method, x)
        broken = np.isnan(values) & (x <= far)
        if broken.any():
            raise AccuracyError(f"{describe(self._view.source)}.{method}({x[broken][0]:g}) is NaN; give another law")
        with np.errstate(all="ignore"):
            return np.log(np.where(values > 1e-300, np.minimum(values, 1.0), 0.0))

    def pdf(self, x: ArrayLike) -> Any:
        return self._view.call("pdf", x)[()]

    def support(self) -> tuple[float, float]:
        return self._support

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return self._view.sample(rng, size)


class Histogram(Law):
    """A density that is constant between edges."""

    continuous_mass = 1.0

    def __init__(self, edges: Array, masses: Array) -> None:
        self._edges, self._masses = edges, masses / masses.sum()
        self._below = np.append(0.0, np.cumsum(self._masses))
        self._above = np.append(np.cumsum(self._masses[::-1])[::-1], 0.0)
        self.breaks = tuple(edges[edges > 0])
        self.scale, self.span = float(self._masses @ (edges[1:] + edges[:-1]) / 2), float(edges[-1])

    @property
    def given(self) -> LawLike:
        from scipy.stats import rv_histogram

        return rv_histogram((self._masses, self._edges), density=False)

    def log_part(self, lower: bool) -> Function:
        def logs(x: Array) -> Array:
            # Interpolating from the small end keeps small values exact.
            with np.errstate(divide="ignore"):
                if lower:
                    return np.log(np.interp(x, self._edges, self._below))
                return np.log(np.interp(-x, -self._edges[::-1], self._above[::-1]))

        return logs

    def pdf(self, x: ArrayLike) -> Any:
        return np.pad(self._masses / np.diff(self._edges), 1)[np.searchsorted(self._edges, x, "right")]

    def support(self) -> tuple[float, float]:
        return float(self._edges[0]), float(self._edges[-1])

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return np.interp(rng.random(size), self._below, self._edges)


def _histogram(value: Any, family: Any, lo: float, hi: float) -> Law:
    # SciPy has no public access to the bins. Were the attribute to go, the general route would find them.
    bins = np.asarray(family._hbins, dtype=float)
    edges = lo + (bins - bins[0]) * ((hi - lo) / (bins[-1] - bins[0]))
    return Histogram(edges, value.pdf((edges[1:] + edges[:-1]) / 2) * np.diff(edges))


def _lattice(view: _View, lo: float, hi: float) -> Law:
    """Lists the atoms from `pmf` alone: the survival functions of discrete laws are often slow or rounded."""
    first = lo
    if view.call("pmf", lo) == 0 and (middle := view.quantile(0.5)) > lo + 1024:
        first = _first_where(lambda k: bool(view.call("pmf", k) > 1e-300), lo, middle)
    masses = np.empty(0)
    while len(masses) < MAX_LATTICE and first + len(masses) <= hi:
        count = int(min(max(3 * len(masses), 256), hi - first - len(masses) + 1))
        masses = np.append(masses, view.call("pmf", first + len(masses) + np.arange(count)))
        if masses[-8:].max() < 1e-300 and masses.sum() > 1 - 1e-9:
            hi = first + len(masses) - 1
    atoms = merge_atoms(first + np.arange(len(masses)), np.where(masses > 1e-300, masses, 0.0))
    if first + len(masses) > hi:
        if not abs(atoms.masses.sum() - 1) < 1e-8:
            raise ModelError(f"{describe(view.source)} has masses that sum to {atoms.masses.sum():g}; use Empirical")
        return Discrete(Atoms(atoms.positions, atoms.masses / atoms.masses.sum()))
    return LongLattice(view, atoms, first + len(masses) - 0.5, lo, hi)


def _first_where(holds: Callable[[float], bool], lo: float, hi: float) -> float:
    while hi - lo > 1:
        middle = lo + (hi - lo) // 2
        lo, hi = (lo, middle) if holds(middle) else (middle, hi)
    return hi


class LongLattice(Law):
    """A law on very many integers. From `start` on, each atom is spread over the unit interval around it."""

    def __init__(self, view: _View, atoms: Atoms, start: float, lo: float, hi: float) -> None:
        self._view, self._start, self._support = view, start, (lo, hi + 0.5)
        self.atoms, self.breaks = atoms, (start,)
        mass = atoms.masses.sum()
        self.scale = max(
            1.0, float(atoms.positions[np.searchsorted(np.cumsum(atoms.masses), 0.5)] if mass > 0.5 else start)
        )
        self.span = hi + 0.5 if hi < math.inf else 2 * (start if mass > 0.5 else max(start, view.quantile(0.01)))
        self.continuous_mass = math.exp(self.log_part(False)(np.array([start]))[0])

    @property
    def given(self) -> LawLike:
        return self._view.source

    def _log_density(self, x: Array) -> Array:
        """The cubic through the logarithms of the four nearest masses."""
        last = self._support[1] - 0.5
        base = np.minimum(self._start + 0.5 + np.floor(x - self._start - 0.5), last - 2)
        t = np.where(x < 1e15, x - base, 0.0)
        a, b, c, d = self._view.call("logpmf", base + np.arange(-1.0, 3.0)[:, None])
        with np.errstate(invalid="ignore"):
            return b + t * ((c - b) + (t - 1) * ((c - b) - (b - a) + (t + 1) / 3 * ((d - a) - 3 * (c - b))) / 2)

    def log_part(self, lower: bool) -> Function:
        above = tail_from_density(self._log_density, self._start, self._support[1], self._start, self.span)
        if not lower:
            return above

        def below(x: Array) -> Array:
            with np.errstate(divide="ignore"):
                return np.log(np.maximum(self.continuous_mass - np.exp(above(x)), 0.0) * (x > self._start))

        return below

    def table_error(self, level: float) -> float:
        """Spreading moves the survival function by up to half an atom, and its integrals by far less."""
        x = np.array([min(max(level, self._start), self._support[1] - 1)])
        hazard = float(np.exp(self._log_density(x) - self.log_part(False)(x))[0])
        return hazard / 2 if level >= self._start else hazard**2 * self.continuous_mass

    def support(self) -> tuple[float, float]:
        return self._support

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return self._view.sample(rng, size)
