import math

import mpmath as mp
import numpy as np
import pytest
import twins
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import legendre
from numpy.testing import assert_allclose

import levelcross as lc
from levelcross._core import quadrature
from levelcross._core.quadrature import FALLING, Table
from levelcross._core.scaled import Scaled
from levelcross.numerics.legendre import unscale


def test_the_forced_path_is_in_use(vector_path):
    assert quadrature.vector_path() == vector_path
    with pytest.raises(lc.ModelError, match="portable"):
        quadrature.set_vector_path("abacus")


@pytest.mark.parametrize("shape", [0.1, 0.5, 1.0, 2.0, 2.5, 7.3, 12.0, 30.0])
def test_gamma_keeps_its_digits_in_both_tails(shape):
    x = np.geomspace(1e-6, 3000, 70)
    for lower in (False, True):
        exact = [float(mp.log(mp.gammainc(shape, *((0, v) if lower else (v, mp.inf)), regularized=True))) for v in x]
        assert_allclose(quadrature.family_logs("gamma", shape, 0, 1, x, lower), exact, rtol=2e-15, atol=1e-13)


def test_lognormal_goes_below_underflow():
    x = np.exp([-3.0, 0.0, 5.0, 29.0, 31.0, 200.0])
    exact = [float(mp.log(mp.ncdf(-mp.log(v)))) for v in x]
    assert_allclose(quadrature.family_logs("lognorm", 1, 0, 1, x), exact, rtol=1e-13)


@pytest.mark.parametrize("lo", [0.0, 3.0, 700.0, 5000.0])
def test_integrals_are_relative_at_any_depth(lo):
    table = Table(lambda x: -x, 1.0, shape=FALLING, logarithmic=True)
    assert table.integral(lo, lo + 40).log == pytest.approx(-lo, abs=2e-14 + 1e-15 * lo)


def test_a_singular_function_has_exact_moments():
    table = Table(lambda x: 1 - np.sqrt(x / 4), 1.0, end=4.0, shape=FALLING)
    means = unscale(*table.moments([0.0], [1.0]))[0]
    exact = [
        float(mp.quad(lambda s, k=k: (1 - s / 2) * mp.legendre(k, 2 * s * s - 1) * 2 * s, mp.linspace(0, 1, 5)))
        for k in (0, 1, 7, 31)
    ]
    assert_allclose(means[[0, 1, 7, 31]], exact, atol=2e-14)


@given(st.integers(1, 3000), st.floats(0, 0.9), st.floats(0.01, 1), st.integers(0, 99))
def test_steps_have_exact_moments(count, lo, width, seed):
    jumps = np.sort(np.random.default_rng(seed).random(count))
    table = Table.of_steps(jumps, np.linspace(1, 0, count + 1), FALLING)
    t = np.clip(2 * (jumps - lo) / width - 1, -1, 1)
    exact = [legendre.legval(t, legendre.legint(unit, lbnd=-1)).mean() / 2 for unit in np.eye(32)]
    assert_allclose(unscale(*table.moments([lo], [lo + width]))[0], exact, atol=3e-14)


@pytest.mark.parametrize("at", [0.5, 3.0, math.pi, 4.0])
def test_jumps_are_found(at):
    table = Table(lambda x: np.where(x <= at, 1.0, 3.0), 1.0, reach=8)
    assert float(table.integral(0, 8)) == pytest.approx(24 - 2 * at, rel=1e-13, abs=0)
    assert table.rough == pytest.approx([at], rel=1e-12, abs=0)


def test_noise_is_accepted_and_reported():
    rng = np.random.default_rng(1)
    table = Table(lambda x: 1 + 1e-9 * rng.standard_normal(len(x)), 1.0, end=1.0)
    assert float(table.integral(0, 1)) == pytest.approx(1, abs=1e-9)
    assert 1e-10 < table.noise < 1e-7


def test_a_hopeless_function_meets_the_cap():
    rng = np.random.default_rng(1)
    with pytest.raises(lc.AccuracyError, match="pieces"):
        Table(lambda x: rng.random(len(x)), 1.0).integral(0, 1)


cells = st.tuples(st.floats(0, 5), st.floats(1e-3, 4))


@given(cells, cells)
def test_blocks_match_their_twin(target, source):
    ends = [np.array([value]) for value in (target[0], sum(target), source[0], sum(source))]
    table = Table(lambda x: (1 + x) ** -2.0, 1.0, shape=FALLING)
    expected = twins.blocks(lambda x: (1 + x) ** -2.0, np.linspace(0, 10, 21), *ends)
    assert_allclose(unscale(*table.blocks(*ends)), expected, atol=2e-11 * source[1])


@pytest.mark.parametrize("ends", [(3, 4, 0, 1), (2, 5, 1, 2), (4, 4.5, 0, 4), (3, 3.9, 1, 2)])
def test_blocks_match_a_product_rule(ends):
    x, y = (lo + (hi - lo) * (1 + twins.NODES) / 2 for lo, hi in (ends[:2], ends[2:]))
    weighted = twins.BASIS[:, :16] * twins.WEIGHTS[:, None]
    expected = twins.NORMS[:16, None] * (weighted.T @ np.exp(y - x[:, None]) @ weighted) * (ends[3] - ends[2])
    block = unscale(*Table.of_family("gamma", 1, 0, 1, 1, 0).blocks(*([end] for end in ends)))[0]
    assert_allclose(block[:, :12], expected[:, :12], atol=3e-13)
    # Between nearly equal cells the last columns lose a digit. They multiply terms that are at the tolerance.
    assert_allclose(block[:, 12:], expected[:, 12:], atol=3e-12)


def test_scaled_numbers_neither_overflow_nor_forget_their_error():
    huge = Scaled.from_log(5000.0, 1e-9)
    assert float((huge + 1) / (huge * 4)) == 0.25
    assert (huge * huge).log == pytest.approx(10000, rel=1e-15, abs=0)
    assert (huge * huge).error == pytest.approx(2e-9, rel=1e-6, abs=0)
    assert float(1 / huge) == 0 and (1 / huge).log == pytest.approx(-5000, rel=1e-6, abs=0)
    assert complex(Scaled(1j) / Scaled(1 + 1j)) == 0.5 + 0.5j
