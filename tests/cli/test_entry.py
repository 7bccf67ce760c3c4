"""What reaches the terminal when things go wrong."""

import os
import subprocess
import sys

import numpy as np
import pytest
import tifffile
from running import WIENER_FLAGS, cli

FAILING = """
import tilerestore.jobs.running
from tilerestore.cli import main

def fail(*_):
    raise {}

tilerestore.jobs.running.stage_input = fail
main()
"""


@pytest.mark.parametrize(
    ("error", "status", "words"),
    [
        ("MemoryError()", 1, "ran out of memory"),
        ("""RuntimeError("can't start new thread")""", 1, "ran out of memory"),
        ("OSError('262144 requested and 195616 written')", 2, "no space left"),
    ],
)
def test_a_lack_of_memory_or_disk_is_a_message(mosaic, tmp_path, error, status, words):
    command = [sys.executable, "-c", FAILING.format(error), "restore", mosaic, tmp_path / "a.tif"]
    done = subprocess.run([*command, *WIENER_FLAGS], capture_output=True, text=True)
    assert done.returncode == status and words in done.stderr and "Traceback" not in done.stderr


def test_a_greek_name_survives_a_narrow_pipe(tmp_path):
    metadata = {"axes": "CYX", "Channel": {"Name": ["DAPI", "α-tubulin"]}}
    tifffile.imwrite(tmp_path / "a.ome.tif", np.ones((2, 8, 8), "u2"), metadata=metadata)
    done = cli("info", tmp_path / "a.ome.tif", env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert done.returncode == 0 and r"\u03b1-tubulin" in done.stdout


@pytest.mark.skipif(os.name == "nt", reason="Windows allows no such name")
@pytest.mark.parametrize("last", [[], ["--report", "b\x1b[5m.txt"]])
def test_an_escape_in_a_name_stays_text(mosaic, tmp_path, last):
    done = cli("restore", mosaic, tmp_path / "a\x1b[5m.tif", *WIENER_FLAGS, *last)
    assert "[5m" in done.stderr and "\x1b" not in done.stdout + done.stderr
