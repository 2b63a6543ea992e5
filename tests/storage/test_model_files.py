"""Saved models come back whole, and what cannot be saved or loaded gets an error that says why."""

import math
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import levelcross as lc

GAMMA = stats.gamma(2, scale=0.5)
STEPS = lc.Piecewise([2], [1, 1.5])
BURSTS = lc.MarkovArrivals([[-0.4, 0.1], [0.2, -2.0]], [[0.3, 0], [0, 1.8]])
MODELS = {
    "dam": lc.Queue(0.8, GAMMA, lc.PartialRejection(20), note='a "note" with <b> and é'),
    "servers": lc.Queue(3, stats.expon(), lc.Impatience(stats.uniform(0, 4)), servers=4, routing="random", capacity=9),
    "rates": lc.Queue(STEPS, lc.PhaseType([1, 0], [[-2, 2], [0, -2]]), lc.Balking(0.5), speed=STEPS, vacation=0.5),
    "runs": lc.Queue(BURSTS, lc.MarkovWork([[0.9, 0.1], [0.5, 0.5]], [0.2, stats.geom(0.5)]), lc.CompleteRejection(7)),
    "renewal": lc.Queue(lc.Renewal(GAMMA).scaled(0.9), lc.Mixture([0, lc.Empirical([1, 2], [3, 1])], [1, 2])),
    "unlimited": lc.Queue(0.5, 1, lc.Impatience(lc.Empirical([2, math.inf]))),
    "insurer": lc.RiskProcess(1.25, 1, stats.lognorm(s=1, scale=0.6)),
    "levy": lc.LevyProcess(1.3, 1, GAMMA, sigma=0.4),
    "mountain": lc.Mountain(GAMMA, 0.5, rise=2, fall=STEPS),
    "dual": lc.RiskProcess(1.25, 1, GAMMA).dual(),
}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def again(model):
    lc.save(model, "model.json")
    return lc.load("model.json")


@pytest.mark.parametrize("name", MODELS)
def test_a_model_comes_back_equal(name):
    loaded = again(MODELS[name])
    assert loaded == MODELS[name] and type(loaded) is type(MODELS[name])


@pytest.mark.parametrize("name", MODELS)
def test_a_file_of_version_1_stays_readable(name):
    assert lc.load(Path(__file__).with_name("version-1") / f"{name}.json") == MODELS[name]


@pytest.mark.parametrize(
    "work",
    [
        stats.expon,
        stats.gamma(np.float32(1.5), loc=0.1),
        stats.rv_histogram(([1, 2, 1], [0, 0.5, 1, 2]), density=False),
        stats.rv_discrete(values=([1, 3], [0.75, 0.25]))(loc=0.5),
        stats.Uniform(a=0, b=2),
        stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=1, b=4)], weights=[0.75, 0.25]),
    ],
)
def test_scipys_other_kinds_of_law_keep_their_answers(work):
    queue = lc.Queue(0.4, work, lc.CompleteRejection(4))
    assert again(queue).solve().loss_probability == pytest.approx(queue.solve().loss_probability, rel=1e-13, abs=0)


def test_a_fit_comes_back_with_its_note():
    rng = np.random.default_rng(1)
    fitted = lc.Trace(rng.exponential(size=500).cumsum(), rng.exponential(size=500)).fit(lc.PartialRejection(5))
    assert again(fitted) == fitted and fitted.note


@given(st.lists(st.floats(0, 1e300), min_size=1, max_size=20))
def test_every_bit_of_a_number_is_kept(values):
    assert again(lc.Queue(0, lc.Empirical(values))).work.values.tolist() == values


class Mine(lc.Impatience):
    pass


@pytest.mark.parametrize(
    ("model", "named"),
    [
        (lc.Queue(0.5, 1, speed=lambda x: 1 + x), "speed is <lambda>"),
        (lc.Queue(lc.Piecewise([1], [0.5, np.exp]), 1, lc.PartialRejection(3)), r"arrivals.pieces\[1\]"),
        (lc.Queue(0.5, 1, lc.Balking(lambda x: 1 / (1 + x))), "policy.join"),
        (lc.Queue(0.5, 1, Mine(3)), "policy is Mine"),
        (lc.Queue(0.5, stats.exp(stats.Normal())), "work is"),
        (lc.LevyProcess.from_exponent(lambda s: s + s**2), "psi"),
        (lc.Trace([0, 1], 1), r"trace\.fit"),
    ],
)
def test_what_cannot_be_held_is_named_and_the_old_file_stays(model, named):
    Path("model.json").write_text("old")
    with pytest.raises(lc.ModelError, match=named):
        lc.save(model, "model.json")
    assert os.listdir() == ["model.json"] and Path("model.json").read_text() == "old"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 1', '"version": 2', "upgrade"),
        ('"version": 1', '"version": "1"', "version"),
        ("levelcross model", "other", "not a levelcross model"),
        ('"arrivals": 0.8', '"arrivals": -1', "arrivals is -1"),
        ('"arrivals": 0.8', '"arrivals": NaN', "arrivals is nan"),
        ('"arrivals": 0.8', '"arrivals": "0.8"', "model.arrivals"),
        ('"arrivals": 0.8', '"arrivals": 0.8, "arrivals": 0.9', "twice"),
        ('"arrivals": 0.8', '"arivals": 0.8', "wrong keys"),
        ('"arrivals": 0.8', '"arrivals": ' + "[" * 100 + "]" * 100, "nested"),
        ('"arrivals": 0.8', '"arrivals": ' + "[" * 100_000, "not JSON"),
        ('"PartialRejection"', '"os.system"', "does not know"),
        ('"gamma"', '"test"', "no family"),
        ('"scale": 0.5', '"size": 0.5', "cannot take"),
        ("\n}\n", "", "line"),
    ],
    ids=lambda text: text[:20],
)
def test_a_damaged_or_newer_file_gets_a_clear_error(old, new, cause):
    lc.save(MODELS["dam"], "model.json")
    text = Path("model.json").read_text()
    assert old in text
    Path("model.json").write_text(text.replace(old, new))
    with pytest.raises(lc.ModelError, match=f"'model.json' .*{cause}"):
        lc.load("model.json")
