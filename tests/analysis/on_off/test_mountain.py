"""Mountains against closed forms and the simulator."""

import json
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import levelcross as lc

ON = stats.gamma(2, scale=0.25)
MARKOV = stats.expon(scale=0.5)


def test_reference_values():
    top = lc.Mountain(ON, 1.0, rise=lambda x: 1 + x, fall=2.0).cycle_maximum()
    assert_allclose(top.sf(3.0), 0.10477903764147731, rtol=1e-9)
    assert top.defect > 0 and top.mean() == math.inf
    top = lc.Mountain(MARKOV, 1.0, fall=lambda x: 1 + x).cycle_maximum()
    assert_allclose(top.sf(3.0), 0.008413477918890678, rtol=1e-9)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(0.05, 0.95), st.floats(-6, 6), st.floats(0.1, 10))
def test_the_two_state_fluid_queue(load, power, ratio):
    rise = 10.0**power
    fall = rise * ratio
    off_rate = 2 * load * ratio
    state, decay = lc.Mountain(MARKOV, off_rate, rise=rise, fall=fall).solve(), 2 / rise - off_rate / fall
    idle = (1 - load) / (1 + off_rate / 2)
    assert_allclose(state.idle_probability, idle, rtol=1e-9)
    assert_allclose(state.content.sf(np.array([1, 200]) / decay), (1 - idle) * np.exp([-1, -200]), rtol=1e-9)
    assert_allclose(state.content.mean(), (1 - idle) / decay, rtol=1e-9)


def test_the_markov_mountains_density_and_moments():
    """Crossings fall as exp(-integral of (2 / rise - 1 / fall))."""
    content = lc.Mountain(MARKOV, 1.0, rise=np.sqrt, fall=lambda x: 1 + x).solve().content

    def density(x):
        return (1 + x) * np.exp(-4 * np.sqrt(x)) * (1 / np.sqrt(x) + 1 / (1 + x))

    def moment(order):
        return integrate.quad(lambda r: 2 * r * density(r * r) * r ** (2 * order), 0, 40, epsabs=0, epsrel=1e-12)[0]

    total, x = 1 + moment(0), np.array([1e-6, 0.5, 400.0])
    assert_allclose(content.pdf(x), density(x) / total, rtol=1e-8)
    assert_allclose(
        [content.atoms[0.0], content.mean(), content.moment(2)], np.array([1, moment(1), moment(2)]) / total, rtol=1e-9
    )


def test_a_tail_like_a_power():
    """With rise 1 + x and twice that fall, crossings fall as (1 + x) ** -1.5."""
    content = lc.Mountain(MARKOV, 1.0, rise=lambda x: 1 + x, fall=lambda x: 2 + 2 * x).solve().content
    assert_allclose(content.sf([1.0, 1e12]), 0.5 * (1 + np.array([1.0, 1e12])) ** -1.5, rtol=1e-9)
    assert_allclose(content.mean(), 1.0, rtol=1e-8)
    assert content.var() == math.inf


def test_the_top_when_the_level_can_reach_infinity():
    """For the Markov mountain, 1 / P(top > x) = 1 + the integral of (2 / rise) / crossings."""
    mountain = lc.Mountain(MARKOV, 1.0, rise=lambda x: 1 + x * x, fall=3.0)

    def exceeds(x):
        total = integrate.quad(lambda y: 2 / (1 + y * y) * math.exp(2 * math.atan(y) - y / 3), 0, x, epsrel=1e-12)[0]
        return 1 / (1 + total)

    top = mountain.cycle_maximum()
    assert_allclose([top.sf(3.0), top.defect], [exceeds(3.0), exceeds(150.0)], rtol=1e-9)
    # With the fall equal to the rise, heights move as an M/M/1 workload does, and infinity is at height pi / 2.
    defect = mountain.replace(fall=mountain.rise).cycle_maximum().defect
    assert_allclose(defect, 1 / (2 * math.exp(math.pi / 2) - 1), rtol=1e-9)
    with pytest.raises(lc.UnstableError, match="infinite"):
        mountain.solve()


