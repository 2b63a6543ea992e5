"""The steady state under Markov arrivals or `MarkovWork`, by the forward sweep.

In the order of a solve, which `phases.solve_markov` starts:

    phase_chain          the hidden chain, as matrices for the sweep
    phase_problem        the equation and its kernels, which all meshes share
    exploration          a first mesh, as far out as it is needed
    phase_solution       the solution on one mesh, and the choice of a finer one
    phase_crossings      its crossings, and the measures that follow
    lattice_burst_error  an error that the low-order solution cannot see
    level_errors         the error of a law at single levels
    phase_balance        the result, refined until it meets the tolerance
"""
