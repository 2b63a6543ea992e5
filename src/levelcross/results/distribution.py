"""The base of every law that levelcross returns."""

from __future__ import annotations

import math
import threading
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levelcross._types import Array, Function, Seed
from levelcross.errors import ModelError


class Distribution:
    """A law on [0, inf] that behaves like a frozen SciPy distribution: arrays in, arrays out.

    A defective law keeps its missing mass at infinity: `sf` tends to it, and moments are `inf`.

    Attributes:
        error: The estimated relative error of its probabilities.
    """

    # A subclass gives `_sf`, `_cdf` and `_pdf`, which see flat arrays of points in [lo, hi) of the support, and
    # `_moment`, `support` and `atoms`. Laws that grow a shared solution on demand share one `_lock`.

    error: float = 0.0
    #: What it is the law of, for its repr and its plot.
    label: str = "law"
    #: The mass at infinity.
    defect: float = 0.0
    #: A function and arguments that make this law again. A law that holds compiled objects is pickled as that.
    _recipe: tuple[Any, tuple[Any, ...]] | None = None

    def _sf(self, x: Array) -> Array:
        raise NotImplementedError

    def _cdf(self, x: Array) -> Array:
        raise NotImplementedError

    def _pdf(self, x: Array) -> Array:
        raise NotImplementedError

    def _moment(self, order: int) -> float:
        raise NotImplementedError

    def _logsf(self, x: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(self._sf(x), 0.0))

    def _variance(self) -> float:
        second = self._moment(2)
        return max(second - self._moment(1) ** 2, 0.0) if second < math.inf else math.inf

    def _scale(self) -> float:
        """A typical value, from which quantiles are searched."""
        lo, hi = self.support()
        return hi if hi < math.inf else 2 * lo or 1.0

    def support(self) -> tuple[float, float]:
        """The smallest and the largest value."""
        raise NotImplementedError

    @property
    def atoms(self) -> dict[float, float]:
        """The point masses, by position, in order."""
        return {}

    def sf(self, x: ArrayLike) -> Any:
        """The chance of exceeding x, with relative accuracy in the tail."""
        return np.clip(self._apply(self._sf, x, 1.0, self.defect), 0.0, 1.0)

    def cdf(self, x: ArrayLike) -> Any:
        """The chance of at most x."""
        return np.clip(self._apply(self._cdf, x, 0.0, 1.0 - self.defect), 0.0, 1.0)

    def logsf(self, x: ArrayLike) -> Any:
        """The logarithm of `sf`, also where that underflows."""
        return np.minimum(self._apply(self._logsf, x, 0.0, math.log(self.defect) if self.defect else -math.inf), 0.0)

    def pdf(self, x: ArrayLike) -> Any:
        """The density of the continuous part."""
        lo, hi = self.support()
        inside = np.where(np.equal(x, hi), np.nextafter(hi, lo), x) if lo < hi < math.inf else x
        return np.maximum(self._apply(self._pdf, inside, 0.0, 0.0), 0.0)

    def logcdf(self, x: ArrayLike) -> Any:
        """The logarithm of `cdf`."""
        below = self.cdf(x)
        with np.errstate(divide="ignore"):
            return np.where(below > 0.5, np.log1p(-self.sf(x)), np.log(below))[()]

    def logpdf(self, x: ArrayLike) -> Any:
        """The logarithm of `pdf`."""
        with np.errstate(divide="ignore"):
            return np.log(self.pdf(x))

    def ppf(self, q: ArrayLike) -> Any:
        """The smallest x with `cdf(x) >= q`."""
        q = np.asarray(q, dtype=float)
        return self._quantiles(q, 1 - q)

    def isf(self, q: ArrayLike) -> Any:
        """The smallest x with `sf(x) <= q`."""
        q = np.asarray(q, dtype=float)
        return self._quantiles(1 - q, q)

    def interval(self, confidence: ArrayLike) -> tuple[Any, Any]:
        """The quantiles that leave equal tails around this share of the law."""
        tail = (1 - np.asarray(confidence, dtype=float)) / 2
        return self.ppf(tail), self.isf(tail)

    def median(self) -> float:
        """`ppf(0.5)`."""
        return float(self.ppf(0.5))

    def mean(self) -> float:
        """The mean; `inf` if it does not exist."""
        return self.moment(1)

    def moment(self, order: int) -> float:
        """The raw moment of this order; `inf` if it does not exist."""
        if not (order >= 0 and order < math.inf and order == int(order)):
            raise ModelError(f"order is {order}; give a whole number of at least 0")
        if order == 0 or self.defect:
            return 1.0 if order == 0 else math.inf
        with self._lock:
            return float(self._moment(int(order)))

    def var(self) -> float:
        """The variance; `inf` if it does not exist."""
        with self._lock:
            return math.inf if self.defect else float(self._variance())

    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self.var())

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed | np.random.RandomState = None) -> Any:
        """Random draws, by inversion."""
        rng = random_state if isinstance(random_state, np.random.RandomState) else np.random.default_rng(random_state)
        return self.isf(1 - rng.random(size))

    def plot(self, ax: Any = None) -> Any:
        """Draws the density and the atoms with matplotlib, and returns the axes."""
        from levelcross.results.display import plot_law

        return plot_law(self, ax)

    def __repr__(self) -> str:
        lo, hi = self.support()
        defective = f", defective: infinite with chance {self.defect:.6g}" if self.defect else ""
        return f"<{self.label} on [{lo:.6g}, {hi:.6g}]{defective}, error {self.error:.0e}>"

    def _repr_html_(self) -> str:
        from levelcross.results.display import law_as_html

        return law_as_html(self)

    @property
    def _lock(self) -> Any:
        return self.__dict__.get("_own_lock") or self.__dict__.setdefault("_own_lock", threading.RLock())

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._recipe or super().__reduce_ex__(protocol)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_own_lock"}

    def _apply(self, function: Function, x: ArrayLike, before: float, after: float) -> Any:
        points = np.asarray(x, dtype=float)
        lo, hi = self.support()
        values = np.where(np.isnan(points), math.nan, np.where(points < lo, before, after))
        inside = (points >= lo) & (points < hi)
        if inside.any():
            with self._lock:
                values[inside] = function(points[inside])
        return values[()]

    def _quantiles(self, below: Array, above: Array) -> Any:
        """Each is sought in whichever tail it is the smaller, so both tails keep their digits."""
        lo, hi = self.support()
        x = np.where(
            (below >= 0) & (above >= 0), np.where(above <= self.defect, math.inf if self.defect else hi, lo), math.nan
        )
        sought = (below > self.cdf(lo)) & (above > self.defect) & (lo < hi) & ((below <= 0.5) | (above < self.sf(lo)))
        for upper in (False, True):
            mine = sought & ((below > 0.5) == upper)
            if mine.any():
                x[mine] = self._search(upper, above[mine] if upper else below[mine])
        return x[()]

    def _search(self, upper: bool, targets: Array) -> Array:
        from scipy.optimize.elementwise import find_root

        def rising(x: Array) -> Array:
            with np.errstate(divide="ignore"):
                return np.clip(-np.log(self.sf(x)) if upper else np.log(self.cdf(x)), -800.0, 800.0)

        goals = -np.log(targets) if upper else np.log(targets)
        grid = self._grid(rising, float(goals.min()), float(goals.max()), 64 if len(goals) < 200 else 2048)
        index = np.searchsorted(np.maximum.accumulate(rising(grid)), goals)
        found = np.where(index < len(grid), grid[np.minimum(index, len(grid) - 1)], self.support()[1])
        open_ = (index > 0) & (index < len(grid))
        if open_.any():
            # A goal that is met exactly counts as passed, so a flat stretch gives its left end.
            def miss(x: Array, goal: Array) -> Array:
                return rising(x) - goal + 1e-300

            tolerances = {"xatol": 0.0, "xrtol": 1e-13, "fatol": 0.0, "frtol": 0.0}
            root = find_root(miss, (grid[index[open_] - 1], found[open_]), args=(goals[open_],), tolerances=tolerances)
            found[open_] = np.where(np.isfinite(root.x), root.bracket[1], found[open_])
        return self._snap(found)

    def _grid(self, rising: Function, lowest: float, highest: float, count: int) -> Array:
        """Points from below the lowest goal to above the highest."""
        lo, hi = self.support()
        top = min(max(self._scale(), 2 * lo), hi)
        while top < min(hi, 1e300) and rising(np.array([top]))[0] < highest:
            top = min(2 * top, hi)
        near = (top - lo) / count
        while lo + near / 256 > lo and near > 1e-300 and rising(np.array([lo + near]))[0] >= lowest:
            near /= 256
        steps = np.geomspace(near, top - lo, 2 + int(math.log2(top - lo) - math.log2(near)))[:-1]
        return np.union1d(np.linspace(lo, top, count + 1), lo + steps)

    def _snap(self, x: Array) -> Array:
        """A search that closed in on a jump has found the atom there."""
        positions = np.fromiter(self.atoms, float)
        if not len(positions):
            return x
        nearest = positions[np.maximum(np.searchsorted(positions, x * (1 + 1e-15), "right") - 1, 0)]
        return np.where(abs(x - nearest) <= 1e-12 * nearest, nearest, x)


