from dataclasses import dataclass, field, replace

import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from rasterio.crs import CRS

from tilerestore.core.windows import whole
from tilerestore.formats.common.cf import physical_scale
from tilerestore.formats.common.metadata import Channel, Georeference, ImageInfo, Objective, Scale
from tilerestore.formats.registry import open_source
from tilerestore.formats.xarray_view import describe_dataarray, to_dataarray

STACK = ImageInfo(
    (1, 2, 3, 8, 9),
    np.dtype("u2"),
    "czyx",
    scales={"z": Scale(0.5, 1, "micrometer"), "x": Scale(0.25, 7, "micrometer")},
    channels=(Channel("DAPI", emission_nm=461), Channel("GFP", emission_nm=509)),
    objective=Objective(1.4),
)
WKT = CRS.from_epsg(32633).to_wkt()
SCENE = ImageInfo((1, 2, 1, 8, 9), np.dtype("i2"), "yxc", nodata=-9, has_mask=True)


@dataclass
class Ramp:
    """A pixel is the sum of its indices, and valid where that is even."""

    info: ImageInfo
    block: tuple = (1, 1, 1, 512, 512)
    reads: list = field(default_factory=list)

    def read(self, window):
        self.reads.append(window)
        return sum(np.ogrid[window]).astype(self.info.dtype)

    def read_mask(self, window):
        return self.read(window) % 2 == 0


def test_lazy_with_physical_coordinates():
    source = Ramp(STACK)
    array = to_dataarray(source)
    assert (array.dims, source.reads) == (("c", "z", "y", "x"), [])
    assert array.z.values.tolist() == [1, 1.5, 2] and array.z.units == "micrometer"
    np.testing.assert_array_equal(array.sel(c="GFP", z=2)[::-3, 4], [14, 11, 8])
    assert describe_dataarray(array) == STACK


def test_a_slice_is_described_as_what_it_is():
    part = describe_dataarray(to_dataarray(Ramp(STACK)).sel(c="GFP")[1:2, :, 2::2])
    assert (part.axes, part.channels, part.objective) == (
        "zyx",
        STACK.channels[1:],
        STACK.objective,
    )
    assert part.scales == {"z": Scale(0.5, 1.5, "micrometer"), "x": Scale(0.5, 7.5, "micrometer")}


@pytest.mark.parametrize("transform", [(10, 0, 500, 0, -10, 4000), (8, 6, 500, 6, -8, 4000)])
def test_rioxarray_reads_it(transform):
    info = replace(SCENE, georeference=Georeference(WKT, transform))
    array = to_dataarray(Ramp(info))
    assert (array.rio.crs.to_epsg(), array.rio.nodata) == (32633, -9)
    assert array.rio.transform()[:6] == transform
    assert array.valid.chunks and array.valid[0, :3].values.tolist() == [True, False, True]
    back = describe_dataarray(array)
    assert (back.georeference, back.nodata, back.has_mask) == (info.georeference, -9, True)
    assert (physical_scale(back, "x").step, physical_scale(back, "x").unit) == (10, "meter")


@pytest.mark.filterwarnings("ignore:Consolidated")
def test_saved_by_xarray_and_opened_again(tmp_path):
    info = replace(SCENE, georeference=Georeference(WKT, (0.1, 0, 500, 0, -0.1, 4000)))
    array = to_dataarray(Ramp(info))[:, 2:]
    array.to_zarr(tmp_path / "a.zarr")
    source = open_source(tmp_path / "a.zarr")
    assert source.info.georeference.transform == pytest.approx((0.1, 0, 500, 0, -0.1, 3999.8))
    np.testing.assert_array_equal(source.read_mask(whole(source.info.shape))[0, 0, 0], array.valid)


def test_a_terapixel_makes_a_small_graph_and_small_reads():
    source = Ramp(ImageInfo((1, 1, 1, 10**6, 10**6), np.dtype("u1")))
    array = to_dataarray(source)
    assert array.data.npartitions < 70_000
    assert array[500_001, 500_002].values == 1_000_003 % 256
    assert len(source.reads) == 1


def test_foreign_dimensions():
    days = np.arange("2020-01-01", "2020-01-04", dtype="M8[D]")
    array = xr.DataArray(
        np.zeros((3, 2, 5, 6), ">f4"),
        {"time": days, "lat": ("lat", 50 - np.arange(5) / 4, {"units": "degrees_north"})},
        ("time", "member", "lat", "lon"),
        attrs={"missing_value": 1e20},
    )
    info = describe_dataarray(array)
    assert (info.axes, info.guessed, info.nodata) == ("tzyx", "z", float(np.float32(1e20)))
    assert info.scales == {"t": Scale(86400, 0, "second"), "y": Scale(-0.25, 50, "degree")}
    assert describe_dataarray(array, "tcyx").guessed == ""
