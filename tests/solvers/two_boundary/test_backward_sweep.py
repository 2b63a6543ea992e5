"""The compiled backward elimination, against its NumPy twin: one dense solve of the same equations."""

import numpy as np
import pytest
from scipy import stats

import levelcross as lc
from levelcross._core.quadrature import set_vector_path, vector_path, vector_paths
from levelcross.analysis.periods.boundary_conditions import BusyDomain, LossDomain, OverflowDomain, QueueTables
from levelcross.parts.system import make_system
from levelcross.solvers.equation import Equation
from levelcross.solvers.two_boundary.backward import BackwardSweep

EDGES = np.array([0.0, 0.5, 1.0, 2.0, 3.0, 3.5, 4.0])
DOMAINS = {
    "busy": lambda tables: BusyDomain(tables, 4.0, 1.0),
    "losses": lambda tables: LossDomain(tables, 4.0),
    "overflow": lambda tables: OverflowDomain(tables, 4.0),
}


@pytest.fixture(params=vector_paths())
def _each_path(request):
    chosen = vector_path()
    set_vector_path(request.param)
    yield
    set_vector_path(chosen)


def grids(name, work=None):
    system = make_system(0.8, work or stats.uniform(0, 2), lc.PartialRejection(4), lambda x: 1 + x / 3, None)
    return DOMAINS[name](QueueTables(Equation(system))).grids(EDGES)


def dense_twin(grid, q):
    """The means, the unknowns and the downcrossings. The last unknown is the value at the bottom."""
    cells, terms = grid.lift.shape
    killing = q * grid.time + grid.ending
    matrix = -grid.jumps[:, :, :terms, :terms].transpose(0, 3, 1, 2).astype(complex)
    for cell in range(cells):
        matrix[cell, :, cell] += np.eye(terms) + killing[cell, :, 1:]
        matrix[cell, :, :cell, 0] += killing[cell, :, :1]
    bottom = np.append(-grid.lift, q * grid.idle_time + grid.idle_ending)
    whole = np.vstack([np.column_stack([matrix.reshape(cells * terms, -1), killing[:, :, 0].ravel()]), bottom])
    rewards = [np.append(grid.time[:, :, 0], grid.idle_time), np.append(grid.ending[:, :, 0], grid.idle_ending)]
    unknowns = np.linalg.solve(whole, np.transpose(rewards))
    start = np.append(np.tile(np.eye(terms)[0], cells) if grid.start is None else grid.start, 1.0)
    crossings = np.linalg.solve(whole.T, start)
    return start @ unknowns, unknowns[:-1].reshape(cells, terms, 2), crossings[:-1].reshape(cells, terms)


@pytest.mark.usefixtures("_each_path")
@pytest.mark.parametrize("name", DOMAINS)
def test_matches_the_dense_solve(name):
    q = 0.3 + 1j * np.linspace(0, 40, 11)
    for grid in grids(name):
        means, slopes, crossings = (np.array(part) for part in zip(*(dense_twin(grid, one) for one in q), strict=True))
        np.testing.assert_allclose(BackwardSweep(grid, q).means, means, rtol=1e-10)
        few = BackwardSweep(grid, q[:3])
        np.testing.assert_allclose(few.slopes.transpose(2, 0, 1, 3), slopes[:3], rtol=0, atol=1e-13)
        np.testing.assert_allclose(few.crossings().transpose(2, 0, 1), crossings[:3], rtol=0, atol=1e-12)


def test_real_rates_give_real_results_and_a_period_that_ends():
    means = BackwardSweep(grids("losses", stats.expon())[0], np.zeros(1)).means
    assert means.dtype == float
    assert means[0, 1] == pytest.approx(1.0, rel=1e-12, abs=0)
