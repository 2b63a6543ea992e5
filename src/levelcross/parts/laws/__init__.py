"""Probability laws on [0, inf], in the one form that the solvers and the simulator read."""
