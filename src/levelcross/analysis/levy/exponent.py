"""A Lévy process that is known only by its Laplace exponent, so that everything comes from inversion."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from levelcross._core.scale import DERIVATIVE, INTEGRAL, VALUE
from levelcross._types import Array, Function
from levelcross.analysis.levy.inverse import log_inverse
from levelcross.analysis.levy.limit_at_zero import Limit, limit_at_zero, sampled
from levelcross.analysis.levy.process import MOST_NEWTON_STEPS, Process, ScaleFunction
from levelcross.errors import AccuracyError, ModelError
from levelcross.numerics.floats import UNDERFLOW, UNIT_ROUNDOFF
from levelcross.parts.frozen import describe
from levelcross.parts.laws.transforms import FADED
from levelcross.results.accuracy import Tolerance

_TOLERANCE = Tolerance()
_REMEDY = "give LevyProcess the rate and the law of the jumps instead, if they are compound Poisson"
#: Where the function is looked at; and the part of that at which it must work.
_SCAN = 2.0 ** np.arange(-60.0, 101.0)
_CHECKED = 2.0 ** np.arange(-20.0, 21.0)
#: Where its growth is read. The squares of these are still floats.
_FAR_POINTS = np.array([1e50, 1e100, 1e150])
#: The relative error that any user's formula is allowed.
_FORMULA_RTOL = 1e-9
#: A mean that is lost in an error below this share of the slopes around 1 counts as 0.
_LEAST_MEAN = 1e-7
#: A value at 0 below this share of those around 1 is rounding, and not a killing rate.
_KILLING = 1e-10
#: As a share of s. The slope's error is its square.
_COMPLEX_STEP = 1e-9
#: Left of 0, ψ(s) / s may rise by this share of the mean, through rounding, before it counts as having passed a pole.
_CONVEX_SLACK = 1e-7
#: About the most by which a contour magnifies an error of the transform. It bounds the effect of a pole to its right.
_MAGNIFICATION = 1e4
#: The logarithm of the smallest float.
_LOG_LEAST_FLOAT = -745.0


class ExponentProcess(Process):
    """The process whose exponent is a user's function, which must take complex numbers with a positive real part."""

    def __init__(self, psi: Callable[[Any], Any]) -> None:
        self._psi = psi
        self._check()

    def exponent(self, s: Array) -> Array:
        values = np.zeros(s.shape, complex)
        values[s != 0] = self._values(s[s != 0])
        if s.dtype.kind == "c":
            return values
        # Left of 0, a formula goes on to complex values where the true exponent is infinite.
        return np.where((s < 0) & ~(abs(values.imag) <= 1e-14 * abs(values.real)), math.inf, values.real)

    def _values(self, s: Array, excused: tuple[type[Exception], ...] = ()) -> Array:
        """All at once if the function can take a vector, else point by point, whence its own faults come through."""
        points = np.asarray(s, dtype=complex).ravel()
        with np.errstate(all="ignore"):
            try:
                values = np.asarray(self._psi(points.copy()))
            except Exception:
                values = None
            if values is None or values.shape != points.shape:
                values = np.asarray([self._one(point, excused) for point in points.tolist()])
        try:
            return values.astype(complex).reshape(np.shape(s))
        except (TypeError, ValueError):
            raise ModelError(f"psi gave {values.flat[0]!r} or the like; it must give one number for each s") from None

    def _one(self, s: complex, excused: tuple[type[Exception], ...]) -> Any:
        try:
            return self._psi(s)
        except excused:
            return math.nan
        except TypeError:
            self._psi(s.real)
            raise self._not_analytic() from None

    def _not_analytic(self) -> ModelError:
        return ModelError(f"psi is {describe(self._psi)}, which does not take complex s; write it with numpy or cmath")

    def _probe(self, s: Array) -> Array:
        """Values at points where the function is not obliged to work."""
        return self._values(s, (Exception,))

    def _slope(self, s: float) -> float:
        """ψ′ by a complex step, which subtracts nothing."""
        step = _COMPLEX_STEP * abs(s)
        return float(self._values(np.array([complex(s, step)]))[0].imag / step)

    def _check(self) -> None:
        """Refuses what is plainly no Laplace exponent. Each test allows for the noise in the function's values."""
        s = _CHECKED
        values = self._values(s)
        name = f"psi is {describe(self._psi)}"
        if not (abs(values.imag) <= _FORMULA_RTOL * abs(values.real) + 1e-12).all():
            raise ModelError(f"{name}, which is not a finite real number at every s above 0; give log E exp(s X(1))")
        size = float(abs(values.real[(s >= 0.25) & (s <= 4)]).max())
        if not self._vanishes_at_zero(size):
            raise ModelError(f"{name}, which is not 0 at 0; give the killing rate as q instead")

        quotients = values.real / s
        scatter = sampled(lambda points: self._probe(points).real, s)[1]
        scatter = np.maximum(scatter, np.maximum(np.roll(scatter, 1), np.roll(scatter, -1)) * (s < 1) * (s > s[0]))
        noise = (1e-13 * size + 8 * scatter) / s + _FORMULA_RTOL * abs(quotients)
        rises = np.diff(quotients)
        if (rises < -noise[:-1] - noise[1:]).any() or not (self._probe(_SCAN[_SCAN >= 1]).real > 0).any():
            raise ModelError(f"{name}, which is not convex and in the end positive; give log E exp(s X(1)), jumps down")
        if (rises[1:] > 2 * rises[:-1] + 4 * (noise[:-2] + noise[2:])).any():
            raise ModelError(f"{name}, but psi(s) / s must be concave; give log E exp(s X(1)), jumps down")

        step = 1e-3
        before, after = self._values(np.array([1 - step, 1 + step])).real
        difference = (after - before) / (2 * step)
        if abs(self._slope(1.0) - difference) > step * (abs(after) + abs(before) + abs(difference)):
            raise self._not_analytic()

    def _vanishes_at_zero(self, size: float) -> bool:
        at_zero = self._probe(np.zeros(1)).real[0]
        if not math.isnan(at_zero):
            return bool(abs(at_zero) <= _KILLING * size)
        if abs(np.nan_to_num(self._probe(np.array([1e-280])).real[0])) <= _KILLING * size:
            return True
        limit = limit_at_zero(lambda s: abs(self._probe(s).real), is_rising=False)  # the formula may cancel there
        return abs(limit.value) <= _KILLING * size + limit.error

    @cached_property
    def _slope_at_zero(self) -> Limit:
        """ψ′(0). A slope that cannot be told from 0 is 0."""

        def slopes(s: Array) -> Array:
            return np.asarray(self._probe(s * complex(1, _COMPLEX_STEP)).imag / (_COMPLEX_STEP * s))

        value, error = limit_at_zero(slopes)
        s = _SCAN[(_SCAN >= 0.25) & (_SCAN <= 4)]
        size = float(abs(self._values(s).real / s).min())
        if value < 0 and not error < -value / 2 and value < -_FORMULA_RTOL * size:
            return Limit(-math.inf, 0.0)
        if abs(value) <= max(error, 4 * UNIT_ROUNDOFF * size) <= _LEAST_MEAN * size:
            return Limit(0.0, 0.0)
        if not error < abs(value):
            raise AccuracyError(f"the slope of psi at 0, which is the mean, is lost to rounding; {_REMEDY}")
        return Limit(value, error)

    @property
    def mean(self) -> float:  # type: ignore[override]
        return self._slope_at_zero.value

    @property
    def mean_error(self) -> float:
        """The relative error of a positive mean."""
        return self._slope_at_zero.error / self.mean

    def root(self, q: float) -> tuple[float, float]:
        if not q and self.mean >= 0:
            return 0.0, self.mean
        s = 1.0
        while not self._real(s) > q and s < 1e300:
            s *= 16
        for _ in range(
            MOST_NEWTON_STEPS
        ):  # Newton's method falls to the root of a convex function without overshooting
            slope = self._slope(s)
            step = max(s - (self._real(s) - q) / slope, s / 1024) if slope > 0 else s
            if not step < s * (1 - 4 * UNIT_ROUNDOFF):
                return (step if step < s * (1 + 1e-6) else s), slope
            s = step
        raise AccuracyError(f"the root of the exponent for q = {q:g} is too small to find; give a larger q")

    def _real(self, s: float) -> float:
        return float(self._values(np.array([s]))[0].real)

    def root_error(self, q: float, root: float, slope: float) -> float:
        """The absolute error of a root, from how far the function's rounding makes it stray from its tangent."""
        steps = root * 1e-9 * np.arange(-4, 5)
        return float(abs(self._values(root + steps).real - q - slope * ((root + steps) - root)).max() / slope)

    @cached_property
    def drift(self) -> float:
        """The limit of ψ(s) / s, which is infinite if the paths have unbounded variation."""
        return _limit(self._probe(_FAR_POINTS).real / _FAR_POINTS)

    @cached_property
    def diffusion(self) -> float:
        """The limit of ψ(s) / s²."""
        values = self._probe(_FAR_POINTS).real / _FAR_POINTS**2
        return _limit(values) if values[2] > 0.5 * values[1] else 0.0

    @cached_property
    def jump_rate(self) -> float:
        """The limit of drift × s − ψ(s), for paths of bounded variation. On the imaginary axis nothing cancels."""
        rates = -self._probe(1j * _FAR_POINTS).real
        if abs(rates[2] - rates[0]) <= 1e-12 * rates[2] or 0 < 1.2 * rates[0] < rates[1] < rates[2] / 1.2:
            return _limit(rates)
        rates = self.drift * _SCAN - self._probe(_SCAN).real
        with np.errstate(all="ignore"):
            changes = np.nan_to_num((abs(np.diff(rates)) + 1e-15 * self.drift * _SCAN[1:]) / abs(rates[1:]), nan=1.0)
        best = int(changes.argmin())
        return _TOLERANCE.judge(float(rates[best + 1]), float(changes[best]), "the derivative at 0", _REMEDY)

    @cached_property
    def decay(self) -> float:
        """For a positive mean, how far left of 0 ψ is seen to stay real, negative and convex: ruin falls that fast."""

        def holds(rates: Array) -> int:
            values = self._probe(-rates)
            quotients = values.real / -rates
            good = (abs(values.imag) <= 1e-15 * abs(values.real)) & (quotients > 0)
            quotients = np.where(good & np.isfinite(quotients), quotients, math.nan)
            good[1:] &= np.diff(quotients) <= _CONVEX_SLACK * self.mean
            good &= quotients <= self.mean * (1 + _CONVEX_SLACK)
            return len(rates) if good.all() else int(good.argmin())

        rates = 2.0 ** np.arange(-24, 40, 1 / 16)
        for _ in range(6):
            count = holds(rates)
            if count in (0, len(rates)):
                return float(rates[count - 1]) if count else 0.0
            rates = np.linspace(rates[count - 1], rates[count], 128)
        return float(rates[0])

    def scale_function(self, q: float) -> ScaleFunction:
        return _Inverted(self, q)

    def log_ruin(self, capital: Array) -> Array:
        at_zero = 1 - self.mean / self.drift
        if at_zero < 4 * UNIT_ROUNDOFF:  # a drift alone
            return np.full(capital.shape, -math.inf)
        logs = np.full(capital.shape, math.log(at_zero))
        positive = capital > 0

        def transform(s: Array) -> Array:
            return 1 / s - self.mean / self._values(s)

        logs[positive], error = self.log_falling(transform, capital[positive], self.mean_error)
        if not positive.all():
            error = max(error, self.mean_error * (1 - at_zero) / at_zero)
        return _TOLERANCE.judge(logs, error, "the chance of ruin", _REMEDY)

    def log_discounted_ruin(self, capital: Array, q: float) -> Array:
        return _LadderProcess(self, q).log_ruin(capital)

    def log_falling(self, transform: Function, x: Array, offset: float = 0.0) -> tuple[Array, float]:
        """Inverts the transform of a function that falls as ruin does, with the contour moved left if that helps.

        Args:
            transform: Of the function.
            x: Positive levels.
            offset: An absolute error that a wrong mean adds at every level, through a pole at 0.
        """
        logs, errors = np.full(x.shape, -math.inf), np.zeros(x.shape)
        seen = self.decay * x < 2 * UNDERFLOW  # Lundberg's inequality leaves nothing of the others
        logs[seen], errors[seen] = log_inverse(transform, x[seen])
        errors[seen] += offset * np.exp(-np.maximum(logs[seen], -700.0))
        poor = errors > 0.1 * _TOLERANCE.rtol
        if self.decay and poor.any():
            try:
                moved, moved_errors = log_inverse(transform, x[poor], -self.decay)
            except ArithmeticError:
                return logs, float(errors.max())
            moved_errors = moved_errors + offset * np.exp(-np.maximum(moved, -math.log(_MAGNIFICATION)))
            # A pole that the scan stepped over would show here, as a disagreement with the first contour.
            is_known = errors[poor] < 0.1
            distance = abs(np.expm1(np.minimum(moved - logs[poor], 10.0), where=is_known, out=np.zeros(moved.shape)))
            better = (moved_errors < errors[poor]) & (distance <= 3 * errors[poor])
            logs[poor] = np.where(better, moved, logs[poor])
            errors[poor] = np.where(better, moved_errors, errors[poor])
        counted = (logs > _LOG_LEAST_FLOAT) | (errors > 0.5)
        return logs, float(errors[counted].max(initial=0.0))


