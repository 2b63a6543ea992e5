"""Dual models: their laws and their paths correspond to the original's."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import levelcross as lc

ERLANG = stats.gamma(2, scale=0.5)
DAM = lc.Queue(lc.Renewal(ERLANG), stats.expon(scale=1 / 1.5), lc.PartialRejection(2.0), speed=lambda x: 0.5 + x)
UPSIDE_DOWN = {
    "G/M/1": DAM.replace(speed=2.0),
    "G/M/1 dam": DAM,
    "G/M/1 dam with a jump": DAM.replace(speed=lc.Piecewise([1.0], [0.5, 2.0])),
    "G/M/1 dam that never empties": DAM.replace(speed=lambda x: x),
    "M/M/1": DAM.replace(arrivals=1.2, speed=1.0),
    "M/G/1": lc.Queue(1.2, ERLANG, lc.PartialRejection(2.5), speed=1.5),
    "M/G/1 dam": lc.Queue(1.2, ERLANG, lc.PartialRejection(2.5), speed=lambda x: 0.5 + x),
    "M/G/1 dam that never empties": lc.Queue(1.2, ERLANG, lc.PartialRejection(2.5), speed=lambda x: x),
    "M/G/1 with impatience": lc.Queue(lambda x: 2 / (1 + x), ERLANG, lc.Impatience(2.5)),
    "G/G/1": lc.Queue(lc.Renewal(stats.uniform(0, 2)), ERLANG, lc.PartialRejection(2.5), speed=1.25),
}


@pytest.mark.parametrize("name", UPSIDE_DOWN)
def test_peaks_and_troughs_correspond_on_a_path(name):
    queue = UPSIDE_DOWN[name]
    dual, path = queue.dual(), queue.sample_path(300, seed=2)
    image = dual.path(path)
    peaks, troughs = path.peaks[path.admitted], path.troughs[path.admitted]
    top = dual.level(0.0)
    assert_allclose(image.troughs, dual.level(peaks[:-1]), atol=1e-9)
    assert_allclose(np.minimum(image.peaks, top), dual.level(troughs[1:]), rtol=1e-7, atol=1e-9)
    assert_allclose(dual.original_level(image.peaks), troughs[1:], atol=1e-7)
    assert (np.diff(image.times) >= 0).all()
    assert np.isin(image.peaks, image.levels).all() and np.isin(image.arrival_times, image.times).all()


@pytest.mark.parametrize("name", [name for name in UPSIDE_DOWN if name != "G/G/1"])
def test_the_law_of_peaks_is_that_of_the_duals_troughs(name):
    queue = UPSIDE_DOWN[name]
    dual, x = queue.dual(), np.array([0.2, 0.9, 1.9])
    peaks, found = queue.solve().workload_after_arrival, dual.solve().workload_at_arrival
    depths = dual.level(x)
    if dual.vacation is None:
        assert_allclose(peaks.cdf(x), found.sf(depths), rtol=1e-8)
    else:  # the dual's vacations stand for the losses, and the jobs that it turns away for nothing
        kept = found.cdf(dual.level(0.0))
        assert_allclose(peaks.cdf(x) / (1 - peaks.atoms[2.0]), 1 - found.cdf(depths) / kept, rtol=1e-8)


def test_the_dams_gaps_are_the_duals_jobs():
    dual, path = DAM.dual(), DAM.sample_path(500, seed=1)
    image, attained = dual.path(path), dual.attained_path(path)
    assert_allclose(image.peaks - image.troughs, np.diff(path.arrival_times), atol=1e-10)
    assert np.array_equal(image.troughs == 0, path.lost[:-1])
    rises = np.diff(attained.times) > 0
    assert_allclose(np.diff(attained.levels)[rises], np.diff(attained.times)[rises], atol=1e-6)
    falls = np.diff(image.times) > 0
    assert_allclose(np.diff(image.levels)[falls], -np.diff(image.times)[falls], atol=1e-10)


def test_idle_time_is_the_duals_time_above_its_limit():
    dual = DAM.dual()
    assert_allclose(dual.policy.limit, math.log(5), rtol=1e-13)
    assert_allclose(dual.arrivals(0.5), 1.5 * 2.5 * math.exp(-0.5), rtol=1e-13)
    assert_allclose(dual.solve().workload.sf(dual.policy.limit), DAM.solve().idle_probability, rtol=1e-9)


def test_the_dual_of_the_dual_is_the_dam():
    dual = DAM.dual()
    back = dual.dual()
    assert back == DAM and back.model is DAM and back.dual().policy == dual.policy
    assert_allclose(back.level(dual.level(0.7)), 0.7, rtol=1e-13)
    path = DAM.sample_path(100, seed=3)
    again = back.path(dual.path(path))
    assert_allclose(again.peaks, path.peaks[1:-1], atol=1e-9)
    assert_allclose(np.diff(again.arrival_times), np.diff(path.arrival_times[1:-1]), atol=1e-9)
    # Without the memory of where it came from, the same dam comes back in other units.
    assert_allclose(dual.model.dual().solve().loss_probability, DAM.solve().loss_probability, rtol=1e-9)


def test_a_dam_without_a_limit_and_a_risk_process():
    queue = lc.Queue(0.8, ERLANG, speed=lambda x: 1 + 0.1 * x)
    risk = queue.dual()
    assert isinstance(risk, lc.RiskProcess) and type(risk.model) is lc.RiskProcess
    assert_allclose(risk.ruin_probability([0.5, 6.0]), queue.solve().workload.sf([0.5, 6.0]), rtol=1e-9)
    assert risk.dual().model == queue and risk.level(3.0) == 3.0
    path = queue.sample_path(50, seed=1)
    image = risk.path(path)
    assert_allclose(image.troughs - image.peaks, (path.peaks - path.troughs)[::-1])
    assert (np.diff(image.levels)[np.diff(image.times) > 1e-9] >= 0).all()


def test_a_dual_is_a_model():
    dual = DAM.dual()
    assert isinstance(dual, lc.Queue) and isinstance(dual, lc.Dual) and dual.original is DAM
    assert dual == dual.model and dual.model == dual and hash(dual) == hash(dual.model)
    assert type(dual.replace(speed=2.0)) is lc.Queue and "dual of" in repr(dual)
    for copy in (pickle.loads(pickle.dumps(model)) for model in (dual, dual.model)):
        assert copy.solve().loss_probability == dual.solve().loss_probability
    assert pickle.loads(pickle.dumps(dual.dual())).level(0.0) == 2.0
    with pytest.raises(AttributeError):
        dual.model = DAM


@pytest.mark.parametrize("name", ["G/M/1 dam", "M/G/1 dam"])
@pytest.mark.parametrize("duration", [0.0, 1.0])
def test_very_short_paths(name, duration):
    queue = UPSIDE_DOWN[name]
    path = queue.sample_path(duration, seed=1)
    assert len(queue.dual().path(path).peaks) == max(len(path.peaks) - 1, 0)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"policy": lc.CompleteRejection(2.0)}, "policy"),
        ({"policy": lc.PartialRejection(ERLANG)}, "policy"),
        ({"policy": lc.AcceptAll()}, "no limit"),
        ({"work": ERLANG}, "arrivals"),
        ({"arrivals": 1.0, "vacation": 1.0}, "vacation"),
        ({"arrivals": 1.0, "work": stats.lomax(0.5)}, "work"),
        ({"arrivals": lc.MarkovArrivals([[-3, 1], [1, -2]], [[2, 0], [0, 1]])}, "arrivals"),
    ],
)
def test_where_there_is_no_dual(changes, named):
    with pytest.raises(lc.UnsupportedError, match=named):
        DAM.replace(**changes).dual()


def test_bad_arguments():
    for call in (lambda dual: dual.level(-1), lambda dual: dual.level("1"), lambda dual: dual.path([0, 1])):
        with pytest.raises(lc.ModelError):
            call(DAM.dual())
