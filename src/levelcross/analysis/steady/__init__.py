"""The steady state. `steady_state.choose_solver` picks the route for each kind of arrivals."""
