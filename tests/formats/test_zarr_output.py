import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
import zarr
from ome_zarr_models import v04, v05
from rasterio.crs import CRS

from tilerestore.core.windows import whole
from tilerestore.errors import InputError
from tilerestore.formats.base import Level
from tilerestore.formats.common.metadata import (
    Channel,
    Georeference,
    ImageInfo,
    Objective,
    Scale,
    at_level,
)
from tilerestore.formats.registry import open_source, output_format
from tilerestore.storage.urls import locate

STACK = ImageInfo(
    (1, 2, 3, 21, 30),
    np.dtype("u2"),
    "czyx",
    scales={
        "z": Scale(0.5, 0, "micrometer"),
        "y": Scale(0.1, 5, "micrometer"),
        "x": Scale(0.1, 7, "micrometer"),
    },
    channels=(Channel("DAPI <µ>", "0000FF", 461.0, tags={"a": "b"}), Channel()),
    objective=Objective(1.4, 1.518),
    significant_bits=12,
)
SCENE = ImageInfo(
    (1, 1, 1, 21, 30),
    np.dtype("f4"),
    nodata=-9999.0,
    has_mask=True,
    georeference=Georeference(CRS.from_epsg(32633).to_wkt(), (10, 0, 500, 0, -10, 4000)),
)


def write(path, info, version=None, count=2):
    """Gives the pixels and the mask of each level."""
    shapes = [at_level(info, level).shape for level in range(count)]
    levels = [Level(shape, (1, 1, 1, 8, 8), (1, 1, 2, 16, 16)) for shape in shapes]
    sink = output_format(locate(path)).sink(
        locate(path), info, levels, level_count=count, compression=None, zarr_version=version
    )
    rng, written = np.random.default_rng(0), []
    for level, shape in enumerate(shapes):
        pixels = rng.integers(1, 200, shape).astype(info.dtype)
        mask = rng.random((shape[0], 1, *shape[2:])) > 0.3 if info.has_mask else None
        pickle.loads(pickle.dumps(sink)).write(level, whole(shape), pixels, mask)
        written.append((pixels, mask))
    with pytest.raises(InputError, match="unfinished"):
        open_source(path)
    sink.finish({})
    sink.finish({"noise": np.float32("nan")})
    return written


@pytest.mark.parametrize(("version", "models"), [("0.4", v04), ("0.5", v05)])
@pytest.mark.parametrize("info", [STACK, SCENE])
def test_valid_and_read_back_with_nothing_lost(tmp_path, info, version, models):
    path = tmp_path / "a.zarr"
    written = write(path, info, version)
    group = zarr.open_group(path, mode="r")
    models.Image.from_zarr(group)
    assert group.attrs["tilerestore"]["provenance"] == {"noise": "NaN"}
    for file in [*path.rglob("zarr.json"), *path.rglob(".z*")]:
        json.loads(file.read_text(), parse_constant=pytest.fail)
    for level, (pixels, mask) in enumerate(written):
        np.testing.assert_array_equal(group[str(level)][...], np.squeeze(pixels))
        source = open_source(path / "1" if level else path)
        assert source.info == at_level(info, level)
        np.testing.assert_array_equal(source.read(whole(pixels.shape)), pixels)
        np.testing.assert_array_equal(source.read_mask(whole(pixels.shape)), mask)


def test_axes_scales_and_channels_as_a_viewer_sees_them(tmp_path):
    written = write(tmp_path / "a.zarr", replace(STACK, axes="zyxc"))
    group = zarr.open_group(tmp_path / "a.zarr", mode="r")
    ome = group.attrs["ome"]
    axes, datasets = (ome["multiscales"][0][key] for key in ("axes", "datasets"))
    assert [(a["name"], a.get("unit")) for a in axes] == [
        ("c", None),
        *((a, "micrometer") for a in "zyx"),
    ]
    scale, translation = datasets[1]["coordinateTransformations"]
    assert scale["scale"] == [1, 0.5, 0.2, 0.2]
    assert translation["translation"] == pytest.approx([0, 0, 5.05, 7.05])
    assert (group["1"].shape, group["1"].shards) == ((2, 3, 11, 15), (1, 2, 16, 16))
    first = ome["omero"]["channels"][0]
    assert (first["label"], first["color"]) == ("DAPI <µ>", "0000FF")
    assert first["window"]["end"] == written[1][0][0, 0, 1].max()


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_rioxarray_reads_each_level_in_its_place(tmp_path, version):
    write(tmp_path / "a.zarr", SCENE, version)
    for level, others, step in (("0", ["1"], 10), ("1", ["0", "x", "y"], 20)):
        dataset = xr.open_zarr(
            tmp_path / "a.zarr", drop_variables=others, decode_coords="all", consolidated=False
        )
        rio = dataset[level].rio
        assert (rio.crs.to_epsg(), rio.encoded_nodata) == (32633, -9999)
        assert rio.transform()[:6] == (step, 0, 500, 0, -step, 4000)


