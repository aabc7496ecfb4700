"""The work behind the widget. It touches neither Qt nor a layer, so any thread can do it."""

from collections.abc import Callable
from typing import Any

import numpy as np

import ppd_torch as ppd
from ppd_torch.napari._blurs import Blur
from ppd_torch.napari._layers import Stack


class Restoration:
    """A stack under a blur. Each plane or volume of each channel and time point has a plan."""

    def __init__(self, image: Stack, blur: Blur) -> None:
        self._image, self._blur, self._axes = image, blur, blur.spanned_axes(image)
        self._places = list(image.places(self._axes))
        self._kernels: dict[int, Any] = {}
        self._first: Any = None  # Its plan is kept, so that trying strengths measures only once.
        # Restored points of light outgrow a camera's integers. A photograph keeps its type.
        is_measured = blur.is_optical or "Z" in self._axes or image.data.dtype != np.uint8
        self._dtype = np.float32 if is_measured and not image.is_rgb else image.data.dtype

    def described(self, **choices: float) -> str:
        """The plan of the first part."""
        lines = str(self._plan(0, choices)).splitlines()[1:]
        kind, count = "volume" if "Z" in self._axes else "image", len(self._places)
        title = f"The first of {count} {kind}s:" if count > 1 else f"One {kind}:"
        return "\n".join([title, *(line.strip() for line in lines)])

    def run(self, report: Callable[[float], None], **choices: float) -> tuple[np.ndarray, list]:
        """The result and the notes. `report` gets the share that is done, and may raise."""
        image, count, notes = self._image, len(self._places), []
        # The alpha of RGB is not among the parts, so it must be copied.
        result = np.array(image.data) if image.is_rgb else np.empty(image.data.shape, self._dtype)
        for number, (_, place) in enumerate(self._places):

            def progress(done: int, total: int, before: int = number) -> None:
                report((before + done / total) / count)

            progress(0, 1)
            part, info = self._plan(number, choices).run(return_info=True, progress=progress)
            result[place] = part.transpose(np.argsort(image.order(self._axes)))
            notes += info.notes[0]
        return result, notes

    def _plan(self, number: int, choices: dict[str, float]) -> Any:
        if number == 0 and self._first is not None:
            return self._first.replace(**choices)
        (channel, place), image = self._places[number], self._image
        if channel not in self._kernels:
            self._kernels[channel] = self._blur.psf(image, channel)
        pixels = np.asarray(image.data[place], self._dtype).transpose(image.order(self._axes))
        likelihood = "photons" if self._blur.is_optical and not image.is_rgb else "auto"
        arguments: dict[str, Any] = {"ndim": len(self._axes), "likelihood": likelihood, **choices}
        plan = ppd.plan(pixels, self._kernels[channel], **arguments)
        if number == 0:
            self._first = plan
        return plan
