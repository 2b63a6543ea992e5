"""A drift, a Brownian motion, and compound Poisson jumps downward."""

from __future__ import annotations

import math
import threading
from functools import cached_property

import numpy as np

from levelcross._core.quadrature import Table
from levelcross._core.scale import DERIVATIVE, VALUE, ScaleSolver
from levelcross._core.scaled import Scaled
from levelcross._core.volterra import Source
from levelcross._types import Array
from levelcross.analysis.levy.ladder import Ladder
from levelcross.analysis.levy.process import MOST_NEWTON_STEPS, Process, ScaleFunction
from levelcross.errors import AccuracyError, ModelError, UnsupportedError
from levelcross.parts.arrivals import Poisson
from levelcross.parts.laws.base import Law
from levelcross.parts.laws.tail_kind import tail_kind
from levelcross.parts.laws.transforms import FADED, Transforms
from levelcross.parts.policies import AcceptAll
from levelcross.parts.rates import Rate
from levelcross.parts.system import System
from levelcross.results import accuracy
from levelcross.solvers.equation import Equation
from levelcross.solvers.march.profile import PAST, Profile
from levelcross.solvers.refining import FEW_ROUNDINGS, SAFETY, MarchSettings, Refining, log_distance

_UNIT = Rate(1.0, "speed")
_PLAIN = Poisson(_UNIT), AcceptAll()
_NO_BREAKPOINTS = np.empty(0), np.empty(0)
#: The error of a value below this is not judged: as a float it has few digits left anyway.
_LOG_SMALLEST = -700.0
#: A generating function above this counts as infinite.
_AS_GOOD_AS_INFINITE = 1e250
#: A chance of ruin is taken as the known total less an integral only while that leaves five digits.
_LOG_LEAST_DIFFERENCE = -25.0
#: The relative error of that total, which comes from the mean.
_TOTAL_ERROR = 1e-14
#: W is far from overflow up to this many e-folds, so its asymptote, and the root that it takes, are not yet needed.
_SAFE_EFOLDS = 200.0


