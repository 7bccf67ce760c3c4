"""Whole jobs, whose outputs are then read by the programs that users open them with."""

import logging
import warnings

import numpy as np
import openslide
import pytest
import rasterio
import tifffile
import xarray as xr
import zarr
from ome_zarr.io import parse_url
from ome_zarr.reader import Reader
from rio_cogeo.cogeo import cog_validate
from scipy import ndimage
from tiff_files import UTM, everything, noise, write_geo

import tilerestore
from tilerestore import InputError
from tilerestore.formats.common.metadata import Scale
from tilerestore.formats.export.coding import Coding
from tilerestore.formats.export.sink import ExportSink
from tilerestore.formats.registry import open_source
from tilerestore.formats.zarr.pyramid import Pyramid

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

TISSUE = ndimage.gaussian_filter(noise((600, 1100, 3), "u1") * 2, (3, 3, 0))
APERIO = "Aperio Image Library\r\n1100x600|AppMag = 20|MPP = 0.499|Filename = liver"


def copy(source, output, **options):
    tilerestore.restore_file(source, output, "delta", method="pseudoinverse", **options)
    return output


def slide(folder, description=APERIO, **options):
    path = folder / "in.svs"
    tifffile.imwrite(
        path, TISSUE, tile=(240, 240), description=description, metadata=None, **options
    )
    return path


@pytest.mark.parametrize("compression", ["deflate", "lzw", "none", "jpeg:95"])
def test_openslide_sees_the_pyramid_the_pixel_size_and_the_power(tmp_path, compression):
    path = copy(slide(tmp_path), tmp_path / "out.tif", compression=compression)
    with openslide.OpenSlide(path) as file:
        assert file.level_dimensions == ((1100, 600), (550, 300), (275, 150))
        notes = [file.properties[f"openslide.{key}"] for key in ("mpp-x", "objective-power")]
        assert list(map(float, notes)) == [0.499, 20]
        full, half = (
            np.array(file.read_region((0, 0), n, file.level_dimensions[n]), int)[..., :3]
            for n in (0, 1)
        )
    allowed = 1.5 if "jpeg" in compression else 0
    assert np.abs(full - TISSUE).mean() <= allowed
    assert np.abs(half - TISSUE.reshape(300, 2, 550, 2, 3).mean((1, 3))).mean() <= allowed + 0.5
    source = open_source(path)
    assert (source.info.name, source.info.scale("y").step) == ("liver", pytest.approx(0.499))
    assert source.reduced(500).info.shape[3:] == (300, 550) and len(source.series) == 1


def test_a_slide_with_no_known_objective_and_a_profile(tmp_path):
    source = slide(tmp_path, None, resolution=(4e4, 4e4), resolutionunit=3, iccprofile=b"x" * 200)
    path = copy(source, tmp_path / "out.tif")
    with openslide.OpenSlide(path) as file:
        assert (file.level_count, float(file.properties["openslide.mpp-y"])) == (3, 0.25)
    with tifffile.TiffFile(path) as file:
        assert (len(file.series[0].levels), file.pages.first.iccprofile) == (3, b"x" * 200)


@pytest.mark.parametrize("description", [APERIO, None])
def test_the_mask_of_a_slide_is_no_level(tmp_path, description):
    valid = TISSUE[..., 0] > 118
    source = slide(tmp_path, description)
    tifffile.imwrite(f"{source}.msk", valid.astype("u1") * 255)
    path = copy(source, tmp_path / "out.tif")
    with openslide.OpenSlide(path) as file:
        assert file.level_count == 3
    with rasterio.open(path) as file:
        np.testing.assert_array_equal(file.read_masks(1) > 0, valid)
    np.testing.assert_array_equal(tilerestore.open(path).valid, valid)


