"""The base of every law that levelcross returns."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from levelcross._pickling import Recipe, stored
from levelcross._types import Array, Function, Seed, Values
from levelcross.errors import ModelError
from levelcross.results import accuracy, arguments
from levelcross.results.expectation import Means, mean_by_parts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Floats: TypeAlias = NDArray[np.float64]
Several: TypeAlias = Array | Sequence[Any]

#: Below this share of the second moment, the variance would lose two digits as a difference of moments.
_NARROW = 0.01
#: Expectations are integrated to a quarter of the law's own error, but within these bounds.
_FINEST_RTOL, _COARSEST_RTOL = 1e-11, 1e-6
#: So many values of q share one integration.
_TRANSFORMS_AT_ONCE = 32
#: Logarithms of chances are clipped here, beyond underflow, so that a root finder sees finite values.
_LOG_RANGE = 800.0
#: A quantile is sought to this relative width.
_QUANTILE_RTOL = 1e-13
#: It is an atom's position if it is this close. Some laws count a level that misses an atom by rounding as on it.
_AT_ATOM = 2e-11
#: Points of the grid that brackets the quantiles: for a few of them, and for as many as `rvs` asks.
_COARSE_GRID, _FINE_GRID, _MANY_QUANTILES = 64, 2048, 200


class Distribution:
    """A law on [0, inf] that behaves like a frozen SciPy distribution: arrays in, arrays out.

    A defective law keeps its missing mass at infinity: `sf` tends to it, and moments are `inf`.

    Attributes:
        error: The estimated relative error of its probabilities.

    Examples:
        >>> wait = lc.Queue(0.5, stats.expon()).solve().waiting_time
        >>> print(f"{wait.mean():.6f} {wait.sf(2):.6f} {wait.ppf(0.99):.6f}")
        1.000000 0.183940 7.824046
    """

    # A subclass gives `_sf`, `_cdf` and `_pdf`, which see flat arrays of points in [lo, hi) of the support, and
    # `_moment`, `support` and `atoms`. Laws that grow a shared solution on demand share one `_lock`. One that knows
    # some values better than `error` says gives `_error_at` and `_moment_error`, which `judged` reads.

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

    def _error_at(self, x: Array, *, upper: bool) -> float:
        """The largest relative error of `sf` at these points, or else of `cdf`, once they have been computed."""
        return self.error

    def _moment_error(self, order: int) -> float:
        """The relative error of a finite moment, once it has been computed."""
        return self.error

    def _variance(self) -> float:
        second = self._moment(2)
        if second == math.inf:
            return math.inf
        mean = self._moment(1)
        if second - mean**2 >= _NARROW * second:
            return second - mean**2
        return max(self.expect(lambda x: (x - mean) ** 2), 0.0)

    def _means(self, function: Function) -> Means:
        """The means, over the finite values, of a function that gives a row of numbers for each point."""
        return mean_by_parts(self, function, self._scale(), self._integration_rtol)

    @property
    def _integration_rtol(self) -> float:
        return min(max(self.error / 4, _FINEST_RTOL), _COARSEST_RTOL)

    def _laplace(self, q: Array) -> Array:
        """For a vector of finite, complex q other than zero."""

        def transform(batch: Array) -> Array:
            return self._checked_means(lambda x: np.exp(-np.multiply.outer(x, batch)), "the transform")

        batches = np.array_split(q if q.imag.any() else q.real, math.ceil(len(q) / _TRANSFORMS_AT_ONCE))
        return np.concatenate([np.broadcast_to(transform(batch), batch.shape) for batch in batches])

    def _checked_means(self, function: Function, what: str) -> Array:
        """Warnings about the many probabilities that are read become one about the result."""
        with self._lock, np.errstate(all="ignore"), accuracy.quietly() as shortfalls:
            means = self._means(function)
            tolerance = accuracy.Tolerance(max(accuracy.DEFAULT_RTOL, 16 * self._integration_rtol, self.error))
        if shortfalls:
            accuracy.warn(*max(shortfalls, key=lambda shortfall: shortfall.error))
        tolerance.judge(means.values.squeeze()[()], means.error, f"{what} of the {self.label}", "average over rvs()")
        return means.values

    def _scale(self) -> float:
        """A typical value, from which quantiles are searched."""
        lo, hi = self.support()
        return hi if hi < math.inf else 2 * lo or 1.0

    def support(self) -> tuple[float, float]:
        """The smallest and the largest value.

        Examples:
            >>> wait = lc.Queue(0.5, stats.expon()).solve().waiting_time
            >>> wait.support()
            (0.0, inf)
        """
        raise NotImplementedError

    @property
    def atoms(self) -> dict[float, float]:
        """The point masses, by position, in order."""
        return {}

    @overload
    def sf(self, x: float) -> np.float64: ...
    @overload
    def sf(self, x: Several) -> Floats: ...
    @overload
    def sf(self, x: ArrayLike) -> Values: ...
    def sf(self, x: ArrayLike) -> Values:
        """The chance of exceeding x, with relative accuracy in the tail.

        Args:
            x: A number or an array.

        Examples:
            >>> wait = lc.Queue(0.5, stats.expon()).solve().waiting_time
            >>> print(f"{wait.sf(60):.6e}")
            4.678811e-14
        """
        return np.clip(self._apply(self._sf, x, 1.0, self.defect), 0.0, 1.0)

    @overload
    def cdf(self, x: float) -> np.float64: ...
    @overload
    def cdf(self, x: Several) -> Floats: ...
    @overload
    def cdf(self, x: ArrayLike) -> Values: ...
    def cdf(self, x: ArrayLike) -> Values:
        """The chance of at most x.

        Args:
            x: A number or an array.

        Examples:
            >>> wait = lc.Queue(0.5, stats.expon()).solve().waiting_time
            >>> wait.cdf([0, 2]).round(6)
            array([0.5    , 0.81606])
        """
        return np.clip(self._apply(self._cdf, x, 0.0, 1.0 - self.defect), 0.0, 1.0)

    @overload
    def logsf(self, x: float) -> np.float64: ...
    @overload
    def logsf(self, x: Several) -> Floats: ...
    @overload
    def logsf(self, x: ArrayLike) -> Values: ...
    def logsf(self, x: ArrayLike) -> Values:
        """The logarithm of `sf`, also where that underflows.

        Args:
            x: A number or an array.

        Examples:
            >>> wait = lc.Queue(0.5, stats.expon()).solve().waiting_time
            >>> print(f"{wait.logsf(2000):.4f}")
            -1000.6931
        """
        return np.minimum(self._apply(self._logsf, x, 0.0, math.log(self.defect) if self.defect else -math.inf), 0.0)

    @overload
    def pdf(self, x: float) -> np.float64: ...
    @overload
    def pdf(self, x: Several) -> Floats: ...
    @overload
    def pdf(self, x: ArrayLike) -> Values: ...
    def pdf(self, x: ArrayLike) -> Values:
        """The density of the continuous part.

        Args:
            x: A number or an array.

        Examples:
            >>> wait = lc.Queue(0.5, stats.expon()).solve().waiting_time
            >>> print(f"{wait.pdf(2):.6f}")
            0.091970
        """
        lo, hi = self.support()
        inside = np.where(np.equal(x, hi), np.nextafter(hi, lo), x) if lo < hi < math.inf else x
        return np.maximum(self._apply(self._pdf, inside, 0.0, 0.0), 0.0)

    def logcdf(self, x: ArrayLike) -> Values:
        """The logarithm of `cdf`.

        Args:
            x: A number or an array.

        Examples:
            >>> wait = lc.Queue(0.5, stats.expon()).solve().waiting_time
            >>> print(f"{wait.logcdf(0):.6f}")
            -0.693147
        """
        below = self.cdf(x)
        with np.errstate(divide="ignore"):
            return np.where(below > 0.5, np.log1p(-self.sf(x)), np.log(below))[()]

    def logpdf(self, x: ArrayLike) -> Values:
        """The logarithm of `pdf`.

        Args:
            x: A number or an array.

        Examples:
            >>> wait = lc.Queue(0.5, stats.expon()).solve().waiting_time
            >>> print(f"{wait.logpdf(2):.6f}")
            -2.386294
        """
        with np.errstate(divide="ignore"):
            return np.log(self.pdf(x))

    @overload
    def ppf(self, q: float) -> np.float64: ...
    @overload
    def ppf(self, q: Several) -> Floats: ...
    @overload
    def ppf(self, q: ArrayLike) -> Values: ...
    def ppf(self, q: ArrayLike) -> Values:
        """The smallest x with `cdf(x) >= q`.

        Args:
            q: A probability or an array of them.

        Examples:
            >>> wait = lc.Queue(0.5, stats.expon()).solve().waiting_time
            >>> print(f"{wait.ppf(0.95):.6f}")
            4.605170
        """
        q = np.asarray(q, dtype=float)
        return self._quantiles(q, 1 - q)

    @overload
    def isf(self, q: float) -> np.float64: ...
    @overload
    def isf(self, q: Several) -> Floats: ...
    @overload
    def isf(self, q: ArrayLike) -> Values: ...
    def isf(self, q: ArrayLike) -> Values:
        """The smallest x with `sf(x) <= q`.

        Args:
            q: A probability or an array of them.

        Examples:
            >>> wait = lc.Queue(0.5, stats.expon()).solve().waiting_time
            >>> print(f"{wait.isf(1e-9):.6f}")
            40.060237
        """
        q = np.asarray(q, dtype=float)
        return self._quantiles(1 - q, q)

    def interval(self, confidence: ArrayLike) -> tuple[Values, Values]:
        """The quantiles that leave equal tails around this share of the law.

        Args:
            confidence: That share.

        Examples:
            >>> wait = lc.Queue(0.5, stats.expon()).solve().waiting_time
            >>> np.round(wait.interval(0.9), 4)
            array([0.    , 4.6052])
        """
        tail = (1 - np.asarray(confidence, dtype=float)) / 2
        return self.ppf(tail), self.isf(tail)

    def median(self) -> float:
        """`ppf(0.5)`.

        Examples:
            >>> wait = lc.Queue(0.8, stats.expon()).solve().waiting_time
            >>> round(wait.median(), 6)
            2.350018
        """
        return float(self.ppf(0.5))

    def mean(self) -> float:
        """The mean; `inf` if it does not exist.

        Examples:
            >>> wait = lc.Queue(0.5, stats.expon()).solve().waiting_time
            >>> round(wait.mean(), 6)
            1.0
        """
        return self.moment(1)

    def moment(self, order: int) -> float:
        """The raw moment of this order; `inf` if it does not exist.

        Args:
            order: A whole number.

        Examples:
            >>> wait = lc.Queue(0.5, stats.expon()).solve().waiting_time
            >>> round(wait.moment(2), 6)
            4.0
        """
        if not (order >= 0 and order < math.inf and order == int(order)):
            raise ModelError(f"order is {order}; give a whole number of at least 0")
        if order == 0 or self.defect:
            return 1.0 if order == 0 else math.inf
        with self._lock:
            return float(self._moment(int(order)))

    def var(self) -> float:
        """The variance; `inf` if it does not exist.

        Examples:
            >>> wait = lc.Queue(0.5, stats.expon()).solve().waiting_time
            >>> round(wait.var(), 6)
            3.0
        """
        with self._lock:
            return math.inf if self.defect else float(self._variance())

    def std(self) -> float:
        """The standard deviation.

        Examples:
            >>> wait = lc.Queue(0.5, stats.expon()).solve().waiting_time
            >>> round(wait.std(), 6)
            1.732051
        """
        return math.sqrt(self.var())

    def expect(self, function: Callable[[Any], ArrayLike]) -> float:
        """The mean of a function of the value, atoms included; infinite if it diverges.

        Its error is about the law's own, or 1e-9 if that is more, times the mean of the function's modulus. A spike
        much narrower than the law can be missed: use `cdf` for the chance of a short interval.

        Args:
            function: Of an array of values, or of one. It may jump. A defective law also reads it at `inf`.

        Examples:
            >>> wait = lc.Queue(0.5, stats.expon()).solve().waiting_time
            >>> round(wait.expect(lambda w: np.maximum(w - 2, 0)), 6)
            0.367879
        """
        column = arguments.as_column(function)
        mean = float(self._checked_means(column, "an expectation")[0])
        if not self.defect:
            return mean
        with np.errstate(all="ignore"):
            at_infinity = float(column(np.array([math.inf]))[0, 0])
        if math.isnan(at_infinity):
            raise ModelError(
                f"function is not a number at inf, which has the chance {self.defect:.3g}; define it there"
            )
        return mean + self.defect * at_infinity

    @overload
    def laplace(self, q: float) -> np.float64: ...
    @overload
    def laplace(self, q: Several) -> NDArray[np.inexact]: ...
    @overload
    def laplace(self, q: ArrayLike) -> np.inexact | NDArray[np.inexact]: ...
    def laplace(self, q: ArrayLike) -> np.inexact | NDArray[np.inexact]:
        """The Laplace transform: the mean of `exp(-q * value)`, to which an infinite value adds nothing.

        Args:
            q: A real or complex number whose real part is at least 0, or an array of them.

        Examples:
            >>> print(lc.Queue(0.5, stats.expon()).solve().workload.laplace(2).round(6))
            0.6
        """
        points, is_real = arguments.transform_points(q)
        values = np.where(points == 0, 1 - self.defect, math.nan).astype(complex)
        if (far := points.real == math.inf).any():
            values[far] = self.cdf(0.0)
        if (inside := np.isfinite(points) & (points != 0)).any():
            with self._lock:
                values[inside] = self._laplace(points[inside])
        return (np.clip(values.real, 0.0, 1.0) if is_real else values)[()]

    def rvs(
        self, size: int | tuple[int, ...] | None = None, random_state: Seed | np.random.RandomState = None
    ) -> Values:
        """Random draws, by inversion.

        Args:
            size: The shape of the result. By default, one number.
            random_state: A seed or a generator.

        Examples:
            >>> wait = lc.Queue(0.5, stats.expon()).solve().waiting_time
            >>> wait.rvs(1000, random_state=1).shape
            (1000,)
        """
        rng = random_state if isinstance(random_state, np.random.RandomState) else np.random.default_rng(random_state)
        return self.isf(1 - rng.random(size))

    def plot(self, ax: Axes | None = None, *, kind: Literal["density", "cdf", "tail"] = "density") -> Axes:
        """Draws the law with matplotlib, and returns the axes.

        Args:
            ax: Where to draw; by default a new figure.
            kind: The density with the atoms, the distribution function, or the tail on a logarithmic scale.

        Examples:
            >>> lc.Queue(0.5, stats.expon()).solve().waiting_time.plot(kind="tail").get_yscale()
            'log'
        """
        from levelcross.results.display import plot_law

        return plot_law(self, ax, kind)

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

    @classmethod
    def _from_stored(cls, data: dict[str, Any]) -> Distribution:
        """Of the solved laws, only a constant is stored as data."""
        return Certain(data["value"], data["label"])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_own_lock"}

    def _apply(self, function: Function, x: ArrayLike, before: float, after: float) -> Any:
        """A function inside the support, and constants outside."""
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
                return np.clip(-np.log(self.sf(x)) if upper else np.log(self.cdf(x)), -_LOG_RANGE, _LOG_RANGE)

        goals = -np.log(targets) if upper else np.log(targets)
        count = _COARSE_GRID if len(goals) < _MANY_QUANTILES else _FINE_GRID
        grid = self._grid(rising, float(goals.min()), float(goals.max()), count)
        index = np.searchsorted(np.maximum.accumulate(rising(grid)), goals)
        found = np.where(index < len(grid), grid[np.minimum(index, len(grid) - 1)], self.support()[1])
        open_ = (index > 0) & (index < len(grid))
        if open_.any():
            # A goal that is met exactly counts as passed, so a flat stretch gives its left end.
            def miss(x: Array, goal: Array) -> Array:
                return rising(x) - goal + 1e-300

            tolerances = {"xatol": 0.0, "xrtol": _QUANTILE_RTOL, "fatol": 0.0, "frtol": 0.0}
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
        nearest = positions[np.maximum(np.searchsorted(positions, x * (1 + _AT_ATOM), "right") - 1, 0)]
        return np.where(abs(x - nearest) <= _AT_ATOM * nearest, nearest, x)


class Rescaled(Distribution):
    """The law of a value divided by a positive number, such as work by speed."""

    def __init__(self, law: Distribution, divisor: float, label: str) -> None:
        self._law, self._divisor = law, divisor
        self.label, self.defect = label, law.defect

    @property
    def error(self) -> float:  # type: ignore[override]
        return self._law.error

    @property
    def _lock(self) -> Any:
        return self._law._lock

    def _error_at(self, x: Array, *, upper: bool) -> float:
        return self._law._error_at(self._inner(x), upper=upper)

    def _moment_error(self, order: int) -> float:
        return self._law._moment_error(order)

    def _means(self, function: Function) -> Means:
        return self._law._means(lambda x: function(x / self._divisor))

    def _scale(self) -> float:
        return self._law._scale() / self._divisor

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

    def __reduce__(self) -> Recipe:
        return stored("Distribution", {"value": self._value, "label": self.label})
