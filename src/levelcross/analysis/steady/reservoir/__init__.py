"""Constant gaps, with work that may follow a hidden chain: the reservoirs of Moran (1954) and Lloyd (1963).

reservoir_balance    the result and its laws, on a domain that is long enough
resolutions          ever finer solutions on one domain, and their error
inflow               the jobs, by hidden state
reservoir_solution   one solution by blocks of levels, from block_nodes and block_elimination
atom_errors          the errors that atoms leave in it
comb_solution        the exact solution where those are too large, from combs
"""
