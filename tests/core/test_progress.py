"""Progress moves within a tile."""

import re

import numpy as np
import pytest
import scenes

import tilerestore
from tilerestore.core import progress


@pytest.mark.parametrize("method", ["richardson-lucy", "bounded", "moments"])
def test_a_lone_tile_shows_its_share(method, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(progress, "LOG_SECONDS", 0)
    np.save(tmp_path / "in.npy", scenes.degrade(scenes.textured((64, 64)), scenes.gaussian(1, 1)))
    tilerestore.restore_file(
        tmp_path / "in.npy",
        tmp_path / "out.zarr",
        "gaussian:1",
        method=method,
        iterations=6,
        quiet=False,
    )
    shares = list(map(int, re.findall(r"restoring: 0/1 tiles, (\d+)%", capsys.readouterr().err)))
    assert len(set(shares)) >= 3 and shares == sorted(shares) and shares[-1] < 100
