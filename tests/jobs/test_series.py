"""`--series all`: plates, and files of several images."""

import json
import os
import shutil
import subprocess
import time

import numpy as np
import pytest
import scenes
import tifffile
import zarr
from instrument_files import write_lif, write_nd2
from ome_zarr.io import parse_url
from ome_zarr.reader import Reader
from ome_zarr.writer import write_image, write_plate_metadata, write_well_metadata
from ome_zarr_models import v04, v05
from running import COMMAND, WIENER, WIENER_FLAGS, cli, read
from servers import s3  # noqa: F401

import tilerestore
from tilerestore import InputError, RestoreWarning, restore_file
from tilerestore.formats.registry import open_source
from tilerestore.jobs.series import images
from tilerestore.jobs.series.models import spread

# ruff: noqa: F811

WELLS = ["A/1", "A/2", "B/2"]
FIELDS = [f"{well}/{field}" for well in WELLS for field in "01"]
ALL = WIENER | {"series": "all"}
NOISES = (5, 40)


def field(number, shape=(64, 80)):
    """Two channels, of which the second is far noisier."""
    rng = np.random.default_rng(number)
    scene = np.roll(scenes.textured((256, 256)), 37 * number, (0, 1))[: shape[0], : shape[1]]
    blurred = scenes.degrade(scene, scenes.gaussian(1.5, 1.5))
    return np.stack([rng.normal(blurred + 500, noise) for noise in NOISES]).astype("uint16")


def write_plate(path, rounds=(0, 0)):
    root = zarr.open_group(path, mode="w-")
    acquisitions = [{"id": number} for number in sorted(set(rounds))]
    write_plate_metadata(root, ["A", "B"], ["1", "2"], WELLS, acquisitions=acquisitions, name="P")
    for well in WELLS:
        listed = [{"path": str(n), "acquisition": number} for n, number in enumerate(rounds)]
        write_well_metadata(root.require_group(well), listed)
    for number, name in enumerate(FIELDS):
        write_image(field(number), root.require_group(name), axes="cyx", scale_factors=[])
    return path


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return write_plate(tmp_path_factory.mktemp("original") / "plate.zarr")


