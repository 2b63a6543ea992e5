"""The limit at 0 of a user's function, which may cancel there, or approach its limit like a tiny power."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from levelcross._types import Array, Function
from levelcross.numerics.floats import UNIT_ROUNDOFF

#: Points that halve, for a formula that loses its digits near 0. The factor keeps their arithmetic from being exact.
_HALVING = 0.7317 * 2.0 ** np.arange(30.0, -61.0, -1.0)
#: Points that go on in long strides, for a formula that keeps them.
_STRIDING = _HALVING[-1] * 2.0 ** np.arange(0.0, -841.0, -40.0)
#: Five close neighbours of each point. Their fourth difference is rounding alone.
_NEIGHBOURS = 1 + 1.03e-4 * np.arange(-2.0, 3.0)
_FOURTH_DIFFERENCE = np.array([1.0, -4.0, 6.0, -4.0, 1.0]) / 4
#: A value counts as free of cancellation while its noise is below this share of the values around s = 1.
_CLEAN = 1e-12
#: Wynn's algorithm removes up to this many powers of s.
_MOST_POWERS = 5
#: A limit must come from values this near to the first that noise has spoilt, in points. Higher up, a function may
#: only be resting on a level that it leaves again.
_NEAR_NOISE = 24
_SPOILT = 1e-6


class Limit(NamedTuple):
    """A value and its absolute error, which is infinite if the function does not settle."""

    value: float
    error: float


def sampled(function: Function, points: Array) -> tuple[Array, Array]:
    """The function at five neighbours of each point, as rows; and the noise in its values there."""
    values = function(np.multiply.outer(_NEIGHBOURS, points))
    with np.errstate(all="ignore"):
        noise = abs(_FOURTH_DIFFERENCE @ values) + UNIT_ROUNDOFF * abs(values[2])
    return values, np.where(np.isfinite(noise), noise, math.inf)


def limit_at_zero(function: Function, *, is_rising: bool = True) -> Limit:
    """For a real function that gives NaN where it fails. If it rises with s, the limit is below all its values.

    1. Sample it on the way to 0, and measure its noise at each point.
    2. Keep the strides if they are clean, and otherwise the halvings down to where noise takes over.
    3. Extrapolate each run of those by Wynn's (1956) epsilon algorithm, which is exact for a sum of powers.
    4. Take the estimate that agrees best with its neighbours, among those that no sampled value contradicts.
    """
    values, noise = sampled(function, np.append(_HALVING, _STRIDING))
    around_one = slice(26, 35)
    size = float(np.nanmax(abs(values[2, around_one]), initial=0.0))
    # Far enough into a cancellation a formula is smooth again, and wrong.
    noise[around_one.start :] = np.maximum.accumulate(noise[around_one.start :])
    usable = noise <= _SPOILT * np.maximum(size, abs(np.fmin.accumulate(values[2])) * (values[2] < 0))
    usable[: around_one.start] = True
    count = len(usable) if usable.all() else int(usable.argmin())
    ceiling = float(np.nanmin((values[2] + 4 * noise)[:count], initial=math.inf)) if is_rising else math.inf

    first = len(_HALVING)
    if count >= first + 5 and noise[first] <= _CLEAN * max(size, abs(values[2, first])):
        return _extrapolated(values[:, first:count], noise[first:count], ceiling, last=4)
    count = min(count, first)
    return _extrapolated(values[:, :count], noise[:count], ceiling, last=_NEAR_NOISE + 8)


def _extrapolated(values: Array, noise: Array, ceiling: float, last: int) -> Limit:
    """The best estimate from runs that end among the `last` points. Each row of values has rounding of its own."""
    best = Limit(min(float(values[2, -1]), ceiling) if values.size else math.nan, math.inf)
    estimates, auxiliary = values, np.zeros(values.shape)
    for _ in range(_MOST_POWERS + 1):
        if estimates.shape[1] < 3:
            break
        middle = estimates[2]
        with np.errstate(all="ignore"):
            changes = abs(np.diff(middle))
            scatter = abs(_FOURTH_DIFFERENCE @ estimates)
            errors = 4 * (changes[1:] + changes[:-1] + scatter[2:] + scatter[1:-1]) + noise[-len(middle) + 2 :]
        errors = np.where(np.isfinite(errors) & (middle[2:] - errors <= ceiling), errors, math.inf)[-last:]
        index = int(errors.argmin())
        if errors[index] < best.error:
            best = Limit(float(middle[-len(errors) + index]), float(errors[index]))
        estimates, auxiliary = _wynn_step(estimates, auxiliary)
    return best


def _wynn_step(estimates: Array, auxiliary: Array) -> tuple[Array, Array]:
    """Two columns of the epsilon table. A run that has already settled keeps its value."""
    with np.errstate(all="ignore"):
        odd = auxiliary[:, 1 : estimates.shape[1]] + 1 / np.diff(estimates)
        even = estimates[:, 1:-1] + 1 / np.diff(odd)
    return np.where(np.isfinite(even), even, estimates[:, 2:]), odd
