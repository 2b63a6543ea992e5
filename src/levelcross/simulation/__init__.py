"""Exact simulation, event by event: a second route to every number, which shares no numerics with the solver."""

from __future__ import annotations

from levelcross._types import Seed
from levelcross.parts.laws.builtin import Law
from levelcross.parts.rates import Rate
from levelcross.parts.system import System
from levelcross.simulation.estimate import Estimate
from levelcross.simulation.motion import Motion
from levelcross.simulation.outcomes import MountainSimulation, Simulation
from levelcross.simulation.path import SamplePath, follow
from levelcross.simulation.run import Run, whole_number
from levelcross.simulation.stability import require_steady_state
from levelcross.simulation.summary import Summary

__all__ = [
    "Estimate",
    "MountainSimulation",
    "SamplePath",
    "Simulation",
    "mountain_path",
    "sample_path",
    "simulate",
    "simulate_mountain",
]


def simulate(system: System, arrivals: int, seed: Seed, threads: int | None = None) -> Simulation:
    """Simulates a queue in its steady state.

    Args:
        system: The queue.
        arrivals: How many to count. The warm-up comes on top.
        seed: Fixes the result, whatever the number of threads.
        threads: The most threads to use; by default, one for each core.

    Raises:
        UnstableError: If there is no steady state.
        AccuracyError: If there is one, but the level was still climbing to it when the run ended.
    """
    summary = _summarise(Motion.of_queue(system), whole_number(arrivals, "arrivals"), seed, threads)
    result = Simulation(summary)
    summary.vouch_for(result, "arrivals")
    return result


def sample_path(system: System, duration: float, start: float, seed: Seed) -> SamplePath:
    """A path of a queue's workload from level `start`. The queue need not be stable."""
    return follow(Motion.of_queue(system), duration, start, seed)


def simulate_mountain(
    on: Law, off_rate: float, rise: Rate, fall: Rate, cycles: int, seed: Seed, threads: int | None = None
) -> MountainSimulation:
    """Simulates a mountain in its steady state, over `cycles` pairs of an off-period and an on-period."""
    summary = _summarise(Motion.of_mountain(on, off_rate, rise, fall), whole_number(cycles, "cycles"), seed, threads)
    result = MountainSimulation(summary)
    summary.vouch_for(result, "cycles")
    return result


def mountain_path(
    on: Law, off_rate: float, rise: Rate, fall: Rate, duration: float, start: float, seed: Seed
) -> SamplePath:
    """A path of a mountain from level `start`, which begins with an off-period."""
    return follow(Motion.of_mountain(on, off_rate, rise, fall), duration, start, seed)


def _summarise(dynamics: Motion, arrivals: int, seed: Seed, threads: int | None) -> Summary:
    require_steady_state(dynamics)
    return Summary(Run(dynamics, arrivals, seed, threads))
