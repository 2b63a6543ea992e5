"""The queue, dam or storage system."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

from numpy.typing import ArrayLike

from levelcross._types import Array, LawLike, RateLike, Seed
from levelcross.analysis.asymptotics.formulas import Asymptotics, asymptotics
from levelcross.analysis.passage.first_passage import cycle_maximum, exit_probability
from levelcross.analysis.passage.resolvent import resolvent
from levelcross.analysis.periods import Period, busy_period, idle_period, time_between_losses
from levelcross.analysis.sizing import loss_curve, max_arrival_rate, required_limit, required_speed
from levelcross.analysis.steady import steady_state
from levelcross.analysis.steady.steady_state import SteadyState, as_poisson
from levelcross.analysis.transient.transient_law import transient
from levelcross.parts.arrivals import MarkovArrivals, Renewal
from levelcross.parts.frozen import Frozen
from levelcross.parts.policies import AcceptAll, Policy
from levelcross.parts.system import System, make_system
from levelcross.results.distribution import Distribution
from levelcross.simulation import SamplePath, Simulation, sample_path, simulate

if TYPE_CHECKING:
    from levelcross.models.dual import Dual

_ACCEPT_ALL = AcceptAll()


class Queue(Frozen):
    """A single server whose workload drains at some speed and jumps when a job is admitted.

    Args:
        arrivals: The rate of Poisson arrivals, which may depend on the workload; or `Renewal` or `MarkovArrivals`.
        work: The law of a job's work.
        policy: How much of each job is let in.
        speed: Work done per unit time, which may depend on the workload.
        vacation: The law of a vacation, in units of work. Vacations are taken one after another while the system is
            empty, count as workload, and are not cut by a limit.
        note: A remark that the model carries and prints, such as how it was fitted.
    """

    _fields = ("arrivals", "work", "policy", "speed", "vacation", "note")
    _positional = 3
    _defaults: ClassVar = {"speed": 1.0, "vacation": None, "note": None}
    arrivals: RateLike | Renewal | MarkovArrivals
    work: LawLike
    policy: Policy
    speed: RateLike
    vacation: LawLike | None
    note: str | None
    _system: System

    def __init__(
        self,
        arrivals: RateLike | Renewal | MarkovArrivals,
        work: LawLike,
        policy: Policy = _ACCEPT_ALL,
        *,
        speed: RateLike = 1.0,
        vacation: LawLike | None = None,
        note: str | None = None,
    ) -> None:
        system = make_system(arrivals, work, policy, speed, vacation)
        self.__dict__.update(
            arrivals=arrivals, work=work, policy=policy, speed=speed, vacation=vacation, note=note, _system=system
        )

    def solve(self, rtol: float | None = None) -> SteadyState:
        """The steady state.

        Args:
            rtol: The relative tolerance. The default is 1e-9; 1e-6 for a law with over 100 atoms; and 1e-7 for general
                renewal or Markov arrivals.

        Raises:
            UnstableError: If there is no steady state.
            AccuracyError: If a given `rtol` cannot be met, or not even three digits can be had.
        """
        return steady_state.solve(self._system, rtol)

    def resolvent(self, x: ArrayLike, y: ArrayLike, terms: int | None = None) -> Any:
        """The kernel `K*(x, y)` of Bekker (2004), or the sum of its first `terms` iterated kernels.

        The first is `K(x, y)`: the chance that a job which finds y leaves more than x, times the arrival rate over the
        speed at x. All are zero for x below y.
        """
        return resolvent(as_poisson(self._system), x, y, terms)

    def cycle_maximum(self) -> Distribution:
        """The law of the highest workload in a busy period. It is defective if a busy period may never end."""
        return cycle_maximum(as_poisson(self._system))

    def exit_probability(self, start: ArrayLike, lower: float, upper: ArrayLike) -> Any:
        """The chance that the workload, from `start`, exceeds `upper` before it falls to `lower`."""
        return exit_probability(as_poisson(self._system), start, lower, upper)

    def asymptotics(self) -> Asymptotics:
        """How the loss probability falls as the limit grows."""
        return asymptotics(as_poisson(self._system))

    def busy_period(self) -> Period:
        """The law of the time from an admission to the empty system until it is empty again."""
        return busy_period(as_poisson(self._system))

    def idle_period(self) -> Period:
        """The law of a spell at zero workload."""
        return idle_period(as_poisson(self._system))

    def time_between_losses(self) -> Period:
        """The law of the time from one loss to the next, in the steady state."""
        return time_between_losses(as_poisson(self._system))

    def transient(self, time: float, start: float = 0) -> Distribution:
        """The law of the workload at this time, from the workload `start` at time 0."""
        return transient(as_poisson(self._system), time, start)

    def dual(self) -> Dual:
        """The dual model, with the maps between the levels and the sample paths of the two."""
        from levelcross.models.dual import dual_of_queue

        return dual_of_queue(self)

    def simulate(self, arrivals: int = 1_000_000, *, seed: Seed = None, threads: int | None = None) -> Simulation:
        """Estimates the steady state by exact simulation.

        Args:
            arrivals: How many to simulate.
            seed: The same seed gives the same result, whatever the number of threads.
            threads: By default, one for each core.
        """
        return simulate(self._system, arrivals, seed, threads)

    def sample_path(self, duration: float, *, start: float = 0, seed: Seed = None) -> SamplePath:
        """A simulated path of the workload, which unpacks as `times, levels`."""
        return sample_path(self._system, duration, start, seed)

    def loss_curve(self, limits: ArrayLike) -> Array:
        """The loss probability under this policy at each of these fixed limits."""
        return loss_curve(self._system, limits)

    def required_limit(self, loss: float) -> float:
        """The smallest fixed limit at which the loss probability is at most `loss`."""
        return required_limit(self._system, loss)

    def required_speed(self, loss: float) -> float:
        """The lowest speed that meets the target; if the speed is not a number, the factor to scale it by."""
        return required_speed(self._system, loss)

    def max_arrival_rate(self, loss: float) -> float:
        """The highest arrival rate that meets the target; if that is not a number, the factor to scale it by."""
        return max_arrival_rate(self._system, loss)
