"""Periods against simulated paths, on models with no closed form."""

import numpy as np
import pytest
from scipy import stats

import levelcross as lc

ERLANG = stats.gamma(2, scale=0.5)


class Halving(lc.Policy):
    """Jobs are halved above level 2, and refused above 4."""

    breaks = (2.0, 4.0)

    def admit(self, level, work, rng):
        return work if level <= 2 else work / 2 if level <= 4 else None

    def crossing(self, x, y, work):
        return np.where(y <= 2, work.sf(x - y), np.where(y <= 4, work.sf(2 * (x - y)), 0.0))

    def loss(self, y, work):
        return 1.0 * (y > 2)


class HalvingAtRandom(lc.Policy):
    def admit(self, level, work, rng):
        return work / 2 if rng.random() < 0.5 else work

    def crossing(self, x, y, work):
        return (work.sf(x - y) + work.sf(2 * (x - y))) / 2

    def loss(self, y, work):
        return 0.5 + 0 * y


QUEUES = {
    "random cut": lc.Queue(lambda x: 2 / (1 + x), stats.lognorm(0.7), lc.PartialRejection(stats.gamma(3))),
    "complete": lc.Queue(1.0, stats.weibull_min(1.5), lc.CompleteRejection(3.0), speed=lambda x: 0.5 + x / 2),
    "impatience": lc.Queue(1.2, ERLANG, lc.Impatience(stats.expon(scale=2))),
    "constant jobs": lc.Queue(0.9, 1.0, lc.PartialRejection(2.5)),
    "two speeds": lc.Queue(0.9, 1.0, lc.Balking(lambda x: 1 / (1 + x / 4)), speed=lc.Piecewise([2.5], [1.0, 2.0])),
    "own policy": lc.Queue(1.0, ERLANG, Halving()),
    "vacations": lc.Queue(0.8, ERLANG, lc.PartialRejection(3.0), vacation=stats.uniform(0, 4)),
    "dam": lc.Queue(lc.Renewal(stats.lognorm(0.6)), stats.expon(), lc.PartialRejection(2.0), speed=lambda x: 0.5 + x),
    "dam with atoms": lc.Queue(lc.Renewal(lc.Empirical([0.5, 1, 3])), stats.expon(scale=1.2), lc.PartialRejection(2.2)),
}


def observed(queue):
    path = queue.sample_path(60_000, seed=5)
    empty = path.levels == 0
    ends, starts = path.times[1:][empty[1:] & ~empty[:-1]], path.times[:-1][empty[:-1] & ~empty[1:]]
    count = min(len(ends), len(starts) - 1)
    return {
        "busy_period": ends[:count] - starts[:count],
        "idle_period": starts[1 : count + 1] - ends[:count],
        "time_between_losses": np.diff(path.arrival_times[path.lost > 0]),
    }


@pytest.mark.parametrize("name", QUEUES)
def test_each_period_matches_a_simulation(name):
    for period, sample in observed(QUEUES[name]).items():
        law, root = getattr(QUEUES[name], period)(), np.sqrt(len(sample))
        assert root > 40
        times = np.array([0.7, 1.0, 2.2, 3.2])
        assert law.cdf(times) == pytest.approx((sample[:, None] <= times + 1e-8).mean(axis=0), abs=2 / root)
        assert law.mean() == pytest.approx(sample.mean(), abs=5 * sample.std() / root + 1e-9)
        assert law.moment(2) == pytest.approx((sample**2).mean(), abs=5 * (sample**2).std() / root + 1e-9)
        assert law.laplace(0.3 + 1j) == pytest.approx(np.exp(-(0.3 + 1j) * sample).mean(), abs=2 / root)
        for time, mass in list(law.atoms.items())[:4]:
            assert mass == pytest.approx(np.mean(abs(sample - time) < 1e-8), abs=4 * np.sqrt(mass) / root)


def test_a_policy_whose_cuts_cannot_be_told_from_its_kernel_is_refused():
    with pytest.raises(lc.UnsupportedError, match="sample_path"):
        lc.Queue(0.5, ERLANG, HalvingAtRandom()).time_between_losses()
