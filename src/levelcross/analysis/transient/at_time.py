"""Values of the law of the workload with their absolute errors, from its transform on one mesh.

At an exponential time the law is the transform at one real q. At a fixed time it comes from inversion along a vertical
line, which has an absolute error: rounding is multiplied by exp(abscissa * time), and later times leak in. A far upper
tail grows steeply with the time, and then both errors shrink with the line moved right, toward the saddle point of
exp(q t) F(q). So small chances climb a ladder of lines.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from levelcross._types import Array
from levelcross.analysis.transient.kinks import NO_KINKS, Kinks, find_kinks
from levelcross.analysis.transient.near_kinks import Sharpener, fractional_powers
from levelcross.analysis.transient.ripples import Reading, Ripple, Ripples, find_ripples
from levelcross.analysis.transient.setting import Setting
from levelcross.analysis.transient.time_transform import Transform
from levelcross.analysis.transient.transform_mesh import TailAim, TransformMesh
from levelcross.numerics.laplace_inversion import Complex, Contour, Inverse
from levelcross.solvers.breakpoints import kink_sizes

#: The upper tail keeps its relative accuracy down to this. Much further, the transforms would underflow.
SMALLEST_CHANCE = 1e-100

#: A level is seldom exceeded if the chance is below this.
_SELDOM_EXCEEDED = 1e-10
#: The two orders have parted once their tails differ by this share.
_PARTED = 0.5
#: The relative rounding of a whole sweep, which its low-order solution shares.
_SWEEP_ROUNDING = 1e-12
_NODE_PRECISION = 1e-15
#: Abscissas as multiples of the plain one. A line serves the tails whose saddle points lie within about 1.5 of it in
#: the square root of abscissa * time, at the cost of three digits; and the last is beyond `SMALLEST_CHANCE`.
_LADDER = (1.0, 2.25, 4.0, 9.0, 16.0, 25.0)
#: Nodes on the plain line, with the second real one: whole batches of eight. A peak in time is as narrow as one over
#: the root of the abscissa, so other lines get more.
_FEWEST_NODES, _MOST_NODES = 40, 1280
#: Nodes to begin with if there are kinks: when the start drained long ago and the work makes none, and otherwise.
_NODES_AFTER_KINKS, _NODES_AMONG_KINKS = 64, 80
#: One more real node, this far out, tells at what times a transform gathers its mass.
_SECOND_RATE = 1.125
#: The low-order error of a mesh: for inversion, and at an exponential time. The second is tightened on demand.
_INVERSION_MESH, _EXPONENTIAL_MESH, _FINEST_MESH = 1e-7, 1e-10, 1e-14
#: Cells for the whole law, before each two nodes add one; and for a tail, which may fall by hundreds of e-folds.
_LAW_CELLS, _TAIL_CELLS = 70, 250
#: Right at a kink the window converges too steadily for its own estimate, which is then short by up to this factor.
_AT_KINK = 10.0
#: Kinks are fitted where the plain sum has a larger relative error than this: a tenth of the aim.
_WORTH_FITTING = 1e-7
#: Fits from fewer of the nodes show the error of the first. One of them alone now and then agrees by chance.
_FIT_SHARES = (1.0, 0.92, 0.85)
#: A fit blurs away a ripple whose frequency lies beyond this share of the nodes.
_FITTED_SHARE = 0.2
_FITS_AT_ONCE = 256
#: A kink that is this close to the time, relatively, is at it.
_AT_A_KINK = 1e-14

RippleSize = Callable[[Ripple], Array]


class BothTails(NamedTuple):
    """The distribution function and the survival function at some levels.

    Attributes:
        errors: Absolute, and the same for both.
        is_late: Whether the chance of the upper tail comes so late that a line further right would serve it better.
    """

    below: Array
    above: Array
    errors: Array
    is_late: NDArray[np.bool_]


class AtTime:
    """What the two kinds of time share.

    Attributes:
        rtol: The relative error that is aimed at.
        rungs: How many lines there are for the upper tail.
        kinks: Of the law as a function of time.
    """

    rtol: float
    rungs: int
    kinks: Kinks
    setting: Setting
    mesh: TransformMesh
    transform: Transform

    def for_tail(self, rung: int, level: float) -> AtTime:
        """A solution that serves the upper tail up to this level."""
        raise NotImplementedError

    def refined(self) -> AtTime | None:
        """The next finer solution, if there is one."""
        raise NotImplementedError

    def tails(self, x: Array) -> BothTails:
        """Both tails at these levels."""
        raise NotImplementedError

    def density(self, x: Array, bound: float) -> Inverse:
        """The density at these levels, which is taken to stay under this bound."""
        raise NotImplementedError

    def moment(self, order: int, centre: float, unit: float) -> Inverse:
        """The mean of ((workload - centre) / unit) ** order on the mesh, as one value."""
        raise NotImplementedError

    @property
    def work(self) -> int:
        """The cell solves that the transform took."""
        return len(self.transform.nodes) * len(self.transform.edges)

    @cached_property
    def top(self) -> float:
        """A level that is seldom exceeded."""
        above = abs(self.transform.above[:, 0, 0])
        return float(self.transform.edges[min(int((above > _SELDOM_EXCEEDED * above[0]).sum()), len(above) - 1)])

    @cached_property
    def beyond(self) -> float:
        """The chance of passing a mesh that is cut short, at an exponential time with the rate of the real node.

        It piles up in the last cell. The first mesh, which chose where to end, may have been too coarse to see it.
        """
        transform = self.transform
        if transform.edges[-1] >= self.setting.equation.end:
            return 0.0
        return max(self.mesh.beyond, float(abs(transform.nodes[0] * transform.above[-2, 0, 0])))

    def _left_out(self, x: Array) -> Array:
        """The chance that may be missing above each level, at that same time.

        Besides what lies beyond the mesh, it is all that passes a level where the two orders part. In overload, cells
        that are too wide make both fall to nothing, each at its own pace, and then their distance is small again.
        """
        own, low_order = (self.transform.nodes[0] * self.transform.above[:, :, 0]).real.T
        agreed = int(np.append(abs(own - low_order) <= _PARTED * abs(own), False).argmin())
        last = max(agreed - 1, 0)
        return self.beyond + abs(own[last]) * (x > self.transform.edges[last])

    def _shared_errors(self, values: Array) -> Array:
        return abs(values) * (self.setting.kernel.uncertainty + _SWEEP_ROUNDING)


class AtExponentialTime(AtTime):
    """The law at an independent exponential time is its rate times the transform at that rate."""

    rtol = 1e-9
    rungs = 1
    kinks = NO_KINKS

    def __init__(
        self, setting: Setting, mesh: TransformMesh | None = None, tolerance: float = _EXPONENTIAL_MESH
    ) -> None:
        self.setting = setting
        self.mesh = mesh or TransformMesh(setting, setting.stopping_rate)
        self._tolerance = tolerance
        node = np.array([setting.stopping_rate + 0j])
        self.transform = Transform(setting, node, self.mesh.edges(node, tolerance, 2 * _TAIL_CELLS))

    def for_tail(self, rung: int, level: float) -> AtTime:
        aim = TailAim(level, SMALLEST_CHANCE)
        return AtExponentialTime(self.setting, TransformMesh(self.setting, self.setting.stopping_rate, aim))

    def refined(self) -> AtTime | None:
        if self._tolerance <= _FINEST_MESH or len(self.transform.edges) > _TAIL_CELLS:
            return None
        return AtExponentialTime(self.setting, self.mesh, self._tolerance / 100)

    def tails(self, x: Array) -> BothTails:
        below, above = self.transform.tails(x)
        upper = abs(above[:, 0, 0]) <= abs(below[:, 0, 0])
        values, errors = self._values(np.where(upper[:, None, None], above, below))
        return _both_tails(upper, values, errors + self._left_out(x), np.zeros(len(x), bool))

    def density(self, x: Array, bound: float) -> Inverse:
        return self._values(self.transform.density(x))

    def moment(self, order: int, centre: float, unit: float) -> Inverse:
        return self._values(self.transform.moment(order, centre, unit)[None])

    def _values(self, transforms: Complex) -> Inverse:
        values, low_order = self.setting.stopping_rate * transforms[:, :, 0].real.T
        return Inverse(values, 2 * abs(values - low_order) + self._shared_errors(values))


class AtFixedTime(AtTime):
    """Inversion from some number of nodes on one line.

    Args:
        setting: The problem.
        count: The number of nodes.
        stretch: The line's abscissa over the plain one.
        mesh: For that line. By default one for the whole law.
        ripples: For that line, if another solution has them.
    """

    rtol = 1e-6
    rungs = len(_LADDER)
    _coarser: AtFixedTime | None = None

    def __init__(
        self,
        setting: Setting,
        count: int | None = None,
        stretch: float = 1.0,
        mesh: TransformMesh | None = None,
        ripples: Ripples | None = None,
    ) -> None:
        self.setting = setting
        self._stretch = stretch
        self._count = (count or _first_count(setting)) - 1
        self._contour = _line(setting.time, stretch)
        self._ripples = ripples or Ripples(setting, self._contour, find_ripples(setting))
        self._serves_tail = mesh is not None and mesh.serves_tail
        nodes = self._contour.nodes(self._count)
        nodes = np.append(nodes, _SECOND_RATE * nodes[0])
        # Stopping at an exponential time shifts the transform, and adds what is stopped on the way.
        shifted = nodes + setting.stopping_rate
        self._stopped = shifted / nodes
        self.mesh = mesh or TransformMesh(setting, shifted[0].real)
        most = (_TAIL_CELLS if self._serves_tail else _LAW_CELLS) + self._count // 2
        self.transform = Transform(setting, shifted, self.mesh.edges(shifted[:-1], _INVERSION_MESH, most))

    def for_tail(self, rung: int, level: float) -> AtTime:
        setting, stretch = self.setting, _LADDER[rung]
        line = _line(setting.time, stretch)
        abscissa = line.abscissa
        aim = TailAim(level, SMALLEST_CHANCE * math.exp(-abscissa * setting.time))
        count = 8 * math.ceil(_FEWEST_NODES * (1 + math.sqrt(stretch)) / 16)
        mesh = TransformMesh(setting, abscissa + setting.stopping_rate, aim)
        return AtFixedTime(setting, count, stretch, mesh, Ripples(setting, line, self._ripples.found))

    def refined(self) -> AtTime | None:
        if len(self.transform.nodes) >= _MOST_NODES:
            return None
        finer = AtFixedTime(self.setting, 2 * len(self.transform.nodes), self._stretch, self.mesh, self._ripples)
        finer._coarser = self if self._ripples.found else None
        return finer

    @cached_property
    def kinks(self) -> Kinks:  # type: ignore[override]
        top = float(self.transform.edges[-1]) if self._serves_tail else self.top
        return find_kinks(self.setting, max(top, self.setting.start))

    def tails(self, x: Array) -> BothTails:
        """Nodes that only just reach a ripple can do worse than fewer, which smooth it away."""
        tails = self._own_tails(x)
        if self._coarser is None or not (tails.errors > self.rtol * np.minimum(tails.below, tails.above)).any():
            return tails
        earlier = self._coarser.tails(x)
        return BothTails(*(np.where(earlier.errors < tails.errors, *pair) for pair in zip(earlier, tails, strict=True)))

    def _own_tails(self, x: Array) -> BothTails:
        """The smaller of the two is inverted."""
        contour, time = self._contour, self.setting.time
        below, above = self.transform.tails(x)
        if self._serves_tail:
            upper = np.ones(len(x), bool)
        else:
            upper = (above[:, 0, :-1] @ (contour.weights(time, self._count)[0] * self._stopped[:-1])).real <= 0.5
        transforms = np.where(upper[:, None, None], above, below)
        ripple_size = self._ripple_size(
            lambda transform: np.where(upper[:, None, None], *transform.tails(x)[::-1]),
            lambda ripple: self._ripple_bound(ripple, x),
        )
        values, errors = self._values(transforms, x, 0, 1.0, ripple_size)
        growth = self._growth(transforms[:, 0] * self._stopped)
        if not self._serves_tail:  # beyond the mesh, the last cell tells where to begin
            growth[np.isnan(growth)] = self._growth(self.transform.above[-2:-1, 0] * self._stopped)
        sizes = np.maximum(abs(values), SMALLEST_CHANCE)
        leaks = self._overlap(growth, sizes, 1.0) > 0.1 * self.rtol * sizes
        is_late = leaks | ~(growth < contour.abscissa * time)
        return _both_tails(upper, values, errors + self._left_out(x) * math.exp(contour.abscissa * time), is_late)

    def density(self, x: Array, bound: float) -> Inverse:
        ripple_size = self._ripple_size(
            lambda transform: transform.density(x),
            lambda ripple: 2 * math.pi / ripple.wavelength * self._ripple_bound(ripple, x),
        )
        return self._values(self.transform.density(x), x, 1, bound, ripple_size)

    def moment(self, order: int, centre: float, unit: float) -> Inverse:
        def read(transform: Transform, power: int = order) -> Complex:
            return transform.moment(power, centre, unit)[None]

        def ripple_bound(ripple: Ripple) -> Array:
            own, lower = (self._on_line(read(self.transform, power)) for power in (order, order - 1))
            return self._ripples.moment_bound(ripple, own, order / unit * lower)

        transforms = read(self.transform)
        early = float(abs(transforms[0, 0, 0] * self.transform.nodes[0]))
        # The transform weighs a tenth of the time, the overlap comes from 3.5 times it, and growth is at most linear.
        return self._values(transforms, None, 1, early * 40.0**order, self._ripple_size(read, ripple_bound))

    def _values(
        self, transforms: Complex, x: Array | None, derivative: int, bound: float, ripple_size: RippleSize
    ) -> Inverse:
        """Functions at the time, from their transforms.

        Args:
            transforms: As [function, lane, node].
            x: The level of each. A moment has none.
            derivative: How many derivatives rougher than the distribution function they are.
            bound: They are at most this.
            ripple_size: In each of them.
        """
        contour = self._contour
        transforms = transforms * self._stopped
        on_line = transforms[..., :-1]
        sums, sum_errors = contour.invert(on_line.transpose(2, 0, 1), self.setting.time, bound=0.0)
        values, low_order = sums[0].T.copy()
        offsets = self._offsets(x)
        at_kink = np.asarray((abs(offsets) < 2 * contour.period / self._count).any(axis=1))
        allowance = np.where(at_kink, _AT_KINK, 1.0)
        errors = allowance * (sum_errors[0, :, 0] + 2 * abs(values - low_order))
        unseen = self._ripples.unseen(self._count)

        # A fit mends the error of the series, and not that of the mesh.
        uncertain = np.flatnonzero(allowance * sum_errors[0, :, 0] > _WORTH_FITTING * abs(values))
        if len(uncertain):
            uncertain = uncertain[self._sharpeners[0].feels(offsets[uncertain])]
        blurred = [ripple for ripple in self._ripples.unseen(self._count, _FITTED_SHARE) if ripple not in unseen]
        lost_by_fit = sum(map(ripple_size, blurred if len(uncertain) else ()), np.zeros(len(values)))
        for first in range(0, len(uncertain), _FITS_AT_ONCE):
            some = uncertain[first : first + _FITS_AT_ONCE]
            fitted, fit_errors = self._fitted(on_line[some], offsets[some], derivative)
            fit_errors += lost_by_fit[some]
            # A plain sum at a kink that the fit contradicts is worse than it seems.
            missed = abs(fitted - values[some]) - fit_errors
            errors[some] = np.maximum(errors[some], np.where(at_kink[some] & (missed > 0), missed + 2 * fit_errors, 0))
            better = fit_errors < errors[some]
            values[some[better]] = fitted[better]
            errors[some[better]] = fit_errors[better]
        overlap = self._overlap(self._growth(transforms[:, 0]), values, bound)
        return Inverse(values, errors + sum(map(ripple_size, unseen)) + overlap + self._shared_errors(values))

    def _ripple_size(self, read: Reading, bound: RippleSize) -> RippleSize:
        """A ripple is measured in these functions if a mesh can follow it, and otherwise bounded."""

        def size(ripple: Ripple) -> Array:
            top = min(self.mesh.reach, float(self.transform.edges[-1])) if self._serves_tail else self.top
            measured = self._ripples.measured(ripple, read, self.transform.edges, max(top, self.setting.start))
            return bound(ripple) if measured is None else measured

        return size

    def _ripple_bound(self, ripple: Ripple, x: Array) -> Array:
        above, density = self.transform.tails(x)[1], self.transform.density(x)
        return self._ripples.bound(ripple, self._on_line(above), self._on_line(density))

    def _on_line(self, transforms: Complex) -> Complex:
        """Of the solution itself, stopped, and without the second real node."""
        return np.asarray((transforms[:, 0] * self._stopped)[:, :-1])

    def _fitted(self, transforms: Complex, offsets: Array, derivative: int) -> Inverse:
        """Values that allow for the kinks nearby."""
        results = []
        for sharpener in self._sharpeners:
            rows = sharpener.weights(offsets, self.kinks.orders - derivative, self.kinks.weights)
            results.append((transforms[:, :, : rows.shape[1]] @ rows[:, :, None])[:, :, 0].real.T)
        (values, low_order), *from_fewer = results
        gaps = np.max([abs(values - other) for other, _ in from_fewer], axis=0)
        return Inverse(values, 4 * gaps + 2 * abs(values - low_order))

    def _offsets(self, x: Array | None) -> Array:
        """For each level, the times from now at which kinks pass it. A moment feels only those that stand still."""
        times, moves, _, _ = self.kinks
        time = self.setting.time
        if x is None:
            return np.where(moves == 0, times - time, 1e3 * time)[None]
        offsets = times - moves * self.setting.drain_time(x)[:, None] - time
        return np.where(abs(offsets) <= _AT_A_KINK * times, 0.0, offsets)

    @cached_property
    def _sharpeners(self) -> list[Sharpener]:
        setting, system = self.setting, self.setting.system
        top = min(max(setting.start, system.work.scale), setting.equation.end)
        levels = np.linspace(setting.lowest, top, 9)[1:]
        speeds = system.speed(levels)
        # The law changes as jobs come, as they drain, as the speed spreads it, and as a far tail grows.
        rate = float((setting.equation.rate(levels) + speeds / system.work.scale + np.ptp(speeds) / top).max())
        rate = 1.2 * rate + setting.stopping_rate - self._contour.decay
        fractions = fractional_powers(system.work)
        return [Sharpener(self._contour, int(share * self._count), rate, fractions) for share in _FIT_SHARES]

    def _growth(self, transforms: Complex) -> Array:
        """The power of the time that would have the same slope in the transform at the real nodes."""
        with np.errstate(all="ignore"):
            return np.asarray(np.log(abs(transforms[:, 0] / transforms[:, -1])) / (_SECOND_RATE - 1))

    def _overlap(self, growth: Array, values: Array, bound: float) -> Array:
        """What later periods of the series add. A function that gathers its mass early grows at most as a power."""
        contour = self._contour
        with np.errstate(all="ignore"):
            later = abs(values) * (1 + contour.period / contour.longest) ** growth
        later = np.where(growth < contour.abscissa * contour.longest, np.minimum(later, bound), bound)
        return np.asarray(later * math.exp(-contour.abscissa * contour.period))


def _first_count(setting: Setting) -> int:
    if not setting.has_sharp_kinks:
        return _FEWEST_NODES
    is_past = 2 * setting.drain_time(setting.start) < setting.time and not len(kink_sizes(setting.system.work)[0])
    return _NODES_AFTER_KINKS if is_past else _NODES_AMONG_KINKS


def _line(time: float, stretch: float) -> Contour:
    plain = Contour(time, precision=_NODE_PRECISION)
    return plain if stretch == 1 else Contour(time, precision=_NODE_PRECISION, decay=(1 - stretch) * plain.abscissa)


def _both_tails(upper: NDArray[np.bool_], values: Array, errors: Array, is_late: NDArray[np.bool_]) -> BothTails:
    """From the one that was computed. A value that is lost in a small error is only noise, and becomes zero."""
    values = np.where((values > errors) | (errors > 1e-9), np.maximum(values, 0.0), 0.0)
    return BothTails(np.where(upper, 1 - values, values), np.where(upper, values, 1 - values), errors, is_late)
