import json
import subprocess
import sys
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from rio_cogeo.cogeo import cog_validate
from tiff_files import RPCS, UTM, InMemory, noise, write_geo

from tilerestore.core.windows import whole
from tilerestore.errors import InputError
from tilerestore.formats.common.metadata import (
    RGB,
    Channel,
    Georeference,
    ImageInfo,
    Objective,
    Scale,
)
from tilerestore.formats.export import ome_tiff as ome_export
from tilerestore.formats.export import tiff as export
from tilerestore.formats.export import writer
from tilerestore.formats.export.coding import LOSSLESS
from tilerestore.formats.export.ome_tiff import export_ome_tiff
from tilerestore.formats.export.tiff import export_tiff
from tilerestore.formats.registry import open_source

NASTY = "<b>\"R&D\" 'µ' &amp; 細胞</b>"
PROVENANCE = {
    "software": "tilerestore 1",
    "method": "wiener",
    "psf": NASTY,
    "model": {"noise": 1.5},
}
WKT = rasterio.CRS.from_string(UTM["crs"]).to_wkt(version="WKT2_2019")
PLACED = Georeference(WKT, (8.0, 6.0, 500_000.0, 6.0, -8.0, 4_000_000.0))


def picture(shape, dtype="uint16", masked=False, **fields):
    info = ImageInfo(shape, np.dtype(dtype), has_mask=masked, **fields)
    mask = noise((shape[0], 1, *shape[2:]), seed=1) > 30 if masked else None
    return InMemory(info, noise(shape, dtype), mask)


def assert_comes_back(path, written):
    source, window = open_source(path), whole(written.info.shape)
    np.testing.assert_array_equal(source.read(window), written.pixels, strict=True)
    np.testing.assert_array_equal(source.read_mask(window), written.mask)
    assert source.facts()["made by"] == f"tilerestore 1, wiener, PSF {NASTY}"
    found, expected = replace(source.info, axes=written.info.axes), written.info
    if expected.georeference:
        assert rasterio.CRS.from_wkt(found.georeference.crs) == UTM["crs"]
        found = replace(found, georeference=replace(found.georeference, crs=WKT))
    assert found == expected


def stack(dtype="uint16"):
    return picture(
        (2, 3, 4, 37, 530),
        dtype,
        masked=True,
        axes="tzcyx",
        name=NASTY,
        nodata=7,
        orientation=6,
        scales={
            "t": Scale(2.5, 1.0, "minute"),
            "z": Scale(-0.3, 4.0, "micrometer"),
            "y": Scale(0.125, -20.0, "micrometer"),
            "x": Scale(0.125, 30.0, "micrometer"),
        },
        channels=(Channel(NASTY, "FF00FF", 461.0, 405.0, 50.0), Channel(scale=2.0), Channel()),
        objective=Objective(1.4, 1.518, 1.33, 63.0),
    )


@pytest.mark.parametrize("compression", LOSSLESS)
def test_ome_tiff_as_tifffile_reads_it(tmp_path, compression, caplog):
    image, path = stack(), tmp_path / "a.ome.tif"
    levels = image.levels(3)
    export_ome_tiff(levels, image.info, path, PROVENANCE, compression)
    with tifffile.TiffFile(path) as file:
        (series,) = file.series
        assert series.axes == "TZCYX"
        for level, written in zip(series.levels, levels, strict=True):
            np.testing.assert_array_equal(level.asarray(), written.pixels.swapaxes(1, 2))
        assert "&#" not in file.ome_metadata  # which Bio-Formats cannot read
        ome = tifffile.xml2dict(file.ome_metadata)["OME"]
    pixels = ome["Image"]["Pixels"]
    assert (pixels["PhysicalSizeX"], pixels["PhysicalSizeXUnit"]) == (0.125, "µm")
    assert (pixels["Channel"][0]["Name"], pixels["Channel"][0]["Color"]) == (NASTY, -16711681)
    assert pixels["Plane"][-1]["PositionZ"] == pytest.approx(3.1)
    assert {"K": "psf", "value": NASTY} in ome["StructuredAnnotations"]["MapAnnotation"]["Value"][
        "M"
    ]
    assert not caplog.records
    assert_comes_back(path, image)


@pytest.mark.parametrize("dtype", ["int8", "float32", "int64", "float16"])
def test_a_plain_tiff_of_any_type(tmp_path, dtype):
    image, path = stack(dtype), tmp_path / "a.tif"
    export_tiff(image.levels(2), image.info, path, PROVENANCE)
    assert_comes_back(path, image)
    with tifffile.TiffFile(path) as file:
        assert file.series[0].axes == "TZCYX"
    with rasterio.open(path) as file:
        assert (file.nodata, file.overviews(1)) == (7, [2])
        np.testing.assert_array_equal(file.read_masks(1) > 0, image.mask[0, 0, 0])
    with rasterio.open(path, overview_level=0) as file:
        np.testing.assert_array_equal(file.read_masks(1) > 0, image.mask[0, 0, 0, ::2, ::2])


