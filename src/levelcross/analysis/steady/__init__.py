"""The steady state. `steady_state.choose_solver` picks the route for each kind of arrivals."""

from levelcross._moved import finder

__getattr__ = finder(__name__)
