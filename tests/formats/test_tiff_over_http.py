import pickle

import numpy as np
import pytest
import rasterio
import tifffile
from servers import web
from tiff_files import UTM, everything, noise, write_geo

from tilerestore.core.windows import whole
from tilerestore.formats.registry import open_source

__all__ = ["web"]


@pytest.mark.parametrize(
    "options", [{}, {"tile": (64, 64)}, {"tile": (64, 64), "compression": "zstd"}]
)
def test_a_window_takes_few_and_small_requests(web, options):
    url, sent = web.url, web.sent
    truth = noise((1024, 1024))
    tifffile.imwrite(web.folder / "a.tif", truth, **options)
    source = pickle.loads(pickle.dumps(open_source(f"{url}/a.tif")))
    source.read(whole((1, 1, 1, 1, 1)))
    assert sum(sent) < 300_000
    sent.clear()
    part = source.read((*whole((1, 1, 1)), slice(500, 600), slice(100, 200)))
    np.testing.assert_array_equal(part.squeeze(), truth[500:600, 100:200])
    assert len(sent) <= 9
    assert sum(sent) < 300_000


def test_georeferencing_and_sidecars_come_too(web):
    mask = noise((40, 50)) > 30
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
        write_geo(
            web.folder / "a.tif", noise((2, 40, 50)), mask, profile="BASELINE", nodata=3, **UTM
        )
    remote, local = open_source(f"{web.url}/a.tif"), open_source(web.folder / "a.tif")
    assert remote.info == local.info
    assert (remote.info.nodata, remote.info.georeference.transform[0]) == (3, 10)
    np.testing.assert_array_equal(remote.read_mask(whole(remote.info.shape)).squeeze(), mask)


def test_jpeg_2000(web):
    path = write_geo(web.folder / "a.jp2", noise((1, 40, 50)), driver="JP2OpenJPEG", **UTM)
    np.testing.assert_array_equal(everything(f"{web.url}/a.jp2"), everything(path))
