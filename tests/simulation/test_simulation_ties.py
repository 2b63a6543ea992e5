"""What happens when two things coincide, also where rounding says that they do not."""

import numpy as np
import pytest

import levelcross as lc

# A speed given as a function takes the general walk and its tables; a number takes the fast walk.
SPEEDS = pytest.mark.parametrize("speed", [1.0, lambda x: 1.0], ids=["straight", "curved"])


@SPEEDS
@pytest.mark.parametrize(("gap", "work"), [(1.0, 1.0), (0.3, 0.1 + 0.2), (0.1 + 0.2, 0.3)])
def test_an_arrival_as_the_system_empties_finds_it_empty(gap, work, speed):
    seen = lc.Queue(lc.Renewal(gap), work, lc.Impatience(0), speed=speed).simulate(5000, seed=1)
    assert seen.losses == 0
    assert seen.idle_probability.value == 0
    assert seen.workload_at_arrival.atoms == {0.0: 1.0}
    assert seen.workload.mean() == pytest.approx(work / 2, rel=1e-9)
    assert seen.workload.cdf(work / 4) == pytest.approx(0.25, rel=1e-9)


def test_clockwork_at_full_load_is_stable():
    seen = lc.Queue(lc.Renewal(0.1), 0.1).simulate(5000, seed=1)
    assert seen.number_at_arrival.atoms == {0.0: 1.0}
    assert seen.number_in_system.atoms == {1.0: 1.0}
    assert seen.sojourn_time.atoms == {0.1: 1.0}


@SPEEDS
@pytest.mark.parametrize("policy", [lc.PartialRejection, lc.CompleteRejection])
def test_a_job_that_exactly_fits_is_admitted(policy, speed):
    assert lc.Queue(lc.Renewal(5.0), 2.0, policy(2.0), speed=speed).simulate(1000, seed=1).losses == 0
    assert lc.Queue(lc.Renewal(5.0), 2.000001, policy(2.0), speed=speed).simulate(1000, seed=1).losses == 1000


@SPEEDS
@pytest.mark.parametrize("policy", [lc.PartialRejection(0.3), lc.CompleteRejection(0.3), lc.Impatience(0.2)])
def test_three_jobs_of_a_tenth_fit_under_three_tenths(policy, speed):
    # Batches of geometric size, far apart: all but the first three of each are turned away.
    seen = lc.Queue(lc.Renewal(lc.Empirical([0, 10])), 0.1, policy, speed=speed).simulate(50_000, seed=2)
    assert seen.loss_probability.value == pytest.approx(1 / 8, rel=0.06)
    assert seen.throughput.value == pytest.approx(seen.arrival_rate.value * (1 - seen.loss_probability.value))
    assert seen.workload_after_arrival.atoms == pytest.approx({0.1: 4 / 7, 0.2: 2 / 7, 0.3: 1 / 7}, rel=0.04)


@pytest.mark.parametrize("policy", [lc.PartialRejection, lc.CompleteRejection, lc.Impatience])
def test_tenths_behave_as_whole_numbers_do_however_long_the_run(policy):
    def run(gaps, work, limit):
        return lc.Queue(lc.Renewal(lc.Empirical(gaps)), lc.Empirical(work), policy(limit)).simulate(10**6, seed=3)

    whole, tenths = run([1, 2], [3, 7], 41), run([0.1, 0.2], [0.3, 0.7], 4.1)
    assert tenths.loss_probability.value == pytest.approx(whole.loss_probability.value, rel=2e-3)
    assert tenths.workload_at_arrival.mean() == pytest.approx(whole.workload_at_arrival.mean() / 10, rel=1e-3)
    assert sum(tenths.workload_at_arrival.atoms.values()) > 0.999


def test_at_a_full_dam_only_a_job_without_work_gets_in():
    queue = lc.Queue(1.0, lc.Empirical([0, 1], [1, 3]), lc.PartialRejection(0))
    seen = queue.simulate(20_000, seed=4)
    assert seen.loss_probability.value == pytest.approx(0.75, rel=0.02)
    assert seen.throughput.value == pytest.approx(0.25, rel=0.05)
    assert seen.lost_work_fraction.value == seen.idle_probability.value == 1


def test_an_arrival_comes_before_the_vacation_that_would_start_with_it():
    path = lc.Queue(lc.Renewal(1.0), 0.5, vacation=0.25).sample_path(10, seed=1)
    assert np.array_equal(path.troughs, np.zeros(10))


@pytest.mark.parametrize(("join", "peak"), [(lambda x: float(x <= 3), 5), (lambda x: float(x < 3), 4)])
def test_balking_is_exact_at_a_jump(join, peak):
    assert lc.Queue(lc.Renewal(1.0), 2.0, lc.Balking(join)).sample_path(20, seed=1).peaks.max() == peak
