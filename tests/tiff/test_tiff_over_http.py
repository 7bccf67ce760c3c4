import pickle
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import rasterio
import tifffile
from tiff_files import UTM, everything, noise, write_geo

from tilerestore.formats import open_source
from tilerestore.windows import whole


@pytest.fixture
def served(tmp_path):
    """The URL of `tmp_path`, and the length of each answer."""
    sent = []

    class Ranges(BaseHTTPRequestHandler):
        def do_GET(self):
            file = tmp_path / self.path.lstrip("/")
            if not file.is_file():
                return self.send_error(404)
            content = file.read_bytes()
            first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
            part = content[first : last + 1]
            sent.append(len(part))
            self.send_response(206)
            self.send_header(
                "Content-Range", f"bytes {first}-{first + len(part) - 1}/{len(content)}"
            )
            self.send_header("Content-Length", str(len(part)))
            self.end_headers()
            return self.wfile.write(part)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Ranges) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{server.server_port}", sent
        server.shutdown()


@pytest.mark.parametrize(
    "options", [{}, {"tile": (64, 64)}, {"tile": (64, 64), "compression": "zstd"}]
)
def test_a_window_takes_few_and_small_requests(tmp_path, served, options):
    url, sent = served
    truth = noise((1024, 1024))
    tifffile.imwrite(tmp_path / "a.tif", truth, **options)
    source = pickle.loads(pickle.dumps(open_source(f"{url}/a.tif")))
    source.read(whole((1, 1, 1, 1, 1)))
    assert sum(sent) < 300_000
    sent.clear()
    part = source.read((*whole((1, 1, 1)), slice(500, 600), slice(100, 200)))
    np.testing.assert_array_equal(part.squeeze(), truth[500:600, 100:200])
    assert len(sent) <= 9
    assert sum(sent) < 300_000


def test_georeferencing_and_sidecars_come_too(tmp_path, served):
    mask = noise((40, 50)) > 30
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
        write_geo(tmp_path / "a.tif", noise((2, 40, 50)), mask, profile="BASELINE", nodata=3, **UTM)
    remote, local = open_source(f"{served[0]}/a.tif"), open_source(tmp_path / "a.tif")
    assert remote.info == local.info
    assert (remote.info.nodata, remote.info.georeference.transform[0]) == (3, 10)
    np.testing.assert_array_equal(remote.read_mask(whole(remote.info.shape)).squeeze(), mask)


def test_jpeg_2000(tmp_path, served):
    path = write_geo(tmp_path / "a.jp2", noise((1, 40, 50)), driver="JP2OpenJPEG", **UTM)
    np.testing.assert_array_equal(everything(f"{served[0]}/a.jp2"), everything(path))
