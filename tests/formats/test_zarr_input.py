import json
import os
import pickle
import shutil

import numpy as np
import pytest
import rasterio.shutil
import rioxarray  # noqa: F401
import xarray as xr
import zarr

from tilerestore.core.windows import whole
from tilerestore.errors import InputError, RestoreWarning
from tilerestore.formats.common.metadata import Channel, Scale
from tilerestore.formats.registry import open_source
from tilerestore.formats.zarr import arrays

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated")

PIXELS = np.arange(2 * 12 * 10, dtype="u2").reshape(2, 12, 10)
XML = """<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"><Image/><Image><Pixels
PhysicalSizeX="0.5"><Channel EmissionWavelength="520"/><Channel/></Pixels></Image></OME>"""


def read_all(source):
    return np.squeeze(source.read(whole(source.info.shape)))


def set_ome(group, **block):
    group.attrs.update({"ome": block} if group.metadata.zarr_format == 3 else block)


def add_image(group, pixels=PIXELS, name="image", **options):
    group.create_array("full", data=pixels, chunks=(1, 4, 5), **options)
    axes = [{"name": "stain", "type": "channel"}, *({"name": a, "unit": "um"} for a in "yx")]
    changes = [
        {"type": "scale", "scale": [1, 1, 1]},
        {"type": "translation", "translation": [0, 4, 6]},
    ]
    multiscale = {
        "name": name,
        "axes": axes,
        "datasets": [{"path": "full", "coordinateTransformations": changes}],
        "coordinateTransformations": [{"type": "scale", "scale": [1, 0.5, 0.5]}],
    }
    omero = {"channels": [{"label": "GFP", "color": "00ff00"}, {}]}
    set_ome(group, multiscales=[multiscale], omero=omero)


@pytest.mark.parametrize(
    ("zarr_format", "options"), [(2, {}), (3, {}), (3, {"shards": (2, 8, 10)})]
)
def test_ome_zarr(tmp_path, zarr_format, options):
    add_image(zarr.create_group(tmp_path, zarr_format=zarr_format), PIXELS.astype(">u2"), **options)
    source = pickle.loads(pickle.dumps(open_source(tmp_path)))
    info = source.info
    assert (info.axes, info.guessed, info.nodata, info.dtype) == ("cyx", "", None, np.uint16)
    assert info.scales == {"y": Scale(0.5, 2, "micrometer"), "x": Scale(0.5, 3, "micrometer")}
    assert info.channels == (Channel("GFP", "00FF00"), Channel())
    assert source.block == (1, 1, 1, 4, 5) and source.facts()["chunks"] == "1 x 4 x 5"
    window = (slice(0, 1), slice(1, 2), slice(0, 1), slice(3, 9), slice(2, 7))
    np.testing.assert_array_equal(source.read(window)[0, 0, 0], PIXELS[1, 3:9, 2:7])


def test_bioformats2raw_scenes_and_their_xml(tmp_path):
    root = zarr.create_group(tmp_path)
    set_ome(root, **{"bioformats2raw.layout": 3})
    for index, name in enumerate(["first", "second", "macro image"]):
        add_image(root.create_group(str(index)), PIXELS + index, name)
    (tmp_path / "OME").mkdir()
    (tmp_path / "OME/METADATA.ome.xml").write_text(XML)
    with pytest.warns(RestoreWarning, match="2 images"):
        np.testing.assert_array_equal(read_all(open_source(tmp_path)), PIXELS)
    for second in (open_source(tmp_path, series=1), open_source(tmp_path / "1")):
        np.testing.assert_array_equal(read_all(second), PIXELS + 1)
        assert second.info.channels[0] == Channel("GFP", "00FF00", 520)


def test_a_plate_is_refused_with_its_list(tmp_path):
    root = zarr.create_group(tmp_path, zarr_format=2)
    set_ome(root, plate={"wells": [{"path": "B/2"}, {"path": "A/1"}]})
    for index, path in enumerate(["B/2", "A/1"]):
        well = root.create_group(path)
        set_ome(well, well={"images": [{"path": "0"}]})
        add_image(well.create_group("0"), PIXELS + index)
    with pytest.raises(InputError, match=r"plate.*B/2/0.*A/1/0"):
        open_source(tmp_path)
    np.testing.assert_array_equal(read_all(open_source(tmp_path, series="A/1/0")), PIXELS + 1)
    with pytest.raises(InputError, match="no series"):
        open_source(tmp_path, series="C/1/0")


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_plain_arrays_and_groups_have_no_nodata(tmp_path, zarr_format):
    zarr.create_group(tmp_path, zarr_format=zarr_format).create_array("raw/stack", data=PIXELS)
    for source in (open_source(tmp_path), open_source(tmp_path / "raw/stack")):
        assert (source.info.axes, source.info.guessed, source.info.nodata) == ("zyx", "z", None)
        np.testing.assert_array_equal(read_all(source), PIXELS)
    assert open_source(tmp_path, axes="cyx").info.shape == (1, 2, 1, 12, 10)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_written_by_xarray(tmp_path, zarr_format, dtype):
    coordinates = {
        "band": ["red", "nir"],
        "y": 95 - 10.0 * np.arange(12),
        "x": 5 + 10.0 * np.arange(10),
    }
    array = xr.DataArray(PIXELS * 0.5 + 1, coordinates, name="scene").rio.write_crs(32633)
    array = array.assign_coords(height=(("y", "x"), np.ones((12, 10))))
    array.encoding |= {"dtype": dtype, "_FillValue": -99, "scale_factor": 0.5, "add_offset": 1}
    array.to_dataset().to_zarr(tmp_path / "a.zarr", zarr_format=zarr_format)
    source = open_source(tmp_path / "a.zarr")
    info = source.info
    np.testing.assert_array_equal(read_all(source), PIXELS)
    assert (info.axes, info.nodata, info.scales) == ("cyx", -99, {})
    assert info.channels[1] == Channel("nir", scale=0.5, offset=1)
    assert info.georeference.transform == (10, 0, 0, 0, -10, 100)
    assert rasterio.CRS.from_wkt(info.georeference.crs).to_epsg() == 32633


