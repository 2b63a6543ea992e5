"""The step of a lattice, found from numbers that lie on it only to rounding."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from levelcross.numerics.lattice import lattice_step


@given(st.lists(st.integers(1, 300_000), min_size=1, max_size=8), st.sampled_from([1.0, 0.01, 1 / 3, math.pi * 1e-7]))
def test_step_is_the_greatest_common_divisor(counts, unit):
    assert lattice_step(np.array(counts) * unit) == pytest.approx(math.gcd(*counts) * unit, rel=1e-14, abs=0)


@pytest.mark.parametrize("sizes", [[], [0.0], [1, math.sqrt(2)], [1, 2, math.pi], [1, 1 + 1e-9]])
def test_no_lattice(sizes):
    assert lattice_step(np.array(sizes, float)) == 0


def test_zero_and_infinity_lie_on_every_lattice_and_steps_are_capped():
    sizes = np.array([0, 0.1 + 0.2, 0.5, np.inf])
    assert lattice_step(sizes) == pytest.approx(0.1, rel=1e-14, abs=0)
    assert lattice_step(sizes, most_steps=4) == 0
