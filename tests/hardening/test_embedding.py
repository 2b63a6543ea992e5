"""What a long-lived host process relies on."""

import gc
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats
from search import try_seed

import levelcross as lc

GAMMA = stats.gamma(2, scale=0.5)


@pytest.mark.parametrize("seed", range(40))
def test_random_models(seed):
    """Each is compared with the simulator, unless it is unstable."""
    assert try_seed(seed) in ("agreed", "unstable")


def resident_bytes():
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * os.sysconf("SC_PAGE_SIZE")


@pytest.mark.skipif(
    sys.platform != "linux" or "asan" in os.environ.get("LD_PRELOAD", ""), reason="needs plain malloc and /proc"
)
def test_a_hundred_thousand_solves_leak_nothing():
    quick = lc.Queue(0.8, GAMMA, lc.PartialRejection(2))
    others = [
        lc.Queue(0.8, lc.Empirical([0.5, 1, 2]), lc.CompleteRejection(3), speed=lambda x: 1 + x),
        lc.Queue(0.8, GAMMA, lc.Impatience(2)),
    ]

    def work(rounds):
        for _ in range(rounds):
            for _ in range(198):
                quick.solve()
            for queue in others:
                queue.solve().workload.sf(1.0)
        gc.collect()
        return resident_bytes(), sys.getallocatedblocks()

    before, after = work(10), work(500)
    assert after[0] - before[0] < 1_500_000  # one 16-byte block from each solve would be more
    assert after[1] - before[1] < 400


def test_threads_that_share_a_model_or_a_result_agree_with_one():
    queue = lc.Queue(lambda x: 1 / (1 + x), stats.fisk(3), lc.Impatience(4))
    expected, shared, x = queue.solve(), queue.solve(), np.geomspace(0.1, 1e6, 24)
    with ThreadPoolExecutor(8) as pool:
        losses = list(pool.map(lambda _: queue.solve().loss_probability, range(16)))
        names = ["workload", "workload_at_arrival", "sojourn_time"] * 8
        tails = list(pool.map(lambda name, level: getattr(shared, name).sf(level), names, x))
    assert set(losses) == {expected.loss_probability}
    assert tails == pytest.approx(
        [getattr(expected, name).sf(level) for name, level in zip(names, x, strict=True)], rel=1e-9, abs=0
    )


class Mine(Exception):
    pass


def fails_high(x):
    if np.any(np.asarray(x) > 50):
        raise Mine("level out of range", 7)
    return np.ones_like(x) * 0.5


@pytest.mark.parametrize(
    "queue",
    [
        lc.Queue(fails_high, GAMMA, lc.PartialRejection(100)),
        lc.Queue(0.49, GAMMA, speed=fails_high),
        lc.Queue(1.98, GAMMA, lc.Balking(fails_high)),
    ],
    ids=["arrivals", "speed", "join"],
)
def test_a_users_exception_comes_through_intact(queue):
    with pytest.raises(Mine) as raised:
        queue.solve()
    assert raised.value.args == ("level out of range", 7)
    assert raised.traceback[-1].name == "fails_high"


def test_ctrl_c_stops_a_long_march_and_leaves_the_result_usable(ctrl_c):
    law = lc.Queue(1e-3, stats.expon()).solve().workload
    with pytest.raises(KeyboardInterrupt):
        ctrl_c.start()
        law.logsf(1e9)  # without the interrupt this would end at the solver's cap, with AccuracyError
    ctrl_c.join()
    assert law.logsf(100) == pytest.approx(np.log(1e-3) - 99.9, rel=1e-11, abs=0)