@pytest.mark.parametrize("name", ["out.ome.tif", "out.tif"])
@pytest.mark.parametrize("bands", [1, 2, 3])
def test_jpeg_is_smaller_at_a_lower_quality(tmp_path, name, bands):
    truth = np.moveaxis(TISSUE[:, :530, :bands], -1, 0)
    source, sizes = write_geo(tmp_path / "in.tif", truth, **UTM), []
    for compression in ("deflate", "jpeg:60", "jpeg"):
        path = copy(source, tmp_path / name, compression=compression, overwrite=True)
        sizes.append(path.stat().st_size)
    assert sizes[0] > 1.5 * sizes[2] > 2 * sizes[1]
    assert np.abs(everything(path)[0, :, 0] - truth.astype(int)).mean() < 2
    if name == "out.tif":
        assert cog_validate(path, quiet=True) == (True, [], [])
        with rasterio.open(path) as file:
            assert np.abs(file.read() - truth.astype(int)).mean() < 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"compression": "jpeg", "dtype": "uint16"}, "uint8"),
        ({"compression": "jpeg", "nodata": 0}, "nodata"),
        ({"compression": "jpeg:0"}, "1 to 100"),
        ({"compression": "jpeg:high"}, "1 to 100"),
    ],
)
def test_jpeg_is_refused_where_it_would_harm(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        copy(slide(tmp_path), tmp_path / "out.tif", **options)


@pytest.mark.parametrize(("dtype", "bands"), [("uint8", 3), ("float32", 2), ("int16", 6)])
def test_gdal_knows_a_cog_and_has_no_complaint(tmp_path, caplog, dtype, bands):
    truth = noise((bands, 601, 530), dtype)
    path = copy(write_geo(tmp_path / "in.tif", truth, **UTM), tmp_path / "out.tif")
    with caplog.at_level(logging.WARNING), rasterio.open(path) as file:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        np.testing.assert_allclose(file.read(), truth, rtol=1e-4)
        np.testing.assert_array_equal(
            file.read(window=((590, 601), (520, 530))), file.read()[:, 590:, 520:]
        )
    assert not caplog.records and cog_validate(path, quiet=True) == (True, [], [])


@pytest.mark.parametrize("names", [["a"], ["ab"], [None]])
def test_gdal_metadata_ends_in_one_nul(tmp_path, names):
    notes = {"axes": "YX", "Channel": {"Name": names} if names[0] else {}}
    tifffile.imwrite(tmp_path / "in.ome.tif", noise((20, 30)), metadata=notes)
    with tifffile.TiffFile(copy(tmp_path / "in.ome.tif", tmp_path / "out.ome.tif")) as file:
        tag = file.pages.first.tags["GDAL_METADATA"]
        file.filehandle.seek(tag.valueoffset)
        assert file.filehandle.read(tag.count).count(b"\0") == 1


@pytest.fixture
def nuclei(tmp_path):
    """One named channel, with true zeros and a chunk that holds nothing else."""
    truth = noise((2, 530, 600)) - 1
    truth[:, :512, :512] = 0
    notes = {"axes": "ZYX", "Channel": {"Name": ["DAPI"]}, "PhysicalSizeX": 0.1}
    tifffile.imwrite(tmp_path / "in.ome.tif", truth, metadata=notes)
    return tmp_path / "in.ome.tif", truth


@pytest.mark.parametrize("compression", ["deflate", "zstd", "lzw"])
@pytest.mark.parametrize("tile", [256, 512])
def test_a_tile_is_encoded_once(nuclei, tmp_path, monkeypatch, compression, tile):
    calls, encode = [], Coding.encode
    monkeypatch.setattr(Coding, "encode", lambda *given: calls.append(1) or encode(*given))
    path = copy(nuclei[0], tmp_path / "out.ome.tif", compression=compression, tile=tile)
    with tifffile.TiffFile(path) as file:
        full, half = file.series[0].levels
        assert len(calls) == sum(len(page.dataoffsets) for page in (*full, *half))
        np.testing.assert_array_equal(full.asarray(), nuclei[1])
        means = nuclei[1].reshape(2, 265, 2, 300, 2).mean((2, 4))
        np.testing.assert_allclose(half.asarray(), means, atol=0.5)


def test_chunks_as_version_1_stored_them_are_exported(nuclei, tmp_path, monkeypatch):
    def write_as_before(sink, *given):
        Pyramid(sink.folder, sink.info, sink.levels).write(*given)

    monkeypatch.setattr(ExportSink, "write", write_as_before)
    path = copy(nuclei[0], tmp_path / "out.ome.tif")
    np.testing.assert_array_equal(tifffile.imread(path), nuclei[1])


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr_py_sees_the_name_the_scale_and_the_levels(nuclei, tmp_path, version):
    path = copy(nuclei[0], tmp_path / "out.zarr", zarr_version=version)
    node = next(Reader(parse_url(path))())
    assert [level.shape for level in node.data] == [(1, 2, 530, 600), (1, 2, 265, 300)]
    assert node.metadata["channel_names"] == ["DAPI"]
    assert node.metadata["coordinateTransformations"][1][0]["scale"][-1] == 0.2
    np.testing.assert_array_equal(node.data[0][0], nuclei[1])
    assert tilerestore.open(path).dims == ("z", "y", "x")
    assert open_source(path).info.scale("x") == Scale(0.1, 0, "micrometer")


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_zeros_stay_zeros_in_xarray(nuclei, tmp_path, version):
    path = copy(nuclei[0], tmp_path / "out.zarr", zarr_version=version)
    with warnings.catch_warnings(action="error"):
        image = xr.open_zarr(path, drop_variables=["1"], decode_coords="all")["0"]
    np.testing.assert_array_equal(image[0], nuclei[1], strict=True)


def test_version_04_declares_no_fill_and_so_stores_every_chunk(nuclei, tmp_path):
    source = write_geo(tmp_path / "in.tif", nuclei[1][:1], nuclei[1][0] > 0, **UTM)
    group = zarr.open_group(copy(source, tmp_path / "out.zarr", zarr_version="0.4"), mode="r")
    for name in ("0", "1", "valid/0", "spatial_ref"):
        assert group[name].fill_value is None
        assert group[name].nchunks_initialized == group[name].nchunks
    with rasterio.open(f'ZARR:"{tmp_path}/out.zarr":/0') as file:
        assert file.nodata is None


@pytest.mark.parametrize("name", ["out.zarr", "out.ome.tif"])
def test_display_ranges_are_kept(tmp_path, name):
    notes = {"axes": "CYX", "Ranges": (5, 90, 10, 50)}
    tifffile.imwrite(tmp_path / "in.tif", noise((2, 20, 30)), imagej=True, metadata=notes)
    path = copy(tmp_path / "in.tif", tmp_path / name)
    assert [c.display_range for c in open_source(path).info.channels] == [(5, 90), (10, 50)]
    if path.is_dir():
        assert next(Reader(parse_url(path))()).metadata["contrast_limits"] == [[5, 90], [10, 50]]
