"""First passage: cycle maxima, exits from an interval, and the resolvent."""

from levelcross._moved import finder

__getattr__ = finder(__name__)