@pytest.mark.parametrize("write", [export_ome_tiff, export_tiff])
@pytest.mark.parametrize(
    ("meanings", "fields", "photometric", "extras"),
    [
        (RGB, {}, 2, ()),
        ((*RGB, "alpha"), {"associated_alpha": True}, 2, (1,)),
        ((None, "alpha"), {"min_is_white": True}, 0, (2,)),
        ((*RGB, None, None, "alpha"), {}, 2, (0, 0, 2)),
        (("cyan", "magenta", "yellow", "black"), {}, 5, ()),
    ],
)
def test_colours_stay_colours(tmp_path, write, meanings, fields, photometric, extras):
    channels, count = tuple(Channel(interpretation=m) for m in meanings), len(meanings)
    image = picture((1, count, 1, 20, 30), "uint8", channels=channels, samples=count, **fields)
    write([image], image.info, tmp_path / "a.tif", PROVENANCE)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert (file.pages[0].photometric, file.pages[0].extrasamples) == (photometric, extras)
    assert_comes_back(tmp_path / "a.tif", image)


@pytest.mark.parametrize("georeference", [None, PLACED])
@pytest.mark.parametrize("sides", [(1, 1), (1, 5), (5, 1), (3, 3)])
@pytest.mark.parametrize("samples", [1, 2, 5])
def test_images_of_a_few_pixels(tmp_path, sides, samples, georeference):
    tags = {"AREA_OR_POINT": "Area"} if georeference else {}
    image = picture(
        (1, samples, 1, *sides), masked=True, samples=samples, georeference=georeference, tags=tags
    )
    export_tiff([image], image.info, tmp_path / "a.tif", PROVENANCE)
    assert_comes_back(tmp_path / "a.tif", image)


@pytest.mark.parametrize("compression", LOSSLESS)
def test_a_cog_as_gdal_reads_it(tmp_path, compression):
    bands = (
        Channel(NASTY, scale=0.5, offset=-1.0, unit="K", tags={"a": NASTY}),
        Channel(emission_nm=842.0),
    )
    image, path = picture(
        (1, 2, 1, 601, 530), "int16", masked=True, samples=2, channels=bands, nodata=-9999,
        georeference=replace(PLACED, rpcs=RPCS),
        tags={"AREA_OR_POINT": "Point", "SITE": NASTY, "TIFFTAG_IMAGEDESCRIPTION": NASTY},
    ), tmp_path / "a.tif"  # fmt: skip
    export_tiff([image], image.info, path, PROVENANCE, compression, overviews=2)
    assert cog_validate(path, quiet=True) == (True, [], [])
    assert list(tmp_path.iterdir()) == [path]
    with rasterio.open(path) as file:
        np.testing.assert_array_equal(file.read(), image.pixels[0, :, 0])
        np.testing.assert_array_equal(file.read_masks(2) > 0, image.mask[0, 0, 0])
        assert (file.crs, tuple(file.transform)[:6]) == (UTM["crs"], PLACED.transform)
        assert (file.nodata, file.scales, file.descriptions) == (-9999, (0.5, 1), (NASTY, None))
        assert (file.rpcs.to_dict(), file.overviews(1)) == (RPCS, [2, 4])
        assert file.profile.get("compress", "none") == compression
        assert json.loads(file.tags()["TILERESTORE_PROVENANCE"]) == PROVENANCE
    assert_comes_back(path, image)


@pytest.mark.parametrize("write", [export_ome_tiff, export_tiff])
@pytest.mark.parametrize(("times", "grid"), [(1, "Area"), (1, "Point"), (2, "Point")])
def test_ground_control_points(tmp_path, write, times, grid):
    geo = Georeference(WKT, gcps=((0, 0, 5, 6, 0), (20, 1.5, 7, 8, 1), (3, 30, 9, 4, 2)))
    image = picture((times, 1, 1, 20, 30), georeference=geo, tags={"AREA_OR_POINT": grid})
    write([image], image.info, tmp_path / "a.tif", PROVENANCE)
    with rasterio.open(tmp_path / "a.tif") as file:
        assert (file.gcps[0][1].col, file.gcps[1]) == (1.5, UTM["crs"])
    assert_comes_back(tmp_path / "a.tif", image)


@pytest.mark.parametrize("sides", [(1031, 41), (40, 1030)])
def test_overviews_lie_where_gdal_would_put_them(tmp_path, sides):
    image = picture((1, 1, 1, *sides), "float32", georeference=PLACED)
    export_tiff([image], image.info, tmp_path / "a.tif", PROVENANCE, overviews=1)
    with rasterio.open(tmp_path / "a.tif", overview_level=0) as file:
        ours = file.read(1)
    with rasterio.open(tmp_path / "a.tif", OVERVIEW_LEVEL="NONE") as file:
        theirs = file.read(1, out_shape=ours.shape, resampling=rasterio.enums.Resampling.average)
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)


