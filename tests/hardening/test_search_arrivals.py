"""A few seeds of the searches over renewal and Markov arrivals."""

import pytest
from search import try_seed
from search_arrivals import random_queue
from search_twins import try_twins

#: The seeds whose load is too high for a steady state. Every other must be compared, and agree.
UNSTABLE = (23, 26)


@pytest.mark.parametrize("seed", range(12, 36))
def test_random_arrivals_agree_with_the_simulator(seed):
    assert try_seed(seed, random_queue) == ("unstable" if seed in UNSTABLE else "agreed")


@pytest.mark.parametrize("seed", range(13, 22))
def test_two_solvers_agree_within_their_errors(seed):
    assert try_twins(seed) == "agreed"