class Rescaled(Distribution):
    """The law of a value divided by a positive number, such as work by speed."""

    def __init__(self, law: Distribution, divisor: float, label: str) -> None:
        self._law, self._divisor, self.label, self.error, self.defect = law, divisor, label, law.error, law.defect

    def _inner(self, x: Array) -> Array:
        """Multiplying back may round an atom's position down, to just short of the atom."""
        y = x * self._divisor
        above = np.nextafter(y, math.inf)
        return np.where((y > 0) & (above / self._divisor <= x), above, y)

    def _sf(self, x: Array) -> Array:
        return np.asarray(self._law.sf(self._inner(x)))

    def _cdf(self, x: Array) -> Array:
        return np.asarray(self._law.cdf(self._inner(x)))

    def _logsf(self, x: Array) -> Array:
        return np.asarray(self._law.logsf(self._inner(x)))

    def _pdf(self, x: Array) -> Array:
        return np.asarray(self._divisor * self._law.pdf(x * self._divisor))

    def _moment(self, order: int) -> float:
        return math.prod([1 / self._divisor] * order, start=self._law.moment(order))

    def _variance(self) -> float:
        return self._law.var() / self._divisor / self._divisor

    def _quantiles(self, below: Array, above: Array) -> Any:
        return self._law._quantiles(below, above) / self._divisor

    def support(self) -> tuple[float, float]:
        lo, hi = self._law.support()
        return lo / self._divisor, hi / self._divisor

    @property
    def atoms(self) -> dict[float, float]:
        return {position / self._divisor: mass for position, mass in self._law.atoms.items()}


class Certain(Distribution):
    """The law of a constant."""

    def __init__(self, value: float, label: str) -> None:
        self._value, self.label = value, label

    def _moment(self, order: int) -> float:
        return self._value**order

    def support(self) -> tuple[float, float]:
        return self._value, self._value

    @property
    def atoms(self) -> dict[float, float]:
        return {self._value: 1.0}
