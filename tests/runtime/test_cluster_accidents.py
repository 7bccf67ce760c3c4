"""Clusters that grow, shrink or vanish. Their workers are threads of this process."""

import contextlib
import time

import dask
import distributed
import pytest
from running import WIENER, read

from tilerestore import InputError, TileError, restore_file
from tilerestore.runtime.choice import executor_for
from tilerestore.runtime.executors import results_of

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp", "processes": False}


@contextlib.contextmanager
def cluster_of(workers):
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "2s"}),
        distributed.LocalCluster(n_workers=workers, threads_per_worker=1, **LOOPBACK) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield cluster, client


def test_an_adaptive_cluster_starts_from_no_worker_and_grows():
    def slow(_):
        time.sleep(0.05)
        return distributed.get_worker().address

    with cluster_of(0) as (cluster, _):
        cluster.adapt(minimum=0, maximum=3, interval="50ms", target_duration="1s")
        with executor_for(None, None) as executor:
            assert len(set(results_of(executor, slow, 100))) == 3


@pytest.mark.parametrize("named", [False, True])
def test_a_job_inside_a_task_does_not_wait_for_its_own_thread(mosaic, tmp_path, named):
    def task():
        address = distributed.get_client().scheduler.address
        scheduler = address if named else None
        return restore_file(mosaic, tmp_path / "out.zarr", **WIENER, scheduler=scheduler).cluster

    with cluster_of(1) as (_, client):
        assert client.submit(task).result(timeout=60) == named
    assert read(tmp_path / "out.zarr").shape == (601, 513)


def test_a_worker_that_joins_later_is_checked_too(tmp_path):
    with cluster_of(1) as (cluster, client), executor_for(None, None) as executor:
        (tmp_path / "seen").touch()
        executor.check((tmp_path / "seen").stat)
        (tmp_path / "seen").unlink()
        assert results_of(executor, abs, 2) == [0, 1]
        cluster.scale(2)
        client.wait_for_workers(2)
        with pytest.raises(InputError, match="does not see"):
            results_of(executor, abs, 20)


def test_a_lost_scheduler_is_named_and_the_job_resumes(mosaic, tmp_path):
    options = WIENER | {"tile": 64}
    with cluster_of(1) as (cluster, _), pytest.raises(TileError, match="scheduler was lost"):

        def lose_scheduler(stage, done, total):
            if done == 2:
                cluster.sync(cluster.scheduler.close)

        restore_file(mosaic, tmp_path / "out.zarr", **options, progress=lose_scheduler)
    assert restore_file(mosaic, tmp_path / "out.zarr", **options, workers=1).tiles_resumed >= 2
