import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import rasterio
import tifffile
from tiff_files import UTM, everything, noise, write_geo

from tilerestore.core.windows import whole
from tilerestore.errors import InputError
from tilerestore.formats.registry import open_source

LOWEST = float(np.finfo("float32").min)


@pytest.mark.parametrize(
    ("dtype", "text", "value"),
    [
        ("i2", "-9999.0", -9999),
        ("f4", "-3.4028234663852886e+38", LOWEST),
        ("f4", "0.1", float(np.float32(0.1))),
        ("u8", str(2**64 - 1), 2**64 - 1),
        ("u2", "-9999", None),
        ("u2", None, None),
    ],
)
def test_the_nodata_tag(tmp_path, dtype, text, value):
    tags = [(42113, "s", 0, text, True)] if text else []
    tifffile.imwrite(tmp_path / "a.tif", noise((8, 9), dtype), extratags=tags)
    assert open_source(tmp_path / "a.tif").info.nodata == value


def test_nodata_declared_with_too_few_digits(tmp_path):
    tags = [(42113, "s", 0, "-3.40282e+38", True)]
    tifffile.imwrite(tmp_path / "a.tif", np.float32([[LOWEST, 1], [2, 3]]), extratags=tags)
    assert everything(tmp_path / "a.tif").flat[0] == open_source(tmp_path / "a.tif").info.nodata


@pytest.mark.parametrize("internal", [True, False])
def test_masks_inside_and_beside(tmp_path, internal):
    mask = noise((40, 50)) > 30
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal):
        path = write_geo(tmp_path / "a.tif", noise((3, 40, 50), "u1"), mask, **UTM)
    source = open_source(path)
    window = (*whole((1, 3, 1)), slice(3, 31), slice(9, 50))
    np.testing.assert_array_equal(source.read_mask(window)[0, 0, 0], mask[window[3:]], strict=True)
    assert len(source.files()) == 2 - internal


def test_a_world_file_places_a_plain_tiff(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", noise((8, 9)))
    before = open_source(tmp_path / "a.tif").fingerprint()
    (tmp_path / "a.tfw").write_text("2\n0\n0\n-2\n101\n199\n")
    source = open_source(tmp_path / "a.tif")
    assert source.info.georeference.transform == (2, 0, 100, 0, -2, 200)
    assert source.fingerprint() != before


def test_pages_that_gdal_cannot_open_keep_their_place(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif", byteorder=">") as file:
        for shape, west in (((32, 32), 100), ((32, 48, 3), 200)):
            tags = [(33550, "d", 3, (2, 2, 0)), (33922, "d", 6, (0, 0, 0, west, 50, 0))]
            file.write(noise(shape, "u1"), compression="jpeg2000", extratags=tags)
    for series, west in enumerate((100, 200)):
        geo = open_source(tmp_path / "a.tif", series=series).info.georeference
        assert geo.transform == (2, 0, west, 0, -2, 50)


def test_lerc_keeps_nan(tmp_path):
    truth = np.float32([[[1, np.nan], [2, 3]]])
    path = write_geo(tmp_path / "a.tif", truth, compress="lerc", **UTM)
    np.testing.assert_array_equal(everything(path)[0, 0], truth)


def test_a_colour_that_stands_for_nodata(tmp_path):
    pixels = noise((3, 8, 9), "u1")
    pixels[:, :2], pixels[0, 5] = 0, 0
    path = write_geo(tmp_path / "a.tif", pixels, **UTM)
    with rasterio.open(path, "r+") as file:
        file.update_tags(NODATA_VALUES="0 0 0")
    mask = open_source(path).read_mask(whole((1, 3, 1, 8, 9)))
    np.testing.assert_array_equal(mask[0, 0, 0], pixels.any(axis=0))


@pytest.fixture
def mosaic(tmp_path):
    sources = ""
    for n in range(2):
        write_geo(tmp_path / f"{n}.tif", noise((1, 20, 30), seed=n), **UTM)
        size = 'yOff="0" xSize="30" ySize="20"'
        sources += (
            f'<SimpleSource><SourceFilename relativeToVRT="1">{n}.tif</SourceFilename>'
            f'<SourceBand>1</SourceBand><SrcRect xOff="0" {size}/>'
            f'<DstRect xOff="{40 * n}" {size}/></SimpleSource>'
        )
    (tmp_path / "a.vrt").write_text(
        '<VRTDataset rasterXSize="70" rasterYSize="20"><SRS>EPSG:32633</SRS>'
        '<GeoTransform>5, 10, 0, 7, 0, -10</GeoTransform><VRTRasterBand dataType="UInt16" band="1">'
        f"<NoDataValue>0</NoDataValue>{sources}</VRTRasterBand></VRTDataset>"
    )
    return tmp_path / "a.vrt"


def test_a_mosaic_from_several_threads(mosaic):
    source = pickle.loads(pickle.dumps(open_source(mosaic)))
    rows = [(*whole((1, 1, 1)), slice(y, y + 1), slice(0, 70)) for y in range(20)]
    with ThreadPoolExecutor(4) as pool:
        pixels = np.vstack([row[0, 0, 0] for row in pool.map(source.read, rows)])
    source.close()
    expected = np.hstack([noise((20, 30)), np.zeros((20, 10)), noise((20, 30), seed=1)])
    np.testing.assert_array_equal(pixels, expected)
    assert (source.info.nodata, source.info.georeference.transform) == (0, (10, 0, 5, 0, -10, 7))
    assert sorted(file.name for file in source.files()) == ["0.tif", "1.tif", "a.vrt"]


def test_a_mosaic_with_a_member_cut_or_missing(mosaic):
    member = mosaic.with_name("1.tif")
    member.write_bytes(member.read_bytes()[:-99])
    with pytest.raises(InputError, match=r"1\.tif is truncated"):
        open_source(mosaic)
    member.unlink()
    with pytest.raises(InputError, match=r"1\.tif is missing"):
        open_source(mosaic)


def test_jpeg_2000(tmp_path):
    truth = noise((2, 40, 50))
    lossless = {"reversible": True, "quality": 100}
    path = write_geo(tmp_path / "a.jp2", truth, driver="JP2OpenJPEG", **lossless, **UTM)
    np.testing.assert_array_equal(everything(path)[0, :, 0], truth)
    assert rasterio.CRS.from_wkt(open_source(path).info.georeference.crs) == UTM["crs"]
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(InputError, match="truncated"):
        open_source(path)
