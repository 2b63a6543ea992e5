"""An insurer's reserve, simulated forward in time and claim by claim. The solvers work on its dual instead."""

from levelcross.simulation.reserve.reserve_path import ReservePath, reserve_path
from levelcross.simulation.reserve.ruin_simulation import RuinSimulation, simulate_reserve

__all__ = ["ReservePath", "RuinSimulation", "reserve_path", "simulate_reserve"]
