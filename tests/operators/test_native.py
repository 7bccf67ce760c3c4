"""Kernels that are loaded without Numba."""

import os
import subprocess
import sys

import numpy as np
import pytest

from tilerestore.operators.compiled import native

SCRIPT = """
import sys, numpy as np
from tilerestore.operators.compiled import native
values, state = np.array([4.0, 0, 0, 10]), np.array([1, 2, 2, 1], np.uint8)
native.run("holes:grow", values, state, np.array([-1, 1]), np.array([1, 2]), 2)
assert values.tolist() == [4, 4, 10, 10]
print("numba" in sys.modules)
"""


def imports_numba(cache):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    command = [sys.executable, "-c", SCRIPT]
    return "True" in subprocess.check_output(command, env=environment, text=True)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere every call goes through Numba")
def test_only_the_first_run_imports_numba_and_a_damaged_file_is_made_again(tmp_path):
    assert imports_numba(tmp_path)
    assert not imports_numba(tmp_path)
    (file,) = tmp_path.glob("*.bin")
    file.write_bytes(file.read_bytes()[:-100])
    assert imports_numba(tmp_path)


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path):
    (tmp_path / "file").touch()
    assert imports_numba(tmp_path / "file" / "cache")


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere every call goes through Numba")
def test_a_package_that_cannot_be_written_to_uses_the_users_cache(tmp_path, monkeypatch):
    (tmp_path / "__pycache__").touch()
    monkeypatch.setattr(native, "FOLDER", tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(native, "_sources", list)
    weights, depths = np.array([1, 1, 5, 0, 0], "int32"), np.zeros(5, "int32")
    native.run("huffman:code_lengths", weights, depths)
    assert depths[:3].tolist() == [2, 2, 1]
    assert list(tmp_path.glob("tilerestore/*.bin"))


def test_an_array_with_gaps_is_refused():
    with pytest.raises(TypeError, match="contiguous"):
        native.run("holes:grow", np.zeros(8)[::2])
