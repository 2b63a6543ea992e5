"""Lévy processes with no upward jumps."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from levelcross._types import LawLike
from levelcross.analysis.levy.exponent import ExponentProcess
from levelcross.analysis.levy.jumps import JumpProcess
from levelcross.analysis.levy.process import Process, ScaleFunction
from levelcross.analysis.levy.surplus import SurplusBeforeRuin
from levelcross.errors import ModelError, UnsupportedError
from levelcross.parts import checks
from levelcross.parts.frozen import Frozen, describe
from levelcross.parts.laws.builtin import as_law
from levelcross.results.arguments import broadcast, levels


class LevyProcess(Frozen):
    """A drift, plus a Brownian motion, less the jumps of a compound Poisson process.

    Args:
        drift: The rate at which it climbs between jumps. Without a Gaussian part it must be positive.
        jump_rate: Jumps per unit time.
        jumps: The law of a jump's size. Sizes are positive, and the jumps go down.
        sigma: The standard deviation of the Gaussian part over one unit of time.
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
        rate, deviation = checks.number(jump_rate, "jump_rate"), checks.number(sigma, "sigma")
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
            psi: It must take complex s with a positive real part, as NumPy's functions do: `lambda s: s**1.5`.
        """
        return _FromExponent(psi)

    def exponent(self, s: ArrayLike) -> Any:
        """`ψ(s) = log E exp(s X(1))`, for real s, or complex s with a real part of at least 0. It may be `inf`."""
        points = np.asarray(s) if np.iscomplexobj(s) else levels(s, "s")
        if not np.isfinite(points).all():
            raise ModelError(f"s is {describe(s)}; give finite numbers")
        return self._process.exponent(points.ravel()).reshape(points.shape)[()]

    def right_inverse(self, q: ArrayLike) -> Any:
        """`Φ(q)`, the largest s with `ψ(s) = q`."""
        rates = levels(q, "q", least=0.0)
        roots = [self._process.root(rate)[0] if rate < math.inf else rate for rate in rates.ravel().tolist()]
        return np.array(roots).reshape(rates.shape)[()]

    def scale_function(self, q: float = 0) -> ScaleFunction:
        """The function W whose Laplace transform is `1 / (ψ(s) − q)`, with `.derivative`, `.z`, `.log` and `.error`."""
        function = self._process.scale_function(checks.number(q, "q"))
        function._recipe = (type(self).scale_function, (self, q))
        return function

    def reach_probability(self, start: ArrayLike, upper: ArrayLike, q: float = 0) -> Any:
        """The chance of reaching `upper` from `start` before going below 0, discounted at rate q until then.

        That is `W(start) / W(upper)`. With `upper=inf` and q = 0 it is the chance of never going below 0.
        """
        function = self.scale_function(q)
        starts, uppers = broadcast(start=levels(start, "start"), upper=levels(upper, "upper", least=0.0))
        chances = np.where(starts >= uppers, 1.0, 0.0)
        if (inside := (starts >= 0) & (starts < uppers)).any():
            chances[inside] = np.exp(function._log_ratio(starts[inside], uppers[inside]))
        return chances[()]

    def ruin_probability(self, capital: ArrayLike) -> Any:
        """The chance of ever going below 0. It is 1 unless the process rises on average."""
        capitals = levels(capital, "capital")
        chances = np.ones(capitals.shape)
        if self._process.mean > 0:
            chances[capitals == math.inf] = 0.0
            if (inside := (capitals >= 0) & (capitals < math.inf)).any():
                chances[inside] = np.exp(np.minimum(self._process.log_ruin(capitals[inside]), 0.0))
        return chances[()]

    def surplus_before_ruin(self, capital: float, upper: float = math.inf) -> SurplusBeforeRuin:
        """The law of the level just before ruin, on the event that ruin comes before `upper` is reached.

        It is defective: `cdf(y)` is the chance of ruin first and from a level of at most y, `.probability` is its whole
        mass, and `.given_ruin()` is the proper law. A Gaussian part gives it an atom at 0.
        """
        start, top = checks.number(capital, "capital"), checks.number(upper, "upper", infinite=True)
        if start > top:
            raise ModelError(f"capital is {describe(capital)}, above upper = {describe(upper)}; give at most that")
        if not isinstance(self._process, JumpProcess):
            raise UnsupportedError(
                "surplus_before_ruin() needs the law of the jumps, which an exponent does not show; "
                "use LevyProcess(drift, jump_rate, jumps), or ruin_probability()"
            )
        law = SurplusBeforeRuin(self._process, start, top)
        law._recipe = (type(self).surplus_before_ruin, (self, capital, upper))
        return law


class _FromExponent(LevyProcess):
    _fields = ("psi",)
    psi: Callable[[Any], Any]

    def __init__(self, psi: Callable[[Any], Any]) -> None:
        if not callable(psi) or isinstance(psi, type):
            raise ModelError(f"psi is {describe(psi)}; give a function of s, such as lambda s: s**1.5")
        self.__dict__.update(psi=psi, _process=ExponentProcess(psi))

    def __repr__(self) -> str:
        return f"LevyProcess.from_exponent({describe(self.psi)})"
