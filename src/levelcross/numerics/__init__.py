"""Legendre rules, sums of tails and Laplace inversion. Nothing here knows of a queue."""
