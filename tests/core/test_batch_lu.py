"""The batched cell solve, on every instruction set, against LAPACK."""

import numpy as np
import pytest

from levelcross._core.batch import batch_paths, solve_batch


def systems(size):
    rng = np.random.default_rng(size)
    return rng.normal(size=(8, size, size, 2)) @ [1, 1j], rng.normal(size=(8, size, 2)) @ [1, 1j]


@pytest.mark.parametrize("path", batch_paths())
@pytest.mark.parametrize("size", [1, 2, 12, 16])
@pytest.mark.parametrize("transposed", [False, True])
def test_each_problem_pivots_for_itself(path, size, transposed):
    matrices, sides = systems(size)
    if size > 1:
        matrices[::2, 0, 0] = 0
    matrices *= np.logspace(-200, 200, 8)[:, None, None]
    exact = np.linalg.solve(matrices.swapaxes(1, 2) if transposed else matrices, sides[..., None])[..., 0]
    np.testing.assert_allclose(solve_batch(matrices, sides, path, transposed), exact, rtol=1e-11)


@pytest.mark.parametrize("path", batch_paths())
def test_a_singular_problem_leaves_the_others_alone(path):
    matrices, sides = systems(16)
    exact = np.linalg.solve(matrices, sides[..., None])[..., 0]
    matrices[3, :, 5] = 0
    with np.errstate(invalid="ignore"):
        found = solve_batch(matrices, sides, path)
    assert not np.isfinite(found[3]).all()
    np.testing.assert_allclose(np.delete(found, 3, 0), np.delete(exact, 3, 0), rtol=1e-11)
