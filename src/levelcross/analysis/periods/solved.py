"""The law of a period that must be solved for."""

from __future__ import annotations

import math
import warnings
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levelcross._types import Array
from levelcross.analysis.accuracy import WORST_RTOL, Tolerance
from levelcross.analysis.inversion import SPREAD, Complex, contour_index
from levelcross.analysis.periods.atoms import TIE
from levelcross.analysis.periods.law import Period
from levelcross.analysis.periods.problem import Problem
from levelcross.analysis.periods.sweep import Sweep
from levelcross.analysis.periods.timing import Band, Kind
from levelcross.errors import AccuracyError, AccuracyWarning

#: Inversion aims at the first. It warns short of that, or of the second if the law has kinks.
INVERSION_RTOL, KINKED_RTOL = 1e-6, 1e-4
#: The error of a smaller value of `cdf`, or of `t * pdf(t)`, is measured against this instead.
_SMALL = 1e-3
#: Likewise for the transform, which may be found as one less something.
_SMALL_TRANSFORM = 1e-5
#: In typical lengths. The law is taken to be constant below this.
_SHORTEST = 1e-60
#: And so is a bounded density below this.
_EARLY = 1e-6
_REMEDY = "use the transform, the moments or sample_path() instead"


class SolvedPeriod(Period):
    """The transform and the moments come from sweeps over the levels, and the probabilities from inversion."""

    def __init__(self, problem: Problem, label: str) -> None:
        self._problem, self.label, self.defect = problem, label, problem.defect
        self._bands: dict[tuple[int, bool], Band] = {}
        self._moments: dict[int, tuple[float, float]] = {}
        self._worst = 0.0
        # The largest relative and absolute errors of the question being answered, and whether it is a search.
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
        return float((errors / np.maximum(values, _SMALL)).max(initial=0.0))

    def support(self) -> tuple[float, float]:
        with self._lock:
            return self._problem.shortest, self._problem.longest

    @property
    def atoms(self) -> dict[float, float]:
        """The point masses in order. Of an endless run of them, the first few hundred or all that matter."""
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
        return self._judged(super().pdf, x)

    def _quantiles(self, below: Array, above: Array) -> Any:
        """Only the points found are judged, not those that the search tried."""
        with self._lock:
            self._searching = True
            try:
                found = super()._quantiles(below, above)
            finally:
                self._searching = False
            return self._judged(lambda x: (Period.sf(self, x), x)[1], found)

    def _judged(self, function: Any, x: ArrayLike) -> Any:
        with self._lock:
            self._latest = (0.0, 0.0)
            result = function(x)
            if self._searching:
                return result
            relative, absolute = self._latest
            self._worst = max(self._worst, relative)
        what = f"the law of the {self.label}"
        if not absolute <= WORST_RTOL:
            raise AccuracyError(
                f"{what} has an error of about {absolute:.1e} at these times; {_REMEDY}", result, relative
            )
        if relative > WORST_RTOL:  # far in a tail, where a value is still right to three decimals
            message = f"{what} has an error of about {absolute:.1e}, which is {relative:.1e} of the value; {_REMEDY}"
            warnings.warn(AccuracyWarning(message), stacklevel=3)
            return result
        is_kinked = relative > INVERSION_RTOL and self._problem.kinks(math.inf)
        return Tolerance(KINKED_RTOL if is_kinked else INVERSION_RTOL).judge(result, relative, what, _REMEDY)

    def _note(self, relative: Array, absolute: Array) -> None:
        worst = np.nan_to_num([relative.max(), absolute.max()], nan=math.inf, posinf=math.inf)
        self._latest = max(self._latest[0], float(worst[0])), max(self._latest[1], float(worst[1]))

    def _sf(self, x: Array) -> Array:
        return np.exp(self._logsf(x))

    def _logsf(self, x: Array) -> Array:
        values, errors = self._probabilities("sf", x)
        logs, relative = self._deepened("sf", x, values, errors)
        self._note(relative, errors)
        return np.maximum(logs, math.log(self.defect) if self.defect else -math.inf)

    def _cdf(self, x: Array) -> Array:
        values, errors = self._probabilities("cdf", x)
        self._note(errors / np.maximum(values, _SMALL), errors)
        return np.minimum(values, 1 - self.defect)

    def _pdf(self, x: Array) -> Array:
        if self._problem.atoms.pure:
            return np.zeros(x.shape)
        if (x < _EARLY * self._unit).any():
            # Rounding swamps a bounded density so early, and it has long reached its limit.
            is_bounded = self._probabilities("pdf", np.array([_EARLY * self._unit]))[0][0] * self._unit < 100
            x = np.maximum(x, _EARLY * self._unit if is_bounded else 1e-14 * self._unit * (x == 0))
        values, errors = self._probabilities("pdf", x)
        logs, relative = self._deepened("pdf", x, values, errors)
        self._note(np.minimum(relative, errors * x / _SMALL), errors * x / 100)
        return np.exp(logs)

    def _deepened(self, kind: Kind, t: Array, values: Array, errors: Array) -> tuple[Array, Array]:
        """Logarithms and relative errors, from a contour further left where the tail is lost in the errors."""
        with np.errstate(all="ignore"):
            logs, relative = np.log(np.maximum(values, 0.0)), errors / np.maximum(values, 0.0)
            faint = (
                ~(relative <= INVERSION_RTOL) & (values * (t if kind == "pdf" else 1) < 10 * _SMALL) & (t > self._unit)
            )
            groups = self._groups(t)
            for group in np.unique(groups[faint]).tolist() if not self.defect else ():
                mine = np.flatnonzero(faint & (groups == group))
                try:
                    band = self._band(group, tilted=True)
                    tilted, doubts = self._refined(band, kind, t[mine], 0.0)
                except AccuracyError:  # the first values stand, and are judged by their errors
                    continue
                better = (tilted > 0) & ~(doubts / tilted >= relative[mine])
                logs[mine[better]] = (np.log(tilted) - band.contour.decay * t[mine])[better]
                relative[mine[better]] = (doubts / tilted + self._unlisted(band, t[mine]) / self._tail_at_horizon)[
                    better
                ]
        return logs, relative

    def _probabilities(self, kind: Kind, t: Array) -> tuple[Array, Array]:
        """Values and absolute errors."""
        atoms = self._problem.atoms
        values = np.append(0.0, np.cumsum(atoms.masses))[np.searchsorted(atoms.times, t * (1 + TIE), "right")]
        summed = (t <= self._problem.shortest) & (kind != "pdf") | (atoms.pure & (t <= atoms.horizon))
        values, errors = 1 - values if kind == "sf" else values, np.where(values > 0, 1e-13, 0.0)
        t = np.clip(t, _SHORTEST * self._unit, None)
        groups = self._groups(t)
        for group in np.unique(groups[~summed]).tolist():
            mine = ~summed & (groups == group)
            floor = _SMALL / t[mine] if kind == "pdf" else _SMALL
            band = self._band(group)
            values[mine], errors[mine] = self._refined(band, kind, t[mine], floor)
            errors[mine] += self._unlisted(band, t[mine]) * np.minimum(
                1.0, self._tail(kind, values[mine]) / self._tail_at_horizon
            )
        return values, errors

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

    def _refined(self, band: Band, kind: Kind, t: Array, floor: Array | float) -> tuple[Array, Array]:
        """More nodes are taken for as long as they are needed and help."""
        before = math.inf
        while True:
            values, errors = band.invert(kind, t)
            with np.errstate(all="ignore"):
                worst = float((errors / np.maximum(abs(values), floor)).max())
            if worst <= INVERSION_RTOL or not worst < 0.7 * before or self._searching or not band.refine(worst):
                return values, errors
            before = worst

    def _groups(self, t: Array) -> Any:
        return contour_index(np.maximum(t, _SHORTEST * self._unit), self._unit)

    def _band(self, group: int, tilted: bool = False) -> Band:
        if (group, tilted) not in self._bands:
            plain = self._band(group) if tilted else None
            self._bands[group, tilted] = Band(self._problem, self._unit * SPREAD**group, plain)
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
        fit, _, doubt = self._problem.settle(probes, 50 / max(q.real.min(), 1e-300), rtol / 30)
        batches = np.array_split(q, math.ceil(len(q) / 64))
        values, shadow = (np.concatenate([Sweep(grid, part).means[:, 1] for part in batches]) for grid in fit[1:3])
        sizes = np.maximum(abs(values), 1e-200 if self._problem.is_concave else _SMALL_TRANSFORM)
        return values, np.nan_to_num(abs(values - shadow) / sizes, nan=math.inf) + doubt
