import numpy as np
import pytest
import twins
from numpy.testing import assert_allclose

import levelcross as lc
from levelcross._core.quadrature import Table
from levelcross._core.volterra import March, Source
from levelcross.numerics.legendre import unscale

X = np.array([0.3, 2.0, 7.7, 11.9])


def exponential():
    return Table.of_family("gamma", 1, 0, 1, 1, 0)


def march(*sources, **options):
    return March(exponential(), sources, **{"length": 1, "tolerance": 1e-10, "weight": (0.6,), **options}).advance(12)


@pytest.mark.parametrize("q", [0, 0.4, 0.3 + 2j])
@pytest.mark.parametrize("start", [0, 0.25])
def test_two_sources_with_killing(q, start):
    a, b = np.roots([1, 0.4 - q, -q])
    x = X - start
    solved = march(Source(jump=1), Source(level=1), q=q, start=start)
    assert_allclose(solved.solution(0).values(X), (a * np.exp(a * x) - b * np.exp(b * x)) / (a - b), rtol=1e-10)
    assert_allclose(
        solved.solution(1).values(X), ((a + 1) * np.exp(a * x) - (b + 1) * np.exp(b * x)) / (a - b), rtol=1e-10
    )


def test_slope_term():
    roots = np.roots([0.5, 1.5, 0.4])
    exact = sum((1 + s) * np.exp(s * X) / (s * (s + 1.5)) for s in roots) + 2.5
    assert_allclose(march(Source(level=1), slope=0.5).solution().values(X), exact, rtol=1e-10)


def test_mirror_term():
    room = -np.expm1(X - 12)
    exact = room * np.exp(-X + 0.6 * (X - np.exp(X - 12) + np.exp(-12)))
    assert_allclose(march(Source(jump=1), mirror=12).solution().values(X), exact, rtol=1e-9)


def test_chained_sources_are_picard_iterates():
    solved = march(*[Source(jump=1)] * 3, chained=True)
    assert_allclose(solved.solution(2).values(X), np.exp(-X) * (1 + 0.6 * X + 0.18 * X**2), rtol=1e-10)


@pytest.mark.parametrize("options", [{}, {"mirror": 12}, {"q": 0.2 + 1j}])
def test_sloan_iteration_agrees_with_the_polynomials(options):
    solved = march(Source(jump=1), **options)
    plain, iterated = solved.solution(), solved.solution(sloan=-1)
    assert_allclose(iterated.values(X), plain.values(X), rtol=1e-9)
    assert_allclose(iterated.below(X), plain.below(X), rtol=1e-10)


def test_the_march_matches_its_twin():
    solution = march(Source(jump=1)).solution()
    expected = twins.march(lambda x: np.exp(-x), np.arange(14.0), solution.edges, 0.6)
    assert_allclose(unscale(*solution.terms())[:, 0], expected, atol=1e-12)
    assert_allclose(solution.values(X), twins.values(solution.edges, expected, X), rtol=1e-10)


def test_the_order_of_convergence_is_high():
    errors = []
    for width in (24, 12):
        edges = np.arange(width, 48, width)
        solved = March(
            exponential(),
            (Source(jump=1),),
            length=32,
            tolerance=1e9,
            weight=(2.0,),
            breakpoints=edges,
            break_weights=edges * np.inf,
        )
        x = np.linspace(0, 48, 400, endpoint=False)
        top = np.exp((x // width + 1) * width)
        errors.append(np.max(abs(solved.advance(48).solution(sloan=np.inf).values(x) - np.exp(x)) / top))
    assert np.log2(errors[0] / errors[1]) > 9


def test_growth_does_not_overflow():
    solved = March(exponential(), (Source(jump=1),), length=1, tolerance=1e-9, weight=(3.0,)).advance(2000)
    assert solved.solution().at(2000).log == pytest.approx(4000, abs=1e-9)


def test_cells_follow_the_logarithm_of_the_range_for_heavy_tails():
    solved = March(
        Table.of_family("lomax", 2.5, 0, 1.5, 1, 0), (Source(jump=1),), length=1, tolerance=1e-9, weight=(0.75,)
    )
    counts = [solved.advance(end).effort[0] for end in (1e3, 1e6, 1e9)]
    assert counts[2] - counts[1] <= 1.3 * (counts[1] - counts[0]) < 40


def test_hopeless_work_meets_the_cap():
    with pytest.raises(lc.AccuracyError, match="100,000 cells"):
        March(Table.of_steps([0.01], [1, 0], -1), (Source(jump=1),), length=1, tolerance=1e-9, weight=(200.0,)).advance(
            1e9
        )
