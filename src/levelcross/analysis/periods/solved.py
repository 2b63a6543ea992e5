"""The law of a period that must be solved for."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levelcross._types import Array
from levelcross.analysis.periods.busy_atoms import SAME_TIME
from levelcross.analysis.periods.period import Period
from levelcross.analysis.periods.problem import PeriodProblem
from levelcross.analysis.periods.time_band import Band, Kind
from levelcross.errors import AccuracyError
from levelcross.numerics.laplace_inversion import SPREAD, Complex, contour_index
from levelcross.results.accuracy import WORST_RTOL, Tolerance
from levelcross.solvers.two_boundary.backward import BackwardSweep

#: Inversion aims at the first. It warns short of that, or of the second for a density or a law with kinks.
INVERSION_RTOL, KINKED_RTOL = 1e-6, 1e-4
#: A density may vanish anywhere. Its error is measured against at least this share of the nearer tail, over the time.
_ERROR_FLOOR = 1e-3
#: The error of a smaller transform is measured against this, as it may be found as one less something.
_SMALL_TRANSFORM = 1e-5
#: The multiple of the usual effort that is spent before an answer is refused.
_LAST_EFFORT = 2.5
#: In typical lengths. The law is taken to be constant below this.
_SHORTEST = 1e-60
#: And so is a bounded density below this.
_EARLY = 1e-6
_REMEDY = "use the transform, the moments or sample_path() instead"


class SolvedPeriod(Period):
    """The transform and the moments come from sweeps over the levels, and the probabilities from inversion."""

    def __init__(self, problem: PeriodProblem, label: str) -> None:
        self._problem, self.label, self.defect = problem, label, problem.defect
        self._bands: dict[tuple[float, bool], Band] = {}
        self._moments: dict[int, tuple[float, float]] = {}
        self._worst = 0.0
        # The largest error of the question being answered, with its time; and whether the question is a search.
        self._latest, self._searching = (0.0, 0.0), False

    @property
    def error(self) -> float:  # type: ignore[override]
        """The largest estimated relative error of the probabilities asked for so far, and of some typical ones."""
        with self._lock:
            return max(self._worst, self._typical_error)

    @cached_property
    def _typical_error(self) -> float:
        times = self._unit * np.geomspace(1.01 / SPREAD, SPREAD, 24)
        values, errors = self._probabilities("cdf", times[times >= self._problem.shortest])
        return float((errors / np.maximum(values, _ERROR_FLOOR)).max(initial=0.0))

    def support(self) -> tuple[float, float]:
        with self._lock:
            return self._problem.shortest, self._problem.longest

    @property
    def atoms(self) -> dict[float, float]:
        """The point masses in order. Of an endless run of them, the first hundreds or all that matter."""
        with self._lock:
            known = self._problem.atoms
        whole = (known.times <= known.horizon) | (not known.partial)
        return dict(zip(known.times[whole].tolist(), known.masses[whole].tolist(), strict=True))

    def sf(self, x: ArrayLike) -> Any:
        return self._judged(super().sf, x)

    def cdf(self, x: ArrayLike) -> Any:
        return self._judged(super().cdf, x)

    def logsf(self, x: ArrayLike) -> Any:
        return self._judged(super().logsf, x)

    def pdf(self, x: ArrayLike) -> Any:
        return self._judged(super().pdf, x, rough=True)

    def _quantiles(self, below: Array, above: Array) -> Any:
        """Only the points found are judged, each in its own tail. If that adds nodes, they are sought again."""

        def search(_: Any) -> Any:
            while True:
                self._searching = True
                try:
                    found = np.asarray(Period._quantiles(self, below, above))
                finally:
                    self._searching = False
                nodes, self._latest = self._node_count(), (0.0, 0.0)
                Period.cdf(self, found[(below > 0) & (below <= 0.5)])
                Period.sf(self, found[below > 0.5])
                if nodes == self._node_count():
                    return found[()]

        return self._judged(search, below)

    def _node_count(self) -> int:
        return sum(band.count for band in self._bands.values())

    def _judged(self, function: Any, x: ArrayLike, *, rough: bool = False) -> Any:
        with self._lock:
            self._latest = (0.0, 0.0)
            result = function(x)
            error, time = self._latest
            if self._searching or not error:
                return result
            if error <= WORST_RTOL:
                self._worst = max(self._worst, error)
            tolerance = Tolerance(self._rtol(rough) if error > INVERSION_RTOL else INVERSION_RTOL)
        return tolerance.judge(result, error, f"the law of the {self.label} at time {time:.6g}", _REMEDY)

    def _rtol(self, rough: bool) -> float:
        return KINKED_RTOL if rough or self._is_kinked else INVERSION_RTOL

    @cached_property
    def _is_kinked(self) -> bool:
        return bool(self._problem.kinks(math.inf))

    def _note(self, t: Array, relative: Array) -> None:
        relative = np.where(relative == relative, relative, math.inf)
        self._latest = max(self._latest, (float(relative.max()), float(t[relative.argmax()])))

    def _sf(self, x: Array) -> Array:
        return np.exp(self._logsf(x))

    def _logsf(self, x: Array) -> Array:
        logs, relative = self._deepened("sf", x, *self._probabilities("sf", x))
        self._note(x, relative)
        return np.maximum(logs, math.log(self.defect) if self.defect else -math.inf)

    def _cdf(self, x: Array) -> Array:
        values, errors = self._probabilities("cdf", x)
        self._note(x, _relative(values, errors))
        return np.minimum(values, 1 - self.defect)

    def _pdf(self, x: Array) -> Array:
        if self._problem.atoms.pure:
            return np.zeros(x.shape)
        values, errors = self._probabilities("pdf", x)
        logs, relative = self._deepened("pdf", x, values, errors)
        if (poor := ~(relative <= KINKED_RTOL)).any():
            below, uncertainty = self._probabilities("cdf", x[poor])
            tail = np.minimum(below, 1 - self.defect - below) - uncertainty
            relative[poor] = np.fmin(relative[poor], _relative(_ERROR_FLOOR * tail, errors[poor] * x[poor]))
        self._note(x, relative)
        return np.exp(logs)

    def _deepened(self, kind: Kind, t: Array, values: Array, errors: Array) -> tuple[Array, Array]:
        """Logarithms and relative errors, from a contour further left where the tail is lost in the errors."""
        with np.errstate(all="ignore"):
            logs, relative = np.log(np.maximum(values, 0.0)), _relative(values, errors)
            negligible = (
                ~(relative <= INVERSION_RTOL)
                & (values * (t if kind == "pdf" else 1) < 10 * _ERROR_FLOOR)
                & (t > self._unit)
            )
            groups = self._groups(t)
            for group in np.unique(groups[negligible]).tolist() if not self.defect else ():
                mine = np.flatnonzero(negligible & (groups == group))
                try:
                    band = self._band(group, tilted=True)
                    tilted, uncertainties = self._refined(band, kind, t[mine], None)
                except AccuracyError:  # the first values stand, and are judged by their errors
                    continue
                better = (tilted > 0) & ~(uncertainties / tilted >= relative[mine])
                logs[mine[better]] = (np.log(tilted) - band.contour.decay * t[mine])[better]
                relative[mine[better]] = (
                    uncertainties / tilted + self._unlisted(band, t[mine]) / self._tail_at_horizon
                )[better]
        return logs, relative

    def _probabilities(self, kind: Kind, t: Array) -> tuple[Array, Array]:
        """Values and absolute errors."""
        atoms = self._problem.atoms
        values = np.append(0.0, np.cumsum(atoms.masses))[np.searchsorted(atoms.times, t * (1 + SAME_TIME), "right")]
        summed = (t <= self._problem.shortest) & (kind != "pdf") | (atoms.pure & (t <= atoms.horizon))
        values, errors = 1 - values if kind == "sf" else values, 1e-13 * values
        known = None if kind == "sf" else self._problem.early(t, kind == "pdf")
        if known is not None:
            close = ~summed & (known.errors <= 0.1 * INVERSION_RTOL * known.values)
            values[close], errors[close], summed = known.values[close], known.errors[close], summed | close
        if kind == "pdf" and (t[~summed] < _EARLY * self._unit).any():
            t = np.maximum(t, self._earliest_density(t))
        t = np.maximum(t, _SHORTEST * self._unit)
        groups = self._groups(t)
        for group in np.unique(groups[~summed])[::-1].tolist():  # each band hands its mesh to the next shorter one
            mine = ~summed & (groups == group)
            floor = _ERROR_FLOOR / t[mine] if kind == "pdf" else _ERROR_FLOOR
            band = self._band(group)
            values[mine], errors[mine] = self._refined(band, kind, t[mine], floor)
            errors[mine] += self._unlisted(band, t[mine]) * np.minimum(
                1.0, self._tail(kind, values[mine]) / self._tail_at_horizon
            )
        if known is not None and (better := ~summed & (known.errors < errors)).any():
            values[better], errors[better] = known.values[better], known.errors[better]
        return values, errors

    def _earliest_density(self, t: Array) -> Array | float:
        """Rounding swamps a bounded density very early, and it has long reached its limit by then."""
        is_bounded = self._probabilities("pdf", np.array([_EARLY * self._unit]))[0][0] * self._unit < 100
        return _EARLY * self._unit if is_bounded else 1e-14 * self._unit * (t == 0)

    def _tail(self, kind: Kind, values: Array) -> Array:
        return 0 * values if kind == "pdf" else abs((values if kind == "sf" else 1 - values) - self.defect)

    def _unlisted(self, band: Band, t: Array) -> Array:
        """Inversion smooths over atoms that are too close together for it, unless they fill a lattice evenly."""
        atoms = self._problem.atoms
        is_even = atoms.lattice and np.diff(atoms.times[-8:]).max(initial=0.0) < 1.5 * atoms.lattice
        return np.where((t > atoms.horizon) & (not (is_even or band.is_exact)), atoms.unknown, 0.0)

    @cached_property
    def _tail_at_horizon(self) -> float:
        atoms = self._problem.atoms
        rest = 1 - self.defect - atoms.masses[atoms.times <= atoms.horizon].sum()
        return max(float(rest), 10 * atoms.unknown, 1e-300)

    def _refined(self, band: Band, kind: Kind, t: Array, floor: Array | float | None) -> tuple[Array, Array]:
        """More nodes are taken for as long as they are needed and help. Smaller values count as the floor, if any."""
        before = math.inf
        while True:
            values, errors = band.invert(kind, t, math.inf if self._searching else 0.1 * INVERSION_RTOL)
            with np.errstate(all="ignore"):
                worst = float((errors / np.maximum(abs(values), 0.0 if floor is None else floor)).max())
            if worst <= INVERSION_RTOL or self._searching:
                return values, errors
            shortfall = worst / self._rtol(kind == "pdf")
            insists = floor is not None and shortfall > 1
            effort = _LAST_EFFORT if insists and worst > WORST_RTOL else min(shortfall, 1.0)
            if not (insists or worst < 0.7 * before) or not band.refine(effort):
                return values, errors
            before = worst

    def _groups(self, t: Array) -> Any:
        """Each time's band. Where a lasting ripple brings many kinks, a band half as long has half as many to fit."""
        t = np.maximum(t, _SHORTEST * self._unit)
        groups = contour_index(t, self._unit)
        period = max(
            (each.period for each in self._problem.oscillations if each.fading * each.period < 0.1), default=0.0
        )
        crowded = (t > 12 * period) & (t < 64 * period)
        return np.where(crowded, np.minimum(groups, contour_index(2 * t, self._unit) - 0.5), groups)

    def _band(self, group: float, tilted: bool = False) -> Band:
        if (group, tilted) not in self._bands:
            plain = self._band(group) if tilted else None
            later = self._bands.get((group + 1, False))
            self._bands[group, tilted] = Band(self._problem, self._unit * SPREAD**group, plain, later)
        return self._bands[group, tilted]

    @cached_property
    def _unit(self) -> float:
        return self._problem.typical_time

    def _scale(self) -> float:
        return self._unit

    def _moment(self, order: int) -> float:
        if order not in self._moments:
            self._moments[order] = self._problem.moment(order)
        return self._problem.tolerance.judge(
            *self._moments[order], f"moment {order} of the {self.label}", "use sample_path()"
        )

    def _laplace(self, q: Complex) -> Complex:
        """Points of like size share a mesh. Those that it does not serve get another."""
        values, errors, rtol = np.empty(q.shape, complex), np.full(q.shape, math.inf), self._problem.tolerance.rtol
        groups = contour_index(abs(q)) // 2
        for _ in range(3):
            for group in np.unique(groups[~(errors <= rtol)]):
                mine = np.flatnonzero((groups == group) & ~(errors <= rtol))
                values[mine], errors[mine] = self._transform(q[mine] if q.imag.any() else q[mine].real, rtol)
            if len(q) <= 1:
                break
        return self._problem.tolerance.judge(
            values, float(errors.max()), f"the transform of the {self.label}", "use a smaller q"
        )

    def _transform(self, q: Any, rtol: float) -> tuple[Complex, Array]:
        probes = np.unique(q[[abs(q).argmin(), abs(q).argmax(), (abs(q.imag) / abs(q)).argmax(), q.real.argmin()]])
        fit, _, uncertainty = self._problem.settle(probes, 50 / max(q.real.min(), 1e-300), rtol / 30)
        values = BackwardSweep(fit.grid, q).means[:, 1]
        low_order = BackwardSweep(fit.low_order, q).means[:, 1]
        sizes = np.maximum(abs(values), 1e-200 if self._problem.is_concave else _SMALL_TRANSFORM)
        return values, np.nan_to_num(abs(values - low_order) / sizes, nan=math.inf) + uncertainty


def _relative(values: Array, errors: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.where(errors == 0, 0.0, errors / np.maximum(values, 0.0))
