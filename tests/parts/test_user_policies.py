import numpy as np
import pytest
from scipy import stats

import levelcross as lc


class QuasiRestricted(lc.Policy):
    """Of the work above the threshold, only a share is admitted."""

    def __init__(self, threshold, share):
        self.threshold, self.share, self.breaks = threshold, share, (threshold,)

    def coordinate(self, level):
        return level + np.maximum(level - self.threshold, 0) * (1 / self.share - 1)

    def admit(self, level, work, rng):
        room = max(self.threshold - level, 0)
        return work if work <= room else room + self.share * (work - room)

    def loss(self, y, work):
        return work.sf(np.maximum(self.threshold - y, 0))


class ByCrossing(QuasiRestricted):
    def crossing(self, x, y, work):
        return work.sf(self.coordinate(x) - self.coordinate(y))


class Whole(lc.Policy):
    ceiling = 4.0

    def crossing(self, x, y, work):
        return np.maximum(work.sf(x - y) - work.sf(4 - y), 0)

    def loss(self, y, work):
        return work.sf(4 - y)


def measures(state):
    return [
        state.loss_probability,
        state.idle_probability,
        state.lost_work_fraction,
        state.throughput,
        state.sojourn_time.mean(),
    ]


@pytest.mark.parametrize("kind", [QuasiRestricted, ByCrossing])
def test_quasi_restricted_admission_in_closed_form(kind):
    # Crossings are exp(0.5 x) below the threshold, and fall at the rate 1 / 0.25 - 1.5 above it.
    state = lc.Queue(1.5, stats.expon(), kind(3, 0.25)).solve()
    top = np.exp(1.5)
    arrivals = 1 + 1.5 * ((top - 1) / 0.5 + top / 2.5)
    assert state.idle_probability == pytest.approx(1 / arrivals, rel=1e-9, abs=0)
    assert state.loss_probability == pytest.approx(top * (1 + 1.5 / 2.5) / arrivals, rel=1e-9, abs=0)
    assert state.workload.sf(13) == pytest.approx(0.6 * top * np.exp(-25) / arrivals, rel=1e-9, abs=0)


@pytest.mark.parametrize("work", [stats.gamma(2), stats.weibull_min(0.7), 1.3], ids=["smooth", "singular", "constant"])
def test_a_stated_kernel_matches_the_built_in_one(work):
    mine, built_in = (lc.Queue(0.8, work, policy).solve() for policy in (Whole(), lc.CompleteRejection(4)))
    assert measures(mine) == pytest.approx(measures(built_in), rel=2e-9, abs=0)


def test_the_same_policy_simulates():
    queue = lc.Queue(1.5, lc.Empirical([0.4, 1, 1.7]), QuasiRestricted(3, 0.3))
    estimate = queue.simulate(100_000, seed=1).loss_probability
    assert abs(queue.solve().loss_probability - estimate.value) < 4 * estimate.stderr


def test_a_changed_rule_does_not_inherit_the_old_kernel():
    class Halved(lc.PartialRejection):
        def admit(self, level, work, rng):
            return super().admit(level, work / 2, rng)

    assert Halved(3).rule() is None
    with pytest.raises(lc.UnsupportedError, match=r"crossing.*simulate"):
        lc.Queue(0.5, stats.expon(), Halved(3)).solve()


def test_a_kernel_that_is_no_probability_is_named():
    class Wrong(Whole):
        def crossing(self, x, y, work):
            return 2 * work.sf(x - y)

    with pytest.raises(lc.ModelError, match=r"Wrong\.crossing"):
        lc.Queue(0.5, stats.expon(), Wrong()).solve()
