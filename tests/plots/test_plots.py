import numpy as np
import pytest
from scipy import stats

import levelcross as lc
from levelcross.results.display import law_as_html

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("Agg")

QUEUE = lc.Queue(0.8, stats.expon(), lc.PartialRejection(20))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


def labelled(ax):
    return {line.get_label(): line for line in ax.lines}


def test_a_law_is_drawn_with_its_atoms():
    law = QUEUE.replace(policy=lc.PartialRejection(3)).solve().workload_after_arrival
    curve, dots = law.plot().lines
    np.testing.assert_allclose(curve.get_ydata(), law.pdf(curve.get_xdata()))
    assert dict(dots.get_xydata()) == law.atoms


def test_an_atom_that_would_dwarf_the_density_gets_its_own_scale():
    ax = lc.Queue(5e-7, stats.expon(scale=1e6)).solve().workload.plot()
    assert ax.get_ylim()[1] < 1e-6 and ax.child_axes[0].get_ylabel() == "probability of an atom"


@pytest.mark.parametrize(
    "make",
    [
        lambda: lc.Queue(0, 1).solve().workload,
        lambda: lc.Queue(0.5, stats.lomax(1.5, scale=0.7)).solve().workload,
        lambda: lc.Queue(1.5, stats.expon()).cycle_maximum(),
        lambda: QUEUE.simulate(100_000, seed=1).number_in_system,
    ],
)
def test_awkward_laws_are_drawn_and_summarised(make):
    law = make()
    ax = law.plot()
    assert any(np.nanmax(line.get_ydata(), initial=0) > 0 for line in ax.lines) and ax.get_xlim()[1] < 1000
    assert f"<td>{law.mean():.6g}</td>" in law_as_html(law)


def test_policies_stand_side_by_side_and_meet_their_asymptotes():
    ax = lc.plots.loss_curves(QUEUE, np.linspace(1, 80, 20))
    assert ax.get_yscale() == "log"
    assert {"partial rejection", "complete rejection", "impatience", "asymptote"} <= set(labelled(ax))
    ends = [line.get_ydata()[-1] for line in ax.lines[:6]]
    np.testing.assert_allclose(ends[1::2], ends[::2], rtol=1e-6)
    assert "asymptote" not in labelled(lc.plots.loss_curves(QUEUE.replace(arrivals=1.5), [1, 2, 3]))


def test_a_path_is_drawn_above_its_dual():
    dam = lc.Queue(lc.Renewal(1.0), stats.expon(), lc.PartialRejection(3))
    own, dual = lc.plots.path(dam, 30, seed=1)
    sample = dam.sample_path(30, seed=1)
    np.testing.assert_array_equal(own.lines[0].get_ydata(), sample.levels)
    np.testing.assert_array_equal(dual.lines[0].get_ydata(), dam.dual().path(sample).levels)
    assert lc.plots.path(dam.replace(policy=lc.CompleteRejection(3)), 30, seed=1).lines


def test_a_replay_is_drawn_against_its_model():
    rng = np.random.default_rng(1)
    outcome = lc.Trace(np.cumsum(rng.exponential(1.25, 50_000)), rng.exponential(1, 50_000)).replay(QUEUE.policy)
    model, replay = lc.plots.replay(outcome, QUEUE.solve()).lines
    np.testing.assert_allclose(replay.get_ydata()[:100], model.get_ydata()[:100], rtol=0.15)
    assert lc.plots.replay(outcome).lines[0].get_ydata().max() == outcome.max_workload


def test_a_sweep_gets_a_line_for_each_other_combination():
    ax = lc.plots.sweep(lc.sweep(QUEUE, limit=[1, 2, 3], arrivals=[0.5, 0.9]))
    assert ax.get_xlabel() == "limit (units of work)" and set(labelled(ax)) == {"arrivals 0.5", "arrivals 0.9"}


@pytest.mark.parametrize("kind", ["density", "cdf", "tail"])
def test_the_range_shows_a_law_that_lies_far_from_zero(kind):
    ax = lc.Queue(2, stats.expon(), lc.PartialRejection(500)).solve().workload.plot(kind=kind)
    assert ax.get_title() and "units of work" in ax.get_xlabel()
    assert kind == "tail" or ax.get_xlim()[0] > 450


def test_a_tail_is_drawn_on_a_log_scale_down_to_rare_events():
    ax = lc.Queue(0.5, stats.expon()).solve().waiting_time.plot(kind="tail")
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, 0.5 * np.exp(-x / 2), rtol=1e-8)
    assert ax.get_yscale() == "log" and y[-1] < 1e-9


def test_a_replay_drains_as_it_did_against_its_dates(tmp_path):
    (tmp_path / "log.csv").write_text("time,work\n2024-05-01 00:00,60\n2024-05-01 00:10,30\n")
    x, y = lc.plots.replay(lc.read_trace(tmp_path / "log.csv").replay()).lines[0].get_data()
    assert (np.datetime64("2024-05-01T00:01"), 0) in zip(x, y, strict=True)


def test_ruin_is_drawn_against_capital():
    x, y = lc.plots.ruin(lc.RiskProcess(1.25e6, 1, stats.expon(scale=1e6))).lines[0].get_data()
    np.testing.assert_allclose(y, 0.8 * np.exp(-0.2 * x / 1e6), rtol=1e-8)
    assert 1e-9 < y[-1] < 1e-4


def test_labels_are_shown_as_typed():
    frame = lc.sweep(QUEUE, limit=[1, 2], arrivals=[0.5, 0.9])
    ax = lc.plots.sweep(frame.assign(arrivals=["_plain", r"$5 to \bad$"] * 2))
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_plain", r"$5 to \bad$"]


@pytest.mark.parametrize(
    "policy", [lc.AcceptAll(), lc.CompleteRejection(3), lc.Impatience(stats.expon()), lc.Balking(0.5), QUEUE.policy]
)
@pytest.mark.parametrize("servers", [1, 2])
def test_a_path_is_drawn_under_every_policy(policy, servers):
    assert np.ravel(lc.plots.path(QUEUE.replace(policy=policy, servers=servers), 20, seed=1))[0].lines


@pytest.mark.parametrize(
    "draw",
    [
        lambda: lc.plots.loss_curves(QUEUE.solve()),
        lambda: lc.plots.loss_curves(QUEUE, policies=[lc.AcceptAll]),
        lambda: lc.plots.sweep(QUEUE),
        lambda: lc.plots.path(lc.RiskProcess(1, 0.5, 1), 10),
        lambda: lc.plots.replay(lc.Trace([0, 1], 1)),
        lambda: lc.plots.replay(lc.Trace([0, 1], 1).replay(), QUEUE),
    ],
)
def test_the_wrong_kind_of_argument_is_named(draw):
    with pytest.raises(lc.ModelError, match="; give "):
        draw()


def test_a_negligible_atom_gets_no_stem():
    busy = lc.Queue(0.8, stats.expon(), lc.PartialRejection(10)).busy_period()
    assert 0 < busy.atoms[10] < 1e-7
    assert not busy.plot().texts
