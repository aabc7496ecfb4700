"""The widget. It reads the controls and shows what a worker thread makes of them."""

import re
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from dataclasses import replace
from html import escape
from threading import Event
from typing import Any

import napari
from magicgui import widgets
from napari.layers import Image
from qtpy.QtCore import QCoreApplication, QTimer
from qtpy.QtWidgets import QSizePolicy

from ppd_torch.napari._blurs import FIELDS, MEASURED, Blur
from ppd_torch.napari._layers import Stack, guessed_axes, pixels_of, voxel_size
from ppd_torch.napari._restoration import Restoration

_LOOK = ("scale", "translate", "rotate", "shear", "affine", "units", "axis_labels", "rgb")
_COLOURS = ("colormap", "gamma", "blending", "opacity")
_IMMERSIONS = [("As the NA allows", 0), ("Air", 1), ("Water", 1.333), ("Silicone", 1.405)]
_IMMERSIONS += [("Glycerol", 1.47), ("Oil", 1.515)]
_SIZES = {"Gaussian": "Deviation (px)", "Defocus": "Radius (px)", "Motion": "Length (px)"}
_POLL = 50  # milliseconds
_MOST_WARNINGS = 3


class DeblurWidget(widgets.Container):
    """Plans and restores an image layer, and adds the result as a layer."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        self._viewer = napari_viewer
        self._worker, self._is_cancelled = ThreadPoolExecutor(1, "ppd-torch"), Event()
        self._pending: tuple[Future, Callable[[Any], None]] | None = None
        self._share = 0.0  # The worker writes it, and the timer reads it.
        self._restoration: Restoration | None = None
        self._inputs = self._make_inputs()
        super().__init__(widgets=[self._inputs, *self._make_outputs()], labels=False)
        self._timer = QTimer(self.native)
        self._timer.timeout.connect(self._poll)
        self._connect()
        self._take_layer()
        self._show_fields()
        self._set_busy(False)

    def _make_inputs(self) -> widgets.Container:
        def number(name: str, label: str, value: float, low: float, high: float) -> Any:
            return widgets.FloatSpinBox(
                value=value, min=low, max=high, step=0.05, name=name, label=label
            )

        def text(name: str, label: str, tip: str, value: str = "") -> Any:
            return widgets.LineEdit(value=value, name=name, label=label, tooltip=tip)

        return widgets.Container(
            widgets=[
                widgets.ComboBox(choices=self._images, name="image", label="Image"),
                text("axes", "Axes", "C for channels, Z for planes, T for separate images"),
                widgets.ComboBox(choices=list(FIELDS), name="kind", label="Blur"),
                widgets.ComboBox(choices=self._images, name="kernel", label="Kernel"),
                text("voxel", "Voxel (µm)", "Along Z, Y and X; taken from the layer's scale"),
                number("aperture", "NA", 1.4, 0.01, 2),
                text("wavelengths", "Emission (nm)", "One, or one for each channel", "520"),
                widgets.ComboBox(choices=_IMMERSIONS, name="immersion", label="Immersion"),
                number("pinhole", "Pinhole (AU)", 1, 0.05, 20),
                number("size", "Size (px)", 2, 0.1, 150),
                number("angle", "Angle (°)", 0, -180, 180),
                number("strength", "Strength", 1, 0.05, 20),
                widgets.FloatSlider(
                    value=1, min=0, max=1, step=0.05, name="amount", label="Amount"
                ),
            ]
        )

    def _make_outputs(self) -> list[Any]:
        self._buttons = widgets.Container(
            widgets=[widgets.PushButton(name=n, text=n.title()) for n in ("plan", "run", "cancel")],
            layout="horizontal",
            labels=False,
        )
        self._bar, self._message = widgets.ProgressBar(max=100), widgets.Label()
        self._message.native.setWordWrap(True)
        self._message.native.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Minimum)
        self._plan = widgets.TextEdit()
        self._plan.read_only = True
        self._plan.native.setPlaceholderText("Plan shows what would be done, and solves nothing.")
        self._plan.native.setStyleSheet("font-family: monospace")
        return [self._buttons, self._bar, self._message, self._plan]

    def _connect(self) -> None:
        inputs, layers = self._inputs, self._viewer.layers.events
        for event in (layers.inserted, layers.removed, layers.moved):
            event.connect(self._list_layers)
        inputs["image"].changed.connect(self._take_layer)
        inputs["axes"].changed.connect(self._take_scale)
        inputs["kind"].changed.connect(self._show_fields)
        for control in inputs:
            if control.name not in ("strength", "amount"):
                control.changed.connect(self._forget_plan)
        self._buttons["plan"].clicked.connect(lambda: self._start(then_run=False))
        self._buttons["run"].clicked.connect(lambda: self._start(then_run=True))
        cancel = self._is_cancelled.set
        self._buttons["cancel"].clicked.connect(lambda: cancel())
        self.native.destroyed.connect(lambda: cancel())
        if application := QCoreApplication.instance():
            application.aboutToQuit.connect(lambda: cancel())

    def _images(self, _: Any = None) -> list[tuple[str, Image]]:
        return [(layer.name, layer) for layer in self._viewer.layers if isinstance(layer, Image)]

    def _list_layers(self) -> None:
        self._inputs.reset_choices()

    def _take_layer(self) -> None:
        if (layer := self._inputs["image"].value) is not None:
            layer.events.scale.connect(self._take_scale)
            layer.events.units.connect(self._take_scale)
            self._inputs["axes"].value = guessed_axes(layer)
            self._take_scale()

    def _take_scale(self) -> None:
        layer, axes = self._inputs["image"].value, self._inputs["axes"].value.strip().upper()
        if layer is not None and len(axes) == layer.ndim:
            self._inputs["voxel"].value = ", ".join(f"{n:.6g}" for n in voxel_size(layer, axes))

    def _show_fields(self) -> None:
        kind = self._inputs["kind"].value
        self._inputs["size"].label = _SIZES.get(kind, "Size (px)")
        for name in {name for names in FIELDS.values() for name in names}:
            self._inputs[name].visible = name in FIELDS[kind]

    def _forget_plan(self) -> None:
        self._restoration, self._plan.value = None, ""

    def _chosen(self, layer: Image | None) -> Restoration:
        if layer is None:
            raise ValueError("Open an image first.")
        values = self._inputs.asdict()
        chosen = {name: values[name] for name in FIELDS[values["kind"]]}
        if "voxel" in chosen:
            chosen["voxel"] = _numbers(chosen["voxel"], "The voxel size", "0.3, 0.1, 0.1")
        if "wavelengths" in chosen:
            nanometres = _numbers(chosen["wavelengths"], "Emission", "460, 520", least=100)
            chosen["wavelengths"] = tuple(each / 1000 for each in nanometres)
            chosen["immersion"] = chosen["immersion"] or None
        blur, used = Blur(values["kind"], **chosen), [layer]
        if blur.kind == MEASURED:
            used.append(kernel := values["kernel"])
            stack = Stack(pixels_of(kernel), guessed_axes(kernel), kernel.rgb)
            blur = replace(blur, kernel=stack, kernel_voxel=voxel_size(kernel, stack.axes))
        for each in used:
            each.events.data.connect(self._forget_plan)
            each.events.scale.connect(self._forget_plan)
        return Restoration(Stack(pixels_of(layer), values["axes"].strip().upper(), layer.rgb), blur)

    def _start(self, then_run: bool) -> None:
        layer = self._inputs["image"].value
        choices = {name: self._inputs[name].value for name in ("strength", "amount")}
        try:
            restoration = self._restoration = self._restoration or self._chosen(layer)
        except ValueError as error:
            return self._say(str(error), is_grave=True)

        def report(share: float) -> None:
            self._share = share
            if self._is_cancelled.is_set():
                raise CancelledError

        def show_plan(text: str) -> None:
            self._plan.native.setPlainText(text)
            self._say("Restoring…" if then_run else "")
            if then_run:
                self._submit(lambda: restoration.run(report, **choices), add_result)

        def add_result(outcome: tuple[Any, list]) -> None:
            self._add_layer(layer, *outcome, choices)

        self._is_cancelled.clear()
        self._say("Measuring…")
        self._submit(lambda: restoration.described(**choices), show_plan)

    def _submit(self, work: Callable[[], Any], then: Callable[[Any], None]) -> None:
        self._share, self._pending = 0.0, (self._worker.submit(work), then)
        self._set_busy(True)
        self._timer.start(_POLL)

    def _poll(self) -> None:
        assert self._pending is not None
        future, then = self._pending
        self._bar.value = round(100 * self._share)
        if self._is_cancelled.is_set():
            self._say("Cancelled." if future.done() else "Cancelling…")
        if not future.done():
            return
        self._timer.stop()
        self._pending = None
        self._set_busy(False)
        try:
            if not self._is_cancelled.is_set():
                then(future.result())
        except MemoryError:
            self._say("There is not enough memory. Crop the layer, or use the command.", True)
        except Exception as error:  # Whatever went wrong, napari must stay usable.
            text = str(error) or type(error).__name__
            self._say(text[0].upper() + text[1:], is_grave=True)

    def _add_layer(self, source: Image, pixels: Any, notes: list, choices: dict) -> None:
        look = {name: getattr(source, name) for name in _LOOK + _COLOURS * (not source.rgb)}
        if pixels.dtype == source.dtype == "uint8":  # A photograph is compared at one contrast.
            look["contrast_limits"] = source.contrast_limits
        # Notes that differ only in their numbers are given once.
        notes = list({re.sub(r"[\d.,]+", "", note): note for note in notes}.values())
        record = {"plan": self._plan.value, "notes": [*map(str, notes)], **choices}
        added = self._viewer.add_image(
            pixels, name=f"{source.name} deblurred", metadata={"ppd-torch": record}, **look
        )
        for note in notes:
            if note not in self._plan.value:
                self._plan.native.append(note)
        warnings = [note for note in notes if note.is_warning][:_MOST_WARNINGS]
        self._say(" ".join([f"Added {added.name}.", *warnings]), is_grave=bool(warnings))

    def _set_busy(self, is_busy: bool) -> None:
        self._inputs.enabled = not is_busy
        self._buttons["plan"].enabled = self._buttons["run"].enabled = not is_busy
        self._buttons["cancel"].enabled = self._bar.visible = is_busy

    def _say(self, text: str, is_grave: bool = False) -> None:
        style = "color: #e8890c" if is_grave else ""
        self._message.value = f'<span style="{style}">{escape(text)}</span>'


def _numbers(text: str, name: str, example: str, least: float = 0) -> tuple[float, ...]:
    try:
        numbers = tuple(float(word) for word in re.findall(r"[^\s,;x×]+", text))
    except ValueError:
        numbers = (least,)
    if not all(least < number < float("inf") for number in numbers):
        raise ValueError(f"{name} needs numbers such as {example}, not {text!r}.")
    return numbers
