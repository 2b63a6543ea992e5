"""What a run cannot see for itself: infinite variances, and loads that swing or rise far out."""

import math

import numpy as np
import pytest
from scipy import stats

import levelcross as lc
from levelcross.results.accuracy import quietly

EXP = stats.expon()
SHARES = {"idle_probability", "utilization", "throughput"}
LOSSES = {"loss_probability", "lost_work_fraction"}
STAYS = {"mean_sojourn_time", "mean_number_in_system"}
WAIT, LEVEL = {"mean_waiting_time"}, {"mean_workload"}
MEASURES = SHARES | LOSSES | STAYS | WAIT | LEVEL | {"arrival_rate"}


class Everything(lc.Policy):
    def admit(self, level, work, rng):
        return work


class Dam(lc.Policy):
    def admit(self, level, work, rng):
        return min(work, 5 - level)


def pareto(index, policy=None, **options):
    return lc.Queue(0.2, stats.pareto(index), policy or lc.AcceptAll(), **options)


@pytest.mark.parametrize(
    ("queue", "doubted", "infinite"),
    [
        (pareto(4.5), set(), set()),
        (pareto(4), LEVEL | WAIT | STAYS, set()),
        (pareto(2.5), LEVEL | WAIT | STAYS, set()),
        (pareto(2.5, Everything()), LEVEL | WAIT | STAYS, set()),
        (pareto(2.5, Dam()), set(), set()),
        (pareto(2.5, lc.Balking(0.5)), LEVEL | WAIT | STAYS, set()),
        (pareto(2.5, lc.Balking(lambda x: np.exp(-x))), LEVEL, set()),
        (pareto(2.5, lc.Impatience(3)), LEVEL, set()),
        (pareto(2.5, lc.Impatience(stats.lomax(0.5))), LEVEL | WAIT | STAYS, set()),
        (pareto(2.5, lc.PartialRejection(stats.lomax(0.5))), LEVEL | WAIT | STAYS, set()),
        (pareto(2.5, capacity=3), LEVEL, set()),
        (pareto(2.5, servers=4), LEVEL, set()),
        (pareto(2.5, servers=4, routing="random"), LEVEL | WAIT | STAYS, set()),
        (pareto(2.5, speed=lambda x: 1 + x), set(), set()),
        (pareto(1.8), SHARES, LEVEL | WAIT | STAYS),
        (pareto(1.8, lc.Impatience(3)), SHARES | LOSSES | STAYS, LEVEL),
        (pareto(1.8, lc.CompleteRejection(9)), {"lost_work_fraction"}, set()),
        (lc.Queue(0.2, EXP, lc.PartialRejection(5), vacation=stats.pareto(2.5)), LEVEL, set()),
        (
            lc.Queue(lc.Renewal(stats.pareto(1.9)), 0.5),
            SHARES | LEVEL | {"arrival_rate", "mean_number_in_system"},
            set(),
        ),
    ],
)
def test_each_measure_is_doubted_just_where_its_variance_is_infinite(queue, doubted, infinite):
    seen = queue.simulate(10_000, seed=1)
    warned, endless = set(), set()
    for measure in MEASURES:
        with quietly() as held:
            estimate = getattr(seen, measure)
        warned |= {measure} if held else set()
        endless |= {measure} if estimate.stderr == math.inf else set()
    assert (warned, endless) == (doubted, infinite)


def test_the_table_warns_once_and_the_remedy_works():
    with pytest.warns(lc.AccuracyWarning, match="work has no moment of order 4.*mean_waiting_time") as caught:
        repr(pareto(2.5).simulate(10_000, seed=1))
    assert len(caught) == 1
    assert "mean_waiting_time" in repr(lc.Queue(0.2, stats.truncpareto(2.5, 30)).simulate(10_000, seed=1))


def test_a_periodic_load_is_judged_by_its_mean():
    with pytest.raises(lc.UnstableError, match="load at high levels"):
        lc.Queue(lambda x: 1.1 + np.sin(x), EXP).simulate(10_000, seed=1)
    stable = lc.Queue(lambda x: 0.7 + 0.6 * np.sin(x), EXP)
    assert stable.simulate(20_000, seed=1).idle_probability.value > 0.05


def test_a_slow_zone_that_the_run_never_reached():
    queue = lc.Queue(0.1, EXP, speed=lc.Piecewise([50, 63], [1.0, 0.02, 1.0]))
    with pytest.warns(lc.AccuracyWarning, match="load is above 1 from about 50"):
        queue.simulate(10_000, seed=1)
    assert queue.sample_path(10_000, start=55, seed=1).levels[-1] > 50
    assert queue.replace(speed=lc.Piecewise([50, 53], [1.0, 0.02, 1.0])).simulate(10_000, seed=1).losses == 0


def test_one_place_and_a_speed_that_never_ends_a_job():
    queue = lc.Queue(1.0, EXP, speed=lambda x: x, capacity=1)
    with pytest.raises(lc.UnstableError, match="never ends"):
        queue.simulate(5000, seed=1)
    for mended in (queue.replace(capacity=2), queue.replace(speed=lambda x: 1 + x)):
        assert 0 < mended.simulate(5000, seed=1).loss_probability.value < 1
