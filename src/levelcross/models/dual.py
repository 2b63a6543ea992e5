"""Dual models: another model whose paths have the same peaks and troughs."""

from __future__ import annotations

import math
from functools import cache
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from levelcross._pickling import answered, made
from levelcross._types import Array, RateLike, Values, elementwise
from levelcross.analysis.on_off import mountain_state
from levelcross.analysis.steady.gm1 import duality
from levelcross.analysis.steady.steady_state import as_poisson
from levelcross.errors import ModelError, UnsupportedError
from levelcross.models import dual_paths
from levelcross.parts.arrivals import Poisson, Renewal
from levelcross.parts.frozen import Frozen, describe, same
from levelcross.parts.insurer import reversed_in_time
from levelcross.parts.policies import PartialRejection
from levelcross.parts.rates import Piecewise, Rate
from levelcross.parts.system import System, speeds_at
from levelcross.results import arguments
from levelcross.solvers.drain_time import Clock

if TYPE_CHECKING:
    from levelcross.simulation import SamplePath

_WHAT_HAS_ONE = (
    "A dual exists for Poisson arrivals at a constant rate with no limit; for Poisson arrivals with a fixed limit "
    "under PartialRejection or Impatience; and for Renewal arrivals with a fixed limit under PartialRejection, if the "
    "work is exponential or the speed constant"
)


class Dual(Frozen):
    """The dual of a model, with the maps between the two. It is itself a `Queue` or a `RiskProcess`.

    Attributes:
        model: The dual model, without the maps.
        original: The model whose dual this is.
        relation: How the two are related, in words.

    Examples:
        >>> dual = lc.RiskProcess(2, 1, stats.expon()).dual()
        >>> isinstance(dual, lc.Queue), round(dual.solve().idle_probability, 6)
        (True, 0.5)
    """

    model: Any
    original: Any
    relation: str
    _maps: dual_paths.Correspondence

    def __init__(self, model: Frozen, original: Frozen, maps: dual_paths.Correspondence, relation: str) -> None:
        self.__dict__.update(model.__dict__, model=model, original=original, relation=relation, _maps=maps)

    @elementwise
    def level(self, level: ArrayLike) -> Values:
        """The dual's level that corresponds to a level of the original. Any above a limit counts as the limit.

        Examples:
            >>> dam = lc.Queue(lc.Renewal(2), stats.expon(), lc.PartialRejection(5))
            >>> dam.dual().level([0, 1, 5])
            array([5., 4., 0.])
        """
        return self._maps.level(arguments.levels(level, "level", least=0))[()]

    @elementwise
    def original_level(self, level: ArrayLike) -> Values:
        """The inverse of `level`.

        Examples:
            >>> dam = lc.Queue(lc.Renewal(2), stats.expon(), lc.PartialRejection(5))
            >>> print(dam.dual().original_level(4))
            1.0
        """
        return self._maps.original_level(arguments.levels(level, "level", least=0))[()]

    def path(self, path: SamplePath) -> SamplePath:
        """The dual's sample path that corresponds to one from the original's `sample_path`.

        Where levels are turned upside down, the dual's job `i` finds the image of the original's peak `i`, and leaves
        the image of its trough `i + 1`. So the dual path has one job fewer.

        Examples:
            >>> dam = lc.Queue(lc.Renewal(2), stats.expon(), lc.PartialRejection(5))
            >>> path = dam.sample_path(21, seed=1)
            >>> len(path.peaks) - len(dam.dual().path(path).peaks)
            1
        """
        return self._maps.path(_checked(path))

    def attained_path(self, path: SamplePath) -> SamplePath:
        """The original's path on its own time axis, in the dual's levels.

        For a G/M/1 dam this is the dual's attained waiting time, a risk process that rises at unit speed and goes on
        rising while the dam is empty. `troughs` and `peaks` remain the levels before and after each arrival.

        Examples:
            >>> dam = lc.Queue(lc.Renewal(2), stats.expon(), lc.PartialRejection(5))
            >>> path = dam.sample_path(21, seed=1)
            >>> np.allclose(dam.dual().attained_path(path).peaks, 5 - path.peaks)
            True
        """
        return self._maps.attained_path(_checked(path))

    def replace(self, **changes: Any) -> Frozen:  # type: ignore[override]
        """The dual model with some arguments changed. It is a plain model, and no longer the dual of the original.

        Examples:
            >>> lc.RiskProcess(2, 1, 1).dual().replace(speed=3) == lc.Queue(1, 1, speed=3)
            True
        """
        return self.model.replace(**changes)

    def dual(self) -> Dual:
        """The dual of this dual. For a G/M/1 dam it is that dam again, in its own units.

        Examples:
            >>> dam = lc.Queue(lc.Renewal(2), stats.expon(), lc.PartialRejection(5))
            >>> dam.dual().dual() == dam
            True
        """
        if isinstance(self._maps, dual_paths.GapsAsWork):
            return _as_dual(_plain(self.original), self, dual_paths.DepthsAsLevels(self._maps.clock), _INTERCHANGED)
        return self.model.dual()

    def __eq__(self, other: object) -> bool:
        return bool(self.model == _plain(other))

    def __hash__(self) -> int:
        return hash(self.model)

    def __repr__(self) -> str:
        return f"<{self.model!r}, the dual of {_plain(self.original)!r}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return answered(self.original, "dual")


