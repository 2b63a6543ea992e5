"""Many models at once: batches, sweeps, and the files that they are written to."""

from levelcross.planning.solving import solve_many
from levelcross.planning.sweeps import sweep

__all__ = ["solve_many", "sweep"]
