"""Tables of the rates that depend on the level, sampled densely enough to show a narrow slow zone."""

from __future__ import annotations

import numpy as np

from levelcross._core.quadrature import Table
from levelcross._types import Function
from levelcross.parts.admission.protocol import Factors
from levelcross.parts.rates import Rate, rate_table
from levelcross.parts.system import speeds_at, stalled

#: In typical jobs. A table that ends within this is sampled whole at once; a longer one grows with the march.
_SAMPLED_AT_ONCE = 1e3
#: A speed counts as touching zero where it is below this share of what it is a hundredth of the level away.
_STALLED_SHARE = 1e-6
_AROUND = np.array([0.99, 1.0, 1.01])


def tabulate_rates(rate: Rate, speed: Rate, length: float, start: float, end: float) -> tuple[Factors, Factors]:
    """The arrival rate over the speed, and one over the speed, between two levels. At least one of them varies."""

    def table(function: Function) -> Table:
        breaks = sorted({*rate.breaks, *speed.breaks})
        reach = end if end < _SAMPLED_AT_ONCE * length else 0.0
        return rate_table(function, length, breaks, start=start, end=end, reach=reach).scanning()

    if speed.constant is not None:
        return (table(rate), 1 / speed.constant), (1 / speed.constant,)
    inverse_speed = table(lambda x: 1 / speeds_at(speed, x))
    if rate.constant is not None:
        return (rate.constant, inverse_speed), (inverse_speed,)
    return (table(lambda x: rate(x) / speeds_at(speed, x)),), (inverse_speed,)


def check_speed(speed: Rate, inverse_speed: Factors, start: float, upto: float, defined_to: float) -> None:
    """Raises if the speed touches zero between samples below a level, which shows as a spike in its inverse."""
    table = inverse_speed[0]
    if not isinstance(table, Table):
        return
    table.integral(start, min(upto, defined_to))
    for point in table.rough:
        if point < upto:
            before, here, after = speed(np.minimum(point * _AROUND, defined_to))
            if here < _STALLED_SHARE * min(before, after):
                raise stalled(speed, point)


def first_step(ratio: float, length: float) -> float:
    """The width of a march's first cell, given the arrival rate over the speed at its start; zero for the usual one.

    Where that ratio starts like 1 / (x + tiny), a wide cell would fit the shape and miss the size. So the cell holds
    four arrivals, if the usual one of two jobs' length would hold more.
    """
    return 4 / ratio if ratio * length > 2 else 0.0
