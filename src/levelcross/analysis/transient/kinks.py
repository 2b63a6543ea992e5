"""Where the law of the workload is not smooth in time, and the inversion of a transform close to such a time.

A jump or a kink of the law travels down at the speed. Seen from one level it passes at a known time, and a Fourier
series converges slowly near that time. So the function is first blurred with a Gaussian, which the series gives
exactly, and is then recovered from a few blurred values as a polynomial plus one-sided powers at the kinks.
"""

from __future__ import annotations

import heapq
import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from levelcross._core.quadrature import Table
from levelcross._types import Array
from levelcross.numerics.laplace_inversion import Complex, Contour
from levelcross.parts.laws.base import Law
from levelcross.solvers.breakpoints import _strongest, kink_sizes
from levelcross.solvers.equation import Equation
from levelcross.solvers.two_boundary import forward_mesh

#: Kinks up to this multiple of the time can be felt.
HORIZON = 1.4
_MOST_FRONTS = 300
_MOST_SOURCES = 24
#: What one more smooth derivative is worth, when kinks are ranked.
_SMOOTHING = 0.05
#: The blur's window falls by this many e-folds at the last node.
_DEPTH = 31.0
#: Where the blurred function is sampled, in widths of the blur.
_SAMPLES = np.linspace(-7.0, 7.0, 29)
#: A kink is felt for this many widths.
_FELT = 14.0
_DEGREE, _POWERS, _MOST_KINKS = 18, 8, 12
_NOISE = 2e-11


class DrainTime:
    """The time that it takes to drain from a level to the start, if no job comes."""

    def __init__(self, equation: Equation) -> None:
        self._start, self._inverse_speed = equation.start, equation.inverse_speed[0]

    def __call__(self, levels: Array) -> Array:
        heights = np.maximum(levels - self._start, 0.0)
        if not isinstance(self._inverse_speed, Table):
            return heights * self._inverse_speed
        return np.asarray(
            heights * np.exp(self._inverse_speed.log_means(np.full(len(levels), self._start), self._start + heights))
        )

    def drained(self, level: float, time: float) -> float:
        """The level after some time."""
        from scipy.optimize import brentq

        inverse_speed, start = self._inverse_speed, self._start
        if time >= self(np.array([level]))[0]:
            return start
        if not isinstance(inverse_speed, Table):
            return level - time / inverse_speed
        return float(
            brentq(
                lambda x: float(inverse_speed.integral(x, level)) - time,
                start,
                level,
                xtol=1e-300,
                rtol=1e-15,
                maxiter=500,
            )
        )


class Kinks(NamedTuple):
    """Times at which a function is rough.

    Attributes:
        times: For one that moves, the time at which it reaches the start.
        moves: 1 if it passes each level earlier by that level's time to drain, else 0.
        orders: The lowest derivative that may jump.
        weights: The size of that jump, roughly.
    """

    times: Array
    moves: Array
    orders: Array
    weights: Array


