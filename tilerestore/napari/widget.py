"""The dock widget."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import napari
from magicgui import widgets
from magicgui.types import FileDialogMode
from napari.layers import Image
from qtpy.QtCore import QTimer
from qtpy.QtGui import QFontDatabase, QTextOption
from qtpy.QtWidgets import QApplication

import tilerestore
from tilerestore.napari.inputs import Snapshot
from tilerestore.napari.request import Request
from tilerestore.napari.result import POLL_MS, add_result, state_of, tiles_of
from tilerestore.napari.tasks import Cancelled, Task, error_text

METHODS = (
    "auto", "wiener", "pseudoinverse", "cls", "geometric-mean", "sar", "richardson-lucy", "bounded",
    "moments",
)  # fmt: skip
ESTIMATED, MODEL, FILE, LAYER = "estimated", "a model", "a file", "a layer"
TO_FILE, RESUME = "Restore to file", "Resume"


class RestoreWidget(widgets.Container):
    def __init__(self, viewer: napari.Viewer) -> None:
        self._viewer = viewer
        self._task: Task | None = None
        self._finish: Callable[[Any], None] = lambda _: None
        self._to_file = False

        self.image = widgets.ComboBox(label="Image", choices=self._images)
        self.psf = widgets.ComboBox(
            label="PSF",
            choices=(ESTIMATED, MODEL, FILE, LAYER),
            tooltip="The point spread function: the blur to remove.",
        )
        self.psf_model = widgets.LineEdit(
            label="Model",
            value="gaussian:1.5",
            tooltip="Such as gaussian:2, airy:4, mtf:0.25 or widefield:na=1.4,wavelength=520nm.",
        )
        self.psf_file = widgets.FileEdit(label="File", mode=FileDialogMode.EXISTING_FILE)
        self.psf_layer = widgets.ComboBox(label="Layer", choices=self._images)
        self.method = widgets.ComboBox(label="Method", choices=METHODS)
        self.strength = widgets.FloatSpinBox(
            label="Strength",
            value=1,
            min=0.01,
            max=100,
            step=0.25,
            tooltip="Above 1 is sharper, and below 1 is smoother.",
        )
        self.axes = widgets.LineEdit(
            label="Axes", tooltip="A letter of TCZYX for each axis. With Z, the blur is 3-D."
        )
        self.fractions = widgets.CheckBox(
            text="float32 result", tooltip="Do not round or clip to the input's integer type."
        )
        self.restore = widgets.PushButton(text="Restore")
        self.view_state = widgets.Label()
        self.output = widgets.FileEdit(
            label="Output",
            mode=FileDialogMode.OPTIONAL_FILE,
            tooltip="End the name in .zarr, .ome.tif or .tif.",
        )
        self.overwrite = widgets.CheckBox(text="Replace an existing output")
        self.to_file = widgets.PushButton(text=TO_FILE)
        self.progress = widgets.ProgressBar()
        self.cancel = widgets.PushButton(text="Cancel")
        self.command = _text_box("The job as a command")
        self.messages = _text_box("What was fitted, warnings and errors")

        choices = [self.image, self.psf, self.psf_model, self.psf_file, self.psf_layer]
        choices += [self.method, self.strength, self.axes, self.fractions]
        rows = [_form(choices), self.restore, self.view_state, _form([self.output, self.overwrite])]
        rows += [self.to_file, self.progress, self.cancel, self.command, self.messages]
        super().__init__(widgets=rows, labels=False)

        self.axes.native.setPlaceholderText("automatic, or such as ZYX")
        self.output.line_edit.native.setPlaceholderText("sharp.ome.tif")
        self.view_state.native.setWordWrap(True)
        self.command.native.setFont(QFontDatabase.systemFont(QFontDatabase.SystemFont.FixedFont))
        self.command.max_height = 90
        if isinstance(active := viewer.layers.selection.active, Image) and not tiles_of(active):
            self.image.value = active
        for choice in (*choices, self.output):
            choice.changed.connect(self._on_choice)
        self.restore.changed.connect(self._on_restore)
        self.to_file.changed.connect(self._on_to_file)
        self.cancel.changed.connect(self._on_cancel)
        self._timer = QTimer(self.native)
        self._timer.timeout.connect(self._poll)
        self._timer.start(POLL_MS)
        self._on_choice()
        self._show_busy(False)

    def _images(self, _: object) -> list[tuple[str, Image]]:
        layers = self._viewer.layers
        return [(one.name, one) for one in layers if isinstance(one, Image) and not tiles_of(one)]

    def _on_choice(self) -> None:
        for kind, field in (
            (MODEL, self.psf_model),
            (FILE, self.psf_file),
            (LAYER, self.psf_layer),
        ):
            field.visible = self.psf.value == kind
        if self._task is None:
            self.to_file.text = TO_FILE
            self.command.native.clear()

    def _request(self) -> Request:
        if self.image.value is None:
            raise tilerestore.InputError("There is no image layer. Open an image first.")
        given = {
            "method": (self.method.value, "auto"),
            "strength": (round(self.strength.value, 6), 1),
            "axes": (self.axes.value.strip(), ""),
            "dtype": ("float32" if self.fractions.value else "", ""),
        }
        options = {name: value for name, (value, default) in given.items() if value != default}
        return Request(Snapshot.of(self.image.value), self._psf(), options)

    def _psf(self) -> str | Snapshot | None:
        if self.psf.value == MODEL:
            if not (spec := self.psf_model.value.strip()):
                raise tilerestore.InputError("The PSF has no model. Type one, such as gaussian:2.")
            return spec
        if self.psf.value == FILE:
            return str(_path(self.psf_file, "Choose the file that holds the PSF."))
        if self.psf.value == LAYER:
            if self.psf_layer.value == self.image.value:
                raise tilerestore.InputError("The PSF is the image itself. Choose another layer.")
            return Snapshot.of(self.psf_layer.value)
        return None

    def _on_restore(self) -> None:
        self.messages.native.clear()
        try:
            request = self._request()
        except tilerestore.InputError as error:
            return self._show_error(error)
        show = partial(add_result, self._viewer, self.image.value, on_error=self._show_error)
        return self._start(request.view, show, to_file=False)

    def _on_to_file(self) -> None:
        self.messages.native.clear()
        try:
            output = _path(self.output, "Name the output, such as sharp.ome.tif or sharp.zarr.")
            work = partial(self._request().to_file, output, self.overwrite.value)
        except tilerestore.InputError as error:
            return self._show_error(error)
        self.to_file.text = TO_FILE
        return self._start(work, lambda _: None, to_file=True)

    def _on_cancel(self) -> None:
        if self._task:
            self._task.cancel()

    def _start(
        self, work: Callable[[Task], Any], finish: Callable[..., Any], to_file: bool
    ) -> None:
        self._task, self._finish, self._to_file = Task(work), finish, to_file
        self.native.destroyed.connect(self._task.cancel)
        if application := QApplication.instance():
            application.aboutToQuit.connect(self._task.cancel)
        self._show_busy(True)

    def _poll(self) -> None:
        self.view_state.value = state_of(self._viewer.layers)
        if (task := self._task) is None:
            return
        has_ended = not task.thread.is_alive()
        while not task.messages.empty():
            self._say(task.messages.get())
        if task.command and task.command != self.command.value:
            self.command.native.setPlainText(task.command)
        stage, done, total = task.progress
        bar = self.progress.native
        bar.setRange(0, max(total, 1))
        bar.setValue(done)
        stage = "stopping" if task.cancelled else stage
        bar.setFormat(f"{stage}: %v of %m tiles" if total else f"{stage}…")
        if has_ended:
            self._end(task)

    def _end(self, task: Task) -> None:
        self._task = None
        self._show_busy(False)
        if task.error is None:
            try:
                self._finish(task.result)
            except Exception as error:
                self._show_error(error)
        elif isinstance(task.error, Cancelled):
            self._say("Cancelled." + " Finished tiles are kept." * self._to_file)
        else:
            self._show_error(task.error)
        if self._to_file and isinstance(task.error, Cancelled | tilerestore.TileError):
            self.to_file.text = RESUME
        task.result, self._finish = None, lambda _: None

    def _show_busy(self, busy: bool) -> None:
        self.restore.enabled = self.to_file.enabled = not busy
        self.progress.visible = self.cancel.visible = busy

    def _show_error(self, error: Exception) -> None:
        self._say(error_text(error))

    def _say(self, text: str) -> None:
        """Errors and warnings go on top. Set through magicgui, text could be taken for HTML."""
        said = dict.fromkeys(filter(None, [*self.messages.value.split("\n\n"), text]))
        ordered = sorted(said, key=lambda part: not part.startswith(("Error:", "Warning:")))
        self.messages.native.setPlainText("\n\n".join(ordered))


def _form(fields: list[Any]) -> widgets.Container:
    form: widgets.Container[Any] = widgets.Container()
    form.extend(fields)
    form.margins = (0, 0, 0, 0)
    return form


def _text_box(placeholder: str) -> widgets.TextEdit:
    box = widgets.TextEdit()
    box.native.setReadOnly(True)
    box.native.setPlaceholderText(placeholder)
    box.native.setWordWrapMode(QTextOption.WrapMode.WrapAtWordBoundaryOrAnywhere)
    return box


def _path(field: widgets.FileEdit, remedy: str) -> Path:
    if not (text := field.line_edit.value.strip()):
        raise tilerestore.InputError(remedy)
    if "://" in text:
        raise tilerestore.InputError(f"{text} is a URL. Choose a file, or use the command line.")
    return Path(text).expanduser().absolute()