def test_overviews_average_valid_pixels_only(tmp_path):
    image = picture((1, 2, 1, 2, 10), "float32", masked=True, nodata=0, georeference=PLACED)
    image.info = replace(image.info, channels=(Channel(), Channel(interpretation="alpha")))
    image.pixels[0, 0], image.pixels[0, 1], image.mask[:] = (
        [np.nan, 4, 9, 4, 9, 4, 0, 0, -1, 1],
        1,
        True,
    )
    image.mask[..., 2], image.pixels[0, 1, ..., 4] = False, 0
    export_tiff([image], image.info, tmp_path / "a.tif", PROVENANCE, overviews=1)
    with rasterio.open(tmp_path / "a.tif", overview_level=0) as file:
        (row,) = file.read(1)
    assert row[:4].tolist() == [4, 4, 4, 0]
    assert row[4] == 2.0**-49  # The nearest to nodata that QGIS does not take for it.


def test_a_coordinate_system_with_heights(tmp_path):
    source = open_source(
        write_geo(tmp_path / "a.tif", noise((1, 8, 9)), **UTM | {"crs": "EPSG:7415"})
    )
    export_tiff([source], source.info, tmp_path / "b.tif", PROVENANCE)
    with rasterio.open(tmp_path / "b.tif") as file:
        assert file.crs == rasterio.CRS.from_epsg(7415)


@pytest.mark.parametrize("fields", [{"orientation": 3}, {"min_is_white": True}])
def test_a_map_that_no_cog_could_hold(tmp_path, fields):
    image = picture((1, 1, 1, 8, 9), georeference=PLACED, tags={"AREA_OR_POINT": "Area"}, **fields)
    export_tiff([image], image.info, tmp_path / "a.tif", PROVENANCE)
    assert_comes_back(tmp_path / "a.tif", image)


def test_what_a_format_cannot_hold_is_refused_up_front():
    with pytest.raises(InputError, match=r"int64.*--dtype"):
        ome_export.check(stack("int64").info)
    pole = rasterio.CRS.from_proj4("+proj=ob_tran +o_proj=longlat +o_lat_p=40 +datum=WGS84")
    geo = replace(PLACED, crs=pole.to_wkt(version="WKT2_2019"))
    with pytest.raises(InputError, match=r"coordinate system.*zarr"):
        export.check(replace(stack().info, georeference=geo))


@pytest.mark.parametrize("georeference", [None, PLACED])
def test_large_outputs_are_bigtiff(tmp_path, monkeypatch, georeference):
    monkeypatch.setattr(writer, "CLASSIC_BYTES", 10_000)
    image = picture((1, 1, 1, 100, 100), georeference=georeference)
    export_tiff([image], image.info, tmp_path / "a.tif", PROVENANCE)
    assert (tmp_path / "a.tif").read_bytes()[2:4] in (b"+\0", b"\0+")


def test_writing_holds_little_of_the_image(tmp_path):
    info = ImageInfo((1, 1, 1, 4096, 8192), np.dtype("float32"))
    image = InMemory(info, np.broadcast_to(np.float32(1), info.shape))
    tracemalloc.start()
    export_ome_tiff([image], info, tmp_path / "a.tif", PROVENANCE, "zstd")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < image.pixels.nbytes / 4


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_write_that_fails_is_an_os_error_and_leaves_nothing(tmp_path):
    pytest.importorskip("resource")
    script = """
import pathlib, resource, sys, pytest, numpy as np
from tiff_files import InMemory
from tilerestore.formats.common.metadata import Georeference, ImageInfo
from tilerestore.formats.export.tiff import export_tiff
for limit in (500, 600_000, 2_090_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    for geo in (None, Georeference(transform=(2, 0, 0, 0, -2, 0))):
        info = ImageInfo((1, 1, 1, 1024, 1024), np.dtype("u2"), georeference=geo)
        image = InMemory(info, np.ones(info.shape, "u2"))
        with pytest.raises(OSError):
            export_tiff([image], info, pathlib.Path(sys.argv[1]), {}, "none")
"""
    command = [sys.executable, "-B", "-c", script, tmp_path / "a.tif"]
    run = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert not list(tmp_path.iterdir())


def test_the_stored_levels_are_found_again(tmp_path):
    image = stack()
    levels = image.levels(3)
    export_ome_tiff(levels, image.info, tmp_path / "a.tif", PROVENANCE)
    source = open_source(tmp_path / "a.tif")
    reduced = source.reduced(200)
    np.testing.assert_array_equal(reduced.read(whole(reduced.info.shape)), levels[1].pixels)
    assert source.reduced(300) is None