def find_kinks(equation: Equation, clock: DrainTime, level: float, time: float, top: float) -> Kinks:
    """The strongest kinks of the distribution function below `top`, until about this time, from this starting level."""
    system, last = equation.system, HORIZON * time
    sizes, masses = _strongest(*kink_sizes(system.work), _MOST_SOURCES)
    edges = forward_mesh.forced_edges(equation, top)[:_MOST_SOURCES]
    refusals = np.empty(0) if math.isnan(equation.kernel.mirror) else equation.kernel.mirror - sizes

    def timed(levels: Array, weights: Array) -> list[tuple[float, float]]:
        kept = (levels > equation.start) & (levels <= top)
        return list(zip(clock(levels[kept]).tolist(), weights[kept].tolist(), strict=True))

    # A front that passes a barrier changes the flow everywhere, and starts a weaker front at each source.
    barriers = timed(edges, np.ones(len(edges))) + timed(refusals, masses[: len(refusals)])
    landings = timed(sizes, masses)
    # Reaching zero changes the flow only gradually, unless jobs are admitted there at a rate of their own.
    lowest = equation.start + np.array([0.0, 1e-12 * equation.length])
    at_zero, nearby = equation.rate(lowest) * system.admission.acceptance(lowest)
    passed = [(0.0, 1.0, 2 if math.isclose(at_zero, nearby, rel_tol=1e-7) else 1), *((*one, 1) for one in barriers)]
    # At constant speed a job of a favoured size moves a front whole. Otherwise it smears it.
    speed = system.speed.constant
    shifts = [] if speed is None else list(zip((sizes / speed).tolist(), masses.tolist(), strict=True))
    first = [(0, float(clock(np.array([level]))[0]), 1.0)] if level > equation.start else []
    first += [
        (1, delay, weight)
        for delay, weight in barriers + landings + (timed(level + sizes, masses) if speed is None else [])
    ]

    queue = [(-weight * _SMOOTHING**order, order, arrival, weight) for order, arrival, weight in first]
    heapq.heapify(queue)
    found: dict[tuple[float, int], tuple[float, int, int, float]] = {}
    latest = last + float(clock(np.array([top]))[0])

    def note(when: float, moves: int, order: int, weight: float) -> bool:
        key = round(when / time, 11), moves
        new = key not in found
        when, _, lowest, heaviest = found.get(key, (when, moves, order, weight))
        found[key] = when, moves, min(order, lowest), max(weight, heaviest)
        return new

    while queue and len(found) < _MOST_FRONTS:
        rank, order, arrival, weight = heapq.heappop(queue)
        if arrival > latest or -rank < 1e-9 or not note(arrival, 1, order, weight):
            continue
        heirs = [(order, arrival + shift, weight * mass) for shift, mass in shifts]
        for delay, share, smoother in passed:
            if 1e-11 * time < (when := arrival - delay) < last:
                note(when, 0, order + smoother, weight * share)
                heirs += [(order + smoother, when + fall, weight * share * mass) for fall, mass in barriers]
                heirs += [(order + 1, when + fall, weight * share * mass) for fall, mass in landings]
        for order, arrival, weight in heirs:
            heapq.heappush(queue, (-weight * _SMOOTHING**order, order, arrival, weight))
    return Kinks(*np.array(list(found.values()), float).reshape(-1, 4).T)


