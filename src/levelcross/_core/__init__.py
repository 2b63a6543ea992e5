"""Compiled modules: quadrature, the Volterra solver, scale functions, simulation and fitting."""
