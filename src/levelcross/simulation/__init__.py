"""Exact simulation, event by event: a second route to every number, which shares no numerics with the solver.

A `Motion` is the model as the compiled walk takes it, and a `SuppliedWalker` is one path of it. A `Run` flies a pilot
and then walks many paths; its `Summary` turns their sums into estimates, which a `Simulation` hands to the user.
"""

from __future__ import annotations

from levelcross._types import Seed
from levelcross.parts import checks
from levelcross.parts.laws.builtin import Law
from levelcross.parts.rates import Rate
from levelcross.parts.system import System
from levelcross.simulation.estimate import Estimate
from levelcross.simulation.motion import Motion
from levelcross.simulation.observed import Observed, ObservedCount
from levelcross.simulation.outcomes import MountainSimulation, Simulation
from levelcross.simulation.path import SamplePath, follow
from levelcross.simulation.run import Run, whole_number
from levelcross.simulation.summary import Summary
from levelcross.simulation.trust.stability import require_steady_state

__all__ = [
    "Estimate",
    "MountainSimulation",
    "Observed",
    "ObservedCount",
    "SamplePath",
    "Simulation",
    "mountain_path",
    "sample_path",
    "simulate",
    "simulate_mountain",
]


def simulate(
    system: System,
    arrivals: int,
    seed: Seed,
    threads: int | None = None,
    *,
    same_jobs: bool = False,
    wait: float | None = None,
) -> Simulation:
    """Simulates a queue in its steady state.

    Args:
        system: The queue.
        arrivals: How many to count. The warm-up comes on top.
        seed: Fixes the result, whatever the number of threads.
        threads: The most threads to use; by default, one for each core.
        same_jobs: Whether to count the same jobs for one seed whatever the servers, policy, speed and capacity: common
            random numbers. That is always done unless the system is simple, when it would change the seeded results
            of version 0.1 for a long memory or a policy that draws at random.
        wait: A wait whose `service_level` will be read, and is then counted in the first walk.

    Raises:
        UnstableError: If there is no steady state.
        AccuracyError: If there is one, but the level was still climbing to it when the run ended.
    """
    wait = 0.0 if wait is None else checks.number(wait, "wait", infinite=True)
    motion = Motion.of_queue(system)
    run = _plan(motion, whole_number(arrivals, "arrivals"), seed, threads, same_jobs or not system.is_simple)
    # Bins take much of the time of a quick walk, so they wait until a law is read. A slow walk is not worth repeating.
    is_slow = not motion.straight_speed or motion.policy is not None
    summary = Summary(run, run.tally(histograms=is_slow, prompt_wait=wait))
    result = Simulation(system, summary, wait)
    summary.vouch_for(result, "arrivals")
    return result


def sample_path(system: System, duration: float, start: float, seed: Seed) -> SamplePath:
    """A path of a queue's workload, with every server starting at level `start`. The queue need not be stable."""
    return follow(Motion.of_queue(system), duration, start, seed, same_jobs=not system.is_simple)


def simulate_mountain(
    on: Law, off_rate: float, rise: Rate, fall: Rate, cycles: int, seed: Seed, threads: int | None = None
) -> MountainSimulation:
    """Simulates a mountain in its steady state, over `cycles` pairs of an off-period and an on-period."""
    run = _plan(Motion.of_mountain(on, off_rate, rise, fall), whole_number(cycles, "cycles"), seed, threads, False)
    summary = Summary(run, run.tally(histograms=True))
    result = MountainSimulation._of(summary)
    summary.vouch_for(result, "cycles")
    summary.warn_of_heavy_tails({"idle_probability": result.idle_probability, "mean_content": result.mean_content})
    return result


def mountain_path(
    on: Law, off_rate: float, rise: Rate, fall: Rate, duration: float, start: float, seed: Seed
) -> SamplePath:
    """A path of a mountain from level `start`, which begins with an off-period."""
    return follow(Motion.of_mountain(on, off_rate, rise, fall), duration, start, seed, same_jobs=False)


def _plan(motion: Motion, arrivals: int, seed: Seed, threads: int | None, same_jobs: bool) -> Run:
    require_steady_state(motion)
    return Run.planned(motion, arrivals, seed, threads, same_jobs=same_jobs)