class JumpProcess(Process):
    """The process with exponent `drift s + sigma² s² / 2 − jump_rate (1 − E exp(−s jump))`."""

    def __init__(self, drift: float, jump_rate: float, jumps: Law | None, sigma: float) -> None:
        if jumps is None or not jump_rate or jumps.constant == 0:
            jump_rate, jumps = 0.0, None
        self.drift, self.jump_rate, self.jumps, self.sigma = drift, jump_rate, jumps, sigma
        self.diffusion = sigma * sigma / 2
        self.tolerance = accuracy.tolerance(None, jumps)
        if jumps is not None:
            self.length = jumps.scale
        self._lock = threading.RLock()

    @cached_property
    def mean(self) -> float:  # type: ignore[override]
        """Zero if that is what it is to within rounding."""
        mean = self.drift - self.jump_rate * self.jumps.mean() if self.jumps else self.drift
        return mean if abs(mean) > FEW_ROUNDINGS * abs(self.drift) else 0.0

    @cached_property
    def kinks(self) -> Array:  # type: ignore[override]
        return self.jumps.atoms.positions if self.jumps else np.empty(0)

    @cached_property
    def _transforms(self) -> Transforms:
        assert self.jumps is not None
        return Transforms(self.jumps)

    def exponent(self, s: Array) -> Array:
        if (s.real[s.imag != 0] < 0).any():
            raise ModelError(f"s is {s[(s.real < 0) & (s.imag != 0)][0]:g}; give a complex s a real part of at least 0")
        values, right = np.zeros(s.shape, s.dtype), (s.real >= 0) & (s != 0)
        with self._lock, np.errstate(over="ignore"):
            if right.any():
                values[right] = s[right] * self._quotient(s[right])[0]
            values[s.real < 0] = [self._exponent_below_zero(rate) for rate in (-s.real[s.real < 0]).tolist()]
        return values

    def _quotient(self, s: Array) -> tuple[Array, Array]:
        """ψ(s) / s, and s times its derivative. Near 0 the first starts from the mean, so that nothing cancels."""
        if self.jumps is None:
            return self.drift + self.diffusion * s, self.diffusion * s
        kept, lost, weighted = self._transforms.discounted(s)
        quotients = self.drift - self.jump_rate * kept
        if (close := abs(lost) < abs(kept)).any():
            quotients[close] = self.mean + self.jump_rate * lost[close]
        return quotients + self.diffusion * s, self.diffusion * s + self.jump_rate * weighted

    def _exponent_below_zero(self, rate: float) -> float:
        grown = 0.0
        if self.jumps is not None:
            decay = tail_kind(self.jumps).decay
            if math.isnan(decay):
                raise UnsupportedError(
                    f"s is {-rate:g}, and the jumps' tail cannot be told to be light; give s above 0"
                )
            grown = self._transforms.grown(rate, enough=_AS_GOOD_AS_INFINITE)[0] if rate < decay else math.inf
        if grown > _AS_GOOD_AS_INFINITE:
            return math.inf
        return rate * (self.diffusion * rate + self.jump_rate * grown - self.mean)

    def root_bound(self, q: float) -> float:
        """Φ(q) if every jump were fatal, which is no less than it is."""
        rate = self.jump_rate + q
        radical = math.hypot(self.drift, self.sigma * math.sqrt(2 * rate))
        return 2 * rate / (self.drift + radical) if self.drift > 0 else (radical - self.drift) / (2 * self.diffusion)

    def root(self, q: float) -> tuple[float, float]:
        if not q and self.mean >= 0:
            return 0.0, self.mean
        s = self.root_bound(q)
        with self._lock:
            for _ in range(
                MOST_NEWTON_STEPS
            ):  # Newton's method falls to the root of a convex function without overshooting
                quotient, bend = (float(part[0]) for part in self._quotient(np.array([s])))
                step = (q + s * bend) / (quotient + bend)
                if not 0 < step < s * (1 - FEW_ROUNDINGS):
                    return s, q / s + bend
                s = step
        raise AccuracyError(f"the root of the exponent for q = {q:g} is too small to find; give a larger q")

    def solver(
        self,
        q: float,
        mesh: MarchSettings,
        *,
        kernel: Table | None = None,
        drift: float | None = None,
        settles: bool = True,
    ) -> ScaleSolver:
        """A new solver.

        Args:
            q: The killing rate.
            mesh: Its settings.
            kernel: With `drift`, these make it the solver of another process that is rough at the same places.
            drift: See `kernel`.
            settles: Whether it may stop once it has met its asymptote.
        """
        line = self.line if settles and not q and self.mean >= 0 else None
        if self.jumps is None:
            rate = self.root_bound(q) or (self.drift / self.diffusion if self.diffusion else 0.0)
            length, breakpoints = 1 / (rate or 1.0), _NO_BREAKPOINTS
        else:
            equation = Equation(System(_PLAIN[0], self.jumps, _PLAIN[1], _UNIT))
            kernel, length, breakpoints = kernel or equation.kernel.table, self.jumps.scale, equation.breakpoints
        drift = self.drift if drift is None else drift
        return ScaleSolver(
            kernel, drift, self.jump_rate, self.sigma, q, length=length, mesh=mesh, breakpoints=breakpoints, line=line
        )

    @cached_property
    def line(self) -> tuple[float, float]:
        """The intercept and slope of the asymptote of W for q = 0, if the mean is at least 0."""
        if self.mean > 0:
            return 1 / self.mean, 0.0
        second, third = (self.jump_rate * self.jumps.moment(k) if self.jumps else 0.0 for k in (2, 3))
        slope = 1 / (self.diffusion + second / 2)
        return (third / 6 * slope**2 if third < math.inf else 0.0), slope

    def own_error(self, level: float) -> float:
        """The error that the low-order solution does not show."""
        return self.jumps.table_error(level) if self.jumps else 0.0

    def scale_function(self, q: float) -> ScaleFunction:
        return _Marched(self, q)

    @cached_property
    def _profiles(self) -> Refining[Profile]:
        def build(mesh: MarchSettings) -> Profile:
            solver = self.solver(0.0, mesh)
            scale, span = (self.jumps.scale, self.jumps.span) if self.jumps else (solver.length, 0.0)
            profile = Profile(solver.march(True), 0.0, math.inf, scale, self.tolerance.rtol, horizon=span, regular=True)
            profile.crossings = profile.march.solution(0, mesh.sloan)
            return profile

        return Refining(build, self.tolerance, self.jumps)

    def log_ruin(self, capital: Array) -> Array:
        """The mean times the integral of W′ beyond the capital, summed from the right."""
        if self.jumps is None:
            return -self.drift / self.diffusion * capital if self.diffusion else np.full(capital.shape, -math.inf)
        unit = Scaled(1 / self.mean)  # W rises to this from its value at zero
        at_zero = 0.0 if self.diffusion else 1 / self.drift
        highest = float(capital.max())

        def question(profile: Profile) -> tuple[Array, float]:
            slopes = profile.crossings
            closed = profile.integral(slopes, highest)
            if closed is None:
                raise AccuracyError("the jumps' tail falls too slowly for the chance of ruin to be summed")
            # What lies beyond the front is extrapolated; or, if that is much, it is what the known total leaves.
            rest = profile.beyond(slopes)
            left = unit - at_zero - slopes.integral()
            if left.log > unit.log + _LOG_LEAST_DIFFERENCE:
                by_difference = slopes.integral(highest) + left
                if by_difference.error + _TOTAL_ERROR * float(unit / by_difference) < closed.error:
                    rest, closed = left, by_difference
            own, low_order = (
                np.logaddexp(slopes.above(capital, unit, log=True, low_order=lane), (rest / unit).log)
                for lane in (False, True)
            )
            error = max(log_distance(own, low_order, _LOG_SMALLEST), closed.error if closed.log > _LOG_SMALLEST else 0)
            # Near a mean of 0, its rounding is a large share of it, and moves the rate of decay by as much.
            rounding = FEW_ROUNDINGS * abs(self.drift / self.mean) * min(-float(own.min()), -_LOG_SMALLEST)
            return own, error + rounding + profile.march.worst + self.own_error(highest)

        return self._profiles.answer(question, "the chance of ruin")

    def log_discounted_ruin(self, capital: Array, q: float) -> Array:
        """It solves `σ² m′ / 2 + (c + σ²Φ / 2) m = λ H + λ ∫ k(x − y) m(y) dy`, in the terms of `ladder`."""
        root = self.root(q)[0]
        drift = self.drift + self.diffusion * root
        if self.drift < 0:  # the same number, from ψ(Φ) = q, as a sum of positive terms
            drift = q / root + self.jump_rate * (self._mean_of_ladder(root) if self.jumps else 0.0)
        if self.jumps is None:
            return -drift / self.diffusion * capital if self.diffusion else np.full(capital.shape, -math.inf)
        jumps, ladder = self.jumps, Ladder(self.jumps, root)
        kernel = ladder.kernel()
        source = Source(table=ladder.tail(), factor=self.jump_rate, initial=1.0 if self.diffusion else 0.0)
        highest = float(capital.max())

        def build(mesh: MarchSettings) -> Profile:
            march = self.solver(0.0, mesh, kernel=kernel, drift=drift).march_from(source)
            profile = Profile(march, 0.0, math.inf, jumps.scale, self.tolerance.rtol, horizon=jumps.span, regular=True)
            profile.crossings = march.solution(0, mesh.sloan)
            return profile

        def question(profile: Profile) -> tuple[Array, float]:
            profile.reach(highest * (1 + PAST) + PAST * jumps.scale)
            own, low_order = (profile.crossings.values(capital, log=True, low_order=lane) for lane in (False, True))
            return own, log_distance(own, low_order, _LOG_SMALLEST) + profile.march.worst + self.own_error(highest)

        return Refining(build, self.tolerance, jumps).answer(question, "the discounted chance of ruin")

    def _mean_of_ladder(self, root: float) -> float:
        with self._lock:
            return float(self._transforms.discounted(root).kept[0])

    def drop_probability(self, drop: Array, rise: Array) -> Array:
        """The chance of falling by more than `drop` before rising by `rise`, if there is no Gaussian part.

        It is `1 − W(drop) / W(drop + rise)`, found from the integrals of W′ on either side of `drop`.
        """
        if root := self.root(0.0)[0]:  # further out, W is an exponential to within rounding
            drop, rise = np.minimum(drop, 1.5 * FADED / root), np.minimum(rise, FADED / root)
        ends = drop + rise

        def question(solver: ScaleSolver) -> tuple[Array, float]:
            slopes = solver.reach(True, float(ends.max()) * (1 + PAST))
            chances = []
            for lo, hi, width in zip(drop.tolist(), ends.tolist(), rise.tolist(), strict=True):
                beyond = slopes.integral(lo, hi) * (width / (hi - lo)) if hi > lo else slopes.at(lo) * width
                chances.append(beyond / (beyond + slopes.integral(0.0, lo) + 1 / self.drift))
            distance = max((chance.error for chance in chances if chance.log > _LOG_SMALLEST), default=0.0)
            error = SAFETY * distance + solver.march(True).worst + self.own_error(float(ends.max()))
            return np.clip([float(chance) for chance in chances], 0.0, 1.0), error

        solvers = Refining(lambda mesh: self.solver(0.0, mesh, settles=self.mean > 0), self.tolerance, self.jumps)
        return solvers.answer(question, "the exit probability")


