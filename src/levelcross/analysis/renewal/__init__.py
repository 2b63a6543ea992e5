"""Queues whose gaps between arrivals are independent, with any law."""

from levelcross.analysis.renewal.balance import solve_renewal

__all__ = ["solve_renewal"]
