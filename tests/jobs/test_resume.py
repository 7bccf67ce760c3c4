"""Real processes are killed at chosen moments, and the same command must end with the same bits."""

import json
import os
import subprocess
import sys

import numpy as np
import psutil
import pytest
import tifffile
from running import WIENER, assert_same_image, read
from servers import s3  # noqa: F401
from tiff_files import UTM, write_geo

from tilerestore import InputError, RestoreWarning, restore_file
from tilerestore.jobs.workspace import Workspace
from tilerestore.storage import locations
from tilerestore.storage.urls import locate

OPTIONS = WIENER | {"tile": 256, "blend": "feather", "levels": 5, "dtype": "float32"}
SABOTAGE = """
import os, pkgutil, signal, sys
from tilerestore.cli import main

owner, name, calls, action = sys.argv[1:5]
del sys.argv[1:5]
owner, left = pkgutil.resolve_name(owner), [int(calls)]
sound = getattr(owner, name)

def sabotaged(*arguments, **keywords):
    left[0] -= 1
    if left[0] == 0 and action == "fill":  # Past this size, the kernel refuses as for a full disk.
        import resource
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
    elif left[0] == 0 and action == "SIGKILL":
        os.kill(os.getpid(), 9)  # Windows ends the process at once too, with this status.
    elif left[0] == 0:
        signal.raise_signal(getattr(signal, action))
    return sound(*arguments, **keywords)

setattr(owner, name, sabotaged)
main()
"""
STAGES = "tilerestore.tiling.stages"
MOMENTS = {
    "staging": ("tilerestore.tiling.staging:Staging", "__call__", 2),
    "fit": ("tilerestore.tiling.sampler", "sample_patches", 1),
    "tiles": (f"{STAGES}:Scratch", "write", 20),
    "blending": (f"{STAGES}:Writer", "__call__", 20),
    "pyramid": ("tilerestore.tiling.pyramid", "halve", 3),
    "export": ("tifffile:TiffWriter", "write", 2),
    "publishing": ("tilerestore.jobs.workspace:Workspace", "_rename", 1),
    "clearing": ("tilerestore.jobs.workspace:Workspace", "_clear", 3),
}


@pytest.fixture(scope="module")
def strips(pixels, tmp_path_factory):
    """A file that goes through every stage, and an unbroken run's result for it."""
    folder = tmp_path_factory.mktemp("strips")
    tifffile.imwrite(
        folder / "in.tif", np.tile(pixels[:520], 9)[:, :4200], compression="zlib", rowsperstrip=8
    )
    restore_file(folder / "in.tif", folder / "whole.zarr", **OPTIONS)
    return folder / "in.tif", folder / "whole.zarr"


