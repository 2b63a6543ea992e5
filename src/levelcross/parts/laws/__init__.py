"""Probability laws on [0, inf], in the one form that the solvers and the simulator read."""

from levelcross._moved import finder

__getattr__ = finder(__name__)
