"""Dividends, and the levels that the reserve visits before ruin, when the premium p depends on the reserve."""

from __future__ import annotations

import math

import numpy as np

from levelcross._core.quadrature import Table
from levelcross._core.scaled import Scaled
from levelcross._core.volterra import March, Source
from levelcross._types import Array
from levelcross.analysis.levy.at_ruin import OCTAVES, Exposure, fit_density
from levelcross.analysis.steady import steady_state
from levelcross.analysis.steady.steady_state import SteadyState
from levelcross.errors import ModelError, UnsupportedError
from levelcross.numerics.floats import UNDERFLOW
from levelcross.parts.insurer import Insurer
from levelcross.parts.policies import AcceptAll, PartialRejection
from levelcross.parts.rates import Piecewise, Rate
from levelcross.parts.system import System
from levelcross.results import accuracy
from levelcross.solvers.breakpoints import kink_sizes
from levelcross.solvers.equation import Equation
from levelcross.solvers.march.profile import PAST
from levelcross.solvers.refining import SAFETY, MarchSettings, Refining, log_distance

#: Multiples of a level at which the premium above it is sampled, for a bound on W′.
_BEYOND = 2.0 ** np.arange(0, 50, 1 / 16)

#: Each level of a cell costs one steady state, so there are few passes, and a tolerance that leaves nine digits.
_MOST_PASSES, _FIT_TOLERANCE = 8, 1e-8
#: The most steady states for one law.
_MOST_SOLVES = 8_000
#: Only the kinks of so many of the heaviest atoms get edges.
_MOST_KINKS = 8
#: Far out the premium changes so slowly that it counts as constant, once that is right to this share.
_LOCAL = 1e-9


class VaryingGrowth:
    """The scale function. With g = p W′ and W(0) = 1 it solves `g = λS + q + ∫ (λS(x − y) + q) g(y) / p(y) dy`."""

    def __init__(self, insurer: Insurer, discount: float) -> None:
        self._insurer, self._discount = insurer, discount
        self.length = min(insurer.claims.scale, insurer.barrier) or 1.0
        self.kinks = np.union1d(insurer.claims.atoms.positions, insurer.premium.breaks)
        self._solved: tuple[Equation, Refining[March]] | None = None
        if not insurer.premium.at(0.0):
            raise UnsupportedError("dividends need a premium that is positive at 0; use simulate()")

    def log_values(self, x: Array) -> Array:
        equation, marches = self._solved_to(float(x.max(initial=0.0)))
        x = np.minimum(x, self._insurer.barrier)  # beyond it W′ is infinite, and nothing is paid whatever W is

        def question(march: March) -> tuple[Array, float]:
            slopes = march.solution().times(*equation.inverse_speed)
            own, low_order = (np.logaddexp(0.0, slopes.below(x, log=True, low_order=lane)) for lane in (False, True))
            return own, log_distance(own, low_order) + march.worst

        return marches.answer(question, "the value of dividends")

    def log_slopes(self, x: Array) -> Array:
        reached = np.minimum(x, self._insurer.barrier)

        def question(march: March) -> tuple[Array, float]:
            own, low_order = (march.solution().values(reached, log=True, low_order=lane) for lane in (False, True))
            return own, log_distance(own, low_order) + march.worst

        flows = self._solved_to(float(x.max()))[1].answer(question, "the value of dividends")
        with np.errstate(divide="ignore"):  # where there is no premium, none is paid out
            return np.asarray(flows - np.log(self._insurer.premium(x)))

    def log_least_slope_beyond(self, level: float) -> float:
        """From `p W′ ≥ q W`, which also bounds how fast W grows."""
        insurer = self._insurer
        if level >= insurer.barrier:
            return math.inf
        further = np.unique(np.minimum(level * _BEYOND, insurer.barrier))
        premiums = insurer.premium.unchecked(further)
        with np.errstate(all="ignore"):
            times = np.append(0.0, np.cumsum(np.diff(further) / np.maximum(premiums[:-1], premiums[1:])))
            bounds = self._discount * times - np.log(premiums)
        if bounds[-1] < bounds[-2] and insurer.barrier == math.inf:
            raise ModelError(
                f"discount is {self._discount:g}, and the reserve earns about as much or more, so that a higher "
                "barrier always pays; give a larger discount"
            )
        return float(self.log_values(np.array([level]))[0] + math.log(self._discount) + np.nanmin(bounds))

    def _solved_to(self, level: float) -> tuple[Equation, Refining[March]]:
        insurer = self._insurer
        end = max(min(level, insurer.barrier), PAST * self.length) * (1 + PAST)
        if self._solved is None or self._solved[0].end < end:
            system = System(insurer.arrivals, insurer.claims, AcceptAll(), _premium_from(insurer, 0.0))
            equation = Equation(system, end=end)
            equation.check_speed(end)
            source = Source(jump=insurer.claim_rate, level=self._discount)

            def build(mesh: MarchSettings) -> March:
                march = equation.march((source,), mesh.tolerance, q=self._discount, kink_tolerance=mesh.kink_tolerance)
                return march.advance(end)

            self._solved = equation, Refining(build, accuracy.tolerance(None, insurer.claims), insurer.claims)
        return self._solved


def _premium_from(insurer: Insurer, level: float) -> Rate:
    """The premium as a function of the height above a level. Past a barrier it keeps its last value."""
    premium, highest = insurer.premium, math.nextafter(insurer.barrier, 0.0)

    def shifted(height: Array) -> Array:
        return premium.unchecked(np.minimum(level + height, highest))

    breaks = [point - level for point in premium.breaks if level < point < insurer.barrier]
    return Rate(Piecewise(breaks, [shifted] * (len(breaks) + 1)) if breaks else shifted, "premium")


