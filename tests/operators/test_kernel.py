"""Compiled loops are cached, announced when they compile, and work without a cache."""

import os
import subprocess
import sys

SCRIPT = """
from tilerestore.core.progress import announcements
from tilerestore.operators.compiled.kernel import kernel
{setup}
def double(x):
    return 2 * x
with announcements(quiet=False):
    print(kernel(double)(21))
"""
NO_FOLDER = """
from numba.core import caching
def refuse(self):
    raise PermissionError
caching._CacheLocator.ensure_cache_path = refuse
"""


def run(script):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(script.parent / "cache")}
    done = subprocess.run(
        [sys.executable, script], env=environment, capture_output=True, text=True, check=True
    )
    assert done.stdout == "42\n"
    return done.stderr


def test_only_the_first_run_compiles_and_says_so(tmp_path):
    script = tmp_path / "job.py"
    script.write_text(SCRIPT.format(setup=""))
    assert run(script).count("compiling") == 1
    assert run(script) == ""


def test_a_kernel_runs_where_no_cache_can_be_written(tmp_path):
    script = tmp_path / "job.py"
    script.write_text(SCRIPT.format(setup=NO_FOLDER))
    assert "compiling" in run(script)
    assert not list(tmp_path.rglob("*.nbi"))
