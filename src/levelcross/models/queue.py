"""The queue, dam or storage system."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar, Literal, TypeVar, cast

from levelcross._pickling import answered
from levelcross._progress import PROGRESS, shows_progress
from levelcross.analysis.steady.steady_state import SteadyState, as_poisson, solve
from levelcross.parts.arrivals import Poisson
from levelcross.parts.frozen import Frozen
from levelcross.parts.policies import AcceptAll, Policy
from levelcross.parts.system import System, make_system

# Each method imports its own analysis, so that a solve loads no more than it needs.
if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from levelcross._types import Array, LawLike, RateLike, Seed, Values
    from levelcross.analysis.asymptotics.formulas import Asymptotics
    from levelcross.analysis.periods import Period
    from levelcross.analysis.sizing.goals import Sought
    from levelcross.models.dual import Dual
    from levelcross.parts.arrivals import MarkovArrivals, Renewal
    from levelcross.parts.markov_work import MarkovWork
    from levelcross.parts.target import Target
    from levelcross.results.distribution import Distribution
    from levelcross.simulation import SamplePath, Simulation

D = TypeVar("D", bound="Distribution")
Method = Literal["exact", "simulate"]

_ACCEPT_ALL = AcceptAll()


class Queue(Frozen):
    """Servers whose workloads drain at some speed, and jump when a job is admitted.

    Args:
        arrivals: The rate of Poisson arrivals, which may depend on the workload; or `Renewal` or `MarkovArrivals`.
        work: The law of a job's work, which at speed 1 is its service time; or `MarkovWork`.
        policy: How much of each job is let in. Each server applies it to the jobs that it is offered.
        speed: Work done per unit time by each server, which may depend on the workload.
        vacation: The law of a vacation, in units of work. Vacations are taken one after another while the system is
            empty, count as workload, and are not cut by a limit.
        servers: How many there are.
        routing: Which server a job is offered to: `"least-work"`, which is the same as one shared line served first
            come, first served; `"random"`; or `"round-robin"`.
        capacity: The most jobs present, waiting or in service: Kendall's K. It counts the whole system under
            `"least-work"`, and each server's own jobs otherwise. A job that finds it full is lost.
        note: A remark that the model carries and prints, such as how it was fitted.

    Examples:
        >>> dam = lc.Queue(0.8, stats.expon(), lc.PartialRejection(10))
        >>> round(dam.solve().loss_probability, 6)
        0.030353
    """

    _fields = ("arrivals", "work", "policy", "speed", "vacation", "servers", "routing", "capacity", "note")
    _positional = 3
    _defaults: ClassVar = {
        "speed": 1.0,
        "vacation": None,
        "servers": 1,
        "routing": "least-work",
        "capacity": None,
        "note": None,
    }
    arrivals: RateLike | Renewal | MarkovArrivals
    work: LawLike | MarkovWork
    policy: Policy
    speed: RateLike
    vacation: LawLike | None
    servers: int
    routing: str
    capacity: int | None
    note: str | None
    _system: System

    def __init__(
        self,
        arrivals: RateLike | Renewal | MarkovArrivals,
        work: LawLike | MarkovWork,
        policy: Policy = _ACCEPT_ALL,
        *,
        speed: RateLike = 1.0,
        vacation: LawLike | None = None,
        servers: int = 1,
        routing: str = "least-work",
        capacity: int | None = None,
        note: str | None = None,
    ) -> None:
        system = make_system(arrivals, work, policy, speed, vacation, servers, routing, capacity)
        self.__dict__.update(
            arrivals=arrivals,
            work=work,
            policy=policy,
            speed=speed,
            vacation=vacation,
            servers=system.servers,
            routing=routing,
            capacity=system.capacity,
            note=note,
            _system=system,
        )

    def solve(self, rtol: float | None = None) -> SteadyState:
        """The steady state.

        Args:
            rtol: The relative tolerance. The default is 1e-9; 1e-6 for a law with over 100 atoms; and 1e-7 for general
                renewal or Markov arrivals.

        Raises:
            UnstableError: If there is no steady state.
            UnsupportedError: If this model has no exact route. `simulate` takes it.
            AccuracyError: If a given `rtol` cannot be met, or not even three digits can be had.

        Examples:
            >>> round(lc.Queue(0.8, stats.gamma(2, scale=0.5)).solve().mean_waiting_time, 6)
            3.0
        """
        system = self._system
        if isinstance(system.arrivals, Poisson) and system.markov_work is None:
            return solve(system, rtol)  # too quick to be worth a line of progress
        with PROGRESS.shown("Solving"):
            return solve(system, rtol)

    def resolvent(self, x: ArrayLike, y: ArrayLike, terms: int | None = None) -> Values:
        """The kernel `K*(x, y)` of Bekker (2004), or the sum of its first `terms` iterated kernels.

        The first is `K(x, y)`: the chance that a job which finds y leaves more than x, times the arrival rate over the
        speed at x. All are zero for x below y.

        Args:
            x: The upper levels.
            y: The lower levels.
            terms: How many iterated kernels to sum. By default, all.

        Examples:
            >>> print(f"{lc.Queue(0.8, stats.expon()).resolvent(3, 1):.6f}")
            0.536256
        """
        from levelcross.analysis.passage.resolvent import resolvent

        return resolvent(self._simple("resolvent()", "use solve()"), x, y, terms)

    def cycle_maximum(self) -> Distribution:
        """The law of the highest workload in a busy period. It is defective if a busy period may never end.

        Examples:
            >>> print(f"{lc.Queue(0.8, stats.expon()).cycle_maximum().sf(5):.6f}")
            0.104260
        """
        from levelcross.analysis.passage.first_passage import cycle_maximum

        return self._with_recipe(cycle_maximum(self._simple("cycle_maximum()")), "cycle_maximum")

    def exit_probability(self, start: ArrayLike, lower: float, upper: ArrayLike) -> Values:
        """The chance that the workload exceeds one level before it falls to another.

        Args:
            start: The workload at first.
            lower: The level that it may fall to.
            upper: The level that it may exceed.

        Examples:
            >>> print(f"{lc.Queue(1.0, stats.expon()).exit_probability(2, 0, 9):.6f}")
            0.200000
        """
        from levelcross.analysis.passage.first_passage import exit_probability

        return exit_probability(self._simple("exit_probability()"), start, lower, upper)

    def asymptotics(self) -> Asymptotics:
        """How the loss probability falls as the limit grows.

        Examples:
            >>> round(lc.Queue(0.8, stats.expon(), lc.PartialRejection(10)).asymptotics().decay_rate, 6)
            0.2
        """
        from levelcross.analysis.asymptotics.formulas import asymptotics

        return asymptotics(self._simple("asymptotics()", "use solve() or simulate()"))

    def busy_period(self) -> Period:
        """The law of the time from an admission to the empty system until it is empty again.

        Examples:
            >>> round(lc.Queue(0.8, stats.expon()).busy_period().mean(), 6)
            5.0
        """
        from levelcross.analysis.periods import busy_period

        return self._with_recipe(busy_period(self._simple("busy_period()")), "busy_period")

    def idle_period(self) -> Period:
        """The law of a spell at zero workload.

        Examples:
            >>> round(lc.Queue(0.8, stats.expon()).idle_period().mean(), 6)
            1.25
        """
        from levelcross.analysis.periods import idle_period

        return self._with_recipe(idle_period(self._simple("idle_period()")), "idle_period")

    def time_between_losses(self) -> Period:
        """The law of the time from one loss to the next, in the steady state.

        Examples:
            >>> round(lc.Queue(0.8, stats.expon(), lc.PartialRejection(10)).time_between_losses().mean(), 2)
            41.18
        """
        from levelcross.analysis.periods import time_between_losses

        law = time_between_losses(self._simple("time_between_losses()"))
        return self._with_recipe(law, "time_between_losses")

    def transient(self, time: float | LawLike, start: float = 0) -> Distribution:
        """The law of the workload at a given time.

        Args:
            time: A number, or an exponential law for a random time.
            start: The workload at time 0.

        Examples:
            >>> round(lc.Queue(0.8, stats.expon()).transient(1, start=5).mean(), 4)
            4.8
        """
        from levelcross.analysis.transient.transient_law import transient

        return self._with_recipe(transient(self._simple("transient()"), time, start), "transient", time, start)

    def dual(self) -> Dual:
        """The dual model, with the maps between the levels and the sample paths of the two.

        Examples:
            >>> dam = lc.Queue(lc.Renewal(1.0), stats.expon(), lc.PartialRejection(4))
            >>> print(f"{dam.dual().level(1):.1f}")
            3.0
        """
        from levelcross.models.dual import dual_of_queue

        self._system.require_simple("dual()", "use solve() or simulate()")
        return dual_of_queue(self, self._system)

    @shows_progress("Simulating")
    def simulate(self, arrivals: float = 1_000_000, *, seed: Seed = None, threads: int | None = None) -> Simulation:
        """Estimates the steady state by exact simulation. It takes every model.

        Args:
            arrivals: How many to simulate: a whole number, which may be written as `1e6`.
            seed: The same seed gives the same result, whatever the number of threads.
            threads: By default, one for each core.

        Examples:
            >>> run = lc.Queue(0.5, stats.expon()).simulate(1e5, seed=1)
            >>> round(float(run.idle_probability), 1)
            0.5
        """
        from levelcross.simulation import simulate

        return simulate(self._system, cast(int, arrivals), seed, threads)  # it checks that the number is whole

    def sample_path(self, duration: float, *, start: float = 0, seed: Seed = None) -> SamplePath:
        """A simulated path of the workload, which unpacks as `times, levels`.

        Args:
            duration: Its length in time.
            start: The workload at time 0.
            seed: The same seed gives the same path.

        Examples:
            >>> times, levels = lc.Queue(0.8, stats.expon()).sample_path(100, start=2, seed=1)
            >>> print(times[-1], levels[0])
            100.0 2.0
        """
        from levelcross.simulation import sample_path

        return sample_path(self._system, duration, start, seed)

    @shows_progress("Solving")
    def loss_curve(self, limits: ArrayLike) -> Array:
        """The loss probability under this policy at each of several fixed limits.

        Args:
            limits: In units of work, in any shape.

        Examples:
            >>> lc.Queue(0.8, stats.expon(), lc.PartialRejection(10)).loss_curve([5, 10, 20]).round(6)
            array([0.10426 , 0.030353, 0.003718])
        """
        from levelcross.analysis.sizing import loss_curve

        return loss_curve(self._system, limits)

    def required_limit(
        self, loss: float | Target, *, rtol: float | None = None, method: Method = "exact", seed: Seed = None
    ) -> float:
        """The smallest fixed limit that meets a target. Like every sizing call, it errs on the safe side.

        Args:
            loss: A `Target`, or a number for a loss probability.
            rtol: The relative tolerance of the answer. A loose one is much quicker.
            method: `"exact"`, or `"simulate"`, which takes every model: each run has the same jobs, and must meet the
                target with the bad end of its 95% interval.
            seed: For those runs.

        Raises:
            ModelError: If nothing meets the target, or its parts conflict.
            UnsupportedError: If there is no exact route. `method="simulate"` takes it.
            AccuracyError: If the target is too rare to simulate.

        Examples:
            >>> round(lc.Queue(0.8, stats.expon(), lc.PartialRejection(30)).required_limit(1e-9), 2)
            95.57
        """
        return self._size("limit", loss, rtol, method, seed)

    def required_speed(
        self, loss: float | Target, *, rtol: float | None = None, method: Method = "exact", seed: Seed = None
    ) -> float:
        """The lowest speed that meets a target; if the speed is not a number, the factor to scale it by.

        For a target of `idle` alone it is the highest speed: a reservoir's yield.

        Args:
            loss: A `Target`, or a number for a loss probability.
            rtol: As for `required_limit`.
            method: Likewise.
            seed: Likewise.

        Examples:
            >>> round(lc.Queue(0.8, stats.expon()).required_speed(lc.Target(wait=10, share=0.95)), 4)
            1.0705
        """
        return self._size("speed", loss, rtol, method, seed)

    def max_arrival_rate(
        self, loss: float | Target, *, rtol: float | None = None, method: Method = "exact", seed: Seed = None
    ) -> float:
        """The highest arrival rate that meets a target; if that is not a number, the factor to scale it by.

        Args:
            loss: A `Target`, or a number for a loss probability.
            rtol: As for `required_limit`.
            method: Likewise.
            seed: Likewise.

        Examples:
            >>> round(lc.Queue(0.8, stats.expon()).max_arrival_rate(lc.Target(mean_wait=10)), 4)
            0.9091
        """
        return self._size("arrivals", loss, rtol, method, seed)

    def required_servers(
        self, target: float | Target, *, rtol: float | None = None, method: Method = "exact", seed: Seed = None
    ) -> int:
        """The least number of servers that meets a target.

        Args:
            target: A `Target`, or a number for a loss probability.
            rtol: As for `required_limit`.
            method: Likewise.
            seed: Likewise.

        Examples:
            >>> calls = lc.Queue(100 / 1800, stats.expon(scale=180), lc.Impatience(stats.expon(scale=120)))
            >>> calls.required_servers(lc.Target(wait=20, share=0.8))
            12
        """
        return int(self._size("servers", target, rtol, method, seed))

    def required_capacity(
        self, target: float | Target, *, rtol: float | None = None, method: Method = "exact", seed: Seed = None
    ) -> int:
        """The least capacity, in jobs waiting or in service, that meets a target.

        Args:
            target: A `Target`, or a number for a loss probability.
            rtol: As for `required_limit`.
            method: Likewise.
            seed: Likewise.

        Examples:
            >>> lc.Queue(0.8, 1.0).required_capacity(1e-9)
            46
        """
        return int(self._size("capacity", target, rtol, method, seed))

    @shows_progress("Sizing")
    def _size(self, find: Sought, target: float | Target, rtol: float | None, method: Method, seed: Seed) -> float:
        from levelcross.analysis.sizing import size

        return size(self._system, find, target, rtol, method, seed)

    def _simple(self, call: str, remedy: str = "use simulate() or sample_path()") -> System:
        """The system, for an analysis that follows one server's workload under independent work."""
        self._system.require_simple(call, remedy)
        return as_poisson(self._system)

    def _with_recipe(self, law: D, method: str, *arguments: Any) -> D:
        """A law that is pickled as the call which made it."""
        law._recipe = answered(self, method, *arguments)
        return law
