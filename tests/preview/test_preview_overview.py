"""The overview reads a bounded amount, and the patches land where there is something to see."""

import math

import numpy as np
import pytest
import scenes
import tifffile

from tilerestore.core.windows import shape_of, whole
from tilerestore.formats.common.metadata import ImageInfo
from tilerestore.formats.registry import open_source
from tilerestore.preview import overview
from tilerestore.preview.layers import Layer
from tilerestore.preview.patches import choose_spots
from tilerestore.preview.reading import read_cost
from tilerestore.runtime.executors import Threads

LAYERS = [Layer((1, 1, 1), (0, 0, 0))]


class Ramp:
    """A pixel holds its row's share of the height plus its column's of the width."""

    def __init__(self, shape, block):
        self.info = ImageInfo((1, 1, 1, *shape), np.dtype("float32"))
        self.block, self.cost = (1, 1, 1, *block), 0

    def reduced(self, side):
        return None

    def read(self, window):
        self.cost += read_cost(self, shape_of(window), False)
        axes = zip(window[3:], self.info.shape[3:], strict=True)
        y, x = (np.arange(s.start, s.stop, dtype="float32") / n for s, n in axes)
        return (y[:, None] + x)[None, None, None]


def look(source, area=None):
    return overview.overview_of(
        source, area or whole(source.info.shape), LAYERS, Threads.of(1), False
    )


@pytest.mark.parametrize(
    ("shape", "block"),
    [
        ((10**6, 10**6), (256, 256)),
        ((10**5, 20_000), (1, 1)),
        ((10**5, 20_000), (8, 20_000)),
        ((100, 10**7), (128, 128)),
        ((1500, 1100), (256, 256)),
    ],
)
def test_reads_are_bounded_and_land_in_the_right_cells(shape, block, monkeypatch):
    monkeypatch.setattr(overview, "MAX_BYTES", 2**25)
    source = Ramp(shape, block)
    picture = look(source).brightest[0]
    assert source.cost <= 2**25 and picture.size > 50
    y, x = ((np.arange(n) + 0.5) / n for n in picture.shape)
    np.testing.assert_allclose(picture, y[:, None] + x, atol=0.02)


def test_the_files_own_pyramid_is_used(tmp_path):
    with tifffile.TiffWriter(tmp_path / "in.ome.tif") as file:
        file.write(np.full((1100, 1100), 1, "uint8"), subifds=1, tile=(256, 256))
        file.write(np.full((550, 550), 2, "uint8"), subfiletype=1, tile=(256, 256))
    source = open_source(tmp_path / "in.ome.tif")
    assert (look(source).pixels == 2).all()
    assert (look(source, whole((1, 1, 1, 600, 600))).pixels == 1).all()


def test_the_first_patch_finds_the_one_object(tmp_path):
    image = np.random.default_rng(0).normal(100, 3, (1500, 2000)).astype("float32")
    image[1100:1220, 300:420] += scenes.textured((120, 120))
    image[:, 1500:] = np.nan
    np.save(tmp_path / "in.npy", image)
    source = open_source(tmp_path / "in.npy")
    seen = look(source)
    assert math.isclose(np.isnan(seen.pixels).mean(), 0.25, abs_tol=0.01)
    spot = choose_spots(source, seen.area, LAYERS, seen, 2, cost=1)[0]
    assert (image[spot.window[3:]] > 150).sum() > 0.95 * 120 * 120
