import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import levelcross as lc
from levelcross.cli import main

distributed = pytest.importorskip("distributed")

QUEUE = lc.Queue(0.8, stats.lognorm(0.5), lc.PartialRejection(10), speed=lambda x: 1 + 0.1 * x)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_cluster_gives_the_rows_of_one_process(client):
    axes = {"arrivals": [0.5, -1, lambda x: 1 / (1 + x)], "limit": [1, 5, 20]}
    for executor in (client, client.get_executor()):
        pd.testing.assert_frame_equal(lc.sweep(QUEUE, executor=executor, **axes), lc.sweep(QUEUE, **axes))
    assert lc.solve_many([QUEUE], executor=client)[0].to_dict() == QUEUE.solve().to_dict()


def test_a_point_that_cannot_be_pickled_fails_alone(client):
    lock = threading.Lock()
    table = lc.sweep(QUEUE, executor=client, limit=range(1, 33), speed=[1.0, lambda x: 1.0 + lock.locked()])
    assert table["reason"][::2].isna().all() and table["reason"][1::2].str.contains("pickle").all()


def test_the_command_line_takes_a_scheduler(client):
    command = ["sweep", "--arrivals", "0.5,0.9", "--work", "expon", "--policy", "partial", "--limit", "1:9:5"]
    remote = CliRunner().invoke(main, [*command, "--scheduler", client.scheduler.address])
    assert remote.exit_code == 0 and remote.stdout == CliRunner().invoke(main, command).stdout


def test_a_worker_closed_mid_run_loses_no_row(client, tmp_path):
    hold, waiting = tmp_path / "hold", tmp_path / "waiting"
    waiting.mkdir()

    def speed(x):
        """On a worker, it waits while the hold is on."""
        if hold.exists():
            (waiting / distributed.get_worker().id).touch()
        while hold.exists():
            time.sleep(0.01)
        return 1 + 0.1 * x

    axes = {"speed": [1.0, speed], "limit": np.linspace(1, 20, 40)}
    expected = lc.sweep(QUEUE, **axes)
    hold.touch()
    with ThreadPoolExecutor(1) as caller:
        running = caller.submit(lc.sweep, QUEUE, executor=client, **axes)
        try:
            deadline = time.monotonic() + 60
            while len(list(waiting.iterdir())) < 2:
                assert time.monotonic() < deadline and not running.done()
                time.sleep(0.01)
            nanny = next(iter(client.cluster.workers.values()))
            client.sync(nanny.close, timeout=1)
            assert not running.done()
        finally:
            hold.unlink()
        pd.testing.assert_frame_equal(running.result(60), expected)
    assert len(client.nthreads()) == 1
