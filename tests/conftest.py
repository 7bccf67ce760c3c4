import contextlib
import os

# No test may ask a cloud's instance-metadata service for credentials.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ["AWS_CONFIG_FILE"] = os.environ["AWS_SHARED_CREDENTIALS_FILE"] = os.devnull
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
import scenes
import tifffile
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

# A pytest plugin may have loaded BLAS before the variable above was set.
threadpool_limits(1, "blas")

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def pixels():
    """A blurred and noisy uint16 scene whose sides are no multiple of any tile."""
    blurred = scenes.degrade(scenes.textured((601, 513)), scenes.gaussian(1.5, 1.5))
    rounded = blurred.round().astype("uint16")
    rounded.flags.writeable = False
    return rounded


@pytest.fixture
def mosaic(pixels, tmp_path):
    tifffile.imwrite(tmp_path / "mosaic.tif", pixels, tile=(128, 128))
    return tmp_path / "mosaic.tif"


@pytest.fixture(scope="session")
def links(tmp_path_factory):
    """Skips a test where no symbolic link can be made, as for most users of Windows."""
    link = tmp_path_factory.mktemp("links") / "link"
    with contextlib.suppress(OSError):
        link.symlink_to(__file__)
    if not link.is_symlink():
        pytest.skip("symbolic links cannot be made here")
