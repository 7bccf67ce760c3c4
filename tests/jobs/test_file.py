import json
import os

import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st
from running import WIENER, WIENER_FLAGS, assert_same_image, cli, levels, read
from skimage.measure import block_reduce

from tilerestore import InputError, RestoreWarning, TileError, restore_file
from tilerestore.methods.linear.restorer import Linear
from tilerestore.tiling import pyramid, stages

COPY = {"psf": "delta", "method": "pseudoinverse"}


def test_the_command_restores_reports_and_leaves_nothing_behind(mosaic, tmp_path):
    done = cli(
        "restore", mosaic, "out.zarr", "--psf", "gaussian:1.5", "--report", "r.json", cwd=tmp_path
    )
    assert (done.returncode, done.stdout) == (0, "") and "restoring" in done.stderr
    assert sorted(os.listdir(tmp_path)) == ["mosaic.tif", "out.zarr", "r.json"]
    report = json.loads((tmp_path / "r.json").read_text())
    assert report.keys() >= {"method", "tile", "halo", "tiles", "tiles_resumed", "seconds"}
    assert report["noise"] == pytest.approx(4, rel=0.1) and report["version"] == 1
    assert [level.shape for level in levels(tmp_path / "out.zarr")] == [(601, 513), (301, 257)]


def test_info_and_dry_run_write_nothing(mosaic, tmp_path):
    assert "601 x 513" in cli("info", mosaic).stdout
    plan = cli("restore", mosaic, tmp_path / "out.zarr", *WIENER_FLAGS, "--dry-run", "--tile", 256)
    assert "9 of 256 x 256" in plan.stdout and "memory" in plan.stdout
    assert os.listdir(tmp_path) == ["mosaic.tif"]


def test_a_fault_is_one_message_and_status_2(tmp_path):
    done = cli("restore", tmp_path / "none.tif", tmp_path / "out.zarr", *WIENER_FLAGS)
    assert done.returncode == 2 and done.stderr.count("\n") == 1 and "none.tif" in done.stderr


@pytest.mark.parametrize(
    "options", [{"tile": 256}, {"tile": 100}, {"tile": 256, "blend": "feather"}]
)
@pytest.mark.parametrize(
    "crop", [np.s_[256:400, 0:300], np.s_[5:600, 250:513], np.s_[300:301, 7:9]]
)
def test_a_region_is_exactly_that_crop(mosaic, tmp_path, options, crop):
    options = WIENER | options | {"dtype": "float32"}
    restore_file(mosaic, tmp_path / "all.zarr", **options)
    restore_file(
        mosaic, tmp_path / "crop.zarr", **options, region=dict(zip("yx", crop, strict=True))
    )
    np.testing.assert_array_equal(read(tmp_path / "crop.zarr"), read(tmp_path / "all.zarr")[crop])


@pytest.mark.parametrize(
    ("tile", "sharded"), [(256, False), (300, False), (768, True), (1024, True)]
)
def test_each_level_is_the_mean_of_the_valid_pixels_below(tmp_path, monkeypatch, tile, sharded):
    image = np.random.default_rng(0).normal(size=(1031, 2100)).astype("f4")
    image[100:333, 501:900] = np.nan
    np.save(tmp_path / "in.npy", image)
    monkeypatch.setattr(pyramid, "SHARD_ABOVE", 0 if sharded else 2**40)
    restore_file(tmp_path / "in.npy", tmp_path / "out.zarr", **COPY, tile=tile, levels=6)
    assert bool(zarr.open_array(tmp_path / "out.zarr/0", mode="r").shards) == sharded
    found = levels(tmp_path / "out.zarr")
    assert len(found) == 6
    for level in found:
        np.testing.assert_allclose(level, image, atol=1e-6)
        image = block_reduce(
            image, 2, lambda a, axis: np.ma.masked_invalid(a).mean(axis).filled(np.nan), np.nan
        )


