"""The tails of a law from its density, where its own distribution function cannot be relied on."""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from levelcross._core.quadrature import FALLING, Table
from levelcross._types import Array, Function
from levelcross.numerics.floats import TINY
from levelcross.numerics.tails import log_tails

#: The logarithm of the smallest density that has all its digits, and that of the smallest float.
_LOG_NORMAL, _LOG_ZERO = -705.0, -746.0
#: Where SciPy computes the logarithm itself, it is followed this far down. Its own rounding is then 2e-12.
_LOG_DEEPEST = -2e4
#: Below this logarithm, a tail is taken point by point, since a table would need a cell for every few e-folds.
_LOG_DEEP = -100
#: Below this logarithm a cdf is too small for the digits of the body's table.
_LOG_SMALL_CDF = -7
#: Shares of the way out, to 1e18 scales, at which a density is tried for a logarithm of its own.
_PROBES = 2.0 ** -np.arange(1.0, 70.0)
_PROBED_SCALES = 1e18
#: A deep tail is taken to fall at least as this power of the level, so that the rule's nodes stay within floats.
_SLOWEST_POWER = 0.2
#: Enough for rounding, on a function that is nearly exponential.
_LAGUERRE_NODES = 24


def side_from_density(
    log_density: Function, tail: Function, edges: tuple[float, float, float], scale: float, lower: bool
) -> Function:
    """The logarithm of the mass above or below points. `edges` are the two ends, with the start of `tail` between."""
    lo, start, end = edges

    def finite(x: Array) -> Array:
        logs = log_density(x)
        return np.where((logs < math.inf) & (logs > _LOG_NORMAL), logs, -math.inf)

    body = Table(finite, scale, start=lo, end=start, reach=start, logarithmic=True)
    beyond = tail(np.array([start]))[0]
    near_zero = None
    if lower and lo == 0:  # the body's digits are those of its larger values, so take this end as a tail in 1 / x
        near_zero = tail_from_density(
            lambda u: finite(1 / u) - 2 * np.log(u), 1 / scale, math.inf, 1 / scale, 4 / scale
        )

    def side(x: Array) -> Array:
        inner = np.clip(x, lo, start)
        far = (x > start) & (x < end)
        a, b = (np.full(x.shape, lo), inner) if lower else (inner, np.full(x.shape, start))
        with np.errstate(divide="ignore"):
            logs = body.log_means(a, b) + np.log(b - a)
        if not lower:
            logs = np.logaddexp(logs, beyond)
        elif near_zero is not None and (low := (x > 0) & (x < scale) & ~(logs > _LOG_SMALL_CDF)).any():
            logs[low] = near_zero(1 / np.maximum(x[low], 1e-250))
        if far.any():
            logs[far] = np.log1p(-np.exp(tail(x[far]))) if lower else tail(x[far])
        return np.where(x < end, logs, 0.0 if lower else -math.inf)

    return side


def tail_from_density(log_density: Function, start: float, end: float, scale: float, span: float) -> Function:
    """The logarithm of the mass above points from `start` on, by integrating a density from the right."""

    # A logarithm taken of a density that is about to underflow is noise, and so is any logarithm that is huge.
    probes = log_density(start + min(end - start, _PROBED_SCALES * scale) * _PROBES)
    has_own_log = ((probes < _LOG_ZERO) & (probes > -math.inf)).any()
    lowest = _LOG_DEEPEST if has_own_log else _LOG_NORMAL

    def finite(x: Array) -> Array:
        logs = log_density(x)
        return np.where((logs < math.inf) & (logs > lowest), logs, -math.inf)  # NaN too: a formula overflowed

    density = Table(finite, scale, start=start, end=end, reach=2 * start, shape=FALLING, logarithmic=True)

    def tail(x: Array) -> Array:
        x = np.maximum(x, start)
        logs = finite(x) + np.log(x) if end == math.inf else np.zeros(x.shape)
        deep = logs < _LOG_DEEP
        if not deep.all():
            logs[~deep] = log_tails(density, x[~deep], span, end)
        if (deep := deep & (logs > -math.inf)).any():
            logs[deep] = _deep_tail(finite, x[deep], logs[deep])
        return logs

    return tail


def _deep_tail(log_density: Function, x: Array, here: Array) -> Array:
    """Far out, any density is close to exponential in the logarithm of x, which suits a Gauss–Laguerre rule."""
    nodes, weights = _laguerre()
    step = 1 / -here
    with np.errstate(all="ignore"):
        rate = np.clip((here - log_density(x * np.exp(step)) - np.log(x) - step) / step, _SLOWEST_POWER, 1 / TINY)
        points = x[:, None] * np.exp(nodes / rate[:, None])
        logs = log_density(points.ravel()).reshape(points.shape) + np.log(points) - here[:, None] + nodes
        logs[logs == -math.inf] = 0.0  # where the density underflows, it is taken to go on falling as it did
        sums = np.exp(np.where(logs < -_LOG_DEEP, logs, -math.inf)) @ weights
        return np.where(sums > 0, here + np.log(sums / rate), here - np.log(rate))


@cache
def _laguerre() -> tuple[Array, Array]:
    return np.polynomial.laguerre.laggauss(_LAGUERRE_NODES)
