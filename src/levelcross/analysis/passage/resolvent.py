"""Bekker's resolvent kernel."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from levelcross._core.volterra import Source
from levelcross._types import Array, Values
from levelcross.errors import ModelError, UnsupportedError
from levelcross.parts.frozen import describe
from levelcross.parts.system import System
from levelcross.results import accuracy
from levelcross.solvers.equation import Equation
from levelcross.solvers.refining import SAFETY

#: Each iterated kernel is one more right side of the march. Beyond this many, the sum is the whole one or is refused.
MAX_TERMS = 400
#: The march goes this share of a job beyond the highest level, so that a jump there is seen from the right.
_OVERSHOOT_IN_JOBS = 1e-3


def resolvent(system: System, x: ArrayLike, y: ArrayLike, terms: int | None) -> Values:
    """K*(x, y) is κ(x) times the crossings of x that start with a job which finds y, before the level is y again."""
    if terms is not None and not (isinstance(terms, int | np.integer) and terms >= 0):
        raise ModelError(f"terms is {describe(terms)}; give a whole number of at least 0, or None for the whole sum")
    x, y = np.broadcast_arrays(np.asarray(x, dtype=float), np.asarray(y, dtype=float))
    if not (np.isfinite(x).all() and np.isfinite(y).all() and (y >= 0).all()):
        raise ModelError(f"x is {describe(x)} and y is {describe(y)}; give finite levels, with y at least 0")
    values = np.zeros(x.shape)
    for start in np.unique(y).tolist() if terms != 0 else ():
        mine = (y == start) & (x >= start)
        if mine.any():
            values[mine] = _from_level(system.replace(vacation=None), x[mine], start, terms)
    return values[()]


def _from_level(system: System, x: Array, start: float, terms: int | None) -> Array:
    end = float(x.max()) + _OVERSHOOT_IN_JOBS * max(system.work.scale, 1e-6 * float(x.max()))
    end = system.ceiling if x.max() <= system.ceiling < end else end
    equation = Equation(system, start=start, end=end)
    if not equation.floor.emptying:
        raise ModelError("y is 0, but the speed vanishes there so fast that the kernel is infinite; give y above 0")
    tolerance = accuracy.tolerance(None, system.work)
    equation.check_speed(end)
    if terms is not None and terms > MAX_TERMS:
        # The remainder of the series is below that of the exponential of the expected arrivals.
        arrivals = math.prod(
            f if isinstance(f, float) else math.exp(f.log_means([equation.start], [end])[0]) for f in equation.ratio
        )
        if 3 * arrivals * (end - start) > MAX_TERMS:
            raise UnsupportedError(f"terms is {terms}; give at most {MAX_TERMS}, or None for the whole sum")
        terms = None
    march = equation.march((Source(jump=1.0),) * (terms or 1), tolerance.rtol / 8, chained=terms is not None)
    crossings = march.advance(end).solution((terms or 1) - 1)
    inside = np.maximum(x, equation.start)
    speeds = system.speed(x)
    with np.errstate(divide="ignore", invalid="ignore"):
        counts = np.where(x < system.ceiling, np.maximum(crossings.values(inside), 0.0), 0.0)
        values = counts * equation.rate(x) / speeds
    error = SAFETY * crossings.integral(end - min(equation.length, end - start) / 2).error + march.worst
    return tolerance.judge(values, error, "the resolvent")
