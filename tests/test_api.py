"""The public functions: their keywords, types, docstrings and progress."""

import doctest
import inspect
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from running import WIENER

import tilerestore
from tilerestore import InputError, Pipeline, PsfResult, restore, restore_file
from tilerestore.options.table import OPTIONS

PUBLIC = [getattr(tilerestore, name) for name in tilerestore.__all__ if name[0] != "_"]
PUBLIC += [Pipeline.from_file, Pipeline.run, PsfResult.save]
FOR_FILES = "series levels compression zarr_version report overwrite scheduler dry_run quiet"


def test_the_keywords_are_the_options_of_the_table():
    def names(function):
        return set(inspect.signature(function).parameters)

    options = {*OPTIONS, "channels", "progress"}
    assert names(restore_file) == options | {"source", "output"}
    assert names(Pipeline.run) == options | {"self"}
    assert names(restore) == options - set(FOR_FILES.split()) | {"image"}


def test_a_wrong_keyword_gets_a_helpful_error(pixels):
    for call in (
        lambda **options: restore(pixels, "delta", **options),
        lambda **options: restore_file("a.tif", "b.tif", "delta", **options),
        Pipeline("a.tif", "b.tif", WIENER).run,
    ):
        with pytest.raises(InputError, match="Did you mean 'strength'"):
            call(strenght=2)
    with pytest.raises(InputError, match="'levels' does not apply here"):
        restore(pixels, "delta", levels=2)


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__qualname__)
def test_the_docstring_is_complete_and_its_example_runs(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(public)
    if inspect.isroutine(public):
        signature = inspect.signature(public)
        sections = ["Parameters", "Raises"] + ["Returns"] * bool(signature.return_annotation)
        assert [title for title in sections if f"\n{title}\n---" not in text] == []
        entries = {name for line in text.splitlines() for name in line.split(", ")}
        assert signature.parameters.keys() - entries <= {"self"}
    names = {"np": np, "tilerestore": tilerestore, "invert": tilerestore.invert}
    example = doctest.DocTestParser().get_doctest(text, names, public.__qualname__, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed


def test_a_type_checker_knows_the_results_and_the_keywords(tmp_path):
    (tmp_path / "program.py").write_text("""
from typing import Any, assert_type
import dask.array, numpy as np, xarray
from numpy.typing import NDArray
from tilerestore import psf_model, restore, restore_file

def use(a: NDArray[np.uint16], x: xarray.DataArray, d: dask.array.Array) -> None:
    assert_type(restore(a, psf_model("airy:3"), strength=2, tile=(8, 8)), NDArray[Any])
    assert_type(restore(x, a, region={"y": (0, 4)}), xarray.DataArray)
    assert_type(restore(d, "delta"), dask.array.Array)
    restore(a, "delta", levels=2)  # type: ignore[call-overload]
    restore_file("a", "b", strength="high")  # type: ignore[arg-type]
""")
    flags = ["--warn-unused-ignores", "--follow-imports=silent"]
    command = [sys.executable, "-m", "mypy", *flags, tmp_path / "program.py"]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize("blend", ["crop", "feather"])
def test_progress_counts_every_tile_of_an_array(pixels, blend):
    calls = []
    restore(pixels[:128, :128], **WIENER, tile=64, blend=blend, progress=lambda *c: calls.append(c))
    assert calls[:5] == [("restoring", done, 4) for done in range(5)]
    assert calls[-1][1] == calls[-1][2]


def test_progress_can_stop_a_job_which_then_resumes(mosaic, tmp_path):
    def stop(stage, done, total):
        if done == 2:
            raise LookupError

    job, calls = {"output": tmp_path / "o.zarr", "tile": 64, "workers": 1, **WIENER}, []
    with pytest.raises(LookupError):
        restore_file(mosaic, **job, progress=stop)
    report = restore_file(mosaic, **job, progress=lambda *call: calls.append(call))
    assert calls[0] == ("restoring", 2, report.tiles)
    assert ("restoring", report.tiles, report.tiles) in calls
