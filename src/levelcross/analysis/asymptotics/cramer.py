"""Light tails: Cramér's root, Lundberg's constant, and the losses in a cycle under complete rejection."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from levelcross._core.quadrature import FALLING, Table
from levelcross._core.scaled import Scaled
from levelcross._core.volterra import March, Source
from levelcross._types import Array
from levelcross.errors import AccuracyError, UnsupportedError
from levelcross.numerics.floats import UNIT_ROUNDOFF
from levelcross.numerics.sampled import nodes_on, series_of_logs
from levelcross.numerics.tails import remainder
from levelcross.parts.laws.base import Law
from levelcross.parts.laws.tail_kind import TailKind
from levelcross.parts.laws.transforms import FADED, Transforms
from levelcross.results import accuracy
from levelcross.solvers.breakpoints import kink_sizes, spread_breakpoints
from levelcross.solvers.refining import SAFETY, MarchSettings, Refining

REMEDY = "use solve() or loss_curve(), which are exact at any limit"

#: The generating function is followed to this many times its goal, which is enough to show that a rate is too high.
_OVERSHOOT = 4.0
#: Above this share of the law's own rate of decay, it is checked that there is a root at all.
_NEAR_DECAY = 0.85
#: Nearer to that rate than this share, the generating function would take too many cells.
_AT_DECAY = 1e-6
#: At that rate itself, the integral is followed for so many e-folds and closed as a power law.
_EFOLDS_AT_DECAY = 2000.0
#: The last tenth of what can be seen of a tail may hold this share of the goal.
_UNSEEN_SHARE = 1e-11
#: A source with more kinks than this is tabulated through a sample of them, and to this absolute accuracy.
_MOST_KINKS, _KINKED_ACCURACY = 4000, 1e-9
#: Depths that hold less than this of the tilted law are left to the source.
_NEGLIGIBLE_SHARE = 1e-25
_MOST_CELLS = 10_000


class Wording(NamedTuple):
    """For errors: the argument that gave the law, what its user calls the root, and what to do without one."""

    argument: str
    root: str
    remedy: str


class CramerRoot:
    """The positive γ at which `∫ (exp(γx) − 1) S(x) dx` meets a goal. It starts from 0, so nothing cancels near load 1.

    Args:
        law: Whose survival function is S.
        kind: Of its tail, which must be light.
        goal: A function of γ, positive at 0. For Poisson arrivals it is the mean work between them less the mean job.
        wording: For errors.
    """

    def __init__(self, law: Law, kind: TailKind, goal: Callable[[float], float], wording: Wording) -> None:
        self._law, self._kind, self._goal, self._wording = law, kind, goal, wording
        self.transforms = Transforms(law)

    def find(self) -> float:
        """The root. Raises if there is none, or if the law does not show it."""
        from scipy.optimize import brentq

        try:
            root = float(brentq(self._excess, *self._bracket(), xtol=1e-300, rtol=1e-15))
            self.transforms.grown(root)
        except AccuracyError as failure:
            raise self._refusal(
                f"falls barely faster than the {self._wording.root}, which is out of reach"
            ) from failure
        self._check_horizon(root)
        return root

    def _excess(self, rate: float) -> float:
        goal = self._goal(rate)
        if goal <= 0:
            return math.log(_OVERSHOOT)
        grown = self.transforms.grown(rate, enough=_OVERSHOOT * goal)[0]
        return math.log(min(grown / goal, _OVERSHOOT))

    def _bracket(self) -> tuple[float, float]:
        decay = self._kind.decay
        lower = upper = min(decay / 2, 4 / self._law.span)
        # exp(t) − 1 ≥ t gives a rate at or above the root, if the goal is constant.
        bound = 2 * self._goal(1e-6 * lower) / self._law.moment(2) * (1 + 1e-9)
        if 0 < bound < lower:
            lower = upper = bound
        while self._excess(lower) > 0:
            upper = lower
            lower /= 2
        is_checked = False
        while self._excess(upper) <= 0:
            if upper > _NEAR_DECAY * decay and not is_checked:
                self._require_root()
                is_checked = True
            if upper > (1 - _AT_DECAY) * decay:
                raise AccuracyError("the root is too near the end of the generating function")
            lower = upper
            upper = min(2 * upper, (upper + decay) / 2)
        return lower, upper

    def _require_root(self) -> None:
        """Raises if the generating function is still too small at the last rate where it is finite."""
        decay, horizon = self._kind

        def integral(lo: float, hi: float) -> Scaled:
            return self.transforms.grown_between(decay, lo, hi)

        end = min(self._law.span + _EFOLDS_AT_DECAY / decay, horizon)
        rest, uncertainty = remainder(integral, end)
        if rest is not None and float(integral(0.0, end) + rest * (1 + min(uncertainty, 1.0))) < self._goal(decay):
            raise self._refusal(
                f"falls like exp(-{decay:.6g} x) times a power, and at this load there is no {self._wording.root}"
            )

    def _check_horizon(self, root: float) -> None:
        horizon = self._kind.horizon
        if horizon == math.inf or self.transforms.furthest <= 0.9 * horizon:
            return
        if float(self.transforms.grown_between(root, 0.9 * horizon, horizon)) > _UNSEEN_SHARE * self._goal(root):
            raise self._refusal(
                f"is too thin to follow beyond {horizon:.6g}, where it still matters, so the {self._wording.root} "
                "cannot be told"
            )

    def _refusal(self, behaviour: str) -> UnsupportedError:
        return UnsupportedError(f"{self._wording.argument} has a tail that {behaviour}; {self._wording.remedy}")


class Cramer:
    """The root γ of `ratio * (E exp(γB) − 1) = γ`, for a load below 1.

    Args:
        work: The law of B.
        ratio: The arrival rate over the speed.
        kind: Of the law's tail, which must be light.

    Attributes:
        root: γ.
        constant: Lundberg's C, such that the unlimited workload exceeds x with a chance of about `C exp(−γx)`.
        error: Of both.
    """

    def __init__(self, work: Law, ratio: float, kind: TailKind) -> None:
        self._work, self._ratio = work, ratio
        spare = 1 - ratio * work.mean()
        finder = CramerRoot(work, kind, lambda rate: spare / ratio, Wording("work", "Cramér root", REMEDY))
        self._transforms = finder.transforms
        self.root = finder.find()
        _, slope, _ = self._transforms.grown(self.root)
        self.constant = float(spare / (ratio * self.root * slope))
        # The root moves by the integral's error over its slope, and the slope by that times the tilted law's length.
        noise = 36 * UNIT_ROUNDOFF * (1 + self.root * ratio * slope) + self._transforms.table.noise
        self.error = float(noise + 9 * UNIT_ROUNDOFF / spare + work.table_error(0.0))

    def rejection_factor(self) -> tuple[float, float]:
        """The limit of the loss under complete rejection over that under partial rejection, and its error.

        It is `(1 − ρ) D₀` in the terms of Zwart (2015). At a depth u below a distant limit, the crossings are in
        proportion to the solution g of the Fredholm equation `g(u) = κ ∫ [S(v − u) − S(v)] g(v) dv`, over v > u, that
        tends to exp(γu). The factor is `κ ∫ S g`. Deep down g is that exponential, so the solver marches up from there,
        with everything deeper as its source.
        """
        work, ratio, table = self._work, self._ratio, self._transforms.table
        depth = min(FADED / self.root, self._transforms.top)
        while depth > work.span and ratio * self._tilted_beyond(depth / 2) < _NEGLIGIBLE_SHARE:
            depth /= 2
        deeper = self._tilted_beyond(depth)
        fall = math.exp(-self.root * depth)
        source = Source(table=self._source(depth, deeper), factor=ratio, level=-ratio * fall * deeper)
        sizes, weights = kink_sizes(work)
        seeds = np.append(0.0, (depth - sizes)[sizes < depth])
        points, break_weights = spread_breakpoints(seeds, np.append(1.0, weights[sizes < depth]), sizes, weights, depth)

        def build(mesh: MarchSettings) -> March:
            return March(
                table,
                (source,),
                length=min(work.scale, depth),
                tolerance=mesh.tolerance,
                kink_tolerance=mesh.kink_tolerance,
                weight=(ratio,),
                mirror=depth,
                breakpoints=points,
                break_weights=break_weights,
            ).advance(depth)

        def question(march: March) -> tuple[float, float]:
            factor = (march.solution().convolution_at(table, depth) / fall + deeper) * ratio
            return float(factor), SAFETY * factor.error + march.worst

        marches = Refining(build, accuracy.tolerance(None, work), work)
        return marches.answer(question, "the prefactor"), marches.error

    def _tilted_beyond(self, depth: float) -> float:
        """The integral of exp(γx) S(x) from this depth on."""
        return self._transforms.grown(self.root, start=depth)[2]

    def _source(self, depth: float, deeper: float) -> Table:
        """The integral over t > 0 of exp(γt) S(x + t), for x up to the depth."""
        work, root = self._work, self.root
        edges = self._transforms.cells_from(0.0, root, _MOST_CELLS, depth)
        growth = root * nodes_on(edges)
        tilted = series_of_logs(edges, growth, growth).times(work.table(depth))

        def values(x: Array) -> Array:
            return np.asarray(np.exp(-root * x) * (np.maximum(tilted.above(x), 0.0) + deeper))

        positions = work.atoms.positions
        kinks = np.union1d(positions[:: len(positions) // _MOST_KINKS + 1], work.breaks)
        absolute = _KINKED_ACCURACY / self._ratio if len(positions) >= _MOST_KINKS else 0.0
        return Table(values, work.scale, end=depth, reach=depth, breaks=kinks, shape=FALLING, absolute=absolute)
