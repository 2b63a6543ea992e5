"""The law of the workload at a fixed or an exponential time, for Poisson arrivals."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from levelcross._types import Array
from levelcross.analysis.transient.at_time import SMALLEST_CHANCE, AtExponentialTime, AtFixedTime, AtTime, BothTails
from levelcross.analysis.transient.lattice_work import lattice_work
from levelcross.analysis.transient.setting import Setting, raising_rate
from levelcross.errors import AccuracyWarning, ModelError, UnsupportedError
from levelcross.numerics.tails import table_tail
from levelcross.parts import checks
from levelcross.parts.arrivals import Poisson
from levelcross.parts.frozen import describe
from levelcross.parts.laws.base import Law
from levelcross.parts.laws.builtin import as_law
from levelcross.parts.system import System
from levelcross.results import accuracy
from levelcross.results.distribution import Certain, Distribution

#: The law as a whole is solved to its tolerance of this chance. A smaller upper tail is then solved again by itself.
_BULK = 0.1
#: Counted in cell solves. No finer solution is tried once one took more than the first; or than the second, if its
#: error is over `_POOR` times the aim.
_MOST_WORK, _UTMOST_WORK, _POOR = 7_200, 20_000, 100.0
#: A density is one derivative rougher, so it aims this many times lower. At later times it is taken to stay below the
#: second multiple of one over the law's width.
_DENSITY_ALLOWANCE, _DENSITY_BOUND = 100.0, 1e3
#: `error` looks at this share of each cell, which is no node or edge; and on both sides of the strongest moving kinks,
#: at this share of the distance that they travel.
_PROBED_SHARE, _KINK_MARGIN = 0.41, 1e-3
#: An atom is the rise over this relative distance, and is listed only above the second number.
_ATOM_WIDTH, _LEAST_ATOM = 1e-11, 1e-9
#: The tail's shape is read where it is this many times what the mesh leaves out, so the mesh's end does not show.
_CLEAR_OF_END = 1e9
#: It is that of one long job if the logarithm of their ratio moves by less than this from one edge to the next.
_PARALLEL = 1e-3
#: So many quantiles of one call are checked, spread over their range.
_CHECKED_QUANTILES = 64
_REMEDY = "average over sample_path()"

#: Values and their relative errors.
Estimate = tuple[Array, Array]


def transient(system: System, time: Any, start: float = 0.0, *, stopping_rate: float = 0.0) -> Distribution:
    """The law of the workload at a time, from the workload `start` at time 0.

    Args:
        system: With Poisson arrivals.
        time: A number, or an exponential law.
        start: The workload at time 0.
        stopping_rate: From an empty start only: the time is cut short by an exponential one with this rate.
    """
    start = checks.number(start, "start")
    if not isinstance(system.arrivals, Poisson):
        raise UnsupportedError(f"transient() needs Poisson arrivals, not {system.arrivals!r}; use sample_path()")
    system.require_simple("transient()", "use sample_path()")
    if stopping_rate and start:
        raise ModelError(f"start is {start:g}; a stopping rate needs an empty start")
    fixed, rate = _read_time(time)
    label = f"workload at time {fixed:g}" if fixed < math.inf else f"workload at an exponential time of rate {rate:g}"
    if fixed == 0 or (start == 0 and system.vacation is None and raising_rate(system, 0.0) == 0):
        return Certain(start, label)
    setting = Setting(system, start, fixed, rate + stopping_rate)
    if setting.is_certain:
        return Certain(setting.lowest, label)
    return TransientLaw(AtFixedTime(setting) if fixed < math.inf else AtExponentialTime(setting), label)


def _read_time(time: Any) -> tuple[float, float]:
    """The fixed time or infinity, and the rate of an exponential time or 0."""
    if checks.is_number(time):
        return checks.number(time, "time"), 0.0
    try:
        rate = as_law(time, "time").exponential_rate
    except ModelError:
        rate = None
    if rate is None:
        raise ModelError(f"time is {describe(time)}; give a number, or an exponential law such as stats.expon(scale=4)")
    return math.inf, rate


class TransientLaw(Distribution):
    """Each answer is judged by its own error, and sought again on a finer solution if that falls short."""

    def __init__(self, whole: AtTime, label: str) -> None:
        self.label = label
        self._setting = whole.setting
        self._rtol = whole.rtol
        self._whole = whole
        self._lattice = lattice_work(whole.setting)
        #: Solutions for the upper tail, by their rung on the ladder of lines.
        self._for_tail: dict[int, AtTime] = {}
        #: A search for quantiles passes through levels whose errors do not matter, so it solves nothing anew.
        self._searching = False
        self._worst_given = 0.0

    def support(self) -> tuple[float, float]:
        return self._setting.lowest, self._setting.highest

    @property
    def error(self) -> float:  # type: ignore[override]
        """The largest relative error of its probabilities, where one below 0.1 counts as 0.1.

        It covers those given so far, which may have come from a coarser solution. A smaller value of `sf` is judged by
        its own relative error when it is read.
        """
        return max(self._probed_error, self._worst_given)

    @cached_property
    def _probed_error(self) -> float:
        def question(solution: AtTime) -> Estimate:
            edges = solution.transform.edges
            lo, hi = self.support()
            kinks = self._kink_levels(solution, order=3, count=12)
            margin = _KINK_MARGIN * self._setting.time * self._setting.system.speed(kinks)
            x = np.concatenate([[lo], edges[:-1] + _PROBED_SHARE * np.diff(edges), kinks - margin, kinks + margin])
            below, above, errors, _ = self._unadjusted_tails(solution, x[(x >= lo) & (x < hi)])
            return below, 2 * errors / np.maximum(np.minimum(below, above), _BULK)  # the worst lies between these

        return float(self._refined(question)[1].max())

    @cached_property
    def atoms(self) -> dict[float, float]:
        setting = self._setting
        if setting.lowest > 0:
            masses = {setting.lowest: setting.undisturbed}
        elif setting.highest:
            masses = {0.0: float(self._cdf(np.zeros(1))[0])}
        else:
            masses = {0.0: 1.0}
        masses.update(self._moving_atoms())
        return {position: mass for position, mass in masses.items() if mass > 0}

    def _moving_atoms(self) -> dict[float, float]:
        """Vacations of favoured lengths carry an atom along. So do jobs of favoured sizes, at a constant speed."""
        setting, system = self._setting, self._setting.system
        by_jobs = len(system.work.atoms.positions) > 0 and system.speed.constant is not None
        by_vacations = system.vacation is not None and len(system.vacation.atoms.positions) > 0
        if not (by_jobs or by_vacations):
            return {}
        with self._lock:
            x = self._kink_levels(self._whole, order=0, count=None)
        x = np.sort(x[(x > setting.lowest * (1 + 1e-9)) & (x < setting.highest)])
        if not len(x):
            return {}
        before = x - _ATOM_WIDTH * (x + setting.time * system.speed(x))
        values, errors = self._refined(lambda solution: self._chances(solution, np.append(before, x), False, 1.0))
        self._judge(errors, "the list of atoms")
        masses = values[len(x) :] - values[: len(x)]
        found = masses > 2 * errors.reshape(2, -1).sum(axis=0) + _LEAST_ATOM
        return dict(zip(x[found].tolist(), masses[found].tolist(), strict=True))

    def _kink_levels(self, solution: AtTime, order: int, count: int | None) -> Array:
        """Where the strongest moving kinks up to this order are at the time."""
        drain_time = self._setting.drain_time
        times, moves, orders, _ = solution.kinks
        top = min(float(solution.transform.edges[-1]), 2 * solution.top)
        from_top = float(drain_time(top))
        left = times[(moves == 1) & (orders <= order)] - self._setting.time
        left = left[(left > 0) & (left < from_top)][:count]
        if (speed := self._setting.system.speed.constant) is not None:
            return np.asarray(left * speed)
        return np.array([drain_time.drained(top, from_top - time) for time in left.tolist()])

    # Refining and judging.

    def _refined(self, question: Callable[[AtTime], Estimate]) -> Estimate:
        """The answer from the solution for the whole law, which is refined for as long as that is needed."""
        with self._lock:
            while True:
                values, errors = question(self._whole)
                finer = self._finer(self._whole, float(errors.max()))
                if finer is None:
                    return values, errors
                self._whole = finer

    def _finer(self, solution: AtTime, error: float) -> AtTime | None:
        if error <= self._rtol or self._searching:
            return None
        most = _MOST_WORK if error < _POOR * self._rtol else _UTMOST_WORK
        return solution.refined() if solution.work <= most else None

    def _judge(self, errors: Array, what: str, allowance: float = 1.0) -> None:
        if not self._searching:
            tolerance = accuracy.Tolerance(allowance * self._rtol)
            tolerance.judge(None, float(errors.max()), f"{what} of the {self.label}", _REMEDY)

    def _judge_chances(self, errors: Array, what: str) -> None:
        self._judge(errors, what)
        if not self._searching:
            self._worst_given = max(self._worst_given, float(errors.max()))

    # Probabilities.

    def _is_summed(self, x: Array) -> NDArray[np.bool_]:
        """Which levels have a finite sum, and need no inversion."""
        return np.zeros(len(x), bool) if self._lattice is None else self._lattice.serves(x)

    def _unadjusted_tails(self, solution: AtTime, x: Array) -> BothTails:
        is_summed = self._is_summed(x)
        if self._lattice is None or not is_summed.any():
            return solution.tails(x)
        tails = BothTails(np.empty(len(x)), np.empty(len(x)), np.empty(len(x)), np.zeros(len(x), bool))
        tails.above[is_summed], tails.errors[is_summed] = self._lattice.above(x[is_summed])
        tails.below[is_summed] = 1 - tails.above[is_summed]
        if not is_summed.all():
            for column, inverted in zip(tails, solution.tails(x[~is_summed]), strict=True):
                column[~is_summed] = inverted
        return tails

    def _tails(self, solution: AtTime, x: Array) -> BothTails:
        """With what is known exactly at the lowest level, and with the error that a floor brings."""
        setting, equation = self._setting, self._setting.equation
        below, above, errors, is_late = self._unadjusted_tails(solution, x)
        if setting.floor.level:
            misplaced = equation.start / equation.length + (0.0 if setting.empties else setting.floor.error)
            errors += misplaced * np.minimum(above / _BULK, 1.0)
            if setting.empties:
                lumped = x < equation.start
                errors[lumped] += (1 - setting.floor.emptying) * below[lumped]
            else:
                below[x == 0] = setting.undisturbed if setting.start == 0 else 0.0
                above[x == 0] = 1 - below[x == 0]
        if setting.lowest > 0:
            first = x == setting.lowest
            below[first] = setting.undisturbed
            above[first] = setting.disturbed
            errors[first] = 0.0
        return BothTails(below, above, errors, is_late)

    def _chances(self, solution: AtTime, x: Array, upper: bool, least: float) -> Estimate:
        """One of the two tails. Its errors are relative to at least `least`."""
        tails = self._tails(solution, x)
        values = tails.above if upper else tails.below
        return values, tails.errors / np.maximum(values, least)

    def _cdf(self, x: Array) -> Array:
        values, errors = self._refined(lambda solution: self._chances(solution, x, False, _BULK))
        self._judge_chances(errors, "cdf")
        return values

    def _sf(self, x: Array) -> Array:
        """A small chance that has lost its digits is still right to the bulk's error, so it gets only a warning."""
        values, errors = self._upper_tail(x)
        self._judge_chances(errors / np.maximum(values, _BULK), "sf")
        relative = errors / np.maximum(values, SMALLEST_CHANCE)
        worst = int(relative.argmax())
        if relative[worst] > self._rtol and values[worst] < _BULK and not self._searching:
            subject = f"sf({x[worst]:g}) of the {self.label} is {values[worst]:.3g}"
            message = f"{subject}, with an absolute error of about {errors[worst]:.1e}; rely on it only to that error"
            accuracy.warn(AccuracyWarning(message), min(float(relative[worst]), 1.0))
        return values

    def _logsf(self, x: Array) -> Array:
        values, errors = self._upper_tail(x)
        with np.errstate(all="ignore"):
            relative = np.where(errors > 0, errors / values, 0.0)
            if not self._searching:
                remedy = f"use sf(), which is right to {SMALLEST_CHANCE:g} or warns"
                accuracy.Tolerance(self._rtol).judge(None, float(relative.max()), f"logsf of the {self.label}", remedy)
            return np.log(values)

    def _upper_tail(self, x: Array) -> tuple[Array, Array]:
        """The survival function and its absolute errors. Small values climb the ladder until a line serves them."""
        with self._lock:
            while True:
                _, values, errors, is_late = self._tails(self._whole, x)
                finer = self._finer(self._whole, float((errors / np.maximum(values, _BULK)).max()))
                if finer is None:
                    break
                self._whole = finer
            waiting = (values < _BULK) & (errors > self._rtol * np.maximum(values, SMALLEST_CHANCE))
            for rung in range(self._whole.rungs):
                # The first rung is the plain line again, on a mesh for the tail, which is no help to a late chance.
                mine = np.flatnonzero(waiting & ~is_late if rung == 0 else waiting)
                if len(mine):
                    values[mine], errors[mine], waiting[mine] = self._on_rung(rung, x[mine], values[mine], errors[mine])
        return values, errors

    def _on_rung(self, rung: int, x: Array, values: Array, errors: Array) -> tuple[Array, Array, Array]:
        """Improves these values and absolute errors on one line, and tells which of them should climb on."""
        solution = self._for_tail.get(rung)
        if not self._searching and (solution is None or x.max() > solution.mesh.reach):
            solution = self._whole.for_tail(rung, float(x.max()))
        climbs = np.ones(len(x), bool)
        previous = math.inf
        while solution is not None:
            self._for_tail[rung] = solution
            tails = self._tails(solution, x)
            better = tails.errors < errors
            values = np.where(better, tails.above, values)
            errors = np.where(better, tails.errors, errors)
            relative = errors / np.maximum(values, SMALLEST_CHANCE)
            climbs = (relative > self._rtol) & tails.is_late
            # Rounding does not shrink with more nodes, so a line is refined only while that helps.
            stuck = (relative > self._rtol) & ~climbs & (tails.errors < _POOR * errors)
            shortfall = float(relative[stuck].max(initial=0.0))
            solution = self._finer(solution, shortfall) if shortfall < previous / 2 else None
            previous = shortfall
        return values, errors, climbs

    def _pdf(self, x: Array) -> Array:
        values = np.empty(len(x))
        is_summed = self._is_summed(x)
        if self._lattice is not None and is_summed.any():
            values[is_summed] = self._lattice.density(x[is_summed])
        if not is_summed.all():
            values[~is_summed] = self._inverted_density(x[~is_summed])
        return values

    def _inverted_density(self, x: Array) -> Array:
        typical = 1 / (self._setting.system.work.scale + self._whole.top - self._setting.lowest)

        def question(solution: AtTime) -> Estimate:
            values, errors = solution.density(x, _DENSITY_BOUND * typical)
            return values, errors / np.maximum(values, typical) / _DENSITY_ALLOWANCE

        values, errors = self._refined(question)
        self._judge(_DENSITY_ALLOWANCE * errors, "pdf", _DENSITY_ALLOWANCE)
        return values

    # Quantiles.

    def _scale(self) -> float:
        return self._whole.top

    def _quantiles(self, below: Array, above: Array) -> Any:
        """Only the levels that the search finds are judged. If that solves anything anew, it searches again."""
        with self._lock:
            while True:
                solutions = [self._whole, *self._for_tail.values()]
                self._searching = True
                try:
                    x = super()._quantiles(below, above)
                finally:
                    self._searching = False
                errors = self._quantile_errors(np.ravel(x), np.broadcast_to(above, np.shape(x)).ravel())
                if solutions == [self._whole, *self._for_tail.values()]:
                    self._judge(errors, "a quantile")
                    return x

    def _quantile_errors(self, x: Array, above: Array) -> Array:
        lo, hi = self.support()
        inside = np.flatnonzero((x >= lo) & (x < hi))
        if not len(inside):
            return np.zeros(1)
        spread = np.linspace(0, len(inside) - 1, min(len(inside), _CHECKED_QUANTILES)).astype(int)
        chosen = inside[np.argsort(x[inside])[spread]]
        values, errors = self._upper_tail(x[chosen])
        # An error in the chance moves a quantile in the far tail only by its logarithm.
        sought = np.clip(above[chosen], 1e-300, _BULK)
        return np.asarray(errors / np.maximum(values, sought) / np.maximum(-np.log10(sought), 1.0))

    # Moments.

    def _moment(self, order: int) -> float:
        return self._moment_about(order, 0.0)

    def _variance(self) -> float:
        mean = self._moment(1)
        return max(self._moment_about(2, mean), 0.0) if mean < math.inf else math.inf

    def _moment_about(self, order: int, centre: float) -> float:
        setting, system = self._setting, self._setting.system
        if any(law.moment(order) == math.inf for law in self._unbounded_jumps()):
            return math.inf
        unit = system.work.scale + abs(setting.start - centre)

        def question(solution: AtTime) -> Estimate:
            rest, rest_error = self._beyond_mesh(solution, order)
            if rest == math.inf:
                return np.array([math.inf]), np.zeros(1)
            value, error = (float(part[0]) * unit**order for part in solution.moment(order, centre, unit))
            return np.array([value + rest]), np.array([(error + rest_error) / max(abs(value + rest), 1e-300)])

        values, errors = self._refined(question)
        self._judge(errors, f"moment {order}")
        return float(values[0])

    def _unbounded_jumps(self) -> list[Law]:
        """The laws of jumps that come whole and drain at a constant speed, so that the workload has their tail."""
        setting, system = self._setting, self._setting.system
        if system.speed.constant is None:
            return []
        laws = [system.vacation] if setting.takes_vacations and system.vacation is not None else []
        if system.admission.is_by_level and setting.disturbed > 0 and raising_rate(system, setting.lowest) > 0:
            laws.append(system.work)
        return laws

    def _beyond_mesh(self, solution: AtTime, order: int) -> tuple[float, float]:
        """What a moment gains beyond the last edge, and its uncertainty. A heavy tail there is that of one jump."""
        system, edges = self._setting.system, solution.transform.edges
        above = abs(solution.transform.above[:, 0, 0])
        laws = [law for law in (system.work, system.vacation) if law is not None and law.support()[1] == math.inf]
        last = int((above > _CLEAR_OF_END * above[-2]).sum())
        if edges[-1] >= self._setting.highest:
            return 0.0, 0.0
        unknown = float(10 * solution.beyond * edges[-1] ** order)
        if not laws or last < 3:
            return 0.0, unknown
        x = edges[last - 2 : last]
        law = max(laws, key=lambda law: float(law.logsf(x[-1])))
        with np.errstate(all="ignore"):
            earlier, log_jumps = (np.log(solution.tails(x).above) - law.logsf(x)).tolist()
        drift = abs(log_jumps - earlier)
        if not drift < _PARALLEL:
            return 0.0, unknown
        rest = None if law.moment(order) == math.inf else table_tail(law.table(), edges[-1], law.span, power=order - 1)
        gain = math.inf if rest is None else order * math.exp(log_jumps + rest.log)
        return gain, gain * (4 * drift + 0.1 * self._rtol)
