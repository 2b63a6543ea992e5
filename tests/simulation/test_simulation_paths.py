"""Sample paths."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import levelcross as lc
from levelcross.parts.laws.builtin import as_law
from levelcross.parts.rates import as_rate
from levelcross.simulation import mountain_path

EXP = stats.expon()


def test_clockwork_path_point_by_point():
    times, levels = lc.Queue(lc.Renewal(2.0), 3.0, lc.CompleteRejection(3.5)).sample_path(7, start=1)
    assert list(zip(times, levels, strict=True)) == [
        (0, 1),
        (1, 0),
        (2, 0),
        (2, 3),
        (4, 1),
        (5, 0),
        (6, 0),
        (6, 3),
        (7, 2),
    ]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    policy=st.sampled_from([lc.PartialRejection, lc.CompleteRejection, lc.Impatience]),
    limit=st.floats(0, 6),
    rate=st.floats(0.1, 3),
    start=st.floats(0, 8),
    seed=st.integers(0, 1000),
)
def test_work_is_conserved(policy, limit, rate, start, seed):
    path = lc.Queue(rate, EXP, policy(limit), speed=1.5).sample_path(40, start=start, seed=seed)
    steps, changes = np.diff(path.times), np.diff(path.levels)
    assert (path.times[0], path.times[-1], path.levels[0]) == (0, 40, start)
    assert steps.min() >= 0 <= path.levels.min()
    busy = steps[path.levels[:-1] > 0].sum()
    assert changes[steps > 0].sum() == pytest.approx(-1.5 * busy, abs=1e-9)
    assert start + (path.peaks - path.troughs).sum() - 1.5 * busy == pytest.approx(path.levels[-1], abs=1e-9)
    assert np.array_equal(path.peaks[~path.admitted], path.troughs[~path.admitted])


@pytest.mark.parametrize(
    ("speed", "exact"),
    [
        (lambda x: x, lambda t: 4 * np.exp(-t)),
        (lambda x: x**2, lambda t: 1 / (0.25 + t)),
        (np.sqrt, lambda t: np.maximum(2 - t / 2, 0) ** 2),
        (lambda x: -np.expm1(-x), lambda t: np.log1p(np.expm1(4) * np.exp(-t))),
        (lambda x: 1 - np.exp(-x), lambda t: np.log1p(np.expm1(4) * np.exp(-t))),
        (lambda x: 2.0 if x > 1.1 else 0.1, lambda t: np.maximum(4 - 2 * t, 1.245 - 0.1 * t)),
    ],
)
def test_curved_decline(speed, exact):
    times, levels = lc.Queue(lc.Renewal(100.0), 1.0, speed=speed).sample_path(10, start=4)
    assert levels == pytest.approx(exact(times), rel=1e-7, abs=1e-12)
    between = np.linspace(0, 10, 1001)
    assert np.abs(np.interp(between, times, levels) - exact(between)).max() < 0.005
    assert len(times) < 200


def test_a_longer_path_continues_a_shorter_one():
    queue = lc.Queue(1.5, stats.lognorm(0.5), vacation=EXP)  # unstable, which a path may be
    short, long = queue.sample_path(2000, seed=5), queue.sample_path(9000, seed=5)
    assert np.array_equal(short.peaks, long.peaks[: len(short.peaks)])


def test_a_path_of_no_length_and_one_without_arrivals():
    assert [list(each) for each in lc.Queue(1.0, EXP).sample_path(0, start=2)] == [[0], [2]]
    assert [list(each) for each in lc.Queue(lambda x: 0.0, EXP).sample_path(5, start=2)] == [[0, 2, 5], [2, 0, 0]]


@pytest.mark.parametrize("options", [{"duration": -1}, {"duration": np.inf}, {"start": np.nan}])
def test_bad_path_arguments_are_named(options):
    with pytest.raises(lc.ModelError, match=f"^{next(iter(options))} is"):
        lc.Queue(0.5, EXP).sample_path(**{"duration": 1, **options})


@pytest.mark.parametrize("seed", range(4))
def test_mountain_path_follows_its_rates(seed):
    rise, fall = as_rate(lambda x: 1 + x, "rise"), as_rate(2.0, "fall")
    path = mountain_path(as_law(0.5, "on"), 1.0, rise, fall, 12.0, 0.5, seed)
    assert (1 + path.peaks[:-1]) / (1 + path.troughs[:-1]) == pytest.approx(np.exp(0.5), rel=1e-8)
    steps, changes = np.diff(path.times), np.diff(path.levels)
    assert steps.min() > 0
    assert path.times[-1] == 12
    assert changes[changes < 0] == pytest.approx(-2 * steps[changes < 0], rel=1e-8)
    assert np.diff(np.log1p(path.levels))[changes > 0] == pytest.approx(steps[changes > 0], rel=1e-7)