@cache
def _dual_class(kind: type) -> type[Dual]:
    return type(f"_{kind.__name__}Dual", (Dual, kind), {})


def _as_dual(model: Frozen, original: Any, maps: dual_paths.Correspondence, relation: str) -> Dual:
    kind: type = type(model)
    return _dual_class(kind)(model, original, maps, relation)


def _model(name: str, **arguments: Any) -> Frozen:
    """A model by its public name. Queues and risk processes are each other's duals, so neither can import the other."""
    return made(name, arguments)


class _QueueArguments(Protocol):
    """Those of a `Queue`, as they were given."""

    arrivals: Any
    work: Any
    speed: Any
    vacation: Any


_REVERSED = (
    "Each path is the other's in reversed time. The dam's workload exceeds u as often as ruin comes from capital u."
)
_INTERCHANGED = (
    "Gaps and work change places, and levels are turned upside down. The peaks of each are the troughs of the other."
)
_CUT = "The on-periods are cut out of time and become jobs. A level becomes the time that it takes to rise there."


def dual_of_queue(queue: _QueueArguments, system: System) -> Dual:
    """The dual of a queue; `UnsupportedError` if it has none."""
    system = as_poisson(system)
    arrivals, limit = system.arrivals, duality.dam_limit(system)
    rate = arrivals.rate.constant if isinstance(arrivals, Poisson) else None
    if limit == math.inf and rate is not None and system.vacation is None:
        risk = _model("RiskProcess", premium=queue.speed, claim_rate=rate, claims=queue.work)
        return _as_dual(risk, queue, dual_paths.Correspondence(), _REVERSED)
    if limit is not None and 0 < limit < math.inf and system.vacation is None:
        poisson_gaps = _exponential(1 / rate) if rate else None
        gaps = queue.arrivals.gaps if isinstance(queue.arrivals, Renewal) else poisson_gaps
        if gaps is not None and system.work.exponential_rate is not None:
            return _gaps_as_work(queue, system.replace(arrivals=Renewal(gaps)), limit)
        if gaps is not None and (rate is not None or system.speed.constant is not None):
            return _work_as_gaps(queue, system, Clock(system.speed, system.work.scale, limit), gaps)
    top = _top_of_poisson_queue(queue, system)
    if rate:
        return _work_as_gaps(queue, system, Clock(system.speed, system.work.scale, top), _exponential(1 / rate))
    return _work_as_gaps(
        queue, system, Clock(_work_per_arrival(system, top), system.work.scale, top), _exponential(1.0)
    )


def dual_of_risk(risk: Any) -> Dual:
    """The dam that drains at the premium rate."""
    dam = _model("Queue", arrivals=reversed_in_time(risk.claim_rate), work=risk.claims, speed=risk.premium)
    return _as_dual(dam, risk, dual_paths.Correspondence(), _REVERSED)


def dual_of_mountain(model: Any, slopes: mountain_state.Slopes) -> Dual:
    """The dam whose jobs are the on-periods."""
    clock = mountain_state.height_clock(slopes)
    dam = mountain_state.dual_dam(slopes, clock)
    assert isinstance(dam.arrivals, Poisson)
    queue = _model("Queue", arrivals=_as_given(dam.arrivals.rate), work=model.on, speed=_as_given(dam.speed))
    return _as_dual(queue, model, dual_paths.OnPeriodsCut(clock), _CUT)


