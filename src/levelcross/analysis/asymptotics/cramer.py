"""Light tails: Cramér's root, and the constant of Zwart (2015) for complete rejection."""

from __future__ import annotations

import math

import numpy as np

from levelcross._core.quadrature import FALLING, Table
from levelcross._core.scaled import Scaled
from levelcross._core.volterra import March, Source
from levelcross._types import Array
from levelcross.errors import AccuracyError, UnsupportedError
from levelcross.numerics.sampled import nodes_on, series_of_logs
from levelcross.numerics.tails import remainder
from levelcross.parts.laws.base import Law
from levelcross.parts.laws.tail_kind import TailKind
from levelcross.parts.laws.transforms import FADED, Transforms
from levelcross.results import accuracy
from levelcross.solvers.breakpoints import kink_sizes, spread_breakpoints
from levelcross.solvers.refining import SAFETY, MarchSettings, Refining

_MOST_KINKS = 4000
_REMEDY = "use solve() or loss_curve(), which are exact at any limit"


class Cramer:
    """The root γ of `ratio * (E exp(γB) − 1) = γ`, for a load below 1.

    Args:
        work: The law of B.
        ratio: The arrival rate over the speed.
        kind: Of the law's tail, which must be light.

    Attributes:
        root: γ.
        constant: C, such that the unlimited workload exceeds x with a chance of about `C exp(−γx)`.
        error: Of both.
    """

    def __init__(self, work: Law, ratio: float, kind: TailKind) -> None:
        self._work, self._ratio, self._transforms = work, ratio, Transforms(work)
        spare = 1 - ratio * work.mean()
        self._goal = spare / ratio
        try:
            self.root = self._find_root(kind)
        except AccuracyError as failure:
            raise UnsupportedError(
                f"work has a tail that falls barely faster than the loss, so its rate is out of reach; {_REMEDY}"
            ) from failure
        _, slope, _ = self._transforms.grown(self.root)
        self._check_horizon(kind.horizon)
        self.constant = float(spare / (ratio * self.root * slope))
        # The root moves by the integral's error over its slope, and the slope by that times the tilted law's length.
        noise = 4e-15 * (1 + self.root * ratio * slope) + self._transforms.table.noise
        self.error = float(noise + 1e-15 / spare + work.table_error(0.0))

    def _excess(self, rate: float) -> float:
        grown = self._transforms.grown(rate, enough=4 * self._goal)[0]
        return math.log(min(grown / self._goal, 4.0))

    def _find_root(self, kind: TailKind) -> float:
        from scipy.optimize import brentq

        # exp(t) − 1 ≥ t gives a rate at or above the root.
        bound = 2 * self._goal / self._work.moment(2) * (1 + 1e-9)
        lower = upper = min(bound, kind.decay / 2, 4 / self._work.span)
        while self._excess(lower) > 0:
            upper, lower = lower, lower / 2
        checked = False
        while self._excess(upper) <= 0:
            if upper > 0.85 * kind.decay and not checked:
                checked = self._require_root(kind)
            if upper > (1 - 1e-6) * kind.decay:
                raise AccuracyError("the root is too near the end of the generating function")
            lower, upper = upper, min(2 * upper, (upper + kind.decay) / 2)
        return float(brentq(self._excess, lower, upper, xtol=1e-300, rtol=1e-15))

    def _require_root(self, kind: TailKind) -> bool:
        """Raises if the generating function is still too small at the last rate where it is finite."""

        def integral(lo: float, hi: float) -> Scaled:
            return self._transforms.grown_between(kind.decay, lo, hi)

        end = min(self._work.span + 2000 / kind.decay, kind.horizon)
        rest, uncertainty = remainder(integral, end)
        if rest is not None and float(integral(0.0, end) + rest * (1 + min(uncertainty, 1.0))) < self._goal:
            raise UnsupportedError(
                f"work has a tail that falls like exp(-{kind.decay:.6g} x) times a power, and at this load there is no "
                f"Cramér root, so the formulas for neither light nor heavy tails hold; {_REMEDY}"
            )
        return True

    def _check_horizon(self, horizon: float) -> None:
        if horizon < math.inf and self._transforms.furthest > 0.9 * horizon:
            last = self._transforms.grown_between(self.root, 0.9 * horizon, horizon)
            if float(last) > 1e-11 * self._goal:
                raise UnsupportedError(
                    f"work has a tail that is too thin to follow beyond {horizon:.6g}, where it still matters, so it "
                    f"cannot be told whether there is a Cramér root; {_REMEDY}"
                )

    def rejection_factor(self) -> tuple[float, float]:
        """The limit of the loss under complete rejection over that under partial rejection, and its error.

        At a depth u below a distant limit, the crossings are in proportion to the solution g of the Fredholm equation
        `g(u) = κ ∫ [S(v − u) − S(v)] g(v) dv`, over v > u, that tends to exp(γu). The factor is `κ ∫ S g`. Deep down g
        is that exponential, so the solver marches up from there, with everything deeper as its source.
        """
        tolerance = accuracy.tolerance(None, self._work)
        depth = min(FADED / self.root, self._transforms.top)
        while depth > self._work.span and self._ratio * self._transforms.grown(self.root, start=depth / 2)[2] < 1e-25:
            depth /= 2
        deeper = self._transforms.grown(self.root, start=depth)[2]
        source = self._source(depth, deeper)
        sizes, weights = kink_sizes(self._work)
        seeds = np.append(0.0, (depth - sizes)[sizes < depth])
        points, break_weights = spread_breakpoints(seeds, np.append(1.0, weights[sizes < depth]), sizes, weights, depth)
        table, ratio, fall = self._transforms.table, self._ratio, math.exp(-self.root * depth)

        def build(mesh: MarchSettings) -> March:
            return March(
                table,
                (Source(table=source, factor=ratio, level=-ratio * fall * deeper),),
                length=min(self._work.scale, depth),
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

        marches = Refining(build, tolerance, self._work)
        return marches.answer(question, "the prefactor"), marches.error

    def _source(self, depth: float, deeper: float) -> Table:
        """The integral over t > 0 of exp(γt) S(x + t), for x up to the depth."""
        work, root = self._work, self.root
        edges = self._transforms.cells_from(0.0, root, 10_000, depth)
        growth = root * nodes_on(edges)
        tilted = series_of_logs(edges, growth, growth).times(work.table(depth))

        def values(x: Array) -> Array:
            return np.asarray(np.exp(-root * x) * (np.maximum(tilted.above(x), 0.0) + deeper))

        positions = work.atoms.positions
        kinks = np.union1d(positions[:: len(positions) // _MOST_KINKS + 1], work.breaks)
        absolute = 1e-9 / self._ratio if len(positions) >= _MOST_KINKS else 0.0
        return Table(values, work.scale, end=depth, reach=depth, breaks=kinks, shape=FALLING, absolute=absolute)
