"""The search for the point at which the loss just meets a target."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from levelcross.analysis.sizing.curve import balance_of
from levelcross.errors import AccuracyError, ModelError, UnstableError
from levelcross.parts import checks
from levelcross.parts.frozen import describe
from levelcross.parts.system import System
from levelcross.results.accuracy import Tolerance

#: The relative width at which a bracket is closed.
_WIDTH = 1e-11
#: Kept between an answer's loss and the target, so that a model which differs only by rounding meets it too.
_MARGIN = 1e-12
#: Losses within this factor of each other, at points far apart, have reached their floor but for the last digits.
_LEVELLING = math.log(1.05)


class Trial(NamedTuple):
    """One solve.

    Attributes:
        excess: The logarithm of the loss, with its error added, over the target. The target is met at 0 or less.
        log_loss: The logarithm of the loss itself.
    """

    excess: float
    log_loss: float
    error: float


class Search:
    """Solves a family of systems that differ in one number, and remembers each.

    Args:
        name: What the number is, for messages.
        system_at: The system for a value of it.
        loss: The target.
    """

    def __init__(self, name: str, system_at: Callable[[float], System], loss: Any) -> None:
        if not (checks.is_number(loss) and 0 < loss < 1):
            raise ModelError(f"loss is {describe(loss)}; give a target above 0 and below 1, such as 1e-6")
        self.name, self.target, self._system_at = name, float(loss), system_at
        self.trials: dict[float, Trial] = {}
        self._tolerance = Tolerance()

    def trial(self, value: float) -> Trial:
        """A system with no steady state counts as losing everything."""
        if value not in self.trials:
            try:
                balance, self._tolerance = balance_of(self._system_at(value))
                log_loss, error = min(balance.loss.log, 0.0) if float(balance.loss) >= 0 else -math.inf, balance.error
            except UnstableError:
                log_loss, error = 0.0, 0.0
            if not error < 0.5:
                raise AccuracyError(f"the loss at {self.name} {value:g} cannot be found to one digit; use simulate()")
            excess = max(log_loss - math.log(self.target), -1000.0) + error + _MARGIN
            self.trials[value] = Trial(excess, log_loss, error)
        return self.trials[value]

    def excess(self, value: float) -> float:
        """See `Trial`."""
        return self.trial(value).excess

    def meets(self, value: float) -> bool:
        """Whether the loss there is at most the target, whatever the sign of its error."""
        return self.excess(value) <= 0

    def has_settled(self, first: float, second: float) -> bool:
        """Whether the losses at two points are the same, as far as their errors let one tell."""
        a, b = self.trial(first), self.trial(second)
        return a.log_loss == b.log_loss or abs(a.log_loss - b.log_loss) <= 1e-9 + a.error + b.error

    def is_levelling(self, first: float, second: float) -> bool:
        """Whether they are nearly the same."""
        return abs(self.trial(first).log_loss - self.trial(second).log_loss) < _LEVELLING

    def boundary(self, missed: float, met: float) -> float:
        """A point that meets the target, between these two and next to one that misses it."""
        from scipy.optimize import brentq

        def follow(value: float) -> float:
            nonlocal missed, met
            trial = self.trial(value)
            if min(missed, met) < value < max(missed, met):
                missed, met = (missed, value) if trial.excess <= 0 else (value, met)
            return 0.0 if self._is_close(trial) else trial.excess

        while max(missed, met) > max(4 * min(missed, met), 1e-290):
            follow(math.sqrt(missed) * math.sqrt(met) or max(missed, met) / 16)
        brentq(follow, missed, met, xtol=1e-300, rtol=_WIDTH, maxiter=200, disp=False)
        if not self._is_close(self.trial(met)) and abs(met - missed) <= 4 * _WIDTH * met:
            # The loss jumps here, and most likely at a number with few digits.
            short = float(f"{met:.10g}")
            if abs(short - met) <= 8 * _WIDTH * met and self.meets(short):
                return short
        return met

    def answer(self, value: float) -> float:
        """The value, with a warning or an error if its loss is not known well enough."""
        return self._tolerance.judge(
            value, self.trial(value).error, f"the loss at {self.name} {value:g}", "see simulate()"
        )

    @property
    def floor(self) -> float:
        """The lowest loss found."""
        return math.exp(min(trial.log_loss for trial in self.trials.values()))

    def unreachable(self, remedy: str, floor: float | None = None) -> ModelError:
        """The error for a target below the floor."""
        cause = f"the loss has a floor of {self.floor if floor is None else floor:.6g}"
        return ModelError(f"loss is {self.target:g}, which no {self.name} meets: {cause}; {remedy}")

    @staticmethod
    def _is_close(trial: Trial) -> bool:
        """Whether going nearer to the target would only follow the solver's error."""
        return -max(trial.error, _MARGIN) <= trial.excess <= 0