def _gaps_as_work(queue: _QueueArguments, system: System, limit: float) -> Dual:
    """A gap starts at once whenever the dual is empty, which is a vacation."""
    clock = duality.depth_clock(system, limit)
    dual = duality.dual_system(system, clock)
    assert isinstance(system.arrivals, Renewal) and isinstance(dual.arrivals, Poisson)
    gaps = system.arrivals.gaps
    model = _model("Queue", arrivals=_as_given(dual.arrivals.rate), work=gaps, policy=dual.policy, vacation=gaps)
    return _as_dual(model, queue, dual_paths.GapsAsWork(clock), _INTERCHANGED)


def _work_as_gaps(queue: _QueueArguments, system: System, clock: Clock, work: Any) -> Dual:
    """The dam that falls through the clock's readings as the original's level rises through one job."""
    if not 0 < system.work.mean() < math.inf:
        raise UnsupportedError(
            f"work is {describe(queue.work)}, which would be the dual's gaps; a dual needs a finite, positive mean"
        )
    speed: RateLike
    if clock.rate.constant is not None:
        speed = 1 / clock.rate.constant
    else:

        def reflected_speed(depth: Array) -> Array:
            """It is kept finite where the original's vanishes, at the cost of 1e-11 of a gap."""
            return 1 / clock.rate_at(np.maximum(clock.inner_level(np.asarray(depth, float)), 1e-11 * clock.length))

        speed = _with_breaks(reflected_speed, clock.breaks)
    model = _model("Queue", arrivals=Renewal(queue.work), work=work, policy=PartialRejection(clock.depth), speed=speed)
    return _as_dual(model, queue, dual_paths.WorkAsGaps(clock), _INTERCHANGED)


def _top_of_poisson_queue(queue: _QueueArguments, system: System) -> float:
    """The limit of a queue whose dual is a G/M/1 dam. What a job does above it makes no difference below."""
    admission = system.admission
    limit = None if admission.limit is None else admission.limit.constant
    if limit is None or admission.refuses_misfits or not 0 < limit < math.inf:
        varying = isinstance(system.arrivals, Poisson) and system.arrivals.rate.constant is None
        if system.vacation is not None or duality.dam_limit(system) != math.inf:
            raise _has_none("vacation" if duality.dam_limit(system) == math.inf else "policy", queue)
        raise _has_none("arrivals", queue, " and no limit" if varying or isinstance(system.arrivals, Renewal) else "")
    if not isinstance(system.arrivals, Poisson) or system.arrivals.rate.constant == 0:
        raise _has_none("arrivals", queue, " and this work, speed and policy")
    if system.vacation is not None and not same(queue.vacation, queue.work):
        raise _has_none("vacation", queue)
    return limit


def _work_per_arrival(system: System, top: float) -> Rate:
    assert isinstance(system.arrivals, Poisson)
    arrivals, speed = system.arrivals.rate, system.speed

    def work_per_arrival(levels: Array) -> Array:
        rates = arrivals(levels)
        if not rates.all():
            level = levels[rates == 0].min()
            raise UnsupportedError(f"arrivals is 0 at level {level:g}; a dual needs a positive rate up to {top:g}")
        return speeds_at(speed, levels) / rates

    rate = Rate(work_per_arrival, "speed over arrivals")
    rate.breaks = tuple(sorted({*arrivals.breaks, *speed.breaks}))
    return rate


def _has_none(name: str, queue: _QueueArguments, more: str = "") -> UnsupportedError:
    return UnsupportedError(f"a queue with {name} {describe(getattr(queue, name))}{more} has no dual. {_WHAT_HAS_ONE}")


def _as_given(rate: Rate) -> RateLike:
    return rate.constant if rate.constant is not None else _with_breaks(rate.given, rate.breaks)


def _with_breaks(function: Any, breaks: tuple[float, ...]) -> RateLike:
    return Piecewise(breaks, [function] * (len(breaks) + 1)) if breaks else function


def _exponential(mean: float) -> Any:
    from scipy import stats

    return stats.expon(scale=mean)


def _plain(model: Any) -> Any:
    return model.model if isinstance(model, Dual) else model


def _checked(path: Any) -> SamplePath:
    from levelcross.simulation import SamplePath

    if not isinstance(path, SamplePath):
        raise ModelError(f"path is a {type(path).__name__}; give what the original's sample_path() returned")
    return path