@given(
    st.tuples(*[st.integers(1, 40_000)] * 2), st.sampled_from([256, 512, 768, 2048]), st.booleans()
)
def test_no_two_tasks_share_a_file_on_any_level(shape, side, shard):
    info = pyramid.ImageInfo((1, 1, 1, *shape), np.dtype("f8"))
    layout = pyramid.lay_out(info, (1, 1, 1, side, side), pyramid.level_count(shape, 32), shard)
    assert layout.levels[-1].shape == (1,) * 5
    for number, level in enumerate(layout.levels):
        owner = next(p for p in layout.passes if number <= p.top)
        base = layout.levels[owner.base].shape
        for unit, size, file in zip(
            owner.unit[3:], base[3:], (level.shard or level.chunk)[3:], strict=True
        ):
            assert unit >= size or unit % (file << number - owner.base) == 0


def test_integers_saturate_and_are_counted(pixels, tmp_path):
    image = np.clip(pixels.astype(int) - 450, 0, 255).astype("u1")
    tifffile.imwrite(tmp_path / "in.tif", image)
    with pytest.warns(RestoreWarning, match="below 0 or above 255"):
        report = restore_file(tmp_path / "in.tif", tmp_path / "int.zarr", **WIENER)
    restore_file(tmp_path / "in.tif", tmp_path / "float.zarr", **WIENER, dtype="float32")
    rounded = np.rint(read(tmp_path / "float.zarr"))
    np.testing.assert_array_equal(read(tmp_path / "int.zarr"), np.clip(rounded, 0, 255))
    assert report.clipped_pixels == np.count_nonzero((rounded < 0) | (rounded > 255)) > 0


@pytest.mark.parametrize("blend", ["crop", "feather"])
def test_no_valid_pixel_becomes_nodata_and_alpha_is_copied(pixels, tmp_path, blend):
    grey = np.clip(pixels.astype(int) - 450, 1, 255).astype("u1")
    grey[:300, :300] = 0
    alpha = np.full_like(grey, 200)
    alpha[400:450] = 0
    image = np.stack([grey, alpha], axis=-1)
    tifffile.imwrite(
        tmp_path / "in.tif",
        image,
        photometric="minisblack",
        extrasamples=[2],
        planarconfig="contig",
    )
    restore_file(
        tmp_path / "in.tif",
        tmp_path / "out.zarr",
        **WIENER,
        nodata=0,
        tile=256,
        blend=blend,
        border="zero-order",
    )
    result = read(tmp_path / "out.zarr")
    assert np.array_equal(result[0] == 0, grey == 0) and not np.array_equal(result[0], grey)
    assert np.array_equal(result[1], alpha) and np.array_equal(result[0, 400:450], grey[400:450])


@pytest.mark.parametrize("rows", [7, 60])
def test_wide_compressed_strips_are_staged_to_the_same_result(pixels, tmp_path, rows):
    wide = np.tile(pixels[:60], 9)
    tifffile.imwrite(tmp_path / "strips.tif", wide, compression="zlib", rowsperstrip=rows)
    tifffile.imwrite(tmp_path / "tiles.tif", wide, tile=(64, 64))
    plan = restore_file(tmp_path / "strips.tif", tmp_path / "strips.zarr", **WIENER, dry_run=True)
    report = restore_file(tmp_path / "strips.tif", tmp_path / "strips.zarr", **WIENER)
    restore_file(tmp_path / "tiles.tif", tmp_path / "tiles.zarr", **WIENER)
    assert plan.models == report.models and plan.scratch_bytes == wide.nbytes
    assert_same_image(tmp_path / "strips.zarr", tmp_path / "tiles.zarr")


def test_a_smaller_budget_gives_smaller_tiles_and_too_small_a_one_is_refused(tmp_path, pixels):
    np.save(tmp_path / "in.npy", np.tile(pixels, (8, 8)))
    options = {"source": tmp_path / "in.npy", "output": tmp_path / "o.zarr", **WIENER}
    roomy, tight = (restore_file(**options, dry_run=True, memory=m) for m in ("8GB", "200MB"))
    assert tight.memory <= 200e6 and tight.tile < roomy.tile
    with pytest.raises(InputError, match=r"over the memory budget.*`memory`"):
        restore_file(**options, memory="200MB", tile=4096)
    with pytest.raises(InputError, match=r"Fitting with this PSF.*`memory`"):
        restore_file(**options | {"psf": "gaussian:100"}, memory="200MB")
    assert os.listdir(tmp_path) == ["in.npy"]