class Sharpener:
    """Inverts at one time, close to known kinks.

    Args:
        contour: For that time.
        count: How many of its nodes to use.
        rate: About how fast the function changes between kinks.
        fractions: Powers that are no whole numbers, by which the function may rise once a front has passed.
    """

    def __init__(self, contour: Contour, count: int, rate: float, fractions: Array) -> None:
        self._fractions = fractions
        q, time = contour.nodes(count), contour.longest
        self.width = width = math.sqrt(2 * _DEPTH) / q[-1].imag
        self._count, self._change = count, min(max(rate * width, 0.07), 0.6)
        factors = np.where(q.imag == 0, 1.0, 2.0) / contour.period * np.exp((q * width) ** 2 / 2)
        self._blur = np.exp(np.multiply.outer(time + width * _SAMPLES, q)) * factors
        self._noise = _NOISE * np.exp(contour.abscissa * width * _SAMPLES)

    def weights(self, offsets: Array, orders: Array, sizes: Array) -> Complex:
        """For each function, the row whose product with its transform has its value as the real part.

        The row makes the expected error least, if each derivative and each jump is random and of its typical size.

        Args:
            offsets: Each function's kinks, as times from now. One at exactly 0 has passed.
            orders: For each kink, the lowest derivative that jumps; -1 for a spike.
            sizes: For each kink, roughly how much.
        """
        z = offsets / self.width
        break_weights = (
            sizes * self._change**orders * np.exp(-(np.maximum(abs(z) - 4, 0.0) ** 2) / 8) * (abs(z) < _FELT)
        )
        chosen = np.argsort(-break_weights, axis=1)[:, : min(_MOST_KINKS, (break_weights > 0).sum(axis=1).max())]
        z, orders, sizes = np.take_along_axis(
            np.stack([z, orders + 0 * z, sizes * (break_weights > 0)]), chosen[None], 2
        )
        # Each power lies on the side of its kink that is away from now, so the value is the polynomial's.
        powers = _blurred_powers(np.where(z > 0, 1.0, -1.0)[..., None] * (_SAMPLES - z[..., None]))
        degrees = np.arange(-1, _POWERS)
        priors = sizes[..., None] * self._change**degrees * (degrees >= orders[..., None])
        kinks = (powers * priors[..., None])[:, :, int(orders.min(initial=0) >= 0) :].reshape(len(z), -1, len(_SAMPLES))
        smooth = np.vstack([_blurred_monomials() * self._change ** np.arange(_DEGREE)[:, None], np.diag(self._noise)])
        rows = np.zeros((len(z), len(smooth) + kinks.shape[1], len(_SAMPLES) + 1))
        rows[:, : len(smooth), :-1], rows[:, len(smooth) :, :-1], rows[:, 0, -1] = smooth, kinks, 1.0
        if len(self._fractions):
            rows = np.concatenate([rows, self._fractional_rows(z[:, :2], orders[:, :2], sizes[:, :2])], axis=1)
        triangle = np.asarray(np.linalg.qr(rows, mode="r"))[:, :-1]
        return np.asarray(np.linalg.solve(triangle[..., :-1], triangle[..., -1:])[..., 0] @ self._blur)

    def _fractional_rows(self, z: Array, orders: Array, sizes: Array) -> Array:
        """These powers come only after a kink, so each adds its own value now, in the last column."""
        powers = (orders[..., None] + self._fractions)[..., None]
        blurred = _blurred_fraction((_SAMPLES - z[..., None])[:, :, None], powers)
        now = np.where(z[..., None, None] < 0, (abs(z) + 1e-300)[..., None, None] ** powers, 0.0)
        priors = sizes[..., None, None] * self._change**powers / special.gamma(powers + 1)
        return np.asarray((np.concatenate([blurred, now], axis=-1) * priors).reshape(len(z), -1, len(_SAMPLES) + 1))

    def feels(self, offsets: Array) -> Array:
        """Which functions have a kink close enough to matter."""
        return np.asarray((abs(offsets) < _FELT * self.width).any(axis=1))


def _blurred_powers(z: Array) -> Array:
    """A spike, a step and the powers z**j / j! that start at 0, blurred. They run along a new last axis but one."""
    powers = [np.exp(-z * z / 2) / math.sqrt(2 * math.pi), special.ndtr(z)]
    for degree in range(1, _POWERS):
        powers.append((z * powers[-1] + powers[-2]) / degree)
    return np.stack(powers, axis=-2)


def _blurred_fraction(z: Array, power: Array) -> Array:
    """The same for any power z**power that starts at 0."""
    even = special.gamma((power + 1) / 2) * special.hyp1f1(-power / 2, 0.5, -z * z / 2)
    odd = math.sqrt(2) * z * special.gamma(power / 2 + 1) * special.hyp1f1((1 - power) / 2, 1.5, -z * z / 2)
    return np.asarray(2 ** (power / 2 - 1) / math.sqrt(math.pi) * (even + odd))


def fractional_powers(work: Law) -> Array:
    """The powers, other than whole ones, in the chance that a few jobs together are very small."""
    if not work.continuous_mass:
        return np.empty(0)
    first, second, third = work.log_part(lower=True)(work.scale * np.array([1e-40, 1e-35, 1e-30])).tolist()
    power = (second - first) / math.log(1e5)
    if not (0 < power < 4 and abs(third - 2 * second + first) < 1e-3):
        return np.empty(0)
    powers = np.unique(np.add.outer(power * np.arange(1, 13), np.arange(5)).round(9))
    return powers[(abs(powers - powers.round()) > 1e-4) & (powers < 5)][:12]


@cache
def _blurred_monomials() -> Array:
    """The same for z**j / j! on the whole line, at the samples."""
    powers = [0 * _SAMPLES, 1 + 0 * _SAMPLES]
    for degree in range(1, _DEGREE):
        powers.append((_SAMPLES * powers[-1] + powers[-2]) / degree)
    return np.array(powers[1:])
