"""The loss as a function of the limit; and the limit, speed, arrival rate, servers or capacity that meets a target."""

from levelcross.analysis.sizing.curve import loss_curve
from levelcross.analysis.sizing.questions import size

__all__ = ["loss_curve", "size"]
