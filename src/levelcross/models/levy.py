"""Lévy processes with no upward jumps."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from levelcross._pickling import Recipe, answered, built
from levelcross._types import LawLike, Values, elementwise
from levelcross.analysis.levy import dividends
from levelcross.analysis.levy.exponent import ExponentProcess
from levelcross.analysis.levy.jumps import JumpProcess
from levelcross.analysis.levy.process import LevyGrowth, Process, ScaleFunction, log_reach_probability
from levelcross.analysis.levy.surplus import SurplusBeforeRuin, deficit_law
from levelcross.errors import ModelError, UnsupportedError
from levelcross.parts import checks
from levelcross.parts.frozen import Frozen, describe
from levelcross.parts.laws.builtin import as_law
from levelcross.results.arguments import broadcast, levels
from levelcross.results.distribution import Distribution


class LevyProcess(Frozen):
    """A drift, plus a Brownian motion, less the jumps of a compound Poisson process.

    Args:
        drift: The rate at which it climbs between jumps. Without a Gaussian part it must be positive.
        jump_rate: Jumps per unit time.
        jumps: The law of a jump's size. Sizes are positive, and the jumps go down.
        sigma: The standard deviation of the Gaussian part over one unit of time.

    Examples:
        >>> print(f"{lc.LevyProcess(2.0, 1.0, stats.expon()).ruin_probability(2.0):.6f}")
        0.183940
    """

    _fields: ClassVar[tuple[str, ...]] = ("drift", "jump_rate", "jumps", "sigma")
    _positional = 3
    _defaults: ClassVar = {"jumps": None, "sigma": 0}
    drift: float
    jump_rate: float
    jumps: LawLike | None
    sigma: float
    _process: Process

    def __init__(self, drift: float, jump_rate: float = 0, jumps: LawLike | None = None, *, sigma: float = 0) -> None:
        if not (checks.is_number(drift) and math.isfinite(drift)):
            raise ModelError(f"drift is {describe(drift)}; give a finite number")
        rate = checks.number(jump_rate, "jump_rate")
        deviation = checks.number(sigma, "sigma")
        if deviation and not 1e-150 < deviation < 1e150:
            raise ModelError(f"sigma is {describe(sigma)}, whose square is out of range; give 0, or change the units")
        if drift <= 0 and not deviation:
            raise ModelError(
                f"drift is {describe(drift)} and sigma is 0, so the process never rises; make one of them positive"
            )
        if rate and jumps is None:
            raise ModelError(f"jump_rate is {describe(jump_rate)} but jumps is None; give the law of their size")
        process = JumpProcess(float(drift), rate, None if jumps is None else as_law(jumps, "jumps"), deviation)
        self.__dict__.update(drift=drift, jump_rate=jump_rate, jumps=jumps, sigma=sigma, _process=process)

    @staticmethod
    def from_exponent(psi: Callable[[Any], Any]) -> LevyProcess:
        """The process with this Laplace exponent, `psi(s) = log E exp(s X(1))`.

        Args:
            psi: It must take complex s with a positive real part, as NumPy's functions do.

        Examples:
            >>> print(f"{lc.LevyProcess.from_exponent(lambda s: s**1.5).scale_function()(4.0):.6f}")
            2.256758
        """
        return _FromExponent(psi)

    def exponent(self, s: ArrayLike) -> Values | np.complex128 | NDArray[np.complex128]:
        """`ψ(s) = log E exp(s X(1))`, for real s, or complex s with a real part of at least 0. It may be `inf`.

        Examples:
            >>> print(f"{lc.LevyProcess(2.0, 1.0, stats.expon()).exponent(1.0):.6f}")
            1.500000
        """
        points = np.asarray(s) if np.iscomplexobj(s) else levels(s, "s")
        if not np.isfinite(points).all():
            raise ModelError(f"s is {describe(s)}; give finite numbers")
        return self._process.exponent(points.ravel()).reshape(points.shape)[()]

    @elementwise
    def right_inverse(self, q: ArrayLike) -> Values:
        """`Φ(q)`, the largest s with `ψ(s) = q`.

        Examples:
            >>> print(f"{lc.LevyProcess(2.0, 1.0, stats.expon()).right_inverse(1.5):.6f}")
            1.000000
        """
        rates = levels(q, "q", least=0.0)
        roots = [self._process.root(rate)[0] if rate < math.inf else rate for rate in rates.ravel().tolist()]
        return np.array(roots).reshape(rates.shape)[()]

    def scale_function(self, q: float = 0) -> ScaleFunction:
        """The function W whose Laplace transform is `1 / (ψ(s) − q)`, with `.derivative`, `.z`, `.log` and `.error`.

        Examples:
            >>> print(f"{lc.LevyProcess(2.0, 1.0, stats.expon()).scale_function()(2.0):.6f}")
            0.816060
        """
        function = self._process.scale_function(checks.number(q, "q"))
        function._recipe = answered(self, "scale_function", q)
        return function

    def reach_probability(self, start: ArrayLike, upper: ArrayLike, q: float = 0) -> Values:
        """The chance of reaching `upper` from `start` before going below 0, discounted at rate q until then.

        That is `W(start) / W(upper)`. With `upper=inf` and q = 0 it is the chance of never going below 0.

        Examples:
            >>> print(f"{lc.LevyProcess(0.0, sigma=1.0).reach_probability(1, 4):.6f}")
            0.250000
        """
        function = self.scale_function(q)
        starts, uppers = broadcast(start=levels(start, "start"), upper=levels(upper, "upper", least=0.0))
        chances = np.where(starts >= uppers, 1.0, 0.0)
        inside = (starts >= 0) & (starts < uppers)
        if inside.any():
            chances[inside] = np.exp(log_reach_probability(function, starts[inside], uppers[inside]))
        return chances[()]

    def ruin_probability(self, capital: ArrayLike, *, discount: float = 0) -> Values:
        """The chance of ever going below 0. It is 1 unless the process rises on average.

        Args:
            capital: The level at time 0.
            discount: A rate, which makes this `E[exp(-discount * time); ruin]`.

        Examples:
            >>> print(f"{lc.LevyProcess(0.0, sigma=1.0).ruin_probability(1, discount=0.5):.6f}")
            0.367879
        """
        return self._process.ruin_probability(levels(capital, "capital"), checks.number(discount, "discount"))

    def surplus_before_ruin(self, capital: float, upper: float = math.inf) -> SurplusBeforeRuin:
        """The law of the level just before ruin, on the event that ruin comes before `upper` is reached.

        It is defective: `cdf(y)` is the chance of ruin first and from a level of at most y, `.probability` is its whole
        mass, and `.given_ruin()` is the proper law. A Gaussian part gives it an atom at 0. `joint_sf(surplus, deficit)`
        and `joint_pdf` give the joint law with the deficit.

        Examples:
            >>> print(f"{lc.LevyProcess(2.0, 1.0, stats.expon()).surplus_before_ruin(0).probability:.6f}")
            0.500000
        """
        law = self._surplus(capital, upper, "surplus_before_ruin()")
        law._recipe = answered(self, "surplus_before_ruin", capital, upper)
        return law

    def deficit_at_ruin(self, capital: float, *, upper: float = math.inf) -> Distribution:
        """The law of how far below 0 the process lands, given ruin before `upper`. A Gaussian part gives an atom at 0.

        Examples:
            >>> print(f"{lc.LevyProcess(2.0, 1.0, stats.expon()).deficit_at_ruin(3).mean():.6f}")
            1.000000
        """
        law = deficit_law(self._surplus(capital, upper, "deficit_at_ruin()").given_ruin())
        law._recipe = answered(self, "deficit_at_ruin", capital, upper=upper)
        return law

    def dividends(self, capital: ArrayLike, *, barrier: float, discount: float) -> Values:
        """The expected present value, until ruin, of all that is paid out to keep the process from passing a barrier.

        Args:
            capital: The level at time 0. What exceeds the barrier is paid at once.
            barrier: A finite level.
            discount: The force of interest.

        Examples:
            >>> print(f"{lc.LevyProcess(1.5, 1.0, stats.expon()).dividends(2, barrier=8, discount=0.03):.6f}")
            8.649096
        """
        growth = LevyGrowth(self._process, checks.number(discount, "discount"))
        return dividends.dividends(growth, capital, barrier)

    def best_barrier(self, *, discount: float) -> float:
        """The barrier that pays the most from any capital below it: the highest level at which W′ is least.

        Args:
            discount: The force of interest, above 0.

        Examples:
            >>> print(f"{lc.LevyProcess(1.0, sigma=1.0).best_barrier(discount=0.1):.6f}")
            2.819831
        """
        return dividends.best_barrier(LevyGrowth(self._process, checks.number(discount, "discount", positive=True)))

    def _surplus(self, capital: float, upper: float, call: str) -> SurplusBeforeRuin:
        start = checks.number(capital, "capital")
        top = checks.number(upper, "upper", infinite=True)
        if start > top:
            raise ModelError(f"capital is {describe(capital)}, above upper = {describe(upper)}; give at most that")
        if not isinstance(self._process, JumpProcess):
            raise UnsupportedError(
                f"{call} needs the law of the jumps, which an exponent does not show; "
                "use LevyProcess(drift, jump_rate, jumps), or ruin_probability()"
            )
        return SurplusBeforeRuin(self._process, start, top)


class _FromExponent(LevyProcess):
    _fields = ("psi",)
    psi: Callable[[Any], Any]

    def __init__(self, psi: Callable[[Any], Any]) -> None:
        if not callable(psi) or isinstance(psi, type):
            raise ModelError(f"psi is {describe(psi)}; give a function of s, such as lambda s: s**1.5")
        self.__dict__.update(psi=psi, _process=ExponentProcess(psi))

    def __repr__(self) -> str:
        return f"LevyProcess.from_exponent({describe(self.psi)})"

    def __reduce__(self) -> Recipe:
        return built("LevyProcess.from_exponent", {"psi": self.psi})