class Upcrossings:
    """How often the reserve is expected to climb through each level y before ruin.

    Take the dual dam of the reserve above y, and let π(y) be its chance of being empty and ψ_y(u) its chance of holding
    more than u − y. From u the reserve falls below y, and is not ruined, with chance ψ_y(u) − ψ_0(u); and once it
    climbs through y it does so 1 / π(y) times. Under a barrier the dam is finite, and its loss enters too.
    """

    def __init__(self, insurer: Insurer, capital: float) -> None:
        self._insurer, self._capital = insurer, capital
        self._error = 0.0
        self._solves = 0
        whole = self._dam_above(0.0)
        self._log_loss = whole.log_loss_probability
        self._idle = whole.idle_probability
        self._survival = float(whole.workload.cdf(capital))
        self._ruin = float(whole.workload.sf(capital))
        self._local_from = self._find_local()

    def exposure(self) -> Exposure:
        """The upcrossings, times the claims for each unit of premium."""
        insurer, claims = self._insurer, self._insurer.claims
        top = min(insurer.barrier, claims.support()[1])
        octaves = claims.scale * OCTAVES
        alive = claims.logsf(octaves) > -UNDERFLOW + min(math.log(self._ruin or 1.0), 0.0)
        end = min(top, float(octaves[min(alive.sum(), len(octaves) - 1)]))
        density = fit_density(self._edges(end), end, self._logs, _FIT_TOLERANCE, _MOST_PASSES)
        at_top = Scaled()
        if insurer.barrier == top < math.inf:
            at_top = Scaled.from_log(math.log(self._survival) - self._log_loss)
        return Exposure(claims, density, top, SAFETY * self._error + _LOCAL, is_cut_short=True, at_top=at_top)

    def _edges(self, end: float) -> Array:
        """Where the premium or the source jumps, and one favoured claim below."""
        insurer = self._insurer
        seen = min(end, self._capital + 64 * insurer.claims.scale)
        premium = Table(insurer.premium, insurer.claims.scale, end=seen, reach=seen, breaks=insurer.premium.breaks)
        premium.integral(0.0, seen)
        jumps = np.array([self._capital, min(insurer.barrier, end), *insurer.premium.breaks, *premium.rough])
        sizes, weights = kink_sizes(insurer.claims)
        sizes = sizes[np.argsort(-weights)[:_MOST_KINKS]]
        sizes = np.concatenate([sizes, *(times * sizes[:2] for times in range(2, 6))])
        return np.concatenate([jumps, np.subtract.outer(jumps, sizes).ravel(), insurer.claims.scale * OCTAVES[2:]])

    def _logs(self, y: Array) -> Array:
        insurer = self._insurer
        is_local = y > self._local_from
        counts = np.empty(y.shape)
        counts[is_local] = self._survival / self._local_idle(y[is_local])
        counts[~is_local] = [self._count(level) for level in y[~is_local].tolist()]
        with np.errstate(divide="ignore"):
            logs = np.log(np.maximum(counts, 0.0) * insurer.claim_rate) - np.log(insurer.premium.unchecked(y))
        return np.stack([logs, logs])

    def _count(self, level: float) -> float:
        dam = self._dam_above(level)
        height = self._capital - level
        if self._insurer.barrier < math.inf:
            reached = self._survival * math.exp(dam.log_loss_probability - self._log_loss)
            reached -= float(dam.workload.cdf(height)) if height > 0 else 0.0
        elif height <= 0:
            reached = self._survival
        elif self._ruin < 0.5:
            reached = float(dam.workload.sf(height)) - self._ruin
        else:
            reached = self._survival - float(dam.workload.cdf(height))
        return reached / dam.idle_probability

    def _dam_above(self, level: float) -> SteadyState:
        insurer = self._insurer
        self._solves += 1
        if self._solves > _MOST_SOLVES:
            raise UnsupportedError("the premium or the claims are too rough for the laws at ruin; use simulate()")
        policy = AcceptAll() if insurer.barrier == math.inf else PartialRejection(insurer.barrier - level)
        with accuracy.quietly():
            dam = steady_state.solve(System(insurer.arrivals, insurer.claims, policy, _premium_from(insurer, level)))
        if not level:
            self._error = dam.workload.error
        if not dam.idle_probability > 0:
            raise UnsupportedError(
                f"the premium at {level:g} is so low that the reserve all but never recovers; use simulate()"
            )
        return dam

    def _local_idle(self, y: Array) -> Array:
        """π(y), were the premium to stay as it is at y."""
        insurer = self._insurer
        return 1 - insurer.claim_rate * insurer.claims.mean() / insurer.premium.unchecked(y)

    def _find_local(self) -> float:
        """A level beyond which `_local_idle` is right."""
        insurer = self._insurer
        if insurer.barrier < math.inf:
            return math.inf
        level = max((self._capital, insurer.claims.scale, *insurer.premium.breaks))
        agreed = 0
        while (
            agreed < 3 and insurer.claims.logsf(level) > -2 * UNDERFLOW and level < OCTAVES[60] * insurer.claims.scale
        ):
            level *= 2
            local = self._local_idle(np.array([level]))[0]
            agreed = agreed + 1 if abs(self._dam_above(level).idle_probability - local) <= _LOCAL * local else 0
        return level / 4 if agreed == 3 else level
