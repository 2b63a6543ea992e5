"""The search for the value at which a target is just met. It knows nothing of how the measures are found."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from levelcross.analysis.sizing.goals import NAMES, Goal, Sought, driving, may_turn
from levelcross.errors import AccuracyError, ModelError, UnstableError

#: The relative width at which a bracket is closed, unless the caller gives one.
FINEST_WIDTH = 1e-11
#: Kept between an answer's measure and its bound, so that a model which differs only by rounding meets it too.
_MARGIN = 1e-12
#: Measures within this factor of each other, at points far apart, have reached their floor but for the last digits.
_LEVELLING = math.log(1.05)
#: Measures this close count as the same, whatever their errors.
_SAME = 1e-9
#: An excess is kept within this, so that a measure of zero or infinity can still be compared.
_MOST_EXCESS = 1000.0
#: A bracket whose ends differ by more than this factor is cut in the logarithm.
_WIDE = 4.0
#: Nothing is sought below this, where floats begin to lose digits.
_TINIEST = 1e-290
#: The relative width to which the bottom of a valley is sought.
_VALLEY_WIDTH = 1e-3


class Reading(NamedTuple):
    """The logarithm of a measure, and its relative error."""

    log: float
    error: float = 0.0

    @staticmethod
    def of(measure: float, error: float = 0.0) -> Reading:
        """From the measure itself. One that is undefined, as the wait is if no job is admitted, counts as zero."""
        return Reading(math.log(measure) if measure > 0 else -math.inf, error)


#: From a value to the reading of any goal there. Either step may raise UnstableError.
Evaluator = Callable[[float], Callable[[Goal], Reading]]


class Trial(NamedTuple):
    """One evaluation, as its worst goal sees it.

    Attributes:
        excess: The logarithm of the measure, with its error added, over its bound. The target is met at 0 or less.
        error: That measure's relative error.
        readings: Of each goal that drives the search.
        is_stable: Whether there is a steady state.
    """

    excess: float
    error: float
    readings: dict[Goal, Reading]
    is_stable: bool = True


class Search:
    """Evaluates a family of systems that differ in one number, and remembers each.

    Args:
        sought: What the number is.
        evaluate: Gives the measures for a value of it.
        goals: All the parts of the target.
        width: The relative width within which the answer is wanted.
        is_smooth: Whether the measures have slopes that can be trusted. Those of a finite run are staircases.
    """

    def __init__(
        self, sought: Sought, evaluate: Evaluator, goals: tuple[Goal, ...], width: float, *, is_smooth: bool = True
    ) -> None:
        self.sought, self.name, self.width = sought, NAMES[sought], max(width, FINEST_WIDTH)
        self.is_yield = sought == "speed" and not driving(goals, sought)
        self.goals = goals if self.is_yield else driving(goals, sought)
        self.trials: dict[float, Trial] = {}
        self._evaluate, self._is_smooth = evaluate, is_smooth
        self._others = tuple(goal for goal in goals if goal not in self.goals)
        self._is_whole = sought in ("servers", "capacity")

    def through(self, evaluate: Evaluator, width: float) -> Search:
        """A new search for the same target, with other measures."""
        return Search(self.sought, evaluate, self.goals + self._others, width, is_smooth=self._is_smooth)

    def trial(self, value: float) -> Trial:
        """A system with no steady state counts as losing everything, and as never empty."""
        if value not in self.trials:
            try:
                read = self._evaluate(value)
                self.trials[value] = self._judge(value, {goal: read(goal) for goal in self.goals})
            except UnstableError:
                worst = {"idle": -math.inf, "mean_wait": math.inf}
                readings = {goal: Reading(worst.get(goal.name, 0.0)) for goal in self.goals}
                trial = self._judge(value, readings)._replace(is_stable=False)
                self.trials[value] = trial if self.is_yield or trial.excess > 0 else trial._replace(excess=_MOST_EXCESS)
        return self.trials[value]

    def _judge(self, value: float, readings: dict[Goal, Reading]) -> Trial:
        excess, error = -_MOST_EXCESS, 0.0
        for goal, reading in readings.items():
            if not reading.error < 0.5:
                raise AccuracyError(
                    f'{goal.name} at {self.name} {value:g} cannot be found to one digit; use method="simulate"'
                )
            if (own := self._excess(goal, reading)) > excess:
                excess, error = own, reading.error
        return Trial(excess, error, readings)

    def _excess(self, goal: Goal, reading: Reading) -> float:
        # An observed share that equals its bound meets it, though the two may have been rounded differently.
        margin = _MARGIN if self._is_smooth else -_MARGIN * (goal.name != "mean_wait") / 1000
        return min(max(reading.log - math.log(goal.bound), -_MOST_EXCESS), _MOST_EXCESS) + reading.error + margin

    def excess(self, value: float) -> float:
        """See `Trial`."""
        return self.trial(value).excess

    def meets(self, value: float) -> bool:
        """Whether the goals are met there, whatever the signs of the errors."""
        return self.excess(value) <= 0

    def bound(self, name: str) -> float | None:
        """That of the goal with this name, if it drives the search."""
        return next((goal.bound for goal in self.goals if goal.name == name), None)

    def has_settled(self, first: float, second: float) -> bool:
        """Whether two points are equally far from the target, as far as their errors let one tell."""
        a, b = self.trial(first), self.trial(second)
        return abs((a.excess - a.error) - (b.excess - b.error)) <= _SAME + a.error + b.error

    def is_levelling(self, first: float, second: float) -> bool:
        """Whether they are nearly so."""
        return abs(self.excess(first) - self.excess(second)) < _LEVELLING

    def has_turned(self, before: float, value: float) -> bool:
        """Whether the service level is missed at a value, and is worse than it was at the one before."""
        late = next((goal for goal in self.goals if goal.name == "share"), None)
        if late is None:
            return False
        earlier, later = self.trial(before).readings[late], self.trial(value).readings[late]
        return self._excess(late, later) > 0 and later.log > earlier.log + earlier.error + later.error + _SAME

    def first_bracket(self) -> tuple[float, float] | None:
        """The lowest value tried that meets the target, and the one before it."""
        return next((pair for pair in itertools.pairwise(sorted(self.trials)) if self.meets(pair[1])), None)

    def walk(self, start: float, further: Iterable[float]) -> tuple[float, float] | None:
        """Tries values until the verdict changes from that at the start. Returns the last two: missed, then met."""
        before = start
        for value in further:
            if self.meets(value) != self.meets(start):
                return (before, value) if self.meets(value) else (value, before)
            before = value
        return None

    def descend_valley(self) -> None:
        """Halves the stretches beside the best value tried, until one meets the target or none is left."""
        narrowest = _VALLEY_WIDTH**2 * min((value for value in self.trials if value), default=0.0)
        while True:
            values = sorted(self.trials)
            index = min(range(len(values)), key=lambda index: self.excess(values[index]))
            if self.meets(values[index]):
                return
            stretches = [
                (low, high)
                for low, high in itertools.pairwise(values[max(index - 1, 0) : index + 2])
                if high - low > (1 if self._is_whole else max(_VALLEY_WIDTH * high, narrowest))
            ]
            if not stretches:
                return
            self.trial(self._middle(*max(stretches, key=lambda ends: 1 - ends[0] / ends[1])))

    def boundary(self, missed: float, met: float) -> float:
        """A value that meets the target, between these two and next to one that misses it.

        Steps are by the secant. One that has not halved the bracket or the excess is followed by a bisection.
        """
        is_stuck = False
        while not self._is_closed(missed, met):
            value = None if is_stuck else self._secant_step(missed, met)
            value = self._middle(missed, met) if value is None else value
            gap, nearest = abs(met - missed), min(self.excess(missed), -self.excess(met))
            missed, met = (missed, value) if self.meets(value) else (value, met)
            is_stuck = abs(met - missed) > 0.6 * gap and not abs(self.excess(value)) < nearest / 2
        if not self._is_whole and abs(met - missed) <= FINEST_WIDTH * met and not self._is_within_error(met):
            # The measure jumps here, and most likely at a number with few digits.
            short = float(f"{met:.10g}")
            if abs(short - met) <= 8 * FINEST_WIDTH * met and self.meets(short):
                return short
        return met

    def is_near(self, met: float, slope: float) -> bool:
        """Whether a value meets the target and, at this slope of the excess, is well within the width of missing it."""
        allowance = abs(slope) * self.width * met / 2 - self.trial(met).error
        return self._is_smooth and (self._is_within_error(met) or -allowance <= self.excess(met) <= 0)

    def _is_within_error(self, value: float) -> bool:
        """Whether going nearer to the target would only follow the solver's error."""
        trial = self.trial(value)
        return self._is_smooth and -max(trial.error, _MARGIN) <= trial.excess <= 0

    def _is_closed(self, missed: float, met: float) -> bool:
        low, high = sorted((missed, met))
        if self._is_whole:
            return high - low <= self._whole_width(low)
        if high - low <= self.width * low or high < _TINIEST:
            return True
        if self._is_smooth and max(self.excess(missed), -self.excess(met)) <= self.trial(missed).error:
            return True  # the two ends differ by no more than the solver can tell
        is_local = high < 1.25 * low and self.excess(missed) < 1
        slope = (self.excess(missed) - self.excess(met)) / (high - low) if is_local else 0.0
        return self.is_near(met, slope)

    def _whole_width(self, number: float) -> int:
        """A solved answer is the very least whole number. A run has no more digits than its width."""
        return 1 if self._is_smooth else max(math.floor(self.width * number), 1)

    def _middle(self, first: float, second: float) -> float:
        low, high = sorted((first, second))
        middle = low + (high - low) / 2
        if high > _WIDE * low and not self._is_whole:
            middle = math.sqrt(low) * math.sqrt(high) or high / _WIDE**2
        return math.floor(middle) if self._is_whole else middle

    def _secant_step(self, missed: float, met: float) -> float | None:
        """A value just on the safe side of the root of the secant through the two best trials; None if it is no use."""
        low, high = sorted((missed, met))
        if high > _WIDE * low and not self._is_whole:
            return None
        best = missed if self.excess(missed) < -self.excess(met) else met
        other = min((value for value in self.trials if value != best), key=lambda value: abs(value - best))
        rise = self.excess(other) - self.excess(best)
        if not 0 < abs(rise) < _MOST_EXCESS / 2:
            return None
        root = best - self.excess(best) * (other - best) / rise
        if not low <= root <= high:
            return None
        if self.excess(met) < -_MOST_EXCESS / 2 and abs(root - met) < abs(root - missed):
            return None  # a measure of zero there says that the line falls too slowly
        if self._is_whole:
            return min(max(math.ceil(root), low + self._whole_width(low)), high - self._whole_width(low))
        nudge = self.width * root / 4
        return min(max(root + math.copysign(nudge, met - missed), low + nudge), high - nudge)

    def answer(self, value: float) -> float:
        """The value, if it has a steady state and the goals that did not drive the search hold there too."""
        if not self.trial(value).is_stable:
            raise UnstableError(f"there is no steady state at {self.name} {value:g}; give the work a finite limit")
        if self._others:
            read = self._evaluate(value)
            for goal in self._others:
                if self._excess(goal, reading := read(goal)) > 0:
                    raise self._conflict(value, goal, math.exp(reading.log))
        return value

    def _conflict(self, value: float, goal: Goal, measure: float) -> ModelError:
        readings = self.trial(value).readings
        if not readings:
            return ModelError(f"{goal.asked()}, which no {self.name} meets: {goal.best(measure)}; relax it")
        binding = max(readings, key=lambda goal: self._excess(goal, readings[goal]))
        side = "at most" if self.sought == "arrivals" else "at least"
        return ModelError(
            f"the target's parts conflict: {binding.asked()}, which needs the {self.name} to be {side} {value:.6g}, "
            f"but {goal.asked()}, and there it is already {measure:.6g}; relax one of them"
        )

    def floor(self, goal: Goal) -> float:
        """The lowest measure found."""
        return math.exp(min(min(trial.readings[goal].log for trial in self.trials.values()), math.log(1e308)))

    def unreachable(self, remedy: str, digits: int = 6) -> ModelError:
        """The error for a target that no trial has met. `digits` is how well the trials have found the floor."""
        # Where one of several goals turns, the trials have looked for all at once, and not for the best of each.
        knows_floors = len(self.goals) == 1 or not may_turn(self.goals, self.sought)
        for goal in self.goals if knows_floors else ():
            if all(self._excess(goal, trial.readings[goal]) > 0 for trial in self.trials.values()):
                return self.below_floor(goal, float(f"{self.floor(goal):.{digits}g}"), remedy)
        if not any(trial.is_stable for trial in self.trials.values()):
            return ModelError(f"no {self.name} gives a steady state; {remedy}")
        parts = " and ".join(goal.asked() for goal in self.goals)
        return ModelError(f"the target's parts conflict: {parts}, and no one {self.name} meets them all; relax one")

    def below_floor(self, goal: Goal, floor: float, remedy: str) -> ModelError:
        """The error for a goal that is known to be out of reach."""
        return ModelError(f"{goal.asked()}, which no {self.name} meets: {goal.best(floor)}; {remedy}")
