"""The inversion of a transform close to times at which the function is not smooth.

A Fourier series converges slowly near a kink. So the function is first blurred with a Gaussian, which the series gives
exactly, and is then recovered from a few blurred values as a polynomial plus one-sided powers at the kinks.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from scipy import special

from levelcross._types import Array
from levelcross.numerics.laplace_inversion import Complex, Contour
from levelcross.parts.laws.base import Law

#: The blur's window falls by this many e-folds at the last node, so the series is cut at about its rounding.
_WINDOW_E_FOLDS = 31.0
#: Where the blurred function is sampled, in widths of the blur.
_SAMPLES = np.linspace(-7.0, 7.0, 29)
#: A kink is felt for this many widths: as far as the samples go, and as far again as the blur reaches.
_FELT = 14.0
#: The terms of the polynomial, the powers at each kink, and the kinks of one fit. More would sink below the noise.
_DEGREE, _POWERS, _MOST_KINKS = 18, 8, 12
#: The error of a blurred value: rounding, times what inversion makes of it.
_BLURRED_ERROR = 2e-11
#: Each derivative, in widths of the blur, is expected to be smaller than the last by a factor within these bounds.
_LEAST_CHANGE, _MOST_CHANGE = 0.07, 0.6
#: Powers that are no whole numbers are fitted at so many kinks, and only up to this power and this count.
_FRACTIONAL_KINKS, _HIGHEST_FRACTION, _MOST_FRACTIONS = 2, 5, 12


class Sharpener:
    """Inverts at one time, close to known kinks.

    Args:
        contour: For that time.
        count: How many of its nodes to use.
        rate: About how fast the function changes between kinks.
        fractions: Powers that are no whole numbers, by which the function may rise once a kink has passed.
    """

    def __init__(self, contour: Contour, count: int, rate: float, fractions: Array) -> None:
        self._fractions = fractions
        q, time = contour.nodes(count), contour.longest
        self.width = width = math.sqrt(2 * _WINDOW_E_FOLDS) / q[-1].imag
        self._change = min(max(rate * width, _LEAST_CHANGE), _MOST_CHANGE)
        factors = np.where(q.imag == 0, 1.0, 2.0) / contour.period * np.exp((q * width) ** 2 / 2)
        self._blur = np.exp(np.multiply.outer(time + width * _SAMPLES, q)) * factors
        self._noise = _BLURRED_ERROR * np.exp(contour.abscissa * width * _SAMPLES)

    def weights(self, offsets: Array, orders: Array, sizes: Array) -> Complex:
        """For each function, the row whose product with its transform has its value as the real part.

        The row makes the expected error least, if each derivative and each jump is random and of its typical size.

        Args:
            offsets: Each function's kinks, as times from now. One at exactly 0 has passed.
            orders: For each kink, the lowest derivative that jumps; -1 for a spike.
            sizes: For each kink, roughly how much.
        """
        z, orders, sizes = self._strongest(offsets / self.width, orders, sizes)
        # Each power lies on the side of its kink that is away from now, so the value is the polynomial's.
        away = np.where(z > 0, 1.0, -1.0)
        powers = _blurred_powers(away[..., None] * (_SAMPLES - z[..., None]))
        degrees = np.arange(-1, _POWERS)
        priors = sizes[..., None] * self._change**degrees * (degrees >= orders[..., None])
        lowest = 0 if orders.min(initial=0) < 0 else 1
        kinks = (powers * priors[..., None])[:, :, lowest:].reshape(len(z), -1, len(_SAMPLES))
        smooth = np.vstack([_blurred_monomials() * self._change ** np.arange(_DEGREE)[:, None], np.diag(self._noise)])

        # One row for each term that the function may have: its blurred samples, and last its value now.
        rows = np.zeros((len(z), len(smooth) + kinks.shape[1], len(_SAMPLES) + 1))
        rows[:, : len(smooth), :-1] = smooth
        rows[:, len(smooth) :, :-1] = kinks
        rows[:, 0, -1] = 1.0
        if len(self._fractions):
            first = slice(_FRACTIONAL_KINKS)
            rows = np.concatenate([rows, self._fractional_rows(z[:, first], orders[:, first], sizes[:, first])], axis=1)
        triangle = np.asarray(np.linalg.qr(rows, mode="r"))[:, :-1]
        return np.asarray(np.linalg.solve(triangle[..., :-1], triangle[..., -1:])[..., 0] @ self._blur)

    def _strongest(self, z: Array, orders: Array, sizes: Array) -> tuple[Array, Array, Array]:
        """For each function, the distances, orders and sizes of the kinks that it feels most. Padding has size zero."""
        fading = np.exp(-(np.maximum(abs(z) - 4, 0.0) ** 2) / 8) * (abs(z) < _FELT)
        strengths = sizes * self._change**orders * fading
        count = min(_MOST_KINKS, (strengths > 0).sum(axis=1).max())
        chosen = np.argsort(-strengths, axis=1)[:, :count]
        is_felt = np.take_along_axis(strengths, chosen, 1) > 0
        return np.take_along_axis(z, chosen, 1) * is_felt, orders[chosen], sizes[chosen] * is_felt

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
    powers = np.unique(np.add.outer(power * np.arange(1, _MOST_FRACTIONS + 1), np.arange(_HIGHEST_FRACTION)).round(9))
    return powers[(abs(powers - powers.round()) > 1e-4) & (powers < _HIGHEST_FRACTION)][:_MOST_FRACTIONS]


@cache
def _blurred_monomials() -> Array:
    """The same for z**j / j! on the whole line, at the samples."""
    powers = [0 * _SAMPLES, 1 + 0 * _SAMPLES]
    for degree in range(1, _DEGREE):
        powers.append((_SAMPLES * powers[-1] + powers[-2]) / degree)
    return np.array(powers[1:])
