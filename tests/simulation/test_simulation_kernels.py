"""The compiled pieces, each against something independent."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import levelcross as lc
from levelcross._core import quadrature
from levelcross._core import simulate as core
from levelcross.simulation.bins import Bins
from levelcross.simulation.curves import CurveTable, Span
from levelcross.simulation.motion import Motion
from levelcross.simulation.terrain import Terrain
from levelcross.simulation.walker import SuppliedWalker, WalkState

SPAN = Span(2.0**-32, 1.0, 1.0)
BURSTS = lc.MarkovArrivals([[-0.5, 0.1], [0.3, -2.3]], [[0.4, 0], [0, 2]])  # its blocks of draws differ in length


def walker_of(queue, seed, *, bins=True):
    motion, rng = Motion.of_queue(queue._system), np.random.default_rng(seed)
    walker = SuppliedWalker(motion, Terrain(motion), WalkState.at(motion, 0.0), prompt_wait=0.25)
    walker.draw_from(rng, rng)
    if bins:
        walker.core.start_bins(Bins(1.0).origin, np.zeros(core.BINS))
    return walker


def test_the_compiled_stream_is_numpys():
    words = np.empty(1000, np.uint64)
    core.Stream(np.random.SFC64(3)).words(words)
    assert np.array_equal(words, np.random.SFC64(3).random_raw(1000))


def test_exponential_draws_are_right_in_the_body_and_the_tail():
    stream, draws = core.Stream(np.random.SFC64(1)), np.empty(2**20)
    counts = np.zeros(12 * 64 + 1)
    for _ in range(24):
        stream.exponentials(draws)
        counts += np.bincount(np.minimum(draws * 64, 12 * 64).astype(int), minlength=len(counts))
    expected = counts.sum() * -np.diff(np.append(np.exp(-np.arange(len(counts)) / 64), 0))
    assert stats.chisquare(counts, expected).pvalue > 0.001
    assert counts[10 * 64 :].sum() == pytest.approx(expected[10 * 64 :].sum(), rel=0.1)


@pytest.mark.parametrize(
    ("function", "integral"),
    [
        (lambda x: 1 / x, np.log),
        (lambda x: x**-0.5, lambda x: 2 * x**0.5),
        (lambda x: 2 + np.sin(x), lambda x: 2 * x - np.cos(x)),
        (lambda x: np.where(x < np.pi, 1.0, 50.0), lambda x: x + 49 * np.maximum(x - np.pi, 0)),
        (lambda x: 1 + np.abs(x - 3.3), lambda x: x + (x - 3.3) * np.abs(x - 3.3) / 2),
    ],
)
def test_tables_integrate_and_invert(function, integral):
    table = CurveTable(function, "f", SPAN, ())
    for top in (2, 4, 8, 16, 32, 50):
        table.grow(top)
    curve, levels = table.curve(), np.append(np.geomspace(1e-12, 50, 500), [2, 4, np.pi])
    assert curve.integral(levels) == pytest.approx(integral(levels) - integral(1.0), rel=1e-8, abs=1e-10)
    assert curve.inverse(curve.integral(levels)) == pytest.approx(levels, rel=1e-9, abs=1e-14)


def test_a_function_too_rough_to_follow_gives_a_warning():
    with pytest.warns(lc.AccuracyWarning, match="speed varies too fast"):
        CurveTable(lambda x: 2 + np.sin(1e9 * x), "speed", SPAN, ())


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    policy=st.sampled_from([lc.PartialRejection, lc.CompleteRejection, lc.Impatience]),
    limit=st.sampled_from([0, 0.5, 3, np.inf, stats.expon(scale=3), lc.Empirical([1, 2])]),
    work=st.sampled_from([stats.expon(), lc.Empirical([0, 0.5, 1])]),
    arrivals=st.sampled_from([1.5, lc.Renewal(lc.Empirical([0, 0.25, 1]))]),
)
def test_both_walks_tally_what_the_events_show(policy, limit, work, arrivals):
    queue = lc.Queue(arrivals, work, policy(limit), speed=2.0)
    fast, general = walker_of(queue, 1), walker_of(queue, 1)
    sums = fast.run(np.array([700, 2300]))
    events = np.concatenate(list(general.events(3000)))
    found, left, before = events["found"], events["left"], np.append(0, events["left"][:-1])
    admitted = events["outcome"] != core.Outcome.REFUSED
    expected = {
        "losses": np.sum(events["outcome"] != core.Outcome.WHOLE),
        "admitted": admitted.sum(),
        "found_empty": np.sum(found == 0),
        "time": events["gap"].sum(),
        "idle_time": np.sum(events["gap"] - (before - found) / 2),
        "prompt": np.sum(found[admitted] <= 0.5),
        "found_squares": np.sum(found**2),
        "found_by_admitted": found[admitted].sum(),
        "left_by_admitted": left[admitted].sum(),
        "area": np.sum(before**2 - found**2) / 4,
        "square_area": np.sum(before**3 - found**3) / 6,
    }
    assert {name: sums[name].sum() for name in expected} == pytest.approx(expected, rel=1e-10, abs=1e-9)
    assert sums["offered_work"].sum() - sums["lost_work"].sum() == pytest.approx(np.sum(left - found), abs=1e-9)
    assert np.array_equal(fast.core.bins["count"], general.core.bins["count"])
    assert fast.core.bins["squares"] == pytest.approx(general.core.bins["squares"], rel=1e-12, abs=0)


@pytest.mark.parametrize("bins", [False, True])
@pytest.mark.parametrize("path", quadrature.vector_paths())
@pytest.mark.parametrize(
    "policy", [lc.AcceptAll(), lc.PartialRejection(stats.expon(scale=3)), lc.CompleteRejection(3), lc.Impatience(2)]
)
@pytest.mark.parametrize(
    ("arrivals", "work"), [(BURSTS, stats.expon()), (0.9, stats.expon()), (0.9, stats.uniform(0, 2))]
)
def test_a_lane_gets_the_same_bits_whatever_its_company_and_the_vector_path(path, policy, arrivals, work, bins):
    queue = lc.Queue(arrivals, work, policy, speed=1.3)
    sizes = [np.array([900 + lane, 5000 - 7 * lane]) for lane in range(3)]
    alone = [walker_of(queue, lane, bins=bins).run(sizes[lane]) for lane in range(3)]
    before = quadrature.vector_path()
    quadrature.set_vector_path(path)
    try:
        together = SuppliedWalker.run_together([walker_of(queue, lane, bins=bins) for lane in range(3)], sizes)
    finally:
        quadrature.set_vector_path(before)
    assert [sums.tobytes() for sums in together] == [sums.tobytes() for sums in alone]
