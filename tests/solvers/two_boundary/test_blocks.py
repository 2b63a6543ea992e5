"""The block assembler, against plain quadrature of each policy's own `crossing`."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import stats

import levelcross as lc
from levelcross.numerics.legendre import NORMS, basis, gauss, unscale
from levelcross.parts.system import make_system
from levelcross.solvers.equation import Equation
from levelcross.solvers.two_boundary.blocks import CellKernel

EDGES = np.array([0.0, 0.5, 2.0, 2.5, 4.0])
NODES, WEIGHTS = gauss(40)


class Halving(lc.Policy):
    """A user's rule, known only by its values: half of each job is admitted."""

    def admit(self, level, work, rng):
        return work / 2

    def crossing(self, x, y, work):
        return work.sf(2 * (x - y))

    def loss(self, y, work):
        return np.ones_like(y)


POLICIES = {
    "none": lc.AcceptAll(),
    "partial": lc.PartialRejection(4),
    "complete": lc.CompleteRejection(4),
    "impatience": lc.Impatience(2),
    "balking": lc.Balking(lambda x: 1 / (1 + x)),
    "random partial": lc.PartialRejection(stats.expon(scale=3)),
    "random complete": lc.CompleteRejection(lc.Empirical([2, 4])),
    "stated": Halving(),
}


def kernel_of(policy, speed=lambda x: 1 + x / 3):
    equation = Equation(make_system(0.8, stats.gamma(2, scale=0.5), policy, speed, None))
    return CellKernel(equation, equation.ratio)


def by_quadrature(system, target, source):
    """The terms on the target of the integral of T(x, y) κ(y) P_j(y) over the part of the source below x.

    As in the solvers, the rate of jobs κ P_j is first projected on the source's polynomials.
    """
    nodes = source[0] + np.ptp(source) * (1 + NODES) / 2
    joining = system.admission.acceptance(nodes) if system.admission.is_by_level else 1.0
    flows = NORMS[:, None] * (basis(NODES).T * WEIGHTS * joining * 0.8 / system.speed(nodes)) @ basis(NODES)
    x = target[0] + (target[1] - target[0]) * (1 + NODES[:, None]) / 2
    width = np.minimum(x, source[1]) - source[0]
    y = source[0] + width * (1 + NODES) / 2
    if system.admission.is_by_level:
        values = system.work.sf(x - y)
    else:
        values = system.admission.crossing((x + 0 * y).ravel(), y.ravel()).reshape(y.shape)
    integrals = np.einsum("xy,xyj->xj", values * width * WEIGHTS, basis(2 * (y - source[0]) / np.ptp(source) - 1))
    return NORMS[:, None] * (basis(NODES).T * WEIGHTS) @ integrals @ flows


@pytest.mark.parametrize("name", POLICIES)
def test_rows_and_whole_meshes_match_quadrature(name):
    kernel = kernel_of(POLICIES[name])
    system, cells = kernel.equation.system, list(pairwise(EDGES))
    blocks, jumps = kernel.mesh(EDGES)
    # A gain multiplies the projected convolution, which changes the highest terms.
    kept = slice(8 if name == "random partial" else 16)
    for target, (lo, hi) in enumerate(cells):
        row = kernel.row(EDGES[: target + 1], lo, hi, np.zeros(target + 1), upwinded=False)
        from_row = [*unscale(row.blocks, row.exponents).transpose(0, 2, 1), None]
        for source in range(target + 1):
            cell = kernel.cell(*cells[source])
            flow = unscale(cell.flow, np.array(cell.flow_exponent))
            found = cell.own if source == target else from_row[source] @ flow
            exact = by_quadrature(system, cells[target], cells[source])
            np.testing.assert_allclose(blocks[source, target, kept], exact[kept], rtol=0, atol=2e-11)
            np.testing.assert_allclose(found[kept], exact[kept], rtol=0, atol=2e-11)
        x = lo + (hi - lo) * (1 + NODES) / 2
        exact = NORMS * ((WEIGHTS * system.admission.crossing(x, 0 * x)) @ basis(NODES))
        np.testing.assert_allclose(jumps[target], exact, rtol=0, atol=1e-12)
        np.testing.assert_allclose(unscale(row.jump, np.array(row.jump_exponent)), exact, rtol=0, atol=1e-12)


def test_an_upwinded_row_ends_with_the_value_at_the_lower_edge():
    kernel = kernel_of(lc.CompleteRejection(4))
    row = kernel.row(EDGES[:3], 2.0, 2.5, np.zeros(3), upwinded=True)
    at_lower_edge = row.blocks[:, :, :16] @ basis(np.array([-1.0]))[0]
    np.testing.assert_allclose(row.blocks[:, :, 16], at_lower_edge, rtol=0, atol=1e-11 * abs(at_lower_edge).max())


def test_distant_cells_keep_their_digits_in_their_exponents():
    row = kernel_of(lc.AcceptAll(), 1.0).row(np.array([0.0, 1.0, 2000.0]), 2000.0, 2001.0, np.zeros(3), False)
    gaps = 2000 + np.subtract.outer(NODES, NODES) / 2
    exact = np.log(WEIGHTS @ ((1 + 2 * gaps) * np.exp(4000 - 2 * gaps)) @ WEIGHTS) - 4000
    assert np.log(row.blocks[0, 0, 0]) + row.exponents[0] * np.log(2) == pytest.approx(exact, rel=0, abs=1e-10)


def test_a_row_leaves_out_only_cells_that_cannot_matter():
    edges = np.arange(0.0, 62.0, 2.0)
    kernel = kernel_of(lc.AcceptAll(), 1.0)
    assert 60 - 2 * kernel.row(edges, 60.0, 62.0, np.zeros(31), False).first in range(24, 32)
    assert kernel.row(edges, 60.0, 62.0, -2 * edges, False).first == 0