@pytest.mark.usefixtures("links")
def test_nothing_of_the_users_is_ever_replaced(mosaic, tmp_path):
    restore_file(mosaic, tmp_path / "old.zarr", **COPY)
    for folder in ("thesis.zarr", "mine.zarr.partial"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "chapter.txt").write_text("precious")
    os.link(mosaic, tmp_path / "linked.tif")
    (tmp_path / "alias.zarr").symlink_to("old.zarr")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    for source, output, options in [
        (mosaic, "old.zarr", {"overwrite": False}),
        (mosaic, "mosaic.tif", {}),
        (mosaic, "linked.tif", {}),
        (mosaic, "thesis.zarr", {}),
        (mosaic, "mine.zarr", {}),
        (mosaic, "mosaic.tif/out.zarr", {}),
        (mosaic, "out.png", {}),
        (tmp_path / "old.zarr", "alias.zarr", {}),
        (tmp_path / "old.zarr/0", "old.zarr", {}),
        (tmp_path / "old.zarr", "old.zarr/inner.zarr", {}),
        (tmp_path / "old.zarr", "new.zarr", {"report": tmp_path / "old.zarr/zarr.json"}),
    ]:
        with pytest.raises(InputError):
            restore_file(source, tmp_path / output, **COPY, **{"overwrite": True} | options)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


@pytest.mark.parametrize("blend", ["crop", "feather"])
def test_a_diverging_tile_stops_the_job_and_spares_the_old_output(
    mosaic, pixels, tmp_path, monkeypatch, blend
):
    restore_file(mosaic, tmp_path / "out.zarr", **COPY)
    sound = Linear.restore

    def diverge(self, plane, window):
        return sound(self, plane, window) * (np.nan if window[0].start > 400 else 1)

    monkeypatch.setattr(Linear, "restore", diverge)
    with pytest.raises(TileError, match=r"diverged in the tile at y=\d+:601"):
        restore_file(mosaic, tmp_path / "out.zarr", **WIENER, tile=256, blend=blend, overwrite=True)
    np.testing.assert_array_equal(read(tmp_path / "out.zarr"), pixels)


def test_passing_errors_are_retried_and_a_lasting_one_names_the_tile(
    mosaic, pixels, tmp_path, monkeypatch
):
    write, failures = stages.Writer.__call__, [2]

    def flaky(self, window, block):
        if window[3].start == window[4].start == 256 and failures[0]:
            failures[0] -= 1
            raise OSError("stale file handle")
        write(self, window, block)

    monkeypatch.setattr(stages.Writer, "__call__", flaky)
    monkeypatch.setattr(stages, "RETRY_PAUSES", (0, 0, 0))
    restore_file(mosaic, tmp_path / "out.zarr", **COPY, tile=256)
    np.testing.assert_array_equal(read(tmp_path / "out.zarr"), pixels)
    failures[0] = 99
    with pytest.raises(TileError, match=r"y=256:512,x=256:512.*stale file handle"):
        restore_file(mosaic, tmp_path / "other.zarr", **COPY, tile=256)


def test_a_saved_model_gives_the_same_bits_and_refuses_other_options(mosaic, tmp_path):
    model = tmp_path / "model.json"
    restore_file(mosaic, tmp_path / "a.zarr", **WIENER, save_model=model)
    restore_file(mosaic, tmp_path / "b.zarr", model=model)
    assert_same_image(tmp_path / "a.zarr", tmp_path / "b.zarr")
    with pytest.raises(InputError, match="another `psf`"):
        restore_file(mosaic, tmp_path / "c.zarr", "gaussian:3", model=model)
    model.write_text(json.dumps(json.loads(model.read_text()) | {"version": 99}))
    with pytest.raises(InputError, match="newer"):
        restore_file(mosaic, tmp_path / "c.zarr", model=model)


@pytest.mark.skipif(os.name == "nt", reason="Windows allows no such name")
def test_a_report_shows_names_as_text(pixels, tmp_path):
    tifffile.imwrite(tmp_path / "<b>.tif", pixels)
    plan = restore_file(tmp_path / "<b>.tif", tmp_path / "out.zarr", **WIENER, dry_run=True)
    assert "&lt;b&gt;.tif" in plan._repr_html_() and "<b>" not in plan._repr_html_()
