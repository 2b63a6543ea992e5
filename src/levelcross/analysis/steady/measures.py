"""The steady-state measures that follow from the crossings of a cycle, whichever solver found those."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from levelcross._core.scaled import Scaled
from levelcross._lazy import cached_property
from levelcross.analysis.steady.workload_laws import LevelLaw, PeakLaw
from levelcross.errors import AccuracyError
from levelcross.numerics.floats import UNIT_ROUNDOFF
from levelcross.parts.admission import Kernel
from levelcross.parts.laws.base import Law
from levelcross.parts.system import System
from levelcross.results.distribution import Certain, Distribution
from levelcross.solvers.march.measure import Measure
from levelcross.solvers.origin import NO_FLOOR, Floor

#: The absolute error of one less the share of work that is served.
_SUBTRACTION_ERROR = 128 * UNIT_ROUNDOFF
#: Above this loss, lost work may be the work offered less that served, which is far quicker than its own sum.
_LEAST_SUBTRACTED_LOSS = 1e-3
#: Under a user's policy that sum is dear, and is made only if the difference is off by this share of the tolerance.
_SUBTRACTED_SHARE = 0.1


class SteadyMeasures:
    """The measures of one solution. Each carries its distance to the low-order solution as its `error`.

    Args:
        system: The queue.
        found: The levels that arrivals find. Its `profile` holds the crossings, on the same scale.
        time: Makes the measure of the time at each level, on any scale.
        kernel: The policy's, if one is at hand.
        vacations: On the scale of `found`, how many vacations begin. One less this many jobs find the start.
        emptying: The share of the visits to the start that reach zero itself.
        floor: What lies below the start, if that is a floor.

    Attributes:
        lost: How many arrivals are not admitted in full, on the scale of `found`.
        admitted: How many are admitted at least in part.
    """

    def __init__(
        self,
        system: System,
        found: Measure,
        time: Callable[[], Measure],
        *,
        kernel: Kernel | None = None,
        vacations: float = 0.0,
        emptying: float = 1.0,
        floor: Floor = NO_FLOOR,
    ) -> None:
        self.system = system
        self.found = found
        self.profile = profile = found.profile
        self.vacations = vacations
        self.emptying = emptying
        self.floor = floor
        self._make_time = time
        self._kernel = kernel
        self.admission = system.admission
        arrivals = found.total()
        self.lost = self.count_lost()
        #: Whether the solution stopped where everything underflows, so that the loss's true size is not known.
        self.is_underflow = not profile.is_complete and not float(self.lost / arrivals)
        self.admitted = self.count_admitted()

    # What depends on the policy. A solver with several kinds of job sums these four over them.

    def count_lost(self) -> Scaled:
        """See `lost`."""
        kernel = self.admission.kernel(self.profile.end) if self._kernel is None else self._kernel
        return self.admission.lost(self.found, kernel)

    def count_admitted(self) -> Scaled:
        """See `admitted`."""
        return self.admission.admitted(self.found, self.lost)

    def count_lost_work(self) -> Scaled:
        """The work that the arrivals lose, in mean jobs."""
        return self.admission.lost_work(self.found, self.lost)

    def keep_accepted(self) -> Measure:
        """See `accepted`."""
        return self.admission.accepted(self.found)

    # The measures.

    @cached_property
    def time(self) -> Measure:
        """The time at each level."""
        return self._make_time()

    @cached_property
    def accepted(self) -> Measure:
        """The levels found by the jobs that are admitted at least in part."""
        return self.keep_accepted()

    @property
    def loss(self) -> Scaled:
        """The loss probability."""
        return self.lost / self.found.total()

    def lost_work(self, good_enough: float = 0.0) -> Scaled:
        """The share of offered work that is turned away. A quick form is used if its error is `good_enough`."""
        mean, admission = self.system.work.mean(), self.admission
        if not self.lost or self.is_underflow or mean == 0:
            return Scaled()
        if mean == math.inf:
            return self._lost_share_of_infinite_work()
        is_subtracted = self.profile.is_complete and float(self.loss) > _LEAST_SUBTRACTED_LOSS and not self.vacations
        if not admission.is_built_in:
            good_enough = max(good_enough, _SUBTRACTED_SHARE * self.profile.rtol)
        elif not (is_subtracted and good_enough):
            return self.count_lost_work() / self.found.total()
        unserved = self._unserved_share()
        if float(unserved) > 0 and unserved.error < good_enough:
            return unserved
        summed = self.count_lost_work() / self.found.total()
        return unserved if float(unserved) > 0 and unserved.error < summed.error else summed

    def _lost_share_of_infinite_work(self) -> Scaled:
        """Only the largest jobs count then. Where they are cut or refused at a limit, that is all the work."""
        if self.admission.is_by_level:
            return self.loss
        if self.admission.limit is not None:
            return Scaled(1 - self.admission.limit.mass_at(math.inf))
        is_served_finite = self.profile.end < math.inf or Measure(self.profile, 0.0).moment(0) is not None
        return Scaled(1.0) if is_served_finite else self.loss

    def _unserved_share(self) -> Scaled:
        """Each unit of work that is done has crossed a level, so the crossings sum to the work served."""
        served = Measure(self.profile, 0.0).total()
        if self.system.vacation is not None:
            served -= self.vacations * self.system.vacation.mean()
        share = 1 - served / (self.found.total() * self.system.work.mean())
        return share.widened(_SUBTRACTION_ERROR / abs(float(share))) if share else share

    def mean_peak(self) -> Scaled:
        """The mean workload that admitted jobs leave."""
        if not self.admitted:
            return Scaled()
        mean = self.peak_law(0.0).scaled_moment(1)
        return Scaled(math.inf) if mean is None else mean

    def law(self, name: str, error: float) -> Distribution:
        """One of the four laws of `Balance.law`, with this stated error."""
        if name == "over_time":
            return self.time_law(error)
        if name == "at_arrival":
            reaches_zero = self.emptying and not self.vacations and (self.floor.level or not self.profile.start)
            return LevelLaw(self.found, "workload found by arrivals", error, self.floor, None if reaches_zero else 0.0)
        if not self.admitted:
            return Certain(0.0, "workload, where no job is admitted")
        if name == "admitted":
            empty = self.accepted.empty if self.profile.start or self.vacations else None
            return LevelLaw(self.accepted, "workload found by admitted jobs", error, self.floor, empty)
        return self.peak_law(error)

    def time_law(self, error: float) -> LevelLaw:
        """The workload over time. Above a start that is not zero, `time.empty` says how much is at zero."""
        empty = self.time.empty if self.profile.start else self.time.atom
        return LevelLaw(self.time, "workload", error, self.floor, empty)

    def peak_law(self, error: float) -> LevelLaw:
        """The workload that admitted jobs leave."""
        return PeakLaw(self.accepted, self.system, 1 - self.vacations, self.vacations, self.emptying, error)


def extrapolate_log_loss(logs: Sequence[float], steps: float, limit: float, work: Law, rtol: float) -> float:
    """The logarithm of the loss at a limit too far out to solve for, if it is seen to fall exponentially.

    Args:
        logs: The logarithms of the loss at three rising limits, equally spaced.
        steps: How many such spaces the limit lies beyond the last of them.
        limit: The limit.
        work: Its tail must be lighter than the result, or single large jobs would decide the loss out there.
        rtol: For the slope.
    """
    first, second, third = logs
    slope = third - second
    estimate = third + slope * steps
    error = abs(slope / (second - first) - 1) if second != first else math.inf
    if not (error <= rtol and work.logsf(limit) < estimate):
        raise AccuracyError(
            f"the loss underflows at limit {limit:g}, and its logarithm is out of reach; try a lower limit",
            estimate,
            error,
        )
    return estimate