@pytest.mark.parametrize(
    "mountain",
    [
        lc.Mountain(0.7, 1.0, rise=lambda x: 1 / (1 + x), fall=0.5),
        lc.Mountain(ON, 1.0, rise=2.0, fall=lambda x: x),
        lc.Mountain(
            ON, lambda x: 1 / (1 + x), rise=lc.Piecewise([1.0], [3.0, 1.0]), fall=lambda x: np.where(x < 2, 0.8, 2)
        ),
        lc.Mountain(lc.Empirical([0, 0.3, 1]), 1.0, rise=lambda x: np.sqrt(1 + x), fall=lambda x: 1 + x * x),
    ],
)
def test_against_the_simulator(mountain):
    state, run = mountain.solve(), mountain.simulate(300_000, seed=4)
    assert abs(state.idle_probability - run.idle_probability.value) <= 4.5 * run.idle_probability.stderr
    assert abs(state.content.mean() - run.mean_content.value) <= 4.5 * run.mean_content.stderr
    assert_allclose(state.content.sf([0.4, 1.0, 2.0]), run.content.sf([0.4, 1.0, 2.0]), atol=5e-3)


def test_the_top_against_a_path():
    mountain = lc.Mountain(0.7, 1.0, rise=lambda x: 1 / (1 + x), fall=0.8)
    path, top = mountain.sample_path(60_000, seed=1), mountain.cycle_maximum()
    tops = np.maximum.reduceat(path.peaks, np.flatnonzero(path.troughs == 0))
    x = np.array([0.6, 0.9, 1.4])
    assert_allclose(top.sf(x), (tops[:, None] > x).mean(axis=0), atol=2 / math.sqrt(len(tops)))
    ((level, mass),) = top.atoms.items()
    assert_allclose(level, math.sqrt(2.4) - 1, rtol=1e-12)
    assert_allclose(top.cdf(level), mass, rtol=1e-9)


def test_the_dual_dam():
    mountain = lc.Mountain(ON, 1.0, rise=lambda x: 1 + x, fall=lambda x: 2 + 3 * x)
    dam, path = mountain.dual(), mountain.sample_path(200, seed=2)
    assert_allclose([dam.level(3.0), dam.original_level(math.log(4)), dam.speed(math.log(4))], [math.log(4), 3, 2.75])
    assert_allclose(dam.cycle_maximum().sf(dam.level(3.0)), mountain.cycle_maximum().sf(3.0), rtol=1e-9)
    image = dam.path(path)
    assert_allclose([image.peaks, image.troughs], np.log1p([path.peaks, path.troughs]), atol=1e-12)
    assert_allclose(image.times[-1] + (image.peaks - image.troughs).sum(), 200, rtol=1e-7)
    assert (np.diff(image.times)[np.diff(image.levels) > 0] == 0).all()


def test_results_travel():
    mountain = lc.Mountain(ON, 1.0, rise=lambda x: 1 + x, fall=lambda x: 3 + 3 * x)
    state = mountain.solve()
    assert json.loads(json.dumps(state.to_dict()))["on_probability"] == pytest.approx(1 / 3, rel=1e-12)
    assert_allclose(pickle.loads(pickle.dumps(state)).content.sf(1.0), state.content.sf(1.0), rtol=state.content.error)
    assert pickle.loads(pickle.dumps(mountain.cycle_maximum())).sf(1.0) == mountain.cycle_maximum().sf(1.0)
    assert pickle.loads(pickle.dumps(mountain.dual().model)).speed(1.0) == pytest.approx(3, rel=1e-12)
    assert repr(mountain.replace(rise=2.0, fall=1.0)) == "Mountain(gamma(2, scale=0.25), 1.0, rise=2.0)"


@pytest.mark.parametrize(
    "changes",
    [{"off_rate": 0}, {"off_rate": math.nan}, {"rise": 0}, {"fall": -1}, {"on": "1"}, {"fall": lambda x: 1 - x}],
)
def test_bad_arguments_are_named(changes):
    with pytest.raises(lc.ModelError, match=next(iter(changes))):
        lc.Mountain(ON, 1.0).replace(**changes)


def test_models_without_an_answer():
    with pytest.raises(lc.UnstableError, match="off_rate"):
        lc.Mountain(ON, 2.0).solve()
    with pytest.raises(lc.ModelError, match="never leave"):
        lc.Mountain(ON, 1.0, rise=lambda x: x).solve()
    with pytest.raises(lc.ModelError, match="never returns"):
        lc.Mountain(ON, 1.0, fall=lambda x: x).cycle_maximum()
    assert lc.Mountain(0, 1.0).solve().idle_probability == 1
