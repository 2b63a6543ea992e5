"""Laplace inversion against functions known in closed form."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from levelcross.numerics.laplace_inversion import Contour, Inverse, contour_index

TIMES = np.geomspace(0.01, 50, 60)


def invert(transform, times, kinks=(), **settings):
    """Times of like size share a contour, whose nodes are doubled while an error exceeds 1e-9."""
    groups, parts = contour_index(times, times.max()), []
    for group in np.unique(groups):
        mine = times[groups == group]
        contour = Contour(mine.max(), mine.max() / mine.min(), **settings)
        for factor in (1, 2, 4):
            result = contour.invert(transform(contour.nodes(factor * contour.count)), mine, kinks)
            if result.errors.max() <= 1e-9:
                break
        parts.append(result)
    order = np.argsort(np.argsort(groups, kind="stable"))
    return Inverse(*(np.concatenate(arrays)[order] for arrays in zip(*parts, strict=True)))


def check(result, exact, bound):
    assert (abs(result.values - exact) <= result.errors).all()
    assert result.errors.max() < bound


@pytest.mark.parametrize(
    ("transform", "function"),
    [
        (lambda q: 1 / (q + 1), lambda t: np.exp(-t)),
        (lambda q: np.exp(-np.sqrt(q)) / q, lambda t: special.erfc(0.5 / np.sqrt(t))),
        (lambda q: 1 / (q * (1 + np.sqrt(q))), lambda t: 1 - special.erfcx(np.sqrt(t))),
        (lambda q: 1 / (q * q + 1), np.sin),
    ],
)
def test_smooth_functions(transform, function):
    check(invert(transform, TIMES), function(TIMES), 2e-9)


def test_an_array_for_each_node_and_times_in_any_order():
    rates, times = np.array([[0.5, 1.0], [2.0, 3.0]]), np.array([9.0, 0.1, 3.0, 0.2, 8.0])
    result = invert(lambda q: 1 / np.add.outer(q, rates), times)
    check(result, np.exp(-np.multiply.outer(times, rates)), 1e-9)


def test_known_kinks_and_jumps_cost_few_digits():
    times = np.append(np.linspace(0.5, 5, 46), [2 - 1e-9, 2.0])
    result = invert(
        lambda q: 1 / (q + 1) + np.exp(-2 * q) / (q + 0.5) + np.exp(-3 * q) / (q + 2) ** 2, times, kinks=(2, 3)
    )
    late = np.maximum(times - 3, 0)
    check(result, np.exp(-times) + (times >= 2) * np.exp(1 - times / 2) + late * np.exp(-2 * late), 1e-6)


def test_an_unknown_kink_shows_in_the_error():
    times = np.linspace(1, 4, 301)
    result = invert(lambda q: np.exp(-2 * q) / (q * (q + 1)), times)
    assert abs(result.values + np.expm1(-np.maximum(times - 2, 0))).max() <= result.errors.max() < 1e-2


def test_a_known_decay_keeps_relative_accuracy():
    times = np.array([30.0, 100.0, 300.0])
    result = invert(lambda q: 1 / (q + 2) ** 2, times, decay=2.0)
    assert result.values == pytest.approx(times * np.exp(-2 * times), rel=1e-8, abs=0)


@pytest.mark.parametrize("longest", [2.0, 30.0, 3000.0])
def test_steps_on_a_lattice(longest):
    contour, ratio = Contour(longest, 4.0, lattice=0.5), 1 - 1 / longest
    q, times = contour.nodes(), np.linspace(longest / 4, longest, 17)
    result = contour.invert(-np.expm1(-0.5 * q) / q / (1 - ratio * np.exp(-0.5 * q)), times)
    check(result, ratio ** np.floor(2 * times), 1e-7)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(shape=st.floats(0.2, 30), scale=st.floats(1e-6, 1e6))
def test_gamma_laws_in_any_unit(shape, scale):
    times = shape * scale * np.geomspace(0.05, 5, 9)
    result = invert(lambda q: (1 + scale * q) ** -shape / q, times, precision=1e-14)
    check(result, special.gammainc(shape, times / scale), 1e-8)
