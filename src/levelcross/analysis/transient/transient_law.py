"""The law of the workload at a given time, for Poisson arrivals, by inverting its transform in time."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levelcross._types import Array
from levelcross.analysis.transient.kinks import DrainTime, Kinks, Sharpener, find_kinks, fractional_powers
from levelcross.analysis.transient.time_transform import Transform, TransformProblem
from levelcross.errors import UnsupportedError
from levelcross.numerics.laplace_inversion import Complex, Contour
from levelcross.numerics.tails import table_tail
from levelcross.parts import checks
from levelcross.parts.arrivals import Poisson
from levelcross.parts.rates import rate_table
from levelcross.parts.system import System, speeds_at
from levelcross.results.accuracy import Tolerance
from levelcross.results.distribution import Certain, Distribution
from levelcross.solvers.equation import Equation

_TOLERANCE = Tolerance(1e-6)
#: The error of a smaller probability is held against this one.
_SMALL = 0.1
_FEWEST_NODES, _MOST_NODES = 40, 1280
#: No finer solution is tried if this one's nodes times its cells exceed the first; or the second, if it is poor.
_MOST_WORK, _UTMOST_WORK, _POOR = 7_200, 20_000, 1e-4
_PRECISION = 1e-15
_REMEDY = "the law is too rough in time here; ask at other levels, or average over sample_path()"

Estimate = tuple[Array, Array]


def transient(system: System, time: float, start: float = 0.0) -> Distribution:
    """The law of the workload at this time, from the workload `start` at time 0."""
    time, start = checks.number(time, "time"), checks.number(start, "start")
    if not isinstance(system.arrivals, Poisson):
        raise UnsupportedError(f"transient needs Poisson arrivals, not {system.arrivals!r}; use sample_path()")
    if system.vacation is not None:
        raise UnsupportedError("transient does not cover vacations; use sample_path()")
    label = f"workload at time {time:g}"
    if time == 0 or (start == 0 and _raising_rate(system, np.zeros(1))[0] == 0):
        return Certain(start, label)
    setting = _Setting(system, time, start)
    if setting.undisturbed == 1 and setting.is_certain:
        return Certain(setting.lowest, label)
    law = _TransientLaw(setting, label)
    law._recipe = transient, (system, time, start)
    return law


def _raising_rate(system: System, levels: Array) -> Array:
    """The rate of the jobs that raise the workload."""
    assert isinstance(system.arrivals, Poisson)
    return system.arrivals.rate(levels) * system.admission.crossing(levels, levels)


class _Setting:
    """What is known before any inversion.

    Attributes:
        lowest: The workload at the time if no job is admitted.
        undisturbed: The chance of that.
        is_certain: Whether no job can be admitted.
        has_fronts: Whether a kink of the law is likely to be felt still.
        empties: Whether the lowest level of the mesh stands for zero itself.
    """

    def __init__(self, system: System, time: float, start: float) -> None:
        self.system, self.time, self.start = system, time, start
        equation = Equation(system, end=max(system.ceiling, start))
        self.floor = floor = equation.floor
        if floor.level > 1e-9 * equation.length:  # a steady state may never visit those levels, but a start can
            equation = Equation(system, start=1e-9 * equation.length, end=equation.end)
        self.equation, self.clock, self.empties = equation, DrainTime(equation), floor.emptying > 0
        self.problem = TransformProblem(
            equation, start, time, equation.rate.at(0.0 if self.empties else equation.start)
        )

        level = self.clock.drained(start, time) if start > equation.start else equation.start
        idle = max(time - float(self.clock(np.array([start]))[0]), 0.0)
        jobs = idle * float(_raising_rate(system, np.zeros(1))[0]) + self._jobs_between(level, start)
        self.lowest = level if level > equation.start else 0.0
        self.undisturbed, self.is_certain = math.exp(-jobs), jobs == 0
        self.highest = max(system.ceiling, self.lowest)
        has_many_kinks = start > 0 or len(equation.breakpoints[0]) > 1 or equation.end < math.inf
        self.has_fronts = has_many_kinks and jobs < 10

    def _jobs_between(self, lo: float, hi: float) -> float:
        """The expected number of jobs that raise the workload while it drains between two levels."""
        if not hi > lo:
            return float(_raising_rate(self.system, np.array([hi]))[0]) * self.time * (lo > self.equation.start)
        system = self.system
        points = np.union1d(system.admission.breakpoints()[0], [*system.speed.breaks, *self.equation.rate.breaks])
        points = np.union1d(points, np.subtract.outer(points[:16], system.work.atoms.positions))

        def hazard(x: Array) -> Array:
            return _raising_rate(system, x) / speeds_at(system.speed, x)

        breaks = points[(points > lo) & (points < hi)].tolist()
        return float(rate_table(hazard, system.work.scale, breaks, start=lo, end=hi, reach=hi).integral(lo, hi))


class _Inversion:
    """The transform at some number of nodes, and values from it with their absolute errors."""

    def __init__(self, setting: _Setting, count: int) -> None:
        self._setting, self.count = setting, count
        self._contour = contour = Contour(setting.time, precision=_PRECISION)
        nodes = contour.nodes(count)
        edges = setting.problem.mesh(nodes, 70 + count // 2)
        # One more real node tells at what times a transform gathers its mass.
        self.transform = Transform(setting.problem, np.append(nodes, 1.125 * nodes[0]), edges)

    @cached_property
    def top(self) -> float:
        """A level that is seldom exceeded."""
        above = abs(self.transform.above[:, 0, 0])
        return float(self.transform.edges[min(int((above > 1e-10 * above[0]).sum()), len(above) - 1)])

    @cached_property
    def kinks(self) -> Kinks:
        setting = self._setting
        return find_kinks(setting.equation, setting.clock, setting.start, setting.time, max(self.top, setting.start))

    @cached_property
    def _sharpeners(self) -> list[Sharpener]:
        setting, system = self._setting, self._setting.system
        levels = np.linspace(setting.lowest, min(max(setting.start, system.work.scale), setting.equation.end), 9)[1:]
        speeds = system.speed(levels)
        rate = float((setting.equation.rate(levels) + speeds / system.work.scale + np.ptp(speeds) / levels[-1]).max())
        fractions = fractional_powers(system.work)
        return [Sharpener(self._contour, int(share * self.count), 1.2 * rate, fractions) for share in (1.0, 0.85)]

    def offsets(self, x: Array) -> Array:
        """For each level, the times from now at which kinks pass it."""
        times, moves, _, _ = self.kinks
        offsets = times - moves * self._setting.clock(x)[:, None] - self._setting.time
        return np.where(abs(offsets) <= 1e-14 * times, 0.0, offsets)

    def tails(self, x: Array) -> tuple[Array, Array, Array]:
        """The distribution function, the survival function and their error. The smaller one is inverted."""
        below, above = self.transform.tails(x)
        upper = (above[:, 0, :-1] @ self._contour.weights(self._setting.time, self.count)[0]).real <= 0.5
        values, errors = self.invert(np.where(upper[:, None, None], above, below), self.offsets(x))
        values = np.where(values > errors, values, np.where(errors < 1e-9, 0.0, np.maximum(values, 0.0)))
        return np.where(upper, 1 - values, values), np.where(upper, values, 1 - values), errors

    def invert(self, transforms: Complex, offsets: Array, derivative: int = 0, bound: float = 1.0) -> Estimate:
        """Functions at the time, from transforms as [function, lane, node] and the offsets of their kinks."""
        contour, time, data = self._contour, self._setting.time, transforms[..., :-1]
        values, errors = (part[0] for part in contour.invert(data.transpose(2, 0, 1), time, bound=0.0))
        values, errors = values[:, 0], errors[:, 0] + 2 * abs(values[:, 0] - values[:, 1])
        # Right at a kink the window converges too steadily for its own estimate to be any guide.
        close = abs(offsets) < 2 * contour.period / self.count
        sharp, rough = self._sharpeners
        errors = errors * np.where(close.any(axis=1), 10.0, 1.0)
        uncertain = (errors > 1e-3 * _TOLERANCE.rtol * abs(values)) & sharp.feels(offsets)
        for some in np.array_split(np.flatnonzero(uncertain), uncertain.sum() // 256 + 1) if uncertain.any() else ():
            kinks = offsets[some], self.kinks.orders - derivative, self.kinks.weights
            fitted, other = (
                (data[some, :, : rows.shape[1]] * rows[:, None]).sum(axis=2).real
                for rows in (sharp.weights(*kinks), rough.weights(*kinks))
            )
            uncertainties = 4 * abs(fitted[:, 0] - other[:, 0]) + 2 * abs(fitted[:, 0] - fitted[:, 1])
            missed = np.where(close[some].any(axis=1), abs(fitted[:, 0] - values[some]) - uncertainties, 0.0)
            errors[some] = np.maximum(errors[some], missed + np.where(missed > 0, 2 * uncertainties, 0.0))
            better = uncertainties < errors[some]
            values[some[better]], errors[some[better]] = fitted[better, 0], uncertainties[better]
        errors += self._overlap(transforms[:, 0], values, bound)
        return values, errors + abs(values) * (self._setting.problem.kernel.uncertainty + 1e-12)

    def _overlap(self, transforms: Complex, values: Array, bound: float) -> Array:
        """What later periods of the series add. A function that gathers its mass early grows at most as a power."""
        contour = self._contour
        with np.errstate(all="ignore"):
            power = 8 * np.log(abs(transforms[:, 0] / transforms[:, -1]))
            later = abs(values) * (1 + contour.period / contour.longest) ** power
        later = np.where(power < contour.abscissa * contour.longest, np.minimum(later, bound), bound)
        return np.asarray(later * math.exp(-contour.abscissa * contour.period))


class _TransientLaw(Distribution):
    """Each answer is judged by its own error, and sought again with more nodes if that falls short."""

    def __init__(self, setting: _Setting, label: str) -> None:
        self._setting, self.label, self._searching = setting, label, False
        self._inversion = _Inversion(setting, _FEWEST_NODES * (2 if setting.has_fronts else 1))

    def _answer(self, question: Callable[[_Inversion], Estimate], what: str | None, allowance: float = 1.0) -> Estimate:
        """Values and relative errors. Without `what` they are not judged."""
        with self._lock:
            values, errors = question(self._inversion)
            if self._searching:
                return values, errors
            while not errors.max() <= allowance * _TOLERANCE.rtol:
                count, most = self._inversion.count, _MOST_WORK if errors.max() < allowance * _POOR else _UTMOST_WORK
                if count >= _MOST_NODES or count * len(self._inversion.transform.edges) > most:
                    break
                self._inversion = _Inversion(self._setting, 2 * count)
                values, errors = question(self._inversion)
        if what is not None and not errors.max() <= allowance * _TOLERANCE.rtol:
            _TOLERANCE.judge(values, float(errors.max()), f"{what} of the {self.label}", _REMEDY)
        return values, errors

    def _tail(self, x: Array, side: int, what: str | None, small: float = _SMALL) -> Estimate:
        setting = self._setting

        def question(inversion: _Inversion) -> Estimate:
            *tails, errors = inversion.tails(x)
            if setting.floor.level:
                errors = (
                    errors
                    + setting.equation.start / setting.equation.length
                    + setting.floor.error * (not setting.empties)
                )
                lumped = x < setting.equation.start
                if setting.empties:
                    errors[lumped] += (1 - setting.floor.emptying) * tails[0][lumped]
                else:
                    tails[0][x == 0] = setting.undisturbed * (setting.start == 0)
                    tails[1][x == 0] = 1 - tails[0][x == 0]
            if setting.lowest > 0:
                first = x == setting.lowest
                tails[0][first], tails[1][first], errors[first] = setting.undisturbed, 1 - setting.undisturbed, 0.0
            return tails[side], errors / np.maximum(tails[side], small)

        return self._answer(question, what)

    def _cdf(self, x: Array) -> Array:
        return self._tail(x, 0, "cdf")[0]

    def _sf(self, x: Array) -> Array:
        return self._tail(x, 1, "sf")[0]

    def _logsf(self, x: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self._tail(x, 1, "logsf", 1e-300)[0])

    def _pdf(self, x: Array) -> Array:
        typical = 1 / (self._setting.system.work.scale + self._inversion.top - self._setting.lowest)

        def question(inversion: _Inversion) -> Estimate:
            values, errors = inversion.invert(inversion.transform.density(x), inversion.offsets(x), 1, 1e3 * typical)
            return values, errors / np.maximum(values, typical)

        return self._answer(question, "pdf", 100.0)[0]

    @cached_property
    def error(self) -> float:  # type: ignore[override]
        """The largest relative error of its probabilities, where one below 0.1 counts as 0.1."""

        def question(inversion: _Inversion) -> Estimate:
            edges, (lo, hi) = inversion.transform.edges, self.support()
            fronts = np.array(self._front_levels(inversion, 3, 12))
            margin = 1e-3 * self._setting.time * self._setting.system.speed(fronts)
            x = np.concatenate([[lo], edges[:-1] + 0.41 * np.diff(edges), fronts - margin, fronts + margin])
            below, above, errors = inversion.tails(x[(x >= lo) & (x < hi)])
            return below, 2 * errors / np.maximum(np.minimum(below, above), _SMALL)  # the worst lies between these

        return float(self._answer(question, None)[1].max())

    def _front_levels(self, inversion: _Inversion, order: int, count: int) -> list[float]:
        """Where the strongest fronts up to this order are now."""
        setting, (times, moves, orders, _) = self._setting, inversion.kinks
        top = float(inversion.transform.edges[-1])
        whole = float(setting.clock(np.array([min(top, 2 * inversion.top)]))[0])
        ages = times[(moves == 1) & (orders <= order)] - setting.time
        ages = ages[(ages > 0) & (ages < whole)][:count]
        if (speed := setting.system.speed.constant) is not None:
            return list(ages * speed)
        return [setting.clock.drained(min(top, 2 * inversion.top), whole - age) for age in ages]

    @cached_property
    def atoms(self) -> dict[float, float]:
        setting = self._setting
        if setting.lowest > 0:
            masses = {setting.lowest: setting.undisturbed}
        else:
            masses = {0.0: float(self._tail(np.zeros(1), 0, "the atom at zero")[0][0]) if setting.highest else 1.0}
        # At constant speed, jobs of favoured sizes carry the starting level's atom with them.
        if len(setting.system.work.atoms.positions) and setting.system.speed.constant is not None:
            x = np.array(self._front_levels(self._inversion, 0, 10_000))
            if len(x := np.sort(x[(x > setting.lowest * (1 + 1e-9)) & (x < setting.highest)])):
                before = x - 1e-11 * (x + setting.time * setting.system.speed.constant)
                (low, high), errors = (
                    part.reshape(2, -1) for part in self._tail(np.append(before, x), 0, "atoms", 1.0)
                )
                found = high - low > 2 * errors.sum(axis=0) + 1e-9
                masses.update(zip(x[found].tolist(), (high - low)[found].tolist(), strict=True))
        return {position: mass for position, mass in masses.items() if mass > 0}

    def support(self) -> tuple[float, float]:
        return self._setting.lowest, self._setting.highest

    def _scale(self) -> float:
        return self._inversion.top

    def _moment(self, order: int) -> float:
        return self._moment_about(order, 0.0)

    def _variance(self) -> float:
        mean = self._moment(1)
        return max(self._moment_about(2, mean), 0.0) if mean < math.inf else math.inf

    def _moment_about(self, order: int, centre: float) -> float:
        unit = self._setting.system.work.scale + abs(self._setting.start - centre)

        def question(inversion: _Inversion) -> Estimate:
            rest, uncertainty = self._beyond_mesh(inversion, order)
            if rest == math.inf:
                return np.array([math.inf]), np.zeros(1)
            offsets = np.where(
                inversion.kinks.moves == 0, inversion.kinks.times - self._setting.time, 1e3 * self._setting.time
            )
            transform = inversion.transform.moment(order, centre, unit)[None]
            size = float(abs(transform[0, 0, 0] * inversion.transform.nodes[0]))
            values, errors = inversion.invert(transform, offsets[None], 1, size * 40.0**order)
            values = values * unit**order + rest
            return values, (errors * unit**order + uncertainty) / np.maximum(abs(values), 1e-300)

        return float(self._answer(question, f"moment {order}")[0][0])

    def _beyond_mesh(self, inversion: _Inversion, order: int) -> tuple[float, float]:
        """What a moment gains beyond the last edge, and its uncertainty. A heavy tail there is that of one job."""
        work, edges, above = (
            self._setting.system.work,
            inversion.transform.edges,
            abs(inversion.transform.above[:, 0, 0]),
        )
        last = int((above > 1e9 * above[-2]).sum())
        if edges[-1] >= self._setting.highest or work.support()[1] < math.inf or last < 3:
            return 0.0, 0.0
        x = edges[last - 2 : last]
        with np.errstate(all="ignore"):
            _, chances, _ = inversion.tails(x)
            before, jobs = (np.log(chances) - work.logsf(x)).tolist()
        if not abs(jobs - before) < 1e-3:
            return 0.0, float(above[-2] / above[0] * edges[-1] ** order * 10)
        rest = (
            None if work.moment(order) == math.inf else table_tail(work.table(), edges[-1], work.span, power=order - 1)
        )
        gain = math.inf if rest is None else order * math.exp(jobs + rest.log)
        return gain, gain * (4 * abs(jobs - before) + 1e-7)

    def _quantiles(self, below: Array, above: Array) -> Any:
        """The search passes through levels whose errors do not matter. Only those that it finds are judged."""
        with self._lock:
            while True:
                inversion, self._searching = self._inversion, True
                try:
                    x = super()._quantiles(below, above)
                finally:
                    self._searching = False
                self._check_quantiles(x, above)
                if self._inversion is inversion:
                    return x

    def _check_quantiles(self, x: ArrayLike, above: Array) -> None:
        x, (lo, hi) = np.ravel(x), self.support()
        inside = np.flatnonzero((x >= lo) & (x < hi))
        if len(inside):
            chosen = inside[np.argsort(x[inside])[np.linspace(0, len(inside) - 1, min(len(inside), 64)).astype(int)]]
            # An error in the chance moves a quantile in the far tail only by its logarithm.
            self._tail(x[chosen], 1, "a quantile", float(np.clip(1e3 * np.ravel(above)[chosen].min(), 1e-300, _SMALL)))
