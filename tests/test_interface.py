"""What is promised to programs: the names, and a quick start."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from running import WIENER_FLAGS

import tilerestore
from tilerestore.methods.registry import METHODS, options_of
from tilerestore.options.table import COMMON_OPTIONS, OPTIONS, RECIPE_OPTIONS, flag

ROOT = Path(__file__).parents[1]
HEAVY = {"zarr", "rasterio", "xarray", "distributed", "dask.array", "rich"} | {
    f"scipy.{name}" for name in ("optimize", "signal", "ndimage")
}


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "tilerestore", *map(str, arguments)]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return set(re.findall(r"\| +([\w.]+)$", log, re.MULTILINE))


def test_help_loads_no_numerical_library():
    modules = imported_by("restore", "--help")
    assert "click" in modules and "numpy" not in modules


def test_the_main_path_loads_only_what_it_needs(mosaic, tmp_path):
    modules = imported_by("restore", mosaic, tmp_path / "out.zarr", *WIENER_FLAGS)
    assert "dask" in modules and not modules & HEAVY


@pytest.mark.parametrize("method", ["wiener", "sar"])
def test_a_small_job_needs_no_compiler(mosaic, tmp_path, method):
    flags = ("--psf", "gaussian:1.5", "--method", method)
    modules = imported_by("restore", mosaic, tmp_path / "out.ome.tif", *flags)
    assert not modules & {"numba", "llvmlite"}


@pytest.mark.parametrize("name", [name for name in tilerestore.__all__ if name[0] != "_"])
def test_every_public_name_is_documented(name):
    assert getattr(tilerestore, name).__doc__
    assert f"`{name}" in (ROOT / "docs/reference.md").read_text("utf-8")


def test_the_methods_options_are_those_of_the_table_and_of_the_manual():
    used = {name for method in METHODS for name in options_of(method)}
    assert used == RECIPE_OPTIONS.keys() - {"psf", "method", *COMMON_OPTIONS}
    manual = "".join(page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md"))
    assert [name for name in OPTIONS if flag(name) not in manual] == []