@pytest.mark.parametrize("nodata", [None, -9999.0])
def test_gdal_reads_version_04(tmp_path, nodata):
    written = write(tmp_path / "a.zarr", replace(SCENE, nodata=nodata), "0.4")
    with rasterio.open(f'ZARR:"{tmp_path}/a.zarr":/0') as file:
        assert (file.crs.to_epsg(), file.nodata) == (32633, nodata)
        assert file.transform[:6] == SCENE.georeference.transform
        np.testing.assert_array_equal(file.read(1), written[0][0][0, 0, 0])


def test_a_map_image_has_its_ground_size_as_scale(tmp_path):
    write(tmp_path / "a.zarr", SCENE)
    multiscale = zarr.open_group(tmp_path / "a.zarr", mode="r").attrs["ome"]["multiscales"][0]
    scale, translation = multiscale["datasets"][1]["coordinateTransformations"]
    assert (scale["scale"], translation["translation"]) == ([20, 20], [-3990, 510])
    assert [axis["unit"] for axis in multiscale["axes"]] == ["meter", "meter"]


def test_the_coarsest_level_that_is_large_enough(tmp_path):
    write(tmp_path / "a.zarr", STACK, count=3)
    source = pickle.loads(pickle.dumps(open_source(tmp_path / "a.zarr")))
    assert [source.reduced(side).info.shape[4] for side in (8, 9)] == [8, 15]
    assert source.reduced(16) is None


def test_gcps_rpcs_and_nan_survive(tmp_path):
    geo = replace(
        SCENE.georeference, transform=None, gcps=((1.0, 2.0, 3.0, 4.0, 0.0),), rpcs={"a": [1.0]}
    )
    write(tmp_path / "a.zarr", replace(SCENE, georeference=geo, nodata=np.nan), count=1)
    info = open_source(tmp_path / "a.zarr").info
    assert info.georeference == geo and np.isnan(info.nodata)
    dataset = xr.open_zarr(tmp_path / "a.zarr", decode_coords="all", consolidated=False)
    assert [(p.row, p.col, p.x, p.y) for p in dataset["0"].rio.get_gcps()] == [(1, 2, 3, 4)]


def test_later_edits_of_the_ome_attributes_are_believed(tmp_path):
    write(tmp_path / "a.zarr", STACK)
    group = zarr.open_group(tmp_path / "a.zarr", mode="r+")
    ome = group.attrs["ome"]
    ome["multiscales"][0]["datasets"][0]["coordinateTransformations"][0]["scale"][1] = 2.0
    ome["omero"]["channels"][0]["label"] = "nuclei"
    group.attrs["ome"] = ome
    info = open_source(tmp_path / "a.zarr").info
    assert info.scale("z").step == 2 and info.channels[0] == replace(
        STACK.channels[0], name="nuclei"
    )


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.png", (None, None), "does not say its format"),
        ("a.zarr", ("lzw", None), "lz4, zstd"),
        ("a.zarr", (None, "0.3"), "0.5, 0.4"),
        ("a.OME.TIF", (None, "0.4"), "no effect on a .ome.tif"),
        ("a.tiff", ("lz5", None), "compression"),
    ],
)
def test_outputs_refused_up_front(tmp_path, name, options, message):
    with pytest.raises(InputError, match=message):
        output_format(locate(tmp_path / name)).check(STACK, *options)


def test_only_a_real_store_or_file_is_replaceable(tmp_path):
    write(tmp_path / "store.zarr", STACK, count=1)
    for name in ("notes.zarr/zarr.json", "folder.tif/thesis.txt", "file.tif", "file.zarr"):
        locate(tmp_path / name).write(b"{}")
    places = map(locate, sorted(tmp_path.iterdir()))
    assert [p.name for p in places if output_format(p).replaceable(p)] == ["file.tif", "store.zarr"]
