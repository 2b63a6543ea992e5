"""Numerical inversion of Laplace transforms that are known only to the right of their singularities.

The Bromwich integral is taken by the trapezoidal rule, which gives a Fourier series (Abate and Whitt, 1995). A Kaiser
window sums the series at a geometric rate wherever the function is smooth, for all the times that share a contour.
Kinks at known times are fitted to the high frequencies and inverted exactly (Eckhoff, 1995). All of it is linear in the
transform, so that may be an array for each q.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from levelcross._types import Array

Complex = NDArray[np.complex128]
Orders = Sequence[float]

#: The longest time on a shared contour over the shortest.
SPREAD = 4.0
#: The period of the series over the longest time.
PERIOD = 2.5
#: Results from these shares of the nodes are compared with the full one.
_SHARES = (0.9, 0.8)
#: The error is taken as this multiple of the largest gap, since near a kink fewer nodes are hardly worse than all.
_GAP_TO_ERROR = 5.0
#: The gaps are also taken this share of the shortest wave before and after each time.
_ASIDE = 0.35
#: The window is flat over one in this many of the nodes.
_NODES_PER_FLAT_NODE = 8
#: Kinks up to this multiple of the longest time are felt through the window.
_KINK_HORIZON = 1.6
#: Kinks are fitted up to each of these derivatives in turn, with at most this many unknowns for each node.
_KINK_ORDERS, _KINK_SHARE = (2, 4, 7), 0.36
#: Likewise, how many of the lowest powers, where those are not whole.
_MIXED_COUNTS = (6, 10)
#: Kinks are fitted to all but the lowest nodes: one in this many.
_BAND = 4
#: The fitted powers fade at this share of the lowest fitted frequency.
_POWER_DECAY = 0.1
#: A Kaiser window with this parameter leaks no more than rounding does.
_SHARPEST = 34.0
#: The nodes on each side of a ripple's own frequency.
_SIDEBAND = 56


class Inverse(NamedTuple):
    """Values with their estimated absolute errors, indexed by time and then as the transform is."""

    values: Array
    errors: Array


class Contour:
    """A vertical line of nodes that serves all times from `longest / spread` to `longest`.

    Args:
        longest: The longest time.
        spread: 1 for a single time.
        precision: The relative error of the transform's values. About 70% of their digits survive.
        decay: The transform must be analytic to the right of `-decay`. Errors then fall as `exp(-decay * t)`.
        lattice: If positive, the function is constant between multiples of this, and continuous from the right.

    Attributes:
        count: How many nodes are enough for a smooth function.
    """

    def __init__(
        self, longest: float, spread: float = 1.0, *, precision: float = 1e-15, decay: float = 0.0, lattice: float = 0.0
    ) -> None:
        self.longest, self.spread, self.decay, self.lattice = longest, spread, decay, lattice
        self.period, self.precision = PERIOD * longest, precision
        self._steps = 0
        self._fits: dict[tuple[Any, ...], tuple[Complex, Array]] = {}
        if lattice:
            self._steps = 2 * math.ceil(self.period / lattice / 2)
            self.period = self._steps * lattice
        self._damping = -math.log(precision) / (1 + 1 / PERIOD)
        self.abscissa = self._damping / self.period - decay
        self.count = math.ceil(16 + 24 * spread)
        if 0 < self._steps < 4 * self.count:
            self.count = self._steps // 2 + 1

    def nodes(self, count: int | None = None) -> Complex:
        """The first nodes. A longer list begins with a shorter one; on a lattice it ends once the sum is exact."""
        count = min(count or self.count, self._steps // 2 + 1 if self._steps else 2**62)
        return np.asarray(self.abscissa + 2j * math.pi / self.period * np.arange(count))

    def weights(self, times: ArrayLike, count: int | None = None) -> Complex:
        """The matrix, by time and node, whose product with the transform has the function as its real part."""
        t = np.atleast_1d(np.asarray(times, dtype=float))
        return np.asarray(self._level_weights(t, count) * np.exp(-self.decay * t)[:, None])

    def _level_weights(self, times: Array, count: int | None) -> Complex:
        """The weights for the function without its decay."""
        waves = self._waves(times, count)
        return np.asarray(waves * self._factors(waves.shape[1]))

    def _waves(self, times: Array, count: int | None) -> Complex:
        """`exp(q t)` without the decay, by time and node."""
        on_lattice = np.floor(times / self.lattice * (1 + 1e-12)) * self.lattice if self.lattice else times
        return _powers(on_lattice, self.nodes(count), self.decay * times)

    def _factors(self, count: int) -> Complex:
        """What multiplies each node's wave in a sum over this many."""
        q = self.nodes(count)
        factors = np.full(len(q), 2 / self.period, complex)
        factors[0] /= 2
        if self.lattice:
            factors *= q * self.lattice / -np.expm1(-q * self.lattice)
        if self.is_exact(len(q)):
            factors[-1] /= 2
        else:
            factors *= _window(len(q), self.longest / self.period / self.spread)
        return factors

    def around(self, period: float, side: int = _SIDEBAND) -> Complex:
        """So many nodes on either side of the frequency of a ripple with this period."""
        offsets = np.arange(-side, side + 1) / self.period
        return np.asarray(self.abscissa + 2j * math.pi * (1 / period + offsets))

    def amplitude(self, values: Complex, times: Array) -> Array:
        """The size of a ripple without the decay, from the transform at the nodes `around` it, indexed first."""
        side = len(values) // 2
        offsets = np.arange(-side, side + 1)
        window = special.i0(_SHARPEST * np.sqrt(1 - (offsets / side) ** 2)) / special.i0(_SHARPEST)
        q = self.abscissa + self.decay + 2j * math.pi * offsets / self.period
        return np.asarray(2 / self.period * abs((np.exp(np.multiply.outer(times, q)) * window) @ values))

    def is_exact(self, count: int) -> bool:
        """Whether this many nodes are all that a function on a lattice has."""
        return 0 < self._steps // 2 < count

    def invert(
        self,
        values: ArrayLike,
        times: ArrayLike,
        kinks: Sequence[float] = (),
        bound: float = 1.0,
        decayed: bool = True,
        continuous: bool = False,
        power: float = 1.0,
        alike: bool = False,
    ) -> Inverse:
        """The function at these times, from the transform at the first `len(values)` nodes.

        The errors cover the cut series, rounding and the overlap of periods, but no error in `values` beyond
        `precision`. To see the effect of that, invert a second, coarser set of values.

        Args:
            values: Indexed first by node.
            times: Within this contour's range.
            kinks: Times at which the function or a derivative may jump, the most important first.
            bound: On the function at later times, apart from its decay. It is raised if the values show a need.
            decayed: If false, the results are multiplied by `exp(decay * t)`, and so cannot underflow.
            continuous: Whether only derivatives jump at the kinks.
            power: Kinks may also grow as multiples of this power of the time, or unless `continuous` as their slopes.
            alike: Whether all the functions get the treatment that suits the first, so that they can be compared.
        """
        t = np.atleast_1d(np.asarray(times, dtype=float))
        given = np.asarray(values, dtype=complex)
        count = len(given)
        flat = given.reshape(count, -1)
        # Errors oscillate in time and may vanish together, so they are also taken a little to each side.
        shift = _ASIDE * self.period / count
        around = np.concatenate([t, np.maximum(t - shift, t / 2), t + shift])
        waves = self._waves(around, count)
        best, errors = self._compare(flat, around, waves, (), ())
        starts = [kink for kink in kinks if 0 < kink < _KINK_HORIZON * self.longest and not self.lattice]
        for orders in _kink_orders(continuous, power) if starts else ():
            chosen = starts[: int(_KINK_SHARE * count / len(orders)) - 1]
            if chosen and (errors.max() > 1e3 * self.precision**0.7 * abs(best).max()):
                fitted, uncertainties = self._compare(flat, around, waves, (0.0, *chosen), orders)
                better = (uncertainties < errors)[:, : 1 if alike else None]
                best, errors = np.where(better, fitted, best), np.where(better, uncertainties, errors)
        rounding = (
            self.precision * abs(waves[: len(t), :1]) * np.linalg.norm(self._factors(count)[:, None] * flat, axis=0)
        )
        typical = 2 * (abs(flat) * abs(self.nodes(count) + self.decay)[:, None])[:4].max(axis=0, initial=bound)
        errors += rounding + math.exp(-self._damping) * typical
        fading = np.exp(-self.decay * t)[:, None] if decayed else 1.0
        shape = (len(t), *given.shape[1:])
        return Inverse((best * fading).reshape(shape), (errors * fading).reshape(shape))

    def _compare(
        self, flat: Complex, around: Array, waves: Complex, starts: Sequence[float], orders: Orders
    ) -> tuple[Array, Array]:
        """The sums at the first third of these times, and their errors from sums over fewer nodes at all of them."""
        best = self._sum(flat, around, waves, starts, orders)
        times = len(around) // 3
        if self.is_exact(len(flat)):
            return best[:times], np.zeros((times, flat.shape[1]))
        fewer = [self._sum(flat[: int(share * len(flat))], around, waves, starts, orders) for share in _SHARES]
        gaps = abs(best - np.array(fewer)).reshape(-1, times, flat.shape[1])
        return best[:times], _GAP_TO_ERROR * gaps.max(axis=0)

    def _sum(self, flat: Complex, t: Array, waves: Complex, starts: Sequence[float], orders: Orders) -> Array:
        count = len(flat)
        factors = self._factors(count)[:, None]
        if not starts:
            return np.asarray((waves[:, :count] @ (factors * flat)).real)
        # The fit is the costly part, and a search for a quantile asks for it again at each step.
        key = (flat.tobytes(), tuple(starts), tuple(orders))
        if key not in self._fits:
            self._fits[key] = self._fit_kinks(flat, starts, orders)
        rest, sizes = self._fits[key]
        times, powers, unit = self._kink_terms(count, starts, orders)
        age = np.maximum(unit * (t[:, None] - times), 1e-30)
        functions = (t[:, None] >= times) * np.exp(-_POWER_DECAY * age) * age**powers / special.gamma(powers + 1)
        return np.asarray((waves[:, :count] @ (factors * rest)).real + functions @ sizes)

    def _fit_kinks(self, flat: Complex, starts: Sequence[float], orders: Orders) -> tuple[Complex, Array]:
        """What is left of the transform without the kinks, and the size of each term."""
        count = len(flat)
        q, (times, powers, unit) = self.nodes(count)[:, None] + self.decay, self._kink_terms(count, starts, orders)
        transforms = np.exp(-q * times) / unit * (unit / (q + _POWER_DECAY * unit)) ** (powers + 1)
        # The taper keeps whatever is rough elsewhere from leaking into the fit.
        high = slice(count // _BAND, None)
        taper = np.sin(np.linspace(0, math.pi, count - count // _BAND + 2)[1:-1]) ** 2
        emphasis = taper[:, None] * abs(q[high]) ** 2
        left, right = transforms[high] * emphasis, flat[high] * emphasis
        sizes = np.linalg.lstsq(np.vstack([left.real, left.imag]), np.vstack([right.real, right.imag]), rcond=1e-12)[0]
        return flat - transforms @ sizes, sizes

    def _kink_terms(self, count: int, starts: Sequence[float], orders: Orders) -> tuple[Array, Array, float]:
        """Damped powers that begin at each kink, and a jump at time 0: their times, powers and unit of frequency."""
        times, powers = np.repeat(starts, len(orders)), np.tile(orders, len(starts))
        if powers.all():
            times, powers = np.append(0.0, times), np.append(0, powers)
        return times, powers, float(abs(self.nodes(count)[count // _BAND] + self.decay))


@lru_cache(maxsize=64)
def _window(count: int, share: float) -> Array:
    """Weights that fall as the integral of a Kaiser bell. The shortest time is this share of the period."""
    flat = count // _NODES_PER_FLAT_NODE
    length = count - flat
    sharpness = min(length * math.pi * share, _SHARPEST)
    bell = special.i0(sharpness * np.sqrt(1 - np.linspace(-1, 1, length + 1) ** 2))
    return np.append(np.ones(flat), np.cumsum(bell[::-1])[::-1][1:] / bell.sum())


def _kink_orders(continuous: bool, power: float) -> list[Orders]:
    """The sets of powers to try at each kink."""
    whole: list[Orders] = [range(int(continuous), highest + 1) for highest in _KINK_ORDERS]
    if power.is_integer():
        return whole
    mixed = np.unique(np.add.outer(np.arange(5), power * np.arange(5)).round(9))[1:] - (not continuous)
    return whole + [mixed[:count].tolist() for count in _MIXED_COUNTS]


def _powers(t: Array, q: Complex, logs: Array) -> Complex:
    """`exp(q t + logs)` by time and node. The nodes are evenly spaced, so products spare most of the exponentials."""
    step = q[1] - q[0] if len(q) > 1 else 0.0
    coarse = np.exp(np.multiply.outer(t, q[::16]) + logs[:, None])
    fine = np.exp(np.multiply.outer(t, step * np.arange(16)))
    return np.asarray((coarse[:, :, None] * fine[:, None]).reshape(len(t), -1)[:, : len(q)])


def contour_index(times: ArrayLike, unit: float = 1.0) -> NDArray[np.int64]:
    """For each positive time the k such that `Contour(unit * SPREAD**k, SPREAD)` serves it."""
    return np.asarray(np.ceil((np.log(times) - math.log(unit)) / math.log(SPREAD) - 1e-12), dtype=np.int64)
