"""What a steady-state solver hands to `SteadyState`."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import Any

from levelcross._core.scaled import Scaled
from levelcross.results.distribution import Distribution

#: What each law of `Balance.law` is called.
LAW_LABELS = {
    "over_time": "workload",
    "at_arrival": "workload found by arrivals",
    "admitted": "workload found by admitted jobs",
    "after_arrival": "workload after an arrival",
}


class Balance:
    """One solved system. A subclass sets the attributes at once and gives the rest on demand.

    Attributes:
        loss: The loss probability, which may be far below underflow.
        error: The relative error of these four measures.
    """

    loss: Scaled
    idle_probability: float
    arrival_rate: float
    throughput: float
    error: float
    #: Held while anything is computed on demand. Laws that grow a shared solution take the same one.
    lock: AbstractContextManager[Any] = nullcontext()

    def log_loss(self) -> float:
        """The logarithm of the loss probability."""
        return self.loss.log

    def lost_work(self) -> Scaled:
        """The share of offered work that is turned away, with its error."""
        raise NotImplementedError

    def mean_peak(self) -> Scaled:
        """The mean workload that admitted jobs leave, with its error."""
        law = self.law("after_arrival")
        mean = law.mean()
        return Scaled(mean, mean * (1 + self.error))

    def law(self, name: str) -> Distribution:
        """A law of the workload, with its own `error`.

        Args:
            name: "over_time", "at_arrival" (found by all arrivals), "admitted" (found by those admitted at least in
                part) or "after_arrival" (left by those).
        """
        raise NotImplementedError

    def count_law(self, *, at_arrival: bool) -> Distribution | None:
        """The law of the number of jobs present; None if it is left to be found from the laws of the workload."""
        return None
