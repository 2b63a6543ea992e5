"""Sweeps for problems in which the crossings of a level depend on higher levels too."""
