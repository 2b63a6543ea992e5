"""The compiled sweep against its twin in NumPy, which solves the equations of all cells as one dense system."""

from itertools import pairwise

import numpy as np
import pytest
from routes import system_of
from scipy import stats

import levelcross as lc
from levelcross._core import quadrature
from levelcross._core.quadrature import TERMS
from levelcross.analysis.steady.markov.phase_chain import PhaseChain
from levelcross.solvers import cutting
from levelcross.solvers.equation import Equation
from levelcross.solvers.two_boundary.blocks import CellKernel
from levelcross.solvers.two_boundary.forward import Discounting, ForwardSweep, PhaseSweep

EDGES = np.array([0, 0.5, 1, 1.5, 2, 3, 4.5, 6.0])
GAMMA = stats.gamma(2, scale=0.5)


@pytest.fixture(params=quadrature.vector_paths())
def vector_path(request):
    before = quadrature.vector_path()
    quadrature.set_vector_path(request.param)
    yield
    quadrature.set_vector_path(before)


def dense_twin(streams, mass, mixing, influx, count, upwinded):
    """The terms as [cell, term, unknown], and the parameters at the start. A stream is (kernel, D, jobs)."""
    cells, size, spans = len(EDGES) - 1, len(mass), list(pairwise(EDGES.tolist()))
    tests = [*range(count - 1), TERMS if upwinded else count - 1]
    constant = np.eye(TERMS + 1)[0] + np.eye(TERMS + 1)[TERMS]
    matrix = np.zeros((cells, count, size, cells, count, size), mixing.dtype)
    start = np.zeros((cells, count, size, len(influx)), mixing.dtype)
    matrices = [streams[0][0].cell(lo, hi) for lo, hi in spans]

    def add(target, source, levels, phases):
        matrix[target, :, :, source] += np.einsum("ts,ue->tesu", levels[tests, :count], phases)

    for target, (lo, hi) in enumerate(spans):
        time = matrices[target].time
        remaining = np.vstack([matrices[target].remaining, time[0]])
        remaining[count - 1] += time[count - 1] / (4 * count - 2)
        add(target, target, np.vstack([np.eye(TERMS), (-1.0) ** np.arange(TERMS)]), mass)
        add(target, target, remaining, -mixing)
        for source in range(target + 1, cells):
            add(target, source, np.outer(constant, matrices[source].time[0]), -mixing)
        for kernel, arriving, jobs in streams:
            row = kernel.row(EDGES[: target + 1], lo, hi, np.zeros(target + 1), upwinded)
            add(target, target, np.vstack([kernel.cell(lo, hi).own, np.zeros(TERMS)]), -arriving)
            for source, block in enumerate(row.blocks, row.first):
                scale = 2.0 ** int(row.exponents[source - row.first] + matrices[source].flow_exponent)
                add(target, source, scale * block.T @ matrices[source].flow, -arriving)
            start[target] -= np.einsum("t,pe->tep", row.jump[tests] * 2.0**row.jump_exponent, jobs)
    # The influx at the start is that of all the cells. The first parameter is 1.
    free = len(influx) - 1
    closing = np.einsum("cs,ue->ecsu", [cell.time[0, :count] for cell in matrices], mixing).reshape(size, -1)
    unknowns = cells * count * size
    whole = np.block(
        [
            [start.reshape(unknowns, -1), matrix.reshape(unknowns, -1)],
            [-influx.T[size - free :], closing[size - free :]],
        ]
    )
    solution = np.linalg.solve(whole[:, 1:], -whole[:, 0])
    return solution[free:].reshape(cells, count, size), solution[:free]


def kernel_of(queue, rate):
    equation = Equation(system_of(queue))
    return CellKernel(equation, getattr(equation, rate))


@pytest.mark.usefixtures("vector_path")
@pytest.mark.parametrize("policy", [lc.PartialRejection(6), lc.CompleteRejection(6)])
def test_discounts_match_the_twin(policy):
    kernel = kernel_of(lc.Queue(0.8, GAMMA, policy, speed=lambda x: 1 + x / 4), "ratio")
    rates = 0.3 + 1j * np.geomspace(0.01, 300, 11)
    jobs, influx = np.outer(0.8 / rates, [0, 1]), np.array([-1.0, 1.0])
    solution = ForwardSweep(kernel, Discounting(rates, jobs, influx)).follow(EDGES[1:]).finish()
    one = np.ones((1, 1))
    for lane, count in enumerate((16, 12)):
        for problem in (0, 7, 10):
            streams = [(kernel, one, jobs[problem, :, None])]
            terms, start = dense_twin(streams, one, -rates[problem] * one, influx[:, None], count, False)
            assert abs(solution.terms[:, lane, :count, problem] - terms).max() < 1e-11 * abs(terms).max()
            assert solution.start[lane, problem, 1:] == pytest.approx(start, rel=1e-11, abs=0)


@pytest.mark.usefixtures("vector_path")
@pytest.mark.parametrize(
    ("laws", "terms", "upwinded"),
    [([GAMMA], (16, 12), True), ([GAMMA, stats.expon(scale=0.3)], (10, 7), True), ([0.7, GAMMA, 2], (10, 7), False)],
)
def test_phases_match_the_twin(laws, terms, upwinded):
    moves = np.random.default_rng(3).dirichlet(np.ones(len(laws)), len(laws))
    arrivals = lc.MarkovArrivals([[-0.375, 0.125], [5, -25]], [[0.25, 0], [1, 19]])
    queue = lc.Queue(arrivals, lc.MarkovWork(moves, laws), lc.CompleteRejection(6))
    chain = PhaseChain(system_of(queue))
    kernels = [kernel_of(queue.replace(arrivals=1, work=law), "inverse_speed") for law in laws]
    coupling = chain.coupling(kernels, False, None)
    sweep = PhaseSweep(kernels[0], coupling, terms)
    for _ in range(3):  # the second sweep keeps its factors, and the third uses them
        sweep = PhaseSweep(kernels[0], coupling, terms, sweep.kept).follow(EDGES[1:])
    solution = sweep.finish()
    streams = [(stream.kernel, stream.sending @ stream.landing, stream.jobs) for stream in coupling.streams]
    for lane, count in enumerate(terms):
        exact, start = dense_twin(streams, coupling.mass, coupling.mixing, coupling.influx, count, upwinded)
        found = solution.terms[:, lane, :count, 0] * np.exp2(solution.exponents)[:, None, None]
        assert abs(found - exact).max() < 1e-11 * abs(exact).max()
        assert solution.start[lane, 0, 1:] == pytest.approx(start, rel=1e-10, abs=0)


def test_a_cell_is_cut_at_a_kink_else_toward_a_singular_end_else_in_half():
    slow = 1 / np.arange(1.0, 17)
    assert cutting.cuts(0, 8, slow, (np.array([3.3]), np.ones(1))) == [3.3]
    assert cutting.cuts(0, 8, slow, (np.array([0.1]), np.ones(1))) == [0.1, 4]
    assert cutting.cuts(0, 8, slow) == [8 - 1 / 32, 8 - 1 / 8, 7.5, 6]
    assert cutting.cuts(0, 8, slow * (-1) ** np.arange(16)) == [1 / 32, 1 / 8, 0.5, 2]
    assert cutting.cuts(0, 8, 0.1 ** np.arange(16), (np.linspace(0.1, 7.9, 40), np.ones(40))) == [4]
    assert cutting.cuts(1, 1 + 1e-14) == []