def broken_run(source, output, moment, action="SIGKILL", *extra):
    flags = [word for name, value in OPTIONS.items() for word in (f"--{name}", value)]
    words = [*moment, action, "restore", source, output, *flags, "--workers", 1, *extra]
    command = [sys.executable, "-c", SABOTAGE, *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.parametrize("stage", MOMENTS)
def test_a_kill_in_any_stage_loses_nothing(strips, tmp_path, stage):
    source, whole = strips
    output = tmp_path / ("out.ome.tif" if stage == "export" else "out.zarr")
    assert broken_run(source, output, MOMENTS[stage]).returncode in (-9, 9)
    assert output.exists() == (stage == "clearing")
    report = restore_file(source, output, **OPTIONS, workers=2)
    assert report.tiles_resumed == {"staging": 0, "fit": 0, "tiles": 19}.get(stage, report.tiles)
    assert_same_image(output, whole)
    assert os.listdir(tmp_path) == [output.name] and not list(tmp_path.rglob("*.tmp"))


@pytest.mark.parametrize(
    ("action", "status", "words"),
    [("SIGINT", 1, "same command"), ("SIGTERM", 1, "same command"), ("fill", 2, "no space left")],
)
def test_signals_and_a_full_disk_stop_cleanly(strips, tmp_path, action, status, words):
    if action == "fill":
        pytest.importorskip("resource")
    source, whole = strips
    stopped = broken_run(source, tmp_path / "out.zarr", MOMENTS["tiles"], action)
    assert stopped.returncode == status
    assert words in stopped.stderr and "Traceback" not in stopped.stderr
    assert restore_file(source, tmp_path / "out.zarr", **OPTIONS).tiles_resumed >= 19
    assert_same_image(tmp_path / "out.zarr", whole)


def test_other_settings_or_input_are_never_mixed_with_old_tiles(mosaic, pixels, tmp_path):
    output = tmp_path / "out.zarr"
    broken_run(mosaic, output, (f"{STAGES}:Scratch", "write", 5))
    with pytest.raises(InputError, match=r"differs in `strength`.*overwrite=True"):
        restore_file(mosaic, output, **OPTIONS, strength=2)
    tifffile.imwrite(mosaic, pixels[::-1], tile=(128, 128))
    with pytest.raises(InputError, match="differs in the input"):
        restore_file(mosaic, output, **OPTIONS)
    assert restore_file(mosaic, output, **OPTIONS, overwrite=True).tiles_resumed == 0
    restore_file(mosaic, tmp_path / "fresh.zarr", **OPTIONS)
    assert_same_image(output, tmp_path / "fresh.zarr")


@pytest.mark.parametrize("moment", [(f"{STAGES}:Writer", "__call__", 3), MOMENTS["publishing"]])
def test_overwrite_keeps_the_old_output_until_the_new_is_whole(mosaic, pixels, tmp_path, moment):
    output = tmp_path / "out.zarr"
    restore_file(mosaic, output, "delta", method="pseudoinverse")
    broken_run(mosaic, output, moment, "SIGKILL", "--overwrite")
    np.testing.assert_array_equal(read(output), pixels)
    assert restore_file(mosaic, output, **OPTIONS, overwrite=True).tiles_resumed == 9
    assert read(output).dtype == "float32"


def test_a_second_run_is_turned_away(mosaic, tmp_path):
    with Workspace(locate(tmp_path / "out.zarr")).held():
        second = broken_run(mosaic, tmp_path / "out.zarr", MOMENTS["fit"])
    assert second.returncode == 2 and "Another run" in second.stderr


def test_a_job_from_a_newer_release_is_left_alone(mosaic, tmp_path):
    broken_run(mosaic, tmp_path / "out.zarr", (f"{STAGES}:Scratch", "write", 5))
    record = tmp_path / "out.zarr.partial/job.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"version": 99}))
    with pytest.raises(InputError, match="newer"):
        restore_file(mosaic, tmp_path / "out.zarr", **OPTIONS, overwrite=True)
    assert record.exists()


def stopped_run(source, output, stage, **options):
    def stop(name, done, total):
        if name == stage and done == total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        restore_file(source, output, **options, progress=stop)


DAMAGE = (
    lambda file: file.write(b""),
    lambda file: file.write(file.read()[:-7]),
    lambda file: file.write(bytes(len(file.read()))),
    lambda file: file.remove(),
)


@pytest.mark.parametrize(
    ("blend", "stage", "folder"),
    [("crop", "restoring", "image/0/c"), ("feather", "restoring", "tiles/c"),
     ("feather", "blending", "image/0/c")],
)  # fmt: skip
def test_chunks_that_a_power_cut_damaged_are_made_again(mosaic, tmp_path, blend, stage, folder):
    options = OPTIONS | {"blend": blend, "levels": 2}
    restore_file(mosaic, tmp_path / "whole.zarr", **options)
    stopped_run(mosaic, tmp_path / "out.zarr", stage, **options)
    (work,) = tmp_path.glob("out.zarr.partial/work-*")
    chunks = locate(work / folder)
    for damage, key in zip(DAMAGE, sorted(chunks.walk())[:4], strict=True):
        damage(chunks / key)
    with pytest.warns(RestoreWarning, match="4 of the stored tiles"):
        restore_file(mosaic, tmp_path / "out.zarr", **options)
    assert_same_image(tmp_path / "out.zarr", tmp_path / "whole.zarr")


def test_a_lost_chunk_on_s3_is_made_again(mosaic, s3):  # noqa: F811
    options, chunk = WIENER | {"tile": 256, "levels": 1}, locate(f"{s3}/out.zarr/0/c/0/0")
    stopped_run(mosaic, f"{s3}/out.zarr", "restoring", **options)
    before = chunk.read()
    chunk.remove()
    with pytest.warns(RestoreWarning, match="1 of the stored tiles"):
        assert restore_file(mosaic, f"{s3}/out.zarr", **options).tiles_resumed == 8
    assert chunk.read() == before


def refusal_of_windows():
    error = PermissionError(13, "Access is denied")
    error.winerror = 5
    return error


def test_an_output_held_open_on_windows_is_named_and_no_tile_is_lost(mosaic, tmp_path, monkeypatch):
    output, replace = tmp_path / "out.tif", os.replace
    output.write_bytes(b"old")

    def refuse(source, target):
        if str(target) == str(output):
            raise refusal_of_windows()
        replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(InputError, match="open in another program"):
        patch.setattr(os, "replace", refuse)
        patch.setattr(locations, "IN_USE_PAUSES", (0,))
        restore_file(mosaic, output, **WIENER, overwrite=True)
    assert output.read_bytes() == b"old"
    (export,) = tmp_path.glob("out.tif.partial/work-*/image.tif")
    export.write_bytes(b"")  # An export that was never published is not trusted either.
    report = restore_file(mosaic, output, **WIENER, overwrite=True)
    assert report.tiles_resumed == report.tiles and read(output).shape == (601, 513)


def test_no_folder_is_left_where_an_open_lock_cannot_be_deleted(mosaic, tmp_path, monkeypatch):
    unlink = os.unlink

    def as_on_windows(path, **options):
        if str(path) in (file.path for file in psutil.Process().open_files()):
            raise refusal_of_windows()
        unlink(path, **options)

    monkeypatch.setattr(os, "unlink", as_on_windows)
    restore_file(mosaic, tmp_path / "out.zarr", **WIENER)
    assert sorted(os.listdir(tmp_path)) == ["mosaic.tif", "out.zarr"]


def test_a_disk_that_fills_during_a_cogs_export_is_named(pixels, tmp_path):
    pytest.importorskip("resource")
    source, output = write_geo(tmp_path / "in.tif", pixels[None], **UTM), tmp_path / "out.tif"
    stopped = broken_run(
        source, output, ("tilerestore.jobs.running:_Finish", "__call__", 1), "fill"
    )
    assert stopped.returncode == 2 and "no space left" in stopped.stderr and not output.exists()
    report = restore_file(source, output, **OPTIONS)
    assert report.tiles_resumed == report.tiles


@pytest.mark.skipif(os.name != "nt", reason="only Windows refuses to replace an open file")
def test_an_output_that_is_really_held_open(mosaic, tmp_path):
    restore_file(mosaic, output := tmp_path / "out.tif", **WIENER)
    with output.open("rb"), pytest.raises(InputError, match="open in another program"):
        restore_file(mosaic, output, **OPTIONS, overwrite=True)
    assert restore_file(mosaic, output, **OPTIONS, overwrite=True).tiles_resumed
    assert sorted(os.listdir(tmp_path)) == ["mosaic.tif", "out.tif"]
