import re
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
EXPECTED = {
    "cluster.py": r"\d+ tiles, cluster: True",
    "geotiff_with_nodata.py": r"EPSG:32615, same collar: True",
    "lazy_xarray.py": r"corner: \{'c': 3, 'y': 81, 'x': 121\}",
    "numpy_array.py": r"improvement: [3-9]\.\d dB",
    "pipeline_with_step.py": r"field1.zarr: brightest 1?\d{3}\n",
    "samples.py": r"Wrote cells.tif",
    "stack_with_beads.py": r"improvement: ([3-9]|\d\d)\.\d dB",
}


@pytest.mark.parametrize("name", sorted(path.name for path in EXAMPLES.glob("*.py")))
def test_example(name, tmp_path):
    done = subprocess.run(
        [sys.executable, EXAMPLES / name], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert re.search(EXPECTED[name], done.stdout), done.stdout