def test_written_by_gdal(tmp_path):
    transform = rasterio.Affine(10, 0, 500, 0, -10, 4000)
    profile = {"width": 10, "height": 12, "count": 1, "dtype": "uint16", "nodata": 7}
    with rasterio.open(
        tmp_path / "a.tif", "w", crs="EPSG:32633", transform=transform, **profile
    ) as file:
        file.write(PIXELS[:1])
    rasterio.shutil.copy(tmp_path / "a.tif", tmp_path / "a.zarr", driver="Zarr")
    info = open_source(tmp_path / "a.zarr").info
    assert (info.georeference.transform, info.nodata) == (transform[:6], 7)
    assert rasterio.CRS.from_wkt(info.georeference.crs).to_epsg() == 32633


def test_an_array_with_no_chunks_gets_a_warning(tmp_path):
    zarr.create_array(tmp_path, shape=(9, 9), dtype="u1")
    with pytest.warns(RestoreWarning, match="no chunks"):
        open_source(tmp_path)


def test_nested_chunks_that_are_not_declared_are_not_read_as_blank(tmp_path):
    nested = {"name": "v2", "separator": "/"}
    zarr.create_array(tmp_path, data=PIXELS, zarr_format=2, chunk_key_encoding=nested)
    metadata = json.loads((tmp_path / ".zarray").read_text())
    del metadata["dimension_separator"]
    (tmp_path / ".zarray").write_text(json.dumps(metadata))
    with pytest.raises(InputError, match="dimension_separator"):
        open_source(tmp_path)


def test_uneven_coordinates_are_not_passed_off_as_even(tmp_path):
    array = xr.DataArray(np.ones((3, 5, 5)), {"z": [0, 1, 5]}, ("z", "y", "x"), "a")
    array.to_zarr(tmp_path / "a.zarr")
    with pytest.warns(RestoreWarning, match="not evenly spaced"):
        assert open_source(tmp_path / "a.zarr").info.scales == {}


@pytest.mark.parametrize(
    ("shape", "dtype", "message"),
    [((5, 5), "c8", "complex"), ((5, 5), bool, "1-bit"), ((2**40, 2**40), "u1", "limit")],
)
def test_refused_arrays(tmp_path, shape, dtype, message):
    zarr.create_array(tmp_path, shape=shape, dtype=dtype, chunks=(5, 5))
    with pytest.raises(InputError, match=message):
        open_source(tmp_path)


@pytest.mark.parametrize("options", [{}, {"shards": (2, 8, 10)}])
def test_damaged_stores(tmp_path, options):
    add_image(zarr.create_group(tmp_path), **options)
    chunk = tmp_path / "full/c/0/0/0"
    for kept in (20, 0):
        chunk.write_bytes(chunk.read_bytes()[:kept])
        with pytest.raises(InputError, match="damaged or truncated"):
            read_all(open_source(tmp_path))
    (tmp_path / "full/zarr.json").write_text("{")
    with pytest.raises(InputError, match="damaged"):
        open_source(tmp_path)
    shutil.rmtree(tmp_path / "full")
    with pytest.raises(InputError, match="unfinished"):
        open_source(tmp_path)


@pytest.mark.parametrize("limit", [1000, 8])
def test_the_fingerprint_notices_any_rewritten_chunk(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(arrays, "_LOCAL_STAMPS", limit)
    array = zarr.create_array(tmp_path, data=PIXELS[0] + 1, chunks=(6, 1))
    for path in tmp_path.rglob("*"):
        os.utime(path, (0, 0))
    before = open_source(tmp_path).fingerprint()
    assert before == open_source(tmp_path).fingerprint()
    array[7, 3] = 999
    assert before != open_source(tmp_path).fingerprint()
