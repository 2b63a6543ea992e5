"""Queues whose gaps between arrivals are independent, with any law."""

from levelcross.analysis.renewal.balance import solve_renewal
from levelcross.analysis.renewal.maximum import renewal_cycle_maximum

__all__ = ["renewal_cycle_maximum", "solve_renewal"]
