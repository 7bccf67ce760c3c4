import contextlib
import os
import runpy
from pathlib import Path

import distributed
import numpy as np
import pytest
import tifffile
from running import WIENER, WIENER_FLAGS, assert_same_image, cli, read

from tilerestore import InputError, Pipeline, Step, restore, restore_file
from tilerestore.runtime import cluster as cluster_module
from tilerestore.runtime.executors import results_of


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": "2GB"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as client:
        client.wait_for_workers(2)
        yield client


def test_the_command_on_a_cluster_gives_a_local_runs_bits(cluster, mosaic, tmp_path):
    flags = [*WIENER_FLAGS, "--tile", 128, "--blend", "feather", "--dtype", "float32"]
    done = cli(
        "restore",
        "mosaic.tif",
        "far.ome.tif",
        *flags,
        "--scheduler",
        cluster.scheduler_address,
        cwd=tmp_path,
    )
    assert done.returncode == 0 and "cluster of 2" in done.stderr, done.stderr
    restore_file(
        mosaic, tmp_path / "near.zarr", **WIENER, tile=128, blend="feather", dtype="float32"
    )
    assert_same_image(tmp_path / "far.ome.tif", tmp_path / "near.zarr")


def test_the_active_client_is_used_and_sees_few_tasks_and_no_pixels(
    client, cluster, mosaic, tmp_path, monkeypatch
):
    monkeypatch.setattr(cluster_module, "LEAST_TASKS", 6)
    monkeypatch.setattr(cluster_module, "TASKS_PER_THREAD", 3)

    class Watch(distributed.SchedulerPlugin):
        name, most, largest = "watch", 0, 0

        def transition(self, key, start, finish, *_, nbytes=0, **__):
            self.most = max(self.most, len(cluster.scheduler.tasks))
            self.largest = max(self.largest, nbytes or 0)

    cluster.scheduler.add_plugin(watch := Watch())
    report = restore_file(mosaic, tmp_path / "out.zarr", **WIENER, tile=64)
    cluster.scheduler.remove_plugin("watch")
    assert report.cluster and report.tiles == 90
    assert 0 < watch.most < 30 and watch.largest < 20_000
    assert not [name for name in cluster.scheduler.worker_plugins if "tilerestore" in name]


def test_a_killed_worker_costs_only_its_tiles_in_flight(client, mosaic, tmp_path):
    calls = tmp_path / "calls"

    def die_once(pixels):
        with calls.open("a") as log:
            log.write("x")
        if calls.stat().st_size >= 10 and not calls.with_suffix(".killed").exists():
            calls.with_suffix(".killed").touch()
            os.kill(os.getpid(), 9)
        return pixels

    options = WIENER | {"tile": 128}
    (report,) = Pipeline(mosaic, tmp_path / "far.zarr", options, steps=[Step(die_once)]).run()
    assert calls.with_suffix(".killed").exists()
    assert report.tiles < calls.stat().st_size <= report.tiles + 6
    restore_file(mosaic, tmp_path / "near.zarr", **options, workers=1)
    assert_same_image(tmp_path / "far.zarr", tmp_path / "near.zarr")


@pytest.mark.skipif(os.name == "nt", reason="it needs /dev/fd")
def test_workers_that_see_other_files_or_versions_are_found_first(
    client, mosaic, tmp_path, monkeypatch
):
    # This path means another file in each process.
    with open(mosaic, "rb") as file, pytest.raises(InputError, match="does not see"):
        restore_file(f"/dev/fd/{file.fileno()}", tmp_path / "out.zarr", **WIENER)
    monkeypatch.setattr(cluster_module, "__version__", "99")
    with pytest.raises(InputError, match="same version"):
        restore_file(mosaic, tmp_path / "out.zarr", **WIENER)
    assert os.listdir(tmp_path) == ["mosaic.tif"]


def test_a_lazy_array_computes_on_the_cluster(client, pixels):
    import dask.array as da

    lazy = restore(da.from_array(pixels, 200).persist(), **WIENER, tile=256)
    np.testing.assert_array_equal(lazy.compute(), restore(pixels, **WIENER, tile=256))


@pytest.mark.parametrize("text", [None, "", "{}", "[]"])
def test_a_missing_or_empty_scheduler_file_is_named(mosaic, tmp_path, text):
    if text is not None:
        (tmp_path / "s.json").write_text(text)
    with pytest.raises(InputError, match="No Dask scheduler"):
        restore_file(mosaic, tmp_path / "out.zarr", **WIENER, scheduler=tmp_path / "s.json")


def test_a_worker_that_dies_during_the_opening_checks_is_left_out(client, tmp_path):
    def die_once():
        with contextlib.suppress(FileExistsError):
            (tmp_path / "killed").touch(exist_ok=False)
            os._exit(1)

    executor = cluster_module.Cluster(client)
    executor.check(die_once)
    assert (tmp_path / "killed").exists() and results_of(executor, abs, 3) == [0, 1, 2]


def test_the_slurm_script_with_a_local_cluster_in_slurms_place(cluster, pixels, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", pixels[:200, :200])
    (tmp_path / "p.toml").write_text(
        'input = "*.tif"\noutput = "out/{stem}.zarr"\n[restore]\npsf = "gaussian:1.5"'
    )
    script = runpy.run_path(Path(__file__).parents[2] / "pipelines/slurm.py")
    (report,) = script["run_on"](cluster, tmp_path / "p.toml")
    assert report.cluster and read(tmp_path / "out/a.zarr").shape == (200, 200)