class _Marched(ScaleFunction):
    """A scale function from the solver."""

    _process: JumpProcess

    def __init__(self, process: JumpProcess, q: float) -> None:
        super().__init__(process, q)
        self._solvers = Refining(lambda mesh: process.solver(q, mesh), process.tolerance, process.jumps)
        bound = process.root_bound(q) if q or process.mean < 0 else 0.0
        self._surely_near = _SAFE_EFOLDS / bound if bound else math.inf

    @property
    def error(self) -> float:
        if not self._solvers.error:
            self(self._solvers.solution.length * np.array([0.6, 1.7, 3.9]))
        return self._solvers.error or FEW_ROUNDINGS

    def _near(self, kind: int, x: Array) -> Array:
        def question(solver: ScaleSolver) -> tuple[Array, float]:
            logs, distance = solver.logs(kind, x)
            return logs, SAFETY * distance + 256 * FEW_ROUNDINGS + self._process.own_error(0.0)

        return self._solvers.answer(question, "the scale function")

    def _at_zero(self, kind: int) -> float:
        process = self._process
        if process.diffusion:
            return 1 / process.diffusion if kind == DERIVATIVE else 0.0
        if kind == VALUE:
            return 1 / process.drift
        jumps = process.jump_rate * (1 - process.jumps.mass_at(0.0)) if process.jumps else 0.0
        return (jumps + self.q) / process.drift**2

    def _final_slope(self) -> float:
        slope = self._process.line[1]
        return math.log(slope) if slope else -math.inf
