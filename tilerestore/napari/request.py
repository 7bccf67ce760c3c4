"""The widget's choices, as calls of the API and as a command."""

import os
import re
import shlex
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tilerestore
from tilerestore.napari.inputs import Input, Snapshot
from tilerestore.napari.levels import levels_of
from tilerestore.napari.tasks import Task
from tilerestore.napari.tiles import Tiles

OUTPUTS = (".zarr", ".tif", ".tiff")


@dataclass(frozen=True)
class Request:
    layer: Snapshot
    psf: str | Snapshot | None
    options: dict[str, Any]
    """Keywords of the API, without those that have their default."""

    def view(self, task: Task) -> list[Any]:
        """Fit the model, and return the levels of a lazy layer."""
        source = self._input(task)
        # The pixel type that a file would get, so that both show the same numbers.
        dtype = source.array.dtype
        options: dict[str, Any] = {"dtype": dtype.name} if dtype.kind in "iu" else {}
        with tempfile.TemporaryDirectory() as folder:
            psf = self._psf_in(Path(folder), task)
            task.advance("fitting")
            restored = tilerestore.restore(source.array, psf, **(options | self.options))
        task.messages.put(narrow(restored.encoding["fitted"]))
        task.check()
        levels = levels_of(source, Tiles(restored.data))
        task.check()
        return levels

    def to_file(self, output: Path, overwrite: bool, task: Task) -> None:
        if not output.parent.is_dir():
            raise tilerestore.InputError(f"There is no folder {output.parent}. Choose another.")
        if not output.name.lower().endswith(OUTPUTS):  # Known before a layer is copied.
            raise tilerestore.InputError(
                f"{output.name} does not say its format. End it in .zarr, .ome.tif or .tif."
            )
        task.advance("reading the layer")
        source = self._input(task).verified()
        path = source.file(output.parent, task.advance)
        if source.stored is None:
            task.messages.put(f"No file holds this layer as it is, so it was copied to {path}.")
        elif "c" in source.stored.coords and "c" not in source.stored.dims:
            task.messages.put(f"This layer is one channel of {path}. All of them are restored.")
        options = {"psf": self._psf_in(output.parent, task), **self.options, "overwrite": overwrite}
        options = {name: value for name, value in options.items() if value}
        task.command = command(path, str(output), options)
        task.advance("fitting")
        report = tilerestore.restore_file(path, output, progress=task.advance, **options)
        task.messages.put(narrow(str(report)))

    def _input(self, task: Task) -> Input:
        source = Input.of(self.layer, self.options.get("axes"))
        if source.array.sizes.get("rgb") == 4:
            task.messages.put(
                "Warning: No file says that the fourth channel is alpha, so it is restored too."
            )
        return source

    def _psf_in(self, folder: Path, task: Task) -> str | None:
        """A layer goes as a file, which keeps its voxel size and can be named in a command."""
        if not isinstance(self.psf, Snapshot):
            return self.psf
        psf = Input.of(self.psf).verified()
        is_part = psf.stored is not None and "c" in set(psf.stored.coords) - set(psf.stored.dims)
        return (Input(psf.layer, psf.array) if is_part else psf).file(folder, task.advance)


def narrow(table: str) -> str:
    """The dock has no room for a table's columns."""
    return "\n".join(re.sub(" {2,}", ": ", row.strip(), count=1) for row in table.splitlines())


def command(
    source: str, output: str, options: dict[str, Any], powershell: bool = os.name == "nt"
) -> str:
    words = ["tilerestore", "restore", source, output]
    for name, value in options.items():
        words += [f"--{name}"] if value is True else [f"--{name}", str(value)]
    return " ".join(map(_for_powershell if powershell else shlex.quote, words))


def _for_powershell(word: str) -> str:
    """PowerShell takes curly quotes for straight ones, and doubling escapes either."""
    if re.fullmatch(r"[\w:./\\-]+", word, re.ASCII):
        return word
    return "'" + re.sub("['‘’‚‛]", r"\g<0>\g<0>", word) + "'"
