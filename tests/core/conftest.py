import pytest

from levelcross._core import quadrature


@pytest.fixture(params=quadrature.vector_paths(), autouse=True)
def vector_path(request):
    """Every test of the core runs on each set of inner loops."""
    before = quadrature.vector_path()
    quadrature.set_vector_path(request.param)
    yield request.param
    quadrature.set_vector_path(before)
