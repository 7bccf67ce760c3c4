import base64
import json
import math
import re
import shlex

import imagecodecs
import numpy as np
import pytest
from click.testing import CliRunner

from tilerestore.cli.entry import tilerestore
from tilerestore.preview import timing, variants


class Page:
    """A page's data, read without a browser."""

    def __init__(self, path):
        self.path, self.text = path, path.read_text("utf-8")
        self.data = json.loads(re.search(r'application/json">(.*?)</script>', self.text)[1])

    def __getattr__(self, key):
        return self.data[key]

    @staticmethod
    def picture(url):
        return imagecodecs.png_decode(base64.b64decode(url.partition(",")[2]))

    def assert_shows(self, spot, urls, image):
        """`image` is c-z-y-x, with NaN for nodata."""
        box = spot["box"]
        y, x = (slice(box[a], box[a] + box[n]) for a, n in (("y", "height"), ("x", "width")))
        volumes = image[:, spot["z"] : spot["z"] + spot["depth"], y, x]
        for url, (black, white), volume in zip(urls, spot["scales"], volumes, strict=True):
            section = [volume[:, spot["row"]]] * (spot["depth"] > 1)
            stack_views = np.concatenate([*volume[spot["planes"]], *section])
            expected = 255 * np.clip((stack_views - black) / (white - black), 0, 1)
            grey, *alpha = np.moveaxis(np.atleast_3d(self.picture(url)), -1, 0)
            shown = np.where(alpha[0] if alpha else True, grey, np.nan)
            np.testing.assert_allclose(shown, expected, atol=0.51)


def _run(command):
    words = shlex.split(command)[1:] if isinstance(command, str) else list(map(str, command))
    CliRunner().invoke(tilerestore, [*words, "--quiet"], catch_exceptions=False)


@pytest.fixture(scope="session")
def run():
    return _run


@pytest.fixture(scope="session")
def read_page():
    return Page


@pytest.fixture(scope="session")
def preview():
    """With no time limit, and so with only the alternatives that a test names."""

    def make(source, *options, others=("wiener",), steps=(), widths=(), seconds=math.inf):
        output = source.with_name("look.html")
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(timing, "SECONDS", seconds)
            patch.setattr(variants, "OTHER_METHODS", others)
            patch.setattr(variants, "STEPS", steps)
            patch.setattr(variants, "WIDTH_STEPS", widths)
            _run(["preview", source, output, *options])
        return Page(output)

    return make