class _LadderProcess(ExponentProcess):
    """The process with exponent `s (ψ(s) − q) / (s − Φ)`, whose chance of ruin is the discounted one of another."""

    def __init__(self, process: ExponentProcess, q: float) -> None:
        root, slope = process.root(q)

        def psi(s: Array) -> Array:
            return s * (process._values(np.asarray(s)) - q) / (s - root)

        self._psi = psi
        self.drift = process.drift
        self._slope_at_zero = Limit(q / root, q / root * (process.root_error(q, root, slope) / root + UNIT_ROUNDOFF))


def _limit(values: Array) -> float:
    """The limit of a monotone function from its values at `_FAR_POINTS`, where it is a constant plus a power."""
    first, second, third = values.tolist()
    if math.isnan(first):
        raise AccuracyError(f"psi fails at s = {_FAR_POINTS[0]:g}, where its growth gives the values at 0; {_REMEDY}")
    if abs(third - second) <= 1e-14 * abs(third) < math.inf:
        return float(third)
    if not abs(third - second) < 0.9 * abs(second - first):
        return math.inf
    return float(third - (third - second) ** 2 / ((third - second) - (second - first)))


class _Inverted(ScaleFunction):
    """A scale function from its transform, inverted to the right of Φ."""

    _process: ExponentProcess
    _error = 0.0

    @property
    def error(self) -> float:
        if not self._error:
            self(min(1.0, self._far / 20))
        return self._error

    def _near(self, kind: int, x: Array) -> Array:
        process, q = self._process, self.q
        start = self._at_zero(VALUE) if kind == DERIVATIVE else 0.0
        if kind == DERIVATIVE and start and not q and process.mean * start > 1 - 4 * UNIT_ROUNDOFF:  # a drift alone
            return np.full(x.shape, -math.inf)

        def transform(s: Array) -> Array:
            values = 1 / (process._values(s) - q)
            return values / s if kind == INTEGRAL else values * s - start if kind == DERIVATIVE else values

        if kind == DERIVATIVE and not q and process.mean > 0:
            return self._judged(*process.log_falling(transform, x))
        if not q and process.mean > 0 and process.decay:  # W has reached its limit here, by Lundberg's inequality
            x = np.minimum(x, FADED / process.decay)
        logs, errors = log_inverse(transform, x, self._root[0])
        return self._judged(logs, float(errors.max()))

    def _beyond(self, kind: int, x: Array) -> Array | float:
        logs = super()._beyond(kind, x)
        if not self._root[0]:
            return logs
        # Where W overflows, it is the logarithm whose relative error counts.
        level = min(float(x.max()), -_LOG_LEAST_FLOAT / self._root[0])
        return self._judged(np.asarray(logs), level * self._process.root_error(self.q, *self._root) + 1e-13)

    def _judged(self, logs: Array, error: float) -> Array:
        _TOLERANCE.judge(logs, error, "the scale function", _REMEDY)
        self._error = max(self._error, error)
        return logs

    def _at_zero(self, kind: int) -> float:
        process = self._process
        if kind == VALUE:
            return 1 / process.drift
        if process.drift < math.inf:
            return (process.jump_rate + self.q) / process.drift**2
        return 1 / process.diffusion if process.diffusion else math.inf

    def _final_slope(self) -> float:
        """The limit of s² / ψ(s) at 0."""
        raise AccuracyError(f"x is inf, where the derivative is not known from an exponent with mean 0; {_REMEDY}")