@pytest.fixture
def plate(original, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(original, tmp_path / "plate.zarr")


def pixels_of(store, paths=FIELDS):
    return np.stack([zarr.open_array(f"{store}/{path}/0", mode="r")[...] for path in paths])


def a_chunk(plate, name):
    return min(file for file in (plate / name).glob("*/c/**/*") if file.is_file())


def stop_after(count):
    def progress(stage, done, total):
        if done == count:
            raise KeyboardInterrupt

    return progress


@pytest.mark.parametrize(("version", "models"), [("0.5", v05), ("0.4", v04)])
def test_a_plate_becomes_a_plate_that_other_software_reads(plate, version, models):
    report = restore_file(plate, "out.zarr", **ALL, zarr_version=version, save_model="m.json")
    assert sorted(os.listdir()) == ["m.json", "out.zarr", "plate.zarr"]
    assert [image.series for image in report.images] == FIELDS
    described = models.HCS.from_zarr(zarr.open_group("out.zarr", mode="r")).ome_attributes.plate
    assert (described.name, [well.path for well in described.wells]) == ("P", WELLS)
    shown = np.asarray(next(iter(Reader(parse_url("out.zarr"))())).data[0])
    np.testing.assert_array_equal(shown[:, 64:, 80:], pixels_of("out.zarr")[4])
    quiet, noisy = report.models
    assert noisy["noise"] > 1.5 * quiet["noise"]
    for name, restored in zip(FIELDS, pixels_of("out.zarr"), strict=True):
        restore_file(plate, "one.zarr", series=name, model="m.json", overwrite=True)
        np.testing.assert_array_equal(read("one.zarr"), restored)
        np.testing.assert_array_equal(tilerestore.open("out.zarr", series=name), restored)


def test_info_lists_the_fields_and_a_warning_is_given_once_for_all_that_it_is_about(plate):
    listing = cli("info", plate)
    assert listing.returncode == 0 and "5 (B/2/1)" in listing.stdout
    for name in ("A/2/0", "B/2/1"):
        a_chunk(plate, name).unlink()
    with pytest.warns(RestoreWarning) as caught:
        restore_file(plate, "out.zarr", **ALL)
    (text,) = [str(each.message) for each in caught if "no chunks" in str(each.message)]
    assert text.startswith("A/2/0, B/2/1: ")


def test_a_field_under_the_background_of_the_model_is_named(plate):
    lucy = {"psf": "gaussian:1.5", "method": "richardson-lucy", "iterations": 3, "series": "all"}
    for name in FIELDS:
        pixels = zarr.open_array(next((plate / name).glob("*/c")).parent)
        pixels[...] = field(0) // 20 + 2000
    restore_file(plate, "out.zarr", **lucy, save_model="m.json", dry_run=True)
    pixels[...] = field(0) // 20
    with pytest.warns(RestoreWarning, match="^B/2/1: Channel . .* darker background"):
        restore_file(plate, "out.zarr", series="all", model="m.json")


def test_each_round_of_imaging_has_its_own_model(tmp_path):
    plate = write_plate(tmp_path / "plate.zarr", rounds=(0, 1))
    report = restore_file(plate, tmp_path / "out.zarr", **ALL, dry_run=True)
    assert [(image.series, image.alike) for image in report.images] == [("A/1/0", 3), ("A/1/1", 3)]
    assert "3 with the model of A/1/1" in str(report) and os.listdir(tmp_path) == ["plate.zarr"]
    with pytest.raises(InputError, match="need 2 models"):
        restore_file(plate, tmp_path / "out.zarr", **ALL, save_model=tmp_path / "m.json")


def test_large_images_are_shared_out_by_tile_with_the_same_result(plate, monkeypatch):
    restore_file(plate, "small.zarr", **ALL, workers=2)
    monkeypatch.setattr(images, "SMALL_IMAGE", 0)
    restore_file(plate, "large.zarr", **ALL, workers=2)
    np.testing.assert_array_equal(pixels_of("small.zarr"), pixels_of("large.zarr"))


def test_a_stopped_plate_resumes_and_mixes_no_settings(plate):
    restore_file(plate, "clean.zarr", **ALL)
    with pytest.raises(KeyboardInterrupt):
        restore_file(plate, "out.zarr", **ALL, workers=1, progress=stop_after(2))
    assert not os.path.exists("out.zarr")
    with pytest.raises(InputError, match="differs in `strength`"):
        restore_file(plate, "out.zarr", **ALL, strength=2)
    report = restore_file(plate, "out.zarr", **ALL)
    assert (report.skipped, len(report.images)) == (2, 4)
    np.testing.assert_array_equal(pixels_of("out.zarr"), pixels_of("clean.zarr"))
    assert not os.path.exists("out.zarr.partial")


def test_a_field_that_changed_since_the_stop_is_made_again(plate):
    restore_file(plate, "clean.zarr", **ALL, save_model="m.json")
    options = {"series": "all", "model": "m.json", "workers": 1}
    with pytest.raises(KeyboardInterrupt):
        restore_file(plate, "out.zarr", **options, progress=stop_after(2))
    shutil.rmtree(plate / FIELDS[0])
    shutil.copytree(plate / FIELDS[5], plate / FIELDS[0], copy_function=shutil.copy)
    assert restore_file(plate, "out.zarr", **options).skipped == 1
    np.testing.assert_array_equal(pixels_of("out.zarr")[0], pixels_of("clean.zarr")[5])


def test_a_killed_command_resumes(plate, tmp_path):
    command = ["restore", plate, "out.zarr", "--series", "all", *WIENER_FLAGS, "--workers", "1"]
    with subprocess.Popen([COMMAND, *command], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not any(tmp_path.glob("*.partial/*/image/A/2")):
            time.sleep(0.001)
        process.kill()
    done = cli(*command, "--report", "r.json")
    assert done.returncode == 0, done.stderr
    assert json.loads((tmp_path / "r.json").read_text())["skipped"] >= 2
    restore_file(plate, "clean.zarr", **ALL)
    np.testing.assert_array_equal(pixels_of("out.zarr"), pixels_of("clean.zarr"))
    assert not list(tmp_path.glob("**/*.partial"))


def test_a_damaged_field_stops_no_other_and_no_plate_is_published_without_it(plate):
    chunk = a_chunk(plate, "A/2/1")
    data = chunk.read_bytes()
    restore_file(plate, "out.zarr", **ALL, save_model="m.json", dry_run=True)
    chunk.write_bytes(data[:20])
    with pytest.raises(InputError, match=r"A/2/1.*damaged"):  # The fit reads it.
        restore_file(plate, "out.zarr", **ALL)
    options = {"series": "all", "model": "m.json"}
    with pytest.raises(InputError, match=r"(?s)1 of 6 images failed.*A/2/1: .*damaged"):
        restore_file(plate, "out.zarr", **options)
    assert not os.path.exists("out.zarr")
    with pytest.raises(InputError, match="1 of 6 images failed"):
        restore_file(plate, "out/{series}.tif", **options)
    assert len([name for name in os.listdir("out") if name.endswith(".tif")]) == 5
    chunk.write_bytes(data)
    assert restore_file(plate, "out.zarr", **options).skipped == 5


def test_overwrite_replaces_only_a_plate_of_ours_with_nothing_added(plate, original):
    restore_file(plate, "out.zarr", **ALL)
    with pytest.raises(InputError, match="exists"):
        restore_file(plate, "out.zarr", **ALL)
    restore_file(plate, "out.zarr", **ALL, overwrite=True, dtype="float32")
    assert pixels_of("out.zarr").dtype == "float32"
    with pytest.raises(InputError, match="replaces one image"):
        restore_file(plate, "out.zarr", **WIENER, series=0, overwrite=True)
    with pytest.raises(InputError, match="replaces one image"):
        restore_file(original, plate, **ALL, overwrite=True)
    for output in (plate, plate / "A/{series}.zarr"):
        with pytest.raises(InputError, match="the input"):
            restore_file(plate, output, **ALL, overwrite=True)
    zarr.open_group("out.zarr/A/1/0/labels", mode="w-")
    with pytest.raises(InputError, match="holds A/1/0/labels"):
        restore_file(plate, "out.zarr", **ALL, overwrite=True)


def test_a_listed_path_cannot_lead_out_of_the_output(plate):
    document = json.loads((plate / "A/1/zarr.json").read_text())
    document["attributes"]["ome"]["well"]["images"][0]["path"] = "../2/0"
    (plate / "A/1/zarr.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match="no path in a plate"):
        restore_file(plate, "out.zarr", **ALL)


def test_the_positions_of_a_file_go_into_one_store_with_their_metadata(tmp_path):
    stored = np.moveaxis(np.stack([field(n) for n in range(3)]), 1, -1)[None, :, None]
    write_nd2(source := tmp_path / "a.nd2", stored)
    restore_file(
        source, out := tmp_path / "out.zarr", "delta", method="pseudoinverse", series="all"
    )
    np.testing.assert_array_equal(pixels_of(out, "012"), [field(n) for n in range(3)])
    assert zarr.open_group(out, mode="r").attrs["ome"]["bioformats2raw.layout"] == 3
    listed = tifffile.xml2dict((out / "OME/METADATA.ome.xml").read_text("utf-8"))["OME"]["Image"]
    assert [image["Pixels"]["SizeX"] for image in listed] == [80] * 3
    for number in range(3):
        before, after = (tilerestore.open(path, series=number) for path in (source, out))
        assert after.x.equals(before.x) and after.c.equals(before.c)
    before, after = (open_source(path, series=2).info for path in (source, out))
    assert after.objective == before.objective and after.objective.na


def test_a_file_for_each_image_of_unlike_images(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    unlike = [
        ("a b", "CYX", field(0)),
        ("../c", "CYX", field(1, (70, 50))),
        ("d", "YX", field(2)[0]),
    ]
    write_lif(tmp_path / "a.lif", unlike)
    options = ALL | {"report": "out/{series}.json"}
    with pytest.raises(InputError, match="only one image"):
        restore_file("a.lif", "out.ome.tif", **ALL)
    report = restore_file("a.lif", "out/{series}.ome.tif", **options)
    assert [image.alike for image in report.images] == [2, 2, 1]
    for name, (_, _, pixels) in zip(["a_b", "c", "d"], unlike, strict=True):
        assert read(f"out/{name}.ome.tif").shape == pixels.shape
        assert os.path.exists(f"out/{name}.json")
    os.remove("out/c.ome.tif")
    assert restore_file("a.lif", "out/{series}.ome.tif", **options).skipped == 2
    with pytest.raises(InputError, match="made with another"):
        restore_file("a.lif", "out/{series}.ome.tif", **options, strength=2)


def test_an_image_named_all_is_still_picked_by_its_name(tmp_path):
    write_lif(tmp_path / "a.lif", [("one", "YX", field(0)[0]), ("all", "CYX", field(1))])
    with pytest.warns(RestoreWarning, match="named 'all'"):
        assert restore_file(tmp_path / "a.lif", tmp_path / "a.tif", **ALL).shape == [2, 64, 80]


@pytest.mark.parametrize("output", ["{stem}-sharp.zarr", "{stem}-{series}.zarr"])
@pytest.mark.parametrize("share_model", [False, True])
def test_a_pipeline_of_plates(plate, output, share_model):
    pipeline = tilerestore.Pipeline(
        "*.zarr", output, ALL, correct={"offset": 100}, share_model=share_model
    )
    first = pipeline.run()
    assert (len(first), len(pipeline.run())) == (6, 0)
    name = "plate-A_1_0.zarr" if "series" in output else "plate-sharp.zarr/A/1/0"
    assert zarr.open_array(f"{name}/0")[...].mean() == pytest.approx(field(0).mean() - 100, abs=3)
    with pytest.raises(InputError, match="model" if share_model else "strength"):
        pipeline.run(strength=2)
    zarr.open_array(next((plate / "B/2/1").glob("*/c")).parent)[...] = field(9)
    with pytest.raises(InputError, match="another input"):
        pipeline.run()


def test_a_plate_on_a_cluster_and_into_a_bucket(plate, s3):
    from distributed import Client, LocalCluster

    restore_file(plate, "local.zarr", **ALL)
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp"}
    with LocalCluster(n_workers=2, processes=False, **loopback) as cluster, Client(cluster):
        restore_file(plate, "cluster.zarr", **ALL)
    np.testing.assert_array_equal(pixels_of("cluster.zarr"), pixels_of("local.zarr"))
    with pytest.raises(KeyboardInterrupt):
        restore_file(plate, f"{s3}/out.zarr", **ALL, workers=1, progress=stop_after(3))
    with pytest.raises(InputError, match="unfinished"):
        tilerestore.open(f"{s3}/out.zarr", series=0)
    assert restore_file(plate, f"{s3}/out.zarr", **ALL).skipped == 3
    last = tilerestore.open(f"{s3}/out.zarr", series=FIELDS[-1])
    np.testing.assert_array_equal(last, pixels_of("local.zarr")[-1])


def test_the_fields_of_the_fit_come_from_many_rows_and_columns():
    chosen = np.array(spread(range(96)))
    assert len(set(chosen // 12)) == 8 and len(set(chosen % 12)) >= 6
