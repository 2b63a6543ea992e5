"""The loss as a function of the limit, and the limit, speed or arrival rate that meets a target."""

from levelcross.analysis.sizing.curve import loss_curve
from levelcross.analysis.sizing.limit import required_limit
from levelcross.analysis.sizing.load import max_arrival_rate, required_speed

__all__ = ["loss_curve", "max_arrival_rate", "required_limit", "required_speed"]
